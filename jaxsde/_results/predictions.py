"""Each posterior draw's one-step prediction of each reading, for a fit whose likelihood is a filter.

Running the filter again for every draw would cost too much. It is run once, under the posterior mean, and a draw's
predictions follow from its derivatives: they are right to first order in the draw's distance from that mean.

A *row* here is one substep of the filter's time grid. Its *outputs* are the mean and covariance that it hands to the
next row, and then those of its prediction of the reading.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsde._likelihood.hidden.linearised import injected
from jaxsde._likelihood.hidden.passes import Derivatives, carried, derivatives, filtered, squares
from jaxsde._likelihood.hidden.shocks import OUTLIER_DF
from jaxsde._likelihood.hidden.switching import Components, Switching, readings
from jaxsde._results.estimate import Estimate
from jaxsde._support import free_memory

# A block of the time grid has about this many numbers over all the draws, which bounds the memory.
_NUMBERS_PER_BLOCK = 4e6


class Predictions(NamedTuple):
    """Every draw's normal prediction of n readings.

    The units are whitened: in them, the prediction under the posterior mean is standard normal.

    Attributes:
        errors: (chain, draw, n, d), the reading less the draw's predictive mean.
        log_eigenvalues: (chain, draw, n, d), the logarithms of the eigenvalues of the draw's predictive covariance.
        eigenvectors: (chain, draw, n, d, d), its eigenvectors, as columns.
        unwhitening: (n, d, d), the matrices that take these units back to the data's.
        log_normaliser: (n,), the term of the log density that is the same under every draw.
    """

    errors: np.ndarray
    log_eigenvalues: np.ndarray
    eigenvectors: np.ndarray
    unwhitening: np.ndarray
    log_normaliser: np.ndarray

    def log_density(self) -> np.ndarray:
        """Return the log density of each reading under each draw, (chain, draw, n)."""
        rotated_errors = np.einsum("...kj,...k->...j", self.eigenvectors, self.errors)
        deviance = np.sum(rotated_errors**2 * np.exp(-self.log_eigenvalues) + self.log_eigenvalues, axis=-1)
        return self.log_normaliser - 0.5 * deviance

    def replicate_offsets(self, random: np.random.Generator) -> np.ndarray:
        """Draw a new reading from each prediction, and return it less the real one: (chain, draw, n, d)."""
        rotated_errors = random.normal(size=self.errors.shape) * np.exp(self.log_eigenvalues / 2)
        return (self.unwhitening @ (self.eigenvectors @ rotated_errors[..., None] - self.errors[..., None]))[..., 0]


def _direct_changes(
    estimate: Estimate, jacobians: Derivatives, sigma_points: np.ndarray, parameter_changes: np.ndarray
) -> np.ndarray:
    """Return how each draw changes each row's outputs if the rows before are unchanged, as (rows, outputs, draws).

    Args:
        estimate: What the fit holds.
        jacobians: The derivatives of the outputs of some rows of the time grid.
        sigma_points: (rows, points, s + drivers), where the filter evaluated the drift and the noise in those rows.
        parameter_changes: (parameters, draws), each draw of the effects' parameters less their posterior mean.
    """
    system = estimate.system
    dim = estimate.series.dim
    drift, noise = estimate.fields
    num_rows, num_points, num_arguments = sigma_points.shape
    points = system.values.clip_points(sigma_points.reshape(-1, num_arguments))
    draws = np.concatenate([replace(drift, known=None).draws(points), noise.parameter_draws(points)], axis=-1)
    changes = (draws - system.values(points)).reshape(drift.num_draws, num_rows, num_points, -1)
    changes = np.moveaxis(changes, 0, -1)  # (rows, points, the drift and then the noise's parameters, draws)
    _, _, noise_weights = system.layout.rule
    noise_changes = np.einsum("j,njpc->npc", noise_weights, changes[:, :, dim:])
    return (
        injected(jacobians.drift, changes[:, :, :dim])
        + jacobians.noise @ noise_changes
        + jacobians.knobs @ parameter_changes
    )


def _log_covariance(entry_changes: np.ndarray, dim: int) -> np.ndarray:
    """Return the lower triangle of the logarithm of a whitened covariance, (..., d, d), from its first-order change.

    `entry_changes` holds the changes of its distinct entries, scaled as `squares` scales them. To take them as changes
    of the logarithm keeps the covariance positive definite.
    """
    row, column = np.tril_indices(dim)
    log_covariance = np.zeros((*entry_changes.shape[:-1], dim, dim))
    log_covariance[..., row, column] = entry_changes / squares(np.ones((dim, dim)))
    return log_covariance


def predictions(estimate: Estimate) -> Iterator[Predictions]:
    """Yield every draw's predictions of the readings that the likelihood counts, a block at a time and in order."""
    assert estimate.effect_parameters is not None
    system = estimate.system
    dim = estimate.series.dim
    chains_and_draws = estimate.effect_parameters.shape[:2]
    num_draws = estimate.drift.num_draws
    free_memory.require(
        24.0 * num_draws * estimate.series.values.size,
        "Each draw's predictions",
        "Fit fewer draws, or a part of the series.",
    )
    parameter_changes = (estimate.effect_parameters - system.knobs.flat).reshape(num_draws, -1).T
    block_size = max(1, int(_NUMBERS_PER_BLOCK / num_draws / estimate.domain.dim**2))

    state_changes = None  # of the filter's mean and covariance, which one block hands on to the next
    for chunk in filtered(system, estimate.time_grid()):
        chunk_jacobians = derivatives(chunk)
        sigma_points = chunk.points
        outcome = chunk.outcome
        for first in range(0, len(chunk.rows.length), block_size):
            block = slice(first, first + block_size)
            jacobians = Derivatives(*(array[block] for array in chunk_jacobians))
            is_counted = chunk.rows.counted[block]

            # The changes of each prediction's mean, and then of its covariance, by the chain rule along the rows.
            direct = _direct_changes(estimate, jacobians, sigma_points[block], parameter_changes)
            changes, state_changes = carried(jacobians.moments, direct, state_changes)
            shape = (*chains_and_draws, is_counted.sum(), changes.shape[1])
            changes = np.moveaxis(changes[is_counted], -1, 0).reshape(shape)
            log_eigenvalues, eigenvectors = np.linalg.eigh(_log_covariance(changes[..., dim:], dim))

            if chunk.mixed is None:
                innovation = outcome.innovation[block][is_counted]
            else:  # the prediction is a mixture, and the normal with the same score and information stands in for it
                innovation = jacobians.residual[is_counted, :dim]
            yield Predictions(
                errors=innovation - changes[..., :dim],
                log_eigenvalues=log_eigenvalues,
                eigenvectors=eigenvectors,
                unwhitening=np.linalg.pinv(outcome.whitening[block][is_counted]),
                log_normaliser=outcome.log_density[block][is_counted] + 0.5 * np.sum(innovation**2, axis=1),
            )


def mixture_replicate_offsets(estimate: Estimate, random: np.random.Generator) -> np.ndarray:
    """Draw new readings under jumps, outliers or a changing noise, and return them less the real ones.

    Each reading's law is then a mixture, with a component for each volatility, for a jump and for an outlier. It is
    taken under the posterior mean, whatever the draw. The result is (chain, draw, n, d).
    """
    assert estimate.event_model is not None
    time_grid = estimate.time_grid()
    chains_and_draws = estimate.drift.coefficients.shape[:2]
    free_memory.require(
        64.0 * estimate.drift.num_draws * estimate.series.values.size, "The replicates", "Fit fewer draws."
    )
    predicted = readings(estimate.system, time_grid)
    volatility_probabilities, _ = Switching(predicted).chances(estimate.event_model)
    mixture = Components.of(estimate.event_model, predicted, volatility_probabilities)
    is_counted = time_grid.rows.counted[time_grid.ends >= 0]
    num_readings = is_counted.sum()

    # The components of all the readings go in one list. The weights of each reading sum to 1, so reading i owns the
    # stretch from i to i + 1 of their running sum, and one search draws a component for every reading.
    weights, errors, scales = (array[is_counted].reshape(-1, *array.shape[3:]) for array in mixture)
    shape = (*chains_and_draws, num_readings)
    component = np.searchsorted(np.cumsum(weights), np.arange(num_readings) + random.random(shape))
    component = component.clip(max=len(weights) - 1)

    covariance = predicted.spread[is_counted, 0]
    variances = np.einsum("nkk->nk", covariance)
    correlation_root = np.linalg.cholesky(covariance / np.sqrt(variances[:, None] * variances[..., None]))
    standardised = (correlation_root @ random.normal(size=(*shape, estimate.series.dim, 1)))[..., 0]

    # The last component is an outlier, which has Student's t law.
    is_outlier = (component + 1) % mixture.chances.shape[2] == 0
    standardised /= np.where(is_outlier, np.sqrt(random.chisquare(OUTLIER_DF, shape) / OUTLIER_DF), 1)[..., None]
    return standardised * scales[component] - errors[component]
