"""This module turns a value into a tree of JSON and a set of named arrays, and back. Fits and checkpoints share it."""

import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsde._storage.kinds import ArrayCollector, Kind, ReadContext, UserFunctions, expect
from jaxsde._storage.migrations import migrate
from jaxsde._support import free_memory
from jaxsde._support.files import PathLike

# What a parser, or the constructor of a saved class, may raise on a file that is not what it claims to be.
DAMAGED_FILE_ERRORS = (
    OSError,
    ValueError,
    LookupError,
    EOFError,
    TypeError,
    AttributeError,
    ArithmeticError,
    RuntimeError,
)
_MAX_COMPRESSION_RATIO = 1100  # deflate cannot pass 1032 to 1


def encode(kind: Kind, value: Any) -> tuple[str, dict[str, np.ndarray]]:
    """Return the tree of a value of this kind, as JSON text, and the arrays that the tree names."""
    collector = ArrayCollector()
    tree = kind.write(value, collector)
    return json.dumps(tree), collector.arrays


def decode(kind: Kind, tree_text: str, version: int, arrays: Mapping[str, np.ndarray], functions: UserFunctions) -> Any:
    """Check a stored tree against `kind`, and return the value that it describes.

    Args:
        kind: The schema of the whole tree.
        tree_text: The tree, as JSON.
        version: The version of the format in which it was written.
        arrays: The arrays that the tree names.
        functions: The user's functions, which a file cannot hold.

    Raises:
        Exception: One of `DAMAGED_FILE_ERRORS`, if the tree or an array is not what the schema allows.
    """
    context = ReadContext(arrays, functions, file_axis_sizes={}, record_axis_sizes={})
    with np.errstate(all="ignore"):  # a damaged file should give one error, and no warnings from the checks' arithmetic
        tree = migrate(json.loads(tree_text), version)
        return kind.read(tree, context, "the tree")


def digest(text: str, arrays: Mapping[str, np.ndarray]) -> str:
    """Return the hexadecimal SHA-256 of a text followed by the bytes of some arrays, in the order of their names."""
    checksum = hashlib.sha256(text.encode())
    for name in sorted(arrays):
        checksum.update(np.ascontiguousarray(arrays[name]).ravel().data)
    return checksum.hexdigest()


def check_declared_size(declared_bytes: int, path: PathLike) -> None:
    """Check that a file is large enough to hold the arrays that it declares, and that they would fit in memory.

    Call this before any array is allocated.
    """
    expect(declared_bytes <= _MAX_COMPRESSION_RATIO * os.path.getsize(path), "it declares more data than it holds")
    free_memory.require(declared_bytes, f"Opening {path}", "Open it on a larger machine.")
