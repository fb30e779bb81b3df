"""The check of whether a coordinate is wrapped into a box, as an angle is, or a position under periodic boundaries.

A *leap* is a step longer than half of the coordinate's range, and its *shortfall* is that range less its length. If the
coordinate is wrapped, a leap is an ordinary step across the seam, and its shortfall is about the length of that step.
Other leaps fall much further short: an outlier starts from the middle of the range, and a switch between two levels
from the middle of a level.

The check uses the readings alone, because a fit explains the leaps away, as jumps or as wells.
"""

import shlex
from collections.abc import Iterator

import numpy as np

from jaxsde._checks.finding import Finding
from jaxsde._checks.residuals import Residuals
from jaxsde._checks.round_numbers import roundest
from jaxsde._data.series import Series, increment_rows
from jaxsde._functions.frame import evenly_spaced_runs
from jaxsde._results.estimate import Estimate

_MAX_STEPS, _BLOCK_STEPS = 200_000, 2_000  # of a longer series, so many are taken, in blocks of this length
_MIN_LEAPS = 2  # a single one may be any change of level
_NEARBY_STEPS = 10  # on each side of a leap; they show how long an ordinary step is at that place and time
# The median shortfall, over the mean length of a step across the seam. Wrapping gives about 1, and switching between
# two levels that are read with normal errors gives 3 or more.
_MAX_SHORTFALL_IN_STEPS = 1.5
_MAX_SHORTFALL_IN_RANGES = 0.2  # independent readings give 0.3 or more

# The box is longer than the range by a gap at each end. Those are like the gaps between the outermost readings, of
# which so many are averaged at each end; and their sum is below so many mean gaps 99 times in 100.
_NUM_END_GAPS = 5
_MAX_EXCESS_IN_GAPS = 8
_MIN_REPEATS = 3  # values lie on a lattice if each occurs more often than this on average
_PRINTING_ERROR = 1e-5  # relative; a range that was written with six digits may exceed its box by so much
_ANGULAR_PERIODS = (2 * np.pi, np.pi)  # of a direction and of an orientation, in radians


def check_wrapping(estimate: Estimate, residuals: Residuals) -> Iterator[Finding]:
    """Yield a finding if a column that is not declared periodic leaps from one end of its range to the other."""
    finding = wrapping_finding(estimate.series)
    if finding is not None:
        yield finding


def _num_digits(number: float) -> int:
    """Return how many significant digits a positive number has, up to six."""
    mantissa, _, _ = f"{number:.5e}".partition("e")
    return len(mantissa.replace(".", "").rstrip("0"))


def _box_length(values: np.ndarray, extent: float, crossing_length: float) -> float:
    """Return the likeliest length of the box: the roundest number, or the angle, that is just above the range.

    Args:
        values: (n,), readings of the column.
        extent: The range of all its readings.
        crossing_length: The mean length of a step across the seam.
    """
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    mean_gap = np.mean([gaps[:_NUM_END_GAPS], gaps[-_NUM_END_GAPS:]])
    slack = _PRINTING_ERROR * extent
    if len(values) > _MIN_REPEATS * len(distinct):
        # On a lattice the ends are one spacing apart, as 359° and 0° are, or they are the same place, as 360° is.
        shortest, longest = extent - mean_gap, extent + mean_gap
        candidates = [roundest(length, length - slack, length + slack) for length in (longest, extent)]
        box_length = min(candidates, key=_num_digits)
    else:
        shortest, longest = extent - slack, extent + min(_MAX_EXCESS_IN_GAPS * mean_gap, crossing_length)
        box_length = roundest(extent, shortest, longest)
    angles = [angle for angle in _ANGULAR_PERIODS if shortest <= angle <= longest]
    return angles[0] if angles and _num_digits(box_length) > 1 else box_length


def _wrapped_length(starts: np.ndarray, ends: np.ndarray, extent: float) -> float:
    """Return the length of the box in which one column is wrapped, or 0 if it is not wrapped.

    Args:
        starts: (n,), the reading at the start of each step.
        ends: (n,), the reading at its end.
        extent: The range of all the column's readings.
    """
    lengths = np.abs(ends - starts)
    is_leap = lengths > extent / 2
    if is_leap.sum() < _MIN_LEAPS:
        return 0.0
    nearby = np.flatnonzero(is_leap)[:, None] + np.arange(-_NEARBY_STEPS, _NEARBY_STEPS + 1)
    nearby = np.unique(nearby.clip(0, len(lengths) - 1))
    ordinary_lengths = lengths[nearby[~is_leap[nearby]]]
    if not ordinary_lengths.any():
        return 0.0

    # A step crosses the seam with a chance that is proportional to its length.
    crossing_length = np.sum(ordinary_lengths**2) / np.sum(ordinary_lengths)
    shortfall = np.median(extent - lengths[is_leap])
    if shortfall > min(_MAX_SHORTFALL_IN_STEPS * crossing_length, _MAX_SHORTFALL_IN_RANGES * extent):
        return 0.0
    return _box_length(starts, extent, crossing_length)


def wrapping_finding(series: Series) -> Finding | None:
    """Return the finding that some columns are wrapped into a box, with the length of each box, or None."""
    rows = increment_rows(series, evenly_spaced_runs(series.num_increments, _MAX_STEPS, _BLOCK_STEPS))
    extents = np.ptp(series.bounds, axis=0)
    box_lengths = np.zeros(series.dim)
    for column in np.flatnonzero(series.periods == 0):
        starts, ends = series.values[rows, column], series.values[rows + 1, column]
        box_lengths[column] = _wrapped_length(starts, ends, extents[column])
    if not box_lengths.any():
        return None

    names = np.array(series.names)
    is_wrapped = box_lengths > 0
    lengths = " and ".join(f"{length:.7g}" for length in box_lengths[is_wrapped])
    periods = series.periods + box_lengths  # the advice must keep the periods that were given already
    period_texts = {str(name): f"{period:.7g}" for name, period in zip(names, periods, strict=True) if period}
    flag = shlex.quote(",".join(f"{name}={text}" for name, text in period_texts.items()))
    mapping = ", ".join(f"{name!r}: {text}" for name, text in period_texts.items())
    return Finding(
        kind="wrapping",
        serious=True,
        seen=f"The values of {' and '.join(names[is_wrapped])} leave at one end of their range and come back at the "
        f"other: they seem to be wrapped into a box of length {lengths}, as an angle is. A state that is reset "
        "whenever it reaches a threshold looks the same.",
        effect="The leaps pass for jumps, or for forces and a large noise near the ends, so the fit may show wells "
        "that are not there.",
        advice=f"Give the period: --periodic {flag} (in Python, periods={{{mapping}}} in fit). Use the exact length "
        "of the box if you know it. If the state is reset, cut the record into a path for each run.",
    )
