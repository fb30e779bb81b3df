"""Measure how often the 90% intervals of passage times, committors and entropy production hold the truth.

The truths are closed forms, or their integrals. The noise is σ = 1 throughout.
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import i0

import jaxsde
from experiments.common import cache_compiled_code, coverage, table
from experiments.systems import System, double_well

PATHS = 40
SHIFT = 0.7  # every system but the circle is moved by this much, so that the origin does not help
ROTATION = np.array([[0.8, -0.6], [0.6, 0.8]])
WELL_AXIS = ROTATION[:, 0]  # in two dimensions, the direction from one well to the other

# The double well 4x(1 - x²) has the stationary density exp(-POTENTIAL), up to a factor.
GRID = np.linspace(-3, 1, 40_001)
POTENTIAL = 2 * GRID**4 - 4 * GRID**2


def true_passage_time():
    """Return the double well's mean time of passage from -1 to 1."""
    mass_below = cumulative_trapezoid(np.exp(-POTENTIAL), GRID, initial=0)
    return np.trapezoid(np.where(GRID > -1, 2 * np.exp(POTENTIAL) * mass_below, 0), GRID)


def true_committor():
    """Return the probability that the double well, from 0.3, reaches 1 before -1."""
    scale_density = np.exp(POTENTIAL)
    is_before_start = abs(GRID + 0.35) < 0.65  # from -1 to 0.3
    to_start = np.trapezoid(np.where(is_before_start, scale_density, 0), GRID)
    to_target = np.trapezoid(np.where(GRID > -1, scale_density, 0), GRID)
    return to_start / to_target


def true_washboard_entropy_production():
    """Return the entropy production of the drift 1 - sin x on a circle."""
    lags = np.linspace(0, 2 * np.pi, 4001)
    return -np.expm1(-4 * np.pi) / np.trapezoid(np.exp(-2 * lags) * i0(4 * np.sin(lags / 2)), lags)


def turned_well(x):
    """Return the drift of a double well along `WELL_AXIS`, with a linear pull across it."""
    u = ROTATION.T @ (x - SHIFT)
    return ROTATION @ jnp.array([double_well(u[0]), -2 * u[1]])


def beyond_lower_well(x):
    """Return whether a state of the turned well has reached the bottom of its lower well."""
    return WELL_AXIS @ (x - SHIFT) < -1


def beyond_upper_well(x):
    """Return whether a state of the turned well has reached the bottom of its upper well."""
    return WELL_AXIS @ (x - SHIFT) > 1


def rotating_flow(angular_speed):
    """Return a linear system that circles its centre, and whose entropy production is 2 angular_speed²."""

    def drift(x):
        return -(x - SHIFT) + angular_speed * (x - SHIFT)[::-1] * jnp.array([-1, 1])

    return System(f"whirl {angular_speed}", drift, (0.0, 0.0))


def entropy_production(fit):
    """Return a fit's draws of the entropy production."""
    return fit.entropy_production()


class Problem(NamedTuple):
    """A system with quantities whose true values are known.

    Attributes:
        system: The SDE.
        quantities: For each quantity's name, a function from a fit to its draws, and its true value.
        period: The period of the state if it is an angle, and otherwise None.
    """

    system: System
    quantities: dict
    period: float | None = None


PASSAGE_TIME = true_passage_time()
COMMITTOR = true_committor()
PROBLEMS = {
    "double well": Problem(
        System("shifted well", lambda x: double_well(x - SHIFT), (1.0,)),
        {
            "passage time": (lambda fit: fit.passage_time(SHIFT - 1, SHIFT + 1), PASSAGE_TIME),
            "committor": (lambda fit: fit.committor([SHIFT + 0.3], SHIFT - 1, SHIFT + 1), COMMITTOR),
        },
    ),
    "tilted washboard, on a circle": Problem(
        System("circle", lambda x: 1 - jnp.sin(x), (0.0,)),
        {"entropy production": (entropy_production, true_washboard_entropy_production())},
        period=2 * np.pi,
    ),
    "2-D double well, turned": Problem(
        System("turned well", turned_well, (1.5, 1.3)),
        {
            "passage time": (lambda fit: fit.passage_time(SHIFT - WELL_AXIS, beyond_upper_well), PASSAGE_TIME),
            "committor": (
                lambda fit: fit.committor([SHIFT + 0.3 * WELL_AXIS], beyond_lower_well, beyond_upper_well),
                COMMITTOR,
            ),
        },
    ),
    "2-D rotating flow": Problem(rotating_flow(2.0), {"entropy production": (entropy_production, 8.0)}),
    "The same with no rotation": Problem(rotating_flow(0.0), {"entropy production": (entropy_production, 0.0)}),
}


def posterior_quantiles(problem, path):
    """Fit one path, and return the 5%, 50% and 95% posterior quantiles of each quantity."""
    fit = jaxsde.fit(path, 0.05, periods=problem.period, chains=2, warmup=100, draws=100, thin=6, progress=False)
    quantiles = dict.fromkeys(problem.quantities, np.full(3, np.nan))
    for name, (draws_from, _) in problem.quantities.items():
        # A quantity may be refused under an effect that chance brought in. It stays NaN, which counts as a miss.
        with suppress(jaxsde.InputError):
            quantiles[name] = np.quantile(draws_from(fit), [0.05, 0.5, 0.95])
    return quantiles


def measure(problem, count):
    """Return the posterior quantiles of each of `count` paths of a problem."""
    return [posterior_quantiles(problem, path) for path in problem.system.paths(count, steps=4_000, substeps=25)]


def coverage_table(run):
    """Return the table of each quantity's true value, its typical estimate and interval, and their coverage."""
    cache_compiled_code()
    count = run.repeats(PATHS)
    results = run.measure({name: partial(measure, problem, count) for name, problem in PROBLEMS.items()})
    rows = []
    for name, problem in PROBLEMS.items():
        for quantity, (_, truth) in problem.quantities.items():
            lower, median, upper = np.array([quantiles[quantity] for quantiles in results[name]]).T
            row = [
                name,
                quantity,
                f"{truth:.3g}",
                f"{np.nanmedian(median):.3g}",
                f"{np.nanmedian(lower):.3g} to {np.nanmedian(upper):.3g}",
                f"{coverage(lower, upper, truth):.0%}",
            ]
            rows.append(row)
    return table(["System", "Quantity", "True", "Typical median", "Typical interval", "Coverage"], rows)
