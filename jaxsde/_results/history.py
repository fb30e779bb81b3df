"""The jumps, the outliers and the volatility along a record, smoothed: that is, given all of its readings.

The *volatility* is the factor by which a changing noise multiplies σσᵀ. Its logarithm takes values on a fixed grid.
"""

from typing import NamedTuple

import numpy as np

from jaxsde._likelihood.hidden.switching import Switching, readings
from jaxsde._likelihood.hidden.system import HiddenSde
from jaxsde._likelihood.hidden.tape import Tape


class History(NamedTuple):
    """What probably happened in each of the n steps of a record, under the point estimate.

    Attributes:
        rows: (n,), the row of the series at which each step ends.
        times: (n,), the time at the middle of each step.
        volatility: (n,), the posterior mean of the volatility, scaled to average 1 over the record.
        log_volatility_sd: (n,), the posterior sd of the logarithm of the volatility.
        event_probabilities: (n, 2), the probability that the step has a jump, and that it ends in an outlier.
        prediction_errors: (n, d), the reading less its prediction. It is 0 where a coordinate was not read.
        occupancy: (grid,), the fraction of the record that was spent at each volatility of the grid.
        final_probabilities: (grid,), the probability of each volatility of the grid at the end of the record.
    """

    rows: np.ndarray
    times: np.ndarray
    volatility: np.ndarray
    log_volatility_sd: np.ndarray
    event_probabilities: np.ndarray
    prediction_errors: np.ndarray
    occupancy: np.ndarray
    final_probabilities: np.ndarray

    @classmethod
    def of(cls, system: HiddenSde, time_grid: Tape) -> "History":
        """Filter the observations on `time_grid` under `system`, and smooth the events and the volatility."""
        assert system.shocks is not None
        predicted = readings(system, time_grid)
        smoothed = Switching(predicted).hindsight(system.shocks)

        probabilities = smoothed.levels  # (n, grid)
        log_volatilities = system.shocks.log_levels(predicted.time)
        mean_volatility = np.sum(probabilities * np.exp(log_volatilities), axis=1)
        mean_log = np.sum(probabilities * log_volatilities, axis=1)
        mean_squared_log = np.sum(probabilities * log_volatilities**2, axis=1)

        # The filter predicts a reading twice: first as if the one before was sound, and last as if it was an outlier.
        restarts_filter = predicted.fresh
        follows_outlier = (np.roll(smoothed.events[:, 1], 1) > 0.5) & ~restarts_filter
        errors = np.where(follows_outlier[:, None], predicted.error[:, -1], predicted.error[:, 0])
        return cls(
            rows=time_grid.ends[time_grid.ends >= 0],
            times=predicted.time,
            volatility=mean_volatility / np.average(mean_volatility, weights=predicted.step),
            log_volatility_sd=np.sqrt(np.maximum(mean_squared_log - mean_log**2, 0)),
            event_probabilities=smoothed.events,
            prediction_errors=errors * predicted.seen,
            occupancy=probabilities.mean(axis=0),
            final_probabilities=probabilities[-1],
        )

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
