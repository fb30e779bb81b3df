"""The saved fit: one netCDF file, whose layout `docs/format.md` describes."""

import dataclasses
import io
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxsde._errors import InputError
from jaxsde._files import PathLike, atomic
from jaxsde._results.estimate import Estimate
from jaxsde._results.groups import Group, draw_groups
from jaxsde._running import archive
from jaxsde._running.fingerprint import changed_function, function_values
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


def contents(estimate: Estimate, kind: str) -> memoryview:
    import h5netcdf

    text, arrays = archive.encode({entry.name: getattr(estimate, entry.name) for entry in dataclasses.fields(estimate)})
    grid, groups = estimate.grid(), {}
    with suppress(InputError):  # a loaded fit may lack a function that the grid needs, and is whole without it
        groups = draw_groups(estimate, grid[:: int(np.ceil(grid.size * estimate.drift.num_draws / _MAX_TABULATED))])
    shown = {
        id(values): f"{name}/{key}" for name, group in groups.items() for key, (_, values) in group.variables.items()
    }

    # HDF5 does not recover from a failed write, so it writes to memory, and plain Python to the disk.
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(jaxsde_format_version=archive.FORMAT_VERSION, jaxsde_version=__version__, jaxsde_kind=kind)
        for name, group in groups.items():
            _write_group(file, name, group)
        own = file.create_group("jaxsde")
        own.attrs.update(tree=text, sha256=archive.digest(text, arrays))
        for name, values in arrays.items():
            if id(values) in shown:
                own.attrs[name] = shown[id(values)]
            elif values.size:
                own.dimensions[f"{name}_size"] = values.size
                own.create_variable(name, (f"{name}_size",), data=values.ravel())
    return buffer.getbuffer()


def save(estimate: Estimate, kind: str, path: PathLike) -> None:
    data = contents(estimate, kind)
    with atomic(path) as scratch:
        scratch.write_bytes(data)


def _read(path: PathLike) -> tuple[str, str, dict[str, np.ndarray]]:
    import h5py

    with h5py.File(path, "r") as file:
        if "jaxsde_format_version" not in file.attrs:
            raise InputError(f"{path} is not a fit saved by jaxsde: it has no format version.")
        archive.require_readable(int(np.ravel(file.attrs["jaxsde_format_version"])[0]), str(path))
        own = file["jaxsde"]
        about = {key: _text(value) for key, value in own.attrs.items() if not key.startswith("_")}
        text, checksum = about.pop("tree"), about.pop("sha256")
        arrays = {name: own[name][:] for name in own if not name.endswith("_size")}
        arrays |= {name: file[place][:] for name, place in about.items()}
        if archive.digest(text, arrays) != checksum:
            raise OSError("its checksum does not match")
        return _text(file.attrs["jaxsde_kind"]), text, arrays


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


class _EmptyIfAbsent(dict[str, np.ndarray]):
    """netCDF has no empty variable, so an empty array is not stored."""

    def __missing__(self, name: str) -> np.ndarray:
        return np.empty(0)


def load(path: PathLike, functions: Mapping[str, Callable[..., Any] | None]) -> tuple[str, Estimate]:
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        kind, text, arrays = _read(path)
        estimate = Estimate(**archive.decode(text, _EmptyIfAbsent(arrays), functions))
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not a saved fit ({error}). Restore it, or fit again.") from error
    for role, function in functions.items():
        if function is not None and role != "penalty" and role not in estimate.function_values:
            raise InputError(f"The model in {path} has no function as its {role}. Leave that argument out.")
    if role := changed_function(estimate.function_values, function_values(estimate.model, estimate.series)):  # type: ignore[assignment]
        raise InputError(
            f"The {role} passed is not the one that {path} was fitted with: its values on the data differ."
        )
    return kind, estimate
