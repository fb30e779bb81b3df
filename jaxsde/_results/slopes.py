"""Jacobians of a drift, by central differences."""

from collections.abc import Callable

import numpy as np

_STEP = 0.1  # of a central difference, in standard deviations: the slope that a path feels, not that of a wiggle


def stencil(points: np.ndarray, scale: np.ndarray) -> np.ndarray:
    offsets = np.vstack([np.zeros(len(scale)), np.diag(scale), -np.diag(scale)]) * _STEP
    return (points[:, None] + offsets).reshape(-1, len(scale))


def flow(drift: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """The rate of change of every coordinate: under inertia, the velocities and then the drift."""
    values = drift(points)
    velocities = points[:, values.shape[-1] :]
    return np.concatenate([np.broadcast_to(velocities, (*values.shape[:-1], velocities.shape[1])), values], axis=-1)


def linearise(values: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From a drift on stencils to its values (k, d) and Jacobians (k, d, d), in standard units."""
    dim = len(scale)
    values = values.reshape(-1, 2 * dim + 1, dim) / scale
    return values[:, 0], (values[:, 1 : dim + 1] - values[:, dim + 1 :]).swapaxes(1, 2) / (2 * _STEP)
