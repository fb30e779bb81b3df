"""The mean squared displacement of paths that lie end to end, at lags that are counted in rows."""

import numpy as np

from jaxsde._data.angles import wrap


def pair_starts(path_starts: np.ndarray, num_rows: int, lag: int, max_pairs: int) -> np.ndarray:
    """Return at most `max_pairs` rows, evenly spaced, that are on the same path as the row `lag` later."""
    stride = -(-num_rows // max_pairs)
    rows = np.arange(0, num_rows - lag, stride)
    path_stops = np.append(path_starts, num_rows)[np.searchsorted(path_starts, rows, side="right")]
    return rows[rows + lag < path_stops]


def mean_squared_displacement(before: np.ndarray, after: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Return the mean square (..., d) of the change between pairs of readings, which are both (..., pairs, d).

    An angle moves the shortest way round. A pair with a missing value is left out, and with no pair the result is NaN.
    """
    squares = wrap(after - before, periods) ** 2
    is_known = np.isfinite(squares)
    num_pairs = is_known.sum(axis=-2)
    return np.sum(squares, axis=-2, where=is_known) / np.where(num_pairs > 0, num_pairs, np.nan)
