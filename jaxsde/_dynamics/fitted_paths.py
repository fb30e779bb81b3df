"""Simulate paths of a fitted SDE, each under one posterior draw, with all the effects that move the state.

The *full state* of a path is its d positions; then, under inertia, its d velocities; then, under memory, the d
components of a hidden force, which is an Ornstein-Uhlenbeck process; and last, the modes of any fractional noise. The
drift and the noise take only the positions and the velocities. Under regimes, the full state that a `Simulator` takes
and gives has the regime's offset added to its positions, and the regime's number as one more coordinate.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsde._dynamics.confinement import Confinement, confined_drift, confinement_of, room_to_move
from jaxsde._dynamics.exogenous import Exogenous, Schedule, StepLengths, draw_exogenous, step_ends
from jaxsde._dynamics.fractional_paths import stationary_modes, with_modes
from jaxsde._dynamics.regime_paths import draw_categories, draw_regimes, drift_and_noise_in, offsets_in, substep_times
from jaxsde._dynamics.simulation import checked_sizes, euler_paths, euler_step, require_finite
from jaxsde._functions.field import known_drift
from jaxsde._functions.noise_field import ShapedNoise, covariance_root, noise_shape
from jaxsde._functions.per_point import per_point_evaluator
from jaxsde._functions.sketch import Sketch, stacked_values
from jaxsde._functions.tables import unbounded
from jaxsde._likelihood.statespace.model import NUM_REFERENCE_STATES, shape_sizes
from jaxsde._model.effects.form import Form
from jaxsde._results.estimate import Estimate, form_by_path
from jaxsde._support import validate
from jaxsde._support.compiling import tuned_jit

# A pytree that can be called with one point for each path. Returns the drift less any known part, (paths, d), and σ,
# (paths, d, d), each under that path's draw.
Evaluator = Callable[[Array], tuple[Array, Array]]

# A polynomial grows without limit far from the data. Beyond this fraction of their range on either side, the drift and
# the noise are held constant.
_EXTRAPOLATION_MARGIN = 0.5
# The states over which each draw's mean σ² is taken: fewer than the filter uses, since there are many draws.
_NUM_AVERAGING_STATES = NUM_REFERENCE_STATES // 8
# The substeps into which each step of the likelihood is cut, to make the Euler scheme follow the SDE itself.
_SUBSTEPS_FOR_AN_SDE = 8
_COLUMN_BLOCK = 24  # approximations keep a multiple of this many columns, so that few programs serve them all


def describes_an_sde(estimate: Estimate) -> bool:
    """Return whether a fit describes the SDE itself, as it does with the finite-step correction or a filter.

    A fit by the Euler likelihood describes the Markov chain at the data's own step, and is simulated at that step.
    """
    return estimate.model.finite_step or estimate.filter_setup is not None


def default_substeps(estimate: Estimate, dt: float) -> int:
    """Return the number of Euler steps in a recorded step of length `dt`."""
    likelihood_step = estimate.series.dt if estimate.filter_setup is None else estimate.filter_setup.longest_substep
    num_likelihood_steps = int(np.ceil(dt / likelihood_step - 1e-9))  # rounding must not add one
    return num_likelihood_steps * _SUBSTEPS_FOR_AN_SDE if describes_an_sde(estimate) else num_likelihood_steps


def _reflect(states: Array, walls: np.ndarray, num_velocities: int) -> Array:
    """Mirror any of the states that have passed the `walls`, (2, size), back inside. Their velocities reverse."""
    clipped = jnp.clip(states, walls[:1], walls[1:])
    reflected = jnp.clip(2 * clipped - states, walls[:1], walls[1:])
    if not num_velocities:
        return reflected
    velocity_signs = jnp.where(clipped != states, -1, 1)[:, :num_velocities]
    return reflected.at[:, num_velocities : 2 * num_velocities].multiply(velocity_signs)


def _exact_evaluator(estimate: Estimate, path_draws: np.ndarray) -> Evaluator:
    """Return an evaluator of each path's own draw."""
    drift_field, noise_field = estimate.fields
    drift, drift_arrays = per_point_evaluator(drift_field, path_draws)
    sigma, sigma_arrays = noise_field.per_point_root(path_draws)

    def evaluate(arrays: Any, points: Array) -> tuple[Array, Array]:
        """Return the drift and σ at each path's point."""
        return drift(arrays[0], points), sigma(arrays[1], points)

    return Partial(evaluate, (drift_arrays, sigma_arrays))


def _unseen_error(estimate: Estimate) -> float:
    """Return an error of approximation that the record could not show, in sds of what one step measures.

    It costs under half a unit of log-likelihood for each equation, and saves most of the work in many dimensions. In
    one dimension there is little to save, and it is 0.
    """
    return float(np.sqrt((estimate.series.dim - 1) / estimate.num_steps))


def _trimmed(sketches: Sketch) -> Sketch:
    """Return stacked sketches without most of the columns of zero weight with which they are padded."""
    num_used = np.flatnonzero(sketches.weights.any(axis=(0, 2))).max(initial=0) + 1
    columns = np.arange(sketches.weights.shape[1])[: -(-num_used // _COLUMN_BLOCK) * _COLUMN_BLOCK]
    driver = None if sketches.driver is None else sketches.driver.take(columns)
    return replace(sketches, state=sketches.state.take(columns), driver=driver, weights=sketches.weights[:, columns])


@dataclass(frozen=True, eq=False)
class _ApproximateEvaluator:
    """An evaluator of approximations to some draws, which share the paths equally.

    It is many times quicker than the exact one, and close to it within the range of the data.

    Attributes:
        approximations: Those of the drift and of the noise's parameters. Their weights and limits lead with the draw.
        shape: The user's factor σ₀ on the noise, or None.
        dim: The number d of the drift's outputs.
    """

    approximations: Sketch
    shape: Callable[..., Any] | None
    dim: int

    @classmethod
    def of(cls, estimate: Estimate, draws: np.ndarray, allowed_error: float) -> "_ApproximateEvaluator":
        """Return the evaluator of these posterior draws. `allowed_error` is as `sketch_together` takes it."""
        drift_field, noise_field = estimate.fields
        drift = replace(drift_field, known=None).taken(draws)
        noise = noise_field.taken(draws)
        shape = noise.shape if isinstance(noise, ShapedNoise) else None
        dim = estimate.series.dim
        points = estimate.sketcher.points
        targets = np.concatenate([drift.draws(points), noise.parameter_draws(points)], axis=-1)[0]
        points_in_range = np.clip(points, *estimate.domain.clip_bounds_with_drivers)  # σ₀ may be undefined beyond it
        sizes = shape_sizes(shape, points_in_range, dim)
        approximations = estimate.sketcher.sketch_together(targets, sizes, allowed_error)

        # The approximations have the same basis functions, so only these two arrays differ.
        weights = np.stack([approximation.weights for approximation in approximations])
        limits = np.stack([approximation.limits for approximation in approximations])
        return cls(_trimmed(replace(approximations[0], weights=weights, limits=limits)), shape, dim)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return the drift and σ at each path's point."""
        values = stacked_values(self.approximations, points)
        shape_factor = noise_shape(self.shape, points, self.dim)
        root = covariance_root(values[:, self.dim :])
        sigma = shape_factor[:, None, None] * root if shape_factor.ndim == 1 else shape_factor @ root
        return values[:, : self.dim], sigma


jax.tree_util.register_dataclass(_ApproximateEvaluator, ["approximations"], ["shape", "dim"])


@dataclass(frozen=True, eq=False)
class _Dynamics:
    """All that moves the full state of some paths. It is a pytree, so fits of one structure can share a program.

    Attributes:
        evaluate: The fitted drift and σ.
        form: The form of each path, without the parts that only concern a reading.
        limits: (2, s), the range of the state beyond which the fitted drift and σ are held constant.
        max_sigma: (1, d), a cap on the size of σ, which is infinite if there is none.
        reference_variance: (paths, d). Where the effects' variances follow σ², this is the σ² at which they have their
            stated values. None if they do not.
        walls: (2, size), at which the paths are reflected, or None.
        confinement: What keeps the paths from running away if there are no walls, and otherwise None.
        usual_step: The record's median step, which is the unit of time of a fractional noise.
        known: The user's known part of the drift, or None.
        substeps: The number of steps of the integrator inside each recorded step.
        heun: Whether those are Heun's steps, and not Euler's.
    """

    evaluate: Evaluator
    form: Form
    limits: np.ndarray
    max_sigma: np.ndarray
    reference_variance: np.ndarray | None
    walls: np.ndarray | None
    confinement: Confinement | None
    usual_step: float
    known: Callable[..., Any] | None
    substeps: int
    heun: bool

    def _fitted_coefficients(self, states: Array, exogenous: Exogenous, substep: Array) -> tuple[Array, Array]:
        """Return the fitted drift (paths, d) and σ (paths, d, d) at the full `states`, before any effect."""
        clipped_states = jnp.clip(states[:, : self.form.num_arguments], self.limits[:1], self.limits[1:])
        points = clipped_states
        if exogenous.drivers is not None:
            mid_substep_drivers = exogenous.drivers[:, 0] + exogenous.drivers[:, 1] * (substep + 0.5) / self.substeps
            points = jnp.hstack([clipped_states, mid_substep_drivers])
        drift, sigma = self.evaluate(points)
        return drift + known_drift(self.known, clipped_states, self.form.dim), sigma

    def _jump_drift(
        self, states: Array, noise_variance: Array, exogenous: Exogenous, substep: Array, h: Array
    ) -> Array:
        """Return the extra drift, (paths, d), that makes a step's jump within the one substep in which it falls."""
        assert exogenous.jump is not None and exogenous.jump_time is not None
        jump = jnp.asarray(exogenous.jump)
        if self.reference_variance is not None:
            jump = jump * jnp.sqrt(noise_variance / self.reference_variance)
        if self.confinement is not None:
            jump = jnp.clip(jump, *room_to_move(self.confinement, self.form, states))
        is_jump_substep = jnp.floor(exogenous.jump_time * self.substeps) == substep
        return jnp.where(is_jump_substep[:, None], jump / h, 0.0)

    def _full_coefficients(self, states: Array, drift: Array, sigma: Array, h: float | Array) -> tuple[Array, Array]:
        """Return the drift and σ of the full state, from those of the d coordinates on which the fitted ones act.

        Under inertia, a position moves with the velocity of a time `h` later.
        """
        form = self.form
        if form.first_mode == form.dim:
            return drift, sigma
        force_start = form.num_arguments
        full_sigma = jnp.zeros((len(states), form.first_mode, form.first_mode))
        full_sigma = full_sigma.at[:, form.driven, form.driven].set(sigma)
        drift_blocks = [drift]
        if form.force is not None:
            force = states[:, force_start : form.first_mode]
            decay_rate = form.force.rate.T
            relative_variance: float | Array = 1.0
            if self.reference_variance is not None:
                relative_variance = jnp.sum(sigma**2, axis=2) / self.reference_variance
            drift_blocks = [drift + force, -decay_rate * force]
            force_sigma = jnp.sqrt(2 * decay_rate * form.force.variance.T * relative_variance)
            force_sigma = force_sigma[:, :, None] * jnp.eye(form.dim)[None]
            full_sigma = full_sigma.at[:, force_start:, force_start:].set(force_sigma)
        if form.order == 2:
            new_velocity = states[:, form.dim : force_start] + h * drift_blocks[0]
            drift_blocks = [new_velocity, *drift_blocks]
        return jnp.concatenate(drift_blocks, axis=1), full_sigma

    def coefficients(self, dt: Array, states: Array, exogenous: Exogenous, substep: Array) -> tuple[Array, Array]:
        """Return the drift and σ of the full `states` in one substep of a step of length `dt`, under every effect."""
        h = dt / self.substeps
        drift, sigma = self._fitted_coefficients(states, exogenous, substep)
        sigma = sigma * jnp.minimum(1, self.max_sigma / jnp.linalg.norm(sigma, axis=2))[:, :, None]
        volatility: Any = exogenous.volatility
        if exogenous.regimes is not None:
            added_drift, factor = (jnp.asarray(array)[substep.astype(int)] for array in exogenous.regimes)
            drift = drift + added_drift
            volatility = factor if volatility is None else factor * volatility
        noise_variance = jnp.sum(sigma**2, axis=2) * (1.0 if volatility is None else volatility[:, None])
        if self.confinement is not None:
            drift = confined_drift(self.confinement, self.form, states, drift, noise_variance, h)
        if exogenous.jump is not None:
            drift = drift + self._jump_drift(states, noise_variance, exogenous, substep, h)
        # In an Euler step a position must move with the new velocity, or every oscillation would gain energy. Heun's
        # step has no need of that.
        euler_length = 0.0 if self.heun else h
        drift, sigma = self._full_coefficients(states, drift, sigma, euler_length)
        if volatility is not None:
            sigma = sigma * jnp.sqrt(volatility)[:, None, None]
        if self.form.fraction is not None:
            return with_modes(self.form, self.usual_step, states, drift, sigma, euler_length)
        return drift, sigma

    def reflected(self, states: Array) -> Array:
        """Return the full states, with any that have passed a wall mirrored back inside."""
        if self.walls is None:
            return states
        return _reflect(states, self.walls, num_velocities=self.form.num_arguments - self.form.dim)


jax.tree_util.register_dataclass(
    _Dynamics,
    ["evaluate", "form", "limits", "max_sigma", "reference_variance", "walls", "confinement", "usual_step"],
    ["known", "substeps", "heun"],
)


def _even_paths(dynamics: _Dynamics, steps: int, start: Array, key: Array, dt: Array, exogenous: Exogenous) -> Array:
    """Return the paths of the full state over `steps` steps of length `dt`. This function is compiled."""
    return euler_paths(
        partial(dynamics.coefficients, dt),
        start,
        key,
        dt,
        steps,
        dynamics.substeps,
        reflect=dynamics.reflected,
        exogenous=exogenous,
        heun=dynamics.heun,
    )


def _uneven_paths(
    dynamics: _Dynamics, start: Array, normals: Array, lengths: Array, exogenous: Exogenous
) -> tuple[Array, Array]:
    """Return the full state after each step, (steps, paths, size), and σ² in it, (steps, paths, d).

    The steps have the `lengths` (steps, paths), and no substeps. This function is compiled. It is handed its `normals`,
    since a generator of them would double the time that this takes.
    """

    def step(states: Array, of_step: tuple[Array, Array, Exogenous]) -> tuple[Array, tuple[Array, Array]]:
        """Advance the states by one step, and record them."""
        step_normals, step_lengths, step_exogenous = of_step
        h = step_lengths[:, None]
        coefficients = partial(dynamics.coefficients, h, exogenous=step_exogenous, substep=jnp.zeros(()))
        states, sigma = euler_step(coefficients, states, step_normals, h, heun=dynamics.heun)
        states = dynamics.reflected(states)
        return states, (states, jnp.sum(sigma[:, dynamics.form.driven] ** 2, axis=2))

    return lax.scan(step, start, (normals, lengths, exogenous))[1]


def _without_reading(form: Form) -> Form:
    """Return a form without the parts that only concern a reading, so that they call for no program of their own.

    Regimes go too, since they act through `Exogenous`.
    """
    no_error = np.zeros(form.dim)
    form = replace(form, error_variance=no_error, error_floor=no_error, regimes=None)
    return replace(form, exposure=None, outliers=None, error_mixture=None)


def _reference_variances(estimate: Estimate, draws: np.ndarray) -> np.ndarray:
    """Return each draw's mean σ² over the states of the record, (draws, d)."""
    covariances = estimate.noise.taken(draws).draws(estimate.states(_NUM_AVERAGING_STATES))[0]
    return np.einsum("mnkk->mnk", covariances).mean(axis=1)


def _max_sigma(estimate: Estimate) -> np.ndarray:
    """Return the cap (1, d) on the size of σ, which can be anything in a corner that the states never visit.

    Under effects, the noise of one step of the data may not cross more than their whole range.
    """
    if estimate.filter_setup is None:
        return np.full((1, estimate.series.dim), np.inf)
    data_range = np.ptp(estimate.domain.bounds, axis=0)
    return data_range[None, estimate.form.driven] / np.sqrt(estimate.series.dt)


def _walls(estimate: Estimate, *, at_data: bool) -> np.ndarray | None:
    """Return the walls (2, size) of the full state: the form's, and with `at_data` the ends of the data's range too."""
    form, domain = estimate.form, estimate.domain
    if form.walls is None and not at_data:
        return None
    walls = domain.clip_bounds if at_data else unbounded(domain.dim)
    if form.walls is not None:
        walls = np.clip(walls, *form.walls.positions)
    return np.hstack([walls, unbounded(form.state_size - domain.dim)])


class _PreparedRun(NamedTuple):
    """What one run of the integrator starts from.

    Attributes:
        start: (paths, size), the full states, without any regime or its offset.
        exogenous: What acts on the paths.
        regimes: (steps + 1, paths), or None if there are none.
        next_schedule: The schedule with which a further run would go on.
    """

    start: np.ndarray
    exogenous: Exogenous
    regimes: np.ndarray | None
    next_schedule: Schedule


class Simulator:
    """Simulates a fixed set of paths, a fixed number of steps at a time. It compiles once, however often it is run.

    Attributes:
        estimate: What the fit holds.
        path_draws: (paths,), the posterior draw of each path, numbered through all the chains.
        steps: The number of steps that one run records.
        form: The form under each path's draw. What the effects set has the path as its last axis.
        reference_variance: (paths, d), the σ² at which the effects' variances have their stated values, if they follow
            σ². Otherwise None.
    """

    def __init__(
        self,
        estimate: Estimate,
        draws: np.ndarray,
        paths_per_draw: int,
        steps: int,
        substeps: int,
        *,
        reflecting: bool,
        approximate: bool = False,
    ) -> None:
        """Prepare the simulation.

        Args:
            estimate: What the fit holds.
            draws: The posterior draws to simulate under, numbered through all the chains.
            paths_per_draw: How many consecutive paths each of them gets.
            steps: The number of steps that one run records.
            substeps: The number of steps of the integrator inside each.
            reflecting: Whether paths are reflected at the ends of the data's range, and not just kept from running
                away. They are then always approximate, and take Heun's steps.
            approximate: Whether to use quick approximations of the draws, which are held constant beyond the data's
                range; and Heun's steps, if the fit describes the SDE itself.
        """
        self.estimate = estimate
        self.path_draws = np.repeat(draws, paths_per_draw)
        self.steps, substeps = checked_sizes(steps, len(self.path_draws), substeps, estimate.form.state_size)
        self.form = form_by_path(estimate, self.path_draws)
        self.reference_variance = None
        if estimate.variances_follow_noise:
            self.reference_variance = np.repeat(_reference_variances(estimate, draws), paths_per_draw, axis=0)

        domain = estimate.domain
        evaluate: Evaluator
        if approximate or reflecting:
            evaluate = _ApproximateEvaluator.of(estimate, draws, 0.0 if reflecting else _unseen_error(estimate))
            limits = domain.clip_bounds
        else:
            evaluate = _exact_evaluator(estimate, self.path_draws)
            margins = np.array([[-_EXTRAPOLATION_MARGIN], [_EXTRAPOLATION_MARGIN]]) * np.ptp(domain.bounds, axis=0)
            limits = domain.clip_bounds + margins
        self._dynamics = _Dynamics(
            evaluate=evaluate,
            form=_without_reading(self.form),
            limits=limits,
            max_sigma=_max_sigma(estimate),
            reference_variance=self.reference_variance,
            walls=_walls(estimate, at_data=reflecting),
            confinement=None if reflecting else confinement_of(estimate),
            usual_step=estimate.series.dt,
            known=estimate.drift.known,
            substeps=substeps,
            heun=reflecting or (approximate and describes_an_sde(estimate)),
        )
        # A new function that goes round the cache of `tuned_jit`, so that the program is not kept beyond this object.
        self._even_paths = tuned_jit.__wrapped__(
            partial(_even_paths), jax.default_backend(), compile_quickly=True, static_argnums=1
        )

    def full_states(
        self, states: np.ndarray, random: np.random.Generator, regime: int | np.ndarray | None = None
    ) -> np.ndarray:
        """Return the full state of each path. Hidden coordinates that `states` lack come from their stationary law.

        A regime that they lack is `regime`, or else is drawn from those that the record had near their positions.
        """
        form = self.estimate.form
        if states.shape[1] > form.state_size:
            return states
        blocks = [states]
        if self.form.force is not None and states.shape[1] < form.state_size:
            force_variance = self.form.force.variance.T
            blocks.append(np.sqrt(force_variance) * random.normal(size=force_variance.shape))
        if form.fraction is not None and states.shape[1] < form.state_size:
            blocks.append(stationary_modes(len(states), form.dim, random))
        if form.regimes is not None:
            drawn = draw_categories(self.estimate.regimes.given_positions(states[:, : form.dim]), random)
            blocks.append(drawn if regime is None else np.full_like(drawn, regime))
        return np.column_stack(blocks)

    def _prepare_run(self, start: np.ndarray, dt: StepLengths, schedule: Schedule, seed: int) -> _PreparedRun:
        """Draw all that a run needs but its noise."""
        random, dim = np.random.default_rng([seed, 1]), self.form.dim
        exogenous = draw_exogenous(self.estimate, self.form, schedule, dt, self.steps, seed)
        start = np.array(self.full_states(start, random, schedule.held_regime))
        times = step_ends(schedule, dt, self.steps)
        regimes = None
        if self.form.regimes is not None:
            start, first = start[:, :-1], start[:, -1].astype(int)
            substeps = self._dynamics.substeps
            fine_times = substep_times(times, substeps)
            regimes = np.broadcast_to(first, fine_times.shape)
            if schedule.held_regime is None:
                regimes = draw_regimes(self.form.regimes, first, fine_times, random)
            start[:, :dim] -= offsets_in(self.form.regimes, first)
            of_substeps = regimes[1:].reshape(self.steps, substeps, -1)
            exogenous = exogenous._replace(regimes=drift_and_noise_in(self.form.regimes, of_substeps))
            regimes = regimes[::substeps]
        if (walls := self.estimate.form.walls) is not None:  # a start that was drawn about a noisy reading may pass one
            start[:, :dim] = np.clip(start[:, :dim], *walls.positions)
        last_scores = None if exogenous.volatility_score is None else exogenous.volatility_score[-1]
        next_schedule = schedule._replace(start_times=times[-1], volatility_scores=last_scores)
        return _PreparedRun(start, exogenous._replace(volatility_score=None), regimes, next_schedule)

    def _finished(self, paths: np.ndarray, regimes: np.ndarray | None) -> np.ndarray:
        """Check the paths (paths, steps + 1, size) that the integrator gave, and add any regimes to them."""
        require_finite(paths)
        if regimes is None or self.form.regimes is None:
            return paths
        paths = np.concatenate([paths, regimes.T[..., None]], axis=2)
        paths[..., : self.form.dim] += offsets_in(self.form.regimes, regimes).swapaxes(0, 1)
        return paths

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
            start, exogenous, regimes, next_schedule = self._prepare_run(start, dt, schedule, seed)
            paths = np.asarray(self._even_paths(self._dynamics, self.steps, start, key, dt, exogenous))
        return self._finished(paths, regimes), next_schedule

    def run_unevenly(
        self, start: np.ndarray, lengths: np.ndarray, schedule: Schedule, seed: int
    ) -> tuple[np.ndarray, np.ndarray, Schedule]:
        """Simulate `steps` steps that have the `lengths` (steps, paths). The simulator must have one substep.

        Its program is kept, and serves every approximate simulator of the same structure and size.

        Returns:
            The paths, as `run` gives them; σ² in each step with any volatility, (paths, steps, d); and the schedule
            with which a further run would go on.

        Raises:
            NumericalError: If a path does not stay finite.
        """
        assert self._dynamics.substeps == 1
        compiled = tuned_jit(_uneven_paths, jax.default_backend(), compile_quickly=True, small_reductions=True)
        with jax.enable_x64(True):
            start, exogenous, regimes, next_schedule = self._prepare_run(start, lengths, schedule, seed)
            normals = np.random.default_rng([seed, 3]).standard_normal((self.steps, *start.shape))
            later_states, variances = map(np.asarray, compiled(self._dynamics, start, normals, lengths, exogenous))
        paths = np.concatenate([start[None], later_states]).swapaxes(0, 1)
        return self._finished(paths, regimes), variances.swapaxes(0, 1), next_schedule

    def visible_states(self, paths: np.ndarray) -> np.ndarray:
        """Return paths as users see them: without any hidden force, and with angles wrapped into the data's range."""
        return self.estimate.domain.wrap_angles(paths[..., : self.estimate.domain.dim])
