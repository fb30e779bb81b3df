"""Standardised one-step residuals, which are independent N(0, I) if the model holds."""

import math
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Increments, increment_rows, increments
from jaxsde._functions.field import blocks
from jaxsde._functions.frame import spread_blocks, thinned
from jaxsde._likelihood.hidden.passes import filtered, joined
from jaxsde._likelihood.hidden.shocks import Reading, Shocks
from jaxsde._likelihood.hidden.switching import Components, Switching, readings
from jaxsde._likelihood.hidden.system import relaxation_rates
from jaxsde._likelihood.transport import SHORT, Pilot, as_steps, step_size
from jaxsde._results.estimate import Estimate
from jaxsde._support.threads import in_order

# A longer series is sampled in blocks spread through it. This many steps already show any fault large enough to matter.
_MOST, _BLOCK = 40_000, 200
_AT_ONCE = 4_096


class Residuals(NamedTuple):
    values: np.ndarray  # (n, d); under effects, the filter's innovations, or under shocks their normal scores
    position: np.ndarray  # (n,), the row of the series
    states: np.ndarray  # (n, s), where each step starts
    dt: np.ndarray  # (n,)
    pilot: Pilot
    step_size: float  # in relaxation times

    def variances(self) -> np.ndarray:
        """(d,): the noise's typical σ²."""
        states = thinned(self.states, 2_000)
        return np.einsum("nkk->k", self.pilot.covariance(states)) / len(states)


def standardise(rows: Increments, pilot: Pilot, corrected: bool, paired: bool = False) -> np.ndarray:
    def block(first: int) -> np.ndarray:
        steps = as_steps(rows.take(slice(first, first + _AT_ONCE)), pilot if corrected else None, paired=paired)
        errors = (steps.rows.velocity - steps.average(pilot.drift)) * np.sqrt(steps.rows.dt)[:, None]
        return np.linalg.solve(np.linalg.cholesky(steps.average(pilot.covariance)), errors[..., None])[..., 0]

    return np.concatenate(list(in_order(block, range(0, rows.size, _AT_ONCE))))


def _normal_scores(shocks: Shocks, seen: Reading) -> np.ndarray:
    """Each reading's rank in the mixture that was expected of it."""
    before = Switching(seen).chances(shocks)[0]
    parts = blocks(np.arange(len(before)), 8 * before[0].size * seen.seen.shape[1])
    return np.concatenate(
        [Components.of(shocks, Reading(*(own[part] for own in seen)), before[part]).normal_scores() for part in parts]
    )


def _innovations(estimate: Estimate, most: int) -> Residuals:
    tape, size = estimate.tape(most=most), estimate.domain.dim
    values, starts, slopes = joined(
        (chunk.outcome.innovation, chunk.outcome.before.mean[:, :size], chunk.outcome.slope)
        for chunk in filtered(estimate.system, tape)
    )
    rows, ends = tape.rows, tape.ends >= 0
    if estimate.shocks is not None:
        values[ends] = _normal_scores(estimate.shocks, readings(estimate.system, tape))
    whole = (rows.counted & rows.seen.all(axis=1))[ends]
    states, dt = estimate.domain.folded(starts[rows.opens][whole]), (rows.length + rows.remaining)[rows.opens][whole]
    size_of_step = float(np.median(relaxation_rates(thinned(slopes, 1_000))) * np.median(dt))
    return Residuals(
        values[ends][whole], tape.ends[ends][whole], states, dt, estimate.pilot(12 * size * len(dt)), size_of_step
    )


def residuals(estimate: Estimate, factor: int = 1) -> Residuals:
    """`factor` is on the size of the sample that is taken from a long series."""
    series, corrected = estimate.series, estimate.model.finite_step
    most = factor * _MOST // max(1, series.dim - 1)
    if estimate.hidden is not None:
        return _innovations(estimate, most)
    chosen = spread_blocks(series.num_increments, most, _BLOCK)
    rows, pilot = increments(series, chosen), estimate.pilot(12 * series.dim * len(chosen))
    position, size = increment_rows(series, chosen), step_size(rows, pilot, corrected)
    values = standardise(rows, pilot, corrected, paired=series.dim > 2 and size < SHORT)
    return Residuals(values, position, rows.start, rows.dt, pilot, size)


def predictive_residuals(estimate: Estimate, seen: Residuals, substeps: int = 10) -> np.ndarray:
    """The residuals of steps simulated from the fitted SDE, out of the data's own states."""
    random, pilot, dim = np.random.default_rng(0), seen.pilot, estimate.series.dim
    chosen = random.integers(len(seen.values), size=8_000)
    start, dt = seen.states[chosen], seen.dt[chosen]
    substeps *= 1 if estimate.hidden is None else math.ceil(estimate.series.dt / estimate.hidden.longest / 4)
    state, h = start, dt[:, None] / substeps
    for _ in range(substeps):
        kick = np.linalg.cholesky(pilot.covariance(state)) @ random.normal(size=(len(dt), dim, 1))
        state = state + np.hstack([state[:, dim:] * h, pilot.drift(state) * h + kick[..., 0] * np.sqrt(h)])
    simulated = Increments(start, (state - start)[:, -dim:] / dt[:, None], dt, np.ones(len(dt)))
    return standardise(
        simulated, pilot, not estimate.layout.inertia and (estimate.model.finite_step or estimate.hidden is not None)
    )


def autocorrelation(values: np.ndarray, position: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """Of each column, over the pairs that no gap parts; and its z-score, valid when the variance changes too."""
    centered = values - values.mean(axis=0)
    paired = position[lag:] - position[:-lag] == lag
    products = centered[lag:][paired] * centered[:-lag][paired]
    if len(products) < 10:
        return np.zeros(values.shape[1]), np.zeros(values.shape[1])
    size = np.sqrt(np.maximum(np.sum(products**2, axis=0), 1e-300))
    return products.mean(axis=0) / np.maximum(centered.var(axis=0), 1e-300), products.sum(axis=0) / size
