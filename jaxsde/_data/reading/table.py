"""A file's contents as named columns, before any is given a role."""

import itertools
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxsde._data.reading import cells
from jaxsde._support.errors import InputError

MAX_BYTES = 2 * 2**30  # once unpacked
MAX_ROWS = 50_000_000
MAX_COLUMNS = 10_000
_UNIT = re.compile(r"[(\[]\s*([^)\]]+?)\s*[)\]]$|[_/ ](fs|ps|ns|us|µs|ms|s|min|h|d|yr|kyr)$")


def require_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(
            f"The file has more than {limit:,} {what}, which is the limit. "
            "Cut it to the columns and stretch that you need."
        )


def tidy(name: object) -> str:
    """One line with single spaces and no control characters."""
    text = "".join(" " if unicodedata.category(letter)[0] == "C" else letter for letter in str(name))
    return unicodedata.normalize("NFC", " ".join(text.split()))


def unit_in(name: str) -> str:
    found = _UNIT.search(name)
    return found[1] or found[2] if found else ""


def bare(name: str) -> str:
    """In lower case, without its unit."""
    return _UNIT.sub("", name).strip().lower()


@dataclass
class Table:
    columns: list[pd.Series]
    names: list[str]  # "" where the file gives none
    lines: np.ndarray | None = None  # the line of each row, in a text file
    decimal: str = "."
    notes: list[str] = field(default_factory=list)
    separator: str | None = None
    aliases: list[list[str]] = field(default_factory=list)  # further rows of names
    units: dict[int, str] = field(default_factory=dict)
    runs: np.ndarray | None = None  # a number for each row, which changes where the file begins a new run
    pauses: np.ndarray | None = None  # likewise, where a remark stands between two rows
    markers: list[str] = field(default_factory=list)  # of missing values
    # What the format itself declares:
    time: int | None = None
    tracks: list[int] | None = None
    dt: float | None = None
    periods: dict[int, float] = field(default_factory=dict)
    state: list[int] | None = None
    errors: dict[int, int] = field(default_factory=dict)  # from a column to its error bars
    aside: dict[int, str] = field(default_factory=dict)  # columns that are no state, and what each is
    restarts: bool = False  # whether a run that goes back in time takes up an earlier state
    wide: bool = False  # whether each column is a path
    _numbers: dict[int, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.names = [re.sub(r"^Unnamed: \d+$", "", tidy(name)) for name in self.names]
        require_size(len(self.columns), MAX_COLUMNS, "columns")
        if not self.columns or not len(self.columns[0]):
            raise InputError("The file holds no rows of data.")
        require_size(len(self.columns[0]), MAX_ROWS, "rows")

    @property
    def size(self) -> int:
        return len(self.columns[0])

    def keep(self, rows: slice | np.ndarray) -> None:
        self.columns, self._numbers = [column.iloc[rows].reset_index(drop=True) for column in self.columns], {}
        self.lines, self.runs, self.pauses = (
            None if own is None else own[rows] for own in (self.lines, self.runs, self.pauses)
        )

    def describer(self, index: int) -> Callable[[int], str]:
        return lambda row: f"In {self.label(index)}, {self.place(row)}"

    def numbers(self, index: int) -> np.ndarray:
        """Any other text is an error."""
        if index not in self._numbers:
            column, unit = cells.without_unit(self.columns[index], self.describer(index))
            if self._holds_units(index + 1):
                unit = cells.one_unit(cells.as_text(self.columns[index + 1]), self.describer(index))
            self._numbers[index] = cells.to_numbers(column, self.decimal, self.markers, self.describer(index))
            self.units |= {index: unit} if unit else {}
        return self._numbers[index]

    def _holds_units(self, index: int) -> bool:
        if index == len(self.names) or self.names[index].lower() not in ("", "unit", "units"):
            return False
        column = self.columns[index]
        if column.dtype.kind in "iufbmM":
            return False
        # Single letters may as well be flags, unless the column is named for what it is.
        spelled = cells.share_matching(column, lambda cell: len(cell) > 1 or self.names[index]) > 0
        return spelled and cells.share_matching(column, cells.UNIT.fullmatch) == 1

    def plain(self, index: int) -> np.ndarray:
        """A column's numbers, or none if it has other text."""
        with suppress(InputError):
            if index in self._numbers or cells.is_numbers(self.columns[index]):
                return self.numbers(index)
        return np.zeros(0)

    def whole(self, index: int) -> np.ndarray:
        """Those that are present, if all are whole numbers."""
        values = self.plain(index)
        if (values[:50] % 1 > 0).any():
            return values[:0]
        values = values[np.isfinite(values)]
        return values if (values == np.round(values)).all() else values[:0]

    def key(self, index: int) -> str:
        """As a flag would name it."""
        name = self.names[index]
        return name if re.fullmatch(r"[\w.-]+", name) and self.names.count(name) == 1 else str(index + 1)

    def label(self, index: int) -> str:
        return f"column {self.names[index]!r}" if self.names[index] else f"column {index + 1}"

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def listing(self) -> str:
        shown = [name or str(index + 1) for index, name in enumerate(self.names[:30])]
        return ", ".join(shown) + ", ..." * (len(self.names) > 30)

    def find(self, key: str | int) -> int:
        """A column by its name, in any letter case, or by its position counted from 1."""
        wanted = tidy(key)
        for names, fold in itertools.product([self.names, *self.aliases], (str, str.casefold) * isinstance(key, str)):
            found = [index for index, name in enumerate(names) if name and fold(name) == fold(wanted)]
            if len(found) > 1:
                raise InputError(
                    f"Columns {found[0] + 1} and {found[1] + 1} are both named {wanted!r}. Give a position."
                )
            if found:
                return found[0]
        if wanted.isdecimal() and 1 <= int(wanted) <= len(self.names):
            return int(wanted) - 1
        raise InputError(f"There is no column {wanted!r}. The columns are {self.listing()}; positions count from 1.")

    def find_all(self, keys: Any) -> list[int]:
        """From a list, or from text with commas between, unless a column has that very name."""
        if isinstance(keys, str) and "," in keys and tidy(keys).casefold() not in map(str.casefold, self.names):
            keys = keys.split(",")
        return [self.find(key) for key in ([keys] if np.ndim(keys) == 0 else keys)]
