"""A series and a model as a penalised problem, with the noise fitted alongside the drift."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsde._data.series import Increments, Series, increments
from jaxsde._functions.expansion import Expansion, KernelBasis, build_expansion
from jaxsde._functions.field import Field, known_drift
from jaxsde._functions.frame import Frame, linear_fit
from jaxsde._functions.noise_field import LearnedNoise, NoiseField, ShapedNoise, covariance_parameters, covariance_root
from jaxsde._functions.tables import open_bounds
from jaxsde._inference.loss import gaussian_log_density
from jaxsde._inference.penalised import Problem, Solution
from jaxsde._likelihood.collapse import by_output, collapse, user_shape, whitened_steps
from jaxsde._likelihood.transport import Pilot, as_steps
from jaxsde._model.model import Model
from jaxsde._support import free_memory
from jaxsde._support.errors import InputError
from jaxsde.kernels import Gaussian, Matern, Separable
from jaxsde.noise import Parametric
from jaxsde.trends import Polynomial


class MapPlan(NamedTuple):
    problem: Problem
    expansion: Expansion
    noise: Callable[[Solution], NoiseField]
    knobs: Callable[[Solution], np.ndarray] | None = None  # where there is a filter


def map_problem(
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


def parametric_plan(rows: Increments, model: Model, expansion: Expansion, pilot: Pilot | None) -> MapPlan:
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
    problem = map_problem(
        expansion, loss, (features, response), np.tensordot(whiten, features, 1), whiten @ response, np.zeros(0)
    )
    return MapPlan(
        problem, expansion, lambda found: ShapedNoise(noise_cov(problem.data, found.theta)[None, None], shape)
    )


def noise_basis(model: Model, frame: Frame, states: np.ndarray, dim: int) -> KernelBasis:
    kernel = model.kernel.kernel if isinstance(model.kernel, Separable) else model.kernel
    if not isinstance(kernel, Gaussian | Matern):
        kernel = Gaussian(tuple(frame.scale))
    noise_model = Model(kernel, trend=Polynomial(0), centers=model.centers)
    return build_expansion(noise_model, frame, states, dim, vector=False, coupled=False).basis


def noise_coefficients(
    basis: KernelBasis, information: np.ndarray, strength: float, offset: np.ndarray
) -> Callable[[Any], Any]:
    """The map from whitened parameters to the coefficients on `noise_basis`."""
    penalised = np.arange(basis.size) < basis.rank
    to_coefficients = np.linalg.inv(np.linalg.cholesky(information + 2 * strength * np.diag(penalised)))
    return lambda white: white @ to_coefficients + np.outer(offset, ~penalised)


def joint_plan(
    series: Series, model: Model, frame: Frame, expansion: Expansion, pilot: Pilot | None, strength: float
) -> MapPlan:
    """The parameters of σσᵀ (see `covariance_root`) are each a free constant plus a kernel expansion under a ridge."""
    rows, dim = increments(series), series.dim
    basis = noise_basis(model, frame, rows.start, dim)
    free_memory.require(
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
    offset = covariance_parameters(rough)
    coefficients = noise_coefficients(basis, noise_features.T @ noise_features / 2, strength, offset)

    def loss(data: Any, theta: Array, extra: Array) -> Array:
        gamma = coefficients(extra)
        density = gaussian_log_density(data[1] - data[0] @ theta, covariance_root(data[2] @ gamma.T))
        return strength * jnp.sum(gamma[:, : basis.rank] ** 2) - jnp.sum(density) + dim * np.sum(np.log(root_dt))

    def noise(found: Solution) -> NoiseField:
        return LearnedNoise(
            Field(basis, coefficients(found.extra)[None, None]), open_bounds(series.bounds, series.periods)
        )

    whiten, extra = np.linalg.inv(np.linalg.cholesky(rough)), np.zeros((len(offset), basis.size))
    problem = map_problem(
        expansion, loss, (features, response, noise_features), whiten @ features, response @ whiten.T, extra
    )
    return MapPlan(problem, expansion, noise)
