"""One path as the filter's substeps, in shapes that do not depend on its values, so that it can be traced.

A gap is never cut out. It is filled with a harmless value and then masked, since a NaN would enter a gradient even from
a term that is masked.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde._likelihood.statespace.grid import NEW_PATH, Origin, Substeps
from jaxsde._support.arrays import Array


class TracedPath(NamedTuple):
    """A path of n + 1 rows, and the n *intervals* between them.

    Attributes:
        values: (n + 1, d), the readings, with NaN for any that is missing.
        lengths: (n,), the duration of each interval. That of one which is not linked is positive, and means nothing.
        is_linked: (n,), whether the state goes on across each interval. If not, the path starts afresh after it.
        inputs: (n + 1, p), the measured inputs, each of which acts until the next row. None is missing.
    """

    values: Array
    lengths: Array
    is_linked: Array
    inputs: Array

    @classmethod
    def of(cls, values: Array, dt: Array, inputs: Array) -> "TracedPath":
        """Return the path with the intervals `dt` (n,), of which one that is NaN or 0 is not linked.

        A reading whose row lacks an input counts as missing. That row takes the inputs of the last complete row before
        it, or else those of the first complete row.
        """
        is_linked = ~jnp.isnan(dt) & (dt != 0)
        # The filter runs through a break too, and must stay finite there. So a break is no longer than a real interval.
        longest = jnp.where(is_linked.any(), jnp.max(jnp.where(is_linked, dt, 0), initial=0), 1)
        lengths = jnp.where(is_linked, dt, lax.stop_gradient(longest))
        if inputs.shape[1]:
            is_complete = ~jnp.isnan(inputs).any(axis=1)
            source_rows = jnp.maximum(_latest(is_complete), jnp.argmax(is_complete))
            inputs = jnp.where(is_complete[:, None], inputs, 0)[source_rows]
            values = jnp.where(is_complete[:, None], values, jnp.nan)
        return cls(values, lengths, is_linked, inputs)

    @property
    def median_length(self) -> Array:
        """The median duration of the intervals that are linked, or of all of them if none is."""
        return jnp.nanmedian(jnp.where(self.is_linked | ~self.is_linked.any(), self.lengths, jnp.nan))

    @property
    def times(self) -> Array:
        """The time (n + 1,) of each row since the first. An interval that is not linked takes none."""
        return jnp.pad(jnp.cumsum(jnp.where(self.is_linked, self.lengths, 0)), (1, 0))


def _latest(flags: Array) -> Array:
    """Return, for each place, the last one up to it that is flagged, or -1 if there is none."""
    return lax.cummax(jnp.where(flags, jnp.arange(len(flags)), -1))


def _mean_and_sd(values: Array, is_present: Array) -> tuple[Array, Array]:
    """Return each column's mean and sd over the entries that are present, or 0 and 1 where those say nothing."""
    count = jnp.maximum(is_present.sum(axis=0), 1)
    mean = jnp.where(is_present, values, 0).sum(axis=0) / count
    variance = jnp.where(is_present, (values - mean[None]) ** 2, 0).sum(axis=0) / count
    return mean, jnp.sqrt(jnp.where(variance > 0, variance, 1))


def center_and_scale(path: TracedPath, order: int) -> tuple[Array, Array]:
    """Return the mean and the sd (s,) of the readings, followed at order 2 by those of their velocities."""
    is_read = ~jnp.isnan(path.values)
    values = jnp.where(is_read, path.values, 0)
    center, scale = _mean_and_sd(values, is_read)
    if order == 1:
        return center, scale
    velocities = jnp.diff(values, axis=0) / path.lengths[:, None]
    velocity_center, velocity_scale = _mean_and_sd(velocities, is_read[1:] & is_read[:-1] & path.is_linked[:, None])
    return jnp.concatenate([center, velocity_center]), jnp.concatenate([scale, velocity_scale])


def _step_durations(path: TracedPath, has_reading: Array) -> Array:
    """Return, for each interval, the time from the last reading before it to the first one after it."""
    first_rows = jnp.maximum(_latest(has_reading[:-1]), 0)
    count = len(path.lengths)
    last_rows = lax.cummin(jnp.where(has_reading[1:], jnp.arange(1, count + 1), count), reverse=True)
    # Late in a long record, a difference of two times has lost the digits that one interval has.
    return jnp.maximum(
        jnp.where(last_rows == first_rows + 1, 0, path.times[last_rows] - path.times[first_rows]), path.lengths
    )


def traced_substeps(path: TracedPath, error_bars: Array, order: int, num_substeps: int) -> Substeps:
    """Cut each interval of a path into the same number of substeps.

    Args:
        path: The path.
        error_bars: (n + 1, d), the sd of each reading's error, beside that which the form gives it.
        order: That of the model's form. At 2, a path's second reading only gives its velocity, and is not counted.
        num_substeps: The number of substeps in each interval.
    """
    is_read = ~jnp.isnan(path.values)
    values = jnp.where(is_read, path.values, 0)
    bar_variance = jnp.where(is_read, error_bars, 0) ** 2
    has_reading = is_read.any(axis=1)
    # The filter runs from the first reading after each break. Until then, it restarts at every interval.
    is_running = _latest(has_reading[:-1]) > _latest(~path.is_linked)
    is_first = is_running & ~jnp.append(False, is_running[:-1])
    restarts = is_first | ~is_running
    middle = jnp.maximum(path.is_linked.sum() - 1, 0) // 2
    median_length = jnp.sort(jnp.where(path.is_linked, path.lengths, jnp.inf))[middle]
    steps = _step_durations(path, has_reading)
    no_slope = jnp.zeros_like(values[1:])
    intervals = Substeps(
        length=path.lengths / num_substeps,
        remaining=jnp.zeros_like(steps),
        step=steps,
        window=jnp.minimum(path.lengths, median_length),
        time=path.times[:-1],
        elapsed=jnp.where(restarts, NEW_PATH, steps),
        inputs=path.inputs[:-1],
        reading=values[1:],
        is_read=is_read[1:] & is_running[:, None],
        bar_variance=bar_variance[1:],
        is_counted=is_running & ~is_first if order == 2 else is_running,
        opens_step=has_reading[:-1],
        restarts=restarts,
        follows_restart=restarts,
        origin=Origin(values[:-1], is_read[:-1], bar_variance[:-1], no_slope, no_slope),
        event_log_odds=jnp.zeros((len(steps), 2), steps.dtype),
        known_regime=jnp.full(len(steps), -1),
        index=jnp.arange(len(steps)),
    )

    substeps = jax.tree.map(lambda column: jnp.repeat(column, num_substeps, axis=0), intervals)
    num_earlier = np.tile(np.arange(num_substeps), len(steps))  # in the same interval
    num_later = num_substeps - 1 - num_earlier
    opens, closes = num_earlier == 0, num_later == 0
    return substeps._replace(
        remaining=substeps.length * num_later.astype(steps.dtype),
        time=substeps.time + substeps.length * (num_earlier + 0.5).astype(steps.dtype),
        is_read=substeps.is_read & closes[:, None],
        is_counted=substeps.is_counted & closes,
        opens_step=substeps.opens_step & opens,
        restarts=substeps.restarts & opens,
        index=jnp.arange(len(num_earlier)),
    )
