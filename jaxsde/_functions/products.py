"""Functions of the state and of its drivers, each the product of a column of one dictionary and a column of another.

The drivers are the other arguments of a drift: inputs, the time, or the phase of a forcing (see `Drive`). At given
drivers, or on average over them, a combination of such products is a function of the state on the first dictionary.

A product is named by a *pair* of indices: a column of the state's dictionary, and one of the drivers'. Column 0 of each
is the constant, so a pair with a 0 depends on the drivers alone or on the state alone.

The state has s coordinates, and there are p drivers. A *break* is an abrupt change of the drift at one time. A *pilot*
is a rough point estimate of the SDE, about which the likelihood is linearised.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxsde._functions.dictionary import (
    BUMP,
    DRIVEN,
    KINK,
    MONOMIAL,
    NEGLIGIBLE_WEIGHT,
    PLAIN,
    STEP,
    WELL,
    Catalogue,
    Dictionary,
)
from jaxsde._functions.drive import Drive
from jaxsde._functions.field import NUMBERS_PER_COLUMN, Field, blocks
from jaxsde._functions.menu import KernelSpec, Menu, build_dictionary
from jaxsde._model.model import Model
from jaxsde._support.arrays import Array, namespace

# The drivers' dictionary. Widths and lengthscales are in sds of a driver.
_SHAPE_COUNTS = {STEP: {1.0: 3, 0.4: 7, 0.12: 13}, KINK: {0.4: 5}, WELL: {0.7: 5}, BUMP: {1.0: 3, 0.35: 9}}
_SOLE_DRIVER_LENGTHSCALES = (1.4, 0.6, 0.22)
_COORDINATE_LENGTHSCALES = (1.0, 0.3)  # for a kernel of one driver among several
_ADDITIVE_LENGTHSCALE = 0.8  # for the sum of such kernels
_RANK = 24  # of a kernel: enough for the shortest of those lengthscales
_RANK_IN_PRODUCT = 6  # enough for the longest

_STATE_LENGTHSCALES = (1.0, 0.5)  # of the state's kernels that are joined with the drivers'
# The narrowest shape of the state that a driver may multiply. A drivers' kernel must be longer to vary the slopes.
_MIN_WIDTH_IN_PRODUCT = 0.45
_MIN_SMOOTH_WIDTH = 0.75 * _MIN_WIDTH_IN_PRODUCT  # the narrowest shape of a driver that a noise may follow
_MAX_PILOT_INTERACTIONS = 8  # products of state and driver in a first pilot, which has to stay small
# A group of products with at most this prior weight is dropped if it is larger than this, lest many coordinates crowd
# out the other atoms.
_UNLIKELY_GROUP_WEIGHT = 0.1
_MAX_UNLIKELY_GROUP_SIZE = 160
_RULED_OUT = 1e-100  # a prior weight below this is zero, or has been multiplied by `NEGLIGIBLE_WEIGHT`

# The prior weights of the kinds of Gaussian process, relative to that of the drivers' kernel that they are made from:
_DRIVER_ALONE_WEIGHT = 0.4  # f(drivers)
_SUM_WEIGHT = 0.3  # f(drivers) + g(state)
_PRODUCT_WEIGHT = 0.2  # f(drivers, state), with the product of the two kernels
_VARYING_SLOPES_WEIGHT = 0.15  # linear in the state, with coefficients that depend on the drivers
# and relative to that of all the state's kernels:
_BREAK_WEIGHT = 0.05  # a different g(state) on each side of a break


@dataclass(frozen=True, eq=False)
class Products:
    """A basis of products of a function of the state and a function of the drivers.

    Its points are states followed by drivers. Its first columns are all those of `state`, each times the constant.

    Attributes:
        state: The functions of the state.
        driver: The functions of the drivers.
        pairs: (2, size), the column of `state` and the column of `driver` in each product.
    """

    state: Dictionary
    driver: Dictionary
    pairs: np.ndarray

    @property
    def size(self) -> int:
        """Return the number of columns."""
        return self.pairs.shape[1]

    @property
    def state_dim(self) -> int:
        """Return the number of a point's coordinates that belong to the state."""
        return len(self.state.frame.center)

    def __call__(self, points: Array) -> Array:
        """Return the value of each product at each of the points (k, s + p): (k, size)."""
        state_values = self.state(points[:, : self.state_dim])
        if self.size == self.state.size:
            return state_values
        state_columns, driver_columns = self.pairs[:, self.state.size :]  # the first are the state's functions alone
        driver_values = self.driver(points[:, self.state_dim :])
        products = state_values.take(state_columns, axis=1) * driver_values.take(driver_columns, axis=1)
        return namespace(products).concatenate([state_values, products], axis=1)


def mean_columns(dictionary: Dictionary, points: np.ndarray) -> np.ndarray:
    """Return the mean of each column of a dictionary over the points: (size,)."""
    block_sums = [dictionary(block).sum(axis=0) for block in blocks(points, NUMBERS_PER_COLUMN * dictionary.size)]
    return np.sum(block_sums, axis=0) / len(points)


def average_over_drivers(field: Field, drivers: np.ndarray) -> Field:
    """Return a field of products as a function of the state alone, by averaging it over some drivers (k, p)."""
    assert isinstance(field.basis, Products) and field.columns is not None
    state_columns, driver_columns = field.basis.pairs[:, field.columns]
    coefficients = field.coefficients * mean_columns(field.basis.driver, drivers)[driver_columns]
    return Field(field.basis.state, coefficients, state_columns, field.known)


def average_over_states(field: Field, states: np.ndarray) -> Field:
    """Return a field of products as a function of the drivers alone, by averaging it over some states (k, s).

    Any known drift is left out.
    """
    assert isinstance(field.basis, Products) and field.columns is not None
    state_columns, driver_columns = field.basis.pairs[:, field.columns]
    coefficients = field.coefficients * mean_columns(field.basis.state, states)[state_columns]
    return Field(field.basis.driver, coefficients, driver_columns)


def _driver_kernels(num_drivers: int) -> list[KernelSpec]:
    """Return the kernels on offer: some for each driver, and their sum if there are several drivers."""
    singles: list[tuple[int, ...]] = [(k,) for k in range(num_drivers)]
    lengthscales = _SOLE_DRIVER_LENGTHSCALES if num_drivers == 1 else _COORDINATE_LENGTHSCALES
    kernels = []
    for single in singles:
        kernels += [KernelSpec([single], length, length**0.5) for length in lengthscales]
    if num_drivers > 1:
        kernels.append(KernelSpec(singles, _ADDITIVE_LENGTHSCALE, 1.0))
    return kernels


class DriverFunctions(NamedTuple):
    """The functions of the drivers that are on offer.

    Attributes:
        dictionary: The functions.
        catalogue: Their atoms and kernels, with prior weights.
        breaks: The columns that step at the likely times of a break in the drift, earliest first.
        bounds: (2, p), the range of each driver.
    """

    dictionary: Dictionary
    catalogue: Catalogue
    breaks: np.ndarray
    bounds: np.ndarray

    @classmethod
    def of(cls, drive: Drive, sample: np.ndarray, breaks: np.ndarray) -> "DriverFunctions":
        """Place the functions on a sample (n, p) of the drivers. `breaks` (2, B) has each break's time and width."""
        frame = drive.frame(sample)
        break_times, break_widths = breaks
        num_breaks = len(break_times)
        break_steps = None
        if drive.changing:
            # Each is tanh((time - break time) / width), written in terms of the embedded drivers.
            time_axis = drive.inputs
            time_since_break = np.zeros((len(frame.axis_coordinates) + 1, num_breaks))
            time_since_break[time_axis] = frame.scale[time_axis]
            time_since_break[-1] = frame.center[time_axis] - break_times
            break_steps = time_since_break / break_widths
        menu = Menu(_SHAPE_COUNTS, 0, _driver_kernels(drive.size), _RANK, extra_steps=break_steps)
        dictionary, catalogue = build_dictionary(Model.default(), frame, sample, menu)
        end_of_steps = len(dictionary.monomials.norms) + dictionary.steps.shape[1]
        return cls(dictionary, catalogue, np.arange(end_of_steps - num_breaks, end_of_steps), drive.bounds(sample))

    def powers(self, *degrees: int) -> np.ndarray:
        """Return the columns that are monomials of these degrees in a single driver."""
        powers = self.dictionary.monomials.powers
        has_one_driver = self.dictionary.depends_on[: len(powers)].sum(axis=1) == 1
        return np.flatnonzero(np.isin(powers.sum(axis=1), degrees) & has_one_driver)

    @property
    def likeliest_break(self) -> np.ndarray:
        """Return the column of the median break, in an array that is empty if there are no breaks."""
        middle = len(self.breaks) // 2
        return self.breaks[middle : middle + 1]

    def pilot_pairs(self, num_axes: int, num_monomials: int) -> np.ndarray:
        """Return the pairs (2, m) of the products that a first pilot has.

        They are low powers of each driver and the likeliest break; and the linear ones among those, times as many of
        the state's monomials as can be afforded: all, the linear ones, or none.

        Args:
            num_axes: The number of axes of the embedded state.
            num_monomials: The number of monomials of the state in the pilot, with the constant.
        """
        num_drivers = self.bounds.shape[1]
        linear = np.append(self.powers(1), self.likeliest_break)
        nonlinear = self.powers(2, 3) if num_drivers <= 2 else self.powers(2)
        num_multiplied = next(
            count for count in (num_monomials - 1, num_axes, 0) if count * len(linear) <= _MAX_PILOT_INTERACTIONS
        )
        driver_alone = _all_pairs([0], np.append(linear, nonlinear))
        return np.hstack([driver_alone, _all_pairs(1 + np.arange(num_multiplied), linear)])


def _all_pairs(state_columns: Array, driver_columns: Array) -> np.ndarray:
    """Return every pair (2, m) of one of the state's columns and one of the drivers'. The latter vary fastest."""
    return np.stack(np.meshgrid(state_columns, driver_columns, indexing="ij")).reshape(2, -1).astype(int)


class _ProductAtoms(NamedTuple):
    """A group of products that the sampler may choose singly.

    Attributes:
        pairs: (2, m), the products.
        prior_weights: (m,), the weight of each.
        is_smooth: Whether they are smooth enough for a noise.
    """

    pairs: np.ndarray
    prior_weights: np.ndarray
    is_smooth: bool


def _degrees(catalogue: Catalogue) -> np.ndarray:
    """Return the degree of each atom of the `MONOMIAL` family, and -1 for any other."""
    return np.where(catalogue.family == MONOMIAL, catalogue.width, -1)


def _product_atoms(state: Catalogue, drivers: DriverFunctions, is_allowed: np.ndarray) -> Iterator[_ProductAtoms]:
    """Yield the groups of atoms that depend on the drivers, using only the drivers' columns that `is_allowed` marks."""
    state_degrees = _degrees(state)
    constant = [0]
    state_linear = np.flatnonzero(state_degrees == 1)
    state_nonlinear = np.flatnonzero(np.isin(state_degrees, (2, 3)))
    state_shapes = np.flatnonzero(
        (state_degrees < 0) & (state.family != PLAIN) & (state.width >= _MIN_WIDTH_IN_PRODUCT)
    )

    driver_degrees = _degrees(drivers.catalogue)
    linear = drivers.powers(1)
    quadratic = np.flatnonzero(driver_degrees == 2)
    cubic = np.flatnonzero(driver_degrees == 3)
    shapes = np.setdiff1d(np.flatnonzero(driver_degrees < 0), drivers.breaks)
    is_wide = drivers.catalogue.width[shapes] >= _MIN_SMOOTH_WIDTH

    # A driver most often adds to the drift, and next most often changes its slope in the state.
    for state_columns, driver_columns, is_smooth, group_weight in [
        (constant, linear, True, 0.26),
        (constant, quadratic, True, 0.07),
        (constant, cubic, False, 0.03),
        (constant, shapes[is_wide], True, 0.08),
        (constant, shapes[~is_wide], False, 0.03),
        (constant, drivers.breaks, False, 0.14),
        (state_linear, linear, True, 0.18),
        (state_linear, drivers.breaks, False, 0.07),
        (state_linear, quadratic, False, 0.03),
        (state_nonlinear, np.append(linear, drivers.likeliest_break), False, 0.06),
        (state_shapes, drivers.likeliest_break if len(drivers.breaks) else linear, False, 0.05),
    ]:
        pairs = _all_pairs(state_columns, driver_columns[is_allowed[driver_columns]])
        size = pairs.shape[1]
        if size == 0 or (size > _MAX_UNLIKELY_GROUP_SIZE and group_weight <= _UNLIKELY_GROUP_WEIGHT):
            continue
        # The constant has no prior weight as an atom, but is not ruled out.
        is_possible = (state.atom_prior[pairs[0]] > _RULED_OUT) | (pairs[0] == 0)
        yield _ProductAtoms(pairs, group_weight / size * np.where(is_possible, 1, NEGLIGIBLE_WEIGHT), is_smooth)


class _Process(NamedTuple):
    """A Gaussian process of low rank, on products of the state's columns and the drivers'.

    Attributes:
        pairs: (2, r), the products.
        whitening: (r, r), the matrix that takes them to features with independent N(0, 1) weights.
    """

    pairs: np.ndarray
    whitening: np.ndarray

    @classmethod
    def of_state(cls, columns: np.ndarray, whitening: np.ndarray) -> "_Process":
        """Return a process on columns of the state's dictionary."""
        return cls(np.stack([columns, np.zeros_like(columns)]), whitening)

    @classmethod
    def of_drivers(cls, columns: np.ndarray, whitening: np.ndarray) -> "_Process":
        """Return a process on columns of the drivers' dictionary."""
        return cls(np.stack([np.zeros_like(columns), columns]), whitening)

    def plus(self, other: "_Process") -> "_Process":
        """Return the process whose kernel is the mean of the two kernels."""
        return _Process(np.hstack([self.pairs, other.pairs]), block_diag(self.whitening, other.whitening) / np.sqrt(2))

    def times(self, driver: "_Process") -> "_Process":
        """Return the process whose kernel is the product of this one, of the state, and one of the drivers."""
        return _Process(_all_pairs(self.pairs[0], driver.pairs[1]), np.kron(self.whitening, driver.whitening))


def _kernel_factor(catalogue: Catalogue, kernel: int, rank: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns and the whitening of a kernel, cut to `rank`: a factor's first pivots are a factor too."""
    return catalogue.columns[kernel, :rank], catalogue.whitening[kernel, :rank, :rank]


def _independent_factor(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns, and a whitening that gives them independent weights whose variances add up to 1."""
    return columns, np.eye(len(columns)) / np.sqrt(len(columns))


def _nearest_kernel(catalogue: Catalogue, lengthscale: float) -> int:
    """Return the kernel whose lengthscale is nearest. Of those that tie it is the last, that of all the coordinates."""
    from_end = int(np.argmin(np.abs(np.log(catalogue.lengthscale[::-1] / lengthscale))))
    return len(catalogue.lengthscale) - 1 - from_end


def _product_processes(
    state: Catalogue, drivers: DriverFunctions, is_allowed: np.ndarray
) -> Iterator[tuple[_Process, float, float]]:
    """Yield the Gaussian processes that depend on the drivers, each with its shortest lengthscale and prior weight.

    Together they weigh about as much as the state's kernels. `is_allowed` marks the drivers' columns that may be used.
    """
    driver = drivers.catalogue
    max_rank = state.columns.shape[1] + _RANK
    total_weight = state.kernel_prior.sum()
    driver_kernels = np.flatnonzero(is_allowed[driver.columns].all(axis=1))
    has_sole_driver = len(driver.columns) == len(_SOLE_DRIVER_LENGTHSCALES)
    state_lengthscales = _STATE_LENGTHSCALES if has_sole_driver else _STATE_LENGTHSCALES[:1]
    state_kernels = [_nearest_kernel(state, lengthscale) for lengthscale in state_lengthscales]
    # What is ruled out for the state alone is ruled out in any combination.
    weight_factors = np.where(state.kernel_prior > _RULED_OUT, 1.0, NEGLIGIBLE_WEIGHT)
    affine_columns = np.flatnonzero((state.family == MONOMIAL) & (state.width <= 1))

    def state_process(kernel: int, rank: int | None = None) -> _Process:
        """Return the process of one of the state's kernels."""
        return _Process.of_state(*_kernel_factor(state, kernel, rank))

    def driver_process(kernel: int, rank: int | None = None) -> _Process:
        """Return the process of one of the drivers' kernels."""
        return _Process.of_drivers(*_kernel_factor(driver, kernel, rank))

    for c in driver_kernels.tolist():
        lengthscale = driver.lengthscale[c]
        weight = total_weight * driver.kernel_prior[c] / driver.kernel_prior[driver_kernels].sum()
        yield driver_process(c), lengthscale, _DRIVER_ALONE_WEIGHT * weight
        for k in state_kernels:
            shortest = min(lengthscale, state.lengthscale[k])
            additive = state_process(k).plus(driver_process(c))
            yield additive, shortest, _SUM_WEIGHT * weight * weight_factors[k] / len(state_kernels)
            if lengthscale == driver.lengthscale.max():
                joint = state_process(k, max_rank // _RANK_IN_PRODUCT).times(driver_process(c, _RANK_IN_PRODUCT))
                yield joint, shortest, _PRODUCT_WEIGHT * weight * weight_factors[k]
        if lengthscale > _MIN_WIDTH_IN_PRODUCT and lengthscale != _ADDITIVE_LENGTHSCALE:
            affine = _Process.of_state(*_independent_factor(affine_columns))
            varying_slopes = affine.times(driver_process(c, max_rank // len(affine_columns)))
            yield varying_slopes, lengthscale, _VARYING_SLOPES_WEIGHT * weight

    if is_allowed[drivers.breaks].any():
        two_regimes = _Process.of_drivers(*_independent_factor(np.append(0, drivers.likeliest_break)))
        for k in state_kernels:
            broken = state_process(k, max_rank // 2).times(two_regimes)
            yield broken, state.lengthscale[k], _BREAK_WEIGHT * total_weight * weight_factors[k]


def with_drivers(
    state: Dictionary, catalogue: Catalogue, drivers: DriverFunctions, num_drivers: int
) -> tuple[Products, Catalogue]:
    """Extend the state's dictionary and catalogue by the atoms and kernels that use the first `num_drivers` drivers."""
    column_of_pair = {(column, 0): column for column in range(state.size)}

    def columns_of(pairs: np.ndarray) -> np.ndarray:
        """Return the column of each product, and give the next free one to any that is new."""
        return np.array([column_of_pair.setdefault(pair, len(column_of_pair)) for pair in map(tuple, pairs.T.tolist())])

    if num_drivers:
        is_allowed = drivers.dictionary.depends_on[:, num_drivers:].sum(axis=1) == 0
        groups = list(_product_atoms(catalogue, drivers, is_allowed))
        atoms = columns_of(np.hstack([group.pairs for group in groups]))
        smoothness = np.concatenate([np.full(len(group.prior_weights), float(group.is_smooth)) for group in groups])

        processes, lengthscales, kernel_weights = zip(*_product_processes(catalogue, drivers, is_allowed), strict=True)
        sections = np.pad(catalogue.columns, ((0, len(processes)), (0, _RANK)))
        whitening = np.pad(catalogue.whitening, ((0, len(processes)), (0, _RANK), (0, _RANK)))
        for c, process in enumerate(processes, len(catalogue.columns)):
            rank = len(process.whitening)
            sections[c, :rank] = columns_of(process.pairs)
            whitening[c, :rank, :rank] = process.whitening

        catalogue = Catalogue(
            np.append(catalogue.atoms, atoms),
            np.append(catalogue.family, np.full(len(atoms), DRIVEN)),
            np.append(catalogue.width, smoothness),
            np.concatenate([catalogue.atom_prior, *(group.prior_weights for group in groups)]),
            sections,
            whitening,
            np.append(catalogue.lengthscale, lengthscales),
            np.append(catalogue.kernel_prior, kernel_weights),
        )
    all_pairs = np.array(list(column_of_pair), dtype=np.int32).T.copy()
    return Products(state, drivers.dictionary, all_pairs), catalogue
