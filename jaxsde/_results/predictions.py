"""Each posterior draw's one-step prediction of each reading, for a fit whose likelihood is a filter.

Running the filter again for every draw would cost too much. It is run once, under the posterior mean, and a draw's
predictions follow from its derivatives: they are right to first order in the draw's distance from that mean.

The derivatives are those of `sensitivities`. For each reading they give the change of its whitened mean, that of its
whitened covariance, and a *remainder*: the change of its log density that those two do not account for.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxsde._functions.field import blocks
from jaxsde._likelihood.statespace.chain_rule import Chain, DriftRegressors
from jaxsde._likelihood.statespace.grid import TimeGrid
from jaxsde._likelihood.statespace.linearisation import noise_points
from jaxsde._likelihood.statespace.model import NUM_REFERENCE_STATES
from jaxsde._likelihood.statespace.outputs import distinct_entries
from jaxsde._likelihood.statespace.passes import filtered
from jaxsde._likelihood.statespace.predictive import Components, components_in_blocks
from jaxsde._likelihood.statespace.sensitivities import STEP, Direction, sensitivities
from jaxsde._model.effects.component import Rescaling
from jaxsde._model.effects.composition import declared_parameters, form_of, rescaled_values
from jaxsde._model.effects.form import OUTLIER_DF
from jaxsde._model.effects.parameter import EffectValues
from jaxsde._results.estimate import Estimate
from jaxsde._support import free_memory
from jaxsde._support.arrays import transposed


class Predictions(NamedTuple):
    """Every draw's normal prediction of n readings.

    The units are whitened: in them, the prediction under the posterior mean is standard normal. Where that prediction
    is a mixture, the normal with the same score and information stands in for it.

    Attributes:
        innovations: (n, d), the reading less its prediction under the posterior mean.
        means: (chain, draw, n, d), the draw's predictive mean.
        log_eigenvalues: (chain, draw, n, d), the logarithms of the eigenvalues of the draw's predictive covariance.
        eigenvectors: (chain, draw, n, d, d), its eigenvectors, as columns.
        log_factor: (chain, draw, n), the log density less that of the normal without its constant.
        unwhitening: (n, d, d), the matrices that take these units back to the data's.
        errors: (n, d), the innovations in the data's units.
    """

    innovations: np.ndarray
    means: np.ndarray
    log_eigenvalues: np.ndarray
    eigenvectors: np.ndarray
    log_factor: np.ndarray
    unwhitening: np.ndarray
    errors: np.ndarray

    def log_density(self) -> np.ndarray:
        """Return the log density of each reading under each draw, (chain, draw, n)."""
        rotated_errors = np.einsum("...kj,...k->...j", self.eigenvectors, self.innovations - self.means)
        deviance = np.sum(rotated_errors**2 * np.exp(-self.log_eigenvalues) + self.log_eigenvalues, axis=-1)
        return self.log_factor - 0.5 * deviance

    def replicate_offsets(self, random: np.random.Generator) -> np.ndarray:
        """Draw a new reading from each prediction, and return it less the real one: (chain, draw, n, d)."""
        rotated_errors = random.normal(size=self.means.shape) * np.exp(self.log_eigenvalues / 2)
        whitened = self.means[..., None] + self.eigenvectors @ rotated_errors[..., None]
        return (self.unwhitening @ whitened)[..., 0] - self.errors


def _draws_at_one_reference(estimate: Estimate) -> EffectValues:
    """Return the draws of the effects' parameters, with any variances that follow σ² stated at the filter's mean σ².

    A draw states them at its own mean σ², so a change of that mean alone must not move them.
    """
    assert estimate.effect_parameters is not None
    if not estimate.variances_follow_noise:
        return estimate.effect_parameters
    dim = estimate.series.dim
    _, noise = estimate.fields
    points = estimate.domain.points(NUM_REFERENCE_STATES)
    point_blocks = blocks(points, estimate.drift.num_draws * dim**2)
    summed_variances = sum(np.exp(noise.parameter_draws(block)[..., :dim]).sum(axis=2) for block in point_blocks)
    factor = estimate.state_space_model.reference_variance * len(points) / summed_variances
    return rescaled_values(estimate.effects, estimate.effect_parameters, Rescaling(1.0, factor))


def _form_directions(estimate: Estimate) -> tuple[list[Direction], np.ndarray]:
    """Return a direction for each number of the effects that varies between draws, and each draw's move along it.

    The moves are (directions, draws). They are from the posterior mean, on the parameter's working scale.
    """
    dim, means = estimate.series.dim, estimate.effect_values
    draws = _draws_at_one_reference(estimate)
    directions, moves = [], []
    for effect in estimate.effects:
        for name, parameter in declared_parameters(effect, dim).items():
            mean, values = means[effect.name][name], draws[effect.name][name]
            for entry in np.ndindex(parameter.shape):
                entry_draws = values[(..., *entry)].ravel()
                if np.ptp(entry_draws) == 0:
                    continue
                working_mean = parameter.scale.to_working(mean[entry])
                entry_moves = parameter.scale.to_working(entry_draws) - working_mean
                # A step toward the farthest draw has a fitting size, and stays inside the parameter's range.
                step = STEP * entry_moves[np.argmax(np.abs(entry_moves))]
                changed = np.array(mean, float)
                changed[entry] = parameter.scale.from_working(working_mean + step)
                form = form_of(estimate.effects, means | {effect.name: means[effect.name] | {name: changed}}, dim)
                if not jax.tree.all(jax.tree.map(np.array_equal, form, estimate.form)):
                    directions.append(Direction(form, float(step)))
                    moves.append(entry_moves)
    return directions, np.reshape(moves, (len(moves), estimate.drift.num_draws))


def _errors_and_typical_sd(estimate: Estimate, time_grid: TimeGrid) -> tuple[np.ndarray, np.ndarray]:
    """Return each counted reading less its prediction, (n, d), and the median sd of such a prediction, (d,)."""
    errors, roots = filtered(estimate.state_space_model, time_grid, lambda outputs: (outputs.error, outputs.root))
    is_read = time_grid.substeps.is_read
    sds = np.linalg.norm(roots, axis=2)
    typical_sd = np.array([np.median(sds[is_read[:, column], column]) for column in range(estimate.series.dim)])
    return (errors * is_read)[time_grid.substeps.is_counted], typical_sd


def _changed_predictions(
    changes: np.ndarray, residuals: np.ndarray, log_density: np.ndarray, root: np.ndarray, errors: np.ndarray
) -> Predictions:
    """Return the predictions of n readings under every draw.

    Args:
        changes: (chain, draw, n, d + q + 1), how each draw changes the mean, the covariance and the remainder.
        residuals: (n, d + q + 1), the derivatives of the log density in those.
        log_density: (n,), under the posterior mean.
        root: (n, d, d), the Cholesky factor of the reading's covariance under it.
        errors: (n, d), the reading less its mean under it.
    """
    dim = errors.shape[1]
    innovations = residuals[:, :dim]
    row, column, factors = distinct_entries(dim)
    covariance_changes = changes[..., dim:-1]
    # To take the covariance's changes as those of its logarithm keeps it positive definite.
    log_covariance = np.zeros((*changes.shape[:-1], dim, dim))
    log_covariance[..., row, column] = covariance_changes / factors
    log_eigenvalues, eigenvectors = np.linalg.eigh(log_covariance)

    # The normal misses the difference between a mixture's score for the covariance and its own. It also misses the
    # remainder, whose square is the information that goes with it.
    normal_score = (innovations[:, row] * innovations[:, column] - (row == column)) * factors
    remainder = changes[..., -1]
    missed = np.sum((residuals[:, dim:-1] - normal_score) * covariance_changes, axis=-1) + remainder - remainder**2 / 2
    log_factor = log_density + 0.5 * np.sum(innovations**2, axis=1) + missed
    return Predictions(innovations, changes[..., :dim], log_eigenvalues, eigenvectors, log_factor, root, errors)


def predictions(estimate: Estimate) -> Iterator[Predictions]:
    """Yield every draw's predictions of the readings that the likelihood counts, a block at a time and in order."""
    dim = estimate.series.dim
    chains_and_draws = estimate.drift.coefficients.shape[:2]
    num_draws = estimate.drift.num_draws
    free_memory.require(
        24.0 * num_draws * estimate.series.values.size,
        "Each draw's predictions",
        "Fit fewer draws, or a part of the series.",
    )
    drift, noise = estimate.fields
    learned_drift = replace(drift, known=None)
    sketch = estimate.sketch

    def drift_moves(points: np.ndarray) -> np.ndarray:
        """Return each draw of the drift less the filter's, (k, d, draws)."""
        points = sketch.clip_points(points)
        moves = learned_drift.draws(points).reshape(num_draws, len(points), dim) - sketch(points)[:, :dim]
        return np.moveaxis(moves, 0, -1)

    def noise_moves(points: np.ndarray) -> np.ndarray:
        """Return each draw of the noise's parameters less the filter's, (k, q, draws)."""
        points = sketch.clip_points(points)
        moves = noise.parameter_draws(points).reshape(num_draws, len(points), -1) - sketch(points)[:, dim:]
        return np.moveaxis(moves, 0, -1)

    time_grid = estimate.time_grid()
    errors, typical_sd = _errors_and_typical_sd(estimate, time_grid)
    directions, form_moves = _form_directions(estimate)
    drift_regressors = DriftRegressors(drift_moves)
    for stretch in sensitivities(
        estimate.state_space_model, time_grid, directions, typical_sd, volatility_is_known=True
    ):
        stretch_errors, errors = np.split(errors, [len(stretch.log_density)])
        points = noise_points(stretch)
        readings_before = np.append(0, np.cumsum(stretch.is_counted))
        chain = Chain.of(stretch.jacobians)
        for substeps, of_drift in drift_regressors.in_tiles(chain, stretch.points, stretch.jacobians.pattern_weights):
            block = slice(readings_before[substeps.start], readings_before[substeps.stop])
            if block.start == block.stop:
                continue
            changes = stretch.of_form[block] @ form_moves + stretch.of_local_noise[block] @ noise_moves(points[block])
            changes[:, :-1] += of_drift[stretch.is_counted[substeps], :, 0]
            yield _changed_predictions(
                np.moveaxis(changes, -1, 0).reshape(*chains_and_draws, *changes.shape[:2]),
                stretch.residuals[block],
                stretch.log_density[block],
                stretch.root[block],
                stretch_errors[block],
            )


def _mixture_offsets(
    laws: Components, root: np.ndarray, chains_and_draws: tuple[int, ...], random: np.random.Generator
) -> np.ndarray:
    """Draw n readings from their mixtures, and return them less the real ones: (chain, draw, n, d).

    `root` (n, d, d) is the Cholesky factor of each reading's covariance without an event, whose correlations they take.
    """
    num_readings, num_components, dim = laws.errors.shape
    shape = (*chains_and_draws, num_readings)
    # The components of all the readings go in one list. The weights of each reading sum to 1, so reading i has the
    # stretch from i to i + 1 of their running sum, and one search draws a component for every reading.
    reading = np.arange(num_readings)
    place = np.searchsorted(np.cumsum(laws.probabilities), reading + random.random(shape))
    component = np.clip(place - reading * num_components, 0, num_components - 1)

    sds = np.linalg.norm(root, axis=2, keepdims=True)
    correlation_root = root / np.where(sds > 0, sds, 1)
    standardised = (random.normal(size=(*shape, 1, dim)) @ transposed(correlation_root))[..., 0, :]
    standardised /= np.where(laws.is_outlier[component], np.sqrt(random.chisquare(OUTLIER_DF, shape) / OUTLIER_DF), 1)[
        ..., None
    ]
    return standardised * laws.scales[reading, component] - laws.errors[reading, component]


def mixture_replicate_offsets(estimate: Estimate, random: np.random.Generator) -> np.ndarray:
    """Draw new readings where the law of each is a mixture, as under jumps, and return them less the real ones.

    The mixture is taken under the posterior mean, whatever the draw. The result is (chain, draw, n, d).
    """
    free_memory.require(
        24.0 * estimate.drift.num_draws * estimate.series.values.size, "The replicates", "Fit fewer draws."
    )
    time_grid = estimate.time_grid()
    of_substeps = filtered(
        estimate.state_space_model, time_grid, lambda outputs: (outputs.mixture, outputs.levels, outputs.root)
    )
    mixture, levels, roots = jax.tree.map(lambda array: array[time_grid.substeps.is_counted], of_substeps)
    offsets = []
    for laws in components_in_blocks(estimate.form, mixture, levels):
        block_roots, roots = np.split(roots, [len(laws.probabilities)])
        offsets.append(_mixture_offsets(laws, block_roots, estimate.drift.coefficients.shape[:2], random))
    return np.concatenate(offsets, axis=2)
