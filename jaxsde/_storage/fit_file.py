"""This module saves a fit as one netCDF file, and loads it again. `docs/format.md` describes the layout.

The group "jaxsde" holds all that loading needs: a tree of JSON, the arrays that it names, and their checksum. The other
groups show the draws as ArviZ would, for any netCDF reader.
"""

import io
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxsde._functions.fingerprint import changed_function, function_values
from jaxsde._results.estimate import Estimate, MapRun
from jaxsde._storage import schema
from jaxsde._storage.kinds import UserFunctions, expect
from jaxsde._storage.migrations import format_version, require_readable
from jaxsde._storage.trees import DAMAGED_FILE_ERRORS, check_declared_size, decode, digest, encode
from jaxsde._summaries.groups import Group, draw_groups
from jaxsde._support.errors import InputError
from jaxsde._support.files import PathLike, atomic
from jaxsde._version import __version__

# The most numbers that the drift's draws on a grid may take. They are only a convenience for other readers.
_MAX_TABULATED_NUMBERS = 2e7


def _fit_kind(estimate: Estimate) -> str:
    """Return the file's word for the kind of fit: "map" for a point estimate, or "posterior"."""
    return "map" if isinstance(estimate.run, MapRun) else "posterior"


def _arviz_groups(estimate: Estimate) -> Mapping[str, Group]:
    """Return the groups that are written for other readers, by name, or none if the drift cannot be evaluated."""
    grid = estimate.grid()
    grid_stride = int(np.ceil(grid.size * estimate.drift.num_draws / _MAX_TABULATED_NUMBERS))
    try:
        return draw_groups(estimate, grid[::grid_stride])
    except InputError:  # a loaded fit may lack a user's function that the grid needs, and is complete without the grid
        return {}


def _write_arviz_group(file: Any, name: str, group: Group) -> None:
    """Add a group to an open netCDF file, with its dimensions, their labels and its variables."""
    import h5py

    target = file.create_group(name)
    target.dimensions = {dimension: len(labels) for dimension, labels in group.coordinates.items()}
    for dimension, labels in group.coordinates.items():
        if labels.dtype.kind == "U":
            target.create_variable(dimension, (dimension,), h5py.string_dtype())[:] = labels.astype(object)
        else:
            target.create_variable(dimension, (dimension,), data=labels)
    for variable_name, (dimensions, values) in group.variables.items():
        target.create_variable(variable_name, dimensions, data=values)


def _write_tree_group(
    file: Any, tree_text: str, arrays: Mapping[str, np.ndarray], arviz_groups: Mapping[str, Group]
) -> None:
    """Add the group "jaxsde" to an open netCDF file.

    An array that is already in one of `arviz_groups` is not written again: an attribute gives its path. An empty array
    is left out, and any other is flattened.
    """
    paths_by_id = {}
    for group_name, group in arviz_groups.items():
        for variable_name, (_, values) in group.variables.items():
            paths_by_id[id(values)] = f"{group_name}/{variable_name}"

    target = file.create_group("jaxsde")
    target.attrs.update(tree=tree_text, sha256=digest(tree_text, arrays))
    for name, values in arrays.items():
        if id(values) in paths_by_id:
            target.attrs[name] = paths_by_id[id(values)]
        elif values.size:
            target.dimensions[f"{name}_size"] = values.size
            target.create_variable(name, (f"{name}_size",), data=values.ravel())


def to_bytes(estimate: Estimate) -> bytes:
    """Return the contents of the file in which a fit is saved."""
    import h5netcdf

    tree_text, arrays = encode(schema.FIT, estimate)
    arviz_groups = _arviz_groups(estimate)

    # HDF5 does not recover from a failed write, so it writes to memory, and plain Python to the disk.
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(
            jaxsde_format_version=format_version(), jaxsde_version=__version__, jaxsde_kind=_fit_kind(estimate)
        )
        for name, group in arviz_groups.items():
            _write_arviz_group(file, name, group)
        _write_tree_group(file, tree_text, arrays, arviz_groups)
    return buffer.getvalue()


def save(estimate: Estimate, path: PathLike) -> None:
    """Write a fit to `path`. A file that is already there is replaced only once the new one is complete."""
    file_bytes = to_bytes(estimate)
    with atomic(path) as scratch:
        scratch.write_bytes(file_bytes)


def _as_text(attribute: Any) -> str:
    """Return an HDF5 attribute as a string, whether it was stored as text or as bytes."""
    return attribute.decode() if isinstance(attribute, bytes) else str(attribute)


def _follow_hard_links(file: Any, path: str) -> Any:
    """Return the group or dataset at a path in an HDF5 file. Other kinds of link could lead into another file."""
    import h5py

    member = file
    for name in path.split("/"):
        expect(isinstance(member.get(name, getlink=True), h5py.HardLink), f"{path} is missing")
        member = member[name]
    return member


def _check_dataset(dataset: Any) -> None:
    """Check that an HDF5 dataset holds plain numbers, and that all of them are stored in this file."""
    expect(dataset.dtype.kind in "fi" and not dataset.is_virtual and not dataset.external, "an array is not plain")
    if dataset.chunks is None:
        is_written = dataset.id.get_storage_size() >= dataset.nbytes
    else:
        chunks_by_axis = [-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True)]
        is_written = dataset.id.get_num_chunks() >= math.prod(chunks_by_axis)
    expect(is_written, f"{dataset.name} is declared but not written")


def _read_tree_group(file: Any, path: PathLike) -> tuple[str, dict[str, np.ndarray]]:
    """Return the JSON tree and the arrays of the open HDF5 file from `path`, after verifying their checksum."""
    group = _follow_hard_links(file, "jaxsde")
    # Names with a leading underscore, and those that end in "_size", are netCDF's bookkeeping.
    attributes = {key: _as_text(value) for key, value in group.attrs.items() if not key.startswith("_")}
    tree_text = attributes.pop("tree")
    checksum = attributes.pop("sha256")
    # Each remaining attribute is the path of an array that stands in another group.
    array_paths = attributes | {name: f"jaxsde/{name}" for name in group if not name.endswith("_size")}

    datasets = {name: _follow_hard_links(file, array_path) for name, array_path in array_paths.items()}
    for dataset in datasets.values():
        _check_dataset(dataset)
    check_declared_size(sum(dataset.nbytes for dataset in datasets.values()), path)
    arrays = {name: dataset[...] for name, dataset in datasets.items()}
    expect(digest(tree_text, arrays) == checksum, "its checksum does not match")
    return tree_text, arrays


def _read_estimate(path: PathLike, functions: UserFunctions) -> Estimate:
    """Read and check a saved fit. A damaged file may raise any of `DAMAGED_FILE_ERRORS`."""
    import h5py

    with h5py.File(path, "r") as file:
        if "jaxsde_format_version" not in file.attrs:
            raise InputError(f"{path} is not a fit saved by jaxsde: it has no format version.")
        version = int(np.ravel(file.attrs["jaxsde_format_version"])[0])
        declared_kind = _as_text(file.attrs["jaxsde_kind"])
        require_readable(version, str(path))
        tree_text, arrays = _read_tree_group(file, path)
    estimate = decode(schema.FIT, tree_text, version, arrays, functions)
    expect(declared_kind == _fit_kind(estimate), "it is not of the kind that it claims")
    return estimate


def _require_same_functions(estimate: Estimate, functions: UserFunctions, path: PathLike) -> None:
    """Raise an `InputError` if the user passed a function that the fit from `path` was not made with."""
    for role, function in functions.items():
        # A penalty is no part of the model, so none of its values were saved.
        if function is not None and role != "penalty" and role not in estimate.function_values:
            raise InputError(f"The model in {path} has no function as its {role}. Leave that argument out.")
    changed_role = changed_function(estimate.function_values, function_values(estimate.model, estimate.series))
    if changed_role:
        raise InputError(
            f"The {changed_role} passed is not the one that {path} was fitted with: its values on the data differ."
        )


def load(path: PathLike, functions: UserFunctions) -> Estimate:
    """Return the fit that is saved at `path`.

    Args:
        path: The netCDF file.
        functions: The user's functions by their role in the model, since a file cannot hold them. Any may be None.

    Raises:
        InputError: If the file is missing, damaged or from a newer release, or a function is not the fit's.
    """
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        estimate = _read_estimate(path, functions)
    except InputError:
        raise
    except DAMAGED_FILE_ERRORS as error:
        raise InputError(f"{path} is damaged, or is not a saved fit ({error}). Restore it, or fit again.") from error
    _require_same_functions(estimate, functions, path)
    return estimate
