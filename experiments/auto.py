"""Measure how often `effects="auto"` adds an effect to a sound series, its cost there, and its power to find one.

An *effect* is a departure from a plain diffusion, such as measurement noise. A *sound* series has none.
"""

import time
from functools import partial

import jax
import numpy as np

import jaxsde
from experiments.common import cache_compiled_code, table
from experiments.records import Record, saturating
from experiments.systems import SYSTEMS, double_well
from jaxsde._data.objects import as_series
from jaxsde._planning.statespace.selection import select

DT = 0.05
FALSE_ALARM_PATHS = 20
POWER_PATHS = 10
TIMED_SYSTEMS = 4  # in each dimension
DRIFTS = {"-2x": lambda x: -2 * x, "4x(1 - x²)": double_well, "-2 tanh 2x": saturating}
# The fields of a `Record` for each faint effect. Each moves the variance of a step by a fifth.
FAINT_EFFECTS = {
    "measurement noise, sd 0.071": {"noise": np.sqrt(0.2 * DT / 2)},
    "blur, exposure 0.6": {"exposure": 0.6},
    "memory of 4 steps, sd 2.1": {"memory": (4 * DT, 2.1)},
}


def is_given_an_effect(path):
    """Return whether `auto` adds any effect to a path. Only the choice is made, with no sampling after it."""
    with jax.enable_x64(True):
        selection = select(as_series(path, DT), jaxsde.Model.default())[1]
        return bool(selection.gains)  # there is a gain in log-likelihood for each effect that was added


def count_false_alarms(system, count):
    """Return how many of `count` sound paths of a system are given an effect."""
    return sum(is_given_an_effect(path) for path in system.paths(count))


def false_alarm_table(run):
    """Return the table of how often sound series are given an effect, in all and for the worst SDE."""
    cache_compiled_code()
    count = run.repeats(FALSE_ALARM_PATHS)
    alarms = run.measure({name: partial(count_false_alarms, system, count) for name, system in SYSTEMS.items()})
    total = sum(alarms.values())
    worst = max(alarms, key=alarms.get)
    row = [count * len(alarms), f"{total} ({total / count / len(alarms):.1%})", f"{worst}: {alarms[worst]} of {count}"]
    return table(["Sound series", "Given an effect", "Worst SDE"], [row])


def fit_seconds(path, effects):
    """Return the wall time of a default fit with these effects."""
    began = time.perf_counter()
    jaxsde.fit(path, DT, effects=effects, progress=False)
    return time.perf_counter() - began


def time_fits(dim):
    """Time fits of the first systems of a dimension, and give their number and total times without and with `auto`."""
    systems = [system for system in SYSTEMS.values() if len(system.start) == dim][:TIMED_SYSTEMS]
    seconds_without = 0.0
    seconds_with_auto = 0.0
    for system in systems:
        path = system.paths(1)[0]
        fit_seconds(path, [])  # the first fit of each path compiles
        seconds_without += fit_seconds(path, [])
        seconds_with_auto += fit_seconds(path, "auto")
    return len(systems), seconds_without, seconds_with_auto


def cost_table(run):
    """Return the table of what `auto` adds to the time of a fit to a sound series."""
    cache_compiled_code()
    times = run.measure({dim: partial(time_fits, dim) for dim in (1, 2)})
    rows = []
    for dim, (count, seconds_without, seconds_with_auto) in times.items():
        ratio = seconds_with_auto / seconds_without
        rows.append(
            [f"{count} of 1,600 × {dim}", f"{seconds_without:.1f} s", f"{seconds_with_auto:.1f} s", f"{ratio:.2f}"]
        )
    return table(["Sound series", "`effects=[]`", "`auto`", "Ratio"], rows)


def count_detections(effect, drift, count):
    """Return how many of `count` series with the named faint effect and drift are given an effect."""
    record = Record(f"{effect}; {drift}", DRIFTS[drift], (0.0,), **FAINT_EFFECTS[effect])
    return sum(is_given_an_effect(path.readings) for path in record.paths(count))


def power_table(run):
    """Return the table of how often a series with a faint effect is given one."""
    cache_compiled_code()
    count = run.repeats(POWER_PATHS)
    detections = run.measure(
        {
            (effect, drift): partial(count_detections, effect, drift, count)
            for effect in FAINT_EFFECTS
            for drift in DRIFTS
        }
    )
    rows = []
    for effect in FAINT_EFFECTS:
        cells = [f"{detections[effect, drift]} of {count}" for drift in DRIFTS]
        rows.append([effect, *cells])
    return table(["Given an effect, in 4,000 steps", *DRIFTS], rows)
