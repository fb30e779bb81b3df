"""Small vectors and matrices, many side by side, in operations that the compiler fuses.

A vector is (n, branch, hypothesis, lane) and a matrix is (n, m, branch, hypothesis, lane), where any of the last three
axes may have size 1. *Lanes* are filters that run side by side and know nothing of each other. They come last, so that
each operation is one loop over adjacent numbers. `update` explains the branches and the hypotheses.
"""

from typing import NamedTuple, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde._support.arrays import Array

TreeT = TypeVar("TreeT")

BRANCH, HYPOTHESIS, LANE = -3, -2, -1  # the axes
_MAX_UNROLLED_TERMS = 8  # a longer sum is a reduction, which is slower to run and quicker to compile


class Normal(NamedTuple):
    """A normal law, by its mean vector and its covariance matrix."""

    mean: Array
    covariance: Array


def shared(array: Array) -> Array:
    """Return an ordinary array with the three last axes, so that every lane shares it."""
    return array[..., None, None, None]


def computed_once(tree: TreeT) -> TreeT:
    """Return the arrays as they are. The compiler would otherwise compute them anew inside each loop that uses them."""
    return cast(TreeT, lax.optimization_barrier(tree))


def identity(size: int, like: Array) -> np.ndarray:
    """Return the identity matrix, in the precision of `like`."""
    return shared(np.eye(size, dtype=like.dtype))


def transpose(matrix: Array) -> Array:
    """Return the transpose of a matrix."""
    return matrix.swapaxes(0, 1)


def product(left: Array, right: Array) -> Array:
    """Return the product of two matrices."""
    num_terms = left.shape[1]
    if num_terms > _MAX_UNROLLED_TERMS:
        return jnp.sum(left[:, :, None] * right[None], axis=1)
    total = left[:, :1] * right[:1]
    for k in range(1, num_terms):
        total = total + left[:, k : k + 1] * right[k : k + 1]
    return total if num_terms == 1 else computed_once(total)


def times(matrix: Array, vector: Array) -> Array:
    """Return the product of a matrix and a vector."""
    return product(matrix, vector[:, None])[:, 0]


def sandwich(matrix: Array, covariance: Array) -> Array:
    """Return M C Mᵀ."""
    return product(product(matrix, covariance), transpose(matrix))


def outer(left: Array, right: Array) -> Array:
    """Return the outer product of two vectors."""
    return left[:, None] * right[None]


def diagonal(matrix: Array) -> Array:
    """Return the diagonal of a matrix, as a vector."""
    return jnp.stack([matrix[k, k] for k in range(len(matrix))])


def diagonal_matrix(vector: Array) -> Array:
    """Return the matrix that has this diagonal."""
    return identity(len(vector), vector) * vector[:, None]


def padded(array: Array, before: int, after: int, value: float = 0.0) -> Array:
    """Return a vector with entries added at either end, or a matrix with as many rows and columns added."""
    if not before and not after:
        return array
    widths = [(before, after)] * (array.ndim - 3) + [(0, 0)] * 3
    return jnp.pad(array, widths, constant_values=value)


def concatenated(arrays: list[Array], axis: int = 0) -> Array:
    """Join arrays along one axis, broadcasting all the others."""
    axis = axis % arrays[0].ndim
    other_sizes = jnp.broadcast_shapes(*((*array.shape[:axis], 1, *array.shape[axis + 1 :]) for array in arrays))
    shapes = [(*other_sizes[:axis], array.shape[axis], *other_sizes[axis + 1 :]) for array in arrays]
    return jnp.concatenate([jnp.broadcast_to(array, shape) for array, shape in zip(arrays, shapes, strict=True)], axis)


def resized(law: Normal, size: int) -> Normal:
    """Return the law of the first `size` coordinates. Any that it lacks are exactly 0."""
    extra = max(0, size - len(law.mean))
    return Normal(padded(law.mean, 0, extra)[:size], padded(law.covariance, 0, extra)[:size, :size])


def cholesky(covariance: Array, floor: Array) -> tuple[Array, Array]:
    """Return the lower Cholesky factor, with no squared pivot below the vector `floor`, and its inverse.

    LAPACK is slow on matrices so small, and gives NaN where rounding has made one indefinite.
    """
    size = len(covariance)
    index = shared(np.arange(size))
    remainder = covariance
    eliminated = identity(size, covariance)
    columns = []
    inverse_rows = []
    for k in range(size):
        pivot = jnp.sqrt(jnp.maximum(remainder[k, k], floor[k]))[None]
        column = jnp.where(index == k, pivot, jnp.where(index > k, remainder[k] / pivot, 0))
        inverse_row = eliminated[k] / pivot
        remainder = remainder - outer(column, column)
        eliminated = eliminated - outer(column, inverse_row)
        columns.append(column)
        inverse_rows.append(inverse_row)
    return computed_once((jnp.stack(columns, axis=1), jnp.stack(inverse_rows)))
