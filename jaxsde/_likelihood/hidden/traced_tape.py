"""One path as the filter's rows, in shapes that do not depend on its values, so that it can be traced."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde._likelihood.hidden.system import Layout, Surroundings
from jaxsde._likelihood.hidden.tape import Rows
from jaxsde._support.arrays import Array


def _spread(values: Array, present: Array) -> tuple[Array, Array]:
    """Each column's mean and sd over the entries that are present; 0 and 1 where there is nothing to go by."""
    count = jnp.maximum(present.sum(axis=0), 1)
    mean = jnp.where(present, values, 0).sum(axis=0) / count
    variance = jnp.where(present, (values - mean[None]) ** 2, 0).sum(axis=0) / count
    return mean, jnp.sqrt(jnp.where(variance > 0, variance, 1))


def traced_rows(
    path: Array, linked: Array, dt: Array, bars: Array, layout: Layout, substeps: int
) -> tuple[Rows, Surroundings]:
    """`linked` and `dt` are (n, 1), for the steps. After a step that is not linked, the filter starts afresh."""
    seen, index, linked, dt = ~jnp.isnan(path), jnp.arange(len(dt)), linked[:, 0], dt[:, 0]
    path, variance = jnp.where(seen, path, 0), jnp.where(seen, bars, 0) ** 2
    begun = lax.cummax(jnp.where(seen[:-1].any(axis=1), index, -1)) > lax.cummax(jnp.where(linked, -1, index))
    fresh = begun & ~jnp.append(False, begun[:-1])
    usual = jnp.sort(jnp.where(linked, dt, jnp.inf))[jnp.maximum(linked.sum() - 1, 0) // 2]
    center, scale = _spread(path, seen)
    if layout.inertia:
        speeds = _spread(jnp.diff(path, axis=0) / dt[:, None], seen[1:] & seen[:-1] & linked[:, None])
        center, scale = jnp.concatenate([center, speeds[0]]), jnp.concatenate([scale, speeds[1]])
    zeros = jnp.zeros_like(path[1:])
    steps = Rows(
        length=dt / substeps,
        remaining=dt / substeps,
        window=jnp.minimum(dt, usual),
        reading=path[1:],
        seen=seen[1:] & begun[:, None],
        variance=variance[1:],
        counted=begun & ~(fresh & layout.inertia),
        opens=jnp.ones_like(fresh),
        fresh=fresh | ~begun,
        origin=jnp.where(seen[:-1], path[:-1], center[None, : layout.dim]),
        origin_seen=seen[:-1],
        origin_variance=variance[:-1],
        origin_slope=zeros,
        origin_bend=zeros,
    )
    rows = jax.tree.map(lambda own: jnp.repeat(own, substeps, axis=0), steps)
    left = np.tile(np.arange(substeps)[::-1], len(dt))
    opens, closes = left == substeps - 1, left == 0
    rows = rows._replace(
        remaining=rows.remaining * left,
        seen=rows.seen & closes[:, None],
        counted=rows.counted & closes,
        opens=opens,
        fresh=rows.fresh & opens,
    )
    return rows, Surroundings(center, scale, jnp.zeros(layout.dim))
