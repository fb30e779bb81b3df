"""From the linearised filter to the rows of the regressions that the samplers take.

The drift and the noise each have a regression on a whole dictionary, in which some of the core parameters are a
*nuisance*, and are integrated out. So the uncertainty about those is in the function's band.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsde._functions.expansion import KernelBasis
from jaxsde._functions.lowrank import inverse_root
from jaxsde._functions.sketch import Sketch
from jaxsde._likelihood.collapse import Whitened
from jaxsde._likelihood.regression import Batch, Table
from jaxsde._likelihood.statespace.blocks import joined
from jaxsde._likelihood.statespace.chain_rule import Chain, DriftRegressors
from jaxsde._likelihood.statespace.linearisation import Functions, Linearisation, noise_points
from jaxsde._support import free_memory
from jaxsde._support.arrays import transposed

# Beside a hidden force, the data may only bound σ² from above, and its logarithm would run off. A prior that is flat in
# σ² itself gives that logarithm a gradient of 1, and about this curvature.
JACOBIAN_WEIGHT = 2.0
_BATCH_ROWS = 1_024


class Nuisance(NamedTuple):
    """Some combinations of the core parameters, which are to be integrated out.

    Attributes:
        directions: (core parameters, p), the change of the core parameters for a unit of each.
        best: (p,), their best values, were the function in question the pilot's.
        precision: (p, p), their precision, from the likelihood and the prior.
    """

    directions: np.ndarray
    best: np.ndarray
    precision: np.ndarray


def _efficient_combinations(design: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Return, for each equation, the combination of a reading's residuals that is the efficient score of its constant.

    The adaptive sampler takes the equations one at a time. On average, the others do not move these combinations.

    Args:
        design: (n, residuals, equations), the regressors of the constants.
        information: (equations, equations), their information.

    Returns:
        (n, equations, residuals), of unit length.
    """
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
    combinations = transposed(design / scale @ np.linalg.pinv(information / np.outer(scale, scale), 1e-10))
    lengths = np.linalg.norm(combinations, axis=2, keepdims=True)
    return combinations / np.where(lengths > 0, lengths, 1)


def _left_by(nuisance: Nuisance, residuals: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals for the moments once the nuisance is at its best, and the nuisance's regressors on them."""
    count, num_residuals, size = design.shape
    regressors = (design.reshape(-1, size) @ nuisance.directions).reshape(count, num_residuals, len(nuisance.best))[
        :, :-1
    ]
    return residuals[:, :-1] - regressors @ nuisance.best, regressors


def drift_batches(
    linear: Linearisation, dictionary: Functions, pilot: Sketch, nuisance: Nuisance, *, with_squares: bool
) -> Iterator[Batch]:
    """Yield the rows of the drift's regression on a dictionary.

    `with_squares` lets the residuals for the covariance speak of the drift too. It is for one dimension only.
    """
    dim, constants = linear.core.dim, linear.core.drift[:, 0]
    equation = np.arange(dim)
    information = linear.of_means.curvature[np.ix_(constants, constants)]
    regressors = DriftRegressors(
        lambda points: np.hstack([dictionary(pilot.clip_points(points)), pilot(points)[:, :dim]])
    )
    for stretch, design in linear:
        residuals, of_nuisance = _left_by(nuisance, stretch.residuals, design)
        # The combinations (n, r, d, d + q) of the residuals that are the rows of each equation.
        if with_squares:
            is_read = stretch.root[..., None, None].any(axis=2)
            combinations = np.diag(linear.weights[:-1])[:, None] * is_read
        else:
            of_means = _efficient_combinations(design[:, :dim, constants], information)
            combinations = np.pad(of_means, ((0, 0), (0, 0), (0, len(linear.core.noise))))[:, None]
        by_substep = np.zeros((len(stretch.is_counted), *combinations.shape[1:]))
        by_substep[stretch.is_counted] = combinations
        readings_before = np.append(0, np.cumsum(stretch.is_counted))
        chain = Chain.of(stretch.jacobians, by_substep)
        for substeps, tile in regressors.in_tiles(chain, stretch.points, stretch.jacobians.pattern_weights):
            readings = slice(readings_before[substeps.start], readings_before[substeps.stop])
            if readings.start == readings.stop:
                continue
            if readings.stop - readings.start < len(tile):
                tile = tile[stretch.is_counted[substeps]]
            table = tile.reshape(-1, dim, tile.shape[-1])
            fitted = table[:, equation, equation - dim]
            errors = np.einsum("nrej,nj->nre", combinations[readings], residuals[readings]).reshape(-1, dim)
            others = (combinations[readings] @ of_nuisance[readings, None]).reshape(len(table), dim, len(nuisance.best))
            is_row = combinations[readings].any(axis=3).reshape(-1, dim)
            yield Batch(Table(table), fitted + errors, is_row.astype(float), others, fitted)


def noise_batches(
    linear: Linearisation, dictionary: Functions, pilot: Sketch, nuisance: Nuisance, prior_points: np.ndarray
) -> Iterator[Batch]:
    """Yield the rows of the noise's regression on a dictionary. The last stand for its prior, at `prior_points`."""
    dim, constants, weights = linear.core.dim, linear.core.noise[:, 0], linear.weights[:-1]
    information = linear.quasi_likelihood.curvature[np.ix_(constants, constants)]
    for stretch, design in linear:
        residuals, of_nuisance = _left_by(nuisance, stretch.residuals, design)
        of_noise = stretch.of_local_noise[:, :-1]
        combinations = _efficient_combinations(of_noise * weights[:, None], information) * weights
        # Each row is scaled so that its regressor is the function's own value.
        size = np.einsum("ner,nre->ne", combinations, of_noise)
        is_row = np.abs(size) > 1e-9
        combinations = combinations * (is_row / np.where(is_row, size, 1))[..., None]
        errors = (combinations @ residuals[..., None])[..., 0]
        others = combinations @ of_nuisance
        points = noise_points(stretch)
        fitted = pilot(points)[:, dim:]
        for first in range(0, len(points), _BATCH_ROWS):
            rows = slice(first, first + _BATCH_ROWS)
            table = Table(dictionary(pilot.clip_points(points[rows])))
            yield Batch(table, fitted[rows] + errors[rows], is_row[rows] * size[rows] ** 2, others[rows], fitted[rows])

    fitted = pilot(prior_points)[:, dim:]
    prior_steps = np.where(np.arange(len(constants)) < dim, 1 / JACOBIAN_WEIGHT, 0)
    prior_weights = np.full(fitted.shape, JACOBIAN_WEIGHT / len(fitted))
    table = Table(dictionary(pilot.clip_points(prior_points)))
    yield Batch(table, fitted + prior_steps, prior_weights, np.zeros((*fitted.shape, len(nuisance.best))), fitted)


def whitened_readings(
    linear: Linearisation, basis: KernelBasis, pilot: Sketch, nuisance: Nuisance, root: np.ndarray
) -> Whitened:
    """Return the innovations as a regression on a kernel basis, with errors N(0, root rootᵀ) and no nuisance left."""
    dim, count = linear.core.dim, linear.num_readings
    free_memory.require(
        32.0 * count * dim * basis.size, "An explicit model with effects", "Use the default model, or a stride."
    )

    def with_pilot(points: np.ndarray) -> np.ndarray:
        """Return the basis, and the pilot's drift as its last function: (k, d, Q + 1)."""
        features = basis(pilot.clip_points(points)).reshape(len(points), dim, -1)
        return np.concatenate([features, pilot(points)[:, :dim, None]], axis=2)

    regressors = DriftRegressors(with_pilot)
    parts = []
    for stretch, design in linear:
        residuals, of_nuisance = _left_by(nuisance, stretch.residuals, design)
        table = regressors.of_residuals(stretch.jacobians, stretch.points)[stretch.is_counted, :dim, 0]
        log_constant = stretch.log_density + np.sum(stretch.residuals[:, :dim] ** 2, axis=1) / 2
        parts.append((table, residuals[:, :dim], of_nuisance[:, :dim], log_constant, stretch.root.any(axis=2)))
    table, residuals, of_nuisance, log_constant, is_read = joined(parts)

    # A coordinate that was not read gets an error and no regressor, so that the errors keep their covariance.
    residuals = np.where(is_read, residuals, np.random.default_rng(0).normal(size=residuals.shape)).ravel()
    # Along each axis that the nuisance can move, the data keep only a share of their weight.
    whitened_nuisance = of_nuisance.reshape(count * dim, -1) @ inverse_root(nuisance.precision)
    axes, absorbed, _ = np.linalg.svd(whitened_nuisance, full_matrices=False)
    remaining = np.sqrt(np.maximum(1 - absorbed**2, 1e-6))
    table = table.reshape(count * dim, -1)
    table -= (axes * (1 - remaining)) @ (axes.T @ table)
    table[:, -1] += residuals + axes @ ((1 / remaining - 1) * (residuals @ axes))
    table = root @ table.reshape(count, dim, -1)
    features = table[:, 0, :-1] if basis.mixing is None else table[..., :-1]
    return Whitened(features, table[..., -1], np.ones(count), log_constant + np.sum(np.log(np.diag(root))))
