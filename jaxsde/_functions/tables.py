"""Functions over the data's range: held constant beyond it, and read from a table where that is cheaper.

Bounds are arrays (2, d), with the lower ends in the first row and the upper ends in the second.
"""

from collections.abc import Callable

import numpy as np

_TABLE_SIDE = {1: 2048, 2: 160}  # nodes along each axis, by dimension: interpolation then errs far less than any fit
_MIN_USES_PER_NODE = 3  # with fewer evaluations than this, a table does not repay its making
_MARGIN = 0.1  # of the range: how far a step may plausibly pass the outermost point


def widened(bounds: np.ndarray) -> np.ndarray:
    """Return the bounds with a small margin added at each end."""
    return bounds + np.array([[-_MARGIN], [_MARGIN]]) * np.ptp(bounds, axis=0)


def constant_beyond(
    function: Callable[[np.ndarray], np.ndarray], bounds: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a version of `function` that is constant beyond `bounds`, where a polynomial would run away."""
    return lambda states: function(np.clip(states, *bounds))


def open_bounds(bounds: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Return the bounds with those of each periodic coordinate made infinite."""
    return np.where(periods > 0, [[-np.inf], [np.inf]], bounds)


def unbounded(size: int) -> np.ndarray:
    """Return infinite bounds for `size` coordinates."""
    return np.outer([-np.inf, np.inf], np.ones(size))


def tabulated(function: Callable[[np.ndarray], np.ndarray], bounds: np.ndarray, uses: int) -> Callable[..., np.ndarray]:
    """Return a version of `function` that interpolates a fine table over `bounds`, or `function` if that is cheaper.

    `uses` is the number of points at which it will be evaluated. Tables are made only in one or two dimensions.
    """
    dim = bounds.shape[1]
    side = _TABLE_SIDE.get(dim, 0)
    if not side or uses < _MIN_USES_PER_NODE * side**dim:
        return function
    axes = np.linspace(bounds[0], bounds[1], side).T
    table = function(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dim))
    value_shape = table.shape[1:]
    table = table.reshape((side,) * dim + value_shape)

    def interpolate(points: np.ndarray) -> np.ndarray:
        """Interpolate linearly along each axis of the table, and call the function itself at points beyond it."""
        position = (points - bounds[0]) / (bounds[1] - bounds[0]) * (side - 1)  # in cells
        cell = np.clip(np.floor(position), 0, side - 2).astype(int)
        values = np.zeros((len(points), *value_shape))
        for corner in np.ndindex((2,) * dim):
            weight = np.prod(np.where(corner, position - cell, 1 - position + cell), axis=1)
            values += (weight * table[tuple((cell + corner).T)].T).T
        is_outside = ((position < 0) | (position > side - 1)).any(axis=1)
        if is_outside.any():
            values[is_outside] = function(points[is_outside])
        return values

    return interpolate
