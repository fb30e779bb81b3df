"""Learning a function h from noisy linear functionals of it: values, derivatives, averages, integral transforms.

By the generalised representer theorem, the minimiser of a loss plus a penalty is Σ_i c_i L_i κ(·, u), plus an
unpenalised part if a basis is given.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from jaxsde._functions.expansion import lift
from jaxsde._functions.lowrank import pivoted_cholesky
from jaxsde._inference.penalised import Problem, minimise
from jaxsde._support import validate
from jaxsde._support.arrays import call_user
from jaxsde._support.errors import ConvergenceWarning, InputError, warn
from jaxsde.kernels import Kernel, Matern
from jaxsde.penalties import Penalty, Ridge, Seminorm

__all__ = ["averages", "derivatives", "fredholm", "learn", "values"]


@dataclass(frozen=True, eq=False)
class Functionals:
    """L_i h = Σ_j weights_ij h(nodes_j), or the same of h's derivative along `axis`."""

    nodes: np.ndarray  # (N, d)
    weights: np.ndarray  # (n, N)
    axis: int | None = None

    def apply(self, function: Callable[[Array], Array]) -> Array:
        """To a function that maps each row of states to a row of values."""
        nodes = jnp.asarray(self.nodes)
        if self.axis is None:
            return self.weights @ function(nodes)
        return self.weights @ jax.jvp(function, (nodes,), (jnp.zeros_like(nodes).at[:, self.axis].set(1),))[1]


def _rows(name: str, points: Any) -> np.ndarray:
    array = np.atleast_1d(validate.finite(name, points))
    return validate.points(array, 1 if array.ndim == 1 else array.shape[-1], name)


def values(points: Any) -> Functionals:
    """h(x_i), for points (n,) or (n, d)."""
    nodes = _rows("points", points)
    return Functionals(nodes, np.eye(len(nodes)))


def derivatives(points: Any, axis: int = 0) -> Functionals:
    """∂h/∂x_axis at each point."""
    nodes = _rows("points", points)
    if validate.whole("axis", axis, 0) >= nodes.shape[1]:
        raise InputError(f"axis is {axis}, but the points have {nodes.shape[1]} coordinate(s), counted from 0.")
    return Functionals(nodes, np.eye(len(nodes)), axis)


def _box_rule(lower: np.ndarray, upper: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes, with weights that sum to 1."""
    if lower.shape != upper.shape or (upper <= lower).any():
        raise InputError("lower and upper must have the same shape, with upper above lower.")
    nodes, weights = np.polynomial.legendre.leggauss(validate.whole("order", order))
    index = np.array(list(np.ndindex(*[order] * len(lower))))
    return lower + (upper - lower) * (nodes[index] + 1) / 2, np.prod(weights[index] / 2, axis=1)


def averages(lower: Any, upper: Any, *, order: int = 6) -> Functionals:
    """The mean of h over each box, for corners (n,) or (n, d), with `order` nodes along each side."""
    lower, upper = _rows("lower", lower), _rows("upper", upper)
    if len(lower) != len(upper):
        raise InputError(f"There are {len(lower)} lower corners and {len(upper)} upper ones.")
    nodes, weights = zip(*(_box_rule(low, high, order) for low, high in zip(lower, upper, strict=True)), strict=True)
    return Functionals(np.vstack(nodes), block_diag(*weights))


def fredholm(
    transform: Callable[..., Any], points: Any, lower: Any, upper: Any, *, order: int | None = None
) -> Functionals:
    """∫ transform(x_i, u) h(u) du over one box: the Fredholm equation of the first kind.

    `transform` takes two states and returns a scalar. `order` nodes lie along each side; None takes about 400 in all.
    """
    lower, upper = np.atleast_1d(validate.finite("lower", lower)), np.atleast_1d(validate.finite("upper", upper))
    nodes, weights = _box_rule(lower, upper, order or max(3, round(400 ** (1 / len(lower)))))
    matrix = call_user("The transform", validate.function("transform", transform), _rows("points", points), nodes)
    return Functionals(nodes, matrix.reshape(len(matrix), len(nodes)) * weights * np.prod(upper - lower))


def _apply_all(parts: Sequence[Functionals], function: Callable[[Array], Array]) -> Array:
    return jnp.concatenate([part.apply(function) for part in parts])


@dataclass(frozen=True, eq=False)
class LearnedFunction:
    """Call it on points. It gives (k,), or (k, e) if `y` had e columns."""

    weights: np.ndarray  # c_i, in the shape of y
    basis_coefficients: np.ndarray  # (q,) or (q, e)
    loss_trace: np.ndarray
    converged: bool
    _function: Callable[[Array], Array]
    _dim: int

    def __call__(self, points: Any) -> np.ndarray:
        return self.apply(Functionals(nodes := validate.points(points, self._dim), np.eye(len(nodes))))

    def apply(self, functionals: Functionals) -> np.ndarray:
        """Other functionals of the learned function, such as its derivatives."""
        with jax.enable_x64(True):
            return np.array(functionals.apply(self._function)).reshape(-1, *self.weights.shape[1:])


def _checked(functionals: Any, y: Any, kernel: Kernel) -> tuple[list[Functionals], np.ndarray]:
    parts = list(functionals) if isinstance(functionals, list | tuple) else [functionals]
    if (
        not parts
        or not all(isinstance(part, Functionals) for part in parts)
        or len({p.nodes.shape[1] for p in parts}) > 1
    ):
        raise InputError("functionals must come from values, derivatives, averages or fredholm, in one dimension.")
    observed, count = validate.finite("y", y), sum(len(part.weights) for part in parts)
    if observed.ndim not in (1, 2) or len(observed) != count:
        raise InputError(
            f"y must have one entry or row for each of the {count} functionals, not shape {observed.shape}."
        )
    if not isinstance(kernel, Kernel) or kernel(parts[0].nodes[:1], parts[0].nodes[:1]).ndim != 2:
        raise InputError("learn takes a scalar kernel from jaxsde.kernels. It serves every column of y.")
    if isinstance(kernel, Matern) and kernel.nu == 0.5 and any(part.axis is not None for part in parts):
        raise InputError("The functions of a Matérn 1/2 kernel have no derivative. Use nu=1.5 or more.")
    return parts, observed


def learn(
    functionals: Functionals | Sequence[Functionals],
    y: Any,
    *,
    kernel: Kernel,
    penalty: Penalty,
    loss: Callable[[Array, Array], Array] | None = None,
    basis: Callable[..., Any] | None = None,
    optimizer: Any = None,
    max_steps: int = 5000,
) -> LearnedFunction:
    """Minimise loss(L(h + g), y) + J(h), for h in the kernel's space and g in the span of `basis`.

    Args:
        functionals: one family or a list of them, in the order of `y`.
        y: (n,), or (n, e) for a function with e outputs.
        loss: of the predictions and y, summed if it returns an array. None is the sum of squares, which has a closed
            form under `Ridge` and `Seminorm`.
        basis: a function from one state (d,) to the (q,) unpenalised terms.
        optimizer, max_steps: as for `fit_map`.
    """
    parts, observed = _checked(functionals, y, kernel)
    dim, outputs = parts[0].nodes.shape[1], np.eye(observed.size // len(observed))

    def representers(states: Array) -> Array:
        return _apply_all(parts, partial(kernel, y=jnp.reshape(states, (-1, dim)))).T

    def terms(states: Array) -> Array:
        return states[:, :0] if basis is None else call_user("The basis", basis, states).reshape(len(states), -1)

    def total_loss(data: Any, theta: Array, extra: Any = None) -> Array:
        predicted = (data @ theta).reshape(observed.shape)
        return jnp.sum((predicted - observed) ** 2 if loss is None else loss(predicted, jnp.asarray(observed)))

    with jax.enable_x64(True):
        gram = np.asarray(_apply_all(parts, representers))
        factor = pivoted_cholesky(np.diag(gram), lambda pivot: gram[:, pivot], len(gram))
        whitening, loading = factor.whitening(), lift(factor.loading, outputs)
        features = np.concatenate([loading, lift(np.asarray(_apply_all(parts, terms)), outputs)], axis=2)
        flat = features.reshape(observed.size, -1)

        def orthonormal(states: Array) -> Array:
            return lift(representers(states)[:, factor.pivots] @ whitening, outputs)

        # Least squares stands in for the loss, scaled to the loss's own curvature between 0 and the closest fit.
        closest = np.linalg.lstsq(flat, observed.ravel(), rcond=1e-4)[0]
        slopes = [np.asarray(jax.grad(total_loss, 1)(features, theta)) for theta in (0 * closest, closest)]
        secant = (slopes[1] - slopes[0]) @ closest / max(np.sum((flat @ closest) ** 2), 1e-300)
        bend = secant if loss is not None and np.isfinite(secant) and secant > 0 else 2.0
        problem = Problem(
            total_loss,
            features,
            loading,
            orthonormal,
            bend * flat.T @ flat,
            bend * observed.ravel() @ flat,
            np.zeros(0),
        )
        closed_form = loss is None and isinstance(penalty, Ridge | Seminorm)
        found = minimise(problem, penalty, optimizer, 0 if closed_form else max_steps)
    if not (found.converged or closed_form):
        warn("learn stopped without converging. Raise max_steps, or use a smooth loss.", ConvergenceWarning)
    w, free = np.split(found.theta, [loading.shape[2]])
    free = free.reshape(len(outputs), -1).T
    return LearnedFunction(
        found.weights.reshape(observed.shape),
        free.reshape(len(free), *observed.shape[1:]),
        found.trace,
        found.converged or closed_form,
        lambda states: orthonormal(states) @ w + terms(states) @ free,
        dim,
    )
