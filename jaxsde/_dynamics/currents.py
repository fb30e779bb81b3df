"""The stationary probability current of a fit, J = bp - ∇·(Dp), with p the stationary density and D = σσᵀ/2.

Where only the drift and the noise move the state, it comes by quadrature on a circle, and from a grid in a plane.
Otherwise it is simulated.
"""

import numpy as np

from jaxsde._data.series import wrap
from jaxsde._dynamics.circle import current_and_affinity
from jaxsde._dynamics.entropy import is_on_line
from jaxsde._dynamics.fitted_paths import Simulator
from jaxsde._dynamics.plane import GRID_SIZES, Plane, extrapolate_to_zero_spacing
from jaxsde._dynamics.stationary_law import STATIONARY_STEP, is_plain_diffusion, run_from_record
from jaxsde._dynamics.subsets import coefficients_by_draw, evenly_spaced_draws
from jaxsde._dynamics.timescales import characteristic_rates
from jaxsde._functions.field import blocks
from jaxsde._results.estimate import Estimate
from jaxsde._support.threads import in_order

# The most draws over which the current is averaged, by each method.
_MAX_CIRCLE_DRAWS = 1_000
_MAX_PLANE_DRAWS = 100
_MAX_SIMULATED_DRAWS = 32

# The size of a simulation, which gives the current to about a tenth. The burn-in is part of the steps.
_NUM_PATHS = 1_024
_NUM_STEPS = 600
_BURN_IN_STEPS = 100
# For the kernel's bandwidth, this many steps count as one independent sample.
_STEPS_PER_SAMPLE = 50


def _simulated_current(estimate: Estimate, points: np.ndarray) -> np.ndarray:
    """Return the current at `points` by kernel smoothing of simulated velocities, each at its step's midpoint."""
    dim = estimate.series.dim
    draws = evenly_spaced_draws(estimate, _MAX_SIMULATED_DRAWS)
    simulator = Simulator(estimate, draws, _NUM_PATHS // len(draws), _NUM_STEPS, substeps=1, reflecting=True)
    dt = STATIONARY_STEP / characteristic_rates(estimate).fastest
    positions = run_from_record(simulator, dt, np.random.default_rng(0))[:, _BURN_IN_STEPS:, :dim]
    midpoints = ((positions[:, 1:] + positions[:, :-1]) / 2).reshape(-1, dim)
    steps = np.diff(positions, axis=1).reshape(-1, dim)
    bandwidth = estimate.frame.scale[:dim] * (len(steps) / _STEPS_PER_SAMPLE) ** (-1 / (dim + 4))  # Scott's rule

    def weighted_sum_of_steps(block: np.ndarray) -> np.ndarray:
        """Sum the steps near each point, by Gaussian kernels of two widths whose blurs cancel to first order."""
        squares = np.sum((wrap(midpoints - block[:, None], estimate.series.periods) / bandwidth) ** 2, axis=2)
        weights = 2 * np.exp(-squares / 2) - np.exp(-squares / 4) / 2 ** (dim / 2)
        return weights @ steps

    sums = np.concatenate(list(in_order(weighted_sum_of_steps, blocks(points, midpoints.size))))
    return sums / (len(steps) * dt * np.prod(bandwidth * np.sqrt(2 * np.pi)))


def _current_on_grid(plane: Plane, drift: np.ndarray, covariance: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the current at `points`, (k, 2), for one drift and σσᵀ at the nodes of one grid."""
    probabilities, velocity = plane.stationary_flow(drift, covariance)
    components = [plane.interpolate(probabilities * component / plane.cell_area, points) for component in velocity.T]
    return np.column_stack(components)


def _current_on_plane(estimate: Estimate, points: np.ndarray) -> np.ndarray:
    """Return the mean over draws of the current on the coarsest grid, corrected by the point estimate's error there."""
    planes = [Plane(estimate, size) for size in GRID_SIZES]
    coarse, medium, fine = (
        _current_on_grid(plane, estimate.drift.mean(plane.points), estimate.noise.typical(plane.points), points)
        for plane in planes
    )
    coarse_plane, _, fine_plane = planes
    draws = evenly_spaced_draws(estimate, _MAX_PLANE_DRAWS)
    currents = [
        _current_on_grid(coarse_plane, drift, covariance, points)
        for drift, covariance in coefficients_by_draw(estimate, draws, coarse_plane.points)
    ]
    corrected = np.mean(currents, axis=0) + extrapolate_to_zero_spacing(medium, fine) - coarse
    return corrected * fine_plane.contains(points)[:, None]  # nothing flows beyond the walls


def current(estimate: Estimate, points: np.ndarray) -> np.ndarray:
    """Return the posterior mean of the current, (k, d), at the positions `points`, (k, d)."""
    dim = estimate.series.dim
    if is_on_line(estimate) and estimate.form.jumps is None:
        return np.zeros(points.shape)
    if dim > 2 or not is_plain_diffusion(estimate):
        return _simulated_current(estimate, points)
    if dim == 2:
        return _current_on_plane(estimate, points)
    currents, _ = current_and_affinity(estimate, evenly_spaced_draws(estimate, _MAX_CIRCLE_DRAWS))
    return np.full(points.shape, currents.mean())
