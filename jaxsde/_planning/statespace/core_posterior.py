"""The posterior of the core parameters' change from a pilot, as a normal law.

The *core* parameters are the learned ones of the effects, and the weights of the noise and of the drift on a small
basis.
"""

from typing import NamedTuple

import numpy as np

from jaxsde._functions.lowrank import inverse_root
from jaxsde._functions.noise_field import covariance_root
from jaxsde._inference.truncated import box_sites
from jaxsde._likelihood.statespace.linearisation import Core, Quadratic
from jaxsde._likelihood.statespace.regressions import JACOBIAN_WEIGHT, Nuisance
from jaxsde._model.effects.component import component_of
from jaxsde._model.effects.vector import EffectParameters
from jaxsde._planning.statespace.pilot import Setting
from jaxsde.noise import Parametric, wishart_terms

FREE_DRIFT_SD = 10.0  # the prior sd of a weight that is as good as free, in units of the drift
NOISE_SHAPE_SD = 0.3  # that of a monomial's weight in a parameter of the noise
_LEVEL_SD = 3.0  # how far one step may be trusted to move the constant of one
_DIFFERENCE = 1e-4  # of a working value, in its unit, for the derivatives of a prior


class LogPrior(NamedTuple):
    """A log prior density at a point, and near it."""

    value: float
    near: Quadratic


def effects_log_prior(setting: Setting, parameters: EffectParameters) -> LogPrior:
    """Return the log prior of the learned parameters within their ranges, by the Gauss-Newton approximation."""
    scales = setting.scales
    means = parameters.for_each_entry(scales, lambda parameter: parameter.prior[0] if parameter.prior else 0.0)
    sds = parameters.for_each_entry(scales, lambda parameter: parameter.prior[1] if parameter.prior else np.inf)
    components = [component_of(effect) for effect in parameters.effects if parameters.learned.get(effect.name)]

    def penalties(vector: np.ndarray) -> np.ndarray:
        """Return the vector whose squared length is -2 times the log prior."""
        values = parameters.values_at(vector)
        return np.concatenate([(vector - means) / sds, *(c.penalties(values[c.name], scales) for c in components)])

    vector = parameters.vector
    here = penalties(vector)
    steps = _DIFFERENCE * parameters.for_each_entry(scales, lambda parameter: parameter.unit)
    jacobian = (
        np.reshape([penalties(vector + change) - here for change in np.diag(steps)], (len(steps), len(here)))
        / steps[:, None]
    )
    return LogPrior(float(-here @ here / 2), Quadratic(jacobian @ jacobian.T, -jacobian @ here))


def noise_level_log_prior(prior: Parametric | None, constants: np.ndarray, dim: int) -> LogPrior:
    """Return the log prior of the constants (q,) of the noise's parameters. That of a learned noise is flat in σ²."""
    damping = np.full(len(constants), _LEVEL_SD**-2)
    if prior is None:
        is_variance = np.where(np.arange(len(constants)) < dim, 1.0, 0.0)
        return LogPrior(
            float(constants @ is_variance), Quadratic(np.diag(damping + JACOBIAN_WEIGHT * is_variance), is_variance)
        )
    df, scale = wishart_terms(prior, dim)

    def log_density(parameters: np.ndarray) -> float:
        """Return the inverse Wishart's log density, up to a constant."""
        inverse = np.linalg.inv(covariance_root(parameters))
        return float(df * np.sum(np.log(np.diag(inverse))) - np.sum(inverse @ scale * inverse) / 2)

    middle = log_density(constants)
    above, below = np.array(
        [[log_density(constants + h), log_density(constants - h)] for h in 1e-3 * np.eye(len(constants))]
    ).T
    curvature = np.maximum(2 * middle - above - below, 0) / 1e-6
    return LogPrior(middle, Quadratic(np.diag(damping + curvature), (above - below) / 2e-3))


def core_log_prior(
    core: Core, of_effects: LogPrior, of_level: LogPrior, weights: np.ndarray, sds: np.ndarray
) -> LogPrior:
    """Return the log prior of all the core parameters.

    The functions' `weights` have independent normal priors about 0. Those and their `sds` are vectors over all the core
    parameters, with an infinite sd wherever one of the two other priors holds.
    """
    curvature, gradient = np.diag(sds**-2), -weights / sds**2
    for places, (_, near) in ((core.form, of_effects), (core.noise[:, 0], of_level)):
        curvature[np.ix_(places, places)] += near.curvature
        gradient[places] += near.gradient
    return LogPrior(
        of_effects.value + of_level.value - float(np.sum((weights / sds) ** 2)) / 2, Quadratic(curvature, gradient)
    )


def added(first: Quadratic, second: Quadratic) -> Quadratic:
    """Return the sum of two log densities."""
    return Quadratic(first.curvature + second.curvature, first.gradient + second.gradient)


def marginal(density: Quadratic, chosen: np.ndarray, others: np.ndarray) -> Quadratic:
    """Return the log density of the `chosen` parameters with the `others` integrated out, and any further ones at 0."""
    root = inverse_root(density.curvature[np.ix_(others, others)])
    linked = density.curvature[np.ix_(chosen, others)] @ root
    curvature = density.curvature[np.ix_(chosen, chosen)] - linked @ linked.T
    return Quadratic(curvature, density.gradient[chosen] - linked @ (density.gradient[others] @ root))


def best_change(density: Quadratic, chosen: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
    """Return the change `others` of the core parameters, or none, with the `chosen` ones at their best given it."""
    change = np.zeros(len(density.gradient)) if others is None else others.copy()
    root = inverse_root(density.curvature[np.ix_(chosen, chosen)])
    change[chosen] += root @ ((density.gradient - density.curvature @ change)[chosen] @ root)
    return change


def range_stand_in(core: Core, posterior: Quadratic, box: np.ndarray) -> Quadratic:
    """Return the normal factor that best stands in for the ranges `box` of the changes of the effects' parameters."""
    sites = box_sites(*marginal(posterior, core.form, np.arange(core.num_form, core.size)), box)
    padding = (0, core.size - core.num_form)
    return Quadratic(np.diag(np.pad(sites.precision, padding)), np.pad(sites.pull, padding))


def nuisance_along(directions: np.ndarray, posterior: Quadratic) -> Nuisance:
    """Return some combinations (core parameters, p) of the core parameters, as a nuisance."""
    precision = directions.T @ posterior.curvature @ directions
    root = inverse_root(precision)
    return Nuisance(directions, root @ (posterior.gradient @ directions @ root), precision)
