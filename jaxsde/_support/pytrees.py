"""Frozen values as pytrees, so that they can be passed to `jit` and differentiated in."""

import dataclasses
from typing import Any

import jax

from jaxsde._support import validate


def register_pytree(cls: type, *leaves: str) -> None:
    fixed = [entry.name for entry in dataclasses.fields(cls) if entry.name not in leaves]

    def flatten(value: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(value, name) for name in leaves], tuple(getattr(value, name) for name in fixed)

    def unflatten(static: tuple[Any, ...], children: Any) -> Any:
        value: Any = object.__new__(cls)  # unchecked, since a gradient has this type too and may be negative
        validate.store(value, **dict(zip([*fixed, *leaves], [*static, *children], strict=True)))
        return value

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
