"""Low-rank factors of Gram matrices that are never formed, and well-spread subsets of points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsde._support.errors import InputError

# Values within these shares of the largest count as tied. Ties go to the first point, not to rounding, so that a change
# of units keeps the choice.
_VARIANCE_TIE = 1e-6
_DISTANCE_TIE = 1e-9
_MAX_NEGATIVE_VARIANCE = 1e-6  # as a share of the largest variance: rounding cannot explain more
_MAX_CANDIDATES = 10_000  # among which a subset is chosen, so that its cost does not grow with the series
_MIN_EIGENVALUE = 1e-13  # as a share of the largest: below it, an eigenvalue is rounding


class LowRankFactor(NamedTuple):
    """A pivoted Cholesky factor L of a Gram matrix, K ≈ LLᵀ.

    Attributes:
        loading: L, (size, rank).
        pivots: (rank,), the columns of K that were used, in order.
        complete: Whether the tolerance was met. It is False if the limit on the rank came first.
    """

    loading: np.ndarray
    pivots: np.ndarray
    complete: bool

    def whitening(self) -> np.ndarray:
        """Return the matrix W (rank, rank) for which κ(x, pivots) W extends the rows of L to any point x."""
        return np.linalg.inv(self.loading[self.pivots]).T.copy()  # in C order, as it is after a save and load


def pivoted_cholesky(
    diagonal: np.ndarray, column: Callable[[int], np.ndarray], max_rank: int, tolerance: float = 1e-12
) -> LowRankFactor:
    """Factorise a Gram matrix, each time adding the column with the largest variance that is still unexplained.

    Args:
        diagonal: The diagonal of the matrix.
        column: A function that returns the column with a given index.
        max_rank: The most columns to add.
        tolerance: It stops once no unexplained variance exceeds this share of the largest entry of the diagonal.

    Raises:
        InputError: If the matrix is not positive semidefinite.
    """
    unexplained = np.array(diagonal, dtype=float)
    largest = float(np.max(diagonal))
    rows: np.ndarray = np.zeros((min(max_rank, len(unexplained)), len(unexplained)))  # of Lᵀ
    pivots: list[int] = []
    while len(pivots) < len(rows) and unexplained.max() > tolerance * largest:
        rank = len(pivots)
        pivot = int(np.argmax(unexplained >= unexplained.max() * (1 - _VARIANCE_TIE)))
        rows[rank] = (column(pivot) - rows[:rank, pivot] @ rows[:rank]) / np.sqrt(unexplained[pivot])
        unexplained -= rows[rank] ** 2
        pivots.append(pivot)
    if largest <= 0 or unexplained.min() < -_MAX_NEGATIVE_VARIANCE * largest:
        raise InputError("The kernel is not positive definite on these data. Check its formula.")
    return LowRankFactor(rows[: len(pivots)].T, np.array(pivots), bool(unexplained.max() <= tolerance * largest))


def farthest_points(points: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of up to `count` distinct points, each the farthest from those before it.

    The first is the farthest from the mean. Of many points, only evenly spaced ones and the extremes are candidates.
    """
    stride = -(-len(points) // _MAX_CANDIDATES)
    extremes = np.concatenate([points.argmin(axis=0), points.argmax(axis=0)])
    candidates = np.union1d(np.arange(0, len(points), stride), extremes)
    axes = np.ascontiguousarray(points[candidates].T)
    squared_distances = sum((axis - axis.mean()) ** 2 for axis in axes)
    chosen: list[int] = []
    while len(chosen) < count and (largest := np.max(squared_distances)) > 0:
        farthest = int(np.argmax(squared_distances >= largest * (1 - _DISTANCE_TIE)))
        to_farthest = sum((axis - axis[farthest]) ** 2 for axis in axes)
        squared_distances = np.minimum(squared_distances, to_farthest) if chosen else to_farthest
        chosen.append(farthest)
    return candidates[chosen or [0]]


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return R (p, rank) for which RRᵀ is a pseudo-inverse of a positive semidefinite matrix (p, p).

    The diagonal is scaled to 1 first, so that units do not decide the rank.
    """
    scale = 1 / np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    eigenvalues, eigenvectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    is_positive = eigenvalues > _MIN_EIGENVALUE * eigenvalues.max(initial=0)
    return scale[:, None] * eigenvectors[:, is_positive] / np.sqrt(eigenvalues[is_positive])
