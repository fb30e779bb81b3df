"""Simulate posterior predictive paths, which go on from the end of the record or from a start that the user gives."""

from typing import Any

import numpy as np

from jaxsde._dynamics.exogenous import Schedule
from jaxsde._dynamics.fitted_paths import Simulator, default_substeps
from jaxsde._dynamics.regime_paths import draw_categories
from jaxsde._results.circumstances import checked_inputs, checked_regime
from jaxsde._results.estimate import Estimate
from jaxsde._results.score import last_complete_time
from jaxsde._results.states import final_state_moments
from jaxsde._support import validate
from jaxsde._support.errors import DataWarning, InputError, warn


def _draw_final_states(
    estimate: Estimate, num_paths: int, held_regime: int | None, random: np.random.Generator
) -> np.ndarray:
    """Draw a full state for each path from the filter's normal law of the hidden state at the last reading."""
    mean, covariance = final_state_moments(estimate)
    # The covariance may be singular, and its coordinates of very different sizes. So its root comes from the
    # eigenvectors of the correlation matrix.
    sd = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    eigenvalues, eigenvectors = np.linalg.eigh(np.clip(covariance / sd / sd[:, None], -1, 1))
    standardised = random.normal(size=(num_paths, len(mean))) * np.sqrt(np.maximum(eigenvalues, 0)) @ eigenvectors.T
    states = mean + sd * standardised
    # A filter that has lost the path may put it anywhere, so a start is kept within half a range of the data.
    domain = estimate.domain
    data_range = np.ptp(domain.bounds, axis=0)
    low, high = domain.clip_bounds
    states[:, : domain.dim] = np.clip(states[:, : domain.dim], low - data_range / 2, high + data_range / 2)
    if estimate.form.regimes is None:
        return states
    regimes = np.full(num_paths, held_regime)
    if held_regime is None:
        last_row = estimate.time_grid(tail=1).last_rows[-1]
        regimes = draw_categories(np.tile(estimate.regimes.probabilities[last_row], (num_paths, 1)), random)
    states[:, : domain.dim] += estimate.form.regimes.offset[regimes]
    return np.column_stack([states, regimes])


def _starts(
    estimate: Estimate, x0: Any, num_paths: int, held_regime: int | None, random: np.random.Generator
) -> np.ndarray:
    """Return the start of each path: the user's `x0`, or else the state at the end of the record."""
    if x0 is None:
        if estimate.filter_setup is not None:
            return _draw_final_states(estimate, num_paths, held_regime, random)
        values = estimate.series.values
        x0 = values[np.isfinite(values).all(axis=1)][-1]
    starts = validate.points(x0, estimate.domain.dim, "x0")
    if len(starts) not in (1, num_paths):
        raise InputError(f"x0 holds {len(starts)} states for {num_paths} paths. Give one, or one a path.")
    walls = estimate.form.walls
    if walls is not None and (np.clip(starts, *walls.positions) != starts).any():
        raise InputError("x0 lies beyond the bounds of the state. Give a start between those in fit.effects['bounds'].")
    return np.broadcast_to(starts, (num_paths, starts.shape[1]))


def _schedule(
    estimate: Estimate, steps: int, num_paths: int, time: Any, inputs: Any, *, from_last_state: bool
) -> Schedule:
    """Check a user's start `time` and future `inputs`, and return them as the schedule of the paths."""
    names = estimate.series.input_names
    if names and inputs is None:
        raise InputError(
            f"This fit has inputs ({', '.join(names)}), so its paths depend on their future values. Give inputs: one "
            "row for all the steps, or one for each."
        )
    input_rows = np.zeros((1, 0)) if inputs is None else checked_inputs(estimate, inputs, (steps, steps + 1), "steps")
    start_time = last_complete_time(estimate.series) if time is None else validate.finite("time", time)
    if np.ndim(start_time):
        raise InputError("time must be one number: when the paths start, counted from the first row.")
    continues_record = from_last_state and time is None
    return Schedule(np.full(num_paths, start_time), input_rows[:steps, None], continues_record)


def _warn_if_beyond_data(estimate: Estimate, paths: np.ndarray) -> None:
    """Warn if any of the paths, (paths, steps + 1, s), leaves the range of the data."""
    low, high = estimate.visible_bounds
    num_strays = int(((paths < low) | (paths > high)).any(axis=(1, 2)).sum())
    if num_strays:
        warn(
            f"{num_strays} of {len(paths)} paths leave the range that the data covered. Out there the drift and noise "
            "are extrapolated, and nothing measured supports them.",
            DataWarning,
        )


def predictive_paths(
    estimate: Estimate,
    x0: Any,
    steps: int,
    paths: int,
    dt: Any,
    substeps: Any,
    seed: int,
    time: Any = None,
    inputs: Any = None,
    regime: Any = None,
) -> np.ndarray:
    """Simulate paths, (paths, steps + 1, s), each under a random posterior draw.

    The arguments are those of `Fit.simulate`, as the user gave them, and are checked here.
    """
    num_paths = validate.whole("paths", paths)
    dt = estimate.series.dt if dt is None else validate.positive("dt", dt)
    if substeps is None:
        substeps = default_substeps(estimate, dt)
    random = np.random.default_rng(validate.whole("seed", seed, 0))
    draws = random.integers(estimate.drift.num_draws, size=num_paths)
    schedule = _schedule(estimate, validate.whole("steps", steps), num_paths, time, inputs, from_last_state=x0 is None)
    schedule = schedule._replace(held_regime=checked_regime(estimate, regime))

    simulator = Simulator(estimate, draws, paths_per_draw=1, steps=steps, substeps=substeps, reflecting=False)
    simulated, _ = simulator.run(_starts(estimate, x0, num_paths, schedule.held_regime, random), dt, schedule, seed)
    simulated = simulator.visible_states(simulated)
    _warn_if_beyond_data(estimate, simulated)
    return simulated
