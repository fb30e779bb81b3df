"""Where the table lies in a text: its separator, its header, its rows and its footer.

What a row of data looks like is learned from all through the file, so no odd row near the top can pass for a header.
A quantity is a number, with or without a unit, or a date. A word is any other text that marks no missing value.
"""

import re
from collections import Counter
from typing import NamedTuple

from jaxsde._data.reading import cells
from jaxsde._data.reading.lines import Row, filled_width, split_fields
from jaxsde._data.reading.roles import TIME
from jaxsde._support.errors import InputError

# The first cell of a row that summarises the others.
_TOTAL = re.compile(
    r"(?:grand |sub-?)?(?:totals?|sum|summe|gesamt|mean|average|avg|median|std\.? ?(?:dev\.?)?|stdev|sd|variance|"
    r"min|minimum|max|maximum|count|all)\W*",
    re.I,
)
_MAX_SUMMARY_ROWS = 8  # a total this close to the end begins a footer, whatever the rows after it are called
_MAX_STRAY_ROWS = 2  # so many rows of numbers may stand above a header or within a footer

_SEPARATORS = (";", "\t", "|", ",", None)  # in order of preference; None is any run of whitespace
_SCORE_TOLERANCE = 0.1  # the preferred separator is taken unless another scores better by more than this
# The start of each line is enough to find the separator.
_SAMPLED_CHARACTERS = 2000
_SAMPLED_FIELDS = 40


def _is_single_cell(field: str, separator: str | None) -> bool:
    """Return whether a field could be one cell. Several numbers in it show that the line was cut at a wrong mark."""
    if not cells.is_word(field) or not re.match(r"[-+.,]*\d", field):
        return True
    is_label_with_digits = re.search(r"[^\W\d_]{2}", field) and not re.search(r"[;\t|]|\d,\d", field)
    return bool(separator and is_label_with_digits)


def _separator_score(lines: list[str], separator: str | None) -> float:
    """Return the share of the fields that a separator cuts properly: 0 if none is a quantity, and -1 if it is rare."""
    if separator:
        num_lines_with_it = sum(separator in re.sub(r'"[^"]*"', "", line) for line in lines)
        if num_lines_with_it <= len(lines) / 2:
            return -1.0
    fields = [field for line in lines for field in split_fields(line, separator)[:_SAMPLED_FIELDS] if field]
    if separator and not any(map(cells.is_quantity, fields)):
        return 0.0
    return sum(_is_single_cell(field, separator) for field in fields) / max(len(fields), 1)


def find_separator(sample: list[str]) -> str | None:
    """Return the separator that best cuts a sample of lines into cells. None is any run of whitespace."""
    lines = [line[:_SAMPLED_CHARACTERS] for line in sample if re.search(r"\d", line)] or sample
    scores = {separator: _separator_score(lines, separator) for separator in _SEPARATORS}
    good_enough = max(scores.values()) - _SCORE_TOLERANCE
    return next(separator for separator, score in scores.items() if score >= good_enough)


def _is_mostly_quantities(column: tuple[str, ...]) -> bool:
    """Return whether more of the cells are quantities than are words."""
    present = [cell for cell in column if not cells.is_missing(cell)]
    return 2 * sum(map(cells.is_quantity, present)) > len(present)


class RowPattern(NamedTuple):
    """What a row of data looks like in one file.

    Attributes:
        separator: What separates its fields. None is any run of whitespace.
        width: Its usual number of fields.
        quantity_columns: The columns that hold mostly quantities. The methods judge a row by these alone.
    """

    separator: str | None
    width: int
    quantity_columns: list[int]

    @classmethod
    def from_sample(cls, sample: list[Row], separator: str | None) -> "RowPattern":
        """Learn the pattern from rows that are spread over the file."""
        rows = [row for row in sample if any(map(cells.is_quantity, row))]
        if not rows:
            raise InputError("The file holds no rows of numbers. Check that it is the right file.")
        rows = rows[len(rows) // 3 :]  # a preamble can be as long as a short table
        # Of two widths that are equally common, the later wins if there is a separator, and otherwise the earlier.
        widths = Counter(map(len, rows[::-1] if separator else rows))
        width = widths.most_common(1)[0][0]
        columns = zip(*(row for row in rows if len(row) == width), strict=True)
        return cls(separator, width, [index for index, column in enumerate(columns) if _is_mostly_quantities(column)])

    @property
    def begins_with_label(self) -> bool:
        """Whether the first column holds words, and not quantities."""
        return self.quantity_columns[0] > 0

    def _cells(self, row: Row) -> Row:
        """Return the cells that a row has in the columns of quantities."""
        return [row[index] for index in self.quantity_columns if index < len(row)]

    def quantities(self, row: Row) -> Row:
        """Return the quantities that a row has where data have them."""
        return list(filter(cells.is_quantity, self._cells(row)))

    def words(self, row: Row) -> Row:
        """Return the words that a row has where data have quantities."""
        return list(filter(cells.is_word, self._cells(row)))

    def is_full(self, row: Row) -> bool:
        """Return whether a row has a field for each column of quantities."""
        if self.separator is None:
            return len(row) == self.width
        return len(row) > self.quantity_columns[-1]

    def is_data(self, row: Row) -> bool:
        """Return whether a row is full, and has some quantities and no word."""
        return bool(self.quantities(row)) and not self.words(row) and self.is_full(row)

    def begins_like_data(self, row: Row) -> bool:
        """Return whether a row could be data, perhaps with a bad cell after the first or with none but missing ones."""
        return self.is_full(row) and not any(map(cells.is_word, self._cells(row)[:1]))

    def is_names(self, row: Row) -> bool:
        """Return whether a row could hold the names of the columns.

        A number can name a column, as a year or a wavelength does, but not the first of several.
        """
        words = self.words(row)
        quantities = self.quantities(row)
        if not quantities:
            return bool(words)
        first_cell = self._cells(row)[0]
        numbers_the_columns = len(quantities) > 1 and all(re.fullmatch(r"\d+", cell) for cell in quantities)
        if cells.is_word(first_cell) and (numbers_the_columns or TIME.fullmatch(first_cell)):
            return True
        return len(words) > len(quantities) and not cells.is_quantity(first_cell)


def is_total(row: Row) -> bool:
    """Return whether the first filled cell of a row calls it a total, a mean or the like."""
    return bool(_TOTAL.fullmatch(next(filter(None, row), "")))


def is_units(row: Row) -> bool:
    """Return whether at least half of a row's filled cells are units."""
    filled_cells = [field for field in row if field and field != "-"]
    num_units = sum(bool(cells.UNIT.fullmatch(field)) for field in filled_cells)
    return 2 * num_units >= len(filled_cells) > 0


class HeaderPosition(NamedTuple):
    """Where the header lies among the first rows of a file.

    Attributes:
        first_data_row: The index of the first row of data.
        header_rows: The indices of the rows of names and units, in order. Empty if there is no header.
    """

    first_data_row: int
    header_rows: list[int]


def _names_a_time(row: Row) -> bool:
    """Return whether any cell of a row is a name for a time."""
    return any(map(TIME.search, row))


def _is_title(row: Row, row_below: Row, pattern: RowPattern) -> bool:
    """Return whether a row of words just above a row of the header is a title, and no further row of it."""
    width = filled_width(row)
    if is_units(row_below) and width >= filled_width(row_below):
        return False
    if pattern.separator is None or width < 2 or width < filled_width(row_below) or width > pattern.width:
        return True
    states_a_setting = any(cells.is_value(cell) or re.search("[:=]", cell) for cell in row)
    return states_a_setting or (len(row) == 2 and _names_a_time(row_below) and not _names_a_time(row))


def _may_be_first_data(row: Row, pattern: RowPattern) -> bool:
    """Return whether a file without a header could begin its data with this row, though it may have bad cells."""
    num_quantities = len(pattern.quantities(row))
    if not num_quantities or not pattern.is_full(row):
        return False
    is_mostly_quantities = num_quantities >= len(pattern.words(row)) > 0
    return pattern.begins_like_data(row) or (is_mostly_quantities and pattern.separator is not None)


def _is_within_data(name_rows: list[int], rows: list[Row], pattern: RowPattern, is_data: list[bool]) -> bool:
    """Return whether the last of the rows that look like names is a remark or missing values within the table."""
    first_name_row = name_rows[0]
    row = rows[name_rows[-1]]
    words = pattern.words(row)
    data_above = [index for index in range(name_rows[-1]) if is_data[index]]
    if not data_above:
        # Below a header, one word in every column marks missing values.
        repeats_one_word = len(set(words)) == 1 and 1 < len(words) == len(pattern.quantity_columns)
        return len(name_rows) > 1 and repeats_one_word and not is_units(row)

    has_names_above_data = first_name_row < data_above[0]
    if pattern.width == 1:
        is_below_a_count = len(data_above) == 1 and rows[data_above[0]][0].isdigit()  # which may stand above a name
        return has_names_above_data or not is_below_a_count
    has_better_header_above = (
        has_names_above_data
        and pattern.is_full(rows[first_name_row])
        and (_names_a_time(rows[first_name_row]) or len(data_above) > 1)
        and not _names_a_time(row)
    )
    names_every_column = (
        not pattern.quantities(row) and len(set(words)) >= len(pattern.quantity_columns) and pattern.is_full(row)
    )
    return has_better_header_above or not names_every_column


def _start_of_regular_data(rows: list[Row], pattern: RowPattern, is_data: list[bool], is_names: list[bool]) -> int:
    """Return the index of the row from which the data go on, past any stray numbers in a preamble."""
    block_starts = (index for index in range(len(rows)) if all(is_data[index : index + _MAX_STRAY_ROWS + 1]))
    start = next(block_starts, is_data.index(True))
    if not pattern.begins_with_label:
        return start
    # Here settings such as "gain, 20" look like data, so the header may yet be to come.
    is_full_header = [names and filled_width(row) >= pattern.width for row, names in zip(rows, is_names, strict=True)]
    if any(is_full_header[:start]):
        return start
    below_headers = (index for index in range(start + 1, len(rows)) if is_full_header[index - 1] and is_data[index])
    return next(below_headers, start)


def find_header(rows: list[Row], pattern: RowPattern) -> HeaderPosition:
    """Return where the header lies and where the data begin, among the first rows of a file."""
    is_data = [pattern.is_data(row) for row in rows]
    is_names = [pattern.is_names(row) for row in rows]
    if not any(is_data):
        raise InputError("The file holds no regular rows of numbers. Check that it is the right file.")
    start = _start_of_regular_data(rows, pattern, is_data, is_names)
    name_rows = [index for index in range(start) if is_names[index]]
    while name_rows and _is_within_data(name_rows, rows, pattern, is_data):
        name_rows.pop()
    if not name_rows:  # a row with a bad cell is kept, so that the cell is reported
        first_data_row = next(index for index in range(start + 1) if _may_be_first_data(rows[index], pattern))
        return HeaderPosition(first_data_row, [])

    bottom = name_rows[-1]
    top = bottom
    while top - 1 in name_rows and not _is_title(rows[top - 1], rows[top], pattern):
        top -= 1
    return HeaderPosition(bottom + 1, list(range(top, bottom + 1)))


def _last_regular_row(rows: list[Row], pattern: RowPattern) -> int | None:
    """Return the index of the last row of data, passing over totals and the few numbers below a remark, or None."""
    is_regular = [pattern.begins_like_data(row) and bool(pattern.quantities(row)) and not is_total(row) for row in rows]
    totals = [index for index, row in enumerate(rows) if is_total(row)]
    end = totals[0] if totals and totals[0] >= len(rows) - _MAX_SUMMARY_ROWS else len(rows)
    while True:
        last = next((index for index in reversed(range(end)) if is_regular[index]), None)
        if last is None:
            return None
        just_above = reversed(range(max(last - _MAX_STRAY_ROWS, 1), last))
        irregular = next((index for index in just_above if not is_regular[index]), None)
        # In a single column, a word may as well stand for a missing value.
        if irregular is None or pattern.width == 1:
            return last
        is_remark = pattern.words(rows[irregular]) and not pattern.quantities(rows[irregular])
        if not is_remark:
            return last
        end = irregular


def _only_lacks_values(row: Row, pattern: RowPattern) -> bool:
    """Return whether a row differs from data only in that some or all of its values are missing."""
    if is_total(row) or pattern.words(row):
        return False
    return pattern.is_full(row) or (pattern.separator is not None and bool(pattern.quantities(row)))


def footer_length(rows: list[Row], pattern: RowPattern) -> int:
    """Return how many of a file's last rows are a footer: remarks, totals, and the few numbers among them."""
    last = _last_regular_row(rows, pattern)
    if last is None:
        return 0
    while last + 1 < len(rows) and _only_lacks_values(rows[last + 1], pattern):
        last += 1
    return len(rows) - last - 1
