"""What each column of a table is: the time, a path's name, the state, error bars, or none of these."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsde._data.reading import cells, stamps
from jaxsde._data.reading.clock import is_even
from jaxsde._data.reading.table import Table, bare
from jaxsde._data.series import MAX_DIM
from jaxsde._support.errors import InputError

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
TRACK = re.compile(
    rf"id|(?:{_PATH_WORD})(?:[\W_]*(?:id|no\.?|nr|num|number|idx|index|n°|(?:local.)?identifier))?", re.I
)
_COUNTABLE = re.compile("particle|individual|animal|cell|molecule|bead|object|series|run", re.I)
_ID = re.compile(r"(?i:(?:.*[\W_])?(?:id|idx|index|label))|.*[a-z]I[dD]")
_COUNTER = re.compile(r"|index|idx|row|no\.?|n|#|step|sample", re.I)
_FRAME = re.compile(r"(?:.*[\W_])?(?:frames?|slice)(?:[\W_]*(?:no|nr|num|number|idx|index|count))?", re.I)
_QUALITY = re.compile(r"(?:.*[\W_])?(?:likelihood|confidence|conf|quality|flags?|qc)", re.I)
_ERROR_WORD = r"(?:err|errs|error|errors|e|sd|std|stdev|stderr|se|sem|sigma|unc|uncertainty)"
_ERROR = re.compile(rf"(.+?)(?:[\W_]+{_ERROR_WORD}|err|error)|{_ERROR_WORD}[\W_]+(.+)")
_LONE_ERROR = re.compile(r"err|errors?|error.?bars?|sd|std|stdev|stderr|sem|sigma|unc|uncertainty|±|\+/-")
_GLANCE = 2_000  # rows: enough to rule most columns out


def _runs_one_way(values: np.ndarray, paths: np.ndarray) -> bool:
    """Within each path, but for a few fresh starts."""
    if len(values) < 3:
        return False
    if len(values) > 4 * _GLANCE and paths[0] == paths[_GLANCE]:
        rises = np.diff(values[:_GLANCE][paths[:_GLANCE] == paths[0]])
        if min(np.sum(rises > 0), np.sum(rises < 0)) > _GLANCE / 8:
            return False
    if (values[1:] > values[:-1]).all():
        return True
    changes = pd.Series(values).groupby(paths).diff().to_numpy()[1:] if paths.any() else np.diff(values)
    if not paths.any() and np.isnan(changes).any():
        changes = np.diff(values[np.isfinite(values)])
    rising, falling = np.flatnonzero(changes > 0), np.flatnonzero(changes < 0)
    # A clock that starts again goes back by many of its steps, and then keeps its pace.
    restarts = 0 < 4 * len(falling) < len(rising) and is_even(np.append(0, np.cumsum(changes[rising])))
    return bool(len(rising)) != bool(len(falling)) or bool(
        restarts and changes[falling].max() < -2 * changes[rising[0]]
    )


def _counts_rows(table: Table, index: int) -> bool:
    values = table.whole(index)
    return len(values) > 2 and bool((np.diff(values) == 1).all())


def is_row_number(table: Table, index: int) -> bool:
    return (
        bool(_COUNTER.fullmatch(table.names[index])) and _counts_rows(table, index) and table.whole(index)[0] in (0, 1)
    )


def guess_tracks(table: Table, taken: Sequence[int]) -> list[int]:
    """The format's own; or those named for paths, whose whole numbers or words each stand in several rows."""
    if table.tracks is not None:
        return table.tracks
    named = [k for k, name in enumerate(table.names) if k not in taken and TRACK.fullmatch(name)]
    labels = [
        k for k in named if len(table.whole(k)) or not len(table.plain(k)) and not cells.is_dates(table.columns[k])
    ]
    return [k for k in labels if 1 < table.columns[k].nunique() < 0.9 * table.size and not _is_count(table, k)]


def _is_count(table: Table, index: int) -> bool:
    """Whether a column with a name such as cell is how many there are: it comes and goes along one unbroken time."""
    values = table.whole(index)
    if not _COUNTABLE.fullmatch(table.names[index]) or np.count_nonzero(np.diff(values)) < max(
        len(np.unique(values)), 1
    ):
        return False
    clocks = [k for k in range(len(table.names)) if _named_for_time(table, k)]
    return len(table.names) == 1 or any(table.columns[k].is_unique for k in clocks)


def _named_for_time(table: Table, index: int) -> bool:
    return any(TIME.search(names[index]) for names in (table.names, *table.aliases))


def guess_time(table: Table, taken: Sequence[int], paths: np.ndarray, has_step: bool) -> int | dict[str, int] | None:
    """The format's own; or parts; or the column of dates, the one named like time, or the one that runs one way."""
    if table.time is not None or len(table.names) == 1:
        return table.time if table.time not in taken else None
    free = [index for index in range(len(table.names)) if index not in taken]
    dated = [index for index in free if stamps.is_dated(table, index)]
    parts = stamps.split_time(table, free)
    if parts and set(dated) <= set(parts.values()):
        return parts
    steady = [] if dated else [index for index in free if _runs_one_way(table.plain(index), paths)]
    # A bare T may be a temperature, so it must also run one way.
    named = [
        k
        for k in free
        if _named_for_time(table, k)
        and (k in steady or bare(table.names[k]) in ("time", "frame") or table.names[k] == "t")
    ]
    unnamed = [k for k in steady if not is_row_number(table, k) and not TRACK.fullmatch(table.names[k])]
    unnamed = [k for k in unnamed if not (has_step and table.names[k]) or table.aside.get(k) == "the index"]
    if table.wide or len(unnamed) > 1:  # some of many paths may well rise all the way
        unnamed = [k for k in unnamed if is_even(table.plain(k))] or unnamed * (not has_step)
    candidates = dated or [k for k in named if not _FRAME.fullmatch(table.names[k])] or named or unnamed
    if len(candidates) == 2 and re.search("start|begin", table.names[candidates[0]], re.I):
        return candidates[0]
    if len(candidates) > 1:
        raise InputError(
            f"The time could be {' or '.join(map(table.label, candidates[:4]))}. Say which with --time, "
            "or use --time none with --dt."
        )
    return candidates[0] if candidates else None


def _taken_for(table: Table, index: int, paths: np.ndarray, calendar: Sequence[int]) -> str:
    """What a column of numbers is, if it is no state."""
    name, values = table.names[index], table.plain(index)
    if index in table.aside:
        return f"is {table.aside[index]}"
    if is_row_number(table, index) or _counts_rows(table, index):
        return "numbers the rows"
    if len(table.whole(index)) and (TRACK.fullmatch(name) and not _is_count(table, index) or _ID.fullmatch(name)):
        return "is an id"
    if len(table.whole(index)) and _FRAME.fullmatch(name):
        return "counts frames"
    if _QUALITY.fullmatch(name):
        return "rates the readings"
    if index in calendar or stamps.is_dated(table, index):
        return "is part of a date"
    if _runs_one_way(values, paths) and (
        _named_for_time(table, index) or is_even(values[paths == paths[0]], exactly=True)
    ):
        return "is a time"
    varies = table.wide or len(values) < 4 or abs(values[0] - values[-1]) > 0 or np.nanmin(values) < np.nanmax(values)
    return "" if varies else "is constant"


def state_columns(table: Table, taken: Sequence[int], paths: np.ndarray) -> list[int]:
    """The format's own; or every other column of numbers that has no role."""
    free = [index for index in range(len(table.names)) if index not in taken]
    if table.state is not None:
        table.notes += ["the other columns describe the positions, and were left out"] * (set(free) > set(table.state))
        free = [index for index in table.state if index in free]
    parts = stamps.named_parts(table, range(len(table.names)))
    calendar = [index for kind, index in parts.items() if kind in ("year", "month", "day", "doy", "hour", "quarter")]
    calendar = [index for index in calendar if len(table.whole(index))]
    chosen = []
    for index in free:
        role = (
            _taken_for(table, index, paths, calendar) if cells.is_numbers(table.columns[index]) else "holds no numbers"
        )
        if not role:
            chosen.append(index)
        elif table.names[index] or table.columns[index].notna().any():
            table.notes.append(f"{table.label(index)} {role}, and was left out")
    if not chosen:
        reasons = "; ".join(
            note.removesuffix(", and was left out") for note in table.notes if note.endswith("was left out")
        )
        raise InputError(
            f"No column of numbers is left to fit{f': {reasons}' * bool(reasons)}. The columns are {table.listing()}; "
            "set --columns and --time."
        )
    return chosen


def require_few(table: Table, chosen: Sequence[int]) -> None:
    if len(chosen) > MAX_DIM:
        raise InputError(
            f"The file has {len(chosen)} columns of numbers, and at most {MAX_DIM} can be fitted together. "
            f"If each column or each row is a path, add --paths columns or --paths rows. Or choose with --columns, "
            f"from {table.listing()}."
        )
    stems = {re.sub(r"\d+", "", table.names[index]) for index in chosen}
    if len(chosen) > 2 and len(stems) == 1:
        table.notes.append(f"the {len(chosen)} columns are taken as one state; if each is a path, add --paths columns")


def error_columns(table: Table, taken: Sequence[int]) -> dict[int, int]:
    """For each column that has one, the column that is named as its error bars, as x_err is for x."""
    names, found = list(map(bare, table.names)), dict(table.errors)
    for index, name in enumerate(names):
        match = _ERROR.fullmatch(name)
        owner = match and (match[1] or match[2])
        if index not in taken and (owner in names or index and _LONE_ERROR.fullmatch(name)):
            found.setdefault(names.index(owner) if owner in names else index - 1, index)
    # A column of signed values is a residual, and no error bar.
    numeric = {owner: index for owner, index in found.items() if cells.is_numbers(table.columns[index])}
    return {owner: index for owner, index in numeric.items() if np.mean(np.append(table.plain(index), 0) < 0) < 0.1}


def errors_of(table: Table, chosen: Sequence[int], found: dict[int, int]) -> list[int]:
    bars = [found[index] for index in chosen if index in found]
    if 0 < len(bars) < len(chosen):
        table.notes.append(f"only some columns have error bars, so {table.label(bars[0])} was left out")
        return []
    return bars
