"""Define the SDEs of the benchmarks, dX = b(X) dt + σ(X) dW, and simulate their paths."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsde

BURN_IN = 100  # steps dropped from the start of each path


class System(NamedTuple):
    """An SDE whose drift and noise are known.

    Attributes:
        formula: Its description in the tables. It also seeds the simulation, so new words give new paths.
        drift: The drift b, as a function of one state of shape (d,).
        start: The state from which each path starts.
        shape: The noise's dependence σ₀ on the state, or None if it has none.
        sigma: The noise's size, so that σ(x) = sigma · σ₀(x).
        polynomial: Whether the drift is a polynomial.
        held_out: Whether it was not run until the default model was settled.
    """

    formula: str
    drift: Callable
    start: tuple
    shape: Callable | None = None
    sigma: float = 1.0
    polynomial: bool = False
    held_out: bool = False

    @property
    def noise(self):
        """Return σ as `jaxsde.simulate` takes it: a number, or a function of the state."""
        if self.shape is None:
            return self.sigma
        return lambda x: self.sigma * self.shape(x)

    def true_drift(self, states):
        """Evaluate the drift in float64 at states of shape (n, d)."""
        with jax.enable_x64(True):
            return np.asarray(jax.vmap(self.drift)(states))

    def paths(self, count, *, steps=1600, dt=0.05, substeps=50, seed=0):
        """Simulate `count` paths, and return them without their burn-in, in an array (count, steps + 1, d)."""
        seed += zlib.crc32(self.formula.encode())
        paths = jaxsde.simulate(
            self.drift, self.noise, self.start, dt=dt, steps=steps + BURN_IN, paths=count, substeps=substeps, seed=seed
        )
        return paths[:, BURN_IN:]


def double_well(x):
    """Return the drift of a double well with its bottoms at -1 and 1."""
    return 4 * x * (1 - x**2)


def soft_double_well(x):
    """Return a quarter of the drift of `double_well`."""
    return x * (1 - x**2)


def growing_noise(x):
    """Return a noise shape σ₀ that is 1 at the origin and grows with |x|."""
    return jnp.sqrt(1 + x**2)


def van_der_pol(x):
    """Return the drift of the Van der Pol oscillator with μ = 1, for a position and a velocity."""
    return jnp.array([x[1], (1 - x[0] ** 2) * x[1] - x[0]])


def hopf(x):
    """Return the drift of a Hopf oscillator, whose limit cycle is the unit circle."""
    return (1 - x @ x) * x + 2 * jnp.array([-x[1], x[0]])


def chain(x):
    """Return a drift of three coordinates that is linear but for one product."""
    return jnp.array([-x[0], x[0] - 1.5 * x[1] + x[2], -x[2] - x[0] * x[1]])


def toggle(x):
    """Return the drift of a toggle switch, in which each of two coordinates represses the other."""
    return 3 / (1 + x[::-1] ** 2) - x


def ring(x):
    """Return the drift of a ring of any number of coordinates, each pushed against the one before it."""
    return -x - 2 * jnp.tanh(2 * jnp.roll(x, 1))


def coupled_phases(x):
    """Return the drift of two coordinates that are coupled through the sine of their difference."""
    return -0.5 * x + 1.5 * jnp.sin(x[::-1] - x) + jnp.array([0.5, -0.5])


def fitzhugh(x):
    """Return the drift of the FitzHugh-Nagumo model of a neuron."""
    return jnp.array([2 * (x[0] - x[0] ** 3 / 3 - x[1] + 0.5), 0.5 * (x[0] + 0.7 - 0.8 * x[1])])


def gene_switch(x):
    """Return the drift of a gene that activates itself through a Hill function."""
    return 1 + 4 * x**4 / (16 + x**4) - 1.5 * x


def grazing(x):
    """Return the drift of a population with logistic growth and a grazing that saturates."""
    return 1 + 2 * x * (1 - jnp.abs(x) / 6) - 3 * x * jnp.abs(x) / (1 + x**2)


def whirl(x):
    """Return the drift of a nonlinear rotation in two dimensions."""
    return jnp.array([2 * jnp.tanh(x[1]) - x[0], 1 - x[1] - 2 * jnp.sin(x[0])])


SYSTEMS = {
    "double well": System("4x(1 - x²)", double_well, (1.0,), polynomial=True),
    "multiplicative": System("x(1 - x²); σ = √(1 + x²)", soft_double_well, (1.0,), growing_noise, polynomial=True),
    "linear": System("-2x", lambda x: -2 * x, (0.0,), polynomial=True),
    "Van der Pol": System("2-D, μ = 1; σ = 0.7", van_der_pol, (1.0, 0.0), sigma=0.7, polynomial=True),
    "periodic": System("-0.3x + 2 sin 3x", lambda x: -0.3 * x + 2 * jnp.sin(3 * x), (0.0,)),
    "saturating": System("-2 tanh 2x", lambda x: -2 * jnp.tanh(2 * x), (0.0,)),
    "kinked": System("-x - 3 max(x, 0)", lambda x: -x - 3 * jnp.maximum(x, 0), (0.0,)),
    "narrow well": System(
        "-x/2 - 12u exp(-u²/0.125), u = x - 1/2",
        lambda x: -x / 2 - 12 * (x - 0.5) * jnp.exp(-8 * (x - 0.5) ** 2),
        (0.0,),
    ),
    "soft wall": System(
        "-2x/√(1 + x²); σ = 1 + 0.4 tanh x",
        lambda x: -2 * x / jnp.sqrt(1 + x**2),
        (0.0,),
        lambda x: 1 + 0.4 * jnp.tanh(x),
    ),
    "toggle": System("2-D: 3/(1 + y²) - x; σ = 0.7", toggle, (1.0, 1.0), sigma=0.7),
    "ring": System("3-D: -x - 2 tanh 2z, cyclic", ring, (0.0, 0.0, 0.0)),
    "square root": System(
        "3 - 1.5x; σ = √|x|",
        lambda x: 3 - 1.5 * x,
        (2.0,),
        lambda x: jnp.sqrt(jnp.abs(x)),
        polynomial=True,
    ),
    "Hopf": System("2-D: (1 - r²)x + 2x⊥; σ = 0.6", hopf, (1.0, 0.0), sigma=0.6, polynomial=True),
    "chain": System("3-D, quadratic", chain, (0.0, 0.0, 0.0), polynomial=True),
    "Morse": System("4e⁻ˣ(e⁻ˣ - 1) - 0.2x", lambda x: 4 * jnp.exp(-x) * (jnp.exp(-x) - 1) - 0.2 * x, (0.0,)),
    "dead zone": System("-4(x - clip(x, ±0.7))", lambda x: -4 * (x - jnp.clip(x, -0.7, 0.7)), (0.0,)),
    "two levels": System(
        "2 atan 3x - 2x; σ = √(1 + ½cos x)",
        lambda x: 2 * jnp.arctan(3 * x) - 2 * x,
        (1.0,),
        lambda x: jnp.sqrt(1 + 0.5 * jnp.cos(x)),
    ),
    "phases": System("2-D: -x/2 + 1.5 sin(y - x) ± ½", coupled_phases, (0.0, 0.0)),
    "logistic": System(
        "2x(1 - x/3); σ = x/2", lambda x: 2 * x * (1 - x / 3), (3.0,), lambda x: x / 2, polynomial=True, held_out=True
    ),
    "tilted well": System("½ + 2x - 2x³", lambda x: 0.5 + 2 * x - 2 * x**3, (1.0,), polynomial=True, held_out=True),
    "FitzHugh": System(
        "2-D: FitzHugh-Nagumo; σ = 0.6", fitzhugh, (1.0, 0.0), sigma=0.6, polynomial=True, held_out=True
    ),
    "gene switch": System("1 + 4x⁴/(16 + x⁴) - 1.5x; σ = 0.8", gene_switch, (1.0,), sigma=0.8, held_out=True),
    "washboard": System("1 - 0.4x - 1.5 sin 2x", lambda x: 1 - 0.4 * x - 1.5 * jnp.sin(2 * x), (2.0,)),
    "dry friction": System("-1.5 tanh 8x - x/2", lambda x: -1.5 * jnp.tanh(8 * x) - x / 2, (0.0,)),
    "grazing": System("1 + 2x(1 - |x|/6) - 3x|x|/(1 + x²); σ = 0.7", grazing, (3.0,), sigma=0.7, held_out=True),
    "steep well": System("-2 tanh 6x", lambda x: -2 * jnp.tanh(6 * x), (0.0,)),
    "threshold": System("1 - 3/(1 + exp(3 - 10x))", lambda x: 1 - 3 * jax.nn.sigmoid(10 * x - 3), (0.0,)),
    "relay": System("-atan 12(x - 1); σ = 0.8", lambda x: -jnp.arctan(12 * (x - 1)), (1.0,), sigma=0.8, held_out=True),
    "whirl": System("2-D: (2 tanh y - x, 1 - y - 2 sin x)", whirl, (0.0, 0.0), held_out=True),
}
