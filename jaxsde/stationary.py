"""Stationary laws in one dimension, and distances between them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsde._dynamics.stationary_law import by_quadrature, running_integral
from jaxsde._functions.field import known_drift
from jaxsde._functions.noise_field import noise_shape
from jaxsde._support import validate
from jaxsde._support.errors import InputError

__all__ = ["density", "kolmogorov_distance", "pp_points"]


def _grid(grid: Any) -> np.ndarray:
    values = validate.points(grid, 1, "grid")[:, 0]
    if len(values) < 2 or (np.diff(values) <= 0).any():
        raise InputError("grid must increase, and have at least two points.")
    return values


def density(drift: Callable[..., Any], sigma: Any, grid: Any) -> np.ndarray:
    """The stationary density of dX = drift(X) dt + sigma(X) dW on `grid`, reflected at the grid's ends.

    `drift` and `sigma` are as for `jaxsde.simulate`.
    """
    grid = _grid(grid)
    nodes = np.union1d(grid, np.linspace(grid[0], grid[-1], 8193))
    variance = noise_shape(sigma, nodes[:, None]) ** 2 if callable(sigma) else np.full(len(nodes), float(sigma) ** 2)
    if not variance.all():
        raise InputError(f"sigma is 0 at {nodes[np.argmin(variance)]:g}. Keep the grid to where there is noise.")
    return by_quadrature(known_drift(drift, nodes[:, None])[:, 0], variance, nodes)[np.searchsorted(nodes, grid)]


def pp_points(grid: Any, first: Any, second: Any) -> tuple[np.ndarray, np.ndarray]:
    """The two distribution functions on `grid`, from densities on it. One against the other is a P-P plot."""
    grid, curves = _grid(grid), []
    for values in (validate.finite("A density", first), validate.finite("A density", second)):
        if values.shape != grid.shape or (values < 0).any() or not values.any():
            raise InputError("Each density must have the grid's shape, no negative value, and some mass.")
        total = running_integral(values, grid)
        curves.append(total / total[-1])
    return curves[0], curves[1]


def kolmogorov_distance(grid: Any, first: Any, second: Any) -> float:
    """sup |F₁ - F₂| for two densities on `grid`."""
    return float(np.max(np.abs(np.subtract(*pp_points(grid, first, second)))))
