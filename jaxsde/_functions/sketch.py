"""A close copy of a function in a few columns, cheap enough to evaluate inside a filter.

Its sizes depend only on the dimension, and it is a pytree, so one compiled filter serves every pilot and every series.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsde._arrays import Array, namespace, product
from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.domain import Domain
from jaxsde._functions.frame import Frame, Monomials
from jaxsde._functions.lowrank import spread_subset
from jaxsde._functions.tables import unbounded

_COLUMNS = {1: 24, 2: 80, 3: 96}  # by the number of axes: enough for a drift and a noise that both have some detail
_COLUMNS_AN_AXIS = 28  # beyond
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


def dictionary_columns(dictionary: Dictionary, states: np.ndarray) -> Columns:
    """Cubics, and the dictionary's steps and sections."""
    (size, steps), sections = dictionary.steps.shape, dictionary.sections.shape[1]
    stepped, enveloped = np.zeros((3, size, steps)), np.zeros((3, size, sections))
    stepped[0], enveloped[:, -1] = dictionary.steps, 1
    enveloped[0, :, : dictionary.wells.shape[1]] = dictionary.wells
    return _joined(
        monomial_columns(Monomials.of(dictionary.frame, states, 3)),
        Columns(stepped, np.zeros((2 * size - 1, steps)), np.ones(steps)),
        Columns(enveloped, dictionary.sections, np.zeros(sections)),
    )


@dataclass(frozen=True)
class Sketch:
    center: Array
    scale: Array
    columns: Columns
    weights: Array  # (K, outputs)
    bounds: Array  # (2, s), beyond which it is constant
    limits: Array  # (2, outputs)
    periods: tuple[float, ...]

    @classmethod
    def of(
        cls, frame: Frame, columns: Columns, weights: np.ndarray, bounds: np.ndarray, limits: np.ndarray | None = None
    ) -> "Sketch":
        limits = unbounded(weights.shape[1]) if limits is None else limits
        spare = max(0, _size(frame) - len(weights))
        columns = columns.take(np.pad(np.arange(len(weights)), (0, spare)))
        weights = np.pad(weights, ((0, spare), (0, 0)))
        return cls(frame.center, frame.scale, columns, weights, bounds, limits, tuple(frame.periods.tolist()))

    def inside(self, points: Array) -> Array:
        return namespace(self, points).clip(points, self.bounds[:1], self.bounds[1:])

    def _embed(self, points: Array) -> Array:
        return Frame(self.center, self.scale, np.array(self.periods)).embed(self.inside(points))

    def terms(self, points: np.ndarray, count: int) -> np.ndarray:
        """The first columns, which are monomials."""
        return self.columns.take(np.arange(count))(self._embed(points))

    def __call__(self, points: Array) -> Array:
        values = product(self.columns(self._embed(points)), self.weights)
        return namespace(values).clip(values, self.limits[:1], self.limits[1:])


jax.tree_util.register_dataclass(Sketch, ["center", "scale", "columns", "weights", "bounds", "limits"], ["periods"])


def _size(frame: Frame) -> int:
    return _COLUMNS.get(len(frame.owners), _COLUMNS_AN_AXIS * len(frame.owners))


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

    An error counts by the likelihood that it costs. Each sketch begins with the first `least` monomials.
    """

    def __init__(self, domain: Domain, dictionary: Dictionary, visited: np.ndarray, least: int, dt: float) -> None:
        """`visited` is where the sketches will be used."""
        self._domain, self._least, self._dt = domain, least, dt
        visited, typical = np.clip(visited, *domain.reach), _POINTS_A_COORDINATE * min(domain.dim, 6)
        far = spread_subset(domain.frame.embed(visited), typical // 5)
        self.points = visited[np.append(np.random.default_rng(0).integers(len(visited), size=typical), far)]
        self._weights = np.where(np.arange(len(self.points)) < typical, 1.0, _FAR_WEIGHT)[:, None]
        self._candidates = dictionary_columns(dictionary, domain.states)
        self._features = self._candidates(domain.frame.embed(self.points))

    def __call__(self, targets: np.ndarray, shape: Any = 1.0) -> Sketch:
        """`shape` is the typical factor on each σ² that the parameters leave out."""
        frame, dim = self._domain.frame, self._domain.dim - self._domain.velocities
        levels = targets[:, dim : 2 * dim]
        usual = np.median(levels, axis=0)
        units = np.append(np.sqrt(shape * np.exp(usual) / self._dt), np.full(targets.shape[1] - dim, np.sqrt(2)))
        quiet = np.exp(np.clip(np.mean(usual - levels, axis=1, keepdims=True) / 2, -1, 1))
        weights, middle = self._weights * quiet, np.median(targets, axis=0)
        features, wanted = self._features * weights, (targets - middle) * weights
        chosen = _greedy(features, wanted / units, self._least, _size(frame))
        norms = np.maximum(np.linalg.norm(features[:, chosen], axis=0), 1e-300)
        coefficients = np.linalg.lstsq(features[:, chosen] / norms, wanted, rcond=1e-10)[0] / norms[:, None]
        coefficients[0] += middle
        margin = _OVERSHOOT * np.ptp(targets, axis=0) + units
        limits = np.stack([targets.min(axis=0) - margin, targets.max(axis=0) + margin])
        return Sketch.of(frame, self._candidates.take(np.array(chosen)), coefficients, self._domain.reach, limits)
