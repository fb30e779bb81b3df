"""These functions check a user's settings.

Each returns the value in a standard form, such as a Python float or a NumPy array, or raises an `InputError`. The
argument `name` is what that error's message calls the setting.
"""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsde._support.errors import InputError

# A matrix, given as a multiple of the identity, as its diagonal, or in full. Tuples, unlike arrays, can be hashed.
Scale = float | tuple[float, ...] | tuple[tuple[float, ...], ...]

# Rounding can put a zero eigenvalue below 0. This much of the largest eigenvalue is let pass.
_EIGENVALUE_TOLERANCE = 1e-12


def positive(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """Return `value` as a float, if it is a single finite number above 0, or is 0 and `allow_zero` is set."""
    # A list may be ragged, which NumPy would refuse in its own words. So it becomes None, and is refused below.
    number = np.asarray(None if isinstance(value, list | tuple) else value)
    is_real_scalar = number.ndim == 0 and number.dtype.kind in "iuf"
    if not is_real_scalar or not np.isfinite(number) or number < 0:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}.")
    if number == 0 and not allow_zero:
        raise InputError(f"{name} must be a positive number, not 0.")
    return float(number)


def whole(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int, if it is an integer of at least `minimum`. True and False are refused."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number, at least {minimum}, not {value!r}.")
    return int(value)


def probability(value: Any) -> float:
    """Return the setting `prob`, the probability of an interval, as a float strictly between 0 and 1."""
    if positive("prob", value) >= 1:
        raise InputError(f"prob must lie between 0 and 1, not {value!r}. For a 90% band pass 0.9.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool, if it is a Python or a NumPy boolean."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def function(name: str, value: Any) -> Callable[..., Any]:
    """Return `value` if it can be called. Whether JAX can trace it shows only when it is first used."""
    if not callable(value):
        raise InputError(f"{name} must be a function that JAX can trace, not {value!r}.")
    return value


def finite(name: str, value: Any) -> np.ndarray:
    """Return `value` as an array of floats of any shape, if every entry is finite."""
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a regular array of numbers.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; every entry must be finite.")
    return array


def error_bars(value: Any) -> np.ndarray:
    """Return the standard deviations of n readings as a new array, (n, 1) or (n, d).

    A negative or infinite one is refused. NaN passes, since it may stand where the reading is missing too.
    """
    try:
        bars = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError("Error bars must be numbers, in the shape of the data.") from None
    if bars.ndim not in (1, 2):
        raise InputError(f"Error bars must have shape (n,) or (n, d), not {bars.shape}. Pass many paths as a list.")
    is_invalid = (bars < 0) | np.isinf(bars)
    if is_invalid.any():
        row = np.argwhere(is_invalid)[0, 0]
        raise InputError(
            f"The error bar at row {row + 1:,} is {bars[is_invalid][0]:g}. Error bars are standard "
            "deviations, and cannot be negative or infinite: mark such a reading as missing."
        )
    return bars[:, None] if bars.ndim == 1 else bars


def scale(name: str, value: Any, *, definite: bool = True) -> Scale:
    """Return a positive number, a positive diagonal or a symmetric matrix as a `Scale`, which can be hashed.

    A matrix must be positive definite. With `definite=False` it may be singular, but not zero.
    """
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return positive(name, value)
    array = finite(name, value)
    if array.ndim == 1 and array.size:
        return tuple(positive(name, entry) for entry in array)
    is_square = array.ndim == 2 and array.shape[0] == array.shape[1]
    if not is_square or not np.allclose(array, array.T, atol=0):
        raise InputError(f"{name} must be a number, a diagonal or a symmetric matrix; its shape is {array.shape}.")
    eigenvalues = np.linalg.eigvalsh(array)
    largest = eigenvalues[-1]
    smallest = eigenvalues[0]
    lower_bound = 0 if definite else -_EIGENVALUE_TOLERANCE * largest
    if largest <= 0 or smallest <= lower_bound:
        raise InputError(f"{name} must be positive definite, but it has the eigenvalue {smallest:.3g}.")
    return tuple(tuple(row) for row in array.tolist())


def scale_matrix(name: str, value: Any, dim: int, xp: Any = np) -> Any:
    """Return the (dim, dim) matrix that a `Scale` stands for, as an array of `xp`: `numpy` or `jax.numpy`."""
    array = xp.asarray(value, dtype=float)
    if array.ndim and len(array) != dim:
        raise InputError(f"{name} has size {len(array)}, but the data have {dim} column(s). Give a number or match it.")
    return array if array.ndim == 2 else array * xp.eye(dim)


def points(value: Any, dim: int, name: str = "points") -> np.ndarray:
    """Return finite states as an array (k, dim).

    A single state may be given as (dim,). In one dimension, a number or a flat list of states will do too.
    """
    array = finite(name, value)
    is_flat_in_one_dimension = dim == 1 and array.ndim < 2
    is_single_state = array.shape == (dim,)
    if is_flat_in_one_dimension or is_single_state:
        array = array.reshape(-1, dim)
    if array.ndim != 2 or array.shape[1] != dim:
        raise InputError(f"{name} must have shape (k, {dim}), one row a state, not {array.shape}.")
    return array


def store(instance: object, **values: Any) -> None:
    """Set fields of a frozen dataclass, as its `__post_init__` does once it has checked their values."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)
