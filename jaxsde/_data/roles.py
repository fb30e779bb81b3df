"""Which column of a table is the time, and which are the state."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from jaxsde._data import cells
from jaxsde._data.series import MAX_DIM
from jaxsde._data.table import Table
from jaxsde._errors import InputError

_TIME = re.compile(
    r"(?:^|[\W_])(?:time|times|timestamp|date|datetime|year|age|frame|zeit|seconds)(?:$|[\W_])|^tt?(?:$|[\s_(\[/])",
    re.I,
)
_COUNTER = re.compile(r"|index|idx|row|no\.?|n|#|step|sample", re.I)
AGE = re.compile(r"(?:^|[\W_])(?:age|bp|b2k)(?:$|[\W_])", re.I)
_ERROR_WORD = r"(?:err|errs|error|errors|e|sd|std|stdev|stderr|se|sem|sigma|unc|uncertainty)"
_ERROR = re.compile(rf"(.+?)(?:[\W_]+{_ERROR_WORD}|err|error)|{_ERROR_WORD}[\W_]+(.+)")
_UNIT = re.compile(r"[(\[]\s*([^)\]]+?)\s*[)\]]$|[_/ ](fs|ps|ns|us|µs|ms|s|min|h|d|yr|kyr)$")


def unit_in(name: str) -> str:
    found = _UNIT.search(name)
    return found[1] or found[2] if found else ""


def _plain(table: Table, index: int) -> np.ndarray:
    """A column's numbers, or none if it has other text."""
    with suppress(InputError):
        if cells.is_numbers(table.columns[index]):
            return cells.to_numbers(table.columns[index], table.decimal, (), str)
    return np.zeros(0)


def _runs_one_way(values: np.ndarray, tracks: np.ndarray) -> bool:
    if len(values) < 3:
        return False
    changes = pd.Series(values).groupby(tracks).diff().dropna()
    return bool(changes.any() and ((changes >= 0).all() or (changes <= 0).all()))


def is_row_number(table: Table, index: int) -> bool:
    if not _COUNTER.fullmatch(table.names[index]):
        return False
    values = _plain(table, index)
    values = values[np.isfinite(values)]
    return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def joined_clock(table: Table, index: int) -> int | None:
    """The column that holds the time of day for a column of dates, if the next one does."""
    if index + 1 < len(table.columns) and table.columns[index + 1].dtype.kind not in "iufbmM":
        is_clock = cells.share_matching(table.columns[index + 1], cells.CLOCK.fullmatch) > 0.5
        if is_clock and cells.share_matching(table.columns[index], cells.DATE.fullmatch) > 0.5:
            return index + 1
    return None


def guess_time(table: Table, taken: Sequence[int], tracks: np.ndarray, has_step: bool) -> int | None:
    """The format's own time column; or the one of dates; or the one named like time; or the one that only rises."""
    if table.time is not None:
        return table.time
    free = [index for index in range(len(table.names)) if index not in taken]
    dated = [index for index in free if cells.is_dates(table.columns[index])]
    dated = [index for index in dated if index - 1 not in dated or joined_clock(table, index - 1) is None]
    if len(table.names) == 1:
        return None
    steady = [index for index in free if _runs_one_way(_plain(table, index), tracks)]
    # A bare T may be a temperature, so it must also run one way.
    named = [
        k
        for k in free
        if _TIME.search(table.names[k])
        and (k in steady or table.names[k].lower() in ("time", "frame") or table.names[k] == "t")
    ]
    unnamed = [index for index in steady if not is_row_number(table, index) and not (has_step and table.names[index])]
    candidates = dated or named or unnamed
    if len(candidates) > 1:
        raise InputError(
            f"The time could be {' or '.join(map(table.label, candidates[:4]))}. Say which with --time, "
            "or use --time none with --dt."
        )
    return candidates[0] if candidates else None


def state_columns(table: Table, taken: Sequence[int]) -> list[int]:
    """Every other column of numbers."""
    chosen = []
    for index in (index for index in range(len(table.names)) if index not in taken):
        if is_row_number(table, index):
            table.notes.append(f"{table.label(index)} numbers the rows and was left out")
        elif cells.is_numbers(table.columns[index]):
            chosen.append(index)
        elif table.names[index] or table.columns[index].notna().any():
            table.notes.append(f"{table.label(index)} holds no numbers and was left out")
    if not chosen:
        raise InputError(
            f"No column of numbers is left to fit. The columns are {table.listing()}; set --columns and --time."
        )
    if len(chosen) > MAX_DIM:
        raise InputError(
            f"The file has {len(chosen)} columns of numbers, and at most {MAX_DIM} can be fitted together. "
            f"Choose with --columns, from {table.listing()}."
        )
    return chosen


def error_columns(table: Table, taken: Sequence[int]) -> dict[int, int]:
    """For each column that has one, the column that is named as its error bars, as x_err is for x."""
    names, found = [_UNIT.sub("", name).strip().lower() for name in table.names], {}
    for index, name in enumerate(names):
        match = _ERROR.fullmatch(name)
        owner = match and (match[1] or match[2])
        if owner in names and index not in taken and cells.is_numbers(table.columns[index]):
            found[names.index(owner)] = index
    # A column of signed values is a residual, and no error bar.
    return {owner: index for owner, index in found.items() if np.mean(np.append(_plain(table, index), 0) < 0) < 0.1}


def errors_of(table: Table, chosen: Sequence[int], found: dict[int, int]) -> list[int]:
    bars = [found[index] for index in chosen if index in found]
    if 0 < len(bars) < len(chosen):
        table.notes.append(f"only some columns have error bars, so {table.label(bars[0])} was left out")
        return []
    return bars
