"""Regimes in the filter, as the interacting multiple model of Blom and Bar-Shalom (1988).

Each regime is a hypothesis, with its own normal law of the state. Each substep allows one switch. A regime then begins
with the moments of the mixture of the laws that could have led to it.

Vectors and matrices have the three last axes of `matrices`.
"""

import jax
import jax.numpy as jnp

from jaxsde._likelihood.statespace.grid import Substeps
from jaxsde._likelihood.statespace.matrices import (
    BRANCH,
    HYPOTHESIS,
    Normal,
    identity,
    outer,
    padded,
    product,
    shared,
    times,
)
from jaxsde._likelihood.statespace.model import StateSpaceModel
from jaxsde._model.effects.form import Form
from jaxsde._support.arrays import Array

# A time is halved so often, and each part is allowed one switch. A rate then errs by under 1% of itself, unless a
# regime lasts for less than four substeps.
_NUM_HALVINGS = 4
_RULED_OUT = -1e6  # a log probability


def by_hypothesis(values: Array) -> Array:
    """Return something that has the regime as its first axis with the regime as the hypothesis."""
    return jnp.moveaxis(values[..., 0, :], 0, HYPOTHESIS)


def transition_matrix(rates: Array, length: Array) -> Array:
    """Return the probability of being in the column's regime, a time `length` after being in the row's."""
    stays = identity(len(rates), rates)
    part = length / 2**_NUM_HALVINGS
    leaving_rates = -jnp.sum(stays * rates, axis=1, keepdims=True)
    matrix = stays - jnp.expm1(-leaving_rates * part) * rates / leaving_rates
    for _ in range(_NUM_HALVINGS):
        matrix = product(matrix, matrix)
    return matrix


def reading_offsets(form: Form) -> Array:
    """Return what each hypothesis adds to a reading, (d,); or 0 if there are no regimes."""
    return 0.0 if form.regimes is None else by_hypothesis(form.regimes.offset)


def without_offsets(form: Form, substep: Substeps) -> Substeps:
    """Return a substep whose readings are, under each regime, those of the state itself."""
    offsets = reading_offsets(form)
    origin = substep.origin._replace(reading=substep.origin.reading - offsets)
    return substep._replace(reading=substep.reading - offsets, origin=origin)


def _first_log_probability(model: StateSpaceModel, substep: Substeps) -> Array:
    """Return the log probability of each regime at a path's first reading, but for a constant.

    The reading, less the regime's offset, must be like the record's states at large.
    """
    form, origin = model.form, substep.origin
    assert form.regimes is not None
    variances = shared(model.scale[: form.dim] ** 2) + form.error_variance + origin.bar_variance
    squares = jnp.where(origin.is_read, (origin.reading - shared(model.center[: form.dim])) ** 2 / variances, 0)
    shares = jnp.maximum(by_hypothesis(form.regimes.shares), jnp.finfo(squares.dtype).eps)
    return jnp.log(shares) - squares.sum(axis=0) / 2


def _as_if_switched_at_start(model: StateSpaceModel, state: Normal, substep: Substeps) -> Normal:
    """Return the law of the state for each pair of regimes, such that the new one can act for the whole substep.

    In truth the old one pushes until the switch, which falls at a uniform time. The difference is made up at the start.
    """
    assert model.form.regimes is not None
    old_push = by_hypothesis(model.form.regimes.drift)
    whole_move = (old_push - old_push.swapaxes(BRANCH, HYPOTHESIS)) * substep.length
    whole_move = padded(whole_move, 0, model.carried_size - model.form.dim)
    return Normal(state.mean + whole_move / 2, state.covariance + outer(whole_move, whole_move) / 12)


def switched(model: StateSpaceModel, state: Normal, log_probability: Array, substep: Substeps) -> tuple[Normal, Array]:
    """Return the law of the state under each regime, and the regime's log probability, after a chance to switch."""
    assert model.form.regimes is not None
    log_probability = jnp.where(substep.restarts, _first_log_probability(model, substep), log_probability)
    # For the moment, the regime that is switched to takes the branches' axis.
    transition = by_hypothesis(transition_matrix(model.form.regimes.rates, substep.length))[:, 0]
    pairs = jax.nn.softmax(log_probability, axis=HYPOTHESIS) * transition + jnp.finfo(transition.dtype).tiny
    probability = pairs.sum(axis=HYPOTHESIS, keepdims=True)
    origins = pairs / probability
    state = _as_if_switched_at_start(model, state, substep)
    mean = jnp.sum(origins * state.mean, axis=HYPOTHESIS, keepdims=True)
    deviations = state.mean - mean
    covariance = jnp.sum(origins * (state.covariance + outer(deviations, deviations)), axis=HYPOTHESIS, keepdims=True)
    mean, covariance, probability = (array.swapaxes(BRANCH, HYPOTHESIS) for array in (mean, covariance, probability))

    regime = jnp.arange(len(transition))[None, :, None]
    is_ruled_out = (substep.known_regime >= 0) & (substep.known_regime != regime)
    return Normal(mean, covariance), jnp.where(is_ruled_out, _RULED_OUT, jnp.log(probability))


def mean_derivatives(means: Array, whitening: Array, probability: Array) -> Array:
    """Return the derivative of a reading's whitened mean in each regime's probability, weighted by their overlap.

    Among regimes that predict nearly the same reading, that is the regime's distance from the mean of them all. For one
    that lies far from the others it is 0, since the reading shows which of them it came from.

    Args:
        means: (d,), the mean of the reading under each regime.
        whitening: (d, d), the matrix that gives its error the variance 1. The result (d,) is in those units.
        probability: That of each regime, before the reading.
    """
    whitened = times(whitening, means)
    distances = whitened - whitened.swapaxes(BRANCH, HYPOTHESIS)
    overlaps = probability.swapaxes(BRANCH, HYPOTHESIS) * jnp.exp(-jnp.sum(distances**2, axis=0) / 4)
    total = jnp.maximum(overlaps.sum(axis=BRANCH, keepdims=True), jnp.finfo(overlaps.dtype).tiny)
    return jnp.sum(overlaps * distances, axis=BRANCH, keepdims=True) / total
