"""The parsing of a text file's lines of data into columns, by pandas."""

import io
from typing import Any

import numpy as np
import pandas as pd

from jaxsde._data.reading import cells
from jaxsde._data.reading.lines import filled_width, split_fields
from jaxsde._data.reading.text_file import TextFile
from jaxsde._support.errors import InputError

_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
# Before 3.1, pandas' default parser could be a unit off in the last place.
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}
# The marks of a missing value in their usual letter cases, since the parsers match them exactly.
MISSING_WORDS = sorted({recase(word) for word in cells.MISSING for recase in (str, str.upper, str.title)} | {"NaN"})


def parser_options(separator: str | None, decimal: str) -> dict[str, Any]:
    """Return the arguments for `pandas.read_csv`. A separator of None is any run of whitespace."""
    return {
        "sep": separator or r"\s+",
        "decimal": decimal,
        "na_values": MISSING_WORDS,
        "keep_default_na": False,
        "skipinitialspace": True,
        "skip_blank_lines": False,
        **_EXACT_FLOATS,
    }


def _require_width(file: TextFile, line_indices: np.ndarray, width: int) -> None:
    """Raise an `InputError` if one of these lines has too many fields, or, without separators, too few.

    Without separators, a short row cannot say which value it lacks.
    """
    for index in line_indices:
        row = split_fields(file.lines[index], file.separator)
        number = file.lines.numbers[index]
        is_missing_value = not row and width == 1
        if file.separator is None and len(row) != width and not is_missing_value:
            raise InputError(
                f"Line {number} has {len(row)} values where the others have {width}. Write NaN for a missing "
                "value, and start a remark with #; or if each line is a path, add --paths rows."
            )
        if filled_width(row) > width:
            raise InputError(f"Line {number} has more than the {width} fields of the others. Mend or remove it.")


def _read_frame(file: TextFile, width: int, num_fields: int, decimal: str) -> pd.DataFrame:
    """Return the lines of data as a frame, below one extra row of NaN, and with at least `width` columns."""
    # These two lines fix the number of fields for pandas, whatever the first row has. A spare field catches long rows.
    dummy_names = (file.separator or " ").join(map(str, range(num_fields + 1)))
    buffer = io.BytesIO(file.lines.join(file.data_lines, prefix=f"{dummy_names}\nNaN\n".encode()))
    options = parser_options(file.separator, decimal) | {"index_col": False, "low_memory": False}
    try:
        return pd.read_csv(buffer, **options)
    except ValueError:
        pass
    # A line may have more fields than any that was sampled. If those are empty, they can be passed over.
    _require_width(file, file.data_lines, width)
    buffer.seek(0)
    try:
        return pd.read_csv(buffer, usecols=range(width), **options)
    except ValueError as error:
        reason = str(error).strip()
        raise InputError(f"The file is not a regular table ({reason}). Look for an unclosed quote.") from None


def parse_columns(file: TextFile, width: int, num_fields: int, decimal: str) -> list[pd.Series]:
    """Return the `width` columns of a file's lines of data. `num_fields` also counts empty fields at a line's end."""
    frame = _read_frame(file, width, num_fields, decimal)
    if len(frame) != len(file.data_lines) + 1:
        raise InputError("A quote is opened in one line, and not closed at the end of a cell. Remove the stray quote.")
    columns = [column.iloc[1:].reset_index(drop=True) for _, column in frame.items()]

    may_have_wrong_width = np.zeros(len(file.data_lines), bool)
    for spare_column in columns[width:]:
        may_have_wrong_width |= spare_column.notna().to_numpy()
    if file.separator is None:
        may_have_wrong_width |= columns[width - 1].isna().to_numpy()
    _require_width(file, file.data_lines[may_have_wrong_width], width)
    return columns[:width]
