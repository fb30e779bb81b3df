"""The names and units of the columns, from the rows of a text file's header."""

import re

import pandas as pd

from jaxsde._data.reading import cells
from jaxsde._data.reading.layout import is_units
from jaxsde._data.reading.lines import Row, filled_width

_NAME_WITH_UNIT = r"[^\s(\[]+(?: ?[(\[][^)\]]*[)\]])?"  # such as "x (nm)", whose space separates no columns


def has_numbered_header(rows: list[Row], width: int) -> bool:
    """Return whether the first of these rows, which all look like data, holds the names 0, 1, ... that pandas gives.

    The row 0,1 may as well be a time and a value, if the first column goes on rising.
    """
    first_row = rows[0][:width]
    numbers = [str(index) for index in range(width)]
    if first_row == ["", *numbers[:-1]]:  # pandas' row numbers stand below the empty name
        return [row[0] for row in rows[1:3]] == ["0", "1"]
    if first_row != numbers or width < 2:
        return False
    first_cells = pd.Series([row[0] for row in rows]).str.replace(",", ".")
    first_column = pd.to_numeric(first_cells, errors="coerce").dropna()
    return not first_column.is_monotonic_increasing and bool((first_column % 1 != 0).any())


def column_names(header: Row, header_line: str, data_row: Row, width: int) -> Row | None:
    """Return a name for each of the `width` columns, or None if the supposed header is a title.

    Args:
        header: The fields of the header, cut like a row of data.
        header_line: Its text, which may have to be cut otherwise if names contain spaces.
        data_row: A row of data, which can show why one column has no name.
        width: The number of columns of the data.
    """
    cut_like_data = header[: max(filled_width(header), width)]
    cut_at_wide_spaces = re.split(r"\s{2,}|\t", header_line.strip())
    cut_after_units = re.findall(_NAME_WITH_UNIT, header_line)
    for names in (cut_like_data, cut_at_wide_spaces, cut_after_units):
        if len(names) == width and (filled_width(names) > 1 or width <= 2):
            return names

    lacks_one_name = filled_width(header) == width - 1 > 0
    if lacks_one_name:
        # One name may stand over both a date and its time of day.
        if len(data_row) > 1 and cells.DATE.fullmatch(data_row[0]) and cells.CLOCK.fullmatch(data_row[1]):
            return [header[0], "", *header[1:]]
        if data_row[0] in ("0", "1") and width > 2:  # R leaves its row numbers unnamed
            return ["", *header]
    return None


def aliases_and_units(rows: list[Row], width: int) -> tuple[list[Row], dict[int, str]]:
    """Return the further rows of names, and each column's unit, from the rows of a header below the first."""
    rows = [(row + [""] * width)[:width] for row in rows]
    unit_row = next((row for row in rows if is_units(row)), [])
    units = {}
    for index, cell in enumerate(unit_row):
        unit = re.sub(r"^[(\[]\s*|\s*[)\]]$", "", cell)  # without its brackets
        if unit and cell != "-":
            units[index] = unit
    return [row for row in rows if row is not unit_row], units
