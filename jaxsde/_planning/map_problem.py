"""A series and a model as a penalised problem, with the noise fitted alongside the drift."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsde import _memory
from jaxsde._data.series import Increments, Series, increments
from jaxsde._errors import InputError
from jaxsde._functions.expansion import Expansion, build_expansion
from jaxsde._functions.field import Field, known_drift
from jaxsde._functions.frame import Frame, linear_fit
from jaxsde._functions.noise_field import LearnedNoise, NoiseField, ShapedNoise, covariance_parameters, covariance_root
from jaxsde._functions.tables import open_bounds
from jaxsde._inference.loss import gaussian_log_density
from jaxsde._inference.penalised import Problem, Solution
from jaxsde._likelihood.collapse import by_output, collapse, user_shape, whitened_steps
from jaxsde._likelihood.transport import Pilot, as_steps
from jaxsde._model import Model
from jaxsde._planning.plan import pilot_model
from jaxsde._planning.rounds import run_rounds
from jaxsde.kernels import Gaussian, Matern, Separable
from jaxsde.noise import Parametric
from jaxsde.trends import Polynomial


class MapPlan(NamedTuple):
    problem: Problem
    expansion: Expansion
    noise: Callable[[Solution], NoiseField]


def _problem(
    expansion: Expansion, loss: Any, data: Any, white: np.ndarray, target: np.ndarray, extra: np.ndarray
) -> Problem:
    """`white` and `target` are the features and responses in units of a rough noise."""
    basis, dim = replace(expansion.basis, trend=None), expansion.centers.shape[1]
    white = white.reshape(-1, white.shape[-1])
    return Problem(
        loss,
        data,
        expansion.loadings[0],
        lambda states: basis(states.reshape(-1, dim)),
        white.T @ white,
        target.ravel() @ white,
        extra,
    )


def _parametric(rows: Increments, model: Model, expansion: Expansion, pilot: Pilot | None) -> MapPlan:
    """For any drift the best ςςᵀ is the residuals' own scatter, so it is profiled out."""
    assert isinstance(model.noise, Parametric)
    (count, dim), shape = rows.start.shape, model.noise.shape
    collapsed = collapse(
        whitened_steps(rows, expansion.basis, user_shape(shape), model.known_drift, pilot), expansion.basis, dim
    )
    features, response = by_output(collapsed.triangles[0], dim, vector=True)

    def noise_cov(data: Any, theta: Any) -> Any:
        residuals = data[1] - data[0] @ theta
        return residuals @ residuals.T / count

    def loss(data: Any, theta: Array, extra: Array) -> Array:
        return count / 2 * (jnp.linalg.slogdet(noise_cov(data, theta))[1] + dim) - collapsed.log_constant

    # Between no drift at all and the closest possible fit, either of which may be far from the noise at the optimum.
    closest = np.linalg.lstsq(features.reshape(-1, features.shape[2]), response.ravel(), rcond=1e-4)[0]
    least, most = noise_cov((features, response), closest), response @ response.T / count
    if np.linalg.matrix_rank(most / np.sqrt(np.outer(np.diag(most), np.diag(most))), tol=1e-10) < dim:
        raise InputError("Some columns move in lockstep, so the best ςςᵀ is singular. Leave one of them out.")
    rough = most if 2 * features.shape[2] > count * dim else least + 1e-6 * most
    whiten = np.linalg.inv(np.linalg.cholesky(rough))
    problem = _problem(
        expansion, loss, (features, response), np.tensordot(whiten, features, 1), whiten @ response, np.zeros(0)
    )
    return MapPlan(
        problem, expansion, lambda found: ShapedNoise(noise_cov(problem.data, found.theta)[None, None], shape)
    )


def _joint(
    series: Series, model: Model, frame: Frame, expansion: Expansion, pilot: Pilot | None, strength: float
) -> MapPlan:
    """The parameters of σσᵀ (see `covariance_root`) are each a free constant plus a kernel expansion under a ridge."""
    rows, dim = increments(series), series.dim
    kernel = model.kernel.kernel if isinstance(model.kernel, Separable) else model.kernel
    if not isinstance(kernel, Gaussian | Matern):
        kernel = Gaussian(tuple(frame.scale))
    noise_model = Model(kernel, trend=Polynomial(0), centers=model.centers)
    basis = build_expansion(noise_model, frame, rows.start, vector=False, coupled=False).basis
    _memory.require(
        40.0 * len(rows.dt) * (dim * expansion.basis.size + basis.size),
        "A MAP fit with learned noise",
        "Use a stride, parametric noise, or fit, whose memory does not grow like this.",
    )
    steps = as_steps(rows, pilot)
    root_dt = np.sqrt(rows.dt)[:, None]
    features, noise_features = steps.average(expansion.basis) * root_dt[:, :, None], steps.average(basis)
    response = (
        steps.rows.velocity - steps.average(lambda x: np.zeros_like(x) + known_drift(model.known_drift, x))
    ) * root_dt
    rough = linear_fit(frame, rows)[2]
    offset, penalised = covariance_parameters(rough), np.arange(basis.size) < basis.rank
    to_coefficients = np.linalg.inv(
        np.linalg.cholesky(noise_features.T @ noise_features / 2 + 2 * strength * np.diag(penalised))
    )

    def coefficients(extra: Any) -> Any:
        return extra @ to_coefficients + np.outer(offset, ~penalised)

    def loss(data: Any, theta: Array, extra: Array) -> Array:
        gamma = coefficients(extra)
        density = gaussian_log_density(data[1] - data[0] @ theta, covariance_root(data[2] @ gamma.T, dim))
        return strength * jnp.sum(gamma[:, : basis.rank] ** 2) - jnp.sum(density) + dim * np.sum(np.log(root_dt))

    def noise(found: Solution) -> NoiseField:
        return LearnedNoise(
            Field(basis, coefficients(found.extra)[None, None]), open_bounds(series.bounds, series.periods)
        )

    whiten, extra = np.linalg.inv(np.linalg.cholesky(rough)), np.zeros((len(offset), basis.size))
    problem = _problem(
        expansion, loss, (features, response, noise_features), whiten @ features, response @ whiten.T, extra
    )
    return MapPlan(problem, expansion, noise)


def map_plan(series: Series, model: Model, frame: Frame, noise_strength: float) -> MapPlan:
    rows = increments(series)
    expansion = build_expansion(model, frame, rows.start, vector=True, coupled=True)
    if expansion.lengthscales is not None:
        raise InputError("lengthscale='learn' needs fit. Give fit_map a number, or leave its model out.")
    pilot = run_rounds(series, pilot_model(model), frame).pilot if model.finite_step else None
    if isinstance(model.noise, Parametric):
        return _parametric(rows, model, expansion, pilot)
    return _joint(series, model, frame, expansion, pilot, noise_strength)
