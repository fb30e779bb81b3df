"""Passages between two wells, counted along the record and along simulations that are driven as it was."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxsde._data.series import row_inputs, row_times, spans, wrap
from jaxsde._dynamics.fitted_paths import Simulator
from jaxsde._dynamics.outside import Schedule
from jaxsde._dynamics.passages import Target, side_of
from jaxsde._dynamics.stationary_law import paces
from jaxsde._dynamics.subsets import some_draws, without_scatter
from jaxsde._dynamics.walkers import BRIEF, STEP, STRETCH
from jaxsde._results.estimate import Estimate
from jaxsde._support.progress_bars import announce, counted

_FEWEST = 5  # crossings, under a typical draw


def _arrivals(before: np.ndarray, after: np.ndarray, way: Sequence[Target], period: float) -> np.ndarray:
    """For each step, the number of the target that it reaches, or NaN."""
    marks = np.full(before.shape[:-1], np.nan)
    for mark, target in enumerate(way):
        if callable(target):
            marks[target(after.reshape(-1, after.shape[-1])).reshape(marks.shape)] = mark
        else:
            marks[
                np.abs(side_of(before[..., 0], target, period) * 1.0 - side_of(after[..., 0], target, period)) > 0
            ] = mark
    return np.where(np.isfinite(before + after).all(axis=-1), marks, np.nan)


def in_record(estimate: Estimate, path: np.ndarray, way: Sequence[Target]) -> tuple[int, float | None]:
    """How often `path` goes from the first target to the second, and the time that it takes on average."""
    series, lengths = estimate.series, spans(estimate.series)
    which = np.searchsorted(series.path_starts, np.arange(len(path)), side="right")
    path = pd.DataFrame(path).groupby(which).ffill().to_numpy()
    marks = _arrivals(path[:-1], path[:-1] + wrap(np.diff(path, axis=0), series.periods), way, series.periods[0])
    last = (
        pd.Series(np.append(np.nan, np.where(np.isfinite(lengths[:-1]), marks, np.nan)))
        .groupby(which)
        .ffill()
        .to_numpy()
    )
    count = int(np.sum((last[:-1] == 0) & (last[1:] == 1) & np.isfinite(lengths[:-1])))
    return count, float(np.nansum(lengths[last == 0]) / count) if count else None


def _replays(estimate: Estimate, simulator: Simulator, each: Callable[[np.ndarray], None]) -> float:
    """Call `each` on stretches of the record's whole length, or of a random part of a long one. Returns their step."""
    series, random, times = estimate.series, np.random.default_rng(0), row_times(estimate.series)
    dt, order = STEP / paces(estimate)[0], np.argsort(times, kind="stable")
    stretches = int(np.clip(np.ceil(np.ptp(times) / dt / STRETCH), 1, BRIEF.stretches))
    dt = min(dt, np.ptp(times) / stretches / STRETCH)
    whole = order[np.isfinite(series.values[order]).all(axis=1)]
    room = np.searchsorted(times[whole], max(times[whole[0]], times.max() - dt * stretches * STRETCH), side="right")
    first = whole[random.integers(room, size=len(simulator.draws))]
    states, inputs = np.pad(series.values[first], ((0, 0), (0, estimate.domain.velocities))), row_inputs(series)
    schedule = Schedule(times[first], inputs, sequel=False)
    announce("Replaying the record")
    for turn in counted(range(stretches), stretches):
        rows = first + ((turn * STRETCH + np.arange(STRETCH)[:, None]) * dt / series.dt).astype(int)
        paths, schedule = simulator.stretch(states, dt, schedule._replace(inputs=inputs[rows % len(inputs)]), turn)
        states = paths[:, -1]
        each(paths[..., : series.dim])
    return dt


def in_replays(estimate: Estimate, ways: Sequence[Sequence[Target]]) -> list[np.ndarray | None]:
    """For each way, draws of the mean time that `in_record` would count; or None if it is too long."""
    draws, period = some_draws(estimate, BRIEF.draws), estimate.series.periods[0]
    simulator = Simulator(estimate, draws, BRIEF.walkers, STRETCH, 1, walled=True)
    last = np.full((len(ways), len(simulator.draws)), np.nan)
    steps, counts = np.zeros((2, len(ways), len(simulator.draws)))

    def count(paths: np.ndarray) -> None:
        for k, way in enumerate(ways):
            marks = np.vstack([last[k], _arrivals(paths[:, :-1], paths[:, 1:], way, period).T])
            marks = pd.DataFrame(marks).ffill().to_numpy()
            steps[k] += np.sum(marks[:-1] == 0, axis=0)
            counts[k] += np.sum((marks[:-1] == 0) & (marks[1:] == 1), axis=0)
            last[k] = marks[-1]

    dt = _replays(estimate, simulator, count)
    steps, counts = (own.reshape(len(ways), len(draws), -1).sum(axis=2) for own in (steps, counts))
    return [
        dt * np.exp(without_scatter(np.log(np.maximum(spent, 1) / np.maximum(seen, 0.5)), 1 / np.maximum(seen, 1)))
        if np.median(seen) >= _FEWEST
        else None
        for spent, seen in zip(steps, counts, strict=True)
    ]
