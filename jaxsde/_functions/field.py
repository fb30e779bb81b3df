"""Posterior draws of a function, held as coefficients on a basis."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.tiles import TILE_POINTS, Tiles
from jaxsde._support.arrays import Array, call_user, namespace, transposed
from jaxsde._support.errors import InputError

_BLOCK_NUMBERS = 2_000_000  # 16 MB at a time: large enough for BLAS, and no burden on any machine
NUMBERS_PER_COLUMN = 8  # the memory to allow for each value of a basis, with the temporary arrays that lead to it


class FunctionBasis(Protocol):
    """A list of Q functions, its columns, that can be evaluated together."""

    @property
    def size(self) -> int:
        """Return Q, the number of columns."""

    def __call__(self, points: Array) -> Array:
        """Return the columns at k points: (k, Q), or (k, d, Q) if they are vector-valued."""


def blocks(points: np.ndarray, numbers_per_point: int) -> Iterator[np.ndarray]:
    """Return the points in consecutive blocks, small enough to hold `numbers_per_point` numbers for each point."""
    block_size = max(1, _BLOCK_NUMBERS // numbers_per_point)
    return (points[first : first + block_size] for first in range(0, max(len(points), 1), block_size))


def known_drift(function: Callable[..., Any] | None, points: Array, dim: int | None = None) -> Array:
    """Return the user's known part of the drift at the points, (k, dim), or the number 0 if there is none.

    `dim` is the number of outputs. None means as many as the points have coordinates.
    """
    if function is None:
        return 0.0
    values = call_user("known_drift", function, points)
    dim = dim or points.shape[1]
    if values.size != len(points) * dim:
        raise InputError(f"known_drift must return shape ({dim},), not {values.shape[1:]}.")
    return values.reshape(-1, dim)


def thinned_draws(draws: np.ndarray, max_draws: int) -> np.ndarray:
    """Thin each chain of an array (chain, draw, ...) evenly, to leave about `max_draws` in all."""
    num_draws = draws.shape[0] * draws.shape[1]
    stride = -(-num_draws // max_draws)
    return draws[:, ::stride]


def taken_draws(values: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Return some draws of an array (chain, draw, ...) as one chain. `draws` are numbered through all the chains."""
    return values[np.divmod(draws, values.shape[1])][None]


@dataclass(frozen=True, eq=False)
class Field:
    """Draws of a function f(x) = known(x) + Σ_j coefficients_j basis(x)[columns_j].

    A scalar basis gives (k, Q), and has a row of coefficients for each output. A vector-valued basis gives (k, d, Q),
    and has a single row.

    Attributes:
        basis: The Q functions that are combined.
        coefficients: (chain, draw, rows, J).
        columns: (chain, draw, rows, J), the column of the basis that each coefficient multiplies. None means all Q in
            order.
        known: The user's known part of the drift, as a function of one state, or None.
    """

    basis: FunctionBasis
    coefficients: np.ndarray
    columns: np.ndarray | None = None
    known: Callable[..., Any] | None = field(default=None, metadata={"role": "known_drift"})

    @cached_property
    def _coefficient_matrix(self) -> Any:
        """Return the coefficients as a matrix (chain · draw · rows, Q), which is sparse if there are `columns`."""
        num_terms = self.coefficients.shape[-1]
        values = self.coefficients.reshape(-1, num_terms)
        if self.columns is None:
            return values
        row_starts = np.arange(0, values.size + 1, num_terms)
        return csr_array((values.ravel(), self.columns.ravel(), row_starts), shape=(len(values), self.basis.size))

    @property
    def num_draws(self) -> int:
        """Return the number of draws in all the chains together."""
        return self.coefficients.shape[0] * self.coefficients.shape[1]

    def thinned(self, max_draws: int) -> "Field":
        """Return the field with about `max_draws` of its draws, evenly spaced in each chain."""
        columns = None if self.columns is None else thinned_draws(self.columns, max_draws)
        return Field(self.basis, thinned_draws(self.coefficients, max_draws), columns, self.known)

    def taken(self, draws: np.ndarray) -> "Field":
        """Return the field with only these draws, as one chain. They are numbered through all the chains."""
        columns = None if self.columns is None else taken_draws(self.columns, draws)
        return Field(self.basis, taken_draws(self.coefficients, draws), columns, self.known)

    def dense(self, draws: np.ndarray) -> np.ndarray:
        """Return the coefficients (len(draws), rows, Q) on every column, for draws numbered through all the chains."""
        num_rows = self.coefficients.shape[2]
        coefficients = self._coefficient_matrix[(draws[:, None] * num_rows + np.arange(num_rows)).ravel()]
        if self.columns is not None:
            coefficients = coefficients.toarray()
        return coefficients.reshape(len(draws), num_rows, -1)

    @cached_property
    def mean_coefficients(self) -> np.ndarray:
        """Return the posterior mean of the coefficients on every column: (rows, Q)."""
        num_rows = self.coefficients.shape[2]
        return np.tile(np.eye(num_rows), self.num_draws) @ self._coefficient_matrix / self.num_draws

    def evaluate(self, coefficients: Array, points: Array) -> Array:
        """Return the function (k, outputs) at the points, for coefficients on every column.

        The coefficients are (rows, Q), or (k, rows, Q) with a set for each point. The arrays may be NumPy or JAX.
        """
        xp = namespace(coefficients, points)
        features = self.basis(points)
        if coefficients.ndim == 2:
            values = (features @ coefficients.T).reshape(len(points), -1)
        else:
            values = xp.sum(features.reshape(len(points), -1, features.shape[-1]) * coefficients, axis=-1)
        return values + known_drift(self.known, points, values.shape[-1])

    def mean(self, points: np.ndarray) -> np.ndarray:
        """Return the posterior mean of the function at the points: (k, outputs)."""
        # Compiled code pays only for many points in several dimensions.
        if isinstance(self.basis, Dictionary) and points.shape[1] > 1 and len(points) >= TILE_POINTS // 2:
            values = Tiles(self.basis).combination(self.mean_coefficients, points)
            return values + known_drift(self.known, points, values.shape[-1])
        point_blocks = blocks(points, NUMBERS_PER_COLUMN * self.basis.size)
        return np.concatenate([self.evaluate(self.mean_coefficients, block) for block in point_blocks])

    def draws(self, points: np.ndarray) -> np.ndarray:
        """Return each draw of the function at the points: (chain, draw, k, outputs)."""
        values = self.combined(self.basis(points))
        return values + known_drift(self.known, points, values.shape[-1])

    def combined(self, features: np.ndarray) -> np.ndarray:
        """Return each draw's combination (chain, draw, k, outputs) of values of the basis, without any known part."""
        values = self._coefficient_matrix @ features.reshape(-1, features.shape[-1]).T
        if features.ndim == 2:
            values = transposed(values.reshape(self.num_draws, -1, len(features)))
        return values.reshape(*self.coefficients.shape[:2], len(features), -1)
