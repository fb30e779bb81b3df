"""A record and its *replicates*: records like it that are simulated from the fit, each under one posterior draw."""

from typing import NamedTuple

import numpy as np


class Excerpt(NamedTuple):
    """Some n rows of a series, or all of them. Where rows were cut out of a path, what follows counts as a new path.

    Attributes:
        rows: (n,), their numbers in the series, in order.
        values: (n, d), the readings, with NaN where one is missing.
        times: (n,), the time since the first row of the series.
        path_starts: (paths,), the index among the n of the first row of each path.
    """

    rows: np.ndarray
    values: np.ndarray
    times: np.ndarray
    path_starts: np.ndarray

    @property
    def path_of_row(self) -> np.ndarray:
        """The index of the path that each row is on, (n,)."""
        return np.searchsorted(self.path_starts, np.arange(len(self.rows)), side="right") - 1

    @property
    def spans(self) -> np.ndarray:
        """The time from each row to the next, (n,), which is NaN at the end of a path."""
        spans = np.append(np.diff(self.times), np.nan)
        spans[self.path_starts - 1] = np.nan
        return spans


class Replicates(NamedTuple):
    """Replicates of an excerpt of the record.

    Attributes:
        record: The excerpt.
        values: (replicates, n, d), the simulated readings. They are missing where the record's are.
    """

    record: Excerpt
    values: np.ndarray
