"""Find whether the values of a series were rounded to a lattice, and how coarsely."""

from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series, increment_rows, increments
from jaxsde._functions.frame import evenly_spaced_runs

# Of a longer series, so many steps are enough to look at. They are taken in runs from all along it.
_MAX_ROWS = 40_000
_RUN_LENGTH = 400
_MIN_REPEATS = 3  # values count as rounded if each occurs more often than this on average


class Rounding(NamedTuple):
    """The evidence that a series was rounded.

    Attributes:
        spacing: (d,), the spacing of each coordinate's lattice, or 0 if it has none.
        zero_step_share: (d,), the share of steps that are exactly 0.
        rows: The rows of the series at which the steps that were looked at begin.
    """

    spacing: np.ndarray
    zero_step_share: np.ndarray
    rows: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        """Return the variance (d,) of a rounding error that is uniform over one spacing."""
        return self.spacing**2 / 12


def _lattice_spacing(values: np.ndarray) -> float:
    """Return the median gap between the distinct values, or 0 if they repeat too seldom to have been rounded."""
    distinct = np.unique(values)
    if 1 < len(distinct) < len(values) / _MIN_REPEATS:
        return np.median(np.diff(distinct))
    return 0.0


def rounding_of(series: Series) -> Rounding:
    """Return the evidence of rounding in each coordinate of a series."""
    indices = evenly_spaced_runs(series.num_increments, _MAX_ROWS, _RUN_LENGTH)
    rows = increments(series, indices)
    spacing = np.array([_lattice_spacing(values) for values in rows.start.T])
    return Rounding(spacing, np.mean(rows.velocity == 0, axis=0), increment_rows(series, indices))
