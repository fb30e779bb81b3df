"""Arithmetic on periodic coordinates, such as angles.

`periods` has shape (d,). It holds the period of each periodic coordinate, and 0 for each ordinary one.
"""

import numpy as np


def wrap(change: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Return `change`, (..., d), with each periodic coordinate taken the shortest way round its circle."""
    if not periods.any():
        return change
    return change - periods * np.round(change / np.where(periods > 0, periods, 1.0))


def unwrapped(paths: np.ndarray, periods: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Add whole periods to the paths, so that they never jump where an angle passes the end of its range.

    Args:
        paths: (..., n, d), with time along the second axis from the end.
        periods: (d,), 0 where a coordinate is not periodic.
        near: (d,), a state. Each path is made to start within half a period of it.
    """
    changes = np.diff(paths, axis=-2, prepend=np.broadcast_to(near, paths[..., :1, :].shape))
    return paths + np.nancumsum(wrap(changes, periods) - changes, axis=-2)
