"""The regimes along a record, as users see them: in the order of their levels.

The *level* of a regime is the mean of the record once it has settled in that regime. The readings just after a switch
are still on their way from the last level.
"""

from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series
from jaxsde._likelihood.statespace.regime_history import RegimeHistory
from jaxsde._model.effects.component import RegimeLevels
from jaxsde._model.effects.form import Switching

_BATCHES = 20  # of equal weight within a regime, between which the error of its level is taken
_SETTLING_SHARE = 0.3  # of a regime's mean dwell time, which leaves three quarters of its rows
_LEAST_SHARE = 1e-6  # of a column's variance, within a regime


class RecordRegimes(NamedTuple):
    """The K regimes of a record. The arrays have the form's order of the regimes.

    Attributes:
        probabilities: (rows, K), that of each regime at each row, given all the readings.
        means: (K, d), the levels.
        variances: (K, d), the variance about each of all the readings in its regime.
        standard_errors: (K, d), those of the levels.
        order: (K,), the regimes from the lowest level of the first column to the highest; or if they differ only
            in their noise, from the quietest to the loudest.
        has_levels: Whether they differ in more than their noise, so that a position says something of the regime.
    """

    probabilities: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    standard_errors: np.ndarray
    order: np.ndarray
    has_levels: bool

    @property
    def levels(self) -> RegimeLevels:
        """The levels, in order."""
        return RegimeLevels(self.order, self.means[self.order], self.standard_errors[self.order])

    def given_positions(self, positions: np.ndarray) -> np.ndarray:
        """Return the probability (k, K) of each regime at some positions (k, d), of which nothing else is known.

        The readings in each regime are taken to be normal. A coordinate that is NaN says nothing.
        """
        deviances = (positions[:, None] - self.means) ** 2 / self.variances + np.log(self.variances)
        of_positions = -np.nansum(deviances, axis=2) / 2 if self.has_levels else np.zeros(deviances.shape[:2])
        log_weights = np.log(self.probabilities.mean(axis=0)) + of_positions
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _settled_probabilities(series: Series, switching: Switching, history: RegimeHistory) -> np.ndarray:
    """Return about the probability (k, K) that each row is in a regime, and has been there for a while."""
    longest_lag = np.median(np.diff(series.path_starts, append=len(series.values))) / 2
    lags = np.minimum(_SETTLING_SHARE / -np.diag(switching.rates) / series.dt, longest_lag).astype(int)
    first_of_path = series.path_starts[np.searchsorted(series.path_starts, history.rows, side="right") - 1]
    settled = history.of_rows.copy()
    for share in (0.5, 1.0):
        earlier_rows = np.maximum(history.rows[:, None] - (share * lags).astype(int), first_of_path[:, None])
        earlier = np.take_along_axis(history.of_rows, np.searchsorted(history.rows, earlier_rows), axis=0)
        settled = np.minimum(settled, earlier)
    return settled


def _mean_and_error(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the weighted mean of one column's readings, and its standard error by batch means."""
    weights = weights / weights.sum()
    mean = weights @ values
    batch = np.minimum((np.cumsum(weights) * _BATCHES).astype(int), _BATCHES - 1)
    batch_sums = np.bincount(batch, weights * (values - mean))
    return float(mean), float(np.sqrt(np.sum(batch_sums**2) * _BATCHES / (_BATCHES - 1)))


def record_regimes(series: Series, switching: Switching, history: RegimeHistory) -> RecordRegimes:
    """Return the regimes of a series, from the smoothed probabilities at the rows that the filter reaches."""
    values = np.asarray(series.values)
    settled = _settled_probabilities(series, switching, history)
    means, variances, standard_errors = np.zeros((3, len(switching.rates), series.dim))
    for regime, k in np.ndindex(means.shape):
        is_read = np.isfinite(values[history.rows, k])
        readings = values[history.rows[is_read], k]
        means[regime, k], standard_errors[regime, k] = _mean_and_error(readings, settled[is_read, regime])
        mean_square = np.average((readings - means[regime, k]) ** 2, weights=history.of_rows[is_read, regime])
        variances[regime, k] = max(mean_square, _LEAST_SHARE * readings.var())

    # Regimes that differ only in their noise have levels that differ by chance. They go from the quietest.
    order = np.argsort(means[:, 0] if switching.moves_mean else switching.noise)
    regimes = RecordRegimes(history.of_rows, means, variances, standard_errors, order, switching.moves_mean)
    probabilities = regimes.given_positions(values)
    probabilities[history.rows] = history.of_rows
    return regimes._replace(probabilities=probabilities)
