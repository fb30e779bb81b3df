"""Simulate the processes on which the verdict is tried: some that a model of ours describes, and some that none does.

Each function takes a source of random numbers and a number of records, and returns their readings, (records, rows).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.stats import levy_stable

from experiments.anomalous import fractional_steps
from experiments.switching import chain_of, symmetric_rates

DT, STEPS = 0.05, 3_000
SUBSTEPS = 10
BURN_IN = 400  # steps
H = DT / SUBSTEPS
NUM_SUBSTEPS = (BURN_IN + STEPS + 1) * SUBSTEPS


def read(fine_path):
    """Return the readings (records, rows) of a path (substeps, records)."""
    return fine_path[BURN_IN * SUBSTEPS :: SUBSTEPS].T


def brownian(random, count):
    """Return the steps (substeps, records) of Brownian motion."""
    return np.sqrt(H) * random.normal(size=(NUM_SUBSTEPS, count))


def integrated(drift, kicks, start=0.0):
    """Return the readings of dx = drift(x) dt + kicks, by Euler's scheme. Only a first coordinate is read."""
    path = np.empty(kicks.shape)
    state = np.broadcast_to(start, kicks.shape[1:])
    for index, kick in enumerate(kicks):
        path[index] = state = state + H * drift(state) + kick
    return read(path if path.ndim == 2 else path[:, 0])


def double_well(x):
    """Return the drift of a double well with its bottoms at -1 and 1."""
    return 4 * x * (1 - x**2)


def spring(x):
    """Return a linear drift of rate 2."""
    return -2 * x


def diffusion(drift, random, count):
    """Simulate a diffusion with σ = 1."""
    return integrated(drift, brownian(random, count))


def with_errors(draw_errors, random, count):
    """Simulate the double well, read with errors."""
    return diffusion(double_well, random, count) + draw_errors(random, (count, STEPS + 1))


def square_root(random, count):
    """Simulate dx = (0.3 - x) dt + √x dW exactly."""
    scale, states = -np.expm1(-DT) / 4, [np.full(count, 0.3)]
    for _ in range(STEPS):
        states.append(scale * random.noncentral_chisquare(1.2, np.exp(-DT) * states[-1] / scale))
    return np.transpose(states)


def reflected(random, count):
    """Simulate a linear drift, reflected at its own fixed point."""
    return np.abs(diffusion(spring, random, count))


def fractional(hurst, drift, random, count):
    """Simulate a drift under a fractional noise, whose steps have the variance `DT`."""
    return integrated(drift, np.sqrt(DT) * SUBSTEPS**-hurst * fractional_steps(hurst, NUM_SUBSTEPS, count, random).T)


def jumping(random, count):
    """Simulate a linear drift with jumps of sd 1.5, at a rate of 0.3."""
    kicks = brownian(random, count)
    return integrated(spring, kicks + (random.random(kicks.shape) < 0.3 * H) * random.normal(0, 1.5, kicks.shape))


def signs(rate, random, count):
    """Return a sign (substeps, records) that switches at a rate."""
    return 2.0 * np.transpose([chain_of(symmetric_rates(2, rate), H, NUM_SUBSTEPS, random) for _ in range(count)]) - 1


def moving_well(random, count):
    """Simulate one well that switches between -0.8 and 0.8."""
    return integrated(lambda x: -3 * x, brownian(random, count) + 2.4 * H * signs(0.15, random, count))


def telegraph(random, count):
    """Simulate two levels that are read with errors."""
    return read(signs(0.5, random, count)) + 0.4 * random.normal(size=(count, STEPS + 1))


def loud_and_quiet(random, count):
    """Simulate a linear drift whose σ switches between 0.4 and 1.6."""
    return integrated(spring, brownian(random, count) * (1 + 0.6 * signs(0.3, random, count)))


def delayed(drift, delay, sigma, start, random, count):
    """Simulate dx = drift(x, x a time `delay` before) dt + σ dW."""
    lag = round(delay / H)
    path = np.full((lag + NUM_SUBSTEPS, count), start)
    for index, kick in enumerate(sigma * brownian(random, count)[1:], start=lag):
        path[index + 1] = path[index] + H * drift(path[index], path[index - lag]) + kick
    return read(path[lag:])


def first_coordinate(drift, start, sigma, random, count):
    """Simulate several coordinates with the same noise on each, and read the first."""
    kicks = sigma * np.sqrt(H) * random.normal(size=(NUM_SUBSTEPS, len(start), count))
    return integrated(lambda state: np.array(drift(*state)), kicks, np.array(start)[:, None])


def limit_cycle(x, y):
    """Return the drift of a Hopf oscillator."""
    growth = 1 - x**2 - y**2
    return growth * x - 2 * y, growth * y + 2 * x


def lorenz(x, y, z):
    """Return Lorenz's equations, at half their usual speed."""
    return 5 * (y - x), (x * (28 - z) - y) / 2, (x * y - 8 * z / 3) / 2


def roessler(x, y, z):
    """Return Rössler's equations, at twice their usual speed. The noise must not let z fall below 0."""
    return -2 * (y + z), 2 * (x + 0.2 * y), 2 * (0.2 + np.abs(z) * x - 5.7 * z)


def levy(random, count):
    """Simulate a linear drift under a stable noise of index 1.6."""
    kicks = levy_stable.rvs(1.6, 0, size=(NUM_SUBSTEPS, count), random_state=random)
    return integrated(spring, 0.5 * H ** (1 / 1.6) * kicks)


def renewals(draw_waits, random, count):
    """Return how many of some waiting times have ended by each reading, (records, rows)."""
    times = DT * np.arange(STEPS + 1)
    return np.array([np.searchsorted(np.cumsum(draw_waits(random, 20 * STEPS)), times) for _ in range(count)])


def trapped_walk(random, count):
    """Simulate a random walk whose waiting times have no mean, read with a little noise."""
    num_hops = renewals(lambda random, size: 0.01 * (1 + random.pareto(0.8, size)), random, count)
    walks = np.cumsum(0.2 * random.normal(size=(count, 20 * STEPS + 1)), axis=1)
    return np.take_along_axis(walks, num_hops, axis=1) + 0.05 * random.normal(size=num_hops.shape)


def regular_switching(random, count):
    """Simulate two levels whose dwell times hardly vary, read with errors."""
    num_switches = renewals(lambda random, size: random.gamma(12, 2 / 12, size), random, count)
    return 2.0 * (num_switches % 2) + 0.4 * random.normal(size=num_switches.shape)


def levy_walk(random, count):
    """Simulate runs at a constant speed, whose lengths have no variance, under a little noise."""
    num_turns = renewals(lambda random, size: 0.3 * (1 + random.pareto(1.5, size)), random, count)
    directions = np.take_along_axis(random.choice([-1.0, 1.0], (count, 20 * STEPS + 1)), num_turns, axis=1)
    return np.cumsum(DT * directions + 0.1 * np.sqrt(DT) * random.normal(size=directions.shape), axis=1)


def resetting(random, count):
    """Simulate free diffusion that is put back to 0 at a rate of 0.5."""
    walks = np.cumsum(np.sqrt(DT) * random.normal(size=(count, STEPS + 1)), axis=1)
    rows = np.where(random.random(walks.shape) < 0.5 * DT, np.arange(STEPS + 1), 0)
    return walks - np.take_along_axis(walks, np.maximum.accumulate(rows, axis=1), axis=1)


def smoothed(random, count):
    """Simulate the double well, and average each reading with the seven before it."""
    readings = diffusion(double_well, random, count)
    return lfilter(np.ones(8) / 8, 1, readings - readings[:, :1]) + readings[:, :1]


def sum_of_wells(random, count):
    """Simulate the sum of two independent double wells."""
    return diffusion(double_well, random, count) + 0.6 * diffusion(double_well, random, count)


class Process(NamedTuple):
    """A kind of record.

    Attributes:
        simulate: The function that makes records.
        is_inside: Whether some model of ours describes it.
        drift: Its true drift, if that is a function of the state alone.
        effect: The effect without which a fit has the wrong explanation, or "".
        held_out: Whether it was not run until the checks and the screens were settled.
    """

    simulate: Callable
    is_inside: bool
    drift: Callable | None = None
    effect: str = ""
    held_out: bool = False


PROCESSES = {
    "Linear drift": Process(partial(diffusion, spring), True, spring),
    "Double well": Process(partial(diffusion, double_well), True, double_well),
    "Square-root process": Process(square_root, True, lambda x: 0.3 - x, "bounds"),
    "Subdiffusion": Process(partial(fractional, 0.25, np.zeros_like), True, np.zeros_like, "long_memory"),
    "Well under heavy errors": Process(
        partial(with_errors, lambda random, size: 0.15 * random.standard_t(2.5, size)), True, double_well
    ),
    "One well in two places": Process(moving_well, True, effect="regimes"),
    "Two noisy levels": Process(telegraph, True, effect="regimes"),
    "Jumps": Process(jumping, True, spring, "jumps"),
    "Reflected state": Process(reflected, True, spring, "bounds", held_out=True),
    "Trapped subdiffusion": Process(partial(fractional, 0.3, spring), True, spring, "long_memory", held_out=True),
    "Two levels of noise": Process(loud_and_quiet, True, spring, held_out=True),
    "Delayed feedback": Process(partial(delayed, lambda _, before: -1.2 * before, 1.0, 1.0, 0.0), False),
    "Half of a limit cycle": Process(partial(first_coordinate, limit_cycle, (1.0, 0.0), 0.5), False),
    "A third of Lorenz's chaos": Process(partial(first_coordinate, lorenz, (1.0, 1.0, 20.0), 2.0), False),
    "Lévy noise": Process(levy, False, spring),
    "Walk with traps": Process(trapped_walk, False),
    "Smoothed well": Process(smoothed, False, double_well),
    "Resetting": Process(resetting, False),
    "A third of Rössler's chaos": Process(
        partial(first_coordinate, roessler, (1.0, 1.0, 0.0), 0.3), False, held_out=True
    ),
    "Mackey and Glass's delay": Process(
        partial(delayed, lambda now, before: 2 * before / (1 + before**10) - now, 2.0, 0.1, 1.2), False, held_out=True
    ),
    "Regular switching": Process(regular_switching, False, held_out=True),
    "Lévy walk": Process(levy_walk, False, held_out=True),
    "Sum of two wells": Process(sum_of_wells, False),
    "Slowing diffusion": Process(
        lambda random, count: np.cumsum(
            random.normal(size=(count, STEPS + 1)) * np.arange(1, STEPS + 2) ** -0.3, axis=1
        ),
        False,
        np.zeros_like,
        held_out=True,
    ),
}
