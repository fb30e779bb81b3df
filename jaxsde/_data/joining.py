"""Join several series, such as those of several files, so that they become the paths of one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsde._data.series import Series, row_times, spans
from jaxsde._support.errors import InputError

_MAX_NOTES = 12  # of those that only some of the series have; the others are just counted


def joined(series_list: Sequence[Series], labels: Sequence[str]) -> Series:
    """Lay the series end to end, as the paths of one.

    Args:
        series_list: The series. Their columns are put in the order of the first's.
        labels: What to call each series in notes and error messages, such as the name of its file.

    Raises:
        InputError: If they differ in their columns, inputs, periods or units, or if only some have error bars.
    """
    if len(series_list) == 1:
        return series_list[0]
    aligned = []
    for series, label in zip(series_list, labels, strict=True):
        reordered = _with_column_order(series, series_list[0].names)
        _require_agreement(series_list[0], reordered, label)
        aligned.append(reordered)

    first_rows = np.cumsum([0, *(len(series.values) for series in aligned[:-1])])
    path_starts = [first_row + series.path_starts for first_row, series in zip(first_rows, aligned, strict=True)]
    has_spans = any(series.spans is not None for series in aligned)
    return replace(
        aligned[0],
        values=_concatenated(aligned, "values"),
        steps=_concatenated(aligned, "steps"),
        errors=_concatenated(aligned, "errors"),
        dates=_concatenated(aligned, "dates"),
        inputs=_concatenated(aligned, "inputs"),
        path_starts=np.concatenate(path_starts),
        spans=np.concatenate([spans(series) for series in aligned]) if has_spans else None,
        origins=_origins(aligned),
        # A unit that is not stated is empty, so `max` picks one that is.
        time_unit=max(series.time_unit for series in aligned),
        units=max(series.units for series in aligned),
        notes=_notes(aligned, labels),
    )


def _with_column_order(series: Series, names: tuple[str, ...]) -> Series:
    """Return the series with its columns in the order of `names`, or unchanged if it has other columns."""
    if set(series.names) != set(names):
        return series
    order = [series.names.index(name) for name in names]
    return replace(
        series,
        values=series.values[:, order],
        names=names,
        periods=series.periods[order],
        errors=None if series.errors is None else series.errors[:, order],
        units=tuple(series.units[k] for k in order) if series.units else (),
    )


def _require_agreement(first: Series, series: Series, label: str) -> None:
    """Raise an `InputError` unless `series` can share a fit with `first`. A unit stated by only one is allowed."""

    def require_equal(subject: str, expected: Sequence[Any], actual: Sequence[Any]) -> None:
        """Raise an `InputError` that names `subject` if the two differ."""
        if expected != actual:
            expected_text = ", ".join(map(str, expected)) or "none"
            actual_text = ", ".join(map(str, actual)) or "none"
            raise InputError(
                f"{label} has {subject} {actual_text}, where the first has {expected_text}. The paths of one fit must "
                "agree in that: see --columns, --time-unit and --errors."
            )

    require_equal("the columns", first.names, series.names)
    require_equal("the inputs", first.input_names, series.input_names)
    require_equal("the periods", first.periods.tolist(), series.periods.tolist())
    if first.units and series.units:
        require_equal("the units", first.units, series.units)
    if first.time_unit and series.time_unit:
        require_equal("the unit of time", [first.time_unit], [series.time_unit])
    first_bars = "none" if first.errors is None else "given"
    series_bars = "none" if series.errors is None else "given"
    require_equal("error bars", [first_bars], [series_bars])


def _concatenated(series_list: Sequence[Series], field_name: str) -> Any:
    """Return one field of all the series, end to end, or None if any of them lacks it."""
    arrays = [getattr(series, field_name) for series in series_list]
    if any(array is None for array in arrays):
        return None
    return np.concatenate(arrays)


def _origins(series_list: Sequence[Series]) -> np.ndarray | None:
    """Return the time at which each path starts, or None if some series has no time stamps.

    A series with dates counts its origins from its own first date. So if all have dates, they are put on one clock.
    """
    origins = [series.origins for series in series_list if series.origins is not None]
    if len(origins) < len(series_list):
        return None
    dates_by_series = [series.dates for series in series_list if series.dates is not None]
    if len(dates_by_series) < len(series_list):
        return np.concatenate(origins)
    total_duration = sum(np.ptp(row_times(series)) for series in series_list)
    total_seconds = sum(map(np.ptp, dates_by_series))
    units_per_second = total_duration / max(total_seconds, 1e-300)
    start_dates = [dates[series.path_starts] for dates, series in zip(dates_by_series, series_list, strict=True)]
    return units_per_second * (np.concatenate(start_dates) - dates_by_series[0][0])


def _notes(series_list: Sequence[Series], labels: Sequence[str]) -> tuple[str, ...]:
    """Return the notes that all the series share, and then the first few others, each with its series' label."""
    shared = [note for note in series_list[0].notes if all(note in series.notes for series in series_list)]
    labelled: list[str] = []
    for series, label in zip(series_list, labels, strict=True):
        labelled.extend(f"{label}: {note}" for note in series.notes if note not in shared)
    notes = shared + labelled[:_MAX_NOTES]
    if len(labelled) > _MAX_NOTES:
        notes.append(f"and {len(labelled) - _MAX_NOTES:,} further notes")
    return tuple(notes)
