"""Simulate series in one dimension that jump, burst or are driven: 4,000 steps of 0.05, with σ² = 1 on average.

An *effect* is a departure from a plain diffusion, and a *case* is a set of true effects. The *volatility* is the factor
by which the noise's variance changes with time.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from experiments.faults import DRIFTS

DT = 0.05
SUBSTEPS = 20  # Euler steps between two readings
BURN_IN = 100  # readings dropped from the start of each path
INPUT_CORRELATION_STEPS = 40


def wandering(random, shape, steps):
    """Draw stationary AR(1) series of unit variance along the last axis, whose correlation time is `steps` steps."""
    correlation = np.exp(-1 / steps)
    innovations = random.normal(size=shape)
    innovations[..., 1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], innovations)


class SimulatedSeries(NamedTuple):
    """One simulated series, of one or more paths, with the truth behind it.

    Attributes:
        readings: What the instrument gives, of shape (paths, n).
        states: The true states, (paths, n).
        times: The time of each reading, (paths, n).
        inputs: Two measured inputs, (paths, n, 2). The second never acts on the drift.
        truth: The true effect parameters, by effect and then by the name that a fit gives them.
    """

    readings: np.ndarray
    states: np.ndarray
    times: np.ndarray
    inputs: np.ndarray
    truth: dict


class Case(NamedTuple):
    """A set of true effects, which can be simulated with any of the drifts in `faults.DRIFTS`.

    Attributes:
        description: Its description in the table. It also seeds the simulation, so new words give new series.
        jumps: The rate of jumps, and the mean and sd of their normal sizes.
        outliers: The share of readings that are outliers, and the sd of their errors.
        log_volatility: The logarithm of the volatility, as a function of a random generator and the times (paths, n).
        forcing: The period of a term added to the drift, and that term as a function of the phase.
        change: The drift, as a function of the unchanged drift, the state and the share of the record that has passed.
        driver: What the first input adds to the drift, as a function of that input.
        noise: The sd of the measurement noise.
        blurred: Whether a reading is the mean of the state over the step before it.
        paths: The number of paths in a series.
        steps: The number of steps in a series, over all its paths.
    """

    description: str
    jumps: tuple | None = None
    outliers: tuple | None = None
    log_volatility: Callable | None = None
    forcing: tuple | None = None
    change: Callable | None = None
    driver: Callable | None = None
    noise: float = 0.0
    blurred: bool = False
    paths: int = 1
    steps: int = 4000

    @property
    def effects(self):
        """Return the names of the effects that a fit of this case should have."""
        settings = {
            "measurement_noise": self.noise,
            "blur": self.blurred,
            "jumps": self.jumps,
            "outliers": self.outliers,
            "changing_noise": self.log_volatility,
            "forcing": self.forcing,
            "changing_drift": self.change,
        }
        return [name for name, setting in settings.items() if setting]

    def drift(self, base_drift, x, time, u):
        """Evaluate the true drift at states x, times and inputs u: `base_drift` with its change, forcing and driver."""
        if self.change:
            share = np.clip(time / (DT * self.steps), 0, 1)
            drift = self.change(base_drift, x, share)
        else:
            drift = base_drift(x)
        if self.forcing:
            period, waveform = self.forcing
            drift = drift + waveform(2 * np.pi * time / period)
        if self.driver:
            drift = drift + self.driver(u)
        return drift

    def make(self, drift, count, seed=0):
        """Simulate `count` series with the drift of this name, and return a list of `SimulatedSeries`."""
        random = np.random.default_rng([seed, zlib.crc32(f"{self.description}; {self.effects}; {drift}".encode())])
        readings_per_path = self.steps // self.paths + 1
        shape = (count * self.paths, BURN_IN + readings_per_path)  # the paths of all series are simulated together
        times = np.broadcast_to(DT * (np.arange(shape[1]) - BURN_IN), shape)
        inputs = np.stack([wandering(random, shape, INPUT_CORRELATION_STEPS) for _ in range(2)], axis=-1)

        volatility = np.exp(self.log_volatility(random, times)) if self.log_volatility else np.ones(shape)
        volatility_by_series = volatility[:, BURN_IN:].reshape(count, -1)
        variances = volatility / np.repeat(volatility_by_series.mean(axis=1), self.paths)[:, None]

        states, step_means = self._integrate(random, DRIFTS[drift], times, inputs, variances)
        exact_readings = step_means if self.blurred else states
        readings = exact_readings + self._reading_errors(random, shape)

        series = []
        for k in range(count):
            window = np.s_[k * self.paths : (k + 1) * self.paths, BURN_IN:]
            truth = self._true_parameters(volatility_by_series[k])
            series.append(SimulatedSeries(readings[window], states[window], times[window], inputs[window], truth))
        return series

    def _integrate(self, random, base_drift, times, inputs, variances):
        """Return the state at each time, and its mean over the step before, both (paths, n), by Euler's scheme."""
        path_count, length = times.shape
        h = DT / SUBSTEPS
        rate, mean, sd = self.jumps or (0, 0, 0)
        x = random.choice([-0.5, 0.5], path_count)
        states = np.zeros(times.shape)
        step_means = np.zeros(times.shape)
        for k in range(length):
            states[:, k] = x
            normals, jump_normals = random.normal(size=(2, SUBSTEPS, path_count))
            has_jump = random.random(normals.shape) < rate * h
            jumps = np.where(has_jump, mean + sd * jump_normals, 0)
            noise_increments = normals * np.sqrt(variances[:, k] * h) + jumps
            for j, noise_increment in enumerate(noise_increments):
                step_means[:, (k + 1) % length] += x / SUBSTEPS  # the last step wraps into the burn-in, and is dropped
                x = x + self.drift(base_drift, x, times[:, k] + j * h, inputs[:, k, 0]) * h + noise_increment
        return states, step_means

    def _reading_errors(self, random, shape):
        """Draw the error of each reading, from measurement noise and outliers."""
        share, sd = self.outliers or (0, 0)
        measurement_noise = self.noise * random.normal(size=shape)
        is_outlier = random.random(shape) < share
        return measurement_noise + np.where(is_outlier, sd * random.normal(size=shape), 0)

    def _true_parameters(self, volatility):
        """Return the true effect parameters of a series that had this volatility."""
        rate, mean, sd = self.jumps or (0, 0, 0)
        share, _ = self.outliers or (0, 0)
        truth = {
            "jumps": {"rate": rate, "mean": mean, "sd": sd},
            "outliers": {"share": share},
            "measurement_noise": {"sd": self.noise},
        }
        if self.forcing:
            period, waveform = self.forcing
            phases = np.linspace(0, 7, 999)  # a little more than one cycle
            truth["forcing"] = {"period": period, "amplitude": np.ptp(waveform(phases)) / 2}
        truth["changing_noise"] = {"spread": np.log(volatility).std()}
        return truth


def bursts(random, times):
    """Draw a log volatility of sd 0.8, with a correlation time of 100 steps."""
    return 0.8 * wandering(random, times.shape, 100)


def tripling(random, times):
    """Return a log volatility under which σ² triples at time 80."""
    return np.where(times > 80, np.log(3), 0)


def season(random, times):
    """Return a log volatility that is a sine of period 1.2."""
    return np.sin(2 * np.pi * times / 1.2)


def constant_in_each_path(random, times):
    """Draw a log volatility that is constant within a path, with an sd of 0.9 between paths."""
    return np.broadcast_to(0.9 * random.normal(size=(len(times), 1)), times.shape).copy()


def ramp(base_drift, x, share):
    """Evaluate a drift with a push that rises from -1.5 to 1.5 over the record."""
    return base_drift(x) + 3 * (share - 0.5)


def sudden_shift(base_drift, x, share):
    """Evaluate a drift that is moved by 0.8 along x once 60% of the record has passed."""
    return base_drift(x - np.where(share > 0.6, 0.8, 0))


JUMPS = (0.3, 0.3, 1.0)
OUTLIERS = (0.02, 2.0)
SINE = (13.0, lambda phase: 1.5 * np.sin(phase))
NO_EFFECT = Case("no effect")
CASES = {
    "jumps": Case("rate 0.3, mean 0.3, sd 1", jumps=JUMPS),
    "outliers": Case("2% of readings, sd 2", outliers=OUTLIERS),
    "bursts": Case("log level of sd 0.8, over 100 steps", log_volatility=bursts),
    "noise breaks": Case("σ² triples at 40%", log_volatility=tripling),
    "season": Case("log level sin(2πt/1.2)", log_volatility=season),
    "slow and fast paths": Case("80 paths, log level of sd 0.9", log_volatility=constant_in_each_path, paths=80),
    "sine": Case("1.5 sin(2πt/13)", forcing=SINE),
    "pulses": Case("4 exp(3 cos(2πt/4.7) - 3)", forcing=(4.7, lambda phase: 4 * np.exp(3 * np.cos(phase) - 3))),
    "ramp": Case("a push from -1.5 to 1.5", change=ramp),
    "drift breaks": Case("b(x - 0.8) from 60% on", change=sudden_shift),
    "input": Case("1.5 tanh u, beside an idle input", driver=lambda u: 1.5 * np.tanh(u)),
    "jumps, outliers": Case("both as above", jumps=JUMPS, outliers=OUTLIERS),
    "jumps, bursts": Case("both as above", jumps=JUMPS, log_volatility=bursts),
    "jumps, noise": Case("noise of sd 0.15", jumps=JUMPS, noise=0.15),
    "outliers, noise": Case("noise of sd 0.15", outliers=OUTLIERS, noise=0.15),
    "bursts, blur": Case("exposure 1", log_volatility=bursts, blurred=True),
    "sine, noise": Case("noise of sd 0.15", forcing=SINE, noise=0.15),
    "sine, bursts": Case("both as above", forcing=SINE, log_volatility=bursts),
    "ramp, jumps": Case("both as above", change=ramp, jumps=JUMPS),
}
