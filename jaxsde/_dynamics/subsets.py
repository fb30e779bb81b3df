"""Work with a subset of the posterior draws, for quantities that cost too much to find for every one.

Draws are numbered through all the chains. Each draw of a subset stands for its neighbours in that order. The
*coefficients* here are those of the SDE, b and σσᵀ, and not those of a basis.
"""

from collections.abc import Iterator

import numpy as np

from jaxsde._functions.field import blocks
from jaxsde._results.estimate import Estimate

ALL_DRAWS = 10**9  # a limit on the number of draws that no fit reaches


def evenly_spaced_draws(estimate: Estimate, max_draws: int) -> np.ndarray:
    """Return the numbers of at most `max_draws` draws, spaced evenly through all the chains."""
    num_draws = estimate.drift.num_draws
    subset_size = min(max_draws, num_draws)
    return ((np.arange(subset_size) + 0.5) * num_draws / subset_size).astype(int)


def for_every_draw(estimate: Estimate, values: np.ndarray) -> np.ndarray:
    """Expand the `values` of `evenly_spaced_draws` to (chain, draw, ...). Each draw takes the nearest one's value."""
    num_draws = estimate.drift.num_draws
    nearest = np.arange(num_draws) * len(values) // num_draws
    return values[nearest].reshape(*estimate.drift.coefficients.shape[:2], *values.shape[1:])


def coefficients_by_block(
    estimate: Estimate, draws: np.ndarray, points: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield b, (draws, k, d), and σσᵀ, (draws, k, d, d), at k `points`, for a block of the draws at a time.

    Beyond the range of the data, a learned noise keeps its value at the edge.
    """
    for block in blocks(draws, max(1, points.size // 2)):
        drift = estimate.drift.taken(block)
        noise = estimate.noise.taken(block)
        yield drift.draws(points)[0], noise.draws(points)[0]


def coefficients_by_draw(
    estimate: Estimate, draws: np.ndarray, points: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield b, (k, d), and σσᵀ, (k, d, d), at k `points`, for one of the draws after another."""
    for drifts, covariances in coefficients_by_block(estimate, draws, points):
        yield from zip(drifts, covariances, strict=True)


def shrink_simulation_error(values: np.ndarray, error_variances: np.ndarray) -> np.ndarray:
    """Shrink simulated `values`, one for each draw, toward their mean until their variance is the posterior's alone.

    Each value has a Monte Carlo error, whose variance is in `error_variances`, and which would widen the posterior.
    """
    if len(values) < 2:
        return values
    mean = values.mean(axis=0)
    total_variance = values.var(axis=0, ddof=1)
    posterior_fraction = np.clip(1 - error_variances.mean(axis=0) / np.maximum(total_variance, 1e-300), 0, 1)
    return mean + np.sqrt(posterior_fraction) * (values - mean)
