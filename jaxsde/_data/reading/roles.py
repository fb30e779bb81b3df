"""Guesses at what each column of a table is: the time, the label of a path, the state, error bars, or none of these.

Throughout, `assigned` lists the columns that already have a role, and `paths` holds the number of each row's path.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsde._data.reading.clock import is_even
from jaxsde._data.reading.columns import holds_dates, holds_numbers
from jaxsde._data.reading.split_time import SplitTime, find_split_time, named_components
from jaxsde._data.reading.stamps import holds_stamps
from jaxsde._data.reading.table import Table, bare_name
from jaxsde._data.series import MAX_DIM
from jaxsde._support.errors import InputError

# The names of a column of times, and of one that counts back from the present.
TIME = re.compile(
    r"(?:^|[\W_])(?:time|times|timestamp|stamp|epoch|m?jd|date|datetime|year|age|frame|zeit|seconds)(?:$|[\W_])"
    r"|^tt?(?:$|[\s_(\[/])",
    re.I,
)
AGE = re.compile(r"(?:^|[\W_])(?:age|bp|b2k)(?:$|[\W_])", re.I)
_PATH_WORD = (
    "track|traj|trajectory|path|particle|run|trial|rep|replicate|replica|walker|subject|individual|animal|cell|"
    "molecule|bead|object|series|episode"
)
# The names of a column that says which path a row belongs to, and those of them that may instead name a count.
TRACK = re.compile(
    rf"id|(?:{_PATH_WORD})(?:[\W_]*(?:id|no\.?|nr|num|number|idx|index|n°|(?:local.)?identifier))?", re.I
)
_COUNTABLE = re.compile("particle|individual|animal|cell|molecule|bead|object|series|run", re.I)
# The names of other columns that are no measurements.
_ID = re.compile(r"(?i:(?:.*[\W_])?(?:id|idx|index|label))|.*[a-z]I[dD]")
_ROW_NUMBER = re.compile(r"|index|idx|row|no\.?|n|#|step|sample", re.I)
_FRAME = re.compile(r"(?:.*[\W_])?(?:frames?|slice)(?:[\W_]*(?:no|nr|num|number|idx|index|count))?", re.I)
_QUALITY = re.compile(r"(?:.*[\W_])?(?:likelihood|confidence|conf|quality|flags?|qc)", re.I)
# The names of error bars: with the name of their column in a group, as x_err and sd_x have it, or without.
_ERROR_WORD = r"(?:err|errs|error|errors|e|sd|std|stdev|stderr|se|sem|sigma|unc|uncertainty)"
_ERROR_OF_COLUMN = re.compile(rf"(.+?)(?:[\W_]+{_ERROR_WORD}|err|error)|{_ERROR_WORD}[\W_]+(.+)")
_ERROR_ALONE = re.compile(r"err|errors?|error.?bars?|sd|std|stdev|stderr|sem|sigma|unc|uncertainty|±|\+/-")

_QUICK_CHECK_ROWS = 2_000  # enough to rule most columns out as times
_MIN_STEPS_PER_RESTART = 4  # a column that turns back more often is no clock
_MAX_DISTINCT_LABEL_SHARE = 0.9  # a column with a new value in nearly every row labels no paths
_MIN_CONSTANT_ROWS = 4  # fewer may be equal by chance
_MAX_NEGATIVE_ERROR_SHARE = 0.1  # a few negative error bars may mark missing values, but more are residuals
_CALENDAR_KINDS = ("year", "month", "day", "doy", "hour", "quarter")


def _wanders_from_the_start(values: np.ndarray, paths: np.ndarray) -> bool:
    """Return whether a long column often rises and often falls in its first rows, which spares a look at the others."""
    if len(values) <= 4 * _QUICK_CHECK_ROWS or paths[0] != paths[_QUICK_CHECK_ROWS]:
        return False
    in_first_path = paths[:_QUICK_CHECK_ROWS] == paths[0]
    changes = np.diff(values[:_QUICK_CHECK_ROWS][in_first_path])
    return bool(min(np.sum(changes > 0), np.sum(changes < 0)) > _QUICK_CHECK_ROWS / 8)


def _changes_within_paths(values: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Return the change of each value from the one before it in its path."""
    if paths.any():
        return pd.Series(values).groupby(paths).diff().to_numpy()[1:]
    changes = np.diff(values)
    return np.diff(values[np.isfinite(values)]) if np.isnan(changes).any() else changes


def _is_monotonic(values: np.ndarray, paths: np.ndarray) -> bool:
    """Return whether a column only rises or only falls within each path, or is a clock that restarts a few times."""
    if len(values) < 3 or _wanders_from_the_start(values, paths):
        return False
    if (values[1:] > values[:-1]).all():
        return True
    changes = _changes_within_paths(values, paths)
    rises = changes[changes > 0]
    falls = changes[changes < 0]
    if not len(rises) or not len(falls):
        return len(rises) + len(falls) > 0
    # A clock that starts again goes back by many of its steps, and then keeps its pace.
    return bool(
        _MIN_STEPS_PER_RESTART * len(falls) < len(rises)
        and is_even(np.append(0, np.cumsum(rises)))
        and falls.max() < -2 * rises[0]
    )


def _is_named_for_time(table: Table, index: int) -> bool:
    """Return whether a column's name, or any alias, suggests a time."""
    return any(TIME.search(names[index]) for names in (table.names, *table.aliases))


def _rises_by_one(table: Table, index: int) -> bool:
    """Return whether a column holds consecutive whole numbers."""
    values = table.whole_numbers(index)
    return len(values) > 2 and bool((np.diff(values) == 1).all())


def _is_row_number(table: Table, index: int) -> bool:
    """Return whether a column counts the rows from 0 or 1, and has no name or one that says so."""
    if not _ROW_NUMBER.fullmatch(table.names[index]):
        return False
    return _rises_by_one(table, index) and table.whole_numbers(index)[0] in (0, 1)


def _is_population_count(table: Table, index: int) -> bool:
    """Return whether a column with a name such as cell says how many there are, and not which one a row is of.

    A count returns to its earlier values, along a time that never repeats.
    """
    values = table.whole_numbers(index)
    if not _COUNTABLE.fullmatch(table.names[index]):
        return False
    num_changes = np.count_nonzero(np.diff(values))
    if num_changes < max(len(np.unique(values)), 1):
        return False
    time_columns = [column for k, column in enumerate(table.columns) if _is_named_for_time(table, k)]
    return len(table.names) == 1 or any(column.is_unique for column in time_columns)


def _labels_paths(table: Table, index: int) -> bool:
    """Return whether a column is named for paths, and holds whole numbers or words that each stand in several rows."""
    if not TRACK.fullmatch(table.names[index]):
        return False
    column = table.columns[index]
    if not table.is_integer(index) and (table.is_numeric(index) or holds_dates(column)):
        return False
    return 1 < column.nunique() < _MAX_DISTINCT_LABEL_SHARE * table.size and not _is_population_count(table, index)


def guess_tracks(table: Table, assigned: Sequence[int]) -> list[int]:
    """Return the columns that say which path a row belongs to: those the format declares, or those that look so."""
    if table.tracks is not None:
        return table.tracks
    return [index for index in table.columns_except(assigned) if _labels_paths(table, index)]


def _times_by_name(table: Table, candidates: list[int], monotonic: list[int]) -> list[int]:
    """Return the candidates that are named as times. A frame number counts only if there is no other."""
    named = []
    for index in candidates:
        # A bare T may be a temperature, so most names count only if the column is monotonic too.
        is_unmistakable = bare_name(table.names[index]) in ("time", "frame") or table.names[index] == "t"
        if _is_named_for_time(table, index) and (is_unmistakable or index in monotonic):
            named.append(index)
    return [index for index in named if not _FRAME.fullmatch(table.names[index])] or named


def _times_by_values(table: Table, monotonic: list[int], has_step: bool) -> list[int]:
    """Return those of the monotonic columns that could be the time, whatever their names."""
    candidates = []
    for index in monotonic:
        name = table.names[index]
        if _is_row_number(table, index) or TRACK.fullmatch(name):
            continue
        # Where the step is known no time is needed, so a named column is more likely a state that keeps rising.
        if has_step and name and table.non_state_columns.get(index) != "the index":
            continue
        candidates.append(index)
    if table.wide or len(candidates) > 1:  # some of many paths may well rise all the way
        evenly_spaced = [index for index in candidates if is_even(table.numbers_or_empty(index))]
        if evenly_spaced or has_step:
            return evenly_spaced
    return candidates


def guess_time(table: Table, assigned: Sequence[int], paths: np.ndarray, has_step: bool) -> int | SplitTime | None:
    """Return the column of times, or the columns over which the time is split, or None if there are none.

    In order of preference these are what the format declares, the components of a date, a column of dates, a column
    that is named as a time, and a monotonic column. `has_step` says that the time step is known without them.

    Raises:
        InputError: If several columns are equally likely.
    """
    if table.time is not None or len(table.names) == 1:
        return table.time if table.time not in assigned else None
    unassigned = table.columns_except(assigned)
    with_stamps = [index for index in unassigned if holds_stamps(table, index)]
    split_time = find_split_time(table, unassigned)
    if split_time and set(with_stamps) <= set(split_time.values()):
        return split_time

    candidates = with_stamps
    if not candidates:
        monotonic = [index for index in unassigned if _is_monotonic(table.numbers_or_empty(index), paths)]
        candidates = _times_by_name(table, unassigned, monotonic) or _times_by_values(table, monotonic, has_step)
    if len(candidates) == 2 and re.search("start|begin", table.names[candidates[0]], re.I):
        return candidates[0]  # the start and the end of each interval
    if len(candidates) > 1:
        raise InputError(
            f"The time could be {' or '.join(map(table.label, candidates[:4]))}. Say which with --time, "
            "or use --time none with --dt."
        )
    return candidates[0] if candidates else None


def _is_constant(values: np.ndarray) -> bool:
    """Return whether enough values are all the same. The two ends settle it quickly for most columns."""
    if len(values) < _MIN_CONSTANT_ROWS:
        return False
    return not (abs(values[0] - values[-1]) > 0 or np.nanmin(values) < np.nanmax(values))


def _reason_to_leave_out(table: Table, index: int, paths: np.ndarray, calendar_columns: Sequence[int]) -> str:
    """Return why a column does not belong to the state, as words to follow its label, or "" if it does belong."""
    if not holds_numbers(table.columns[index]):
        return "holds no numbers"
    name = table.names[index]
    values = table.numbers_or_empty(index)
    if index in table.non_state_columns:
        return f"is {table.non_state_columns[index]}"
    if _rises_by_one(table, index):
        return "numbers the rows"
    if table.is_integer(index):
        if _ID.fullmatch(name) or (TRACK.fullmatch(name) and not _is_population_count(table, index)):
            return "is an id"
        if _FRAME.fullmatch(name):
            return "counts frames"
    if _QUALITY.fullmatch(name):
        return "rates the readings"
    if index in calendar_columns or holds_stamps(table, index):
        return "is part of a date"
    if _is_monotonic(values, paths) and (
        _is_named_for_time(table, index) or is_even(values[paths == paths[0]], exactly=True)
    ):
        return "is a time"
    if not table.wide and _is_constant(values):
        return "is constant"
    return ""


def guess_state(table: Table, assigned: Sequence[int], paths: np.ndarray) -> list[int]:
    """Return the columns of the state: those the format declares, or every column of numbers that has no other role.

    A note says why each other column is left out.

    Raises:
        InputError: If no column is left.
    """
    candidates = table.columns_except(assigned)
    if table.state is not None:
        if set(candidates) > set(table.state):
            table.notes.append("the other columns describe the positions, and were left out")
        candidates = [index for index in table.state if index in candidates]
    components = named_components(table, range(len(table.names)))
    calendar_columns = [
        index for kind, index in components.items() if kind in _CALENDAR_KINDS and table.is_integer(index)
    ]

    state = []
    for index in candidates:
        reason = _reason_to_leave_out(table, index, paths, calendar_columns)
        if not reason:
            state.append(index)
        elif table.names[index] or table.columns[index].notna().any():  # an empty, nameless column is worth no note
            table.notes.append(f"{table.label(index)} {reason}, and was left out")
    if not state:
        reasons = [note.removesuffix(", and was left out") for note in table.notes if note.endswith("was left out")]
        explanation = f": {'; '.join(reasons)}" if reasons else ""
        raise InputError(
            f"No column of numbers is left to fit{explanation}. The columns are {table.column_listing()}; "
            "set --columns and --time."
        )
    return state


def check_state_size(table: Table, state: Sequence[int]) -> None:
    """Refuse a state of too many columns, and add a note if their names differ only by a number, as paths' would."""
    if len(state) > MAX_DIM:
        raise InputError(
            f"The file has {len(state)} columns of numbers, and at most {MAX_DIM} can be fitted together. "
            f"If each column or each row is a path, add --paths columns or --paths rows. Or choose with --columns, "
            f"from {table.column_listing()}."
        )
    names_without_digits = {re.sub(r"\d+", "", table.names[index]) for index in state}
    if len(state) > 2 and len(names_without_digits) == 1:
        table.notes.append(f"the {len(state)} columns are taken as one state; if each is a path, add --paths columns")


def _could_be_error_bars(table: Table, index: int) -> bool:
    """Return whether a column holds numbers of which few are negative. One of signed values is a residual."""
    if not holds_numbers(table.columns[index]):
        return False
    values = np.append(table.numbers_or_empty(index), 0)  # never empty, so that it has a mean
    return bool(np.mean(values < 0) < _MAX_NEGATIVE_ERROR_SHARE)


def guess_error_columns(table: Table, assigned: Sequence[int]) -> dict[int, int]:
    """Return, for each column that has error bars, the column that holds them.

    Besides those that the format declares, x_err belongs to x, and a name such as sd to the column before it.
    """
    names = [bare_name(name) for name in table.names]
    error_columns = dict(table.errors)
    for index in table.columns_except(assigned):
        match = _ERROR_OF_COLUMN.fullmatch(names[index])
        measured_name = (match[1] or match[2]) if match else None
        if measured_name is not None and measured_name in names:
            error_columns.setdefault(names.index(measured_name), index)
        elif index > 0 and _ERROR_ALONE.fullmatch(names[index]):
            error_columns.setdefault(index - 1, index)
    return {measured: index for measured, index in error_columns.items() if _could_be_error_bars(table, index)}


def error_columns_of_state(table: Table, state: Sequence[int], error_columns: dict[int, int]) -> list[int]:
    """Return the column of error bars for each column of the state, or [] unless all have one."""
    columns = [error_columns[index] for index in state if index in error_columns]
    if 0 < len(columns) < len(state):
        table.notes.append(f"only some columns have error bars, so {table.label(columns[0])} was left out")
        return []
    return columns
