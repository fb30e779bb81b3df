"""The stationary density of a known SDE in one dimension, and distances between densities.

For the density of a fitted SDE, see `Fit.stationary_density`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsde._dynamics.stationary_law import density_by_quadrature, running_integral
from jaxsde._functions.field import known_drift
from jaxsde._functions.noise_field import noise_shape
from jaxsde._support import validate
from jaxsde._support.errors import InputError

__all__ = ["density", "kolmogorov_distance", "pp_points"]

_QUADRATURE_NODES = 8193  # added to the user's grid, so that a coarse grid costs no accuracy


def _checked_grid(grid: Any) -> np.ndarray:
    """Return a grid as an array (k,), if it increases and has at least two points."""
    values = validate.points(grid, 1, "grid")[:, 0]
    if len(values) < 2 or (np.diff(values) <= 0).any():
        raise InputError("grid must increase, and have at least two points.")
    return values


def density(drift: Callable[..., Any], sigma: Any, grid: Any) -> np.ndarray:
    """Compute the stationary density of dX = b(X) dt + σ(X) dW, for a state that is reflected at the grid's ends.

    The density is p(x) ∝ exp(∫ˣ 2 b / σ²) / σ²(x), and its integral between the grid's ends is 1.

    Args:
        drift: b, a function that JAX can trace, of one state (1,).
        sigma: σ, a number or a function like `drift`.
        grid: The states at which to evaluate the density, (k,), in increasing order.

    Returns:
        The density at each point of the grid, (k,).

    Raises:
        InputError: If the grid does not increase, σ is 0 somewhere between its ends, or a function fails or is not
            finite there.

    Example:
        The stationary distribution of dX = -X dt + √2 dW is standard normal:

        >>> jaxsde.stationary.density(lambda x: -x, 2**0.5, [-6.0, 0.0, 1.0, 6.0]).round(3).tolist()
        [0.0, 0.399, 0.242, 0.0]
    """
    grid = _checked_grid(grid)
    nodes = np.union1d(grid, np.linspace(grid[0], grid[-1], _QUADRATURE_NODES))
    states = nodes[:, None]
    variance = noise_shape(sigma, states) ** 2 if callable(sigma) else np.full(len(nodes), float(sigma) ** 2)
    if not variance.all():
        raise InputError(f"sigma is 0 at {nodes[np.argmin(variance)]:g}. Keep the grid to where there is noise.")
    drift_at_nodes = known_drift(drift, states)[:, 0]  # this evaluates a user's drift at each state
    density_at_nodes = density_by_quadrature(drift_at_nodes, variance, nodes)
    return density_at_nodes[np.searchsorted(nodes, grid)]


def _distribution_function(grid: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the distribution function on `grid` of a density that has these `values` there, up to a factor."""
    if values.shape != grid.shape or (values < 0).any() or not values.any():
        raise InputError("Each density must have the grid's shape, no negative value, and some mass.")
    cumulative_mass = running_integral(values, grid)
    return cumulative_mass / cumulative_mass[-1]


def pp_points(grid: Any, first: Any, second: Any) -> tuple[np.ndarray, np.ndarray]:
    """Compute the distribution functions of two densities on a grid. One against the other is a P-P plot.

    Args:
        grid: States, (k,), in increasing order.
        first: A density at those states, (k,). It need not be normalised.
        second: Another density there, (k,).

    Returns:
        The two distribution functions, each (k,), which run from 0 at the grid's start to 1 at its end.

    Raises:
        InputError: If the grid does not increase, or a density has another shape, a value that is negative or not
            finite, or no mass.

    Example:
        >>> flat, rising = jaxsde.stationary.pp_points([0.0, 0.5, 1.0], [1, 1, 1], [0, 1, 2])
        >>> flat.tolist(), rising.tolist()
        ([0.0, 0.5, 1.0], [0.0, 0.25, 1.0])
    """
    grid = _checked_grid(grid)
    first = validate.finite("A density", first)
    second = validate.finite("A density", second)
    return _distribution_function(grid, first), _distribution_function(grid, second)


def kolmogorov_distance(grid: Any, first: Any, second: Any) -> float:
    """Compute the Kolmogorov distance max |F₁ - F₂| between the distribution functions of two densities on a grid.

    Args:
        grid: States, (k,), in increasing order.
        first: A density at those states, (k,). It need not be normalised.
        second: Another density there, (k,).

    Returns:
        The largest difference at a point of the grid, from 0 to 1.

    Raises:
        InputError: If the grid does not increase, or a density has another shape, a value that is negative or not
            finite, or no mass.

    Example:
        >>> jaxsde.stationary.kolmogorov_distance([0.0, 0.5, 1.0], [1, 1, 1], [0, 1, 2])
        0.25
    """
    first_cdf, second_cdf = pp_points(grid, first, second)
    return float(np.max(np.abs(first_cdf - second_cdf)))
