"""One formula for NumPy and JAX arrays.

Designs are built once from series of any length, where NumPy needs no compilation. The same kernels and bases also run
under the caller's `jit` and `grad`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde._support.errors import InputError

Array = Any  # NumPy or JAX


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, else `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def product(left: Array, right: Array) -> Array:
    """Of two matrices. Tiny ones are written out, so that XLA fuses the product with its neighbours."""
    if namespace(left, right) is np or left.shape[1] > 2 and min(left.shape[0], right.shape[1]) > 1:
        return left @ right
    if left.shape[1] > 2:
        return jnp.sum(left[:, :, None] * right[None], axis=1)
    return sum(left[:, k, None] * right[None, k] for k in range(left.shape[1]))


def _mapped(function: Callable[..., Any], *axes: Array) -> Array:
    def single(*states: Array) -> Array:
        return jnp.asarray(function(*states), dtype=axes[0].dtype)

    if len(axes) == 1:
        return jax.vmap(single)(*axes)
    return jax.vmap(jax.vmap(single, (None, 0)), (0, None))(*axes)


_compiled = jax.jit(_mapped, static_argnums=0)


def call_user(name: str, function: Callable[..., Any], *axes: Array) -> Array:
    """A user's function of one state, or of two, on every row or pair of rows. NumPy in gives checked float64 out."""
    if namespace(axes) is jnp:
        return _mapped(function, *axes)
    try:
        with jax.enable_x64(True):
            values = np.asarray(_compiled(function, *axes))
    except (TypeError, IndexError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"{name} failed on a state of shape ({axes[0].shape[1]},): {reason} Write it with jax.numpy."
        ) from error
    if not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(values))[0, 0]
        raise InputError(f"{name} is not finite at the state {axes[0][row]}. It must be defined wherever it is used.")
    return values
