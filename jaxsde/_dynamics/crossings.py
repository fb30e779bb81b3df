"""Count the passages from one well to another: along the record, and along simulations that are driven as it was.

A *route* is a pair of targets, the well that is left and the well that is reached. At each time, a path belongs to
whichever of the two it visited last. A *crossing* is a change from the first to the second, and the mean time of a
crossing is the time that belongs to the first well, divided by the number of crossings.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxsde._data.series import row_inputs, row_times, spans, wrap
from jaxsde._dynamics.exogenous import Schedule
from jaxsde._dynamics.fitted_paths import Simulator
from jaxsde._dynamics.passages import Target, side_of_level
from jaxsde._dynamics.subsets import evenly_spaced_draws, shrink_simulation_error
from jaxsde._dynamics.timescales import characteristic_rates
from jaxsde._dynamics.walkers import BRIEF_BUDGET, MIN_PASSAGES, PASSAGE_STEP, STEPS_PER_RUN
from jaxsde._results.estimate import Estimate
from jaxsde._support.progress_bars import announce, counted

Route = tuple[Target, Target]
_FIRST_WELL, _SECOND_WELL = 0, 1


def _filled_forward(values: np.ndarray, path_starts: np.ndarray | int = 0) -> np.ndarray:
    """Return `values` (rows, k) with each NaN replaced by the last number above it on the same path, if any."""
    is_source = ~np.isnan(values)
    is_source[path_starts] = True
    source_rows = np.maximum.accumulate(np.where(is_source, np.arange(len(values))[:, None], 0), axis=0)
    return np.take_along_axis(values, source_rows, axis=0)


def _wells_reached(before: np.ndarray, after: np.ndarray, route: Route, period: float) -> np.ndarray:
    """Return the well of the route, 0 or 1, that each step from `before` to `after` reaches, or NaN for neither.

    The positions are (..., d), with angles not wrapped between the two.
    """
    wells = np.full(before.shape[:-1], np.nan)
    for well, target in enumerate(route):
        if callable(target):
            arrives = target(after.reshape(-1, after.shape[-1])).reshape(wells.shape)
        else:
            arrives = side_of_level(before[..., 0], target, period) != side_of_level(after[..., 0], target, period)
        wells[arrives] = well
    return np.where(np.isfinite(before + after).all(axis=-1), wells, np.nan)


def count_in_record(estimate: Estimate, positions: np.ndarray, route: Route) -> tuple[int, float | None]:
    """Return the number of crossings in the record, and their mean time, which is None if there are none.

    `positions`, (rows, d), is the path at each row of the series. A missing value keeps the one before it.
    """
    series = estimate.series
    durations = spans(series)  # from each row to the next, and NaN at the end of a path
    is_step = np.isfinite(durations[:-1])
    positions = _filled_forward(positions, series.path_starts)

    step_ends = positions[:-1] + wrap(np.diff(positions, axis=0), series.periods)
    reached_by_step = np.where(is_step, _wells_reached(positions[:-1], step_ends, route, series.periods[0]), np.nan)
    last_well = _filled_forward(np.append(np.nan, reached_by_step)[:, None], series.path_starts)[:, 0]

    num_crossings = int(np.sum((last_well[:-1] == _FIRST_WELL) & (last_well[1:] == _SECOND_WELL) & is_step))
    if not num_crossings:
        return 0, None
    return num_crossings, float(np.nansum(durations[last_well == _FIRST_WELL]) / num_crossings)


def _replay_step_and_runs(estimate: Estimate) -> tuple[float, int]:
    """Return the step and the number of runs of a replay that lasts as long as the record, within the budget."""
    record_duration = np.ptp(row_times(estimate.series))
    longest_step = PASSAGE_STEP / characteristic_rates(estimate).fastest
    num_runs = int(np.clip(np.ceil(record_duration / longest_step / STEPS_PER_RUN), 1, BRIEF_BUDGET.max_runs))
    return min(longest_step, record_duration / num_runs / STEPS_PER_RUN), num_runs


def _replay(simulator: Simulator, dt: float, num_runs: int) -> Iterator[np.ndarray]:
    """Yield the positions, (paths, steps + 1, d), of one run after another of paths that are driven as the record was.

    Each path starts at rest on a random complete reading that is early enough for it to end within the record. So the
    paths cover the whole of a short record, and each covers a random part of a long one.
    """
    estimate = simulator.estimate
    series = estimate.series
    times = row_times(series)
    by_time = np.argsort(times, kind="stable")
    complete_rows = by_time[np.isfinite(series.values[by_time]).all(axis=1)]
    latest_start = max(times[complete_rows[0]], times.max() - dt * num_runs * STEPS_PER_RUN)
    num_candidates = np.searchsorted(times[complete_rows], latest_start, side="right")
    first_rows = complete_rows[np.random.default_rng(0).integers(num_candidates, size=len(simulator.path_draws))]

    states = np.pad(series.values[first_rows], ((0, 0), (0, estimate.domain.num_velocities)))
    inputs = row_inputs(series)
    schedule = Schedule(times[first_rows], inputs, continues_record=False)
    announce("Replaying the record")
    for run in counted(range(num_runs), num_runs):
        steps_elapsed = run * STEPS_PER_RUN + np.arange(STEPS_PER_RUN)[:, None]
        rows = first_rows + (steps_elapsed * dt / series.dt).astype(int)
        schedule = schedule._replace(inputs=inputs[rows % len(inputs)])
        paths, schedule = simulator.run(states, dt, schedule, seed=run)
        states = paths[:, -1]
        yield paths[..., : series.dim]


def _mean_time_draws(steps_in_first_well: np.ndarray, num_crossings: np.ndarray, dt: float) -> np.ndarray | None:
    """Return each draw's mean time from its totals, each (draws,); or None if a typical draw has too few crossings."""
    if np.median(num_crossings) < MIN_PASSAGES:
        return None
    log_steps = np.log(np.maximum(steps_in_first_well, 1) / np.maximum(num_crossings, 0.5))
    log_variance = 1 / np.maximum(num_crossings, 1)  # that of a Poisson count
    return dt * np.exp(shrink_simulation_error(log_steps, log_variance))


def mean_times_in_replays(estimate: Estimate, routes: Sequence[Route]) -> list[np.ndarray | None]:
    """Return, for each route, draws of the mean time that `count_in_record` would find; or None if it is too long."""
    draws = evenly_spaced_draws(estimate, BRIEF_BUDGET.draws)
    simulator = Simulator(estimate, draws, BRIEF_BUDGET.walkers, STEPS_PER_RUN, substeps=1, reflecting=True)
    dt, num_runs = _replay_step_and_runs(estimate)
    period = estimate.series.periods[0]

    shape = (len(routes), len(simulator.path_draws))
    well_before_run = np.full(shape, np.nan)
    steps_in_first_well = np.zeros(shape)
    num_crossings = np.zeros(shape)
    for positions in _replay(simulator, dt, num_runs):
        for k, route in enumerate(routes):
            reached = _wells_reached(positions[:, :-1], positions[:, 1:], route, period)
            last_well = _filled_forward(np.vstack([well_before_run[k], reached.T]))
            is_in_first_well = last_well[:-1] == _FIRST_WELL
            steps_in_first_well[k] += np.sum(is_in_first_well, axis=0)
            num_crossings[k] += np.sum(is_in_first_well & (last_well[1:] == _SECOND_WELL), axis=0)
            well_before_run[k] = last_well[-1]

    steps_by_draw = steps_in_first_well.reshape(len(routes), len(draws), -1).sum(axis=2)
    crossings_by_draw = num_crossings.reshape(len(routes), len(draws), -1).sum(axis=2)
    return [_mean_time_draws(steps_by_draw[k], crossings_by_draw[k], dt) for k in range(len(routes))]
