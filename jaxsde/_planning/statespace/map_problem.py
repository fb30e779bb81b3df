"""A series with effects as a penalised problem. Its loss is the filter's own, and no linearisation of it.

The effects' parameters that have uniform priors are optimised with the functions. The others, such as the rate of
jumps, are ill determined without their priors, and stay at the pilot's values.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde._functions.expansion import Expansion
from jaxsde._functions.field import Field
from jaxsde._functions.frame import thinned
from jaxsde._functions.noise_field import LearnedNoise, NoiseField, ShapedNoise, covariance_root
from jaxsde._inference.penalised import Solution
from jaxsde._likelihood.statespace.grid import Substeps
from jaxsde._likelihood.statespace.step import log_likelihood
from jaxsde._model.effects.component import Rescaling
from jaxsde._model.effects.composition import form_of, rescaled_values
from jaxsde._model.effects.parameter import EffectValues
from jaxsde._model.model import Model
from jaxsde._planning.map_problem import MapPlan, map_problem, noise_basis, noise_coefficients
from jaxsde._planning.regression import Regression
from jaxsde._planning.statespace.core_posterior import added, effects_log_prior
from jaxsde._planning.statespace.coupling import record_facts
from jaxsde._planning.statespace.rounds import FilterRounds
from jaxsde._support.arrays import Array, namespace
from jaxsde.noise import Learned


def _effect_values(rounds: FilterRounds) -> tuple[Callable[[Array], EffectValues], int, float]:
    """Return the function from whitened parameters to the effects' values, their number, and the mean volatility.

    Each parameter is the squared sine of an angle, so that the ends of its range are no special case. The values are
    those for a volatility of mean 1.
    """
    last, setting = rounds.last, rounds.context.setting
    pilot = last.pilot.state.parameters
    facts = record_facts(rounds)
    values = rescaled_values(pilot.effects, facts.parameters.values, Rescaling(facts.volatility, None))
    parameters = replace(pilot, values=values)
    is_free = np.diag(effects_log_prior(setting, pilot).near.curvature) == 0
    is_free &= pilot.for_each_entry(setting.scales, lambda parameter: parameter.prior is None) > 0
    for effect_name, _, place in pilot.places():  # an effect's parameters move together, or not at all
        is_free[place] &= all(is_free[other].all() for name, _, other in pilot.places() if name == effect_name)

    low, high = setting.box(pilot)[:, is_free]
    sds = np.diag(added(last.posterior, last.truncation_factor).curvature)[last.linear.core.form][is_free] ** -0.5 / (
        high - low
    )
    first_angles = np.arcsin(
        np.sqrt(np.clip((parameters.vector[is_free] - low) / (high - low), sds / 10, 1 - sds / 10))
    )
    paces = sds / np.maximum(np.sin(2 * first_angles), np.sqrt(sds))
    fixed, places = np.where(is_free, 0, parameters.vector), np.eye(len(is_free))[is_free]

    def at(whitened: Array) -> EffectValues:
        """Return the values at some whitened parameters."""
        shares = namespace(whitened).sin(first_angles + paces * whitened) ** 2
        return parameters.values_at(fixed + (low + (high - low) * shares) @ places)

    return at, int(is_free.sum()), facts.volatility


def filtered_plan(
    rounds: FilterRounds, model: Model, regression: Regression, expansion: Expansion, strength: float
) -> MapPlan:
    """Return the penalised problem. `strength` is that of the ridge penalty on a learned noise."""
    linear, setting = rounds.last.linear, rounds.context.setting
    dim, effects = setting.series.dim, rounds.last.pilot.state.parameters.effects
    pilot_model = replace(linear.model, long_steps=False, tail_start=np.inf)
    effect_values, num_effect_parameters, volatility = _effect_values(rounds)

    information = np.diag(linear.fisher.curvature)[linear.core.noise[:, 0]]
    offset = np.mean(rounds.last.pilot.sketch(regression.states)[:, dim:], axis=0)
    offset[:dim] += np.log(volatility)
    basis = noise_basis(model, regression.frame, regression.states, dim) if isinstance(model.noise, Learned) else None
    if basis is not None:
        features = basis(thinned(regression.states, 5_000))
        on_basis = noise_coefficients(
            basis, information.mean() * features.T @ features / len(features), strength, offset
        )

    def noise_weights(further: Array) -> Array:
        """Return the weights (q, terms) of the noise's parameters, from the problem's further parameters."""
        whitened = further[num_effect_parameters:].reshape(len(offset), -1)
        return offset[:, None] + whitened / np.sqrt(information[:, None] + 1) if basis is None else on_basis(whitened)

    def loss(substeps: Substeps, theta: Array, further: Array) -> Array:
        """Return the noise's penalty less the log-likelihood."""
        weights = noise_weights(further)

        def functions(points: Array) -> Array:
            """Return the drift and the noise's parameters, as the filter takes them."""
            noise_features = jnp.ones((points.shape[1], 1)) if basis is None else basis(points.T)
            return jnp.concatenate([(expansion.basis(points.T) @ theta).T, weights @ noise_features.T])

        form = form_of(effects, effect_values(further[:num_effect_parameters]), dim)
        penalty = 0.0 if basis is None else strength * jnp.sum(weights[:, : basis.rank] ** 2)
        return penalty - log_likelihood(replace(pilot_model, functions=functions, form=form), substeps)

    def noise(solution: Solution) -> NoiseField:
        """Return the noise at a solution."""
        weights = noise_weights(solution.extra)
        if basis is not None:
            return LearnedNoise(Field(basis, weights[None, None]), setting.domain.clip_bounds)
        root = covariance_root(weights[:, 0])
        return ShapedNoise((root @ root.T)[None, None], setting.noise_shape)

    def effect_parameters(solution: Solution) -> EffectValues:
        """Return the effects' parameters at a solution, as one chain of one draw."""
        return jax.tree.map(
            lambda value: np.array(value)[None, None], effect_values(solution.extra[:num_effect_parameters])
        )

    assert regression.noise_root is not None
    (steps,) = regression.steps(expansion.basis)
    whitening = np.linalg.inv(regression.noise_root)
    further = np.zeros(num_effect_parameters + len(offset) * (1 if basis is None else basis.size))
    problem = map_problem(
        expansion, loss, linear.grid.substeps, whitening @ steps.features, steps.response @ whitening.T, further
    )
    return MapPlan(problem, expansion, noise, effect_parameters)
