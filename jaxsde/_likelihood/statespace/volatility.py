"""The volatility as a Markov chain on a grid of *levels*.

The log volatility is its mean plus sd z. On the grid, z hops between neighbours as an Ornstein-Uhlenbeck process would,
and is sometimes drawn afresh. Probabilities have the level as their first axis.
"""

import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from jaxsde._model.effects.form import Volatility
from jaxsde._support.arrays import Array

LEVELS = np.linspace(-3.3, 3.3, 23)  # of z, in steps of 0.3: finer than a run of readings can tell it
STATIONARY = softmax(-(LEVELS**2) / 2)
_FORGOTTEN = 50.0  # correlation times, after which nothing is left


def _spectrum() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the eigenvalues of the generator that keeps `STATIONARY`, and the matrices to and from its modes."""
    root = np.sqrt(STATIONARY)
    hops = (np.eye(len(LEVELS), k=1) + np.eye(len(LEVELS), k=-1)) / (LEVELS[1] - LEVELS[0]) ** 2
    rates, vectors = np.linalg.eigh(hops - np.diag(hops @ root / root))
    return np.minimum(rates, 0), vectors.T / root, vectors * root[:, None]


_MODE_RATES, _TO_MODES, _FROM_MODES = _spectrum()


def along_levels(values: np.ndarray, like: Array) -> np.ndarray:
    """Return a number for each level, in the precision of the probabilities `like` and with as many axes."""
    return values.astype(like.dtype).reshape(-1, *[1] * (like.ndim - 1))


def _mode_decays(volatility: Volatility, elapsed: Array, like: Array) -> Array:
    """Return how much of each mode outlasts a time. A fresh draw ends all but the last, which is the stationary law."""
    relaxation = jnp.minimum(elapsed * volatility.relaxation_rate, _FORGOTTEN)
    redraws = jnp.minimum(elapsed * volatility.redraw_rate, _FORGOTTEN)
    is_transient = along_levels(np.arange(len(LEVELS)) < len(LEVELS) - 1, like)
    return jnp.exp(is_transient * (along_levels(_MODE_RATES, like) * relaxation - redraws))


def _through_modes(first: np.ndarray, decays: Array, second: np.ndarray, values: Array) -> Array:
    """Return second · diag(decays) · first · values, kept above the error of rounding."""
    in_modes = jnp.tensordot(first.astype(values.dtype), values, axes=1)
    return jnp.tensordot(second.astype(values.dtype), decays * in_modes, axes=1)


def moved_on(volatility: Volatility, probabilities: Array, elapsed: Array) -> Array:
    """Return the probability of each level after a time."""
    moved = _through_modes(_TO_MODES, _mode_decays(volatility, elapsed, probabilities), _FROM_MODES, probabilities)
    return jnp.maximum(moved, jnp.finfo(moved.dtype).eps)  # rounding leaves the least of them with either sign


def expected_later(volatility: Volatility, values: Array, elapsed: Array) -> Array:
    """Return, from each level, the expectation of a positive function of the level after a time."""
    expected = _through_modes(_FROM_MODES.T, _mode_decays(volatility, elapsed, values), _TO_MODES.T, values)
    return jnp.maximum(expected, 0)
