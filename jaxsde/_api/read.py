"""`read`: from a file to a series."""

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

Column = str | int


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
    """Read a table for `fit`. Print the result to see what was used, assumed and left out.

    Each option is also a flag of the command line, which is how messages name it. A column is a name, in any letter
    case, or a position counted from 1. Several are a list, or text such as "x,y".

    Args:
        path: a file, "-" for the standard input, a pattern such as "runs/*.csv", or a list. Each file is a path.
        columns: the state. None takes every column of numbers that has no other role.
        time: the column, or the columns such as year and month. None looks for it; False uses none.
        dt: the step. With a time column too, the column gives the order and the holes, and `dt` the length of a step.
        track: the column that says which path a row belongs to. None looks for a name such as id; False uses none.
        missing: numbers or words that mark a missing value, besides the usual ones.
        age: the time column runs backward, as an age does.
        log: fit the natural logarithm of each column.
        periodic: the columns that are angles in radians, True for all, or a mapping from column to period.
        rows: the first and last row of data to use, counted from 1.
        time_unit: for dates, the unit to count in (ms, s, min, h, d, yr); for numbers, the name of their unit.
        day_first: whether 01/02/2024 is in February.
        decimal: "." or ",".
        errors: the columns of error bars, one for all or one for each of `columns`. None looks for names such as
            x_err; False uses none.
        inputs: the columns of measured drivers.
        paths: "columns" or "rows", if each of those is a path.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be . or , and not {decimal!r}.")
    if paths not in (None, "columns", "rows"):
        raise InputError(f"--paths must be columns or rows, and not {paths!r}.")
    options = Options(
        columns, time, dt, track, age, log, periodic, _ends(rows), time_unit, day_first, errors, inputs, paths
    )
    markers = [str(marker).strip() for marker in np.atleast_1d(np.array(missing, object))]
    hints = Hints(sheet, encoding, decimal, paths == "rows", markers)
    files, parts = _files(path), []
    for file in files:
        try:
            parts.append(to_series(load_table(file, hints), options)[0])
        except InputError as error:
            if len(files) == 1:
                raise
            raise InputError(f"{file}: {error}") from None
    series = usable(joined(parts, [Path(file).name for file in files]))
    if series.inputs is None:
        return series
    return with_inputs(replace(series, inputs=None), series.inputs, series.input_names)


def _ends(rows: Any) -> tuple[int | None, int | None] | None:
    if not isinstance(rows, str):
        return rows
    if not (found := re.fullmatch(r"\s*(\d*)\s*:\s*(\d*)\s*", rows)):
        raise InputError(f"Write --rows like 1:12000, and not {rows!r}.")
    return int(found[1]) if found[1] else None, int(found[2]) if found[2] else None


def _files(path: Any) -> list[str]:
    """A pattern gives its matches in their natural order, with run2 before run10."""
    files = []
    for own in [path] if isinstance(path, str | os.PathLike) or not isinstance(path, Iterable) else path:
        if not isinstance(own, str | os.PathLike) or hasattr(path, "columns"):
            raise InputError(
                f"read takes the names of files, and not a {type(path).__name__}. Pass that to fit itself."
            )
        name = os.fspath(own)
        matches = [name] if os.path.exists(name) or not re.search(r"[*?\[]", name) else glob.glob(name, recursive=True)
        if not matches:
            raise InputError(f"No file matches {name}.")
        files += sorted(matches, key=lambda name: re.sub(r"\d+", lambda number: number[0].zfill(20), name))
    if not files:
        raise InputError("Name at least one file.")
    return list({os.path.realpath(name): name for name in files}.values())
