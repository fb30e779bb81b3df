"""Simulate SDEs as an instrument would record them: noisy, blurred, with memory, with inertia, or at long steps."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsde
from experiments.systems import double_well, growing_noise, ring, soft_double_well, toggle

BURN_IN = 200  # readings dropped from the start of each path
SUBSTEPS = 40  # simulated steps between two readings


class RecordedPath(NamedTuple):
    """One simulated path, as it was read and as it was.

    Attributes:
        readings: What the instrument gives, of shape (n, d).
        states: The true states, (n, d); or (n, 2d) under inertia, with the positions before the velocities.
    """

    readings: np.ndarray
    states: np.ndarray


class Record(NamedTuple):
    """An SDE, with the way in which an instrument reads it.

    Attributes:
        formula: Its description in the table. It also seeds the simulation, so new words give new paths.
        drift: The drift at one state. Under inertia the state is positions and then velocities, and this is the
            acceleration.
        start: The state from which each path starts.
        sigma: The noise's size, so that σ = sigma · shape(state).
        shape: The noise's dependence on the state, or None if it has none.
        dt: The time between readings.
        steps: The number of steps in a path.
        noise: The sd of the measurement noise.
        exposure: The share of a step, at its end, over which a reading averages the state.
        memory: The correlation time and the sd of a hidden Ornstein-Uhlenbeck force that is added to the drift.
        inertia: Whether the equation is of second order, with only its positions read.
        period: The period of the state if it is an angle.
        cubic: Whether the drift is a cubic polynomial.
    """

    formula: str
    drift: Callable
    start: tuple
    sigma: float = 1.0
    shape: Callable | None = None
    dt: float = 0.05
    steps: int = 4000
    noise: float = 0.0
    exposure: float = 0.0
    memory: tuple | None = None
    inertia: bool = False
    period: float | None = None
    cubic: bool = False

    @property
    def dim(self):
        """Return the number d of coordinates that are read."""
        return len(self.start) // 2 if self.inertia else len(self.start)

    def true_drift(self, states):
        """Evaluate the drift in float64 at n states, and return an array (n, d)."""
        with jax.enable_x64(True):
            return np.asarray(jax.vmap(self.drift)(states)).reshape(len(states), -1)

    def true_variance(self, states):
        """Evaluate each coordinate's σ² at n states, and return an array (n, d)."""
        shape = np.ones((len(states), self.dim)) if self.shape is None else np.asarray(self.shape(states))
        return (self.sigma * shape) ** 2

    def _augmented_sde(self):
        """Return the drift and the diagonal noise of z, which is the state followed by the hidden force."""
        state_size = len(self.start)
        memory_time, memory_sd = self.memory or (1.0, 0.0)

        def drift(z):
            force = jnp.ravel(self.drift(z[:state_size])) + z[state_size:]
            velocities = z[self.dim : state_size]  # there are none without inertia
            return jnp.concatenate([velocities, force, -z[state_size:] / memory_time])

        def sigma(z):
            shape = jnp.ones(self.dim) if self.shape is None else self.shape(z[:state_size])
            state_noise = self.sigma * shape
            position_noise = jnp.zeros(state_size - self.dim)  # under inertia, the noise acts on the velocities alone
            force_noise = jnp.full(self.dim, memory_sd * (2 / memory_time) ** 0.5)
            return jnp.concatenate([position_noise, state_noise, force_noise])

        return drift, sigma

    def _blurred_readings(self, fine_states):
        """Average the read coordinates over each exposure by the trapezoid rule, from the states at every substep."""
        midpoints = (fine_states[:, 1:] + fine_states[:, :-1]) / 2
        by_step = midpoints.reshape(len(fine_states), -1, SUBSTEPS, len(self.start))
        exposed_substeps = round(self.exposure * SUBSTEPS)
        return by_step[:, BURN_IN:, -exposed_substeps:, : self.dim].mean(axis=2)

    def paths(self, count, seed=0):
        """Simulate `count` paths, and return a list of `RecordedPath`."""
        seed += zlib.crc32(self.formula.encode())
        drift, sigma = self._augmented_sde()
        augmented_states = jaxsde.simulate(
            drift,
            sigma,
            self.start + (0.0,) * self.dim,
            dt=self.dt / SUBSTEPS,
            steps=(self.steps + BURN_IN + 1) * SUBSTEPS,
            substeps=1,
            paths=count,
            seed=seed,
        )
        fine_states = augmented_states[..., : len(self.start)]
        states = fine_states[:, (BURN_IN + 1) * SUBSTEPS :: SUBSTEPS]
        readings = self._blurred_readings(fine_states) if self.exposure else states[..., : self.dim]
        readings = readings + self.noise * np.random.default_rng(seed).normal(size=readings.shape)
        return [RecordedPath(*pair) for pair in zip(readings, states, strict=True)]


def ripples(x):
    """Return the drift of a weak linear pull with a sine on top."""
    return -0.3 * x + 2 * jnp.sin(3 * x)


def saturating(x):
    """Return the drift of a pull that levels off at 2."""
    return -2 * jnp.tanh(2 * x)


def damped_well(z):
    """Return the acceleration of a damped mass in the double well, at z = (position, velocity)."""
    return double_well(z[0]) - z[1]


def van_der_pol(z):
    """Return the acceleration of the Van der Pol oscillator with μ = 2, at z = (position, velocity)."""
    return 2 * (1 - z[0] ** 2) * z[1] - z[0]


def pendulum(z):
    """Return the acceleration of a damped pendulum, at z = (angle, angular velocity)."""
    return -2 * jnp.sin(z[0]) - 0.7 * z[1]


# These seven were used in designing the method.
DESIGN_RECORDS = {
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
FURTHER_RECORDS = {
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
RECORDS = DESIGN_RECORDS | FURTHER_RECORDS
