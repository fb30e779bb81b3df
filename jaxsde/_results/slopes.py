"""Jacobians of a drift by central differences, and a search for the stable points of its flow.

*Standard units* divide each of the s coordinates of the state by `scale`, its standard deviation over the data.
"""

from collections.abc import Callable

import numpy as np

from jaxsde._functions.domain import Domain

# The half-width of a central difference, in standard units: it gives the slope that a path feels, not that of a wiggle.
_DIFFERENCE_STEP = 0.1
# The longest move of one iteration of a search, in standard units, so that it does not leap over a well.
MAX_MOVE = 0.3
_NUM_ITERATIONS = 40
_CONVERGED_MOVE = 0.01  # in standard units: a search whose last move was shorter has come to rest
_MIN_RELATIVE_DAMPING = 0.05  # of the slowest rate: small enough to leave Newton's step almost as it is


def stencil_size(dim: int) -> int:
    """Return the number of points at which `linearise_flow` evaluates the drift for each state of `dim` coordinates."""
    return 2 * dim + 1


def _stencil(points: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return the points at which central differences need the drift, (k (2s + 1), s), for `points` (k, s).

    Each point is followed by its s neighbours a step up each axis, and then its s neighbours a step down.
    """
    offsets = np.vstack([np.zeros(len(scale)), np.diag(scale), -np.diag(scale)]) * _DIFFERENCE_STEP
    return (points[:, None] + offsets).reshape(-1, len(scale))


def _flow(drift: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """Return the rate of change of every coordinate at `points`, (..., k, s).

    That is the drift; or under inertia, where the drift is the acceleration, the velocities and then the drift.
    """
    drift_values = drift(points)
    velocities = points[:, drift_values.shape[-1] :]  # without inertia, this has no columns
    velocities = np.broadcast_to(velocities, (*drift_values.shape[:-1], velocities.shape[1]))
    return np.concatenate([velocities, drift_values], axis=-1)


def _central_differences(stencil_values: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a flow's values (k, s) and Jacobians (k, s, s) in standard units, from its values on k stencils.

    Any leading axes, such as those of the draws, are flattened into k.
    """
    dim = len(scale)
    values = stencil_values.reshape(-1, stencil_size(dim), dim) / scale
    step_up = values[:, 1 : dim + 1]
    step_down = values[:, dim + 1 :]
    return values[:, 0], (step_up - step_down).swapaxes(1, 2) / (2 * _DIFFERENCE_STEP)


def linearise_flow(
    drift: Callable[[np.ndarray], np.ndarray], points: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values (k, s) and the Jacobians (k, s, s) of a drift's flow at `points` (k, s), in standard units.

    If `drift` gives draws, their axes are flattened into the first axis of both results.
    """
    return _central_differences(_flow(drift, _stencil(points, scale)), scale)


def stable_points(
    drift: Callable[[np.ndarray], np.ndarray], starts: np.ndarray, domain: Domain
) -> tuple[np.ndarray, np.ndarray]:
    """Follow the flow from each start, within the range of the data, to where it comes to rest.

    It takes implicit Euler steps of duration 1 / damping. They are as long as Newton's near a stable point, and too
    short to come to rest at an unstable one.

    Args:
        drift: The drift. It is called on the stencils of all the points at once, `stencil_size` rows for each.
        starts: The states to start from, (k, s).
        domain: The range and the scale of the data.

    Returns:
        The end of each search, (k, s), and whether it is a stable point, (k,).
    """
    scale = domain.frame.scale
    points = starts
    for _ in range(_NUM_ITERATIONS):
        values, jacobians = linearise_flow(drift, points, scale)
        eigenvalues = np.linalg.eigvals(jacobians)
        growth_rate = eigenvalues.real.max(axis=1)
        slowest_rate = np.abs(eigenvalues).min(axis=1)
        damping = np.maximum(2 * growth_rate, _MIN_RELATIVE_DAMPING * slowest_rate) + 1e-300
        step = (np.linalg.pinv(damping[:, None, None] * np.eye(domain.dim) - jacobians) @ values[..., None])[..., 0]
        step = np.clip(step, -1e100, 1e100)  # where the drift is flat, its square would overflow
        length = np.linalg.norm(step, axis=1, keepdims=True)
        points = np.clip(points + step / np.maximum(1, length / MAX_MOVE) * scale, *domain.clip_bounds)
    return points, (length[:, 0] < _CONVERGED_MOVE) & (growth_rate < 0)
