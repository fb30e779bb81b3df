"""Small dense algebra shared by the samplers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# A pivot must keep this many units of rounding, or the factor is mostly rounding error.
_MIN_PIVOT_ULPS = 200


class Info(NamedTuple):
    """What a step reports. If `resolved` is False the arithmetic failed, and the state is no new draw."""

    resolved: Array


def cholesky(matrices: Array) -> Array:
    return lax.linalg.cholesky(matrices, symmetrize_input=False)


def diagonal(matrices: Array) -> Array:
    return jnp.diagonal(matrices, axis1=-2, axis2=-1)


def solve_lower(factor: Array, right: Array, *, transpose: bool = False) -> Array:
    """L⁻¹ right, or L⁻ᵀ right, for matrices or vectors with the same batch axes as L."""
    if right.ndim < factor.ndim:
        return solve_lower(factor, right[..., None], transpose=transpose)[..., 0]
    return lax.linalg.triangular_solve(factor, right, left_side=True, lower=True, transpose_a=transpose)


def above_rounding(variance: Array, square: Array) -> Array:
    """Whether errors of this variance can be told from the rounding of numbers whose square this is."""
    return jnp.all(variance > (_MIN_PIVOT_ULPS * jnp.finfo(variance.dtype).eps) ** 2 * square)


def resolved(factor: Array) -> Array:
    """Whether a Cholesky factor can be trusted. A failed one is NaN, and gives False too."""
    share = diagonal(factor) ** 2 / jnp.sum(factor**2, axis=-1)
    return jnp.all(share > _MIN_PIVOT_ULPS * jnp.finfo(factor.dtype).eps)
