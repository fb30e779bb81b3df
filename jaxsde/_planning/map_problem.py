"""This module states the MAP estimate of a directly observed diffusion as a penalised problem.

The unknowns are θ, the drift's coefficients on a basis, and for a learned noise some *extra* parameters. The noise is
fitted alongside the drift. A *pilot* is a rough estimate of the SDE, which the correction for a finite step needs.
"""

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
from jaxsde._likelihood.finite_step import Pilot, as_steps
from jaxsde._model.effects.parameter import EffectValues
from jaxsde._model.model import Model
from jaxsde._support import free_memory
from jaxsde._support.errors import InputError
from jaxsde.kernels import Gaussian, Matern, Separable
from jaxsde.noise import Parametric
from jaxsde.trends import Polynomial

_LEAST_SQUARES_RCOND = 1e-4  # the least-squares fit only sets a scale, so it leaves out what the data hardly see
_RANK_TOLERANCE = 1e-10  # a correlation matrix with a smaller eigenvalue counts as singular
_MIN_NOISE_SHARE = 1e-6  # of the responses' covariance; it keeps the rough noise positive definite at an exact fit
_BYTES_PER_FEATURE = 40.0  # five copies in float64, while the problem is built and differentiated


class MapPlan(NamedTuple):
    """This is a penalised problem, with the way back from its solution.

    Attributes:
        problem: The loss, with all that is needed to minimise it.
        expansion: The drift's centres and basis.
        noise: The function from a solution to the noise.
        effect_parameters: Under a filter, the function from a solution to the effects' parameters, as one chain of one
            draw. Otherwise None.
    """

    problem: Problem
    expansion: Expansion
    noise: Callable[[Solution], NoiseField]
    effect_parameters: Callable[[Solution], EffectValues] | None = None


def map_problem(
    expansion: Expansion,
    loss: Any,
    data: Any,
    whitened_features: np.ndarray,
    whitened_responses: np.ndarray,
    extra_start: np.ndarray,
) -> Problem:
    """Return the problem of minimising a loss, with least squares as the quadratic approximation of that loss.

    Args:
        expansion: The drift's centres and basis.
        loss: The function of `data`, θ and the extra parameters.
        data: A pytree of the arrays that the loss reads.
        whitened_features: (..., len(θ)), the regression's features in units of a rough noise.
        whitened_responses: (...), its responses in the same units.
        extra_start: The starting value of the extra parameters, which may be empty.
    """
    kernel_basis = replace(expansion.basis, trend=None)
    state_size = expansion.centers.shape[1]
    design_matrix = whitened_features.reshape(-1, whitened_features.shape[-1])
    return Problem(
        loss=loss,
        data=data,
        loading=expansion.loadings[0],
        basis=lambda states: kernel_basis(states.reshape(-1, state_size)),
        curvature=design_matrix.T @ design_matrix,
        linear_term=whitened_responses.ravel() @ design_matrix,
        extra=extra_start,
    )


def _residual_covariance(features: Any, responses: Any, theta: Any, num_increments: int) -> Any:
    """Return the (d, d) covariance of the residuals at θ, from features (d, rows, p) and responses (d, rows)."""
    residuals = responses - features @ theta
    return residuals @ residuals.T / num_increments


def _rough_noise_cov(features: np.ndarray, responses: np.ndarray, num_increments: int) -> np.ndarray:
    """Return a guess at ςςᵀ, in whose units the optimizer can work.

    The noise at the optimum lies between that with no drift at all and that of the closest possible fit, and may be far
    from either. The second is taken, unless there are so many coefficients that it would overfit.

    Raises:
        InputError: If the responses' covariance is singular.
    """
    dim, _, num_coefficients = features.shape
    least_squares = np.linalg.lstsq(
        features.reshape(-1, num_coefficients), responses.ravel(), rcond=_LEAST_SQUARES_RCOND
    )[0]
    at_closest_fit = _residual_covariance(features, responses, least_squares, num_increments)
    at_no_drift = responses @ responses.T / num_increments
    correlations = at_no_drift / np.sqrt(np.outer(np.diag(at_no_drift), np.diag(at_no_drift)))
    if np.linalg.matrix_rank(correlations, tol=_RANK_TOLERANCE) < dim:
        raise InputError("Some columns move in lockstep, so the best ςςᵀ is singular. Leave one of them out.")
    if 2 * num_coefficients > num_increments * dim:
        return at_no_drift
    return at_closest_fit + _MIN_NOISE_SHARE * at_no_drift


def parametric_noise_plan(rows: Increments, model: Model, expansion: Expansion, pilot: Pilot | None) -> MapPlan:
    """Return the problem for the noise σ₀(x) ς.

    For any drift the best ςςᵀ is the covariance of the residuals, so it is profiled out.
    """
    assert isinstance(model.noise, Parametric)
    num_increments, dim = rows.start.shape
    shape = model.noise.shape
    steps = whitened_steps(rows, expansion.basis, user_shape(shape), model.known_drift, pilot)
    collapsed = collapse(steps, expansion.basis, dim)
    features, responses = by_output(collapsed.triangles[0], dim, vector=True)

    def loss(data: Any, theta: Array, extra: Array) -> Array:
        """Return minus the profile log-likelihood. `data` is the features and the responses."""
        _, log_determinant = jnp.linalg.slogdet(_residual_covariance(data[0], data[1], theta, num_increments))
        return num_increments / 2 * (log_determinant + dim) - collapsed.log_constant

    def noise(solution: Solution) -> NoiseField:
        """Return the noise at the solution, as one chain of one draw."""
        noise_cov = _residual_covariance(features, responses, solution.theta, num_increments)
        return ShapedNoise(noise_cov[None, None], shape)

    whitening = np.linalg.inv(np.linalg.cholesky(_rough_noise_cov(features, responses, num_increments)))
    whitened_features = np.tensordot(whitening, features, 1)
    problem = map_problem(expansion, loss, (features, responses), whitened_features, whitening @ responses, np.zeros(0))
    return MapPlan(problem, expansion, noise)


def noise_basis(model: Model, frame: Frame, states: np.ndarray, dim: int) -> KernelBasis:
    """Return the basis of each parameter of a learned noise: a kernel's features, and then a constant.

    The kernel is the scalar one of the drift. In place of a custom kernel it is a Gaussian as wide as the data.
    """
    kernel = model.kernel.kernel if isinstance(model.kernel, Separable) else model.kernel
    if not isinstance(kernel, Gaussian | Matern):
        kernel = Gaussian(tuple(frame.scale))
    noise_model = Model(kernel, trend=Polynomial(0), centers=model.centers)
    return build_expansion(noise_model, frame, states, dim, vector=False, coupled=False).basis


def noise_coefficients(
    basis: KernelBasis, information: np.ndarray, strength: float, offset: np.ndarray
) -> Callable[[Any], Any]:
    """Return the map from whitened parameters to coefficients on `noise_basis`, both (noise parameters, Q).

    In the whitened parameters, the penalised loss has about the identity for its Hessian.

    Args:
        basis: The result of `noise_basis`, of size Q.
        information: (Q, Q), the Fisher information of one noise parameter's coefficients.
        strength: That of the ridge penalty on the kernel's coefficients.
        offset: The constant of each noise parameter where the whitened parameters are 0.
    """
    is_penalised = np.arange(basis.size) < basis.rank
    hessian = information + 2 * strength * np.diag(is_penalised)
    to_coefficients = np.linalg.inv(np.linalg.cholesky(hessian))
    return lambda whitened: whitened @ to_coefficients + np.outer(offset, ~is_penalised)


def learned_noise_plan(
    series: Series, model: Model, frame: Frame, expansion: Expansion, pilot: Pilot | None, strength: float
) -> MapPlan:
    """Return the problem for a noise that is learned as a function of the state.

    Each parameter of σσᵀ (see `covariance_root`) is a free constant plus a kernel expansion, which has a ridge penalty
    of this `strength`.
    """
    rows = increments(series)
    dim = series.dim
    basis = noise_basis(model, frame, rows.start, dim)
    free_memory.require(
        _BYTES_PER_FEATURE * len(rows.dt) * (dim * expansion.basis.size + basis.size),
        "A MAP fit with learned noise",
        "Use a stride, parametric noise, or fit, whose memory does not grow like this.",
    )
    # Each row is multiplied by √dt, so that its error has the covariance σσᵀ.
    steps = as_steps(rows, pilot)
    sqrt_dt = np.sqrt(rows.dt)[:, None]
    features = steps.average(expansion.basis) * sqrt_dt[:, :, None]
    noise_features = steps.average(basis)
    known_term = steps.average(lambda states: np.zeros_like(states) + known_drift(model.known_drift, states))
    responses = (steps.rows.velocity - known_term) * sqrt_dt

    _, _, rough_noise_cov = linear_fit(frame, rows)
    offset = covariance_parameters(rough_noise_cov)
    information = noise_features.T @ noise_features / 2  # a row has the information 1/2 on a log variance
    to_noise_coefficients = noise_coefficients(basis, information, strength, offset)

    def loss(data: Any, theta: Array, extra: Array) -> Array:
        """Return minus the log-likelihood of the increments, plus the noise's penalty."""
        features, responses, noise_features = data
        coefficients = to_noise_coefficients(extra)
        residuals = responses - features @ theta
        log_densities = gaussian_log_density(residuals, covariance_root(noise_features @ coefficients.T))
        penalty = strength * jnp.sum(coefficients[:, : basis.rank] ** 2)
        log_jacobian = dim * np.sum(np.log(sqrt_dt))
        return penalty - jnp.sum(log_densities) + log_jacobian

    def noise(solution: Solution) -> NoiseField:
        """Return the noise at the solution, as one chain of one draw."""
        parameters = Field(basis, to_noise_coefficients(solution.extra)[None, None])
        return LearnedNoise(parameters, open_bounds(series.bounds, series.periods))

    whitening = np.linalg.inv(np.linalg.cholesky(rough_noise_cov))
    extra_start = np.zeros((len(offset), basis.size))
    data = (features, responses, noise_features)
    problem = map_problem(expansion, loss, data, whitening @ features, responses @ whitening.T, extra_start)
    return MapPlan(problem, expansion, noise)
