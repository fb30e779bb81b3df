"""The shocks as a hidden Markov chain over readings whose expectations stay as a filter left them.

That is far cheaper than the filter, and so serves to learn their parameters, and to look back on what happened.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import ndtr, ndtri, stdtr

from jaxsde._likelihood.hidden.passes import filtered, joined
from jaxsde._likelihood.hidden.shocks import (
    GRID,
    OUTLIER_DF,
    STATIONARY,
    Reading,
    Shocks,
    carried_over,
    event_chances,
    kept_level,
    level_factors,
    level_moves,
    log_joint,
)
from jaxsde._likelihood.hidden.system import HiddenSde
from jaxsde._likelihood.hidden.tape import Tape
from jaxsde._support.arrays import Array
from jaxsde._support.compiling import tuned_jit

_CHUNK = 2048
_NEVER = 1e-100


def readings(system: HiddenSde, tape: Tape) -> Reading:
    """One for each step of the tape."""
    every: Reading = joined(chunk.mixed.reading for chunk in filtered(system, tape) if chunk.mixed)
    return Reading(*(own[tape.ends >= 0] for own in every))._replace(fresh=tape.rows.fresh[tape.rows.opens])


def _forward(
    shocks: Shocks, chances: Array, tilt: Array, chunk: Reading, real: Array
) -> tuple[tuple[Array, Array], Any]:
    """`tilt` (rows, grid + 2) is 0. The derivatives in it are the chances of each level and event, given all."""
    quiet, jump, outlier = jax.vmap(log_joint, (None, 0))(shocks, chunk)
    top = lax.stop_gradient(jnp.maximum(quiet.max(axis=(1, 2)), jnp.maximum(jump, outlier).max(axis=1)))
    events = jnp.exp(jnp.stack([jump, outlier], axis=1) + (tilt[:, -2:] - top[:, None])[..., None])[..., None]
    sound = jnp.exp(quiet - top[:, None, None]) + events[:, 0] + _NEVER
    ends = jnp.stack([sound, jnp.broadcast_to(events[:, 1], sound.shape)][: len(chances)], axis=1) * jnp.exp(
        tilt[:, None, None, :-2]
    )
    moves = level_moves(shocks)

    def step(chances: Array, each: Any) -> tuple[Array, Any]:
        before = carried_over(shocks, moves, chances, *each[1:])
        after = jnp.sum(each[0] * before[None], axis=1)
        return after / after.sum(), (after.sum(), before, after)

    chances, (totals, *seen) = lax.scan(step, chances, (ends, kept_level(shocks, chunk.elapsed), chunk.fresh))
    return (jnp.sum(jnp.where(real, jnp.log(totals) + top, 0)), chances), seen


def _backward(shocks: Shocks, chances: Array, chunk: Reading, real: Array, later: Array) -> tuple[Array, Any]:
    tilt = jnp.zeros((len(real), len(GRID) + 2))
    (total, _), pull, _ = jax.vjp(partial(_forward, chunk=chunk, real=real), shocks, chances, tilt, has_aux=True)
    return total, pull((jnp.ones(()), later))


def _sampled_levels(moves: Array, later: Array, after: Array, kept: Array, u: Array) -> tuple[Array, Array]:
    """Backward from the level that follows. `kept` is for the step after each."""

    def step(later: Array, each: Any) -> tuple[Array, Array]:
        chances, kept, u = each
        sums = jnp.cumsum(chances * (kept * moves[:, later] + (1 - kept) * jnp.asarray(STATIONARY)[later]))
        level = jnp.sum(sums < u * sums[-1])
        return level, level

    return lax.scan(step, later, (after, kept, u), reverse=True)


def _run(function: Any, *arguments: Any) -> Any:
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, tuned_jit(function, jax.default_backend(), True)(*arguments))


class Hindsight(NamedTuple):
    """Given all the readings."""

    log_density: float
    gradient: Shocks
    levels: np.ndarray  # (n, grid), chances
    events: np.ndarray  # (n, 2), the chances of a jump and of an outlier


class Switching:
    def __init__(self, readings: Reading) -> None:
        self.readings, self.size = readings, len(readings.time)
        self._chunks = []
        for first in range(0, self.size, _CHUNK):
            rows = first + np.arange(_CHUNK)
            chunk, real = Reading(*(own[rows.clip(max=self.size - 1)] for own in readings)), rows < self.size
            self._chunks.append((chunk._replace(seen=chunk.seen & real[:, None]), real))
        self._first = np.stack([STATIONARY] * readings.error.shape[1]) / readings.error.shape[1]

    def _passes(self, shocks: Shocks, count: int | None = None) -> Iterator[tuple[float, np.ndarray, Any]]:
        chances, tilt = self._first, np.zeros((_CHUNK, len(GRID) + 2))
        for chunk in self._chunks[:count]:
            (total, chances), seen = _run(_forward, shocks, chances, tilt, *chunk)
            yield float(total), chances, seen

    def log_density(self, shocks: Shocks) -> float:
        return sum(total for total, _, _ in self._passes(shocks))

    def chances(self, shocks: Shocks) -> tuple[np.ndarray, np.ndarray]:
        """(n, 1 or 2, grid) before each reading, and (n, grid) after it."""
        before, after = (own[: self.size] for own in joined(seen for _, _, seen in self._passes(shocks)))
        return before, after.sum(axis=1) / after.sum(axis=(1, 2))[:, None]

    def hindsight(self, shocks: Shocks) -> Hindsight:
        starts = [self._first, *(chances for _, chances, _ in self._passes(shocks, -1))]
        total, later, gradients, tilts = 0.0, 0 * self._first, list[Shocks](), list[np.ndarray]()
        for chunk, chances in zip(self._chunks[::-1], starts[::-1], strict=True):
            own, (gradient, later, tilt) = _run(_backward, shocks, chances, *chunk, later)
            total, gradients, tilts = total + float(own), [*gradients, gradient], [tilt, *tilts]
        tilt = np.concatenate(tilts)[: self.size].clip(0, 1)
        return Hindsight(total, Shocks(*map(sum, zip(*gradients, strict=True))), tilt[:, :-2], tilt[:, -2:])

    def log_levels(self, shocks: Shocks, random: np.random.Generator) -> np.ndarray:
        """(n,): one draw of the whole path."""
        spare, moves = -self.size % _CHUNK, level_moves(shocks)
        kept = np.pad(kept_level(shocks, self.readings.elapsed[1:]), (0, spare + 1))
        each = np.pad(self.chances(shocks)[1], ((0, spare), (0, 0))), kept, random.random(len(kept))
        later, parts = np.array(0), list[np.ndarray]()
        for first in range(0, self.size, _CHUNK)[::-1]:
            later, part = _run(_sampled_levels, moves, later, *(own[first : first + _CHUNK] for own in each))
            parts.insert(0, part)
        return (
            shocks.center
            + shocks.seasonal(self.readings.time)
            + shocks.spread * GRID[np.concatenate(parts)[: self.size]]
        )


class Components(NamedTuple):
    """Of each reading's error before it is seen, coordinate by coordinate: each level, a jump and an outlier."""

    chances: np.ndarray  # (n, 1 or 2, grid + 2)
    errors: np.ndarray  # (n, 1 or 2, grid + 2, d), of the real reading
    scales: np.ndarray  # likewise

    @classmethod
    def of(cls, shocks: Shocks, readings: Reading, before: np.ndarray) -> "Components":
        shocks = shocks.louder(readings.loudness[:, None, None])
        events = np.stack(event_chances(shocks, readings), axis=1)[:, None]
        chances = np.concatenate(
            [before * (1 - events.sum(axis=2, keepdims=True)), before.sum(axis=2, keepdims=True) * events], axis=2
        )
        variances = np.einsum("nkjj->nkj", readings.spread)[:, :, None]
        first, second = readings.reach.T[..., None, None, None]
        jumped = variances + second * (shocks.jump_sd**2 + shocks.jump_mean**2) - (first * shocks.jump_mean) ** 2
        every = [variances * level_factors(shocks, readings)[..., None], jumped, variances + shocks.outlier_scale**2]
        is_jump = (np.arange(len(GRID) + 2) == len(GRID))[:, None]
        return cls(
            chances,
            readings.error[:, :, None] - is_jump * first * shocks.jump_mean,
            np.sqrt(np.concatenate(every, axis=2)),
        )

    def normal_scores(self) -> np.ndarray:
        """(n, d): independent in time and standard normal, if the model holds."""

        def below(values: np.ndarray) -> np.ndarray:
            shares = np.concatenate([ndtr(values[:, :, :-1]), stdtr(OUTLIER_DF, values[:, :, -1:])], axis=2)
            return np.maximum(np.einsum("nkc,nkcd->nd", self.chances, shares), 1e-300)

        lower, upper = below(self.errors / self.scales), below(-self.errors / self.scales)
        return ndtri(np.minimum(lower, upper)) * np.where(lower < upper, 1, -1)
