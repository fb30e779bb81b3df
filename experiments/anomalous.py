"""Simulate records that have long memory or bounds, exactly, and see how often `auto` finds the effect and its size."""

from functools import partial
from typing import NamedTuple

import numpy as np

import jaxsde
from experiments.common import cache_compiled_code, table

DT, STEPS = 0.1, 3_000
REPEATS = 10
FIT_OPTIONS = {"chains": 2, "warmup": 100, "draws": 300, "progress": False}


def step_autocovariance(hurst, num_lags):
    """Return the autocovariance of fractional Gaussian noise of variance 1, from lag 0 up."""
    return np.diff(np.abs(np.arange(-1.0, num_lags + 1)) ** (2 * hurst), 2) / 2


def fractional_steps(hurst, steps, paths, random):
    """Return fractional Gaussian noise (paths, steps) of variance 1, by the circulant method of Davies and Harte."""
    autocovariance = step_autocovariance(hurst, steps + 1)
    spectrum = np.fft.fft(np.concatenate([autocovariance, autocovariance[-2:0:-1]])).real
    normals = random.normal(size=(paths, 2 * steps)) + 1j * random.normal(size=(paths, 2 * steps))
    return np.fft.fft(np.sqrt(np.maximum(spectrum, 0) / (2 * steps)) * normals).real[:, :steps]


def fractional_record(hurst, rate, random):
    """Return readings of dx = -rate x dt + dB, where a step of B has the variance `DT`."""
    substeps = 10
    noise = np.sqrt(DT) * substeps**-hurst * fractional_steps(hurst, STEPS * substeps, 1, random)[0]
    states = [0.0]
    for step in noise:
        states.append(states[-1] * np.exp(-rate * DT / substeps) + step)
    return np.array(states[::substeps])


def square_root_record(level, random, steps=STEPS):
    """Return readings of dx = (level - x) dt + √x dW, whose steps are a multiple of a noncentral χ²."""
    scale = -np.expm1(-DT) / 4
    states = [level]
    for _ in range(steps):
        states.append(scale * random.noncentral_chisquare(4 * level, np.exp(-DT) * states[-1] / scale))
    return np.array(states)


def settling_record(floor, random, steps=STEPS):
    """Return readings of dx = -dt + dW, reflected at a floor. Each step is exact, by the minimum of its bridge."""
    heights = [0.5]
    for move, uniform in zip(random.normal(-DT, np.sqrt(DT), steps), random.random(steps), strict=True):
        lowest = (move - np.sqrt(move**2 - 2 * DT * np.log(uniform))) / 2
        heights.append(max(heights[-1] + move, move - lowest))
    return floor + np.array(heights)


class Case(NamedTuple):
    """A kind of record, with the effect that it has, one parameter of that, and the true drift."""

    simulate: object
    effect: str
    parameter: str
    value: float
    drift: object


CASES = {
    "Free, H = 0.25": Case(partial(fractional_record, 0.25, 0.0), "long_memory", "hurst", 0.25, np.zeros_like),
    "b = -x, H = 0.75": Case(partial(fractional_record, 0.75, 1.0), "long_memory", "hurst", 0.75, np.negative),
    "b = 0.3 - x, σ² = x": Case(partial(square_root_record, 0.3), "bounds", "lower", 0.0, lambda x: 0.3 - x),
    "b = -1, reflected at 2.3": Case(partial(settling_record, 2.3), "bounds", "lower", 2.3, lambda x: -np.ones_like(x)),
}


def measure(case, seed):
    """Return whether a fit has the effect, whether it has no other, whether its interval holds, and its coverage."""
    readings = case.simulate(np.random.default_rng(seed))
    fit = jaxsde.fit(readings, DT, **FIT_OPTIONS)
    is_found = case.effect in fit.effects
    low, high = np.quantile(fit.effects[case.effect][case.parameter], [0.05, 0.95]) if is_found else (np.nan, np.nan)
    states = readings[::10, None]
    lower, upper = fit.drift_interval(states)
    coverage = np.mean((lower <= case.drift(states)) & (case.drift(states) <= upper))
    return is_found, list(fit.effects) == [case.effect], bool(low <= case.value <= high), coverage


def finding_table(run):
    """Return the table of how often each effect is found, and how often the 90% intervals hold the truth."""
    cache_compiled_code()
    seeds = range(run.repeats(REPEATS))
    results = run.measure(
        {(name, seed): partial(measure, case, seed) for name, case in CASES.items() for seed in seeds}
    )
    rows = []
    for name, case in CASES.items():
        *counts, coverage = np.sum([results[name, seed] for seed in seeds], axis=0)
        cells = [f"{count:.0f} of {len(seeds)}" for count in counts]
        rows.append([name, f"`{case.effect}`", *cells, f"{coverage / len(seeds):.0%}"])
    return table(["Record", "Effect", "Found", "Found alone", "H or the bound covered", "Drift covered"], rows)
