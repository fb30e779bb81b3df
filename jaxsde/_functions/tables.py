"""Functions over the data's range: held constant beyond it, and read from a table where that is cheaper."""

from collections.abc import Callable

import numpy as np

_TABLE_SIDE = {1: 2048, 2: 160}  # by dimension: interpolation then errs far less than any fit
_MARGIN = 0.1  # of the range: how far a step may plausibly pass the outermost point


def widened(bounds: np.ndarray) -> np.ndarray:
    return bounds + np.array([[-_MARGIN], [_MARGIN]]) * np.ptp(bounds, axis=0)


def held(function: Callable[[np.ndarray], np.ndarray], bounds: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Constant beyond `bounds`, where a polynomial would run away."""
    return lambda states: function(np.clip(states, *bounds))


def open_bounds(bounds: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The data's range, without ends on the periodic coordinates."""
    return np.where(periods > 0, [[-np.inf], [np.inf]], bounds)


def tabulated(function: Callable[[np.ndarray], np.ndarray], bounds: np.ndarray, uses: int) -> Callable[..., np.ndarray]:
    """`function`, through a fine table over `bounds` where that is cheaper than `uses` calls."""
    dim = bounds.shape[1]
    side = _TABLE_SIDE.get(dim, 0)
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


def unbounded(size: int) -> np.ndarray:
    return np.outer([-np.inf, np.inf], np.ones(size))
