"""From the times of the rows to the steps between them.

Times that were written with too few digits get their even step back. A difference between times that is too long to be
an ordinary step is called a hole: rows are missing there, and no increment will span it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsde._support.errors import InputError

_EQUAL_STEPS_RATIO = 1.001  # if the longest step is within this factor of the shortest, they are all the same
_MAX_JITTER = 0.02  # a difference this close to the typical one, relatively, is an ordinary step
_MIN_HOLE_IN_STEPS = 1.5  # halfway between an ordinary step and one missing row
_TYPICAL_QUANTILE = 0.4  # below the median, since holes only ever lengthen a difference
# The share of ordinary steps at which a clock is taken as even: before trying to explain it by rounding, and after.
_CLEARLY_EVEN_SHARE = 0.9
_MOSTLY_EVEN_SHARE = 0.7
_QUANTILE_SAMPLE_SIZE = 50_000  # more differences than this are thinned to find the typical one
_EVENNESS_SAMPLE_SIZE = 20_000  # this many times are enough to judge whether a column is evenly spaced
_MAX_EXACT_STEP_CHANGE = 1e-3  # relative: a typical change of step above this is jitter or rounding

# Rounding an even clock leaves only a few distinct differences, none of them much above the others.
_MAX_ROUNDED_DIFFERENCES = 16
_MAX_ROUNDED_DIFFERENCE_RATIO = 1.8  # to the upper decile of the differences; anything longer is a hole
# Rounding either makes times repeat, in more than two rows, or changes the differences by a fraction of a step.
_MIN_REPEAT_SHARE = 0.02
_MIN_REPEAT_COUNT = 2.5
_MAX_RESOLUTION_IN_STEPS = 0.4
_STAIRCASE_REPEAT_SHARE = 0.3  # with more repeats than this, the times rise like a staircase against the row number
# Rounding errors span one resolution: a unit of the last digit. The margins allow for the fitted line, and for floats.
_MAX_RESIDUAL_IN_RESOLUTIONS = 1.2
_MAX_RESIDUAL_IN_STEPS = 2e-6

# Among uneven steps, a hole exceeds the upper decile by this factor, or by this power of decile / median if greater.
_MIN_UNEVEN_HOLE_FACTOR = 2.5
_UNEVEN_HOLE_POWER = 1.5


class Clock(NamedTuple):
    """The steps between n rows.

    Attributes:
        steps: (n - 1,), the time from each row to the next, and NaN between paths.
        holes: (n - 1,), true where a step is too long to be an increment.
        even_step: The length of every step but the holes, or None if they differ.
    """

    steps: np.ndarray
    holes: np.ndarray
    even_step: float | None


def _usual_step(differences: np.ndarray, min_share: float) -> float | None:
    """Return the step that at least `min_share` of the differences equal, if all the others are holes, or else None."""
    stride = 1 + len(differences) // _QUANTILE_SAMPLE_SIZE * 2
    typical = np.quantile(differences[::stride], _TYPICAL_QUANTILE, method="lower")
    is_usual = np.abs(differences - typical) <= _MAX_JITTER * typical
    if typical > 0 and is_usual.mean() >= min_share and (is_usual | (differences > _MIN_HOLE_IN_STEPS * typical)).all():
        return float(differences[is_usual].mean())
    return None


def _may_come_from_rounding(steps: np.ndarray) -> bool:
    """Return whether differences of times, without the holes, have the values that rounding an even clock leaves."""
    num_distinct = len(np.unique(np.round(steps / steps.max(), 5)))
    if num_distinct > _MAX_ROUNDED_DIFFERENCES:
        return False
    repeat_share = np.mean(steps == 0)
    if repeat_share:
        return bool(repeat_share >= max(_MIN_REPEAT_SHARE, _MIN_REPEAT_COUNT / len(steps)))
    return not np.ptp(steps) > _MAX_RESOLUTION_IN_STEPS * steps.mean()


def _fit_even_clock(times: np.ndarray, segments: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Regress the times on the row number by weighted least squares, with an intercept for each segment.

    Returns:
        The slope, which is the step, and the largest range of the residuals within a segment.
    """
    segment_weights = np.maximum(np.bincount(segments, weights), 1)

    def centred(values: np.ndarray) -> np.ndarray:
        """Subtract from each value the weighted mean of its segment."""
        return values - (np.bincount(segments, values * weights) / segment_weights)[segments]

    centred_rows = centred(np.arange(len(times), dtype=float))
    centred_times = centred(times)
    step = (centred_rows * weights) @ centred_times / ((centred_rows * weights) @ centred_rows)
    residuals = pd.Series(centred_times - step * centred_rows).groupby(segments)
    return float(step), (residuals.max() - residuals.min()).max()


def _step_before_rounding(times: np.ndarray, differences: np.ndarray) -> tuple[float, np.ndarray] | None:
    """Recover the step of an even clock that was written with too few digits.

    Args:
        times: (n,), counted from the first.
        differences: (n - 1,), from each time to the next, and NaN between paths.

    Returns:
        The step, and which of the differences are such a step, (n - 1,). None if rounding does not explain the times.
    """
    if not (differences[np.isfinite(differences)] > 0).any():
        return None
    with np.errstate(invalid="ignore"):
        is_step = differences <= _MAX_ROUNDED_DIFFERENCE_RATIO * np.quantile(differences[differences > 0], 0.9)
    steps = differences[is_step]
    if not _may_come_from_rounding(steps):
        return None

    segments = np.cumsum(np.append(0, ~is_step))  # a new one begins after each hole, and with each path
    time_advances = np.append(False, is_step & (differences > 0))
    weights = np.ones(len(times))
    if np.mean(steps == 0) > _STAIRCASE_REPEAT_SHARE and np.bincount(segments, time_advances).max() > 1:
        # A line through every row of a short staircase would be too flat, so only the first row of each time counts.
        weights = time_advances.astype(float)
    step, residual_range = _fit_even_clock(times, segments, weights)

    resolution = np.ptp(steps)  # one unit of the last digit
    if residual_range <= _MAX_RESIDUAL_IN_RESOLUTIONS * resolution + _MAX_RESIDUAL_IN_STEPS * step:
        return step, is_step
    return None


def is_rounded(times: np.ndarray, same_path: np.ndarray) -> bool:
    """Return whether n times are an even clock but for rounding. `same_path`, (n - 1,), marks neighbours in a path."""
    differences = np.where(same_path, np.diff(times), np.nan)
    return _step_before_rounding(times - times[0], differences) is not None


def is_even(times: np.ndarray, *, exactly: bool = False) -> bool:
    """Return whether monotonic times are evenly spaced but for rounding and holes, and unless `exactly`, for jitter."""
    times = np.sort(times[np.isfinite(times)][:_EVENNESS_SAMPLE_SIZE])
    if len(times) <= 2:
        return False
    differences = np.diff(times)
    same_path = np.ones(len(differences), bool)
    if exactly and np.median(np.abs(np.diff(differences))) > _MAX_EXACT_STEP_CHANGE * np.median(differences):
        # Rounding alone leaves two or three distinct differences.
        return is_rounded(times, same_path) and len(np.unique(differences.round(9))) <= 3
    return _usual_step(differences, _MOSTLY_EVEN_SHARE) is not None or is_rounded(times, same_path)


def _without_float_error(step: float) -> float:
    """Return a step to ten digits, so that 0.1 is not shown as 0.10000000000000003."""
    return float(f"{step:.10g}")


def _find_steps(
    times: np.ndarray, differences: np.ndarray, differences_in_paths: np.ndarray, notes: list[str]
) -> tuple[float | None, np.ndarray]:
    """Return the even step, or None if there is none, and which differences are steps and not holes or ends of paths.

    `differences` has NaN between paths, and `differences_in_paths` leaves those entries out.
    """
    step = _usual_step(differences_in_paths, _CLEARLY_EVEN_SHARE)
    if step is None:
        step_and_mask = _step_before_rounding(times - times[0], differences)
        if step_and_mask is not None:
            num_repeats = np.sum(differences_in_paths == 0)
            repeats = f" ({num_repeats:,} repeat)" if num_repeats else ""
            notes.append(f"the time stamps are rounded{repeats}, so the even step that fits them is used")
            return step_and_mask
        step = _usual_step(differences_in_paths, _MOSTLY_EVEN_SHARE)
    if step is not None:
        return step, np.nan_to_num(differences, nan=np.inf) < _MIN_HOLE_IN_STEPS * step
    # The more the steps vary, the longer one must be to count as a hole.
    median, upper_decile = np.quantile(differences_in_paths, [0.5, 0.9])
    longest_step = upper_decile * max(_MIN_UNEVEN_HOLE_FACTOR, (upper_decile / median) ** _UNEVEN_HOLE_POWER)
    return None, np.nan_to_num(differences, nan=np.inf) <= longest_step


def read_clock(times: np.ndarray, same_path: np.ndarray, notes: list[str]) -> Clock:
    """Return the steps and the holes between the rows.

    Args:
        times: (n,), rising within each path. Rounded times may repeat.
        same_path: (n - 1,), whether each row and the next belong to one path.
        notes: Receives a note for the user on rounding and on holes.
    """
    differences = np.diff(times)
    differences_in_paths = differences
    if not same_path.all():
        differences_in_paths = differences[same_path]
        differences = np.where(same_path, differences, np.nan)
    if len(times) == 1:  # no error, since it may be one file of many
        return Clock(differences, same_path, None)
    if not len(differences_in_paths):
        raise InputError("No path has two rows, so there is no increment. Check --track.")
    if 0 < differences_in_paths.max() <= _EQUAL_STEPS_RATIO * differences_in_paths.min():
        mean_step = _without_float_error(differences_in_paths.mean())
        return Clock(np.where(same_path, mean_step, np.nan), np.zeros(len(differences), bool), mean_step)

    step, is_step = _find_steps(times, differences, differences_in_paths, notes)
    holes = same_path & ~is_step
    if holes.any():
        notes.append(f"{int(holes.sum()):,} hole(s) in time are gaps, which no increment spans")
    if not step:
        return Clock(differences, holes, None)
    even_step = _without_float_error(step)
    return Clock(np.where(is_step, even_step, differences), holes, even_step)
