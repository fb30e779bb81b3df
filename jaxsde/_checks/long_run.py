"""The check of whether the fit behaves like the record over the long run, which no test of single steps can show.

The record is compared with its *replicates*, which are records like it that were simulated from the fit. Each column is
compared in its histogram, its mean squared displacement at all lags, and its *dwell times*. For those, the column has a
low and a high level. It dwells at the one that it reached last, until it makes a *passage* to the other.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxsde._checks.finding import FALSE_ALARM_RATE, Finding
from jaxsde._data.displacements import mean_squared_displacement, pair_starts
from jaxsde._data.series import wrap
from jaxsde._results.derived import Transition
from jaxsde._results.estimate import Estimate
from jaxsde._results.replicated import Excerpt, Replicates

# A difference matters from this ratio of times, counts or mean squares, or this difference of shares of the time.
_LARGE_RATIO = 1.5
_LARGE_SHARE = 0.15

_MIN_READINGS = 50  # with fewer, a column has no long run
_SHARES = np.linspace(0.05, 0.95, 10)  # of all the readings, below the values at which histograms are compared
_MAX_POOLED_READINGS = 20_000  # enough for those quantiles

_LAG_FACTOR = 1.5  # from one lag to the next
_MAX_PAIRS = 4_000  # at each lag; more would overlap, and add little
_MIN_SHARE_OF_PAIRS = 0.25  # a lag is used if it has this share of the first lag's pairs, and is under half of a path
_CLIPPED_SHARE = 0.005  # of the readings in each tail, so that a few wild ones cannot decide a mean square

_MIN_PASSAGES = 10  # in the record or in a typical replicate: fewer say too little
_POISSON_SD = 0.5  # of the square root of a count
# A record with a number of passages in these tails of the replicates', shared among the columns, is in doubt.
_DOUBTFUL_TAIL = 0.025
_ATYPICAL_TAIL = 0.1  # outside these tails, it is far from one whose transitions the summary would point out
_TINY = 1e-300  # keeps a logarithm finite


class Comparison(NamedTuple):
    """One statistic of a column at k places, in the record and in each replicate.

    Attributes:
        places: (k,), where it is taken: values of the column, or lags in units of time.
        record: (k,), the record's statistic.
        replicates: (replicates, k), theirs.
    """

    places: np.ndarray
    record: np.ndarray
    replicates: np.ndarray


class Dwells(NamedTuple):
    """The stays of one record at the low level, which is 0, and at the high level, which is 1.

    Attributes:
        levels: (stays,), the level of each.
        durations: (stays,), how long it lasted.
        is_complete: (stays,), whether it ended by reaching the other level, and not with its path.
    """

    levels: np.ndarray
    durations: np.ndarray
    is_complete: np.ndarray


class _Difference(NamedTuple):
    """The place at which the record differs most from its replicates, among those where it differs beyond doubt.

    Attributes:
        place: The value or the lag.
        record: The record's statistic there.
        replicates: The median of theirs.
    """

    place: float
    record: float
    replicates: float


def column_readings(estimate: Estimate, replicates: Replicates, column: int) -> np.ndarray:
    """Return a column of the record and then of each replicate, (1 + replicates, n). An angle is taken in one turn."""
    readings = np.concatenate([replicates.record.values[None, :, column], replicates.values[:, :, column]])
    center = estimate.frame.center[column]
    return center + wrap(readings - center, estimate.series.periods[column : column + 1])


def compare_histograms(readings: np.ndarray) -> Comparison:
    """Compare the shares of the `column_readings` that lie below some values."""
    readings = readings[:, np.isfinite(readings[0])]
    stride = -(-readings.size // _MAX_POOLED_READINGS)
    values = np.unique(np.quantile(readings[:, ::stride], _SHARES))
    shares = np.stack([np.mean(readings <= value, axis=1) for value in values], axis=1)
    return Comparison(values, shares[0], shares[1:])


def compare_displacements(readings: np.ndarray, record: Excerpt, period: float) -> Comparison:
    """Compare the mean squared displacements of the `column_readings`, at lags from one row to half of a path."""
    is_read = np.isfinite(readings[0])
    if not period:
        limits = np.quantile(readings[:, is_read], [_CLIPPED_SHARE, 1 - _CLIPPED_SHARE], axis=1, keepdims=True)
        readings = np.clip(readings, *limits)
    by_row = np.ascontiguousarray(readings.T)  # each record stands in the place of a coordinate
    periods = np.full(len(readings), period)

    longest_lag = max(1, np.diff(record.path_starts, append=len(is_read)).max() // 2)
    lags = np.unique(np.round(_LAG_FACTOR ** np.arange(np.log(longest_lag) // np.log(_LAG_FACTOR) + 1))).astype(int)
    num_pairs, times, mean_squares = [], [], []
    for lag in lags:
        rows = pair_starts(record.path_starts, len(is_read), lag, _MAX_PAIRS)
        rows = rows[is_read[rows] & is_read[rows + lag]]
        num_pairs.append(len(rows))
        if len(rows) > _MIN_SHARE_OF_PAIRS * max(num_pairs):
            times.append(np.mean(record.times[rows + lag] - record.times[rows]))
            mean_squares.append(mean_squared_displacement(by_row[rows], by_row[rows + lag], periods))
    by_record = np.reshape(mean_squares, (-1, len(readings))).T
    return Comparison(np.array(times), by_record[0], by_record[1:])


def dwell_levels(values: np.ndarray) -> np.ndarray:
    """Return the low and the high level of a column, (2,): the means of the two groups that its values best fall into.

    With two modes they are near the modes. With one they are about 0.8 sd to either side of it.
    """
    values = np.sort(values[np.isfinite(values)])
    values = np.clip(values, *np.quantile(values, [_CLIPPED_SHARE, 1 - _CLIPPED_SHARE]))
    num_low = np.arange(1, len(values))
    num_high = len(values) - num_low
    low_sums = np.cumsum(values)[:-1]
    low_means = low_sums / num_low
    high_means = (values.sum() - low_sums) / num_high
    best = np.argmax(num_low * num_high * (high_means - low_means) ** 2)  # Otsu's criterion
    return np.array([low_means[best], high_means[best]])


def dwells_of(readings: np.ndarray, record: Excerpt, levels: np.ndarray) -> list[Dwells]:
    """Return the stays at two `levels` of each record among the `column_readings`."""
    path_of_row = record.path_of_row
    path_end_times = record.times[np.append(record.path_starts[1:], len(path_of_row)) - 1]
    dwells = []
    for values in readings:
        rows = np.flatnonzero((values <= levels[0]) | (values >= levels[1]))
        reached = (values[rows] >= levels[1]).astype(int)
        begins_stay = (np.diff(reached, prepend=-1) != 0) | (np.diff(path_of_row[rows], prepend=-1) != 0)
        first_rows = rows[begins_stay]
        paths = path_of_row[first_rows]
        is_complete = np.diff(paths, append=-1) == 0
        end_times = np.where(is_complete, np.roll(record.times[first_rows], -1), path_end_times[paths])
        dwells.append(Dwells(reached[begins_stay], end_times - record.times[first_rows], is_complete))
    return dwells


def count_passages(readings: np.ndarray, record: Excerpt, levels: np.ndarray) -> np.ndarray:
    """Return the number of passages between two `levels`, either way, in each record among the `column_readings`.

    The mean dwell time is the record's duration over that number. The number is compared in its place, since its law is
    well behaved even where some replicates make no passage at all.
    """
    return np.array([stays.is_complete.sum() for stays in dwells_of(readings, record, levels)])


def _is_in_a_tail(counts: np.ndarray, tail: float) -> bool:
    """Return whether the first of the `counts` is below or above all but a share `tail` of the others."""
    low, high = np.quantile(counts[1:], [tail, 1 - tail])
    return not low <= counts[0] <= high


def has_typical_dwells(estimate: Estimate, replicates: Replicates | None) -> bool:
    """Return whether each column of the record makes a number of passages that is usual among its replicates."""
    if replicates is None:
        return False
    for column in range(estimate.series.dim):
        readings = column_readings(estimate, replicates, column)
        if np.isfinite(readings[0]).sum() < _MIN_READINGS:
            return False
        if _is_in_a_tail(count_passages(readings, replicates.record, dwell_levels(readings[0])), _ATYPICAL_TAIL):
            return False
    return True


def _is_improbable(record: np.ndarray, replicates: np.ndarray, num_columns: int, min_sd: float = 0.0) -> np.ndarray:
    """Return whether each of k statistics of the record lies beyond all the replicates', and many sds from them.

    The statistics must be on a scale on which their law is roughly normal. It may be skewed, since the sd is that of
    the half of the replicates which lie on the record's side of their median.
    """
    median = np.median(replicates, axis=0)
    distance = np.abs(record - median)
    replicate_distances = np.maximum(np.sign(record - median) * (replicates - median), 0)
    num_on_one_side = len(replicates) / 2
    sd = np.maximum(np.sqrt(np.sum(replicate_distances**2, axis=0) / num_on_one_side), min_sd)
    critical_t = -stdtrit(num_on_one_side, FALSE_ALARM_RATE / (2 * num_columns * len(record)))
    return distance > np.maximum(critical_t * sd, replicate_distances.max(axis=0))


def _largest_difference(comparison: Comparison, num_columns: int, *, of_shares: bool) -> _Difference | None:
    """Return the largest difference that is both improbable and large, or None if there is none.

    Shares are compared by their difference, and mean squares by their ratio.
    """
    places, record, replicates = comparison
    if not len(places):
        return None
    median = np.median(replicates, axis=0)
    if of_shares:
        # Where most replicates have a share of 0 or 1, their sd says little. So every share takes the largest sd.
        is_improbable = _is_improbable(record, replicates, num_columns, min_sd=replicates.std(axis=0).max())
        sizes = np.abs(record - median) / _LARGE_SHARE
    else:
        is_improbable = _is_improbable(np.log(record + _TINY), np.log(replicates + _TINY), num_columns)
        sizes = np.abs(np.log(record + _TINY) - np.log(median + _TINY)) / np.log(_LARGE_RATIO)
    largest = np.argmax(np.where(is_improbable, sizes, 0))
    if not is_improbable[largest] or sizes[largest] < 1:
        return None
    return _Difference(places[largest], record[largest], median[largest])


class _Discrepancy(NamedTuple):
    """One way in which the fit does not behave like the record.

    Attributes:
        kind: Which comparison shows it: "displacement", "histogram" or "dwell".
        serious: Whether it is both beyond doubt and large.
        seen: What was seen, as a clause.
    """

    kind: str
    serious: bool
    seen: str


def _number_text(number: float) -> str:
    """Return a number to three digits, with no exponent unless it is very large or small."""
    return f"{float(f'{number:.3g}'):g}"


def _time_text(estimate: Estimate, time: float) -> str:
    """Return a time with its unit, if that is known."""
    return f"{_number_text(time)} {estimate.series.time_unit}".rstrip()


def _advice(estimate: Estimate, kinds: Collection[str]) -> str:
    """Return what to try, given the kinds of discrepancy that were found."""
    sentences = []
    if "dwell" in kinds:
        sentences.append("Quote the dwell times that were counted in the record, and not the model's.")
    if "dwell" in kinds or "displacement" in kinds:
        sentences.append(
            "A hidden variable, a delayed feedback or a long memory may be at work. If you can, add what is missing as "
            "a column or an input; for a delay, that is the series' own earlier value."
        )
        if estimate.form.order == 1 and estimate.form.regimes is None:
            sentences.append('If it oscillates, try --effects inertia,auto, or effects=["inertia", "auto"].')
    if "histogram" in kinds:
        sentences.append("Look for a floor or a wall, or fit parts of the record separately (--rows).")
    return " ".join(sentences)


def _dwell_discrepancies(readings: np.ndarray, record: Excerpt, name: str, num_columns: int) -> Iterator[_Discrepancy]:
    """Yield a discrepancy if the record makes far more passages than its replicates do, or far fewer.

    A record often has too few to put that beyond doubt. The discrepancy is then reported, but is not serious.
    """
    levels = dwell_levels(readings[0])
    counts = count_passages(readings, record, levels)
    typical_count = np.median(counts[1:])
    fewer, more = sorted([counts[0], typical_count])
    if more >= max(_MIN_PASSAGES, _LARGE_RATIO * fewer) and _is_in_a_tail(counts, _DOUBTFUL_TAIL / num_columns):
        roots = np.sqrt(counts)
        is_improbable = _is_improbable(roots[:1], roots[1:, None], num_columns, _POISSON_SD).item()
        seen = (
            f"the dwell times of {name} differ, with {counts[0]:,} passages between {_number_text(levels[0])} and "
            f"{_number_text(levels[1])} in the record and {typical_count:,.0f} in a typical simulation"
        )
        yield _Discrepancy("dwell", is_improbable, seen)


def _column_discrepancies(estimate: Estimate, replicates: Replicates, column: int) -> Iterator[_Discrepancy]:
    """Yield each way in which one column of the record differs from its replicates."""
    series, record = estimate.series, replicates.record
    name = series.names[column]
    readings = column_readings(estimate, replicates, column)
    if np.isfinite(readings[0]).sum() < _MIN_READINGS:
        return

    displacements = compare_displacements(readings, record, series.periods[column])
    if difference := _largest_difference(displacements, series.dim, of_shares=False):
        seen = (
            f"over a time of {_time_text(estimate, difference.place)}, the mean squared displacement of {name} is "
            f"{_number_text(difference.record)} in the record and {_number_text(difference.replicates)} in a "
            "typical simulation"
        )
        yield _Discrepancy("displacement", True, seen)

    if difference := _largest_difference(compare_histograms(readings), series.dim, of_shares=True):
        seen = (
            f"{name} is below {_number_text(difference.place)} for {difference.record:.0%} of the record and "
            f"{difference.replicates:.0%} of a typical simulation"
        )
        yield _Discrepancy("histogram", True, seen)

    yield from _dwell_discrepancies(readings, record, name, series.dim)


def _time_ratio(transition: Transition) -> float:
    """Return the ratio of the longer to the shorter of a transition's counted and fitted times, which both exist."""
    assert transition.time is not None and transition.counted_time is not None
    return max(transition.counted_time, transition.time.value) / min(transition.counted_time, transition.time.value)


def _transition_discrepancy(estimate: Estimate, transition: Transition) -> _Discrepancy:
    """Describe a transition between wells whose counted and fitted times disagree."""
    assert transition.time is not None and transition.counted_time is not None
    start, end = (
        ", ".join(f"{name} = {_number_text(value)}" for name, value in zip(estimate.series.names, well, strict=True))
        for well in (transition.start, transition.end)
    )
    seen = (
        f"the mean dwell time before passing from {start} to {end} is {_time_text(estimate, transition.counted_time)} "
        f"in the record and {_time_text(estimate, transition.time.value)} in the model"
    )
    return _Discrepancy("dwell", _time_ratio(transition) > _LARGE_RATIO, seen)


def check_long_run(
    estimate: Estimate, replicates: Replicates | None, transitions: Sequence[Transition]
) -> Iterator[Finding]:
    """Yield one finding if the record differs from its `replicates`, or the fit gets the time of a transition wrong.

    The `transitions` are the summary's, so that the two never contradict each other.
    """
    disagreeing = sorted((one for one in transitions if not one.agrees), key=_time_ratio, reverse=True)
    discrepancies = [_transition_discrepancy(estimate, transition) for transition in disagreeing]
    if replicates is not None:
        for column in range(estimate.series.dim):
            discrepancies += _column_discrepancies(estimate, replicates, column)
    if not discrepancies:
        return

    gravest_of_kind: dict[str, _Discrepancy] = {}
    for discrepancy in sorted(discrepancies, key=lambda one: not one.serious):
        gravest_of_kind.setdefault(discrepancy.kind, discrepancy)
    reported = gravest_of_kind.values()
    yield Finding(
        kind="long_run",
        serious=any(one.serious for one in reported),
        seen=f"Simulations of the fit do not behave like the record: {'; '.join(one.seen for one in reported)}.",
        effect="The fit may describe single steps well, but its forecasts, its stationary law and its passage times "
        "will be off.",
        advice=_advice(estimate, gravest_of_kind),
    )
