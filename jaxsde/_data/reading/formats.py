"""From a file of any supported format to a `Table`. The contents decide the format, not the name."""

import bz2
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

from jaxsde._data.reading import array_files
from jaxsde._data.reading.bulk import read_long
from jaxsde._data.reading.containers import from_frame
from jaxsde._data.reading.encoding import decode
from jaxsde._data.reading.lammps import is_lammps_log, read_lammps_log
from jaxsde._data.reading.named_arrays import from_arrays
from jaxsde._data.reading.table import MAX_BYTES, MAX_ROWS, Table, require_size
from jaxsde._data.reading.text import read_text
from jaxsde._data.reading.workbooks import sheet_as_text
from jaxsde._support.errors import InputError
from jaxsde._support.files import PathLike

# The bytes that a compressed file begins with, and the function that opens it.
_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % block_size: bz2.open for block_size in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_CHUNK_BYTES = 2**24  # the bytes that are decompressed at a time
_MAX_BUFFERED_BYTES = 2**27  # the most bytes that are kept before the size is known to be within the limit
# What the libraries raise for a damaged file.
_DAMAGE_ERRORS = (
    OSError,
    EOFError,
    ValueError,
    KeyError,
    SyntaxError,
    RuntimeError,
    MemoryError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048)  # another program's header, such as MATLAB's, may come first

_SIGNATURE_BYTES = 600  # enough for each pattern below
_AS_CSV = "Export the table as CSV."
# A pattern for the first bytes of each format that is known but not read, and the end of the message about it.
_UNSUPPORTED_FORMATS = {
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
    """What a user can say of a file's form.

    Attributes:
        sheet: The sheet of a workbook, or None to guess.
        encoding: The encoding of a text file, or None to guess.
        decimal: The decimal mark, or None to guess.
        time_along_rows: Whether each row is a path.
        missing_markers: Words or numbers that mark a missing value, besides the usual ones.
    """

    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    time_along_rows: bool = False
    missing_markers: Sequence[str] = ()


def _read_bytes(path: PathLike) -> bytes:
    """Return the contents of a file, or for "-" of the standard input, if they are within the limit of size."""
    try:
        if path == "-":
            raw = sys.stdin.buffer.read(MAX_BYTES + 1)
        else:
            require_size(Path(path).stat().st_size, MAX_BYTES, "bytes")
            raw = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    require_size(len(raw), MAX_BYTES, "bytes")
    return raw


def _decompress(raw: bytes) -> bytes:
    """Return the contents of a gzip, bzip2 or xz file, and any other file as it is.

    A large file is decompressed once just to be measured, so that one beyond the limit never fills the memory.
    """
    open_file = next((opener for signature, opener in _DECOMPRESSORS.items() if raw.startswith(signature)), None)
    if open_file is None:
        return raw
    chunks: list[bytes] = []
    size = 0
    with open_file(io.BytesIO(raw)) as file:
        while chunk := file.read(_CHUNK_BYTES):
            size += len(chunk)
            require_size(size, MAX_BYTES, "bytes once unpacked")
            if size <= _MAX_BUFFERED_BYTES:
                chunks.append(chunk)
            else:
                chunks.clear()
        if size <= _MAX_BUFFERED_BYTES:
            return b"".join(chunks)
        file.seek(0)
        return bytes(file.read())


def _from_arrow(raw: bytes) -> Table:
    """Return the table in a Parquet or Feather file."""
    from pyarrow import feather, parquet

    if not raw.startswith(b"PAR1"):
        return from_frame(feather.read_feather(io.BytesIO(raw)))
    file = parquet.ParquetFile(io.BytesIO(raw))
    require_size(file.metadata.num_rows, MAX_ROWS, "rows")
    bytes_as_floats = 8 * file.metadata.num_rows * file.metadata.num_columns
    require_size(bytes_as_floats, 2 * MAX_BYTES, "bytes of numbers")
    return from_frame(file.read().to_pandas())


def _from_xlsx(raw: bytes, hints: Hints) -> Table:
    """Return the table in a sheet of an Excel workbook."""
    notes: list[str] = []
    data = sheet_as_text(raw, hints.sheet, notes)
    return read_text(
        data, hints.decimal, notes, "\t", time_along_rows=hints.time_along_rows, missing_markers=hints.missing_markers
    )


def _from_zip(raw: bytes, hints: Hints) -> Table:
    """Return the table in a zip archive: an xlsx workbook, an npz file, or a single file that is no archive itself."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        require_size(sum(member.file_size for member in archive.infolist()), MAX_BYTES, "bytes once unpacked")
        members = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if "xl/workbook.xml" in members:
            return _from_xlsx(raw, hints)
        if all(name.endswith(".npy") for name in members):
            with np.load(io.BytesIO(raw), allow_pickle=False) as arrays:
                return from_arrays(dict(arrays), hints.time_along_rows)
        if len(members) == 1:
            contents = archive.read(members[0])
            if not contents.startswith(b"PK"):
                return _from_bytes(contents, hints)
    if "mimetype" in members or "[Content_Types].xml" in members:
        raise InputError("The file is an OpenDocument or Office file other than xlsx. Save the table as xlsx or CSV.")
    raise InputError("The file is a zip archive of several files. Unpack it, and name those to read.")


def _from_text(raw: bytes, hints: Hints) -> Table:
    """Return the table in a text file of any encoding."""
    notes: list[str] = []
    data = decode(raw, hints.encoding, notes)
    if is_lammps_log(data):
        return read_lammps_log(data, notes)
    # The short cut for long files neither transposes nor knows the user's words for a missing value.
    has_word_markers = any(map(str.isalpha, "".join(hints.missing_markers)))
    if not hints.time_along_rows and not has_word_markers:
        table = read_long(data, hints.decimal, notes)
        if table is not None:
            return table
    return read_text(
        data, hints.decimal, notes, time_along_rows=hints.time_along_rows, missing_markers=hints.missing_markers
    )


def _from_bytes(raw: bytes, hints: Hints) -> Table:
    """Return the table in a file whose first bytes show its format. One that shows none is taken for text."""
    if raw.startswith(b"PK\x03\x04"):
        return _from_zip(raw, hints)
    if raw.startswith((b"PAR1", b"ARROW1")):
        return _from_arrow(raw)
    if raw.startswith(b"\x93NUMPY"):
        return from_arrays({"": np.load(io.BytesIO(raw), allow_pickle=False)}, hints.time_along_rows)
    if any(raw.startswith(_HDF5_SIGNATURE, offset) for offset in _HDF5_OFFSETS):
        return array_files.from_hdf5(raw, hints.time_along_rows)
    if raw.startswith((b"CDF\x01", b"CDF\x02")):
        return array_files.from_netcdf(raw, "scipy")
    if raw.startswith(b"MATLAB 5"):
        return array_files.from_matlab(raw, hints.time_along_rows)
    for signature, description in _UNSUPPORTED_FORMATS.items():
        if re.match(signature, raw[:_SIGNATURE_BYTES]):
            raise InputError(f"The file is {description}")
    return _from_text(raw, hints)


def load_table(path: PathLike, hints: Hints) -> Table:
    """Return the table in a file, which may be compressed. The path "-" is the standard input.

    Raises:
        InputError: If the file is missing, too large, damaged, or in a format that is not read.
    """
    raw = _read_bytes(path)
    try:
        table = _from_bytes(_decompress(raw), hints)
    except InputError:
        raise
    except _DAMAGE_ERRORS as error:
        raise InputError(f"{path} is damaged, or holds more than plain numbers ({error}). Save it again.") from error
    table.missing_markers += hints.missing_markers
    return table
