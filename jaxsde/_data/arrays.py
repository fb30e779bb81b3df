"""Build a `Series` from arrays, pandas objects or lists of them, whose times the user gives separately.

The rows are taken in the order given. A *path* is one record of the system, and a list holds several.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsde._data.series import MAX_DIM, Series, cut_series, usable
from jaxsde._support import validate
from jaxsde._support.errors import InputError

# Letters of NumPy's `dtype.kind`.
_DATE_KIND = "M"
_DATE_OR_DURATION_KINDS = "mM"
_INTEGER_KINDS = "iu"
_NOT_REAL_KINDS = "cmM"  # complex numbers, durations and dates


class _Clock(NamedTuple):
    """The fields of a `Series` that say when its paths were recorded.

    Attributes:
        origins: The time stamp of each path's first row.
        dates: (N,), in seconds since 1970, if the stamps are dates.
        time_unit: "s" if the stamps are dates or durations.
    """

    origins: np.ndarray
    dates: np.ndarray | None = None
    time_unit: str = ""


def from_arrays(x: Any, dt: Any, times: Any, periods: Any) -> Series:
    """Build a checked series whose rows stand as they are given.

    Args:
        x: One path, of shape (n,) or (n, d), or a list of paths.
        dt: The time step of evenly sampled data. Exactly one of `dt` and `times` is None.
        times: The time of each row: one array that every path shares, or a list with one for each path.
        periods: The periods of the columns, in a form that `period_array` takes.

    Raises:
        InputError: If the data or their times cannot be used.
    """
    if dt is None and times is None:
        raise InputError("No time step: pass dt= for even sampling, or times= (for pandas, times=x.index).")
    if dt is not None and times is not None:
        raise InputError("Pass dt= or times=, not both.")
    is_list = is_list_of_paths(x)
    paths = list(x) if is_list else [x]
    arrays = [path_values(path) for path in paths]
    names = _column_names(paths, arrays)

    clock = None
    if times is None:
        steps = np.broadcast_to(validate.positive("dt", dt), sum(map(len, arrays)))
    else:
        times_by_path = times if is_list and is_list_of_paths(times) else [times] * len(paths)
        steps, clock = _steps_and_clock(times_by_path, arrays)

    lengths = np.array([len(array) for array in arrays])
    path_starts = (np.cumsum(lengths) - lengths)[lengths > 0]
    # An array in memory is copied, since its owner may go on to change it.
    values = arrays[0] if isinstance(x, np.memmap) else np.concatenate(arrays)
    series = usable(cut_series(values, steps, path_starts, names, period_array(periods, names)))
    if clock is None:
        return series
    return replace(series, origins=clock.origins, dates=clock.dates, time_unit=clock.time_unit)


def default_names(dim: int) -> tuple[str, ...]:
    """Return names for columns that have none: x for a single one, and otherwise x1, x2 and so on."""
    return ("x",) if dim == 1 else tuple(f"x{k + 1}" for k in range(dim))


def period_array(periods: Any, names: tuple[str, ...]) -> np.ndarray:
    """Return the period of each column as (d,), with 0 where it is not periodic.

    Args:
        periods: One period for all the columns, a sequence with one for each, or a mapping from a column's name to its
            period. None means not periodic.
        names: The names of the columns.
    """
    if isinstance(periods, Mapping):
        unknown_names = set(periods) - set(names)
        if unknown_names:
            raise InputError(f"periods names {unknown_names.pop()!r}, but the columns are {', '.join(names)}.")
        periods = [periods.get(name) for name in names]
    if np.ndim(periods) == 0:
        periods = [periods] * len(names)
    if len(periods) != len(names):
        raise InputError(f"periods has {len(periods)} entries for {len(names)} column(s). Use None where not periodic.")
    checked = [0.0 if period is None else validate.positive("A period", period, allow_zero=True) for period in periods]
    return np.array(checked)


def _has_rows(x: Any) -> bool:
    """Return whether `x` can be iterated over and is not a string."""
    return np.iterable(x) and not isinstance(x, str)


def is_list_of_paths(x: Any) -> bool:
    """Return whether `x` is a list or tuple of paths, as opposed to a single path.

    Raises:
        InputError: If `x` is a long list of equally short lists, which could just as well be the rows of one path.
    """
    if not isinstance(x, list | tuple) or not x or not _has_rows(x[0]):
        return False
    is_rectangular = all(isinstance(row, list | tuple) and len(row) == len(x[0]) for row in x)
    if is_rectangular and len(x[0]) <= MAX_DIM < len(x):
        raise InputError(
            "A list of short lists could be the rows of one path, or many paths. "
            "Pass np.array(x) for one path, or a list of NumPy arrays for many."
        )
    return True


def _column_names(paths: list[Any], arrays: list[np.ndarray]) -> tuple[str, ...]:
    """Check that the paths have the same columns, and return their names. `arrays` are the paths' values."""
    dim = arrays[0].shape[1]
    if any(array.shape[1] != dim for array in arrays):
        raise InputError("The paths have different numbers of columns. Give each the same coordinates.")
    if hasattr(paths[0], "columns"):
        labels = list(paths[0].columns)
        if any(list(getattr(path, "columns", labels)) != labels for path in paths):
            raise InputError(f"The paths have different columns. Give each {labels}, in that order.")
    else:
        labels = [getattr(paths[0], "name", None)]
    if len(labels) != dim or labels == [None]:
        return default_names(dim)
    names = tuple(map(str, labels))
    if len(set(names)) < dim:
        raise InputError(f"Two columns share a name in {names}. Rename one.")
    return names


def path_values(path: Any, name: str = "x") -> np.ndarray:
    """Return one path as floats of shape (n, d), with NaN where a value is missing or masked.

    Args:
        path: An array, a list or a pandas object, of shape (n,) or (n, d).
        name: What to call the argument in an error message.

    Raises:
        InputError: If the path holds anything but real numbers, or has another shape.
    """
    kinds = [dtype.kind for dtype in path.dtypes] if hasattr(path, "columns") else [np.asarray(path).dtype.kind]
    try:
        if set(kinds) & set(_NOT_REAL_KINDS):
            raise TypeError  # NumPy would cast these to floats
        if hasattr(path, "iloc"):
            path = path.to_numpy(dtype=float, na_value=np.nan)
        values: np.ndarray = np.ma.filled(np.ma.asarray(path, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must hold real numbers only. Leave out text and dates; pass times as times=."
        ) from None
    if values.ndim not in (1, 2) or values.shape[1:] == (0,):
        raise InputError(f"A path must have shape (n,) or (n, d), not {values.shape}. Pass many paths as a list.")
    return values[:, None] if values.ndim == 1 else values


def plain_times(times: Any) -> np.ndarray:
    """Return the times as a NumPy array. Dates from pandas that have a time zone are converted to UTC."""
    time_zone = getattr(getattr(times, "dtype", None), "tz", None)
    if time_zone is None:
        return np.asarray(times)
    dates = getattr(times, "dt", times)  # a pandas Series keeps its date methods under `dt`, and an index has them
    return np.asarray(dates.tz_convert(None))


def seconds_since_1970(stamps: np.ndarray) -> np.ndarray | None:
    """Return NumPy dates as seconds since 1970, or None if the stamps are anything but dates."""
    if stamps.dtype.kind != _DATE_KIND:
        return None
    return (stamps - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def _steps_and_clock(times_by_path: Any, arrays: list[np.ndarray]) -> tuple[np.ndarray, _Clock]:
    """Return the time from each row to the next, (N,), and when the paths were recorded."""
    if len(times_by_path) != len(arrays):
        raise InputError(f"There are {len(arrays)} paths but {len(times_by_path)} arrays of times. Give one for each.")
    steps = np.concatenate([_steps(times, len(array)) for times, array in zip(times_by_path, arrays, strict=True)])
    clock = _clock([plain_times(times) for times in times_by_path if len(times)])
    return steps, clock


def _clock(stamps_by_path: list[np.ndarray]) -> _Clock:
    """Say when the paths were recorded. If the stamps are dates, the origins count from that of the first path."""
    kinds = {stamps.dtype.kind for stamps in stamps_by_path}
    first_stamps = [stamps[0] for stamps in stamps_by_path]
    if not kinds & set(_DATE_OR_DURATION_KINDS):
        return _Clock(origins=np.array(first_stamps, dtype=float))
    if len(kinds) > 1:
        raise InputError("The times of some paths are dates, and of others not. Give them all in one form.")
    dates = seconds_since_1970(np.concatenate(stamps_by_path))
    origins = first_stamps if dates is None else [stamp - first_stamps[0] for stamp in first_stamps]
    return _Clock(origins=np.array(origins) / np.timedelta64(1, "s"), dates=dates, time_unit="s")


def _steps(times: Any, length: int) -> np.ndarray:
    """Return the time from each row of one path to the next, and NaN for the last. Dates and durations give seconds."""
    stamps = plain_times(times)
    if stamps.shape != (length,):
        raise InputError(f"times has shape {stamps.shape}, but the path has {length} rows. Give one time a row.")
    if stamps.dtype.kind in _DATE_OR_DURATION_KINDS:
        stamps = (stamps - stamps[:1]) / np.timedelta64(1, "s")
    elif stamps.dtype.kind in _INTEGER_KINDS:  # large counters lose their last digits as floats
        stamps = stamps.astype(np.int64) - stamps[:1].astype(np.int64)
    steps = np.diff(validate.finite("times", stamps))
    if (steps <= 0).any():
        row = int(np.argmax(steps <= 0))
        fault = "repeat" if steps[row] == 0 else "run backward"
        raise InputError(
            f"times {fault} at row {row + 2}. They must increase: sort the "
            "rows, pass separate paths as a list, or pass dt= if the stamps are only rounded."
        )
    return np.append(steps, np.nan)[:length]  # an empty path gets no NaN
