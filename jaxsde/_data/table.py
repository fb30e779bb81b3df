"""A file's contents as named columns, before any is given a role."""

import re
import unicodedata
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxsde._errors import InputError

MAX_BYTES = 2 * 2**30  # once unpacked
MAX_ROWS = 50_000_000
MAX_COLUMNS = 10_000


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


@dataclass
class Table:
    columns: list[pd.Series]
    names: list[str]  # "" where the file gives none
    lines: np.ndarray | None = None  # the line of each row, in a text file
    decimal: str = "."
    notes: list[str] = field(default_factory=list)
    # What the format itself declares:
    time: int | None = None
    track: int | None = None
    dt: float | None = None
    periods: dict[int, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.names = [re.sub(r"^Unnamed: \d+$", "", tidy(name)) for name in self.names]
        require_size(len(self.columns), MAX_COLUMNS, "columns")
        if not self.columns or not len(self.columns[0]):
            raise InputError("The file holds no rows of data.")
        require_size(len(self.columns[0]), MAX_ROWS, "rows")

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
        for fold in (str, str.casefold) if isinstance(key, str) else ():
            found = [index for index, name in enumerate(self.names) if name and fold(name) == fold(wanted)]
            if len(found) > 1:
                raise InputError(
                    f"Columns {found[0] + 1} and {found[1] + 1} are both named {wanted!r}. Give a position."
                )
            if found:
                return found[0]
        if wanted.isdecimal() and 1 <= int(wanted) <= len(self.names):
            return int(wanted) - 1
        raise InputError(f"There is no column {wanted!r}. The columns are {self.listing()}; positions count from 1.")
