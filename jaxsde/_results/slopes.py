"""Jacobians of a drift, by central differences, and the stable points that they lead to."""

from collections.abc import Callable

import numpy as np

from jaxsde._functions.domain import Domain

_ITERATIONS, _LONGEST_MOVE = 40, 0.3  # the second in sds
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


def stable_points(
    drift: Callable[[np.ndarray], np.ndarray], places: np.ndarray, domain: Domain
) -> tuple[np.ndarray, np.ndarray]:
    """Where the flow takes each place, and whether that is a stable point. `drift` is called on their `stencil`."""
    scale = domain.frame.scale
    for _ in range(_ITERATIONS):
        # Implicit steps of the flow: as long as Newton's near a stable point, and too short to rest at an unstable one.
        value, jacobian = linearise(flow(drift, stencil(places, scale)), scale)
        rates = np.linalg.eigvals(jacobian)
        damping = np.maximum(2 * rates.real.max(axis=1), 0.05 * np.abs(rates).min(axis=1)) + 1e-300
        step = (np.linalg.pinv(damping[:, None, None] * np.eye(domain.dim) - jacobian) @ value[..., None])[..., 0]
        length = np.linalg.norm(step, axis=1, keepdims=True)
        places = np.clip(places + step / np.maximum(1, length / _LONGEST_MOVE) * scale, *domain.inside)
    return places, (length[:, 0] < 0.01) & (rates.real.max(axis=1) < 0)
