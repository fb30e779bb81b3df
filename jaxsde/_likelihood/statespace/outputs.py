"""What a pass of the filter reports of each substep, and the step function that a pass scans.

A pass can also take derivatives, by differences. Some lanes then run the same block as a *base* lane, each with one
thing changed a little. That needs no program but the filter's own. A program for its derivatives would take several
times as long to compile, which is most of the wait on a short record.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde._likelihood.statespace.branches import (
    NO_EVENT,
    error_variance_of,
    is_of_kind,
    noise_ratio_of,
    reading_error,
    whitening_of,
)
from jaxsde._likelihood.statespace.ensemble import Ensemble
from jaxsde._likelihood.statespace.grid import Correction, Substeps
from jaxsde._likelihood.statespace.matrices import (
    BRANCH,
    Normal,
    concatenated,
    diagonal,
    diagonal_matrix,
    outer,
    product,
    sandwich,
    times,
    transpose,
)
from jaxsde._likelihood.statespace.model import StateSpaceModel
from jaxsde._likelihood.statespace.step import Step, filter_step
from jaxsde._likelihood.statespace.switching import by_hypothesis, mean_derivatives, reading_offsets
from jaxsde._likelihood.statespace.update import Belief, Update, mixture_mean
from jaxsde._support.arrays import Array

_MAX_SIZE_WITH_COVARIANCE = 4  # of a larger state, only the mean has its derivatives taken


class Lanes(NamedTuple):
    """How the lanes of a pass stand to one another. Each array has the lane as its last axis.

    Attributes:
        base: The lane that each is compared with. That of a base lane is itself.
        restarts_from_base: Whether each substep starts from the base's belief, so that a change lasts for one substep.
        shares_volatility: Whether it takes the probabilities of the volatility's levels from the base, at least.
        state_change: What is added to the moments of the state at the start of each substep.
        log_odds_change: What is added to the log probability of each hypothesis there.
        simulates: Whether the pass simulates paths over long steps, and does not take the grid's corrections.
    """

    base: Array
    restarts_from_base: Array
    shares_volatility: Array
    state_change: Normal
    log_odds_change: Array
    simulates: Array


class Mixture(NamedTuple):
    """The law of a reading, given those before it. Each field ends with the branch and the hypothesis.

    Attributes:
        prior: The probability of each branch and hypothesis, before the reading.
        posterior: The same after it.
        error: (d,), the reading less its mean.
        variance: (d,), its variance at the expected volatility, or for an outlier its squared scale.
        volatile_share: The share of that which goes in proportion with the volatility.
    """

    prior: Array
    posterior: Array
    error: Array
    variance: Array
    volatile_share: Array


class Filtered(NamedTuple):
    """What the filter finds in one substep. Where there are several hypotheses, it is averaged over them.

    Attributes:
        log_density: That of the reading, given those before it. It is 0 if there is none, or it does not count.
        start: The law of the carried state at the start, given the readings before.
        end: That at the end, given the reading too.
        points: (s, J), the sigma points at the middle.
        slope: (d, s), the drift's slope there.
        error: (d,), the reading less its mean in a step without an event.
        root: (d, d), the Cholesky factor of its covariance in one, which is 0 for the coordinates not read.
        whitening: (d, d), the inverse of that.
        noise_ratio: (d,), the factor on the variances that follow the noise.
        location_score: (d,), the derivative of the log density in the reading's mean.
        scale_score: (d, d), twice that in its covariance, in whitened units.
        precision: (d, d), the reading's precision, on average over the branches.
        gain: (full state, d), the Kalman gain, likewise.
        transition: (full state, full state), the derivative of the predicted mean in that at the start.
        mixture: The law of the reading, if it is a mixture.
        levels: (2, levels), the probability of each level of any volatility, before the reading and after it.
        correction: What was made of the moments over a long step, or None.
        error_shift: (d,), what makes `error` normal beside a wall, or None if the form has no walls.
        changes: How the lane differs from its base: in the moments at the end, as `moment_entries` lists them, and
            the log odds of any regimes against the last; in the whitened mean of the reading, and the
            `distinct_entries` of its whitened covariance; and in the log density.
    """

    log_density: Array
    start: Normal
    end: Normal
    points: Array
    slope: Array
    error: Array
    root: Array
    whitening: Array
    noise_ratio: Array
    location_score: Array
    scale_score: Array
    precision: Array
    gain: Array
    transition: Array
    mixture: Mixture | None
    levels: Array | None
    correction: Correction | None
    error_shift: Array | None
    changes: Array


def moment_entries(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the columns of the entries of a state's covariance that have their derivatives taken."""
    return np.tril_indices(size if size <= _MAX_SIZE_WITH_COVARIANCE else 0)


def distinct_entries(dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows and the columns of a symmetric matrix's distinct entries, and a factor for each.

    The factors give variance 1 to the entries of z zᵀ, for a standard normal z.
    """
    rows, columns = np.tril_indices(dim)
    return rows, columns, np.where(rows == columns, np.sqrt(0.5), 1.0)


def _changed_belief(lanes: Lanes, belief: Belief) -> Belief:
    """Return the belief from which each lane starts a substep."""
    same_lane = np.arange(len(lanes.base))
    restarted = jax.tree.map(
        lambda array: array[..., jnp.where(lanes.restarts_from_base, lanes.base, same_lane)], belief
    )
    volatility = restarted.volatility
    if volatility is not None and belief.volatility is not None:
        levels = belief.volatility.levels[..., jnp.where(lanes.shares_volatility, lanes.base, same_lane)]
        volatility = volatility._replace(levels=levels)
    state = jax.tree.map(jnp.add, restarted.state, lanes.state_change)
    return Belief(state, restarted.log_probability + by_hypothesis(lanes.log_odds_change), volatility)


def _weights_for_drift(model: StateSpaceModel, step: Step) -> Array:
    """Return the probabilities with which the hypotheses are averaged, in what the drift's regressors are made of.

    Those of regimes are taken before the reading. After it they go with its error, which would bias the regression.
    """
    if model.form.regimes is None:
        return step.update.weights.sum(axis=BRANCH, keepdims=True)
    return jnp.exp(step.prior.log_probability)


def _changes(model: StateSpaceModel, lanes: Lanes, step: Step, reading: Normal, whitening: Array) -> Array:
    """Return `Filtered.changes`, given the law of the reading in a step without an event under each hypothesis."""

    def change(values: Array, weights: Array) -> Array:
        """Return each lane's difference from its base, on average over the base's hypotheses."""
        return mixture_mean(weights[..., lanes.base], values - values[..., lanes.base])

    end = step.update.belief.state
    moments = concatenated(
        [end.mean, *(end.covariance[entry][None] for entry in zip(*moment_entries(len(end.mean)), strict=True))]
    )
    weights = step.update.weights.sum(axis=BRANCH, keepdims=True)
    base_whitening = whitening[..., lanes.base]
    covariance = sandwich(base_whitening, change(reading.covariance, weights))
    log_density, log_probability = step.update.log_density, step.update.belief.log_probability
    of_moments = change(moments, jnp.exp(log_probability))
    of_mean = times(base_whitening, change(reading.mean, _weights_for_drift(model, step)))
    if model.form.regimes is not None:
        log_odds = (log_probability[0, :-1] - log_probability[0, -1:])[:, None, None]
        of_moments = concatenated([of_moments, log_odds - log_odds[..., lanes.base]])
        prior = jnp.exp(step.prior.log_probability)
        derivatives = mean_derivatives(reading.mean, whitening, prior)[..., lanes.base]
        of_mean = of_mean + mixture_mean(prior - prior[..., lanes.base], derivatives)
    return concatenated(
        [
            of_moments,
            of_mean,
            *(
                factor * covariance[row, column][None]
                for row, column, factor in zip(*distinct_entries(model.form.dim), strict=True)
            ),
            (log_density - log_density[..., lanes.base])[None],
        ]
    )


def _mixture(model: StateSpaceModel, step: Step) -> Mixture | None:
    """Return the law of the reading, with each field in full, if it is a mixture."""
    if not model.form.is_mixture:
        return None
    update = step.update
    variance = diagonal(update.branches.state.covariance[model.read, model.read]) + update.branches.error_variance
    prior = jnp.exp(step.prior.log_probability) * update.branches.probability
    mixture = Mixture(prior, update.weights, update.innovation.error, variance, update.volatile_share)
    return jax.tree.map(lambda array: jnp.broadcast_to(array, array.shape[:BRANCH] + update.weights.shape), mixture)


def _weighted_errors(update: Update) -> tuple[Array, Array]:
    """Return each branch's whitened error, and its outer square, with the weight that the scores give them.

    Beside a wall the error is skewed, so a weight that depends on its size would give it a mean. What the weight takes
    away is then taken from the straightened error, which is symmetric.
    """
    whitened = update.innovation.whitened
    if update.error_shift is None:
        return update.precision * whitened, update.precision * outer(whitened, whitened)
    straightened = whitened + times(update.innovation.whitening, update.error_shift)
    counts = jnp.where(update.precision > 0, 1, 0)  # nothing is kept of an outlier
    lost = 1 - update.precision
    squares = outer(whitened, whitened) - lost * outer(straightened, straightened)
    return counts * (whitened - lost * straightened), counts * squares


def _filtered(model: StateSpaceModel, lanes: Lanes, step: Step, substep: Substeps) -> Filtered:
    """Return what a pass reports of one substep, with the lane as the last axis of each field."""
    form, prediction, update = model.form, step.prediction, step.update
    before = update.weights.sum(axis=BRANCH, keepdims=True)  # the hypotheses at the start, given this reading
    after = jnp.exp(update.belief.log_probability)

    def averaged(tree: Array, weights: Array = before) -> Array:
        """Return the mean over the hypotheses."""
        return jax.tree.map(lambda values: mixture_mean(weights, values), tree)

    noise_ratio = noise_ratio_of(model, prediction)
    error_variance, _ = error_variance_of(form, noise_ratio, substep)
    covariance = prediction.end.covariance[model.read, model.read] + diagonal_matrix(error_variance)
    reading = Normal(prediction.end.mean[model.read] + reading_offsets(form), covariance)
    root, whitening = whitening_of(model, averaged(reading.covariance), substep.is_read)

    innovation, weights = update.innovation, update.weights
    read_identity = diagonal_matrix(substep.is_read.astype(root.dtype))
    weighted, weighted_squares = _weighted_errors(update)
    squares = weighted_squares - read_identity
    precision = update.precision * product(transpose(innovation.whitening), innovation.whitening)
    levels = None
    if step.prior.volatility is not None and update.belief.volatility is not None:
        levels = jnp.stack([step.prior.volatility.levels, update.belief.volatility.levels])
    filtered = Filtered(
        log_density=update.log_density,
        start=averaged(prediction.start),
        end=averaged(update.belief.state, after),
        points=averaged(prediction.points, _weights_for_drift(model, step)),
        slope=averaged(prediction.sde.jacobian[form.driven, : form.num_arguments]),
        error=averaged(reading_error(model, substep.reading, reading.mean)),
        root=root,
        whitening=whitening,
        noise_ratio=averaged(noise_ratio),
        location_score=averaged(times(transpose(innovation.whitening), weighted), weights),
        scale_score=averaged(jnp.where(is_of_kind(form, NO_EVENT), squares, 0), weights),
        precision=averaged(precision, weights),
        gain=update.gain,
        transition=averaged(prediction.transition),
        mixture=None,
        levels=levels,
        correction=averaged(step.correction),
        error_shift=averaged(update.error_shift),
        changes=_changes(model, lanes, step, reading, whitening),
    )
    return jax.tree.map(lambda array: array[..., 0, 0, :], filtered)._replace(mixture=_mixture(model, step))


def reporting_step(
    constants: tuple[StateSpaceModel, Lanes], carry: tuple[Belief, Ensemble | None], substep: Substeps, is_first: Array
) -> tuple[tuple[Belief, Ensemble | None], Filtered]:
    """Take every lane through one substep. This is the `RowStep` of a pass."""
    model, lanes = constants
    belief, ensemble = carry
    substep = jax.tree.map(lambda array: array[..., None, None, :], substep)
    substep = substep._replace(restarts=substep.restarts | is_first)
    step, ensemble = filter_step(model, _changed_belief(lanes, belief), ensemble, substep, lanes.simulates)
    return (step.update.belief, ensemble), _filtered(model, lanes, step, substep)
