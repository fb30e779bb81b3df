"""The restoring rate along a record, taken at the stable point that the system was near at each time."""

import math
from functools import partial

import numpy as np

from jaxsde._data.series import row_times, wrap
from jaxsde._results.circumstances import Circumstances
from jaxsde._results.estimate import Estimate
from jaxsde._results.slopes import linearise_flow, stable_points, stencil_size

# Where the system was at a time is judged from a window of this fraction of the record, and of at least these rows.
_WINDOW_FRACTION = 0.02
_MIN_WINDOW_ROWS = 5
_MAX_MEDOID_ROWS = 200  # a longer window is thinned, since a medoid takes the distance between every pair
_TIMES_PER_BLOCK = 50  # bounds the memory that the draws of the Jacobians take
_NUM_TREND_TIMES = 12  # through which a line is fitted
_MIN_RELATIVE_SLOPE = 1e-6  # of the rate: a line that changes by less is level, but for rounding


def _typical_states(estimate: Estimate, times: np.ndarray) -> np.ndarray:
    """Return the medoid of the readings near each time, (k, s). Under inertia its velocities are 0."""
    series = estimate.series
    complete_rows = np.flatnonzero(np.isfinite(series.values).all(axis=1))
    complete_times = row_times(series)[complete_rows]
    by_time = np.argsort(complete_times, kind="stable")
    num_rows = len(complete_rows)
    window_size = min(num_rows, max(_MIN_WINDOW_ROWS, int(_WINDOW_FRACTION * num_rows)))
    stride = math.ceil(window_size / _MAX_MEDOID_ROWS)
    window_centers = np.searchsorted(complete_times[by_time], times)

    values = series.values
    if estimate.form.regimes is not None:
        values = values - estimate.regimes.probabilities @ estimate.form.regimes.offset

    medoids = []
    for first in np.clip(window_centers - window_size // 2, 0, num_rows - window_size):
        window = values[complete_rows[by_time[first : first + window_size : stride]]]
        offsets = wrap(window[:, None] - window, series.periods) / estimate.frame.scale[: series.dim]
        medoids.append(window[np.argmin(np.linalg.norm(offsets, axis=2).sum(axis=1))])
    return np.pad(medoids, ((0, 0), (0, estimate.domain.num_velocities)))


def stability_draws(estimate: Estimate, times: np.ndarray) -> np.ndarray:
    """Return draws of the restoring rate at each of k times, (chain, draw, k).

    The rate is minus the largest real part among the eigenvalues of the drift's Jacobian, at the stable point to which
    the mean drift of that time takes the system. If it leads to none, the rate is taken at the system's own state.
    """
    domain = estimate.domain
    circumstances = Circumstances(estimate, times, None)
    time_indices = np.arange(len(times))
    points_per_time = stencil_size(domain.dim)

    starts = _typical_states(estimate, times)
    mean_drift = partial(circumstances.drift, indices=np.repeat(time_indices, points_per_time), mean=True)
    ends, is_stable = stable_points(mean_drift, starts, domain)
    points = np.where(is_stable[:, None], ends, starts)

    rates = []
    for block in np.array_split(time_indices, math.ceil(len(times) / _TIMES_PER_BLOCK)):
        drift_draws = partial(circumstances.drift, indices=np.repeat(block, points_per_time), mean=False)
        _, jacobians = linearise_flow(drift_draws, points[block], estimate.frame.scale)
        growth_rate = jacobians[:, 0, 0] if domain.dim == 1 else np.linalg.eigvals(jacobians).real.max(axis=1)
        rates.append(-growth_rate.reshape(*estimate.drift.coefficients.shape[:2], -1))
    return np.concatenate(rates, axis=2)


def stability_trend(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """Fit a line in time to each draw's restoring rate, and return its values at the start and end of the record."""
    record_times = row_times(estimate.series)
    fractions = (np.arange(_NUM_TREND_TIMES) + 0.5) / _NUM_TREND_TIMES
    times = record_times.min() + fractions * np.ptp(record_times)
    rates = stability_draws(estimate, times).reshape(-1, _NUM_TREND_TIMES)
    slope, at_start = np.polyfit(fractions, rates.T, 1)
    is_sloped = np.abs(slope) > _MIN_RELATIVE_SLOPE * np.abs(rates).mean(axis=1)
    return at_start, at_start + np.where(is_sloped, slope, 0)
