"""Keep simulated paths from running away where there are no data.

Beyond the range of the record the drift is a guess, and some posterior draws push outward there. What the record itself
does decides what is put in their place, for each coordinate:

- If it *keeps coming back*, so that its range is far smaller than its noise alone would have covered, a path beyond
  that range is pulled in at least as strongly as by a spring.
- If it has a *trend* toward one side, the fitted drift goes on beyond that side.
- Otherwise it wanders freely, and beyond its range the drift may point inward or be 0.

Within the range of the record, only a move that would land far outside it is changed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsde._data.displacements import mean_squared_displacement, pair_starts
from jaxsde._data.series import survey
from jaxsde._functions.tables import unbounded
from jaxsde._model.effects.form import Form
from jaxsde._results.estimate import Estimate

_NUM_STATES = 400  # of the record, over which the noise and the drift are averaged
_MAX_PAIRS = 20_000  # enough for a mean squared displacement
_LAGS_PER_PATH = 16  # at a lag longer than this share of a path, the mean squared displacement is mostly chance

# The mean range of Brownian motion over a time T is σ √(8T/π). Readings Δ apart miss about 1.17 σ √Δ of it.
_MISSED_RANGE = 1.17
# One free path in 1,000 has a range under this share of that mean. For more paths, the share rises toward a limit that
# leaves room for an error in σ.
_IMPROBABLE_RANGE = 0.44
_SMALL_RANGE = 0.75

_TREND_Z = 2.0  # the standard errors by which the mean drift on one side of the record must point outward

# Under the spring alone, the distance of a path beyond the data has this sd, as a share of their range. It is about
# the sd of a normal record, whose own drift is therefore the stronger, and stays as it is.
_TAIL_SD = 0.125
_MAX_RATE_PER_SUBSTEP = 0.5  # a stiffer spring would make the integrator overshoot
# No jump, and no substep of the drift, takes a path that keeps coming back further beyond the data than this share of
# their range.
_REACH = 0.75


class Confinement(NamedTuple):
    """What holds each of the s coordinates of the state near the data.

    Attributes:
        edges: (2, s), beyond which the drift may not point outward. They are infinite where it may.
        tail_sd: (s,), the sd of the distance beyond an edge under the spring. It is infinite where there is no spring.
        top_speed: (d,), the largest speed in the record under inertia, and otherwise 0.
    """

    edges: np.ndarray
    tail_sd: np.ndarray
    top_speed: np.ndarray


def _noise_variance_rates(estimate: Estimate, states: np.ndarray) -> np.ndarray:
    """Return the variance per unit time, (d,), that the noise and any jumps give over the length of a path."""
    variances = np.einsum("nkk->k", estimate.noise.typical(states)) / len(states)
    if estimate.form.regimes is not None:
        variances = variances * (estimate.form.regimes.shares @ estimate.form.regimes.noise)
    if estimate.form.fraction is not None:
        steps_per_path = max(estimate.series.num_increments / len(estimate.series.path_starts), 1)
        variances = variances * steps_per_path ** (2 * estimate.form.fraction.hurst - 1)
    jumps = estimate.form.jumps
    return variances if jumps is None else variances + jumps.rate * (jumps.mean**2 + jumps.sd**2)


def _steepest_spreading(estimate: Estimate, mean_step: float) -> np.ndarray:
    """Return the steepest slope (d,) of the record's mean squared displacement against time, between doubling lags.

    It shows how fast a velocity or a hidden force moves the state. Errors of measurement add nothing to a slope.
    """
    series = estimate.series
    num_rows = len(series.values)
    longest_path = np.diff(series.path_starts, append=num_rows).max()
    bounds = estimate.domain.bounds[:, : series.dim]  # which leave out any wild readings
    slopes = [np.zeros(series.dim)]
    lag = 1
    while lag * _LAGS_PER_PATH <= longest_path:
        rows = pair_starts(series.path_starts, num_rows, 2 * lag, _MAX_PAIRS)
        first, *later = (np.clip(series.values[rows + offset], *bounds) for offset in (0, lag, 2 * lag))
        at_lag, at_twice_the_lag = mean_squared_displacement(first, np.stack(later), series.periods)
        slopes.append((at_twice_the_lag - at_lag) / (lag * mean_step))
        lag *= 2
    return np.nanmax(slopes, axis=0)


def stays_closer_than_free_paths(ranges: np.ndarray, num_steps: np.ndarray, step_variance: np.ndarray) -> np.ndarray:
    """Return whether each coordinate's paths cover much less ground than random walks would, as (d,).

    Args:
        ranges: (paths, d), the range of each path.
        num_steps: (paths,), the number of steps in each, which is at least 1.
        step_variance: (d,), the variance of a step of the random walks.
    """
    free_ranges = np.sqrt(8 * num_steps / np.pi) - _MISSED_RANGE
    effective_num_paths = free_ranges.sum() ** 2 / np.sum(free_ranges**2)
    share = min(_IMPROBABLE_RANGE ** (1 / np.sqrt(effective_num_paths)), _SMALL_RANGE)
    return ranges.sum(axis=0) < share * free_ranges.sum() * np.sqrt(step_variance)


def _keeps_coming_back(estimate: Estimate, noise_rates: np.ndarray, mean_step: float) -> np.ndarray:
    """Return whether each coordinate of the state keeps coming back in the record, as (s,)."""
    series, domain = estimate.series, estimate.domain
    position_bounds, velocity_bounds = np.hsplit(domain.bounds, [series.dim])
    lowest = np.clip(np.fmin.reduceat(series.values, series.path_starts), *position_bounds)
    highest = np.clip(np.fmax.reduceat(series.values, series.path_starts), *position_bounds)
    num_steps = np.diff(series.path_starts, append=len(series.values)) - 1
    if series.spans is not None:  # rows that only pad a path must not count as time in which it could have moved
        is_step = np.isfinite(series.steps)
        num_steps = np.add.reduceat(is_step, series.path_starts, dtype=int)
    moves = num_steps > 0

    rates = _steepest_spreading(estimate, mean_step)
    if not domain.num_velocities:  # under a fractional noise, the slopes at short lags say nothing of the range
        rates = np.maximum(rates, noise_rates) if estimate.form.fraction is None else noise_rates
    of_positions = stays_closer_than_free_paths((highest - lowest)[moves], num_steps[moves], rates * mean_step)
    if not domain.num_velocities:
        return of_positions
    # Paths may lie far apart, but their velocities do not, so those count as one path.
    velocity_range = np.ptp(velocity_bounds, axis=0, keepdims=True)
    of_velocities = stays_closer_than_free_paths(velocity_range, num_steps.sum(keepdims=True), noise_rates * mean_step)
    return np.append(of_positions, of_velocities)


def _has_trend(estimate: Estimate, states: np.ndarray, noise_rates: np.ndarray, duration: float) -> np.ndarray:
    """Return whether the drift clearly points outward in the lower and in the upper half of the record, as (2, d)."""
    moved = states[:, estimate.form.driven]
    middle = np.median(moved, axis=0)
    drift = estimate.drift.mean(states)
    downward = -np.mean(drift, axis=0, where=moved <= middle)
    upward = np.mean(drift, axis=0, where=moved >= middle)
    if (switching := estimate.form.regimes) is not None:  # a trend in any one regime may go on
        downward, upward = downward - switching.drift.min(axis=0), upward + switching.drift.max(axis=0)
    standard_error = np.sqrt(noise_rates / (duration / 2))
    return np.stack([downward, upward]) > _TREND_Z * standard_error


def confinement_of(estimate: Estimate) -> Confinement:
    """Return what holds a fit's simulated paths near its record."""
    domain, driven = estimate.domain, estimate.form.driven
    states = estimate.states(_NUM_STATES)
    noise_rates = _noise_variance_rates(estimate, states)
    mean_step = float(survey(estimate.series).dt.mean())
    comes_back = _keeps_coming_back(estimate, noise_rates, mean_step) & (domain.periods == 0)

    # A position that has a velocity, and does not come back, is left alone.
    may_go_on = np.ones((2, domain.dim), bool)
    may_go_on[:, driven] = _has_trend(estimate, states, noise_rates, mean_step * estimate.series.num_increments)
    edges = np.where(may_go_on & ~comes_back, unbounded(domain.dim), domain.clip_bounds)
    tail_sd = np.where(comes_back, _TAIL_SD * np.ptp(domain.bounds, axis=0), np.inf)
    top_speed = np.abs(domain.bounds[:, driven]).max(axis=0) if domain.num_velocities else np.zeros(domain.dim)
    return Confinement(edges, tail_sd, top_speed)


def _at_least_the_spring(drift: Array, values: Array, edges: np.ndarray, stiffness: Array) -> Array:
    """Return the drift, made to point inward by at least `stiffness` times the distance of `values` beyond `edges`."""
    excess = values - jnp.clip(values, edges[:1], edges[1:])
    spring = -stiffness * excess
    return jnp.where(excess > 0, jnp.minimum(drift, spring), jnp.where(excess < 0, jnp.maximum(drift, spring), drift))


def room_to_move(confinement: Confinement, form: Form, states: Array) -> tuple[Array, Array]:
    """Return the largest move down and the largest move up, each (paths, d), that the full `states` may make."""
    reach = confinement.tail_sd[None, form.driven] * _REACH / _TAIL_SD
    edges = confinement.edges[:, form.driven]
    moved = states[:, form.driven]
    return jnp.minimum(edges[:1] - reach - moved, 0), jnp.maximum(edges[1:] + reach - moved, 0)


def confined_drift(
    confinement: Confinement, form: Form, states: Array, drift: Array, noise_variance: Array, h: Array
) -> Array:
    """Return the drift (paths, d), changed wherever a path is beyond the data so that it does not run away.

    A spring of rate κ holds a noise σ to a variance of σ²/2κ, and a force of sd f to an sd below f/κ.

    Args:
        confinement: What holds the paths.
        form: The form of each path.
        states: (paths, size), the full states.
        drift: (paths, d), the fitted drift there.
        noise_variance: (paths, d), σ² there.
        h: The length of the integrator's substep: a number, or (paths, 1).
    """
    max_rate = _MAX_RATE_PER_SUBSTEP / h
    if form.order == 2:
        # This spring stops the fastest path of the record within two of the tail's sds.
        positions = slice(form.dim)
        frequency = jnp.minimum((confinement.top_speed / (2 * confinement.tail_sd[positions]))[None], max_rate)
        drift = _at_least_the_spring(drift, states[:, positions], confinement.edges[:, positions], frequency**2)

    tail_sd = confinement.tail_sd[None, form.driven]
    if form.jumps is not None:
        noise_variance = noise_variance + (form.jumps.rate[None] * (form.jumps.mean**2 + form.jumps.sd**2)).T
    rate = noise_variance / (2 * tail_sd**2)
    if form.force is not None:
        rate = rate + jnp.sqrt(form.force.variance.T) / tail_sd
    edges = confinement.edges[:, form.driven]
    drift = _at_least_the_spring(drift, states[:, form.driven], edges, jnp.minimum(rate, max_rate))
    down, up = room_to_move(confinement, form, states)
    return jnp.clip(drift, down / h, up / h)  # a very steep draw would otherwise overshoot, further each time
