"""Small dense algebra shared by the samplers."""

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
_MAX_BATCH_FLOPS = 100_000


def _in_small_batches(operation: Callable[..., Array]) -> Callable[..., Array]:
    """A LAPACK call on stacks of matrices, which a CPU takes a few at a time, under any depth of `vmap`.

    jaxlib hands a costly batch to XLA's thread pool and waits for it. When chains already occupy every thread of that
    pool, the wait never ends.
    """

    @custom_vmap
    def batched(*stacks: Array) -> Array:
        shape = stacks[-1].shape
        count, fitting = math.prod(shape[:-2]), _MAX_BATCH_FLOPS // max(1, shape[-2] ** 2 * shape[-1])
        if count <= max(fitting, 1):
            return operation(*stacks)

        def in_turn(*stacks: Array) -> Array:
            size = max(k for k in range(1, max(fitting, 1) + 1) if count % k == 0)
            parts = [stack.reshape(-1, size, *stack.shape[-2:]) for stack in stacks]
            return lax.map(lambda part: operation(*part), parts).reshape(shape)

        return lax.platform_dependent(*stacks, cpu=in_turn, default=operation)

    @batched.def_vmap
    def _stacked(size: int, mapped: list[bool], *stacks: Array) -> tuple[Array, bool]:
        whole = (stack if own else lax.broadcast(stack, (size,)) for stack, own in zip(stacks, mapped, strict=True))
        return batched(*whole), True

    differentiable: Any = jax.custom_jvp(lambda *stacks: batched(*stacks))
    differentiable.defjvp(partial(jax.jvp, operation))
    return differentiable


cholesky = _in_small_batches(partial(lax.linalg.cholesky, symmetrize_input=False))
_SOLVES = {
    transpose: _in_small_batches(
        partial(lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transpose)
    )
    for transpose in (False, True)
}


def diagonal(matrices: Array) -> Array:
    return jnp.diagonal(matrices, axis1=-2, axis2=-1)


def solve_lower(factor: Array, right: Array, *, transpose: bool = False) -> Array:
    """L⁻¹ right, or L⁻ᵀ right, for matrices or vectors with the same batch axes as L."""
    if right.ndim < factor.ndim:
        return solve_lower(factor, right[..., None], transpose=transpose)[..., 0]
    return _SOLVES[transpose](factor, right)


def above_rounding(variance: Array, square: Array) -> Array:
    """Whether errors of this variance can be told from the rounding of numbers whose square this is."""
    return jnp.all(variance > (_MIN_PIVOT_ULPS * jnp.finfo(variance.dtype).eps) ** 2 * square)


def resolved(factor: Array) -> Array:
    """Whether a Cholesky factor can be trusted. A failed one is NaN, and gives False too."""
    share = diagonal(factor) ** 2 / jnp.sum(factor**2, axis=-1)
    return jnp.all(share > _MIN_PIVOT_ULPS * jnp.finfo(factor.dtype).eps)
