"""The penalties and the normal density, written out so that all their inputs can be differentiated."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsde import penalties
from jaxsde._support import validate
from jaxsde._support.errors import InputError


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
            precision = jnp.linalg.inv(validate.scale_matrix("The penalty's scale", penalty.scale, dim, jnp))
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
