"""Telling whether a user's function is the one that a stored run was made with."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsde._data.series import Series, increments
from jaxsde._model.effects.choice import find
from jaxsde._model.effects.inertia import Inertia
from jaxsde._model.model import Model
from jaxsde._support.arrays import call_user
from jaxsde._support.errors import InputError


@dataclasses.dataclass(frozen=True)
class MissingFunction:
    """Stands for a user's function, which a file cannot hold."""

    role: str

    def __call__(self, *args: Any) -> Any:
        raise InputError(
            f"This needs the function that the model had as its {self.role}, which a saved fit cannot hold. "
            f"Pass it again: jaxsde.load(path, {self.role}=your_function)."
        )


def user_functions(value: Any) -> dict[str, Callable[..., Any]]:
    """The functions inside a model, by role."""
    found: dict[str, Callable[..., Any]] = {}
    for entry in dataclasses.fields(value) if dataclasses.is_dataclass(value) else ():
        part = getattr(value, entry.name)
        found |= {entry.metadata["role"]: part} if entry.metadata and part is not None else user_functions(part)
    return found


def function_values(model: Model, series: Series) -> dict[str, np.ndarray]:
    """Each of the model's functions at a few states of the data."""
    rows = increments(series, slice(None, None, -(-series.num_increments // 8)))
    states = rows.start
    if find(model.effects, Inertia):
        states = np.hstack([states, rows.velocity])
    return {
        role: call_user(role, function, *[states] * (2 if role == "kernel" else 1))
        for role, function in user_functions(model).items()
        if not isinstance(function, MissingFunction)
    }


def changed_function(stored: dict[str, np.ndarray], present: dict[str, np.ndarray]) -> str | None:
    for role, values in present.items():
        before = stored.get(role, np.empty(0))
        if before.shape != values.shape or not np.allclose(before, values, 1e-8, 1e-10 * np.abs(before).max()):
            return role
    return None
