"""The law of the effects' parameters given the drift, from the filter's own likelihood and not from its linearisation.

A few dozen jumps, or a faint force, give a skewed likelihood, whose curvature at a pilot misjudges both its mean and
its width. So on a short record the likelihood is evaluated along uncorrelated axes of that normal law, in one pass,
and the law gets the mean and the variance that are found along each (as in Rue, Martino and Chopin, 2009).
"""

import numpy as np
from scipy.special import softmax

from jaxsde._likelihood.statespace.linearisation import Quadratic
from jaxsde._likelihood.statespace.passes import Variant, filtered, filtered_stretches
from jaxsde._model.effects.composition import form_of
from jaxsde._planning.statespace.core_posterior import added, effects_log_prior
from jaxsde._planning.statespace.rounds import FilterRounds

_MAX_READINGS = 5_000  # of a longer record, the likelihood is near enough to normal, and the pass would cost seconds
_NODES = np.array([-7.0, -4.0, -1.8, 0.0, 1.8, 4.0, 7.0])  # in sds along an axis
_CLEAR = 3.0  # sds, by which a parameter must be inside its range to take part; the cut deals with the others
_SD_LIMITS = (0.6, 2.5)  # on the factor by which an axis is widened


def _log_likelihoods(rounds: FilterRounds, changes: np.ndarray) -> np.ndarray:
    """Return the filter's log-likelihood, less the pilot's, after each change (k, core parameters)."""
    linear, parameters = rounds.last.linear, rounds.last.pilot.state.parameters
    model, grid, core = linear.model, linear.grid, linear.core
    if model.long_steps:
        grid = grid.with_substeps(correction=filtered(model, grid, lambda outputs: outputs.correction, linear.warm_up))
    base = Variant.unchanged(model)
    variants = [base]
    for change in changes:
        form = form_of(parameters.effects, parameters.values_at(parameters.vector + change[core.form]), core.dim)
        variants.append(base._replace(form=form, shifts=base.shifts._replace(noise=change[core.noise[:, 0]])))
    total = np.zeros(len(changes))
    for stretch in filtered_stretches(model, grid, lambda outputs: None, variants, linear.warm_up):
        assert stretch.changes is not None
        total += stretch.changes[:, -1].sum(axis=0)
    return total


def _log_priors(rounds: FilterRounds, changes: np.ndarray) -> np.ndarray:
    """Return the log prior, up to a constant, after each change. That of the effects' parameters is exact."""
    last, setting = rounds.last, rounds.context.setting
    core, parameters, likelihood = last.linear.core, last.pilot.state.parameters, last.linear.quasi_likelihood
    of_noise = changes.copy()
    of_noise[:, core.form] = 0
    gradient, curvature = last.posterior.gradient - likelihood.gradient, last.posterior.curvature - likelihood.curvature
    moved = (parameters.at(parameters.vector + change[core.form]) for change in changes)
    of_effects = np.array([effects_log_prior(setting, changed).value for changed in moved])
    return of_effects + of_noise @ gradient - np.sum(of_noise @ curvature * of_noise, axis=1) / 2


def mean_and_sd(log_densities: np.ndarray) -> tuple[float, float]:
    """Return the mean and the sd of a law, from its log density at `_NODES`, which is NaN where it is not known.

    About each node, the log density is taken to be the parabola through it and its two neighbours.
    """
    is_known = np.isfinite(log_densities)
    if not is_known[2:-2].all():
        return 0.0, 1.0
    nodes, values = _NODES[is_known], log_densities[is_known]
    points = np.linspace(nodes[0], nodes[-1], 200)
    middles = np.abs(points[:, None] - nodes[1:-1]).argmin(axis=1)
    parabolas = np.array([np.polyfit(nodes[k : k + 3], values[k : k + 3], 2) for k in range(len(nodes) - 2)])
    probabilities = softmax(np.sum(parabolas[middles] * np.vander(points, 3), axis=1))
    mean = float(probabilities @ points)
    return mean, float(np.clip(np.sqrt(probabilities @ (points - mean) ** 2), *_SD_LIMITS))


def with_conditional(density: Quadratic, block: np.ndarray, precision: np.ndarray, mean: np.ndarray) -> Quadratic:
    """Return a normal law in which some parameters have this precision and mean, where the others are 0.

    Their slopes in the others stay as they were, and so does the marginal law of the others.
    """
    rows = density.curvature[block]
    old_precision = rows[:, block]
    to_residuals = np.linalg.solve(old_precision, rows)  # from all parameters, to the block less its regression
    curvature = density.curvature + to_residuals.T @ (precision - old_precision) @ to_residuals
    return Quadratic(curvature, density.gradient + (precision @ mean - density.gradient[block]) @ to_residuals)


def recalibrated(rounds: FilterRounds) -> Quadratic:
    """Return the last round's posterior of the core parameters, with a better law for those of the effects."""
    last, setting = rounds.last, rounds.context.setting
    linear, posterior, core = last.linear, last.posterior, last.linear.core
    # The linearisation holds a volatility where the filter found it, and the likelihood itself does not.
    if linear.num_readings > _MAX_READINGS or last.pilot.state.form.volatility is not None or not core.num_form:
        return posterior
    parameters = last.pilot.state.parameters
    low, high = np.full((2, core.size), [[-np.inf], [np.inf]])
    low[core.form], high[core.form] = setting.box(parameters) - parameters.vector

    block = core.form if setting.noise_prior is None else np.append(core.form, core.noise[:, 0])
    cut = added(posterior, last.truncation_factor)
    covariance = np.linalg.inv(cut.curvature[np.ix_(block, block)])
    mean, reach = covariance @ cut.gradient[block], _CLEAR * np.sqrt(np.diag(covariance))
    block = block[(low[block] < mean - reach) & (mean + reach < high[block])]
    if not np.isin(core.form, block).any():
        return posterior

    precision = posterior.curvature[np.ix_(block, block)]
    scale = np.diag(precision) ** -0.5
    eigenvalues, eigenvectors = np.linalg.eigh(precision * np.outer(scale, scale))
    if not eigenvalues.min() > 1e-9:  # only the ranges then hold some combination
        return posterior
    mean = np.linalg.solve(precision, posterior.gradient[block])
    # Of all uncorrelated axes, these lie nearest to the parameters' own, which is where the linearisation errs.
    axes = (eigenvectors / np.sqrt(eigenvalues)) @ eigenvectors.T * scale
    changes = np.zeros((len(axes) * len(_NODES), core.size))
    changes[:, block] = (mean + axes[:, None] * _NODES[:, None]).reshape(-1, len(block))
    is_inside = ((low <= changes) & (changes <= high)).all(axis=1)
    if not is_inside.any():
        return posterior

    log_densities = np.full(len(changes), np.nan)
    inside = changes[is_inside]
    log_densities[is_inside] = _log_likelihoods(rounds, inside) / linear.dispersion + _log_priors(rounds, inside)
    shifts, sds = np.transpose([mean_and_sd(on_axis) for on_axis in log_densities.reshape(len(axes), -1)])
    whitening = np.linalg.inv(axes.T * sds)
    return with_conditional(posterior, block, whitening.T @ whitening, mean + shifts @ axes)
