"""The laws that tie the noise and the effects' parameters to the drift, from the last round's linearised likelihood.

That likelihood holds the cross terms between all the core parameters. A draw of a function enters by its projection on
the small basis.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from jaxsde._functions.lowrank import inverse_root
from jaxsde._functions.tables import unbounded
from jaxsde._inference.joint import JointPosterior
from jaxsde._likelihood.statespace.grid import time_grid
from jaxsde._likelihood.statespace.history import history_of
from jaxsde._likelihood.statespace.model import shape_sizes
from jaxsde._likelihood.statespace.sensitivities import STEP
from jaxsde._model.effects.component import VolatilityPath, component_of
from jaxsde._model.effects.composition import form_of
from jaxsde._model.effects.vector import EffectParameters
from jaxsde._planning.statespace.core_posterior import added
from jaxsde._planning.statespace.pilot import Setting
from jaxsde._planning.statespace.recalibration import recalibrated
from jaxsde._planning.statespace.rounds import FilterRounds, noise_given_drift

_HISTORY_STEPS = 50_000  # of a longer series, the volatility's mean is taken over this many
_TRUNCATION_FACTOR_SHARE = 1e-4  # of it stays beside the exact ranges, in case the data say nothing at all
_PROJECTION_RIDGE = 1e-4  # on each function's weight, against its mean square: the basis is far from orthogonal
# The reference points say nothing of a function that has less than this share of its mean square among them.
_LEAST_SEEN_SHARE = 0.1
_NUM_RECORD_POINTS = 50_000  # over which a mean square is taken, so that rare states count too


class RecordFacts(NamedTuple):
    """What the pilot says of this record in particular.

    Attributes:
        volatility: The mean of the volatility over it.
        parameters: The effects' parameters, among which those that describe the record are now learned, and come last
            of each effect's.
        sds: The posterior sd of each of those, by its effect's name and its own.
    """

    volatility: float
    parameters: EffectParameters
    sds: dict[tuple[str, str], float]


def record_facts(rounds: FilterRounds) -> RecordFacts:
    """Return what the last round's pilot says of this record."""
    last, series = rounds.last, rounds.context.setting.series
    state, core = last.pilot.state, last.linear.core
    parameters, form = state.parameters, state.form
    volatility, path = 1.0, None
    if form.volatility is not None:
        history = history_of(
            last.linear.model, time_grid(series, state.longest_substep, form.order, most=_HISTORY_STEPS)
        )
        volatility = history.record_volatility
        path = VolatilityPath(history.log_volatility, history.log_volatility_sd**2, len(history.rows) * series.dim)

    sd_vector = np.linalg.norm(inverse_root(added(last.posterior, last.truncation_factor).curvature)[core.form], axis=1)
    sds = {name: dict.fromkeys(values, np.zeros(())) for name, values in parameters.values.items()}
    for effect_name, name, place in parameters.places():
        sds[effect_name][name] = sd_vector[place].reshape(np.shape(parameters.values[effect_name][name]))
    learned, described = dict(parameters.learned), {}
    for effect in parameters.effects:
        for name, mean_and_sd in (
            component_of(effect).of_record(parameters.values[effect.name], sds[effect.name], path).items()
        ):
            learned[effect.name] += (name,)
            described[effect.name, name] = mean_and_sd
    parameters = replace(parameters, learned=learned)
    vector = parameters.vector
    for effect_name, name, place in parameters.places():
        if (effect_name, name) in described:
            vector[place] = described[effect_name, name][0]
    return RecordFacts(volatility, parameters.at(vector), {key: sd for key, (_, sd) in described.items()})


def projection(features: np.ndarray, record_features: np.ndarray) -> np.ndarray:
    """Return the matrix (T, k) from a function's values at k points to its weights on T features, the first constant.

    `features` (k, T) are those at the points, and `record_features` (n, T) those over the whole record. A combination
    that is large only at rare states gets little weight. The points would leave it undetermined, and the likelihood,
    which does see those states, would magnify any error in it.
    """
    gram = features.T @ features / len(features)
    record_gram = record_features.T @ record_features / len(record_features)
    ridge = np.diag(_PROJECTION_RIDGE * np.append(0, np.diag(record_gram)[1:] + 1e-6))
    # Along these axes both matrices are diagonal, and the second is the identity.
    seen_shares, axes = eigh(gram + ridge, record_gram + ridge)
    return axes / np.maximum(seen_shares, _LEAST_SEEN_SHARE) @ axes.T @ features.T / len(features)


def _basis_projection(setting: Setting, terms: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Return the projection on some terms of the small basis, from a function's values at the reference points."""
    record_points = setting.domain.points(_NUM_RECORD_POINTS)
    return projection(setting.basis(setting.reference_points)[:, terms], setting.basis(record_points)[:, terms])


def _reml_gradient(rounds: FilterRounds) -> np.ndarray:
    """Return the gradient that the core parameters' log posterior gains when the drift is integrated out.

    The linearised likelihood holds the information about the drift fixed. In truth it is in inverse proportion to the
    long-run variance of the noise, so that each degree of freedom of the drift adds half the logarithm of that. This is
    the n - k in place of n of an unbiased variance.
    """
    last, setting = rounds.last, rounds.context.setting
    core, parameters, points = last.linear.core, last.pilot.state.parameters, setting.reference_points
    draws = last.drift_draws.draws(points).reshape(-1, len(points), core.dim)
    weights = _basis_projection(setting) @ (draws - draws.mean(axis=0))
    information = last.linear.quasi_likelihood.curvature[core.drift[:, :, None], core.drift[:, None]]
    degrees_of_freedom = np.einsum("nte,ets,nse->e", weights, information, weights) / len(draws)

    states = points[:, : setting.domain.dim]
    of_noise = np.exp(last.pilot.sketch(points)[:, core.dim : 2 * core.dim]).mean(axis=0)
    of_noise = of_noise * shape_sizes(setting.noise_shape, states, core.dim)

    def long_run_variance(vector: np.ndarray) -> np.ndarray:
        """Return the variance (d,) per unit time that the noise and any hidden force give the state in the long run."""
        force = form_of(parameters.effects, parameters.values_at(vector), core.dim).force
        return of_noise if force is None else of_noise + 2 * force.variance / force.rate

    vector = parameters.vector
    variance = long_run_variance(vector)
    gradient = np.zeros(core.size)
    gradient[core.noise[: core.dim, 0]] = degrees_of_freedom / 2 * of_noise / variance
    steps = STEP * parameters.for_each_entry(setting.scales, lambda parameter: parameter.unit)
    for k, change in enumerate(np.diag(steps)):
        gradient[k] = degrees_of_freedom / 2 @ np.log(long_run_variance(vector + change) / variance) / steps[k]
    return gradient / last.linear.dispersion  # the likelihood of the variances has that factor too


def joint_posterior(rounds: FilterRounds) -> JointPosterior:
    """Return the laws of the noise given the drift, and of the effects' parameters given both."""
    last, setting = rounds.last, rounds.context.setting
    core, state, dim = last.linear.core, last.pilot.state, setting.series.dim
    facts = record_facts(rounds)
    points = setting.reference_points
    pilot_drift, pilot_noise = np.split(last.pilot.sketch(points), [dim], axis=1)
    log_volatility = np.where(np.arange(len(core.noise)) < dim, np.log(facts.volatility), 0)

    def on_values(slopes: np.ndarray, places: np.ndarray, terms: np.ndarray | slice) -> np.ndarray:
        """Return slopes in a function's core parameters, as slopes (..., k, equations) in its values."""
        return np.einsum("iet,tk->ike", slopes.reshape(len(slopes), *places.shape), _basis_projection(setting, terms))

    posterior = recalibrated(rounds)
    posterior = posterior._replace(gradient=posterior.gradient + _reml_gradient(rounds))
    noise_law, noise_slopes = noise_given_drift(core, added(posterior, last.truncation_factor))
    noise_on_drift = on_values(noise_slopes, core.drift, slice(None))
    noise_mean = log_volatility - np.tensordot(noise_on_drift, pilot_drift)
    noise_mean = noise_mean + np.linalg.solve(*noise_law)
    noise_root = None
    if setting.noise_prior is None:  # its sampler has found all of that change but the REML term
        noise_mean -= np.linalg.solve(*noise_given_drift(core, added(last.posterior, last.truncation_factor))[0])
    else:
        noise_root = np.linalg.cholesky(np.linalg.inv(noise_law.curvature))
        noise_mean = noise_mean + pilot_noise[0]

    curvature = (posterior.curvature + _TRUNCATION_FACTOR_SHARE * last.truncation_factor.curvature)[core.form]
    gradient = (posterior.gradient + _TRUNCATION_FACTOR_SHARE * last.truncation_factor.gradient)[core.form]
    scale = np.diag(curvature[:, core.form]) ** -0.5
    correlation_precision = curvature[:, core.form] * np.outer(scale, scale) + 1e-9 * np.eye(core.num_form)
    covariance = np.linalg.inv(correlation_precision) * np.outer(scale, scale)
    on_drift = on_values(-covariance @ curvature[:, core.drift.ravel()], core.drift, slice(None))
    on_noise = on_values(-covariance @ curvature[:, core.noise.ravel()], core.noise, core.noise_terms)
    change = (
        covariance @ gradient
        - np.tensordot(on_drift, pilot_drift)
        - np.tensordot(on_noise, pilot_noise + log_volatility)
    )

    # The parameters that describe the record are independent of the others.
    mean = facts.parameters.vector
    is_core = np.ones(len(mean), bool)
    variances = np.zeros(len(mean))
    for effect_name, name, place in facts.parameters.places():
        if (effect_name, name) in facts.sds:
            is_core[place], variances[place] = False, facts.sds[effect_name, name] ** 2
    embedding = np.eye(len(mean))[:, is_core]
    box = unbounded(len(mean))
    box[:, is_core] = setting.box(state.parameters)
    return JointPosterior(
        parameters=facts.parameters,
        points=points,
        noise_mean=noise_mean,
        noise_on_drift=noise_on_drift,
        noise_root=noise_root,
        mean=mean + embedding @ change,
        on_drift=np.tensordot(embedding, on_drift, axes=1),
        on_noise=np.tensordot(embedding, on_noise, axes=1),
        root=np.linalg.cholesky(embedding @ (covariance + covariance.T) @ embedding.T / 2 + np.diag(variances)),
        box=box,
        volatility=facts.volatility,
        reference_variance=state.reference_variance,
    )
