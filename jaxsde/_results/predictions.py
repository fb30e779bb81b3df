"""What each draw predicts of each reading, from the filter linearised about the posterior mean."""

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

_BLOCK_NUMBERS = 4e6


class Predictions(NamedTuple):
    """For some readings, in units in which the mean's own prediction is standard normal."""

    errors: np.ndarray  # (chain, draw, n, d)
    log_variances: np.ndarray  # (chain, draw, n, d), along `axes`
    axes: np.ndarray  # (chain, draw, n, d, d)
    unwhitening: np.ndarray  # (n, d, d)
    constant: np.ndarray  # (n,), of the log density

    def log_density(self) -> np.ndarray:
        along = np.einsum("...kj,...k->...j", self.axes, self.errors)
        return self.constant - 0.5 * np.sum(along**2 * np.exp(-self.log_variances) + self.log_variances, axis=-1)

    def replicated_change(self, random: np.random.Generator) -> np.ndarray:
        """A new reading less the real one."""
        white = random.normal(size=self.errors.shape) * np.exp(self.log_variances / 2)
        return (self.unwhitening @ (self.axes @ white[..., None] - self.errors[..., None]))[..., 0]


def predictions(estimate: Estimate) -> Iterator[Predictions]:
    assert estimate.knobs is not None
    system = estimate.system
    dim = estimate.series.dim
    leading = estimate.knobs.shape[:2]
    count = estimate.drift.num_draws
    free_memory.require(
        24.0 * count * estimate.series.values.size,
        "Each draw's predictions",
        "Fit fewer draws, or a part of the series.",
    )
    fields = estimate.fields
    drift, knobs = replace(fields[0], known=None), (estimate.knobs - system.knobs.flat).reshape(count, -1).T
    row, column = np.tril_indices(dim)
    state, size = None, max(1, int(_BLOCK_NUMBERS / count / estimate.domain.dim**2))
    for chunk in filtered(system, estimate.tape()):
        whole, outcome, all_nodes = derivatives(chunk), chunk.outcome, chunk.points
        for first in range(0, len(chunk.rows.length), size):
            block = slice(first, first + size)
            own = Derivatives(*(part[block] for part in whole))
            nodes = all_nodes[block]
            counted = chunk.rows.counted[block]
            points = system.values.inside(nodes.reshape(-1, nodes.shape[2]))
            draws = np.concatenate([drift.draws(points), fields[1].parameter_draws(points)], axis=-1)
            changes = np.moveaxis((draws - system.values(points)).reshape(count, *nodes.shape[:2], -1), 0, -1)
            noise = np.einsum("j,njpc->npc", system.layout.rule[2], changes[:, :, dim:])
            direct = injected(own.drift, changes[:, :, :dim]) + own.noise @ noise + own.knobs @ knobs
            moved, state = carried(own.moments, direct, state)
            moved = np.moveaxis(moved[counted], -1, 0).reshape(*leading, counted.sum(), moved.shape[1])
            spread = np.zeros((*moved.shape[:3], dim, dim))  # taken as a change of the covariance's logarithm
            spread[..., row, column] = moved[..., dim:] / squares(np.ones((dim, dim)))
            innovation, whitening = outcome.innovation[block][counted], outcome.whitening[block][counted]
            if chunk.mixed is not None:  # the mixture's own score and information
                innovation = own.residual[counted, :dim]
            constant = outcome.log_density[block][counted] + 0.5 * np.sum(innovation**2, axis=1)
            yield Predictions(
                innovation - moved[..., :dim], *np.linalg.eigh(spread), np.linalg.pinv(whitening), constant
            )


def mixed_changes(estimate: Estimate, random: np.random.Generator) -> np.ndarray:
    """As `replicated_change`, from the mixture that shocks make of each reading's law under the posterior mean."""
    assert estimate.shocks is not None
    tape, leading = estimate.tape(), estimate.drift.coefficients.shape[:2]
    free_memory.require(
        64.0 * estimate.drift.num_draws * estimate.series.values.size, "The replicates", "Fit fewer draws."
    )
    seen = readings(estimate.system, tape)
    every = Components.of(estimate.shocks, seen, Switching(seen).chances(estimate.shocks)[0])
    counted = tape.rows.counted[tape.ends >= 0]
    chances, errors, scales = (own[counted].reshape(-1, *own.shape[3:]) for own in every)
    chosen = np.searchsorted(
        np.cumsum(chances), np.arange(counted.sum()) + random.random((*leading, counted.sum()))
    ).clip(max=len(chances) - 1)
    variances = np.einsum("nkk->nk", seen.spread[counted, 0])
    root = np.linalg.cholesky(seen.spread[counted, 0] / np.sqrt(variances[:, None] * variances[..., None]))
    white = (root @ random.normal(size=(*chosen.shape, len(root.T), 1)))[..., 0]
    is_outlier = (chosen + 1) % every.chances.shape[2] == 0
    white /= np.where(is_outlier, np.sqrt(random.chisquare(OUTLIER_DF, chosen.shape) / OUTLIER_DF), 1)[..., None]
    return white * scales[chosen] - errors[chosen]
