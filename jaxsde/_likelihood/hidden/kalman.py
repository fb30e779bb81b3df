"""One row of the filter, as a pure function.

The state is taken to be normal. Over a row, the drift is replaced by its regression on the state at the row's middle,
which sigma points give, and the noise by its mean there. That linear SDE is then integrated, and the reading is taken
in.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde._likelihood.hidden.skewness import after_reading, skewness
from jaxsde._likelihood.hidden.small_matrices import Law, resized, roots, sandwich, times
from jaxsde._likelihood.hidden.system import HiddenSde
from jaxsde._likelihood.hidden.tape import Rows
from jaxsde._support.arrays import Array, product

FASTEST = 2.0  # rates, per row
_SHORTEST_EXPOSURE = 1e-4  # the mean over no time at all is 0/0
_START_SPREAD = (0.05, 2.0)  # of a first reading's variance: what the density of such readings may make of it
_STIFF_DOUBLINGS = 24
FASTEST_STIFF = 2.0**16  # the memory's rate, per row, up to which `_stiff_flow` is good to 1e-5


class _Rule(NamedTuple):
    order: int  # of the exponential's series
    points: int  # of Gauss's rule for the noise


_FINE = _Rule(7, 3)  # good to 1% at the fastest rate allowed, and to 1e-6 at the usual ones; exact for free motion
_ROUGH = _Rule(2, 1)  # enough to place sigma points


class Linear(NamedTuple):
    """dz = (velocity + rates (z - about)) dt + noise of covariance `forcing`."""

    about: Array
    velocity: Array
    rates: Array
    forcing: Array
    skew: Array  # of the state that it was made for, in each coordinate


class Correction(NamedTuple):
    """To the moments before a reading, for what a normal law misses: a shift of the mean, and a stretch about it."""

    shift: Array
    stretch: Array


class Shock(NamedTuple):
    """Added to the moments before a reading, and to the reading's own variance."""

    state: Law
    variance: Array


class Outcome(NamedTuple):
    before: Law  # at the row's start, given the readings so far
    after: Law
    nodes: Array  # (nodes, s), the sigma points at its middle
    slope: Array  # (d, s), of the drift there
    predicted: Array  # (d,), the reading's mean
    spread: Array  # (d, d), and its covariance
    whitening: Array  # (d, d), 0 for the coordinates not seen
    innovation: Array  # (d,), whitened
    log_density: Array
    carry: Array  # how an error in `before.mean` passes to `after.mean`
    reveal: Array  # and to `innovation`
    gain: Array  # how `innovation` moves the state, with its running mean


def _linearise(system: HiddenSde, state: Law, length: Array, values: Callable[[Array], Array]) -> tuple[Linear, Array]:
    """The linear SDE that is nearest over `state`, and the sigma points."""
    layout, scale = system.layout, system.surroundings.scale
    size, (unit_nodes, weights, noise_weights) = layout.arguments, layout.rule
    floor = float(jnp.finfo(state.mean.dtype).eps) ** 0.5 * scale**2  # a slope needs points that are apart
    root, inverse = roots(state.covariance[:size, :size] + jnp.diag(floor), floor / 2)
    nodes = state.mean[None, :size] + product(unit_nodes.astype(root.dtype), root.T)
    drift, covariance = system.coefficients(nodes, values(nodes))
    moments = product(np.vstack([weights, weights * unit_nodes.T]).astype(root.dtype), drift)
    slope = product(moments[1:].T, inverse)
    own = scale[layout.driven]  # under inertia, a position counts by how far a velocity takes it over the row
    sizes = jnp.concatenate([own * length] * layout.inertia + [own])
    speed = jnp.sum((length * slope * sizes[None] / own[:, None]) ** 2) / layout.dim
    rates = system.rates(slope * FASTEST * lax.rsqrt(jnp.maximum(speed, FASTEST**2)))
    mean = state.mean[: layout.moving]
    # The rates hold the linear parts of the drift; b's own mean takes the place of its slope's.
    velocity = times(system.rates(0 * slope), mean).at[layout.driven].add(moments[0])
    forcing = system.forcing(jnp.sum(noise_weights.astype(root.dtype)[:, None, None] * covariance, axis=0))
    skew = skewness(drift, jnp.diagonal(root), jnp.diagonal(forcing)) if layout.skewed else 0 * mean
    return Linear(mean, velocity, rates, forcing, skew), nodes


def _flow(linear: Linear, state: Law, length: Array, rule: _Rule = _FINE) -> tuple[Law, Array]:
    """The moments after `length`, and the derivative of their mean."""
    step, dtype = linear.rates * length, linear.rates.dtype
    powers = [jnp.eye(len(step), dtype=dtype), step]
    for k in range(2, rule.order + 1):
        powers.append(product(powers[k // 2], powers[k - k // 2]))
    orders, (nodes, weights) = np.arange(rule.order + 1), np.polynomial.legendre.leggauss(rule.points)
    table = np.vstack([1 / (orders + 1), np.append(1, (nodes + 1) / 2)[:, None] ** orders])
    table = (table / [math.factorial(k) for k in orders]).astype(dtype)
    series: Any = sum(table[:, k, None, None] * power[None] for k, power in enumerate(powers))
    averaged, carriers = series[0], series[1:]
    mean = state.mean + length * times(averaged, linear.velocity + times(linear.rates, state.mean - linear.about))
    forcing = linear.forcing + jnp.diag(jnp.diagonal(linear.forcing) * linear.skew**2)
    sources = jnp.stack([state.covariance, *(float(weight) / 2 * length * forcing for weight in weights)])
    return Law(mean, jnp.sum(jax.vmap(sandwich)(carriers, sources), axis=0)), carriers[0]


def _stiff_flow(linear: Linear, state: Law, length: Array) -> tuple[Law, Array]:
    """Return what `_flow` does, at rates so fast that its series would diverge.

    The midpoint rule covers a tiny first interval, which is then doubled until it is `length`. The transition matrix is
    carried less the identity, since adding that would round the slow rates away.
    """
    interval = length / 2**_STIFF_DOUBLINGS
    identity = jnp.eye(len(linear.rates), dtype=linear.rates.dtype)
    to_middle = identity + linear.rates * interval / 2
    velocity = linear.velocity + times(linear.rates, state.mean - linear.about)

    def doubled(flow: tuple[Array, Law], _: None) -> tuple[tuple[Array, Law], None]:
        """Return the transition less the identity, and the moments that are added, over twice the interval."""
        change, added = flow
        transition = identity + change
        mean = added.mean + times(transition, added.mean)
        covariance = added.covariance + sandwich(transition, added.covariance)
        return (2 * change + product(change, change), Law(mean, covariance)), None

    added = Law(interval * times(to_middle, velocity), interval * sandwich(to_middle, linear.forcing))
    first = product(to_middle, linear.rates * interval), added
    (change, added), _ = lax.scan(doubled, first, length=_STIFF_DOUBLINGS)
    transition = identity + change
    return Law(state.mean + added.mean, sandwich(transition, state.covariance) + added.covariance), transition


def _advance(system: HiddenSde, linear: Linear, state: Law, length: Array, rule: _Rule = _FINE) -> tuple[Law, Array]:
    """Return the moments after `length` and the derivative of their mean, by the method that suits the system."""
    if system.layout.stiff_memory:
        return _stiff_flow(linear, state, length)
    return _flow(linear, state, length, rule)


def exposure_time(system: HiddenSde, row: Rows) -> Array:
    return jnp.maximum(system.knobs.exposure[0], _SHORTEST_EXPOSURE) * row.window


def _exposed_flow(system: HiddenSde, linear: Linear, state: Law, row: Rows) -> tuple[Law, Array]:
    """Under blur: first with the shutter closed, and then open, while the running mean gathers x."""
    dim, exposure = system.layout.dim, exposure_time(system, row)
    open_for, size = jnp.clip(exposure - row.remaining, 0, row.length), system.layout.moving + dim
    closed = Linear(*(jnp.pad(part, (0, dim)) for part in linear))
    opened = closed._replace(
        velocity=jnp.concatenate([linear.velocity, linear.about[:dim] / exposure]),
        rates=closed.rates + np.eye(size, k=dim - size, dtype=linear.rates.dtype) / exposure,
    )

    def phase(state: Law, part: tuple[Linear, Array]) -> tuple[Law, Array]:
        return _advance(system, part[0], state, part[1])

    phases = jax.tree.map(lambda *both: jnp.stack(both), (closed, row.length - open_for), (opened, open_for))
    state, carries = lax.scan(phase, resized(state, size), phases)
    return state, product(carries[1], carries[0])


def _start(system: HiddenSde, row: Rows) -> Law:
    """Given a path's first reading, by Tweedie's formula. What was not seen is as the data are at large."""
    layout, (center, scale, _) = system.layout, system.surroundings
    error = system.knobs.reading_variance + row.origin_variance
    position = jnp.where(row.origin_seen, row.origin + error * row.origin_slope, center[: layout.dim])
    variance = jnp.where(
        row.origin_seen, error * jnp.clip(1 + error * row.origin_bend, *_START_SPREAD), scale[: layout.dim] ** 2
    )
    variances = [variance, scale[layout.dim :] ** 2, *[system.knobs.memory_variance * system.level] * layout.memory]
    mean = jnp.pad(jnp.concatenate([position, center[layout.dim :]]), (0, layout.moving - layout.arguments))
    return resized(Law(mean, jnp.diag(jnp.concatenate(variances))), layout.carried)


def _start_unblurred(system: HiddenSde, linear: Linear, state: Law, row: Rows) -> Law:
    """A first reading is a mean over its exposure, and the path starts at that exposure's end."""
    layout, dim = system.layout, system.layout.dim
    exposure, extra = jnp.where(row.fresh, exposure_time(system, row), 0), layout.carried - layout.moving
    lead, noise = (np.arange(layout.moving) < dim) * exposure / 2, linear.forcing[:dim, :dim] * exposure
    shift = lead * (linear.velocity + times(linear.rates, state.mean[: layout.moving] - linear.about))
    shift = shift.at[:dim].add(-times(noise, row.origin_slope) / 6)
    rates = linear.rates
    if layout.stiff_memory:
        # The force averages out over the exposure e, and adds the variance 2 sd² e time / 3 in place of (sd e / 2)².
        damping = lax.rsqrt(1 + 3 / 8 * exposure * jnp.exp(-system.knobs.log_memory_time))
        rates = rates * jnp.pad(damping, (layout.arguments, 0), constant_values=1)[None]
    carry = jnp.eye(layout.carried, dtype=shift.dtype) + jnp.pad(lead[:, None] * rates, (0, extra))
    covariance = sandwich(carry, state.covariance).at[:dim, :dim].add(noise / 3)
    return Law(state.mean + jnp.pad(shift, (0, extra)), covariance)


class Prediction(NamedTuple):
    before: Law
    ahead: Law  # at the row's end, with the running mean under blur
    carry: Array
    guess: Linear  # the linear SDE at the row's start
    linear: Linear  # and at its middle
    nodes: Array


def predict(
    system: HiddenSde,
    state: Law,
    row: Rows,
    guess: Linear | None = None,
    values: Callable[[Array], Array] | None = None,
) -> Prediction:
    """The last two are for differentiating: an earlier call's `guess`, and a stand-in for the system's `values`."""
    layout = system.layout
    state = jax.tree.map(partial(jnp.where, row.fresh), _start(system, row), state)
    moving = resized(state, layout.moving)
    guess = guess or _linearise(system, moving, row.length, system.values)[0]
    linear, nodes = _linearise(
        system, _advance(system, guess, moving, row.length / 2, _ROUGH)[0], row.length, values or system.values
    )
    if layout.blur:
        state = _start_unblurred(system, linear, state, row)
        ahead, carry = _exposed_flow(system, linear, state, row)
    else:
        ahead, carry = _advance(system, linear, state, row.length)
    return Prediction(state, ahead, carry, guess, linear, nodes)


def reading_variance(system: HiddenSde, linear: Linear) -> Array:
    return system.knobs.reading_variance * system.loudness(jnp.diagonal(linear.forcing)[system.layout.driven])


def reading_error(system: HiddenSde, row: Rows, predicted: Array) -> Array:
    """An angle's is the shortest way round."""
    periods, error = system.surroundings.periods, row.reading - predicted
    return error - periods * jnp.round(error / jnp.where(periods > 0, periods, 1))


def _unaliased(system: HiddenSde, state: Law, row: Rows) -> Law:
    """An angle that spins by whole turns in a step would fit any readings, and the filter would never come back."""
    layout, periods = system.layout, system.surroundings.periods
    fastest = jnp.pad(periods / row.window, (layout.dim, len(state.mean) - layout.arguments))
    free, variances = fastest == 0, jnp.diagonal(state.covariance)
    factor = lax.rsqrt(jnp.where(free, 1, jnp.maximum(4 * variances / jnp.where(free, 1, fastest) ** 2, 1)))
    return Law(
        jnp.where(free, state.mean, jnp.clip(state.mean, -fastest, fastest)),
        state.covariance * jnp.outer(factor, factor),
    )


def update(
    system: HiddenSde,
    prediction: Prediction,
    row: Rows,
    correction: Correction | None = None,
    shock: Shock | None = None,
) -> Outcome:
    layout, dim, scale = system.layout, system.layout.dim, system.surroundings.scale
    state, ahead, carry, _, linear, nodes = prediction
    if correction is not None:
        ahead = Law(ahead.mean + correction.shift, sandwich(correction.stretch, ahead.covariance))
    read, variance = layout.read, reading_variance(system, linear) + row.variance
    if shock is not None:
        ahead, variance = jax.tree.map(jnp.add, ahead, shock.state), variance + shock.variance
    predicted, both_seen = ahead.mean[read], row.seen[:, None] & row.seen[None]
    spread = ahead.covariance[read, read] + jnp.diag(variance)
    tiny = (float(jnp.finfo(spread.dtype).eps) * scale[:dim]) ** 2
    root, whitening = roots(jnp.where(both_seen, spread, jnp.diag(scale[:dim] ** 2)), tiny)
    whitening = jnp.where(both_seen, whitening, 0)
    innovation = times(whitening, reading_error(system, row, predicted))
    gain, reveal = product(ahead.covariance[:, read], whitening.T), product(whitening, carry[read, : layout.carried])
    # A reading empties the running mean.
    kept = (np.arange(layout.carried) < layout.moving) | (row.remaining > 0)
    after = resized(Law(ahead.mean + times(gain, innovation), ahead.covariance - product(gain, gain.T)), len(kept))
    if layout.skewed:
        variances = jnp.diagonal(ahead.covariance)[:dim] + tiny
        shift, factor = after_reading(linear.skew, variances, gain[:dim], times(gain[:dim], innovation))
        factor = jnp.pad(factor, (0, len(kept) - dim), constant_values=1)
        after = Law(after.mean.at[:dim].add(shift), after.covariance * jnp.outer(factor, factor))
    after = _unaliased(system, after, row) if layout.inertia else after
    after = Law(after.mean * kept, (after.covariance + after.covariance.T) / 2 * (kept[:, None] & kept[None]))
    carry = (carry[:, : len(kept)] - product(gain, reveal))[: len(kept)] * kept[:, None]
    terms = -0.5 * (innovation**2 + math.log(2 * math.pi)) - jnp.log(jnp.diagonal(root))
    log_density = jnp.sum(jnp.where(row.seen & row.counted, terms, 0))
    slope = linear.rates[layout.driven, : layout.arguments]
    return Outcome(
        state, after, nodes, slope, predicted, spread, whitening, innovation, log_density, carry, reveal, gain
    )


def blank(system: HiddenSde) -> Law:
    size, dtype = system.layout.carried, system.surroundings.scale.dtype
    return Law(np.zeros(size, dtype), np.zeros((size, size), dtype))
