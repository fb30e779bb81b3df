"""From a table and a user's options to a series."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsde._data.arrays import default_names
from jaxsde._data.reading import wide
from jaxsde._data.reading.options import Options
from jaxsde._data.reading.periods import read_periods
from jaxsde._data.reading.selection import Selection, select_columns
from jaxsde._data.reading.sentinels import warn_of_sentinels
from jaxsde._data.reading.table import Table
from jaxsde._data.reading.timing import Timing, read_timing
from jaxsde._data.series import Series, cut_series, with_errors
from jaxsde._support import validate
from jaxsde._support.errors import InputError

_MAX_LISTED_ERROR_COLUMNS = 12  # in a note


class _Coordinates(NamedTuple):
    """The d coordinates of the state over n rows, in the order of the paths.

    Attributes:
        values: (n, d), with NaN where one is missing.
        error_sds: (n, d), the error bars as standard deviations, if there are any.
        names: The name of each coordinate.
        units: The unit of each, or "".
        periods: (d,), 0 where a coordinate is not periodic.
    """

    values: np.ndarray
    error_sds: np.ndarray | None
    names: tuple[str, ...]
    units: tuple[str, ...]
    periods: np.ndarray


def _keep_row_range(table: Table, first: int | None, last: int | None) -> None:
    """Drop the rows before the first and after the last, which count from 1. None leaves that end open."""
    num_rows = table.size
    start = 0 if first is None else validate.whole("The first row", first) - 1
    stop = validate.whole("The last row", last) if last else last
    rows = range(num_rows)[start:stop]
    if not rows:
        raise InputError(f"--rows selects nothing: the file has {num_rows:,} rows of data.")
    table.keep_rows(slice(start, stop))
    table.notes.append(f"rows {rows[0] + 1:,} to {rows[-1] + 1:,} of {num_rows:,} are used")


def _coordinate_names(table: Table, state: list[int]) -> tuple[str, ...]:
    """Return a name for each column of the state. Columns that share a name get their positions added to it."""
    names = [table.names[index] or default for index, default in zip(state, default_names(len(state)), strict=True)]
    return tuple(
        f"{name} ({index + 1})" if names.count(name) > 1 else name for name, index in zip(names, state, strict=True)
    )


def _error_sds(table: Table, selection: Selection, rows: np.ndarray) -> np.ndarray:
    """Return the error bars in these rows, as standard deviations of shape (rows, coordinates)."""
    num_coordinates = len(selection.state)
    if len(selection.errors) not in (1, num_coordinates):
        raise InputError(
            f"--errors names {len(selection.errors)} columns for {num_coordinates} coordinates. "
            "Give one, or one for each."
        )
    labels = map(table.label, selection.errors[:_MAX_LISTED_ERROR_COLUMNS])
    table.notes.append(f"error bars are {', '.join(labels)}")
    sds = validate.error_bars(np.column_stack([table.numbers(index) for index in selection.errors]))[rows]
    return np.broadcast_to(sds, (len(rows), num_coordinates))


def _logarithm(table: Table, state: list[int], values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the logarithm of `values`, which come from the table's `rows` and `state` columns and must be positive."""
    if (values <= 0).any():
        row, coordinate = np.argwhere(values <= 0)[0]
        raise InputError(
            f"--log needs positive values, but {table.label(state[coordinate])} holds {values[row, coordinate]:g} at "
            f"{table.row_label(rows[row])}. Leave --log out, or declare the value with --missing."
        )
    return np.log(values)


def _read_coordinates(table: Table, selection: Selection, options: Options) -> tuple[_Coordinates, Timing]:
    """Return the columns of the state in the order of the paths, and when their rows were recorded."""
    state = selection.state
    values = np.stack([table.numbers(index) for index in state], axis=1)
    timing = read_timing(table, selection, values, options)
    rows = timing.paths.rows
    values = timing.paths.arrange(values)
    warn_of_sentinels(table, state, values)
    error_sds = _error_sds(table, selection, rows) if selection.errors else None
    units = tuple(table.units.get(index, "") for index in state)
    if options.log:
        values = _logarithm(table, state, values, rows)
        units = ("",) * len(state)
        if error_sds is not None:
            error_sds = error_sds / np.exp(values)  # by the delta method, sd(log x) = sd(x) / x
    periods = read_periods(table, state, values, options.periodic)
    return _Coordinates(values, error_sds, _coordinate_names(table, state), units, periods), timing


def _stack_paths(
    table: Table, state: list[int], side_by_side: _Coordinates, timing: Timing
) -> tuple[_Coordinates, Timing]:
    """Lay the paths of a wide table, which stand side by side, end to end. Return their coordinates and timing."""
    positions, names = wide.group_by_path(table, state)
    num_paths = len(positions)
    if num_paths > 1:
        table.notes.append(f"{num_paths:,} paths were read side by side")
    periods_by_path = [tuple(side_by_side.periods[path]) for path in positions]
    units_by_path = [tuple(side_by_side.units[position] for position in path) for path in positions]
    if len(set(periods_by_path)) > 1 or len(set(units_by_path)) > 1:
        raise InputError(
            "The columns differ in units or periods, so they are not paths of one coordinate. Leave --paths out."
        )
    coordinates = _Coordinates(
        values=wide.stack_paths(side_by_side.values, positions),
        error_sds=None if side_by_side.error_sds is None else wide.stack_paths(side_by_side.error_sds, positions),
        names=tuple(names),
        units=units_by_path[0],
        periods=side_by_side.periods[positions[0]],
    )
    return coordinates, timing.repeated(num_paths)


def _note_unusable_rows(table: Table, values: np.ndarray, path_starts: np.ndarray) -> None:
    """Add notes on the rows that lack a value, and on the paths of a single row."""
    if np.isnan(values.sum()):  # quicker than a look at each row
        num_incomplete = int(np.isnan(values).any(axis=1).sum())
        if num_incomplete:
            table.notes.append(f"{num_incomplete:,} of {len(values):,} rows lack a value")
    path_lengths = np.diff(path_starts, append=len(values))
    num_single = int(np.sum(path_lengths == 1))
    if num_single:
        table.notes.append(f"{num_single:,} of {len(path_starts):,} tracks have one point, and so no increment")


def _with_input_columns(series: Series, table: Table, input_columns: list[int], rows: np.ndarray) -> Series:
    """Return the series with these columns and rows of the table as its measured drivers."""
    inputs = np.column_stack([table.numbers(index) for index in input_columns])[rows]
    warn_of_sentinels(table, input_columns, inputs)
    names = tuple(table.names[index] or f"u{k + 1}" for k, index in enumerate(input_columns))
    return replace(series, inputs=inputs, input_names=names)


def to_series(table: Table, options: Options) -> tuple[Series, np.ndarray]:
    """Return the series that a table holds, and the table's row behind each of its rows. The table is altered.

    The series is not yet checked for its length or its inputs, since the series of other files may join it.
    """
    if options.rows is not None:
        _keep_row_range(table, *options.rows)
    if options.paths is not None:
        table.wide = True
    if options.columns is None and not table.wide:
        table = wide.stack_months(table)
    selection = select_columns(table, options)
    coordinates, timing = _read_coordinates(table, selection, options)
    if table.wide:
        coordinates, timing = _stack_paths(table, selection.state, coordinates, timing)

    rows = timing.paths.rows
    path_starts = np.flatnonzero(timing.paths.is_start)
    _note_unusable_rows(table, coordinates.values, path_starts)
    names = tuple(f"log {name}" for name in coordinates.names) if options.log else coordinates.names
    series = cut_series(coordinates.values, timing.steps, path_starts, names, coordinates.periods, timing.holes)
    if selection.inputs:
        series = _with_input_columns(series, table, selection.inputs, rows)
    series = replace(
        series,
        time_unit=timing.unit,
        origins=timing.origins,
        dates=timing.dates,
        notes=tuple(table.notes),
        units=coordinates.units if any(coordinates.units) else (),
    )
    if coordinates.error_sds is not None:
        series = with_errors(series, coordinates.error_sds)
    return series, rows
