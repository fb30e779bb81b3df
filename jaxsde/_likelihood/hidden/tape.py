"""A series as the rows that the filter reads: one for each substep, with the reading, if any, that ends it."""

from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series, row_inputs, row_times, spans, survey
from jaxsde._functions.frame import Frame, Monomials, evenly_spaced_runs, thinned
from jaxsde._likelihood.hidden.shocks import NEW_PATH
from jaxsde._support.arrays import Array

LONGEST_BRIDGE = 10  # median steps; across a longer gap, the filter starts afresh
_LEEWAY = 0.25  # by which a row may be too long, so that a jittery clock does not double the work
_LONG_STEP = 2.5  # rows; over fewer, a normal law is good to a percent or two
_BLOCK = 250  # steps: a part of a long series is taken in runs of this many
_MANY_STARTS = 30  # with fewer, how each path starts hardly matters
_OWN_STARTS = 200  # from this many, the starts show their own distribution


class Rows(NamedTuple):
    """Each field leads with the row."""

    length: Array
    remaining: Array  # the time from its end to the next reading
    window: Array  # the step of which the exposure is a share
    reading: Array  # (d,)
    seen: Array  # (d,), 1 where there is a reading
    variance: Array  # (d,), from error bars
    counted: Array  # 1 if the reading enters the likelihood
    opens: Array  # 1 if it is the first of its step
    fresh: Array  # 1 if the filter starts here, from the following:
    origin: Array  # (d,), the reading before
    origin_seen: Array
    origin_variance: Array
    origin_slope: Array  # (d,), the derivative there of the log density of such readings
    origin_bend: Array  # (d,), and its second derivative
    time: Array = None  # at its middle
    inputs: Array = None  # (p,)
    step: Array = None  # the length of its step
    elapsed: Array = None  # median steps from the tape's last reading to its own
    odds: Array = (
        None  # (2,), added to the log odds of a jump and of an outlier, where later readings have settled those
    )
    level: Array = None  # on the noise; the filter fills it in


class Tape(NamedTuple):
    rows: Rows
    begins: np.ndarray  # the row of the series at which each row's step begins
    ends: np.ndarray  # and that at which the row ends, or -1 inside a step
    long_steps: bool  # whether the usual step is several rows, over which the state starts out well known
    long_exposure: bool  # whether a whole exposure is longer than some row of the series' whole tape


def _clock(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Each row's time, and a number for its path."""
    span = spans(series)
    return np.cumsum(np.append(0, np.nan_to_num(span[:-1]))), np.cumsum(np.append(0, np.isnan(span[:-1])))


def bridged_steps(series: Series, *, every_row: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first row, the last row and the length of each step between readings. `every_row` stops at empty rows too."""
    time, path = _clock(series)
    stops = np.arange(len(time)) if every_row else np.flatnonzero(np.isfinite(series.values).any(axis=1))
    first, last = stops[:-1], stops[1:]
    length = np.where(last == first + 1, spans(series)[first], time[last] - time[first])
    short = length <= LONGEST_BRIDGE * series.dt * (1 + 1e-6)
    kept = (path[first] == path[last]) & (short | np.isfinite(series.steps[first]))
    return first[kept], last[kept], length[kept]


def _log_density_slopes(series: Series, points: np.ndarray, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """∂ log p and ∂² log p along each coordinate at `points`, by matching scores to `sample` (Hyvärinen, 2005).

    A noisy first reading is more probably too far out than too far in. Left alone, that would pass for a restoring
    force in every short path.
    """
    frame = Frame.of(survey(series).start, series.periods)
    terms = Monomials.of(frame, sample, 3 if series.dim <= 2 else 1)
    gram = terms(sample).T @ terms(sample) / len(sample)
    slopes, bends = np.zeros(points.shape), np.zeros(points.shape)
    for k, nudge in enumerate(np.diag(1e-4 * frame.scale)):
        in_sample, at_points = ((terms(own + nudge) - terms(own - nudge)) / (2 * nudge[k]) for own in (sample, points))
        weights = -np.linalg.lstsq(gram, in_sample.mean(axis=0), rcond=1e-6)[0]
        slopes[:, k], bends[:, k] = terms(points) @ weights, at_points @ weights
    return slopes, bends


def make_tape(
    series: Series,
    longest: float,
    inertia: bool,
    *,
    most: int | None = None,
    every_row: bool = False,
    tail: int | None = None,
) -> Tape:
    """Rows last up to about `longest`. With `most`, about that many steps are taken, in blocks through the record.

    With `tail`, only that many of the last are.
    """
    first, last, length = bridged_steps(series, every_row=every_row)
    pieces = np.ceil(length / longest - _LEEWAY).astype(int).clip(1)
    long_exposure = bool(np.any(length / pieces < np.minimum(length, series.dt) * (1 - 1e-6)))
    chosen = evenly_spaced_runs(len(first), most or len(first), _BLOCK)[-(tail or 0) :]
    first, last, length, pieces = first[chosen], last[chosen], length[chosen], pieces[chosen]
    fresh, seen, values = first != np.append(-1, last[:-1]), np.isfinite(series.values), np.nan_to_num(series.values)
    variances = np.broadcast_to(0.0, values.shape) if series.errors is None else series.errors**2
    slopes, bends = np.zeros((2, len(first), series.dim))
    if (whole := fresh & seen[first].all(axis=1)).sum() >= _MANY_STARTS:
        starts = values[first[whole]]
        sample = thinned(starts if len(starts) >= _OWN_STARTS else survey(series).start, 20_000)
        slopes[whole], bends[whole] = _log_density_slopes(series, starts, sample)

    step = np.repeat(np.arange(len(first)), pieces)
    left = np.cumsum(pieces)[step] - 1 - np.arange(len(step))
    closes, opens, piece = left == 0, left == pieces[step] - 1, (length / pieces)[step]
    begin, end, window = first[step], last[step], np.minimum(length, series.dt)[step]
    times, path = row_times(series), np.searchsorted(series.path_starts, last, side="right")
    elapsed = np.where(np.diff(path, prepend=-1) != 0, NEW_PATH, np.diff(times[last], prepend=0) / series.dt)
    rows = Rows(
        length=piece,
        remaining=left * piece,
        window=window,
        reading=values[end],
        seen=seen[end] & closes[:, None],
        variance=variances[end],
        counted=closes & ~(fresh[step] & inertia),  # under inertia, a path's second reading only gives its velocity
        opens=opens,
        fresh=fresh[step] & opens,
        origin=values[begin],
        origin_seen=seen[begin],
        origin_variance=variances[begin],
        origin_slope=slopes[step],
        origin_bend=bends[step],
        time=times[end] - (left + 0.5) * piece,
        inputs=row_inputs(series)[begin],
        step=length[step],
        elapsed=elapsed[step],
        odds=np.broadcast_to(0.0, (len(step), 2)),
    )
    return Tape(rows, begin, np.where(closes, end, -1), series.dt > _LONG_STEP * longest and not inertia, long_exposure)
