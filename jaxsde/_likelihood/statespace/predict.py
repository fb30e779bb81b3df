"""The first half of a substep of the filter: the law of the state at its end, before any reading.

The state is taken to be normal. The drift is replaced by its regression on the state at the middle of the substep,
which sigma points give, and the noise by its mean there. That linear SDE is then integrated.

Vectors and matrices have the three last axes of `matrices`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde._likelihood.statespace.flows import FINE, ROUGH, Accuracy, LinearSde, flow, stiff_flow
from jaxsde._likelihood.statespace.grid import Substeps
from jaxsde._likelihood.statespace.matrices import (
    Normal,
    cholesky,
    computed_once,
    concatenated,
    diagonal,
    diagonal_matrix,
    identity,
    padded,
    product,
    resized,
    sandwich,
    shared,
    times,
)
from jaxsde._likelihood.statespace.model import StateSpaceModel
from jaxsde._likelihood.statespace.modes import with_modes, with_stationary_modes
from jaxsde._likelihood.statespace.skewness import skewness
from jaxsde._likelihood.statespace.switching import by_hypothesis
from jaxsde._model.effects.form import Form
from jaxsde._support.arrays import Array

_FASTEST = 2.0  # relaxation times in a substep: a steeper slope is cut down to this, or the flow would diverge
_SHORTEST_EXPOSURE = 1e-4  # of a step, since the mean over no time at all is 0/0
_START_VARIANCE_LIMITS = (0.05, 2.0)  # what the density of first readings may make of the variance of one's error


class Prediction(NamedTuple):
    """The outcome of the first half of a substep.

    Attributes:
        start: The law of the state at its start, given the readings so far.
        end: That at its end, with any running means.
        transition: The derivative of the mean at the end in that at the start.
        sde: The linear SDE that was integrated.
        points: (s, J), the sigma points at its middle.
        skew: (d,), the skewness of the positions, or None if it is not allowed for.
        unreflected: The law at the end before any walls reflected it, or None if the form has no walls.
    """

    start: Normal
    end: Normal
    transition: Array
    sde: LinearSde
    points: Array
    skew: Array | None
    unreflected: Normal | None = None


def full_jacobian(form: Form, slope: Array) -> Array:
    """Return the Jacobian of the drift of the moving state without any modes, from the slope (d, s) of b."""
    dim, size = form.dim, form.first_mode
    blocks = []
    if form.order == 2:
        blocks.append(shared(np.eye(dim, size, dim, dtype=slope.dtype)))
    if form.force is None:
        return concatenated([*blocks, slope])
    blocks.append(concatenated([slope, identity(dim, slope)], axis=1))
    blocks.append(-form.force.rate[:, None] * shared(np.eye(dim, size, form.num_arguments, dtype=slope.dtype)))
    return concatenated(blocks)


def full_drift(form: Form, state: Array, drift: Array) -> Array:
    """Return the drift of the moving state, from b. Both may have a further axis after their first."""
    blocks = [state[form.dim : form.num_arguments]] if form.order == 2 else []
    if form.force is None:
        return concatenated([*blocks, drift])
    force = state[form.num_arguments : form.first_mode]
    rate = form.force.rate if state.ndim == form.force.rate.ndim else form.force.rate[:, None]
    return concatenated([*blocks, drift + force, -rate * force])


def full_diffusion(model: StateSpaceModel, covariance: Array, volatility: Array) -> Array:
    """Return the covariance per unit time of the noise on the moving state, from σσᵀ."""
    form = model.form
    diffusion = padded(covariance, form.driven.start, form.first_mode - form.num_arguments)
    if form.force is not None:
        renewal = 2 * form.force.variance * form.force.rate * model.noise_ratio(diagonal(covariance))
        diffusion = diffusion + diagonal_matrix(padded(renewal, form.num_arguments, 0))
    return diffusion * volatility


def _limited(model: StateSpaceModel, slope: Array, length: Array) -> Array:
    """Return the slope (d, s), scaled down if it is too steep for a substep of this length."""
    form = model.form
    driven_scale = shared(model.scale[form.driven])
    # In a form of second order, a position counts by how far a velocity takes it over the substep.
    scales = driven_scale if form.order == 1 else concatenated([driven_scale * length, driven_scale])
    squared_speed = jnp.sum((length * slope * scales[None] / driven_scale[:, None]) ** 2, axis=(0, 1)) / form.dim
    return slope * _FASTEST * lax.rsqrt(jnp.maximum(squared_speed, _FASTEST**2))


def _linearised(
    model: StateSpaceModel, law: Normal, substep: Substeps, volatility: Array, drift_shift: Array = 0.0
) -> tuple[LinearSde, Array, Array | None]:
    """Return the linear SDE that is nearest over a law of the state, the sigma points, and any skewness."""
    form, dtype = model.form, law.mean.dtype
    size = form.num_arguments
    unit_points, weights, noise_weights = (array.astype(dtype) for array in model.rule)
    floor = shared(float(jnp.finfo(dtype).eps) ** 0.5 * model.scale**2)  # a slope needs points that are apart
    root, inverse_root = cholesky(law.covariance[:size, :size] + diagonal_matrix(floor), floor / 2)
    points = law.mean[:size, None] + product(root, shared(unit_points.T))
    drift, covariance = model.coefficients(points, model.drivers(substep.time, substep.inputs))
    drift = drift + drift_shift
    if form.regimes is not None:
        drift = drift + by_hypothesis(form.regimes.drift)[:, None]

    moments = product(drift, shared(np.column_stack([weights, weights[:, None] * unit_points])))
    slope = _limited(model, product(moments[:, 1:], inverse_root), substep.length)
    mean_covariance = sum(weight * covariance[:, :, j] for j, weight in enumerate(noise_weights) if weight)
    diffusion = full_diffusion(model, mean_covariance, volatility)
    skew = None
    if model.is_skewed:
        skew = skewness(drift, diagonal(root), diagonal(diffusion))
    sde = LinearSde(law.mean, full_drift(form, law.mean, moments[:, 0]), full_jacobian(form, slope), diffusion)
    return sde if form.fraction is None else with_modes(model, sde, law.mean), points, skew


def _advanced(
    model: StateSpaceModel, sde: LinearSde, law: Normal, length: Array, accuracy: Accuracy = FINE
) -> tuple[Normal, Array]:
    """Return the law after a time `length` and the transition matrix, by the method that suits the model."""
    return stiff_flow(sde, law, length) if model.stiff else flow(sde, law, length, accuracy)


def _widened(sde: LinearSde, skew: Array | None) -> LinearSde:
    """Return the SDE with the further variance that a skewness adds to the state."""
    if skew is None:
        return sde
    return sde._replace(diffusion=sde.diffusion + diagonal_matrix(diagonal(sde.diffusion) * skew**2))


def exposure_time(form: Form, substep: Substeps) -> Array:
    """Return the duration of the exposure that ends this substep's step."""
    assert form.exposure is not None
    return jnp.maximum(form.exposure, _SHORTEST_EXPOSURE) * substep.window


def _exposed_flow(model: StateSpaceModel, sde: LinearSde, law: Normal, substep: Substeps) -> tuple[Normal, Array]:
    """Advance the law first with the shutter closed, and then with it open, while the running means gather x."""
    dim, size = model.form.dim, model.full_size
    exposure = exposure_time(model.form, substep)
    open_for = jnp.clip(exposure - substep.remaining, 0, substep.length)
    closed = LinearSde(*(padded(array, 0, dim) for array in sde))
    gathering = shared(np.eye(size, k=dim - size, dtype=sde.jacobian.dtype))

    def through_phase(law: Normal, phase: tuple[Array, Array]) -> tuple[Normal, Array]:
        """Advance the law through a phase, which has a length and a rate at which the means gather."""
        length, rate = phase
        velocity = closed.velocity + rate * padded(sde.center[:dim], size - dim, 0)
        return _advanced(
            model, closed._replace(velocity=velocity, jacobian=closed.jacobian + rate * gathering), law, length
        )

    phases = jnp.stack([substep.length - open_for, open_for]), jnp.stack([0 * exposure, 1 / exposure])
    law, transitions = lax.scan(through_phase, resized(law, size), phases)
    return law, product(transitions[1], transitions[0])


def _first_law(model: StateSpaceModel, substep: Substeps, volatility: Array) -> Normal:
    """Return the law of the state given a path's first reading, by Tweedie's formula.

    What has not been read is as the record's states are at large.
    """
    form, origin = model.form, substep.origin
    center, variances = shared(model.center), shared(model.scale**2)
    error_variance = jnp.maximum(form.error_variance, form.error_floor) + origin.bar_variance
    position = origin.reading + error_variance * origin.density_slope
    position_variance = error_variance * jnp.clip(
        1 + error_variance * origin.density_curvature, *_START_VARIANCE_LIMITS
    )
    mean_blocks = [jnp.where(origin.is_read, position, center[: form.dim]), center[form.dim :]]
    variance_blocks = [jnp.where(origin.is_read, position_variance, variances[: form.dim]), variances[form.dim :]]
    if form.force is not None:
        mean_blocks.append(jnp.zeros_like(center[: form.dim]))
        variance_blocks.append(form.force.variance * volatility)
    law = Normal(concatenated(mean_blocks), diagonal_matrix(concatenated(variance_blocks)))
    if form.fraction is not None:
        law = with_stationary_modes(law, form.dim)
    return resized(law, model.carried_size)


def _after_first_exposure(model: StateSpaceModel, sde: LinearSde, law: Normal, substep: Substeps) -> Normal:
    """Move a first law on to the end of its exposure, since a path's first reading is a mean over that too."""
    form, dim = model.form, model.form.dim
    num_others = model.carried_size - dim
    exposure = jnp.where(substep.restarts, exposure_time(form, substep), 0)
    noise = sde.diffusion[:dim, :dim] * exposure
    velocity = sde.velocity_at(law.mean[: form.state_size])[:dim]
    shift = velocity * exposure / 2 - times(noise, substep.origin.density_slope) / 6
    jacobian = sde.jacobian[:dim]
    if model.stiff and form.force is not None:
        # The force averages out over the exposure e, and adds the variance 2 sd² e time / 3 in place of (sd e / 2)².
        damping = lax.rsqrt(1 + 3 / 8 * exposure * form.force.rate)
        jacobian = jacobian * padded(damping, form.num_arguments, form.state_size - form.first_mode, value=1)[None]
    widths = [(0, num_others), (0, model.carried_size - form.state_size)] + [(0, 0)] * 3
    transition = identity(model.carried_size, shift) + jnp.pad(jacobian * exposure / 2, widths)
    covariance = sandwich(transition, law.covariance) + padded(noise / 3, 0, num_others)
    return Normal(law.mean + padded(shift, 0, num_others), covariance)


def restarted(model: StateSpaceModel, law: Normal, substep: Substeps, volatility: Array) -> Normal:
    """Return the law of the state at the start of a substep: the one handed on, unless the filter starts afresh."""
    return jax.tree.map(partial(jnp.where, substep.restarts), _first_law(model, substep, volatility), law)


def predict(model: StateSpaceModel, start: Normal, substep: Substeps, volatility: Array) -> Prediction:
    """Take the law of the state through one substep, in which all the noise has the factor `volatility`."""
    start = computed_once(start)
    moving = resized(start, model.form.state_size)
    first_guess, _, first_skew = _linearised(model, moving, substep, volatility)
    middle, _ = _advanced(model, _widened(first_guess, first_skew), moving, substep.length / 2, ROUGH)
    drift_shift = 0.0 if model.shifts is None else model.shifts.drift
    sde, points, skew = _linearised(model, middle, substep, volatility, drift_shift)
    if model.form.exposure is None:
        end, transition = _advanced(model, _widened(sde, skew), start, substep.length)
    else:
        start = _after_first_exposure(model, sde, start, substep)
        end, transition = _exposed_flow(model, _widened(sde, skew), start, substep)
    return Prediction(start, end, transition, sde, points, skew)
