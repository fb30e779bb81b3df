"""The search for a time that is split over several columns, such as year, month and day.

Such a time is a dictionary from the kind of each component to the index of its column. A kind is a key of `COMPONENTS`,
or "date" for a column of whole dates, or "clock" for a column of times of day.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsde._data.reading import cells
from jaxsde._data.reading.columns import as_text, has_text_dtype, holds_dates, share_matching
from jaxsde._data.reading.date_components import COMPONENTS, MONTHS, are_plausible_years, could_be
from jaxsde._data.reading.packed_dates import time_of_day_layout, unpack
from jaxsde._data.reading.table import Table, bare_name
from jaxsde._support.errors import InputError

SplitTime = dict[str, int]

# The kinds that a time can begin with, and those that can subdivide each kind, in order of preference.
_COARSEST_KINDS = ("date", "year", "doy", "hour")
_SUBDIVISIONS = {
    "year": ("doy", "month", "quarter"),
    "month": ("day",),
    "date": ("clock", "hour"),
    "doy": ("clock", "hour"),
    "day": ("clock", "hour"),
    "hour": ("minute",),
    "minute": ("second",),
}
# The same for columns without names, which only their values can tell apart.
_UNNAMED_SUBDIVISIONS = {
    "year": ("month", "doy"),
    "month": ("day",),
    "day": ("hour",),
    "doy": ("hour",),
    "hour": ("minute",),
    "minute": ("second",),
}
_MAX_UNNAMED_COMPONENTS = 6  # from the year to the second
_SORT_KEY_BASE = 400  # above every component's values, so that they can be the digits of one number
_MAX_BACKWARD_SHARE = 0.05  # a column that sends the time back in more rows than this is no component of it
_QUICK_CHECK_ROWS = 99  # most columns with times of day show one this early
_PACKED_SAMPLE_SIZE = 1000
_NUMBER_BY_NAME = {name: k + 1 for names in (MONTHS, ("q1", "q2", "q3", "q4")) for k, name in enumerate(names)}


def _holds_times_of_day(column: pd.Series) -> bool:
    """Return whether a column is mostly text such as 09:30."""
    return has_text_dtype(column) and share_matching(column, cells.CLOCK.fullmatch) > 0.5


def component_values(table: Table, index: int) -> np.ndarray:
    """Return a column as numbers, counting named months and quarters from 1, or an empty array if it has other text."""
    values = table.numbers_or_empty(index)
    if len(values) or not has_text_dtype(table.columns[index]):
        return values
    text = as_text(table.columns[index])
    values = text.str.lower().str[:3].map(_NUMBER_BY_NAME).to_numpy(dtype=float, na_value=np.nan)
    return values if (np.isnan(values) == text.isna()).all() else values[:0]


def _all_at_midnight(dates: pd.Series) -> bool:
    """Return whether none of pandas' dates has a time of day."""
    dates = dates.dropna()
    return not (dates.dt.normalize() < dates).any()


def _holds_whole_dates(table: Table, index: int) -> bool:
    """Return whether a column holds dates without times of day."""
    column = table.columns[index]
    if column.dtype.kind == "M":
        return _all_at_midnight(column[:_QUICK_CHECK_ROWS]) and _all_at_midnight(column)
    values = table.whole_numbers(index)
    if len(values):
        return "date" in table.names[index].lower() and unpack(values[:_PACKED_SAMPLE_SIZE], "yyyymmdd") is not None
    if not holds_dates(column) or _holds_times_of_day(column):
        return False
    return share_matching(column, lambda cell: re.search(r"\d:\d", cell.removesuffix("00:00:00"))) == 0


def _kind_of_column(table: Table, index: int, earlier_columns: SplitTime) -> str | None:
    """Return the component that a column's name and values suggest, or None.

    `earlier_columns` are those to its left, so that a second column named mm is the minute and not the month again.
    """
    name = bare_name(table.names[index]).lstrip("#")
    kinds = [
        kind
        for kind, component in COMPONENTS.items()
        if re.fullmatch(component.name_pattern, name) and kind not in earlier_columns
    ]
    if "day" in kinds:
        kinds.append("doy")
    for kind in kinds:
        if could_be(kind, component_values(table, index)):
            return kind
    if _holds_whole_dates(table, index):
        return "date"
    if _holds_times_of_day(table.columns[index]):
        return "clock"
    if re.fullmatch("time|hhmm(?:ss)?|hour", name) and time_of_day_layout(table.whole_numbers(index)):
        return "clock"
    return None


def named_components(table: Table, candidates: Sequence[int]) -> SplitTime:
    """Return the first of the candidate columns that could be each component, by its name and its values."""
    components: SplitTime = {}
    for index in candidates:
        kind = _kind_of_column(table, index, components)
        if kind is not None:
            components.setdefault(kind, index)
    return components


def _nested_components(components: SplitTime) -> SplitTime:
    """Return those components that together make one time, each a subdivision of the one before."""
    components = dict(components)
    # A day is the day of its month, or with no month, of its year.
    if "day" in components and "month" in components:
        components.pop("doy", None)
    elif "day" in components:
        components["doy"] = components["day"]
    nested: SplitTime = {}
    next_kinds: tuple[str, ...] = _COARSEST_KINDS
    while available := [kind for kind in next_kinds if kind in components]:
        kind = available[0]
        nested[kind] = components[kind]
        next_kinds = _SUBDIVISIONS.get(kind, ())
    return nested


def _unnamed_components(table: Table, candidates: Sequence[int]) -> SplitTime:
    """Return a column of years and the columns that go on subdividing it, judged by their values alone."""
    integer_columns = [index for index in candidates if table.is_integer(index)]
    year_columns = [index for index in integer_columns if are_plausible_years(table.whole_numbers(index))]
    if not year_columns:
        return {}
    year_column = year_columns[0]
    other_columns = [index for index in integer_columns if index != year_column]
    slowest_first = sorted(other_columns, key=lambda index: np.count_nonzero(np.diff(table.numbers_or_empty(index))))

    components = {"year": year_column}
    finest_kind = "year"
    sort_key = table.numbers_or_empty(year_column)  # orders the rows by the components so far
    for index in slowest_first:
        values = table.numbers_or_empty(index)
        kinds = [kind for kind in _UNNAMED_SUBDIVISIONS.get(finest_kind, ()) if could_be(kind, values)]
        rows_are_told_apart = np.diff(sort_key).all()
        if not kinds or rows_are_told_apart:
            break
        sort_key = sort_key * _SORT_KEY_BASE + values
        if np.mean(np.diff(sort_key) < 0) > _MAX_BACKWARD_SHARE:
            break
        finest_kind = kinds[0]
        components[finest_kind] = index
    return components


def find_split_time(table: Table, candidates: Sequence[int]) -> SplitTime:
    """Return the two or more candidate columns over which the time is split, or {} if it is not."""
    components = _nested_components(named_components(table, candidates))
    if len(components) < 2 and not any(table.names[index] for index in candidates):
        components = _unnamed_components(table, candidates[:_MAX_UNNAMED_COMPONENTS])
    return components if len(components) > 1 else {}


def as_split_time(table: Table, columns: Sequence[int]) -> SplitTime:
    """Return the component that each of these columns is, and raise an `InputError` unless all make one time."""
    for components in (_nested_components(named_components(table, columns)), _unnamed_components(table, columns)):
        if len(components) == len(columns):
            return components
    raise InputError(
        f"{' and '.join(map(table.label, columns))} do not make a time together. Name them year, quarter, month, day, "
        "doy, date, hour, minute or second, with none left out between; or give one column."
    )
