"""One row of the filter under shocks.

It follows the chances of each level, and one normal law of the state; with outliers two, since only the next reading
tells an outlier from a jump. After each reading the laws that the events would give are merged by their moments (the
generalised pseudo-Bayes filter of second order).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from jaxsde._likelihood.hidden.ensemble import Normals, follow, no_paths
from jaxsde._likelihood.hidden.kalman import (
    Correction,
    Linear,
    Outcome,
    Prediction,
    Shock,
    blank,
    exposure_time,
    predict,
    reading_error,
    reading_variance,
    update,
)
from jaxsde._likelihood.hidden.shocks import (
    STATIONARY,
    Reading,
    carried_over,
    kept_level,
    kick,
    level_factors,
    log_joint,
)
from jaxsde._likelihood.hidden.small_matrices import Law, resized, sandwich
from jaxsde._likelihood.hidden.system import HiddenSde
from jaxsde._likelihood.hidden.tape import Rows
from jaxsde._support.arrays import Array, product

_TIMES = (np.arange(8) + 0.5) / 8  # at which a jump may fall, as shares of its step
_IGNORED = 1e12  # times its variance, for a reading that is an outlier
_NEVER = 1e-200


class Belief(NamedTuple):
    """Each leads with (1 or 2,): if the last reading was sound, and if it was an outlier."""

    state: Law
    scaled: Array  # the part of the covariance that goes with the level
    chances: Array  # (grid,), together with each level
    paths: Array


class Mixed(NamedTuple):
    """What the regressions need of a row, beside the outcome of its likeliest course."""

    reading: Reading
    origin_seen: Array
    shock: Shock
    whitening: Array  # (d, d), at the level that was expected and with no event
    location: Array  # (d,), the score of the reading's mean in those units
    scale: Array  # (d, d), and of its covariance
    quiet: Array  # the chance that there was no event
    doubt: Array  # the variance of the logarithm of the level's factor, beforehand


def first_belief(system: HiddenSde) -> Belief:
    layout, count = system.layout, 1 + system.layout.outliers
    size = layout.moving + layout.dim * layout.blur
    belief = Belief(blank(system), np.zeros((size, size)), STATIONARY / count, no_paths(layout))
    return jax.tree.map(lambda own: np.stack([own] * count), belief)


def _jump_shares(system: HiddenSde, row: Rows) -> Array:
    """(times, blocks): how much of a jump each d coordinates of the state have felt by the reading."""
    layout, since, whole = system.layout, _TIMES * row.step, jnp.ones(len(_TIMES))
    shares = [since] * layout.inertia + [whole] + [0 * whole] * layout.memory
    if layout.blur:
        exposure = exposure_time(system, row)
        inside = jnp.minimum(since, exposure)
        shares.append(inside / exposure * (since - inside / 2 if layout.inertia else 1))
    return jnp.stack(shares, axis=1)


class _Course(NamedTuple):
    """One law, taken to the row's end."""

    prediction: Prediction
    correction: Correction | None
    paths: Array
    plain: Outcome
    scaled: Array
    scaled_reading: Array  # (d,), of the measurement noise's variance
    scaling: Array


def _course(system: HiddenSde, state: Law, scaled: Array, paths: Array, row: Rows, white: Normals | None) -> _Course:
    prediction, correction, read = predict(system, state, row), None, system.layout.read
    if white is not None:
        paths, correction = follow(system, prediction, row, paths, white)
    plain, before = update(system, prediction, row, correction), resized(prediction.before, len(scaled)).covariance
    scaled = prediction.ahead.covariance + sandwich(prediction.carry, jnp.where(row.fresh, 0, scaled) - before)
    errors = reading_variance(system, prediction.linear) * (system.usual_noise > 0)
    scaling = jnp.trace(sandwich(plain.whitening, scaled[read, read] + jnp.diag(errors))) / jnp.maximum(
        row.seen.sum(), 1
    )
    return _Course(prediction, correction, paths, plain, scaled, errors, jnp.clip(scaling, 0, 1 - 1e-9))


def _endings(system: HiddenSde, course: _Course, row: Rows, ratio: Array, pushed: Law) -> tuple[Shock, Outcome, Array]:
    """For no event, a jump and perhaps an outlier, where the level proved `ratio` times what was expected."""
    layout, covariance = system.layout, course.prediction.ahead.covariance
    stretch = jnp.sqrt(
        1 + (ratio - 1) * jnp.clip(jnp.diagonal(course.scaled) / (jnp.diagonal(covariance) + _NEVER), 0, 1)
    )
    if course.correction is not None:
        covariance = sandwich(course.correction.stretch, covariance)
    still, exact = jax.tree.map(jnp.zeros_like, pushed), jnp.zeros(layout.dim)
    quiet = Shock(Law(still.mean, covariance * (jnp.outer(stretch, stretch) - 1)), (ratio - 1) * course.scaled_reading)
    events = [
        quiet,
        Shock(pushed, exact),
        *[Shock(still, _IGNORED * jnp.diagonal(course.plain.spread))] * layout.outliers,
    ]
    size = len(covariance)
    kept = (np.arange(size) < layout.moving) | (row.remaining > 0)

    def ending(shock: Shock, factor: Array) -> tuple[Shock, Outcome, Array]:
        outcome = update(system, course.prediction, row, course.correction, shock)
        gain = product(outcome.gain, outcome.whitening)
        scaled = sandwich(jnp.eye(size) - product(gain, np.eye(size)[layout.read]), course.scaled)
        scaled += product(gain * course.scaled_reading[None], gain.T)
        return shock, outcome, factor * scaled * (kept[:, None] & kept[None])

    return jax.vmap(ending)(jax.tree.map(lambda *own: jnp.stack(own), *events), jnp.ones(len(events)).at[0].set(ratio))


def _merged(weights: Array, laws: Law, scaled: Array) -> tuple[Law, Array]:
    """Over the two leading axes."""
    weights = weights / weights.sum()
    mean = jnp.sum(weights[..., None] * laws.mean, axis=(0, 1))
    offsets, weights = laws.mean - mean, weights[..., None, None]
    covariance = jnp.sum(weights * (laws.covariance + offsets[..., None] * offsets[..., None, :]), axis=(0, 1))
    return Law(mean, covariance), jnp.sum(weights * scaled, axis=(0, 1))


def mixed_step(
    system: HiddenSde, moves: Array, belief: Belief, row: Rows, white: Normals | None
) -> tuple[Belief, tuple[Outcome, Law, Linear, Correction | None, Mixed]]:
    shocks, layout, count = system.shocks, system.layout, len(belief.chances)
    assert shocks is not None
    passed = carried_over(shocks, moves, belief.chances, kept_level(shocks, row.elapsed), row.fresh)
    chances = jnp.where(row.opens, passed, belief.chances)
    time = row.time + row.length / 2 + row.remaining - row.step / 2
    log_levels = shocks.log_levels(time)
    level = jnp.sum(chances * log_levels[None])
    system = system.at(row._replace(level=jnp.exp(level)))
    origins = row.origin_seen[None] & (np.arange(count) == 0)[:, None]
    courses = jax.vmap(
        lambda state, scaled, paths, origin: _course(
            system, state, scaled, paths, row._replace(origin_seen=origin), white
        )
    )(belief.state, belief.scaled, belief.paths, origins)
    shares, plain, seen = _jump_shares(system, row), courses.plain, row.seen & row.counted
    read = shares[:, -1 if layout.blur else 0]
    errors = jax.vmap(lambda predicted: reading_error(system, row, predicted))(plain.predicted)
    reach = jnp.stack([read.mean(), jnp.mean(read**2)])
    loudness = system.loudness(jnp.diagonal(courses.prediction.linear.forcing[0])[layout.driven])
    reading = Reading(
        errors, plain.spread, courses.scaling, seen, level, reach, row.step, time, row.elapsed, row.fresh, loudness
    )

    quiet, jump, outlier = log_joint(shocks, reading)
    before = jnp.log(chances.sum(axis=1) + _NEVER)
    quiet = quiet + jnp.log(chances + _NEVER)
    courses_log = jnp.stack(
        [logsumexp(quiet, axis=1), before + jump + row.odds[0], before + outlier + row.odds[1]], axis=1
    )[:, : 1 + count]
    log_density = logsumexp(courses_log)
    weights, quiet = jnp.exp(courses_log - log_density), jnp.exp(quiet - log_density)
    unmoved = chances / (chances.sum(axis=1, keepdims=True) + _NEVER)
    ratios = jnp.exp(jnp.sum(quiet * (log_levels - level)[None], axis=1) / (weights[:, 0] + _NEVER))
    pushed = kick(shocks.louder(loudness), row.step, shares.mean(axis=0), product(shares.T, shares) / len(shares))
    events, outcomes, scaled = jax.vmap(lambda course, ratio: _endings(system, course, row, ratio, pushed))(
        courses, ratios
    )

    # Until a reading counts, each law goes on as itself.
    ends_in = np.arange(1 + count)[None, None] // 2 == np.arange(count)[:, None, None]
    goes_to = jnp.where(seen.any(), ends_in, np.eye(count, dtype=bool)[:, :, None] & (np.arange(1 + count) == 0))
    state, scaled = jax.vmap(_merged, (0, None, None))((weights + _NEVER) * goes_to, outcomes.after, scaled)
    jointly = jnp.concatenate([quiet[:, None], weights[:, 1:, None] * unmoved[:, None]], axis=1)
    after = Belief(state, scaled, jnp.sum(goes_to[..., None] * jointly[None], axis=(1, 2)), courses.paths)

    last, event = jnp.divmod(jnp.argmax(weights), 1 + count)

    def chosen(tree: Any) -> Any:
        return jax.tree.map(lambda own: own[last], tree)

    shock, outcome = jax.tree.map(lambda own: own[event], chosen((events, outcomes)))
    factors, innovation = level_factors(shocks, reading)[last], plain.innovation[last]
    share = quiet[last] / (weights[last].sum() + _NEVER)
    precision, logarithms = jnp.sum(share / factors), jnp.log(factors)
    scale = precision * jnp.outer(innovation, innovation) - share.sum() * jnp.diag(seen)
    doubt = jnp.sum(unmoved[last] * logarithms**2) - jnp.sum(unmoved[last] * logarithms) ** 2
    mixed = Mixed(
        reading, origins[last], shock, plain.whitening[last], precision * innovation, scale, share.sum(), doubt
    )
    outcome = outcome._replace(log_density=jnp.where(seen.any(), log_density, 0))
    incoming, guess, correction = chosen((belief.state, courses.prediction.guess, courses.correction))
    return after, (outcome, incoming, guess, correction, mixed)
