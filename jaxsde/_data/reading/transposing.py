"""The transposing of a text file in which each line is a path, so that time runs down the columns."""

import re

import numpy as np

from jaxsde._data.reading import cells
from jaxsde._data.reading.lines import Row, filled_width
from jaxsde._data.reading.roles import TRACK
from jaxsde._data.reading.table import MAX_COLUMNS, require_size
from jaxsde._data.reading.text_file import TextFile
from jaxsde._support.errors import InputError

_SAMPLED_FIELDS = 40  # enough to tell whether a line is a path
_SAMPLED_ROWS = 20  # enough to tell whether a column holds labels; the last are taken, as the first may hold times
_MAX_LABEL_COLUMNS = 5  # before the values of each path


def _is_path(row: Row) -> bool:
    """Return whether most cells of a row after the first, which may be a label, are values or missing."""
    sample = row[1:_SAMPLED_FIELDS]
    return 2 * sum(cells.is_value(cell) or cells.is_missing(cell) for cell in sample) > len(sample)


def _counts_up(column: list[str]) -> bool:
    """Return whether the cells are at least three consecutive whole numbers."""
    if len(column) < 3 or not all(map(str.isdecimal, column)):
        return False
    return set(np.diff([int(cell) for cell in column])) == {1}


def _is_label_column(index: int, paths: list[Row], header: Row) -> bool:
    """Return whether a column labels the paths: it has words, is the first and counts them, or is named like an id."""
    column = [row[index] for row in paths[-_SAMPLED_ROWS:] if len(row) > index]
    if any(map(cells.is_word, column)) or (index == 0 and _counts_up(column)):
        return True
    return index < len(header) and bool(TRACK.fullmatch(header[index]))


def _path_names(paths: list[Row], has_labels: bool) -> list[str]:
    """Return a name for each path: its first cell if the paths have labels, and otherwise "path 1" and so on."""
    if not has_labels:
        return [f"path {index + 1}" for index in range(len(paths))]
    # A bare number would not be recognised as a name.
    names = [f"path {row[0]}" if re.fullmatch(r"\d*", row[0]) else row[0] for row in paths]
    if not paths[0][0]:  # the line of times that pandas writes
        names[0] = "time"
    return names


def transpose(file: TextFile) -> bytes:
    """Return tab-separated text with a named column for each line of the file that is mostly numbers."""
    trimmed_rows = (row[: filled_width(row)] for row in file.rows(file.data_lines))
    rows = [row for row in trimmed_rows if row]
    path_indices = [index for index, row in enumerate(rows) if _is_path(row)]
    if not path_indices:
        raise InputError("No line holds a row of numbers, so the paths cannot be rows. Leave --paths rows out.")
    first = path_indices[0]
    paths = rows[first : path_indices[-1] + 1]
    require_size(len(paths), MAX_COLUMNS, "paths")
    # The row above the paths is a header, and no title, if it is more than half as long as they are.
    has_header = first > 0 and len(rows[first - 1]) > len(paths[0]) // 2 > 1
    header = rows[first - 1] if has_header else []

    num_labels = 0
    while num_labels < _MAX_LABEL_COLUMNS and _is_label_column(num_labels, paths, header):
        num_labels += 1
    longest = max(map(len, paths))
    columns = []
    for name, row in zip(_path_names(paths, has_labels=num_labels > 0), paths, strict=True):
        padding = [""] * (longest - len(row))
        columns.append([name, *row[num_labels:], *padding])
    lines = ("\t".join(cell or "NaN" for cell in row) for row in zip(*columns, strict=True))
    return "\n".join(lines).encode()
