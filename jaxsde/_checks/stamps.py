"""The check of whether uneven time stamps say when the readings were taken.

A logger that stamps readings as it receives them, in bunches, gives steps that look very short and very long although
all are alike. The sign is that a change over two rows is larger than one over a single row, while a step with long
stamps is no larger than one with short stamps. Under true stamps the long steps gain at least as much, whatever the
measurement noise or the drift, since they last about two mean steps or more.

The check uses the readings alone, because a fit to false stamps has residuals that mean little.
"""

from collections.abc import Iterator

import numpy as np

from jaxsde._checks.finding import Finding, critical_z
from jaxsde._checks.residuals import Residuals
from jaxsde._data.series import Series, spans, wrap
from jaxsde._functions.frame import evenly_spaced_runs
from jaxsde._results.estimate import Estimate

_MAX_STEPS, _BLOCK_STEPS = 40_000, 200  # of a longer series, so many are taken, in blocks of this length
_SHORT_STEP = 0.25  # of the mean step; a step counts as long if it is above that mean
# The short steps and the long ones must each be so many, and this share of all: a few pauses are not bunching.
_MIN_STEPS, _MIN_SHARE = 20, 0.05
# Ratios of mean absolute changes. In a diffusion the first is 2 or more, and the second is about 1.4.
_MAX_LONG_OVER_SHORT = 1.2
_MIN_TWO_ROWS_OVER_ONE = 1.2
_RELATIVE_SD = 0.76  # of the absolute value of a normal variable, over its mean


def check_stamps(estimate: Estimate, residuals: Residuals) -> Iterator[Finding]:
    """Yield a finding if the size of a step does not grow with the time that its stamps give it."""
    finding = stamps_finding(estimate.series)
    if finding is not None:
        yield finding


def stamps_finding(series: Series) -> Finding | None:
    """Return the finding that the series' time stamps come in bunches and its readings do not, or None."""
    rows = evenly_spaced_runs(len(series.values) - 2, _MAX_STEPS, _BLOCK_STEPS)
    lengths, next_lengths = spans(series)[rows], spans(series)[rows + 1]
    first, second, third = (series.values[rows + offset] for offset in range(3))
    is_whole = np.isfinite(lengths + next_lengths) & np.isfinite(first + second + third).all(axis=1)
    if not is_whole.any():
        return None
    lengths = lengths[is_whole]
    mean_step = lengths.mean()
    is_short, is_long = lengths < _SHORT_STEP * mean_step, lengths > mean_step
    if min(is_short.sum(), is_long.sum()) < max(_MIN_STEPS, _MIN_SHARE * len(lengths)):
        return None

    sizes = np.abs(wrap(second - first, series.periods))[is_whole]
    two_row_sizes = np.abs(wrap(third - first, series.periods))[is_whole]
    with np.errstate(divide="ignore", invalid="ignore"):  # a column that is stuck gives NaN, which flags nothing
        long_over_short = sizes[is_long].mean(axis=0) / sizes[is_short].mean(axis=0)
        two_rows_over_one = two_row_sizes.mean(axis=0) / sizes.mean(axis=0)
        standard_error = _RELATIVE_SD * np.sqrt(1 / is_short.sum() + 1 / is_long.sum())
        z_score = np.log(two_rows_over_one / long_over_short) / standard_error
    is_flagged = (long_over_short < _MAX_LONG_OVER_SHORT) & (two_rows_over_one > _MIN_TWO_ROWS_OVER_ONE)
    is_flagged &= z_score > critical_z(series.dim)
    if not is_flagged.any():
        return None

    columns = " and ".join(np.array(series.names)[is_flagged])
    short_step, long_step = np.median(lengths[is_short]), np.median(lengths[is_long])
    even_step = f"{mean_step:.3g}"
    return Finding(
        kind="time_stamps",
        serious=True,
        seen=f"The time stamps do not match the readings: {columns} moves about as far in a step stamped "
        f"{short_step:.2g} long as in one stamped {long_step:.2g}. A logger may have stamped evenly spaced readings "
        "in bunches, or have taken one only when the state had moved.",
        effect="The short steps pass for a huge noise or for errors of measurement, so neither the drift nor the noise "
        "can be trusted.",
        advice=f"If the readings are evenly spaced, ignore the stamps and give their step: --time none --dt "
        f'{even_step} (in Python, time="none" and dt={even_step} in read, or dt in place of times in fit).',
    )
