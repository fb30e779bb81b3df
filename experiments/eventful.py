"""Series that jump, burst or are driven: 4,000 steps of 0.05, with σ² = 1 on average."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from experiments.faults import DRIFTS

DT, SUBSTEPS, BURN_IN = 0.05, 20, 100


def wandering(random, shape, steps):
    """Standard normal, and correlated over so many steps along the last axis."""
    kept, white = np.exp(-1 / steps), random.normal(size=shape)
    white[..., 1:] *= np.sqrt(1 - kept**2)
    return lfilter([1], [1, -kept], white)


class Made(NamedTuple):
    readings: np.ndarray  # (paths, n)
    states: np.ndarray
    times: np.ndarray
    inputs: np.ndarray  # (paths, n, 2), of which the second does nothing
    truth: dict  # of each effect's parameters


class Case(NamedTuple):
    about: str
    jumps: tuple | None = None  # rate, mean and sd
    outliers: tuple | None = None  # share and sd
    level: Callable | None = None  # its logarithm, from a generator and the times (paths, n)
    forcing: tuple | None = None  # its period, and its shape as a function of the phase
    change: Callable | None = None  # the drift, from the plain one, the state and the share of the record
    driver: Callable | None = None  # what an input adds to the drift
    noise: float = 0.0
    blurred: bool = False
    paths: int = 1
    steps: int = 4000

    @property
    def effects(self):
        own = {"measurement_noise": self.noise, "blur": self.blurred, "jumps": self.jumps, "outliers": self.outliers}
        own |= {"changing_noise": self.level, "forcing": self.forcing, "changing_drift": self.change}
        return [name for name, value in own.items() if value]

    def drift(self, plain, x, time, u):
        push = self.change(plain, x, np.clip(time / (DT * self.steps), 0, 1)) if self.change else plain(x)
        push = push + (self.forcing[1](2 * np.pi * time / self.forcing[0]) if self.forcing else 0)
        return push + (self.driver(u) if self.driver else 0)

    def make(self, drift, runs, seed=0):
        random = np.random.default_rng([seed, zlib.crc32(f"{self.about}; {self.effects}; {drift}".encode())])
        count, h = self.steps // self.paths + 1, DT / SUBSTEPS
        shape = (runs * self.paths, BURN_IN + count)
        times = np.broadcast_to(DT * (np.arange(shape[1]) - BURN_IN), shape)
        inputs = np.stack([wandering(random, shape, 40) for _ in range(2)], axis=-1)
        levels = np.exp(self.level(random, times)) if self.level else np.ones(shape)
        kept = levels[:, BURN_IN:].reshape(runs, -1)
        levels = levels / np.repeat(kept.mean(axis=1), self.paths)[:, None]
        rate, mean, sd = self.jumps or (0, 0, 0)
        x, states, means = random.choice([-0.5, 0.5], shape[0]), np.zeros(shape), np.zeros(shape)
        for k in range(shape[1]):
            states[:, k], (white, sizes) = x, random.normal(size=(2, SUBSTEPS, shape[0]))
            kicks = white * np.sqrt(levels[:, k] * h) + (random.random(white.shape) < rate * h) * (mean + sd * sizes)
            for j, kick in enumerate(kicks):
                means[:, (k + 1) % shape[1]] += x / SUBSTEPS
                x = x + self.drift(DRIFTS[drift], x, times[:, k] + j * h, inputs[:, k, 0]) * h + kick
        share, size = self.outliers or (0, 0)
        errors = self.noise * random.normal(size=shape) + (random.random(shape) < share) * size * random.normal(
            size=shape
        )
        parts = (means if self.blurred else states) + errors, states, times, inputs
        truth = {
            "jumps": {"rate": rate, "mean": mean, "sd": sd},
            "outliers": {"share": share},
            "measurement_noise": {"sd": self.noise},
        }
        if self.forcing:
            truth["forcing"] = {
                "period": self.forcing[0],
                "amplitude": np.ptp(self.forcing[1](np.linspace(0, 7, 999))) / 2,
            }
        runs = zip(*(np.split(part[:, BURN_IN:], runs) for part in parts), kept, strict=True)
        return [Made(*own, truth | {"changing_noise": {"spread": np.log(level).std()}}) for *own, level in runs]


def bursts(random, times):
    return 0.8 * wandering(random, times.shape, 100)


def ramp(plain, x, share):
    return plain(x) + 3 * (share - 0.5)


JUMPS, OUTLIERS, SINE = (0.3, 0.3, 1.0), (0.02, 2.0), (13.0, lambda phase: 1.5 * np.sin(phase))
PLAIN = Case("no effect")
CASES = {
    "jumps": Case("rate 0.3, mean 0.3, sd 1", jumps=JUMPS),
    "outliers": Case("2% of readings, sd 2", outliers=OUTLIERS),
    "bursts": Case("log level of sd 0.8, over 100 steps", level=bursts),
    "noise breaks": Case("σ² triples at 40%", level=lambda _, times: np.log(3) * (times > 80)),
    "season": Case("log level sin(2πt/1.2)", level=lambda _, times: np.sin(2 * np.pi * times / 1.2)),
    "slow and fast paths": Case(
        "80 paths, log level of sd 0.9",
        level=lambda random, times: 0.9 * random.normal(size=(len(times), 1)) + 0 * times,
        paths=80,
    ),
    "sine": Case("1.5 sin(2πt/13)", forcing=SINE),
    "pulses": Case("4 exp(3 cos(2πt/4.7) - 3)", forcing=(4.7, lambda phase: 4 * np.exp(3 * np.cos(phase) - 3))),
    "ramp": Case("a push from -1.5 to 1.5", change=ramp),
    "drift breaks": Case("b(x - 0.8) from 60% on", change=lambda plain, x, share: plain(x - 0.8 * (share > 0.6))),
    "input": Case("1.5 tanh u, beside an idle input", driver=lambda u: 1.5 * np.tanh(u)),
    "jumps, outliers": Case("both as above", jumps=JUMPS, outliers=OUTLIERS),
    "jumps, bursts": Case("both as above", jumps=JUMPS, level=bursts),
    "jumps, noise": Case("noise of sd 0.15", jumps=JUMPS, noise=0.15),
    "outliers, noise": Case("noise of sd 0.15", outliers=OUTLIERS, noise=0.15),
    "bursts, blur": Case("exposure 1", level=bursts, blurred=True),
    "sine, noise": Case("noise of sd 0.15", forcing=SINE, noise=0.15),
    "sine, bursts": Case("both as above", forcing=SINE, level=bursts),
    "ramp, jumps": Case("both as above", change=ramp, jumps=JUMPS),
}
