"""The second half of a substep of the filter: the law of the state once the reading, if there is one, is taken in.

Each branch of the step has its own Kalman update, and the results are merged by their moments. Where readings can be
outliers, the filter follows two *hypotheses*: that the last reading was sound, and that it was an outlier. Only the
next reading tells those apart. This is the generalised pseudo-Bayes filter of second order. Where there are
regimes, those are the hypotheses instead, as `switching` explains.

Vectors and matrices have the three last axes of `matrices`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde._likelihood.statespace.branches import (
    JUMP,
    NO_EVENT,
    OUTLIER,
    Branches,
    Innovation,
    branch_densities,
    branch_kinds,
    branches_of,
    error_variance_of,
    innovation_of,
    is_of_kind,
    noise_ratio_of,
)
from jaxsde._likelihood.statespace.grid import Substeps
from jaxsde._likelihood.statespace.matrices import (
    BRANCH,
    HYPOTHESIS,
    Normal,
    computed_once,
    diagonal,
    diagonal_matrix,
    identity,
    outer,
    padded,
    product,
    resized,
    sandwich,
    shared,
    times,
    transpose,
)
from jaxsde._likelihood.statespace.model import StateSpaceModel
from jaxsde._likelihood.statespace.predict import Prediction
from jaxsde._likelihood.statespace.skewness import with_skewness
from jaxsde._likelihood.statespace.volatility import LEVELS, along_levels
from jaxsde._likelihood.statespace.walls import straightening
from jaxsde._support.arrays import Array

_MIXTURE_AXES = (BRANCH, HYPOTHESIS)
_MAX_VOLATILE_SHARE = 1 - 1e-6  # of a reading's variance, so that no level takes all of it away


class VolatilityBelief(NamedTuple):
    """What the filter believes of the volatility.

    Attributes:
        levels: (levels,), the probability of each level.
        covariance: The part of the full state's covariance that goes in proportion with the volatility.
    """

    levels: Array
    covariance: Array


class Belief(NamedTuple):
    """All that the filter hands on from one substep to the next.

    Attributes:
        state: The law of the state under each hypothesis.
        log_probability: That of each hypothesis.
        volatility: What it believes of the volatility, or None if there is none.
    """

    state: Normal
    log_probability: Array
    volatility: VolatilityBelief | None


class Update(NamedTuple):
    """The outcome of the second half of a substep. Most fields have an entry for each branch and hypothesis.

    Attributes:
        belief: What the filter now believes.
        log_density: That of the reading, given those before it. It is 0 if there is none, or it does not count.
        branches: The branches, before the reading.
        innovation: The reading against the prediction of each, at the expected volatility.
        volatile_share: The share of that prediction's variance that goes in proportion with the volatility.
        weights: The probability of each, given the reading.
        precision: The factor on its normal precision in the scores.
        gain: (full state, d), the mean over the branches of the Kalman gain.
        error_shift: (d,), what makes the reading's error normal beside a wall, or None if the form has no walls.
    """

    belief: Belief
    log_density: Array
    branches: Branches
    innovation: Innovation
    volatile_share: Array
    weights: Array
    precision: Array
    gain: Array
    error_shift: Array | None


def mixture_mean(weights: Array, values: Array, axes: tuple[int, ...] = _MIXTURE_AXES) -> Array:
    """Return the mean of some values over the branches and the hypotheses, which have these probabilities."""
    if all(weights.shape[axis] == 1 for axis in axes):
        return values
    return jnp.sum(weights * values, axis=axes, keepdims=True)


def _normalised(log_weights: Array) -> tuple[Array, Array]:
    """Return the probabilities that are in proportion with some weights, and the logarithm of the weights' sum."""
    if log_weights.shape[BRANCH] == log_weights.shape[HYPOTHESIS] == 1:
        return jnp.ones_like(log_weights), log_weights
    largest = lax.stop_gradient(log_weights.max(axis=_MIXTURE_AXES, keepdims=True))
    weights = jnp.exp(log_weights - largest)
    total = weights.sum(axis=_MIXTURE_AXES, keepdims=True)
    return computed_once((weights / total, largest + jnp.log(total)))


def _merged(weights: Array, laws: Normal, axes: tuple[int, ...] = _MIXTURE_AXES) -> Normal:
    """Return the normal law that has the moments of a mixture."""
    if all(weights.shape[axis] == 1 for axis in axes):
        return laws
    mean = mixture_mean(weights, laws.mean, axes)
    offsets = laws.mean - mean
    return Normal(mean, mixture_mean(weights, laws.covariance + outer(offsets, offsets), axes))


def _volatile_share(
    model: StateSpaceModel, volatile: Array, branches: Branches, innovation: Innovation, is_read: Array
) -> Array:
    """Return the share of each branch's predicted variance that goes with the volatility: 0 for an event's."""
    of_reading = volatile[model.read, model.read] + diagonal_matrix(branches.volatile_error_variance)
    trace = jnp.sum(product(innovation.whitening, of_reading) * innovation.whitening, axis=(0, 1))
    share = jnp.clip(trace / jnp.maximum(is_read.sum(axis=0), 1), 0, _MAX_VOLATILE_SHARE)
    return jnp.where(is_of_kind(model.form, NO_EVENT), share, 0)


def _at_volatility(branches: Branches, volatile: Array, ratio: Array) -> Branches:
    """Return the branches as they would be, had the volatility been `ratio` times what was expected."""
    variances = diagonal(branches.state.covariance)
    shares = jnp.clip(diagonal(volatile) / jnp.where(variances > 0, variances, 1), 0, 1)
    stretch = computed_once(jnp.sqrt(1 + (ratio - 1) * shares))
    return branches._replace(
        state=Normal(branches.state.mean, branches.state.covariance * outer(stretch, stretch)),
        error_variance=branches.error_variance + (ratio - 1) * branches.volatile_error_variance,
    )


def _kalman_update(model: StateSpaceModel, state: Normal, innovation: Innovation) -> tuple[Normal, Array]:
    """Return the law of the state given the reading under each branch, and the gain. An outlier changes nothing."""
    whitened_gain = product(state.covariance[:, model.read], transpose(innovation.whitening))
    if model.form.outliers is not None:
        whitened_gain = jnp.where(is_of_kind(model.form, OUTLIER), 0, whitened_gain)
    mean = state.mean + times(whitened_gain, innovation.whitened)
    covariance = state.covariance - product(whitened_gain, transpose(whitened_gain))
    return computed_once(Normal(mean, covariance)), product(whitened_gain, innovation.whitening)


def _hypotheses(
    model: StateSpaceModel, log_weights: Array, laws: Normal, is_in_likelihood: Array
) -> tuple[Normal, Array]:
    """Merge the branches into the next hypotheses, and return their laws and log probabilities."""
    if model.form.regimes is not None:
        log_probability = jax.nn.logsumexp(log_weights, axis=BRANCH, keepdims=True)
        return _merged(jnp.exp(log_weights - log_probability), laws, (BRANCH,)), log_probability
    if model.form.outliers is None:
        return _merged(jnp.exp(log_weights), laws), jnp.zeros_like(is_in_likelihood, log_weights.dtype)
    is_outlier = is_of_kind(model.form, OUTLIER)
    was_outlier = np.array([False, True])[None, :, None]
    # Until a reading counts, each hypothesis goes on as itself.
    ends_in_outlier = jnp.where(is_in_likelihood, is_outlier, was_outlier)
    merged = []
    for belongs in (~ends_in_outlier, ends_in_outlier):
        weights, log_probability = _normalised(jnp.where(belongs, log_weights, -jnp.inf))
        merged.append((_merged(weights, laws), log_probability))
    return jax.tree.map(lambda *both: jnp.concatenate(both, axis=HYPOTHESIS), *merged)


def _unaliased(model: StateSpaceModel, law: Normal, substep: Substeps) -> Normal:
    """Keep an angle's velocity below a turn a step. A faster one would fit any readings, and never be given up."""
    dim = model.form.dim
    fastest = padded(shared(model.periods) / substep.window, dim, len(law.mean) - 2 * dim)
    is_free = fastest == 0
    relative_variance = 4 * diagonal(law.covariance) / jnp.where(is_free, 1, fastest) ** 2
    sd_factor = lax.rsqrt(jnp.where(is_free, 1, jnp.maximum(relative_variance, 1)))
    mean = jnp.where(is_free, law.mean, jnp.clip(law.mean, -fastest, fastest))
    return Normal(mean, law.covariance * outer(sd_factor, sd_factor))


def is_handed_on(model: StateSpaceModel, size: int, substep: Substeps) -> Array:
    """Return whether each of the first `size` coordinates outlasts the substep. A reading empties the running means."""
    return shared(np.arange(size) < model.form.state_size) | (substep.remaining > 0)


def _tidied(model: StateSpaceModel, prediction: Prediction, law: Normal, substep: Substeps) -> Normal:
    """Return the law that is handed on, from that of the carried coordinates after the reading."""
    if prediction.skew is not None:
        floor = shared(float(jnp.finfo(law.mean.dtype).eps) * model.scale) ** 2
        law = with_skewness(prediction.skew, prediction.end, law, floor)
    if model.form.order == 2:
        law = _unaliased(model, law, substep)
    law = Normal(law.mean, (law.covariance + transpose(law.covariance)) / 2)
    if not model.long_exposure:
        return law
    stays = is_handed_on(model, model.carried_size, substep)
    return Normal(jnp.where(stays, law.mean, 0), jnp.where(stays[:, None] & stays[None], law.covariance, 0))


def _volatile_covariance(
    model: StateSpaceModel, volatile: Array, error_variance: Array, gain: Array, substep: Substeps
) -> Array:
    """Return what is left after a reading of the part of the covariance that goes with the volatility."""
    size = model.full_size
    unexplained = identity(size, gain) - product(gain, identity(size, gain)[model.read])
    covariance = sandwich(unexplained, volatile) + product(gain * error_variance[None], transpose(gain))
    stays = is_handed_on(model, size, substep)
    return jnp.where(stays[:, None] & stays[None], covariance, 0)


def _log_prior(model: StateSpaceModel, belief: Belief, branches: Branches, substep: Substeps) -> Array:
    """Return the log probability of each branch and hypothesis, before the reading."""
    if len(branch_kinds(model.form)) == 1:
        return belief.log_probability
    tiny = jnp.finfo(branches.probability.dtype).tiny
    log_prior = belief.log_probability + jnp.log(jnp.maximum(branches.probability, tiny))
    for log_odds, kind in zip(substep.event_log_odds, (JUMP, OUTLIER), strict=True):
        log_prior = log_prior + jnp.where(is_of_kind(model.form, kind), log_odds, 0)
    return log_prior


def _straightened(
    model: StateSpaceModel, prediction: Prediction, innovation: Innovation, substep: Substeps
) -> tuple[Innovation, Array | None]:
    """Return the innovation whose density is the reading's, and `Update.error_shift`. An outlier knows no walls.

    Only the density takes it. The moments are right as they are, and the Kalman update and the scores need no more.
    """
    if model.form.walls is None:
        return innovation, None
    error_variance, _ = error_variance_of(model.form, noise_ratio_of(model, prediction), substep)
    shift, log_slope = straightening(model, prediction, error_variance, substep)
    is_outlier = is_of_kind(model.form, OUTLIER)
    error = innovation.error + jnp.where(is_outlier, 0, shift)
    half_log_determinant = innovation.half_log_determinant - jnp.where(is_outlier, 0, log_slope.sum(axis=0))
    return Innovation(error, innovation.whitening, times(innovation.whitening, error), half_log_determinant), shift


def update(model: StateSpaceModel, belief: Belief, prediction: Prediction, substep: Substeps) -> Update:
    """Take in the reading that ends a substep. `belief` has the probabilities before it, and `prediction` the state."""
    is_in_likelihood = substep.is_read & substep.is_counted
    branches = computed_once(branches_of(model, prediction, substep))
    innovation = innovation_of(model, branches.state, branches.error_variance, substep)
    straightened, error_shift = _straightened(model, prediction, innovation, substep)
    volatility = belief.volatility
    volatile_share = jnp.zeros_like(innovation.half_log_determinant)
    if volatility is None:
        densities = branch_densities(model, straightened, is_in_likelihood, None, None)
    else:
        assert model.form.volatility is not None
        levels = along_levels(LEVELS, volatility.levels)
        log_ratios = model.form.volatility.sd * (levels - jnp.sum(volatility.levels * levels, axis=0))
        volatile_share = _volatile_share(model, volatility.covariance, branches, innovation, substep.is_read)
        volatile_share, excess_ratios = computed_once((volatile_share, jnp.expm1(log_ratios)))
        variance_factors = 1 + volatile_share * excess_ratios
        densities = branch_densities(model, straightened, is_in_likelihood, volatility.levels, variance_factors)
    log_joint = _log_prior(model, belief, branches, substep) + densities.log_density
    weights, log_density = _normalised(log_joint)

    if volatility is None:
        laws, gains = _kalman_update(model, branches.state, innovation)
    else:
        ratio = jnp.exp(jnp.sum(densities.levels * log_ratios, axis=0))
        revised = _at_volatility(branches, volatility.covariance, ratio)
        laws, gains = _kalman_update(
            model, revised.state, innovation_of(model, revised.state, revised.error_variance, substep)
        )
    gain = mixture_mean(weights, gains)
    if volatility is not None:
        volatile = mixture_mean(weights, ratio * volatility.covariance)
        volatile_error = mixture_mean(weights, ratio * branches.volatile_error_variance)
        covariance = _volatile_covariance(model, volatile, volatile_error, gain, substep)
        volatility = VolatilityBelief(mixture_mean(weights, densities.levels), covariance)

    is_any_in_likelihood = is_in_likelihood.any(axis=0)
    state, log_probability = _hypotheses(
        model, log_joint - log_density, resized(laws, model.carried_size), is_any_in_likelihood
    )
    return Update(
        belief=Belief(computed_once(_tidied(model, prediction, state, substep)), log_probability, volatility),
        log_density=jnp.where(is_any_in_likelihood, log_density, 0),
        branches=branches,
        innovation=innovation,
        volatile_share=volatile_share,
        weights=weights,
        precision=densities.precision,
        gain=gain,
        error_shift=error_shift,
    )
