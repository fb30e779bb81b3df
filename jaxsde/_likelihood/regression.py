"""Sufficient statistics for the adaptive sampler: inner products of a dictionary's columns over the data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxsde._functions.lowrank import inverse_root
from jaxsde._functions.tiles import padded_rows, run_compiled
from jaxsde._support.arrays import Array, namespace

_JITTER = 1e-11  # many atoms are nearly collinear; this keeps their Gram matrix positive definite despite rounding
_LEAST_POWER = 1e-13  # of the largest: below it, an eigenvalue is rounding


class Place(NamedTuple):
    block: int
    features: slice
    mixing: np.ndarray | None  # for a kernel with the sections of a later one: from that one's features to its own


class Blocks(NamedTuple):
    """Kernels of low rank side by side, so that all have one shape and little of it is padding."""

    columns: np.ndarray  # (B, r)
    whitening: np.ndarray  # (B, r, r), from sections along the last axis
    places: list[Place]  # of each kernel


@dataclass(frozen=True, eq=False)
class Offer:
    """The columns of a dictionary that a regression may use."""

    atoms: np.ndarray  # (P,)
    slab: np.ndarray  # (P,), the scale of each
    columns: np.ndarray  # (C, r), the sections of each kernel
    whitening: np.ndarray  # (C, r, r); a kernel of lower rank is padded with zeros

    @cached_property
    def used(self) -> np.ndarray:
        """(C, r)."""
        return np.asarray(self.whitening.any(axis=1))

    @cached_property
    def blocks(self) -> Blocks:
        ranks, width = self.used.sum(axis=1), self.used.shape[1]
        filled, places, carriers = np.zeros(len(ranks), int), {}, dict[bytes, int]()
        columns, whitening = np.zeros_like(self.columns), np.zeros_like(self.whitening)
        for c in range(len(ranks))[::-1]:
            carriers.setdefault(self.columns[c].tobytes(), c)
        for c in sorted(carriers.values(), key=lambda c: (-ranks[c], c)):
            block, used = int(np.argmax(filled + ranks[c] <= width)), self.used[c]
            own = slice(filled[block], filled[block] + ranks[c])
            columns[block, own], whitening[block, own, own] = self.columns[c, used], self.whitening[c][used][:, used].T
            places[c], filled[block] = Place(block, own, None), own.stop
        for c in set(range(len(ranks))) - set(places):
            carrier = carriers[self.columns[c].tobytes()]
            used = self.used[carrier]
            mixing = np.linalg.solve(self.whitening[carrier][used][:, used], self.whitening[c][used][:, self.used[c]])
            places[c] = places[carrier]._replace(mixing=mixing)
        return Blocks(columns[filled > 0], whitening[filled > 0], [places[c] for c in range(len(ranks))])


class Features(Protocol):
    """Some columns, as (columns, rows): one array for each equation, or one for all. JAX arrays are whole tiles."""

    def atoms(self, columns: np.ndarray) -> list[Array]: ...

    def sections(self, columns: np.ndarray) -> list[Array]: ...


class Table:
    """Features that are on the host already: (n, Q), or (n, equations, Q)."""

    def __init__(self, values: np.ndarray) -> None:
        self._each = [values] if values.ndim == 2 else list(values.swapaxes(0, 1))

    def atoms(self, columns: np.ndarray) -> list[Array]:
        return [values.take(columns, axis=1).T for values in self._each]

    sections = atoms


class Batch(NamedTuple):
    """Some rows of a stack of regressions."""

    features: Features
    response: np.ndarray  # (n, equations)
    weights: np.ndarray  # inverse variances: (n, equations), or (n, 1) if they differ only by a factor
    nuisance: np.ndarray | None = None  # (n, equations, p), the regressors of other parameters
    pilot: np.ndarray | None = None  # (n, equations), the fitted values at which those parameters are at their best


class Sums(NamedTuple):
    """Over some rows, for each column of the weights.

    The T terms are the atoms, and then the responses that have those weights; or the response, the pilot's part of it,
    and the nuisance regressors.
    """

    gram: np.ndarray  # (groups, T, T)
    cross: np.ndarray  # (groups, B, T, r)
    within: np.ndarray  # (groups, B, r, r)
    rows: np.ndarray  # (groups,)


def _inner(left: Array, right: Array) -> Array:
    xp = namespace(left)
    return left @ right.T if xp is np else xp.matmul(left, right.T, precision="highest")


def _terms(atoms: Array, slab: Array, others: Array, root: Array) -> tuple[Array, Array]:
    terms = namespace(atoms).concatenate([atoms * slab[:, None], others]) * root[None]
    return terms, _inner(terms, terms)


def _block(terms: Array, sections: Array, whitening: Array, root: Array) -> tuple[Array, Array]:
    # Whitening the sums instead would square its condition number.
    process = _inner(whitening, sections.T) * root[None]
    return _inner(terms, process), _inner(process, process)


def batch_sums(batch: Batch, offer: Offer, offset: np.ndarray) -> Sums:
    """With each response counted from its `offset`."""
    atoms, groups = batch.features.atoms(offer.atoms), batch.weights.shape[1]
    others = (batch.response - offset).T.reshape(groups, -1, len(batch.response))
    if batch.nuisance is not None and batch.pilot is not None:
        others = np.concatenate([others, (batch.pilot - offset).T[:, None], batch.nuisance.transpose(1, 2, 0)], axis=1)
    roots, on_host = np.sqrt(batch.weights.T), namespace(atoms) is np
    if not on_host:
        others, roots = padded_rows(others), padded_rows(roots)

    def run(function: Callable[..., Any], *arguments: Array) -> Any:
        return function(*arguments) if on_host else run_compiled(function, *arguments)

    terms, grams = zip(
        *(run(_terms, atoms[g % len(atoms)], offer.slab, others[g], roots[g]) for g in range(groups)), strict=True
    )
    size, (count, width) = len(grams[0]), offer.blocks.columns.shape
    cross, within = np.empty((groups, count, size, width)), np.empty((groups, count, width, width))
    for b, (columns, whitening) in enumerate(zip(*offer.blocks[:2], strict=True)):
        sections = batch.features.sections(columns)
        for g in range(groups):
            cross[g, b], within[g, b] = run(_block, terms[g], sections[g % len(sections)], whitening, roots[g])
    return Sums(np.array(grams), cross, within, np.count_nonzero(batch.weights, axis=0).astype(float))


class Equation(NamedTuple):
    """One regression, in its unit. The atoms are followed by an empty one and the response; see `adaptive.Design`."""

    gram: np.ndarray
    cross: np.ndarray
    power: np.ndarray
    to_columns: np.ndarray  # (C, r, r), from each kernel's orthogonal features to its sections
    rows: float


def _without_nuisance(sums: Sums, atoms: int, precision: np.ndarray) -> Sums:
    """Of one equation."""
    gram, cross, within, rows = sums
    response, pilot, nuisance = atoms, atoms + 1, slice(atoms + 2, None)
    whiten = inverse_root(precision).T
    terms, process = whiten @ gram[nuisance][:, [*range(atoms), pilot]], whiten @ cross[:, nuisance]
    left = gram[: atoms + 1, : atoms + 1] - terms.T @ terms
    # What the nuisance parameters cost elsewhere; it keeps the sum of squares positive.
    residual = gram[nuisance, response] - gram[nuisance, pilot]
    left[-1, -1] += np.sum((residual @ inverse_root(precision - gram[nuisance, nuisance])) ** 2)
    return Sums(left, cross[:, : atoms + 1] - terms.T @ process, within - process.swapaxes(1, 2) @ process, rows)


class Orthogonal:
    """The sums of one group of equations, on features that are orthogonal within each kernel."""

    def __init__(self, sums: Sums, offer: Offer) -> None:
        self.gram, self.rows, self._atoms = sums.gram, float(sums.rows), len(offer.atoms)
        count, width = offer.columns.shape
        self.cross, self.power = np.zeros((count, len(sums.gram), width)), np.zeros((count, width))
        self.to_columns = np.zeros(offer.whitening.shape)
        for c, (block, own, mixing) in enumerate(offer.blocks.places):
            within, cross = sums.within[block, own, own], sums.cross[block, :, own]
            if mixing is not None:
                within, cross = mixing.T @ within @ mixing, cross @ mixing
            power, rotation = np.linalg.eigh(within)
            # An eigenvector's sign is an accident of rounding. Fixing it keeps the draws the same under a change of
            # units.
            rotation, rank = rotation * np.where(rotation.sum(axis=0) < 0, -1, 1), len(power)
            self.power[c, :rank] = np.maximum(power, 0) + _LEAST_POWER * power[-1]
            self.cross[c, :, :rank] = cross @ rotation
            self.to_columns[c, :, :rank] = offer.whitening[c][:, offer.used[c]] @ rotation

    def equation(self, member: int, unit: float, factor: float) -> Equation:
        """`factor` is on the group's weights."""
        kept = [*range(self._atoms), 0, self._atoms + member]
        scale = np.sqrt(factor) * np.append(np.full(self._atoms, unit), [0, 1])
        gram = self.gram[np.ix_(kept, kept)] * np.outer(scale, scale) * (1 + _JITTER * np.eye(len(kept)))
        cross = self.cross[:, kept] * (scale * np.sqrt(factor) * unit)[:, None]
        return Equation(gram, cross, self.power * factor * unit**2, self.to_columns, self.rows)


def orthogonal(sums: Sums, offer: Offer, precision: np.ndarray | None = None) -> list[Orthogonal]:
    """Nuisance parameters are integrated out. `precision` is theirs, from these rows and from all else."""
    groups = [Sums(*own) for own in zip(*sums, strict=True)]
    if precision is not None:
        groups = [_without_nuisance(own, len(offer.atoms), precision) for own in groups]
    return [Orthogonal(own, offer) for own in groups]
