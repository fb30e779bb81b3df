"""Values as JSON and a set of arrays: the form that fits and checkpoints share."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxsde._storage.kinds import Kind, Reading, Writing, expect
from jaxsde._storage.migrations import migrated
from jaxsde._support import free_memory
from jaxsde._support.files import PathLike

# What a parser, or a record's own class, may raise on a file that is not what it claims to be.
DAMAGE = (OSError, ValueError, LookupError, EOFError, TypeError, AttributeError, ArithmeticError, RuntimeError)
_MOST_COMPRESSION = 1100  # deflate cannot pass 1032 to 1


def encode(kind: Kind, value: Any) -> tuple[str, dict[str, np.ndarray]]:
    out = Writing()
    return json.dumps(kind.write(value, out)), out.arrays


def decode(
    kind: Kind,
    text: str,
    version: int,
    arrays: Mapping[str, np.ndarray],
    functions: Mapping[str, Callable[..., Any] | None],
) -> Any:
    with np.errstate(all="ignore"):
        return kind.read(migrated(json.loads(text), version), Reading(arrays, functions, {}, {}), "the tree")


def digest(text: str, arrays: Mapping[str, np.ndarray]) -> str:
    total = hashlib.sha256(text.encode())
    for name in sorted(arrays):
        total.update(np.ascontiguousarray(arrays[name]).ravel().data)
    return total.hexdigest()


def require_backed(declared: int, path: PathLike) -> None:
    """Before any array is allocated: that the file can hold the bytes that it declares, and the memory too."""
    expect(declared <= _MOST_COMPRESSION * os.path.getsize(path), "it declares more data than it holds")
    free_memory.require(declared, f"Opening {path}", "Open it on a larger machine.")
