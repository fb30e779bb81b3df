"""Which functions a dictionary holds, and where on the data they are placed.

Sizes depend only on the dimension and on whether the series is long, so series share their compiled sampler.
Lengths are in the standard deviations of `Frame`.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsde._functions.dictionary import BUMP, KINK, MONOMIAL, NEXT_TO_NONE, PLAIN, STEP, WELL, Catalogue, Dictionary
from jaxsde._functions.frame import Frame, Monomials, thinned
from jaxsde._functions.lowrank import pivoted_cholesky, spread_subset
from jaxsde._functions.waves import waves
from jaxsde._model.model import Model
from jaxsde._support.errors import InputError
from jaxsde.kernels import Gaussian, Matern
from jaxsde.trends import Polynomial

_LENGTHS_ALONE = (2.8, 2.0, 1.4, 1.0, 0.7, 0.5, 0.35, 0.25, 0.18, 0.12)  # for d = 1: down to a sharp well
_LENGTHS_OF_ONE = (1.4, 0.7, 0.35)  # above, coarser grids keep the list of kernels short
_LENGTHS_OF_SUM = (1.2, 0.6)
_LENGTH_OF_PAIR = 1.2
_LENGTHS_OF_ALL = (2.4, 1.6, 1.1, 0.7)
_FINE_LENGTHS_OF_ALL = (0.45, 0.3)
_MOST_PAIRED = 6  # dimensions, above which there are too many pairs to offer each a kernel
_RANK_ALONE, _RANK, _FINE_RANK = 40, 64, 160  # of a kernel: enough for the shortest lengthscale on offer
_LINEAR_SHARE = 4.0  # against each higher degree: nearly every drift has a linear part
_RADIAL_WIDTH = 0.5  # a well in several coordinates at once needs data all round it, so none is narrower
_RADIAL_REACH = 0.85  # the share of the data, from the middle out, on which those wells are placed
_NEAR = 6.0  # sds: from further off, the powers of x can hardly be told apart
_CENTERED, _ROUNDED = 4.0, 1e-4  # sds: by which one row, or a few digits, can move a mean that was taken out
_LONG = 8_000  # increments, from which finer kernels in several dimensions can be told apart and are offered


class Menu(NamedTuple):
    """What a dictionary is to hold."""

    along: dict[int, dict[float, int]]  # how many shapes of each family and width lie along a coordinate
    radial: int
    kernels: list[tuple[list[tuple[int, ...]], float, float]]  # as from `_kernels`
    rank: int
    last_steps: np.ndarray | None = None  # further columns for t
    plain_degree: int = 0
    waves: bool = False


def _layout(dim: int) -> tuple[dict[int, dict[float, int]], int]:
    """How many shapes of each family and width lie along a coordinate, and how many radial ones there are."""
    if dim == 1:
        along = {
            STEP: {1.4: 5, 1.0: 7, 0.7: 9, 0.45: 11, 0.25: 17, 0.12: 29},
            KINK: {1.0: 5, 0.4: 9, 0.15: 13},
            WELL: {1.6: 5, 1.0: 7, 0.7: 11, 0.5: 15, 0.35: 21, 0.25: 27, 0.15: 31},
            BUMP: {1.6: 3, 1.0: 7, 0.5: 11, 0.3: 19, 0.15: 31},
        }
        return along, 0
    if dim <= 3:
        widths = {1.0: 5, 0.5: 9, 0.25: 15}
        return {STEP: widths, KINK: {1.0: 3, 0.25: 7}, WELL: widths, BUMP: widths}, 32
    return {STEP: {1.0: 3, 0.4: 7}, KINK: {0.4: 5}, WELL: {1.0: 3, 0.4: 7}, BUMP: {1.0: 3, 0.4: 7}}, 0


def _kernels(dim: int, learned: bool, fine: bool) -> list[tuple[list[tuple[int, ...]], float, float]]:
    """Each kernel as: the sets of coordinates whose kernels it sums, its lengthscale, and its prior weight."""
    everything = [tuple(range(dim))]
    if not learned:
        return [(everything, 1.0, 1.0)]
    if dim == 1:
        return [(everything, length, min(length, 2.0)) for length in _LENGTHS_ALONE]
    singles: list[tuple[int, ...]] = [(k,) for k in range(dim)]
    kernels = [([single], length, length / (2 * dim)) for single in singles for length in _LENGTHS_OF_ONE]
    kernels += [(singles, length, 1 / 4) for length in _LENGTHS_OF_SUM]
    pairs = list(itertools.combinations(range(dim), 2)) if 2 < dim <= _MOST_PAIRED else []
    kernels += [([pair], _LENGTH_OF_PAIR, 0.5 / len(pairs)) for pair in pairs]
    return kernels + [(everything, length, 1 / 4) for length in _LENGTHS_OF_ALL + _FINE_LENGTHS_OF_ALL * fine]


def _state_menu(dim: int, learned: bool, rows: int) -> Menu:
    fine = dim > 1 and rows >= _LONG
    rank, degree = _RANK_ALONE if dim == 1 else _FINE_RANK if fine else _RANK, 3 if dim <= 4 else 2 if dim <= 7 else 1
    return Menu(*_layout(dim), _kernels(dim, learned, fine), rank, None, degree, learned and dim == 1)


def _affine(axis: int, centers: np.ndarray, width: float) -> np.ndarray:
    """Columns for t = (u[axis] - center[axis]) / width."""
    slopes = np.zeros(centers.T.shape)
    slopes[axis] = 1
    return np.vstack([slopes, -centers[:, axis]]) / width


def _squared_distance(centers: np.ndarray, inverse_lengths: np.ndarray) -> np.ndarray:
    weights = np.broadcast_to(inverse_lengths**2, centers.shape)
    return np.hstack([weights, -2 * weights * centers, np.sum(weights * centers**2, axis=1, keepdims=True)]).T


def _along(frame: Frame, states: np.ndarray, k: int, count: int) -> np.ndarray:
    """Embedded places along coordinate k, midway between even spacing and the data's own."""
    offsets, levels = states[:, k] - frame.center[k], (np.arange(count) + 0.5) / count
    if frame.periods[k]:
        offsets = offsets - frame.periods[k] * np.round(offsets / frame.periods[k])
    low, high = np.quantile(offsets, [0.002, 0.998])
    places = np.tile(frame.center, (count, 1))
    places[:, k] += (np.quantile(offsets, levels) + low + levels * (high - low)) / 2
    return frame.embed(places)


def _local_shapes(
    frame: Frame, states: np.ndarray, menu: Menu
) -> dict[int, list[tuple[np.ndarray, np.ndarray, float]]]:
    """For each family, batches of: columns for t, columns for the squared distance, and the width."""
    dim, along, radial = len(frame.center), menu.along, menu.radial
    shapes: dict[int, list[tuple[np.ndarray, np.ndarray, float]]] = {STEP: [], KINK: [], WELL: [], BUMP: []}
    for k, kind in itertools.product(range(dim), shapes):
        for width, count in along[kind].items():
            places = _along(frame, states, k, count)
            shapes[kind].append(
                (_affine(k, places, width), _squared_distance(places, (frame.owners == k) / width), width)
            )
    if radial:
        cloud = frame.embed(states)
        reach = np.sum(cloud**2, axis=1)
        cloud = cloud[reach <= np.quantile(reach, _RADIAL_REACH) * (1 + 1e-9)]
        places = cloud[np.resize(spread_subset(cloud, radial), radial)]
        distance = _squared_distance(places, np.full(cloud.shape[1], 1 / _RADIAL_WIDTH))
        shapes[WELL] += [(_affine(k, places, _RADIAL_WIDTH), distance, _RADIAL_WIDTH) for k in range(dim)]
        shapes[BUMP].append((np.empty(0), distance, _RADIAL_WIDTH))
    if menu.last_steps is not None:
        shapes[STEP].append((menu.last_steps, np.empty(0), 1.0))
    return shapes


def _means_something(frame: Frame, origin: np.ndarray, states: np.ndarray) -> bool:
    """Not if it is far from the data. Nor if it is their mean, where any record's own drift averages to nothing."""
    far = (np.abs(frame.center - origin) > _NEAR * frame.scale) & (frame.periods == 0)
    centered = np.abs(states.mean(axis=0) - origin) < _CENTERED * frame.scale / len(states) + _ROUNDED * frame.scale
    return not far.any() and not centered.all()


def build_dictionary(
    model: Model, frame: Frame, states: np.ndarray, menu: Menu | None = None
) -> tuple[Dictionary, Catalogue]:
    kernel, trend = model.kernel, model.trend or Polynomial(0)
    assert isinstance(kernel, Gaussian | Matern) and isinstance(trend, Polynomial)
    sample, menu = thinned(states, 20_000), menu or _state_menu(len(frame.center), kernel._learned, len(states))
    monomials = Monomials.of(frame, sample, trend.degree, trend.origin)
    degrees = monomials.powers.sum(axis=1)
    family, width = [np.full(len(degrees), MONOMIAL)], [degrees.astype(float)]
    share, plain = [np.where(degrees == 1, _LINEAR_SHARE, degrees > 0) / np.bincount(degrees)[degrees]], None
    if degree := min(menu.plain_degree, trend.degree):
        plain = Monomials.of(frame, sample, degree, trend.origin or (0.0,))
        plain, same = replace(plain, powers=plain.powers[1:], norms=plain.norms[1:]), slice(1, len(plain.norms))
        family.append(np.full(len(plain.norms), PLAIN))
        width.append(width[0][same])
        share.append(share[0][same] * _means_something(frame, plain.frame.center, states))
    shapes = _local_shapes(frame, sample, menu)
    for kind, batches in shapes.items():
        for affine, distance, length in batches:
            count = max(affine.shape[-1], distance.shape[-1])
            family.append(np.full(count, kind))
            width.append(np.full(count, length))
            share.append(np.full(count, min(length, 1.0) / count))  # a narrow shape is a bolder claim
    dictionary = Dictionary(
        frame,
        monomials,
        replace(kernel, lengthscale=1.0),
        np.hstack([batch[0] for batch in shapes[STEP]]),
        np.hstack([batch[0] for batch in shapes[KINK]]),
        np.concatenate(width)[np.concatenate(family) == KINK],
        np.hstack([batch[0] for batch in shapes[WELL]]) * 2,
        np.hstack([batch[1] for batch in shapes[WELL] + shapes[BUMP]]),
        plain,
    )
    atoms = np.arange(dictionary.size)
    dictionary, processes = _add_processes(dictionary, kernel, frame.embed(states), menu)
    return dictionary, Catalogue(
        atoms, np.concatenate(family), np.concatenate(width), np.concatenate(share), *processes
    )


def _add_processes(
    dictionary: Dictionary, kernel: Gaussian | Matern, cloud: np.ndarray, menu: Menu
) -> tuple[Dictionary, list[np.ndarray]]:
    """Append the sections that each kernel's low-rank factor needs."""
    frame, dim, kernels, rank = dictionary.frame, len(dictionary.frame.center), menu.kernels, menu.rank
    cloud = cloud[spread_subset(cloud, 8 * rank)]
    stretch = np.ones(len(frame.owners))
    if not kernel._learned:
        if np.shape(kernel.lengthscale) not in ((), (dim,)):
            raise InputError(f"The kernel has {len(kernel.lengthscale)} lengthscales for {dim} column(s).")
        stretch = (np.asarray(kernel.lengthscale) / frame.scale)[frame.owners]
    columns, whitening = np.zeros((len(kernels), rank), dtype=int), np.zeros((len(kernels), rank, rank))
    sections, used, features = [dictionary.sections], dictionary.size, []
    for c, (summands, length, _) in enumerate(kernels):
        filled = 0
        for coordinates in summands:
            inverse_lengths = np.isin(frame.owners, coordinates) / (length * stretch)
            scaled = cloud * inverse_lengths
            factor = pivoted_cholesky(
                np.ones(len(cloud)),
                lambda pivot, scaled=scaled: kernel._profile(np.sum((scaled - scaled[pivot]) ** 2, axis=1)),  # type: ignore[misc]
                rank // len(summands),
                1e-7 if dim == 1 else 1e-4,
            )
            block = slice(filled, filled + len(factor.pivots))
            columns[c, block] = used + np.arange(len(factor.pivots))
            whitening[c, block, block] = factor.whitening() / np.sqrt(len(summands))
            sections.append(_squared_distance(cloud[factor.pivots], inverse_lengths))
            filled, used = block.stop, used + len(factor.pivots)
        features.append(factor.loading)
    lengths, shares = np.array([entry[1:] for entry in kernels]).T
    processes = list(zip(columns, whitening, lengths, shares, strict=True))
    if menu.waves:  # an angle's monomials are waves already
        weight, found = shares.sum() * (NEXT_TO_NONE if frame.periods.any() else 1), []
        for carrier, combinations, length, share in waves(cloud[:, 0], features, lengths, weight):
            padded = np.pad(combinations, [(0, rank - size) for size in combinations.shape])
            found.append((columns[carrier], whitening[carrier] @ padded, length, share))
        processes = found + processes
    sections_in_all = np.ascontiguousarray(np.hstack(sections))
    return replace(dictionary, sections=sections_in_all), [np.array(own) for own in zip(*processes, strict=True)]
