"""From time stamps to the time that has elapsed, allowing for midnight, summer time, months and weekends.

The stamps here are arrays of datetime64 or timedelta64, with none missing.
"""

import numpy as np
import pandas as pd

from jaxsde._support.errors import InputError

_SECONDS_PER_UNIT = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "yr": 365.25 * 86400}
_SECONDS_PER_MONTH = 2_629_800  # a twelfth of a year
_WEEKDAYS_PER_YEAR = 365.25 * 5 / 7
_NO_TIME = np.timedelta64(0, "s")
_SECOND = np.timedelta64(1, "s")
_HOUR = np.timedelta64(3_600, "s")
_DAY = np.timedelta64(86_400, "s")

_STEP_SAMPLE_SIZE = 200_000  # this many stamps are enough to find the typical step
# Dates count months if nearly all their steps are close to whole months, whose lengths differ by up to 8 %.
_MONTH_TOLERANCE = 0.1
_MIN_SHARE_OF_WHOLE_MONTHS = 0.9
_MAX_WEEKDAYS_BY_CHANCE = 10  # so few dates may all be weekdays by chance
_MIDNIGHT_JUMP_IN_DAYS = 0.75  # a time of day that goes back by more than this has passed midnight
# Summer time ends early on a Sunday in autumn, which is March or April in the southern hemisphere.
_CLOCK_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_SUNDAY = 6
_LATEST_CLOCK_CHANGE_HOUR = 3


def unwrap_midnight(times_of_day: np.ndarray, paths: np.ndarray, notes: list[str]) -> np.ndarray:
    """Return times of day with a day added for each midnight that their path has passed.

    `paths` holds the number of each row's path. If the latest row comes first, the days are subtracted.
    """
    changes = pd.Series(times_of_day / _DAY).groupby(paths).diff()
    direction = np.sign(np.sign(changes).sum()) or 1
    advances = direction * changes
    passes_midnight = (advances < -_MIDNIGHT_JUMP_IN_DAYS).astype(int)
    returns_over_midnight = (advances > _MIDNIGHT_JUMP_IN_DAYS).astype(int)
    days_passed = (passes_midnight - returns_over_midnight).groupby(paths).cumsum().to_numpy()
    if not days_passed.any():
        return times_of_day
    are_durations = np.nanmax(times_of_day / _DAY) > 1
    are_out_of_order = np.sum(advances < 0) > len(times_of_day) / 4
    if are_durations or are_out_of_order:
        return times_of_day
    notes.append("the times of day pass midnight")
    return times_of_day + (direction * days_passed).astype(int) * _DAY


def undo_clock_changes(local: np.ndarray, paths: np.ndarray, readings: np.ndarray, notes: list[str]) -> np.ndarray:
    """Return local dates with an hour added wherever summer time has ended, so that no hour comes twice.

    The start of summer time only leaves a hole, and is left as it is.

    Args:
        local: (n,), dates with no zone.
        paths: (n,), the number of each row's path.
        readings: (n, d), the state, which tells a repeated hour from a row that was written twice.
        notes: Receives a note for the user if the clock was set back.
    """
    changes = np.diff(local)
    if np.sum(changes < _NO_TIME) > len(local) / 2:  # the latest row comes first
        return undo_clock_changes(local[::-1], paths[::-1], readings[::-1], notes)[::-1]
    rows = np.flatnonzero((changes <= _NO_TIME) & (changes > -_HOUR) & (np.diff(paths) == 0)) + 1
    if not len(rows) or len(rows) > len(local) / 20:  # so many have another cause
        return local
    forward_changes = changes[changes > _NO_TIME]
    if not forward_changes.size:
        return local

    step = np.median(forward_changes)
    is_back_by_an_hour = np.abs(changes[rows - 1] + _HOUR - step) <= step / 2
    dates = pd.DatetimeIndex(local[rows])
    is_autumn_sunday = np.isin(dates.month, _CLOCK_CHANGE_MONTHS) & (dates.day_of_week == _SUNDAY)
    rows = rows[is_back_by_an_hour & is_autumn_sunday & (dates.hour <= _LATEST_CLOCK_CHANGE_HOUR)]
    # At a step of an hour the stamp merely repeats, as it does in a row that was written twice.
    readings_differ = (np.nan_to_num(readings[rows]) != np.nan_to_num(readings[rows - 1])).any(axis=1)
    rows = rows[readings_differ | (step < _HOUR)]
    if not len(rows):
        return local

    notes.append(f"the clock is set back by an hour on {local[rows[0]].astype('datetime64[D]')}, as summer time ends")
    is_set_back = np.isin(np.arange(len(local)), rows)
    return local + pd.Series(is_set_back).groupby(paths).cumsum().to_numpy() * _HOUR


def _count_times_of_day(dates: np.ndarray) -> int:
    """Return the number of distinct times of day among the dates."""
    return len(np.unique(dates - dates.astype("datetime64[D]")))


def local_or_utc(instants: np.ndarray, local: np.ndarray) -> np.ndarray:
    """Return the local dates if there is one a day at a fixed local hour, and otherwise the instants in UTC.

    In daily data, the day of 23 hours at the start of summer time is then a day like any other.
    """
    keeps_local_hour = _count_times_of_day(local) <= _count_times_of_day(instants)
    is_one_a_day = len(np.unique(local.astype("datetime64[D]"))) == len(np.unique(local))
    return local if keeps_local_hour and is_one_a_day else instants


def _are_whole_months(steps_in_seconds: np.ndarray) -> bool:
    """Return whether nearly all the steps are close to a whole number of months."""
    steps_in_months = steps_in_seconds / _SECONDS_PER_MONTH
    is_close = abs(steps_in_months - np.round(steps_in_months)) < _MONTH_TOLERANCE
    return bool(np.mean(is_close) > _MIN_SHARE_OF_WHOLE_MONTHS)


def _elapsed_weekdays(days: np.ndarray, unit: str | None) -> tuple[np.ndarray, str]:
    """Return the time since the first day with the weekends left out, and its unit."""
    num_weekdays = np.busday_count(days.min(), days).astype(float)
    if unit == "yr":
        return num_weekdays / _WEEKDAYS_PER_YEAR, unit
    unit = unit or "d"
    times = num_weekdays * _SECONDS_PER_UNIT["d"] / _SECONDS_PER_UNIT[unit]
    return times, "weekday" if unit == "d" else unit


def elapsed_times(stamps: np.ndarray, unit: str | None, notes: list[str]) -> tuple[np.ndarray, str]:
    """Return the time since the earliest stamp, and its unit.

    Monthly dates and weekdays count as evenly spaced. If `unit` is None, it is years for monthly dates, days for steps
    of a day or more, and otherwise seconds.
    """
    if unit is not None and unit not in _SECONDS_PER_UNIT:
        raise InputError(f"For dates, --time-unit must be one of {', '.join(_SECONDS_PER_UNIT)}, not {unit!r}.")
    distinct = stamps if (stamps[1:] > stamps[:-1]).all() else np.unique(stamps)
    steps = np.diff(distinct[:_STEP_SAMPLE_SIZE]) / _SECOND
    typical_step = float(np.median(steps)) if len(steps) else 1.0
    seconds = (stamps - distinct[0]) / _SECOND
    default_unit = "d" if typical_step >= _SECONDS_PER_UNIT["d"] else "s"

    if stamps.dtype.kind == "M" and default_unit == "d":
        days = stamps.astype("datetime64[D]")
        months = stamps.astype("datetime64[M]").astype(int)
        if len(np.unique(months)) == len(distinct) and _are_whole_months(steps):
            seconds = (months - months.min()) * _SECONDS_PER_UNIT["yr"] / 12
            default_unit = "yr"
            notes.append("the dates count months, each taken as a twelfth of a year")
        elif (
            typical_step == _SECONDS_PER_UNIT["d"]
            and len(np.unique(days)) == len(distinct) > _MAX_WEEKDAYS_BY_CHANCE
            and np.is_busday(days).all()
        ):
            notes.append("the dates are all weekdays, so Friday to Monday is one step")
            return _elapsed_weekdays(days, unit)
    unit = unit or default_unit
    return seconds / _SECONDS_PER_UNIT[unit], unit
