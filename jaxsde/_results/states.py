"""The hidden path of a fit, under its point estimate."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxsde._data.series import Series, stretch, wrap
from jaxsde._likelihood.hidden.passes import filtered
from jaxsde._likelihood.hidden.small_matrices import Law
from jaxsde._likelihood.hidden.smoother import smoothed
from jaxsde._planning.hidden.knobs import read_under
from jaxsde._results.estimate import Estimate
from jaxsde._support.errors import NumericalError

_TAIL = 4_000  # steps, after which the filter has forgotten where it began


class States(NamedTuple):
    """The hidden path at each row of the series, with a band. Each is (rows, d), or (rows, 2d) under inertia."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _unlinked(estimate: Estimate, series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances for rows with no neighbour: the reading if there is one, else the states at large."""
    system = estimate.system
    errors = read_under(series, estimate.effects).errors
    variance = system.knobs.reading_variance + (np.zeros_like(series.values) if errors is None else errors**2)
    wider = (0, 0), (0, estimate.domain.velocities)
    values = np.pad(series.values, wider, constant_values=np.nan)
    center, scale, _ = system.surroundings
    return np.where(np.isnan(values), center, values), np.where(np.isnan(values), scale**2, np.pad(variance, wider))


def hidden_states(estimate: Estimate, prob: float, rows: int | None = None) -> States:
    """With `rows`, of so many from the first, given those alone."""
    series, size = estimate.series if rows is None else stretch(estimate.series, 0, rows), estimate.domain.dim
    if estimate.hidden is None and not np.isnan(series.values).any():
        return States(*(series.values.copy() for _ in range(3)))
    mean, variance = _unlinked(estimate, series)
    found = smoothed(estimate.system, estimate.tape(series, every_row=True))
    mean[found.rows], variance[found.rows] = found.mean[:, :size], found.variance[:, :size]
    if not np.isfinite(mean + variance).all():
        raise NumericalError("The filter lost the path. Check the series for extreme outliers, and mark them as NaN.")
    # An angle stays in the turn of its reading.
    turned = series.values + wrap(mean[:, : series.dim] - series.values, series.periods)
    mean = estimate.domain.folded(mean)
    mean[:, : series.dim] = np.where(np.isnan(turned), mean[:, : series.dim], turned)
    reach = ndtri((1 + prob) / 2) * np.sqrt(variance)
    return States(mean, mean - reach, mean + reach)


def last_law(estimate: Estimate) -> Law:
    """Of the moving state, at the last reading that ends a step."""
    size = estimate.layout.moving
    *_, chunk = filtered(estimate.system, estimate.tape(tail=_TAIL))
    mean, covariance = chunk.outcome.after
    return Law(mean[-1, :size], covariance[-1, :size, :size])
