"""A regression of one coordinate's steps that a few wild ones cannot bend.

It is on flexible functions of the state and the inputs, and on the last few steps, which stand in for whatever hides
the state, such as measurement noise. The caller makes it robust, by giving the wild steps little weight and refitting.
"""

import numpy as np

from jaxsde._functions.lowrank import inverse_root
from jaxsde._likelihood.screens.columns import Column
from jaxsde._likelihood.screens.signals import Errors

WILD_SDS = 4.5  # sds, beyond which a step is wild: a normal one is so large less than once in 100,000
_SD_PER_MAD = 1.5  # for a normal law, about so many median absolute deviations make an sd
_BULK_QUANTILE = 0.8  # of the steps' sizes: a second measure of their scale, for when most of them are nearly 0
_NUM_LAGS = 3  # earlier steps among the regressors
_NUM_SLOPE_BINS = 12  # of the position, between which the drift's slope is measured

# The regression for the log variance.
_SCORING_STEPS = 3  # of Fisher scoring, which is enough for a screening
_MIN_SQUARE, _MAX_SQUARE = 0.05, 12.0  # a squared standardised error is clipped to these, so that none dominates
_TERM_QUANTILES = (0.003, 0.997)  # and each regressor to these, so that no row has much leverage
_RIDGE = 30.0  # the penalty on its coefficients, in rows' worth, which is divided by the number of terms


def _least_squares(terms: np.ndarray, values: np.ndarray, weights: np.ndarray, ridge: float = 0.0) -> np.ndarray:
    """Return the coefficients of a weighted regression. `ridge`, in rows' worth, shrinks all of them but the first."""
    gram = terms.T @ (terms * weights[:, None])
    penalties = np.append(0, np.diag(gram)[1:]) * ridge / weights.sum()
    root = inverse_root(gram + np.diag(penalties))
    return root @ ((values * weights) @ terms @ root)


class RobustRegression:
    """A regression for the mean and the variance of one coordinate's n steps, which its methods refit in place.

    Each method takes `weights` (n,), which are near 0 for the steps that should not count.

    Attributes:
        column: The steps (`change`), their durations (`length`), how many come before each without a gap (`place`),
            and the functions of the state and the inputs that they are regressed on (`terms`).
        lags: (n, lags), the steps before each, with 0 for any that is wild or lies across a gap.
        signals: (n, q), further regressors that the caller may set, for signals in time. There are none at first.
        errors: (n,), the residuals.
        variance: (n,), the variance of each.
    """

    def __init__(self, column: Column) -> None:
        """Start from the median step, and from a variance that the median absolute deviation gives."""
        self.column = column
        self.signals = column.terms[:, :0]
        self.errors = column.change - np.median(column.change)
        robust_sd = _SD_PER_MAD * np.median(np.abs(self.errors)) or 1.0
        self.variance = robust_sd**2 * column.length

        # Wild steps would have the leverage to explain themselves.
        sizes = np.abs(column.change)
        limit = 2 * WILD_SDS * max(robust_sd, np.quantile(sizes, _BULK_QUANTILE))
        tame_steps = np.where(sizes < limit, column.change, 0)
        lagged = [np.where(column.place >= lag, np.roll(tame_steps, lag), 0) for lag in range(1, _NUM_LAGS + 1)]
        self.lags = np.stack(lagged, axis=1)

    @property
    def terms(self) -> np.ndarray:
        """Return all the regressors, as the columns of one matrix."""
        return np.hstack([self.column.terms, self.lags, self.signals])

    def fit(self, weights: np.ndarray) -> None:
        """Fit the mean by weighted least squares, given the variances, and update `errors`."""
        terms = self.terms
        self.errors = self.column.change - terms @ _least_squares(terms, self.column.change, weights / self.variance)

    def fit_variance(self, weights: np.ndarray, volatility: np.ndarray) -> None:
        """Fit the log variance to the state, the inputs, the step's length and the error bars, and update `variance`.

        `volatility` (n,) is a known factor on each step's variance, which the fit leaves out.
        """
        column = self.column
        error_bar_term = np.log(column.bar_variances.sum(axis=0) / np.median(self.variance) + 1)
        terms = np.column_stack([column.terms / column.length[:, None], np.log(column.length), error_bar_term])
        centred = terms[:, 1:] - terms[:, 1:].mean(axis=0)
        terms[:, 1:] = np.clip(centred, *np.quantile(centred, _TERM_QUANTILES, axis=0))

        log_variance = np.log(self.variance / column.length)  # for a step of unit length
        for _ in range(_SCORING_STEPS):
            squares = self.errors**2 / volatility / column.length * np.exp(-log_variance)
            working_response = log_variance + np.clip(squares, _MIN_SQUARE, _MAX_SQUARE) - 1
            log_variance = terms @ _least_squares(terms, working_response, weights, _RIDGE / terms.shape[1])
        self.variance = np.exp(log_variance) * column.length

    def reversion_per_step(self, weights: np.ndarray) -> float:
        """Return the share of a displacement that one step undoes, at a typical state."""
        column = self.column
        state_terms = slice(column.num_state_terms)
        coefficients = _least_squares(self.terms, column.change, weights / self.variance)
        fitted = column.terms[:, state_terms] @ coefficients[state_terms]
        bins = np.array_split(np.argsort(column.position), _NUM_SLOPE_BINS)
        step_differences = np.diff([fitted[rows].mean() for rows in bins])
        position_differences = np.diff([column.position[rows].mean() for rows in bins])
        return float(np.median(-step_differences / np.maximum(position_differences, 1e-300)))

    def standardised(self, weights: np.ndarray) -> Errors:
        """Return the errors, scaled to variance 1, of the regression without `signals`, in which to look for some."""
        root_weights = np.sqrt(weights / self.variance)
        terms = np.hstack([self.column.terms, self.lags]) * root_weights[:, None]
        return Errors.of(self.column.change * root_weights, terms, root_weights * self.column.length, self.column.axis)
