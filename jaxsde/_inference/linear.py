"""Cholesky factors and triangular solves for the samplers, and tests of whether rounding has spoilt them.

Every function takes a single matrix or a stack of them, with any leading axes.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

# A pivot must keep this many units of rounding, or the factor is mostly rounding error.
_MIN_PIVOT_ULPS = 200
# The most work that one call to LAPACK is given on a CPU, unless a single matrix takes more.
_MAX_BATCH_FLOPS = 100_000


def _in_small_batches(operation: Callable[..., Array]) -> Callable[..., Array]:
    """Wrap a LAPACK call so that a CPU takes a stack of matrices a few at a time, under any depth of `vmap`.

    jaxlib hands a costly batch to XLA's thread pool and waits for it. When chains already occupy every thread of that
    pool, the wait never ends.

    Args:
        operation: A function of stacks of matrices, whose result has the shape of its last argument.
    """

    @custom_vmap
    def batched(*stacks: Array) -> Array:
        """Apply the operation to the stacks, in several calls if one would be too costly."""
        shape = stacks[-1].shape
        num_matrices = math.prod(shape[:-2])
        flops_per_matrix = max(1, shape[-2] ** 2 * shape[-1])
        max_batch_size = max(_MAX_BATCH_FLOPS // flops_per_matrix, 1)
        if num_matrices <= max_batch_size:
            return operation(*stacks)

        def batch_by_batch(*stacks: Array) -> Array:
            """Loop over batches of equal size."""
            batch_size = max(size for size in range(1, max_batch_size + 1) if num_matrices % size == 0)
            batches = [stack.reshape(-1, batch_size, *stack.shape[-2:]) for stack in stacks]
            return lax.map(lambda batch: operation(*batch), batches).reshape(shape)

        return lax.platform_dependent(*stacks, cpu=batch_by_batch, default=operation)

    @batched.def_vmap
    def vmap_rule(axis_size: int, are_mapped: list[bool], *stacks: Array) -> tuple[Array, bool]:
        """Treat the mapped axis as one more axis of the stacks, so that `batched` sees their full size."""
        full_stacks = [
            stack if is_mapped else lax.broadcast(stack, (axis_size,))
            for stack, is_mapped in zip(stacks, are_mapped, strict=True)
        ]
        return batched(*full_stacks), True

    differentiable: Any = jax.custom_jvp(lambda *stacks: batched(*stacks))
    differentiable.defjvp(partial(jax.jvp, operation))
    return differentiable


# The lower Cholesky factor. It reads only the lower triangle, and a failure gives NaN, not an exception.
cholesky = _in_small_batches(partial(lax.linalg.cholesky, symmetrize_input=False))

_lapack_solve = partial(lax.linalg.triangular_solve, left_side=True, lower=True)
_solve = _in_small_batches(partial(_lapack_solve, transpose_a=False))
_solve_transposed = _in_small_batches(partial(_lapack_solve, transpose_a=True))


def diagonal(matrices: Array) -> Array:
    """Return the diagonal of each matrix: (..., p) from (..., p, p)."""
    return jnp.diagonal(matrices, axis1=-2, axis2=-1)


def solve_lower(factor: Array, right: Array, *, transpose: bool = False) -> Array:
    """Return L⁻¹ right for the lower triangle L = `factor`, or with `transpose` L⁻ᵀ right.

    `right` holds matrices or vectors, with the same leading axes as L.
    """
    if right.ndim < factor.ndim:
        return solve_lower(factor, right[..., None], transpose=transpose)[..., 0]
    if transpose:
        return _solve_transposed(factor, right)
    return _solve(factor, right)


def exceeds_rounding(variance: Array, squared_size: Array) -> Array:
    """Return whether errors of this variance can all be told from the rounding of numbers of this squared size."""
    return jnp.all(variance > (_MIN_PIVOT_ULPS * jnp.finfo(variance.dtype).eps) ** 2 * squared_size)


def is_accurate_factor(factor: Array) -> Array:
    """Return whether every pivot of a Cholesky factor is well above rounding. A failed one is NaN, and gives False."""
    pivot_share = diagonal(factor) ** 2 / jnp.sum(factor**2, axis=-1)
    return jnp.all(pivot_share > _MIN_PIVOT_ULPS * jnp.finfo(factor.dtype).eps)
