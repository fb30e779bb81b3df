"""Checks on settings, each of which returns the value in its plain form."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsde._support.errors import InputError

Scale = float | tuple[float, ...] | tuple[tuple[float, ...], ...]


def positive(name: str, value: Any, *, allow_zero: bool = False) -> float:
    number = np.asarray(value) if not isinstance(value, list | tuple) else np.asarray(None)
    if number.ndim or number.dtype.kind not in "iuf" or not np.isfinite(number) or number < 0:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}.")
    if number == 0 and not allow_zero:
        raise InputError(f"{name} must be a positive number, not 0.")
    return float(number)


def whole(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number, at least {minimum}, not {value!r}.")
    return int(value)


def probability(value: Any) -> float:
    if positive("prob", value) >= 1:
        raise InputError(f"prob must lie between 0 and 1, not {value!r}. For a 90% band pass 0.9.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def function(name: str, value: Any) -> Callable[..., Any]:
    if not callable(value):
        raise InputError(f"{name} must be a function that JAX can trace, not {value!r}.")
    return value


def finite(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a regular array of numbers.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; every entry must be finite.")
    return array


def error_bars(value: Any) -> np.ndarray:
    """(n, 1) or (n, d). NaN may stand where the reading is missing too."""
    try:
        bars = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError("Error bars must be numbers, in the shape of the data.") from None
    if bars.ndim not in (1, 2):
        raise InputError(f"Error bars must have shape (n,) or (n, d), not {bars.shape}. Pass many paths as a list.")
    if (wrong := (bars < 0) | np.isinf(bars)).any():
        raise InputError(
            f"The error bar at row {np.argwhere(wrong)[0, 0] + 1:,} is {bars[wrong][0]:g}. Error bars are standard "
            "deviations, and cannot be negative or infinite: mark such a reading as missing."
        )
    return bars[:, None] if bars.ndim == 1 else bars


def scale(name: str, value: Any, *, definite: bool = True) -> Scale:
    """A number, a diagonal or a symmetric positive matrix, as nested tuples so that it can be hashed."""
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return positive(name, value)
    array = finite(name, value)
    if array.ndim == 1 and array.size:
        return tuple(positive(name, entry) for entry in array)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not np.allclose(array, array.T, atol=0):
        raise InputError(f"{name} must be a number, a diagonal or a symmetric matrix; its shape is {array.shape}.")
    spectrum = np.linalg.eigvalsh(array)
    if spectrum[-1] <= 0 or spectrum[0] <= (0 if definite else -1e-12 * spectrum[-1]):
        raise InputError(f"{name} must be positive definite, but it has the eigenvalue {spectrum[0]:.3g}.")
    return tuple(map(tuple, array.tolist()))


def scale_matrix(name: str, value: Any, dim: int, xp: Any = np) -> Any:
    """The (dim, dim) matrix that a `scale` stands for."""
    array = xp.asarray(value, dtype=float)
    if array.ndim and len(array) != dim:
        raise InputError(f"{name} has size {len(array)}, but the data have {dim} column(s). Give a number or match it.")
    return array if array.ndim == 2 else array * xp.eye(dim)


def points(value: Any, dim: int, name: str = "points") -> np.ndarray:
    """States as (k, dim)."""
    array = finite(name, value)
    if dim == 1 and array.ndim < 2 or array.shape == (dim,):
        array = array.reshape(-1, dim)
    if array.ndim != 2 or array.shape[1] != dim:
        raise InputError(f"{name} must have shape (k, {dim}), one row a state, not {array.shape}.")
    return array


def store(instance: object, **values: Any) -> None:
    """Set the checked fields of a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)
