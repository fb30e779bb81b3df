"""What acts on simulated paths besides their drift and noise: drivers, a level of the noise, and jumps."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxsde._likelihood.hidden.shocks import GRID
from jaxsde._model.effects.changing_noise import ChangingNoise
from jaxsde._model.effects.forcing import Forcing
from jaxsde._model.effects.jumps import Jumps
from jaxsde._results.estimate import Estimate


class Outside(NamedTuple):
    """Each leads with (steps, paths), or is None."""

    drivers: np.ndarray | None  # (2, p): at the step's start, and their change over it
    level: np.ndarray | None
    rank: np.ndarray | None  # its normal score
    jump: np.ndarray | None  # (d,)
    jump_time: np.ndarray | None  # as a share of the step


class Schedule(NamedTuple):
    start: np.ndarray  # (paths,), times
    inputs: np.ndarray  # (steps, paths, p), or what broadcasts to that
    sequel: bool  # whether the paths go on from the record's end, and so from its last level
    frozen: float | np.ndarray | None = None  # the time as of which a changing drift stays, if it does
    ranks: np.ndarray | None = None  # (paths,): the normal scores of the levels that they go on from


def _parameter(estimate: Estimate, effect: str, name: str, draws: np.ndarray) -> np.ndarray:
    values = estimate.effect_draws[effect][name]
    return values.reshape(-1, *values.shape[2:])[draws]


def _drivers(estimate: Estimate, schedule: Schedule, times: np.ndarray, draws: np.ndarray) -> np.ndarray | None:
    if (drive := estimate.drive) is None:
        return None
    clocks = [np.clip(times if schedule.frozen is None else schedule.frozen + 0 * times, *drive.span)] * drive.changing
    if drive.periodic:
        clocks.append(2 * np.pi * (times - drive.anchor) / _parameter(estimate, Forcing.name, "period", draws))
    inputs = np.broadcast_to(schedule.inputs, (*times[1:].shape, drive.inputs))
    parts = [np.stack([own[:-1], np.diff(own, axis=0)], axis=2)[..., None] for own in clocks]
    return np.concatenate([np.stack([inputs, 0 * inputs], axis=2), *parts], axis=3)


def _levels(
    estimate: Estimate, schedule: Schedule, times: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """They move as the model's do, but are distributed as the record's were: two populations stay two."""
    if (shocks := estimate.shocks) is None or ChangingNoise() not in estimate.effects:
        return None, None
    history, steps = estimate.history, (times[1, 0] - times[0, 0]) / estimate.series.dt
    edges = np.append(0, np.cumsum(history.occupancy)) / history.occupancy.sum()
    chances = history.final_probabilities if schedule.sequel else history.occupancy
    first = random.choice(len(GRID), times.shape[1], p=chances / chances.sum())
    ranks = random.normal(size=times[1:].shape)
    ranks[0] = ndtri(np.clip(random.uniform(edges[first], edges[first + 1]), 1e-12, 1 - 1e-12))
    ranks[0] = ranks[0] if schedule.ranks is None else schedule.ranks
    kept = np.exp(-shocks.wander * steps) * (random.random(ranks.shape) < np.exp(-shocks.renewal * steps))
    for k in range(1, len(ranks)):
        ranks[k] = kept[k] * ranks[k - 1] + np.sqrt(1 - kept[k] ** 2) * ranks[k]
    levels = np.exp(shocks.spread * GRID)
    usual = levels @ history.occupancy * np.mean(np.exp(shocks.seasonal(history.times)))
    season = np.exp(shocks.seasonal((times[1:] + times[:-1]) / 2))
    return levels[np.searchsorted(edges[1:-1], ndtr(ranks))] * season / usual, ranks


def outside(estimate: Estimate, schedule: Schedule, draws: np.ndarray, dt: float, steps: int, seed: int) -> Outside:
    if estimate.drive is None and estimate.shocks is None:
        return Outside(None, None, None, None, None)
    random, times = np.random.default_rng([seed, 2]), schedule.start + dt * np.arange(steps + 1)[:, None]
    jump = jump_time = None
    if Jumps() in estimate.effects:
        rate, mean, sd = (_parameter(estimate, Jumps.name, name, draws) for name in ("rate", "mean", "sd"))
        counts = random.poisson(rate * dt, times[1:].shape)[..., None]
        jump = counts * mean + np.sqrt(counts) * sd * random.normal(size=(steps, *sd.shape))
        jump_time = random.random(times[1:].shape)
    return Outside(
        _drivers(estimate, schedule, times, draws), *_levels(estimate, schedule, times, random), jump, jump_time
    )
