"""A text file whose lines are narrowed down, step by step, to those that hold data.

A comment is a line that begins with a mark such as #. A remark is a line of words among the data that has no such mark.
A run is a block of rows that the file sets apart as a path, as by repeating its header.
"""

import re
import string
from collections.abc import Sequence

import numpy as np

from jaxsde._data.reading.layout import RowPattern, find_separator, footer_length, is_total
from jaxsde._data.reading.lines import Lines, Row, filled_width, is_one_of, split_fields
from jaxsde._support.errors import InputError

_MAX_END_LINES = 300  # that may stand above or below the data
_END_BATCH_LINES = 30  # the ends are split into fields so many lines at a time
# The layout is judged from about so many bytes, within these bounds on the number of lines.
_SAMPLE_BYTES = 200_000
_MIN_SAMPLE_LINES = 12
_MAX_SAMPLE_LINES = 120
# Remarks and breaks between data sets are rare. What comes more often than once in so many lines is part of the data.
_MIN_LINES_PER_INTERRUPTION = 10
_REMARKS_ALLOWED_ANYWAY = 10  # however short the file


def _without_digits(line: str) -> str:
    """Return a line without its digits, so that "run 1" and "run 2" compare equal."""
    return re.sub(r"\d+", "", line)


class TextFile:
    """The lines of a text file, and which of them are still taken for data. Lines are referred to by index, from 0.

    Attributes:
        lines: All the lines.
        data_lines: The lines that are still taken for data: at first, all but comments and blank lines.
        sample_lines: Lines from all through the file, from which its layout is judged.
        separator: What separates the fields. None is any run of whitespace.
        notes: Receives a note for the user on each kind of line that is left out.
    """

    def __init__(self, data: bytes, separator: str | None, notes: list[str], missing_markers: Sequence[str]) -> None:
        """Find the comments and the blank lines of a UTF-8 text, and its separator unless that is given."""
        self.lines = Lines(data)
        self.notes = notes
        self._missing_markers = missing_markers
        self._first_bytes, second_bytes = self.lines.leading_bytes()
        self._comment_lines = self.lines.find_comments(self._first_bytes, second_bytes)
        self._is_blank = self._first_bytes == ord("\n")
        self._run_breaks: list[int] = []  # the lines after which a new run begins
        self._section_breaks: list[int] = []  # likewise for remarks and double blank lines

        is_data = ~self._is_blank
        is_data[self._comment_lines] = False
        self.data_lines = np.flatnonzero(is_data)
        if not len(self.data_lines):
            raise InputError("The file holds no rows of data.")
        lines_in_sample_bytes = _SAMPLE_BYTES * len(self.lines) // len(self.lines.data)
        self.sample_lines = self.spaced_data_lines(
            int(np.clip(lines_in_sample_bytes, _MIN_SAMPLE_LINES, _MAX_SAMPLE_LINES))
        )
        self.separator = separator or find_separator([self.lines[index] for index in self.sample_lines])

    def spaced_data_lines(self, count: int) -> np.ndarray:
        """Return about `count` evenly spaced lines of data."""
        return self.data_lines[:: max(1, len(self.data_lines) // count)]

    def row(self, index: int) -> Row:
        """Return the fields of a line, with NaN in place of the user's markers of missing values."""
        fields = split_fields(self.lines[index], self.separator)
        if not self._missing_markers:
            return fields
        return ["NaN" if field in self._missing_markers else field for field in fields]

    def rows(self, indices: np.ndarray) -> list[Row]:
        """Return the `row` of each of these lines."""
        return [self.row(index) for index in indices]

    def _rows_until_data(self, indices: np.ndarray, pattern: RowPattern) -> list[Row]:
        """Return the rows of these lines in turn, until they are plainly data."""
        rows: list[Row] = []
        for start in range(0, min(_MAX_END_LINES, len(indices)), _END_BATCH_LINES):
            batch = self.rows(indices[start : start + _END_BATCH_LINES])
            rows += batch
            # If rows begin with a label, a list of settings looks like data too.
            if all(map(pattern.is_data, batch)) and not pattern.begins_with_label:
                break
        return rows

    def first_rows(self, pattern: RowPattern) -> list[Row]:
        """Return enough of the first rows of `data_lines` to hold any title and header."""
        return self._rows_until_data(self.data_lines, pattern)

    def drop_first(self, count: int) -> None:
        """Leave out the first `count` of the lines that are taken for data."""
        self.data_lines = self.data_lines[count:]

    def _drop(self, indices: list[int]) -> None:
        """Leave out these lines."""
        if indices:
            self.data_lines = self.data_lines[~np.isin(self.data_lines, indices)]

    def drop_footer(self, pattern: RowPattern) -> list[Row]:
        """Leave out the remarks and totals below the data, or a last line that is cut short, and return their rows."""
        last_rows = self._rows_until_data(self.data_lines[::-1], pattern)[::-1]
        length = footer_length(last_rows, pattern)
        if not length:
            return []
        footer = last_rows[-length:]
        first_line = self.data_lines[-length]
        number = self.lines.numbers[first_line]
        row = footer[0]
        if length == 1 and pattern.quantities(row) and not pattern.words(row) and not pattern.is_full(row):
            self.notes.append(f"the last line, {number}, is cut short and was left out")
        else:
            excerpt = self.lines[first_line].strip()[:30]
            self.notes.append(f"{length} line(s) from line {number} ({excerpt!r}) were read as a footer or totals")
        self.data_lines = self.data_lines[:-length]
        return footer

    def drop_repeated_headers(self, header_lines: np.ndarray, pattern: RowPattern) -> None:
        """Leave out each later copy of the header, with the title above it, and begin a new run there."""
        copies = [copy for index in header_lines for copy in self.lines.later_copies(index)]
        titles = []
        for position in np.searchsorted(self.data_lines, copies):
            for index in self.data_lines[:position][::-1]:
                row = self.row(index)
                if not pattern.words(row) or pattern.begins_like_data(row):
                    break
                titles.append(index)
        self._run_breaks += copies + titles
        self._drop(copies + titles)

    def drop_remarks(self, pattern: RowPattern, width: int) -> None:
        """Leave out subtotals and lines of words alone, if the rows have several columns and begin with a number."""
        begins_with_letter = is_one_of(self._first_bytes[self.data_lines], string.ascii_letters.encode())
        candidates = self.data_lines[begins_with_letter]
        max_remarks = max(_REMARKS_ALLOWED_ANYWAY, len(self.data_lines) // _MIN_LINES_PER_INTERRUPTION)
        if width == 1 or len(candidates) > max_remarks or pattern.begins_with_label:
            return
        remarks = []
        for index in candidates:
            row = self.row(index)
            # A word in each column is kept, so that it is reported: it may be a mark of missing values.
            is_remark = pattern.words(row) and not pattern.quantities(row) and filled_width(row) != width
            if is_remark or is_total(row):
                remarks.append(index)
        if remarks:
            self.notes.append(
                f"{len(remarks)} remark(s) or total(s) were passed over, from line {self.lines.numbers[remarks[0]]}"
            )
        self._section_breaks += remarks
        self._drop(remarks)

    def read_comments(self) -> list[str]:
        """Return the comments above the data, and begin a new run wherever one comes again but for its numbers."""
        comment_lines = self._comment_lines
        comments_above = [self.lines[index].strip() for index in comment_lines[comment_lines < self.data_lines[0]]]
        later_comments = {
            index: self.lines[index].strip() for index in comment_lines[comment_lines > self.data_lines[0]]
        }
        plumed_headers = {
            comment for comment in (*comments_above, *later_comments.values()) if comment.startswith("#! FIELDS")
        }
        if len(plumed_headers) > 1:
            raise InputError("The file has several FIELDS lines that differ. Split it where the columns change.")
        run_headings = {_without_digits(comment) for comment in comments_above if re.search(r"[^\W\d]", comment)}
        run_headings.add("&")  # as Grace parts its data sets
        self._run_breaks += [
            index for index, comment in later_comments.items() if _without_digits(comment) in run_headings
        ]
        return comments_above

    def resolve_blank_lines(self, width: int) -> None:
        """Take blank lines among the data for missing values if there is one column, and otherwise pass over them."""
        first_line = self.data_lines[0]
        blank_lines = first_line + np.flatnonzero(self._is_blank[first_line : self.data_lines[-1]])
        if not len(blank_lines):
            return
        is_double_spaced = len(blank_lines) >= len(self.data_lines) - 1
        if width == 1 and not is_double_spaced and not self._run_breaks:
            self.data_lines = np.union1d(self.data_lines, blank_lines)
            self.notes.append(f"{len(blank_lines):,} blank line(s) in a file of one column were read as missing values")
            return
        self.notes.append(f"{len(blank_lines):,} blank line(s) were passed over")
        doubled = blank_lines[:-1][np.diff(blank_lines) == 1]  # as gnuplot parts its data sets
        if _MIN_LINES_PER_INTERRUPTION * len(doubled) < len(self.data_lines):
            self._section_breaks += list(doubled)

    def _count_breaks_above(self, breaks: list[int]) -> np.ndarray | None:
        """Return for each line of data how many of these lines lie above it, or None if there are none at all."""
        return np.searchsorted(np.sort(breaks), self.data_lines) if breaks else None

    def run_numbers(self) -> np.ndarray | None:
        """Return a number for each line of data that changes where a new run begins, or None if there is one run."""
        return self._count_breaks_above(self._run_breaks)

    def section_numbers(self) -> np.ndarray | None:
        """Return a number for each line of data that changes at any remarks and double blank lines, or else None."""
        return self._count_breaks_above(self._section_breaks)
