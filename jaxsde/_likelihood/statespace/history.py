"""The events and the volatility along a record, given all of its readings.

An *event* is a jump or an outlier. They and the volatility's levels are a hidden Markov chain, which a pass
backward over the filter's probabilities smooths.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsde._likelihood.statespace.branches import JUMP, NO_EVENT, OUTLIER, branch_kinds
from jaxsde._likelihood.statespace.grid import TimeGrid
from jaxsde._likelihood.statespace.model import StateSpaceModel
from jaxsde._likelihood.statespace.outputs import Filtered
from jaxsde._likelihood.statespace.passes import filtered_with_warm_up, scanned_backward
from jaxsde._likelihood.statespace.step import step_middle
from jaxsde._likelihood.statespace.volatility import LEVELS, expected_later
from jaxsde._model.effects.form import Volatility
from jaxsde._support.arrays import Array

_TINY = 1e-200
_MAX_SQUARE = 25.0  # of a standardised error: no one reading may count for more in the volatility's mean


class _Reading(NamedTuple):
    """What the filter believed at one reading.

    Attributes:
        kinds: (3, hypotheses), the probability of each kind of branch, together with the hypothesis before it.
        hypotheses: (hypotheses,), the probability of each before the reading.
        levels: (2, levels), the probability of each level, before the reading and after it.
        elapsed: The time since the reading before.
        restarts: Whether the filter started afresh in this step.
        is_counted: Whether the reading counts. If not, each hypothesis goes on as itself.
        is_last: Whether it is the record's last.
    """

    kinds: Array
    hypotheses: Array
    levels: Array
    elapsed: Array
    restarts: Array
    is_counted: Array
    is_last: Array


class _BackwardMessage(NamedTuple):
    """What the later readings say, as factors on the filter's probabilities after a reading.

    Attributes:
        levels: (levels,).
        hypotheses: (hypotheses,).
    """

    levels: Array
    hypotheses: Array


def _backward_step(
    volatility: Volatility | None, later: _BackwardMessage, reading: _Reading, is_first: Array
) -> tuple[_BackwardMessage, tuple[Array, Array]]:
    """Return the message to the reading before, and this one's smoothed probabilities of the kinds and levels."""
    later = _BackwardMessage(*(jnp.where(reading.is_last, 1, factors) for factors in later))
    prior_levels, posterior_levels = reading.levels
    level_factors = later.levels / jnp.sum(posterior_levels * later.levels, axis=0)
    levels = posterior_levels * level_factors

    # An event says nothing of the level, so beside one the levels have the probabilities that they had before.
    event_probability = reading.kinds[JUMP:].sum(axis=(0, 1))
    event_factor = jnp.sum(prior_levels * level_factors, axis=0)
    no_event_factor = jnp.maximum(1 - event_probability * event_factor, 0) / jnp.maximum(1 - event_probability, 1e-12)
    if_sound = jnp.where(reading.is_counted, later.hypotheses[:1], later.hypotheses)
    if_outlier = jnp.broadcast_to(later.hypotheses[-1:], if_sound.shape)
    kinds = (
        reading.kinds * jnp.stack([no_event_factor * if_sound, event_factor * if_sound, event_factor * if_outlier])
        + _TINY
    )
    kinds = kinds / kinds.sum(axis=(0, 1))

    earlier_levels = later.levels
    if volatility is not None:
        earlier_levels = expected_later(volatility, levels / prior_levels, reading.elapsed) + _TINY
    earlier_hypotheses = jnp.where(reading.restarts, 1, kinds.sum(axis=0) / reading.hypotheses)
    return _BackwardMessage(earlier_levels, earlier_hypotheses), (kinds, levels)


class History(NamedTuple):
    """What probably happened in each of the n steps of a record.

    The *volatility* is the factor on all the noise that moves the state. Without one, it is 1 on a grid of one level.

    Attributes:
        rows: (n,), the row of the series at which each step ends.
        times: (n,), the time at the middle of each step.
        steps: (n,), its duration.
        event_probabilities: (n, 2), the probability that the step has a jump, and that it ends in an outlier.
        prediction_errors: (n, d), the reading less its prediction. It is 0 where a coordinate was not read.
        log_volatility: (n,), the posterior mean of the logarithm of the volatility.
        log_volatility_sd: (n,), its posterior sd.
        mean_volatility: (n,), the posterior mean of the volatility itself.
        record_volatility: An estimate of its mean over the whole record.
        occupancy: (levels,), the fraction of the record that was spent at each level.
        final_probabilities: (levels,), the probability of each level at the end of the record.
    """

    rows: np.ndarray
    times: np.ndarray
    steps: np.ndarray
    event_probabilities: np.ndarray
    prediction_errors: np.ndarray
    log_volatility: np.ndarray
    log_volatility_sd: np.ndarray
    mean_volatility: np.ndarray
    record_volatility: float
    occupancy: np.ndarray
    final_probabilities: np.ndarray

    @property
    def volatility(self) -> np.ndarray:
        """The posterior mean of the volatility, (n,), scaled to average 1 over the record."""
        return self.mean_volatility / np.average(self.mean_volatility, weights=self.steps)

    def volatility_at(self, times: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean volatility at `times`, and the sd of its logarithm.

        Where several paths were being recorded at once, to within a step of `dt`, it is their average. Beyond the
        record, it is the value at the nearer end.
        """
        _, bin_of_step, counts = np.unique(np.floor(self.times / dt), return_inverse=True, return_counts=True)
        bin_times = np.bincount(bin_of_step, self.times) / counts
        volatility = np.bincount(bin_of_step, self.volatility) / counts
        log_sd = np.bincount(bin_of_step, self.log_volatility_sd) / counts
        log_sd_of_average = log_sd / np.sqrt(counts)
        return np.interp(times, bin_times, volatility), np.interp(times, bin_times, log_sd_of_average)


def history_of(model: StateSpaceModel, grid: TimeGrid) -> History:
    """Filter a grid under a model whose readings are mixtures, and smooth the events and the volatility."""

    def select(outputs: Filtered) -> tuple[Array, ...]:
        """Pick the mixture and the levels."""
        return outputs.mixture, outputs.levels

    (mixture, levels), warm_up = filtered_with_warm_up(model, grid, select)
    ends, substeps, law = grid.ends_step, grid.substeps, model.form.volatility
    count = int(ends.sum())
    levels = np.ones((count, 2, 1)) if law is None else levels[ends]
    is_of_kind = branch_kinds(model.form) == np.array([NO_EVENT, JUMP, OUTLIER])[:, None]
    is_read = substeps.is_read[ends]
    prior, posterior = mixture.prior[ends], mixture.posterior[ends]
    if model.form.regimes is not None:  # they have a smoother of their own
        prior, posterior = prior.sum(axis=2, keepdims=True), posterior.sum(axis=2, keepdims=True)
    readings = _Reading(
        kinds=is_of_kind.astype(float) @ posterior,
        hypotheses=prior.sum(axis=1) + _TINY,
        levels=levels,
        elapsed=substeps.elapsed[ends],
        restarts=substeps.restarts[substeps.opens_step],
        is_counted=substeps.is_counted[ends] & is_read.any(axis=1),
        is_last=np.arange(count) == count - 1,
    )
    num_levels, num_hypotheses = levels.shape[2], readings.kinds.shape[2]
    kinds, smoothed_levels = scanned_backward(
        _backward_step,
        law,
        lambda lanes: _BackwardMessage(np.ones((num_levels, lanes)), np.ones((num_hypotheses, lanes))),
        readings,
        warm_up,
    )

    times = step_middle(substeps)[ends]
    log_levels = np.zeros((count, 1)) if law is None else law.mean_log(times)[:, None] + law.sd * LEVELS
    mean_log = np.sum(smoothed_levels * log_levels, axis=1)
    variance_of_log = np.sum(smoothed_levels * (log_levels - mean_log[:, None]) ** 2, axis=1)
    of_hypotheses = kinds if model.form.regimes is None else mixture.posterior[ends]
    likeliest_hypothesis = of_hypotheses.sum(axis=1).argmax(axis=1)
    of_likeliest = np.arange(count), slice(None), likeliest_hypothesis
    # The first branch is a no-event one. Of several, the commonest stands for them all.
    branch = int(mixture.prior.sum(axis=(0, 2))[is_of_kind[NO_EVENT]].argmax())
    errors = mixture.error[ends, :, branch][of_likeliest] * is_read

    # A reading with no event corrects its level by its own size, or the prior would bias the record's mean level.
    squares = np.sum(errors**2 / mixture.variance[ends, :, branch][of_likeliest], axis=1) / is_read.sum(axis=1).clip(1)
    shares = mixture.volatile_share[ends, branch][np.arange(count), likeliest_hypothesis, None]
    expected_log = np.sum(levels[:, 0] * log_levels, axis=1, keepdims=True)
    sizes = np.minimum(squares[:, None] / (1 + shares * np.expm1(log_levels - expected_log)), _MAX_SQUARE)
    is_corrected = kinds[:, NO_EVENT].sum(axis=1) * readings.is_counted * (model.form.error_mixture is None)
    corrected = smoothed_levels * np.exp(log_levels) * (1 + is_corrected[:, None] * (sizes - 1))
    return History(
        rows=grid.last_rows[ends],
        times=times,
        steps=substeps.step[ends],
        event_probabilities=kinds[:, JUMP:].sum(axis=2),
        prediction_errors=errors,
        log_volatility=mean_log,
        log_volatility_sd=np.sqrt(variance_of_log),
        mean_volatility=np.sum(smoothed_levels * np.exp(log_levels), axis=1),
        record_volatility=1.0 if law is None else float(np.average(corrected.sum(axis=1), weights=substeps.step[ends])),
        occupancy=smoothed_levels.mean(axis=0),
        final_probabilities=smoothed_levels[-1],
    )
