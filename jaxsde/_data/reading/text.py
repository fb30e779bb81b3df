"""From a text whose columns are set apart by a separator or by whitespace to a `Table`."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxsde._data.reading import cells, dialects
from jaxsde._data.reading.header import aliases_and_units, column_names, has_numbered_header
from jaxsde._data.reading.layout import RowPattern, find_header
from jaxsde._data.reading.lines import Row, filled_width, split_fields
from jaxsde._data.reading.parsing import parse_columns
from jaxsde._data.reading.table import MAX_COLUMNS, Table
from jaxsde._data.reading.text_file import TextFile
from jaxsde._data.reading.transposing import transpose
from jaxsde._data.series import MAX_DIM
from jaxsde._support.errors import InputError

_SAMPLED_FIELDS = 200  # enough to tell that a line is a series
_SAMPLED_FIRST_ROWS = 30  # the sample of data has all of these, besides rows from all through the file
_MAX_FIELD_LENGTH = 100  # on average; it bounds how much of a huge line is split just to count its columns


def _is_one_line_of_numbers(file: TextFile) -> bool:
    """Return whether a file is a single line of more numbers than a state would have, below at most a title."""
    if len(file.data_lines) > 2:
        return False
    *counts_above, count = (sum(map(cells.is_value, row[:_SAMPLED_FIELDS])) for row in file.rows(file.data_lines))
    return count > MAX_DIM // 2 and sum(counts_above) <= 1


def _learn_row_pattern(file: TextFile) -> RowPattern:
    """Return what a row of data looks like, and refuse a file with too many columns or with none of numbers."""
    line_starts = (file.lines[index][: _MAX_FIELD_LENGTH * MAX_COLUMNS] for index in file.sample_lines)
    if max(len(split_fields(line, file.separator)) for line in line_starts) > MAX_COLUMNS:
        raise InputError(f"The file has more than {MAX_COLUMNS:,} columns. If each line is a path, add --paths rows.")
    pattern = RowPattern.from_sample(file.rows(file.sample_lines), file.separator)
    if not pattern.quantity_columns:
        raise InputError("No column of the file holds mostly numbers. Check that it is the right file.")
    return pattern


def _sample_data(file: TextFile, pattern: RowPattern) -> list[Row]:
    """Return rows from the start of the data and from all through them, without the remarks among them."""
    indices = np.union1d(file.data_lines[:_SAMPLED_FIRST_ROWS], file.spaced_data_lines(len(file.sample_lines)))
    rows = file.rows(indices)
    return [row for row in rows if pattern.quantities(row) or not pattern.words(row)] or rows


def _is_one_column_with_decimal_commas(sample: list[Row], header: Row | None, decimal: str | None) -> bool:
    """Return whether lines such as 1,5, which were cut at their commas, are one number and not two whole numbers.

    Raises:
        InputError: If they could be either, and neither a header nor the user's decimal mark decides.
    """
    for row in sample:
        if not re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", ",".join(row)) and not cells.is_missing("".join(row)):
            return False
    if header is not None:
        return filled_width(header) == 1
    if decimal is None:
        raise InputError(
            f"A line such as {','.join(sample[0])!r} may be two whole numbers or one with a decimal comma. "
            "Say which: --decimal . for two columns, --decimal , for one."
        )
    return decimal == ","


def _count_columns(sample: list[Row], header: Row | None, separator: str | None) -> int:
    """Return the number of columns of the data. With a separator the header decides, unless most rows are longer."""
    if separator is None:
        usual_width = Counter(map(len, sample)).most_common(1)[0][0]
        return max(usual_width, 1)
    header_width = filled_width(header or [])
    num_longer_rows = sum(filled_width(row) > header_width for row in sample)
    if header_width > 1 and 2 * num_longer_rows < len(sample):
        return header_width
    longest_row = max(map(filled_width, sample))
    return max(longest_row, 1)


def _markers_in_footer(footer: list[Row], width: int) -> list[str]:
    """Return the mark of a missing value, such as -99.99, that climate tables state on a line of its own below them."""
    if footer and width > 2 and re.fullmatch(r"-9+\.?9*0*", " ".join(footer[0])):
        return [footer[0][0]]
    return []


def read_text(
    data: bytes,
    decimal: str | None,
    notes: list[str],
    separator: str | None = None,
    *,
    time_along_rows: bool = False,
    missing_markers: Sequence[str] = (),
) -> Table:
    """Return the table in a text, without its title, comments, remarks and footer.

    Args:
        data: UTF-8 text whose lines end in a line feed alone.
        decimal: The decimal mark. None decides from the text.
        notes: Receives notes for the user on what was left out, and becomes the table's `notes`.
        separator: What separates the fields. None decides from the text.
        time_along_rows: Whether each line is a path.
        missing_markers: Words or numbers that mark a missing value, besides the usual ones.
    """
    file = TextFile(data, separator, notes, missing_markers)
    if not time_along_rows and _is_one_line_of_numbers(file):
        notes.append("the one line of numbers was read as a series")
        time_along_rows = True
    if time_along_rows:
        table = read_text(transpose(file), decimal, notes, "\t")
        table.line_numbers = None  # those of the transposed text would mislead
        table.wide = True
        return table

    # Cut off what stands above and below the data.
    pattern = _learn_row_pattern(file)
    first_rows = file.first_rows(pattern)
    first_data_row, header_rows = find_header(first_rows, pattern)
    header = first_rows[header_rows[0]] if header_rows else None
    header_lines = file.data_lines[header_rows]
    file.drop_first(first_data_row)
    if not len(file.data_lines):
        raise InputError("The file holds no rows of data.")
    footer = file.drop_footer(pattern)
    file.drop_repeated_headers(header_lines, pattern)

    # Count the columns, and name them.
    sample = _sample_data(file, pattern)
    if file.separator == "," and _is_one_column_with_decimal_commas(sample, header, decimal):
        notes[:] = [note for note in notes if "footer" not in note]  # the second reading notes any footer again
        return read_text(data, ",", notes, ";", missing_markers=missing_markers)
    width = _count_columns(sample, header, file.separator)
    names = None
    if header is not None:
        names = column_names(header, file.lines[header_lines[0]], sample[0], width)
    elif has_numbered_header(first_rows[first_data_row:], width):
        names = first_rows[first_data_row]
        file.drop_first(1)
        notes.append(f"the first row, {', '.join(names)[:60]}, was read as the names of the columns")
    num_title_lines = first_data_row if names is None else first_data_row - len(header_rows)
    if num_title_lines:
        notes.append(f"{num_title_lines} line(s) above the data were read as a title")

    # Deal with what stands among the data, and parse them.
    file.drop_remarks(pattern, width)
    comments = file.read_comments()
    names = names or dialects.names_in_comments(comments, file.separator, width) or [""] * width
    file.resolve_blank_lines(width)
    decimal = decimal or cells.decimal_mark((field for row in sample for field in row), file.separator)
    num_fields = max(width, *map(len, sample))
    aliases, units = aliases_and_units([first_rows[index] for index in header_rows[1:]], width)
    table = Table(
        columns=parse_columns(file, width, num_fields, decimal),
        names=names[:width],
        line_numbers=file.lines.numbers[file.data_lines],
        decimal=decimal,
        notes=notes,
        separator=file.separator,
        aliases=aliases,
        units=units,
        run_numbers=file.run_numbers(),
        section_numbers=file.section_numbers(),
        missing_markers=_markers_in_footer(footer, width),
    )
    dialects.apply_declarations(table, comments)
    return table
