"""Turn whatever `fit` is given as data into a `Series`.

There are two routes. Plain rows, with `dt` or `times` beside them, go to `arrays` and stay in the order given. A table
that carries its own times (pandas, Polars, Arrow or xarray) goes to `reading`, and means just what a file would: its
rows may be sorted, and split into paths.

None of those libraries is imported here. A pandas object is known by its `iloc`, a data frame by its `columns`, and an
xarray dataset by its `data_vars`.
"""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsde._data.arrays import from_arrays, is_list_of_paths, period_array
from jaxsde._data.joining import joined
from jaxsde._data.series import Series, usable
from jaxsde._data.striding import strided
from jaxsde._support import validate
from jaxsde._support.errors import DataWarning, InputError, warn

_ARROW_LIBRARIES = ("polars", "pyarrow")  # their tables have no index
_MIN_INDEX_LENGTH = 3  # a shorter index is not examined
_UNEVEN_RATIO = 1.02  # of the longest step to the shortest, above which an index counts as uneven


def as_series(x: Any, dt: Any = None, times: Any = None, *, stride: int = 1, periods: Any = None) -> Series:
    """Return the data as a checked series, of which every `stride`-th row is kept. The arguments are those of `fit`."""
    series = arranged(x, dt, times, periods)[0]
    return strided(series, validate.whole("stride", stride))


def arranged(x: Any, dt: Any = None, times: Any = None, periods: Any = None) -> tuple[Series, np.ndarray | None]:
    """Return the data as a checked series, and the order in which it holds their rows.

    The arguments are those of `fit`.

    Returns:
        The series, and for each of its rows the number of the row of `x` that stands there, counted through all the
        paths. The second is None if the rows were taken as they stand.

    Raises:
        InputError: If the data cannot be used.
    """
    is_list = isinstance(x, list | tuple) and len(x) > 0
    if isinstance(x, Series) or (is_list and any(isinstance(entry, Series) for entry in x)):
        if dt is not None or times is not None or periods is not None:
            raise InputError("A series from jaxsde.read carries its own times and periods. Pass them to read instead.")
        if not is_list:
            return x, None
        if not all(isinstance(entry, Series) for entry in x):
            raise InputError("The list mixes series from jaxsde.read with other data. Read them all, or none.")
        return joined(x, [f"Series {k + 1}" for k in range(len(x))]), None

    first_entry = x[0] if is_list else x
    if isinstance(first_entry, str) or hasattr(first_entry, "__fspath__"):
        raise InputError("x is a file name. Read the file first: jaxsde.fit(jaxsde.read(path)).")
    from_arrow = _library(first_entry) in _ARROW_LIBRARIES
    x = plain(x)
    paths = list(x) if is_list_of_paths(x) else [x]

    if times is not None:
        frames = [path.to_dataframe() if hasattr(path, "data_vars") else path for path in paths]
        data = frames if is_list_of_paths(x) else frames[0]
        return from_arrays(data, dt=dt, times=plain(times), periods=periods), None
    if all(_carries_times(path, dt, from_arrow) for path in paths):
        return _read_tables(paths, dt, periods, from_arrow)
    if dt is not None:
        for path in paths:
            _warn_if_index_disagrees(path)
    return from_arrays(x, dt=dt, times=None, periods=periods), None


def _library(x: Any) -> str:
    """Return the name of the package that defines the type of `x`, such as "pandas"."""
    return type(x).__module__.partition(".")[0]


def plain(x: Any) -> Any:
    """Convert a Polars or Arrow object, or a list of them, to pandas. Anything else is returned as it is."""
    if isinstance(x, list | tuple):
        if len(x) and _library(x[0]) in _ARROW_LIBRARIES:
            return [plain(entry) for entry in x]
        return x
    if _library(x) not in _ARROW_LIBRARIES:
        return x
    if hasattr(x, "collect"):  # a lazy frame of Polars
        x = x.collect()
    return x.to_pandas()


def _carries_times(x: Any, dt: Any, from_arrow: bool) -> bool:
    """Return whether to read `x` as a file would be read. `from_arrow` says that it came from Polars or Arrow.

    Without `dt`, every pandas or xarray object is. With `dt` the rows stand as they are, unless `x` is an xarray
    dataset, has an index of several levels, or is a data frame that came from Arrow or has a column of times or dates.
    """
    if _library(x) == "xarray":
        return dt is None or hasattr(x, "data_vars")
    if not hasattr(x, "iloc"):
        return False
    from jaxsde._data.reading.roles import TIME

    if hasattr(x, "columns") and dt is not None:
        has_time_column = any(
            TIME.fullmatch(str(name)) and column.is_monotonic_increasing for name, column in x.items()
        )
        has_dates = any(dtype.kind in "mM" for dtype in x.dtypes)
        return from_arrow or has_time_column or has_dates or x.index.nlevels > 1
    return dt is None or x.index.nlevels > 1


def _as_table(x: Any) -> Any:
    """Return a pandas or xarray object as the `Table` that the readers of files produce."""
    from jaxsde._data.reading import containers

    if _library(x) == "xarray":
        dataset = x if hasattr(x, "data_vars") else x.to_dataset(name=x.name or "x")
        return containers.from_dataset(dataset)
    frame = x if hasattr(x, "columns") else x.to_frame()
    return containers.from_frame(frame)


def _read_table(x: Any, dt: Any, from_arrow: bool) -> tuple[Series, np.ndarray]:
    """Read one pandas or xarray object like a file. Return the series, and the row of `x` at each of its rows."""
    from jaxsde._data.reading.conversion import Options, to_series

    table = _as_table(x)
    if table.time is None and not from_arrow and table.non_state_columns and _library(x) == "pandas":
        # The index is the table's first column. It gives the times if it holds numbers, and has a name or holds floats.
        may_be_times = x.index.nlevels == 1 and (x.index.name or x.index.dtype.kind == "f")
        if may_be_times and len(table.numbers_or_empty(0)):
            table.time = 0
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


def _read_tables(paths: list[Any], dt: Any, periods: Any, from_arrow: bool) -> tuple[Series, np.ndarray]:
    """Read each object as a file would be, and join them. Return the series and the order of its rows."""
    series_list = []
    row_orders = []
    for path in paths:
        path_series, row_order = _read_table(path, dt, from_arrow)
        series_list.append(path_series)
        row_orders.append(row_order)
    series = joined(series_list, [f"Path {k + 1}" for k in range(len(series_list))])
    first_rows = np.cumsum([0, *(_as_table(path).size for path in paths[:-1])])
    order = np.concatenate([first_row + rows for first_row, rows in zip(first_rows, row_orders, strict=True)])
    return usable(replace(series, periods=period_array(periods, series.names))), order


def _warn_if_index_disagrees(x: Any) -> None:
    """Warn if `x` has an index that is not evenly increasing, which the user's `dt` is about to override."""
    index = x[x.dims[0]].to_index() if _library(x) == "xarray" and x.ndim else getattr(x, "index", None)
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(index, pandas.Index) or len(index) < _MIN_INDEX_LENGTH:
        return
    counts_rows = isinstance(index, pandas.RangeIndex) and index.step > 0
    could_be_times = index.dtype.kind in "iufmM" or isinstance(index, pandas.PeriodIndex)  # numbers, durations or dates
    if counts_rows or not could_be_times:
        return
    # Only the index is in question, so it is read with made-up values that are never missing and never constant.
    probe = pandas.Series(np.arange(len(index)) % 2 + 0.5, index.rename("time"))
    fault = _index_fault(probe)
    if fault:
        warn(
            f"The index {fault}, but dt overrides it: the rows are taken as they stand. Leave dt out to use the index.",
            DataWarning,
        )


def _index_fault(probe: Any) -> str:
    """Say what is wrong with the index of a pandas Series as an even clock, or return "" if nothing is."""
    try:
        series, row_order = _read_table(probe, dt=None, from_arrow=False)
    except InputError:
        return "is out of order, or repeats"
    shortest_step, longest_step = series.step_bounds
    if row_order[0] > row_order[-1]:
        return "runs backward"
    if len(series.path_starts) > 1 or len(row_order) < len(probe):
        return "starts again or repeats"
    if series.num_increments < len(probe) - 1:
        return "has holes"
    if longest_step > _UNEVEN_RATIO * shortest_step:
        return "is uneven"
    return ""
