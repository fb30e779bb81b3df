"""The standardised one-step residuals of a fit, which are independent N(0, I) if the model holds.

In shapes, n counts the steps, d the series' columns, and s the coordinates of the state: d, or 2d under inertia.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxsde._data.series import Increments, increment_rows, increments
from jaxsde._functions.frame import evenly_spaced_runs, thinned
from jaxsde._likelihood.finite_step import SHORT_STEP, Pilot, as_steps, relaxations_per_step
from jaxsde._likelihood.statespace.model import relaxation_rates
from jaxsde._likelihood.statespace.outputs import Filtered
from jaxsde._likelihood.statespace.passes import filtered
from jaxsde._likelihood.statespace.predictive import components_in_blocks
from jaxsde._results.estimate import Estimate
from jaxsde._support.arrays import Array
from jaxsde._support.errors import NumericalError
from jaxsde._support.threads import in_order

# A longer series is sampled in blocks spread through it. This many steps already show any fault large enough to matter.
_MAX_STEPS = 40_000
_BLOCK_STEPS = 200  # long beside the lags at which correlation is tested
_CHUNK_STEPS = 4_096  # standardised by one thread at a time
# About how often a step evaluates the drift and the noise, for each coordinate. It decides whether a table pays.
_EVALUATIONS_PER_COORDINATE = 12

_MAX_STATES_FOR_VARIANCE = 2_000  # enough for a mean
_MAX_STATES_FOR_RATE = 1_000  # enough for a median
_CLIP_SDS = 4.0  # residuals are clipped here, so that a few jumps do not set off the other checks

_NUM_SIMULATED_STEPS = 8_000  # their excess kurtosis has a standard error of about 0.05
# A simulated step has this many Euler steps; or under a filter, this many for every few of the filter's substeps.
_SIMULATION_SUBSTEPS = 10
_FILTER_SUBSTEPS_AT_A_TIME = 4

_MIN_PAIRS = 10  # with fewer, an autocorrelation is taken as 0
_TINY = 1e-300  # prevents a division by 0


class Residuals(NamedTuple):
    """These are the residuals of all the steps of a series, or of a sample of a long one, in the order of its rows.

    Attributes:
        values: (n, d), the residuals. Under effects they are the filter's standardised innovations, and where a
            reading's law is a mixture, as under jumps, they are its normal scores.
        rows: (n,), the row of the series at which each step starts; or under effects, at which it ends.
        states: (n, s), the state at which each step starts.
        dt: (n,), the length of each step.
        point_estimate: The fitted drift and noise covariance, as functions of the state.
        relaxations_per_step: The length of a typical step, in units of the drift's fastest relaxation time.
    """

    values: np.ndarray
    rows: np.ndarray
    states: np.ndarray
    dt: np.ndarray
    point_estimate: Pilot
    relaxations_per_step: float

    def clipped(self) -> np.ndarray:
        """Return the residuals, (n, d), with the extreme ones pulled in so that a few jumps cannot sway a test."""
        return np.clip(self.values, -_CLIP_SDS, _CLIP_SDS)

    def mean_noise_variances(self) -> np.ndarray:
        """Return the fitted σ² of each column, (d,), on average over the states."""
        states = thinned(self.states, _MAX_STATES_FOR_VARIANCE)
        return np.einsum("nkk->k", self.point_estimate.covariance(states)) / len(states)


def noise_variances(estimate: Estimate, residuals: Residuals) -> np.ndarray:
    """Return the variance per unit time, (d,), that chance gives each column over one step.

    That is σ², and what any hidden force adds. A short-lived force can stand for all the noise, and leave σ² near 0.
    """
    variances = residuals.mean_noise_variances()
    force = estimate.form.force
    if force is None:
        return variances
    # Over a step Δ, a force of variance v moves the state by a variance of v Δ² if it lasts, and 2 v Δ / rate if not.
    return variances + np.asarray(force.variance * np.minimum(np.median(residuals.dt), 2 / force.rate))


def _standardise(steps: Increments, point_estimate: Pilot, finite_step: bool, paired: bool = False) -> np.ndarray:
    """Return L⁻¹ (Δx/Δt - b) √Δt for each step, (n, d), where b is the drift and LLᵀ the noise's covariance.

    Args:
        steps: The increments.
        point_estimate: The drift and the noise's covariance.
        finite_step: Whether to correct for the step's length, which averages both over the step. If not, they are taken
            at its start, as the Euler likelihood does.
        paired: Whether that average may use two quadrature nodes in place of about 4d, as a short step allows.
    """
    correction = point_estimate if finite_step else None

    def standardise_chunk(first: int) -> np.ndarray:
        """Return the residuals of the chunk of steps that starts at this index."""
        chunk = as_steps(steps.take(slice(first, first + _CHUNK_STEPS)), correction, paired=paired)
        errors = (chunk.rows.velocity - chunk.average(point_estimate.drift)) * np.sqrt(chunk.rows.dt)[:, None]
        noise_factor = np.linalg.cholesky(chunk.average(point_estimate.covariance))
        return np.linalg.solve(noise_factor, errors[..., None])[..., 0]

    return np.concatenate(list(in_order(standardise_chunk, range(0, steps.size, _CHUNK_STEPS))))


def _filter_residuals(estimate: Estimate, max_steps: int) -> Residuals:
    """Return the residuals of a fit with effects: the innovations of its filter, at about `max_steps` steps at most."""

    def select(outputs: Filtered) -> tuple[Array, ...]:
        """Pick the state and the drift's slope in each substep, and what was expected of its reading."""
        of_reading = outputs.error, outputs.error_shift, outputs.whitening, outputs.mixture, outputs.levels
        return outputs.start.mean, outputs.slope, of_reading

    # The filter's time grid may divide each step between readings into several substeps.
    time_grid = estimate.time_grid(most=max_steps)
    substeps = time_grid.substeps
    start_states, jacobians, of_readings = filtered(estimate.state_space_model, time_grid, select)

    if not np.isfinite(start_states).all():
        raise NumericalError("The filter lost the path. Try fewer effects, or mark extreme outliers as NaN.")

    # A step is used if its reading enters the likelihood and has every column.
    is_used = substeps.is_counted & substeps.is_read.all(axis=1)
    errors, shifts, whitening, mixture, levels = jax.tree.map(lambda array: array[is_used], of_readings)
    if shifts is not None:  # beside a wall, the errors themselves are skewed
        errors = errors + shifts
        mixture = mixture and mixture._replace(error=mixture.error + shifts[..., None, None])
    values = np.einsum("nij,nj->ni", whitening, errors)
    if mixture is not None and len(values):
        values = np.concatenate([laws.normal_scores() for laws in components_in_blocks(estimate.form, mixture, levels)])

    state_dim = estimate.domain.dim
    states = start_states[substeps.opens_step, :state_dim][is_used[time_grid.ends_step]]
    dt = substeps.step[is_used]
    typical_rate = np.median(relaxation_rates(thinned(jacobians, _MAX_STATES_FOR_RATE)))
    return Residuals(
        values=values,
        rows=time_grid.last_rows[is_used],
        states=estimate.domain.wrap_angles(states),
        dt=dt,
        point_estimate=estimate.pilot(_EVALUATIONS_PER_COORDINATE * state_dim * len(dt)),
        relaxations_per_step=float(typical_rate * np.median(dt)),
    )


def compute_residuals(estimate: Estimate, sample_factor: int = 1) -> Residuals:
    """Return the residuals of a fit. Of a long series they are a sample, which `sample_factor` makes larger."""
    series = estimate.series
    max_steps = sample_factor * _MAX_STEPS // max(1, series.dim - 1)
    if estimate.filter_setup is not None:
        return _filter_residuals(estimate, max_steps)

    finite_step = estimate.model.finite_step
    step_indices = evenly_spaced_runs(series.num_increments, max_steps, _BLOCK_STEPS)
    steps = increments(series, step_indices)
    point_estimate = estimate.pilot(_EVALUATIONS_PER_COORDINATE * series.dim * len(step_indices))
    rows = increment_rows(series, step_indices)
    relaxations = relaxations_per_step(steps, point_estimate, finite_step)
    paired = series.dim > 2 and relaxations < SHORT_STEP
    values = _standardise(steps, point_estimate, finite_step, paired)
    return Residuals(values, rows, steps.start, steps.dt, point_estimate, relaxations)


def simulated_residuals(estimate: Estimate, observed: Residuals) -> np.ndarray:
    """Return the residuals of steps that are simulated from the fitted SDE, out of the data's own states, as (k, d)."""
    rng = np.random.default_rng(0)
    point_estimate = observed.point_estimate
    dim = estimate.series.dim
    step_indices = rng.integers(len(observed.values), size=_NUM_SIMULATED_STEPS)
    start = observed.states[step_indices]
    dt = observed.dt[step_indices]

    num_substeps = _SIMULATION_SUBSTEPS
    if estimate.filter_setup is not None:
        num_substeps *= math.ceil(
            estimate.series.dt / estimate.filter_setup.longest_substep / _FILTER_SUBSTEPS_AT_A_TIME
        )
    substep = dt[:, None] / num_substeps
    state = start
    for _ in range(num_substeps):
        noise = np.linalg.cholesky(point_estimate.covariance(state)) @ rng.normal(size=(len(dt), dim, 1))
        # Under inertia the state is positions and then velocities, and the drift and the noise act on the velocities.
        # Without it, `position_change` has no columns.
        position_change = state[:, dim:] * substep
        forced_change = point_estimate.drift(state) * substep + noise[..., 0] * np.sqrt(substep)
        state = state + np.hstack([position_change, forced_change])

    rate_of_change = (state - start)[:, -dim:] / dt[:, None]
    steps = Increments(start, rate_of_change, dt, np.ones(len(dt)))
    finite_step = estimate.form.order == 1 and (estimate.model.finite_step or estimate.filter_setup is not None)
    return _standardise(steps, point_estimate, finite_step)


def autocorrelation(values: np.ndarray, rows: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the autocorrelation of each column at one lag, and its z-score, each as (d,).

    Only pairs with no gap between them count. The z-score is valid even when the variance changes over time.

    Args:
        values: (n, d), in the order of the series.
        rows: (n,), the row of the series that each belongs to.
        lag: The lag, in rows.
    """
    centered = values - values.mean(axis=0)
    has_no_gap = rows[lag:] - rows[:-lag] == lag
    products = centered[lag:][has_no_gap] * centered[:-lag][has_no_gap]
    if len(products) < _MIN_PAIRS:
        return np.zeros(values.shape[1]), np.zeros(values.shape[1])
    correlation = products.mean(axis=0) / np.maximum(centered.var(axis=0), _TINY)
    sd_of_sum = np.sqrt(np.maximum(np.sum(products**2, axis=0), _TINY))
    return correlation, products.sum(axis=0) / sd_of_sum
