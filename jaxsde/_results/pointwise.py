"""Each increment under each draw: its log density, and a replicate of it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import increments, wrap
from jaxsde._functions.field import blocks
from jaxsde._likelihood.hidden.tape import bridged_steps
from jaxsde._likelihood.transport import Steps, as_steps
from jaxsde._results.estimate import Estimate
from jaxsde._results.predictions import mixed_changes, predictions
from jaxsde._support import free_memory


class _Predicted(NamedTuple):
    steps: Steps
    errors: np.ndarray  # (chain, draw, n, d), which are N(0, covariance) under the draw
    covariance: np.ndarray  # (chain, draw, n, d, d)


def _predictions(estimate: Estimate, what: str) -> Iterator[_Predicted]:
    rows, dim = increments(estimate.series), estimate.series.dim
    free_memory.require(
        16 * estimate.drift.num_draws * rows.start.size, what, "Fit fewer draws, or a part of the series."
    )
    pilot = estimate.pilot(12 * dim * len(rows.dt)) if estimate.model.finite_step else None
    for chosen in blocks(np.arange(len(rows.dt)), estimate.drift.num_draws * dim * dim):
        steps = as_steps(rows.take(chosen), pilot)
        errors = (steps.rows.velocity - steps.average(estimate.drift.draws)) * np.sqrt(steps.rows.dt)[:, None]
        yield _Predicted(steps, errors, steps.average(estimate.noise.draws))


class Observed(NamedTuple):
    start: np.ndarray
    change: np.ndarray  # NaN where a coordinate was not read at both ends
    dt: np.ndarray


def observed_steps(estimate: Estimate) -> Observed:
    """Those that the likelihood has a term for."""
    series = estimate.series
    if estimate.hidden is None:
        rows = increments(series)
        return Observed(rows.start, rows.velocity * rows.dt[:, None], rows.dt)
    tape = estimate.tape()
    first, last, length = (own[tape.rows.counted[tape.ends >= 0]] for own in bridged_steps(series))
    return Observed(series.values[first], wrap(series.values[last] - series.values[first], series.periods), length)


def pointwise_log_likelihood(estimate: Estimate) -> np.ndarray:
    """(chain, draw, increment): the log density of each ΔX."""
    if estimate.hidden is not None:
        return np.concatenate([own.log_density() for own in predictions(estimate)], axis=2)
    dim, parts = estimate.series.dim, []
    for steps, errors, covariance in _predictions(estimate, "The pointwise log-likelihood"):
        if dim == 1:
            misfit = errors[..., 0] ** 2 / covariance[..., 0, 0] + np.log(covariance[..., 0, 0])
        else:
            misfit = np.sum(errors * np.linalg.solve(covariance, errors[..., None])[..., 0], axis=-1)
            misfit += np.linalg.slogdet(covariance)[1]
        jacobian = 0.0 if steps.undo is None else np.linalg.slogdet(steps.undo)[1]
        parts.append(jacobian - 0.5 * (misfit + dim * np.log(2 * np.pi * steps.rows.dt)))
    return np.concatenate(parts, axis=2)


def replicated_increments(estimate: Estimate, seed: int) -> np.ndarray:
    """(chain, draw, increment, d): a new ΔX from the start of each observed one."""
    if estimate.hidden is not None:
        stream = np.random.default_rng(seed)
        if estimate.shocks is not None:
            return observed_steps(estimate).change + mixed_changes(estimate, stream)
        changes = np.concatenate([own.replicated_change(stream) for own in predictions(estimate)], axis=2)
        return observed_steps(estimate).change + changes
    random, rows, parts = np.random.default_rng(seed), increments(estimate.series), []
    for steps, errors, covariance in _predictions(estimate, "The posterior predictive draws"):
        change = np.linalg.cholesky(covariance) @ random.normal(size=(*errors.shape, 1)) - errors[..., None]
        if steps.undo is not None:
            change = np.linalg.inv(steps.undo) @ change
        parts.append(change[..., 0] * np.sqrt(steps.rows.dt)[:, None])
    return rows.velocity * rows.dt[:, None] + np.concatenate(parts, axis=2)
