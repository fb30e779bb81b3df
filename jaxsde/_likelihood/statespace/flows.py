"""The mean and the covariance of a linear SDE after a short time."""

import math
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde._likelihood.statespace.matrices import Normal, computed_once, identity, product, sandwich, times
from jaxsde._support.arrays import Array

_STIFF_DOUBLINGS = 24
FASTEST_STIFF = 2.0**16  # a rate, per substep, up to which `stiff_flow` is good to 1e-5


class LinearSde(NamedTuple):
    """The equation dz = (velocity + jacobian (z - center)) dt + a noise whose covariance is `diffusion` dt."""

    center: Array
    velocity: Array
    jacobian: Array
    diffusion: Array

    def velocity_at(self, state: Array) -> Array:
        """Return the drift at a state."""
        return self.velocity + times(self.jacobian, state - self.center)


class Accuracy(NamedTuple):
    """The order of the exponential's series, and the number of points in Gauss's rule for the noise."""

    order: int
    points: int


FINE = Accuracy(7, 3)  # good to 1% at two relaxation times, and to 1e-6 at the usual rates; exact for free motion
ROUGH = Accuracy(2, 1)  # enough to place sigma points


@cache
def _series_coefficients(accuracy: Accuracy) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of some power series in A, as rows, and the weights of Gauss's rule on (0, 1).

    The series are those of the mean of exp(tA) over t in (0, 1), of exp(A), and of exp(tA) at each point of the rule.
    """
    orders = np.arange(accuracy.order + 1)
    nodes, weights = np.polynomial.legendre.leggauss(accuracy.points)
    times_in_step = np.append(1, (nodes + 1) / 2)
    factors = np.vstack([1 / (orders + 1), times_in_step[:, None] ** orders])
    return factors / [math.factorial(k) for k in orders], weights / 2


def flow(sde: LinearSde, law: Normal, length: Array, accuracy: Accuracy = FINE) -> tuple[Normal, Array]:
    """Return the law after a time `length`, and the transition matrix."""
    sde, law = computed_once((sde, law))
    step = sde.jacobian * length
    powers = [identity(len(step), step), step]
    for k in range(2, accuracy.order + 1):
        powers.append(product(powers[k // 2], powers[k - k // 2]))
    coefficients, weights = _series_coefficients(accuracy)
    # The series stand side by side on a further axis, which comes after the two of a matrix.
    columns = coefficients.T.astype(step.dtype)[..., None, None, None]
    series = sum((column * power[:, :, None] for column, power in zip(columns[1:], powers[1:], strict=True)), start=0)
    series = computed_once(series + columns[0] * powers[0][:, :, None])
    mean = law.mean + length * times(series[:, :, 0], sde.velocity_at(law.mean))

    noise = jnp.broadcast_to(length * sde.diffusion, jnp.broadcast_shapes(sde.diffusion.shape, law.covariance.shape))
    sources = jnp.stack([jnp.broadcast_to(law.covariance, noise.shape), *(float(w) * noise for w in weights)], axis=2)
    carried = sandwich(series[:, :, 1:], sources)
    covariance = sum((carried[:, :, k] for k in range(1, len(weights) + 1)), start=carried[:, :, 0])
    return computed_once(Normal(mean, covariance)), series[:, :, 1]


def stiff_flow(sde: LinearSde, law: Normal, length: Array) -> tuple[Normal, Array]:
    """Return what `flow` does, at rates so fast that its series would diverge.

    The midpoint rule covers a tiny first interval, which is then doubled until it is `length`. The transition matrix is
    carried less the identity, since adding that would round the slow rates away.
    """
    interval = length / 2**_STIFF_DOUBLINGS
    unit = identity(len(sde.jacobian), sde.jacobian)
    to_middle = unit + sde.jacobian * interval / 2

    def doubled(so_far: tuple[Array, Normal], _: None) -> tuple[tuple[Array, Normal], None]:
        """Return the transition less the identity, and the moments that are added, over twice the interval."""
        change, added = so_far
        transition = unit + change
        mean = added.mean + times(transition, added.mean)
        covariance = added.covariance + sandwich(transition, added.covariance)
        return (2 * change + product(change, change), Normal(mean, covariance)), None

    first_added = Normal(
        interval * times(to_middle, sde.velocity_at(law.mean)), interval * sandwich(to_middle, sde.diffusion)
    )
    first = product(to_middle, sde.jacobian * interval), first_added
    (change, added), _ = lax.scan(doubled, first, length=_STIFF_DOUBLINGS)
    transition = unit + change
    return Normal(law.mean + added.mean, sandwich(transition, law.covariance) + added.covariance), transition
