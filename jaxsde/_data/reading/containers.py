"""From the labelled containers of xarray and pandas to a `Table`."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxsde._data.reading.columns import has_time_dtype
from jaxsde._data.reading.named_arrays import path_numbers
from jaxsde._data.reading.roles import TIME, TRACK
from jaxsde._data.reading.table import Table
from jaxsde._data.series import MAX_DIM
from jaxsde._support.errors import InputError

# The names of a dimension that counts the members of an ensemble, each of which is a path.
_ENSEMBLE_DIMENSION = re.compile(r"member|ensemble|ens|reali[sz]ation|number|chain|sample|station|site", re.I)


def _time_dimension(dataset: Any) -> Any:
    """Return the dimension along which time runs: one with dates, or else one named for time, or else the longest."""

    def preference(dim: Any) -> tuple[bool, bool, int]:
        """Return a key that is greatest for the likeliest dimension."""
        is_named_for_time = bool(TIME.search(str(dim))) or dim in ("obs", "step")
        return has_time_dtype(dataset[dim]), is_named_for_time, dataset.sizes[dim]

    return max(dataset.sizes, key=preference)


def _path_dimension(variables: dict[Any, Any], time_dim: Any) -> Any:
    """Return the first other dimension of these variables that is named for paths or an ensemble, or None."""
    for variable in variables.values():
        for dim in variable.dims:
            if dim != time_dim and (TRACK.fullmatch(str(dim)) or _ENSEMBLE_DIMENSION.fullmatch(str(dim))):
                return dim
    return None


def _variable_columns(dataset: Any, name: Any, row_sizes: dict[Any, int]) -> list[tuple[str, np.ndarray]]:
    """Return the name and the values of each column that a variable of the dataset makes.

    `row_sizes` has the size of the dimensions that run down the table: any of paths, and then that of time. There is a
    column for each position along the variable's other dimensions.
    """
    variable = dataset.variables[name]
    num_rows = math.prod(row_sizes.values())
    column_dims = [dim for dim in variable.dims if dim not in row_sizes]
    if len(column_dims) > 1 and variable.size > MAX_DIM * num_rows:
        raise InputError(
            f"{name!r} has the dimensions {variable.dims}. Select or average one place first, as xarray can."
        )
    column_sizes = {dim: variable.sizes[dim] for dim in column_dims}
    values = variable.set_dims(row_sizes | column_sizes).values.reshape(num_rows, -1)
    if not column_dims:
        return [(str(name), values[:, 0])]
    has_labels = len(column_dims) == 1 and column_dims[0] in dataset.coords
    labels = dataset[column_dims[0]].values if has_labels else 1 + np.arange(values.shape[1])
    return [(f"{name}_{label}", column) for label, column in zip(labels, values.T, strict=True)]


def from_dataset(dataset: Any) -> Table:
    """Return the variables of an xarray dataset that vary in time as a table.

    Besides that of time, one dimension may hold paths, and one the coordinates of the state.
    """
    bounds_names = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    dataset = dataset.drop_vars(list(bounds_names & set(dataset.variables))).squeeze(drop=True)
    if not dataset.sizes:
        raise InputError("The dataset holds no series: none of its variables has a dimension.")
    time_dim = _time_dimension(dataset)
    variables = {name: variable for name, variable in dataset.variables.items() if time_dim in variable.dims}
    path_dim = _path_dimension(variables, time_dim)
    row_dims = [time_dim] if path_dim is None else [path_dim, time_dim]
    row_sizes = {dim: dataset.sizes[dim] for dim in row_dims}

    columns: list[pd.Series] = []
    names = []
    units = {}
    for name, variable in variables.items():
        unit = str(variable.attrs.get("units", "")).split(" since ")[0]  # days, from "days since 1850-01-01"
        for column_name, values in _variable_columns(dataset, name, row_sizes):
            if unit:
                units[len(columns)] = unit
            columns.append(pd.Series(values))
            names.append(column_name)

    table = Table(columns, names, units=units)
    table.time = names.index(time_dim) if time_dim in names else None
    table.non_state_columns = {index: "a coordinate" for index, name in enumerate(names) if name in dataset.coords}
    if path_dim is not None:
        table.run_numbers = path_numbers([row_sizes[time_dim]] * row_sizes[path_dim])
        table.notes.append(f"each {path_dim} is a path")
    return table


def _informative_levels(index: pd.Index) -> list[pd.Index]:
    """Return the levels of a frame's index, or [] if it holds only row numbers, perhaps shuffled or repeated."""
    is_unnamed_integers = index.nlevels == 1 and index.dtype.kind in "iu" and index.name is None
    if is_unnamed_integers and (
        isinstance(index, pd.RangeIndex) or not index.is_monotonic_increasing or not index.is_unique
    ):
        return []
    return [index.get_level_values(level) for level in range(index.nlevels)]


def _frame_column_names(frame: pd.DataFrame) -> list[str]:
    """Return the names of a frame's columns: "" for pandas' default of 0, 1, ..., and a_b for the two levels (a, b)."""
    num_columns = frame.shape[1]
    default_names = [str(index) for index in range(num_columns)]
    if isinstance(frame.columns, pd.RangeIndex) or list(map(str, frame.columns)) == default_names:
        return [""] * num_columns
    return ["_".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]


def _declare_index(table: Table, num_levels: int) -> None:
    """Record which of the first columns, which are the levels of a frame's index, hold the time and the tracks."""
    levels = range(num_levels)
    table.non_state_columns = dict.fromkeys(levels, "the index")
    time_levels = [level for level in levels if has_time_dtype(table.columns[level]) or TIME.search(table.names[level])]
    if num_levels <= 1:
        table.time = 0 if time_levels else None
        return
    has_calendar_level = any(re.fullmatch("month|day|hour|quarter", table.names[level], re.I) for level in levels)
    if len(time_levels) > 1 or has_calendar_level:
        return  # the levels are components of one time, which is found later as in any file
    table.time = time_levels[0] if time_levels else num_levels - 1
    table.tracks = [level for level in levels if level != table.time]


def from_frame(frame: pd.DataFrame) -> Table:
    """Return a pandas frame as a table. An index that says more than the row's number becomes the first columns."""
    levels = _informative_levels(frame.index)
    columns = [pd.Series(level) for level in levels]
    columns += [column.reset_index(drop=True) for _, column in frame.items()]
    columns = [column.dt.to_timestamp() if isinstance(column.dtype, pd.PeriodDtype) else column for column in columns]
    level_names = [str(level.name or "") for level in levels]
    table = Table(columns, level_names + _frame_column_names(frame))
    _declare_index(table, len(levels))
    return table
