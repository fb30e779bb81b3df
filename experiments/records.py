"""SDEs as an instrument would record them: noisy, blurred, with memory, with inertia, or at long steps."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsde
from experiments.systems import double_well, growing_noise, ring, soft_double_well, toggle

BURN_IN = 200
SUBSTEPS = 40


class Recorded(NamedTuple):
    readings: np.ndarray  # (n, d)
    states: np.ndarray  # (n, d), or (n, 2d) under inertia


class Record(NamedTuple):
    formula: str
    drift: Callable  # of the state, which under inertia is positions and then velocities
    start: tuple
    sigma: float = 1.0
    shape: Callable | None = None  # σ = sigma · shape(state)
    dt: float = 0.05
    steps: int = 4000
    noise: float = 0.0
    exposure: float = 0.0
    memory: tuple | None = None  # its time and its sd
    inertia: bool = False
    period: float | None = None
    cubic: bool = False  # whether the drift is one

    @property
    def dim(self):
        return len(self.start) // (2 if self.inertia else 1)

    def true_drift(self, states):
        with jax.enable_x64(True):
            return np.asarray(jax.vmap(self.drift)(states)).reshape(len(states), -1)

    def true_variance(self, states):
        return (
            self.sigma * (np.ones((len(states), self.dim)) if self.shape is None else np.asarray(self.shape(states)))
        ) ** 2

    def _whole(self):
        """The drift and the diagonal noise of the state followed by the hidden force."""
        size, time, sd = len(self.start), *(self.memory or (1.0, 0.0))

        def drift(z):
            push = jnp.ravel(self.drift(z[:size])) + z[size:]
            return jnp.concatenate([z[self.dim : size], push, -z[size:] / time])

        def sigma(z):
            own = self.sigma * (jnp.ones(self.dim) if self.shape is None else self.shape(z[:size]))
            return jnp.concatenate([jnp.zeros(size - self.dim), own, jnp.full(self.dim, sd * (2 / time) ** 0.5)])

        return drift, sigma

    def paths(self, count, seed=0):
        seed += zlib.crc32(self.formula.encode())
        options = {"dt": self.dt / SUBSTEPS, "steps": (self.steps + BURN_IN + 1) * SUBSTEPS, "substeps": 1}
        fine = jaxsde.simulate(*self._whole(), self.start + (0.0,) * self.dim, paths=count, seed=seed, **options)
        fine = fine[..., : len(self.start)]
        states = fine[:, (BURN_IN + 1) * SUBSTEPS :: SUBSTEPS]
        readings = states[..., : self.dim]
        if self.exposure:
            middles = (fine[:, 1:] + fine[:, :-1]).reshape(count, -1, SUBSTEPS, len(self.start)) / 2
            readings = middles[:, BURN_IN:, -round(self.exposure * SUBSTEPS) :, : self.dim].mean(axis=2)
        readings = readings + self.noise * np.random.default_rng(seed).normal(size=readings.shape)
        return [Recorded(*pair) for pair in zip(readings, states, strict=True)]


def ripples(x):
    return -0.3 * x + 2 * jnp.sin(3 * x)


def saturating(x):
    return -2 * jnp.tanh(2 * x)


def damped_well(z):
    return double_well(z[0]) - z[1]


def van_der_pol(z):
    return 2 * (1 - z[0] ** 2) * z[1] - z[0]


def pendulum(z):
    return -2 * jnp.sin(z[0]) - 0.7 * z[1]


# The first seven were used in designing the method.
FIRST = {
    "well, noise": Record("4x(1 - x²); noise 0.2", double_well, (1.0,), noise=0.2, cubic=True),
    "ripples, noise": Record("-0.3x + 2 sin 3x; noise 0.2", ripples, (0.0,), noise=0.2),
    "well, short steps": Record(
        "the well; noise 0.2; 20,000 steps of 0.01", double_well, (1.0,), noise=0.2, dt=0.01, steps=20_000, cubic=True
    ),
    "well, long steps": Record("the well; 1,600 steps of 0.25", double_well, (1.0,), dt=0.25, steps=1600, cubic=True),
    "inertia": Record("x″ = 4x(1 - x²) - v", damped_well, (1.0, 0.0), inertia=True, cubic=True),
    "inertia, noise": Record("the same; noise 0.02", damped_well, (1.0, 0.0), inertia=True, noise=0.02, cubic=True),
    "Van der Pol": Record(
        "x″ = 2(1 - x²)v - x; noise 0.02", van_der_pol, (1.0, 0.0), inertia=True, noise=0.02, cubic=True
    ),
}
FURTHER = {
    "saturating, noise": Record("-2 tanh 2x; noise 0.15", saturating, (0.0,), noise=0.15),
    "multiplicative": Record(
        "x(1 - x²); σ = √(1 + x²); noise 0.15", soft_double_well, (1.0,), shape=growing_noise, noise=0.15, cubic=True
    ),
    "blur": Record("-0.3x + 2 sin 3x; exposure 1", ripples, (0.0,), exposure=1.0),
    "well, blur": Record("the well; exposure 0.8", double_well, (1.0,), exposure=0.8, cubic=True),
    "memory": Record(
        "the well; σ = 0.7; a force of time 0.3, sd 1.5", double_well, (1.0,), 0.7, memory=(0.3, 1.5), cubic=True
    ),
    "pendulum": Record(
        "x″ = -2 sin x - 0.7v; noise 0.01", pendulum, (0.0, 0.0), 1.3, inertia=True, noise=0.01, period=2 * np.pi
    ),
    "toggle": Record("2-D: 3/(1 + y²) - x; σ = 0.7; noise 0.1", toggle, (1.0, 1.0), 0.7, noise=0.1),
    "ring": Record("3-D: -x - 2 tanh 2z, cyclic; noise 0.15", ring, (0.0, 0.0, 0.0), noise=0.15),
}
RECORDS = FIRST | FURTHER
