"""From a file of any supported format to a `Table`. The contents decide the format, not the name."""

import bz2
import csv
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsde._data.reading import containers, dialects
from jaxsde._data.reading.bulk import read_long
from jaxsde._data.reading.lines import decode
from jaxsde._data.reading.table import MAX_BYTES, MAX_ROWS, Table, require_size
from jaxsde._data.reading.text import read_text
from jaxsde._support.errors import InputError
from jaxsde._support.files import PathLike

_PACKED: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_PIECE, _HELD = 2**24, 2**27  # bytes: a larger file is unpacked once just to be measured
_BROKEN = zlib.error, lzma.LZMAError, zipfile.BadZipFile
_HDF5 = b"\x89HDF\r\n\x1a\n"
_AS_CSV = "Export the table as CSV."
_UNREAD = {
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code. If you trust it, load it and pass that to fit.",
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook (xls), or another Office file. Save it as xlsx or CSV.",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|(?s:.{257})ustar": "an archive (zstd, 7z, rar or tar). Unpack it first.",
    rb"%PDF-": f"a PDF document. {_AS_CSV}",
    rb"\x89PNG|\xff\xd8\xff|II\*\x00|MM\x00\*|GIF8": "an image. Track it first, as TrackMate can, and read the tracks.",
    rb"RIFF": f"a WAV or AVI recording. {_AS_CSV}",
    rb"SQLite format": f"an SQLite database. {_AS_CSV}",
    rb"RD[XA][23]\n|X\n\x00\x00\x00": f"an R data file. {_AS_CSV}",
    rb"TDS[mh]": f"a LabVIEW TDMS file. {_AS_CSV}",
    rb"ABF[ 2]": f"an Axon ABF file. {_AS_CSV}",
    rb"SIMPLE  =": f"a FITS file. {_AS_CSV}",
    rb"\x0e\x03\x13\x01|CDF\x05": "an HDF4 or CDF-5 file. Convert it to netCDF-4.",
    rb"(?s:.{4})CORD|\x00\x00\x07[\xc9\xcb]|ITEM: TIMESTEP": "a trajectory of atoms (DCD, XTC, TRR or a LAMMPS dump). "
    "Compute the coordinates that you want to fit, as PLUMED or MDAnalysis can.",
    rb"(?i)\s*<(?:\?xml|!doctype|html)": f"XML or HTML. {_AS_CSV}",
    rb'\s*(?:\{\s*"|\[\s*[\[{])': f"JSON. {_AS_CSV}",
}


class Hints(NamedTuple):
    """What a user can say of a file's form."""

    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    across: bool = False  # whether time runs along the rows
    markers: Sequence[str] = ()  # of missing values


def _unpacked(raw: bytes, opener: Any) -> bytes:
    pieces, size = list[bytes](), 0
    with opener(io.BytesIO(raw)) as file:
        while piece := file.read(_PIECE):
            size += len(piece)
            require_size(size, MAX_BYTES, "bytes once unpacked")
            pieces = [*pieces, piece] if size <= _HELD else []
        if size <= _HELD:
            return b"".join(pieces)
        file.seek(0)
        return bytes(file.read())


def _from_arrow(raw: bytes) -> Table:
    from pyarrow import feather, parquet

    if not raw.startswith(b"PAR1"):
        return containers.from_frame(feather.read_feather(io.BytesIO(raw)))
    file = parquet.ParquetFile(io.BytesIO(raw))
    require_size(file.metadata.num_rows, MAX_ROWS, "rows")
    require_size(8 * file.metadata.num_rows * file.metadata.num_columns, 2 * MAX_BYTES, "bytes of numbers")
    return containers.from_frame(file.read().to_pandas())


def _from_xlsx(raw: bytes, hints: Hints) -> Table:
    """The sheet goes through the text reader, so that titles and missing values mean the same in both."""
    import openpyxl

    sheet = hints.sheet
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
    return read_text(text.getvalue().encode(), hints.decimal, notes, "\t", across=hints.across, markers=hints.markers)


def _from_zip(raw: bytes, hints: Hints) -> Table:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        require_size(sum(member.file_size for member in archive.infolist()), MAX_BYTES, "bytes once unpacked")
        members = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if "xl/workbook.xml" in members:
            return _from_xlsx(raw, hints)
        if all(name.endswith(".npy") for name in members):
            with np.load(io.BytesIO(raw), allow_pickle=False) as stored:
                return containers.from_arrays(dict(stored), hints.across)
        if len(members) == 1 and not (inner := archive.read(members[0])).startswith(b"PK"):
            return _from_bytes(inner, hints)
    if "mimetype" in members or "[Content_Types].xml" in members:
        raise InputError("The file is an OpenDocument or Office file other than xlsx. Save the table as xlsx or CSV.")
    raise InputError("The file is a zip archive of several files. Unpack it, and name those to read.")


def _from_bytes(raw: bytes, hints: Hints) -> Table:
    if raw.startswith(b"PK\x03\x04"):
        return _from_zip(raw, hints)
    if raw.startswith((b"PAR1", b"ARROW1")):
        return _from_arrow(raw)
    if raw.startswith(b"\x93NUMPY"):
        return containers.from_arrays({"": np.load(io.BytesIO(raw), allow_pickle=False)}, hints.across)
    if any(raw.startswith(_HDF5, place) for place in (0, 512, 1024, 2048)):
        return containers.from_hdf5(raw, hints.across)
    if raw.startswith((b"CDF\x01", b"CDF\x02")):
        return containers.from_netcdf(raw, "scipy")
    if raw.startswith(b"MATLAB 5"):
        return containers.from_matlab(raw, hints.across)
    if kind := next((kind for mark, kind in _UNREAD.items() if re.match(mark, raw[:600])), None):
        raise InputError(f"The file is {kind}")
    notes: list[str] = []
    data = decode(raw, hints.encoding, notes)
    if not dialects.is_lammps_log(data):
        table = (
            None
            if hints.across or any(map(str.isalpha, "".join(hints.markers)))
            else read_long(data, hints.decimal, notes)
        )
        return table or read_text(data, hints.decimal, notes, across=hints.across, markers=hints.markers)
    table = read_text(dialects.lammps_thermo(data, notes), ".", notes)
    dialects.declare_lammps(table)
    return table


def load_table(path: PathLike, hints: Hints) -> Table:
    """`-` is the standard input."""
    try:
        if path != "-":
            require_size(Path(path).stat().st_size, MAX_BYTES, "bytes")
        raw = sys.stdin.buffer.read(MAX_BYTES + 1) if path == "-" else Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    require_size(len(raw), MAX_BYTES, "bytes")
    try:
        opener = next((opener for mark, opener in _PACKED.items() if raw.startswith(mark)), None)
        table = _from_bytes(_unpacked(raw, opener) if opener else raw, hints)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, SyntaxError, RuntimeError, MemoryError, *_BROKEN) as error:
        raise InputError(f"{path} is damaged, or holds more than plain numbers ({error}). Save it again.") from error
    table.missing_markers += hints.markers
    return table
