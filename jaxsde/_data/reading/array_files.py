"""From the bytes of an HDF5, MATLAB or netCDF file to a `Table`. No file is allowed to run code or to open another."""

import io
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsde._data.reading.containers import from_dataset
from jaxsde._data.reading.named_arrays import Arrays, base_name, from_arrays, is_single_number
from jaxsde._data.reading.table import MAX_BYTES, Table, require_size
from jaxsde._support.errors import InputError

_BYTES_PER_NUMBER = 8


def _attribute_text(value: Any) -> str:
    """Return an HDF5 attribute as text, or "" if it is not text."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""


def _plain_datasets(nodes: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return those of an HDF5 file's named groups and datasets that are arrays of plain values, by name."""
    import h5py

    datasets = {}
    for name, node in nodes:
        if not isinstance(node, h5py.Dataset) or node.shape is None or node.dtype.hasobject:
            continue
        # MATLAB keeps its internals under names such as #refs#, and its text as arrays of numbers.
        if name.startswith("#") or _attribute_text(node.attrs.get("MATLAB_class")) == "char":
            continue
        if node.is_virtual or node.external:
            raise InputError(f"The dataset {name!r} keeps its numbers in other files. Copy them into one.")
        datasets[name] = node
    return datasets


def _step_in_attributes(nodes: list[tuple[str, Any]]) -> float | None:
    """Return the time step in the attributes named dt of an HDF5 file, if there are any and all agree."""
    attributes = (np.asarray(node.attrs.get("dt", "")) for _, node in nodes)
    steps = {float(attribute.item()) for attribute in attributes if is_single_number(attribute)}
    return steps.pop() if len(steps) == 1 else None


def from_hdf5(raw: bytes, time_along_rows: bool) -> Table:
    """Return the table in an HDF5 file, which may be one of netCDF-4 or of MATLAB 7.3."""
    import h5py

    with h5py.File(io.BytesIO(raw), "r") as file:
        nodes: list[tuple[str, Any]] = [("", file)]
        file.visititems(lambda name, node: nodes.append((name, node)))  # it follows no link to another file
        if any("pandas_type" in node.attrs for _, node in nodes):
            raise InputError(
                "This HDF5 file was written by pandas, which pickles parts of it. Save it as Parquet or CSV."
            )
        if "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in node.attrs for _, node in nodes):
            return from_netcdf(raw, "h5netcdf")
        datasets = _plain_datasets(nodes)
        require_size(sum(dataset.nbytes for dataset in datasets.values()), MAX_BYTES, "bytes once unpacked")
        arrays: Arrays = {name: np.asarray(dataset[()]) for name, dataset in datasets.items()}
        step = _step_in_attributes(nodes)
        units = {
            name: _attribute_text(dataset.attrs.get("units", dataset.attrs.get("unit")))
            for name, dataset in datasets.items()
        }
    if raw.startswith(b"MATLAB"):  # which stores its axes in the reverse order
        arrays = {name: array.T for name, array in arrays.items()}
    if step is not None:
        arrays = {"dt": np.array(step)} | arrays
    return from_arrays(arrays, time_along_rows, units)


def _matlab_arrays(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each array of numbers in a MATLAB value with its name, such as s/x for the field x of a struct s.

    The elements of a cell array c are named as if they were the structs c1, c2 and so on.
    """
    if isinstance(value, dict):
        for key, member in value.items():
            if not key.startswith("__"):  # SciPy's entries for the file's header
                yield from _matlab_arrays(f"{name}/{key}".lstrip("/"), member)
    elif isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        elements = value if isinstance(value, list) else value.ravel()
        for number, element in enumerate(elements, start=1):
            group = f"{name}{number}"
            yield from _matlab_arrays(group if isinstance(element, dict) else f"{group}/{base_name(name)}", element)
    elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "iufc":
        yield name, np.asarray(value)


def from_matlab(raw: bytes, time_along_rows: bool) -> Table:
    """Return the table in a MATLAB file of a version before 7.3."""
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    try:
        num_values = sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(raw)))
        require_size(_BYTES_PER_NUMBER * num_values, MAX_BYTES, "bytes once unpacked")
        arrays = dict(_matlab_arrays("", loadmat(io.BytesIO(raw), simplify_cells=True)))
    except (MatReadError, TypeError) as error:
        raise ValueError(str(error)) from error  # which the caller reports as a damaged file
    if not any(array.size > 1 for array in arrays.values()):
        raise InputError(
            "The MATLAB file holds no array of numbers. Save a table or timetable with writetable instead."
        )
    return from_arrays(arrays, time_along_rows)


def from_netcdf(raw: bytes, engine: str) -> Table:
    """Return the table in a netCDF file, which xarray opens with this `engine`."""
    import xarray

    with xarray.open_dataset(io.BytesIO(raw), engine=engine, decode_times=False, decode_timedelta=False) as dataset:
        require_size(dataset.nbytes, MAX_BYTES, "bytes once unpacked")
        try:
            date_coder = xarray.coders.CFDatetimeCoder(use_cftime=False, time_unit="us")
            return from_dataset(xarray.decode_cf(dataset, decode_times=date_coder, decode_timedelta=False).load())
        except InputError:
            raise
        except (ValueError, OverflowError):
            pass  # a calendar that NumPy lacks: its numbers serve as well
        return from_dataset(dataset.load())
