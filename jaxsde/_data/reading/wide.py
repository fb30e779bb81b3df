"""Tables in wide format, which have a column for each month or for each path."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsde._data.reading.date_components import MONTHS
from jaxsde._data.reading.table import Table, bare_name

# The letter x, y or z, standing apart from any other letters of a name.
_AXIS = re.compile(r"(?:^|(?<=[\W_\d]))([xyz])(?=$|[\W_\d])", re.I)
_MIN_ENGLISH_MONTHS = 8  # of the twelve names; other languages share about so many with English
_MAX_COLUMNS_WITH_NUMBERED_MONTHS = 15  # in a wider table, columns named 1 to 12 are more likely paths
# The range in which a column of consecutive numbers beside twelve months is taken for years.
_YEARS_AFTER = 500
_YEARS_BEFORE = 3000


def _month_columns(table: Table) -> list[int]:
    """Return the twelve adjacent columns, after at least one other, that could be the months, or []."""
    names = [name.lower().rstrip(".") for name in table.names]
    month_numbers = [str(month) for month in range(1, 13)]
    for first in range(1, len(names) - 11):
        twelve_names = names[first : first + 12]
        num_english = sum(name[:3] == month for name, month in zip(twelve_names, MONTHS, strict=True))
        are_numbered = [name.lstrip("m0") for name in twelve_names] == month_numbers
        if num_english >= _MIN_ENGLISH_MONTHS or (are_numbered and len(names) <= _MAX_COLUMNS_WITH_NUMBERED_MONTHS):
            return list(range(first, first + 12))
    if len(names) in (13, 14) and not any(names):  # a year, its months, and perhaps their mean
        return list(range(1, 13))
    return []


def _are_consecutive_years(values: np.ndarray) -> bool:
    """Return whether whole numbers could be years, most of which follow one another."""
    if len(values) < 2 or not _YEARS_AFTER < values.min() <= values.max() < _YEARS_BEFORE:
        return False
    return bool(np.median(np.abs(np.diff(values))) == 1)


def stack_months(table: Table) -> Table:
    """Return a table with a row for each year and a column for each month as one with the columns year, month and x.

    Any other table is returned as it is.
    """
    month_columns = _month_columns(table)
    if not month_columns:
        return table
    year_column = month_columns[0] - 1
    years = table.whole_numbers(year_column)
    if not _are_consecutive_years(years):
        return table

    # The rows without a year sort last, and are cut off.
    rows = np.argsort(table.numbers_or_empty(year_column), kind="stable")[: len(years)]
    values = np.column_stack([table.numbers(index) for index in month_columns])[rows].ravel()
    columns = [
        pd.Series(np.repeat(np.sort(years), 12)),
        pd.Series(np.tile(np.arange(1, 13), len(years))),
        pd.Series(values),
    ]
    notes = [*table.notes, "the table has a year in each row and a month in each column, and was read as one series"]
    next_column = month_columns[-1] + 1
    if next_column < len(table.names):
        notes.append(f"{table.label(next_column)} is no month, and was left out")
    line_numbers = None if table.line_numbers is None else np.repeat(table.line_numbers[rows], 12)
    return Table(columns, ["year", "month", "x"], line_numbers, notes=notes)


def _split_at_axis(name: str) -> tuple[str, str]:
    """Return the coordinate and the path in a name such as nose_x. The coordinate is "" if there is no x, y or z."""
    match = _AXIS.search(name)
    return (match[1], _AXIS.sub("", name)) if match else ("", name)


def _split_at_number(name: str) -> tuple[str, str]:
    """Return the coordinate and the path in a name such as angle_2."""
    return re.sub(r"[\W_]*\d+", "", name), "".join(re.findall(r"\d+", name))


def group_by_path(table: Table, state: Sequence[int]) -> tuple[np.ndarray, list[str]]:
    """Group the columns of the state into paths by their names: x1, y1, x2, y2 are two paths of two coordinates.

    If the names form no such grid, each column is a path of one coordinate.

    Returns:
        The position in `state` of each coordinate of each path, (paths, coordinates), and the coordinates' names.
    """
    names = [bare_name(table.names[index]) for index in state]
    for split_name in (_split_at_axis, _split_at_number):
        pairs = [split_name(name) for name in names]
        coordinates = list(dict.fromkeys(coordinate for coordinate, _ in pairs))
        paths = list(dict.fromkeys(path for _, path in pairs))
        is_full_grid = len(set(pairs)) == len(pairs) == len(coordinates) * len(paths)
        if all(coordinates) and len(paths) > 1 and is_full_grid:
            position_of = {pair: position for position, pair in enumerate(pairs)}
            positions = np.array([[position_of[coordinate, path] for coordinate in coordinates] for path in paths])
            return positions, coordinates if len(coordinates) > 1 else ["x"]
    return np.arange(len(state))[:, None], ["x"]


def stack_paths(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return paths that stand side by side as one below the other, by the `positions` from `group_by_path`."""
    num_coordinates = positions.shape[1]
    return values[:, positions].swapaxes(0, 1).reshape(-1, num_coordinates)
