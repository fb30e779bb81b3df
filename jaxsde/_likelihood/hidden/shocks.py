"""Jumps, outliers and a changing noise: the *shocks*, under which a reading's law is a mixture of normals.

The log level is `center` + a season + `spread` z, where z moves on a grid as an Ornstein-Uhlenbeck process would, and
is sometimes drawn afresh. Each step is quiet, or has a jump, or ends in an outlier.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from jaxsde._likelihood.hidden.small_matrices import Law, roots, times
from jaxsde._support.arrays import Array, namespace

GRID = np.linspace(-3.3, 3.3, 23)  # steps of 0.3 sd, finer than a run of readings can tell the level
STATIONARY = softmax(-(GRID**2) / 2)
NEW_PATH = 1e30  # steps since the last reading
OUTLIER_DF = 4.0  # outliers come in all sizes
_NEVER = 1e-200


class Shocks(NamedTuple):
    """An effect that is absent has 0 for its rate, share or spread."""

    rate: Array
    jump_mean: Array  # (d,), as seen at the end of a step: the drift has by then undone a little
    jump_sd: Array  # (d,)
    share: Array
    outlier_scale: Array  # (d,)
    center: Array
    spread: Array
    wander: Array  # z's rate of relaxation, a step
    renewal: Array  # and that at which it is drawn afresh
    season: Array  # (4,), on the sine and cosine of its phase, and of twice that
    season_frequency: Array

    @classmethod
    def none(cls, dim: int) -> "Shocks":
        zero, slow = np.zeros(()), np.array(1e-3)
        return cls(zero, np.zeros(dim), np.ones(dim), zero, np.ones(dim), zero, zero, slow, slow, np.zeros(4), zero)

    def louder(self, loudness: Array) -> "Shocks":
        root = loudness**0.5
        return self._replace(
            jump_mean=self.jump_mean * root, jump_sd=self.jump_sd * root, outlier_scale=self.outlier_scale * root
        )

    def seasonal(self, time: Array) -> Array:
        xp = namespace(self, time)
        phase = (
            xp.asarray(time)[..., None] * self.season_frequency * np.array([1, 1, 2, 2])
            + np.array([0, 1, 0, 1]) * np.pi / 2
        )
        return xp.sum(xp.sin(phase) * self.season, axis=-1)

    def log_levels(self, time: Array) -> Array:
        """(..., grid)."""
        return (self.center + self.seasonal(time))[..., None] + self.spread * GRID


def _modes() -> tuple[np.ndarray, np.ndarray]:
    """Of the walk between neighbours on the grid that keeps `STATIONARY`."""
    hop, root = 1 / (GRID[1] - GRID[0]) ** 2, np.sqrt(STATIONARY)
    neighbours = hop * (np.eye(len(GRID), k=1) + np.eye(len(GRID), k=-1))
    return np.linalg.eigh(neighbours - np.diag(neighbours @ root / root))


_RATES, _SHAPES = _modes()


def level_moves(shocks: Shocks) -> Array:
    """(grid, grid): the chances of z's next value, unless it is drawn afresh."""
    xp, root = namespace(shocks), np.sqrt(STATIONARY)[:, None]
    return xp.maximum((_SHAPES / root * xp.exp(_RATES * shocks.wander)) @ (_SHAPES * root).T, 0)


def kept_level(shocks: Shocks, elapsed: Array) -> Array:
    """The chance that z is not drawn afresh. Over a gap, that also stands for its wandering."""
    xp = namespace(shocks, elapsed)
    return xp.exp(-xp.minimum(elapsed * shocks.renewal + xp.maximum(elapsed - 1, 0) * shocks.wander, 50))


def carried_over(shocks: Shocks, moves: Array, chances: Array, kept: Array, fresh: Array) -> Array:
    """From one reading to the next. `chances` is (1 or 2, grid): the second row is for an outlier at the first."""
    chances = (
        kept * jnp.sum(chances[:, :, None] * moves, axis=1)
        + (1 - kept) * chances.sum(axis=1, keepdims=True) * STATIONARY
    )
    if len(chances) == 1:
        return chances
    return jnp.where(fresh, jnp.stack([1 - shocks.share, shocks.share])[:, None] * chances.sum(axis=0), chances)


class Reading(NamedTuple):
    """What a normal filter expects of a reading, if the last was sound and if it was an outlier."""

    error: Array  # (1 or 2, d)
    spread: Array  # (1 or 2, d, d), at `level`
    scaling: Array  # (1 or 2,), the share of that which goes with the level
    seen: Array  # (d,), all 0 if it does not count
    level: Array  # a logarithm
    reach: Array  # (2,), the mean share of a jump that shows in it, and its mean square
    step: Array
    time: Array
    elapsed: Array  # steps since the last
    fresh: Array
    loudness: Array  # (d,), on the variances of the events, where those follow the noise


def kick(shocks: Shocks, step: Array, first: Array, second: Array) -> Law:
    """Of the jumps in a step that has any, on blocks of d coordinates that feel a jump with these moments."""
    expected = jnp.maximum(shocks.rate * step, 1e-9)
    count, square = expected / -jnp.expm1(-expected), jnp.outer(shocks.jump_mean, shocks.jump_mean)
    covariance = count * jnp.kron(second, jnp.diag(shocks.jump_sd**2) + square)
    return Law(
        count * jnp.kron(first, shocks.jump_mean),
        covariance + count * (expected - count) * jnp.kron(jnp.outer(first, first), square),
    )


def _misfit(error: Array, covariance: Array, seen: Array) -> tuple[Array, Array]:
    """The squared distance and the log determinant, over the coordinates seen."""
    masked = jnp.where(seen[:, None] & seen[None], covariance, jnp.eye(len(seen)))
    root, whitening = roots(masked, 1e-14 * jnp.diagonal(masked) + _NEVER)
    return jnp.sum(times(whitening, jnp.where(seen, error, 0)) ** 2), 2 * jnp.sum(jnp.log(jnp.diagonal(root)))


def level_factors(shocks: Shocks, reading: Reading) -> Array:
    """(..., 1 or 2, grid), on the spread."""
    ratios = namespace(shocks, reading).exp(shocks.log_levels(reading.time) - reading.level[..., None])
    return 1 + reading.scaling[..., None] * (ratios[..., None, :] - 1)


def event_chances(shocks: Shocks, reading: Reading) -> tuple[Array, Array]:
    """Of a jump and of an outlier, beforehand."""
    xp = namespace(shocks, reading)
    counted = reading.seen.any(axis=-1)
    return -xp.expm1(-shocks.rate * reading.step) * (1 - shocks.share) * counted, shocks.share * counted


def log_joint(shocks: Shocks, reading: Reading) -> tuple[Array, Array, Array]:
    """Of a reading together with: no event, at each level; a jump; an outlier. Each leads with (1 or 2,)."""
    seen, (jump, outlier), shocks = reading.seen, event_chances(shocks, reading), shocks.louder(reading.loudness)
    count, pushed = jnp.sum(seen), kick(shocks, reading.step, reading.reach[:1], reading.reach[1:, None])
    constant, factors, parts = count * math.log(2 * math.pi), level_factors(shocks, reading), []
    tail = [
        math.lgamma((OUTLIER_DF + k) / 2) - math.lgamma(OUTLIER_DF / 2) - k / 2 * math.log(OUTLIER_DF * math.pi)
        for k in range(len(seen) + 1)
    ]
    for error, spread, factor in zip(reading.error, reading.spread, factors, strict=True):
        square, volume = _misfit(error, spread, seen)
        quiet = jnp.log1p(-jump - outlier) - (square / factor + count * jnp.log(factor) + volume + constant) / 2
        jumped = -(sum(_misfit(error - pushed.mean, spread + pushed.covariance, seen)) + constant) / 2
        wide = jnp.where(seen, jnp.diagonal(spread) + shocks.outlier_scale**2, 1)
        wild = jnp.array(tail)[count] - jnp.sum(jnp.log(wide)) / 2
        wild -= (OUTLIER_DF + count) / 2 * jnp.log1p(jnp.sum(jnp.where(seen, error, 0) ** 2 / wide) / OUTLIER_DF)
        parts.append(
            [
                quiet,
                *(
                    jnp.where(chance > 0, jnp.log(chance + _NEVER) + own, -1e300)
                    for chance, own in ((jump, jumped), (outlier, wild))
                ),
            ]
        )
    quiet, jumped, wild = map(jnp.stack, zip(*parts, strict=True))
    return quiet, jumped, wild
