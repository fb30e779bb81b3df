"""Whatever `fit` is given as data becomes a `Series`. A table that carries its own times means what a file would."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsde._data.arrays import from_arrays, is_list_of_paths, period_array
from jaxsde._data.joining import joined
from jaxsde._data.series import Series, strided, usable
from jaxsde._support import validate
from jaxsde._support.errors import DataWarning, InputError, warn


def _library(x: Any) -> str:
    return type(x).__module__.partition(".")[0]


def plain(x: Any) -> Any:
    """Polars and Arrow objects as pandas ones."""
    if isinstance(x, list | tuple):
        return [plain(own) for own in x] if len(x) and _library(x[0]) in ("polars", "pyarrow") else x
    if _library(x) not in ("polars", "pyarrow"):
        return x
    x = x.collect() if hasattr(x, "collect") else x
    return x.to_pandas()


def _table(x: Any) -> Any:
    from jaxsde._data.reading import containers

    if _library(x) == "xarray":
        return containers.from_dataset(x if hasattr(x, "data_vars") else x.to_dataset(name=x.name or "x"))
    return containers.from_frame(x if hasattr(x, "columns") else x.to_frame())


def _has_clock(x: Any, dt: Any, foreign: bool) -> bool:
    """Whether to read it as a file. With `dt`, the rows of a pandas object stand as they are, unless it holds dates."""
    if _library(x) == "xarray":
        return dt is None or hasattr(x, "data_vars")
    if not hasattr(x, "iloc"):
        return False
    from jaxsde._data.reading.roles import TIME

    if hasattr(x, "columns") and dt is not None:
        named = any(TIME.fullmatch(str(name)) and own.is_monotonic_increasing for name, own in x.items())
        return foreign or named or any(dtype.kind in "mM" for dtype in x.dtypes) or x.index.nlevels > 1
    return dt is None or x.index.nlevels > 1


def _as_file(x: Any, dt: Any, foreign: bool) -> tuple[Series, np.ndarray]:
    from jaxsde._data.reading.conversion import Options, to_series

    table = _table(x)
    if table.time is None and not foreign and table.aside and _library(x) == "pandas":
        table.time = (
            0 if x.index.nlevels == 1 and (x.index.name or x.index.dtype.kind == "f") and len(table.plain(0)) else None
        )
    try:
        return to_series(table, Options(dt=dt))
    except InputError as error:
        if str(error).startswith("No time step"):
            raise InputError(
                "No time step: pass dt= for even sampling, or times=, or give the data an index of times."
            ) from None
        raise InputError(
            f"{error} (The flags are those for files. Here, select the columns and the index that you mean.)"
        ) from None


def _mind_index(x: Any) -> None:
    """Warn if `dt` overrides an index that says otherwise."""
    index = x[x.dims[0]].to_index() if _library(x) == "xarray" and x.ndim else getattr(x, "index", None)
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(index, pandas.Index) or len(index) < 3:
        return
    if (
        isinstance(index, pandas.RangeIndex)
        and index.step > 0
        or index.dtype.kind not in "iufmM"
        and not isinstance(index, pandas.PeriodIndex)
    ):
        return
    try:
        series, rows = _as_file(pandas.Series(np.arange(len(index)) % 2 + 0.5, index.rename("time")), None, False)
    except InputError:
        fault = "is out of order, or repeats"
    else:
        faults = {
            "runs backward": rows[0] > rows[-1],
            "starts again or repeats": len(series.path_starts) > 1 or len(rows) < len(index),
            "has holes": series.num_increments < len(index) - 1,
            "is uneven": series.step_bounds[1] > 1.02 * series.step_bounds[0],
        }
        fault = next((name for name, holds in faults.items() if holds), "")
    if fault:
        warn(
            f"The index {fault}, but dt overrides it: the rows are taken as they stand. Leave dt out to use the index.",
            DataWarning,
        )


def arranged(x: Any, dt: Any = None, times: Any = None, periods: Any = None) -> tuple[Series, np.ndarray | None]:
    """And, where the rows were put in order, which of those given stands at each."""
    many = isinstance(x, list | tuple) and len(x) > 0
    if isinstance(x, Series) or many and any(isinstance(own, Series) for own in x):
        if dt is not None or times is not None or periods is not None:
            raise InputError("A series from jaxsde.read carries its own times and periods. Pass them to read instead.")
        if many and not all(isinstance(own, Series) for own in x):
            raise InputError("The list mixes series from jaxsde.read with other data. Read them all, or none.")
        return joined(x, [f"Series {k + 1}" for k in range(len(x))]) if many else x, None
    if isinstance(x[0] if many else x, str) or hasattr(x[0] if many else x, "__fspath__"):
        raise InputError("x is a file name. Read the file first: jaxsde.fit(jaxsde.read(path)).")
    foreign, x = _library(x[0] if many else x) in ("polars", "pyarrow"), plain(x)
    paths = list(x) if is_list_of_paths(x) else [x]
    if times is not None:
        frames = [own.to_dataframe() if hasattr(own, "data_vars") else own for own in paths]
        return from_arrays(frames if is_list_of_paths(x) else frames[0], dt, plain(times), periods), None
    if not all(_has_clock(own, dt, foreign) for own in paths):
        for own in paths if dt is not None else ():
            _mind_index(own)
        return from_arrays(x, dt, None, periods), None
    parts, rows = zip(*(_as_file(own, dt, foreign) for own in paths), strict=True)
    series = joined(parts, [f"Path {k + 1}" for k in range(len(parts))])
    firsts = np.cumsum([0, *(_table(own).size for own in paths[:-1])])
    order = np.concatenate([first + own for first, own in zip(firsts, rows, strict=True)])
    return usable(replace(series, periods=period_array(periods, series.names))), order


def as_series(x: Any, dt: Any = None, times: Any = None, *, stride: int = 1, periods: Any = None) -> Series:
    return strided(arranged(x, dt, times, periods)[0], validate.whole("stride", stride))
