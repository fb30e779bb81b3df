"""The warning about sentinels: numbers such as -999 that seem to mark missing values, but were not declared to."""

from collections.abc import Sequence

import numpy as np

from jaxsde._data.reading.table import Table
from jaxsde._support.errors import DataWarning, warn

# With either sign.
_USUAL_SENTINELS = np.array(
    [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768, 65535]
)
_SMALLEST_FILL_VALUE = 1e20  # netCDF files and climate models fill with numbers this large or larger
_TOLERANCE = 1e-7  # relative: a file may hold a sentinel in single precision
# How far a sentinel lies from all the other values, in multiples of their range. An unusual one must also recur.
_MIN_DISTANCE_IF_USUAL = 0.5
_MIN_DISTANCE_IF_UNUSUAL = 3
_MIN_COUNT_IF_UNUSUAL = 3


def _looks_like_sentinel(extreme: float, count: int, values: np.ndarray) -> bool:
    """Return whether the least or the greatest of some finite values, which occurs `count` times, stands far apart."""
    is_usual = (
        np.isclose(abs(extreme), _USUAL_SENTINELS, rtol=_TOLERANCE, atol=0).any()
        or abs(extreme) >= _SMALLEST_FILL_VALUE
    )
    if len(values) - count < 2 or (not is_usual and count < _MIN_COUNT_IF_UNUSUAL):
        return False
    other_values = values[values != extreme]
    distance = np.abs(other_values - extreme).min()
    min_distance = _MIN_DISTANCE_IF_USUAL if is_usual else _MIN_DISTANCE_IF_UNUSUAL
    return bool(distance > min_distance * np.ptp(other_values) > 0)


def warn_of_sentinels(table: Table, indices: Sequence[int], values: np.ndarray) -> None:
    """Warn of each likely sentinel in `values`, which has a column for each of the table's `indices`, and note it."""
    for index, column in zip(indices, values.T, strict=True):
        all_finite = np.isfinite(column.sum())
        finite_values = np.ascontiguousarray(column) if all_finite else column[np.isfinite(column)]
        if not len(finite_values):
            continue
        for extreme in {finite_values.min(), finite_values.max()}:
            count = int(np.count_nonzero(finite_values == extreme))
            if _looks_like_sentinel(extreme, count, finite_values):
                message = (
                    f"In {table.label(index)}, {extreme:g} stands {count:,} time(s), far from "
                    f"the other values. If it marks a missing value, add --missing={extreme:.10g}."
                )
                table.notes.append(message)
                warn(message, DataWarning)
