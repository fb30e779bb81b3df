"""Telling whether a user's function is the one that a stored run was made with."""

import numpy as np

from jaxsde._arrays import call_user
from jaxsde._data.series import Series, increments
from jaxsde._design.frame import thinned
from jaxsde._model import Model
from jaxsde._running.archive import MissingFunction, user_functions


def function_values(model: Model, series: Series) -> dict[str, np.ndarray]:
    """Each of the model's functions at a few states of the data."""
    states = thinned(increments(series).start, 8)
    return {
        role: call_user(role, function, *[states] * (2 if role == "kernel" else 1))
        for role, function in user_functions(model).items()
        if not isinstance(function, MissingFunction)
    }


def changed_function(stored: dict[str, np.ndarray], present: dict[str, np.ndarray]) -> str | None:
    for role, values in present.items():
        before = stored[role]
        if before.shape != values.shape or not np.allclose(before, values, 1e-8, 1e-10 * np.abs(before).max()):
            return role
    return None
