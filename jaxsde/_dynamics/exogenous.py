"""Draw what acts on simulated paths from outside, whatever their state: drivers, a volatility, jumps and regimes.

The *drivers* are the arguments of the drift besides the state: the measured inputs, the time if the drift changes, and
the phase of a forcing. The *volatility* is the factor by which a changing noise multiplies σσᵀ.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxsde._likelihood.statespace.volatility import LEVELS
from jaxsde._model.effects.form import Form, JumpProcess
from jaxsde._results.estimate import Estimate

StepLengths = float | np.ndarray  # one length for all the steps, or (steps, paths)

_MIN_TAIL_PROBABILITY = 1e-12  # keeps a normal score finite


class Exogenous(NamedTuple):
    """What acts on each path in each step. A field is None if the fit lacks its effect.

    Attributes:
        drivers: (steps, paths, 2, drivers), their values at the start of the step, and their change over it.
        volatility: (steps, paths), the factor on σσᵀ.
        volatility_score: (steps, paths), the normal score of the volatility within the record's distribution of it.
        jump: (steps, paths, d), the sum of the step's jumps.
        jump_time: (steps, paths), when that happens, as a fraction of the step.
        regimes: What the regime adds to the drift in each substep, (steps, substeps, paths, d), and its factor on σσᵀ,
            (steps, substeps, paths).
    """

    drivers: np.ndarray | None = None
    volatility: np.ndarray | None = None
    volatility_score: np.ndarray | None = None
    jump: np.ndarray | None = None
    jump_time: np.ndarray | None = None
    regimes: tuple[np.ndarray, np.ndarray] | None = None


class Schedule(NamedTuple):
    """When simulated paths start, and what they are to be driven by.

    Attributes:
        start_times: (paths,), the times since the first row of the record.
        inputs: (steps, paths, p), the values of the measured inputs, or anything that broadcasts to that.
        continues_record: Whether the paths go on from the end of the record, and so from its last volatility.
        frozen_time: A time, or one for each path, at which a changing drift is held. None lets it change.
        volatility_scores: (paths,), the normal scores of the volatilities from which the paths go on. None draws them.
        held_regime: A regime in which the paths are held, by its place in the form. None lets them switch.
    """

    start_times: np.ndarray
    inputs: np.ndarray
    continues_record: bool
    frozen_time: float | np.ndarray | None = None
    volatility_scores: np.ndarray | None = None
    held_regime: int | None = None


def _drivers(estimate: Estimate, form: Form, schedule: Schedule, times: np.ndarray) -> np.ndarray | None:
    """Return `Exogenous.drivers`, for steps whose ends are at `times`, (steps + 1, paths)."""
    drive = estimate.drive
    if drive is None:
        return None
    clocks = []
    if drive.changing:
        drift_times = times if schedule.frozen_time is None else schedule.frozen_time + np.zeros_like(times)
        clocks.append(np.clip(drift_times, *drive.span))
    if drive.periodic:
        clocks.append((times - drive.anchor) * form.frequency)

    inputs = np.broadcast_to(schedule.inputs, (*times[1:].shape, drive.inputs))
    columns = [np.stack([inputs, 0 * inputs], axis=2)]  # an input is constant through each step
    for clock in clocks:
        columns.append(np.stack([clock[:-1], np.diff(clock, axis=0)], axis=2)[..., None])
    return np.concatenate(columns, axis=3)


def _volatilities(
    estimate: Estimate, schedule: Schedule, times: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the volatility of each step and path, and return it with its normal score. Both are (steps, paths).

    The score moves as the model's volatility does: it is an autoregression that is sometimes drawn afresh. It is then
    mapped to the distribution that the volatility had in the record, so that a bimodal one stays bimodal.
    """
    law = estimate.form.volatility
    assert law is not None
    history = estimate.history
    num_paths = times.shape[1]
    # Each volatility of the model's grid owns the quantiles between two of these edges.
    quantile_edges = np.append(0, np.cumsum(history.occupancy)) / history.occupancy.sum()

    start_weights = history.final_probabilities if schedule.continues_record else history.occupancy
    start_index = random.choice(len(LEVELS), num_paths, p=start_weights / start_weights.sum())
    scores = random.normal(size=times[1:].shape)
    start_quantile = random.uniform(quantile_edges[start_index], quantile_edges[start_index + 1])
    if schedule.volatility_scores is None:
        scores[0] = ndtri(np.clip(start_quantile, _MIN_TAIL_PROBABILITY, 1 - _MIN_TAIL_PROBABILITY))
    else:
        scores[0] = schedule.volatility_scores

    dt = np.diff(times, axis=0)
    persists = random.random(scores.shape) < np.exp(-law.redraw_rate * dt)
    correlation = np.where(persists, np.exp(-law.relaxation_rate * dt), 0.0)
    scores[1:] *= np.sqrt(1 - correlation[1:] ** 2)
    for k in range(1, len(scores)):
        scores[k] += correlation[k] * scores[k - 1]

    grid_volatilities = np.exp(law.sd * LEVELS)
    record_mean = grid_volatilities @ history.occupancy * np.mean(np.exp(law.mean_log(history.times)))
    seasonal_factor = np.exp(law.mean_log((times[1:] + times[:-1]) / 2))
    grid_index = np.searchsorted(quantile_edges[1:-1], ndtr(scores))
    return grid_volatilities[grid_index] * seasonal_factor / record_mean, scores


def _jumps(
    jumps: JumpProcess, dt: StepLengths, steps: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the sum of each step's Poisson number of normal jumps, (steps, paths, d), and its time within the step."""
    rate, mean, sd = jumps.rate, jumps.mean.T, jumps.sd.T
    shape = (steps, len(rate))
    counts = random.poisson(rate * dt, shape)[..., None]
    jump = counts * mean + np.sqrt(counts) * sd * random.normal(size=(steps, *sd.shape))
    return jump, random.random(shape)


def step_ends(schedule: Schedule, dt: StepLengths, steps: int) -> np.ndarray:
    """Return the time at which each path starts, and then at which each of its steps ends, as (steps + 1, paths)."""
    if np.ndim(dt) == 0:
        return schedule.start_times + dt * np.arange(steps + 1)[:, None]
    return schedule.start_times + np.pad(np.cumsum(dt, axis=0), ((1, 0), (0, 0)))


def draw_exogenous(
    estimate: Estimate, form: Form, schedule: Schedule, dt: StepLengths, steps: int, seed: int
) -> Exogenous:
    """Draw what acts on some paths over `steps` steps of length `dt`. `form` is what `form_by_path` gives for them."""
    if estimate.drive is None and form.jumps is None and form.volatility is None:
        return Exogenous()
    random = np.random.default_rng([seed, 2])  # a stream apart from the others that this seed gives
    times = step_ends(schedule, dt, steps)
    jump = jump_time = None
    if form.jumps is not None:
        jump, jump_time = _jumps(form.jumps, dt, steps, random)
    volatility = volatility_score = None
    if form.volatility is not None:
        volatility, volatility_score = _volatilities(estimate, schedule, times, random)
    return Exogenous(_drivers(estimate, form, schedule, times), volatility, volatility_score, jump, jump_time)
