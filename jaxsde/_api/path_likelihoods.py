"""The two likelihoods of one traced path under a kernel expansion: Euler-Maruyama's, and the filter's."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsde._api.loss_arguments import KernelExpansion, StatedEffects, fill_gaps, with_phase_on_circle
from jaxsde._functions import field
from jaxsde._functions.drive import Drive
from jaxsde._functions.noise_field import covariance_parameters, noise_shape
from jaxsde._inference.loss import gaussian_log_density
from jaxsde._likelihood.statespace import step
from jaxsde._likelihood.statespace.flows import FASTEST_STIFF
from jaxsde._likelihood.statespace.grid import Substeps
from jaxsde._likelihood.statespace.matrices import shared
from jaxsde._likelihood.statespace.model import StateSpaceModel
from jaxsde._likelihood.statespace.traced_grid import TracedPath, center_and_scale, traced_substeps
from jaxsde._model.effects.form import NO_WALL, SHORTEST_FORCE, Form, HiddenForce, Walls
from jaxsde._support.arrays import is_traced
from jaxsde._support.errors import InputError

_NEAR_WALL = 0.01  # sds of the state, over which the slope of σ² is taken
_DEAD_NOISE = 0.01  # a σ² at a wall below this share of that amid the data has died out
_ROUNDING_ALLOWANCE = 1e-9  # keeps a ratio that should be a whole number from being rounded up to the next


class KernelSde(NamedTuple):
    """The equation dX = b(X) dt + σ₀(X) ς dW, whose drift b is a known part plus a kernel expansion.

    Attributes:
        expansion: The kernel expansion.
        noise_cov: ςςᵀ, (d, d).
        known_drift: The known part of the drift, or None.
        shape: σ₀, or None for the identity.
    """

    expansion: KernelExpansion
    noise_cov: Array
    known_drift: Callable[..., Any] | None
    shape: Callable[..., Any] | None


def euler_log_likelihood(sde: KernelSde, path: TracedPath) -> Array:
    """Return the Euler-Maruyama log-likelihood of a path that is observed exactly."""
    is_present, values = fill_gaps(path.values)
    is_counted = is_present[1:] & is_present[:-1] & path.is_linked[:, None]
    starts, lengths = values[:-1], jnp.where(is_counted, path.lengths[:, None], 1)
    drift = sde.expansion.evaluate(jnp.hstack([starts, path.inputs[:-1]])) + field.known_drift(sde.known_drift, starts)
    noise_root = jnp.linalg.cholesky(sde.noise_cov)[None]
    shape_values = noise_shape(sde.shape, starts)  # σ₀: (n,) if it is scalar, and otherwise (n, d, d)
    sigma = shape_values[:, None, None] * noise_root if shape_values.ndim == 1 else shape_values @ noise_root
    increment_roots = sigma * jnp.sqrt(lengths)[:, :, None]
    residuals = values[1:] - starts - drift * lengths
    log_densities = gaussian_log_density(residuals, increment_roots)
    return jnp.sum(jnp.where(is_counted[:, 0], log_densities, 0))


def _walls_under_shape(walls: Walls, model: StateSpaceModel) -> Walls:
    """Return the walls, with the behaviour at each that the model's drift and noise give it.

    A wall reflects unless the noise dies out at it. The power is then 2b over the slope of σ² (Feller, 1951). Each wall
    is taken where the other coordinates are amid the data, with the drivers at 0.
    """
    dim, center = model.form.dim, model.center[None]
    inward_step = np.array([[1.0], [-1.0]]) * _NEAR_WALL * model.scale[None]
    at_wall = jnp.where(jnp.abs(walls.positions) < NO_WALL / 2, walls.positions, center)
    positions = jnp.concatenate([at_wall, at_wall + inward_step, center])
    points = jnp.where(np.eye(dim, dtype=bool)[None], positions[:, None], center[None]).reshape(-1, dim)
    drivers = [] if model.drive is None else [shared(jnp.zeros(model.drive.size))]
    drift, covariance = model.coefficients(shared(points.T), drivers)
    drift = jnp.einsum("kpk->pk", drift.reshape(dim, -1, dim))
    variances = jnp.einsum("kkpk->pk", covariance.reshape(dim, dim, -1, dim))
    dies_out = variances[:2] < _DEAD_NOISE * variances[4:]
    slopes = jnp.where(dies_out, (variances[2:4] - variances[:2]) / inward_step, 1)
    return walls._replace(reflects=jnp.where(dies_out, 0.0, 1.0), power=jnp.clip(2 * drift[:2] / slopes, 0.1, 30))


def _state_space_model(sde: KernelSde, form: Form, path: TracedPath, num_substeps: int) -> StateSpaceModel:
    """Return the model as the filter takes it. A forcing's phase is 0 at the first row."""
    noise_parameters = covariance_parameters(sde.noise_cov.astype(float))
    is_periodic = form.frequency is not None

    def drift_and_noise(points: Array) -> Array:
        """Return the expansion's values followed by the parameters of ςςᵀ, (d + q, k), at the points (s + p, k)."""
        drift = sde.expansion.evaluate(with_phase_on_circle(points.T) if is_periodic else points.T)
        noise = jnp.broadcast_to(noise_parameters[:, None], (len(noise_parameters), len(drift)))
        return jnp.concatenate([drift.T, noise])

    form = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), form)
    center, scale = center_and_scale(path, form.order)
    drive = Drive(
        span=jnp.array([-jnp.inf, jnp.inf]),
        anchor=0.0,
        frequency=form.frequency,
        inputs=path.inputs.shape[1],
        changing=form.changing,
        periodic=is_periodic,
    )
    model = StateSpaceModel(
        functions=drift_and_noise,
        form=form,
        center=center,
        scale=scale,
        periods=jnp.zeros(form.dim),
        reference_variance=jnp.zeros(form.dim),
        drive=drive if drive.size else None,
        known=sde.known_drift,
        shape=sde.shape,
        long_exposure=form.exposure is not None and num_substeps > 1,
        usual_step=1.0 if form.fraction is None else path.median_length,
    )
    if form.walls is None or sde.shape is None:
        return model
    return replace(model, form=replace(form, walls=_walls_under_shape(form.walls, model)))


def _require_enough_substeps(force: HiddenForce, dt: Any, num_substeps: int) -> None:
    """Raise an `InputError` if a hidden force fades too fast for the filter to follow it over one substep."""
    needed = np.nanmax(dt) * SHORTEST_FORCE * np.max(force.rate) - _ROUNDING_ALLOWANCE
    if needed > num_substeps:
        raise InputError(
            f"The memory's time is too short for {num_substeps} substep(s). Pass substeps={math.ceil(needed)}."
        )


def _log_likelihood_at_any_rate(model: StateSpaceModel, substeps: Substeps) -> Array:
    """Return the filter's log-likelihood where a hidden force's rate is traced, so that a fast one cannot be refused.

    The filter's usual integrator diverges on a force that fades within a substep. A slower one, for stiff equations,
    then takes over. Each is given only values at which it stays finite, lest a NaN enter the gradient.
    """
    force = model.form.force
    assert force is not None
    longest_substep = lax.stop_gradient(jnp.max(substeps.length))
    is_stiff = jnp.max(force.rate) * SHORTEST_FORCE * longest_substep > 1

    def with_force(rate: Array, variance: Array, *, stiff: bool) -> Array:
        """Run the filter with another hidden force."""
        form = replace(model.form, force=HiddenForce(rate, variance))
        return step.log_likelihood(replace(model, form=form, stiff=stiff), substeps)

    def by_stiff_filter() -> Array:
        """Run the stiff filter. A force too fast even for that is white noise, of the same variance / rate."""
        safe_rate = jnp.minimum(force.rate, FASTEST_STIFF / longest_substep)
        return with_force(safe_rate, force.variance * jnp.exp(jnp.log(safe_rate) - jnp.log(force.rate)), stiff=True)

    # The usual filter is cheap, and inside a branch XLA would round its gradient differently, so it always runs.
    by_usual_filter = with_force(jnp.where(is_stiff, 1 / longest_substep, force.rate), force.variance, stiff=False)
    if is_traced(is_stiff):
        return lax.cond(is_stiff, by_stiff_filter, lambda: by_usual_filter)
    return by_stiff_filter() if is_stiff else by_usual_filter


def filter_log_likelihood(
    sde: KernelSde, effects: StatedEffects, path: TracedPath, dt: Any, num_substeps: int
) -> Array:
    """Return the log-likelihood of a path under effects, by the filter. `dt` is as the user gave it."""
    form = effects.form
    path = path._replace(
        values=path.values.astype(float), lengths=path.lengths.astype(float), inputs=path.inputs.astype(float)
    )
    model = _state_space_model(sde, form, path, num_substeps)
    substeps = traced_substeps(path, effects.error_bars, form.order, num_substeps)
    if form.fraction is not None and np.size(dt) > 1:  # the fastest mode fades many times over within a long step
        return step.log_likelihood(replace(model, stiff=True), substeps)
    if form.force is not None:
        if is_traced((form.force.rate, dt)):
            return _log_likelihood_at_any_rate(model, substeps)
        _require_enough_substeps(form.force, dt, num_substeps)
    return step.log_likelihood(model, substeps)
