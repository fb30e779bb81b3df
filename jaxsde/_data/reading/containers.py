"""Files of named arrays: NumPy's, HDF5, netCDF and MATLAB's. None of them is allowed to run code."""

import io
import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxsde._data.reading.roles import TIME, TRACK
from jaxsde._data.reading.table import MAX_BYTES, MAX_COLUMNS, Table, require_size
from jaxsde._data.series import MAX_DIM
from jaxsde._support.errors import InputError

Arrays = dict[str, np.ndarray]
_MEMBERS = re.compile(r"member|ensemble|ens|reali[sz]ation|number|chain|sample|station|site", re.I)


def _leaf(name: str) -> str:
    return name.rsplit("/", 1)[-1]


def _is_step(name: str, array: np.ndarray) -> bool:
    return _leaf(name).casefold() == "dt" and array.size == 1 and array.dtype.kind in "iuf"


def _numbered(lengths: list[int]) -> np.ndarray:
    return np.repeat(np.arange(len(lengths)), lengths)


def _stacked_groups(arrays: Arrays, notes: list[str]) -> tuple[Arrays, np.ndarray | None]:
    """Groups that hold arrays of the same names, as run1/x and run2/x do, are paths."""
    groups: dict[str, Arrays] = {}
    for name, array in arrays.items():
        if "/" in name and array.size > 1:
            groups.setdefault(name.rsplit("/", 1)[0], {})[_leaf(name)] = array
    forms = {tuple((name, array.shape[1:]) for name, array in own.items()) for own in groups.values()}
    lengths = [{len(array) for array in own.values()} for own in groups.values()]
    numbered = len({re.sub(r"\d+", "", name) for name in groups}) == 1
    if len(groups) < 2 or len(forms) > 1 or not numbered or any(len(own) > 1 for own in lengths):
        return arrays, None
    notes.append(f"each of the {len(groups)} groups such as {next(iter(groups))!r} was read as a path")
    sizes = [own.pop() for own in lengths]
    stacked = {name: np.concatenate([own[name] for own in groups.values()]) for name, _ in forms.pop()}
    for name, array in arrays.items():
        if array.size == 1 or "/" not in name:
            stacked[name] = np.tile(array, len(sizes)) if {array.shape} == {(own,) for own in sizes} else array
    return stacked, _numbered(sizes)


def _time_down(arrays: Arrays, across: bool, notes: list[str]) -> Arrays:
    """With time on the first axis of each."""
    arrays = {name: own.reshape(-1) if own.ndim > 1 and own.size in own.shape else own for name, own in arrays.items()}
    longest = max((len(own) for own in arrays.values() if own.ndim == 1), default=0)
    for name, own in arrays.items():
        if own.ndim == 2 and (across or len(own) < own.shape[1] == longest):
            arrays[name] = own.T
            notes += [f"time runs along the rows of {name!r}"] * (not across)
        elif own.ndim == 2 and own.shape[1] > len(own) > longest:
            raise InputError(
                f"The array has shape {own.shape}. If each row is a path, add --paths rows; if each is a coordinate, "
                "transpose it."
            )
    return arrays


def from_arrays(arrays: Arrays, across: bool = False, units: dict[str, str] | None = None) -> Table:
    """The longest are the columns. One of three axes is (paths, rows, columns). `across` is `--paths rows`."""
    notes: list[str] = []
    dt = next((float(own.item()) for name, own in arrays.items() if _is_step(name, own)), None)
    arrays, runs = _stacked_groups({name: own for name, own in arrays.items() if not _is_step(name, own)}, notes)
    arrays = _time_down(arrays, across, notes)
    largest = max(arrays.values(), key=np.size, default=np.zeros(0))
    if largest.ndim == 3:
        count, rows, _ = largest.shape
        notes.append(f"the array of shape {largest.shape} was read as (paths, rows, columns)")
        arrays = {name: np.tile(own, count) if own.shape == (rows,) else own for name, own in arrays.items()}
        arrays = {n: a.reshape(count * rows, -1) if a.shape[:2] == (count, rows) else a for n, a in arrays.items()}
        runs = _numbered([rows] * count)
    length = max((len(own) for own in arrays.values() if own.ndim in (1, 2)), default=0)
    leaves, found = Counter(map(_leaf, arrays)), list[tuple[np.ndarray, str, str, str]]()
    for name, array in arrays.items():
        if array.ndim not in (1, 2) or len(array) != length:
            notes.append(f"the array {name!r}, of shape {array.shape}, is no column and was left out")
            continue
        parts = [array[field].reshape(length) for field in array.dtype.names or ()] or list(array.reshape(length, -1).T)
        require_size(len(parts), MAX_COLUMNS, "columns")
        short = _leaf(name) if leaves[_leaf(name)] == 1 else name
        for k, part in enumerate(parts):
            suffix = str(k + 1) * (len(parts) > 1 and bool(name))
            own = array.dtype.names[k] if array.dtype.names else short + suffix
            found.append((part, own, name + suffix, (units or {}).get(name, "")))
    if any(part.dtype.kind == "c" for part, *_ in found):
        raise InputError("The file holds complex numbers. Save their real and imaginary parts as two columns.")
    columns = [
        pd.Series(part.astype(str if part.dtype.kind == "S" else part.dtype.newbyteorder("="))) for part, *_ in found
    ]
    table = Table(columns, [own[1] for own in found], notes=notes, dt=dt, run_numbers=runs, wide=across)
    table.aliases, table.units = [[own[2] for own in found]], {k: own[3] for k, own in enumerate(found) if own[3]}
    return table


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else value if isinstance(value, str) else ""


def from_hdf5(raw: bytes, across: bool) -> Table:
    import h5py

    with h5py.File(io.BytesIO(raw), "r") as file:
        items: list[tuple[str, Any]] = [("", file)]
        file.visititems(lambda name, item: items.append((name, item)))  # it follows no link to another file
        if any("pandas_type" in item.attrs for _, item in items):
            raise InputError(
                "This HDF5 file was written by pandas, which pickles parts of it. Save it as Parquet or CSV."
            )
        if "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in item.attrs for _, item in items):
            return from_netcdf(raw, "h5netcdf")
        matlab, datasets = raw.startswith(b"MATLAB"), dict[str, Any]()
        for name, item in items:
            is_plain = isinstance(item, h5py.Dataset) and item.shape is not None and not item.dtype.hasobject
            if is_plain and not name.startswith("#") and _text(item.attrs.get("MATLAB_class")) != "char":
                if item.is_virtual or item.external:
                    raise InputError(f"The dataset {name!r} keeps its numbers in other files. Copy them into one.")
                datasets[name] = item
        require_size(sum(item.nbytes for item in datasets.values()), MAX_BYTES, "bytes once unpacked")
        arrays = {name: np.asarray(item[()]).T if matlab else np.asarray(item[()]) for name, item in datasets.items()}
        steps = {
            float(np.ravel(own)[0]) for _, item in items if _is_step("dt", own := np.asarray(item.attrs.get("dt", "")))
        }
        units = {name: _text(item.attrs.get("units", item.attrs.get("unit"))) for name, item in datasets.items()}
    return from_arrays(({"dt": np.array(steps.pop())} if len(steps) == 1 else {}) | arrays, across, units)


def _flattened(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """MATLAB's structs as groups, and its cells as numbered ones."""
    if isinstance(value, dict):
        for key, part in value.items():
            yield from _flattened(f"{name}/{key}".lstrip("/"), part) if not key.startswith("__") else ()
    elif isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        for k, part in enumerate(value if isinstance(value, list) else value.ravel()):
            yield from _flattened(f"{name}{k + 1}" + f"/{_leaf(name)}" * (not isinstance(part, dict)), part)
    elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "iufc":
        yield name, np.asarray(value)


def from_matlab(raw: bytes, across: bool) -> Table:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    try:
        listed = whosmat(io.BytesIO(raw))
        require_size(sum(8 * math.prod(shape) for _, shape, _ in listed), MAX_BYTES, "bytes once unpacked")
        arrays = dict(_flattened("", loadmat(io.BytesIO(raw), simplify_cells=True)))
    except (MatReadError, TypeError) as error:
        raise ValueError(str(error)) from error
    if not any(own.size > 1 for own in arrays.values()):
        raise InputError(
            "The MATLAB file holds no array of numbers. Save a table or timetable with writetable instead."
        )
    return from_arrays(arrays, across)


def from_netcdf(raw: bytes, engine: str) -> Table:
    import xarray

    with xarray.open_dataset(io.BytesIO(raw), engine=engine, decode_times=False, decode_timedelta=False) as dataset:
        require_size(dataset.nbytes, MAX_BYTES, "bytes once unpacked")
        try:
            dates = xarray.coders.CFDatetimeCoder(use_cftime=False, time_unit="us")
            return from_dataset(xarray.decode_cf(dataset, decode_times=dates, decode_timedelta=False).load())
        except (ValueError, OverflowError) as error:
            if isinstance(error, InputError):
                raise
        return from_dataset(dataset.load())  # a calendar that NumPy lacks: its numbers serve as well


def from_dataset(dataset: Any) -> Table:
    """Of xarray. Beside the time, one dimension may hold paths and one coordinates."""
    bounds = {own.attrs.get("bounds") for own in dataset.variables.values()}
    dataset = dataset.drop_vars(list(bounds & set(dataset.variables))).squeeze(drop=True)
    if not dataset.sizes:
        raise InputError("The dataset holds no series: none of its variables has a dimension.")

    def rank(dim: Any) -> tuple[bool, bool, int]:
        return (
            dataset[dim].dtype.kind in "mM",
            bool(TIME.search(str(dim))) or dim in ("obs", "step"),
            dataset.sizes[dim],
        )

    time = max(dataset.sizes, key=rank)
    timed = {name: own for name, own in dataset.variables.items() if time in own.dims}
    others = list(dict.fromkeys(dim for own in timed.values() for dim in own.dims if dim != time))
    paths = [dim for dim in others if TRACK.fullmatch(str(dim)) or _MEMBERS.fullmatch(str(dim))][:1]
    columns, names, units = list[pd.Series](), list[str](), dict[int, str]()
    sizes = {dim: dataset.sizes[dim] for dim in (*paths, time)}
    for name, own in timed.items():
        rest = [dim for dim in own.dims if dim not in sizes]
        if len(rest) > 1 and own.size > MAX_DIM * math.prod(sizes.values()):
            raise InputError(
                f"{name!r} has the dimensions {own.dims}. Select or average one place first, as xarray can."
            )
        values = own.set_dims(sizes | {dim: own.sizes[dim] for dim in rest}).values.reshape(
            math.prod(sizes.values()), -1
        )
        labels = (
            dataset[rest[0]].values if len(rest) == 1 and rest[0] in dataset.coords else 1 + np.arange(values.shape[1])
        )
        for label, column in zip(labels, values.T, strict=True):
            unit = str(own.attrs.get("units", "")).split(" since ")[0]
            units |= {len(columns): unit} if unit else {}
            columns.append(pd.Series(column))
            names.append(f"{name}_{label}" if rest else str(name))
    table = Table(
        columns, names, units=units, run_numbers=_numbered([sizes[time]] * sizes[paths[0]]) if paths else None
    )
    table.time = names.index(time) if time in names else None
    table.aside = {k: "a coordinate" for k, name in enumerate(names) if name in dataset.coords}
    table.notes += [f"each {dim} is a path" for dim in paths]
    return table


def from_frame(frame: pd.DataFrame) -> Table:
    """An index that says more than the row's number becomes columns: the time, after any that name the path."""
    index = frame.index
    counts = index.nlevels == 1 and index.dtype.kind in "iu" and index.name is None
    if counts and (isinstance(index, pd.RangeIndex) or not index.is_monotonic_increasing or not index.is_unique):
        levels = []
    else:
        levels = [index.get_level_values(k) for k in range(index.nlevels)]
    columns = [pd.Series(level) for level in levels] + [own.reset_index(drop=True) for _, own in frame.items()]
    columns = [own.dt.to_timestamp() if isinstance(own.dtype, pd.PeriodDtype) else own for own in columns]
    numbered = isinstance(frame.columns, pd.RangeIndex) or list(map(str, frame.columns)) == list(
        map(str, range(frame.shape[1]))
    )
    labels = [
        "" if numbered else "_".join(map(str, own)) if isinstance(own, tuple) else str(own) for own in frame.columns
    ]
    table = Table(columns, [str(level.name or "") for level in levels] + labels)
    table.aside = dict.fromkeys(range(len(levels)), "the index")
    clocks = [
        k for k, own in enumerate(columns[: len(levels)]) if own.dtype.kind in "mM" or TIME.search(table.names[k])
    ]
    if len(levels) > 1:
        table.time = clocks[0] if clocks else len(levels) - 1
        if len(clocks) > 1 or any(
            re.fullmatch("month|day|hour|quarter", name, re.I) for name in table.names[: len(levels)]
        ):
            table.time = None  # the levels are parts of one time
        else:
            table.tracks = [k for k in range(len(levels)) if k != table.time]
    elif clocks:
        table.time = 0
    return table
