"""The minimisation of a loss plus a penalty over a kernel expansion: the finite problem of the representer theorem.

The function h = Σ_i κ(·, c_i) β_i has m weights β_i, each with e outputs. Its p coordinates in an orthonormal basis are
w = Σ_i L_iᵀβ_i, so that ‖h‖ = ‖w‖. The unknowns are θ = (w, α), where α are unpenalised coefficients, and perhaps some
*extra* parameters, such as those of the noise. J is the penalty.

The Gram matrix is too badly conditioned for any optimizer to work on β itself. So each problem comes with a quadratic
approximation of its loss, and the optimizers see parameters that are *whitened*: transformed so that this quadratic,
plus the curvature of J, has the identity for its Hessian. `minimise` is the entry point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsde import penalties
from jaxsde._functions.lowrank import inverse_root
from jaxsde._inference.descent import CONVERGED, Descent, descend
from jaxsde._inference.loss import penalty_value
from jaxsde._inference.sparse import group_lasso
from jaxsde._support import validate
from jaxsde._support.errors import InputError, NumericalError

_NEGLIGIBLE_CURVATURE = 1e-14  # of the largest eigenvalue of the loss's Hessian: any less is rounding
_WEAK_CURVATURE = 1e-9  # of the same: the data hardly see a direction with less
_MIN_CUSTOM_SLOPE = 1e-8  # a floor on dJ/d‖h‖², so that a custom penalty adds a positive curvature
_WEIGHTS_RCOND = 1e-12  # the cut-off on singular values when β is recovered from w
_MAX_EXTRA_STEPS = 200  # of the optimizer on the extra parameters, after each of a lasso's steps
_ROUNDING_RISE = 1e-11  # the relative rise in the objective that a lasso's step is forgiven
_NEGLIGIBLE_SQUARED_STEP = 1e-14  # in squared standard errors: a lasso that has converged ends at a step so short


class Problem(NamedTuple):
    """A problem is a loss, with all that is needed to penalise it and to whiten its parameters.

    Attributes:
        loss: The function of `data`, θ and the extra parameters. The extra parameters must be whitened already.
        data: A pytree of the arrays that the loss reads.
        loading: L, (m, e, p).
        basis: The function from k states to the orthonormal basis there, (k, e, p).
        curvature: H of the quadratic approximation θᵀHθ/2 - gᵀθ of the loss.
        linear_term: g of that approximation.
        extra: The starting value of the extra parameters, which may be empty.
    """

    loss: Callable[[Any, Array, Array], Array]
    data: Any
    loading: np.ndarray
    basis: Callable[[Array], Array]
    curvature: np.ndarray
    linear_term: np.ndarray
    extra: np.ndarray


class Solution(NamedTuple):
    """A solution is where the minimisation ended.

    Attributes:
        theta: θ = (w, α).
        weights: β, (m, e).
        extra: The extra parameters.
        trace: The loss plus the penalty, step by step.
        converged: Whether the minimum was reached.
    """

    theta: np.ndarray
    weights: np.ndarray
    extra: np.ndarray
    trace: np.ndarray
    converged: bool


class _ProfiledQuadratic(NamedTuple):
    """This is a quadratic in θ = (w, α) with α profiled out, which leaves wᵀHw/2 - gᵀw and a constant.

    Attributes:
        curvature: H, (p, p).
        linear_term: g, (p,).
        alpha_intercept: The best α at w = 0.
        alpha_slope: The matrix such that the best α is alpha_intercept + alpha_slope w.
        alpha_root: The matrix that takes whitened parameters to α's departure from that best.
    """

    curvature: np.ndarray
    linear_term: np.ndarray
    alpha_intercept: np.ndarray
    alpha_slope: np.ndarray
    alpha_root: np.ndarray

    @classmethod
    def of(cls, curvature: np.ndarray, linear_term: np.ndarray, p: int) -> "_ProfiledQuadratic":
        """Profile α out of θᵀ curvature θ/2 - linear_termᵀθ, where w is the first p entries of θ."""
        root = inverse_root(curvature[p:, p:])
        slope = -root @ root.T @ curvature[p:, :p]
        intercept = root @ root.T @ linear_term[p:]
        schur_complement = curvature[:p, :p] + curvature[:p, p:] @ slope
        return cls(
            curvature=(schur_complement + schur_complement.T) / 2,
            linear_term=linear_term[:p] + slope.T @ linear_term[p:],
            alpha_intercept=intercept,
            alpha_slope=slope,
            alpha_root=root,
        )

    def no_departure(self) -> np.ndarray:
        """Return the whitened departure that leaves α at its best: zeros."""
        return np.zeros(self.alpha_root.shape[1])

    def theta(self, w: Any, departure: Any) -> Array:
        """Return θ = (w, α), from w and the whitened departure of α from its best."""
        alpha = self.alpha_intercept + self.alpha_slope @ w + self.alpha_root @ departure
        return jnp.concatenate([w, alpha])

    def least_squares(self, loading: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return B and y such that the quadratic is ‖y - Σ B_iᵀβ_i‖²/2 and a constant, for the loading L."""
        eigenvalues, eigenvectors = np.linalg.eigh(self.curvature)
        is_curved = eigenvalues > _NEGLIGIBLE_CURVATURE * eigenvalues[-1]
        roots = np.sqrt(eigenvalues[is_curved])
        axes = eigenvectors[:, is_curved]
        return loading @ (axes * roots), self.linear_term @ axes / roots


class _Whitening(NamedTuple):
    """A whitening describes the parameters z that the optimizer sees in place of the kernel expansion.

    Attributes:
        start: The z that minimises the quadratic approximation of the loss and of J.
        arrays: The large arrays that `unwhiten` needs. They are an argument of the compiled code, not constants in it.
        unwhiten: The function from `arrays` and z to w and β. β is None if the penalty does not need it.
    """

    start: np.ndarray
    arrays: Any
    unwhiten: Callable[[Any, Array], tuple[Array, Array | None]]


def _penalty_at(problem: Problem, penalty: penalties.Penalty, w: Array, weights: Any) -> Array:
    """Evaluate J at the function whose coordinates are w and whose weights are β."""

    def gram(states: Array) -> Array:
        features = problem.basis(states).reshape(-1, len(w))
        return features @ features.T

    return penalty_value(penalty, weights, w @ w, lambda states: problem.basis(states) @ w, gram)


def _penalty_curvature(problem: Problem, penalty: penalties.Penalty, quadratic: _ProfiledQuadratic) -> np.ndarray:
    """Return the Hessian in w of a J that depends on the function alone.

    A custom J of ‖h‖² is treated as the ridge that has its slope at a rough solution.
    """
    p = len(quadratic.linear_term)
    if isinstance(penalty, penalties.Custom):
        rough_w = np.linalg.lstsq(quadratic.curvature + np.eye(p), quadratic.linear_term)[0]
        slope = float(jax.grad(penalty.function)(rough_w @ rough_w + 1e-12))
        return 2 * max(slope, _MIN_CUSTOM_SLOPE) * np.eye(p)
    hessian = jax.jit(jax.hessian(lambda w: _penalty_at(problem, penalty, w, None)))
    return np.asarray(hessian(np.zeros(p)))


def _whiten_coordinates(problem: Problem, penalty: penalties.Penalty, quadratic: _ProfiledQuadratic) -> _Whitening:
    """Whiten w, for a J that depends on the function alone and not on its weights."""
    curvature = quadratic.curvature + _penalty_curvature(problem, penalty, quadratic)
    if isinstance(penalty, penalties.Seminorm) and penalty.operator is not None:
        # Nothing else bounds the functions that the data hardly see, and their weights would be lost to rounding.
        eigenvalues, eigenvectors = np.linalg.eigh(quadratic.curvature)
        identified = eigenvectors[:, eigenvalues > _WEAK_CURVATURE * eigenvalues[-1]]
        root = identified @ inverse_root(identified.T @ curvature @ identified)
    else:
        root = inverse_root(curvature)
    return _Whitening(start=root.T @ quadratic.linear_term, arrays=root, unwhiten=lambda root, z: (root @ z, None))


def _whiten_weights(problem: Problem, penalty: penalties.Penalty, quadratic: _ProfiledQuadratic) -> _Whitening:
    """Whiten β, for a smooth J of the weights. The map is a multiple of the identity, less a matrix of low rank."""
    shape = problem.loading.shape[:2]
    columns, target = quadratic.least_squares(problem.loading)
    left_vectors, singular_values, right_vectors = np.linalg.svd(columns.reshape(-1, len(target)), full_matrices=False)
    rotated_target = right_vectors @ target

    # J is treated as a ridge, whose curvature is J's secant from 0 to a rough solution.
    rough_weights = (left_vectors @ (singular_values / (singular_values**2 + 1) * rotated_target)).reshape(shape)
    slope = jax.grad(lambda weights: _penalty_at(problem, penalty, jnp.zeros(1), weights))(rough_weights)
    secant = abs(float(np.sum(slope * rough_weights))) / max(np.sum(rough_weights**2), 1e-300)
    ridge = max(secant, _NEGLIGIBLE_CURVATURE * singular_values[0] ** 2)

    def unwhiten(arrays: Any, z: Array) -> tuple[Array, Array]:
        """Return w and β = (BBᵀ + ridge I)^(-1/2) z."""
        left_vectors, loading = arrays
        corrections = (singular_values**2 + ridge) ** -0.5 - ridge**-0.5
        weights = z / np.sqrt(ridge) + left_vectors @ (corrections * (z @ left_vectors))
        return jnp.tensordot(weights.reshape(shape), loading), weights.reshape(shape)

    start = left_vectors @ (singular_values / np.sqrt(singular_values**2 + ridge) * rotated_target)
    return _Whitening(start, arrays=(left_vectors, problem.loading), unwhiten=unwhiten)


def _depends_on_weights(penalty: penalties.Penalty) -> bool:
    """Return whether a smooth penalty is a function of β, and not of h alone."""
    if isinstance(penalty, penalties.Custom):
        return penalty.of == "weights"
    return isinstance(penalty, penalties.StudentT)


def _least_norm_weights(loading: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Return the smallest β, (m, e), that gives the coordinates w in θ."""
    num_weights, num_outputs, p = loading.shape
    weights = np.linalg.lstsq(loading.reshape(-1, p).T, theta[:p], rcond=_WEIGHTS_RCOND)[0]
    return weights.reshape(num_weights, num_outputs)


def _minimise_smooth(problem: Problem, penalty: penalties.Penalty, optimizer: Any, max_steps: int) -> Solution:
    """Minimise the loss plus a differentiable penalty, by running the optimizer on all the whitened parameters."""
    quadratic = _ProfiledQuadratic.of(problem.curvature, problem.linear_term, problem.loading.shape[2])
    whiten = _whiten_weights if _depends_on_weights(penalty) else _whiten_coordinates
    whitening = whiten(problem, penalty, quadratic)

    @jax.jit
    def run(data: Any, arrays: Any, start: Any) -> Any:
        """Run the optimizer, and return its `Descent` with the θ and β at which it ends."""

        def objective(parameters: Any) -> Array:
            w, weights = whitening.unwhiten(arrays, parameters["kernel"])
            loss = problem.loss(data, quadratic.theta(w, parameters["free"]), parameters["extra"])
            return loss + _penalty_at(problem, penalty, w, weights)

        descent = descend(objective, start, optimizer, max_steps)
        w, weights = whitening.unwhiten(arrays, descent.parameters["kernel"])
        return descent, quadratic.theta(w, descent.parameters["free"]), weights

    # "free" is the whitened departure of the unpenalised α from its best.
    start = {"kernel": whitening.start, "free": quadratic.no_departure(), "extra": problem.extra}
    descent, theta, weights = jax.tree.map(np.array, run(problem.data, whitening.arrays, start))
    if weights is None and np.isfinite(theta).all():
        weights = _least_norm_weights(problem.loading, theta)
    return Solution(
        theta=theta,
        weights=weights,
        extra=descent.parameters["extra"],
        trace=descent.trace[: descent.steps + 1],
        converged=bool(descent.gradient_norm < CONVERGED),
    )


def _minimise_lasso(
    problem: Problem, penalty: penalties.Lasso | penalties.GroupLasso, optimizer: Any, max_steps: int
) -> Solution:
    """Minimise the loss plus a lasso by proximal Newton steps in θ, with the optimizer on the extra parameters between.

    Each step solves exactly the lasso of a quadratic that has the loss's gradient at θ, and whose Hessian is the
    problem's curvature times a factor. That factor doubles whenever a step fails to lower the objective.
    """
    num_weights, num_outputs, p = problem.loading.shape
    # An ordinary lasso is a group lasso whose groups are single numbers.
    groups = problem.loading if isinstance(penalty, penalties.GroupLasso) else problem.loading.reshape(-1, 1, p)
    loss_and_gradient = jax.jit(jax.value_and_grad(problem.loss, 1))

    @jax.jit
    def optimise_extra(data: Any, theta: Array, start: Array) -> Descent:
        return descend(lambda extra: problem.loss(data, theta, extra), start, optimizer, _MAX_EXTRA_STEPS)

    data = jax.device_put(problem.data)
    theta = np.zeros(len(problem.linear_term))
    weights = np.zeros((num_weights, num_outputs))
    extra = problem.extra
    eta = np.zeros(len(groups))  # `group_lasso` starts from where it last ended
    gradient = -problem.linear_term
    curvature_factor = 1.0
    trace = [np.inf]
    converged = False
    for _ in range(max(max_steps, 1)):
        curvature = curvature_factor * problem.curvature
        quadratic = _ProfiledQuadratic.of(curvature, curvature @ theta - gradient, p)
        trial_weights, eta, violation = group_lasso(*quadratic.least_squares(groups), penalty.strength, eta)
        trial_theta = np.asarray(quadratic.theta(np.tensordot(trial_weights, groups), quadratic.no_departure()))
        trial_penalty = penalty.strength * np.linalg.norm(trial_weights, axis=1).sum()
        trial_loss, trial_gradient = loss_and_gradient(data, trial_theta, extra)
        if trial_loss + trial_penalty > trace[-1] + _ROUNDING_RISE * abs(trace[-1]):
            curvature_factor *= 2
            continue

        step = trial_theta - theta
        squared_step = step @ problem.curvature @ step
        if len(trace) > 1 and squared_step > 0:
            # The next quadratic takes the curvature that the loss showed along this step.
            secant_factor = (trial_gradient - gradient) @ step / squared_step
            curvature_factor = float(np.clip(secant_factor, curvature_factor / 2, curvature_factor * 2))

        extra_converged = True
        if extra.size:
            descent = optimise_extra(data, trial_theta, extra)
            extra = np.asarray(descent.parameters)
            extra_converged = bool(descent.gradient_norm < CONVERGED)
            trial_loss, trial_gradient = loss_and_gradient(data, trial_theta, extra)

        theta = trial_theta
        gradient = np.asarray(trial_gradient)
        weights = trial_weights.reshape(num_weights, num_outputs)
        trace.append(float(trial_loss + trial_penalty))
        converged = extra_converged and violation < CONVERGED and squared_step < CONVERGED**2 and len(trace) > 2
        stalled = squared_step < _NEGLIGIBLE_SQUARED_STEP or trace[-1] >= trace[-2]
        if (converged and stalled) or not np.isfinite(trial_loss):
            break
    return Solution(theta, weights, extra, np.array(trace[1:]), converged)


def minimise(problem: Problem, penalty: Any, optimizer: Any, max_steps: int) -> Solution:
    """Minimise the problem's loss plus the penalty. Call it with JAX's 64-bit floats enabled.

    Args:
        problem: The loss and its quadratic approximation.
        penalty: An instance from `jaxsde.penalties`.
        optimizer: An optax optimizer, or None for L-BFGS.
        max_steps: The most steps to take. With 0, the result is the closed form for the quadratic approximation.

    Raises:
        InputError: If the penalty, the optimizer or `max_steps` is not of the kind described.
        NumericalError: If the optimiser diverges.
    """
    if not isinstance(penalty, penalties.Penalty):
        raise InputError(f"penalty must be an instance from jaxsde.penalties, not {penalty!r}.")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError(f"optimizer must be an optax optimizer such as optax.adam(0.1), not {optimizer!r}.")
    max_steps = validate.whole("max_steps", max_steps, 0)
    if isinstance(penalty, penalties.Lasso | penalties.GroupLasso):
        solution = _minimise_lasso(problem, penalty, optimizer, max_steps)
    else:
        solution = _minimise_smooth(problem, penalty, optimizer, max_steps)
    if not (np.isfinite(solution.theta).all() and np.isfinite(solution.trace).all()):
        raise NumericalError(
            "The optimiser diverged. Lower its learning rate or leave optimizer out, and check that the loss and "
            "the penalty are finite and bounded below."
        )
    return solution
