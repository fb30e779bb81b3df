"""What a normal law misses over a long step.

Where the drift bends, paths spread unevenly, and the filter's variance can be a quarter too low. So simulated paths
follow the SDE through each step, and twins of them follow the filter's linear SDEs with the same noise. The two clouds'
moments differ by the filter's error, with little of the simulation's own.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde._likelihood.hidden.kalman import Correction, Linear, Prediction, exposure_time
from jaxsde._likelihood.hidden.small_matrices import roots
from jaxsde._likelihood.hidden.system import HiddenSde, Layout
from jaxsde._likelihood.hidden.tape import Rows
from jaxsde._support.arrays import Array, product

PAIRS = 32  # of mirrored paths. Each step's variance is then good to a tenth, which biases σ² by its square
_FLOOR = 0.01  # of the filter's variances, so that a direction with next to none is not stretched


class Normals(NamedTuple):
    start: Array  # (PAIRS, moving)
    kick: Array


@lru_cache(32)  # every pass over a tape asks for the same
def normals(layout: Layout, rows: int, seed: int) -> Normals:
    return Normals(*np.random.default_rng(seed).normal(size=(2, rows, PAIRS, layout.moving)))


def no_paths(layout: Layout) -> np.ndarray:
    """(2, paths, size): the paths and their twins."""
    return np.zeros((2, 2 * PAIRS, layout.moving + layout.dim * layout.blur))


def _mirrored(own: Array) -> Array:
    return jnp.concatenate([own, -own])


def _heun(system: HiddenSde, linear: Linear, paths: Array, length: Array, white: Array) -> Array:
    layout, floor = system.layout, 1e-300 * jnp.ones(system.layout.moving)

    def velocities(paths: Array) -> tuple[Array, Array]:
        arguments = paths[0, :, : layout.arguments]
        drift, covariance = system.coefficients(arguments, system.values(arguments))
        own = (
            product(paths[0], system.rates(jnp.zeros((layout.dim, layout.arguments))).T).at[:, layout.driven].add(drift)
        )
        return jnp.stack([own, linear.velocity + product(paths[1] - linear.about, linear.rates.T)]), covariance

    first, covariance = velocities(paths)
    forcing = jnp.stack(
        [jax.vmap(system.forcing)(covariance), jnp.broadcast_to(linear.forcing, (len(white), *linear.forcing.shape))]
    )
    root = jax.vmap(jax.vmap(lambda own: roots(own, floor)[0]))(forcing)
    kick = jnp.sum(root * white[None, :, None], axis=3) * jnp.sqrt(length)
    return paths + kick + length / 2 * (first + velocities(paths + kick + length * first)[0])


def follow(
    system: HiddenSde, prediction: Prediction, row: Rows, paths: Array, white: Normals
) -> tuple[Array, Correction]:
    """The paths at the row's end, and the correction if a reading falls there."""
    layout, size, before = system.layout, system.layout.moving, prediction.before
    floor = _FLOOR * jnp.diagonal(prediction.ahead.covariance) + 1e-300
    root = roots(before.covariance[:size, :size], _FLOOR**4 * floor[:size])[0]
    drawn = jnp.pad(before.mean[:size] + product(_mirrored(white.start), root.T), ((0, 0), (0, paths.shape[2] - size)))
    paths = jnp.where(row.opens, drawn, paths)
    moved = _heun(system, prediction.linear, paths[..., :size], row.length, _mirrored(white.kick))
    if layout.blur:
        exposure = exposure_time(system, row)
        open_for = jnp.clip(exposure - row.remaining, 0, row.length)
        meanwhile = (moved + (paths[..., :size] - moved) * open_for / (2 * row.length))[..., : layout.dim]
        moved = jnp.concatenate([moved, paths[..., size:] + meanwhile * open_for / exposure], axis=2)

    means = moved.mean(axis=1)
    own, twin = (
        jnp.mean(offsets[:, :, None] * offsets[:, None], axis=0) + jnp.diag(floor) for offsets in moved - means[:, None]
    )
    correction = Correction(means[0] - means[1], product(roots(own, floor)[0], roots(twin, floor)[1]))
    due = (row.remaining == 0) & ~row.opens & jnp.isfinite(jnp.sum(correction.stretch) + jnp.sum(correction.shift))
    return moved, Correction(
        jnp.where(due, correction.shift, 0), jnp.where(due, correction.stretch, jnp.eye(len(floor)))
    )
