"""Simulate an SDE by the Euler-Maruyama scheme: the public `simulate`, and the integrator that fits share with it."""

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

# Takes the states (paths, d), the exogenous values of the current step, and the index of the substep within it.
# Returns b as (paths, d), and σ as (paths,) or (paths, d, d).
Coefficients = Callable[[Array, Any, Array], tuple[Array, Array]]

_BYTES_PER_VALUE = 32.0  # room for four copies of the paths, in float64


def euler_step(
    coefficients: Callable[[Array], tuple[Array, Array]], states: Array, normals: Array, h: Any, *, heun: bool
) -> tuple[Array, Array]:
    """Return the states (paths, d) after one Euler-Maruyama step, and the σ with which it was taken.

    Args:
        coefficients: The drift and σ, as a function of the states.
        states: (paths, d), the states before the step.
        normals: (paths, d), standard normal numbers.
        h: The length of the step: a number, or (paths, 1).
        heun: Whether to average the drift over both ends of the step, as Heun's scheme does.
    """
    drift, sigma = coefficients(states)
    noise = sigma[:, None] * normals if sigma.ndim == 1 else jnp.sum(sigma * normals[:, None, :], axis=2)
    states = states + drift * h + noise * jnp.sqrt(h)
    if heun:
        drift_at_end, _ = coefficients(states)
        states = states + (drift_at_end - drift) * h / 2
    return states, sigma


def euler_paths(
    coefficients: Coefficients,
    start: Array,
    key: Array,
    dt: Any,
    steps: int,
    substeps: int,
    *,
    reflect: Callable[[Array], Array] | None = None,
    exogenous: Any = None,
    heun: bool = False,
) -> Array:
    """Return simulated paths, (paths, steps + 1, d), each beginning with its start. It can be traced.

    Args:
        coefficients: The drift and σ.
        start: (paths, d), the first states.
        key: The random key.
        dt: The time between recorded steps.
        steps: The number of steps to record.
        substeps: The number of Euler-Maruyama steps inside each.
        reflect: A function that brings states back inside some walls, applied after every substep.
        exogenous: A pytree whose arrays lead with the step. `coefficients` gets each step's slice of it.
        heun: Whether to average the drift over both ends of a substep, as Heun's scheme does.
    """
    h = dt / substeps

    def substep(step_exogenous: Any, state: Array, index_and_normals: tuple[Array, Array]) -> tuple[Array, None]:
        """Advance the states by one substep."""
        index, normals = index_and_normals
        state, _ = euler_step(lambda states: coefficients(states, step_exogenous, index), state, normals, h, heun=heun)
        if reflect is not None:
            state = reflect(state)
        return state, None

    def step(state: Array, index_and_exogenous: tuple[Array, Any]) -> tuple[Array, Array]:
        """Advance the states by one step, and record them."""
        index, step_exogenous = index_and_exogenous
        normals = jax.random.normal(jax.random.fold_in(key, index), (substeps, *state.shape), state.dtype)
        state, _ = lax.scan(partial(substep, step_exogenous), state, (jnp.arange(substeps), normals))
        return state, state

    first_states = start[None]
    _, later_states = lax.scan(step, start, (jnp.arange(steps), exogenous))
    return jnp.concatenate([first_states, later_states]).swapaxes(0, 1)


@partial(jax.jit, static_argnums=(0, 1, 5, 6))
def _user_paths(drift: Any, sigma: Any, start: Array, key: Array, dt: float, steps: int, substeps: int) -> Array:
    """Return `euler_paths` for a user's drift and σ, which are functions of a single state."""

    def coefficients(states: Array, exogenous: None, substep: Array) -> tuple[Array, Array]:
        """Evaluate the drift and σ at every state."""
        return known_drift(drift, states), noise_shape(sigma, states)

    return euler_paths(coefficients, start, key, dt, steps, substeps)


class _ConstantSigma(tuple):  # type: ignore[type-arg]
    """A constant σ as a function of the state. It compares by value, so that a second call is not compiled again."""

    def __new__(cls, entries: tuple[float, ...], shape: tuple[int, ...]) -> "_ConstantSigma":
        """Hold σ as its flattened entries and its shape, both of which can be hashed."""
        return super().__new__(cls, (entries, shape))

    def __call__(self, state: Array) -> np.ndarray:
        """Return σ, whatever the state."""
        entries, shape = self
        return np.reshape(entries, shape)


def checked_sizes(steps: Any, num_paths: int, substeps: Any, dim: int) -> tuple[int, int]:
    """Return a user's `steps` and `substeps` as whole numbers, after checking that the paths will fit in memory."""
    steps = validate.whole("steps", steps)
    free_memory.require(_BYTES_PER_VALUE * num_paths * steps * dim, "These paths", "Ask for fewer paths or steps.")
    return steps, validate.whole("substeps", substeps)


def require_finite(paths: np.ndarray) -> None:
    """Raise a `NumericalError` that names the first step at which any of the paths, (paths, steps, d), blew up."""
    if not np.isfinite(paths).all():
        step = np.argmin(np.isfinite(paths).all(axis=(0, 2)))
        raise NumericalError(
            f"A path blew up at step {step}. Use more substeps, or check that the drift and noise are defined and "
            "confining wherever a path can go."
        )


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
    """Simulate dX = drift(X) dt + sigma(X) dW by the Euler-Maruyama scheme, in float64.

    Args:
        drift: A function from one state (d,) to (d,), which JAX can trace.
        sigma: σ, and not σσᵀ: a number, a diagonal (d,) or a matrix (d, d); or a function of the state that returns one
            of those.
        x0: The start: a number, one state (d,), or one for each path, (paths, d).
        dt: The time between recorded steps.
        steps: The number of steps to record after the start.
        paths: The number of independent paths. None takes one for each row of a two-dimensional `x0`, and otherwise a
            single path.
        substeps: The number of Euler-Maruyama steps inside each recorded step. More make the scheme's error smaller.
        seed: The seed of the random numbers. The same seed gives the same paths.

    Returns:
        The path, (steps + 1, d), beginning with `x0`. If `paths` is given or `x0` is two-dimensional, the paths,
        (paths, steps + 1, d).

    Raises:
        InputError: If an argument is out of range or has the wrong shape, `drift` or `sigma` returns the wrong shape,
            or the paths would not fit in memory.
        NumericalError: If a path does not stay finite.

    Example:
        An Ornstein-Uhlenbeck process, as one path and then as three in two dimensions:

        >>> jaxsde.simulate(lambda x: -x, 1.0, x0=0.0, dt=0.1, steps=50).shape
        (51, 1)
        >>> jaxsde.simulate(lambda x: -x, [1.0, 0.5], x0=[0.0, 0.0], dt=0.1, steps=50, paths=3).shape
        (3, 51, 2)
    """
    start = np.atleast_1d(validate.finite("x0", x0))
    is_single_path = paths is None and start.ndim == 1
    if paths is None:
        paths = len(start) if start.ndim == 2 else 1
    num_paths = validate.whole("paths", paths)
    if start.ndim > 2 or (start.ndim == 2 and len(start) != num_paths):
        raise InputError(f"x0 must have shape (d,) or (paths, d), not {start.shape}.")
    dim = start.shape[-1]
    if not callable(sigma):
        sigma = _ConstantSigma(tuple(np.ravel(validate.finite("sigma", sigma))), np.shape(sigma))
    steps, substeps = checked_sizes(steps, num_paths, substeps, dim)
    seed = validate.whole("seed", seed, 0)
    drift = validate.function("drift", drift)
    dt = validate.positive("dt", dt)

    with jax.enable_x64(True):
        starts = np.broadcast_to(start, (num_paths, dim))
        on_device = _user_paths(drift, sigma, starts, jax.random.key(seed), dt, steps, substeps)
    simulated = np.array(on_device)
    require_finite(simulated)
    return simulated[0] if is_single_path else simulated
