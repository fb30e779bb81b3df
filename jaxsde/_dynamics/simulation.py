"""Euler-Maruyama paths of any SDE."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsde._functions.field import known_drift
from jaxsde._functions.noise_field import noise_shape
from jaxsde._support import free_memory, validate
from jaxsde._support.errors import InputError, NumericalError

# From states (paths, d), what is given for their step, and their substep: to b, and σ as (paths,) or (paths, d, d).
Coefficients = Callable[[Array, Any, Array], tuple[Array, Array]]


def euler_paths(
    coefficients: Coefficients,
    start: Array,
    key: Array,
    dt: Any,
    steps: int,
    substeps: int,
    walls: Any = None,
    given: Any = None,
    heun: bool = False,
) -> Array:
    """(paths, steps + 1, d). `walls` brings a state back inside. `heun` takes the drift at both ends of a substep."""
    h = dt / substeps

    def substep(own: Any, state: Array, each: tuple[Array, Array]) -> tuple[Array, None]:
        (drift, sigma), white = coefficients(state, own, each[0]), each[1]
        kick = sigma[:, None] * white if sigma.ndim == 1 else jnp.sum(sigma * white[:, None, :], axis=2)
        state = state + drift * h + kick * jnp.sqrt(h)
        if heun:
            state = state + (coefficients(state, own, each[0])[0] - drift) * h / 2
        return state if walls is None else walls(state), None

    def step(state: Array, each: tuple[Array, Any]) -> tuple[Array, Array]:
        white = jax.random.normal(jax.random.fold_in(key, each[0]), (substeps, *state.shape), state.dtype)
        state = lax.scan(partial(substep, each[1]), state, (jnp.arange(substeps), white))[0]
        return state, state

    return jnp.concatenate([start[None], lax.scan(step, start, (jnp.arange(steps), given))[1]]).swapaxes(0, 1)


@partial(jax.jit, static_argnums=(0, 1, 5, 6))
def _user_paths(drift: Any, sigma: Any, start: Array, key: Array, dt: float, steps: int, substeps: int) -> Array:
    return euler_paths(lambda x, *_: (known_drift(drift, x), noise_shape(sigma, x)), start, key, dt, steps, substeps)


def checked_sizes(steps: Any, paths: int, substeps: Any, dim: int) -> tuple[int, int]:
    steps = validate.whole("steps", steps)
    free_memory.require(32.0 * paths * steps * dim, "These paths", "Ask for fewer paths or steps.")
    return steps, validate.whole("substeps", substeps)


def finite_paths(paths: np.ndarray) -> np.ndarray:
    if not np.isfinite(paths).all():
        step = np.argmin(np.isfinite(paths).all(axis=(0, 2)))
        raise NumericalError(
            f"A path blew up at step {step}. Use more substeps, or check that the drift and noise are defined and "
            "confining wherever a path can go."
        )
    return paths


def simulate(
    drift: Callable[..., Any],
    sigma: Any,
    x0: Any,
    *,
    dt: float,
    steps: int,
    paths: int | None = None,
    substeps: int = 20,
    seed: int = 0,
) -> np.ndarray:
    """Simulate dX = drift(X) dt + sigma(X) dW by Euler-Maruyama, with `substeps` inside each recorded step.

    Args:
        drift: a JAX-traceable function from a state (d,) to (d,).
        sigma: σ, not σσᵀ: a scalar, a (d,) diagonal or a (d, d) matrix, or a function of the state that returns one.
        x0: the start, (d,) or a number; or (paths, d).

    Returns:
        (steps + 1, d), beginning with `x0`; or (paths, steps + 1, d) for many paths.
    """
    start = np.atleast_1d(validate.finite("x0", x0))
    count = validate.whole("paths", paths if paths is not None else len(start) if start.ndim == 2 else 1)
    if start.ndim > 2 or start.ndim == 2 and len(start) != count:
        raise InputError(f"x0 must have shape (d,) or (paths, d), not {start.shape}.")
    if not callable(sigma):
        sigma = _Constant(tuple(np.ravel(validate.finite("sigma", sigma))), np.shape(sigma))
    sizes = checked_sizes(steps, count, substeps, start.shape[-1])
    with jax.enable_x64(True):
        key, starts = jax.random.key(validate.whole("seed", seed, 0)), np.broadcast_to(start, (count, start.shape[-1]))
        result = _user_paths(validate.function("drift", drift), sigma, starts, key, validate.positive("dt", dt), *sizes)
    return finite_paths(np.array(result))[0 if paths is None and start.ndim == 1 else slice(None)]


class _Constant(tuple):  # type: ignore[type-arg]
    """A constant σ as a function that compares by value, so that a second call is not compiled again."""

    def __new__(cls, entries: tuple[float, ...], shape: tuple[int, ...]) -> "_Constant":
        return super().__new__(cls, (entries, shape))

    def __call__(self, state: Array) -> np.ndarray:
        return np.reshape(self[0], self[1])
