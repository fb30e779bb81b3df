"""Estimate the hidden path behind a series, by Kalman filtering and smoothing under a fit's point estimate."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxsde._data.series import Series, stretch, wrap
from jaxsde._likelihood.statespace.matrices import Normal
from jaxsde._likelihood.statespace.passes import filtered
from jaxsde._likelihood.statespace.smoother import smoothed
from jaxsde._planning.statespace.setup import read_under
from jaxsde._results.estimate import Estimate
from jaxsde._support.errors import NumericalError

# After this many steps the filter has forgotten where it began, so the last state needs no earlier readings.
_FORGETTING_STEPS = 4_000


class States(NamedTuple):
    """The hidden path at each row of the series, with a band, as `Fit.states` returns it.

    Under inertia each array has 2d columns: the positions, and then the velocities.

    Attributes:
        mean: (rows, d), the mean of the hidden state, given all the readings.
        lower: (rows, d), the lower end of the band, which is normal and symmetric about the mean.
        upper: (rows, d), its upper end.

    Example:
        With `noisy_fit` a fit of one coordinate that was read with measurement noise:

        >>> mean, lower, upper = noisy_fit.states()
        >>> mean.shape == noisy_fit.series.values.shape
        True
        >>> bool((lower <= mean).all() and (mean <= upper).all())
        True
    """

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def has_reading_errors(estimate: Estimate) -> bool:
    """Return whether the fit lets a reading be in error, so that the smoothed path does not pass through them all."""
    has_error_bars = read_under(estimate.series, estimate.effects).errors is not None
    return has_error_bars or bool(estimate.form.error_variance.any()) or estimate.form.outliers is not None


def _isolated_moments(estimate: Estimate, series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of the state at each row, (rows, s), as if the row had no neighbour.

    A coordinate that was read has the reading and its measurement variance. Any other has the centre and the variance
    of all the states of the record.
    """
    model = estimate.state_space_model
    error_bars = read_under(series, estimate.effects).errors
    bar_variance = np.zeros_like(series.values) if error_bars is None else error_bars**2
    velocity_columns = (0, 0), (0, estimate.domain.num_velocities)
    readings = np.pad(series.values, velocity_columns, constant_values=np.nan)
    error_variance = np.maximum(model.form.error_variance, model.form.error_floor)
    reading_variance = np.pad(error_variance + bar_variance, velocity_columns)
    is_unread = np.isnan(readings)
    return np.where(is_unread, model.center, readings), np.where(is_unread, model.scale**2, reading_variance)


def hidden_states(estimate: Estimate, prob: float, num_rows: int | None = None) -> States:
    """Return the smoothed path at each row of the series, with a band of probability `prob`.

    With `num_rows`, it covers only that many rows from the first, and is conditioned on those alone.

    Raises:
        NumericalError: If the filter loses the path.
    """
    series = estimate.series if num_rows is None else stretch(estimate.series, 0, num_rows)
    if estimate.filter_setup is None and not np.isnan(series.values).any():
        return States(series.values.copy(), series.values.copy(), series.values.copy())

    state_dim = estimate.domain.dim
    mean, variance = _isolated_moments(estimate, series)
    smoothed_path = smoothed(estimate.state_space_model, estimate.time_grid(series, every_row=True))
    mean[smoothed_path.rows] = smoothed_path.mean[:, :state_dim]
    mean[smoothed_path.rows, : series.dim] += smoothed_path.offsets
    variance[smoothed_path.rows] = smoothed_path.variance[:, :state_dim]
    if not np.isfinite(mean + variance).all():
        raise NumericalError("The filter lost the path. Check the series for extreme outliers, and mark them as NaN.")

    # An angle stays in the same turn as its reading. With no reading, it is folded into the range of the data.
    near_reading = series.values + wrap(mean[:, : series.dim] - series.values, series.periods)
    mean = estimate.domain.wrap_angles(mean)
    mean[:, : series.dim] = np.where(np.isnan(near_reading), mean[:, : series.dim], near_reading)
    half_width = ndtri((1 + prob) / 2) * np.sqrt(variance)
    states = States(mean, mean - half_width, mean + half_width)
    if estimate.form.walls is None:
        return states
    offsets = np.zeros(series.values.shape)
    offsets[smoothed_path.rows] = smoothed_path.offsets
    low, high = estimate.form.walls.positions[:, None] + offsets
    return States(*(np.clip(path, low, high) for path in states))


def final_state_moments(estimate: Estimate) -> Normal:
    """Return the filter's mean and covariance of the state at the last reading that ends a step.

    The state is the positions, then any velocities, then any hidden force.
    """
    size = estimate.form.state_size
    time_grid = estimate.time_grid(tail=_FORGETTING_STEPS)
    means, covariances = filtered(estimate.state_space_model, time_grid, lambda outputs: outputs.end)
    return Normal(means[-1, :size], covariances[-1, :size, :size])
