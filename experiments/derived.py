"""Do the intervals of passage times, committors and entropy production hold the truth?

    python -m experiments.derived [--paths 40] [--write]

The truths are closed forms, or their integrals.
"""

from contextlib import suppress

import jax.numpy as jnp
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import i0

import jaxsde
from experiments.common import by_key, compare, hardware, table
from experiments.systems import System, double_well

MIXING = np.array([[0.8, -0.6], [0.6, 0.8]])
GRID = np.linspace(-3, 1, 40_001)
POTENTIAL = 2 * GRID**4 - 4 * GRID**2
WELL_TIME = np.trapezoid(
    2 * np.exp(POTENTIAL) * cumulative_trapezoid(np.exp(-POTENTIAL), GRID, initial=0) * (GRID > -1), GRID
)
WELL_CHANCE = np.trapezoid(np.exp(POTENTIAL) * (abs(GRID + 0.35) < 0.65), GRID) / np.trapezoid(
    np.exp(POTENTIAL) * (GRID > -1), GRID
)
LAGS = np.linspace(0, 2 * np.pi, 4001)
WASHBOARD = -np.expm1(-4 * np.pi) / np.trapezoid(np.exp(-2 * LAGS) * i0(4 * np.sin(LAGS / 2)), LAGS)
SHIFT = 0.7  # so that the origin does not help


def turned_well(x):
    u = MIXING.T @ (x - SHIFT)
    return MIXING @ jnp.array([double_well(u[0]), -2 * u[1]])


def low(x):
    return MIXING[:, 0] @ (x - SHIFT) < -1


def high(x):
    return MIXING[:, 0] @ (x - SHIFT) > 1


def whirl(turning):
    return System(
        f"whirl {turning}", lambda x: -(x - SHIFT) + turning * (x - SHIFT)[::-1] * jnp.array([-1, 1]), (0.0, 0.0)
    )


def entropy(fit):
    return fit.entropy_production()


# Each has a system, its period, and for each quantity its draws and its true value.
CASES = {
    "double well": (
        System("shifted well", lambda x: double_well(x - SHIFT), (1.0,)),
        None,
        {
            "passage time": (lambda fit: fit.passage_time(SHIFT - 1, SHIFT + 1), WELL_TIME),
            "committor": (lambda fit: fit.committor([SHIFT + 0.3], SHIFT - 1, SHIFT + 1), WELL_CHANCE),
        },
    ),
    "tilted washboard, on a circle": (
        System("circle", lambda x: 1 - jnp.sin(x), (0.0,)),
        2 * np.pi,
        {"entropy production": (entropy, WASHBOARD)},
    ),
    "2-D double well, turned": (
        System("turned well", turned_well, (1.5, 1.3)),
        None,
        {
            "passage time": (lambda fit: fit.passage_time(SHIFT - MIXING[:, 0], high), WELL_TIME),
            "committor": (lambda fit: fit.committor([SHIFT + 0.3 * MIXING[:, 0]], low, high), WELL_CHANCE),
        },
    ),
    "2-D rotating flow": (whirl(2.0), None, {"entropy production": (entropy, 8.0)}),
    "The same with no rotation": (whirl(0.0), None, {"entropy production": (entropy, 0.0)}),
}


def measure(_, case, count):
    system, period, quantities = case

    def quantiles(path):
        fit = jaxsde.fit(path, 0.05, periods=period, chains=2, warmup=100, draws=100, thin=6, progress=False)
        ends = dict.fromkeys(quantities, np.full(3, np.nan))
        for name, (draws, _) in quantities.items():
            with suppress(jaxsde.InputError):  # refused under an effect that chance brought in: a miss
                ends[name] = np.quantile(draws(fit), [0.05, 0.5, 0.95])
        return {f"{name} {k}": own[k] for name, own in ends.items() for k in range(3)}

    return by_key(map(quantiles, system.paths(count, steps=4_000, substeps=25)))


def report(results):
    rows = []
    for name, found in results.items():
        for quantity, (_, truth) in CASES[name][2].items():
            lower, median, upper = (np.array(found["default"][f"{quantity} {k}"]) for k in range(3))
            cells = (
                f"{truth:.3g}",
                f"{np.nanmedian(median):.3g}",
                f"{np.nanmedian(lower):.3g} to {np.nanmedian(upper):.3g}",
            )
            rows.append([name, quantity, *cells, f"{np.mean((lower <= truth) & (truth <= upper)):.0%}"])
    return (
        table(["System", "Quantity", "True", "Typical median", "Typical interval", "Coverage"], rows)
        + f"\n\nMeasured on: {hardware()}."
    )


if __name__ == "__main__":
    compare(__doc__, "derived", "derived", CASES, ["default"], measure, report, paths=40)
