"""Hold the time steps of one evenly sampled path without an array, for a series that is too long for the memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class EvenSteps:
    """A stand-in for the array [dt, dt, ..., dt, NaN], which is indexed as that array would be.

    The last entry is NaN because no step starts at the last row. A NumPy function that is given this object builds the
    whole array for the length of the call.

    Attributes:
        dt: The time step.
        size: The length of the array, which is the number of rows of the path.
    """

    dt: float
    size: int

    def __len__(self) -> int:
        """Return the length of the array."""
        return self.size

    def __getitem__(self, rows: Any) -> np.ndarray:
        """Return the steps at `rows`, which is a slice, an integer, an array of integers or a boolean mask."""
        last_row = self.size - 1
        if isinstance(rows, slice):
            row_range = range(self.size)[rows]
            steps = np.full(len(row_range), self.dt)
            if last_row in row_range:
                steps[row_range.index(last_row)] = np.nan
            return steps
        rows = np.asarray(rows)
        steps = np.broadcast_to(self.dt, self.size)[rows]
        if rows.dtype == bool:
            rows = np.flatnonzero(rows)
        is_last = (rows == last_row) | (rows == -1)
        return np.where(is_last, np.nan, steps)[()]  # [()] gives a scalar for a single row

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """Build the whole array."""
        return np.asarray(self[:], dtype)
