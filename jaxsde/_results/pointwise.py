"""The log density of each increment under each posterior draw, and a posterior predictive replicate of it.

A fit with a filter takes both from `predictions`. One without has a normal law for each increment, computed here.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import increments, wrap
from jaxsde._functions.field import blocks
from jaxsde._likelihood.finite_step import Steps, as_steps
from jaxsde._likelihood.statespace.grid import bridged_steps
from jaxsde._results.estimate import PILOT_EVALUATIONS_PER_VALUE, Estimate
from jaxsde._results.predictions import mixture_replicate_offsets, predictions
from jaxsde._support import free_memory


class _DrawResiduals(NamedTuple):
    """The residuals of a block of n increments under every draw.

    Attributes:
        steps: The increments as a regression, with any finite-step correction.
        residuals: (chain, draw, n, d), (ΔX/Δ - b) √Δ. Under its own draw, each is N(0, covariance).
        covariance: (chain, draw, n, d, d), σσᵀ on average over the step.
    """

    steps: Steps
    residuals: np.ndarray
    covariance: np.ndarray


def _draw_residuals(estimate: Estimate, result_name: str) -> Iterator[_DrawResiduals]:
    """Yield the residuals of a fit with no filter, a block of increments at a time.

    `result_name` is what the message calls the caller's result, if that would not fit in memory.
    """
    all_increments = increments(estimate.series)
    num_increments = len(all_increments.dt)
    dim = estimate.series.dim
    num_draws = estimate.drift.num_draws
    free_memory.require(
        16 * num_draws * all_increments.start.size, result_name, "Fit fewer draws, or a part of the series."
    )
    pilot = estimate.pilot(PILOT_EVALUATIONS_PER_VALUE * dim * num_increments) if estimate.model.finite_step else None
    for block in blocks(np.arange(num_increments), num_draws * dim * dim):
        steps = as_steps(all_increments.take(block), pilot)
        residuals = (steps.rows.velocity - steps.average(estimate.drift.draws)) * np.sqrt(steps.rows.dt)[:, None]
        yield _DrawResiduals(steps, residuals, steps.average(estimate.noise.draws))


class ObservedSteps(NamedTuple):
    """The n steps of a series for which the likelihood has a term.

    Attributes:
        start: (n, d), the reading at the start of each.
        change: (n, d), the increment ΔX. It is NaN where a coordinate was not read at both ends.
        dt: (n,), the duration of each.
    """

    start: np.ndarray
    change: np.ndarray
    dt: np.ndarray


def observed_steps(estimate: Estimate) -> ObservedSteps:
    """Return the steps for which the likelihood has a term."""
    series = estimate.series
    if estimate.filter_setup is None:
        rows = increments(series)
        return ObservedSteps(rows.start, rows.velocity * rows.dt[:, None], rows.dt)
    time_grid = estimate.time_grid()
    is_counted = time_grid.substeps.is_counted[time_grid.ends_step]
    first_rows, last_rows, durations = bridged_steps(series)
    start = series.values[first_rows[is_counted]]
    end = series.values[last_rows[is_counted]]
    return ObservedSteps(start, wrap(end - start, series.periods), durations[is_counted])


def pointwise_log_likelihood(estimate: Estimate) -> np.ndarray:
    """Return the log density of each increment ΔX under each draw, (chain, draw, increment)."""
    if estimate.filter_setup is not None:
        return np.concatenate([block.log_density() for block in predictions(estimate)], axis=2)
    dim = estimate.series.dim
    log_densities = []
    for steps, residuals, covariance in _draw_residuals(estimate, "The pointwise log-likelihood"):
        # The deviance is the squared Mahalanobis distance plus the log determinant.
        if dim == 1:
            deviance = residuals[..., 0] ** 2 / covariance[..., 0, 0] + np.log(covariance[..., 0, 0])
        else:
            deviance = np.sum(residuals * np.linalg.solve(covariance, residuals[..., None])[..., 0], axis=-1)
            deviance += np.linalg.slogdet(covariance)[1]
        # The finite-step correction multiplies each residual by the matrix `steps.residual_transform`.
        log_jacobian = 0.0 if steps.residual_transform is None else np.linalg.slogdet(steps.residual_transform)[1]
        log_densities.append(log_jacobian - 0.5 * (deviance + dim * np.log(2 * np.pi * steps.rows.dt)))
    return np.concatenate(log_densities, axis=2)


def _direct_replicate_offsets(estimate: Estimate, random: np.random.Generator) -> np.ndarray:
    """Return each replicated increment less the observed one, (chain, draw, increment, d), for a fit with no filter."""
    offsets = []
    for steps, residuals, covariance in _draw_residuals(estimate, "The posterior predictive draws"):
        offset = np.linalg.cholesky(covariance) @ random.normal(size=(*residuals.shape, 1)) - residuals[..., None]
        if steps.residual_transform is not None:
            offset = np.linalg.inv(steps.residual_transform) @ offset
        offsets.append(offset[..., 0] * np.sqrt(steps.rows.dt)[:, None])
    return np.concatenate(offsets, axis=2)


def replicated_increments(estimate: Estimate, seed: int) -> np.ndarray:
    """Draw a new increment ΔX from the start of each observed one, under each draw: (chain, draw, increment, d)."""
    random = np.random.default_rng(seed)
    observed = observed_steps(estimate).change
    if estimate.filter_setup is None:
        return observed + _direct_replicate_offsets(estimate, random)
    if estimate.form.is_mixture:
        return observed + mixture_replicate_offsets(estimate, random)
    return observed + np.concatenate([block.replicate_offsets(random) for block in predictions(estimate)], axis=2)
