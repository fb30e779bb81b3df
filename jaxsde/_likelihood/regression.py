"""Sufficient statistics for the adaptive sampler: inner products of a dictionary's columns over the data."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

_JITTER = 1e-11  # many atoms are nearly collinear; this keeps their Gram matrix positive definite despite rounding
_LEAST_POWER = 1e-13  # of the largest: below it, an eigenvalue is rounding


class Offer(NamedTuple):
    """The columns of a dictionary that a regression may use."""

    atoms: np.ndarray  # (P,)
    slab: np.ndarray  # (P,), the scale of each
    columns: np.ndarray  # (C, r), the sections of each kernel
    whitening: np.ndarray  # (C, r, r)


class InnerProducts(NamedTuple):
    """For each equation. The atoms are followed by an empty one and the response; see `adaptive.Design`."""

    gram: np.ndarray
    cross: np.ndarray
    power: np.ndarray
    to_columns: np.ndarray  # (equations, C, r, r), from each kernel's orthogonal features to its sections
    rows: int


class Batch(NamedTuple):
    """Some rows of a stack of regressions."""

    features: np.ndarray  # (n, Q)
    response: np.ndarray  # (n, equations)
    weights: np.ndarray  # inverse variances: (n, equations), or (n, 1) if the equations share them


def inner_products(batches: Iterable[Batch], offer: Offer, unit: np.ndarray, offset: np.ndarray) -> InnerProducts:
    """One pass over the rows, with each response counted in its `unit` from its `offset`."""
    (atoms, slab, columns, whitening), equations = offer, len(unit)
    size = len(atoms) + 2  # the empty atom and the response

    gram, cross = np.zeros((equations, size, size)), np.zeros((equations, len(columns), size, columns.shape[1]))
    within, rows = np.zeros((equations, *whitening.shape)), 0
    for batch in batches:
        response, rows = (batch.response - offset) / unit, rows + len(batch.response)
        shared = batch.weights.shape[1] == 1
        for e in range(equations):
            root = np.sqrt(batch.weights[:, 0 if shared else e, None]) * unit[0 if shared else e]
            if e == 0 or not shared:
                terms = batch.features[:, atoms] * slab * root
                process = [(batch.features[:, c] * root) @ w for c, w in zip(columns, whitening, strict=True)]
                stacked = np.hstack(process)
                terms_gram, terms_cross = terms.T @ terms, terms.T @ stacked
                process_gram = np.stack([part.T @ part for part in process])
            y = response[:, e] * root[:, 0]
            gram[e, :-2, :-2] += terms_gram
            gram[e, -1] += np.append(y @ terms, [0, y @ y])
            with_process = np.vstack([terms_cross, np.zeros(stacked.shape[1]), y @ stacked])
            cross[e] += with_process.reshape(size, len(columns), -1).swapaxes(0, 1)
            within[e] += process_gram
    gram[:, :, -1] = gram[:, -1]
    gram *= 1 + _JITTER * np.eye(size)

    power, rotation = np.linalg.eigh(within)
    power = np.maximum(power, 0) + _LEAST_POWER * power[..., -1:]
    # An eigenvector's sign is an accident of rounding. Fixing it keeps the draws the same under a change of units.
    rotation = rotation * np.where(rotation.sum(axis=-2, keepdims=True) < 0, -1, 1)
    return InnerProducts(gram, cross @ rotation, power, whitening @ rotation, rows)
