"""The height of the barrier between two wells, as the least Freidlin-Wentzell action of a path from one to the other.

The height is in units of the noise, as ΔU/kT is. The path is chosen under the posterior mean, and each draw's action is
then taken along it.
"""

import numpy as np

from jaxsde._data.series import wrap
from jaxsde._dynamics.subsets import coefficients_by_block, evenly_spaced_draws
from jaxsde._results.derived import Quantity
from jaxsde._results.estimate import Estimate
from jaxsde._results.slopes import linearise_flow

# A path has this many points. It is a straight line, bent by this many sine waves in each coordinate.
_NUM_PATH_POINTS = 65
_NUM_WAVES = 3
_MAX_DRAWS = 1_000
# A rough search is enough, since the action is flat about its minimum.
_OPTIMISER_OPTIONS = {"maxiter": 20, "eps": 1e-4, "ftol": 1e-3}


def position_offsets(estimate: Estimate, states: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Return the positions of `states` less that of `origin`, (..., d), in standard deviations of the data.

    An angle is taken the short way round, and any velocities are left out.
    """
    dim = estimate.series.dim
    return wrap(states[..., :dim] - origin[..., :dim], estimate.series.periods) / estimate.frame.scale[:dim]


def _action(path: np.ndarray, drift: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return ∫ |b||dx| - b·dx along a path, in the metric (σσᵀ)⁻¹. Straight uphill that is ∫ 2|b|/σ², and downhill 0.

    `path` is (k + 1, d). The drift, (..., k, d), and σσᵀ, (..., k, d, d), are at the middles of its segments.
    """
    drift_and_segment = np.stack(np.broadcast_arrays(drift, np.diff(path, axis=0)), axis=-1)
    inner_products = drift_and_segment.swapaxes(-1, -2) @ np.linalg.solve(covariance, drift_and_segment)
    product_of_norms = np.sqrt(inner_products[..., 0, 0] * inner_products[..., 1, 1])
    return np.sum(product_of_norms - inner_products[..., 0, 1], axis=-1)


def _midpoint_states(estimate: Estimate, path: np.ndarray) -> np.ndarray:
    """Return the state at the middle of each segment of a path of positions. Under inertia it is at rest."""
    return np.pad((path[1:] + path[:-1]) / 2, ((0, 0), (0, estimate.domain.num_velocities)))


def _memory_covariance(estimate: Estimate) -> np.ndarray:
    """Return the σσᵀ, (d, d), of the white noise that a memory amounts to over a slow climb. It is 0 with no memory."""
    force = estimate.form.force
    if force is None:
        return np.zeros((estimate.series.dim, estimate.series.dim))
    return np.diag(2 * force.variance / force.rate)


def _friction(estimate: Estimate, state: np.ndarray) -> float:
    """Return the friction coefficient at a state under inertia, on average over the coordinates."""
    _, jacobians = linearise_flow(estimate.drift.mean, state[None], estimate.frame.scale)
    return -np.trace(jacobians[0]) / estimate.series.dim


def _least_action_path(
    estimate: Estimate, start: np.ndarray, end: np.ndarray, memory_covariance: np.ndarray
) -> np.ndarray:
    """Return the path of positions from `start` to `end`, (points, d), with the least action under the mean."""
    dim = estimate.series.dim
    scale = estimate.frame.scale[:dim]
    progress = np.linspace(0, 1, _NUM_PATH_POINTS)[:, None]
    straight = start[:dim] + progress * position_offsets(estimate, end, start) * scale
    waves = np.sin(np.pi * progress * np.arange(1, _NUM_WAVES + 1))

    def bent_path(amplitudes: np.ndarray) -> np.ndarray:
        """Return the path whose waves have these amplitudes, kept within the range of the data."""
        path = straight + waves @ amplitudes.reshape(_NUM_WAVES, dim) * scale
        return np.clip(path, *estimate.domain.clip_bounds[:, :dim])

    def action_under_mean(amplitudes: np.ndarray) -> float:
        """Return the action along that path under the point estimate."""
        path = bent_path(amplitudes)
        states = _midpoint_states(estimate, path)
        return float(_action(path, estimate.drift.mean(states), estimate.noise.typical(states) + memory_covariance))

    amplitudes = np.zeros(_NUM_WAVES * dim)
    if dim > 1:
        from scipy.optimize import minimize  # slow to import

        amplitudes = minimize(action_under_mean, amplitudes, method="L-BFGS-B", options=_OPTIMISER_OPTIONS).x
    return bent_path(amplitudes)


def barrier_height(estimate: Estimate, start: np.ndarray, end: np.ndarray) -> Quantity | None:
    """Return the height of the barrier on the way from the well at `start` to the well at `end`.

    Under inertia the action is taken at rest, and is multiplied by the friction at the start, which sets kT. The result
    is None if that friction is not positive.
    """
    memory_covariance = _memory_covariance(estimate)
    friction = _friction(estimate, start) if estimate.form.order == 2 else 1.0
    if not friction > 0:
        return None
    path = _least_action_path(estimate, start, end, memory_covariance)
    draws = evenly_spaced_draws(estimate, _MAX_DRAWS)
    actions = [
        _action(path, drift, covariance + memory_covariance)
        for drift, covariance in coefficients_by_block(estimate, draws, _midpoint_states(estimate, path))
    ]
    return Quantity.of(friction * np.concatenate(actions))
