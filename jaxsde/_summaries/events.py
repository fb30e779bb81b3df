"""List the jumps and the outliers that probably occurred in a record."""

from dataclasses import dataclass

import numpy as np

from jaxsde._data.series import Series, row_times
from jaxsde._model.effects.component import component_of
from jaxsde._model.effects.composition import structure_of
from jaxsde._results.estimate import Estimate


@dataclass(frozen=True)
class Event:
    """A jump or an outlier that is more probable than not, as `fit.summary().events` lists it.

    Attributes:
        kind: "jump" or "outlier".
        row: The row of the series, counted from 0: the first after a jump, or the outlier itself.
        time: The time of that row, since the first row.
        date: Its date in UTC, or "" if the series has no dates.
        probability: The probability of the event, given the whole record.
        size: The reading less its prediction, d numbers.

    Example:
        With `fit` a fit that has neither jumps nor outliers among its effects, there are none:

        >>> [(event.row, event.size) for event in fit.summary().events if event.kind == "jump"]
        []
    """

    kind: str
    row: int
    time: float
    date: str
    probability: float
    size: tuple[float, ...]

    def __str__(self) -> str:
        """Return the date, or else the row, with the size in brackets."""
        when = self.date or f"row {self.row:,}"
        sizes = ", ".join(f"{size:+.3g}" for size in self.size)
        return f"{when} ({sizes})"


def _dates(series: Series, rows: np.ndarray) -> list[str]:
    """Return the date of each of `rows` as text, to the millisecond at most; or "" for each if the series has none."""
    if series.dates is None:
        return [""] * len(rows)
    stamps = np.round(series.dates[rows] * 1e3).astype("datetime64[ms]")
    return [text.replace("T", " ") for text in np.datetime_as_string(stamps, "auto")]


def _event_names(estimate: Estimate) -> tuple[str, str]:
    """Return what the fit's effects call a jump and an outlier, in the order of `History`."""
    jump_name = outlier_name = ""
    for effect in estimate.effects:
        form = structure_of((effect,), estimate.series.dim)
        if form.jumps is not None:
            jump_name = component_of(effect).event_name
        if form.outliers is not None:
            outlier_name = component_of(effect).event_name
    return jump_name, outlier_name


def probable_events(estimate: Estimate) -> tuple[Event, ...]:
    """Return the jumps and the outliers that are more probable than not, in the order of the rows."""
    if not estimate.form.has_events:
        return ()
    history = estimate.history
    names = _event_names(estimate)
    steps, kinds = np.nonzero(history.event_probabilities > 0.5)
    rows = history.rows[steps]
    times = row_times(estimate.series, rows)
    dates = _dates(estimate.series, rows)
    return tuple(
        Event(
            kind=names[kind],
            row=int(row),
            time=float(time),
            date=date,
            probability=float(history.event_probabilities[step, kind]),
            size=tuple(history.prediction_errors[step].tolist()),
        )
        for step, kind, row, time, date in zip(steps, kinds, rows, times, dates, strict=True)
    )
