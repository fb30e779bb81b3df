"""The two forms in which draws of σσᵀ are held."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsde._functions.draw_a_point import draw_a_point
from jaxsde._functions.field import Field, blocks, taken_draws, thinned_draws
from jaxsde._support.arrays import Array, call_user, namespace, transposed
from jaxsde._support.errors import InputError


def noise_shape(shape: Callable[..., Any] | None, points: Array, dim: int | None = None) -> Array:
    """σ₀ as (k,) where it is a scalar, and as (k, dim, dim) otherwise. `dim` is as for `known_drift`."""
    xp, dim = namespace(points), dim or points.shape[1]
    if shape is None:
        return xp.ones(len(points), points.dtype)
    values = call_user("The noise's shape", shape, points)
    if values.shape[1:] not in ((), (1,), (dim,), (dim, dim)):
        raise InputError(
            f"The noise's shape must return a scalar, ({dim},) or ({dim}, {dim}), not shape {values.shape[1:]}."
        )
    if values.size == len(points):
        return values.reshape(len(points))
    return values if values.ndim == 3 else values[:, :, None] * xp.eye(dim, dtype=values.dtype)[None]


def shaped(shape: Array, noise_cov: Array) -> Array:
    """σ₀ ςςᵀ σ₀ᵀ. `noise_cov` is (..., k or 1, d, d)."""
    return shape[:, None, None] ** 2 * noise_cov if shape.ndim == 1 else shape @ noise_cov @ transposed(shape)


@dataclass(frozen=True, eq=False)
class ShapedNoise:
    """σσᵀ = σ₀ ςςᵀ σ₀ᵀ."""

    noise_cov: np.ndarray  # (chain, draw, d, d)
    shape: Callable[..., Any] | None = field(default=None, metadata={"role": "shape"})

    def thinned(self, most: int) -> "ShapedNoise":
        return ShapedNoise(thinned_draws(self.noise_cov, most), self.shape)

    def taken(self, draws: np.ndarray) -> "ShapedNoise":
        return ShapedNoise(taken_draws(self.noise_cov, draws), self.shape)

    def dense(self, draws: np.ndarray) -> np.ndarray:
        return self.noise_cov.reshape(-1, *self.noise_cov.shape[2:])[draws]

    def evaluate(self, noise_cov: Array, points: Array) -> Array:
        return shaped(noise_shape(self.shape, points, noise_cov.shape[-1]), noise_cov)

    def root_a_point(self, draws: np.ndarray) -> tuple[Callable[[Any, Array], Array], Any]:
        """σ, as `draw_a_point` gives a field."""

        def evaluate(root: Array, points: Array) -> Array:
            shape = noise_shape(self.shape, points, root.shape[-1])
            return shape[:, None, None] * root if shape.ndim == 1 else shape @ root

        return evaluate, np.linalg.cholesky(self.dense(draws))

    def typical(self, points: np.ndarray) -> np.ndarray:
        return self.evaluate(self.noise_cov.mean(axis=(0, 1)), points)

    mean = typical

    def mean_parameters(self, points: np.ndarray) -> np.ndarray:
        """(k, parameters) of ςςᵀ, as `covariance_root` takes them."""
        return np.tile(covariance_parameters(self.noise_cov.mean(axis=(0, 1))), (len(points), 1))

    def parameter_draws(self, points: np.ndarray) -> np.ndarray:
        return np.repeat(covariance_parameters(self.noise_cov)[:, :, None], len(points), axis=2)

    def draws(self, points: np.ndarray) -> np.ndarray:
        return self.evaluate(self.noise_cov[:, :, None], points)


def covariance_root(parameters: Array) -> Array:
    """The Cholesky factor of σσᵀ from d log variances and, row by row, atanh of the canonical partial correlations.

    Any real numbers give a positive definite σσᵀ, and the correlations are free of units.
    """
    xp, dim = namespace(parameters), math.isqrt(2 * parameters.shape[-1])
    partial, rows = xp.tanh(xp.clip(parameters[..., dim:], -7, 7)), []
    for k in range(dim):
        rest, row = xp.exp(xp.clip(parameters[..., k], -600, 600) / 2), []
        for j in range(k):
            correlation = partial[..., k * (k - 1) // 2 + j]
            row.append(rest * correlation)
            rest = rest * xp.sqrt(1 - correlation**2)
        rows.append(xp.stack(row + [rest] + [xp.zeros_like(rest)] * (dim - k - 1), axis=-1))
    return xp.stack(rows, axis=-2)


def covariance_parameters(covariance: Array) -> Array:
    """The inverse of `covariance_root`, from σσᵀ."""
    xp = namespace(covariance)
    variances = xp.einsum("...kk->...k", covariance)
    root = xp.linalg.cholesky(covariance) / xp.sqrt(variances)[..., None]
    row, column = np.tril_indices(root.shape[-1], -1)
    rest = xp.sqrt(xp.cumsum(root[..., ::-1] ** 2, axis=-1)[..., ::-1][..., row, column])
    return xp.concatenate([xp.log(variances), xp.arctanh(root[..., row, column] / rest)], axis=-1)


@dataclass(frozen=True, eq=False)
class LearnedNoise:
    """σσᵀ from a field of `covariance_root`'s parameters. Outside the data's range it keeps its value at the edge."""

    parameters: Field
    bounds: np.ndarray  # (2, d), infinite for a periodic coordinate

    def _inside(self, points: Array) -> Array:
        return namespace(points).clip(points, self.bounds[:1], self.bounds[1:])

    def _covariance(self, parameters: Array) -> Array:
        root = covariance_root(parameters)
        return root @ transposed(root)

    def thinned(self, most: int) -> "LearnedNoise":
        return LearnedNoise(self.parameters.thinned(most), self.bounds)

    def taken(self, draws: np.ndarray) -> "LearnedNoise":
        return LearnedNoise(self.parameters.taken(draws), self.bounds)

    def evaluate(self, coefficients: Array, points: Array) -> Array:
        return self._covariance(self.parameters.evaluate(coefficients, self._inside(points)))

    def root_a_point(self, draws: np.ndarray) -> tuple[Callable[[Any, Array], Array], Any]:
        parameters, arrays = draw_a_point(self.parameters, draws)
        return lambda own, points: covariance_root(parameters(own, self._inside(points))), arrays

    def typical(self, points: np.ndarray) -> np.ndarray:
        """σσᵀ at the mean of its parameters: cheaper than its own mean, and close to it where there are data."""
        return self._covariance(self.mean_parameters(points))

    def mean_parameters(self, points: np.ndarray) -> np.ndarray:
        return self.parameters.mean(self._inside(points))

    def parameter_draws(self, points: np.ndarray) -> np.ndarray:
        return self.parameters.draws(self._inside(points))

    def draws(self, points: np.ndarray) -> np.ndarray:
        return self._covariance(self.parameter_draws(points))

    def mean(self, points: np.ndarray) -> np.ndarray:
        cost = self.parameters.num_draws * points.shape[1] ** 2
        return np.concatenate([self.draws(part).mean(axis=(0, 1)) for part in blocks(points, cost)])


NoiseField = ShapedNoise | LearnedNoise
