"""Minimise a loss plus a penalty over a kernel expansion: the finite problem that the representer theorem leaves.

The unknowns are θ = (w, α): the function's coordinates w = Σ_i L_iᵀβ_i in an orthonormal basis, so that ‖h‖ = ‖w‖, and
unpenalised coefficients α. There may be `extra` parameters too. The Gram matrix is too badly conditioned for any
optimizer to work on β itself, so all of them see parameters whitened by the curvature.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsde import penalties
from jaxsde._functions.lowrank import inverse_root
from jaxsde._inference.descent import CONVERGED, descend
from jaxsde._inference.loss import penalty_value
from jaxsde._inference.sparse import group_lasso
from jaxsde._support import validate
from jaxsde._support.errors import InputError, NumericalError


class Problem(NamedTuple):
    loss: Callable[[Any, Array, Array], Array]  # of the data, θ and the extra parameters, which are already whitened
    data: Any
    loading: np.ndarray  # L, (m, e, p), for functions with e outputs
    basis: Callable[[Array], Array]  # states to (k, e, p)
    curvature: np.ndarray  # H and g of a quadratic stand-in for the loss, θᵀHθ/2 - gᵀθ
    pull: np.ndarray
    extra: np.ndarray


class Solution(NamedTuple):
    theta: np.ndarray
    weights: np.ndarray  # β, (m, e)
    extra: np.ndarray
    trace: np.ndarray
    converged: bool


class _Reduced(NamedTuple):
    """A quadratic in θ with α eliminated: at its best, α = offset + follow w."""

    curvature: np.ndarray
    pull: np.ndarray
    offset: np.ndarray
    follow: np.ndarray
    free_root: np.ndarray

    @classmethod
    def of(cls, curvature: np.ndarray, pull: np.ndarray, size: int) -> "_Reduced":
        root = inverse_root(curvature[size:, size:])
        follow, offset = -root @ root.T @ curvature[size:, :size], root @ root.T @ pull[size:]
        reduced = curvature[:size, :size] + curvature[:size, size:] @ follow
        return cls((reduced + reduced.T) / 2, pull[:size] + follow.T @ pull[size:], offset, follow, root)

    def theta(self, w: Any, free: Any) -> Array:
        return jnp.concatenate([w, self.offset + self.follow @ w + self.free_root @ free])

    def least_squares(self, loading: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B and y such that the quadratic is ‖y - Σ B_iᵀβ_i‖²/2 and a constant."""
        values, vectors = np.linalg.eigh(self.curvature)
        kept = values > 1e-14 * values[-1]
        root = np.sqrt(values[kept])
        return loading @ (vectors[:, kept] * root), self.pull @ vectors[:, kept] / root


def _penalty(problem: Problem, penalty: penalties.Penalty, w: Array, weights: Any) -> Array:
    def gram(states: Array) -> Array:
        features = problem.basis(states).reshape(-1, len(w))
        return features @ features.T

    return penalty_value(penalty, weights, w @ w, lambda states: problem.basis(states) @ w, gram)


def _of_norm(problem: Problem, penalty: penalties.Penalty, reduced: _Reduced) -> tuple[Any, Any, Callable[..., Any]]:
    """For a J of the function alone: the whitened start, the arrays of the map back, and that map to (w, β)."""
    if isinstance(penalty, penalties.Custom):
        rough = np.linalg.lstsq(reduced.curvature + np.eye(len(reduced.pull)), reduced.pull)[0]
        bend = 2 * max(float(jax.grad(penalty.function)(rough @ rough + 1e-12)), 1e-8) * np.eye(len(rough))
    else:
        bend = np.asarray(
            jax.jit(jax.hessian(lambda w: _penalty(problem, penalty, w, None)))(np.zeros(len(reduced.pull)))
        )
    if isinstance(penalty, penalties.Seminorm) and penalty.operator is not None:
        # Nothing else bounds the functions that the data hardly see, and their weights would be lost to rounding.
        values, vectors = np.linalg.eigh(reduced.curvature)
        seen = vectors[:, values > 1e-9 * values[-1]]
        root = seen @ inverse_root(seen.T @ (reduced.curvature + bend) @ seen)
    else:
        root = inverse_root(reduced.curvature + bend)
    return root.T @ reduced.pull, root, lambda root, z: (root @ z, None)


def _of_weights(problem: Problem, penalty: penalties.Penalty, reduced: _Reduced) -> tuple[Any, Any, Callable[..., Any]]:
    """The same for a smooth J of β. The whitening is a multiple of the identity, less a part of low rank."""
    shape = problem.loading.shape[:2]
    columns, target = reduced.least_squares(problem.loading)
    vectors, values, right = np.linalg.svd(columns.reshape(-1, len(target)), full_matrices=False)
    # J's own curvature, as the secant along a rough solution.
    rough = (vectors @ (values / (values**2 + 1) * (right @ target))).reshape(shape)
    slope = jax.grad(lambda weights: _penalty(problem, penalty, jnp.zeros(1), weights))(rough)
    bend = max(abs(float(np.sum(slope * rough))) / max(np.sum(rough**2), 1e-300), 1e-14 * values[0] ** 2)

    def back(arrays: Any, z: Array) -> tuple[Array, Array]:
        vectors, loading = arrays
        weights = z / np.sqrt(bend) + vectors @ (((values**2 + bend) ** -0.5 - bend**-0.5) * (z @ vectors))
        return jnp.tensordot(weights.reshape(shape), loading), weights.reshape(shape)

    return vectors @ (values / np.sqrt(values**2 + bend) * (right @ target)), (vectors, problem.loading), back


def _smooth(problem: Problem, penalty: penalties.Penalty, optimizer: Any, max_steps: int) -> Solution:
    reduced = _Reduced.of(problem.curvature, problem.pull, problem.loading.shape[2])
    on_weights = (
        isinstance(penalty, penalties.StudentT) or isinstance(penalty, penalties.Custom) and penalty.of == "weights"
    )
    start, arrays, back = (_of_weights if on_weights else _of_norm)(problem, penalty, reduced)

    @jax.jit
    def run(data: Any, arrays: Any, start: Any) -> Any:
        def objective(parameters: Any) -> Array:
            w, weights = back(arrays, parameters["kernel"])
            fit = problem.loss(data, reduced.theta(w, parameters["free"]), parameters["extra"])
            return fit + _penalty(problem, penalty, w, weights)

        found = descend(objective, start, optimizer, max_steps)
        w, weights = back(arrays, found.parameters["kernel"])
        return found, reduced.theta(w, found.parameters["free"]), weights

    parameters = {"kernel": start, "free": np.zeros(reduced.free_root.shape[1]), "extra": problem.extra}
    found, theta, weights = jax.tree.map(np.array, run(problem.data, arrays, parameters))
    if weights is None and np.isfinite(theta).all():
        flat = problem.loading.reshape(-1, problem.loading.shape[2])
        weights = np.linalg.lstsq(flat.T, theta[: flat.shape[1]], rcond=1e-12)[0].reshape(problem.loading.shape[:2])
    trace = found.trace[: found.steps + 1]
    return Solution(theta, weights, found.parameters["extra"], trace, bool(found.gradient_norm < CONVERGED))


def _sparse(
    problem: Problem, penalty: penalties.Lasso | penalties.GroupLasso, optimizer: Any, max_steps: int
) -> Solution:
    """Proximal Newton steps in θ, with the optimizer on the extra parameters in between."""
    count, outputs, size = problem.loading.shape
    groups = problem.loading if isinstance(penalty, penalties.GroupLasso) else problem.loading.reshape(-1, 1, size)
    value_and_grad = jax.jit(jax.value_and_grad(problem.loss, 1))
    settle = jax.jit(lambda data, theta, extra: descend(lambda e: problem.loss(data, theta, e), extra, optimizer, 200))
    data, extra, eta = jax.device_put(problem.data), problem.extra, np.zeros(len(groups))
    theta, gradient, stiffness = np.zeros(len(problem.pull)), -problem.pull, 1.0
    weights, trace, converged = np.zeros((count, outputs)), [np.inf], False
    for _ in range(max(max_steps, 1)):
        curvature = stiffness * problem.curvature
        reduced = _Reduced.of(curvature, curvature @ theta - gradient, size)
        found, eta, breach = group_lasso(*reduced.least_squares(groups), penalty.strength, eta)
        trial = np.asarray(reduced.theta(np.tensordot(found, groups), np.zeros(reduced.free_root.shape[1])))
        cost = penalty.strength * np.linalg.norm(found, axis=1).sum()
        value, slope = value_and_grad(data, trial, extra)
        if value + cost > trace[-1] + 1e-11 * abs(trace[-1]):
            stiffness *= 2
            continue
        step, length = trial - theta, (trial - theta) @ problem.curvature @ (trial - theta)
        if len(trace) > 1 and length > 0:  # the stand-in takes the curvature seen along the last step
            stiffness = float(np.clip((slope - gradient) @ step / length, stiffness / 2, stiffness * 2))
        settled = True
        if extra.size:
            inner = settle(data, trial, extra)
            extra, settled = np.asarray(inner.parameters), bool(inner.gradient_norm < CONVERGED)
            value, slope = value_and_grad(data, trial, extra)
        theta, gradient, weights = trial, np.asarray(slope), found.reshape(count, outputs)
        trace.append(float(value + cost))
        converged = settled and breach < CONVERGED and length < CONVERGED**2 and len(trace) > 2
        if converged and (length < 1e-14 or trace[-1] >= trace[-2]) or not np.isfinite(value):
            break
    return Solution(theta, weights, extra, np.array(trace[1:]), converged)


def minimise(problem: Problem, penalty: Any, optimizer: Any, max_steps: int) -> Solution:
    """Call it with x64 enabled. With `max_steps` 0 it returns the closed form of the quadratic stand-in."""
    if not isinstance(penalty, penalties.Penalty):
        raise InputError(f"penalty must be an instance from jaxsde.penalties, not {penalty!r}.")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError(f"optimizer must be an optax optimizer such as optax.adam(0.1), not {optimizer!r}.")
    max_steps = validate.whole("max_steps", max_steps, 0)
    if isinstance(penalty, penalties.Lasso | penalties.GroupLasso):
        solution = _sparse(problem, penalty, optimizer, max_steps)
    else:
        solution = _smooth(problem, penalty, optimizer, max_steps)
    if not (np.isfinite(solution.theta).all() and np.isfinite(solution.trace).all()):
        raise NumericalError(
            "The optimiser diverged. Lower its learning rate or leave optimizer out, and check that the loss and "
            "the penalty are finite and bounded below."
        )
    return solution
