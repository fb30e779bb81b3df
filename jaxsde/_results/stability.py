"""The restoring rate along a record, at the stable point that the system was then near."""

from functools import partial

import numpy as np

from jaxsde._data.series import row_times, wrap
from jaxsde._results.circumstances import Circumstances
from jaxsde._results.estimate import Estimate
from jaxsde._results.slopes import flow, linearise, stable_points, stencil

_WINDOW, _FEWEST = 0.02, 5  # a share of the record, and rows: where the system was is their median
_TREND_TIMES = 12


def _visited(estimate: Estimate, times: np.ndarray) -> np.ndarray:
    """(k, s): a typical reading near each time; under inertia, at rest."""
    series = estimate.series
    whole = np.flatnonzero(np.isfinite(series.values).all(axis=1))
    when = row_times(series)[whole]
    order, size = np.argsort(when, kind="stable"), min(len(whole), max(_FEWEST, int(_WINDOW * len(whole))))
    found = []
    for first in np.clip(np.searchsorted(when[order], times) - size // 2, 0, len(whole) - size):
        near = series.values[whole[order[first : first + size : -(-size // 200)]]]
        offsets = wrap(near[:, None] - near, series.periods) / estimate.frame.scale[: series.dim]
        found.append(near[np.argmin(np.linalg.norm(offsets, axis=2).sum(axis=1))])
    return np.pad(found, ((0, 0), (0, estimate.domain.velocities)))


def stability_draws(estimate: Estimate, times: np.ndarray) -> np.ndarray:
    """(chain, draw, k): -Re λ of the slowest mode. With no stable point in reach, it is taken at the state itself."""
    domain, scale, at = estimate.domain, estimate.frame.scale, Circumstances(estimate, times, None)
    start = _visited(estimate, times)
    which = np.repeat(np.arange(len(times)), 2 * domain.dim + 1)
    places, stable = stable_points(partial(at.drift, which=which, mean=True), start, domain)
    places = np.where(stable[:, None], places, start)
    draws = []
    for part in np.array_split(np.arange(len(times)), -(-len(times) // 50)):
        drift = partial(at.drift, which=np.repeat(part, 2 * domain.dim + 1), mean=False)
        jacobians = linearise(flow(drift, stencil(places[part], scale)), scale)[1]
        slowest = jacobians[:, 0, 0] if domain.dim == 1 else np.linalg.eigvals(jacobians).real.max(axis=1)
        draws.append(-slowest.reshape(*estimate.drift.coefficients.shape[:2], -1))
    return np.concatenate(draws, axis=2)


def stability_trend(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the rate at the start and at the end of a line through it."""
    times, shares = row_times(estimate.series), (np.arange(_TREND_TIMES) + 0.5) / _TREND_TIMES
    draws = stability_draws(estimate, times.min() + shares * np.ptp(times)).reshape(-1, _TREND_TIMES)
    slope, first = np.polyfit(shares, draws.T, 1)
    return first, first + np.where(np.abs(slope) > 1e-6 * np.abs(draws).mean(axis=1), slope, 0)
