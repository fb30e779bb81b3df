"""Any optax optimizer, run to convergence under `jit`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxsde._support.errors import InputError

# Parameters are whitened, so the gradient's norm is the distance from the minimum in standard errors.
_AIM = 1e-7
CONVERGED = 1e-4
_PATIENCE = 50  # steps without a smaller gradient after which a converged run ends, rounding having the last word


class Descent(NamedTuple):
    parameters: Any
    trace: Array  # (max_steps + 1,), valid up to `steps`
    steps: Array
    gradient_norm: Array


def _begin(optimizer: Any, start: Any) -> tuple[Any, Any]:
    """The parameters in the form that the optimizer holds them, and its state. A lookahead holds a slow copy too."""

    def looks_ahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    pair = optax.LookaheadParams.init_synced(start)
    parts = jax.tree.leaves(jax.eval_shape(optimizer.init, pair), is_leaf=looks_ahead)
    held = pair if any(map(looks_ahead, parts)) else start
    return held, optimizer.init(held)


def descend(objective: Callable[[Any], Array], start: Any, optimizer: Any, max_steps: int) -> Descent:
    """None takes L-BFGS."""
    optimizer = optax.with_extra_args_support(optax.lbfgs(memory_size=30) if optimizer is None else optimizer)
    value_and_grad = jax.value_and_grad(objective)

    def step(carry: Any) -> Any:
        now, gradient, (held, state), best, since = carry
        extras = {"value": now.trace[now.steps], "grad": gradient, "value_fn": objective}
        try:
            updates, state = optimizer.update(gradient, state, held, **extras)
        except (TypeError, AttributeError, ValueError) as error:
            raise InputError(
                f"The optimizer needs more than the loss, its value and its gradient ({error}). Choose another, or "
                "leave optimizer out."
            ) from error
        held = optax.apply_updates(held, updates)
        parameters = held.fast if isinstance(held, optax.LookaheadParams) else held
        value, gradient = value_and_grad(parameters)
        norm = optax.tree.norm(gradient)
        now = Descent(parameters, now.trace.at[now.steps + 1].set(value), now.steps + 1, norm)
        return now, gradient, (held, state), jnp.minimum(best, norm), jnp.where(norm < best, 0, since + 1)

    def unfinished(carry: Any) -> Array:
        now, since = carry[0], carry[4]
        stalled = (now.gradient_norm < CONVERGED) & (since > _PATIENCE)
        return (now.steps < max_steps) & (now.gradient_norm > _AIM) & ~stalled  # NaN ends it too

    with jax.default_matmul_precision("highest"):
        value, gradient = value_and_grad(start)
        norm = optax.tree.norm(gradient)
        first = Descent(start, jnp.full(max_steps + 1, value), jnp.array(0), norm)
        return lax.while_loop(unfinished, step, (first, gradient, _begin(optimizer, start), norm, jnp.array(0)))[0]
