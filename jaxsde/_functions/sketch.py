"""A *sketch*: a close approximation to a function in a few columns, cheap enough to evaluate inside a filter.

Its sizes depend only on the dimension, and it is a pytree, so one compiled filter serves every estimate of the SDE and
every series. The columns are chosen from a dictionary by forward selection, and their weights by least squares.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.domain import Domain
from jaxsde._functions.frame import Monomials
from jaxsde._functions.lowrank import farthest_points
from jaxsde._functions.products import Products
from jaxsde._functions.sketch_terms import (
    MAX_DEGREE,
    Columns,
    Terms,
    dictionary_columns,
    driver_terms,
)
from jaxsde._functions.tables import unbounded
from jaxsde._functions.tiles import run_compiled
from jaxsde._support.arrays import Array, namespace, product

# The columns of a sketch, by the number of axes: enough for a drift and a noise that both have some detail.
_NUM_COLUMNS = {1: 24, 2: 80, 3: 96}
_COLUMNS_PER_AXIS = 28  # with more axes than that
_EXTRA_COLUMNS_FOR_DRIVERS = 24
_TILE_POINTS = 2_048  # in each compiled call, so that one compilation serves any number of points
_MIN_POINTS_FOR_PRODUCT = 8  # of each function: with fewer, a plain sum is quicker than a matrix product

_POINTS_PER_COORDINATE = 500  # typical points, at which a sketch is fitted
_MAX_COUNTED_COORDINATES = 6  # further coordinates add no points, which bounds the cost
# Some points are added from far out. They only have to keep the sketch from running wild, so they are few and light.
_TYPICAL_PER_OUTLYING = 5
_OUTLYING_WEIGHT = 0.1
_MAX_LOG_WEIGHT = 1  # a weak or a strong noise changes a point's weight by at most a factor of e
_MAX_GUIDING_FUNCTIONS = 6  # of many similar functions, this number are enough to choose the columns
# The root mean square error at which no more columns are added, in units of the sd with which one step measures it.
_TOLERANCE = 5e-4
_MIN_INDEPENDENT_SHARE = 1e-9  # of its squared norm, that a column must add, or its weight would be all rounding
# Gains within this share of the largest count as tied. Ties go to the first column, not to rounding, so that a change
# of units keeps the choice.
_GAIN_TIE = 1e-6
_OVERSHOOT = 0.5  # of the target's range: how far beyond it the sketch may go, between the points that it was fitted on


@dataclass(frozen=True)
class Sketch:
    """A function that is a weighted sum of K columns, clipped to limits.

    Its points are states, followed by their drivers if there are any.

    Attributes:
        state: The K functions of the state.
        driver: The K functions of the drivers, each of which multiplies one of the state's. None without drivers.
        weights: (K, outputs).
        limits: (2, outputs), the lowest and the highest value of each output.
    """

    state: Terms
    driver: Terms | None
    weights: Array
    limits: Array

    @classmethod
    def of(
        cls,
        state: Terms,
        driver: Terms | None,
        pairs: np.ndarray,
        weights: np.ndarray,
        limits: np.ndarray | None = None,
        *,
        padded: bool = True,
    ) -> "Sketch":
        """Return the sketch on some products of terms.

        Args:
            state: Functions of the state to choose from.
            driver: Functions of the drivers to choose from, or None.
            pairs: (2, m), the term of `state` and the term of `driver` in each product.
            weights: (m, outputs), the weights of the products.
            limits: (2, outputs). The default is no limits.
            padded: Whether to add zero weights up to the standard number of columns.
        """
        if limits is None:
            limits = unbounded(weights.shape[1])
        padding = max(0, _num_sketch_columns(state, driver) - len(weights)) if padded else 0
        state_indices, driver_indices = np.pad(pairs, ((0, 0), (0, padding)))
        chosen_driver = None if driver is None else driver.take(driver_indices)
        return cls(state.take(state_indices), chosen_driver, np.pad(weights, ((0, padding), (0, 0))), limits)

    def clip_points(self, points: np.ndarray) -> np.ndarray:
        """Return the points, clipped to the range beyond which the sketch is constant."""
        bounds = np.hstack([terms.bounds for terms in (self.state, self.driver) if terms is not None])
        return np.clip(points, *bounds)

    def _evaluate_in_tiles(self, points: np.ndarray) -> np.ndarray:
        """Return the values (k, outputs) at many points, from compiled calls of a fixed size."""
        state_dim = len(self.state.periods)
        columns = [self.state.columns]
        embedded = [self.state.embed(points[:, :state_dim])]
        if self.driver is not None:
            columns.append(self.driver.columns)
            embedded.append(self.driver.embed(points[:, state_dim:]))
        padding = -len(points) % _TILE_POINTS
        padded_axes = [np.pad(values.T, ((0, 0), (0, padding)), "edge") for values in embedded]
        tiles = []
        for first in range(0, len(points), _TILE_POINTS):
            tile_axes = [axes[:, first : first + _TILE_POINTS] for axes in padded_axes]
            tiles.append(run_compiled(_tile_values, columns, self.weights, tile_axes))
        return np.clip(np.hstack(tiles).T[: len(points)], *self.limits)

    def by_coordinate(self, points: Array) -> Array:
        """Return the values (outputs, k) at points (coordinates, k). In this layout compiled code runs fastest."""
        state_dim = len(self.state.periods)
        columns = [self.state.columns]
        axes = [self.state.embed(points[:state_dim].T).T]
        if self.driver is not None:
            columns.append(self.driver.columns)
            axes.append(self.driver.embed(points[state_dim:].T).T)
        axes = jax.lax.optimization_barrier(axes)  # or they would be computed anew for each column
        return jnp.clip(_tile_values(columns, self.weights, axes), self.limits[0, :, None], self.limits[1, :, None])

    def __call__(self, points: Array) -> Array:
        """Return the function's values at the points: (k, outputs)."""
        if namespace(self, points) is np and len(points) >= _TILE_POINTS // 2:
            return self._evaluate_in_tiles(points)
        values = product(product_features(self.state, self.driver, points), self.weights)
        return namespace(values).clip(values, self.limits[:1], self.limits[1:])


jax.tree_util.register_dataclass(Sketch, ["state", "driver", "weights", "limits"], [])


def _tile_values(columns: list[Columns], weights: Array, axes: list[Array]) -> Array:
    """Return a sketch's unclipped values (outputs, k). The lists hold the state's entry, and then any drivers'."""
    features = math.prod(factor.tile(factor_axes) for factor, factor_axes in zip(columns, axes, strict=True))
    return jnp.matmul(weights.T, features, precision="highest")


def stacked_values(sketches: Sketch, points: Array) -> Array:
    """Evaluate several functions that share their columns, each at an equal share of the points, in order.

    The weights and the limits of `sketches` have a leading axis for the function. The result is (k, outputs).
    """
    state_dim = len(sketches.state.periods)
    num_functions = len(sketches.weights)
    # Without the barriers, the axes would be computed anew for each column, and the columns for each output.
    axes = jax.lax.optimization_barrier(sketches.state.embed(points[:, :state_dim]).T)
    features = sketches.state.columns.tile(axes)
    if sketches.driver is not None:
        driver_axes = jax.lax.optimization_barrier(sketches.driver.embed(points[:, state_dim:]).T)
        features = features * sketches.driver.columns.tile(driver_axes)
    features = jax.lax.optimization_barrier(features).reshape(len(features), num_functions, -1)
    if features.shape[2] >= _MIN_POINTS_FOR_PRODUCT:
        values = jnp.einsum("kmw,mko->mwo", features, sketches.weights)
    else:
        values = jnp.sum(features[:, None] * sketches.weights.transpose(1, 2, 0)[..., None], axis=0).transpose(1, 2, 0)
    return jnp.clip(values, sketches.limits[:, :1], sketches.limits[:, 1:]).reshape(len(points), -1)


def product_features(state: Terms, driver: Terms | None, points: Array) -> Array:
    """Return each term of the state times the same term of the drivers, if there are any, at the points: (k, K)."""
    if driver is None:
        return state(points)
    state_dim = len(state.periods)
    return state(points[:, :state_dim]) * driver(points[:, state_dim:])


def _num_sketch_columns(state: Terms, driver: Terms | None) -> int:
    """Return the standard number of columns in a sketch on such terms."""
    num_axes = len(state.periods) + int(np.count_nonzero(state.periods))
    num_columns = _NUM_COLUMNS.get(num_axes, _COLUMNS_PER_AXIS * num_axes)
    return num_columns if driver is None else num_columns + _EXTRA_COLUMNS_FOR_DRIVERS


def _column_indices(dictionary: Dictionary, columns: Columns) -> np.ndarray:
    """Return the index of each of a dictionary's columns among its `dictionary_columns`, or -1 if it is left out."""
    num_monomials = len(dictionary.monomials.norms)
    num_steps = dictionary.steps.shape[1]
    num_sections = dictionary.sections.shape[1]
    num_cubics = len(columns.step) - num_steps - num_sections
    monomials = np.where(np.arange(num_monomials) < num_cubics, np.arange(num_monomials), -1)
    plain_monomials = np.full(len(dictionary.powers) - num_monomials, -1)
    steps = num_cubics + np.arange(num_steps)
    kinks = np.full(dictionary.kinks.shape[1], -1)
    sections = num_cubics + num_steps + np.arange(num_sections)
    return np.concatenate([monomials, plain_monomials, steps, kinks, sections])


def _driven_pairs(products: Products, state: Columns, driver: Columns) -> np.ndarray:
    """Return the products that depend on the drivers and that a sketch can hold, as pairs (2, m) of these columns."""
    state_columns, driver_columns = products.pairs[:, products.state.size :]
    state_indices = _column_indices(products.state, state)[state_columns]
    driver_indices = _column_indices(products.driver, driver)[driver_columns]
    pairs = np.stack([state_indices, driver_indices])
    return pairs[:, pairs.min(axis=0) >= 0]


def _forward_selection(
    features: np.ndarray, targets: np.ndarray, num_forced: int, max_columns: int, tolerance: float
) -> list[int]:
    """Return the columns of `features` (n, K) that forward selection chooses for a regression of `targets` (n, m).

    The first `num_forced` are always taken. After them, each is the one that lowers the squared error most, until the
    error is within the `tolerance` or there are `max_columns`.
    """
    squared_norms = np.sum(features**2, axis=0)
    # These three are of what is left once the chosen columns have been projected out.
    residual_norms = squared_norms.copy()
    inner_products = targets.T @ features
    squared_error = np.sum(targets**2)

    basis = np.zeros((max_columns, len(features)))  # orthonormal rows that span the chosen columns
    chosen: list[int] = []
    while len(chosen) < max_columns:
        if len(chosen) < num_forced:
            best = len(chosen)
        elif squared_error > tolerance**2 * len(targets):
            is_independent = residual_norms > _MIN_INDEPENDENT_SHARE * squared_norms
            gains = np.where(is_independent, np.sum(inner_products**2, axis=0) / np.maximum(residual_norms, 1e-300), 0)
            best = int(np.argmax(gains >= gains.max() * (1 - _GAIN_TIE)))
            if not gains[best]:
                break
        else:
            break
        direction = features[:, best]
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal despite rounding
            direction = direction - (basis @ direction) @ basis
        direction = direction / max(float(np.linalg.norm(direction)), 1e-300)
        basis[len(chosen)] = direction
        feature_components = direction @ features
        target_components = direction @ targets
        residual_norms = residual_norms - feature_components**2
        inner_products = inner_products - np.outer(target_components, feature_components)
        squared_error = squared_error - target_components @ target_components
        chosen.append(best)
    return chosen


class SketchDesign:
    """A set of points and of candidate columns, on which sketches of a drift and a noise are fitted.

    A function is given by its values at the points: the drift b, and then the parameters of σσᵀ, of which the log
    variances come first. An error counts by the likelihood that it costs.

    Attributes:
        points: (n, s + p), the states and drivers at which a function's values are wanted.
    """

    def __init__(
        self, domain: Domain, dictionary: Dictionary | Products, visited: np.ndarray, leading: np.ndarray, dt: float
    ) -> None:
        """Choose the points, and evaluate the candidate columns there.

        Args:
            domain: The range of the data, and their standard units.
            dictionary: The basis that the candidates are taken from, besides all the cubics.
            visited: (k, s + p), a sample of the points at which the sketches will be used.
            leading: (2, m), the pairs of a state's column and a driver's with which each sketch begins. Without
                drivers, a sketch begins with the first m monomials.
            dt: The length of a step.
        """
        self._domain = domain
        self._num_leading = leading.shape[1]
        self._dt = dt

        state_dictionary = dictionary.state if isinstance(dictionary, Products) else dictionary
        cubics = Monomials.of(state_dictionary.frame, domain.states, MAX_DEGREE)
        columns = dictionary_columns(state_dictionary, cubics)
        self._state = Terms.of(domain.frame, columns, domain.padded_bounds)
        self._driver: Terms | None = None
        self._pairs = np.outer([1, 0], np.arange(len(columns.step)))  # each of the state's columns, times the constant

        visited = np.hstack([np.clip(visited[:, : domain.dim], *domain.padded_bounds), visited[:, domain.dim :]])
        embedded = domain.frame.embed(visited[:, : domain.dim])
        if isinstance(dictionary, Products):
            self._driver = driver_terms(dictionary.driver, domain.driver_bounds)
            self._pairs = np.hstack([leading, self._pairs, _driven_pairs(dictionary, columns, self._driver.columns)])
            embedded = np.hstack([embedded, dictionary.driver.frame.embed(visited[:, domain.dim :])])

        num_typical = _POINTS_PER_COORDINATE * min(visited.shape[1], _MAX_COUNTED_COORDINATES)
        typical = np.random.default_rng(0).integers(len(visited), size=num_typical)
        outlying = farthest_points(embedded, num_typical // _TYPICAL_PER_OUTLYING)
        self.points = visited[np.append(typical, outlying)]
        self._point_weights = np.where(np.arange(len(self.points)) < num_typical, 1.0, _OUTLYING_WEIGHT)[:, None]

        driver_factors = None if self._driver is None else self._driver.take(self._pairs[1])
        self._features = product_features(self._state.take(self._pairs[0]), driver_factors, self.points)

    def __call__(self, targets: np.ndarray, shape: Any = 1.0) -> Sketch:
        """Return the sketch of the function that has the values `targets` (n, outputs) at the points.

        `shape` is the typical factor on each σ² that the parameters leave out, from a user's σ₀.
        """
        return self.sketch_together(targets[None], shape)[0]

    def _error_scales(self, targets: np.ndarray, shape: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the sd (outputs,) with which one step measures each output, and the weight (n, 1) of each point."""
        dim = self._domain.dim - self._domain.num_velocities
        log_variances = targets[..., dim : 2 * dim].mean(axis=0)
        median_log_variances = np.median(log_variances, axis=0)
        drift_sds = np.sqrt(shape * np.exp(median_log_variances) / self._dt)
        noise_sds = np.full(targets.shape[2] - dim, np.sqrt(2))
        # An error in the drift costs more where the noise is weak.
        log_weights = np.mean(median_log_variances - log_variances, axis=1, keepdims=True) / 2
        weights = self._point_weights * np.exp(np.clip(log_weights, -_MAX_LOG_WEIGHT, _MAX_LOG_WEIGHT))
        return np.append(drift_sds, noise_sds), weights

    def sketch_together(self, targets: np.ndarray, shape: Any = 1.0, allowed_error: float = 0.0) -> list[Sketch]:
        """Return sketches, all on the same columns, of several functions that differ little.

        `targets` (functions, n, outputs) are their values at the points, and `shape` is as for a single function.
        `allowed_error` is a looser tolerance for each function, in the units of the usual one.
        """
        num_functions = len(targets)
        output_sds, weights = self._error_scales(targets, shape)
        medians = np.median(targets, axis=1, keepdims=True)
        features = self._features * weights
        responses = (targets - medians) * weights

        stride = -(-num_functions // _MAX_GUIDING_FUNCTIONS)
        guides = np.hstack(list(responses[::stride] / output_sds))
        tolerance = max(_TOLERANCE, allowed_error * math.sqrt(len(responses[::stride])))
        max_columns = _num_sketch_columns(self._state, self._driver)
        chosen = _forward_selection(features, guides, self._num_leading, max_columns, tolerance)
        norms = np.maximum(np.linalg.norm(features[:, chosen], axis=0), 1e-300)
        solution = np.linalg.lstsq(features[:, chosen] / norms, np.hstack(list(responses)), rcond=1e-10)[0]
        coefficients_by_function = np.hsplit(solution / norms[:, None], num_functions)

        sketches = []
        for values, median, coefficients in zip(targets, medians, coefficients_by_function, strict=True):
            coefficients[0] += median[0]  # the first column is the constant
            margin = _OVERSHOOT * np.ptp(values, axis=0) + output_sds
            limits = np.stack([values.min(axis=0) - margin, values.max(axis=0) + margin])
            sketches.append(Sketch.of(self._state, self._driver, self._pairs[:, chosen], coefficients, limits))
        return sketches
