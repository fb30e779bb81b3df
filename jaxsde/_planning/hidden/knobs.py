"""Between the effects as a user gives them, and the numbers that the filter takes."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsde._data.series import Series, increments
from jaxsde._functions.frame import Frame
from jaxsde._likelihood.hidden.system import Knobs
from jaxsde._likelihood.rounding import rounding_of
from jaxsde._model.effects.blur import Blur
from jaxsde._model.effects.choice import Effects, find_effect
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.effects.memory import Memory
from jaxsde._support.arrays import Array, namespace
from jaxsde._support.errors import InputError

SHORTEST_MEMORY = 0.5  # of a row: the filter cannot follow a faster one, and to the data it is white noise
MOST_ROWS_A_STEP = 12  # beyond, a step has forgotten its start


def _each(name: str, value: Any, dim: int) -> Array:
    """(dim,), NaN where it is to be learned."""
    if value is None:
        return np.full(dim, np.nan)
    array = namespace(value).asarray(value)
    if array.shape not in ((), (1,), (dim,)):
        raise InputError(
            f"{name} has {array.size} entries, but the data have {dim} column(s). Give one, or one a column."
        )
    return array * np.ones(dim)


def given_knobs(effects: Effects, dim: int, dt: Any) -> Knobs:
    """Those of absent effects are off, and those to be learned are NaN."""
    knobs = Knobs.off(dim, dt)
    if noise := find_effect(effects, MeasurementNoise):
        knobs = knobs._replace(reading_variance=_each("The measurement noise's sd", noise.sd, dim) ** 2)
    if blur := find_effect(effects, Blur):
        knobs = knobs._replace(exposure=_each("exposure", blur.exposure, 1))
    if memory := find_effect(effects, Memory):
        time, sd = _each("The memory's time", memory.time, dim), _each("The memory's sd", memory.sd, dim)
        knobs = knobs._replace(log_memory_time=namespace(time).log(time), memory_variance=sd**2)
    return knobs


def knob_box(series: Series, inertia: bool) -> np.ndarray:
    """(2, knobs): the ends of their uniform priors. A measurement noise is at least that of the rounding."""
    rows, dim = increments(series), series.dim
    spread = Frame.of(rows.start, series.periods).scale ** 2
    strongest = 4 * spread / series.dt ** (4 if inertia else 2)  # it crosses the data in a step
    times = np.log([SHORTEST_MEMORY * series.dt, max(rows.dt.sum(), 2 * series.dt)])
    low = Knobs(
        np.minimum(rounding_of(series).variance, spread / 2), np.zeros(1), np.full(dim, times[0]), np.zeros(dim)
    )
    high = Knobs(spread, np.ones(1), np.full(dim, times[1]), strongest)
    return np.stack([low.flat, high.flat])


def longest_row(effects: Effects, dt: float) -> float:
    """The longest row over which the filter can follow a memory whose time is given."""
    memory = find_effect(effects, Memory)
    longest = dt if memory is None or memory.time is None else min(dt, float(np.min(memory.time)) / SHORTEST_MEMORY)
    if longest < dt / MOST_ROWS_A_STEP:
        raise InputError(
            f"The memory's time is far shorter than the step of {dt:.3g}, so it is white noise. Leave it out."
        )
    return longest


def knob_parameters(knobs: Knobs) -> dict[str, dict[str, np.ndarray]]:
    """For each effect, its parameters as users see them. The knobs may have leading axes."""
    return {
        MeasurementNoise.name: {"sd": np.sqrt(knobs.reading_variance)},
        Blur.name: {"exposure": knobs.exposure[..., 0]},
        Memory.name: {"time": np.exp(knobs.log_memory_time), "sd": np.sqrt(knobs.memory_variance)},
    }


def read_under(series: Series, effects: Effects) -> Series:
    """Without its error bars, unless the effects include measurement noise."""
    return series if series.errors is None or find_effect(effects, MeasurementNoise) else replace(series, errors=None)
