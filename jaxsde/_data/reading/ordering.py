"""From the rows of a table to paths: their order, their restarts, and the rows that share a time.

A track is the set of rows that have one label, such as a particle's id. It is one path, unless it has to be cut. A
run is a block of rows that the file sets apart, or over which the time goes on without turning back.
"""

from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from jaxsde._data.reading.clock import is_rounded
from jaxsde._data.reading.columns import as_text, has_number_dtype
from jaxsde._data.reading.table import Table
from jaxsde._support.errors import InputError

NO_TRACK = -1  # the track number of a row that is to be left out

_MIN_ROWS_PER_RUN = 4  # on average: time that turns back more often is out of order, and does not restart
_MAX_REPEAT_SHARE = 0.02  # in one path, no more of the rows than this may repeat a time by accident
_MANY_RUNS = 1_000  # so many are separate paths, and are not searched for restarts unless the format has them
# Rows were written twice if nearly all that repeat a time repeat the values too, and most other rows do not.
_MIN_COPY_SHARE_AT_REPEATS = 0.9
_MAX_COPY_SHARE_ELSEWHERE = 0.5
_MIN_ROWS_PER_LABEL = 3  # on average, in a column that could label the paths
_CLEARLY_LARGER = 1.15  # the ratio at which one mean change of the state exceeds another by more than chance
_MAX_LISTED_TRACKS = 10  # in a note
_MAX_SEARCHED_ROWS = 2000  # for the tracks to list


class Paths(NamedTuple):
    """A table's rows, arranged into paths that lie end to end.

    Attributes:
        rows: The indices of the rows in the table, by path and then by time.
        is_start: Whether each of them begins a path.
        is_table_order: Whether these are all the rows in the table's order, so that nothing need be copied.
    """

    rows: np.ndarray
    is_start: np.ndarray
    is_table_order: bool = False

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Return an array that has an entry for each row of the table in the order of the paths."""
        return values if self.is_table_order else values.take(self.rows, axis=0)

    def without(self, is_dropped: np.ndarray, *, cut: bool = False) -> "Paths":
        """Return the paths without some rows. With `cut`, a path ends where it loses one, and a new one begins."""
        is_start = self.is_start | is_dropped if cut else self.is_start
        path_numbers = np.cumsum(is_start)[~is_dropped]
        return Paths(self.rows[~is_dropped], np.diff(path_numbers, prepend=-1) != 0)


def track_numbers(table: Table, track_columns: list[int]) -> np.ndarray:
    """Return a number for each row's combination of labels in these columns, or `NO_TRACK` where it lacks one."""
    tracks = np.zeros(table.size, int)
    for index in track_columns:
        column = table.columns[index]
        codes = pd.factorize(column if has_number_dtype(column) else as_text(column))[0]
        tracks = np.where((codes < 0) | (tracks < 0), NO_TRACK, tracks * (codes.max() + 1) + codes)
    num_without_track = int(np.sum(tracks < 0))
    if num_without_track:
        table.notes.append(f"{num_without_track:,} row(s) with no track were left out")
    return tracks


def _group_rows(rows: np.ndarray, *keys: np.ndarray) -> Paths:
    """Return a path for each combination of the keys, with its rows in their present order.

    Each key has a number for every row of the table. The paths are sorted by the first key, then by the second.
    """
    nonzero_keys = [key for key in keys if key.any()]
    if nonzero_keys:
        rows = rows[np.lexsort([key[rows] for key in nonzero_keys[::-1]])]
    is_start = np.arange(len(rows)) == 0
    for key in nonzero_keys:
        is_start[1:] |= np.diff(key[rows]) != 0
    return Paths(rows, is_start)


def untimed_paths(table: Table, tracks: np.ndarray, backward: bool) -> Paths:
    """Return the paths of a table without times: one for each track in each run and section of the file.

    The rows keep their order, or with `backward` are reversed.
    """
    keys = [numbers for numbers in (table.run_numbers, table.section_numbers) if numbers is not None]
    paths = _group_rows(np.flatnonzero(tracks >= 0), *keys, tracks)
    if backward:
        return Paths(paths.rows[::-1], np.roll(paths.is_start[::-1], 1))
    return paths


def _track_name(label: object) -> str:
    """Return a track's label as short text, with 7 for 7.0."""
    return f"{label:.15g}" if isinstance(label, float) else str(label)[:30]


class TimedRows:
    """The n rows of a table with their times, which `paths` arranges into paths.

    Attributes:
        table: The table, which receives the notes on what is done.
        times: (n,), with NaN where a row has no time.
        values: (n, d), the state.
        tracks: (n,), the number of each row's track, or `NO_TRACK`.
        track_columns: The columns that `tracks` comes from, if any.
        other_columns: The columns that hold neither the time nor the tracks.
    """

    def __init__(
        self,
        table: Table,
        times: np.ndarray,
        values: np.ndarray,
        tracks: np.ndarray,
        track_columns: list[int],
        other_columns: list[int],
    ) -> None:
        """Hold the arguments as the attributes of the same names."""
        self.table = table
        self.times = times
        self.values = values
        self.tracks = tracks
        self.track_columns = track_columns
        self.other_columns = other_columns

    def paths(self) -> Paths:
        """Return the rows as paths in which the time rises, or repeats only because it is rounded.

        Raises:
            InputError: If times run backward or repeat in a way that has no safe reading.
        """
        table = self.table
        has_time = np.isfinite(self.times)
        is_one_track = table.run_numbers is None and not self.tracks.any()
        if is_one_track and has_time.all() and (self.times[1:] > self.times[:-1]).all():
            is_start = np.append(True, np.zeros(table.size - 1, bool))
            return Paths(np.arange(table.size), is_start, is_table_order=True)

        rows = self._usable_rows(has_time)
        run_numbers = np.zeros(table.size, int) if table.run_numbers is None else table.run_numbers
        paths = _group_rows(rows, run_numbers, self.tracks)
        changes = self._time_changes(paths)
        if np.sum(changes < 0) > np.sum(changes > 0):
            paths = _group_rows(rows[::-1], run_numbers, self.tracks)
            changes = self._time_changes(paths)
            if not self.track_columns:
                table.notes.append("the latest row comes first, so the rows were reversed")
        if (changes > 0).sum() == len(rows) - 1:  # a single path, in order
            return paths

        if (changes < 0).any():
            paths = self._sort_or_cut(paths, changes)
        if not self.track_columns:
            paths = self._join_restarts(paths)
        return self._resolve_repeated_times(paths)

    def _usable_rows(self, has_time: np.ndarray) -> np.ndarray:
        """Return the indices of the rows that have a time and a track."""
        if not has_time.all():
            num_lost = int(np.sum(~has_time & np.isfinite(self.values).any(axis=1)))
            if num_lost:
                self.table.notes.append(f"{num_lost:,} row(s) with no time were left out")
        rows = np.flatnonzero(has_time & (self.tracks >= 0))
        if not len(rows):
            raise InputError("Too few points: no row has a time. Check --time.")
        return rows

    def _time_changes(self, paths: Paths) -> np.ndarray:
        """Return the change of time at each row of the paths from the row before, with NaN where a path starts."""
        return np.where(paths.is_start, np.nan, np.diff(self.times[paths.rows], prepend=0))

    def _have_same_values(self, rows: np.ndarray, other_rows: np.ndarray) -> np.ndarray:
        """Return whether the state is the same in each pair of the table's rows. Missing values count as equal."""
        values = self.values[rows]
        other_values = self.values[other_rows]
        both_missing = np.isnan(values) & np.isnan(other_values)
        return np.asarray(((values == other_values) | both_missing).all(axis=-1))

    def _first_row_label(self, paths: Paths, is_marked: np.ndarray) -> str:
        """Return the words, such as "line 7", for the first of the marked rows of the paths."""
        return self.table.row_label(paths.rows[is_marked][0])

    def _sort_or_cut(self, paths: Paths, changes: np.ndarray) -> Paths:
        """Return paths in which time never goes back: by sorting labelled tracks, or by a new path at each restart."""
        goes_back = changes < 0
        num_back = goes_back.sum()
        order = np.lexsort((self.times[paths.rows], np.cumsum(paths.is_start)))
        sorted_paths = Paths(paths.rows[order], paths.is_start)
        repeats_once_sorted = np.sum(self._time_changes(sorted_paths) == 0)
        has_long_runs = _MIN_ROWS_PER_RUN * num_back < np.sum(changes >= 0)
        # Long runs over the same times are different paths that use one label, and sorting would mix them.
        reuses_labels = has_long_runs and repeats_once_sorted > num_back
        if self.track_columns and not reuses_labels:
            return sorted_paths
        if not has_long_runs:
            self._refuse(paths, "run backward", goes_back, times_are_distinct=not repeats_once_sorted)
        self.table.notes.append(
            f"time starts again {num_back:,} time(s), first at {self._first_row_label(paths, goes_back)}"
        )
        return paths._replace(is_start=paths.is_start | goes_back)

    def _join_restarts(self, paths: Paths) -> Paths:
        """Return the paths with each restart joined to the run that it continues, in place of the rows that it repeats.

        A restart is a run that begins partway through an earlier one, as when a simulation goes on from a checkpoint.
        """
        times = self.times[paths.rows]
        is_start = paths.is_start.copy()
        is_superseded = np.zeros(len(times), bool)
        run_starts = np.flatnonzero(paths.is_start)
        may_have_restarts = self.table.restarts or len(run_starts) < _MANY_RUNS
        earlier_start = 0  # of the run that a restart would take up
        for start in run_starts[1:] if may_have_restarts else ():
            if times[start] <= times[earlier_start]:  # from the beginning, so it is a new path
                earlier_start = start
                continue
            earlier = slice(earlier_start, start)
            overlap = earlier_start + np.flatnonzero(~is_superseded[earlier] & (times[earlier] >= times[start]))
            shares_first_time = len(overlap) > 0 and times[overlap[0]] == times[start]
            if shares_first_time and self._have_same_values(paths.rows[overlap[0]], paths.rows[start]):
                is_superseded[overlap] = True
                is_start[start] = False
            elif self.table.restarts:
                # If it overlaps, this run goes on from a different state, so no increment may join the two.
                is_superseded[overlap[1:] if shares_first_time else overlap] = True
                is_start[start] = len(overlap) > 0
            else:
                earlier_start = start
        num_superseded = int(np.sum(is_superseded))
        if num_superseded:
            self.table.notes.append(
                f"{num_superseded:,} row(s) were written again after a restart; the later ones stand"
            )
        return Paths(paths.rows, is_start).without(is_superseded)

    def _resolve_repeated_times(self, paths: Paths) -> Paths:
        """Return the paths once rows that repeat a time are accepted as rounded, dropped as copies, or cut out."""
        repeats_time = self._time_changes(paths) == 0
        if not repeats_time.any():
            return paths
        repeats_values = np.append(False, self._have_same_values(paths.rows[1:], paths.rows[:-1]))
        # Coarse values under rounded stamps are equal by chance.
        equal_by_chance = (
            repeats_values[repeats_time].mean() < _MIN_COPY_SHARE_AT_REPEATS
            or repeats_values[~repeats_time].mean() > _MAX_COPY_SHARE_ELSEWHERE
        )
        if equal_by_chance and is_rounded(self.times[paths.rows], ~paths.is_start[1:]):
            self._refuse_interleaved_paths(paths, repeats_time)
            return paths
        is_copy = repeats_time & repeats_values
        if is_copy.any():
            first = self._first_row_label(paths, is_copy)
            self.table.notes.append(
                f"{is_copy.sum():,} row(s) repeat the row before and were dropped, first at {first}"
            )
            return self._resolve_repeated_times(paths.without(is_copy))
        return self._cut_at_shared_times(paths, repeats_time)

    def _cut_at_shared_times(self, paths: Paths, repeats_time: np.ndarray) -> Paths:
        """Return the paths without the rows that share a time but differ, and cut there. There must be few of them."""
        shares_time = repeats_time | np.roll(repeats_time, -1)
        too_many_for_one_path = repeats_time.sum() > max(2, _MAX_REPEAT_SHARE * len(repeats_time))
        if shares_time.mean() > 0.5 or (too_many_for_one_path and not self.track_columns):
            self._refuse(paths, "repeat", repeats_time, times_are_distinct=False)
        if self.track_columns:
            listing = self._track_listing(paths.rows[repeats_time])
            self.table.notes.append(f"track {listing} divides or merges: it has two rows at one time, and is cut there")
        else:
            first = self._first_row_label(paths, repeats_time)
            self.table.notes.append(
                f"{shares_time.sum():,} rows differ but share a time, first at {first}; the path is cut there"
            )
        return paths.without(shares_time, cut=True)

    def _track_listing(self, rows: np.ndarray) -> str:
        """Return the names of the first few tracks that these rows of the table belong to."""
        labels = self.table.columns[self.track_columns[0]]
        names = list(dict.fromkeys(_track_name(labels.iloc[row]) for row in rows[:_MAX_SEARCHED_ROWS]))
        if len(names) > _MAX_LISTED_TRACKS:
            names[_MAX_LISTED_TRACKS:] = ["..."]
        return ", ".join(names)

    def _distinguishing_column(self, paths: Paths) -> int | None:
        """Return a column of a few labels that tells apart the rows that share a time, or None."""
        for index in self.other_columns:
            column = self.table.columns[index].iloc[paths.rows]
            could_be_labels = self.table.is_integer(index) or not self.table.is_numeric(index)
            if could_be_labels and 1 < column.nunique() <= len(column) / _MIN_ROWS_PER_LABEL:
                keys = pd.DataFrame(
                    {"label": column.to_numpy(), "time": self.times[paths.rows], "track": self.tracks[paths.rows]}
                )
                if keys.duplicated().mean() < _MAX_REPEAT_SHARE:
                    return index
        return None

    def _refuse_interleaved_paths(self, paths: Paths, repeats_time: np.ndarray) -> None:
        """Raise an `InputError` if what looks like a rounded clock is several paths that take turns.

        In one path a row is closest to the next row. Among interleaved paths it is closer to the row one time later.
        """
        rows_per_time = round(len(repeats_time) / np.sum(~repeats_time))
        if rows_per_time < 2:
            return
        values = self.values[paths.rows]
        change_to_next_row = np.nanmean(np.abs(values[1:] - values[:-1]), axis=0)
        change_to_next_time = np.nanmean(np.abs(values[rows_per_time:] - values[:-rows_per_time]), axis=0)
        looks_interleaved = (change_to_next_row > _CLEARLY_LARGER * change_to_next_time).any()
        looks_like_one_path = (change_to_next_time > _CLEARLY_LARGER * change_to_next_row).all()
        # A column of numbers that tells the rows apart may only count them within each time.
        index = self._distinguishing_column(paths)
        has_path_labels = index is not None and not (self.table.is_numeric(index) and looks_like_one_path)
        if looks_interleaved or has_path_labels:
            fault = f"repeat, as in {rows_per_time} interleaved paths,"
            self._refuse(paths, fault, repeats_time, times_are_distinct=False)

    def _refuse(self, paths: Paths, fault: str, is_faulty: np.ndarray, *, times_are_distinct: bool) -> NoReturn:
        """Raise an `InputError` that says what the times do wrong and where, with no advice that would mix paths."""
        if times_are_distinct:
            advice = (
                "No two rows share a time: if they are one path, sort them by it; or else name the paths with --track."
            )
        elif (index := self._distinguishing_column(paths)) is not None:
            tracks = ",".join(map(self.table.flag_argument, [*self.track_columns, index]))
            advice = (
                f"The rows of one time differ in {self.table.label(index)}. If that names their paths, add --track "
                f"{tracks}; if it is part of the time, name both columns with --time."
            )
        else:
            advice = (
                "If the file holds several paths, give it a column that names them, for --track. If it holds one, in "
                "order and evenly spaced, use --time none with --dt."
            )
        raise InputError(f"Times {fault} at {self._first_row_label(paths, is_faulty)}. {advice}")
