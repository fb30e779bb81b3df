"""The choice of a table's columns for each role: as the user's options say, and by a guess where they say nothing."""

from typing import Any, NamedTuple

import numpy as np

from jaxsde._data.reading import roles
from jaxsde._data.reading.options import Options
from jaxsde._data.reading.ordering import track_numbers
from jaxsde._data.reading.split_time import SplitTime, as_split_time, find_split_time
from jaxsde._data.reading.table import Table
from jaxsde._support.errors import InputError


class Selection(NamedTuple):
    """The indices of the columns that have each role.

    Attributes:
        state: The coordinates of the state.
        time: The column of times, or the columns over which the time is split, or None.
        track_columns: The columns that say which path a row belongs to.
        tracks: For each row, the number of its track in those columns, or -1 if it has none.
        errors: The error bars: none, one for all coordinates, or one for each.
        inputs: The measured drivers.
    """

    state: list[int]
    time: int | SplitTime | None
    track_columns: list[int]
    tracks: np.ndarray
    errors: list[int]
    inputs: list[int]

    @property
    def time_columns(self) -> list[int]:
        """All the columns that hold the time or a component of it."""
        return _time_columns(self.time)


def _time_columns(time: int | SplitTime | None) -> list[int]:
    """Return the columns of a time as a list, whether there are none, one or several."""
    if time is None:
        return []
    return [time] if isinstance(time, int) else list(time.values())


def _requested_columns(table: Table, option: Any) -> list[int]:
    """Return the columns that an option names. The word none names no column, unless one has that name."""
    if option is None or option is False:
        return []
    if isinstance(option, str) and option.lower() == "none" and "none" not in map(str.lower, table.names):
        return []
    return table.find_all(option)


def _requested_time(table: Table, time_columns: list[int], assigned: list[int]) -> int | SplitTime | None:
    """Return the time that the user's columns stand for.

    A single column that is the coarsest component of a split time, such as its year, brings the others with it.
    """
    if not time_columns:
        return None
    if len(time_columns) > 1:
        return as_split_time(table, time_columns)
    time_column = time_columns[0]
    candidates = sorted([time_column, *table.columns_except(assigned)])
    split_time = find_split_time(table, candidates)
    coarsest_column = next(iter(split_time.values()), None)
    return split_time if coarsest_column == time_column else time_column


def select_columns(table: Table, options: Options) -> Selection:
    """Return the columns for each role, and add a note to the table on what was guessed."""
    state = _requested_columns(table, options.columns)
    track_columns = _requested_columns(table, options.track)
    errors = _requested_columns(table, options.errors)
    inputs = _requested_columns(table, options.inputs)
    time_columns = _requested_columns(table, options.time)
    distinct_errors = dict.fromkeys(errors)  # several coordinates may share their error bars
    assigned = [*state, *track_columns, *inputs, *distinct_errors, *time_columns]
    if len(set(assigned)) < len(assigned) or (options.columns is not None and not state):
        raise InputError(
            "Name at least one column, and each only once among --columns, --inputs, --errors, --time and --track."
        )

    if options.track is None and not table.wide:
        track_columns = roles.guess_tracks(table, assigned)
        if track_columns:
            table.notes.append(f"{' with '.join(map(table.label, track_columns))} names the paths")
    tracks = track_numbers(table, track_columns)
    # A number for each pair of a track and a run. The tracks go from -1 up, so they take max + 2 values.
    paths = tracks if table.run_numbers is None else tracks + (tracks.max() + 2) * table.run_numbers

    if options.time is None:
        has_step = (options.dt or table.dt) is not None
        time = roles.guess_time(table, [*assigned, *track_columns], paths, has_step)
    else:
        time = _requested_time(table, time_columns, assigned)
    assigned += [*track_columns, *_time_columns(time)]

    guessed_errors = roles.guess_error_columns(table, assigned) if options.errors is None else {}
    if options.columns is None:
        state = roles.guess_state(table, [*assigned, *guessed_errors.values()], paths)
        if not table.wide:
            roles.check_state_size(table, state)
    errors = errors or roles.error_columns_of_state(table, state, guessed_errors)
    return Selection(state, time, track_columns, tracks, errors, inputs)
