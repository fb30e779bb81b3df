"""Arrays, pandas objects and lists of them become a `Series`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsde._data.series import MAX_DIM, Series, cut_series, usable
from jaxsde._support import validate
from jaxsde._support.errors import InputError


def from_arrays(x: Any, dt: Any, times: Any, periods: Any) -> Series:
    """The rows stand as they are given."""
    if (dt is None) == (times is None):
        raise InputError(
            "No time step: pass dt= for even sampling, or times= (for pandas, times=x.index)."
            if dt is None
            else "Pass dt= or times=, not both."
        )
    many = is_list_of_paths(x)
    paths = list(x) if many else [x]
    values, names = _stack(paths)
    clock: dict[str, Any] = {}
    if times is None:
        steps = np.broadcast_to(validate.positive("dt", dt), sum(map(len, values)))
    else:
        clocks = times if many and is_list_of_paths(times) else [times] * len(paths)
        if len(clocks) != len(paths):
            raise InputError(f"There are {len(paths)} paths but {len(clocks)} arrays of times. Give one for each.")
        steps = np.concatenate([_steps(own, len(path)) for own, path in zip(clocks, values, strict=True)])
        clock = _clock([plain_times(own) for own in clocks if len(own)])
    lengths = np.array([len(path) for path in values])
    starts = (np.cumsum(lengths) - lengths)[lengths > 0]
    # An array in memory is copied, since its owner may go on to change it.
    joined = values[0] if isinstance(x, np.memmap) else np.concatenate(values)
    series = usable(cut_series(joined, steps, starts, names, period_array(periods, names)))
    return replace(series, **clock) if clock else series


def default_names(dim: int) -> tuple[str, ...]:
    return ("x",) if dim == 1 else tuple(f"x{k + 1}" for k in range(dim))


def period_array(periods: Any, names: tuple[str, ...]) -> np.ndarray:
    """One period for all columns, one for each (None where not periodic), or a mapping from column name."""
    if isinstance(periods, Mapping):
        if unknown := set(periods) - set(names):
            raise InputError(f"periods names {unknown.pop()!r}, but the columns are {', '.join(names)}.")
        periods = [periods.get(name) for name in names]
    if np.ndim(periods) == 0:
        periods = [periods] * len(names)
    if len(periods) != len(names):
        raise InputError(f"periods has {len(periods)} entries for {len(names)} column(s). Use None where not periodic.")
    return np.array([0.0 if p is None else validate.positive("A period", p, allow_zero=True) for p in periods])


def _has_rows(x: Any) -> bool:
    return np.iterable(x) and not isinstance(x, str)


def is_list_of_paths(x: Any) -> bool:
    if not isinstance(x, list | tuple) or not x or not _has_rows(x[0]):
        return False
    if all(isinstance(row, list | tuple) and len(row) == len(x[0]) for row in x) and len(x[0]) <= MAX_DIM < len(x):
        raise InputError(
            "A list of short lists could be the rows of one path, or many paths. "
            "Pass np.array(x) for one path, or a list of NumPy arrays for many."
        )
    return True


def _stack(paths: list[Any]) -> tuple[list[np.ndarray], tuple[str, ...]]:
    values = [path_values(path) for path in paths]
    dim = values[0].shape[1]
    if any(path.shape[1] != dim for path in values):
        raise InputError("The paths have different numbers of columns. Give each the same coordinates.")
    if hasattr(paths[0], "columns"):
        labels = list(paths[0].columns)
        if any(list(getattr(path, "columns", labels)) != labels for path in paths):
            raise InputError(f"The paths have different columns. Give each {labels}, in that order.")
    else:
        labels = [getattr(paths[0], "name", None)]
    if len(labels) != dim or labels == [None]:
        return values, default_names(dim)
    names = tuple(map(str, labels))
    if len(set(names)) < dim:
        raise InputError(f"Two columns share a name in {names}. Rename one.")
    return values, names


def path_values(path: Any, name: str = "x") -> np.ndarray:
    kinds = [dtype.kind for dtype in path.dtypes] if hasattr(path, "columns") else [np.asarray(path).dtype.kind]
    try:
        if set(kinds) & set("cmM"):
            raise TypeError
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
    """As a NumPy array; pandas dates with a time zone, in UTC."""
    zoned = getattr(getattr(times, "dtype", None), "tz", None) is not None
    return np.asarray(getattr(times, "dt", times).tz_convert(None) if zoned else times)


def seconds_since_1970(stamps: np.ndarray) -> np.ndarray | None:
    """None for anything but dates."""
    return (stamps - np.datetime64(0, "s")) / np.timedelta64(1, "s") if stamps.dtype.kind == "M" else None


def _clock(stamps: list[np.ndarray]) -> dict[str, Any]:
    """The fields of a series that say when its paths were recorded."""
    kinds = {own.dtype.kind for own in stamps}
    if not kinds & set("mM"):
        return {"origins": np.array([own[0] for own in stamps], dtype=float)}
    if len(kinds) > 1:
        raise InputError("The times of some paths are dates, and of others not. Give them all in one form.")
    dates = seconds_since_1970(np.concatenate(stamps))
    origins = np.array([own[0] - (own[0] * 0 if dates is None else stamps[0][0]) for own in stamps])
    return {"origins": origins / np.timedelta64(1, "s"), "dates": dates, "time_unit": "s"}


def _steps(times: Any, length: int) -> np.ndarray:
    stamps = plain_times(times)
    if stamps.shape != (length,):
        raise InputError(f"times has shape {stamps.shape}, but the path has {length} rows. Give one time a row.")
    if stamps.dtype.kind in "mM":
        stamps = (stamps - stamps[:1]) / np.timedelta64(1, "s")
    elif stamps.dtype.kind in "iu":  # large counters lose their last digits as floats
        stamps = stamps.astype(np.int64) - stamps[:1].astype(np.int64)
    steps = np.diff(validate.finite("times", stamps))
    if (steps <= 0).any():
        row = int(np.argmax(steps <= 0))
        raise InputError(
            f"times {'repeat' if steps[row] == 0 else 'run backward'} at row {row + 2}. They must increase: sort the "
            "rows, pass separate paths as a list, or pass dt= if the stamps are only rounded."
        )
    return np.append(steps, np.nan)[:length]
