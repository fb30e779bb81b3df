"""From a column of time stamps to steps: rounding is undone, and holes become gaps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsde._errors import InputError


class Clock(NamedTuple):
    steps: np.ndarray  # (n - 1,), NaN between paths
    holes: np.ndarray  # (n - 1,), where a step is too long to be an increment
    even: float | None  # the step, if all are the same


def _regular(gaps: np.ndarray, share: float) -> float | None:
    """The step, if at least `share` of the gaps are that, and the rest are holes."""
    typical = np.quantile(gaps, 0.4, method="lower")
    usual = np.abs(gaps - typical) <= 0.02 * typical
    return (
        float(gaps[usual].mean())
        if typical > 0 and usual.mean() >= share and (usual | (gaps > 1.5 * typical)).all()
        else None
    )


def _rounded(times: np.ndarray, gaps: np.ndarray) -> tuple[float, np.ndarray] | None:
    """The step and where it holds, if the stamps are an even clock written with too few digits."""
    inside = np.isfinite(gaps)
    if not (gaps[inside] > 0).any():
        return None
    with np.errstate(invalid="ignore"):
        linked = gaps <= 1.8 * np.quantile(gaps[gaps > 0], 0.9)
    steps = gaps[linked]
    repeats, resolution = np.mean(steps == 0), np.ptp(steps)
    few_values = len(np.unique(np.round(steps / steps.max(), 5))) <= 16
    if not few_values or (repeats < max(0.02, 2.5 / len(steps)) if repeats else resolution > 0.4 * steps.mean()):
        return None
    run = np.cumsum(np.append(0, ~linked))
    index, size = np.arange(len(times), dtype=float), np.bincount(run)
    index, offsets = index - (np.bincount(run, index) / size)[run], times - (np.bincount(run, times) / size)[run]
    step = index @ offsets / (index @ index)
    return (float(step), linked) if np.abs(offsets - step * index).max() <= 0.6 * resolution + 1e-6 * step else None


def read_clock(times: np.ndarray, same_path: np.ndarray, place: Callable[[int], str], notes: list[str]) -> Clock:
    """`times` never fall within a path. `same_path` says which neighbours share one."""
    gaps = np.where(same_path, np.diff(times), np.nan)
    inside = gaps[same_path]
    if not len(inside):
        raise InputError("No path has two rows, so there is no increment. Check --track.")
    step = _regular(inside, 0.9)
    if step is None and (found := _rounded(times - times[0], gaps)):
        step, linked = found
        repeats = int(np.sum(inside == 0))
        notes.append(f"the time stamps are rounded ({repeats:,} repeat), so the even step that fits them is used")
    elif (inside == 0).any():
        raise InputError(
            f"Times repeat at {place(int(np.argmax(gaps == 0)) + 1)}. If the file holds several paths, name their "
            "column with --track; to ignore the stamps, use --time none with --dt."
        )
    elif step := step or _regular(inside, 0.7):
        linked = np.nan_to_num(gaps, nan=np.inf) < 1.5 * step
    else:
        # The more the steps vary, the longer one must be to count as a hole.
        middle, long = np.quantile(inside, [0.5, 0.9])
        linked = np.nan_to_num(gaps, nan=np.inf) <= long * max(2.5, (long / middle) ** 1.5)
    if holes := int(np.sum(same_path & ~linked)):
        notes.append(f"{holes:,} hole(s) in time are gaps, which no increment spans")
    even = float(f"{step:.10g}") if step else None
    return Clock(np.where(linked, even or gaps, gaps), same_path & ~linked, even)
