"""Normal laws of a few coordinates, in operations that XLA fuses."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsde._support.arrays import Array, product


class Law(NamedTuple):
    mean: Array
    covariance: Array


def times(matrix: Array, vector: Array) -> Array:
    return product(matrix, vector[:, None])[:, 0]


def sandwich(matrix: Array, covariance: Array) -> Array:
    return product(product(matrix, covariance), matrix.T)


def roots(covariance: Array, floor: Array) -> tuple[Array, Array]:
    """The Cholesky factor, with no pivot below `floor`, and its inverse. LAPACK is slow on matrices so small."""
    size = len(covariance)
    rest, columns, rows = covariance, [], []
    remainder = jnp.eye(size, dtype=covariance.dtype)
    for k in range(size):
        pivot = jnp.sqrt(jnp.maximum(rest[k, k], floor[k]))
        columns.append(jnp.where(np.arange(size) == k, pivot, jnp.where(np.arange(size) > k, rest[k] / pivot, 0)))
        rows.append(remainder[k] / pivot)
        rest, remainder = rest - jnp.outer(columns[k], columns[k]), remainder - jnp.outer(columns[k], rows[k])
    return jnp.stack(columns, axis=1), jnp.stack(rows)


def resized(state: Law, size: int) -> Law:
    extra = max(0, size - len(state.mean))
    return Law(jnp.pad(state.mean, (0, extra))[:size], jnp.pad(state.covariance, (0, extra))[:size, :size])
