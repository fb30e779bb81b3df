"""The penalties and the normal log density, written out so that all their inputs can be differentiated."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsde import penalties
from jaxsde._support import validate
from jaxsde._support.errors import InputError


def _row_norms(weights: Array) -> Array:
    """Return the Euclidean norm of each row. At a row of zeros its gradient is the subgradient 0, and not NaN."""
    squares = jnp.sum(weights**2, axis=1)
    is_nonzero = squares > 0
    safe_squares = jnp.where(squares > 0, squares, 1)
    return jnp.where(is_nonzero, jnp.sqrt(safe_squares), 0)


def penalty_value(
    penalty: penalties.Penalty,
    weights: Any,
    squared_norm: Any,
    function: Callable[[Array], Array],
    gram: Callable[[Array], Array],
) -> Array:
    """Evaluate the penalty J of a kernel expansion h = Σ_i κ(·, c_i) β_i that has e outputs.

    Args:
        penalty: Which penalty to evaluate. Each reads only some of the other arguments.
        weights: β, (m, e).
        squared_norm: ‖h‖², in the kernel's Hilbert space.
        function: h, from states (k, d) to values (k, e).
        gram: The function from states (k, d) to the kernel's (ke, ke) Gram matrix.

    Raises:
        InputError: If `penalty` is not one of `jaxsde.penalties`, or a custom one does not return a scalar.
    """
    match penalty:
        case penalties.Ridge():
            return penalty.strength * squared_norm
        case penalties.Lasso():
            return penalty.strength * jnp.sum(jnp.sign(weights) * weights)
        case penalties.GroupLasso():
            return penalty.strength * jnp.sum(_row_norms(weights))
        case penalties.StudentT():
            dim = weights.shape[1]
            precision = jnp.linalg.inv(validate.scale_matrix("The penalty's scale", penalty.scale, dim, jnp))
            quadratic_forms = jnp.sum((weights @ precision) * weights, axis=1)
            return (penalty.df + dim) / 2 * jnp.sum(jnp.log1p(quadratic_forms))
        case penalties.Seminorm(operator=None):
            # The projection of h on the kernel's sections at the `free` states is not penalised.
            values = function(jnp.asarray(penalty.free)).ravel()
            inverse_gram = jnp.linalg.pinv(gram(jnp.asarray(penalty.free)), hermitian=True)
            return penalty.strength * (squared_norm - values @ inverse_gram @ values)
        case penalties.Seminorm():
            assert penalty.operator is not None
            return penalty.strength * jnp.sum(penalty.operator(lambda state: function(state)[0]) ** 2)
        case penalties.Custom():
            argument = weights if penalty.of == "weights" else squared_norm
            value = jnp.asarray(penalty.function(argument))
            if value.shape:
                raise InputError(f"The penalty must return a scalar, not shape {value.shape}.")
            return value
    raise InputError(f"penalty must be an instance from jaxsde.penalties, not {penalty!r}.")


def gaussian_log_density(errors: Array, root: Array) -> Array:
    """Return log N(error; 0, root rootᵀ), (n,), for each row of `errors` (n, d) and matrix of `root` (n, d, d)."""
    if errors.shape[1] == 1:
        whitened = errors / root[:, 0]
        log_determinant = jnp.log(jnp.abs(root[:, 0, 0]))
    else:
        whitened = jnp.linalg.solve(root, errors[..., None])[..., 0]
        log_determinant = jnp.linalg.slogdet(root)[1]
    return -0.5 * jnp.sum(whitened**2 + jnp.log(2 * jnp.pi), axis=1) - log_determinant
