"""Sufficient statistics for the adaptive sampler: inner products of a dictionary's columns over the data."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsde._functions.lowrank import inverse_root

_JITTER = 1e-11  # many atoms are nearly collinear; this keeps their Gram matrix positive definite despite rounding
_LEAST_POWER = 1e-13  # of the largest: below it, an eigenvalue is rounding


class Offer(NamedTuple):
    """The columns of a dictionary that a regression may use."""

    atoms: np.ndarray  # (P,)
    slab: np.ndarray  # (P,), the scale of each
    columns: np.ndarray  # (C, r), the sections of each kernel
    whitening: np.ndarray  # (C, r, r)

    @property
    def used(self) -> np.ndarray:
        """(C, r). A kernel of lower rank is padded with zeros, on which no work is spent."""
        return np.asarray(self.whitening.any(axis=1))


class InnerProducts(NamedTuple):
    """For each equation. The atoms are followed by an empty one and the response; see `adaptive.Design`."""

    gram: np.ndarray
    cross: np.ndarray
    power: np.ndarray
    to_columns: np.ndarray  # (equations, C, r, r), from each kernel's orthogonal features to its sections
    rows: np.ndarray  # (equations,)


class Batch(NamedTuple):
    """Some rows of a stack of regressions."""

    features: np.ndarray  # (n, Q), or (n, equations, Q)
    response: np.ndarray  # (n, equations)
    weights: np.ndarray  # inverse variances: (n, equations), or (n, 1) if the equations share them
    nuisance: np.ndarray | None = None  # (n, equations, p), the regressors of other parameters
    pilot: np.ndarray | None = None  # (n, equations), the fitted values at which those parameters are at their best


class _Columns(NamedTuple):
    """Rows of the offer's columns, with their inner products."""

    terms: np.ndarray
    process: np.ndarray  # the features of every kernel, side by side
    gram: np.ndarray
    cross: np.ndarray
    within: list[np.ndarray]

    @classmethod
    def of(cls, terms: np.ndarray, kernels: Sequence[np.ndarray]) -> "_Columns":
        process = np.hstack(kernels)
        return cls(terms, process, terms.T @ terms, terms.T @ process, [part.T @ part for part in kernels])


class _Sums:
    """One equation's inner products so far."""

    def __init__(self, offer: Offer) -> None:
        size, self._used = len(offer.atoms) + 2, offer.used  # with the empty atom and the response
        self.gram, self._cross = np.zeros((size, size)), np.zeros((size, self._used.sum()))
        self.within = np.zeros(offer.whitening.shape)
        self._nuisance: list[Any] = [0.0] * 5

    def add(self, own: _Columns, y: np.ndarray, sign: float = 1.0) -> None:
        self.gram[:-2, :-2] += sign * own.gram
        self.gram[-1] += sign * np.append(y @ own.terms, [0, y @ y])
        self._cross[:-2] += sign * own.cross
        self._cross[-1] += sign * (y @ own.process)
        for total, used, part in zip(self.within, self._used, own.within, strict=True):
            total[np.ix_(used, used)] += sign * part

    @property
    def cross(self) -> np.ndarray:
        padded = np.zeros((len(self.gram), *self._used.shape))
        padded[:, self._used] = self._cross
        return padded.swapaxes(0, 1)

    def add_nuisance(self, nuisance: np.ndarray, own: _Columns, y: np.ndarray, pilot: np.ndarray) -> None:
        parts = own.terms, own.process, pilot, y - pilot, nuisance
        self._nuisance = [total + nuisance.T @ part for total, part in zip(self._nuisance, parts, strict=True)]

    def integrate_nuisance(self, precision: np.ndarray) -> None:
        terms, process, pilot, residual, seen_here = self._nuisance
        whiten = inverse_root(precision).T
        self.add(
            _Columns.of(whiten @ terms, np.split(whiten @ process, np.cumsum(self._used.sum(axis=1))[:-1], axis=1)),
            whiten @ pilot,
            -1.0,
        )
        # What the nuisance parameters cost elsewhere; it keeps the sum of squares positive.
        self.gram[-1, -1] += np.sum((residual @ inverse_root(precision - seen_here)) ** 2)


def inner_products(
    batches: Iterable[Batch], offer: Offer, unit: np.ndarray, offset: np.ndarray, precision: np.ndarray | None = None
) -> InnerProducts:
    """One pass over the rows, with each response counted in its `unit` from its `offset`.

    Nuisance parameters are integrated out. `precision` is theirs, from these rows and from all else.
    """
    sums, rows = [_Sums(offer) for _ in unit], np.zeros(len(unit))
    factors = [
        (c[used], w[np.ix_(used, used)]) for c, w, used in zip(offer.columns, offer.whitening, offer.used, strict=True)
    ]
    for batch in batches:
        response, shared = (batch.response - offset) / unit, batch.weights.shape[1] == 1
        rows += np.count_nonzero(batch.weights, axis=0)
        for e, total in enumerate(sums):
            root = np.sqrt(batch.weights[:, 0 if shared else e, None]) * unit[0 if shared else e]
            if e == 0 or not shared:
                features = batch.features if batch.features.ndim == 2 else batch.features[:, e]
                features = features * root
                kernels = [features.take(c, axis=1) @ w for c, w in factors]
                own = _Columns.of(features.take(offer.atoms, axis=1) * offer.slab, kernels)
            y = response[:, e] * root[:, 0]
            total.add(own, y)
            if batch.nuisance is not None and batch.pilot is not None:
                pilot = (batch.pilot[:, e] - offset[e]) / unit[e] * root[:, 0]
                total.add_nuisance(batch.nuisance[:, e] * root / unit[e], own, y, pilot)
    for total in sums if precision is not None else ():
        total.integrate_nuisance(np.asarray(precision))
    gram, cross, within = (np.stack([getattr(total, name) for total in sums]) for name in ("gram", "cross", "within"))
    gram[:, :, -1] = gram[:, -1]
    gram *= 1 + _JITTER * np.eye(gram.shape[1])

    power, rotation = np.linalg.eigh(within)
    power = np.maximum(power, 0) + _LEAST_POWER * power[..., -1:]
    # An eigenvector's sign is an accident of rounding. Fixing it keeps the draws the same under a change of units.
    rotation = rotation * np.where(rotation.sum(axis=-2, keepdims=True) < 0, -1, 1)
    return InnerProducts(gram, cross @ rotation, power, offer.whitening @ rotation, rows)
