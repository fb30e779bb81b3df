"""The forward and backward recursions of a hidden Markov chain with K states, in NumPy.

Step t has a matrix whose entry (j, k) is the probability of going from state j to state k, times the density of that
step's reading. The recursions multiply those matrices in pairs, and then pairs of pairs, so no loop runs over steps.
"""

from typing import NamedTuple

import numpy as np

_FLOOR = 1e-100  # on a normalised entry, so that no state is ever ruled out and no product underflows


def _normalised(array: np.ndarray) -> np.ndarray:
    """Return each entry of the first axis divided by its sum."""
    sums = array.reshape(len(array), -1) @ np.ones(array[0].size)
    return (array.T / sums).T + _FLOOR


def _forward(first: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Return the vector `first` (K,) and its product with each leading run of the matrices, normalised: (n + 1, K)."""
    vectors = np.empty((len(matrices) + 1, len(first)))
    if len(matrices) > 1:
        vectors[::2] = _forward(first, _normalised(matrices[:-1:2] @ matrices[1::2]))
    else:
        vectors[0] = first / first.sum()
    vectors[1::2] = _normalised(np.einsum("nj,njk->nk", vectors[:-1:2], matrices[::2]))
    return vectors


def log_likelihood(first: np.ndarray, matrices: np.ndarray) -> float:
    """Return the log density of all the readings, given the probabilities `first` (K,) and the matrices (n, K, K)."""
    return float(np.log(np.einsum("nj,njk->n", _forward(first, matrices)[:-1], matrices)).sum())


class SmoothedChain(NamedTuple):
    """What all the readings say of a chain.

    Attributes:
        pairs: (n, K, K), the probability that each step goes from state j to state k.
        log_likelihood: The log density of the readings.
    """

    pairs: np.ndarray
    log_likelihood: float


def smoothed_chain(first: np.ndarray, matrices: np.ndarray) -> SmoothedChain:
    """Smooth a chain that starts with the probabilities `first` (K,), and whose steps have the matrices (n, K, K)."""
    before = _forward(first, matrices)[:-1]
    after = _forward(np.ones(len(first)), matrices[::-1].swapaxes(1, 2))[-2::-1]
    filtered_pairs = before[:, :, None] * matrices
    total = np.log(np.einsum("njk->n", filtered_pairs)).sum()
    return SmoothedChain(_normalised(filtered_pairs * after[:, None]), float(total))
