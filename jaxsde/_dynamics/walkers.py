"""First passages by simulation, for three or more coordinates and for effects that move the state."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import row_inputs
from jaxsde._dynamics.fitted_paths import Simulator
from jaxsde._dynamics.outside import Schedule
from jaxsde._dynamics.stationary_law import paces
from jaxsde._dynamics.subsets import without_scatter
from jaxsde._results.circumstances import Circumstances
from jaxsde._support.errors import NumericalError
from jaxsde._support.progress_bars import announce, counted

# From paths (walkers, steps + 1, s) to the target that each step reaches, counted from 1; or 0.
Arrivals = Callable[[np.ndarray], np.ndarray]
STEP = 0.05  # of the fastest relaxation time
STRETCH = 128  # steps
_COARSE = 4  # a path is also looked at only this often, which doubles what is missed between looks
_FEWEST = 5  # passages, under a typical draw


class Effort(NamedTuple):
    draws: int
    walkers: int  # for each draw
    passages: int  # likewise
    stretches: int  # at most


FULL, BRIEF = Effort(48, 48, 400, 1_000), Effort(32, 24, 72, 300)


class Walkers:
    """Under each draw, they set out again and again until enough of them have, and all are then followed to the end."""

    def __init__(self, at: Circumstances, draws: np.ndarray, effort: Effort) -> None:
        """`at` has an estimate that is frozen, unless it has a forcing."""
        # Few draws share out the work of many.
        walkers, self._passages = (own * effort.draws // len(draws) for own in (effort.walkers, effort.passages))
        self._at, self._shape, self._most = at, (len(draws), walkers), effort.stretches
        self._simulator = Simulator(at.estimate, draws, walkers, STRETCH, 1, walled=True)
        self.dt = STEP / paces(at.estimate)[0]

    def _schedule(self, random: np.random.Generator) -> Schedule:
        estimate, count = self._at.estimate, len(self._simulator.draws)
        inputs = row_inputs(estimate.series).mean(axis=0) if self._at.inputs is None else self._at.inputs[0]
        middle = 0.0 if estimate.drive is None else estimate.drive.span.mean()
        span = estimate.series.dt * len(estimate.series.values)
        return Schedule(
            random.uniform(0, span, count), inputs, False, middle if self._at.times is None else self._at.times[0]
        )

    def _follow(self, starts: np.ndarray, arrivals: Arrivals) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each passage its draw, and by the fine and the coarse looks its steps and its target; 0 if unfinished."""
        simulator, random, (count, walkers) = self._simulator, np.random.default_rng(0), self._shape
        size, schedule, dim = count * walkers, self._schedule(random), starts.shape[1]
        states = simulator.whole(starts[random.integers(len(starts), size=size)], random)
        draw = np.arange(size) // walkers
        steps, target = np.zeros((2, size)), np.zeros((2, size), int)
        begun, active, found = np.full(count, walkers), np.ones(size, bool), []
        announce("Simulating passages")
        for turn in counted(range(self._most), self._most):
            paths, schedule = simulator.stretch(states, self.dt, schedule, turn)
            for k, every in enumerate((1, _COARSE)):
                reached, waiting = arrivals(paths[:, ::every, :dim]), target[k] == 0
                first = np.argmax(reached > 0, axis=1)
                target[k] += waiting * reached[np.arange(size), first]
                steps[k] += waiting * np.where(target[k] > 0, (first + 0.5) * every, STRETCH)
            done = active & (target[1] > 0)
            found.append((draw[done], steps[:, done], target[:, done]))
            again = done & (begun[draw] < self._passages)
            begun += np.bincount(draw[again], minlength=count)
            fresh = simulator.whole(starts[random.integers(len(starts), size=size)], random)
            states, active = np.where(again[:, None], fresh, paths[:, -1]), active & ~done | again
            steps[:, again] = target[:, again] = 0
            if active.sum() <= size // 200:
                break
        found.append((draw[active], steps[:, active], target[:, active]))
        draws, lengths, targets = (np.concatenate(own, axis=-1) for own in zip(*found, strict=True))
        return draws, lengths, targets

    def _finished(self, draws: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """(2, draws)."""
        counts = np.stack([np.bincount(draws, own > 0, self._shape[0]) for own in targets])
        if np.median(counts[1]) < _FEWEST:
            least = self._most * STRETCH * self.dt * self._shape[1] / (2 * _FEWEST)
            raise NumericalError(f"The passage is too rare to simulate: it takes longer than {least:.2g}.")
        return counts

    def mean_times(self, starts: np.ndarray, arrivals: Arrivals) -> np.ndarray:
        """(draws,). An unfinished passage adds its time and no arrival, which is right for a rare event."""
        draws, steps, targets = self._follow(starts, arrivals)
        counts = np.maximum(self._finished(draws, targets), 0.5)
        fine, coarse = np.stack([np.bincount(draws, own, self._shape[0]) for own in steps]) / counts
        scatter = np.bincount(draws, (steps[0] / fine[draws] - (targets[0] > 0)) ** 2) / counts[0] ** 2
        missed = np.mean(fine / coarse)
        return self.dt * missed * np.exp(without_scatter(np.log(fine) + scatter / 2, scatter))

    def chances(self, starts: np.ndarray, arrivals: Arrivals) -> np.ndarray:
        """(draws,), of reaching the second target first."""
        draws, _, targets = self._follow(starts, arrivals)
        counts = np.maximum(self._finished(draws, targets), 1)
        fine, coarse = np.stack([np.bincount(draws, own == 2, self._shape[0]) for own in targets]) / counts
        return np.clip(without_scatter(fine, fine * (1 - fine) / counts[0]) + np.mean(fine - coarse), 0, 1)
