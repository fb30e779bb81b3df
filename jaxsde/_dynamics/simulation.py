"""Euler-Maruyama paths: of any SDE, and of the draws of a fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsde import _memory, _validate
from jaxsde._dynamics.outside import Outside, Schedule, outside
from jaxsde._errors import DataWarning, InputError, NumericalError, warn
from jaxsde._functions.field import known_drift
from jaxsde._functions.noise_field import noise_shape
from jaxsde._functions.tables import unbounded
from jaxsde._likelihood.hidden.system import USUAL_STATES, Knobs, Layout
from jaxsde._results.circumstances import checked_inputs
from jaxsde._results.estimate import Estimate
from jaxsde._results.score import time_after
from jaxsde._results.states import last_law

# From states (paths, d), what is given for their step, and their substep: to b, and σ as (paths,) or (paths, d, d).
Coefficients = Callable[[Array, Any, Array], tuple[Array, Array]]


def _paths(
    coefficients: Coefficients,
    start: Array,
    key: Array,
    dt: Any,
    steps: int,
    substeps: int,
    walls: Any = None,
    given: Any = None,
) -> Array:
    """(paths, steps + 1, d). `walls` brings a state back inside."""
    h = dt / substeps

    def substep(own: Any, state: Array, each: tuple[Array, Array]) -> tuple[Array, None]:
        (drift, sigma), white = coefficients(state, own, each[0]), each[1]
        kick = sigma[:, None] * white if sigma.ndim == 1 else jnp.sum(sigma * white[:, None, :], axis=2)
        state = state + drift * h + kick * jnp.sqrt(h)
        return state if walls is None else walls(state), None

    def step(state: Array, each: tuple[Array, Any]) -> tuple[Array, Array]:
        white = jax.random.normal(jax.random.fold_in(key, each[0]), (substeps, *state.shape), state.dtype)
        state = lax.scan(partial(substep, each[1]), state, (jnp.arange(substeps), white))[0]
        return state, state

    return jnp.concatenate([start[None], lax.scan(step, start, (jnp.arange(steps), given))[1]]).swapaxes(0, 1)


@partial(jax.jit, static_argnums=(0, 1, 5, 6))
def _user_paths(drift: Any, sigma: Any, start: Array, key: Array, dt: float, steps: int, substeps: int) -> Array:
    return _paths(lambda x, *_: (known_drift(drift, x), noise_shape(sigma, x)), start, key, dt, steps, substeps)


def _sizes(steps: Any, paths: int, substeps: Any, dim: int) -> tuple[int, int]:
    steps = _validate.whole("steps", steps)
    _memory.require(32.0 * paths * steps * dim, "These paths", "Ask for fewer paths or steps.")
    return steps, _validate.whole("substeps", substeps)


def _finite(paths: np.ndarray) -> np.ndarray:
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
    start = np.atleast_1d(_validate.finite("x0", x0))
    count = _validate.whole("paths", paths if paths is not None else len(start) if start.ndim == 2 else 1)
    if start.ndim > 2 or start.ndim == 2 and len(start) != count:
        raise InputError(f"x0 must have shape (d,) or (paths, d), not {start.shape}.")
    if not callable(sigma):
        sigma = _Constant(tuple(np.ravel(_validate.finite("sigma", sigma))), np.shape(sigma))
    sizes = _sizes(steps, count, substeps, start.shape[-1])
    with jax.enable_x64(True):
        key, starts = jax.random.key(_validate.whole("seed", seed, 0)), np.broadcast_to(start, (count, start.shape[-1]))
        result = _user_paths(
            _validate.function("drift", drift), sigma, starts, key, _validate.positive("dt", dt), *sizes
        )
    return _finite(np.array(result))[0 if paths is None and start.ndim == 1 else slice(None)]


class _Constant(tuple):  # type: ignore[type-arg]
    """A constant σ as a function that compares by value, so that a second call is not compiled again."""

    def __new__(cls, entries: tuple[float, ...], shape: tuple[int, ...]) -> "_Constant":
        return super().__new__(cls, (entries, shape))

    def __call__(self, state: Array) -> np.ndarray:
        return np.reshape(self[0], self[1])


def _reflected(states: Array, walls: np.ndarray, velocities: int) -> Array:
    inside = jnp.clip(states, walls[:1], walls[1:])
    reflected = jnp.clip(2 * inside - states, walls[:1], walls[1:])
    if not velocities:
        return reflected
    bounced = jnp.where(inside != states, -1, 1)[:, :velocities]
    return reflected.at[:, velocities : 2 * velocities].multiply(bounced)


def _moving(
    layout: Layout, knobs: Knobs, usual: Array | None, states: Array, drift: Array, root: Array, h: float
) -> tuple[Array, Array]:
    """The drift and σ of the whole moving state, from those of the coordinates that they act on."""
    size, whole = layout.arguments, jnp.zeros((len(states), layout.moving, layout.moving))
    whole, parts = whole.at[:, layout.driven, layout.driven].set(root), [drift]
    if layout.memory:
        force, rate = states[:, size:], jnp.exp(-knobs.log_memory_time)
        loudness = 1.0 if usual is None else jnp.sum(root**2, axis=2) / usual
        parts, renewal = [drift + force, -rate * force], jnp.sqrt(2 * rate * knobs.memory_variance * loudness)
        whole = whole.at[:, size:, size:].set(renewal[:, :, None] * jnp.eye(layout.dim)[None])
    if layout.inertia:  # a position moves with the new velocity, or every oscillation would gain energy
        parts = [states[:, layout.dim : size] + h * parts[0], *parts]
    return jnp.concatenate(parts, axis=1), whole


def fitted_paths(
    estimate: Estimate,
    start: np.ndarray,
    draws: np.ndarray,
    dt: float,
    steps: int,
    substeps: int,
    seed: int,
    schedule: Schedule,
    *,
    walled: bool,
) -> np.ndarray:
    """A path from each row of `start` under the draw of the same row. `walled` reflects at the data's range.

    A hidden force that `start` lacks is drawn from its stationary law.
    """
    domain, layout = estimate.domain, estimate.layout
    steps, substeps = _sizes(steps, len(start), substeps, layout.moving)
    # A polynomial runs away far from the data. Holding the drift there keeps such a path finite.
    reach = domain.inside + np.array([[-0.5], [0.5]]) * np.ptp(domain.bounds, axis=0)
    knobs = None if estimate.knobs is None else Knobs.of(estimate.knobs.reshape(estimate.drift.num_draws, -1)[draws])
    if knobs is not None and start.shape[1] < layout.moving:
        force = np.sqrt(knobs.memory_variance) * np.random.default_rng([seed, 1]).normal(size=(len(start), layout.dim))
        start = np.hstack([start, force])
    usual = None
    if estimate.following:
        drawn = estimate.noise.dense(draws)
        probes = (np.tile(state, (len(draws), 1)) for state in estimate.states(USUAL_STATES // 8))
        usual = np.mean([np.sum(estimate.noise.root(drawn, at) ** 2, axis=2) for at in probes], axis=0)
    # In a corner that the states never visit, σ can be anything. No step can cross more than their whole range.
    loudest = np.ptp(domain.bounds, axis=0)[None, layout.driven] / np.sqrt(estimate.series.dt)
    walls = np.hstack([domain.inside, unbounded(layout.moving - domain.dim)])

    fields = estimate.fields
    unknown = replace(fields[0], known=None)

    def run(drift: Array, noise: Array, start: Array, key: Array, given: Outside) -> Array:
        def coefficients(states: Array, own: Outside, substep: Array) -> tuple[Array, Array]:
            points = arguments = jnp.clip(states[:, : domain.dim], reach[:1], reach[1:])
            if own.drivers is not None:
                points = jnp.hstack([arguments, own.drivers[:, 0] + own.drivers[:, 1] * (substep + 0.5) / substeps])
            push = unknown.evaluate(drift, points) + known_drift(fields[0].known, arguments, layout.dim)
            root = fields[1].root(noise, points)
            if knobs is None:
                return push, root
            root = root * jnp.minimum(1, loudest / jnp.linalg.norm(root, axis=2))[:, :, None]
            if own.jump is not None and own.jump_time is not None:
                level = 1.0 if own.level is None else own.level[:, None]
                size = 1.0 if usual is None else jnp.sqrt(jnp.sum(root**2, axis=2) * level / usual)
                push += size * own.jump * (jnp.floor(own.jump_time * substeps) == substep)[:, None] * substeps / dt
            push, root = _moving(layout, knobs, usual, states, push, root, dt / substeps)
            return push, root if own.level is None else root * jnp.sqrt(own.level)[:, None, None]

        reflect = partial(_reflected, walls=walls, velocities=domain.velocities) if walled else None
        return _paths(coefficients, start, key, dt, steps, substeps, reflect, given)

    with jax.enable_x64(True):
        key = jax.random.key(_validate.whole("seed", seed, 0))
        given = outside(estimate, schedule, draws, dt, steps, seed)
        paths = _finite(np.array(jax.jit(run)(*(own.dense(draws) for own in fields), start, key, given)))
    return domain.folded(paths[..., : domain.dim])


def _starts(estimate: Estimate, x0: Any, paths: int, random: np.random.Generator) -> np.ndarray:
    if x0 is None and estimate.hidden is not None:
        mean, covariance = last_law(estimate)
        spread = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        values, vectors = np.linalg.eigh(np.clip(covariance / spread / spread[:, None], -1, 1))
        return mean + spread * (random.normal(size=(paths, len(mean))) * np.sqrt(np.maximum(values, 0)) @ vectors.T)
    values = estimate.series.values
    start = _validate.points(
        values[np.isfinite(values).all(axis=1)][-1] if x0 is None else x0, estimate.domain.dim, "x0"
    )
    if len(start) not in (1, paths):
        raise InputError(f"x0 holds {len(start)} states for {paths} paths. Give one, or one a path.")
    return np.broadcast_to(start, (paths, start.shape[1]))


def _schedule(estimate: Estimate, steps: int, paths: int, time: Any, inputs: Any, from_last: bool) -> Schedule:
    names = estimate.series.input_names
    if names and inputs is None:
        raise InputError(
            f"This fit has inputs ({', '.join(names)}), so its paths depend on their future values. Give inputs: one "
            "row for all the steps, or one for each."
        )
    values = np.zeros((1, 0)) if inputs is None else checked_inputs(estimate, inputs, (steps, steps + 1), "steps")
    start = time_after(estimate.series) if time is None else _validate.finite("time", time)
    if np.ndim(start):
        raise InputError("time must be one number: when the paths start, counted from the first row.")
    return Schedule(np.full(paths, start), values[:steps, None], from_last and time is None)


def predictive_paths(
    estimate: Estimate,
    x0: Any,
    steps: int,
    paths: int,
    dt: Any,
    substeps: Any,
    seed: int,
    time: Any = None,
    inputs: Any = None,
) -> np.ndarray:
    series, paths, hidden = estimate.series, _validate.whole("paths", paths), estimate.hidden
    dt = series.dt if dt is None else _validate.positive("dt", dt)
    if substeps is None:  # an Euler fit describes the chain at the data's own step, and a corrected one the SDE
        rows = int(np.ceil(dt / (series.dt if hidden is None else hidden.longest) - 1e-9))
        substeps = rows * (8 if estimate.model.finite_step or hidden is not None else 1)
    random = np.random.default_rng(_validate.whole("seed", seed, 0))
    draws = random.integers(estimate.drift.num_draws, size=paths)
    schedule = _schedule(estimate, _validate.whole("steps", steps), paths, time, inputs, x0 is None)
    result = fitted_paths(
        estimate, _starts(estimate, x0, paths, random), draws, dt, steps, substeps, seed, schedule, walled=False
    )
    low, high = estimate.domain.inside
    if strayed := int(((result < low) | (result > high)).any(axis=(1, 2)).sum()):
        warn(
            f"{strayed} of {paths} paths leave the range that the data covered. Out there the drift and noise are "
            "extrapolated, and nothing measured supports them.",
            DataWarning,
        )
    return result
