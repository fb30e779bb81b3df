"""The hidden state given all the readings, by the backward recursion of Durbin and Koopman, which inverts nothing.

It carries what the later readings say of the state: the gradient of their log density in its mean, and the curvature.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde._likelihood.statespace.grid import TimeGrid
from jaxsde._likelihood.statespace.history import history_of
from jaxsde._likelihood.statespace.matrices import Normal, sandwich, times, transpose
from jaxsde._likelihood.statespace.model import StateSpaceModel
from jaxsde._likelihood.statespace.outputs import Filtered
from jaxsde._likelihood.statespace.passes import filtered_with_warm_up, scanned_backward, suited
from jaxsde._likelihood.statespace.regime_history import regime_history
from jaxsde._likelihood.statespace.sensitivities import has_heavy_tails
from jaxsde._support.arrays import Array, transposed

_CERTAIN = 30.0  # log odds


class Smoothed(NamedTuple):
    """The moving state at k rows of a series.

    Attributes:
        rows: (k,), in order.
        mean: (k, state size).
        variance: (k, state size).
        offsets: (k, d), what the likeliest regime adds to each row's reading, or 0 if there are no regimes.
    """

    rows: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    offsets: np.ndarray


class _Information(NamedTuple):
    """The gradient of some readings' log density in the mean of the state, and its curvature."""

    gradient: Array
    curvature: Array


def _backward_step(
    _: None, later: _Information, substep: tuple[_Information, Array, Array], is_first: Array
) -> tuple[_Information, _Information]:
    """Return what the readings from this substep on say of the state at its start, as the carry and as the output.

    The substep is what its own reading says, the derivative of the mean at its end, and whether the next one restarts.
    """
    of_reading, transition, is_last = substep
    later = jax.tree.map(lambda array: jnp.where(is_last, 0, array), later)
    gradient = of_reading.gradient + times(transpose(transition), later.gradient)
    total = _Information(gradient, of_reading.curvature + sandwich(transpose(transition), later.curvature))
    return total, total


def _with_events_settled(model: StateSpaceModel, grid: TimeGrid) -> TimeGrid:
    """Return the grid with odds that make the filter take each reading for what it proved to be."""
    if not (model.form.has_events and has_heavy_tails(model.form)):
        return grid
    log_odds = np.zeros((grid.size, 2))
    log_odds[grid.ends_step] = np.where(history_of(model, grid).event_probabilities > 0.5, _CERTAIN, -_CERTAIN)
    return grid.with_substeps(event_log_odds=log_odds)


def _with_regimes_settled(model: StateSpaceModel, grid: TimeGrid) -> tuple[TimeGrid, np.ndarray]:
    """Return the grid with each substep's likeliest regime taken as known, and that regime's offset (substeps, d)."""
    if model.form.regimes is None:
        return grid, np.zeros((grid.size, model.form.dim))
    likeliest = regime_history(model, grid).of_substeps.argmax(axis=1)
    return grid.with_substeps(known_regime=likeliest), model.form.regimes.offset[likeliest]


def _conditioned(law: Normal, information: _Information) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variances of laws (k, ...), given further readings."""
    mean = law.mean + (law.covariance @ information.gradient[..., None])[..., 0]
    covariance = law.covariance - law.covariance @ information.curvature @ law.covariance
    return mean, np.maximum(np.einsum("nkk->nk", covariance), 0)


def smoothed(model: StateSpaceModel, grid: TimeGrid) -> Smoothed:
    """Return the state at every row of the series at which a step of the grid begins or ends."""

    def select(outputs: Filtered) -> tuple[Array, ...]:
        """Pick the laws, and the linear model that the filter followed."""
        return outputs.start, outputs.end, outputs.transition, outputs.gain, outputs.location_score, outputs.precision

    model = suited(model, grid)
    grid, offsets = _with_regimes_settled(model, grid)
    grid = _with_events_settled(model, grid)
    (start, end, transition, gain, score, precision), warm_up = filtered_with_warm_up(model, grid, select)
    size, substeps = model.carried_size, grid.substeps
    to_reading = transition[:, model.read, :size]
    of_reading = _Information((score[:, None] @ to_reading)[:, 0], transposed(to_reading) @ precision @ to_reading)
    is_handed_on = (np.arange(size) < model.form.state_size) | (substeps.remaining[:, None] > 0)
    to_end = (transition[:, :size, :size] - gain[:, :size] @ to_reading) * is_handed_on[..., None]
    is_last = np.append(substeps.restarts[1:], True)

    at_start = scanned_backward(
        _backward_step,
        None,
        lambda lanes: _Information(np.zeros((size, lanes)), np.zeros((size, size, lanes))),
        (of_reading, to_end, is_last),
        warm_up,
    )
    at_end = jax.tree.map(lambda array: (np.roll(array, -1, axis=0).T * ~is_last).T, at_start)

    def at_rows(at_starts: np.ndarray, at_ends: np.ndarray) -> np.ndarray:
        """Return some values where the filter restarts, and then where a step ends."""
        return np.concatenate([at_starts[substeps.restarts], at_ends[grid.ends_step]])

    rows = at_rows(grid.first_rows, grid.last_rows)
    mean, variance = _conditioned(jax.tree.map(at_rows, start, end), jax.tree.map(at_rows, at_start, at_end))
    in_order = np.argsort(rows), slice(model.form.state_size)
    return Smoothed(np.sort(rows), mean[in_order], variance[in_order], at_rows(offsets, offsets)[np.argsort(rows)])
