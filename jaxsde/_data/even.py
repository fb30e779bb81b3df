"""The steps of one evenly sampled path, in no memory, for a series that is too long to be held in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class EvenSteps:
    """Stands for `size` - 1 times `dt`, and then NaN. NumPy's functions make a whole array of it, for the while."""

    dt: float
    size: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, rows: Any) -> np.ndarray:
        if isinstance(rows, slice):
            chosen = range(self.size)[rows]
            steps = np.full(len(chosen), self.dt)
            if self.size - 1 in chosen:
                steps[chosen.index(self.size - 1)] = np.nan
            return steps
        rows = np.asarray(rows)
        steps = np.broadcast_to(self.dt, self.size)[rows]
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return np.where((rows == self.size - 1) | (rows == -1), np.nan, steps)[()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)
