"""The ways in which a step can end, and the density of its reading under each.

Given the readings before it, a reading's law is a mixture over *branches*. They are, in order: a step without an event,
once for each factor on the variance of the error; a step with a jump; and an outlier. A form without those parts has
one branch. Each no-event branch is in turn a mixture over the levels of the volatility.

Vectors and matrices have the three last axes of `matrices`, of which the first counts the branches.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde._likelihood.statespace.grid import Substeps
from jaxsde._likelihood.statespace.matrices import (
    BRANCH,
    Normal,
    cholesky,
    computed_once,
    concatenated,
    diagonal,
    diagonal_matrix,
    outer,
    product,
    sandwich,
    shared,
    times,
    transpose,
)
from jaxsde._likelihood.statespace.model import StateSpaceModel
from jaxsde._likelihood.statespace.predict import Prediction, exposure_time
from jaxsde._likelihood.statespace.switching import by_hypothesis
from jaxsde._model.effects.form import OUTLIER_DF, Form, JumpProcess
from jaxsde._support.arrays import Array

NO_EVENT, JUMP, OUTLIER = range(3)  # the kinds of branch
_WIDE_FACTOR = 10.0  # on an error's variance, from which it is no usual one
_JUMP_TIMES = (np.arange(8) + 0.5) / 8  # at which a jump may fall, as shares of its step


def branch_kinds(form: Form) -> np.ndarray:
    """Return the kind of each branch of a form."""
    kinds = [NO_EVENT] * (1 if form.error_mixture is None else len(form.error_mixture.factors))
    if form.jumps is not None:
        kinds.append(JUMP)
    if form.outliers is not None:
        kinds.append(OUTLIER)
    return np.array(kinds)


def is_of_kind(form: Form, kind: int) -> np.ndarray:
    """Return whether each branch is of one kind, as a scalar with the three last axes."""
    return (branch_kinds(form) == kind)[:, None, None]


class Branches(NamedTuple):
    """The branches of one step, before its reading.

    Attributes:
        probability: That of each.
        state: The law of the full state under each.
        error_variance: (d,), the variance of the reading's error; or for an outlier, the square of its scale.
        volatile_error_variance: (d,), the part of that which goes in proportion with the volatility.
    """

    probability: Array
    state: Normal
    error_variance: Array
    volatile_error_variance: Array


def _felt_shares(model: StateSpaceModel, prediction: Prediction, substep: Substeps) -> Array:
    """Return how much of a jump each coordinate of the full state has felt by the reading: (full state, times)."""
    form = model.form
    since = shared(_JUMP_TIMES.astype(substep.step.dtype))[None] * substep.step
    # The drift undoes some of a jump. That is taken at the slope where the state was, and for each coordinate alone.
    rate = jnp.maximum(-diagonal(prediction.sde.jacobian[form.driven, form.driven]), 0)[:, None]
    halfway = jnp.exp(-rate * since / 2)
    left = halfway**2
    blocks = [left] if form.order == 1 else [since * halfway, left]
    num_hidden_blocks = (form.state_size - form.num_arguments) // form.dim
    blocks += [jnp.zeros_like(left)] * num_hidden_blocks
    if form.exposure is not None:
        exposure = exposure_time(form, substep)
        inside = jnp.minimum(since, exposure)
        mean_age = since - inside / 2
        at_mean_age = jnp.exp(-rate * mean_age) if form.order == 1 else mean_age * jnp.exp(-rate * mean_age / 2)
        blocks.append(inside / exposure * at_mean_age)
    return concatenated(blocks)


def _after_jump(jumps: JumpProcess, shares: Array, step: Array, state: Normal) -> Normal:
    """Return the law of the state after a step that has at least one jump."""
    dim = len(jumps.mean)
    num_blocks = len(shares) // dim
    expected = jnp.maximum(jumps.rate * step, 1e-9)
    count = expected / -jnp.expm1(-expected)  # the mean number, given that there is any
    means = jnp.concatenate([jumps.mean] * num_blocks)
    sds = jnp.concatenate([jumps.sd] * num_blocks)
    is_same_coordinate = shared(np.tile(np.eye(dim, dtype=bool), (num_blocks, num_blocks)))
    jump_squares = outer(means, means) + jnp.where(is_same_coordinate, outer(sds, sds), 0)
    mean_square = jump_squares * product(shares, transpose(shares)) / len(_JUMP_TIMES)
    mean = means * shares.mean(axis=1)
    covariance = count * (mean_square + (expected - count) * outer(mean, mean))
    return Normal(state.mean + count * mean, state.covariance + covariance)


def noise_ratio_of(model: StateSpaceModel, prediction: Prediction) -> Array:
    """Return the factor (d,) on the variances that follow the noise, in a substep, times any that a regime has."""
    form = model.form
    ratio = model.noise_ratio(diagonal(prediction.sde.diffusion[form.driven, form.driven]))
    return ratio if form.regimes is None else ratio * by_hypothesis(form.regimes.error_factors)


def error_variance_of(form: Form, noise_ratio: Array, substep: Substeps, factor: Array = 1.0) -> tuple[Array, Array]:
    """Return the variance (d,) of a reading's error, and the part of it that is neither rounding nor an error bar.

    `factor` multiplies all but the rounding.
    """
    beyond_floor = jnp.where(form.error_variance >= form.error_floor, form.error_variance - form.error_floor, 0)
    learned = factor * beyond_floor * noise_ratio
    return form.error_floor + learned + factor * substep.bar_variance, learned


def _with_wide_origin(model: StateSpaceModel, state: Normal, factors: Array, substep: Substeps) -> Normal:
    """Return the law of the state under each factor on the errors' variance, in the first step after a restart.

    The filter took the error of the reading that it started from to be of the usual size. That one can be large too,
    and this step cannot tell which of the two is. So a large factor is put on both.
    """
    form = model.form
    beyond_floor = jnp.maximum(form.error_variance - form.error_floor, 0)
    origin_variance = jnp.where(
        substep.follows_restart & (substep.remaining == 0), beyond_floor + substep.origin.bar_variance, 0
    )
    moved = np.eye(model.full_size, form.dim, dtype=origin_variance.dtype)
    moved[model.read] = moved[: form.dim]
    added = sandwich(shared(moved), diagonal_matrix(origin_variance))
    return Normal(state.mean, state.covariance + jnp.maximum(factors / _WIDE_FACTOR - 1, 0) * _WIDE_FACTOR * added)


def branches_of(model: StateSpaceModel, prediction: Prediction, substep: Substeps) -> Branches:
    """Return the branches at the end of a substep. An event is possible only if it ends in a reading that counts."""
    form = model.form
    noise_ratio = noise_ratio_of(model, prediction)
    factors, probabilities = 1.0, jnp.ones_like(substep.length)
    if form.error_mixture is not None:  # its components become the no-event branches
        factors, probabilities = form.error_mixture.factors.swapaxes(0, 1), form.error_mixture.probabilities[:, 0]
    variances, learned = error_variance_of(form, noise_ratio, substep, factors)
    no_event = Branches(
        probabilities, prediction.end, variances, jnp.where(shared(model.reference_variance > 0), learned, 0)
    )
    if form.error_mixture is not None:
        no_event = no_event._replace(state=_with_wide_origin(model, prediction.end, factors, substep))
    if not form.has_events:
        return no_event

    can_happen = substep.is_counted & substep.is_read.any(axis=0)
    outlier_probability = 0.0 if form.outliers is None else jnp.where(can_happen, form.outliers.share, 0)
    plain_variance, _ = error_variance_of(form, noise_ratio, substep)
    steady = jnp.zeros_like(plain_variance)
    events = []
    if form.jumps is not None:
        probability = jnp.where(can_happen, -jnp.expm1(-form.jumps.rate * substep.step), 0) * (1 - outlier_probability)
        size_factor = jnp.sqrt(noise_ratio)
        jumps = JumpProcess(form.jumps.rate, form.jumps.mean * size_factor, form.jumps.sd * size_factor)
        state = _after_jump(jumps, _felt_shares(model, prediction, substep), substep.step, prediction.end)
        events.append(Branches(probability, state, plain_variance, steady))
    if form.outliers is not None:
        outlier_variance = plain_variance + form.outliers.scale**2 * noise_ratio
        events.append(Branches(outlier_probability, prediction.end, outlier_variance, steady))
    no_event = no_event._replace(probability=no_event.probability * (1 - sum(event.probability for event in events)))
    return _side_by_side(no_event, events)


def _side_by_side(no_event: Branches, events: list[Branches]) -> Branches:
    """Join the no-event branches and those of the events."""
    num_no_event = no_event.probability.shape[BRANCH]

    def joined(of_no_event: Array, *of_events: Array) -> Array:
        """Join one field."""
        repeated = jnp.broadcast_to(
            of_no_event, (*of_no_event.shape[:BRANCH], num_no_event, *of_no_event.shape[BRANCH + 1 :])
        )
        return concatenated([repeated, *of_events], axis=BRANCH)

    return jax.tree.map(joined, no_event, *events)


class Innovation(NamedTuple):
    """A reading, set against a normal prediction of it. The coordinates that were not read count for nothing.

    Attributes:
        error: (d,), the reading less its predicted mean.
        whitening: (d, d), the inverse of the Cholesky factor of its predicted covariance.
        whitened: (d,), the product of those two.
        half_log_determinant: That of the covariance.
    """

    error: Array
    whitening: Array
    whitened: Array
    half_log_determinant: Array


def whitening_of(model: StateSpaceModel, covariance: Array, is_read: Array) -> tuple[Array, Array]:
    """Return the Cholesky factor of a reading's covariance and its inverse, both 0 for the coordinates not read."""
    variances = shared(model.scale[: model.form.dim] ** 2)
    are_read = is_read[:, None] & is_read[None]
    floor = float(jnp.finfo(covariance.dtype).eps) ** 2 * variances
    root, whitening = cholesky(jnp.where(are_read, covariance, diagonal_matrix(variances)), floor)
    return jnp.where(are_read, root, 0), jnp.where(are_read, whitening, 0)


def reading_error(model: StateSpaceModel, reading: Array, predicted: Array) -> Array:
    """Return the reading less its prediction. That of an angle goes the shortest way round."""
    periods = shared(model.periods)
    error = reading - predicted
    return error - periods * jnp.round(error / jnp.where(periods > 0, periods, 1))


def innovation_of(model: StateSpaceModel, state: Normal, error_variance: Array, substep: Substeps) -> Innovation:
    """Set a substep's reading against a law of the full state, and an error of this variance."""
    covariance = state.covariance[model.read, model.read] + diagonal_matrix(error_variance)
    root, whitening = whitening_of(model, covariance, substep.is_read)
    error = reading_error(model, substep.reading, state.mean[model.read])
    half_log_determinant = jnp.sum(jnp.log(jnp.where(substep.is_read, diagonal(root), 1)), axis=0)
    return computed_once(Innovation(error, whitening, times(whitening, error), half_log_determinant))


class BranchDensities(NamedTuple):
    """What a reading says under each branch.

    Attributes:
        log_density: Its log density.
        levels: (levels,), the probability of each level of the volatility, or None if there is no volatility.
        precision: The factor on the normal's precision in the scores: less than 1 where the error seems a wide one.
    """

    log_density: Array
    levels: Array | None
    precision: Array


def branch_densities(
    model: StateSpaceModel,
    innovation: Innovation,
    is_in_likelihood: Array,
    levels: Array | None,
    variance_factors: Array | None,
) -> BranchDensities:
    """Return the density of a reading under each branch.

    Args:
        model: The model.
        innovation: The reading against each branch's prediction, at the expected volatility.
        is_in_likelihood: (d,), whether each coordinate was read and counts. With none, the density is 1.
        levels: The probability of each level of the volatility beforehand, or None if there is no volatility.
        variance_factors: The factor that each level puts on the predicted covariance, in ascending order.
    """
    dtype = innovation.whitened.dtype
    count = jnp.sum(is_in_likelihood, axis=0)
    squared = jnp.sum(jnp.where(is_in_likelihood, innovation.whitened, 0) ** 2, axis=0)
    half_log_determinant = jnp.where(count > 0, innovation.half_log_determinant, 0)

    # Beyond the start of the tail, the squared distance grows only as its logarithm.
    widest = 1.0 if variance_factors is None else variance_factors[-1]
    excess = jnp.maximum(squared / widest * (1 / model.tail_start), 1)
    tempered = squared * (1 + jnp.log(excess)) / excess
    tempered, variance_factors = computed_once((tempered, variance_factors))
    precision = 1 / excess
    log_density = -tempered / widest / 2 - half_log_determinant - count.astype(dtype) * math.log(2 * math.pi) / 2
    if levels is not None and variance_factors is not None:
        # The densities are taken relative to the exponent at the widest level, so that not all of them underflow.
        inverse_sds = lax.rsqrt(variance_factors)
        joint = levels * jnp.exp(-tempered / 2 * (inverse_sds**2 - inverse_sds[-1:] ** 2))
        for is_coordinate_in_likelihood in is_in_likelihood:
            joint = joint * jnp.where(is_coordinate_in_likelihood, inverse_sds, 1)
        total = joint.sum(axis=0)
        levels = joint / total
        log_density = log_density + jnp.log(total)
        precision = precision * jnp.sum(levels * inverse_sds**2, axis=0)

    if model.form.outliers is not None:
        log_constants = [
            math.lgamma((OUTLIER_DF + k) / 2) - math.lgamma(OUTLIER_DF / 2) - k / 2 * math.log(OUTLIER_DF * math.pi)
            for k in range(len(is_in_likelihood) + 1)
        ]
        log_t = jnp.asarray(log_constants, dtype)[count] - (OUTLIER_DF + count) / 2 * jnp.log1p(squared / OUTLIER_DF)
        is_outlier = is_of_kind(model.form, OUTLIER)
        log_density = jnp.where(is_outlier, log_t - half_log_determinant, log_density)
        precision = jnp.where(is_outlier, 0, precision)
    return computed_once(BranchDensities(log_density, levels, precision))
