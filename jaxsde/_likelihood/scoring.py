"""Turn the drift's residuals into a regression for the noise.

One step of Fisher scoring about a pilot σσᵀ turns the likelihood of its parameters (see `covariance_root`) into a
weighted regression, which the adaptive sampler can take like the drift's. Its dispersion is learned, so the bands stay
honest when the residuals are not normal.
"""

import numpy as np

from jaxsde._functions.frame import thinned
from jaxsde._support.arrays import transposed

# A squared normal residual exceeds this many variances once in a million steps. Capping keeps one jump from making a
# peak.
_MAX_SQUARE = 24.0
_ROWS_PER_CELL = 60  # a variance from 60 rows is good to a fifth
_MAX_CELLS = 32
_MAX_LOG_ERROR = 0.3  # in the pilot's log variance: from nearer than this, scoring converges unaided
_SIGNIFICANT_Z = 4  # standard errors by which a cell must be further off than that, so that chance does not do it


def local_variance_factors(embedded: np.ndarray, ratios: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return factors (n, d) on the pilot's variances, which are 1 unless the residuals nearby show them to be far off.

    Scoring only converges from a fair start, and the noise can vary a thousandfold over the range.

    Args:
        embedded: (n, axes), the states in standard units.
        ratios: (n, d), each row's squared residuals over the pilot's variances.
        counts: (n,), the number of increments in each row.
    """
    centers = thinned(embedded, int(np.clip(len(embedded) // _ROWS_PER_CELL, 1, _MAX_CELLS)))
    cells = np.argmin(np.sum(centers**2, axis=1) - 2 * embedded @ centers.T, axis=1)  # the nearest centre
    cell_counts = np.bincount(cells, counts, len(centers))[:, None]
    cell_sums = np.stack([np.bincount(cells, ratio * counts, len(centers)) for ratio in ratios.T], axis=1)
    overall_means = cell_sums.sum(axis=0) / cell_counts.sum()
    # A fraction of a row at the overall mean gives an empty cell a value.
    cell_means = (cell_sums + overall_means / (1 + cell_counts)) / (cell_counts + 1 / (1 + cell_counts))
    standard_errors = np.sqrt(2 / np.maximum(cell_counts, 1))
    is_cell_off = np.abs(np.log(cell_means / overall_means)) > _MAX_LOG_ERROR + _SIGNIFICANT_Z * standard_errors
    overall_factors = np.where(np.abs(np.log(overall_means)) > _MAX_LOG_ERROR, overall_means, 1.0)
    return np.where(is_cell_off, cell_means, overall_factors)[cells]


def scores(squares: np.ndarray, covariance: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the step of Fisher scoring from the pilot's parameters that each row asks for: (n, d (d + 1) / 2).

    Args:
        squares: (n, d, d), each row's mean of Δ ε εᵀ, where ε is the residual of the velocity.
        covariance: (n, d, d), the pilot's σσᵀ.
        counts: (n,), the number of increments in each row.
    """
    dim = squares.shape[1]
    ratios = np.einsum("nkk->nk", squares) / np.einsum("nkk->nk", covariance)
    capped = np.minimum(ratios, _MAX_SQUARE)
    steps = [capped * (counts @ ratios) / (counts @ capped) - 1]  # rescaled, so that the cap does not lower the mean
    root = np.linalg.cholesky(covariance)
    root_inverse = np.linalg.inv(root)
    whitened_squares = root_inverse @ squares @ transposed(root_inverse)
    for k in range(dim):
        for j in range(k):
            steps.append(_correlation_step(whitened_squares, root, j, k)[:, None])
    return np.hstack(steps)


def _correlation_step(whitened_squares: np.ndarray, root: np.ndarray, j: int, k: int) -> np.ndarray:
    """Return each row's step (n,) in atanh of the correlation of coordinates j < k, given those before j.

    `root` is the Cholesky factor L of the pilot's σσᵀ, and `whitened_squares` is L⁻¹ (Δ ε εᵀ) L⁻ᵀ.
    """
    # Coordinates j and k, each given those before j, have unit variance along e_j and along this direction.
    direction = root[:, k] * (np.arange(root.shape[1]) >= j)
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    correlation = direction[:, j]
    products = np.einsum("nab,nb->na", whitened_squares, direction)
    sum_of_squares = whitened_squares[:, j, j] + np.sum(products * direction, axis=1)
    step = (products[:, j] - correlation * sum_of_squares / 2) / (1 - correlation**2)
    return np.clip(step, -_MAX_SQUARE / 2, _MAX_SQUARE / 2)


def score_units(dim: int) -> np.ndarray:
    """Return a unit for each parameter of σσᵀ, in which its score has variance 2.

    As they come, the scores have variance 2 for a log variance and 1 for a correlation.
    """
    return np.append(np.ones(dim), np.full(dim * (dim - 1) // 2, np.sqrt(0.5)))
