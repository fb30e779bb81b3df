"""One substep of the filter, and the likelihood that a scan of it gives.

Vectors and matrices have the three last axes of `matrices`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde._likelihood.statespace.ensemble import NUM_PATHS, Ensemble, simulate
from jaxsde._likelihood.statespace.grid import Correction, Substeps
from jaxsde._likelihood.statespace.matrices import HYPOTHESIS, Normal, resized, sandwich, shared
from jaxsde._likelihood.statespace.model import StateSpaceModel
from jaxsde._likelihood.statespace.predict import Prediction, predict, restarted
from jaxsde._likelihood.statespace.switching import by_hypothesis, switched, without_offsets
from jaxsde._likelihood.statespace.update import Belief, Update, VolatilityBelief, update
from jaxsde._likelihood.statespace.volatility import LEVELS, STATIONARY, along_levels, moved_on
from jaxsde._likelihood.statespace.walls import reflected
from jaxsde._support.arrays import Array


class Step(NamedTuple):
    """All that one substep of the filter finds.

    Attributes:
        prior: The belief before the reading, of which the state is that at the start of the substep.
        prediction: The outcome of its first half.
        update: That of its second.
        correction: What was made of the predicted moments over a long step, or None.
    """

    prior: Belief
    prediction: Prediction
    update: Update
    correction: Correction | None


def first_belief(model: StateSpaceModel, num_lanes: int) -> tuple[Belief, Ensemble | None]:
    """Return a belief, and any clouds of simulated paths, for a filter that is about to restart."""
    dtype = model.scale.dtype
    batch = (1, model.form.num_hypotheses, num_lanes)
    carried, full = model.carried_size, model.full_size
    volatility = None
    if model.form.volatility is not None:
        levels = np.tile(shared(STATIONARY.astype(dtype)), num_lanes)
        volatility = VolatilityBelief(levels, np.zeros((full, full, 1, 1, num_lanes), dtype))
    state = Normal(np.zeros((carried, *batch), dtype), np.zeros((carried, carried, *batch), dtype))
    ensemble = Ensemble(*np.zeros((2, full, NUM_PATHS, *batch), dtype)) if model.long_steps else None
    return Belief(state, np.zeros(batch, dtype), volatility), ensemble


def step_middle(substep: Substeps) -> Array:
    """Return the time at the middle of a substep's step."""
    return substep.time + substep.length / 2 + substep.remaining - substep.step / 2


def _with_restart_hypotheses(model: StateSpaceModel, belief: Belief, substep: Substeps) -> tuple[Belief, Substeps]:
    """Where the filter restarts, let the second hypothesis be that the reading which it starts from is an outlier."""
    if model.form.outliers is None:
        return belief, substep
    share = jnp.maximum(model.form.outliers.share, jnp.finfo(belief.log_probability.dtype).tiny)
    at_restart = jnp.concatenate([jnp.log1p(-share), jnp.log(share)], axis=HYPOTHESIS)
    belief = belief._replace(log_probability=jnp.where(substep.restarts, at_restart, belief.log_probability))
    is_sound = np.array([True, False])[:, None]
    return belief, substep._replace(origin=substep.origin._replace(is_read=substep.origin.is_read & is_sound))


def _with_volatility_moved_on(model: StateSpaceModel, belief: Belief, substep: Substeps) -> tuple[Belief, Array]:
    """Return the belief with the volatility's levels as they are in this step, and the exponential of its mean log."""
    if belief.volatility is None or model.form.volatility is None:
        return belief, 1.0
    law = model.form.volatility
    levels = moved_on(law, belief.volatility.levels, jnp.where(substep.opens_step, substep.elapsed, 0))
    mean_level = jnp.sum(levels * along_levels(LEVELS, levels), axis=0)
    volatility = jnp.exp(law.mean_log(step_middle(substep)) + law.sd * mean_level)
    return belief._replace(volatility=belief.volatility._replace(levels=levels)), volatility


def _with_volatile_noise(belief: Belief, prediction: Prediction, substep: Substeps) -> Belief:
    """Take the part of the covariance that goes with the volatility through the substep, all of whose noise does."""
    if belief.volatility is None:
        return belief
    volatile = jnp.where(substep.restarts, 0, belief.volatility.covariance)
    steady = resized(prediction.start, len(volatile)).covariance - volatile
    covariance = prediction.end.covariance - sandwich(prediction.transition, steady)
    return belief._replace(volatility=belief.volatility._replace(covariance=covariance))


def filter_step(
    model: StateSpaceModel, belief: Belief, ensemble: Ensemble | None, substep: Substeps, simulates: Array = True
) -> tuple[Step, Ensemble | None]:
    """Take the filter through one substep.

    Args:
        model: The model, as `in_lanes` gives it.
        belief: What the filter believes at the start.
        ensemble: The clouds of simulated paths if the steps are long, and otherwise None.
        substep: The substep.
        simulates: Whether to simulate those paths, and not take the correction that the substep has.
    """
    belief, volatility = _with_volatility_moved_on(model, belief, substep)
    if model.form.regimes is None:
        belief, substep = _with_restart_hypotheses(model, belief, substep)
        start = restarted(model, belief.state, substep, volatility)
    else:
        substep = without_offsets(model.form, substep)
        volatility = volatility * by_hypothesis(model.form.regimes.noise)
        before_switch = restarted(model, belief.state, substep, volatility)
        start, log_probability = switched(model, before_switch, belief.log_probability, substep)
        belief = Belief(start, log_probability, belief.volatility)
    prediction = predict(model, start, substep, volatility)
    belief = _with_volatile_noise(belief, prediction, substep)
    correction = None
    if ensemble is not None:
        ensemble, correction = lax.cond(
            simulates,
            lambda clouds: simulate(model, prediction, clouds, substep, volatility),
            lambda clouds: (clouds, _stored_correction(prediction, substep)),
            ensemble,
        )
        end = Normal(prediction.end.mean + correction.shift, sandwich(correction.stretch, prediction.end.covariance))
        prediction = prediction._replace(end=end)
    if model.form.walls is not None:
        prediction = reflected(model, prediction)
    return Step(belief, prediction, update(model, belief, prediction, substep), correction), ensemble


def _stored_correction(prediction: Prediction, substep: Substeps) -> Correction:
    """Return the correction that a substep holds, for each hypothesis."""
    assert substep.correction is not None
    shift, stretch = substep.correction
    mean, covariance = prediction.end
    return Correction(jnp.broadcast_to(shift, mean.shape), jnp.broadcast_to(stretch, covariance.shape))


def log_likelihood(model: StateSpaceModel, substeps: Substeps) -> Array:
    """Return the log density of all the readings that count. It can be traced, and differentiated in any input.

    The record goes through one lane from end to end, and no paths are simulated.
    """
    assert not model.long_steps
    model = model.in_lanes()

    def step(belief: Belief, substep: Substeps) -> tuple[Belief, Array]:
        """Return the belief after a substep, and its log density."""
        outcome = filter_step(model, belief, None, jax.tree.map(shared, substep))[0].update
        return outcome.belief, outcome.log_density

    with jax.default_matmul_precision("highest"):
        _, log_densities = lax.scan(jax.checkpoint(step, prevent_cse=False), first_belief(model, 1)[0], substeps)
    return jnp.sum(log_densities)
