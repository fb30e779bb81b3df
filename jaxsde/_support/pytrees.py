"""This module makes frozen dataclasses into JAX pytrees, so that they can be passed to `jit` and to `grad`."""

import dataclasses
from typing import Any

import jax

from jaxsde._support import validate


def register_pytree(cls: type, *leaf_names: str) -> None:
    """Register a frozen dataclass as a pytree. The fields in `leaf_names` are traced, and all others are static."""
    static_names = [field.name for field in dataclasses.fields(cls) if field.name not in leaf_names]

    def flatten(instance: Any) -> tuple[list[Any], tuple[Any, ...]]:
        """Return the values of the traced fields, and those of the static ones."""
        leaves = [getattr(instance, name) for name in leaf_names]
        static_values = tuple(getattr(instance, name) for name in static_names)
        return leaves, static_values

    def unflatten(static_values: tuple[Any, ...], leaves: Any) -> Any:
        """Rebuild an instance without its constructor's checks: a gradient has this type too, and may be negative."""
        instance: Any = object.__new__(cls)
        values_by_name = dict(zip([*static_names, *leaf_names], [*static_values, *leaves], strict=True))
        validate.store(instance, **values_by_name)
        return instance

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
