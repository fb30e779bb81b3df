"""A series with effects as a penalised problem. Its loss is the filter's own, and no linearisation of it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsde._functions.expansion import Expansion
from jaxsde._functions.field import Field
from jaxsde._functions.frame import thinned
from jaxsde._functions.noise_field import LearnedNoise, NoiseField, ShapedNoise, covariance_root
from jaxsde._inference.penalised import Solution
from jaxsde._likelihood.hidden.passes import log_density
from jaxsde._likelihood.hidden.system import Knobs, suited
from jaxsde._likelihood.hidden.tape import Rows
from jaxsde._model.model import Model
from jaxsde._planning.hidden.rounds import HiddenRounds, Round
from jaxsde._planning.map_problem import MapPlan, map_problem, noise_basis, noise_coefficients
from jaxsde._planning.regression import Regression
from jaxsde._support.arrays import Array, namespace
from jaxsde.noise import Learned


def _knobs(last: Round, pilot: Knobs) -> Callable[[Any], Any]:
    """From whitened parameters to knobs. Each is the squared sine of an angle, so its ends are no special case."""
    setting, free = last.posterior.setting, last.posterior.knobs
    low, width = setting.box[0, free], np.ptp(setting.box, axis=0)[free]
    spread = np.diag(last.posterior.precision(free)) ** -0.5 / width
    start = np.arcsin(np.sqrt(np.clip((pilot.flat[free] - low) / width, spread / 10, 1 - spread / 10)))
    pace = spread / np.maximum(np.sin(2 * start), np.sqrt(spread))
    fixed, places = np.where(setting.free, 0, pilot.flat), np.eye(len(setting.free))[free]
    return lambda white: fixed + (low + width * namespace(white).sin(start + pace * white) ** 2) @ places


def filtered_plan(
    rounds: HiddenRounds, last: Round, model: Model, data: Regression, expansion: Expansion, strength: float
) -> MapPlan:
    tape, small, dim = last.linear.tape, last.linear.small, rounds.series.dim
    system, count = suited(rounds.system, tape), len(last.posterior.knobs)
    knobs, information = _knobs(last, system.knobs), np.diag(last.linear.exact.curvature)[small.noise[:, 0]]
    offset, states = np.mean(system.values(data.states)[:, dim:], axis=0), thinned(data.states, 5_000)
    basis = noise_basis(model, data.frame, data.states, dim) if isinstance(model.noise, Learned) else None
    if basis is not None:
        gram = basis(states).T @ basis(states) / len(states)
        on_basis = noise_coefficients(basis, information.mean() * gram, strength, offset)

    def coefficients(extra: Any) -> Any:
        white = extra[count:].reshape(len(offset), -1)
        return (offset[:, None] + white / np.sqrt(information[:, None] + 1)) if basis is None else on_basis(white)

    def loss(rows: Rows, theta: Array, extra: Array) -> Array:
        gamma = coefficients(extra)

        def values(points: Array) -> Array:
            noise = jnp.ones((len(points), 1)) if basis is None else basis(points)
            return jnp.concatenate([expansion.basis(points) @ theta, noise @ gamma.T], axis=1)

        penalty = 0.0 if basis is None else strength * jnp.sum(gamma[:, : basis.rank] ** 2)
        return penalty - log_density(replace(system, values=values, knobs=Knobs.of(knobs(extra[:count]))), rows)

    def noise(found: Solution) -> NoiseField:
        gamma = coefficients(found.extra)
        if basis is not None:
            return LearnedNoise(Field(basis, gamma[None, None]), rounds.domain.clip_bounds)
        root = covariance_root(gamma[:, 0])
        return ShapedNoise((root @ root.T)[None, None], system.shape)

    assert data.noise_root is not None
    (steps,), whiten = data.steps(expansion.basis), np.linalg.inv(data.noise_root)
    extra = np.zeros(count + len(offset) * (1 if basis is None else basis.size))
    problem = map_problem(expansion, loss, tape.rows, whiten @ steps.features, steps.response @ whiten.T, extra)
    return MapPlan(problem, expansion, noise, lambda found: knobs(found.extra[:count]))
