"""Low-rank factors of Gram matrices that are never formed, and well-spread subsets of points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsde._support.errors import InputError


class Factor(NamedTuple):
    loading: np.ndarray  # L, (size, rank), with K ≈ LLᵀ
    pivots: np.ndarray  # (rank,)
    complete: bool  # False if the limit on the rank came before the tolerance

    def whitening(self) -> np.ndarray:
        """W such that κ(x, pivots) W extends the rows of L to any x."""
        return np.linalg.inv(self.loading[self.pivots]).T.copy()  # in C order, as it is after a save and load


def pivoted_cholesky(
    diagonal: np.ndarray, column: Callable[[int], np.ndarray], max_rank: int, tolerance: float = 1e-12
) -> Factor:
    """Add the column with the largest remaining variance until that is below `tolerance` times the largest at first."""
    remaining, largest = np.array(diagonal, dtype=float), float(np.max(diagonal))
    rows: np.ndarray = np.zeros((min(max_rank, len(remaining)), len(remaining)))
    pivots: list[int] = []
    while len(pivots) < len(rows) and remaining.max() > tolerance * largest:
        # Ties go to the first point, not to rounding, so that a change of units keeps the pivots.
        pivot, rank = int(np.argmax(remaining >= remaining.max() * (1 - 1e-6))), len(pivots)
        rows[rank] = (column(pivot) - rows[:rank, pivot] @ rows[:rank]) / np.sqrt(remaining[pivot])
        remaining -= rows[rank] ** 2
        pivots.append(pivot)
    if largest <= 0 or remaining.min() < -1e-6 * largest:
        raise InputError("The kernel is not positive definite on these data. Check its formula.")
    return Factor(rows[: len(pivots)].T, np.array(pivots), bool(remaining.max() <= tolerance * largest))


def spread_subset(points: np.ndarray, count: int) -> np.ndarray:
    """Indices of up to `count` distinct points, each the farthest from those before it."""
    candidates = np.arange(0, len(points), -(-len(points) // 10_000))
    candidates = np.union1d(candidates, np.concatenate([points.argmin(axis=0), points.argmax(axis=0)]))
    pool = np.ascontiguousarray(points[candidates].T)
    distance, chosen = sum((axis - axis.mean()) ** 2 for axis in pool), list[int]()
    while len(chosen) < count and (farthest := np.max(distance)) > 0:
        pick = int(np.argmax(distance >= farthest * (1 - 1e-9)))
        to_pick = sum((axis - axis[pick]) ** 2 for axis in pool)
        distance = np.minimum(distance, to_pick) if chosen else to_pick
        chosen.append(pick)
    return candidates[chosen or [0]]


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """R with RRᵀ the pseudo-inverse. The diagonal is scaled first, so that units do not decide the rank."""
    scale = 1 / np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    kept = values > 1e-13 * values.max(initial=0)
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
