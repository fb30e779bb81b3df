"""The filter's likelihood as a regression, linearised about a pilot.

Each reading gives residuals of variance 1: its innovation, and the innovation's squares less their means. Their
derivatives in any parameters are the regressors, and least squares on them is a step of Fisher scoring.

The few parameters of the effects, and monomials added to the noise and to the drift, are the *small* ones. Their whole
information matrix is kept. It gives the first pilot, the effects' posterior, and what the larger regressions must allow
for.
"""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxsde._functions.lowrank import inverse_root
from jaxsde._likelihood.hidden.passes import Derivatives, Filtered, carried, derivatives, filtered, tempering
from jaxsde._likelihood.hidden.system import HiddenSde, Knobs, noise_variances, suited
from jaxsde._likelihood.hidden.tape import Tape
from jaxsde._support import free_memory, progress_bars
from jaxsde._support.arrays import transposed
from jaxsde._support.threads import in_order

_TRUSTED = 1.5  # a residual's derivative in a log variance; that of a square is at most 0.71 where all is linear
_KEPT_BYTES, _KEPT_SHARE = 1.3e9, 0.25  # up to this, and of the free memory, a pass is kept for the next regressions


class Small(NamedTuple):
    """How the small parameters are numbered: knobs, then each noise parameter's monomials, then each drift's."""

    dim: int
    noise_terms: int
    drift_terms: int

    @property
    def knobs(self) -> np.ndarray:
        return np.arange(3 * self.dim + 1)

    @property
    def noise(self) -> np.ndarray:
        """(noise parameters, terms)."""
        return len(self.knobs) + np.arange(self.dim * (self.dim + 1) // 2 * self.noise_terms).reshape(
            -1, self.noise_terms
        )

    @property
    def drift(self) -> np.ndarray:
        """(d, terms)."""
        return self.noise.max() + 1 + np.arange(self.dim * self.drift_terms).reshape(self.dim, -1)

    @property
    def size(self) -> int:
        return int(self.drift.max()) + 1


class Piece(NamedTuple):
    """A chunk of rows; and for its readings that count, the residuals and their small regressors."""

    nodes: np.ndarray  # (rows, nodes, s + p)
    counted: np.ndarray  # (rows,)
    derivatives: Derivatives
    residual: np.ndarray  # (readings, residuals)
    design: np.ndarray  # (readings, residuals, small)
    log_density: np.ndarray  # (readings,)
    trust: np.ndarray  # (readings,), a weight that the two above already have


class Quadratic(NamedTuple):
    """A log density near a point: gᵀδ - δᵀHδ/2."""

    curvature: np.ndarray
    gradient: np.ndarray


def _recentring(system: HiddenSde, small: Small, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The change of the small parameters that makes each coordinate louder by a factor of e, (small, d); and the change
    in the logarithm of its mean loudness that each of them makes, (d, small), which `recentred` takes out again.
    """
    places, own, variances = Knobs.of(small.knobs), np.arange(small.dim), noise_variances(system, states)
    louder, changes = np.zeros((small.size, small.dim)), np.zeros((small.dim, small.size))
    if not system.following:
        return louder, changes
    louder[places.reading_variance, own] = system.knobs.reading_variance
    louder[places.memory_variance, own] = system.knobs.memory_variance
    weights = system.loudness(variances) / len(states)
    terms = weights.T @ system.values.terms(states, small.noise_terms)
    changes[own[:, None], small.noise[own]] = terms
    return louder, changes


class Linearised:
    """It can be iterated many times. The system's `values` must be a sketch."""

    def __init__(self, system: HiddenSde, tape: Tape, small: Small, states: np.ndarray) -> None:
        """`states` are those on which the system was `recentred`."""
        self.louder, self._recentring = _recentring(system, small, states)
        self.system, self.tape, self.small = suited(system, tape), tape, small
        self._kept: list[Piece] = []
        self._explained: list[np.ndarray] = []  # of each piece's residuals, by a change of the pilot
        kept, size, dim = list[Piece](), 0, small.dim
        room = min(_KEPT_BYTES, _KEPT_SHARE * free_memory.available())
        curvatures, gradients = np.zeros((2, small.size, small.size)), np.zeros((2, small.size))
        self.log_density, self.readings, sums = 0.0, 0, np.zeros(2)
        for piece in self:
            squared = piece.residual[:, dim:]
            for k, part in enumerate((np.s_[:, :dim], np.s_[:, dim:])):
                design = piece.design[part].reshape(-1, small.size)
                curvatures[k] += design.T @ design
                gradients[k] += piece.residual[part].ravel() @ design
            sums += np.count_nonzero(squared), np.sum(squared**2)
            self.log_density, self.readings = self.log_density + piece.log_density.sum(), self.readings + len(squared)
            size += sum(own.nbytes for own in jax.tree.leaves(piece))
            kept += [piece]
            if size > room:
                kept.clear()
        self._kept = kept
        self.exact = Quadratic(curvatures.sum(axis=0), gradients.sum(axis=0))
        # Heavy tails make the squares less informative than a normal's.
        self.dispersion = max(1.0, sums[1] / max(sums[0], 1))
        self.of_means = Quadratic(curvatures[0], gradients[0])
        self.robust = Quadratic(
            curvatures[0] + curvatures[1] / self.dispersion, gradients[0] + gradients[1] / self.dispersion
        )

    def __iter__(self) -> Iterator[Piece]:
        pieces = progress_bars.counted(self._kept, len(self._kept)) if self._kept else self._compute()
        if not self._explained:
            return pieces
        return (
            piece._replace(residual=piece.residual - own) for piece, own in zip(pieces, self._explained, strict=True)
        )

    def release(self) -> None:
        """Free the pass, here and in every copy. It is computed again if it is wanted."""
        self._kept.clear()

    def after(self, changed: HiddenSde) -> tuple["Linearised", float]:
        """To first order, what `robust` and the residuals would be with this sketch in place of the pilot's; and the
        squared distance between the two, in standard errors.
        """
        dim, gradient, distance, state = self.small.dim, self.robust.gradient.copy(), 0.0, None
        recentring = np.log(changed.usual_noise / self.system.usual_noise) if changed.following else np.zeros(dim)
        moved = copy.copy(self)
        moved._explained = []

        def at_once(piece: Piece) -> tuple[Piece, np.ndarray]:
            own, points = piece.derivatives, piece.nodes.reshape(-1, piece.nodes.shape[2])
            change = (changed.values(points) - self.system.values(points)).reshape(*piece.nodes.shape[:2], -1, 1)
            noise = np.einsum("j,njpc->npc", self.system.layout.rule[2], change[:, :, dim:])
            return piece, injected(own.drift, change[:, :, :dim]) + own.noise @ noise

        for piece, direct in in_order(at_once, self._kept or self._compute()):
            effect, state = carried(piece.derivatives.moments, direct, state)
            effect = effect[piece.counted, :, 0] * piece.trust[:, None] - piece.design @ (self.louder @ recentring)
            gradient -= np.einsum("nr,nrp->p", effect * self.weights**2, piece.design)
            distance += np.sum((effect * self.weights) ** 2)
            moved._explained.append(effect)
        moved.robust = self.robust._replace(gradient=gradient)
        return moved, float(distance)

    def along(self, changed: HiddenSde, others: np.ndarray, precision: np.ndarray) -> Quadratic:
        """In the share of the way to a nearby sketch, with some `others` of the small parameters integrated out."""
        moved, distance = self.after(changed)
        root = inverse_root(precision)
        linked = (self.robust.gradient - moved.robust.gradient)[others] @ root
        score = sum(
            np.sum(piece.residual * own * self.weights**2) for piece, own in zip(self, moved._explained, strict=True)
        )
        return Quadratic(np.array(distance - linked @ linked), score - linked @ (self.robust.gradient[others] @ root))

    @property
    def weights(self) -> np.ndarray:
        """On each residual, in `robust`."""
        return np.append(np.ones(self.small.dim), np.full(len(self.small.noise), self.dispersion**-0.5))

    def _direct(self, chunk: Filtered) -> tuple[Filtered, Derivatives, np.ndarray]:
        own, nodes, small = derivatives(chunk), chunk.points, self.small
        terms = self.system.values.terms(nodes.reshape(-1, nodes.shape[2]), small.drift_terms)
        terms = terms.reshape(*nodes.shape[:2], -1)
        levels = self.system.layout.rule[2] @ terms[:, :, : small.noise_terms]
        parts = own.knobs, own.noise[..., None] * levels[:, None, None], injected(own.drift, terms)
        return chunk, own, np.concatenate([part.reshape(*own.knobs.shape[:2], -1) for part in parts], axis=2)

    def _trust(self, design: np.ndarray) -> np.ndarray:
        """Weights on the readings. Just after a wild one, the derivatives are huge, and hold only for tiny changes."""
        level = np.abs(design[:, :, self.small.noise[: self.small.dim, 0]]).max(axis=(1, 2), initial=0)
        return 1 / np.maximum(level / _TRUSTED, 1) ** 2

    def _compute(self) -> Iterator[Piece]:
        state = None
        for chunk, own, direct in in_order(self._direct, filtered(self.system, self.tape)):
            (design, state), counted = carried(own.moments, direct, state), chunk.rows.counted
            design, log_density = design[counted], tempering(chunk)[1][counted]
            if self.system.following:
                design = design - design @ self.louder @ self._recentring
            trust = self._trust(design)
            design, residual = design * trust[:, None, None], own.residual[counted] * trust[:, None]
            yield Piece(chunk.points, counted, own, residual, design, log_density, trust)


def injected(drift: np.ndarray, features: np.ndarray) -> np.ndarray:
    """(rows, outputs, weights), from features: (rows, nodes, Q) for each equation, or (rows, nodes, d, Q)."""
    rows, outputs, nodes, dim = drift.shape
    if features.ndim == 4:
        return drift.reshape(rows, outputs, -1) @ features.reshape(rows, nodes * dim, -1)
    return (transposed(drift).reshape(rows, -1, nodes) @ features).reshape(rows, outputs, -1)
