"""The order of a table's rows and the time steps between them, from its time columns or from a given step."""

from typing import NamedTuple

import numpy as np

from jaxsde._data.reading.clock import read_clock
from jaxsde._data.reading.options import Options
from jaxsde._data.reading.ordering import NO_TRACK, Paths, TimedRows, untimed_paths
from jaxsde._data.reading.roles import AGE
from jaxsde._data.reading.selection import Selection
from jaxsde._data.reading.stamps import read_times
from jaxsde._data.reading.table import Table
from jaxsde._support import validate
from jaxsde._support.errors import DataWarning, InputError, warn

# A last row is taken for a total only in a table so long that this is no accident, and if it stands out in size.
_MIN_ROWS_WITH_TOTAL = 10
_MIN_TOTAL_RATIO = 1.5  # to the largest of the values just above it
_ROWS_COMPARED_WITH_TOTAL = 1000
_TOTAL_TOLERANCE = 1e-4  # relative, since the file's numbers are rounded
_NOTEWORTHY_RESCALING = 0.01  # a `dt` that differs from the time column's step by more than this, relatively


class Timing(NamedTuple):
    """When each of the n rows of some paths was recorded.

    Attributes:
        paths: The table's rows, by path and then by time.
        steps: (n,), the time from each row to the next. The entry at the end of a path means nothing.
        unit: The unit of time, or "" if it is not known.
        holes: (n,), true where a step is too long to be an increment. None without a time column.
        origins: The time of the first row of each path. None without a time column.
        dates: (n,), in seconds since 1970, if the times are dates.
    """

    paths: Paths
    steps: np.ndarray
    unit: str
    holes: np.ndarray | None = None
    origins: np.ndarray | None = None
    dates: np.ndarray | None = None

    def repeated(self, count: int) -> "Timing":
        """Return the timing of `count` columns that share this one, once they are laid end to end."""

        def tile(array: np.ndarray | None) -> np.ndarray | None:
            """Repeat an array, if there is one."""
            return None if array is None else np.tile(array, count)

        paths = Paths(np.tile(self.paths.rows, count), np.tile(self.paths.is_start, count))
        steps = np.tile(self.steps, count)
        return Timing(paths, steps, self.unit, tile(self.holes), tile(self.origins), tile(self.dates))


def _ends_on_total(values: np.ndarray) -> bool:
    """Return whether the last row, with no label to say so, is the sum of the others."""
    last_row = values[-1]
    if len(values) < _MIN_ROWS_WITH_TOTAL or not last_row.all():
        return False
    largest_above = np.nan_to_num(np.abs(values[-_ROWS_COMPARED_WITH_TOTAL:-1])).max(axis=0)
    if not (np.abs(last_row) > _MIN_TOTAL_RATIO * largest_above).any():
        return False
    sums = np.nansum(values[:-1], axis=0)
    return bool((np.abs(last_row - sums) <= _TOTAL_TOLERANCE * np.abs(last_row)).all())


def _check_for_age(table: Table, time_columns: list[int], options: Options) -> None:
    """Warn if the time is named like an age but not declared as one, or raise an error if its column was guessed."""
    name_and_unit = f"{table.names[time_columns[0]]} {table.units.get(time_columns[0], '')}"
    if options.age or not AGE.search(name_and_unit):
        return
    label = " with ".join(map(table.label, time_columns))
    message = f"The time, {label}, looks like an age. If it counts back from the present, add --age."
    if options.time is None:
        raise InputError(f"{message} If it runs forward, name it with --time.")
    warn(message, DataWarning)


def _timing_from_step(table: Table, tracks: np.ndarray, dt: float | None, options: Options) -> Timing:
    """Return the timing of a table without a time column, from the user's step `dt` or else from the file's."""
    step = dt or table.dt
    if step is None:
        raise InputError(
            f"No time step: give --dt, or name the time column with --time. The columns are {table.column_listing()}."
        )
    paths = untimed_paths(table, tracks, options.age)
    return Timing(paths, np.full(len(paths.rows), validate.positive("dt", step)), options.time_unit or "")


def read_timing(table: Table, selection: Selection, values: np.ndarray, options: Options) -> Timing:
    """Arrange a table's rows into paths, and return them with their steps. `values` is the state in each row.

    If the user gives a step as well as a time column, the column decides the order and the holes, and is rescaled to
    that step.
    """
    dt = None if options.dt is None else validate.positive("dt", options.dt)
    tracks = selection.tracks
    if _ends_on_total(values):
        table.notes.append(f"{table.row_label(len(values) - 1)} is the sum of the rows above it, and was left out")
        tracks = np.append(tracks[:-1], NO_TRACK)
    if selection.time is None:
        return _timing_from_step(table, tracks, dt, options)

    _check_for_age(table, selection.time_columns, options)
    note = f"time is {' with '.join(map(table.label, selection.time_columns))}"
    table.notes.append(f"{note}, an age, so it runs backward" if options.age else note)
    times, unit, dates = read_times(table, selection.time, tracks, values, options.day_first, options.time_unit)
    if options.age:
        times = -times
        dates = None
    other_columns = table.columns_except({*selection.track_columns, *selection.time_columns})
    paths = TimedRows(table, times, values, tracks, selection.track_columns, other_columns).paths()
    clock = read_clock(paths.arrange(times), ~paths.is_start[1:], table.notes)

    steps = clock.steps
    time_scale = 1.0
    if dt is not None and len(steps):
        if clock.even_step is None:
            raise InputError(
                "The time column is uneven, so one --dt cannot describe it. Leave --dt out; or if the rows are in "
                "order and truly even, add --time none."
            )
        steps = steps / clock.even_step * dt
        time_scale = dt / clock.even_step
        unit = options.time_unit or ""
        if abs(time_scale - 1) > _NOTEWORTHY_RESCALING:
            table.notes.append(f"a step of {clock.even_step:.6g} in the time column is taken as {dt:.6g}")
    return Timing(
        paths,
        steps=np.append(steps, np.nan),
        unit=unit,
        holes=np.append(clock.holes, False),
        origins=times[paths.rows[paths.is_start]] * time_scale,
        dates=None if dates is None else paths.arrange(dates),
    )
