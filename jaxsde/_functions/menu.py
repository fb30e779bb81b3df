"""Which functions a dictionary holds, and where on the data they are placed.

Sizes depend only on the dimension and on whether the series is long, so series share their compiled sampler. Widths and
lengthscales are in the standard units of `Frame`, which are sds of the state. `Dictionary` defines the shapes.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsde._functions.dictionary import (
    BUMP,
    KINK,
    MONOMIAL,
    NEGLIGIBLE_WEIGHT,
    PLAIN,
    STEP,
    WELL,
    Catalogue,
    Dictionary,
)
from jaxsde._functions.frame import Frame, Monomials, thinned
from jaxsde._functions.lowrank import LowRankFactor, farthest_points, pivoted_cholesky
from jaxsde._functions.waves import wave_kernels
from jaxsde._model.model import Model
from jaxsde._support.errors import InputError
from jaxsde.kernels import Gaussian, Matern
from jaxsde.trends import Polynomial

# The lengthscales on offer. For a scalar state they go down to that of a sharp well.
_SCALAR_LENGTHSCALES = (2.8, 2.0, 1.4, 1.0, 0.7, 0.5, 0.35, 0.25, 0.18, 0.12)
# In several dimensions, coarser grids keep the list of kernels short.
_COORDINATE_LENGTHSCALES = (1.4, 0.7, 0.35)  # for a kernel of one coordinate
_ADDITIVE_LENGTHSCALES = (1.2, 0.6)  # for the sum of such kernels
_PAIR_LENGTHSCALE = 1.2  # for a kernel of two coordinates
_JOINT_LENGTHSCALES = (2.4, 1.6, 1.1, 0.7)  # for a kernel of all the coordinates
_FINE_JOINT_LENGTHSCALES = (0.45, 0.3)  # for the same, in a long series
_LONG_SERIES = 8_000  # increments, from which those finer kernels can be told apart and are offered
_MAX_DIM_FOR_PAIRS = 6  # above it, there are too many pairs to offer each a kernel

# The rank of a kernel: enough for the shortest lengthscale on offer.
_SCALAR_RANK = 40
_RANK = 64
_FINE_RANK = 160
_CANDIDATES_PER_PIVOT = 8  # a kernel is factorised on this many well-spread states for each unit of rank
# The share of a kernel's variance that its factor may leave out. In several dimensions each digit costs far more rank.
_SCALAR_TOLERANCE = 1e-7
_TOLERANCE = 1e-4

_LINEAR_WEIGHT = 4.0  # in the prior, against each higher degree: nearly every drift has a linear part
_MAX_STATES = 20_000  # enough for the quantiles at which shapes are placed
_RANGE_QUANTILES = (0.002, 0.998)  # the range over which they are placed, which leaves out a few wild states
_RADIAL_WIDTH = 0.5  # a well in several coordinates at once needs data all round it, so none is narrower
_RADIAL_COVERAGE = 0.85  # the share of the data, from the middle out, on which those wells are placed

# Steps that are centred on the origin, as in dry friction or a relay. The prior favours a zero there. Without these it
# would favour only gentle ways through that zero, and its bands would miss a steep one.
_ORIGIN_STEP_WIDTHS = (1.0, 0.5, 0.25, 0.12, 0.06)
_ORIGIN_STEP_WEIGHT = 0.5  # of each, against 1 for all the wide steps of one width
_MAX_DIM_FOR_ORIGIN_STEPS = 3

_MAX_ORIGIN_DISTANCE = 6.0  # sds: from further off, the powers of x can hardly be told apart
# The mean of data that the user has centred may still miss 0, by the sum of these two:
_ONE_ROW_SHIFT = 4.0  # sds divided by the number of rows, since one row may be left out
_ROUNDING_SHIFT = 1e-4  # sds, since the values may be rounded to a few digits


class KernelSpec(NamedTuple):
    """A kernel that a dictionary is to offer.

    Attributes:
        summands: The kernel is the mean of one kernel for each of these sets of coordinates.
        lengthscale: Their common lengthscale.
        prior_weight: The kernel's weight against the others.
    """

    summands: list[tuple[int, ...]]
    lengthscale: float
    prior_weight: float


class Menu(NamedTuple):
    """What a dictionary is to hold.

    Attributes:
        shape_counts: For each family and each width, how many shapes lie along every coordinate.
        num_radial: The number of centres for wells and bumps in all the coordinates at once.
        kernels: The kernels of the Gaussian processes.
        rank: The most sections that a kernel may have.
        extra_steps: (axes + 1, count), further steps to put after the others, as in `Dictionary.steps`.
        plain_degree: The highest degree of the monomials about the user's origin, or 0 for none.
        has_waves: Whether there are also kernels for a drift that ripples (see `waves`).
    """

    shape_counts: dict[int, dict[float, int]]
    num_radial: int
    kernels: list[KernelSpec]
    rank: int
    extra_steps: np.ndarray | None = None
    plain_degree: int = 0
    has_waves: bool = False


class _ShapeGroup(NamedTuple):
    """Local shapes of one family and one width. An array that the family has no use for may be empty.

    Attributes:
        affine: (axes + 1, count), the coefficients of each shape's argument t on (u, 1).
        squared_distance: (2 axes + 1, count), those of its squared distance on (u², u, 1).
        width: Their width.
        prior_weight: The weight that they share, or None for the usual one of that width.
    """

    affine: np.ndarray
    squared_distance: np.ndarray
    width: float
    prior_weight: float | None = None


class _AtomGroup(NamedTuple):
    """The entries of some atoms in a `Catalogue`.

    Attributes:
        family: The family that they all belong to.
        widths: (count,), their widths, or the degrees of monomials.
        prior_weights: (count,), their weights within the family.
    """

    family: int
    widths: np.ndarray
    prior_weights: np.ndarray


class _KernelEntry(NamedTuple):
    """The entry of one kernel in a `Catalogue`.

    Attributes:
        columns: (r,), the dictionary's columns that are its sections.
        whitening: (r, r), from those to features with independent N(0, 1) weights.
        lengthscale: Its lengthscale.
        prior_weight: Its weight against the other kernels.
    """

    columns: np.ndarray
    whitening: np.ndarray
    lengthscale: float
    prior_weight: float


def _shape_counts(dim: int) -> tuple[dict[int, dict[float, int]], int]:
    """Return how many shapes of each family and width lie along a coordinate, and how many radial centres there are."""
    if dim == 1:
        counts = {
            STEP: {1.4: 5, 1.0: 7, 0.7: 9, 0.45: 11, 0.25: 17, 0.12: 29},
            KINK: {1.0: 5, 0.4: 9, 0.15: 13},
            WELL: {1.6: 5, 1.0: 7, 0.7: 11, 0.5: 15, 0.35: 21, 0.25: 27, 0.15: 31},
            BUMP: {1.6: 3, 1.0: 7, 0.5: 11, 0.3: 19, 0.15: 31},
        }
        return counts, 0
    if dim <= 3:
        by_width = {1.0: 5, 0.5: 9, 0.25: 15}
        return {STEP: by_width, KINK: {1.0: 3, 0.25: 7}, WELL: by_width, BUMP: by_width}, 32
    by_width = {1.0: 3, 0.4: 7}
    return {STEP: by_width, KINK: {0.4: 5}, WELL: by_width, BUMP: by_width}, 0


def _kernel_specs(dim: int, is_learned: bool, is_fine: bool) -> list[KernelSpec]:
    """Return the kernels on offer: one if the user gave a lengthscale, and otherwise a range of them."""
    all_coordinates = [tuple(range(dim))]
    if not is_learned:
        return [KernelSpec(all_coordinates, 1.0, 1.0)]
    if dim == 1:
        return [KernelSpec(all_coordinates, length, min(length, 2.0)) for length in _SCALAR_LENGTHSCALES]

    singles: list[tuple[int, ...]] = [(k,) for k in range(dim)]
    specs = []
    for single in singles:
        specs += [KernelSpec([single], length, length / (2 * dim)) for length in _COORDINATE_LENGTHSCALES]
    specs += [KernelSpec(singles, length, 1 / 4) for length in _ADDITIVE_LENGTHSCALES]
    if 2 < dim <= _MAX_DIM_FOR_PAIRS:
        pairs = list(itertools.combinations(range(dim), 2))
        specs += [KernelSpec([pair], _PAIR_LENGTHSCALE, 0.5 / len(pairs)) for pair in pairs]
    specs += [KernelSpec(all_coordinates, length, 1 / 4) for length in _JOINT_LENGTHSCALES]
    if is_fine:
        specs += [KernelSpec(all_coordinates, length, 1 / 4) for length in _FINE_JOINT_LENGTHSCALES]
    return specs


def _plain_degree(dim: int) -> int:
    """Return the highest degree of the monomials about the user's origin. It falls as they grow too many."""
    if dim <= 4:
        return 3
    return 2 if dim <= 7 else 1


def _state_menu(dim: int, is_learned: bool, num_states: int) -> Menu:
    """Return the menu for functions of a state. `is_learned` says whether the kernel's lengthscale is."""
    is_fine = dim > 1 and num_states >= _LONG_SERIES
    if dim == 1:
        rank = _SCALAR_RANK
    elif is_fine:
        rank = _FINE_RANK
    else:
        rank = _RANK
    shape_counts, num_radial = _shape_counts(dim)
    kernels = _kernel_specs(dim, is_learned, is_fine)
    return Menu(
        shape_counts, num_radial, kernels, rank, plain_degree=_plain_degree(dim), has_waves=is_learned and dim == 1
    )


def _affine(axis: int, centers: np.ndarray, width: float) -> np.ndarray:
    """Return the coefficients (axes + 1, count) on (u, 1) of t = (u[axis] - center[axis]) / width, for each centre."""
    slopes = np.zeros(centers.T.shape)
    slopes[axis] = 1
    return np.vstack([slopes, -centers[:, axis]]) / width


def _squared_distance(centers: np.ndarray, inverse_lengths: np.ndarray) -> np.ndarray:
    """Return the coefficients (2 axes + 1, count) on (u², u, 1) of the squared scaled distance from each centre."""
    weights = np.broadcast_to(inverse_lengths**2, centers.shape)
    return np.hstack([weights, -2 * weights * centers, np.sum(weights * centers**2, axis=1, keepdims=True)]).T


def _centers_along(frame: Frame, states: np.ndarray, coordinate: int, count: int) -> np.ndarray:
    """Return embedded centres (count, axes) along a coordinate, midway between even spacing and its quantiles."""
    offsets = states[:, coordinate] - frame.center[coordinate]
    period = frame.periods[coordinate]
    if period:
        offsets = offsets - period * np.round(offsets / period)
    probabilities = (np.arange(count) + 0.5) / count
    low, high = np.quantile(offsets, _RANGE_QUANTILES)
    centers = np.tile(frame.center, (count, 1))
    centers[:, coordinate] += (np.quantile(offsets, probabilities) + low + probabilities * (high - low)) / 2
    return frame.embed(centers)


def _radial_centers(frame: Frame, states: np.ndarray, count: int) -> np.ndarray:
    """Return embedded centres (count, axes) that are well spread over the inner part of the data."""
    embedded = frame.embed(states)
    squared_radii = np.sum(embedded**2, axis=1)
    # The margin keeps states that tie with the quantile, whatever the rounding.
    inner = embedded[squared_radii <= np.quantile(squared_radii, _RADIAL_COVERAGE) * (1 + 1e-9)]
    return inner[np.resize(farthest_points(inner, count), count)]


def _local_shapes(frame: Frame, states: np.ndarray, menu: Menu) -> dict[int, list[_ShapeGroup]]:
    """Place the menu's steps, kinks, wells and bumps on the states, and return them by family."""
    dim = len(frame.center)
    shapes: dict[int, list[_ShapeGroup]] = {STEP: [], KINK: [], WELL: [], BUMP: []}
    for coordinate, family in itertools.product(range(dim), shapes):
        for width, count in menu.shape_counts[family].items():
            centers = _centers_along(frame, states, coordinate, count)
            inverse_lengths = np.where(frame.axis_coordinates == coordinate, 1 / width, 0.0)
            squared_distance = _squared_distance(centers, inverse_lengths)
            shapes[family].append(_ShapeGroup(_affine(coordinate, centers, width), squared_distance, width))
    if menu.num_radial:
        centers = _radial_centers(frame, states, menu.num_radial)
        squared_distance = _squared_distance(centers, np.full(centers.shape[1], 1 / _RADIAL_WIDTH))
        for coordinate in range(dim):
            affine = _affine(coordinate, centers, _RADIAL_WIDTH)
            shapes[WELL].append(_ShapeGroup(affine, squared_distance, _RADIAL_WIDTH))
        shapes[BUMP].append(_ShapeGroup(np.empty(0), squared_distance, _RADIAL_WIDTH))
    if menu.extra_steps is not None:
        shapes[STEP].append(_ShapeGroup(menu.extra_steps, np.empty(0), 1.0))
    return shapes


def _origin_steps(frame: Frame, origin: np.ndarray, is_meaningful: bool) -> list[_ShapeGroup]:
    """Return steps along each coordinate that are centred on the origin, with no weight unless that is meaningful."""
    center, dim = frame.embed(origin[None]), len(origin)
    weight = _ORIGIN_STEP_WEIGHT if is_meaningful else 0.0
    places = itertools.product(range(dim if dim <= _MAX_DIM_FOR_ORIGIN_STEPS else 0), _ORIGIN_STEP_WIDTHS)
    return [_ShapeGroup(_affine(axis, center, width), np.empty(0), width, weight) for axis, width in places]


def _is_meaningful_origin(frame: Frame, origin: np.ndarray, states: np.ndarray) -> bool:
    """Return whether the user's origin may be a special point of the drift.

    It is not if it is far from the data. Nor is it if it is their mean: the data were then centred, and the drift of
    any stationary record is about 0 there, since it averages to 0 over the data.
    """
    is_far = (np.abs(frame.center - origin) > _MAX_ORIGIN_DISTANCE * frame.scale) & (frame.periods == 0)
    tolerance = _ONE_ROW_SHIFT * frame.scale / len(states) + _ROUNDING_SHIFT * frame.scale
    is_mean = np.abs(states.mean(axis=0) - origin) < tolerance
    return not is_far.any() and not is_mean.all()


def _monomial_atoms(monomials: Monomials) -> _AtomGroup:
    """Return the monomials as atoms. Those of one degree share its prior weight, and the constant has none."""
    degrees = monomials.powers.sum(axis=1)
    degree_weights = np.select([degrees == 0, degrees == 1], [0.0, _LINEAR_WEIGHT], default=1.0)
    return _AtomGroup(MONOMIAL, degrees.astype(float), degree_weights / np.bincount(degrees)[degrees])


def _plain_atoms(monomial_atoms: _AtomGroup, count: int, is_meaningful: bool) -> _AtomGroup:
    """Return `count` monomials about the user's origin as atoms, with no prior weight unless that origin is meaningful.

    They have the degrees and the weights of the usual monomials that follow the constant.
    """
    counterparts = slice(1, 1 + count)
    prior_weights = monomial_atoms.prior_weights[counterparts] if is_meaningful else np.zeros(count)
    return _AtomGroup(PLAIN, monomial_atoms.widths[counterparts], prior_weights)


def _shape_atoms(family: int, group: _ShapeGroup) -> _AtomGroup:
    """Return a group of local shapes as atoms, which share its prior weight equally."""
    count = max(group.affine.shape[-1], group.squared_distance.shape[-1])
    usual_weight = min(group.width, 1.0)  # a narrow shape is a bolder claim
    group_weight = usual_weight if group.prior_weight is None else group.prior_weight
    return _AtomGroup(family, np.full(count, group.width), np.full(count, group_weight / count))


def build_dictionary(
    model: Model, frame: Frame, states: np.ndarray, menu: Menu | None = None
) -> tuple[Dictionary, Catalogue]:
    """Place the functions of a menu on the states, and return their dictionary and its catalogue.

    Args:
        model: The model, for its kernel, which must be Gaussian or Matérn, and its polynomial trend.
        frame: The standard units of the states.
        states: (n, d), the points on which the functions are placed.
        menu: Which functions to include. The default is the one for a state of this dimension.
    """
    kernel = model.kernel
    trend = model.trend or Polynomial(0)
    assert isinstance(kernel, Gaussian | Matern) and isinstance(trend, Polynomial)
    if menu is None:
        menu = _state_menu(len(frame.center), kernel._learns_lengthscale, len(states))
    sample = thinned(states, _MAX_STATES)

    monomials = Monomials.of(frame, sample, trend.degree, trend.origin)
    atom_groups = [_monomial_atoms(monomials)]
    shapes = _local_shapes(frame, sample, menu)
    plain = None
    if plain_degree := min(menu.plain_degree, trend.degree):
        with_constant = Monomials.of(frame, sample, plain_degree, trend.origin or (0.0,))
        plain = replace(with_constant, powers=with_constant.powers[1:], norms=with_constant.norms[1:])
        is_meaningful = _is_meaningful_origin(frame, plain.frame.center, states)
        atom_groups.append(_plain_atoms(atom_groups[0], len(plain.norms), is_meaningful))
        shapes[STEP] += _origin_steps(frame, plain.frame.center, is_meaningful)
    for family, groups in shapes.items():
        atom_groups += [_shape_atoms(family, group) for group in groups]
    families = np.concatenate([np.full(len(group.widths), group.family) for group in atom_groups])
    widths = np.concatenate([group.widths for group in atom_groups])
    prior_weights = np.concatenate([group.prior_weights for group in atom_groups])

    atoms_only = Dictionary(
        frame,
        monomials,
        replace(kernel, lengthscale=1.0),
        steps=np.hstack([group.affine for group in shapes[STEP]]),
        kinks=np.hstack([group.affine for group in shapes[KINK]]),
        kink_widths=widths[families == KINK],
        wells=np.hstack([group.affine for group in shapes[WELL]]) * 2,  # so that t κ peaks near 1, as the others do
        sections=np.hstack([group.squared_distance for group in shapes[WELL] + shapes[BUMP]]),
        plain=plain,
    )
    dictionary, kernel_entries = _add_kernels(atoms_only, kernel, frame.embed(states), menu)
    columns, whitening, lengthscales, kernel_weights = map(np.array, zip(*kernel_entries, strict=True))
    atoms = np.arange(atoms_only.size)
    return dictionary, Catalogue(
        atoms, families, widths, prior_weights, columns, whitening, lengthscales, kernel_weights
    )


def _axis_lengthscales(kernel: Gaussian | Matern, frame: Frame) -> np.ndarray:
    """Return the user's lengthscale on each axis in standard units, or ones if the lengthscale is learned."""
    if kernel._learns_lengthscale:
        return np.ones(len(frame.axis_coordinates))
    dim = len(frame.center)
    if np.shape(kernel.lengthscale) not in ((), (dim,)):
        raise InputError(f"The kernel has {len(kernel.lengthscale)} lengthscales for {dim} column(s).")
    return (np.asarray(kernel.lengthscale) / frame.scale)[frame.axis_coordinates]


def _factorise(kernel: Gaussian | Matern, scaled: np.ndarray, max_rank: int, tolerance: float) -> LowRankFactor:
    """Return a low-rank factor of the kernel's Gram matrix at points that are measured in lengthscales."""

    def column(pivot: int) -> np.ndarray:
        """Return one column of the Gram matrix."""
        return kernel._profile(np.sum((scaled - scaled[pivot]) ** 2, axis=1))

    return pivoted_cholesky(np.ones(len(scaled)), column, max_rank, tolerance)


def _add_kernels(
    dictionary: Dictionary, kernel: Gaussian | Matern, embedded: np.ndarray, menu: Menu
) -> tuple[Dictionary, list[_KernelEntry]]:
    """Factorise each of the menu's kernels on the embedded states, and append the sections at its pivots.

    Returns:
        The longer dictionary, and the catalogue's entry for each kernel.
    """
    frame = dictionary.frame
    candidates = embedded[farthest_points(embedded, _CANDIDATES_PER_PIVOT * menu.rank)]
    axis_lengthscales = _axis_lengthscales(kernel, frame)
    tolerance = _SCALAR_TOLERANCE if len(frame.center) == 1 else _TOLERANCE

    sections = [dictionary.sections]
    next_column = dictionary.size
    entries = []
    loadings = []
    for summands, lengthscale, prior_weight in menu.kernels:
        columns = np.zeros(menu.rank, dtype=int)
        whitening = np.zeros((menu.rank, menu.rank))
        num_filled = 0
        for coordinates in summands:
            inverse_lengths = np.where(
                np.isin(frame.axis_coordinates, coordinates), 1 / (lengthscale * axis_lengthscales), 0.0
            )
            factor = _factorise(kernel, candidates * inverse_lengths, menu.rank // len(summands), tolerance)
            rank = len(factor.pivots)
            block = slice(num_filled, num_filled + rank)
            columns[block] = next_column + np.arange(rank)
            whitening[block, block] = factor.whitening() / np.sqrt(len(summands))
            sections.append(_squared_distance(candidates[factor.pivots], inverse_lengths))
            num_filled += rank
            next_column += rank
        entries.append(_KernelEntry(columns, whitening, lengthscale, prior_weight))
        loadings.append(factor.loading)  # for the waves, which arise only where each kernel has one summand
    if menu.has_waves:
        entries = _wave_entries(entries, candidates[:, 0], loadings, is_angle=bool(frame.periods.any())) + entries
    return replace(dictionary, sections=np.ascontiguousarray(np.hstack(sections))), entries


def _wave_entries(
    carriers: list[_KernelEntry], positions: np.ndarray, features: list[np.ndarray], *, is_angle: bool
) -> list[_KernelEntry]:
    """Return the entries of the kernels that ripple, each of which uses the sections of one of the `carriers`.

    `features` are the carriers' features at the `positions`, which are embedded values of a scalar state.
    """
    lengthscales = np.array([carrier.lengthscale for carrier in carriers])
    total_weight = np.sum([carrier.prior_weight for carrier in carriers])
    if is_angle:  # an angle's monomials are waves already
        total_weight = total_weight * NEGLIGIBLE_WEIGHT
    entries = []
    for wave in wave_kernels(positions, features, lengthscales, total_weight):
        carrier = carriers[wave.carrier]
        rank = len(carrier.columns)
        padded = np.pad(wave.combinations, [(0, rank - size) for size in wave.combinations.shape])
        entries.append(_KernelEntry(carrier.columns, carrier.whitening @ padded, wave.lengthscale, wave.prior_weight))
    return entries
