"""Residuals as a regression for the noise.

One step of Fisher scoring about a pilot σσᵀ turns the likelihood of its parameters (see `covariance_root`) into a
weighted regression, which the adaptive sampler can take like the drift's. Its dispersion is learned, so the bands stay
honest when the residuals are not normal.
"""

import numpy as np

from jaxsde._functions.frame import thinned
from jaxsde._support.arrays import transposed

# A normal residual exceeds this many variances once in a million steps. Capping keeps one jump from making a peak.
_CAP = 24.0
_ROWS_A_CELL, _MOST_CELLS = 60, 32  # a variance from 60 rows is good to a fifth
_FAR = 0.3  # in log variance: from nearer than this, scoring converges unaided


def local_level(embedded: np.ndarray, ratios: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(n, d) factors on the pilot's variances, where the squared residuals nearby show them to be far off.

    Scoring only converges from a fair start, and the noise can vary a thousandfold over the range.
    """
    hubs = thinned(embedded, int(np.clip(len(embedded) // _ROWS_A_CELL, 1, _MOST_CELLS)))
    cell = np.argmin(np.sum(hubs**2, axis=1) - 2 * embedded @ hubs.T, axis=1)
    total = np.bincount(cell, counts, len(hubs))[:, None]
    sums = np.stack([np.bincount(cell, ratio * counts, len(hubs)) for ratio in ratios.T], axis=1)
    overall = sums.sum(axis=0) / total.sum()
    level = (sums + overall / (1 + total)) / (total + 1 / (1 + total))
    far = np.abs(np.log(level / overall)) > _FAR + 4 * np.sqrt(2 / np.maximum(total, 1))
    return np.where(far, level, np.where(np.abs(np.log(overall)) > _FAR, overall, 1.0))[cell]


def scores(squares: np.ndarray, covariance: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The step from the pilot's parameters that each row asks for, given its mean of Δ ε εᵀ as `squares` (n, d, d)."""
    dim = squares.shape[1]
    ratios = np.einsum("nkk->nk", squares) / np.einsum("nkk->nk", covariance)
    capped = np.minimum(ratios, _CAP)
    steps = [capped * (counts @ ratios) / (counts @ capped) - 1]
    root = np.linalg.cholesky(covariance)
    whiten = np.linalg.inv(root)
    white = whiten @ squares @ transposed(whiten)
    for k in range(dim):
        for j in range(k):
            # Coordinates j and k, each given those before j, have unit variance along e_j and along this direction.
            direction = root[:, k] * (np.arange(dim) >= j)
            direction /= np.linalg.norm(direction, axis=1, keepdims=True)
            correlation, along = direction[:, j], np.einsum("nab,nb->na", white, direction)
            variances = white[:, j, j] + np.sum(along * direction, axis=1)
            step = (along[:, j] - correlation * variances / 2) / (1 - correlation**2)
            steps.append(np.clip(step, -_CAP / 2, _CAP / 2)[:, None])
    return np.hstack(steps)


def score_units(dim: int) -> np.ndarray:
    """Scores have variance 2 for a log variance and 1 for a correlation. In these units all have variance 2."""
    return np.append(np.ones(dim), np.full(dim * (dim - 1) // 2, np.sqrt(0.5)))
