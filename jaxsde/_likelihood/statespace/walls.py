"""The law of a step beside a wall, where it is far from normal.

Two things change. A wall that reflects pushes the state inward, which moves the moments that the filter carries. And
the reading's law is skewed, so its error is *straightened*: mapped to the normal error that has the same probability.
Any increasing map leaves a density that sums to 1, so that a mixture can be put on the straightened error too.

Each coordinate is taken alone, with the wall that is nearer. Distances are from that wall, inward, and in sds of the
prediction. Vectors and matrices have the three last axes of `matrices`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from jaxsde._likelihood.statespace.grid import Substeps
from jaxsde._likelihood.statespace.matrices import Normal, computed_once, diagonal, identity, product, sandwich, times
from jaxsde._likelihood.statespace.model import StateSpaceModel
from jaxsde._likelihood.statespace.predict import Prediction
from jaxsde._model.effects.form import NO_WALL
from jaxsde._support.arrays import Array

_FAR = 30.0  # a wall is taken to be no farther than this, which is as good as none
_MAX_TILT = 3.0  # of the drift against the noise: a larger one has no state near the wall to act on, or pins it there
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_REFLECTED_REACH = 3.5  # beyond its mean, over which the reflected part of a law is integrated
_FADING_DISTANCE = 8.0  # at which half of the straightening is left: far off, the noise need not follow the distance
_LARGEST_SCORE = 4.5  # beyond which the straightening goes on as a shift, since a probability would round to 0 or 1
_SOFTNESS_PER_ERROR = 0.6  # an error of measurement blurs a wall over about so many of its sds
_LEAST_SOFTNESS = 1e-4
_KINK_WIDTH = 0.1  # over which the positive part of a share is rounded off, so that its root has a derivative


class _Side(NamedTuple):
    """The nearer wall of each coordinate. Each field is (d,).

    Attributes:
        position: Where it is. It is at the mean if there is none, to keep the arithmetic finite.
        inward: 1 for a lower wall, and -1 for an upper one.
        exists: Whether there is one.
        reflects: 1 if it reflects, and 0 if the noise dies out at it, or if there is none.
        uncertainty: How far it may be from its position.
        power: As in `Walls`.
    """

    position: Array
    inward: Array
    exists: Array
    reflects: Array
    uncertainty: Array
    power: Array


def _nearer_side(model: StateSpaceModel, mean: Array) -> _Side:
    """Return the wall that is nearer to each coordinate of a mean position."""
    walls = model.form.walls
    assert walls is not None
    is_lower = mean - walls.positions[0] <= walls.positions[1] - mean
    position, reflects, uncertainty, power = (jnp.where(is_lower, field[0], field[1]) for field in walls)
    exists = jnp.abs(position) < NO_WALL / 2
    inward = jnp.where(is_lower, 1, -1).astype(mean.dtype)
    return _Side(jnp.where(exists, position, mean), inward, exists, jnp.where(exists, reflects, 0), uncertainty, power)


def _sds(model: StateSpaceModel, variances: Array) -> Array:
    """Return the square roots of some variances (d,), kept above rounding."""
    floor = (float(jnp.finfo(variances.dtype).eps) * model.scale[: model.form.dim, None, None, None]) ** 2
    return jnp.sqrt(jnp.maximum(variances, floor))


def _tilt(model: StateSpaceModel, prediction: Prediction, side: _Side, sd: Array) -> Array:
    """Return 2b/σ² inward, per sd. It is the slope of the stationary log density beside a wall that reflects."""
    dim, sde = model.form.dim, prediction.sde
    tilt = 2 * side.inward * sde.velocity[:dim] * sd / diagonal(sde.diffusion[:dim, :dim])
    return jnp.clip(tilt, -_MAX_TILT, _MAX_TILT)


def _normal_overshoot(mean: Array) -> Array:
    """Return the mean of max(-X, 0), for X ~ N(mean, 1)."""
    return jnp.exp(-(mean**2) / 2) / float(np.sqrt(2 * np.pi)) - mean * ndtr(-mean)


def _pushes(mean: Array, tilt: Array) -> tuple[Array, Array]:
    """Return what reflection adds to the mean and to the mean square of a Brownian motion that would be N(mean, 1).

    The reflected one exceeds y with the probability Φ(mean - y) + exp(tilt y) Φ(-mean - y) (Harrison, 1985). With
    no tilt it is the absolute value, so only the tilt's part takes a quadrature.
    """
    reach = jnp.maximum(_REFLECTED_REACH - mean, 0.5)
    along_nodes = (slice(None), *[None] * mean.ndim)
    y = reach * ((_NODES + 1) / 2).astype(mean.dtype)[along_nodes]
    of_tilt = reach * (_WEIGHTS / 2).astype(mean.dtype)[along_nodes] * jnp.expm1(tilt * y) * ndtr(-mean - y)
    return 2 * _normal_overshoot(mean) + of_tilt.sum(axis=0), 2 * jnp.sum(y * of_tilt, axis=0)


def reflected(model: StateSpaceModel, prediction: Prediction) -> Prediction:
    """Return the prediction with the moments that the state has once the walls have reflected it."""
    dim, start, end = model.form.dim, prediction.start, prediction.end
    side = _nearer_side(model, end.mean[:dim])
    sd = _sds(model, diagonal(end.covariance[:dim, :dim]))
    distance = jnp.clip(side.inward * (end.mean[:dim] - side.position) / sd, -_FAR, _FAR)
    push, added_square = _pushes(distance, _tilt(model, prediction, side, sd))

    # The normal law at the start has some mass beyond the wall already, which the true one has not.
    start_sd = _sds(model, diagonal(start.covariance[:dim, :dim]))
    start_distance = jnp.clip(side.inward * (start.mean[:dim] - side.position) / start_sd, 0, _FAR)
    push = side.reflects * jnp.maximum(push - 2 * _normal_overshoot(start_distance) * start_sd / sd, 0)
    variance_change = jnp.clip(side.reflects * added_square - push * (2 * distance + push), -0.99, 0)

    # The other coordinates follow by their regressions on each of those.
    on_whitened = end.covariance[:, :dim] / sd[None]
    mean = end.mean + times(on_whitened, side.inward * push)
    sd_factor = jnp.sqrt(1 + variance_change)
    unit = identity(len(mean), mean)
    covariance = sandwich(unit + product(on_whitened * ((sd_factor - 1) / sd)[None], unit[:dim]), end.covariance)
    return prediction._replace(end=computed_once(Normal(mean, covariance)), unreflected=end)


def _reflected_score(distance: Array, mean: Array, tilt: Array) -> Array:
    """Return the normal score of a distance, for a reflected Brownian motion that would be N(mean, 1)."""
    inside = jnp.clip(distance, mean - _LARGEST_SCORE, jnp.abs(mean) + _LARGEST_SCORE)
    image = jnp.exp(tilt * jnp.minimum(inside, 2 * _LARGEST_SCORE)) * ndtr(-mean - inside)
    below, above = ndtr(inside - mean) - image, ndtr(mean - inside) + image
    tail = jnp.clip(jnp.minimum(below, above), 1e-30, 0.5)  # only the nearer tail keeps its digits
    return jnp.where(below < above, 1, -1) * ndtri(tail) + distance - inside


def _square_root_score(distance: Array, mean: Array, power: Array) -> Array:
    """Return about the normal score of a distance, in a step of the square-root process whose variance is 1.

    Its law is a multiple of a noncentral χ² with 2 `power` degrees of freedom, or with fewer if its `mean` is too small
    for that. The score is the signed root of the saddlepoint's deviance, moved by a sixth of the skewness
    (Barndorff-Nielsen, 1986).
    """
    # The mean has a part that survives from the start of the step, and one that the drift at the wall brings.
    squared_share = jax.nn.softplus(jnp.maximum(1 - power / mean**2, -3) / _KINK_WIDTH) * _KINK_WIDTH
    surviving = mean * jnp.sqrt(jnp.minimum(squared_share, 1 - 1e-4))
    inflow = mean - surviving
    scale = 1 / (2 * (mean + surviving))
    ratio = 2 * distance / (inflow + jnp.sqrt(inflow**2 + 4 * surviving * distance))  # 1 / (1 - 2 s) at the saddlepoint
    excess = ratio - 1
    is_central = jnp.abs(excess) < 0.01
    safe_excess = jnp.where(is_central, 1, excess)
    safe_ratio = jnp.where(is_central, 2, ratio)
    series = 1 / 2 - excess / 3 + excess**2 / 4
    of_inflow = jnp.where(is_central, series, (safe_excess - jnp.log(safe_ratio)) / safe_excess**2)
    skewness = 8 * scale**2 * (inflow + 3 * surviving)
    return excess * jnp.sqrt((surviving + inflow * of_inflow) / scale) + skewness / 6


class Straightening(NamedTuple):
    """The map from a reading's error to a normal one. Each field is (d,).

    Attributes:
        shift: What it adds to the error.
        log_slope: The logarithm of its derivative.
    """

    shift: Array
    log_slope: Array


def straightening(
    model: StateSpaceModel, prediction: Prediction, error_variance: Array, substep: Substeps
) -> Straightening:
    """Return the map for the reading that ends a substep, whose error of measurement has this variance (d,)."""
    assert prediction.unreflected is not None
    dim, read = model.form.dim, model.read
    side = _nearer_side(model, prediction.unreflected.mean[:dim])
    sd = _sds(model, diagonal(prediction.end.covariance[read, read]) + error_variance)
    free_sd = _sds(model, diagonal(prediction.unreflected.covariance[read, read]) + error_variance)

    def distance_of(position: Array) -> Array:
        """Return how far inside the wall a position is."""
        return side.inward * (position - side.position) / sd

    mean, free_mean = distance_of(prediction.end.mean[read]), distance_of(prediction.unreflected.mean[read])
    is_near = side.exists & substep.is_read & (mean < _FAR)
    mean, free_mean = jnp.where(is_near, mean, 1), jnp.where(is_near, free_mean, 1)
    reading = jnp.where(is_near, distance_of(substep.reading), 1)
    tilt = _tilt(model, prediction, side, free_sd)

    # A reading may lie a little beyond the wall, if either of them is uncertain.
    softness = jnp.sqrt(_LEAST_SOFTNESS**2 + (_SOFTNESS_PER_ERROR**2 * error_variance + side.uncertainty**2) / sd**2)
    # A large error of measurement makes the reading normal again.
    state_share = 1 - error_variance / sd**2
    strength = jnp.where(is_near, state_share**4 / (1 + (mean / _FADING_DISTANCE) ** 4), 0) * (1 - 1e-6)

    def shift(distance: Array) -> Array:
        """Return what is added to the standardised error of a reading at this distance."""
        scaled = jnp.maximum(distance / softness, -10)
        inside = softness * jax.nn.softplus(scaled)
        if_reflected = _reflected_score(inside * sd / free_sd, free_mean * sd / free_sd, tilt)
        if_dying = _square_root_score(inside, jnp.maximum(mean, 0.05), side.power)
        score = jnp.where(side.reflects > 0, if_reflected, if_dying) + jnp.minimum(distance + 10 * softness, 0)
        return strength * (score - (distance - mean))

    value, slope = jax.jvp(shift, (reading,), (jnp.ones_like(reading),))
    log_slope = jnp.log(jnp.maximum(1 + slope, 1e-9))
    return computed_once(Straightening(side.inward * sd * value, log_slope))
