"""Quantities that are too costly for every draw are found for some, each of which stands for its neighbours."""

from collections.abc import Iterator

import numpy as np

from jaxsde._functions.field import blocks
from jaxsde._results.estimate import Estimate


def some_draws(estimate: Estimate, most: int) -> np.ndarray:
    """Evenly through all the chains."""
    total = estimate.drift.num_draws
    return ((np.arange(min(most, total)) + 0.5) * total / min(most, total)).astype(int)


def for_every_draw(estimate: Estimate, values: np.ndarray) -> np.ndarray:
    """(chain, draw, ...), from the values for `some_draws`."""
    total = estimate.drift.num_draws
    return values[np.arange(total) * len(values) // total].reshape(
        *estimate.drift.coefficients.shape[:2], *values.shape[1:]
    )


def coefficient_draws(
    estimate: Estimate, draws: np.ndarray, points: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """b (draws, k, d) and σσᵀ (draws, k, d, d), some draws at a time. Beyond the data the noise is held."""
    for some in blocks(draws, max(1, points.size // 2)):
        drift, noise = estimate.drift.taken(some), estimate.noise.taken(some)
        yield drift.draws(points)[0], noise.draws(points)[0]


def without_scatter(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Draws with simulation errors of these variances, drawn together until their spread is the posterior's own."""
    if len(values) < 2:
        return values
    middle, spread = values.mean(axis=0), values.var(axis=0, ddof=1)
    kept = np.sqrt(np.clip(1 - variances.mean(axis=0) / np.maximum(spread, 1e-300), 0, 1))
    return middle + kept * (values - middle)
