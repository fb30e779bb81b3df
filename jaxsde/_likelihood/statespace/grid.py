"""The filter's time grid: a series cut into *substeps*, each with the reading, if any, that ends it.

A *step* goes from one reading to the next, and has one or more substeps.
"""

from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series, row_inputs, row_times, spans, survey
from jaxsde._functions.frame import Frame, Monomials, evenly_spaced_runs, thinned
from jaxsde._support.arrays import Array

LONGEST_BRIDGE = 10  # median steps: across a longer gap, the filter starts afresh
NEW_PATH = 1e30  # the time since the last reading, at the start of a path

_LEEWAY = 0.25  # by which a substep may be too long, so that a jittery clock does not double the work
_LONG_STEP = 2.5  # substeps: over fewer, a normal law is good to a percent or two
_MAX_MEAN_SUBSTEPS = 25  # of a step, which bounds the work
_RUN_STEPS = 250  # a part of a long series is taken in runs of this many steps
_MANY_STARTS = 30  # with fewer paths, how each starts hardly matters
_AMPLE_STARTS = 200  # from this many, the starts show their own distribution
_MAX_DENSITY_ROWS = 20_000


class Origin(NamedTuple):
    """The reading at the start of a step, from which the filter can start afresh. Each field is (d,).

    Attributes:
        reading: Its values, with 0 for any that is missing.
        is_read: Whether each value is there.
        bar_variance: The squares of its error bars.
        density_slope: The derivative there of the log density of such first readings.
        density_curvature: Its second derivative.
    """

    reading: Array
    is_read: Array
    bar_variance: Array
    density_slope: Array
    density_curvature: Array


class Correction(NamedTuple):
    """What a normal law misses of the state's moments before a reading.

    Attributes:
        shift: A vector that is added to the mean.
        stretch: A matrix that multiplies the offsets from it.
    """

    shift: Array
    stretch: Array


class Substeps(NamedTuple):
    """The substeps of a grid. Each field leads with the substep; the filter takes one at a time, without that axis.

    Attributes:
        length: Its duration.
        remaining: The time from its end to the next reading.
        step: The duration of its step.
        window: The duration of which an exposure is a share: the step, or the median step if that is shorter.
        time: The time at its middle.
        elapsed: The time from the grid's last reading to the next one, or `NEW_PATH`.
        inputs: (p,), the measured inputs.
        reading: (d,), the reading that ends its step, with 0 for a value that is missing.
        is_read: (d,), whether each value is there, and falls at the end of this substep.
        bar_variance: (d,), the squares of the reading's error bars.
        is_counted: Whether it ends in a reading that the likelihood has a term for.
        opens_step: Whether it is the first of its step.
        restarts: Whether the filter starts afresh here, from `origin`.
        follows_restart: Whether it did so at the start of this step.
        origin: The reading at the start of its step.
        event_log_odds: (2,), added to those of a jump and of an outlier, where smoothing has settled them.
        known_regime: The regime, where smoothing has settled it, and otherwise -1.
        index: Its place in the grid, which chooses the random numbers of simulated paths.
        correction: One that an earlier pass found by simulation. It is None unless the steps are long.
    """

    length: Array
    remaining: Array
    step: Array
    window: Array
    time: Array
    elapsed: Array
    inputs: Array
    reading: Array
    is_read: Array
    bar_variance: Array
    is_counted: Array
    opens_step: Array
    restarts: Array
    follows_restart: Array
    origin: Origin
    event_log_odds: Array
    known_regime: Array
    index: Array
    correction: Correction | None = None


class TimeGrid(NamedTuple):
    """The substeps of a series, with their places in it.

    Attributes:
        substeps: The substeps.
        first_rows: For each, the row of the series at which its step begins.
        last_rows: The row at which it ends, or -1 if it ends inside a step.
        long_steps: Whether the usual step has several substeps, over which the state starts out well known.
        long_exposure: Whether a whole exposure is longer than some substep of the whole series.
    """

    substeps: Substeps
    first_rows: np.ndarray
    last_rows: np.ndarray
    long_steps: bool
    long_exposure: bool

    @property
    def size(self) -> int:
        """The number of substeps."""
        return len(self.last_rows)

    @property
    def ends_step(self) -> np.ndarray:
        """Whether each substep is the last of its step."""
        return self.last_rows >= 0

    def with_substeps(self, **fields: Array) -> "TimeGrid":
        """Return the grid with these fields of its substeps replaced."""
        return self._replace(substeps=self.substeps._replace(**fields))


def bridged_steps(series: Series, *, every_row: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first row, the last row and the length of each step between readings.

    With `every_row`, steps stop at the rows that have no value too.
    """
    row_spans = spans(series)
    time = np.cumsum(np.append(0, np.nan_to_num(row_spans[:-1])))
    path = np.cumsum(np.append(0, np.isnan(row_spans[:-1])))
    stops = np.arange(len(time)) if every_row else np.flatnonzero(np.isfinite(series.values).any(axis=1))
    first, last = stops[:-1], stops[1:]
    length = np.where(last == first + 1, row_spans[first], time[last] - time[first])
    is_short = length <= LONGEST_BRIDGE * series.dt * (1 + 1e-6)
    is_step = (path[first] == path[last]) & (is_short | np.isfinite(series.steps[first]))
    return first[is_step], last[is_step], length[is_step]


def _log_density_derivatives(series: Series, points: np.ndarray, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ∂ log p and ∂² log p along each coordinate at `points`, by score matching on `sample` (Hyvärinen, 2005).

    A noisy first reading is more probably too far out than too far in. Left alone, that would pass for a restoring
    force in every short path.
    """
    frame = Frame.of(survey(series).start, series.periods)
    terms = Monomials.of(frame, sample, 3 if series.dim <= 2 else 1)
    gram = terms(sample).T @ terms(sample) / len(sample)
    slopes = np.zeros(points.shape)
    curvatures = np.zeros(points.shape)
    for k, nudge in enumerate(np.diag(1e-4 * frame.scale)):
        derivatives_in_sample = (terms(sample + nudge) - terms(sample - nudge)) / (2 * nudge[k])
        derivatives_at_points = (terms(points + nudge) - terms(points - nudge)) / (2 * nudge[k])
        weights = -np.linalg.lstsq(gram, derivatives_in_sample.mean(axis=0), rcond=1e-6)[0]
        slopes[:, k] = terms(points) @ weights
        curvatures[:, k] = derivatives_at_points @ weights
    return slopes, curvatures


def _readings(series: Series, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the values at some rows with 0 for the missing, whether each is there, and its squared error bar."""
    values = series.values[rows]
    bar_variance = np.broadcast_to(0.0, values.shape) if series.errors is None else series.errors[rows] ** 2
    return np.nan_to_num(values), np.isfinite(values), bar_variance


def _origins(series: Series, rows: np.ndarray, restarts: np.ndarray) -> Origin:
    """Return the readings at the rows where steps begin, of which those that `restarts` marks begin a path."""
    values, is_read, bar_variance = _readings(series, rows)
    slopes = np.zeros(values.shape)
    curvatures = np.zeros(values.shape)
    is_whole_start = restarts & is_read.all(axis=1)
    if is_whole_start.sum() >= _MANY_STARTS:
        starts = values[is_whole_start]
        sample = thinned(starts if len(starts) >= _AMPLE_STARTS else survey(series).start, _MAX_DENSITY_ROWS)
        slopes[is_whole_start], curvatures[is_whole_start] = _log_density_derivatives(series, starts, sample)
    return Origin(values, is_read, bar_variance, slopes, curvatures)


def _substep_counts(lengths: np.ndarray, longest_substep: float) -> np.ndarray:
    """Return the number of substeps in each step. If the median step is far below the mean, the longest get fewer."""
    counts = np.ceil(lengths / longest_substep - _LEEWAY).astype(int).clip(1)
    while counts.sum() > _MAX_MEAN_SUBSTEPS * len(counts):
        counts = np.minimum(counts, counts.max() // 2)
    return counts


def time_grid(
    series: Series,
    longest_substep: float,
    order: int,
    *,
    most: int | None = None,
    every_row: bool = False,
    tail: int | None = None,
) -> TimeGrid:
    """Cut a series into substeps.

    Args:
        series: The series.
        longest_substep: About the longest that a substep may be.
        order: That of the model's form. At 2, a path's second reading only gives its velocity, and is not counted.
        most: Take only about so many steps, in runs spread through the record.
        every_row: Whether steps stop at the rows that have no value too.
        tail: Take only so many of the last steps.
    """
    first, last, length = bridged_steps(series, every_row=every_row)
    counts = _substep_counts(length, longest_substep)
    long_exposure = bool(np.any(length / counts < np.minimum(length, series.dt) * (1 - 1e-6)))
    chosen = evenly_spaced_runs(len(first), most or len(first), _RUN_STEPS)[-(tail or 0) :]
    first, last, length, counts = first[chosen], last[chosen], length[chosen], counts[chosen]

    restarts = first != np.append(-1, last[:-1])
    end_times = row_times(series)[last]
    path = np.searchsorted(series.path_starts, last, side="right")
    elapsed = np.where(np.diff(path, prepend=-1) != 0, NEW_PATH, np.diff(end_times, prepend=0))

    step = np.repeat(np.arange(len(first)), counts)  # of each substep
    num_later = np.cumsum(counts)[step] - 1 - np.arange(len(step))
    ends_step = num_later == 0
    opens_step = num_later == counts[step] - 1
    substep_length = (length / counts)[step]
    reading, is_read, bar_variance = _readings(series, last[step])
    substeps = Substeps(
        length=substep_length,
        remaining=num_later * substep_length,
        step=length[step],
        window=np.minimum(length, series.dt)[step],
        time=end_times[step] - (num_later + 0.5) * substep_length,
        elapsed=elapsed[step],
        inputs=row_inputs(series)[first[step]],
        reading=reading,
        is_read=is_read & ends_step[:, None],
        bar_variance=bar_variance,
        is_counted=ends_step & ~(restarts[step] & (order == 2)),
        opens_step=opens_step,
        restarts=restarts[step] & opens_step,
        follows_restart=restarts[step],
        origin=Origin(*(array[step] for array in _origins(series, first, restarts))),
        event_log_odds=np.broadcast_to(0.0, (len(step), 2)),
        known_regime=np.broadcast_to(-1, len(step)),
        index=np.arange(len(step)),
    )
    long_steps = series.dt > _LONG_STEP * longest_substep and order == 1
    return TimeGrid(substeps, first[step], np.where(ends_step, last[step], -1), long_steps, long_exposure)
