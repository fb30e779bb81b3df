"""Standardised one-step residuals, which are independent N(0, I) if the model holds."""

from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Increments, increment_rows, increments
from jaxsde._likelihood.transport import Pilot, as_steps
from jaxsde._results.estimate import Estimate

# A longer series is sampled in blocks spread through it. This many steps already show any fault large enough to matter.
_MOST, _BLOCK = 40_000, 200


class Residuals(NamedTuple):
    values: np.ndarray  # (n, d)
    rows: Increments
    position: np.ndarray  # (n,), the row of the series
    pilot: Pilot


def standardise(rows: Increments, pilot: Pilot, corrected: bool) -> np.ndarray:
    steps = as_steps(rows, pilot if corrected else None)
    errors = (steps.rows.velocity - steps.average(pilot.drift)) * np.sqrt(rows.dt)[:, None]
    return np.linalg.solve(np.linalg.cholesky(steps.average(pilot.covariance)), errors[..., None])[..., 0]


def residuals(estimate: Estimate) -> Residuals:
    series, most = estimate.series, _MOST // max(1, estimate.series.dim - 1)
    chosen = np.arange(min(series.num_increments, most))
    if series.num_increments > most:
        firsts = np.linspace(0, series.num_increments - _BLOCK, most // _BLOCK).astype(int)
        chosen = (firsts[:, None] + np.arange(_BLOCK)).ravel()
    rows, pilot = increments(series).take(chosen), estimate.pilot(12 * series.dim * len(chosen))
    return Residuals(standardise(rows, pilot, estimate.model.finite_step), rows, increment_rows(series)[chosen], pilot)


def predictive_residuals(estimate: Estimate, seen: Residuals, substeps: int = 10) -> np.ndarray:
    """The residuals of steps simulated from the fitted SDE, out of the data's own states."""
    random, pilot = np.random.default_rng(0), seen.pilot
    rows = seen.rows.take(random.integers(len(seen.values), size=8_000))
    state, dt = rows.start, rows.dt[:, None] / substeps
    for _ in range(substeps):
        kick = np.linalg.cholesky(pilot.covariance(state)) @ random.normal(size=(*state.shape, 1))
        state = state + pilot.drift(state) * dt + kick[..., 0] * np.sqrt(dt)
    simulated = rows._replace(velocity=(state - rows.start) / rows.dt[:, None])
    return standardise(simulated, pilot, estimate.model.finite_step)


def autocorrelation(values: np.ndarray, position: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """Of each column, over the pairs that no gap parts; and its z-score, valid when the variance changes too."""
    centered = values - values.mean(axis=0)
    paired = position[lag:] - position[:-lag] == lag
    products = centered[lag:][paired] * centered[:-lag][paired]
    if len(products) < 10:
        return np.zeros(values.shape[1]), np.zeros(values.shape[1])
    size = np.sqrt(np.maximum(np.sum(products**2, axis=0), 1e-300))
    return products.mean(axis=0) / np.maximum(centered.var(axis=0), 1e-300), products.sum(axis=0) / size
