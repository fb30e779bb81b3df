"""From the linearised filter to the rows that the samplers' statistics are made of."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.expansion import KernelBasis
from jaxsde._functions.lowrank import inverse_root
from jaxsde._functions.products import Products
from jaxsde._likelihood.collapse import Whitened
from jaxsde._likelihood.hidden.linearised import Linearised, Piece, injected
from jaxsde._likelihood.hidden.passes import carried, joined
from jaxsde._likelihood.regression import Batch, Table
from jaxsde._support import free_memory
from jaxsde._support.arrays import transposed
from jaxsde._support.threads import in_order

_BLOCK_NUMBERS = 1e6  # of the derivatives in many weights, at a time

_SMALL_STATE = (
    2  # with more coordinates, the drift's weak hold on the covariance over a short step is not worth following
)
# Beside a memory, the data may only bound σ² from above, and its logarithm would run off. A prior that is flat in σ²
# itself pulls that logarithm up with a slope of 1, and gives it about this curvature.
JACOBIAN_WEIGHT = 2.0


def _centers(piece: Piece) -> np.ndarray:
    """Where a change of the noise is taken to act. Spread over the sigma points, the regression would undo their blur,
    and overshoot wildly wherever the noise has an edge.
    """
    return piece.nodes.mean(axis=1)


def regressors_of(
    pieces: Iterable[tuple[Piece, np.ndarray]],
    basis: Callable[[np.ndarray], np.ndarray],
    followed: int | None = None,
    *,
    in_noise: bool = False,
) -> Iterator[tuple[Piece, np.ndarray, np.ndarray]]:
    """How the weights of a basis for the drift, or the noise, move combinations of the residuals' expected values.

    Each piece comes with its combinations (readings, k, residuals), and leaves with them and the (readings, k, weights)
    regressors. `followed` counts the moments through which the chain rule runs; None takes all.
    """
    state = None
    for piece, combinations in pieces:
        own, size = piece.derivatives, piece.derivatives.moments.shape[2]
        each = np.zeros((len(piece.counted), *combinations.shape[1:]))
        each[piece.counted] = combinations * piece.trust[:, None, None]
        direct, places = (own.noise[:, :, None], _centers(piece)[:, None]) if in_noise else (own.drift, piece.nodes)
        transitions, drift = (
            np.concatenate([part[:, : followed or size], np.einsum("nkr,nr...->nk...", each, part[:, size:])], axis=1)
            for part in (own.moments[..., :followed], direct)
        )
        width = basis(places[0, :1]).size
        rows = max(1, int(_BLOCK_NUMBERS / (width * (drift[0].size / places.shape[1] + places.shape[1]))))
        parts, blocks = [], [slice(first, first + rows) for first in range(0, len(each), rows)]
        effects = in_order(partial(_direct_effects, basis, places, drift), blocks)
        for block, effect in zip(blocks, effects, strict=True):
            regressors, state = carried(transitions[block], effect, state)
            parts.append(regressors[piece.counted[block]])
        yield piece, combinations, np.concatenate(parts)


def _direct_effects(
    basis: Callable[[np.ndarray], np.ndarray], places: np.ndarray, drift: np.ndarray, block: slice
) -> np.ndarray:
    features = basis(places[block].reshape(-1, places.shape[2]))
    return injected(drift[block], features.reshape(*places[block].shape[:2], *features.shape[1:]))


def _own_combinations(design: np.ndarray, information: np.ndarray) -> np.ndarray:
    """(readings, equations, residuals), of unit length: for each equation, the efficient score of its constant.

    The adaptive sampler takes the equations one at a time. On average, the others do not move these combinations.
    """
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
    combinations = transposed(design / scale @ np.linalg.pinv(information / np.outer(scale, scale), 1e-10))
    lengths = np.linalg.norm(combinations, axis=2, keepdims=True)
    return combinations / np.where(lengths > 0, lengths, 1)


def drift_batches(
    linear: Linearised,
    dictionary: Dictionary | Products,
    shift: np.ndarray,
    nuisance: np.ndarray,
    *,
    with_squares: bool,
) -> Iterator[Batch]:
    """For the drift, once the small parameters have moved by `shift`. `with_squares` is for d = 1."""
    dim, sketch, constants = linear.small.dim, linear.system.values, linear.small.drift[:, 0]

    def combined(piece: Piece) -> tuple[Piece, np.ndarray]:
        if with_squares:
            return piece, np.diag(linear.weights) * (piece.residual[:, :1, None] != 0)
        own = _own_combinations(
            piece.design[:, :dim, constants], linear.of_means.curvature[np.ix_(constants, constants)]
        )
        return piece, np.pad(own, ((0, 0), (0, 0), (0, len(linear.small.noise))))

    def with_pilot(points: np.ndarray) -> np.ndarray:
        return np.hstack([dictionary(sketch.clip_points(points)), sketch(points)[:, :dim]])

    size = linear.system.layout.carried
    followed = None if size <= _SMALL_STATE or with_squares or linear.tape.long_steps else size
    for piece, combinations, regressors in regressors_of(map(combined, linear), with_pilot, followed):
        equation = np.arange(dim)
        own = regressors.reshape(-1, dim, dim, dictionary.size + dim)[:, equation, equation]
        pilot = own[:, equation, dictionary.size + equation]
        residual = (combinations @ (piece.residual - piece.design @ shift)[..., None]).reshape(-1, dim)
        others = (combinations @ piece.design[..., nuisance]).reshape(len(own), dim, len(nuisance))
        yield Batch(
            Table(own), pilot + residual, combinations.any(axis=2).reshape(-1, dim).astype(float), others, pilot
        )


def noise_batches(
    linear: Linearised, dictionary: Dictionary | Products, shift: np.ndarray, nuisance: np.ndarray, states: np.ndarray
) -> Iterator[Batch]:
    """For the noise, likewise. Its prior's pull acts at `states`."""
    dim, sketch, constants = linear.small.dim, linear.system.values, linear.small.noise[:, 0]
    # A local change of the noise is not taken out of the loudness again. The knobs, which are integrated out, make up
    # for it.
    levels = np.eye(linear.small.size)[:, constants]
    levels[:, :dim] += linear.louder
    information, weights = levels.T @ linear.robust.curvature @ levels, linear.weights

    def combined(piece: Piece) -> tuple[Piece, np.ndarray]:
        return piece, _own_combinations(piece.design @ levels * weights[:, None], information) * weights

    def with_pilot(points: np.ndarray) -> np.ndarray:
        return np.hstack([dictionary(sketch.clip_points(points)), sketch(points)[:, dim:]])

    # With many equations the chain rule is too costly. The noise is smooth, so its value in the last row stands in.
    local = ((piece, own, with_pilot(_centers(piece)[piece.counted])) for piece, own in map(combined, linear))
    exact = regressors_of(map(combined, linear), with_pilot, in_noise=True)
    for piece, combinations, features in exact if dim == 1 else local:
        size = np.einsum("ner,nre->ne", combinations, piece.design @ levels)
        residual = piece.residual - piece.design @ shift
        used = combinations.any(axis=2) & (np.abs(size) > 1e-9)
        per_size = used / np.where(used, size, 1)
        features = features[:, 0] * per_size if dim == 1 else features
        pilot = features[:, dictionary.size :]
        step = (combinations @ residual[..., None])[..., 0] * per_size
        others = combinations @ piece.design[..., nuisance] * per_size[..., None]
        yield Batch(Table(features), pilot + step, used * size**2, others, pilot)
    features = with_pilot(states)
    pilot, is_variance = features[:, dictionary.size :], np.arange(len(constants)) < dim
    pulls = np.full(pilot.shape, JACOBIAN_WEIGHT / len(pilot))
    yield Batch(
        Table(features), pilot + is_variance / JACOBIAN_WEIGHT, pulls, np.zeros((*pilot.shape, len(nuisance))), pilot
    )


def whitened_readings(
    linear: Linearised,
    basis: KernelBasis,
    shift: np.ndarray,
    nuisance: np.ndarray,
    precision: np.ndarray,
    root: np.ndarray,
) -> Whitened:
    """The innovations as a regression on a kernel basis, with errors N(0, root rootᵀ) and no nuisance left."""
    dim, sketch, count = linear.small.dim, linear.system.values, linear.readings
    free_memory.require(
        32.0 * count * dim * basis.size, "An explicit model with effects", "Use the default model, or a stride."
    )

    def with_pilot(points: np.ndarray) -> np.ndarray:
        features = basis(sketch.clip_points(points)).reshape(len(points), dim, -1)
        return np.concatenate([features, sketch(points)[:, :dim, None]], axis=2)

    means = np.eye(dim, dim + len(linear.small.noise))
    pieces = ((piece, np.broadcast_to(means, (len(piece.residual), *means.shape))) for piece in linear)
    table, residual, others, constant = joined(
        (
            own,
            piece.residual[:, :dim] - piece.design[:, :dim] @ shift,
            piece.design[:, :dim, nuisance],
            piece.log_density + np.sum(piece.residual[:, :dim] ** 2, axis=1) / 2,
        )
        for piece, _, own in regressors_of(pieces, with_pilot)
    )
    # A coordinate that was not read gets an error and no regressor, so that the errors keep their covariance.
    residual = np.where(residual != 0, residual, np.random.default_rng(0).normal(size=residual.shape)).ravel()
    axes, shares, _ = np.linalg.svd(others.reshape(count * dim, -1) @ inverse_root(precision), full_matrices=False)
    left, table = np.sqrt(np.maximum(1 - shares**2, 1e-6)), table.reshape(count * dim, -1)
    table -= (axes * (1 - left)) @ (axes.T @ table)
    table[:, -1] += residual + axes @ ((1 / left - 1) * (residual @ axes))
    table = root @ table.reshape(count, dim, -1)
    features = table[:, 0, :-1] if basis.mixing is None else table[..., :-1]
    return Whitened(features, table[..., -1], np.ones(count), constant + np.sum(np.log(np.diag(root))))
