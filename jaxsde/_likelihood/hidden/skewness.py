"""The leading correction to a normal filter where the drift bends.

A curvature b″ skews a state of variance P by about b″ P^(3/2)/σ², whether readings or the drift hold P in check. The
skew widens the state, and changes what a reading says of it. Left out, it makes σ² a tenth too large in a noisy double
well. Each coordinate is taken alone, as an Edgeworth series to first order.
"""

import jax.numpy as jnp
import numpy as np

from jaxsde._support.arrays import Array

_FARTHEST = 3.0  # sds, beyond which the series says nothing of a reading


def skewness(drift: Array, deviations: Array, variances: Array) -> Array:
    """(d,), within ±1. `drift` is at √3 `deviations` up each axis, then down each, then at the middle."""
    own = np.arange(len(deviations))
    bend = (drift[own, own] + drift[len(own) + own, own] - 2 * drift[-1]) / 3
    return jnp.tanh(bend * deviations / variances)


def after_reading(skew: Array, variances: Array, gain: Array, shift: Array) -> tuple[Array, Array]:
    """A further shift of the mean, and a factor on the sd, where a reading moves a normal state's mean by `shift`."""
    deviations, explained = jnp.sqrt(variances), jnp.sum(gain**2, axis=1) / variances
    moved, left = jnp.clip(shift / deviations, -_FARTHEST, _FARTHEST), skew * (1 - explained)
    return left * deviations * (moved**2 - explained) / 2, jnp.exp(left * moved / 2)
