"""Fits that several tests share, each made by a recipe.

A test of what comes after fitting loads the `stored` result of a recipe, which takes no time. A test of the answer
takes the fixture `fit_of`: in the quick suite that gives the stored fit too, and among the studies a `fresh` one.

`python -m tests.fits NAME` writes a stored fit.
"""

import sys
from functools import cache
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsde
from experiments.changes import toward_a_fold
from experiments.eventful import CASES, Case, wandering
from experiments.records import RECORDS
from experiments.switching import Case as SwitchingCase
from experiments.switching import symmetric_rates
from tests.support import QUICK, double_well, paper_model

DT = 0.05
STORED = Path(__file__).parent / "stored" / "fits"
CASE_FILES = Path(__file__).parent / "effects" / "cases"
STORED_RUN = QUICK | {"draws": 100, "thin": 6}  # few draws keep the files small, and thinning keeps them apart
PLANE_FLOW = np.array([[-1.0, 1.5], [-1.5, -1.0]])
PLANE_SIGMA = np.array([[1.0, 0.0], [0.3, 0.5]])
TELEGRAPH = SwitchingCase(symmetric_rates(2, 0.5), offsets=(0, 2), error_sd=0.4)
MOVING_WELL = SwitchingCase(symmetric_rates(2, 0.3), pull=3.0, places=(-1.2, 1.2), sigmas=(1, 1))


def read_case(name, **options):
    return jaxsde.read(CASE_FILES / f"{name}.csv", **options)


@cache
def well_path():
    return jaxsde.simulate(double_well, 1.0, 1.0, dt=DT, steps=1600, substeps=50, seed=1)[:, 0]


@cache
def plane_path():
    """A rotating linear flow in two dimensions, with correlated noise."""
    return jaxsde.simulate(lambda x: PLANE_FLOW @ x, PLANE_SIGMA, [0.0, 0.0], dt=DT, steps=2000, seed=2)


@cache
def noisy_well():
    """The readings and the true states of a double well under measurement noise of sd 0.2."""
    return RECORDS["well, noise"]._replace(steps=2000).paths(1)[0]


@cache
def spring_record():
    """The positions of a damped oscillator, read with a little noise, and its true positions and velocities."""
    return RECORDS["inertia"]._replace(drift=lambda z: -4 * z[0] - z[1], noise=0.01).paths(1)[0]


@cache
def wild_record():
    """A linear drift with jumps and outliers."""
    return CASES["jumps, outliers"]._replace(jumps=(0.3, 0.3, 2.0), steps=3000).make("linear", 1)[0]


def switching_record(case):
    """The readings of a case that has regimes, and the true regime at each."""
    return case.record(np.random.default_rng(0))


def hourly_readings():
    """A daily forcing, read every hour, with one jump at row 800."""
    (record,) = Case("daily", forcing=(1.2, lambda phase: 2 * np.sin(phase)), steps=1500).make("linear", 1)
    readings = record.readings[0].copy()
    readings[800:] += 4 * np.exp(-0.1 * np.arange(701))
    return pd.Series(readings, pd.date_range("2024-03-01", periods=1501, freq="h"))


def tipping_path():
    """A double well under a push that rises until just before one well vanishes, at steps of 0.1."""
    return toward_a_fold(lambda share: -0.3 + 0.685 * share, 0)


def default_fit_of_the_well():
    return jaxsde.fit(well_path(), DT, progress=False)


def horseshoe_fit_of_the_well():
    return jaxsde.fit(well_path(), DT, model=paper_model(jaxsde.priors.Horseshoe()), progress=False)


def fit_plane(run):
    run = run | {"draws": 300, "thin": None}  # as the examples in the docstrings have it
    return jaxsde.fit(pd.DataFrame(plane_path(), columns=["u", "v"]), DT, **run)


def fit_noisy_angle(run):
    angle = jaxsde.simulate(lambda x: 1.5 - jnp.sin(x), 0.5, 0.0, dt=DT, steps=1500)
    readings = angle[1:] + 0.1 * np.random.default_rng(0).normal(size=(1500, 1))
    return jaxsde.fit(np.split(readings, 2), DT, periods=2 * np.pi, effects=["measurement_noise"], **run)


def fit_memory(run):
    readings = RECORDS["memory"]._replace(drift=lambda x: -2 * x).paths(1)[0].readings
    return jaxsde.fit(readings, DT, effects=[jaxsde.effects.Memory(time=0.3)], **run)


def fit_driven(run):
    """The drift is -2x + 1.5 heat, and σ² = exp(wind). The tide does nothing, and its name is not safe in a page."""
    random = np.random.default_rng(0)
    inputs = pd.DataFrame(wandering(random, (3, 3000), 20).T, columns=["heat", "wind", "<b>tide"])
    pushes = 1.5 * inputs.heat.to_numpy() * (1 - np.exp(-0.1)) / 2
    step_sds = np.sqrt(np.exp(inputs.wind.to_numpy()) * (1 - np.exp(-0.2)) / 4)
    moves = pushes + random.normal(size=3000) * step_sds
    x = np.zeros(3000)
    for row in range(2999):
        x[row + 1] = np.exp(-0.1) * x[row] + moves[row]
    return jaxsde.fit(x, DT, inputs=inputs, **run)


def fit_tilted(run):
    """A double well that an input tilts for half of the time, so far that one well vanishes."""
    random = np.random.default_rng(0)
    tilt = np.repeat(np.tile([0.0, 4.0], 4), 750)
    x = np.ones(len(tilt))
    for row in range(1, len(x)):
        x[row] = x[row - 1]
        for normal in random.normal(size=5):
            x[row] += 0.01 * (4 * x[row] * (1 - x[row] ** 2) + tilt[row - 1]) + 0.1 * normal
    return jaxsde.fit(x, DT, inputs=tilt, effects=[], **run)


RECIPES = {
    "plane": fit_plane,
    "rounded": lambda run: jaxsde.fit(pd.Series(well_path().round(1), name="φ₁"), DT, effects=[], **run),
    "noisy": lambda run: jaxsde.fit(noisy_well().readings, DT, **run),
    "spring": lambda run: jaxsde.fit(spring_record().readings, DT, effects="inertia,auto", **run),
    "angle": fit_noisy_angle,
    "memory": fit_memory,
    "forced": lambda run: jaxsde.fit(read_case("forced"), **run),
    "hourly": lambda run: jaxsde.fit(hourly_readings(), **run),
    "wild": lambda run: jaxsde.fit(wild_record().readings[0], DT, **run),
    "populations": lambda run: jaxsde.fit(read_case("two_populations", track="particle", dt=0.01), **run),
    "tipping": lambda run: jaxsde.fit(tipping_path(), 0.1, **run),
    "breaking": lambda run: jaxsde.fit(CASES["noise breaks"].make("linear", 1)[0].readings[0], DT, **run),
    "driven": fit_driven,
    "tilted": fit_tilted,
    "telegraph": lambda run: jaxsde.fit(switching_record(TELEGRAPH)[0], DT, **run | {"draws": 200}),
    "moving well": lambda run: jaxsde.fit(switching_record(MOVING_WELL)[0], DT, **run),
}


def stored_file(name):
    return STORED / f"{name.replace(' ', '_')}.nc"


@cache
def stored(name):
    return jaxsde.load(stored_file(name))


@cache
def fresh(name):
    return RECIPES[name](QUICK)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        RECIPES[name](STORED_RUN).save(stored_file(name))
