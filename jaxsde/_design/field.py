"""Draws of a function, held as coefficients on a basis, and the two forms of σσᵀ that are built on them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from jaxsde._arrays import Array, call_user, namespace, transposed
from jaxsde._errors import InputError


def blocks(points: np.ndarray, cost: int) -> Iterator[np.ndarray]:
    """Points a block at a time, for work that takes `cost` numbers a point."""
    size = max(1, 2_000_000 // cost)
    return (points[first : first + size] for first in range(0, max(len(points), 1), size))


def known_drift(function: Callable[..., Any] | None, points: Array) -> Array:
    if function is None:
        return 0.0
    values = call_user("known_drift", function, points)
    if values.size != points.size:
        raise InputError(f"known_drift must return shape ({points.shape[1]},), not {values.shape[1:]}.")
    return values.reshape(points.shape)


def _thinned(draws: np.ndarray, most: int) -> np.ndarray:
    return draws[:, :: -(-draws.shape[0] * draws.shape[1] // most)]


@dataclass(frozen=True, eq=False)
class Field:
    """f(x) = known(x) + Σ_j coefficients_j basis(x)[columns_j], for each chain and draw.

    A scalar basis gives (k, Q) and has a row of coefficients for each output. A vector one gives (k, d, Q) and has one.
    """

    basis: Any
    coefficients: np.ndarray  # (chain, draw, rows, J)
    columns: np.ndarray | None = None  # the same shape; None means all Q in order
    known: Callable[..., Any] | None = field(default=None, metadata={"role": "known_drift"})

    @cached_property
    def _matrix(self) -> Any:
        """(chain · draw · rows, Q)."""
        width = self.coefficients.shape[-1]
        values = self.coefficients.reshape(-1, width)
        if self.columns is None:
            return values
        pointers = np.arange(0, values.size + 1, width)
        return csr_array((values.ravel(), self.columns.ravel(), pointers), shape=(len(values), self.basis.size))

    @property
    def num_draws(self) -> int:
        return self.coefficients.shape[0] * self.coefficients.shape[1]

    def thinned(self, most: int) -> "Field":
        """About `most` of the draws."""
        columns = None if self.columns is None else _thinned(self.columns, most)
        return Field(self.basis, _thinned(self.coefficients, most), columns, self.known)

    def dense(self, draws: np.ndarray) -> np.ndarray:
        """(len(draws), rows, Q) for draws numbered through all chains."""
        rows = self.coefficients.shape[2]
        chosen = self._matrix[(draws[:, None] * rows + np.arange(rows)).ravel()]
        return (chosen if self.columns is None else chosen.toarray()).reshape(len(draws), rows, -1)

    @cached_property
    def mean_coefficients(self) -> np.ndarray:
        rows = self.coefficients.shape[2]
        return np.tile(np.eye(rows), self.num_draws) @ self._matrix / self.num_draws

    def evaluate(self, coefficients: Array, points: Array) -> Array:
        """(k, outputs) for dense coefficients: (rows, Q), or (k, rows, Q) with one set for each point."""
        xp, features = namespace(coefficients, points), self.basis(points)
        if coefficients.ndim == 2:
            values = (features @ coefficients.T).reshape(len(points), -1)
        else:
            values = xp.sum(features.reshape(len(points), -1, features.shape[-1]) * coefficients, axis=-1)
        return values + known_drift(self.known, points)

    def mean(self, points: np.ndarray) -> np.ndarray:
        parts = [self.evaluate(self.mean_coefficients, part) for part in blocks(points, 8 * self.basis.size)]
        return np.concatenate(parts)

    def draws(self, points: np.ndarray) -> np.ndarray:
        """(chain, draw, k, outputs)."""
        features = self.basis(points)
        values = self._matrix @ features.reshape(-1, features.shape[-1]).T
        if features.ndim == 2:
            values = transposed(values.reshape(self.num_draws, -1, len(points)))
        return values.reshape(*self.coefficients.shape[:2], len(points), -1) + known_drift(self.known, points)


def noise_shape(shape: Callable[..., Any] | None, points: Array) -> Array:
    """σ₀ as (k,) where it is a scalar, and as (k, d, d) otherwise."""
    xp, dim = namespace(points), points.shape[1]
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
        return ShapedNoise(_thinned(self.noise_cov, most), self.shape)

    def dense(self, draws: np.ndarray) -> np.ndarray:
        return self.noise_cov.reshape(-1, *self.noise_cov.shape[2:])[draws]

    def evaluate(self, noise_cov: Array, points: Array) -> Array:
        return shaped(noise_shape(self.shape, points), noise_cov)

    def root(self, noise_cov: Array, points: Array) -> Array:
        """σ, for one ςςᵀ a point."""
        shape, root = noise_shape(self.shape, points), namespace(noise_cov).linalg.cholesky(noise_cov)
        return shape[:, None, None] * root if shape.ndim == 1 else shape @ root

    def typical(self, points: np.ndarray) -> np.ndarray:
        return self.evaluate(self.noise_cov.mean(axis=(0, 1)), points)

    mean = typical

    def draws(self, points: np.ndarray) -> np.ndarray:
        return self.evaluate(self.noise_cov[:, :, None], points)


def covariance_root(parameters: Array, dim: int) -> Array:
    """The Cholesky factor of σσᵀ from d log variances and, row by row, atanh of the canonical partial correlations.

    Any real numbers give a positive definite σσᵀ, and the correlations are free of units.
    """
    xp = namespace(parameters)
    partial, rows = xp.tanh(xp.clip(parameters[..., dim:], -7, 7)), []
    for k in range(dim):
        rest, row = xp.exp(xp.clip(parameters[..., k], -600, 600) / 2), []
        for j in range(k):
            correlation = partial[..., k * (k - 1) // 2 + j]
            row.append(rest * correlation)
            rest = rest * xp.sqrt(1 - correlation**2)
        rows.append(xp.stack(row + [rest] + [xp.zeros_like(rest)] * (dim - k - 1), axis=-1))
    return xp.stack(rows, axis=-2)


def covariance_parameters(covariance: np.ndarray) -> np.ndarray:
    """The inverse of `covariance_root`, from σσᵀ."""
    variances = np.einsum("...kk->...k", covariance)
    root = np.linalg.cholesky(covariance) / np.sqrt(variances)[..., None]
    rest = np.sqrt(np.cumsum(root[..., ::-1] ** 2, axis=-1))[..., ::-1]
    row, column = np.tril_indices(root.shape[-1], -1)
    return np.concatenate([np.log(variances), np.arctanh(root[..., row, column] / rest[..., row, column])], axis=-1)


@dataclass(frozen=True, eq=False)
class LearnedNoise:
    """σσᵀ from a field of `covariance_root`'s parameters. Outside the data's range it keeps its value at the edge."""

    parameters: Field
    bounds: np.ndarray  # (2, d), infinite for a periodic coordinate

    def _inside(self, points: Array) -> Array:
        return namespace(points).clip(points, self.bounds[:1], self.bounds[1:])

    def _covariance(self, parameters: Array) -> Array:
        root = covariance_root(parameters, self.bounds.shape[1])
        return root @ transposed(root)

    def thinned(self, most: int) -> "LearnedNoise":
        return LearnedNoise(self.parameters.thinned(most), self.bounds)

    def dense(self, draws: np.ndarray) -> np.ndarray:
        return self.parameters.dense(draws)

    def evaluate(self, coefficients: Array, points: Array) -> Array:
        return self._covariance(self.parameters.evaluate(coefficients, self._inside(points)))

    def root(self, coefficients: Array, points: Array) -> Array:
        return covariance_root(self.parameters.evaluate(coefficients, self._inside(points)), points.shape[1])

    def typical(self, points: np.ndarray) -> np.ndarray:
        """σσᵀ at the mean of its parameters: cheaper than its own mean, and close to it where there are data."""
        return self._covariance(self.parameters.mean(self._inside(points)))

    def draws(self, points: np.ndarray) -> np.ndarray:
        return self._covariance(self.parameters.draws(self._inside(points)))

    def mean(self, points: np.ndarray) -> np.ndarray:
        cost = self.parameters.num_draws * points.shape[1] ** 2
        return np.concatenate([self.draws(part).mean(axis=(0, 1)) for part in blocks(points, cost)])


NoiseField = ShapedNoise | LearnedNoise


def open_bounds(bounds: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The data's range, without ends on the periodic coordinates."""
    return np.where(periods > 0, [[-np.inf], [np.inf]], bounds)


def tabulated(function: Callable[[np.ndarray], np.ndarray], bounds: np.ndarray, uses: int) -> Callable[..., np.ndarray]:
    """`function`, through a fine table over `bounds` where that is cheaper than `uses` calls."""
    dim = bounds.shape[1]
    side = {1: 2048, 2: 160}.get(dim, 0)
    if not side or uses < 3 * side**dim:
        return function
    axes = np.linspace(bounds[0], bounds[1], side).T
    table = function(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dim))
    table = table.reshape(*[side] * dim, *table.shape[1:])

    def interpolate(points: np.ndarray) -> np.ndarray:
        place = (points - bounds[0]) / (bounds[1] - bounds[0]) * (side - 1)
        cell = np.clip(np.floor(place), 0, side - 2).astype(int)
        values = np.zeros((len(points), *table.shape[dim:]))
        for corner in np.ndindex(*[2] * dim):
            weight = np.prod(np.where(corner, place - cell, 1 - place + cell), axis=1)
            values += (weight * table[tuple((cell + corner).T)].T).T
        outside = ((place < 0) | (place > side - 1)).any(axis=1)
        if outside.any():
            values[outside] = function(points[outside])
        return values

    return interpolate
