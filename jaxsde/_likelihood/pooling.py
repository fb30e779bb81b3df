"""Pool the increments of a long series in one or two dimensions, into cells far finer than a fit can resolve."""

import numpy as np

from jaxsde._data.series import Increments, Series, increments, survey
from jaxsde._functions.frame import Frame, linear_fit, thinned
from jaxsde._likelihood.sharding import sum_across_processes

_NUM_EDGES = {1: 1024, 2: 64}  # by dimension: each coordinate has this many evenly spaced, and as many at quantiles
_POOL_ABOVE = {1: 8_000, 2: 16_000}  # increments, by dimension: with fewer, there are nearly as many cells as rows
_CHUNK_ROWS = 250_000  # increments that are formed at a time, which bounds the memory
_MAX_QUANTILE_ROWS = 100_000  # enough for the quantiles
_MAX_ADDED_VARIANCE = 2e-3  # the share of the noise's variance that the drift's change across a cell may add
_STEP_CLASS_WIDTH = 0.1  # in log Δ: steps within 10% of each other share a cell
# In sds. It keeps an edge off the values of rounded data, where a change of units would move them across it.
_EDGE_OFFSET = 1e-7


def _is_noise_too_weak(series: Series, frame: Frame, sample: Increments) -> bool:
    """Return whether the drift's change across a cell would pass for a noticeable part of the noise."""
    low, high = series.bounds
    slopes, _, noise_cov = linear_fit(frame, sample)
    widths = ((high - low) / _NUM_EDGES[series.dim] / frame.scale)[frame.axis_coordinates]
    added_variances = sample.dt.mean() * widths**2 @ slopes**2 / 12  # the states are about uniform in a cell
    return bool((added_variances > _MAX_ADDED_VARIANCE * np.diag(noise_cov)).any())


def _cell_edges(series: Series, frame: Frame, sample: Increments) -> np.ndarray:
    """Return the sorted edges (count, d) of the cells along each coordinate."""
    low, high = series.bounds
    num_edges = _NUM_EDGES[series.dim]
    probabilities = (np.arange(num_edges) + 0.5) / num_edges
    quantiles = np.quantile(thinned(sample.start, _MAX_QUANTILE_ROWS), probabilities, axis=0)
    evenly_spaced = low + np.outer(probabilities, high - low)
    return np.sort(np.vstack([quantiles, evenly_spaced]), axis=0) + _EDGE_OFFSET * frame.scale


def pooled(series: Series, frame: Frame) -> Increments | None:
    """Return one row for each occupied cell of state and step length, with the sums that the likelihood needs.

    Every increment enters. A cell sits at the mean of its states, so the error is of second order in its width.

    The result is None for a short series, in higher dimensions, and where the noise is so weak that the drift's change
    across a cell would pass for noise.
    """
    dim = series.dim
    sample = survey(series)
    if dim not in _POOL_ABOVE or series.num_increments <= _POOL_ABOVE[dim]:
        return None
    if _is_noise_too_weak(series, frame, sample):
        return None

    edges = _cell_edges(series, frame, sample)
    shortest, longest = series.step_bounds
    num_step_classes = int(np.log(longest / shortest) / _STEP_CLASS_WIDTH) + 1
    grid_shape = (len(edges) + 1,) * dim + (num_step_classes,)
    num_cells = int(np.prod(grid_shape))
    mean_velocity = sample.velocity.mean(axis=0)

    def cell_sums(first_row: int) -> np.ndarray:
        """Return each cell's count over one chunk, and its sums of Δ, Δ x, Δ v and Δ v vᵀ, with x and v centred."""
        rows = increments(series, slice(first_row, first_row + _CHUNK_ROWS))
        state_classes = [np.searchsorted(edges[:, k], rows.start[:, k]) for k in range(dim)]
        step_classes = (np.log(rows.dt / shortest) / _STEP_CLASS_WIDTH).astype(int)
        cells = np.ravel_multi_index((*state_classes, step_classes), grid_shape, mode="clip")
        velocity = (rows.velocity - mean_velocity).T
        terms = [*(rows.start - frame.center).T, *velocity, *(a * b for a in velocity for b in velocity)]
        summands = [None, rows.dt, *(term * rows.dt for term in terms)]  # None counts the rows
        return np.array([np.bincount(cells, summand, num_cells) for summand in summands])

    sums = sum_across_processes(cell_sums, range(0, series.num_increments, _CHUNK_ROWS))
    is_occupied = sums[0] > 0
    counts, durations, weighted_sums = np.split(sums[:, is_occupied].T, [1, 2], axis=1)
    start, velocity, mean_squares = np.split(weighted_sums / durations, [dim, 2 * dim], axis=1)
    scatter = durations[:, :, None] * (mean_squares.reshape(-1, dim, dim) - velocity[:, :, None] * velocity[:, None, :])
    return Increments(start + frame.center, velocity + mean_velocity, (durations / counts)[:, 0], counts[:, 0], scatter)
