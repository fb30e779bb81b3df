"""A short cut for long text files: the layout is judged from the two ends, and all between must be regular.

Whenever the short cut could give another result than `read_text`, it gives none, and the caller falls back on that.
"""

import io
import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import csv

from jaxsde._data.reading.columns import has_number_dtype, holds_dates, share_matching
from jaxsde._data.reading.dates import PLAIN_DATE
from jaxsde._data.reading.parsing import MISSING_WORDS, parser_options
from jaxsde._data.reading.table import MAX_ROWS, Table, require_size
from jaxsde._data.reading.text import read_text
from jaxsde._support.errors import InputError
from jaxsde._support.threads import in_order

_MIN_FILE_BYTES = 2**20  # a shorter file is quick to read closely
_END_BYTES = 2**13  # read closely at each end
_MIN_END_ROWS = 40  # at the two ends together; fewer do not show the layout
_CHUNK_BYTES = 2**22  # that one thread parses at a time


def _is_numeric(column: pd.Series) -> bool:
    """Return whether a column was parsed as numbers, and has some."""
    return has_number_dtype(column) and bool(column.notna().any())


def _parse_with_pandas(data: bytes, start: int, stop: int, ends: Table) -> list[pd.Series]:
    """Parse the numbers in `data[start:stop]`, if runs of whitespace separate them, which Arrow cannot split on.

    Raises:
        ValueError: If a line is not like those in `ends`, the table of the file's two ends.
    """
    cuts = [data.find(b"\n", offset) + 1 for offset in range(start + _CHUNK_BYTES, stop - _END_BYTES, _CHUNK_BYTES)]
    body = memoryview(data)[start:stop]
    boundaries = [0, *(cut - start for cut in cuts), len(body)]
    options = parser_options(None, ends.decimal) | {"header": None, "dtype": float}

    def parse_chunk(bounds: tuple[int, int]) -> pd.DataFrame:
        """Parse the lines between two offsets of the body."""
        return pd.read_csv(io.BytesIO(body[bounds[0] : bounds[1]]), **options)

    chunks = list(in_order(parse_chunk, pairwise(boundaries)))
    width = len(ends.names)
    if any(chunk.shape[1] != width or chunk.iloc[:, -1].isna().any() for chunk in chunks):
        raise ValueError("a row may be short")
    return [pd.concat([chunk[index] for chunk in chunks], ignore_index=True) for index in range(width)]


def _arrow_type(column: pd.Series) -> pyarrow.DataType:
    """Return the type as which Arrow is to parse a column, from its cells at the ends of the file."""
    if _is_numeric(column):
        return pyarrow.float64()
    if share_matching(column, PLAIN_DATE.fullmatch) == 1:
        return pyarrow.timestamp("us")
    return pyarrow.string()


def _parse_with_arrow(body: memoryview, separator: str, ends: Table) -> list[pd.Series]:
    """Parse lines of data whose fields are separated by a single character.

    Raises:
        ValueError: If a line is not like those in `ends`, the table of the file's two ends.
    """
    types = {str(index): _arrow_type(column) for index, column in enumerate(ends.columns)}
    table = csv.read_csv(
        pyarrow.py_buffer(body),
        csv.ReadOptions(column_names=list(types)),
        csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
        csv.ConvertOptions(
            column_types=types, null_values=MISSING_WORDS, strings_can_be_null=True, decimal_point=ends.decimal
        ),
    )
    if table[0].null_count:
        raise ValueError("a line may be blank")
    return [column.to_pandas() for column in table.columns]


def _regular_line_range(ends: Table, num_top_lines: int) -> tuple[int, int] | None:
    """Return the numbers of the first and the last line of data in the two ends, or None unless those are regular.

    They are regular if they form one unbroken block, which spans the join after the first `num_top_lines` lines.
    """
    line_numbers = ends.line_numbers
    if line_numbers is None or len(line_numbers) < _MIN_END_ROWS or ends.run_numbers is not None:
        return None
    first_line = int(line_numbers[0])
    last_line = int(line_numbers[-1])
    is_unbroken = last_line - first_line < len(line_numbers)
    # Only a first column of numbers or dates is sure to make the parser fail on a comment.
    rejects_comments = _is_numeric(ends.columns[0]) or holds_dates(ends.columns[0])
    if is_unbroken and rejects_comments and first_line <= num_top_lines < last_line:
        return first_line, last_line
    return None


def _has_single_spaces(text: bytes) -> bool:
    """Return whether the only whitespace within the lines of a text is single spaces between fields."""
    return b"  " not in text and b"\t" not in text and not re.search(rb"^ | $", text, re.M)


def read_long(data: bytes, decimal: str | None, notes: list[str]) -> Table | None:
    """Return the table in a long and regular text, or None wherever a closer look is needed.

    The arguments are those of `read_text`, but `notes` is copied and not added to.
    """
    if len(data) < _MIN_FILE_BYTES:
        return None
    top = data[: data.find(b"\n", _END_BYTES) + 1]
    bottom = data[data.rfind(b"\n", 0, -_END_BYTES) + 1 :]
    try:
        ends = read_text(top + bottom, decimal, list(notes))
    except InputError:
        return None
    line_range = _regular_line_range(ends, top.count(b"\n"))
    if line_range is None:
        return None
    first_line, last_line = line_range
    end_lines = (top + bottom).split(b"\n")
    lines_above = end_lines[: first_line - 1]
    lines_below = end_lines[last_line:]
    if any(line.strip() for line in lines_below):
        return None

    start = sum(len(line) + 1 for line in lines_above)
    stop = len(data) - len(b"\n".join(lines_below))
    separator = ends.separator
    if separator is None and _has_single_spaces(bottom):
        separator = " "
    try:
        if separator:
            columns = _parse_with_arrow(memoryview(data)[start:stop], separator, ends)
        else:
            columns = _parse_with_pandas(data, start, stop, ends)
    except ValueError:
        return None
    num_rows = len(columns[0])
    # A quoted line break would shift the line numbers.
    may_have_quoted_text = not all(map(_is_numeric, ends.columns[1:])) and b'"' in data
    if may_have_quoted_text and num_rows != data.count(b"\n", start, stop - 1) + 1:
        return None
    require_size(num_rows, MAX_ROWS, "rows")
    return replace(ends, columns=columns, line_numbers=np.arange(first_line, first_line + num_rows), _number_cache={})
