"""These helpers let one formula serve both NumPy and JAX arrays.

Kernels and basis functions are evaluated with NumPy while a fit is set up, since JAX would compile them anew for each
length of series. The same formulas must also run under a caller's `jit` and `grad`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde._support.errors import InputError

Array = Any  # a NumPy array or a JAX array

_MAX_UNROLLED_TERMS = 2  # a matrix product with at most this many terms in each entry is written out as their sum


def namespace(*values: Any) -> Any:
    """Return the module `jax.numpy` if any leaf of `values` is a JAX array, and `numpy` otherwise."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def is_traced(value: Any) -> bool:
    """Return whether any leaf of `value` is being traced by a JAX transformation, such as `jit` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def transposed(matrices: Array) -> Array:
    """Return the transpose of each matrix in a stack: (..., m, n) becomes (..., n, m)."""
    return matrices.swapaxes(-1, -2)


def product(left: Array, right: Array) -> Array:
    """Return the (m, n) matrix product of `left` (m, k) and `right` (k, n).

    In JAX, a tiny product is written out elementwise, so that XLA fuses it with the operations around it.
    """
    if namespace(left, right) is np:
        return left @ right
    num_terms = left.shape[1]
    if num_terms <= _MAX_UNROLLED_TERMS:
        return sum(left[:, k, None] * right[None, k] for k in range(num_terms))
    if min(left.shape[0], right.shape[1]) > 1:
        return left @ right
    return jnp.sum(left[:, :, None] * right[None], axis=1)  # the result is a single row or a single column


def _map_over_states(function: Callable[..., Any], *state_sets: Array) -> Array:
    """Evaluate `function` at each row of one array of states, or at each pair of rows of two arrays."""

    def evaluate(*states: Array) -> Array:
        return jnp.asarray(function(*states), dtype=state_sets[0].dtype)

    if len(state_sets) == 1:
        return jax.vmap(evaluate)(*state_sets)
    over_second_set = jax.vmap(evaluate, (None, 0))
    return jax.vmap(over_second_set, (0, None))(*state_sets)


_compiled_map_over_states = jax.jit(_map_over_states, static_argnums=0)


def call_user(name: str, function: Callable[..., Any], *state_sets: Array) -> Array:
    """Evaluate a user's function of one state at every row, or one of two states at every pair of rows.

    Args:
        name: What an error message calls the function.
        function: A function that JAX can trace, of as many states (d,) as there are `state_sets`.
        *state_sets: One array (k, d), or two arrays (k, d) and (m, d).

    Returns:
        The values, (k, ...) or (k, m, ...). JAX arrays give a JAX array, unchecked. NumPy arrays give a NumPy array,
        which is computed with float64 enabled and is checked to be finite.

    Raises:
        InputError: If the states are NumPy arrays, and the function fails on them or is not finite.
    """
    if namespace(state_sets) is jnp:
        return _map_over_states(function, *state_sets)
    states = state_sets[0]
    try:
        with jax.enable_x64(True):
            values = np.asarray(_compiled_map_over_states(function, *state_sets))
    except (TypeError, IndexError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"{name} failed on a state of shape ({states.shape[1]},): {reason} Write it with jax.numpy."
        ) from error
    if not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(values))[0, 0]
        raise InputError(f"{name} is not finite at the state {states[row]}. It must be defined wherever it is used.")
    return values
