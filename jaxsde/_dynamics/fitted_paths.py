"""Simulate paths of a fitted SDE, each under one posterior draw, with all the effects that move the state.

The *full state* of a path is its d positions; then, under inertia, its d velocities; and then, under memory, the d
components of a hidden force, which is an Ornstein-Uhlenbeck process. The drift and the noise take all but the force.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsde._dynamics.exogenous import Exogenous, Schedule, draw_exogenous, form_by_path
from jaxsde._dynamics.simulation import checked_sizes, euler_paths, require_finite
from jaxsde._functions.field import known_drift
from jaxsde._functions.noise_field import ShapedNoise, covariance_root, noise_shape
from jaxsde._functions.per_point import per_point_evaluator
from jaxsde._functions.sketch import stacked_values
from jaxsde._functions.tables import unbounded
from jaxsde._likelihood.statespace.model import NUM_REFERENCE_STATES, shape_sizes
from jaxsde._results.estimate import Estimate
from jaxsde._support import validate
from jaxsde._support.compiling import tuned_jit

# Takes a pytree of arrays that describe the draws, and one point for each path. Returns the drift less any known part,
# (paths, d), and σ, (paths, d, d).
Evaluator = Callable[[Any, Array], tuple[Array, Array]]

# A polynomial runs away far from the data. Beyond this fraction of their range on either side, the drift and the noise
# are held constant, which keeps such a path finite.
_EXTRAPOLATION_MARGIN = 0.5
# The states over which each draw's mean σ² is taken: fewer than the filter uses, since there are many draws.
_NUM_AVERAGING_STATES = NUM_REFERENCE_STATES // 8


def _reflect(states: Array, walls: np.ndarray, num_velocities: int) -> Array:
    """Mirror any of the states that have passed the `walls`, (2, size), back inside. Their velocities reverse."""
    clipped = jnp.clip(states, walls[:1], walls[1:])
    reflected = jnp.clip(2 * clipped - states, walls[:1], walls[1:])
    if not num_velocities:
        return reflected
    velocity_signs = jnp.where(clipped != states, -1, 1)[:, :num_velocities]
    return reflected.at[:, num_velocities : 2 * num_velocities].multiply(velocity_signs)


def _exact_evaluator(estimate: Estimate, path_draws: np.ndarray) -> tuple[Evaluator, Any]:
    """Return an evaluator of each path's own draw, and the arrays that it takes."""
    drift_field, noise_field = estimate.fields
    drift, drift_arrays = per_point_evaluator(drift_field, path_draws)
    sigma, sigma_arrays = noise_field.per_point_root(path_draws)

    def evaluate(arrays: Any, points: Array) -> tuple[Array, Array]:
        """Return the drift and σ at each path's point."""
        return drift(arrays[0], points), sigma(arrays[1], points)

    return evaluate, (drift_arrays, sigma_arrays)


def _approximate_evaluator(estimate: Estimate, draws: np.ndarray) -> tuple[Evaluator, Any]:
    """Return an evaluator of approximations to `draws`, which share the paths equally, and the arrays that it takes.

    It is many times quicker than the exact one, and close to it within the range of the data.
    """
    drift_field, noise_field = estimate.fields
    drift = replace(drift_field, known=None).taken(draws)
    noise = noise_field.taken(draws)
    shape = noise.shape if isinstance(noise, ShapedNoise) else None
    dim = estimate.series.dim
    fitting_points = estimate.sketcher.points
    targets = np.concatenate([drift.draws(fitting_points), noise.parameter_draws(fitting_points)], axis=-1)[0]
    approximations = estimate.sketcher.sketch_together(targets, shape_sizes(shape, fitting_points, dim))

    def evaluate(stacked_approximations: Any, points: Array) -> tuple[Array, Array]:
        """Return the drift and σ at each path's point."""
        values = stacked_values(stacked_approximations, points)
        shape_factor = noise_shape(shape, points, dim)
        root = covariance_root(values[:, dim:])
        drift_values = values[:, :dim]
        sigma = shape_factor[:, None, None] * root if shape_factor.ndim == 1 else shape_factor @ root
        return drift_values, sigma

    # The approximations have the same basis functions, so only these two arrays differ.
    weights = np.stack([approximation.weights for approximation in approximations])
    limits = np.stack([approximation.limits for approximation in approximations])
    return evaluate, replace(approximations[0], weights=weights, limits=limits)


class Simulator:
    """Simulates a fixed set of paths, a fixed number of steps at a time. It compiles once, however often it is run.

    Attributes:
        estimate: What the fit holds.
        path_draws: (paths,), the posterior draw of each path, numbered through all the chains.
        steps: The number of steps that one run records.
    """

    def __init__(
        self, estimate: Estimate, draws: np.ndarray, paths_per_draw: int, steps: int, substeps: int, *, reflecting: bool
    ) -> None:
        """Prepare the simulation.

        Args:
            estimate: What the fit holds.
            draws: The posterior draws to simulate under, numbered through all the chains.
            paths_per_draw: How many consecutive paths each of them gets.
            steps: The number of steps that one run records.
            substeps: The number of steps of the integrator inside each.
            reflecting: Whether paths are reflected at the ends of the data's range. They can then do with quick
                approximations of the draws, and they take Heun's steps.
        """
        self.estimate = estimate
        self.path_draws = np.repeat(draws, paths_per_draw)
        self.steps, self._substeps = checked_sizes(steps, len(self.path_draws), substeps, estimate.form.state_size)
        self._reflecting = reflecting
        if reflecting:
            self._evaluate, self._draw_arrays = _approximate_evaluator(estimate, draws)
        else:
            self._evaluate, self._draw_arrays = _exact_evaluator(estimate, self.path_draws)

        self._form = form_by_path(estimate, self.path_draws)
        # Where the effects' variances follow σ², this is the σ² (paths, d) at which they have their stated values.
        self._reference_variance = None
        if estimate.variances_follow_noise:
            covariances = estimate.noise.taken(draws).draws(estimate.states(_NUM_AVERAGING_STATES))[0]
            mean_variances = np.einsum("mnkk->mnk", covariances).mean(axis=1)
            self._reference_variance = np.repeat(mean_variances, paths_per_draw, axis=0)

        # In a corner that the states never visit, the fitted σ can be anything. Under effects it is capped, so that the
        # noise of one step of the data cannot cross more than their whole range.
        data_range = np.ptp(estimate.domain.bounds, axis=0)
        self._max_sigma = data_range[None, estimate.form.driven] / np.sqrt(estimate.series.dt)

        # This goes round the cache of `tuned_jit`, so that the program is not kept beyond this object.
        self._compiled_paths = tuned_jit.__wrapped__(self._paths, jax.default_backend(), compile_quickly=True)

    def full_states(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Return the full state of each path. A hidden force that `states` lack is drawn from its stationary law."""
        if self._form.force is None or states.shape[1] == self.estimate.form.state_size:
            return states
        force_variance = self._form.force.variance.T
        return np.hstack([states, np.sqrt(force_variance) * random.normal(size=force_variance.shape)])

    def _fitted_coefficients(
        self, draw_arrays: Any, states: Array, exogenous: Exogenous, substep: Array
    ) -> tuple[Array, Array]:
        """Return the fitted drift (paths, d) and σ (paths, d, d) at the full `states`, before any effect."""
        domain = self.estimate.domain
        margins = np.array([[-_EXTRAPOLATION_MARGIN], [_EXTRAPOLATION_MARGIN]]) * np.ptp(domain.bounds, axis=0)
        limits = domain.clip_bounds + margins
        clipped_states = jnp.clip(states[:, : domain.dim], limits[:1], limits[1:])
        points = clipped_states
        if exogenous.drivers is not None:
            mid_substep_drivers = exogenous.drivers[:, 0] + exogenous.drivers[:, 1] * (substep + 0.5) / self._substeps
            points = jnp.hstack([clipped_states, mid_substep_drivers])
        drift, sigma = self._evaluate(draw_arrays, points)
        return drift + known_drift(self.estimate.drift.known, clipped_states, self.estimate.series.dim), sigma

    def _jump_drift(self, sigma: Array, exogenous: Exogenous, substep: Array, dt: Array) -> Array:
        """Return the extra drift, (paths, d), that makes a step's jump within the one substep in which it falls."""
        assert exogenous.jump is not None and exogenous.jump_time is not None
        volatility = 1.0 if exogenous.volatility is None else exogenous.volatility[:, None]
        relative_sd: float | Array = 1.0
        if self._reference_variance is not None:
            relative_sd = jnp.sqrt(jnp.sum(sigma**2, axis=2) * volatility / self._reference_variance)
        jump = relative_sd * exogenous.jump
        is_jump_substep = jnp.floor(exogenous.jump_time * self._substeps) == substep
        return jump * is_jump_substep[:, None] * self._substeps / dt

    def _full_coefficients(self, states: Array, drift: Array, sigma: Array, h: float | Array) -> tuple[Array, Array]:
        """Return the drift and σ of the full state, from those of the d coordinates on which the fitted ones act.

        Under inertia, a position moves with the velocity of a time `h` later.
        """
        form = self._form
        force_start = form.num_arguments
        full_sigma = jnp.zeros((len(states), form.state_size, form.state_size))
        full_sigma = full_sigma.at[:, form.driven, form.driven].set(sigma)
        drift_blocks = [drift]
        if form.force is not None:
            force = states[:, force_start:]
            decay_rate = form.force.rate.T
            relative_variance: float | Array = 1.0
            if self._reference_variance is not None:
                relative_variance = jnp.sum(sigma**2, axis=2) / self._reference_variance
            drift_blocks = [drift + force, -decay_rate * force]
            force_sigma = jnp.sqrt(2 * decay_rate * form.force.variance.T * relative_variance)
            force_sigma = force_sigma[:, :, None] * jnp.eye(form.dim)[None]
            full_sigma = full_sigma.at[:, force_start:, force_start:].set(force_sigma)
        if form.order == 2:
            new_velocity = states[:, form.dim : force_start] + h * drift_blocks[0]
            drift_blocks = [new_velocity, *drift_blocks]
        return jnp.concatenate(drift_blocks, axis=1), full_sigma

    def _coefficients(
        self, draw_arrays: Any, dt: Array, states: Array, exogenous: Exogenous, substep: Array
    ) -> tuple[Array, Array]:
        """Return the drift and σ of the full `states` in one substep, under all the effects."""
        drift, sigma = self._fitted_coefficients(draw_arrays, states, exogenous, substep)
        if self.estimate.filter_setup is None:
            return drift, sigma
        sigma = sigma * jnp.minimum(1, self._max_sigma / jnp.linalg.norm(sigma, axis=2))[:, :, None]
        if exogenous.jump is not None:
            drift = drift + self._jump_drift(sigma, exogenous, substep, dt)
        # In an Euler step a position must move with the new velocity, or every oscillation would gain energy. Heun's
        # step has no need of that.
        h = 0.0 if self._reflecting else dt / self._substeps
        drift, sigma = self._full_coefficients(states, drift, sigma, h)
        if exogenous.volatility is not None:
            sigma = sigma * jnp.sqrt(exogenous.volatility)[:, None, None]
        return drift, sigma

    def _paths(self, draw_arrays: Any, start: Array, key: Array, dt: Array, exogenous: Exogenous) -> Array:
        """Return the paths of the full state. This is the function that is compiled."""
        reflect = None
        if self._reflecting:
            domain = self.estimate.domain
            walls = np.hstack([domain.clip_bounds, unbounded(self.estimate.form.state_size - domain.dim)])
            reflect = partial(_reflect, walls=walls, num_velocities=domain.num_velocities)
        return euler_paths(
            partial(self._coefficients, draw_arrays, dt),
            start,
            key,
            dt,
            self.steps,
            self._substeps,
            reflect=reflect,
            exogenous=exogenous,
            heun=self._reflecting,
        )

    def run(self, start: np.ndarray, dt: float, schedule: Schedule, seed: int) -> tuple[np.ndarray, Schedule]:
        """Simulate `steps` steps of length `dt`, from one start for each path.

        Returns:
            The paths of the full state, (paths, steps + 1, size), with angles not wrapped; and the schedule with which
            a further run would go on from their ends.

        Raises:
            NumericalError: If a path does not stay finite.
        """
        with jax.enable_x64(True):
            key = jax.random.key(validate.whole("seed", seed, 0))
            exogenous = draw_exogenous(self.estimate, self._form, schedule, dt, self.steps, seed)
            start = self.full_states(start, np.random.default_rng([seed, 1]))
            without_scores = exogenous._replace(volatility_score=None)  # only the next schedule needs those
            paths = np.asarray(self._compiled_paths(self._draw_arrays, start, key, dt, without_scores))
        require_finite(paths)
        last_scores = None if exogenous.volatility_score is None else exogenous.volatility_score[-1]
        end_times = schedule.start_times + dt * self.steps
        return paths, schedule._replace(start_times=end_times, volatility_scores=last_scores)

    def visible_states(self, paths: np.ndarray) -> np.ndarray:
        """Return paths as users see them: without any hidden force, and with angles wrapped into the data's range."""
        return self.estimate.domain.wrap_angles(paths[..., : self.estimate.domain.dim])
