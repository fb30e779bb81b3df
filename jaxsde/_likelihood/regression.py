"""Sufficient statistics for the adaptive sampler: weighted inner products of a dictionary's columns over the data.

An *equation* is one coordinate of the drift, or one parameter of the noise. Each is a regression on P *atoms*, which
are single columns, and on the r features of one of C kernels. A kernel's features are combinations of its *sections*
κ(·, c), which are columns too. `batch_sums` gives the inner products over some rows. Those add up over the batches, and
`orthogonalise` turns their total into the form that the sampler takes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxsde._functions.lowrank import inverse_root
from jaxsde._functions.tiles import pad_to_tile, run_compiled
from jaxsde._support.arrays import Array, namespace

_JITTER = 1e-11  # many atoms are nearly collinear; this keeps their Gram matrix positive definite despite rounding
_MIN_EIGENVALUE = 1e-13  # as a share of the largest: below it, an eigenvalue is rounding


class _KernelLocation(NamedTuple):
    """Where a kernel's features are among the `_PackedKernels`.

    Attributes:
        block: The index of the block.
        features: The range of that block's features.
        mixing: None if those are the kernel's features. If it shares the sections of a later kernel, they are that
            one's features, and this matrix takes them to its features.
    """

    block: int
    features: slice
    mixing: np.ndarray | None


class _PackedKernels(NamedTuple):
    """Kernels of low rank side by side in B blocks, so that all the blocks have one shape and little of it is padding.

    Attributes:
        columns: (B, r), the sections in each block.
        whitening: (B, r, r), from the sections, which run along the last axis, to the features.
        locations: Where each kernel is.
    """

    columns: np.ndarray
    whitening: np.ndarray
    locations: list[_KernelLocation]


@dataclass(frozen=True, eq=False)
class CandidateColumns:
    """The columns of a dictionary that a regression may use.

    Attributes:
        atoms: (P,), the column of each atom.
        slab: (P,), the prior scale of each atom's coefficient, by which its column is multiplied.
        columns: (C, r), the columns that are the sections of each kernel.
        whitening: (C, r, r), from those to features with independent N(0, 1) weights. A kernel of lower rank is padded
            with zeros.
    """

    atoms: np.ndarray
    slab: np.ndarray
    columns: np.ndarray
    whitening: np.ndarray

    @cached_property
    def has_feature(self) -> np.ndarray:
        """Return whether each feature of each kernel is real, and not padding: (C, r)."""
        return np.asarray(self.whitening.any(axis=1))

    @cached_property
    def packed_kernels(self) -> _PackedKernels:
        """Return the kernels packed into blocks: from the highest rank down, each in the first block that has room."""
        num_kernels, block_size = self.has_feature.shape
        ranks = self.has_feature.sum(axis=1)
        # Of the kernels that have the same sections, only the last is evaluated. It is the carrier of the others.
        carrier_of_sections = {sections.tobytes(): c for c, sections in enumerate(self.columns)}

        columns = np.zeros_like(self.columns)
        whitening = np.zeros_like(self.whitening)
        num_filled = np.zeros(num_kernels, int)
        carrier_locations = {}
        for c in sorted(carrier_of_sections.values(), key=lambda c: (-ranks[c], c)):
            block = int(np.argmax(num_filled + ranks[c] <= block_size))
            features = slice(num_filled[block], num_filled[block] + ranks[c])
            is_used = self.has_feature[c]
            columns[block, features] = self.columns[c, is_used]
            whitening[block, features, features] = self.whitening[c][is_used][:, is_used].T
            num_filled[block] = features.stop
            carrier_locations[c] = _KernelLocation(block, features, None)

        locations = []
        for c, sections in enumerate(self.columns):
            carrier = carrier_of_sections[sections.tobytes()]
            mixing = None if c == carrier else self._mixing(carrier, c)
            locations.append(carrier_locations[carrier]._replace(mixing=mixing))
        return _PackedKernels(columns[num_filled > 0], whitening[num_filled > 0], locations)

    def _mixing(self, carrier: int, kernel: int) -> np.ndarray:
        """Return the matrix that takes the features of `carrier` to those of a kernel with the same sections."""
        is_used = self.has_feature[carrier]
        carrier_whitening = self.whitening[carrier][is_used][:, is_used]
        return np.linalg.solve(carrier_whitening, self.whitening[kernel][is_used][:, self.has_feature[kernel]])


class Features(Protocol):
    """The values of a dictionary's columns at some rows of the data.

    Each method returns arrays (columns, rows): one for each equation, or a single one for all. JAX arrays are padded to
    the rows of a full tile (see `tiles`).
    """

    def atoms(self, columns: np.ndarray) -> list[Array]:
        """Return the values of these columns, which are atoms."""

    def sections(self, columns: np.ndarray) -> list[Array]:
        """Return the values of these columns, which are sections of kernels."""


class Table:
    """`Features` that are already evaluated, in a NumPy array."""

    def __init__(self, values: np.ndarray) -> None:
        """Take the values of all Q columns: (n, Q), or (n, equations, Q) if they differ between the equations."""
        self._by_equation = [values] if values.ndim == 2 else list(values.swapaxes(0, 1))

    def atoms(self, columns: np.ndarray) -> list[Array]:
        """Return the values (len(columns), n) of these columns, for each equation or once for all."""
        return [values.take(columns, axis=1).T for values in self._by_equation]

    sections = atoms


class Batch(NamedTuple):
    """Some rows of a stack of regressions, one for each equation.

    Attributes:
        features: The regressors.
        response: (n, equations).
        weights: The inverse variances of the errors: (n, equations), or (n, 1) if they differ only by a factor.
        nuisance: (n, equations, p), the regressors of other parameters, which are to be integrated out.
        pilot: (n, equations), the fitted values of the point estimate under which those parameters were optimised.
    """

    features: Features
    response: np.ndarray
    weights: np.ndarray
    nuisance: np.ndarray | None = None
    pilot: np.ndarray | None = None


class Sums(NamedTuple):
    """Weighted inner products over some rows, for each *group* of equations that share their weights.

    The T *terms* are the atoms, followed by the responses of the group's equations. With nuisance parameters the atoms
    are followed by the response, the pilot's fitted values, and the nuisance regressors. The kernels' features are in B
    blocks, as in `CandidateColumns.packed_kernels`.

    Attributes:
        gram: (groups, T, T), between the terms.
        cross: (groups, B, T, r), between the terms and each block's features.
        within: (groups, B, r, r), between the features of each block.
        rows: (groups,), the number of rows whose weight is not 0.
    """

    gram: np.ndarray
    cross: np.ndarray
    within: np.ndarray
    rows: np.ndarray


def _inner_products(left: Array, right: Array) -> Array:
    """Return the inner product of each row of `left` with each row of `right`, at full precision on any device."""
    xp = namespace(left)
    return left @ right.T if xp is np else xp.matmul(left, right.T, precision="highest")


def _terms_and_gram(atoms: Array, slab: Array, other_terms: Array, root_weights: Array) -> tuple[Array, Array]:
    """Return the weighted terms (T, n), with the atoms scaled by their prior scales, and their Gram matrix."""
    terms = namespace(atoms).concatenate([atoms * slab[:, None], other_terms]) * root_weights[None]
    return terms, _inner_products(terms, terms)


def _block_sums(terms: Array, sections: Array, whitening: Array, root_weights: Array) -> tuple[Array, Array]:
    """Return the inner products of one block's features with the weighted terms, and with each other."""
    # Whitening the sums instead would square its condition number.
    features = _inner_products(whitening, sections.T) * root_weights[None]
    return _inner_products(terms, features), _inner_products(features, features)


def batch_sums(batch: Batch, candidates: CandidateColumns, offset: np.ndarray) -> Sums:
    """Return the inner products over one batch, with `offset` subtracted from each equation's response."""
    atoms = batch.features.atoms(candidates.atoms)
    num_groups = batch.weights.shape[1]
    other_terms = (batch.response - offset).T.reshape(num_groups, -1, len(batch.response))
    if batch.nuisance is not None and batch.pilot is not None:
        pilot_terms = (batch.pilot - offset).T[:, None]
        other_terms = np.concatenate([other_terms, pilot_terms, batch.nuisance.transpose(1, 2, 0)], axis=1)
    root_weights = np.sqrt(batch.weights.T)
    uses_numpy = namespace(atoms) is np
    if not uses_numpy:
        other_terms = pad_to_tile(other_terms)
        root_weights = pad_to_tile(root_weights)

    def run(function: Callable[..., Any], *arguments: Array) -> Any:
        """Call a function in NumPy or compiled, to match the features."""
        return function(*arguments) if uses_numpy else run_compiled(function, *arguments)

    def for_group(features: list[Array], group: int) -> Array:
        """Return a group's array from a list that has one for each group, or a single one for all."""
        return features[group % len(features)]

    terms = []
    grams = []
    for g in range(num_groups):
        group_terms, gram = run(_terms_and_gram, for_group(atoms, g), candidates.slab, other_terms[g], root_weights[g])
        terms.append(group_terms)
        grams.append(gram)

    packed = candidates.packed_kernels
    num_blocks, block_size = packed.columns.shape
    cross = np.empty((num_groups, num_blocks, len(grams[0]), block_size))
    within = np.empty((num_groups, num_blocks, block_size, block_size))
    for b, (columns, whitening) in enumerate(zip(packed.columns, packed.whitening, strict=True)):
        sections = batch.features.sections(columns)
        for g in range(num_groups):
            cross[g, b], within[g, b] = run(_block_sums, terms[g], for_group(sections, g), whitening, root_weights[g])
    return Sums(np.array(grams), cross, within, np.count_nonzero(batch.weights, axis=0).astype(float))


class Equation(NamedTuple):
    """The sufficient statistics of one regression, as `adaptive.Design` takes them.

    The regressors are multiplied by the typical size of the function. The terms are the P atoms, the *empty* atom,
    which is 0, and the response.

    Attributes:
        gram: (P + 2, P + 2), the inner products of the terms.
        cross: (C, P + 2, r), those of the terms with each kernel's orthogonal features.
        power: (C, r), the squared norms of those features.
        to_columns: (C, r, r), from weights on each kernel's orthogonal features to coefficients on its sections.
        rows: The number of observations.
    """

    gram: np.ndarray
    cross: np.ndarray
    power: np.ndarray
    to_columns: np.ndarray
    rows: float


def _without_nuisance(sums: Sums, num_atoms: int, precision: np.ndarray) -> Sums:
    """Return one equation's sums with the nuisance parameters, which have this precision, integrated out."""
    gram, cross, within, num_rows = sums
    response = num_atoms
    pilot = num_atoms + 1
    nuisance = slice(num_atoms + 2, None)
    atoms_and_response = slice(num_atoms + 1)

    # The parts of the terms and of the features that the nuisance parameters can absorb. Those parameters are at their
    # best under the pilot, so for the response it is the pilot's fitted values that count.
    whitening = inverse_root(precision).T
    absorbed_terms = whitening @ gram[nuisance][:, [*range(num_atoms), pilot]]
    absorbed_features = whitening @ cross[:, nuisance]

    reduced_gram = gram[atoms_and_response, atoms_and_response] - absorbed_terms.T @ absorbed_terms
    # Add what the nuisance parameters cost in the other rows, which keeps the sum of squares positive.
    score = gram[nuisance, response] - gram[nuisance, pilot]
    precision_elsewhere = precision - gram[nuisance, nuisance]
    reduced_gram[-1, -1] += np.sum((score @ inverse_root(precision_elsewhere)) ** 2)
    reduced_cross = cross[:, atoms_and_response] - absorbed_terms.T @ absorbed_features
    reduced_within = within - absorbed_features.swapaxes(1, 2) @ absorbed_features
    return Sums(reduced_gram, reduced_cross, reduced_within, num_rows)


class OrthogonalSums:
    """The sums of one group of equations, on features that are orthogonal within each kernel."""

    def __init__(self, sums: Sums, candidates: CandidateColumns) -> None:
        """Rotate each kernel's features to the eigenvectors of their Gram matrix. `sums` has no axis for the group."""
        self._gram = sums.gram
        self._num_rows = float(sums.rows)
        self._num_atoms = len(candidates.atoms)
        num_kernels, max_rank = candidates.columns.shape
        self._cross = np.zeros((num_kernels, len(sums.gram), max_rank))
        self._squared_norms = np.zeros((num_kernels, max_rank))
        self._to_columns = np.zeros(candidates.whitening.shape)
        for c, (block, features, mixing) in enumerate(candidates.packed_kernels.locations):
            within = sums.within[block, features, features]
            cross = sums.cross[block, :, features]
            if mixing is not None:
                within = mixing.T @ within @ mixing
                cross = cross @ mixing
            eigenvalues, rotation = np.linalg.eigh(within)
            # An eigenvector's sign is an accident of rounding. Fixing it keeps the draws the same under a change of
            # units.
            rotation = rotation * np.where(rotation.sum(axis=0) < 0, -1, 1)
            rank = len(eigenvalues)
            self._squared_norms[c, :rank] = np.maximum(eigenvalues, 0) + _MIN_EIGENVALUE * eigenvalues[-1]
            self._cross[c, :, :rank] = cross @ rotation
            self._to_columns[c, :, :rank] = candidates.whitening[c][:, candidates.has_feature[c]] @ rotation

    def equation(self, member: int, unit: float, weight_factor: float) -> Equation:
        """Return the statistics of one equation of the group.

        Args:
            member: Its index within the group.
            unit: The factor on its regressors, which is the typical size of the function.
            weight_factor: The factor that takes the group's weights to this equation's.
        """
        terms = [*range(self._num_atoms), 0, self._num_atoms + member]  # the empty atom is the first, scaled by 0
        scale = np.sqrt(weight_factor) * np.append(np.full(self._num_atoms, unit), [0, 1])
        gram = self._gram[np.ix_(terms, terms)] * np.outer(scale, scale) * (1 + _JITTER * np.eye(len(terms)))
        cross = self._cross[:, terms] * (scale * np.sqrt(weight_factor) * unit)[:, None]
        return Equation(gram, cross, self._squared_norms * weight_factor * unit**2, self._to_columns, self._num_rows)


def orthogonalise(
    sums: Sums, candidates: CandidateColumns, precision: np.ndarray | None = None
) -> list[OrthogonalSums]:
    """Return the sums of each group of equations on orthogonal features, with any nuisance parameters integrated out.

    `precision` is that of the nuisance parameters, from these rows and from all else.
    """
    groups = [Sums(*group_arrays) for group_arrays in zip(*sums, strict=True)]
    if precision is not None:
        groups = [_without_nuisance(group, len(candidates.atoms), precision) for group in groups]
    return [OrthogonalSums(group, candidates) for group in groups]
