"""The stationary current of a diffusion of one angle, by quadrature round the circle."""

import numpy as np

from jaxsde._dynamics.stationary_law import density_by_quadrature, running_integral
from jaxsde._dynamics.subsets import coefficients_by_block
from jaxsde._results.estimate import Estimate

_NUM_NODES = 801


def current_and_affinity(estimate: Estimate, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the current and the affinity under each of `draws`, each (draws,).

    The current is the mean number of turns per unit time, ∮ b p / period, and is the same all round. The affinity,
    ∮ 2b/σ², is the entropy that one turn produces.
    """
    grid = estimate.series.bounds[0, 0] + np.linspace(0, estimate.series.periods[0], _NUM_NODES)
    currents = []
    affinities = []
    for drift_vectors, covariances in coefficients_by_block(estimate, draws, grid[:, None]):
        drift = drift_vectors[..., 0]
        variance = covariances[..., 0, 0]
        density = density_by_quadrature(drift, variance, grid, periodic=True)
        mean_speed = running_integral(drift * density, grid)[:, -1]
        currents.append(mean_speed / np.ptp(grid))
        affinities.append(running_integral(2 * drift / variance, grid)[:, -1])
    return np.concatenate(currents), np.concatenate(affinities)
