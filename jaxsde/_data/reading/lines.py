"""A text as lines, and a line as fields.

A file can have millions of lines, so they are searched as one array of bytes. Only the few that are out of the ordinary
are ever decoded one by one.
"""

import csv
import re

import numpy as np

from jaxsde._data.reading.table import MAX_ROWS, require_size
from jaxsde._support.errors import InputError

Row = list[str]  # the fields of one line

# A comment begins with #, unless that is a spreadsheet's error, or with %, @ or //. The & between the data sets of a
# Grace file, and the line sep=; by which Excel is told the separator, are comments too.
_COMMENT = re.compile(r"""\s*"?(?:#(?!N/A|NV\b|DIV/0|VALUE!|NUM!|REF!)|[%@]|//|&\s*$|sep=.\W*$)""")
_OPENS_QUOTED_CELL = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
_CLOSES_QUOTED_CELL = re.compile(r'(?:[^"]|"")*" *(?:[,;\t|]|$)')
_MAX_LINES_IN_CELL = 50  # quotes further apart than this are taken as strays
_MAX_OTHER_LINES = 1_000  # that the limit on rows allows for headers and comments
_MAX_USUAL_INDENT = 64  # indents up to this are skipped in all lines at once, and deeper ones line by line


def split_fields(line: str, separator: str | None) -> Row:
    """Return the fields of a line, without spaces or quotes around them. A separator of None is any whitespace."""
    if not line:
        return []
    if '"' not in line:
        return [field.strip() for field in line.split(separator)]
    if separator is None:
        line = line.strip().replace("\t", " ")
        separator = " "
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"The file is not a table: {error}.") from None
    return [field.strip() for field in fields]


def filled_width(row: Row) -> int:
    """Return the number of fields up to the last one that is not empty."""
    return max((index + 1 for index, field in enumerate(row) if field), default=0)


def is_one_of(codes: np.ndarray, characters: bytes) -> np.ndarray:
    """Return whether each byte in `codes` is one of these characters. A table of all 256 makes it fast."""
    return np.isin(np.arange(256), list(characters))[codes]


class Lines:
    """The lines of a UTF-8 text, indexed from 0. A line break within a quoted cell counts as a space.

    Attributes:
        data: The text, which ends in a line feed.
        numbers: The number of each line in the file, counted from 1, for messages.
    """

    def __init__(self, data: bytes) -> None:
        """Find the lines of a text whose lines end in a line feed alone."""
        self.data = data if data.endswith(b"\n") else data + b"\n"
        require_size(self.data.count(b"\n"), MAX_ROWS + _MAX_OTHER_LINES, "rows")
        self._find_line_ends()
        self.numbers = np.arange(1, len(self) + 1)
        if b'"' in data:
            self._join_quoted_lines()

    def __len__(self) -> int:
        """Return the number of lines."""
        return len(self._ends)

    def __getitem__(self, index: int | np.integer) -> str:
        """Return a line without its line feed."""
        return self.data[self._starts[index] : self._ends[index]].decode()

    def _find_line_ends(self) -> None:
        """Record the offset in `data` of each line's first byte, and of its line feed."""
        self._bytes = np.frombuffer(self.data, np.uint8)
        self._ends = np.flatnonzero(self._bytes == ord("\n"))
        self._starts = np.append(0, self._ends[:-1] + 1)

    def _join_quoted_lines(self) -> None:
        """Replace each line feed within a quoted cell by a space."""
        quote_offsets = np.flatnonzero(self._bytes == ord('"'))
        quotes_per_line = np.diff(np.searchsorted(quote_offsets, self._ends), prepend=0)
        unbalanced = np.flatnonzero(quotes_per_line % 2)
        continued: list[int] = []  # the lines that end within a cell
        for first, last in zip(unbalanced[:-1], unbalanced[1:], strict=True):
            closes_previous_cell = bool(continued) and continued[-1] == first - 1
            if closes_previous_cell or last - first >= _MAX_LINES_IN_CELL or _COMMENT.match(self[first]):
                continue
            if _OPENS_QUOTED_CELL.search(self[first]) and _CLOSES_QUOTED_CELL.match(self[last]):
                continued += range(first, last)
        if continued:
            joined_bytes = self._bytes.copy()
            joined_bytes[self._ends[continued]] = ord(" ")
            self.data = joined_bytes.tobytes()
            self.numbers = np.delete(self.numbers, np.array(continued) + 1)
            self._find_line_ends()

    def leading_bytes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the first byte of each line after any indent, and the next byte. A blank line gives a line feed."""
        offsets = self._starts.copy()
        indented = np.arange(len(self))
        for _ in range(_MAX_USUAL_INDENT):
            indented = indented[is_one_of(self._bytes[offsets[indented]], b" \t")]
            offsets[indented] += 1
        for index in indented:
            offsets[index] = self._ends[index] - len(self[index].lstrip().encode())
        return self._bytes[offsets], self._bytes[np.minimum(offsets + 1, len(self._bytes) - 1)]

    def find_comments(self, first_bytes: np.ndarray, second_bytes: np.ndarray) -> np.ndarray:
        """Return the indices of the lines that are comments. Their `leading_bytes` rule out most lines at once."""
        has_comment_mark = is_one_of(first_bytes, b"#%@/&")
        has_quoted_mark = (first_bytes == ord('"')) & is_one_of(second_bytes, b"#%@/&s")
        may_declare_separator = (first_bytes == ord("s")) & (second_bytes == ord("e"))
        candidates = np.flatnonzero(has_comment_mark | has_quoted_mark | may_declare_separator)
        return np.array([index for index in candidates if _COMMENT.match(self[index])], int)

    def later_copies(self, index: int) -> list[int]:
        """Return the indices of the later lines that are the same as this one, but for surrounding spaces."""
        text = self[index].strip()
        copies = []
        offset = self._ends[index]
        while (offset := self.data.find(text.encode(), offset)) >= 0:
            candidate = int(np.searchsorted(self._ends, offset))
            if self[candidate].strip() == text:
                copies.append(candidate)
            offset = self._ends[candidate] + 1
        return copies

    def join(self, indices: np.ndarray, prefix: bytes) -> bytes:
        """Return `prefix` and then the lines with these ascending indices, copying consecutive lines as one block."""
        breaks = np.flatnonzero(np.diff(indices) > 1)
        block_starts = self._starts[indices[np.append(0, breaks + 1)]]
        block_ends = self._ends[indices[np.append(breaks, -1)]]
        view = memoryview(self.data)
        blocks = [view[start : end + 1] for start, end in zip(block_starts, block_ends, strict=True)]
        return b"".join([prefix, *blocks])
