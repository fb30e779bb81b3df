"""The covariance of the steps of fractional Brownian motion, and the whitening of a record that has it."""

import numpy as np
from scipy.linalg import solve_triangular, toeplitz

# Each step is predicted from so many before it. Over 4,000 steps, a longer past adds about 2 to the log-likelihood.
_PAST_STEPS = 64
_SHORTEST_EXPOSURE = 0.02  # of a step: the formula for an exposure is a second difference, which rounding would spoil


def fractional_autocovariance(hurst: float, exposure: float) -> np.ndarray:
    """Return the autocovariance of the steps from lag 0 up, where the motion has the variance t^2H after t steps.

    Each reading is the mean of the motion over `exposure` steps.
    """
    lags = np.arange(-1.0, _PAST_STEPS + 2)
    power = 2 * hurst

    def blurred(width: float) -> np.ndarray:
        """Return the mean of |t|^2H over the differences t between the times of two exposures, at each lag."""
        integrals = np.abs(lags + np.array([[-width], [0], [width]])) ** (power + 2) / (power + 1) / (power + 2)
        return np.diff(integrals, 2, axis=0)[0] / width**2

    if exposure >= _SHORTEST_EXPOSURE:
        mean_squares = blurred(exposure)
    else:
        share = exposure / _SHORTEST_EXPOSURE
        mean_squares = (1 - share) * np.abs(lags) ** power + share * blurred(_SHORTEST_EXPOSURE)
    return np.diff(mean_squares, 2) / 2


def whitened_by_past(table: np.ndarray, place: np.ndarray, autocovariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a table (n, columns) with its rows whitened, and each row's sd given those before it.

    `place` (n,) is the number of rows that come before each without a gap.
    """
    size = min(len(autocovariance), int(place.max()) + 1)
    root = np.linalg.cholesky(toeplitz(autocovariance[:size]))
    whitening = solve_triangular(root, np.eye(size), lower=True, check_finite=False)
    whitened = np.column_stack([np.convolve(column, whitening[-1, ::-1])[: len(table)] for column in table.T])

    # Just after a gap, a row has a shorter past.
    rows = np.flatnonzero(place < size - 1)
    first_rows = rows - place[rows]
    pasts = table[np.minimum(first_rows[:, None] + np.arange(size), len(table) - 1)]
    whitened[rows] = (whitening[place[rows], None] @ pasts)[:, 0]
    return whitened, np.diag(root)[np.minimum(place, size - 1)]
