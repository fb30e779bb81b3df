"""From rows with times to paths: their order, their restarts, and the rows that stand twice."""

from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from jaxsde._data.reading import cells
from jaxsde._data.reading.clock import is_rounded
from jaxsde._data.reading.table import Table
from jaxsde._support.errors import InputError

_SHORTEST_RUN = 4  # rows, on average: time that turns back more often is out of order, and no restart
_FEW_REPEATS = 0.02  # of the rows of one path


class Paths(NamedTuple):
    rows: np.ndarray  # of the table, by path and then by time
    opens: np.ndarray  # whether each begins a path
    as_given: bool = False  # whether these are all the rows, in their order

    def of(self, column: np.ndarray) -> np.ndarray:
        return column if self.as_given else column.take(self.rows, axis=0)

    def keep(self, kept: np.ndarray, cut: np.ndarray | None = None) -> "Paths":
        """A path that loses a row marked `cut` ends there."""
        path = np.cumsum(self.opens if cut is None else self.opens | cut)[kept]
        return Paths(self.rows[kept], np.diff(path, prepend=-1) != 0)


def _grouped(rows: np.ndarray, *keys: np.ndarray) -> Paths:
    """In the order of the file within each group."""
    varying = [key for key in keys if key.any()]
    if varying:
        rows = rows[np.lexsort([key[rows] for key in varying[::-1]])]
    opens = np.arange(len(rows)) == 0
    for key in varying:
        opens[1:] |= np.diff(key[rows]) != 0
    return Paths(rows, opens)


def untimed_paths(table: Table, tracks: np.ndarray, backward: bool) -> Paths:
    runs = [own for own in (table.runs, table.pauses) if own is not None]
    rows, opens, _ = _grouped(np.flatnonzero(tracks >= 0), *runs, tracks)
    return Paths(rows[::-1], np.roll(opens[::-1], 1)) if backward else Paths(rows, opens)


class Ordering:
    """`tracks` are -1 where a row has none. `labels` are the columns that they come from; `spare` have no role."""

    def __init__(
        self,
        table: Table,
        times: np.ndarray,
        values: np.ndarray,
        tracks: np.ndarray,
        labels: list[int],
        spare: list[int],
    ) -> None:
        self.table, self.times, self.values = table, times, values
        self.tracks, self.labels, self.spare = tracks, labels, spare

    def _changes(self, paths: Paths) -> np.ndarray:
        """Of the time, from the row before; NaN at a path's first."""
        return np.where(paths.opens, np.nan, np.diff(self.times[paths.rows], prepend=0))

    def _same(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        one, other = self.values[first], self.values[second]
        return np.asarray(((one == other) | np.isnan(one) & np.isnan(other)).all(axis=-1))

    def paths(self) -> Paths:
        table, timed = self.table, np.isfinite(self.times)
        if table.runs is None and not self.tracks.any() and timed.all() and (self.times[1:] > self.times[:-1]).all():
            return Paths(np.arange(table.size), np.append(True, np.zeros(table.size - 1, bool)), as_given=True)
        if not timed.all() and (untimed := int(np.sum(~timed & np.isfinite(self.values).any(axis=1)))):
            table.notes.append(f"{untimed:,} row(s) with no time were left out")
        rows = np.flatnonzero(timed & (self.tracks >= 0))
        if not len(rows):
            raise InputError("Too few points: no row has a time. Check --time.")
        runs = np.zeros(table.size, int) if table.runs is None else table.runs
        paths = _grouped(rows, runs, self.tracks)
        changes = self._changes(paths)
        if np.sum(changes < 0) > np.sum(changes > 0):
            paths = _grouped(rows[::-1], runs, self.tracks)
            changes = self._changes(paths)
            table.notes += ["the latest row comes first, so the rows were reversed"] * (not self.labels)
        if (changes > 0).sum() == len(rows) - 1:
            return paths
        backward = changes < 0
        if backward.any():
            by_time = Paths(paths.rows[np.lexsort((self.times[paths.rows], np.cumsum(paths.opens)))], paths.opens)
            in_runs = _SHORTEST_RUN * backward.sum() < np.sum(changes >= 0)
            if self.labels and not (in_runs and np.sum(self._changes(by_time) == 0) > backward.sum()):
                paths = by_time
            elif in_runs:
                table.notes.append(
                    f"time starts again {backward.sum():,} time(s), first at {table.place(paths.rows[backward][0])}"
                )
                paths = paths._replace(opens=paths.opens | backward)
            else:
                self._refuse(paths, "run backward", backward, distinct=not (self._changes(by_time) == 0).any())
        return self._without_repeats(paths if self.labels else self._resumed(paths))

    def _resumed(self, paths: Paths) -> Paths:
        """A run that takes up an earlier one at some time stands in for the rest of it."""
        starts, times = np.flatnonzero(paths.opens), self.times[paths.rows]
        kept, opens, began = np.ones(len(times), bool), paths.opens.copy(), 0
        for start in starts[1:] if self.table.restarts or len(starts) < 1_000 else ():
            earlier = began + np.flatnonzero(kept[began:start] & (times[began:start] >= times[start]))
            if times[start] <= times[began]:
                began = start
            elif len(earlier) and times[earlier[0]] == times[start] and self._same(*paths.rows[[earlier[0], start]]):
                kept[earlier], opens[start] = False, False
            elif self.table.restarts:  # from another state, so that no increment may join the two
                kept[earlier[1:] if len(earlier) and times[earlier[0]] == times[start] else earlier] = False
                opens[start] = bool(len(earlier))
            else:
                began = start
        if lost := int(np.sum(~kept)):
            self.table.notes.append(f"{lost:,} row(s) were written again after a restart; the later ones stand")
        return Paths(paths.rows, opens).keep(kept)

    def _without_repeats(self, paths: Paths) -> Paths:
        repeats = self._changes(paths) == 0
        if not repeats.any():
            return paths
        copies = np.append(False, self._same(paths.rows[1:], paths.rows[:-1]))
        # Coarse values under rounded stamps are equal by chance.
        by_chance = copies[repeats].mean() < 0.9 or copies[~repeats].mean() > 0.5
        if by_chance and is_rounded(self.times[paths.rows], ~paths.opens[1:]):
            self._require_one_path(paths, repeats)
            return paths
        if (twice := repeats & copies).any():
            place = self.table.place(paths.rows[twice][0])
            self.table.notes.append(f"{twice.sum():,} row(s) repeat the row before and were dropped, first at {place}")
            return self._without_repeats(paths.keep(~twice))
        shared = repeats | np.roll(repeats, -1)
        if shared.mean() > 0.5 or not self.labels and repeats.sum() > max(2, _FEW_REPEATS * len(repeats)):
            self._refuse(paths, "repeat", repeats, distinct=False)
        if self.labels:
            names = dict.fromkeys(
                _label(self.table.columns[self.labels[0]].iloc[row]) for row in paths.rows[repeats][:2000]
            )
            listing = ", ".join(list(names)[:10]) + ", ..." * (len(names) > 10)
            self.table.notes.append(f"track {listing} divides or merges: it has two rows at one time, and is cut there")
        else:
            place = self.table.place(paths.rows[repeats][0])
            self.table.notes.append(
                f"{shared.sum():,} rows differ but share a time, first at {place}; the path is cut there"
            )
        return paths.keep(~shared, shared)

    def _telling_apart(self, paths: Paths) -> int | None:
        """A column that has a value of its own for each of the rows that share a time, and few values in all."""
        for index in self.spare:
            column = self.table.columns[index].iloc[paths.rows]
            is_label = len(self.table.whole(index)) or not len(self.table.plain(index))
            if is_label and 1 < column.nunique() <= len(column) / 3:
                keys = pd.DataFrame(
                    {"label": column.to_numpy(), "time": self.times[paths.rows], "track": self.tracks[paths.rows]}
                )
                if keys.duplicated().mean() < _FEW_REPEATS:
                    return index
        return None

    def _require_one_path(self, paths: Paths, repeats: np.ndarray) -> None:
        """Interleaved paths look like a rounded clock, but there a row is closer to the one a whole stamp later."""
        sharing, values = round(len(repeats) / np.sum(~repeats)), self.values[paths.rows]
        if sharing < 2:
            return
        near, far = (np.nanmean(np.abs(values[lag:] - values[:-lag]), axis=0) for lag in (1, sharing))
        label = self._telling_apart(paths)
        alike = label is not None and not (len(self.table.plain(label)) and (far > 1.15 * near).all())
        if (near > 1.15 * far).any() or alike:
            self._refuse(paths, f"repeat, as in {sharing} interleaved paths,", repeats, distinct=False)

    def _refuse(self, paths: Paths, fault: str, where: np.ndarray, *, distinct: bool) -> NoReturn:
        """Only advice that would not mix paths is given."""
        if distinct:
            advice = (
                "No two rows share a time: if they are one path, sort them by it; or else name the paths with --track."
            )
        elif (index := self._telling_apart(paths)) is not None:
            tracks = ",".join(map(self.table.key, [*self.labels, index]))
            advice = (
                f"The rows of one time differ in {self.table.label(index)}. If that names their paths, add --track "
                f"{tracks}; if it is part of the time, name both columns with --time."
            )
        else:
            advice = (
                "If the file holds several paths, give it a column that names them, for --track. If it holds one, in "
                "order and evenly spaced, use --time none with --dt."
            )
        raise InputError(f"Times {fault} at {self.table.place(paths.rows[where][0])}. {advice}")


def _label(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)[:30]


def track_numbers(table: Table, labels: list[int]) -> np.ndarray:
    """A number for each row's path, or -1 where it has none."""
    tracks = np.zeros(table.size, int)
    for index in labels:
        column = table.columns[index]
        own = pd.factorize(column if column.dtype.kind in "iuf" else cells.as_text(column))[0]
        tracks = np.where((own < 0) | (tracks < 0), -1, tracks * (own.max() + 1) + own)
    if unassigned := int(np.sum(tracks < 0)):
        table.notes.append(f"{unassigned:,} row(s) with no track were left out")
    return tracks
