"""From a file of any supported format to a `Table`. The contents decide the format, not the name."""

import csv
import gzip
import io
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsde._data.table import MAX_BYTES, MAX_COLUMNS, MAX_ROWS, Table, require_size
from jaxsde._data.text import decode, read_text
from jaxsde._errors import InputError
from jaxsde._files import PathLike


def _from_arrays(arrays: dict[str, np.ndarray]) -> Table:
    length = max((len(array) for array in arrays.values() if array.ndim), default=0)
    names: list[str] = []
    columns, notes, dt = [], [], None
    for name, array in arrays.items():
        if name.casefold() == "dt" and array.size == 1 and array.dtype.kind in "iuf":
            dt = float(array.item())
        elif array.ndim not in (1, 2) or len(array) != length:
            notes.append(f"the array {name!r}, of shape {array.shape}, is no column and was left out")
        elif array.dtype.names:
            columns += [array[field] for field in array.dtype.names]
            names += array.dtype.names
        else:
            parts = array.reshape(length, -1).T
            if len(parts) > MAX_COLUMNS or len(parts) > length:
                raise InputError(f"The array has shape {array.shape}. Time must run down the rows: transpose it.")
            columns += list(parts)
            names += [name if len(parts) == 1 or not name else f"{name}{k + 1}" for k in range(len(parts))]
    if any(column.dtype.kind == "c" for column in columns):
        raise InputError("The file holds complex numbers. Save their real and imaginary parts as two columns.")
    native = [column.astype(column.dtype.newbyteorder("=")) for column in columns]
    return Table([pd.Series(column) for column in native], names, notes=notes, dt=dt)


def _from_npy(raw: bytes) -> Table:
    array = np.load(io.BytesIO(raw), allow_pickle=False)
    if array.ndim != 3:
        return _from_arrays({"": array})
    table = _from_arrays(
        {"": array.reshape(-1, array.shape[2]), "path": np.repeat(np.arange(len(array)), array.shape[1])}
    )
    table.track = array.shape[2]
    table.notes.append(f"the array of shape {array.shape} was read as (paths, rows, columns)")
    return table


def _from_parquet(raw: bytes) -> Table:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(raw))
    require_size(file.metadata.num_rows, MAX_ROWS, "rows")
    require_size(8 * file.metadata.num_rows * file.metadata.num_columns, 2 * MAX_BYTES, "bytes of numbers")
    frame = file.read().to_pandas()
    if frame.index.names != [None] or frame.index.dtype.kind in "fmM":
        frame = frame.reset_index(names=[name or "" for name in frame.index.names])
    return Table([column.reset_index(drop=True) for _, column in frame.items()], list(frame.columns))


def _from_xlsx(raw: bytes, sheet: str | None, decimal: str | None) -> Table:
    """The sheet goes through the text reader, so that titles and missing values mean the same in both."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)

    def has_numbers(page: Any) -> bool:
        rows = page.iter_rows(max_row=300, values_only=True)
        return sum(any(isinstance(cell, int | float) for cell in row) for row in rows) > 3

    pages = [page for page in book.worksheets if sheet is None or page.title.casefold() == sheet.strip().casefold()]
    if len(pages) > 1:
        pages = [page for page in pages if has_numbers(page)]
    if len(pages) != 1:
        raise InputError(f"Choose a sheet with --sheet. The workbook has {', '.join(book.sheetnames)}.")
    text = io.StringIO()
    pages[0].reset_dimensions()
    rows = (["" if cell is None else " ".join(str(cell).split()) for cell in row] for row in pages[0].values)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(row if any(row) else [] for row in rows)
    notes = [f"sheet {pages[0].title!r} was read"] * (len(book.worksheets) > 1)
    return read_text(text.getvalue(), decimal, notes, "\t")


def _from_zip(raw: bytes, sheet: str | None, decimal: str | None) -> Table:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        require_size(sum(member.file_size for member in archive.infolist()), MAX_BYTES, "bytes once unpacked")
        members = archive.namelist()
    if "[Content_Types].xml" in members:
        return _from_xlsx(raw, sheet, decimal)
    if not all(name.endswith(".npy") for name in members):
        raise InputError("The file is a zip archive, but neither xlsx nor npz. Unpack it, or save it as CSV.")
    with np.load(io.BytesIO(raw), allow_pickle=False) as stored:
        return _from_arrays(dict(stored))


def load_table(path: PathLike, *, sheet: str | None, encoding: str | None, decimal: str | None) -> Table:
    try:
        require_size(Path(path).stat().st_size, MAX_BYTES, "bytes")
        raw = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_BYTES + 1)
            require_size(len(raw), MAX_BYTES, "bytes once unpacked")
        if raw.startswith(b"PK\x03\x04"):
            return _from_zip(raw, sheet, decimal)
        if raw.startswith(b"PAR1"):
            return _from_parquet(raw)
        if raw.startswith(b"\x93NUMPY"):
            return _from_npy(raw)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, SyntaxError, MemoryError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged, or holds more than plain numbers ({error}). Save it again.") from error
    notes: list[str] = []
    return read_text(decode(raw, encoding, notes), decimal, notes)
