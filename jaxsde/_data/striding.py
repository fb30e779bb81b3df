"""Lengthen the time step of a series by keeping only one row in several."""

from dataclasses import replace

import numpy as np

from jaxsde._data.series import Series, usable


def strided(series: Series, stride: int) -> Series:
    """Keep every `stride`-th row of each unbroken run of the series.

    The count starts afresh after each gap, so that none of the longer steps spans one. The inputs of a kept row become
    their mean over that row and those dropped after it.
    """
    if stride == 1:
        return series
    rows = np.arange(len(series.steps))
    follows_break = np.isnan(np.roll(series.steps, 1))
    run_starts = np.maximum.accumulate(np.where(follows_break, rows, 0))
    kept_rows = np.flatnonzero((rows - run_starts) % stride == 0)
    rows_merged = np.diff(kept_rows, append=len(rows))
    thinned_series = replace(
        series,
        values=series.values[kept_rows],
        steps=np.add.reduceat(series.steps, kept_rows),
        spans=None if series.spans is None else np.add.reduceat(series.spans, kept_rows),
        errors=None if series.errors is None else series.errors[kept_rows],
        dates=None if series.dates is None else series.dates[kept_rows],
        inputs=None if series.inputs is None else np.add.reduceat(series.inputs, kept_rows) / rows_merged[:, None],
        path_starts=np.searchsorted(kept_rows, series.path_starts),
        notes=(*series.notes, f"stride {stride}: one point in {stride} is used"),
    )
    return usable(thinned_series)
