"""The small basis of functions on which a first pilot is fitted, and on which the sets of effects are weighed.

It has monomials, which are as good as free, and bumps along each coordinate, whose prior sd the data choose. So a drift
of any shape is followed roughly, and pays for that shape.

The noise has only monomials. The filter averages it over the state, so it could hardly tell narrow bumps from none, and
the rounds would keep whatever ripples the first pilot had. Only where it dies out at a wall does it get *dips*: bumps
of several widths on that wall, which together follow the logarithm of the distance.
"""

from dataclasses import dataclass

import numpy as np

from jaxsde._functions.domain import Domain
from jaxsde._functions.frame import Monomials, thinned
from jaxsde._functions.noise_field import num_covariance_parameters
from jaxsde._functions.products import DriverFunctions
from jaxsde._functions.sketch import Sketch, product_features
from jaxsde._functions.sketch_terms import (
    MAX_DEGREE,
    Columns,
    Terms,
    concatenate_columns,
    driver_terms,
    monomial_columns,
)
from jaxsde._model.effects.form import Walls

_MAX_DRIFT_MONOMIALS, _MAX_NOISE_MONOMIALS = 160, 30  # over all equations; the degrees fall to keep within these
_MAX_NOISE_DEGREE = 2
_BUMPS_PER_COORDINATE = {1: 16, 2: 8, 3: 6, 4: 4}  # by the number of coordinates; with more, there are none
_BUMP_QUANTILES = (0.003, 0.997)  # of a coordinate, between which its bumps are spread
_DIP_WIDTHS = (0.02, 0.1, 0.5)  # in sds of the state
_DIP_SCALE = 5.0  # times the prior sd of a monomial: a log variance needs far more of a dip
_MAX_STATES = 5_000


@dataclass(frozen=True, eq=False)
class CoreBasis:
    """T functions of the state and any drivers. The first is the constant, and the next are the linear monomials.

    Attributes:
        state: The functions of the state that they are made of.
        driver: Those of the drivers, or None.
        pairs: (2, T), the function of each kind that each multiplies.
        is_bump: (T,), whether each is a bump.
        noise_terms: Those of them that the noise has too.
        monomials: The monomials, with which `state` begins.
    """

    state: Terms
    driver: Terms | None
    pairs: np.ndarray
    is_bump: np.ndarray
    noise_terms: np.ndarray
    monomials: Monomials

    @property
    def size(self) -> int:
        """The number T of functions."""
        return len(self.is_bump)

    @property
    def noise_shape_scales(self) -> np.ndarray:
        """The factor on the prior sd of each of the noise's terms but the constant."""
        return np.where(self.is_bump[self.noise_terms[1:]], _DIP_SCALE, 1.0)

    @property
    def dips(self) -> np.ndarray:
        """The places of the dips among the functions. They are too narrow for the drift."""
        return self.noise_terms[self.is_bump[self.noise_terms]]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the values (k, T) at points (k, s + p)."""
        driver = None if self.driver is None else self.driver.take(self.pairs[1])
        return product_features(self.state.take(self.pairs[0]), driver, points)

    def sketch(self, weights: np.ndarray, limits: np.ndarray | None = None, *, padded: bool) -> Sketch:
        """Return the function with these weights on the first columns; if `padded`, in the standard size."""
        return Sketch.of(self.state, self.driver, self.pairs[:, : len(weights)], weights, limits, padded=padded)


def _bumps(domain: Domain, count: int) -> Columns:
    """Return so many Gaussian bumps along each coordinate of the state."""
    frame, states = domain.frame, thinned(domain.states, _MAX_STATES)
    num_axes = len(frame.axis_coordinates)
    distances = []
    for k in range(domain.dim if count else 0):
        places = np.tile(frame.center, (count, 1))
        low, high = np.quantile(states[:, k], _BUMP_QUANTILES)
        places[:, k] = np.linspace(low, high, count)
        precision = (frame.scale[k] / max(places[1, k] - places[0, k], 1e-3 * frame.scale[k])) ** 2
        precisions = np.where(frame.axis_coordinates == k, precision, 0.0)  # an angle has two axes
        for center in frame.embed(places):
            distances.append(np.concatenate([precisions, -2 * precisions * center, [precisions @ center**2]]))
    factors = np.zeros((MAX_DEGREE, num_axes + 1, len(distances)))
    factors[:, -1] = 1
    return Columns(factors, np.reshape(distances, (-1, 2 * num_axes + 1)).T, np.zeros(len(distances)))


def _dips(domain: Domain, walls: Walls | None) -> Columns:
    """Return the dips at each wall where the noise dies out."""
    frame = domain.frame
    num_axes = len(frame.axis_coordinates)
    distances = []
    dies_out = np.zeros((2, 0)) if walls is None else walls.stills_noise
    for side, k in np.argwhere(dies_out):
        assert walls is not None
        center = (walls.positions[side, k] - frame.center[k]) / frame.scale[k]
        for width in _DIP_WIDTHS:
            precisions = np.where(frame.axis_coordinates == k, width**-2, 0.0)
            distances.append(np.concatenate([precisions, -2 * precisions * center, [center**2 / width**2]]))
    factors = np.zeros((MAX_DEGREE, num_axes + 1, len(distances)))
    factors[:, -1] = 1
    return Columns(factors, np.reshape(distances, (-1, 2 * num_axes + 1)).T, np.zeros(len(distances)))


def core_basis(
    domain: Domain, drivers: DriverFunctions | None, *, constant_noise: bool, walls: Walls | None = None
) -> CoreBasis:
    """Return the basis for the states of a domain, which has these walls."""
    dim = domain.dim - domain.num_velocities
    num_noise_parameters = num_covariance_parameters(dim)
    by_degree = [Monomials.of(domain.frame, domain.states, degree) for degree in range(MAX_DEGREE + 1)]
    counts = np.array([len(monomials.norms) for monomials in by_degree])
    degree = max(1, int(np.sum(dim * counts <= _MAX_DRIFT_MONOMIALS)) - 1)
    noise_degree = min(
        degree, _MAX_NOISE_DEGREE, int(np.sum(num_noise_parameters * counts[1:] <= _MAX_NOISE_MONOMIALS))
    )

    bumps = _bumps(domain, _BUMPS_PER_COORDINATE.get(domain.dim, 0))
    dips = _dips(domain, None if constant_noise else walls)
    columns = concatenate_columns(monomial_columns(by_degree[degree]), bumps, dips)
    index = np.arange(len(columns.step))
    is_bump = index >= counts[degree]
    noise_terms = np.append(
        index[: 1 if constant_noise else counts[noise_degree]], index[len(index) - len(dips.step) :]
    )
    pairs = np.outer([1, 0], index)
    if drivers is not None:
        pairs = np.hstack([pairs, drivers.pilot_pairs(len(domain.frame.axis_coordinates), counts[degree])])
    return CoreBasis(
        state=Terms.of(domain.frame, columns, domain.padded_bounds),
        driver=drivers and driver_terms(drivers.dictionary, drivers.bounds),
        pairs=pairs,
        is_bump=np.pad(is_bump, (0, pairs.shape[1] - len(is_bump))),
        noise_terms=noise_terms,
        monomials=by_degree[degree],
    )
