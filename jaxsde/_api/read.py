"""`read`, which takes one file or many to a checked series."""

import glob
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxsde._data.inputs import with_inputs
from jaxsde._data.joining import joined
from jaxsde._data.reading.conversion import Options, to_series
from jaxsde._data.reading.formats import Hints, load_table
from jaxsde._data.series import Series, usable
from jaxsde._support.errors import InputError
from jaxsde._support.files import PathLike

Column = str | int  # a name, or a position counted from 1

_SORTING_DIGITS = 20  # numbers in file names are padded with zeros to this width, so that they sort by value


def read(
    path: PathLike | Sequence[PathLike],
    *,
    columns: Column | Sequence[Column] | None = None,
    time: Column | Sequence[Column] | bool | None = None,
    dt: float | None = None,
    track: Column | Sequence[Column] | bool | None = None,
    missing: float | str | Sequence[float | str] = (),
    age: bool = False,
    log: bool = False,
    periodic: bool | Column | Sequence[Column] | Mapping[Column, float | None] = False,
    rows: tuple[int | None, int | None] | str | None = None,
    time_unit: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    errors: Column | Sequence[Column] | bool | None = None,
    inputs: Column | Sequence[Column] = (),
    paths: str | None = None,
) -> Series:
    """Read a time series from one file or many, for `jaxsde.fit`.

    The contents decide the format: delimited text, xlsx, Parquet, Feather, npy, npz, HDF5, MATLAB, netCDF, or the
    output of PLUMED, GROMACS, LAMMPS, TrackMate or DeepLabCut. Any may be compressed. Print the result to see what was
    used, assumed and left out.

    A column is a name, in any letter case, or a position counted from 1. Several are a list, or text such as "x,y".
    Each option is also a flag of the command line, which is how messages name it.

    Args:
        path: A file, "-" for the standard input, a pattern such as "runs/*.csv", or a list of them. Different files
            hold different paths of the process.
        columns: The columns of the state. None takes every column of numbers that has no other role.
        time: The column of times, or several, such as year and month. None looks for it; False uses none.
        dt: The time step. With a time column too, the column gives the order and the holes, and `dt` the length of a
            step.
        track: The column or columns that say which path a row belongs to. None looks for a name such as id; False uses
            none.
        missing: Numbers or words that mark a missing value, besides the usual ones such as NaN and NA.
        age: Whether the time column runs backward, as an age does.
        log: Whether to take the natural logarithm of each column of the state.
        periodic: The columns that are angles in radians, True for all, or a mapping from column to period.
        rows: The first and last row of data to use, counted from 1: a pair, or text such as "1:12000". Either end may
            be left out. None takes all the rows.
        time_unit: For dates, the unit to count in (ms, s, min, h, d, yr); for numbers, the name of their unit.
        day_first: Whether 01/02/2024 is in February. None decides from the file.
        decimal: The decimal mark, "." or ",". None decides from the file.
        sheet: The sheet of a workbook to read. None takes the one that holds numbers.
        encoding: The encoding of a text file. None recognises UTF-8, UTF-16 and UTF-32, and takes anything else as
            Windows-1252.
        errors: The columns of error bars, as standard deviations: one for all, or one for each of `columns`. None looks
            for names such as x_err; False uses none.
        inputs: The columns of measured drivers.
        paths: "columns" or "rows", if each of those is a path of its own.

    Returns:
        A series of n rows, with all its paths end to end. It has `values`, (n, d), with NaN where one is missing; the
        columns' `names`, `units` and `periods` (0 where not periodic); the median step `dt` and its `time_unit`;
        `errors`, (n, d), and `inputs`, (n, p), or None for either; `num_increments`; and `notes` on what was assumed.

    Raises:
        InputError: If a file is missing or cannot be read, or can be read in two ways. The message names the flag that
            decides.

    Warns:
        DataWarning: If the data look misread, as when a number such as -999 seems to mark missing values.

    Example:
        With `x` a path that was sampled at a step of 0.05:

        >>> table = np.column_stack([0.05 * np.arange(200), x[:200]])
        >>> np.savetxt("series.csv", table, fmt="%.6f", delimiter=",", header="time,position", comments="")
        >>> series = jaxsde.read("series.csv", time="time", columns="position")
        >>> series.names, series.values.shape, series.num_increments
        (('position',), (200, 1), 199)
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be . or , and not {decimal!r}.")
    if paths not in (None, "columns", "rows"):
        raise InputError(f"--paths must be columns or rows, and not {paths!r}.")
    options = Options(
        columns=columns,
        time=time,
        dt=dt,
        track=track,
        age=age,
        log=log,
        periodic=periodic,
        rows=_row_range(rows),
        time_unit=time_unit,
        day_first=day_first,
        errors=errors,
        inputs=inputs,
        paths=paths,
    )
    missing_markers = [str(marker).strip() for marker in np.atleast_1d(np.array(missing, object))]
    time_runs_along_rows = paths == "rows"
    hints = Hints(sheet, encoding, decimal, time_runs_along_rows, missing_markers)

    files = _file_names(path)
    series_of_files = []
    for file in files:
        try:
            series_of_files.append(to_series(load_table(file, hints), options)[0])
        except InputError as error:
            if len(files) == 1:
                raise
            raise InputError(f"{file}: {error}") from None
    series = usable(joined(series_of_files, [Path(file).name for file in files]))
    if series.inputs is None:
        return series
    # Attaching the inputs afresh checks them against the whole series.
    return with_inputs(replace(series, inputs=None), series.inputs, series.input_names)


def _row_range(rows: Any) -> tuple[int | None, int | None] | None:
    """Return the first and the last row from text such as "1:12000". Anything but text is returned as it is."""
    if not isinstance(rows, str):
        return rows
    match = re.fullmatch(r"\s*(\d*)\s*:\s*(\d*)\s*", rows)
    if not match:
        raise InputError(f"Write --rows like 1:12000, and not {rows!r}.")
    first = int(match[1]) if match[1] else None
    last = int(match[2]) if match[2] else None
    return first, last


def _natural_sort_key(name: str) -> str:
    """Return a key by which run2 sorts before run10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(_SORTING_DIGITS), name)


def _file_names(path: Any) -> list[str]:
    """Return the files that a name, a pattern or a list of them stands for, each once.

    A pattern gives its matches in their natural order, with run2 before run10.
    """
    is_single = isinstance(path, str | os.PathLike) or not isinstance(path, Iterable)
    is_table = hasattr(path, "columns")  # iterating over a data frame gives strings too
    entries = [path] if is_single else path
    files = []
    for entry in entries:
        if not isinstance(entry, str | os.PathLike) or is_table:
            raise InputError(
                f"read takes the names of files, and not a {type(path).__name__}. Pass that to fit itself."
            )
        name = os.fspath(entry)
        is_pattern = not os.path.exists(name) and re.search(r"[*?\[]", name) is not None
        matches = glob.glob(name, recursive=True) if is_pattern else [name]
        if not matches:
            raise InputError(f"No file matches {name}.")
        files += sorted(matches, key=_natural_sort_key)
    if not files:
        raise InputError("Name at least one file.")
    by_real_path = {os.path.realpath(name): name for name in files}
    return list(by_real_path.values())
