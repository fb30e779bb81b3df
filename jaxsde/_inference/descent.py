"""A loop that runs any optax optimizer to convergence, under `jit`.

The caller whitens the parameters, so that the norm of the gradient is the distance from the minimum in standard errors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxsde._support.errors import InputError

_TARGET_NORM = 1e-7  # a run ends when the gradient's norm falls to this
CONVERGED = 1e-4  # a run counts as converged if that norm is under this
_PATIENCE = 50  # steps without a smaller gradient after which a converged run ends, since rounding allows no better
_LBFGS_MEMORY = 30  # past steps from which the default optimizer estimates the curvature


class Descent(NamedTuple):
    """This is where a run of the optimizer has got to.

    Attributes:
        parameters: The latest parameters, a pytree like the start.
        trace: (max_steps + 1,), the objective at the start and after each step. It is valid up to index `steps`.
        steps: The number of steps taken.
        gradient_norm: The norm of the gradient at `parameters`.
    """

    parameters: Any
    trace: Array
    steps: Array
    gradient_norm: Array


class _LoopState(NamedTuple):
    """The loop carries these values from one step to the next.

    Attributes:
        descent: The run so far.
        gradient: The gradient at its parameters.
        optimizer_parameters: The parameters in the form that the optimizer updates.
        optimizer_state: The optimizer's state.
        smallest_norm: The smallest norm that a gradient has had.
        steps_since_smallest: The number of steps since then.
    """

    descent: Descent
    gradient: Any
    optimizer_parameters: Any
    optimizer_state: Any
    smallest_norm: Array
    steps_since_smallest: Array


def _initialise(optimizer: Any, start: Any) -> tuple[Any, Any]:
    """Return the parameters in the form that the optimizer updates, and its first state.

    A lookahead optimizer updates a pair of a fast and a slow copy. Any other updates the parameters themselves.
    """

    def is_lookahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    fast_and_slow = optax.LookaheadParams.init_synced(start)
    state_nodes = jax.tree.leaves(jax.eval_shape(optimizer.init, fast_and_slow), is_leaf=is_lookahead)
    parameters = fast_and_slow if any(map(is_lookahead, state_nodes)) else start
    return parameters, optimizer.init(parameters)


def descend(objective: Callable[[Any], Array], start: Any, optimizer: Any, max_steps: int) -> Descent:
    """Minimise `objective` from the pytree `start`, until it converges, turns NaN or has taken `max_steps` steps.

    `optimizer` is an optax optimizer, or None for L-BFGS.

    Raises:
        InputError: If the optimizer needs more than the objective, its value and its gradient.
    """
    if optimizer is None:
        optimizer = optax.lbfgs(memory_size=_LBFGS_MEMORY)
    optimizer = optax.with_extra_args_support(optimizer)
    value_and_grad = jax.value_and_grad(objective)

    def step(loop: _LoopState) -> _LoopState:
        """Take one step of the optimizer, and evaluate the objective where it lands."""
        descent = loop.descent
        last_value = descent.trace[descent.steps]
        try:
            updates, optimizer_state = optimizer.update(
                loop.gradient,
                loop.optimizer_state,
                loop.optimizer_parameters,
                value=last_value,
                grad=loop.gradient,
                value_fn=objective,
            )
        except (TypeError, AttributeError, ValueError) as error:
            raise InputError(
                f"The optimizer needs more than the loss, its value and its gradient ({error}). Choose another, or "
                "leave optimizer out."
            ) from error
        updated = optax.apply_updates(loop.optimizer_parameters, updates)
        parameters = updated.fast if isinstance(updated, optax.LookaheadParams) else updated
        value, gradient = value_and_grad(parameters)
        norm = optax.tree.norm(gradient)
        trace = descent.trace.at[descent.steps + 1].set(value)
        return _LoopState(
            descent=Descent(parameters, trace, descent.steps + 1, norm),
            gradient=gradient,
            optimizer_parameters=updated,
            optimizer_state=optimizer_state,
            smallest_norm=jnp.minimum(loop.smallest_norm, norm),
            steps_since_smallest=jnp.where(norm < loop.smallest_norm, 0, loop.steps_since_smallest + 1),
        )

    def unfinished(loop: _LoopState) -> Array:
        """Return whether to take another step. A NaN gradient gives False."""
        descent = loop.descent
        stalled = (descent.gradient_norm < CONVERGED) & (loop.steps_since_smallest > _PATIENCE)
        return (descent.steps < max_steps) & (descent.gradient_norm > _TARGET_NORM) & ~stalled

    with jax.default_matmul_precision("highest"):
        value, gradient = value_and_grad(start)
        norm = optax.tree.norm(gradient)
        at_start = Descent(start, trace=jnp.full(max_steps + 1, value), steps=jnp.array(0), gradient_norm=norm)
        optimizer_parameters, optimizer_state = _initialise(optimizer, start)
        loop = _LoopState(
            descent=at_start,
            gradient=gradient,
            optimizer_parameters=optimizer_parameters,
            optimizer_state=optimizer_state,
            smallest_norm=norm,
            steps_since_smallest=jnp.array(0),
        )
        return lax.while_loop(unfinished, step, loop).descent
