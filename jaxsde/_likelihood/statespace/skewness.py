"""The leading correction to a normal filter where the drift bends.

A curvature b″ skews a state of variance P by about b″ P^(3/2)/σ², whether readings or the drift hold P in check. The
skew widens the state, and changes what a reading says of it. Left out, it makes σ² a tenth too large in a noisy double
well. Each coordinate is taken alone, as an Edgeworth series to first order.
"""

import jax.numpy as jnp

from jaxsde._likelihood.statespace.matrices import Normal, diagonal, outer, padded
from jaxsde._support.arrays import Array

_FARTHEST = 3.0  # sds, beyond which the series says nothing of a reading


def skewness(drift: Array, sds: Array, noise_variances: Array) -> Array:
    """Return the skewness (d,), within ±1, of a state with these sds.

    `drift` (d, 2d + 1) is taken at √3 sds up each axis, then as far down each, and then at the mean.
    """
    dim = len(sds)
    curvature_times_variance = (diagonal(drift[:, :dim]) + diagonal(drift[:, dim:-1]) - 2 * drift[:, -1]) / 3
    return jnp.tanh(curvature_times_variance * sds / noise_variances)


def with_skewness(skew: Array, before: Normal, after: Normal, floor: Array) -> Normal:
    """Correct the law `after` a reading, for the skewness of the first d coordinates `before` it.

    `floor` (d,) is added to their variances, which may be 0.
    """
    dim = len(skew)
    num_others = len(after.mean) - dim
    variances = diagonal(before.covariance[:dim, :dim]) + floor
    sds = jnp.sqrt(variances)
    unexplained = jnp.minimum(diagonal(after.covariance[:dim, :dim]) / variances, 1)
    move = jnp.clip((after.mean[:dim] - before.mean[:dim]) / sds, -_FARTHEST, _FARTHEST)
    shift = skew * unexplained * sds * (move**2 - 1 + unexplained) / 2
    sd_factor = padded(jnp.exp(skew * unexplained * move / 2), 0, num_others, value=1)
    return Normal(after.mean + padded(shift, 0, num_others), after.covariance * outer(sd_factor, sd_factor))
