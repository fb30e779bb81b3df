"""Tell whether a user's function is the one that a stored run was made with.

A file cannot hold a function, so it holds the function's values at a few states of the data. A function is known by its
*role* in the model, such as "kernel" or "known_drift", which is in the metadata of the dataclass field that holds it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsde._data.series import Series, increments
from jaxsde._model.effects.composition import structure_of
from jaxsde._model.model import Model
from jaxsde._support.arrays import call_user
from jaxsde._support.errors import InputError

_MAX_STATES = 8  # at which a function is compared: enough to tell two apart, and nothing to store
# Values may differ by the rounding of another machine. The absolute tolerance is a share of the largest stored value.
_RELATIVE_TOLERANCE = 1e-8
_ABSOLUTE_TOLERANCE = 1e-10


@dataclasses.dataclass(frozen=True)
class MissingFunction:
    """A stand-in for a user's function that was not passed again when a fit was loaded.

    Attributes:
        role: What the function was in the model, which is also the argument of `load` that takes it.
    """

    role: str

    def __call__(self, *args: Any) -> Any:
        """Raise an error that says how to supply the function."""
        raise InputError(
            f"This needs the function that the model had as its {self.role}, which a saved fit cannot hold. "
            f"Pass it again: jaxsde.load(path, {self.role}=your_function)."
        )


def user_functions(value: Any) -> dict[str, Callable[..., Any]]:
    """Return the user's functions, by role, that a model or another dataclass holds at any depth."""
    functions: dict[str, Callable[..., Any]] = {}
    if not dataclasses.is_dataclass(value):
        return functions
    for field in dataclasses.fields(value):
        attribute = getattr(value, field.name)
        if field.metadata and attribute is not None:
            functions[field.metadata["role"]] = attribute
        else:
            functions |= user_functions(attribute)
    return functions


def function_values(model: Model, series: Series) -> dict[str, np.ndarray]:
    """Return the values, by role, of each of the user's functions in the model at a few states of the series."""
    stride = -(-series.num_increments // _MAX_STATES)
    rows = increments(series, slice(None, None, stride))
    states = rows.start
    if structure_of(model.effects, series.dim).order == 2:
        states = np.hstack([states, rows.velocity])
    values = {}
    for role, function in user_functions(model).items():
        if not isinstance(function, MissingFunction):
            arguments = (states, states) if role == "kernel" else (states,)
            values[role] = call_user(role, function, *arguments)
    return values


def changed_function(stored: dict[str, np.ndarray], present: dict[str, np.ndarray]) -> str | None:
    """Return the role of the first function whose present values differ from the stored ones, or None if all agree."""
    for role, values in present.items():
        stored_values = stored.get(role, np.empty(0))
        if stored_values.shape != values.shape:
            return role
        absolute_tolerance = _ABSOLUTE_TOLERANCE * np.abs(stored_values).max()
        if not np.allclose(stored_values, values, _RELATIVE_TOLERANCE, absolute_tolerance):
            return role
    return None
