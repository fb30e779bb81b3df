"""A close copy of a function in a few columns, cheap enough to evaluate inside a filter.

Its sizes depend only on the dimension, and it is a pytree, so one compiled filter serves every pilot and every series.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.domain import Domain
from jaxsde._functions.frame import Frame, Monomials
from jaxsde._functions.lowrank import spread_subset
from jaxsde._functions.products import Products
from jaxsde._functions.tables import unbounded
from jaxsde._functions.tiles import affine_rows, quadratic_rows, run_compiled
from jaxsde._support.arrays import Array, namespace, product

_COLUMNS = {1: 24, 2: 80, 3: 96}  # by the number of axes: enough for a drift and a noise that both have some detail
_COLUMNS_AN_AXIS = 28  # beyond
_GUIDES = 6  # of many functions, those by which the columns are chosen
_TILE = 2_048  # points
_DRIVEN_COLUMNS = 24  # more, where there are drivers
_POINTS_A_COORDINATE = 500  # at which a copy is fitted; a fifth as many again are taken from far out
_FAR_WEIGHT = 0.1  # of those, which only have to keep the copy from running wild
_TOLERANCE = 5e-4  # the root mean square error, in the sds of one step
_INDEPENDENT = 1e-9  # the least share of its square that a column must add, or its weight would be all rounding
_OVERSHOOT = 0.5  # of the target's range: how far beyond it the copy may go, between the points that it was fitted on


class Columns(NamedTuple):
    """Each is a b c exp(-q/2) + step · tanh a, with a, b and c affine in the embedded state u, and q in (u², u)."""

    factors: Array  # (3, axes + 1, K)
    distance: Array  # (2 axes + 1, K)
    step: Array  # (K,), 0 or 1

    def __call__(self, embedded: Array) -> Array:
        xp = namespace(self, embedded)
        affine = xp.concatenate([embedded, xp.ones_like(embedded[:, :1])], axis=1)
        a, b, c = (product(affine, factor) for factor in self.factors)
        square = product(xp.concatenate([embedded**2, affine], axis=1), self.distance)
        return a * b * c * xp.exp(-0.5 * square) + self.step[None] * xp.tanh(a)

    def tile(self, axes: Array) -> Array:
        """The same, with points along the last axis."""
        a, b, c = (affine_rows(factor, axes) for factor in self.factors)
        return a * b * c * jnp.exp(-0.5 * quadratic_rows(self.distance, axes)) + self.step[:, None] * jnp.tanh(a)

    def take(self, chosen: np.ndarray) -> "Columns":
        return Columns(*(part[..., chosen] for part in self))


def _joined(*parts: Columns) -> Columns:
    return Columns(*(np.concatenate(own, axis=-1) for own in zip(*parts, strict=True)))


def monomial_columns(monomials: Monomials) -> Columns:
    """Of degree 3 at most."""
    count, axes = monomials.powers.shape
    factors = np.zeros((3, axes + 1, count))
    for j, powers in enumerate(monomials.powers):
        factors[np.arange(3), np.append(np.repeat(np.arange(axes), powers), [axes] * 3)[:3], j] = 1
    factors[0] /= monomials.norms
    return Columns(factors, np.zeros((2 * axes + 1, count)), np.zeros(count))


def dictionary_columns(dictionary: Dictionary, cubics: Monomials) -> Columns:
    """Cubics, and the dictionary's steps and sections."""
    (size, steps), sections = dictionary.steps.shape, dictionary.sections.shape[1]
    stepped, enveloped = np.zeros((3, size, steps)), np.zeros((3, size, sections))
    stepped[0], enveloped[:, -1] = dictionary.steps, 1
    enveloped[0, :, : dictionary.wells.shape[1]] = dictionary.wells
    return _joined(
        monomial_columns(cubics),
        Columns(stepped, np.zeros((2 * size - 1, steps)), np.ones(steps)),
        Columns(enveloped, dictionary.sections, np.zeros(sections)),
    )


def _places(dictionary: Dictionary, columns: Columns) -> np.ndarray:
    """Where each column of a dictionary is among its `dictionary_columns`; -1 for those that are left out."""
    monomials = len(dictionary.monomials.norms)
    steps = dictionary.steps.shape[1]
    sections = dictionary.sections.shape[1]
    cubics = len(columns.step) - steps - sections
    own = np.where(np.arange(monomials) < cubics, np.arange(monomials), -1)
    own = np.pad(own, (0, len(dictionary.powers) - monomials), constant_values=-1)
    return np.concatenate(
        [own, cubics + np.arange(steps), np.full(dictionary.kinks.shape[1], -1), cubics + steps + np.arange(sections)]
    )


@dataclass(frozen=True)
class Terms:
    """Columns, as functions of points in the user's units."""

    center: Array
    scale: Array
    columns: Columns
    bounds: Array  # (2, coordinates), beyond which they are constant
    periods: tuple[float, ...]

    @classmethod
    def of(cls, frame: Frame, columns: Columns, bounds: np.ndarray) -> "Terms":
        return cls(frame.center, frame.scale, columns, bounds, tuple(frame.periods.tolist()))

    def take(self, chosen: np.ndarray) -> "Terms":
        return replace(self, columns=self.columns.take(chosen))

    def embed(self, points: Array) -> Array:
        inside = namespace(self, points).clip(points, self.bounds[:1], self.bounds[1:])
        return Frame(self.center, self.scale, np.array(self.periods)).embed(inside)

    def __call__(self, points: Array) -> Array:
        return self.columns(self.embed(points))


@dataclass(frozen=True)
class Sketch:
    """Its points are states, followed by their drivers if there are any."""

    state: Terms
    driver: Terms | None  # each multiplies one of the state's
    weights: Array  # (K, outputs)
    limits: Array  # (2, outputs)

    @classmethod
    def of(
        cls,
        state: Terms,
        driver: Terms | None,
        pairs: np.ndarray,
        weights: np.ndarray,
        limits: np.ndarray | None = None,
    ) -> "Sketch":
        """`pairs` (2, K) chooses from the two."""
        limits = unbounded(weights.shape[1]) if limits is None else limits
        spare = max(0, _size(state, driver) - len(weights))
        first, second = np.pad(pairs, ((0, 0), (0, spare)))
        return cls(state.take(first), driver and driver.take(second), np.pad(weights, ((0, spare), (0, 0))), limits)

    def inside(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, *np.hstack([own.bounds for own in (self.state, self.driver) if own]))

    def terms(self, points: np.ndarray, count: int) -> np.ndarray:
        """The first columns, which are monomials."""
        first, size = np.arange(count), len(self.state.periods)
        state = self.state.take(first)
        a, b, c = np.column_stack([state.embed(points[:, :size]), np.ones(len(points))]) @ state.columns.factors
        return a * b * c * (self.driver.take(first)(points[:, size:]) if self.driver else 1)

    def _by_tiles(self, points: np.ndarray) -> np.ndarray:
        size = len(self.state.periods)
        sides = [(self.state, points[:, :size]), *([(self.driver, points[:, size:])] if self.driver else [])]
        axes = [np.pad(terms.embed(own).T, ((0, 0), (0, -len(points) % _TILE)), "edge") for terms, own in sides]
        columns = [terms.columns for terms, _ in sides]
        tiles = (
            run_compiled(_tile_values, columns, self.weights, [own[:, first : first + _TILE] for own in axes])
            for first in range(0, len(points), _TILE)
        )
        return np.clip(np.hstack(list(tiles)).T[: len(points)], *self.limits)

    def __call__(self, points: Array) -> Array:
        if namespace(self, points) is np and len(points) >= _TILE // 2:
            return self._by_tiles(points)
        values = product(_features(self.state, self.driver, points), self.weights)
        return namespace(values).clip(values, self.limits[:1], self.limits[1:])


jax.tree_util.register_dataclass(Terms, ["center", "scale", "columns", "bounds"], ["periods"])
jax.tree_util.register_dataclass(Sketch, ["state", "driver", "weights", "limits"], [])


def _tile_values(columns: list[Columns], weights: Array, axes: list[Array]) -> Array:
    features = math.prod(own.tile(places) for own, places in zip(columns, axes, strict=True))
    return jnp.matmul(weights.T, features, precision="highest")


def stacked_values(sketches: Sketch, points: Array) -> Array:
    """The weights and the limits lead with the function. Each function has an equal share of the points, in order."""
    size, count = len(sketches.state.periods), len(sketches.weights)
    features = sketches.state.columns.tile(sketches.state.embed(points[:, :size]).T)
    if sketches.driver is not None:
        features = features * sketches.driver.columns.tile(sketches.driver.embed(points[:, size:]).T)
    values = jnp.einsum("kmw,mko->mwo", features.reshape(len(features), count, -1), sketches.weights)
    return jnp.clip(values, sketches.limits[:, :1], sketches.limits[:, 1:]).reshape(len(points), -1)


def _features(state: Terms, driver: Terms | None, points: Array) -> Array:
    size = len(state.periods)
    return state(points) if driver is None else state(points[:, :size]) * driver(points[:, size:])


def _size(state: Terms, driver: Terms | None) -> int:
    axes = len(state.periods) + int(np.count_nonzero(state.periods))
    return _COLUMNS.get(axes, _COLUMNS_AN_AXIS * axes) + (driver is not None) * _DRIVEN_COLUMNS


def driver_terms(dictionary: Dictionary, bounds: np.ndarray) -> Terms:
    """A dictionary of drivers has all the cubics, so its monomials and steps keep their places."""
    return Terms.of(dictionary.frame, dictionary_columns(dictionary, dictionary.monomials), bounds)


def _greedy(features: np.ndarray, targets: np.ndarray, least: int, most: int) -> list[int]:
    """Forward selection: after the first `least`, each time the column that lowers the squared error most."""
    whole = np.sum(features**2, axis=0)
    squares, pulls, error = whole.copy(), targets.T @ features, np.sum(targets**2)
    basis, chosen = np.zeros((most, len(features))), list[int]()
    while len(chosen) < most and (len(chosen) < least or error > _TOLERANCE**2 * len(targets)):
        gains = np.where(squares > _INDEPENDENT * whole, np.sum(pulls**2, axis=0) / np.maximum(squares, 1e-300), 0)
        # Ties go to the first column, not to rounding, so that a change of units keeps the choice.
        pick = int(np.argmax(gains >= gains.max() * (1 - 1e-6)))
        if len(chosen) < least:
            pick = len(chosen)
        elif not gains[pick]:
            break
        new = features[:, pick]
        for _ in range(2):
            new = new - (basis @ new) @ basis
        basis[len(chosen)] = new = new / max(float(np.linalg.norm(new)), 1e-300)
        along, explained = new @ features, new @ targets
        squares, pulls, error = squares - along**2, pulls - np.outer(explained, along), error - explained @ explained
        chosen.append(pick)
    return chosen


class Sketcher:
    """Makes sketches of a drift and a noise from their values at its `points`: b, then the parameters of σσᵀ.

    An error counts by the likelihood that it costs. Each sketch begins with the `leading` (2, m) products.
    """

    def __init__(
        self, domain: Domain, dictionary: Dictionary | Products, visited: np.ndarray, leading: np.ndarray, dt: float
    ) -> None:
        """`visited` is where the sketches will be used."""
        self._domain, self._least, self._dt = domain, leading.shape[1], dt
        own = dictionary.state if isinstance(dictionary, Products) else dictionary
        columns = dictionary_columns(own, Monomials.of(own.frame, domain.states, 3))
        self._state, self._driver = Terms.of(domain.frame, columns, domain.reach), None
        pairs = np.outer([1, 0], np.arange(len(columns.step)))
        visited = np.hstack([np.clip(visited[:, : domain.dim], *domain.reach), visited[:, domain.dim :]])
        cloud = domain.frame.embed(visited[:, : domain.dim])
        if isinstance(dictionary, Products):
            self._driver = driver_terms(dictionary.driver, domain.driver_bounds)
            first, second = dictionary.pairs[:, own.size :]
            mixed = np.stack([_places(own, columns)[first], _places(dictionary.driver, self._driver.columns)[second]])
            pairs = np.hstack([leading, pairs, mixed[:, mixed.min(axis=0) >= 0]])
            cloud = np.hstack([cloud, dictionary.driver.frame.embed(visited[:, domain.dim :])])
        typical = _POINTS_A_COORDINATE * min(visited.shape[1], 6)
        far = spread_subset(cloud, typical // 5)
        self.points = visited[np.append(np.random.default_rng(0).integers(len(visited), size=typical), far)]
        self._weights = np.where(np.arange(len(self.points)) < typical, 1.0, _FAR_WEIGHT)[:, None]
        self._pairs = pairs
        self._features = _features(
            self._state.take(pairs[0]), self._driver and self._driver.take(pairs[1]), self.points
        )

    def __call__(self, targets: np.ndarray, shape: Any = 1.0) -> Sketch:
        """`shape` is the typical factor on each σ² that the parameters leave out."""
        return self.alike(targets[None], shape)[0]

    def alike(self, each: np.ndarray, shape: Any = 1.0) -> list[Sketch]:
        """Of several functions that differ little, all on the same columns."""
        dim = self._domain.dim - self._domain.velocities
        levels = each[..., dim : 2 * dim].mean(axis=0)
        usual = np.median(levels, axis=0)
        units = np.append(np.sqrt(shape * np.exp(usual) / self._dt), np.full(each.shape[2] - dim, np.sqrt(2)))
        quiet = np.exp(np.clip(np.mean(usual - levels, axis=1, keepdims=True) / 2, -1, 1))
        weights, middles = self._weights * quiet, np.median(each, axis=1, keepdims=True)
        features, wanted = self._features * weights, (each - middles) * weights
        guides = np.hstack(list(wanted[:: -(-len(each) // _GUIDES)] / units))
        chosen = _greedy(features, guides, self._least, _size(self._state, self._driver))
        norms = np.maximum(np.linalg.norm(features[:, chosen], axis=0), 1e-300)
        solved = np.linalg.lstsq(features[:, chosen] / norms, np.hstack(list(wanted)), rcond=1e-10)[0] / norms[:, None]
        sketches = []
        for targets, middle, coefficients in zip(each, middles, np.hsplit(solved, len(each)), strict=True):
            coefficients[0] += middle[0]
            margin = _OVERSHOOT * np.ptp(targets, axis=0) + units
            limits = np.stack([targets.min(axis=0) - margin, targets.max(axis=0) + margin])
            sketches.append(Sketch.of(self._state, self._driver, self._pairs[:, chosen], coefficients, limits))
        return sketches
