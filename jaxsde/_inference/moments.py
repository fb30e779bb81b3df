"""BᵀΛB at O(m q) in place of O(m r²).

It is Σ_i λ_i b_i b_iᵀ. For a smooth kernel in few dimensions the m matrices b_i b_iᵀ span only q of their r(r + 1)/2
dimensions, to rounding, with q little above r. So the m scales act through q weighted sums, their moments.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde._arrays import Array

_TOLERANCE = 1e-14  # of each b_i b_iᵀ, relative to its norm
_MAX_SIGNAL = 1e9  # the prior's variance over the noise's, up to which that error stays under 1e-5 of the noise
_MIN_WEIGHTS, _MAX_RANK, _MAX_ENTRIES = 256, 32, 2e7  # outside these, finding the moments costs more than it saves


class Moments(NamedTuple):
    weights: Array  # (m, q)
    matrices: Array  # (q, r, r), so that b_i b_iᵀ = Σ_j weights_ij matrices_j


def find_moments(loading: np.ndarray) -> Moments | None:
    """For Bᵀ, (r, m). None where they would not pay."""
    rank, count = loading.shape
    rows, columns = np.triu_indices(rank)
    if count < _MIN_WEIGHTS or rank > _MAX_RANK or count * len(rows) > _MAX_ENTRIES:
        return None
    squares = np.sum(loading**2, axis=0)
    products = (loading[rows] * loading[columns] / np.where(squares > 0, squares, 1)).T
    axes = np.linalg.svd(np.linalg.qr(products, mode="r"))[2]
    # In coarse steps, so that similar series share compiled code.
    for size in range(rank + 8, len(rows) // 2, 8):
        weights = products @ axes[:size].T
        if np.linalg.norm(products - weights @ axes[:size], axis=1).max() < _TOLERANCE / 2:  # half of the matrix
            matrices = np.empty((size, rank, rank))
            matrices[:, rows, columns] = matrices[:, columns, rows] = axes[:size]
            return Moments(weights * squares[:, None], matrices)
    return None


def through_moments(moments: Moments, direct: Callable[[Array], Array], local: Array, signal: Array) -> Array:
    """(1, r, r): what `direct(local)` gives. `signal` is τ² over the least variance of the noise.

    The moments' error is spread over the whole matrix, while that of the direct product shrinks with each entry. So a
    sweep whose prior dwarfs the noise takes the direct product.
    """

    def redo(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        needed = carry[0]  # in the product too, or XLA may lift that out of the loop
        return jnp.zeros_like(needed), direct(jnp.where(needed, lax.stop_gradient(local), 0))

    quick = jnp.tensordot(local @ moments.weights, moments.matrices, 1)[None]
    fixed = lax.stop_gradient(quick)
    # A loop of at most one turn, since under `vmap` a `cond` would take both branches every time.
    chosen = lax.while_loop(lambda carry: carry[0], redo, (signal * jnp.trace(fixed[0]) > _MAX_SIGNAL, fixed))[1]
    return chosen + (quick - fixed)  # `grad` cannot pass through a loop, so it goes round
