"""Learn a function h from noisy linear functionals L_i h of it: values, derivatives, averages, integral transforms.

Describe what was measured with `values`, `derivatives`, `averages` or `fredholm`, and pass that and the measurements to
`learn`. By the generalised representer theorem, the minimiser of a loss plus a penalty is h(u) = Σ_i c_i L_i κ(·, u),
plus an unpenalised term if a basis is given.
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

_FREDHOLM_NODES = 400  # in all, by default: enough for a narrow transform, and still a small Gram matrix
_MIN_FREDHOLM_ORDER = 3  # nodes along a side, however many dimensions there are
_LEAST_SQUARES_RCOND = 1e-4  # the least-squares fit only sets a scale, so it leaves out what the data hardly see
_SQUARED_LOSS_CURVATURE = 2.0  # the second derivative of (prediction - y)²


@dataclass(frozen=True, eq=False)
class Functionals:
    """A family of n linear functionals: L_i h = Σ_j weights_ij h(nodes_j), or the same sum of a derivative of h.

    Attributes:
        nodes: The points at which h is evaluated, (N, d).
        weights: The weight of each node in each functional, (n, N).
        axis: The coordinate along which h is differentiated, or None to take its values.
    """

    nodes: np.ndarray
    weights: np.ndarray
    axis: int | None = None

    def apply(self, function: Callable[[Array], Array]) -> Array:
        """Apply each functional to a function.

        Args:
            function: A function that JAX can trace, from k points (k, d) to their values, (k,) or (k, e).

        Returns:
            L_i of the function, (n,) or (n, e).

        Example:
            >>> jaxsde.functionals.values([1.0, 3.0]).apply(lambda points: points**2).tolist()
            [[1.0], [9.0]]
        """
        nodes = jnp.asarray(self.nodes)
        if self.axis is None:
            return self.weights @ function(nodes)
        direction = jnp.zeros_like(nodes).at[:, self.axis].set(1)
        _, slopes = jax.jvp(function, (nodes,), (direction,))
        return self.weights @ slopes


def _as_points(name: str, points: Any) -> np.ndarray:
    """Return finite points as an array (n, d). A number or a flat list is taken to be in one dimension."""
    array = np.atleast_1d(validate.finite(name, points))
    dim = 1 if array.ndim == 1 else array.shape[-1]
    return validate.points(array, dim, name)


def values(points: Any) -> Functionals:
    """Describe measurements of the function's values: L_i h = h(x_i).

    Args:
        points: The x_i, (n, d), or (n,) in one dimension.

    Returns:
        The n functionals, for `learn` or for the method `apply` of its result.

    Raises:
        InputError: If the points are not finite, or have more than two axes.

    Example:
        >>> jaxsde.functionals.values([0.0, 0.5, 1.0]).nodes.shape
        (3, 1)
    """
    nodes = _as_points("points", points)
    return Functionals(nodes, np.eye(len(nodes)))


def derivatives(points: Any, axis: int = 0) -> Functionals:
    """Describe measurements of a partial derivative of the function: L_i h = ∂h/∂x_axis at x_i.

    Args:
        points: The x_i, (n, d), or (n,) in one dimension.
        axis: The coordinate along which to differentiate, counted from 0.

    Returns:
        The n functionals, for `learn` or for the method `apply` of its result.

    Raises:
        InputError: If the points are not finite, have more than two axes, or have no coordinate `axis`.

    Example:
        >>> jaxsde.functionals.derivatives([1.0, 3.0]).apply(lambda points: points**2).tolist()
        [[2.0], [6.0]]
    """
    nodes = _as_points("points", points)
    if validate.whole("axis", axis, 0) >= nodes.shape[1]:
        raise InputError(f"axis is {axis}, but the points have {nodes.shape[1]} coordinate(s), counted from 0.")
    return Functionals(nodes, np.eye(len(nodes)), axis)


def _gauss_legendre_rule(lower: np.ndarray, upper: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Legendre nodes of a box, (orderᵈ, d), and their weights, which sum to 1."""
    if lower.shape != upper.shape or (upper <= lower).any():
        raise InputError("lower and upper must have the same shape, with upper above lower.")
    unit_nodes, unit_weights = np.polynomial.legendre.leggauss(validate.whole("order", order))  # on [-1, 1]
    node_indices = np.array(list(np.ndindex(*[order] * len(lower))))
    nodes = lower + (upper - lower) * (unit_nodes[node_indices] + 1) / 2
    weights = np.prod(unit_weights[node_indices] / 2, axis=1)
    return nodes, weights


def averages(lower: Any, upper: Any, *, order: int = 6) -> Functionals:
    """Describe measurements of the function's mean over boxes: L_i h = ∫ h(u) du / volume, over box i.

    Args:
        lower: The lower corner of each box, (n, d), or (n,) for intervals.
        upper: The upper corner of each box, in the same shape.
        order: The number of Gauss-Legendre nodes along each side of a box.

    Returns:
        The n functionals, for `learn` or for the method `apply` of its result.

    Raises:
        InputError: If the corners are not finite or differ in shape, an upper one is not above its lower one, or
            `order` is not a positive whole number.

    Example:
        >>> means = jaxsde.functionals.averages(lower=[0.0, 1.0], upper=[1.0, 3.0])
        >>> (means.weights @ means.nodes).round(6).tolist()  # of h(u) = u
        [[0.5], [2.0]]
    """
    lower = _as_points("lower", lower)
    upper = _as_points("upper", upper)
    if len(lower) != len(upper):
        raise InputError(f"There are {len(lower)} lower corners and {len(upper)} upper ones.")
    rules = [_gauss_legendre_rule(low, high, order) for low, high in zip(lower, upper, strict=True)]
    nodes, weights = zip(*rules, strict=True)
    return Functionals(np.vstack(nodes), block_diag(*weights))


def fredholm(
    transform: Callable[..., Any], points: Any, lower: Any, upper: Any, *, order: int | None = None
) -> Functionals:
    """Describe measurements of an integral transform of the function: L_i h = ∫ transform(x_i, u) h(u) du.

    The integral is over one box. To recover h from these is to solve a Fredholm equation of the first kind.

    Args:
        transform: A function that JAX can trace, from two points x and u to a scalar.
        points: The x_i, one in each row, or (n,) in one dimension.
        lower: The lower corner of the box, (d,), or a number in one dimension.
        upper: The upper corner of the box, in the same shape.
        order: The number of Gauss-Legendre nodes along each side. None takes about 400 nodes in all.

    Returns:
        The n functionals, for `learn` or for the method `apply` of its result.

    Raises:
        InputError: If the points or the corners are not finite, `upper` is not above `lower`, or `transform` fails or
            is not finite at a node.

    Example:
        >>> integrals = jaxsde.functionals.fredholm(lambda x, u: x @ u, [2.0, 4.0], lower=0.0, upper=1.0)
        >>> integrals.weights.sum(axis=1).round(6).tolist()  # of h(u) = 1
        [1.0, 2.0]
    """
    lower = np.atleast_1d(validate.finite("lower", lower))
    upper = np.atleast_1d(validate.finite("upper", upper))
    order = order or max(_MIN_FREDHOLM_ORDER, round(_FREDHOLM_NODES ** (1 / len(lower))))
    nodes, weights = _gauss_legendre_rule(lower, upper, order)
    validate.function("transform", transform)
    transform_values = call_user("The transform", transform, _as_points("points", points), nodes)
    transform_values = transform_values.reshape(len(transform_values), len(nodes))
    volume = np.prod(upper - lower)
    return Functionals(nodes, transform_values * weights * volume)


def _apply_all(families: Sequence[Functionals], function: Callable[[Array], Array]) -> Array:
    """Apply every family of functionals to a function, and join the results in the families' order."""
    return jnp.concatenate([family.apply(function) for family in families])


@dataclass(frozen=True, eq=False)
class LearnedFunction:
    """The result of `learn`: the function h + g, which can be called on points.

    Attributes:
        weights: The c_i of h(u) = Σ_i c_i L_i κ(·, u), in the shape of `y`.
        basis_coefficients: The coefficients of the unpenalised term g: (q,), or (q, e) if `y` had e columns.
        loss_trace: The loss plus the penalty, step by step.
        converged: Whether the minimum was reached.
    """

    weights: np.ndarray
    basis_coefficients: np.ndarray
    loss_trace: np.ndarray
    converged: bool
    _function: Callable[[Array], Array]  # from points (k, d) to values (k, e)
    _dim: int  # d

    def __call__(self, points: Any) -> np.ndarray:
        """Evaluate the function.

        Args:
            points: (k, d), or (k,) in one dimension.

        Returns:
            The values: (k,), or (k, e) if `y` had e columns.

        Raises:
            InputError: If the points are not finite, or have another dimension.
        """
        nodes = validate.points(points, self._dim)
        return self.apply(Functionals(nodes, np.eye(len(nodes))))

    def apply(self, functionals: Functionals) -> np.ndarray:
        """Apply other functionals to the function, such as its derivatives.

        Args:
            functionals: n functionals, from `values`, `derivatives`, `averages` or `fredholm`.

        Returns:
            Their values: (n,), or (n, e) if `y` had e columns.

        Example:
            >>> from jaxsde import functionals, kernels, penalties
            >>> at_origin = functionals.values([0.0])
            >>> h = functionals.learn(at_origin, [2.0], kernel=kernels.Gaussian(), penalty=penalties.Ridge(1.0))
            >>> h.apply(functionals.derivatives([1.0])).round(3).tolist()  # h(u) = exp(-u²/2)
            [-0.607]
        """
        with jax.enable_x64(True):
            return np.array(functionals.apply(self._function)).reshape(-1, *self.weights.shape[1:])


def _checked_arguments(functionals: Any, y: Any, kernel: Kernel) -> tuple[list[Functionals], np.ndarray]:
    """Return the families of functionals as a list and `y` as an array, if they suit each other and the kernel."""
    families = list(functionals) if isinstance(functionals, list | tuple) else [functionals]
    are_functionals = all(isinstance(family, Functionals) for family in families)
    if not are_functionals or len({family.nodes.shape[1] for family in families}) != 1:
        raise InputError("functionals must come from values, derivatives, averages or fredholm, in one dimension.")
    observed = validate.finite("y", y)
    count = sum(len(family.weights) for family in families)
    if observed.ndim not in (1, 2) or len(observed) != count:
        raise InputError(
            f"y must have one entry or row for each of the {count} functionals, not shape {observed.shape}."
        )
    first_node = families[0].nodes[:1]
    if not isinstance(kernel, Kernel) or kernel(first_node, first_node).ndim != 2:
        raise InputError("learn takes a scalar kernel from jaxsde.kernels. It serves every column of y.")
    has_derivatives = any(family.axis is not None for family in families)
    if isinstance(kernel, Matern) and kernel.nu == 0.5 and has_derivatives:
        raise InputError("The functions of a Matérn 1/2 kernel have no derivative. Use nu=1.5 or more.")
    return families, observed


def _secant_curvature(total_loss: Callable[..., Array], features: np.ndarray, observed: np.ndarray) -> float:
    """Return the loss's mean second derivative in the predictions, between 0 and the least-squares fit."""
    design_matrix = features.reshape(observed.size, -1)
    least_squares = np.linalg.lstsq(design_matrix, observed.ravel(), rcond=_LEAST_SQUARES_RCOND)[0]
    gradient = jax.grad(total_loss, argnums=1)
    gradient_at_zero = np.asarray(gradient(features, 0 * least_squares))
    gradient_at_fit = np.asarray(gradient(features, least_squares))
    squared_distance = max(np.sum((design_matrix @ least_squares) ** 2), 1e-300)
    return (gradient_at_fit - gradient_at_zero) @ least_squares / squared_distance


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
    """Find the function h + g that minimises loss(L(h + g), y) + J(h).

    L is the functionals, h lies in the kernel's Hilbert space, and g is in the span of `basis`.

    Args:
        functionals: The result of `values`, `derivatives`, `averages` or `fredholm`, or a list of such results. There
            are n functionals in all, in the order of `y`.
        y: The measurements: (n,), or (n, e) for a function with e outputs.
        kernel: A scalar kernel from `jaxsde.kernels`, with its lengthscale given. It serves every output.
        penalty: J, from `jaxsde.penalties`.
        loss: A function that JAX can differentiate, of the predictions and `y`. If it returns an array, that is summed.
            None takes the sum of squares, whose minimum has a closed form under `Ridge` and `Seminorm`.
        basis: A function that JAX can trace, from one point (d,) to the q unpenalised terms, (q,). None takes g = 0.
        optimizer: An optax optimizer, as for `jaxsde.fit_map`. None takes L-BFGS.
        max_steps: The most steps that the optimizer may take.

    Returns:
        The learned function. Call it on k points for its values, (k,) or (k, e), or use its method `apply` for other
        functionals of it. It also has `weights`, `basis_coefficients`, `loss_trace` and `converged`.

    Raises:
        InputError: If `y` does not match the functionals, the kernel is not scalar, or its functions have no derivative
            and one was measured.

    Warns:
        ConvergenceWarning: If the optimizer stops before it has converged.

    Example:
        With the one measurement h(0) = 2, the minimiser of (h(0) - 2)² + ‖h‖² is κ(·, 0):

        >>> from jaxsde import functionals, kernels, penalties
        >>> at_origin = functionals.values([0.0])
        >>> h = functionals.learn(at_origin, [2.0], kernel=kernels.Gaussian(), penalty=penalties.Ridge(1.0))
        >>> h([0.0, 1.0]).round(3).tolist()
        [1.0, 0.607]
    """
    families, observed = _checked_arguments(functionals, y, kernel)
    dim = families[0].nodes.shape[1]
    num_outputs = observed.size // len(observed)
    output_identity = np.eye(num_outputs)

    def representers(points: Array) -> Array:
        """Return L_i κ(·, u) for each of k points u and each functional, (k, n)."""
        return _apply_all(families, partial(kernel, y=jnp.reshape(points, (-1, dim)))).T

    def unpenalised_terms(points: Array) -> Array:
        """Return the user's basis at k points, (k, q). Without a basis, q is 0."""
        if basis is None:
            return points[:, :0]
        return call_user("The basis", basis, points).reshape(len(points), -1)

    def total_loss(features: Any, theta: Array, extra: Any = None) -> Array:
        """Return the loss at the coefficients θ, in the form that a `Problem` takes."""
        predicted = (features @ theta).reshape(observed.shape)
        if loss is None:
            return jnp.sum((predicted - observed) ** 2)
        return jnp.sum(loss(predicted, jnp.asarray(observed)))

    with jax.enable_x64(True):
        gram = np.asarray(_apply_all(families, representers))
        factor = pivoted_cholesky(np.diag(gram), lambda pivot: gram[:, pivot], len(gram))
        whitening = factor.whitening()
        # `lift` gives each output a copy of the scalar features.
        loading = lift(factor.loading, output_identity)
        unpenalised_features = lift(np.asarray(_apply_all(families, unpenalised_terms)), output_identity)
        features = np.concatenate([loading, unpenalised_features], axis=2)
        design_matrix = features.reshape(observed.size, -1)

        def orthonormal_basis(points: Array) -> Array:
            """Return an orthonormal basis of the representers' span at k points, (k, e, p)."""
            return lift(representers(points)[:, factor.pivots] @ whitening, output_identity)

        # To whiten the parameters, least squares stands in for the loss, scaled to the loss's curvature.
        curvature = _secant_curvature(total_loss, features, observed)
        if loss is None or not np.isfinite(curvature) or curvature <= 0:
            curvature = _SQUARED_LOSS_CURVATURE
        problem = Problem(
            loss=total_loss,
            data=features,
            loading=loading,
            basis=orthonormal_basis,
            curvature=curvature * design_matrix.T @ design_matrix,
            linear_term=curvature * observed.ravel() @ design_matrix,
            extra=np.zeros(0),
        )
        has_closed_form = loss is None and isinstance(penalty, Ridge | Seminorm)
        solution = minimise(problem, penalty, optimizer, 0 if has_closed_form else max_steps)
    converged = solution.converged or has_closed_form
    if not converged:
        warn("learn stopped without converging. Raise max_steps, or use a smooth loss.", ConvergenceWarning)
    kernel_coefficients, basis_coefficients = np.split(solution.theta, [loading.shape[2]])
    basis_coefficients = basis_coefficients.reshape(num_outputs, -1).T

    def learned_function(points: Array) -> Array:
        """Return h + g at k points, (k, e)."""
        return orthonormal_basis(points) @ kernel_coefficients + unpenalised_terms(points) @ basis_coefficients

    return LearnedFunction(
        weights=solution.weights.reshape(observed.shape),
        basis_coefficients=basis_coefficients.reshape(len(basis_coefficients), *observed.shape[1:]),
        loss_trace=solution.trace,
        converged=converged,
        _function=learned_function,
        _dim=dim,
    )
