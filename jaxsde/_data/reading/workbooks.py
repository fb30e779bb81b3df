"""From an Excel workbook (xlsx) to text, so that titles and missing values mean the same as in a text file."""

import csv
import io
from typing import Any

from jaxsde._support.errors import InputError

# A sheet holds data, and not just a description, if enough of its first rows have a number.
_SAMPLED_ROWS = 300
_MIN_ROWS_WITH_NUMBERS = 4


def _has_numbers(sheet: Any) -> bool:
    """Return whether several of the first rows of a sheet hold a number."""
    rows = sheet.iter_rows(max_row=_SAMPLED_ROWS, values_only=True)
    return sum(any(isinstance(cell, int | float) for cell in row) for row in rows) >= _MIN_ROWS_WITH_NUMBERS


def _choose_sheet(workbook: Any, sheet_name: str | None) -> Any:
    """Return the sheet of this name, in any letter case, or for None the only sheet or the only one with numbers."""
    sheets = workbook.worksheets
    if sheet_name is not None:
        sheets = [sheet for sheet in sheets if sheet.title.casefold() == sheet_name.strip().casefold()]
    if len(sheets) > 1:
        sheets = [sheet for sheet in sheets if _has_numbers(sheet)]
    if len(sheets) != 1:
        raise InputError(f"Choose a sheet with --sheet. The workbook has {', '.join(workbook.sheetnames)}.")
    return sheets[0]


def sheet_as_text(raw: bytes, sheet_name: str | None, notes: list[str]) -> bytes:
    """Return a sheet of a workbook as tab-separated UTF-8 text, with a line for each row."""
    import openpyxl

    workbook = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    sheet = _choose_sheet(workbook, sheet_name)
    if len(workbook.worksheets) > 1:
        notes.append(f"sheet {sheet.title!r} was read")
    sheet.reset_dimensions()  # some programs record a wrong size
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in sheet.values:
        fields = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
        writer.writerow(fields if any(fields) else [])
    return text.getvalue().encode()
