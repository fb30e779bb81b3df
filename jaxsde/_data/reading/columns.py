"""What a column of cells holds, and its conversion to numbers."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from jaxsde._data.reading import cells
from jaxsde._support.errors import InputError

# A function from a row's index to the words that begin a message about its cell, such as "In column 'x', line 7".
CellLabeller = Callable[[int], str]

_SAMPLE_SIZE = 200  # about this many cells are enough to tell what a column holds
_MIN_SAMPLE_SIZE = 20  # a long column that gives fewer is mostly empty, and is sampled again without its empty cells
# A column with this share of numbers is meant as numbers, and one with this share of units is meant to have units.
# The share is low so that the other cells are reported as errors, and the column is not passed over in silence.
_MIN_SHARE_OF_NUMBERS = 0.2
_MIN_SHARE_OF_DATES = 0.5  # a column of dates is mostly dates
_MARKER_TOLERANCE = 1e-7  # relative: a file may hold its mark of a missing value in single precision


def has_number_dtype(column: pd.Series | np.ndarray) -> bool:
    """Return whether a column is stored as integers or floats."""
    return column.dtype.kind in "iuf"


def has_time_dtype(column: pd.Series) -> bool:
    """Return whether a column is stored as dates or durations."""
    return column.dtype.kind in "mM"


def has_text_dtype(column: pd.Series) -> bool:
    """Return whether a column is stored as anything but numbers, booleans, dates or durations."""
    return column.dtype.kind not in "iufbmM"


def as_text(column: pd.Series) -> pd.Series:
    """Return a column as text without surrounding spaces, with NA where a cell is missing."""
    text = column.astype("string").str.strip()
    return text.mask(text.str.lower().isin(cells.MISSING))


def _sample_cells(column: pd.Series) -> list[str]:
    """Return the text of evenly spaced cells of a column, without those that are missing."""
    stride = max(1, len(column) // _SAMPLE_SIZE)
    sample = column.take(np.arange(0, len(column), stride)).dropna().tolist()
    texts = (str(cell).strip() for cell in sample)
    return [text for text in texts if not cells.is_missing(text)]


def share_matching(column: pd.Series, test: Callable[[str], object]) -> float:
    """Return the share of a sample of a column's cells that pass `test`. Missing cells do not count."""
    sample = _sample_cells(column)
    is_long = len(column) // _SAMPLE_SIZE > _MIN_SAMPLE_SIZE
    if is_long and len(sample) < _MIN_SAMPLE_SIZE:
        sample = _sample_cells(column.dropna())
    if not sample:
        return 0.0
    return float(np.mean([bool(test(cell)) for cell in sample]))


def holds_dates(column: pd.Series) -> bool:
    """Return whether a column is meant as dates, times of day or durations."""
    if not has_text_dtype(column):
        return has_time_dtype(column)
    share = share_matching(column, lambda cell: cells.DATE.fullmatch(cell) or cells.CLOCK.fullmatch(cell))
    return share > _MIN_SHARE_OF_DATES


def holds_numbers(column: pd.Series) -> bool:
    """Return whether a column is meant as numbers.

    Cells with text after their digits count too. If that text is no unit, converting the column fails with a message.
    """
    if not has_text_dtype(column):
        return has_number_dtype(column) and bool(column.notna().any())
    if holds_dates(column):
        return False
    return share_matching(column, lambda cell: re.match(r"[-+(<>$€£']*[.,]?\d", cell)) > _MIN_SHARE_OF_NUMBERS


def split_off_unit(column: pd.Series, label_cell: CellLabeller) -> tuple[pd.Series, str]:
    """Return cells such as 3.5 mV without their unit, and the unit that they all must share, or "" if there is none."""
    if has_number_dtype(column):
        return column, ""
    share_with_unit = share_matching(column, lambda cell: cells.is_quantity(cell) and not cells.is_value(cell))
    if share_with_unit < _MIN_SHARE_OF_NUMBERS:
        return column, ""
    text = as_text(column)
    groups = text.str.extract(cells.NUMBER_AND_SUFFIX)
    numbers = groups[0]
    units = groups[1].fillna("no unit").where(numbers.notna())
    return numbers.fillna(text), common_unit(units, label_cell)


def common_unit(units: pd.Series, label_cell: CellLabeller) -> str:
    """Return the unit of a column from that of each row, and raise an `InputError` if they differ."""
    first_unit = units.dropna().iloc[0]
    differs = (units.notna() & (units != first_unit)).to_numpy(dtype=bool)
    if differs.any():
        row = int(np.argmax(differs))
        raise InputError(
            f"{label_cell(row)} is in {units.iloc[row][:20]}, and the rows above it in {first_unit[:20]}. Convert the "
            "column to one unit, or take a stretch with --rows."
        )
    return str(first_unit)


def _parse_numbers(column: pd.Series, decimal: str, missing_markers: list[str], label_cell: CellLabeller) -> np.ndarray:
    """Return a column of text as floats, and raise an `InputError` at the first cell that is no number."""
    original_text = as_text(column)
    text = original_text.mask(original_text.isin(missing_markers))

    thousands_mark = "." if decimal == "," else ","
    has_thousands = text.str.fullmatch(cells.thousands_pattern(thousands_mark) + rf"(?:[{decimal}]\d*)?").fillna(False)
    text = text.mask(has_thousands, text.str.replace(rf"[{thousands_mark} ']", "", regex=True))

    number_pattern = rf"[+-]?(?:(?:\d+[{decimal}]?\d*|[{decimal}]\d+){cells.EXPONENT}|[iI]nf(?:inity)?)"
    is_invalid = ~text.str.fullmatch(number_pattern).fillna(True).to_numpy(dtype=bool)
    if is_invalid.any():
        row = int(np.argmax(is_invalid))
        raise InputError(
            f"{label_cell(row)} holds {original_text.iloc[row][:40]!r}, which is not a number with the decimal mark "
            f"{decimal!r}. Mend it, declare it with --missing, set --decimal, or choose other --columns or --rows."
        )
    text = text.str.replace(",", ".").str.replace("[dD]", "e", regex=True)
    return text.fillna("nan").to_numpy(dtype=object).astype(float)


def to_numbers(column: pd.Series, decimal: str, missing_markers: Iterable[str], label_cell: CellLabeller) -> np.ndarray:
    """Return a column as floats, with NaN where a cell is missing.

    Args:
        column: Numbers, or their text.
        decimal: The decimal mark of the text.
        missing_markers: Words or numbers that mark a missing value, besides the usual ones.
        label_cell: Names a row's cell, for the message about one that is no number.
    """
    missing_markers = list(missing_markers)
    if has_number_dtype(column) or column.isna().all():
        # Markers are overwritten below, which must not alter the column.
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=bool(missing_markers))
    else:
        values = _parse_numbers(column, decimal, missing_markers, label_cell)
    for marker in missing_markers:
        if re.fullmatch(rf"[+-]?(?:\d+[.,]?\d*|[.,]\d+){cells.EXPONENT}", marker):
            marker_value = float(marker.replace(",", ".").lower().replace("d", "e"))  # Fortran writes 1D2 for 1E2
            values[np.isclose(values, marker_value, rtol=_MARKER_TOLERANCE, atol=0)] = np.nan
    return values
