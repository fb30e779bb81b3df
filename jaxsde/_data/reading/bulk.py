"""A short cut for long text files: the layout is judged from the two ends, and all between must be regular."""

import io
import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import csv

from jaxsde._data.reading.columns import holds_dates, share_matching
from jaxsde._data.reading.dates import PLAIN_DATE
from jaxsde._data.reading.table import MAX_ROWS, Table, require_size
from jaxsde._data.reading.text import MISSING_WORDS, parser_options, read_text
from jaxsde._support.errors import InputError
from jaxsde._support.threads import in_order

_END, _PIECE = 2**13, 2**22  # bytes
_FEWEST_ROWS = 40  # at the two ends together


def _by_pandas(body: memoryview, cuts: list[int], ends: Table) -> list[pd.Series]:
    """For runs of whitespace, which Arrow cannot split on."""
    options = parser_options(None, ends.decimal) | {"header": None, "dtype": float}
    parts = list(in_order(lambda own: pd.read_csv(io.BytesIO(body[slice(*own)]), **options), pairwise(cuts)))
    if any(part.shape[1] != len(ends.names) or part.iloc[:, -1].isna().any() for part in parts):
        raise ValueError("a row may be short")
    return [pd.concat([part[k] for part in parts], ignore_index=True) for k in range(len(ends.names))]


def _by_arrow(body: memoryview, separator: str, ends: Table) -> list[pd.Series]:
    def kind(column: pd.Series) -> str:
        if column.dtype.kind in "iuf" and column.notna().any():
            return "float64"
        return "timestamp[us]" if share_matching(column, PLAIN_DATE.fullmatch) == 1 else "string"

    types = {str(k): pyarrow.type_for_alias(kind(column)) for k, column in enumerate(ends.columns)}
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


def read_long(data: bytes, decimal: str | None, notes: list[str]) -> Table | None:
    """None wherever a closer look is needed."""
    if len(data) < _PIECE // 4:
        return None
    top, bottom = data[: data.find(b"\n", _END) + 1], data[data.rfind(b"\n", 0, -_END) + 1 :]
    try:
        ends = read_text(top + bottom, decimal, list(notes))
    except InputError:
        return None
    lines, numeric = ends.line_numbers, [own.dtype.kind in "iuf" and own.notna().any() for own in ends.columns]
    if lines is None or len(lines) < _FEWEST_ROWS or lines[-1] - lines[0] >= len(lines) or ends.run_numbers is not None:
        return None
    below = (top + bottom).split(b"\n")
    # Only a first column of numbers or dates is sure to stumble on a comment.
    if not (numeric[0] or holds_dates(ends.columns[0])) or not lines[0] <= top.count(b"\n") < lines[-1]:
        return None
    if any(line.strip() for line in below[lines[-1] :]):
        return None
    first, last = sum(len(line) + 1 for line in below[: lines[0] - 1]), len(data) - len(b"\n".join(below[lines[-1] :]))
    body, separator = memoryview(data)[first:last], ends.separator
    if separator is None and b"  " not in bottom and b"\t" not in bottom and not re.search(rb"^ | $", bottom, re.M):
        separator = " "
    cuts = [data.find(b"\n", place) + 1 - first for place in range(first + _PIECE, last - _END, _PIECE)]
    try:
        columns = _by_arrow(body, separator, ends) if separator else _by_pandas(body, [0, *cuts, len(body)], ends)
    except ValueError:
        return None
    # A quoted line break would shift the line numbers.
    if not all(numeric[1:]) and b'"' in data and len(columns[0]) != data.count(b"\n", first, last - 1) + 1:
        return None
    require_size(len(columns[0]), MAX_ROWS, "rows")
    return replace(
        ends, columns=columns, line_numbers=np.arange(lines[0], lines[0] + len(columns[0])), _number_cache={}
    )
