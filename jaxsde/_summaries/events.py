"""When the jumps and outliers probably fell."""

from dataclasses import dataclass

import numpy as np

from jaxsde._data.series import row_times
from jaxsde._model.effects.choice import among
from jaxsde._model.effects.jumps import Jumps
from jaxsde._model.effects.outliers import Outliers
from jaxsde._results.estimate import Estimate


@dataclass(frozen=True)
class Event:
    kind: str  # "jump" or "outlier"
    row: int  # of the series, from 0: the first after a jump, or the outlier itself
    time: float  # from the first row
    date: str  # in UTC, or "" if the series has none
    probability: float
    size: tuple[float, ...]  # the reading less what was expected

    def __str__(self) -> str:
        sizes = ", ".join(f"{own:+.3g}" for own in self.size)
        return f"{self.date or f'row {self.row:,}'} ({sizes})"


def events(estimate: Estimate) -> tuple[Event, ...]:
    """Those that are more probable than not, in the order of the rows."""
    if not among(estimate.effects, (Jumps, Outliers)):
        return ()
    history, series = estimate.history, estimate.series
    steps, kinds = np.nonzero(history.event_probabilities > 0.5)
    rows, dates = history.rows[steps], [""] * len(steps)
    if series.dates is not None:
        stamps = np.round(series.dates[rows] * 1e3).astype("datetime64[ms]")
        dates = [own.replace("T", " ") for own in np.datetime_as_string(stamps, "auto")]
    each = zip(steps, kinds, rows, row_times(series, rows), dates, strict=True)
    return tuple(
        Event(
            ("jump", "outlier")[kind],
            int(row),
            float(time),
            date,
            float(history.event_probabilities[step, kind]),
            tuple(history.prediction_errors[step].tolist()),
        )
        for step, kind, row, time, date in each
    )
