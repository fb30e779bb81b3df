"""A file's contents as named columns, before any of them is taken for the time or the state."""

import re
import unicodedata
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxsde._data.reading import cells
from jaxsde._data.reading.columns import (
    CellLabeller,
    as_text,
    common_unit,
    has_text_dtype,
    holds_numbers,
    share_matching,
    split_off_unit,
    to_numbers,
)
from jaxsde._support.errors import InputError

# The largest file that is read, so that a wrong or damaged one cannot exhaust the memory.
MAX_BYTES = 2 * 2**30  # once unpacked
MAX_ROWS = 50_000_000
MAX_COLUMNS = 10_000

_MAX_LISTED_COLUMNS = 30  # in a message
_QUICK_CHECK_ROWS = 50  # most columns that are not whole numbers show it this early
# The unit at the end of a column's name: anything in brackets, as in "x (nm)", or a unit of time, as in "t_ms".
_UNIT_IN_NAME = re.compile(r"[(\[]\s*([^)\]]+?)\s*[)\]]$|[_/ ](fs|ps|ns|us|µs|ms|s|min|h|d|yr|kyr)$")


def require_size(size: int, limit: int, what: str) -> None:
    """Raise an `InputError` if `size` exceeds `limit`. `what` names what they count, such as "rows"."""
    if size > limit:
        raise InputError(
            f"The file has more than {limit:,} {what}, which is the limit. "
            "Cut it to the columns and stretch that you need."
        )


def _tidy_name(name: object) -> str:
    """Return a name as one line, with single spaces and no control characters."""
    text = "".join(" " if unicodedata.category(letter)[0] == "C" else letter for letter in str(name))
    return unicodedata.normalize("NFC", " ".join(text.split()))


def unit_in_name(name: str) -> str:
    """Return the unit at the end of a column's name, or "" if there is none."""
    match = _UNIT_IN_NAME.search(name)
    if not match:
        return ""
    return match[1] or match[2]


def bare_name(name: str) -> str:
    """Return a column's name in lower case, without its unit."""
    return _UNIT_IN_NAME.sub("", name).strip().lower()


@dataclass
class Table:
    """Columns of equal length, with what the file says about them. A column is referred to by its index, from 0.

    Attributes:
        columns: The cells, as numbers, dates or text.
        names: The name of each column, or "" where the file gives none.
        line_numbers: The line of each row, counted from 1, if the file is text.
        decimal: The decimal mark of numbers that are still text.
        notes: Sentences for the user on what was assumed or left out. Every stage of reading adds to them.
        separator: What separates the cells of a text file. None is any run of whitespace.
        aliases: Further rows of names, by which a column can be asked for too.
        units: The unit of each column that has one.
        run_numbers: A number for each row, which changes where the file begins a new run: a block of rows that it sets
            apart as a path, as by repeating its header.
        section_numbers: A number for each row, which changes where a line of words or a double blank line parts two
            rows. That begins a new path only in a table without times.
        missing_markers: Words or numbers that mark a missing value, besides the usual ones.
        time: The column of times, if the format declares it. So too for the attributes down to `restarts`.
        tracks: The columns that say which path a row belongs to.
        dt: The time step.
        periods: The period of each column that is an angle.
        state: The columns of the state.
        errors: For each column that has error bars, the column that holds them.
        non_state_columns: The columns outside the state, each with words for what it is, such as "the index".
        restarts: Whether a run that goes back in time takes up an earlier state, as a restarted simulation does.
        wide: Whether the paths stand side by side, each in a column or a group of columns.
    """

    columns: list[pd.Series]
    names: list[str]
    line_numbers: np.ndarray | None = None
    decimal: str = "."
    notes: list[str] = field(default_factory=list)
    separator: str | None = None
    aliases: list[list[str]] = field(default_factory=list)
    units: dict[int, str] = field(default_factory=dict)
    run_numbers: np.ndarray | None = None
    section_numbers: np.ndarray | None = None
    missing_markers: list[str] = field(default_factory=list)
    time: int | None = None
    tracks: list[int] | None = None
    dt: float | None = None
    periods: dict[int, float] = field(default_factory=dict)
    state: list[int] | None = None
    errors: dict[int, int] = field(default_factory=dict)
    non_state_columns: dict[int, str] = field(default_factory=dict)
    restarts: bool = False
    wide: bool = False
    _number_cache: dict[int, np.ndarray] = field(default_factory=dict)  # the columns that `numbers` has converted

    def __post_init__(self) -> None:
        """Tidy the names, drop those that pandas makes up, and refuse a table that is empty or too large."""
        self.names = [re.sub(r"^Unnamed: \d+$", "", _tidy_name(name)) for name in self.names]
        require_size(len(self.columns), MAX_COLUMNS, "columns")
        if not self.columns or not len(self.columns[0]):
            raise InputError("The file holds no rows of data.")
        require_size(len(self.columns[0]), MAX_ROWS, "rows")

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.columns[0])

    def keep_rows(self, rows: slice | np.ndarray) -> None:
        """Drop all but these rows, in place."""
        self.columns = [column.iloc[rows].reset_index(drop=True) for column in self.columns]
        self._number_cache = {}
        if self.line_numbers is not None:
            self.line_numbers = self.line_numbers[rows]
        if self.run_numbers is not None:
            self.run_numbers = self.run_numbers[rows]
        if self.section_numbers is not None:
            self.section_numbers = self.section_numbers[rows]

    def columns_except(self, indices: Collection[int]) -> list[int]:
        """Return the indices of all the other columns, in order."""
        return [index for index in range(len(self.names)) if index not in indices]

    def numbers(self, index: int) -> np.ndarray:
        """Return a column as floats, and record in `units` any unit that stands in its cells or in the next column.

        Raises:
            InputError: If a cell is neither a number nor missing, or the rows differ in their units.
        """
        if index not in self._number_cache:
            label_cell = self.cell_labeller(index)
            column, unit = split_off_unit(self.columns[index], label_cell)
            if self._holds_units(index + 1):
                unit = common_unit(as_text(self.columns[index + 1]), label_cell)
            self._number_cache[index] = to_numbers(column, self.decimal, self.missing_markers, label_cell)
            if unit:
                self.units[index] = unit
        return self._number_cache[index]

    def _holds_units(self, index: int) -> bool:
        """Return whether there is such a column, and it holds nothing but the units of the one before it."""
        if index == len(self.names) or self.names[index].lower() not in ("", "unit", "units"):
            return False
        column = self.columns[index]
        if not has_text_dtype(column):
            return False
        # Single letters may as well be flags, unless the column is named for what it is.
        if not self.names[index] and share_matching(column, lambda cell: len(cell) > 1) == 0:
            return False
        return share_matching(column, cells.UNIT.fullmatch) == 1

    def numbers_or_empty(self, index: int) -> np.ndarray:
        """Return a column as floats, or an empty array if it holds anything but numbers and missing values."""
        with suppress(InputError):
            if index in self._number_cache or holds_numbers(self.columns[index]):
                return self.numbers(index)
        return np.zeros(0)

    def whole_numbers(self, index: int) -> np.ndarray:
        """Return the finite values of a column if all are whole numbers, and otherwise an empty array."""
        values = self.numbers_or_empty(index)
        if (values[:_QUICK_CHECK_ROWS] % 1 > 0).any():
            return values[:0]
        values = values[np.isfinite(values)]
        return values if (values == np.round(values)).all() else values[:0]

    def is_numeric(self, index: int) -> bool:
        """Return whether a column holds numbers, and nothing else but missing values."""
        return len(self.numbers_or_empty(index)) > 0

    def is_integer(self, index: int) -> bool:
        """Return whether a column holds whole numbers, and nothing else but missing values."""
        return len(self.whole_numbers(index)) > 0

    def flag_argument(self, index: int) -> str:
        """Return what a user would type after a flag to name a column: its name if that is safe, or its position."""
        name = self.names[index]
        if re.fullmatch(r"[\w.-]+", name) and self.names.count(name) == 1:
            return name
        return str(index + 1)

    def label(self, index: int) -> str:
        """Return the words for a column in a message, such as "column 'x'" or "column 2"."""
        return f"column {self.names[index]!r}" if self.names[index] else f"column {index + 1}"

    def row_label(self, row: int) -> str:
        """Return the words for a row in a message: "line 7" in a text file, and otherwise "row 7"."""
        return f"row {row + 1}" if self.line_numbers is None else f"line {self.line_numbers[row]}"

    def cell_labeller(self, index: int) -> CellLabeller:
        """Return a function from a row to the words that begin a message about its cell in this column."""
        return lambda row: f"In {self.label(index)}, {self.row_label(row)}"

    def column_listing(self) -> str:
        """Return the names of the columns for a message, with its position for a column that has none."""
        entries = [name or str(index + 1) for index, name in enumerate(self.names[:_MAX_LISTED_COLUMNS])]
        if len(self.names) > _MAX_LISTED_COLUMNS:
            entries.append("...")
        return ", ".join(entries)

    def _find_by_name(self, sought_name: str) -> int | None:
        """Return the column of this name, or None. Names come before aliases, and the exact case before any other."""
        for names in (self.names, *self.aliases):
            for normalise in (str, str.casefold):
                matches = [
                    index for index, name in enumerate(names) if name and normalise(name) == normalise(sought_name)
                ]
                if len(matches) > 1:
                    raise InputError(
                        f"Columns {matches[0] + 1} and {matches[1] + 1} are both named {sought_name!r}. "
                        "Give a position."
                    )
                if matches:
                    return matches[0]
        return None

    def find(self, key: str | int) -> int:
        """Return the index of a column from its name, in any letter case, or from its position counted from 1."""
        sought_name = _tidy_name(key)
        index = self._find_by_name(sought_name) if isinstance(key, str) else None
        if index is not None:
            return index
        if sought_name.isdecimal() and 1 <= int(sought_name) <= len(self.names):
            return int(sought_name) - 1
        raise InputError(
            f"There is no column {sought_name!r}. The columns are {self.column_listing()}; positions count from 1."
        )

    def find_all(self, keys: Any) -> list[int]:
        """Return the indices of the columns that one name or position, or a list of them, stands for.

        Text with commas is a list too, unless a column has that very name.
        """
        has_commas = isinstance(keys, str) and "," in keys
        if has_commas and _tidy_name(keys).casefold() not in map(str.casefold, self.names):
            keys = keys.split(",")
        if np.ndim(keys) == 0:
            keys = [keys]
        return [self.find(key) for key in keys]
