"""Whether the values lie on a lattice."""

from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series, increment_rows, increments
from jaxsde._functions.frame import spread_blocks

_MOST_ROWS = 40_000


class Rounding(NamedTuple):
    spacing: np.ndarray  # (d,), or 0
    unmoved: np.ndarray  # (d,), the share of steps that are exactly 0
    rows: np.ndarray  # at which the steps that were looked at begin

    @property
    def variance(self) -> np.ndarray:
        return self.spacing**2 / 12


def rounding_of(series: Series) -> Rounding:
    chosen = spread_blocks(series.num_increments, _MOST_ROWS, _MOST_ROWS // 100)
    rows = increments(series, chosen)
    levels = [np.unique(column) for column in rows.start.T]
    spacing = np.array([np.median(np.diff(own)) if 1 < len(own) < len(rows.dt) / 3 else 0.0 for own in levels])
    return Rounding(spacing, np.mean(rows.velocity == 0, axis=0), increment_rows(series, chosen))
