"""Long series in one or two dimensions, pooled into cells far finer than any feature that a fit can resolve."""

import numpy as np

from jaxsde._data.series import Increments, Series, increments, survey
from jaxsde._functions.frame import Frame, linear_fit, thinned
from jaxsde._likelihood.sharding import shared_sum

_EDGES = {1: 1024, 2: 64}  # this many evenly spaced, and as many again at quantiles
_POOL_ABOVE = {1: 8_000, 2: 16_000}
_CHUNK = 250_000
_MOST_BLUR = 2e-3  # the share of the noise that the drift's change across a cell may add
_STEP_CLASS = 0.1  # steps within 10% of each other share a cell


def pooled(series: Series, frame: Frame) -> Increments | None:
    """One row for each cell of state and step length, with the sums that the likelihood needs. Every increment enters.

    A cell sits at the mean of its states, so the error is of second order in its width. Short series, higher
    dimensions, and noise so weak that the drift's change across a cell would pass for noise, give None.
    """
    size, dim, rows = series.num_increments, series.dim, survey(series)
    if size <= _POOL_ABOVE.get(dim, size):
        return None
    low, high = series.bounds
    slopes, _, noise = linear_fit(frame, rows)
    widths = ((high - low) / _EDGES[dim] / frame.scale)[frame.owners]
    if (rows.dt.mean() * widths**2 @ slopes**2 / 12 > _MOST_BLUR * np.diag(noise)).any():
        return None

    # The offset keeps an edge off the values of rounded data, where a change of units would move them across it.
    levels = (np.arange(_EDGES[dim]) + 0.5) / _EDGES[dim]
    quantiles = np.quantile(thinned(rows.start, 100_000), levels, axis=0)
    edges = np.sort(np.vstack([quantiles, low + np.outer(levels, high - low)]), axis=0) + 1e-7 * frame.scale
    shortest, longest = series.step_bounds
    step_classes = int(np.log(longest / shortest) / _STEP_CLASS) + 1
    grid = (*[len(edges) + 1] * dim, step_classes)
    cells = int(np.prod(grid))
    mean_velocity = rows.velocity.mean(axis=0)

    def cell_sums(first: int) -> np.ndarray:
        part = increments(series, slice(first, first + _CHUNK))
        place = [np.searchsorted(edges[:, k], part.start[:, k]) for k in range(dim)]
        cell = np.ravel_multi_index((*place, (np.log(part.dt / shortest) / _STEP_CLASS).astype(int)), grid, mode="clip")
        velocity = (part.velocity - mean_velocity).T
        terms = [*(part.start - frame.center).T, *velocity, *(a * b for a in velocity for b in velocity)]
        return np.array([np.bincount(cell, own, cells) for own in [None, part.dt, *(term * part.dt for term in terms)]])

    sums = shared_sum(cell_sums, range(0, size, _CHUNK))
    count, time, means = np.split(sums[:, sums[0] > 0].T, [1, 2], axis=1)
    start, velocity, squares = np.split(means / time, [dim, 2 * dim], axis=1)
    spread = time[:, :, None] * (squares.reshape(-1, dim, dim) - velocity[:, :, None] * velocity[:, None, :])
    return Increments(start + frame.center, velocity + mean_velocity, (time / count)[:, 0], count[:, 0], spread)
