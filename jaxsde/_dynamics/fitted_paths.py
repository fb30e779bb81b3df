"""Paths of the draws of a fit, under all its effects."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsde._dynamics.outside import Outside, Schedule, outside
from jaxsde._dynamics.simulation import checked_sizes, euler_paths, finite_paths
from jaxsde._functions.draw_a_point import draw_a_point
from jaxsde._functions.field import known_drift
from jaxsde._functions.noise_field import ShapedNoise, covariance_root, noise_shape
from jaxsde._functions.sketch import stacked_values
from jaxsde._functions.tables import unbounded
from jaxsde._likelihood.hidden.system import USUAL_STATES, Knobs, Layout, shape_sizes
from jaxsde._results.estimate import Estimate
from jaxsde._support import validate
from jaxsde._support.compiling import tuned_jit

# From arrays that describe the draws, and a point for each path: to b less any known part, and σ.
Evaluator = Callable[[Any, Array], tuple[Array, Array]]


def _reflected(states: Array, walls: np.ndarray, velocities: int) -> Array:
    inside = jnp.clip(states, walls[:1], walls[1:])
    reflected = jnp.clip(2 * inside - states, walls[:1], walls[1:])
    if not velocities:
        return reflected
    bounced = jnp.where(inside != states, -1, 1)[:, :velocities]
    return reflected.at[:, velocities : 2 * velocities].multiply(bounced)


def _moving(
    layout: Layout, knobs: Knobs, usual: np.ndarray | None, states: Array, drift: Array, root: Array, h: float | Array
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


def _exact(estimate: Estimate, draws: np.ndarray) -> tuple[Evaluator, Any]:
    drift, for_drift = draw_a_point(estimate.fields[0], draws)
    root, for_root = estimate.fields[1].root_a_point(draws)
    return lambda own, points: (drift(own[0], points), root(own[1], points)), (for_drift, for_root)


def _sketched(estimate: Estimate, draws: np.ndarray) -> tuple[Evaluator, Any]:
    """Many times quicker, and close within the data's range."""
    drift, noise = replace(estimate.fields[0], known=None).taken(draws), estimate.fields[1].taken(draws)
    shape = noise.shape if isinstance(noise, ShapedNoise) else None
    dim = estimate.series.dim
    points = estimate.sketcher.points
    targets = np.concatenate([drift.draws(points), noise.parameter_draws(points)], axis=-1)[0]
    each = estimate.sketcher.alike(targets, shape_sizes(shape, points, dim))

    def evaluate(own: Any, points: Array) -> tuple[Array, Array]:
        values, factor = stacked_values(own, points), noise_shape(shape, points, dim)
        root = covariance_root(values[:, dim:])
        return values[:, :dim], factor[:, None, None] * root if factor.ndim == 1 else factor @ root

    weights, limits = np.stack([own.weights for own in each]), np.stack([own.limits for own in each])
    return evaluate, replace(each[0], weights=weights, limits=limits)


class Simulator:
    """Stretches of `steps`, for so many `copies` of a path under each of `draws`. It compiles once.

    `walled` reflects at the data's range, and so can do with sketches of the draws. It takes Heun's steps.
    """

    def __init__(
        self, estimate: Estimate, draws: np.ndarray, copies: int, steps: int, substeps: int, *, walled: bool
    ) -> None:
        self.estimate, self.draws, self._walled = estimate, np.repeat(draws, copies), walled
        self.steps, self._substeps = checked_sizes(steps, len(self.draws), substeps, estimate.layout.moving)
        self._evaluate, self._functions = _sketched(estimate, draws) if walled else _exact(estimate, self.draws)
        flat = None if estimate.knobs is None else estimate.knobs.reshape(estimate.drift.num_draws, -1)
        self._knobs, self._usual = None if flat is None else Knobs.of(flat[self.draws]), None
        if estimate.following:
            variances = np.einsum("mnkk->mnk", estimate.noise.taken(draws).draws(estimate.states(USUAL_STATES // 8))[0])
            self._usual = np.repeat(variances.mean(axis=1), copies, axis=0)
        self._compiled = tuned_jit.__wrapped__(self._run, jax.default_backend(), True)  # not kept beyond this object

    def whole(self, start: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """With a hidden force, if `start` lacks it, from its stationary law."""
        if self._knobs is None or start.shape[1] == self.estimate.layout.moving:
            return start
        return np.hstack(
            [start, np.sqrt(self._knobs.memory_variance) * random.normal(size=self._knobs.memory_variance.shape)]
        )

    def _run(self, functions: Any, start: Array, key: Array, dt: Array, given: Outside) -> Array:
        estimate, substeps, knobs, usual = self.estimate, self._substeps, self._knobs, self._usual
        domain, layout = estimate.domain, estimate.layout
        # A polynomial runs away far from the data. Holding the drift there keeps such a path finite.
        reach = domain.inside + np.array([[-0.5], [0.5]]) * np.ptp(domain.bounds, axis=0)
        # In a corner that the states never visit, σ can be anything. No step can cross more than their whole range.
        loudest = np.ptp(domain.bounds, axis=0)[None, layout.driven] / np.sqrt(estimate.series.dt)
        walls = np.hstack([domain.inside, unbounded(layout.moving - domain.dim)])

        def coefficients(states: Array, own: Outside, substep: Array) -> tuple[Array, Array]:
            points = arguments = jnp.clip(states[:, : domain.dim], reach[:1], reach[1:])
            if own.drivers is not None:
                points = jnp.hstack([arguments, own.drivers[:, 0] + own.drivers[:, 1] * (substep + 0.5) / substeps])
            push, root = self._evaluate(functions, points)
            push += known_drift(estimate.drift.known, arguments, layout.dim)
            if knobs is None:
                return push, root
            root = root * jnp.minimum(1, loudest / jnp.linalg.norm(root, axis=2))[:, :, None]
            if own.jump is not None and own.jump_time is not None:
                level = 1.0 if own.level is None else own.level[:, None]
                size = 1.0 if usual is None else jnp.sqrt(jnp.sum(root**2, axis=2) * level / usual)
                push += size * own.jump * (jnp.floor(own.jump_time * substeps) == substep)[:, None] * substeps / dt
            push, root = _moving(layout, knobs, usual, states, push, root, 0.0 if self._walled else dt / substeps)
            return push, root if own.level is None else root * jnp.sqrt(own.level)[:, None, None]

        reflect = partial(_reflected, walls=walls, velocities=domain.velocities) if self._walled else None
        return euler_paths(coefficients, start, key, dt, self.steps, substeps, reflect, given, heun=self._walled)

    def stretch(self, start: np.ndarray, dt: float, schedule: Schedule, seed: int) -> tuple[np.ndarray, Schedule]:
        """(paths, steps + 1, ·) of the whole moving state, with angles unwrapped; and the schedule that follows."""
        with jax.enable_x64(True):
            key = jax.random.key(validate.whole("seed", seed, 0))
            given = outside(self.estimate, schedule, self.draws, dt, self.steps, seed)
            start = self.whole(start, np.random.default_rng([seed, 1]))
            paths = finite_paths(np.asarray(self._compiled(self._functions, start, key, dt, given._replace(rank=None))))
        ranks = None if given.rank is None else given.rank[-1]
        return paths, schedule._replace(start=schedule.start + dt * self.steps, ranks=ranks)

    def visible(self, paths: np.ndarray) -> np.ndarray:
        return self.estimate.domain.folded(paths[..., : self.estimate.domain.dim])
