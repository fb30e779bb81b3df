"""First passage times and committors by simulation, for three or more coordinates and for effects that move the state.

A *walker* is a simulated path that starts again whenever it has reached a target. A path that is looked at only at
discrete times can cross a target unseen, and what is missed grows as the square root of the time between looks. So each
passage is timed twice: by *fine* looks at every step, and by *coarse* looks at every fourth, which miss twice as much.
The difference between the two corrects the first.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import row_inputs
from jaxsde._dynamics.exogenous import Schedule
from jaxsde._dynamics.fitted_paths import Simulator
from jaxsde._dynamics.subsets import shrink_simulation_error
from jaxsde._dynamics.timescales import characteristic_rates
from jaxsde._results.circumstances import Circumstances
from jaxsde._support.errors import NumericalError
from jaxsde._support.progress_bars import announce, counted

# Takes paths (walkers, steps + 1, s). Returns the target that each step reaches, counted from 1, or 0 for none.
Arrivals = Callable[[np.ndarray], np.ndarray]

PASSAGE_STEP = 0.05  # the step of the simulation, as a fraction of the fastest relaxation time
STEPS_PER_RUN = 128  # the steps that are simulated before the walkers are looked at, and restarted
MIN_PASSAGES = 5  # under a typical draw: with fewer, the passage is too rare to time

_FINE, _COARSE = 0, 1  # the two ways of looking, as indices
_LOOK_STRIDES = (1, 4)  # the steps from one look to the next, for each
_WALKERS_PER_STRAGGLER = 200  # the simulation ends once only one walker in this many is still on its way


class Budget(NamedTuple):
    """The size of a simulation of passages.

    Attributes:
        draws: The number of posterior draws to simulate under.
        walkers: The number of walkers for each draw.
        passages: The number of passages to start for each draw.
        max_runs: The most runs of `STEPS_PER_RUN` steps.
    """

    draws: int
    walkers: int
    passages: int
    max_runs: int


FULL_BUDGET = Budget(draws=48, walkers=48, passages=400, max_runs=1_000)  # an error of about 5% for each draw
BRIEF_BUDGET = Budget(draws=32, walkers=24, passages=72, max_runs=300)  # for a summary, which must be quick


class _SimulatedPassages(NamedTuple):
    """Some n passages, each as the fine and the coarse looks saw it.

    Attributes:
        draw: (n,), the position of its posterior draw among those that are simulated.
        steps: (2, n), its duration in steps; or if it is unfinished, its duration so far.
        target: (2, n), the target that it reached, counted from 1; or 0 if it is unfinished.
    """

    draw: np.ndarray
    steps: np.ndarray
    target: np.ndarray

    def select(self, is_selected: np.ndarray) -> "_SimulatedPassages":
        """Return a copy of the passages where `is_selected`, (n,), is true."""
        return _SimulatedPassages(self.draw[is_selected], self.steps[:, is_selected], self.target[:, is_selected])


def _advance(passages: _SimulatedPassages, paths: np.ndarray, arrivals: Arrivals) -> None:
    """Add one run of each walker's path to its unfinished passage, in place."""
    for look, stride in enumerate(_LOOK_STRIDES):
        reached = arrivals(paths[:, ::stride])
        first_arrival = np.argmax(reached > 0, axis=1)
        target = reached[np.arange(len(paths)), first_arrival]
        steps = np.where(target > 0, (first_arrival + 0.5) * stride, STEPS_PER_RUN)  # it arrives midway between looks
        is_unfinished = passages.target[look] == 0
        passages.target[look, is_unfinished] = target[is_unfinished]
        passages.steps[look, is_unfinished] += steps[is_unfinished]


class Walkers:
    """Simulates passages under some of the posterior draws.

    Under each draw, walkers set out again and again until enough passages have begun. All of those are then followed to
    the end, since to stop at a fixed count of arrivals would favour the quick ones.
    """

    def __init__(self, circumstances: Circumstances, draws: np.ndarray, budget: Budget) -> None:
        """Prepare the simulation.

        Args:
            circumstances: The fit, with the time and the inputs at which it is held. Unless it has a forcing, its
                estimate must already be autonomous.
            draws: The posterior draws to simulate under. If they are fewer than the budget's, they share out its work.
            budget: The size of the simulation.
        """
        estimate = circumstances.estimate
        self._circumstances = circumstances
        self._num_draws = len(draws)
        self._walkers_per_draw = budget.walkers * budget.draws // len(draws)
        self._passages_per_draw = budget.passages * budget.draws // len(draws)
        self._max_runs = budget.max_runs
        self._simulator = Simulator(estimate, draws, self._walkers_per_draw, STEPS_PER_RUN, substeps=1, reflecting=True)
        self._dt = PASSAGE_STEP / characteristic_rates(estimate).fastest

    def _schedule(self, random: np.random.Generator) -> Schedule:
        """Return a schedule that starts the walkers at random times, and so at all phases of a forcing.

        The inputs and a changing drift are held as the circumstances say; or else at the mean inputs, and at the middle
        of the record.
        """
        estimate = self._circumstances.estimate
        series = estimate.series
        if self._circumstances.inputs is None:
            inputs = row_inputs(series).mean(axis=0)
        else:
            inputs = self._circumstances.inputs[0]
        if self._circumstances.times is None:
            frozen_time = 0.0 if estimate.drive is None else estimate.drive.span.mean()
        else:
            frozen_time = self._circumstances.times[0]
        start_times = random.uniform(0, series.dt * len(series.values), len(self._simulator.path_draws))
        regime = self._circumstances.regime
        return Schedule(start_times, inputs, continues_record=False, frozen_time=frozen_time, held_regime=regime)

    def _random_starts(self, starts: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Return a full state for each walker, at one of `starts`, (k, s), picked at random."""
        picks = random.integers(len(starts), size=len(self._simulator.path_draws))
        return self._simulator.full_states(starts[picks], random, self._circumstances.regime)

    def _simulate(self, starts: np.ndarray, arrivals: Arrivals) -> _SimulatedPassages:
        """Simulate passages from `starts`, (k, s), and return them all, including any that are left unfinished."""
        random = np.random.default_rng(0)
        schedule = self._schedule(random)
        states = self._random_starts(starts, random)
        num_walkers = len(states)
        current = _SimulatedPassages(
            draw=np.arange(num_walkers) // self._walkers_per_draw,
            steps=np.zeros((2, num_walkers)),
            target=np.zeros((2, num_walkers), int),
        )
        num_begun = np.full(self._num_draws, self._walkers_per_draw)
        is_active = np.ones(num_walkers, bool)
        batches = []

        announce("Simulating passages")
        for run in counted(range(self._max_runs), self._max_runs):
            paths, schedule = self._simulator.run(states, self._dt, schedule, seed=run)
            _advance(current, paths[:, :, : starts.shape[1]], arrivals)
            has_finished = is_active & (current.target[_COARSE] > 0)
            batches.append(current.select(has_finished))

            restarts = has_finished & (num_begun[current.draw] < self._passages_per_draw)
            num_begun += np.bincount(current.draw[restarts], minlength=self._num_draws)
            states = np.where(restarts[:, None], self._random_starts(starts, random), paths[:, -1])
            current.steps[:, restarts] = 0
            current.target[:, restarts] = 0
            is_active = (is_active & ~has_finished) | restarts
            if is_active.sum() <= num_walkers // _WALKERS_PER_STRAGGLER:
                break
        batches.append(current.select(is_active))
        return _SimulatedPassages(*(np.concatenate(arrays, axis=-1) for arrays in zip(*batches, strict=True)))

    def _sum_by_draw(self, passages: _SimulatedPassages, values: np.ndarray) -> np.ndarray:
        """Return the sum of `values`, (2, n), over the passages of each draw, as (2, draws)."""
        return np.stack([np.bincount(passages.draw, look_values, self._num_draws) for look_values in values])

    def _num_finished(self, passages: _SimulatedPassages) -> np.ndarray:
        """Return how many passages finished under each draw, (2, draws), or raise `NumericalError` if too few did."""
        counts = self._sum_by_draw(passages, passages.target > 0)
        if np.median(counts[_COARSE]) < MIN_PASSAGES:
            # Were the mean time any shorter, more than twice `MIN_PASSAGES` would have been expected.
            lower_bound = self._max_runs * STEPS_PER_RUN * self._dt * self._walkers_per_draw / (2 * MIN_PASSAGES)
            raise NumericalError(f"The passage is too rare to simulate: it takes longer than {lower_bound:.2g}.")
        return counts

    def mean_times(self, starts: np.ndarray, arrivals: Arrivals) -> np.ndarray:
        """Return the mean time from `starts`, (k, s), to the target under each draw, as (draws,).

        It is the total time over the number of arrivals. An unfinished passage adds its time and no arrival, which is
        right for a rare event.
        """
        passages = self._simulate(starts, arrivals)
        counts = np.maximum(self._num_finished(passages), 0.5)
        fine_steps, coarse_steps = self._sum_by_draw(passages, passages.steps) / counts

        # The variance of the logarithm of that ratio, by the delta method. The logarithm is biased down by half of it.
        num_arrivals = np.where(passages.target[_FINE] > 0, 1.0, 0.0)
        residuals = passages.steps[_FINE] / fine_steps[passages.draw] - num_arrivals
        log_variance = np.bincount(passages.draw, residuals**2) / counts[_FINE] ** 2
        log_steps = shrink_simulation_error(np.log(fine_steps) + log_variance / 2, log_variance)
        missed_crossing_factor = np.mean(fine_steps / coarse_steps)
        return self._dt * missed_crossing_factor * np.exp(log_steps)

    def committors(self, starts: np.ndarray, arrivals: Arrivals) -> np.ndarray:
        """Return the probability under each draw, (draws,), of reaching the second target first from `starts`."""
        passages = self._simulate(starts, arrivals)
        counts = np.maximum(self._num_finished(passages), 1)
        fine, coarse = self._sum_by_draw(passages, passages.target == 2) / counts
        binomial_variance = fine * (1 - fine) / counts[_FINE]
        missed_crossing_shift = np.mean(fine - coarse)
        return np.clip(shrink_simulation_error(fine, binomial_variance) + missed_crossing_shift, 0, 1)
