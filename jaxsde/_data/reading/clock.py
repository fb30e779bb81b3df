"""From a column of time stamps to steps: rounding is undone, and holes become gaps."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsde._support.errors import InputError


class Clock(NamedTuple):
    steps: np.ndarray  # (n - 1,), NaN between paths
    holes: np.ndarray  # (n - 1,), where a step is too long to be an increment
    even: float | None  # the step, if all are the same


def _regular(gaps: np.ndarray, share: float) -> float | None:
    """The step, if at least `share` of the gaps are that, and the rest are holes."""
    typical = np.quantile(gaps[:: 1 + len(gaps) // 50_000 * 2], 0.4, method="lower")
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
    run, index, marks = np.cumsum(np.append(0, ~linked)), np.arange(len(times), dtype=float), np.ones(len(times))
    turns = np.append(False, linked & (gaps > 0))
    if repeats > 0.3 and np.bincount(run, turns).max() > 1:
        marks = turns * 1.0  # a line through all the treads of a short staircase would be too flat
    size = np.maximum(np.bincount(run, marks), 1)
    index, offsets = (own - (np.bincount(run, own * marks) / size)[run] for own in (index, times))
    step = (index * marks) @ offsets / ((index * marks) @ index)
    errors = pd.Series(offsets - step * index).groupby(run)
    return (float(step), linked) if (errors.max() - errors.min()).max() <= 1.2 * resolution + 2e-6 * step else None


def is_rounded(times: np.ndarray, same_path: np.ndarray) -> bool:
    return _rounded(times - times[0], np.where(same_path, np.diff(times), np.nan)) is not None


def is_even(times: np.ndarray, *, exactly: bool = False) -> bool:
    """Whether a column that runs one way keeps one pace, but for rounding and holes; and unless `exactly`, jitter."""
    times = np.sort(times[np.isfinite(times)][:20_000])
    if exactly and len(times) > 2 and np.median(np.abs(np.diff(times, 2))) > 1e-3 * np.median(np.diff(times)):
        return is_rounded(times, np.ones(len(times) - 1, bool)) and len(np.unique(np.diff(times).round(9))) < 4
    return len(times) > 2 and (
        _regular(np.diff(times), 0.7) is not None or is_rounded(times, np.ones(len(times) - 1, bool))
    )


def read_clock(times: np.ndarray, same_path: np.ndarray, notes: list[str]) -> Clock:
    """`times` rise within a path, unless they are rounded. `same_path` says which neighbours share one."""
    gaps = inside = np.diff(times)
    if not same_path.all():
        gaps, inside = np.where(same_path, gaps, np.nan), gaps[same_path]
    if len(times) == 1:  # it may be one file of many
        return Clock(gaps, same_path, None)
    if not len(inside):
        raise InputError("No path has two rows, so there is no increment. Check --track.")
    if 0 < inside.max() <= 1.001 * inside.min():
        steady = float(f"{inside.mean():.10g}")
        return Clock(np.where(same_path, steady, np.nan), np.zeros(len(gaps), bool), steady)
    step = _regular(inside, 0.9)
    if step is None and (found := _rounded(times - times[0], gaps)):
        step, linked = found
        repeats = f" ({np.sum(inside == 0):,} repeat)" * bool((inside == 0).any())
        notes.append(f"the time stamps are rounded{repeats}, so the even step that fits them is used")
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
