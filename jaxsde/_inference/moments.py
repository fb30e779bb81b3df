"""BᵀΛB at O(q (m + r²)) in place of O(m r²).

It is Σ_i λ_i b_i b_iᵀ. For a smooth kernel the m matrices b_i b_iᵀ span, to rounding, only q dimensions, with q not far
above r. So the m scales act through q weighted sums, their moments.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde._support.arrays import Array
from jaxsde._support.platforms import by_platform

_TOLERANCE = 1e-13  # of each b_i b_iᵀ, relative to its norm
_MAX_SIGNAL = 1e9  # the prior's variance over the noise's, up to which that error is lost in the noise
_MAX_ENTRIES = 2e7
_PROBES = 16


class Moments(NamedTuple):
    weights: Array  # (m, q)
    matrices: Array  # (q, r(r + 1)/2), lower triangles such that b_i b_iᵀ = Σ_j weights_ij matrices_j

    def grams(self, scales: Array, rank: int) -> Array:
        """Σ_i scales_ki b_i b_iᵀ for each k, (k, r, r)."""
        row, column = np.sort(np.indices((rank, rank)), axis=0)[::-1]
        return (scales @ self.weights @ self.matrices)[:, row * (row + 1) // 2 + column]


def find_moments(loading: np.ndarray) -> Moments | None:
    """For Bᵀ, (r, m), by a randomised range finder (Halko, Martinsson and Tropp, 2011). None if they would not pay."""
    rank, count = loading.shape
    most = min(count // 4, rank**2 // 4, 3 * rank, int(_MAX_ENTRIES / (count + rank**2)))
    step = 8 * -(-rank // 32)  # coarse, so that similar series share compiled code
    sizes = range(-(-(rank + 1) // step) * step, most + 1, step)
    if not sizes:
        return None
    squares = np.sum(loading**2, axis=0)
    unit = loading / np.sqrt(np.where(squares > 0, squares, 1))
    # For normal x and y, the mean square of xᵀEy is the squared norm of E.
    left, right = unit.T @ np.random.default_rng(0).normal(size=(2, rank, most + 2 * _PROBES))
    sketch, probes = np.split(left * right, [-_PROBES], axis=1)
    axes = np.linalg.svd(sketch, full_matrices=False)[0]
    for size in sizes:
        kept = axes[:, :size]
        if np.mean((probes - kept @ (kept.T @ probes)) ** 2, axis=1).max() < _TOLERANCE**2:
            matrices = [((unit * axis) @ unit.T)[np.tril_indices(rank)] for axis in kept.T]
            return Moments(np.ascontiguousarray(kept * squares[:, None]), np.stack(matrices))
    return None


def unless_too_wide(quick: Array, direct: Callable[[Array], Array], local: Array, signal: Array) -> Array:
    """`quick`, from the moments, or else `direct(local)`. `signal` is τ² times the trace of (ςςᵀ)⁻¹.

    The moments' error is spread over the whole matrix, while that of the direct product shrinks with each entry. So a
    sweep whose prior dwarfs the noise takes the direct product. An accelerator always does: one product costs
    it less than waiting for the host.
    """

    def redo(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        needed = carry[0]  # in the product too, or XLA may lift that out of the loop
        return jnp.zeros_like(needed), direct(jnp.where(needed, lax.stop_gradient(local), 0))

    def if_needed() -> Array:
        fixed = lax.stop_gradient(quick)
        # A loop of at most one turn, since under `vmap` a `cond` would take both branches every time.
        chosen = lax.while_loop(lambda carry: carry[0], redo, (signal * jnp.trace(fixed[0]) > _MAX_SIGNAL, fixed))[1]
        return chosen + (quick - fixed)  # `grad` cannot pass through a loop, so it goes round

    return by_platform(cpu=if_needed, accelerator=lambda: direct(local))
