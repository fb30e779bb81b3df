"""The Euler-Maruyama likelihood and the penalties, written out so that all their inputs can be differentiated."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsde import _validate, penalties
from jaxsde._arrays import is_traced
from jaxsde._errors import InputError
from jaxsde._functions import field
from jaxsde._functions.noise_field import noise_shape
from jaxsde.kernels import Kernel


def penalty_value(
    penalty: penalties.Penalty,
    weights: Any,
    squared_norm: Any,
    function: Callable[[Array], Array],
    gram: Callable[[Array], Array],
) -> Array:
    """J. `function` takes states (k, d) to values (k, e), and `gram` takes them to the (ke, ke) Gram matrix."""
    match penalty:
        case penalties.Ridge():
            return penalty.strength * squared_norm
        case penalties.Lasso():
            return penalty.strength * jnp.sum(jnp.sign(weights) * weights)
        case penalties.GroupLasso():
            square = jnp.sum(weights**2, axis=1)  # the inner `where` gives the subgradient 0 at 0, not NaN
            return penalty.strength * jnp.sum(jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0))
        case penalties.StudentT():
            dim = weights.shape[1]
            precision = jnp.linalg.inv(_validate.scale_matrix("The penalty's scale", penalty.scale, dim, jnp))
            return (penalty.df + dim) / 2 * jnp.sum(jnp.log1p(jnp.sum(weights @ precision * weights, axis=1)))
        case penalties.Seminorm(operator=None):
            values = function(jnp.asarray(penalty.free)).ravel()
            return penalty.strength * (
                squared_norm - values @ jnp.linalg.pinv(gram(jnp.asarray(penalty.free)), hermitian=True) @ values
            )
        case penalties.Seminorm():
            assert penalty.operator is not None
            return penalty.strength * jnp.sum(penalty.operator(lambda state: function(state)[0]) ** 2)
        case penalties.Custom():
            value = jnp.asarray(penalty.function(weights if penalty.of == "weights" else squared_norm))
            if value.shape:
                raise InputError(f"The penalty must return a scalar, not shape {value.shape}.")
            return value
    raise InputError(f"penalty must be an instance from jaxsde.penalties, not {penalty!r}.")


def gaussian_log_density(errors: Array, root: Array) -> Array:
    """log N(error; 0, root rootᵀ) for each row of `errors` (n, d) and `root` (n, d, d)."""
    if errors.shape[1] == 1:
        white, log_volume = errors / root[:, 0], jnp.log(jnp.abs(root[:, 0, 0]))
    else:
        white, log_volume = jnp.linalg.solve(root, errors[..., None])[..., 0], jnp.linalg.slogdet(root)[1]
    return -0.5 * jnp.sum(white**2 + jnp.log(2 * jnp.pi), axis=1) - log_volume


def _as_path(x: Any) -> Array:
    path = jnp.asarray(x, dtype=jnp.result_type(x, float))
    if path.ndim not in (1, 2):
        raise InputError(f"x must have shape (n,) or (n, d), not {path.shape}. Map over paths with vmap.")
    return path.reshape(len(path), -1)


def _filled(states: Array) -> tuple[Array, Array]:
    """Which rows are present, and the states with a present one in each gap, so that no NaN enters a gradient."""
    present = ~jnp.isnan(states).any(axis=1, keepdims=True)
    stand_in = jnp.where(present.any(), states[jnp.argmax(present)], 1)  # a padded path may have no row at all
    return present, jnp.where(present, states, stand_in[None])


def _steps(dt: Any, present: Array) -> tuple[Array, Array]:
    """Which steps count, and their lengths, with 1 in each gap so that no NaN enters a gradient. Each is (n, 1)."""
    if not is_traced(dt) and np.ndim(dt) == 0:
        _validate.positive("dt", dt)
    dt = jnp.broadcast_to(jnp.asarray(dt), (len(present) - 1,))[:, None]
    used = present[1:] & present[:-1] & ~jnp.isnan(dt) & (dt != 0)
    return used, jnp.where(used, dt, 1)


def _expansion(
    weights: Any, path: Array, kernel: Kernel, centers: Any
) -> tuple[Array, Array, Callable[[Array], Array]]:
    dim = path.shape[1]
    present, centers = _filled(path[:-1] if centers is None else _as_path(centers))
    if jnp.shape(weights) not in ((len(centers), dim), (len(centers) * dim,)):
        raise InputError(f"weights must have shape {(len(centers), dim)}, one row a centre, not {jnp.shape(weights)}.")
    weights = jnp.where(present, jnp.reshape(weights, (-1, dim)), 0)

    def function(states: Array) -> Array:
        gram = kernel(jnp.reshape(states, (-1, dim)), centers)
        return gram @ weights if gram.ndim == 2 else jnp.einsum("nmkl,ml->nk", gram, weights)

    return weights, centers, function


def log_likelihood(
    weights: Any,
    noise_cov: Any,
    x: Any,
    dt: Any,
    *,
    kernel: Kernel,
    centers: Any = None,
    shape: Callable[..., Any] | None = None,
    known_drift: Callable[..., Any] | None = None,
) -> Array:
    """Σ_k log N(ΔX_k; b(X_k) Δ_k, σ₀ ςςᵀ σ₀ᵀ Δ_k), with b = known_drift + Σ_i κ(·, c_i) β_i at each step's left end.

    It forms the n × m kernel matrix. For fixed data, `sampler(...).log_likelihood` costs the same at any length.

    Args:
        weights: β, (m, d).
        noise_cov: ςςᵀ, (d, d), or a number for that multiple of the identity.
        x: one path, (n + 1,) or (n + 1, d). NaN is a gap.
        dt: a number, or (n,). A step of NaN or 0 is a gap too, so paths can be padded to one length.
        centers: (m, d). None takes `x[:-1]`.
        shape: σ₀, as in `noise.Parametric`.
    """
    with jax.default_matmul_precision("highest"):
        path = _as_path(x)
        present, filled = _filled(path)
        start, dim = filled[:-1], path.shape[1]
        used, dt = _steps(dt, present)
        drift = _expansion(weights, path, kernel, centers)[2](start) + field.known_drift(known_drift, start)
        noise_cov = jnp.asarray(noise_cov)
        noise_cov = noise_cov if noise_cov.ndim == 2 else noise_cov * jnp.eye(dim, dtype=path.dtype)
        root, sigma = jnp.linalg.cholesky(noise_cov)[None], noise_shape(shape, start)
        root = (sigma[:, None, None] * root if sigma.ndim == 1 else sigma @ root) * jnp.sqrt(dt)[:, :, None]
        terms = gaussian_log_density(filled[1:] - start - drift * dt, root)
        return jnp.sum(jnp.where(used[:, 0], terms, 0))


def loss(
    weights: Any,
    noise_cov: Any,
    x: Any,
    dt: Any,
    *,
    kernel: Kernel,
    penalty: penalties.Penalty,
    centers: Any = None,
    shape: Callable[..., Any] | None = None,
    known_drift: Callable[..., Any] | None = None,
) -> Array:
    """J - `log_likelihood`: what `fit_map` minimises. Safe under `jit`, `vmap` and `grad`, in every input."""
    fit = log_likelihood(
        weights, noise_cov, x, dt, kernel=kernel, centers=centers, shape=shape, known_drift=known_drift
    )
    with jax.default_matmul_precision("highest"):
        weights, centers, function = _expansion(weights, _as_path(x), kernel, centers)
        dim = weights.shape[1]

        def gram(states: Array) -> Array:
            states = jnp.reshape(states, (-1, dim))
            blocks = kernel(states, states)
            if blocks.ndim == 2:
                return jnp.kron(blocks, jnp.eye(dim, dtype=blocks.dtype))
            return blocks.swapaxes(1, 2).reshape(len(blocks) * dim, -1)

        return penalty_value(penalty, weights, jnp.sum(weights * function(centers)), function, gram) - fit
