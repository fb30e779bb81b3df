"""Functions of the state and of its drivers, each the product of a column of one dictionary and a column of another.

At given drivers, or on average over them, such a function is one of the state alone on the first dictionary.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxsde._functions.dictionary import BUMP, DRIVEN, KINK, MONOMIAL, PLAIN, STEP, WELL, Catalogue, Dictionary
from jaxsde._functions.drive import Drive
from jaxsde._functions.field import Field, blocks
from jaxsde._functions.menu import Menu, build_dictionary
from jaxsde._model.model import Model
from jaxsde._support.arrays import Array

_SHAPES = {STEP: {1.0: 3, 0.4: 7, 0.12: 13}, KINK: {0.4: 5}, WELL: {0.7: 5}, BUMP: {1.0: 3, 0.35: 9}}
_LENGTHS_ALONE, _LENGTHS_OF_ONE, _LENGTH_OF_SUM = (1.4, 0.6, 0.22), (1.0, 0.3), 0.8
_RANK = 24  # enough for the shortest of those
_RANK_IN_PRODUCT = 6  # and for the longest
_STATE_LENGTHS = (1.0, 0.5)  # of the state's kernels that are joined with the drivers'
_WIDE = 0.45  # the narrowest shape of the state that a driver may multiply
_MOST_LEADING = 8
_MOST_IN_A_GROUP = 160  # of the unlikely products, lest many coordinates crowd out the rest


@dataclass(frozen=True, eq=False)
class Products:
    """Its points are states followed by drivers. Its first columns are those of `state`, alone."""

    state: Dictionary
    driver: Dictionary
    pairs: np.ndarray  # (2, size), a column of each

    @property
    def size(self) -> int:
        return self.pairs.shape[1]

    @property
    def arguments(self) -> int:
        return len(self.state.frame.center)

    def __call__(self, points: Array) -> Array:
        state = self.state(points[:, : self.arguments])
        if self.size == self.state.size:
            return state
        return state[:, self.pairs[0]] * self.driver(points[:, self.arguments :])[:, self.pairs[1]]


def mean_columns(dictionary: Dictionary, points: np.ndarray) -> np.ndarray:
    return np.sum([dictionary(part).sum(axis=0) for part in blocks(points, 8 * dictionary.size)], axis=0) / len(points)


def of_state(field: Field, drivers: np.ndarray) -> Field:
    """The mean of a field of products over some drivers (k, p)."""
    assert isinstance(field.basis, Products) and field.columns is not None
    own, other = field.basis.pairs[:, field.columns]
    return Field(
        field.basis.state, field.coefficients * mean_columns(field.basis.driver, drivers)[other], own, field.known
    )


def of_drivers(field: Field, states: np.ndarray) -> Field:
    """Its mean over some states, less any known drift."""
    assert isinstance(field.basis, Products) and field.columns is not None
    other, own = field.basis.pairs[:, field.columns]
    return Field(field.basis.driver, field.coefficients * mean_columns(field.basis.state, states)[other], own)


class Drivers(NamedTuple):
    """The functions of the drivers that are on offer."""

    dictionary: Dictionary
    catalogue: Catalogue
    breaks: np.ndarray  # the columns that step at the likely times of a break, earliest first
    bounds: np.ndarray  # (2, p)

    @classmethod
    def of(cls, drive: Drive, sample: np.ndarray, breaks: np.ndarray) -> "Drivers":
        """`breaks` is (2, B): the time and the width of each."""
        frame, singles = drive.frame(sample), [(k,) for k in range(drive.size)]
        lengths = _LENGTHS_ALONE if drive.size == 1 else _LENGTHS_OF_ONE
        kernels: list[tuple[list[tuple[int, ...]], float, float]] = [
            ([single], length, length**0.5) for single in singles for length in lengths
        ]
        kernels += [(list(singles), _LENGTH_OF_SUM, 1.0)] * (drive.size > 1)
        steps = np.zeros((len(frame.owners) + 1, breaks.shape[1]))
        if drive.changing:
            steps[drive.inputs], steps[-1] = frame.scale[drive.inputs], frame.center[drive.inputs] - breaks[0]
        menu = Menu(_SHAPES, 0, kernels, _RANK, steps / breaks[1] if drive.changing else None)
        dictionary, catalogue = build_dictionary(Model.default(), frame, sample, menu)
        last = len(dictionary.monomials.norms) + dictionary.steps.shape[1]
        return cls(dictionary, catalogue, np.arange(last - breaks.shape[1], last), drive.bounds(sample))

    def powers(self, *degrees: int) -> np.ndarray:
        """The monomials of these degrees in one driver."""
        powers = self.dictionary.monomials.powers
        alone = self.dictionary.involved[: len(powers)].sum(axis=1) == 1
        return np.flatnonzero(np.isin(powers.sum(axis=1), degrees) & alone)

    @property
    def likeliest_break(self) -> np.ndarray:
        return self.breaks[len(self.breaks) // 2 :][:1]

    def leading(self, axes: int, monomials: int) -> np.ndarray:
        """(2, m): the products that a first pilot has, where the state has so many axes and it so many monomials."""
        linear = np.append(self.powers(1), self.likeliest_break)
        alone = np.append(linear, self.powers(2, 3) if len(self.bounds.T) <= 2 else self.powers(2))
        count = next(own for own in (monomials - 1, axes, 0) if own * len(linear) <= _MOST_LEADING)
        return np.hstack([_every([0], alone), _every(1 + np.arange(count), linear)])


def _every(first: Array, second: Array) -> np.ndarray:
    return np.stack(np.meshgrid(first, second, indexing="ij")).reshape(2, -1).astype(int)


def _atoms(state: Catalogue, drivers: Drivers, allowed: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """Groups of pairs, each with its prior weights, and whether it is smooth enough for a noise."""
    own, linear = drivers.catalogue, drivers.powers(1)
    degree, own_degree = (np.where(each.family == MONOMIAL, each.width, -1) for each in (state, own))
    shapes = np.setdiff1d(np.flatnonzero(own_degree < 0), drivers.breaks)
    one, first, higher = [0], np.flatnonzero(degree == 1), np.flatnonzero(np.isin(degree, (2, 3)))
    wide = np.flatnonzero((degree < 0) & (state.family != PLAIN) & (state.width >= _WIDE))
    keys = np.append(linear, drivers.likeliest_break)
    # A driver most often pushes, and next most often stiffens or softens. The last number is each group's share.
    for left, right, smooth, share in [
        (one, linear, True, 0.26),
        (one, np.flatnonzero(own_degree == 2), True, 0.07),
        (one, np.flatnonzero(own_degree == 3), False, 0.03),
        (one, shapes[own.width[shapes] >= _WIDE * 0.75], True, 0.08),
        (one, shapes[own.width[shapes] < _WIDE * 0.75], False, 0.03),
        (one, drivers.breaks, False, 0.14),
        (first, linear, True, 0.18),
        (first, drivers.breaks, False, 0.07),
        (first, np.flatnonzero(own_degree == 2), False, 0.03),
        (higher, keys, False, 0.06),
        (wide, drivers.likeliest_break if len(drivers.breaks) else linear, False, 0.05),
    ]:
        pairs = _every(left, right[allowed[right]])
        if pairs.size and (pairs.shape[1] <= _MOST_IN_A_GROUP or share > 0.1):
            resolved = state.share[pairs[0]] > 1e-100
            yield pairs, share / pairs.shape[1] * np.where(resolved | (pairs[0] == 0), 1, 1e-200), smooth


class _Process(NamedTuple):
    """A Gaussian process of low rank."""

    pairs: np.ndarray  # (2, r)
    whitening: np.ndarray  # (r, r)

    @classmethod
    def of(cls, catalogue: Catalogue, kernel: int, side: int, rank: int | None = None) -> "_Process":
        """The first pivots of a factor are a factor of lower rank."""
        columns = catalogue.columns[kernel, :rank]
        return cls(np.stack([columns, 0 * columns][:: 1 - 2 * side]), catalogue.whitening[kernel, :rank, :rank])

    @classmethod
    def among(cls, columns: np.ndarray, side: int) -> "_Process":
        return cls(np.stack([columns, 0 * columns][:: 1 - 2 * side]), np.eye(len(columns)) / np.sqrt(len(columns)))

    def plus(self, other: "_Process") -> "_Process":
        return _Process(np.hstack([self.pairs, other.pairs]), block_diag(self.whitening, other.whitening) / np.sqrt(2))

    def times(self, driver: "_Process") -> "_Process":
        return _Process(_every(self.pairs[0], driver.pairs[1]), np.kron(self.whitening, driver.whitening))


def _processes(state: Catalogue, drivers: Drivers, allowed: np.ndarray) -> Iterator[tuple[_Process, float, float]]:
    """Each with its shortest lengthscale and its prior weight. Together they weigh about as much as the state's."""
    own, rank, total = drivers.catalogue, state.columns.shape[1] + _RANK, state.kernel_share.sum()
    kernels = np.flatnonzero(allowed[own.columns].all(axis=1))
    alone = len(own.columns) == len(_LENGTHS_ALONE)
    # Of kernels that tie, the last is that of all the coordinates.
    joined = [
        -1 - int(np.argmin(np.abs(np.log(state.lengthscale[::-1] / length)))) for length in _STATE_LENGTHS[: 1 + alone]
    ]
    affine = np.flatnonzero((state.family == MONOMIAL) & (state.width <= 1))
    for c in kernels.tolist():
        length, share = own.lengthscale[c], total * own.kernel_share[c] / own.kernel_share[kernels].sum()
        yield _Process.of(own, c, 1), length, 0.4 * share
        for k in joined:
            resolved = state.kernel_share[k] > 1e-100 or 1e-200
            whole, shortest = _Process.of(state, k, 0), min(length, state.lengthscale[k])
            yield whole.plus(_Process.of(own, c, 1)), shortest, 0.3 * share * resolved / len(joined)
            if length == own.lengthscale.max():
                few = _Process.of(own, c, 1, _RANK_IN_PRODUCT)
                yield _Process.of(state, k, 0, rank // _RANK_IN_PRODUCT).times(few), shortest, 0.2 * share * resolved
        if length > _WIDE and length != _LENGTH_OF_SUM:
            yield _Process.among(affine, 0).times(_Process.of(own, c, 1, rank // len(affine))), length, 0.15 * share
    for k in joined if allowed[drivers.breaks].any() else ():
        sides = _Process.among(np.append(0, drivers.likeliest_break), 1)
        share = 0.05 * total * (state.kernel_share[k] > 1e-100 or 1e-200)
        yield _Process.of(state, k, 0, rank // 2).times(sides), state.lengthscale[k], share


def with_drivers(state: Dictionary, catalogue: Catalogue, drivers: Drivers, count: int) -> tuple[Products, Catalogue]:
    """A dictionary and its catalogue, extended by what the first `count` drivers can do."""
    places = {(column, 0): column for column in range(state.size)}

    def columns(pairs: np.ndarray) -> np.ndarray:
        return np.array([places.setdefault(pair, len(places)) for pair in map(tuple, pairs.T.tolist())])

    if count:
        allowed = drivers.dictionary.involved[:, count:].sum(axis=1) == 0
        groups = list(_atoms(catalogue, drivers, allowed))
        atoms = columns(np.hstack([pairs for pairs, _, _ in groups]))
        widths = np.concatenate([np.full(len(shares), float(smooth)) for _, shares, smooth in groups])
        processes, lengths, shares = zip(*_processes(catalogue, drivers, allowed), strict=True)
        sections = np.pad(catalogue.columns, ((0, len(processes)), (0, _RANK)))
        whitening = np.pad(catalogue.whitening, ((0, len(processes)), (0, _RANK), (0, _RANK)))
        for c, (pairs, own) in enumerate(processes, len(catalogue.columns)):
            sections[c, : len(own)], whitening[c, : len(own), : len(own)] = columns(pairs), own
        catalogue = Catalogue(
            np.append(catalogue.atoms, atoms),
            np.append(catalogue.family, np.full(len(atoms), DRIVEN)),
            np.append(catalogue.width, widths),
            np.concatenate([catalogue.share, *(own for _, own, _ in groups)]),
            sections,
            whitening,
            np.append(catalogue.lengthscale, lengths),
            np.append(catalogue.kernel_share, shares),
        )
    return Products(state, drivers.dictionary, np.array(list(places), dtype=np.int32).T.copy()), catalogue
