"""The time of each row as a number, from one column or several, which hold numbers, dates or packed digits."""

from typing import NamedTuple

import numpy as np

from jaxsde._data.arrays import seconds_since_1970
from jaxsde._data.reading import elapsed, packed_dates
from jaxsde._data.reading.columns import as_text, has_number_dtype, holds_dates
from jaxsde._data.reading.date_components import COMPONENTS, stamps_from_components
from jaxsde._data.reading.dates import Stamps, parse_dates
from jaxsde._data.reading.split_time import SplitTime, component_values
from jaxsde._data.reading.table import Table, unit_in_name
from jaxsde._support.errors import InputError

_SAMPLE_SIZE = 200  # the first rows, from which a column of numbers is judged to be packed dates
_MIN_SAMPLE_SIZE = 4  # fewer could be valid dates by chance


class Times(NamedTuple):
    """The time of each of a table's n rows.

    Attributes:
        values: (n,), with NaN where a row has no time.
        unit: The unit of `values`, or "" if it is not known.
        dates: (n,), in seconds since 1970, if the times are dates.
    """

    values: np.ndarray
    unit: str
    dates: np.ndarray | None = None


def holds_stamps(table: Table, index: int) -> bool:
    """Return whether a column holds dates or times of day, or packed digits that can be nothing else."""
    column = table.columns[index]
    if not has_number_dtype(column):
        return holds_dates(column)
    sample = column.iloc[:_SAMPLE_SIZE].dropna().to_numpy(dtype=float)
    if len(sample) < _MIN_SAMPLE_SIZE or not (sample % 1 == 0).all():
        return False
    num_digits = len(f"{sample.max():.0f}")
    layout = packed_dates.LAYOUT_BY_LENGTH.get(num_digits, "")
    return len(layout) >= packed_dates.UNMISTAKABLE_LENGTH and packed_dates.unpack(sample, layout) is not None


def _stamps_of_column(table: Table, index: int, day_first: bool | None, layout: str = "") -> Stamps | None:
    """Return the time stamps in a column, or None if it holds plain numbers.

    `layout` says how any digits are packed, such as "yyyymmdd". Without one, that is guessed.
    """
    if holds_dates(table.columns[index]):
        return parse_dates(table.columns[index], day_first, table.cell_labeller(index))
    values = table.numbers(index)
    stamps = None
    if layout:
        stamps = packed_dates.unpack(values, layout)
    elif guess := packed_dates.guess_packed_stamps(values, table.names[index]):
        stamps, layout = guess
    if stamps is None:
        return None
    table.notes.append(f"the digits of {table.label(index)} were read as {layout}")
    return Stamps(stamps, stamps)


def _date_or_clock_stamps(table: Table, index: int, kind: str, day_first: bool | None) -> np.ndarray:
    """Return the local stamps in the column that holds a split time's whole dates or its times of day."""
    if kind == "date":
        layout = "yyyymmdd"
    else:
        if not table.is_numeric(index):  # beside a date, 09:30 can only be hours and minutes
            table.columns[index] = as_text(table.columns[index]).str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
        layout = packed_dates.time_of_day_layout(table.numbers_or_empty(index))
    stamps = _stamps_of_column(table, index, day_first, layout)
    if stamps is None:
        raise InputError(f"Not all of {table.label(index)} is a {kind} like its first rows. Mend it.")
    return stamps.local


def _stamps_of_split_time(table: Table, columns: SplitTime, day_first: bool | None) -> Stamps:
    """Return the time stamps that several columns make together."""
    components = {kind: component_values(table, index) for kind, index in columns.items() if kind in COMPONENTS}
    with np.errstate(invalid="ignore"):
        stamps = stamps_from_components(components) if components else np.zeros(table.size, "timedelta64[us]")
    has_all_components = np.isfinite(sum(components.values()))
    is_impossible = np.isnat(stamps) & has_all_components
    if is_impossible.any():
        label_cell = table.cell_labeller(columns["day"])
        raise InputError(f"{label_cell(int(np.argmax(is_impossible)))} is a day that its month lacks. Mend it.")
    for kind in ("clock", "date"):
        if kind in columns:
            stamps = _date_or_clock_stamps(table, columns[kind], kind, day_first) + stamps
    return Stamps(stamps, stamps)


def _on_one_clock(
    stamps: Stamps, is_present: np.ndarray, paths: np.ndarray, readings: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Return the stamps that are present, on a clock that goes back neither at midnight nor when summer time ends."""
    local = stamps.local
    if stamps.has_zone:
        return elapsed.local_or_utc(stamps.instants[is_present], local[is_present])
    if (local[1:] > local[:-1]).all():
        return local
    if local.dtype.kind == "m":  # times of day without dates
        return elapsed.unwrap_midnight(local[is_present], paths[is_present], notes)
    return elapsed.undo_clock_changes(local[is_present], paths[is_present], readings[is_present], notes)


def read_times(
    table: Table,
    time: int | SplitTime,
    paths: np.ndarray,
    readings: np.ndarray,
    day_first: bool | None,
    unit: str | None,
) -> Times:
    """Return the time of each row. Plain numbers stand as they are, and dates count from the earliest.

    Args:
        table: A table of n rows.
        time: The column of times, or the columns over which the time is split.
        paths: (n,), the number of each row's path.
        readings: (n, d), the state.
        day_first: Whether 01/02/2024 is in February. None decides from the column.
        unit: For dates, the unit to count in; for numbers, the name of their unit. None decides from the table.
    """
    if isinstance(time, int):
        stamps = _stamps_of_column(table, time, day_first)
        if stamps is None:
            return Times(table.numbers(time), unit or table.units.get(time) or unit_in_name(table.names[time]))
    else:
        stamps = _stamps_of_split_time(table, time, day_first)
    is_present = ~np.isnat(stamps.instants)
    if not is_present.any():
        raise InputError("Too few points: no row has a time. Check --time.")
    present_stamps = _on_one_clock(stamps, is_present, paths, readings, table.notes)
    present_times, unit = elapsed.elapsed_times(present_stamps, unit, table.notes)
    present_dates = seconds_since_1970(present_stamps)
    if is_present.all():
        return Times(present_times, unit, present_dates)

    times, dates = np.full((2, table.size), np.nan)
    times[is_present] = present_times
    if present_dates is None:
        return Times(times, unit)
    dates[is_present] = present_dates
    return Times(times, unit, dates)
