"""Where the table lies in a text: its separator, its header, its rows and its footer.

What a row of data looks like is learned from all through the file, so no odd row near the top can pass for a header.
"""

import re
from collections import Counter
from typing import NamedTuple

from jaxsde._data.reading import cells
from jaxsde._data.reading.lines import filled, split
from jaxsde._data.reading.roles import TIME
from jaxsde._support.errors import InputError

Row = list[str]
_TOTAL = re.compile(
    r"(?:grand |sub-?)?(?:totals?|sum|summe|gesamt|mean|average|avg|median|std\.? ?(?:dev\.?)?|stdev|sd|variance|"
    r"min|minimum|max|maximum|count|all)\W*",
    re.I,
)
_MOST_TOTALS = 8  # rows at the end, which one that is named as a total makes a summary
_STRAY_ROWS = 2  # of numbers, above a header or within a footer


def find_separator(sample: list[str]) -> str | None:
    """None is any run of whitespace."""
    sample = [line[:2000] for line in sample if re.search(r"\d", line)] or sample

    def is_sound(field: str, separator: str | None) -> bool:
        """Several numbers in one field show a wrong cut."""
        if cells.is_quantity(field) or cells.is_missing(field) or not re.match(r"[-+.,]*\d", field):
            return True
        return bool(separator and re.search(r"[^\W\d_]{2}", field) and not re.search(r"[;\t|]|\d,\d", field))

    def merit(separator: str | None) -> float:
        if separator and sum(separator in re.sub(r'"[^"]*"', "", line) for line in sample) <= len(sample) / 2:
            return -1.0
        fields = [field for line in sample for field in split(line, separator)[:40] if field]
        if separator and not any(map(cells.is_quantity, fields)):
            return 0.0
        return sum(is_sound(field, separator) for field in fields) / max(len(fields), 1)

    candidates = [";", "\t", "|", ",", None]
    merits = [merit(separator) for separator in candidates]
    return next(separator for separator, own in zip(candidates, merits, strict=True) if own >= max(merits) - 0.1)


def _is_word(field: str) -> bool:
    return not cells.is_missing(field) and not cells.is_quantity(field)


class Shape(NamedTuple):
    """Of a row of data."""

    separator: str | None
    width: int  # its usual number of fields
    valued: list[int]  # the columns that hold numbers or dates

    @classmethod
    def of(cls, sample: list[Row], separator: str | None) -> "Shape":
        rows = [row for row in sample if any(map(cells.is_quantity, row))]
        if not rows:
            raise InputError("The file holds no rows of numbers. Check that it is the right file.")
        rows = rows[len(rows) // 3 :]  # a preamble can be as long as a short table
        width = Counter(map(len, rows[::-1] if separator else rows)).most_common(1)[0][0]
        rows = [row for row in rows if len(row) == width]
        columns = [
            Counter(_is_word(own) for own in column if not cells.is_missing(own)) for column in zip(*rows, strict=True)
        ]
        return cls(separator, width, [k for k, words in enumerate(columns) if words[False] > words[True]])

    def _cells(self, row: Row) -> Row:
        return [row[k] for k in self.valued if k < len(row)]

    def values(self, row: Row) -> Row:
        return [cell for cell in self._cells(row) if cells.is_quantity(cell)]

    def words(self, row: Row) -> Row:
        return list(filter(_is_word, self._cells(row)))

    def is_full(self, row: Row) -> bool:
        return len(row) == self.width if self.separator is None else len(row) > self.valued[-1]

    def is_data(self, row: Row) -> bool:
        return bool(self.values(row)) and not self.words(row) and self.is_full(row)

    def is_flawed(self, row: Row) -> bool:
        """A row of data with a bad cell, or none but missing ones."""
        return self.is_full(row) and not any(map(_is_word, self._cells(row)[:1]))

    def is_total(self, row: Row) -> bool:
        return bool(_TOTAL.fullmatch(next(filter(None, row), "")))

    def is_names(self, row: Row) -> bool:
        """A number can name a column, as a year or a wavelength does, but not the first of several."""
        words, values = self.words(row), self.values(row)
        if not values:
            return bool(words)
        numbering = len(values) > 1 and all(re.fullmatch(r"\d+", own) for own in values)
        first = self._cells(row)[0]
        named = _is_word(first) and (numbering or bool(TIME.fullmatch(first)))
        return named or len(words) > len(values) and not cells.is_quantity(first)


class Header(NamedTuple):
    first: int  # the first row of data
    rows: list[int]  # of names and units, in order


def is_units(row: Row) -> bool:
    given = [field for field in row if field and field != "-"]
    return 2 * sum(bool(cells.UNIT.fullmatch(field)) for field in given) >= len(given) > 0


def _is_title(row: Row, below: Row, shape: Shape) -> bool:
    """Of a row of words that stands on another."""
    if is_units(below) and filled(row) >= filled(below):
        return False
    if shape.separator is None or filled(row) < 2 or filled(row) < filled(below) or filled(row) > shape.width:
        return True
    timed = [any(map(TIME.search, own)) for own in (row, below)]
    return any(cells.is_value(own) or re.search("[:=]", own) for own in row) or timed[1] > timed[0] and len(row) == 2


def find_header(rows: list[Row], shape: Shape) -> Header:
    """Among the first rows of a file."""
    data, names = list(map(shape.is_data, rows)), list(map(shape.is_names, rows))
    if not any(data):
        raise InputError("The file holds no regular rows of numbers. Check that it is the right file.")
    first = next((k for k in range(len(rows)) if all(data[k : k + _STRAY_ROWS + 1])), data.index(True))
    if shape.valued[0]:  # then lines such as "gain, 20" look like data
        whole = (k for k in range(first, len(rows) - 1) if names[k] and data[k + 1] and filled(rows[k]) >= shape.width)
        above = any(names[k] and filled(rows[k]) >= shape.width for k in range(first))
        first = first if above else next(whole, first - 1) + 1
    candidates = [k for k in range(first) if names[k]]
    while candidates and _is_within_data(candidates[-1], rows, shape, data, candidates):
        candidates.pop()
    if not candidates:  # a row with a bad cell is kept, so that the cell is reported
        return Header(next(k for k in range(first + 1) if shape.values(rows[k]) and _may_be_data(rows[k], shape)), [])
    block = candidates[-1:]
    while block[0] - 1 in candidates and not _is_title(rows[block[0] - 1], rows[block[0]], shape):
        block.insert(0, block[0] - 1)
    return Header(block[-1] + 1, block)


def _may_be_data(row: Row, shape: Shape) -> bool:
    return shape.is_full(row) and (
        shape.is_flawed(row) or len(shape.values(row)) >= len(shape.words(row)) > 0 and shape.separator is not None
    )


def _is_within_data(k: int, rows: list[Row], shape: Shape, data: list[bool], candidates: list[int]) -> bool:
    """Whether a row of words is a remark, or a run of missing values, below the first rows of the table."""
    above = [j for j in range(k) if data[j]]
    if not above:
        repeats = len(set(shape.words(rows[k]))) == 1 < len(shape.words(rows[k])) == len(shape.valued)
        return len(candidates) > 1 and repeats and not is_units(rows[k])
    if shape.width == 1:  # a count may stand above a name
        return len(above) > 1 or not rows[above[0]][0].isdigit() or candidates[0] < above[0]
    words, timed = shape.words(rows[k]), [any(map(TIME.search, rows[j])) for j in (candidates[0], k)]
    if (
        candidates[0] < above[0]
        and shape.is_full(rows[candidates[0]])
        and (timed[0] or len(above) > 1)
        and not timed[1]
    ):
        return True
    return bool(shape.values(rows[k])) or len(set(words)) < len(shape.valued) or not shape.is_full(rows[k])


def footer_length(rows: list[Row], shape: Shape) -> int:
    """Among the last rows of a file: remarks, totals, and what few numbers stand apart among them."""
    regular = [shape.is_flawed(row) and bool(shape.values(row)) and not shape.is_total(row) for row in rows]
    totals = [k for k, row in enumerate(rows) if shape.is_total(row)]
    end = totals[0] if totals and totals[0] >= len(rows) - _MOST_TOTALS else len(rows)
    while True:
        last = next((k for k in reversed(range(end)) if regular[k]), None)
        if last is None:
            return 0
        stray = next((k for k in range(last - 1, max(last - _STRAY_ROWS - 1, 0), -1) if not regular[k]), None)
        if stray is None or not shape.words(rows[stray]) or shape.values(rows[stray]) or shape.width == 1:
            break
        end = stray
    # Rows that only lack values belong to the table, and so does a word for one in a single column.
    while last + 1 < len(rows) and _lacks_values(rows[last + 1], shape):
        last += 1
    return len(rows) - last - 1


def _lacks_values(row: Row, shape: Shape) -> bool:
    if shape.is_total(row) or shape.words(row):
        return False
    return shape.is_full(row) or shape.separator is not None and bool(shape.values(row))
