"""The Gibbs sweep's costliest product, BᵀΛB, at O(q (m + r²)) in place of O(m r²).

B is (m, r), with a row b_i for each kernel weight, and Λ is the diagonal of the weights' prior variances λ_i. So the
product is Σ_i λ_i b_i b_iᵀ. For a smooth kernel the m matrices b_i b_iᵀ span, to rounding, only q dimensions, with q
not far above r. The m variances therefore act only through q weighted sums, which are called their *moments*.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde._support.arrays import Array
from jaxsde._support.platforms import by_platform

_TOLERANCE = 1e-13  # the error allowed in each b_i b_iᵀ, relative to its norm
_MAX_SIGNAL_TO_NOISE = 1e9  # the prior's variance over the noise's, up to which that error is lost in the noise
_MAX_ENTRIES = 2e7  # a bound on the size of a `Moments`, in numbers
_NUM_PROBES = 16  # random projections that are held out to measure the error


class Moments(NamedTuple):
    """These arrays write each b_i b_iᵀ on a basis of q matrices: b_i b_iᵀ = Σ_j weights_ij matrices_j.

    Attributes:
        weights: (m, q), the coordinates on that basis.
        matrices: (q, r(r + 1)/2), the lower triangle of each matrix of the basis, row by row.
    """

    weights: Array
    matrices: Array

    def grams(self, scales: Array, rank: int) -> Array:
        """Return Σ_i scales_ki b_i b_iᵀ for each row k of `scales` (k, m), as (k, r, r). `rank` is r."""
        column, row = np.sort(np.indices((rank, rank)), axis=0)
        index_in_triangle = row * (row + 1) // 2 + column
        triangles = scales @ self.weights @ self.matrices
        return triangles[:, index_in_triangle]


def _candidate_sizes(rank: int, max_size: int) -> range:
    """Return the values of q to try: above r, and on a coarse grid so that similar series share compiled code."""
    spacing = 8 * math.ceil(rank / 32)
    smallest = spacing * math.ceil((rank + 1) / spacing)
    return range(smallest, max_size + 1, spacing)


def find_moments(loading: np.ndarray) -> Moments | None:
    """Find the moments of Bᵀ = `loading`, (r, m), or return None if too many would be needed to save work.

    The method is a randomised range finder (Halko, Martinsson and Tropp, 2011), with a fixed seed.
    """
    rank, num_weights = loading.shape
    max_size = min(num_weights // 4, rank**2 // 4, 3 * rank, int(_MAX_ENTRIES / (num_weights + rank**2)))
    sizes = _candidate_sizes(rank, max_size)
    if not sizes:
        return None
    squared_norms = np.sum(loading**2, axis=0)
    normalised = loading / np.sqrt(np.where(squared_norms > 0, squared_norms, 1))

    # Each column of `left * right` is xᵀ b_i b_iᵀ y for normal x and y. The mean square of xᵀEy is the squared norm of
    # E, so the held-out columns measure the error E of each matrix.
    left, right = normalised.T @ np.random.default_rng(0).normal(size=(2, rank, max_size + 2 * _NUM_PROBES))
    projections, probes = np.split(left * right, [-_NUM_PROBES], axis=1)
    singular_vectors = np.linalg.svd(projections, full_matrices=False)[0]
    for size in sizes:
        basis = singular_vectors[:, :size]
        squared_errors = np.mean((probes - basis @ (basis.T @ probes)) ** 2, axis=1)
        if squared_errors.max() < _TOLERANCE**2:
            triangles = [((normalised * vector) @ normalised.T)[np.tril_indices(rank)] for vector in basis.T]
            weights = np.ascontiguousarray(basis * squared_norms[:, None])
            return Moments(weights, np.stack(triangles))
    return None


def unless_too_wide(
    from_moments: Array, direct_product: Callable[[Array], Array], local: Array, precision_ratio: Array
) -> Array:
    """Return BᵀΛB as the moments gave it, or by the direct product if the prior is too wide for their accuracy.

    The moments' error is spread over the whole matrix, while that of the direct product shrinks with each entry. So a
    sweep whose prior dwarfs the noise takes the direct product. An accelerator always does: one product costs it less
    than waiting for the host.

    Args:
        from_moments: (1, p, p), the product computed from the moments.
        direct_product: The function that computes it from `local` without them.
        local: The Λ_i.
        precision_ratio: τ² times the trace of the noise's precision (ςςᵀ)⁻¹.
    """

    def is_pending(loop_state: tuple[Array, Array]) -> Array:
        return loop_state[0]

    def recompute(loop_state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Take the direct product, and end the loop."""
        pending = is_pending(loop_state)
        # `pending` enters the product too, or XLA may lift the product out of the loop.
        return jnp.zeros_like(pending), direct_product(jnp.where(pending, lax.stop_gradient(local), 0))

    def direct_only_if_needed() -> Array:
        """Choose by a loop of at most one turn, since under `vmap` a `cond` would take both branches every time."""
        detached = lax.stop_gradient(from_moments)
        too_wide = precision_ratio * jnp.trace(detached[0]) > _MAX_SIGNAL_TO_NOISE
        _, product = lax.while_loop(is_pending, recompute, (too_wide, detached))
        # `grad` cannot pass through the loop, so it goes through this difference, whose value is 0.
        return product + (from_moments - detached)

    return by_platform(cpu=direct_only_if_needed, accelerator=lambda: direct_product(local))
