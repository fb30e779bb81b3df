"""The two forms in which posterior draws of the noise's covariance σσᵀ are held.

In `ShapedNoise` its dependence on the state is given by the user, and in `LearnedNoise` it is learned. They share
nearly all their methods, so most callers need not know which they have.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsde._functions.field import Field, blocks, taken_draws, thinned_draws
from jaxsde._functions.per_point import per_point_evaluator
from jaxsde._support.arrays import Array, call_user, namespace, transposed
from jaxsde._support.errors import InputError

_MAX_ATANH_CORRELATION = 7  # keeps a correlation about 1e-6 from ±1, so that σσᵀ stays invertible
_MAX_LOG_VARIANCE = 600  # keeps a variance from overflowing or underflowing in float64


def noise_shape(shape: Callable[..., Any] | None, points: Array, dim: int | None = None) -> Array:
    """Return the user's σ₀ at the points: (k,) where it is a scalar, and (k, dim, dim) otherwise.

    Without a `shape`, σ₀ is 1. `dim` is the number of outputs, and None means as many as the points have coordinates.
    """
    xp = namespace(points)
    dim = dim or points.shape[1]
    if shape is None:
        return xp.ones(len(points), points.dtype)
    values = call_user("The noise's shape", shape, points)
    if values.shape[1:] not in ((), (1,), (dim,), (dim, dim)):
        raise InputError(
            f"The noise's shape must return a scalar, ({dim},) or ({dim}, {dim}), not shape {values.shape[1:]}."
        )
    if values.size == len(points):
        return values.reshape(len(points))
    if values.ndim == 3:
        return values
    return values[:, :, None] * xp.eye(dim, dtype=values.dtype)[None]


def shaped_covariance(shape: Array, noise_cov: Array) -> Array:
    """Return σ₀ ςςᵀ σ₀ᵀ, from σ₀ as `noise_shape` gives it and from ςςᵀ = `noise_cov`, which is (..., k or 1, d, d)."""
    if shape.ndim == 1:
        return shape[:, None, None] ** 2 * noise_cov
    return shape @ noise_cov @ transposed(shape)


@dataclass(frozen=True, eq=False)
class ShapedNoise:
    """Draws of σσᵀ = σ₀(x) ςςᵀ σ₀(x)ᵀ, where the function σ₀ is given and the constant matrix ςςᵀ is learned.

    Attributes:
        noise_cov: (chain, draw, d, d), the draws of ςςᵀ.
        shape: σ₀, as a function of one state. None means 1, a constant noise.
    """

    noise_cov: np.ndarray
    shape: Callable[..., Any] | None = field(default=None, metadata={"role": "shape"})

    def thinned(self, max_draws: int) -> "ShapedNoise":
        """Return the noise with about `max_draws` of its draws, evenly spaced in each chain."""
        return ShapedNoise(thinned_draws(self.noise_cov, max_draws), self.shape)

    def taken(self, draws: np.ndarray) -> "ShapedNoise":
        """Return the noise with only these draws, as one chain. They are numbered through all the chains."""
        return ShapedNoise(taken_draws(self.noise_cov, draws), self.shape)

    def dense(self, draws: np.ndarray) -> np.ndarray:
        """Return ςςᵀ (len(draws), d, d) for draws numbered through all the chains."""
        return self.noise_cov.reshape(-1, *self.noise_cov.shape[2:])[draws]

    def evaluate(self, noise_cov: Array, points: Array) -> Array:
        """Return σσᵀ (..., k, d, d) at the points, for ςςᵀ = `noise_cov`, which is (d, d) or (..., k or 1, d, d)."""
        return shaped_covariance(noise_shape(self.shape, points, noise_cov.shape[-1]), noise_cov)

    def per_point_root(self, draws: np.ndarray) -> tuple[Callable[[Any, Array], Array], Any]:
        """Return a traceable function that gives draw `draws[i]` of σ at point i, and the arrays that it needs.

        The function is called as `evaluate(arrays, points)`, and returns (k, d, d).
        """

        def evaluate(root: Array, points: Array) -> Array:
            """Return σ₀ ς at each point."""
            shape = noise_shape(self.shape, points, root.shape[-1])
            return shape[:, None, None] * root if shape.ndim == 1 else shape @ root

        return evaluate, np.linalg.cholesky(self.dense(draws))

    def typical(self, points: np.ndarray) -> np.ndarray:
        """Return a point estimate (k, d, d) of σσᵀ at the points, which for this form is the posterior mean."""
        return self.evaluate(self.noise_cov.mean(axis=(0, 1)), points)

    mean = typical

    def mean_parameters(self, points: np.ndarray) -> np.ndarray:
        """Return the `covariance_parameters` of the posterior mean of ςςᵀ, repeated for each point: (k, parameters)."""
        return np.tile(covariance_parameters(self.noise_cov.mean(axis=(0, 1))), (len(points), 1))

    def parameter_draws(self, points: np.ndarray) -> np.ndarray:
        """Return the `covariance_parameters` of ςςᵀ, repeated for each point: (chain, draw, k, parameters)."""
        return np.repeat(covariance_parameters(self.noise_cov)[:, :, None], len(points), axis=2)

    def draws(self, points: np.ndarray) -> np.ndarray:
        """Return each draw of σσᵀ at the points: (chain, draw, k, d, d)."""
        return self.evaluate(self.noise_cov[:, :, None], points)


def num_covariance_parameters(dim: int) -> int:
    """Return the number of free entries in a covariance matrix of `dim` rows."""
    return dim * (dim + 1) // 2


def covariance_root(parameters: Array, *, leading: bool = False) -> Array:
    """Return the lower Cholesky factor (..., d, d) of the covariance that has these d (d + 1) / 2 parameters.

    They are the d log variances and then, row by row, atanh of the canonical partial correlations. Any real numbers
    give a positive definite covariance, and the correlations are free of units. With `leading`, the parameters run
    along the first axis and not the last, and the factor is (d, d, ...).
    """
    xp = namespace(parameters)
    if not leading:
        parameters = xp.moveaxis(parameters, -1, 0)
    dim = math.isqrt(2 * len(parameters))
    correlations = xp.tanh(xp.clip(parameters[dim:], -_MAX_ATANH_CORRELATION, _MAX_ATANH_CORRELATION))
    rows = []
    for k in range(dim):
        # The sd of coordinate k, given none of those before it at first, and then one more in each turn.
        conditional_sd = xp.exp(xp.clip(parameters[k], -_MAX_LOG_VARIANCE, _MAX_LOG_VARIANCE) / 2)
        below_diagonal = []
        for j in range(k):
            correlation = correlations[k * (k - 1) // 2 + j]
            below_diagonal.append(conditional_sd * correlation)
            conditional_sd = conditional_sd * xp.sqrt(1 - correlation**2)
        above_diagonal = [xp.zeros_like(conditional_sd)] * (dim - k - 1)
        rows.append(xp.stack([*below_diagonal, conditional_sd, *above_diagonal], axis=0 if leading else -1))
    return xp.stack(rows, axis=0 if leading else -2)


def covariance_parameters(covariance: Array) -> Array:
    """Return the parameters (..., d (d + 1) / 2) of a covariance (..., d, d), as `covariance_root` takes them."""
    xp = namespace(covariance)
    variances = xp.einsum("...kk->...k", covariance)
    correlation_root = xp.linalg.cholesky(covariance) / xp.sqrt(variances)[..., None]
    row, column = np.tril_indices(correlation_root.shape[-1], -1)
    # The squares of a row from column j on add up to that coordinate's variance given those before j.
    conditional_variances = xp.cumsum(correlation_root[..., ::-1] ** 2, axis=-1)[..., ::-1]
    conditional_sds = xp.sqrt(conditional_variances[..., row, column])
    log_variances = xp.log(variances)
    correlations = correlation_root[..., row, column] / conditional_sds
    return xp.concatenate([log_variances, xp.arctanh(correlations)], axis=-1)


def _covariance(parameters: Array) -> Array:
    """Return the covariance (..., d, d) that has these parameters, as `covariance_root` takes them."""
    root = covariance_root(parameters)
    return root @ transposed(root)


@dataclass(frozen=True, eq=False)
class LearnedNoise:
    """Draws of a σσᵀ whose dependence on the state is learned. Outside the data's range it keeps its value at the edge.

    Attributes:
        parameters: The draws of its parameters, as `covariance_root` takes them, as a function of the state.
        bounds: (2, d), the data's range, which is infinite for a periodic coordinate.
    """

    parameters: Field
    bounds: np.ndarray

    def _clipped(self, points: Array) -> Array:
        """Return the points, clipped to the data's range."""
        return namespace(points).clip(points, self.bounds[:1], self.bounds[1:])

    def thinned(self, max_draws: int) -> "LearnedNoise":
        """Return the noise with about `max_draws` of its draws, evenly spaced in each chain."""
        return LearnedNoise(self.parameters.thinned(max_draws), self.bounds)

    def taken(self, draws: np.ndarray) -> "LearnedNoise":
        """Return the noise with only these draws, as one chain. They are numbered through all the chains."""
        return LearnedNoise(self.parameters.taken(draws), self.bounds)

    def evaluate(self, coefficients: Array, points: Array) -> Array:
        """Return σσᵀ (k, d, d) at the points, for coefficients of its parameters as `Field.evaluate` takes them."""
        return _covariance(self.parameters.evaluate(coefficients, self._clipped(points)))

    def per_point_root(self, draws: np.ndarray) -> tuple[Callable[[Any, Array], Array], Any]:
        """Return a traceable function that gives draw `draws[i]` of σ at point i, and the arrays that it needs.

        The function is called as `evaluate(arrays, points)`, and returns (k, d, d).
        """
        evaluate_parameters, parameter_arrays = per_point_evaluator(self.parameters, draws)

        def evaluate(arrays: Any, points: Array) -> Array:
            """Return the Cholesky factor of σσᵀ at each point."""
            return covariance_root(evaluate_parameters(arrays, self._clipped(points)))

        return evaluate, parameter_arrays

    def typical(self, points: np.ndarray) -> np.ndarray:
        """Return σσᵀ (k, d, d) at the posterior mean of its parameters.

        That is cheaper than the posterior mean of σσᵀ, and close to it where there are data.
        """
        return _covariance(self.mean_parameters(points))

    def mean_parameters(self, points: np.ndarray) -> np.ndarray:
        """Return the posterior mean of the parameters of σσᵀ at the points: (k, parameters)."""
        return self.parameters.mean(self._clipped(points))

    def parameter_draws(self, points: np.ndarray) -> np.ndarray:
        """Return each draw of the parameters of σσᵀ at the points: (chain, draw, k, parameters)."""
        return self.parameters.draws(self._clipped(points))

    def draws(self, points: np.ndarray) -> np.ndarray:
        """Return each draw of σσᵀ at the points: (chain, draw, k, d, d)."""
        return _covariance(self.parameter_draws(points))

    def mean(self, points: np.ndarray) -> np.ndarray:
        """Return the posterior mean of σσᵀ at the points: (k, d, d)."""
        numbers_per_point = self.parameters.num_draws * points.shape[1] ** 2
        return np.concatenate([self.draws(block).mean(axis=(0, 1)) for block in blocks(points, numbers_per_point)])


NoiseField = ShapedNoise | LearnedNoise
