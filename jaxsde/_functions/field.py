"""Draws of a function, held as coefficients on a basis."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.tiles import ROWS, Tiles
from jaxsde._support.arrays import Array, call_user, namespace, transposed
from jaxsde._support.errors import InputError

_BLOCK_NUMBERS = 2_000_000  # 16 MB at a time: large enough for BLAS, and no burden on any machine


class FunctionBasis(Protocol):
    @property
    def size(self) -> int: ...

    def __call__(self, points: Array) -> Array: ...


def blocks(points: np.ndarray, cost: int) -> Iterator[np.ndarray]:
    """Points a block at a time, for work that takes `cost` numbers a point."""
    size = max(1, _BLOCK_NUMBERS // cost)
    return (points[first : first + size] for first in range(0, max(len(points), 1), size))


def known_drift(function: Callable[..., Any] | None, points: Array, dim: int | None = None) -> Array:
    """(k, dim). `dim` counts the outputs; None means as many as the points have coordinates."""
    if function is None:
        return 0.0
    values, dim = call_user("known_drift", function, points), dim or points.shape[1]
    if values.size != len(points) * dim:
        raise InputError(f"known_drift must return shape ({dim},), not {values.shape[1:]}.")
    return values.reshape(-1, dim)


def thinned_draws(draws: np.ndarray, most: int) -> np.ndarray:
    return draws[:, :: -(-draws.shape[0] * draws.shape[1] // most)]


def taken_draws(values: np.ndarray, draws: np.ndarray) -> np.ndarray:
    return values[np.divmod(draws, values.shape[1])][None]


@dataclass(frozen=True, eq=False)
class Field:
    """f(x) = known(x) + Σ_j coefficients_j basis(x)[columns_j], for each chain and draw.

    A scalar basis gives (k, Q) and has a row of coefficients for each output. A vector one gives (k, d, Q) and has one.
    """

    basis: FunctionBasis
    coefficients: np.ndarray  # (chain, draw, rows, J)
    columns: np.ndarray | None = None  # the same shape; None means all Q in order
    known: Callable[..., Any] | None = field(default=None, metadata={"role": "known_drift"})

    @cached_property
    def _matrix(self) -> Any:
        """(chain · draw · rows, Q)."""
        width = self.coefficients.shape[-1]
        values = self.coefficients.reshape(-1, width)
        if self.columns is None:
            return values
        pointers = np.arange(0, values.size + 1, width)
        return csr_array((values.ravel(), self.columns.ravel(), pointers), shape=(len(values), self.basis.size))

    @property
    def num_draws(self) -> int:
        return self.coefficients.shape[0] * self.coefficients.shape[1]

    def thinned(self, most: int) -> "Field":
        """About `most` of the draws."""
        columns = None if self.columns is None else thinned_draws(self.columns, most)
        return Field(self.basis, thinned_draws(self.coefficients, most), columns, self.known)

    def taken(self, draws: np.ndarray) -> "Field":
        """As one chain, from draws numbered through all."""
        columns = None if self.columns is None else taken_draws(self.columns, draws)
        return Field(self.basis, taken_draws(self.coefficients, draws), columns, self.known)

    def dense(self, draws: np.ndarray) -> np.ndarray:
        """(len(draws), rows, Q) for draws numbered through all chains."""
        rows = self.coefficients.shape[2]
        chosen = self._matrix[(draws[:, None] * rows + np.arange(rows)).ravel()]
        return (chosen if self.columns is None else chosen.toarray()).reshape(len(draws), rows, -1)

    @cached_property
    def mean_coefficients(self) -> np.ndarray:
        rows = self.coefficients.shape[2]
        return np.tile(np.eye(rows), self.num_draws) @ self._matrix / self.num_draws

    def evaluate(self, coefficients: Array, points: Array) -> Array:
        """(k, outputs) for dense coefficients: (rows, Q), or (k, rows, Q) with one set for each point."""
        xp, features = namespace(coefficients, points), self.basis(points)
        if coefficients.ndim == 2:
            values = (features @ coefficients.T).reshape(len(points), -1)
        else:
            values = xp.sum(features.reshape(len(points), -1, features.shape[-1]) * coefficients, axis=-1)
        return values + known_drift(self.known, points, values.shape[-1])

    def mean(self, points: np.ndarray) -> np.ndarray:
        if isinstance(self.basis, Dictionary) and points.shape[1] > 1 and len(points) >= ROWS // 2:
            values = Tiles(self.basis).combination(self.mean_coefficients, points)
            return values + known_drift(self.known, points, values.shape[-1])
        parts = [self.evaluate(self.mean_coefficients, part) for part in blocks(points, 8 * self.basis.size)]
        return np.concatenate(parts)

    def draws(self, points: np.ndarray) -> np.ndarray:
        """(chain, draw, k, outputs)."""
        values = self.combined(self.basis(points))
        return values + known_drift(self.known, points, values.shape[-1])

    def combined(self, features: np.ndarray) -> np.ndarray:
        """`draws` less any known part, from the basis's values."""
        values = self._matrix @ features.reshape(-1, features.shape[-1]).T
        if features.ndim == 2:
            values = transposed(values.reshape(self.num_draws, -1, len(features)))
        return values.reshape(*self.coefficients.shape[:2], len(features), -1)
