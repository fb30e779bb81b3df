"""From named arrays, as npz, HDF5 and MATLAB files hold them, to a `Table`.

The name of an array within a group is a path, such as run1/x. Its base name is the last element of that.
"""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsde._data.reading.columns import has_number_dtype
from jaxsde._data.reading.table import MAX_COLUMNS, Table, require_size
from jaxsde._support.errors import InputError

Arrays = dict[str, np.ndarray]


class _Column(NamedTuple):
    """One column of an array.

    Attributes:
        values: Its entries.
        name: The shortest name that tells it from the others.
        full_name: Its name with that of its group, by which it can be asked for too.
        unit: Its unit, or "".
    """

    values: np.ndarray
    name: str
    full_name: str
    unit: str


def base_name(name: str) -> str:
    """Return the name of an array without its groups."""
    return name.rsplit("/", 1)[-1]


def is_single_number(array: np.ndarray) -> bool:
    """Return whether an array holds exactly one real number."""
    return array.size == 1 and has_number_dtype(array)


def path_numbers(lengths: list[int]) -> np.ndarray:
    """Return the number of each row's path, for paths of these lengths that lie end to end."""
    return np.repeat(np.arange(len(lengths)), lengths)


def _are_paths(groups: dict[str, Arrays]) -> bool:
    """Return whether several groups differ only by a number in their names, and each is a table of the same columns."""
    if len(groups) < 2:
        return False
    names_without_digits = {re.sub(r"\d+", "", name) for name in groups}
    layouts = {tuple((name, array.shape[1:]) for name, array in group.items()) for group in groups.values()}
    lengths_agree = all(len({len(array) for array in group.values()}) == 1 for group in groups.values())
    return len(names_without_digits) == 1 and len(layouts) == 1 and lengths_agree


def _stack_groups(arrays: Arrays, notes: list[str]) -> tuple[Arrays, np.ndarray | None]:
    """Lay groups such as run1 and run2 end to end as paths, and return the arrays and the number of each row's path.

    If the groups are no paths, the arrays are returned as they are, with None.
    """
    groups: dict[str, Arrays] = {}
    for name, array in arrays.items():
        if "/" in name and array.size > 1:
            group_name, array_name = name.rsplit("/", 1)
            groups.setdefault(group_name, {})[array_name] = array
    if not _are_paths(groups):
        return arrays, None

    first_name, first_group = next(iter(groups.items()))
    notes.append(f"each of the {len(groups)} groups such as {first_name!r} was read as a path")
    lengths = [len(next(iter(group.values()))) for group in groups.values()]
    stacked = {name: np.concatenate([group[name] for group in groups.values()]) for name in first_group}
    for name, array in arrays.items():
        if array.size == 1 or "/" not in name:
            is_shared_column = all(array.shape == (length,) for length in lengths)  # such as the times
            stacked[name] = np.tile(array, len(lengths)) if is_shared_column else array
    return stacked, path_numbers(lengths)


def _with_time_first(arrays: Arrays, time_along_rows: bool, notes: list[str]) -> Arrays:
    """Return the arrays with row and column vectors flattened, and with time on the first axis of each matrix."""
    oriented = {}
    for name, array in arrays.items():
        is_vector = array.ndim > 1 and array.size in array.shape
        oriented[name] = array.reshape(-1) if is_vector else array
    longest_vector = max((len(array) for array in oriented.values() if array.ndim == 1), default=0)
    for name, array in oriented.items():
        if array.ndim != 2:
            continue
        num_rows, num_columns = array.shape
        if time_along_rows:
            oriented[name] = array.T
        elif num_rows < num_columns == longest_vector:
            oriented[name] = array.T
            notes.append(f"time runs along the rows of {name!r}")
        elif num_columns > num_rows > longest_vector:
            raise InputError(
                f"The array has shape {array.shape}. If each row is a path, add --paths rows; if each is a coordinate, "
                "transpose it."
            )
    return oriented


def _stack_first_axis(arrays: Arrays, num_paths: int, num_rows: int) -> Arrays:
    """Lay the paths in arrays of shape (paths, rows, ...) end to end, and repeat those of shape (rows,) for each."""
    stacked = {}
    for name, array in arrays.items():
        if array.shape == (num_rows,):
            stacked[name] = np.tile(array, num_paths)
        elif array.shape[:2] == (num_paths, num_rows):
            stacked[name] = array.reshape(num_paths * num_rows, -1)
        else:
            stacked[name] = array
    return stacked


def _split_array(array: np.ndarray, full_name: str, short_name: str, unit: str) -> list[_Column]:
    """Return the columns of a vector or a matrix, numbered if there are several, or the fields of a record array."""
    field_names = array.dtype.names
    if field_names:
        vectors = [array[field].reshape(len(array)) for field in field_names]
    else:
        vectors = list(array.reshape(len(array), -1).T)
    require_size(len(vectors), MAX_COLUMNS, "columns")
    columns = []
    for index, vector in enumerate(vectors):
        suffix = str(index + 1) if len(vectors) > 1 and full_name else ""
        name = field_names[index] if field_names else short_name + suffix
        columns.append(_Column(vector, name, full_name + suffix, unit))
    return columns


def _as_series(vector: np.ndarray) -> pd.Series:
    """Return a vector as pandas needs it: bytes as text, and numbers in this machine's byte order."""
    dtype = str if vector.dtype.kind == "S" else vector.dtype.newbyteorder("=")
    return pd.Series(vector.astype(dtype))


def from_arrays(arrays: Arrays, time_along_rows: bool = False, units: dict[str, str] | None = None) -> Table:
    """Return a table whose columns come from the longest of the arrays.

    Args:
        arrays: The arrays by name. An array with three axes is (paths, rows, columns), and a single number named dt is
            the time step.
        time_along_rows: Whether each row of a matrix is a path.
        units: The unit of each array that has one.
    """
    notes: list[str] = []
    units = units or {}
    step_names = [name for name in arrays if base_name(name).casefold() == "dt" and is_single_number(arrays[name])]
    dt = float(arrays[step_names[0]].item()) if step_names else None
    arrays = {name: array for name, array in arrays.items() if name not in step_names}

    arrays, run_numbers = _stack_groups(arrays, notes)
    arrays = _with_time_first(arrays, time_along_rows, notes)
    largest = max(arrays.values(), key=np.size, default=np.zeros(0))
    if largest.ndim == 3:
        num_paths, rows_per_path, _ = largest.shape
        notes.append(f"the array of shape {largest.shape} was read as (paths, rows, columns)")
        arrays = _stack_first_axis(arrays, num_paths, rows_per_path)
        run_numbers = path_numbers([rows_per_path] * num_paths)

    num_rows = max((len(array) for array in arrays.values() if array.ndim in (1, 2)), default=0)
    base_name_counts = Counter(map(base_name, arrays))
    columns: list[_Column] = []
    for name, array in arrays.items():
        if array.ndim in (1, 2) and len(array) == num_rows:
            short_name = base_name(name) if base_name_counts[base_name(name)] == 1 else name
            columns += _split_array(array, name, short_name, units.get(name, ""))
        else:
            notes.append(f"the array {name!r}, of shape {array.shape}, is no column and was left out")
    if any(column.values.dtype.kind == "c" for column in columns):
        raise InputError("The file holds complex numbers. Save their real and imaginary parts as two columns.")
    return Table(
        columns=[_as_series(column.values) for column in columns],
        names=[column.name for column in columns],
        notes=notes,
        aliases=[[column.full_name for column in columns]],
        units={index: column.unit for index, column in enumerate(columns) if column.unit},
        run_numbers=run_numbers,
        dt=dt,
        wide=time_along_rows,
    )
