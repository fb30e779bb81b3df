"""The saved fit: one netCDF file, whose layout `docs/format.md` describes."""

import io
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxsde._functions.fingerprint import changed_function, function_values
from jaxsde._results.estimate import Estimate, MapRun
from jaxsde._storage import schema
from jaxsde._storage.kinds import expect
from jaxsde._storage.migrations import format_version, require_readable
from jaxsde._storage.trees import DAMAGE, decode, digest, encode, require_backed
from jaxsde._summaries.groups import Group, draw_groups
from jaxsde._support.errors import InputError
from jaxsde._support.files import PathLike, atomic
from jaxsde._version import __version__

_MAX_TABULATED = 2e7  # numbers of the drift's draws on a grid, which are only a convenience for other readers


def _write_group(file: Any, name: str, group: Group) -> None:
    import h5py

    target = file.create_group(name)
    target.dimensions = {dim: len(labels) for dim, labels in group.coordinates.items()}
    for dim, labels in group.coordinates.items():
        if labels.dtype.kind == "U":
            target.create_variable(dim, (dim,), h5py.string_dtype())[:] = labels.astype(object)
        else:
            target.create_variable(dim, (dim,), data=labels)
    for key, (dims, values) in group.variables.items():
        target.create_variable(key, dims, data=values)


def _kind(estimate: Estimate) -> str:
    return "map" if isinstance(estimate.run, MapRun) else "posterior"


def contents(estimate: Estimate) -> bytes:
    import h5netcdf

    text, arrays = encode(schema.FIT, estimate)
    grid, groups = estimate.grid(), {}
    with suppress(InputError):  # a loaded fit may lack a function that the grid needs, and is whole without it
        groups = draw_groups(estimate, grid[:: int(np.ceil(grid.size * estimate.drift.num_draws / _MAX_TABULATED))])
    shown = {
        id(values): f"{name}/{key}" for name, group in groups.items() for key, (_, values) in group.variables.items()
    }

    # HDF5 does not recover from a failed write, so it writes to memory, and plain Python to the disk.
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(
            jaxsde_format_version=format_version(), jaxsde_version=__version__, jaxsde_kind=_kind(estimate)
        )
        for name, group in groups.items():
            _write_group(file, name, group)
        own = file.create_group("jaxsde")
        own.attrs.update(tree=text, sha256=digest(text, arrays))
        for name, values in arrays.items():
            if id(values) in shown:
                own.attrs[name] = shown[id(values)]
            elif values.size:
                own.dimensions[f"{name}_size"] = values.size
                own.create_variable(name, (f"{name}_size",), data=values.ravel())
    return buffer.getvalue()


def save(estimate: Estimate, path: PathLike) -> None:
    data = contents(estimate)
    with atomic(path) as scratch:
        scratch.write_bytes(data)


def _member(group: Any, path: str) -> Any:
    """By hard links alone, since the other kinds can lead into another file."""
    import h5py

    for name in path.split("/"):
        expect(isinstance(group.get(name, getlink=True), h5py.HardLink), f"{path} is missing")
        group = group[name]
    return group


def _require_written(dataset: Any) -> None:
    expect(dataset.dtype.kind in "fi" and not dataset.is_virtual and not dataset.external, "an array is not plain")
    if dataset.chunks is None:
        written = dataset.id.get_storage_size() >= dataset.nbytes
    else:
        chunks = math.prod(-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        written = dataset.id.get_num_chunks() >= chunks
    expect(written, f"{dataset.name} is declared but not written")


def _read(path: PathLike, functions: Mapping[str, Callable[..., Any] | None]) -> Estimate:
    import h5py

    with h5py.File(path, "r") as file:
        if "jaxsde_format_version" not in file.attrs:
            raise InputError(f"{path} is not a fit saved by jaxsde: it has no format version.")
        version, kind = int(np.ravel(file.attrs["jaxsde_format_version"])[0]), _text(file.attrs["jaxsde_kind"])
        require_readable(version, str(path))
        own = _member(file, "jaxsde")
        places = {key: _text(value) for key, value in own.attrs.items() if not key.startswith("_")}
        text, checksum = places.pop("tree"), places.pop("sha256")
        places |= {name: f"jaxsde/{name}" for name in own if not name.endswith("_size")}
        datasets = {name: _member(file, place) for name, place in places.items()}
        for dataset in datasets.values():
            _require_written(dataset)
        require_backed(sum(dataset.nbytes for dataset in datasets.values()), path)
        arrays = {name: dataset[...] for name, dataset in datasets.items()}
    expect(digest(text, arrays) == checksum, "its checksum does not match")
    estimate = decode(schema.FIT, text, version, arrays, functions)
    expect(kind == _kind(estimate), "it is not of the kind that it claims")
    return estimate


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def load(path: PathLike, functions: Mapping[str, Callable[..., Any] | None]) -> Estimate:
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        estimate = _read(path, functions)
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{path} is damaged, or is not a saved fit ({error}). Restore it, or fit again.") from error
    for role, function in functions.items():
        if function is not None and role != "penalty" and role not in estimate.function_values:
            raise InputError(f"The model in {path} has no function as its {role}. Leave that argument out.")
    if role := changed_function(estimate.function_values, function_values(estimate.model, estimate.series)):  # type: ignore[assignment]
        raise InputError(
            f"The {role} passed is not the one that {path} was fitted with: its values on the data differ."
        )
    return estimate
