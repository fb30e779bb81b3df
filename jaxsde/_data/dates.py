"""Dates in their usual spellings, as numbers in a stated unit."""

import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from jaxsde._data import cells
from jaxsde._data.arrays import plain_times
from jaxsde._errors import InputError

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "yr": 365.25 * 86400}
_NUMERIC = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b")


def _parse(text: pd.Series, layout: str) -> pd.Series:
    return pd.to_datetime(text, format=layout, errors="coerce", utc=True)


def _by_order(text: pd.Series, day_first: bool | None) -> pd.Series:
    """Dates such as 01/02/2024. Each reading is rewritten with the year first, where pandas cannot swap the others."""
    full = text.str.replace(
        r"^(\d\d?[-/.]\d\d?[-/.])(\d\d)\b", lambda m: m[1] + ("19" if m[2] > "68" else "20") + m[2], regex=True
    )
    readings = {
        first: _general(full.str.replace(_NUMERIC, r"\4-\3-\1" if first else r"\4-\1-\3", regex=True))
        for first in ((True, False) if day_first is None else (day_first,))
    }
    best = max(readings.values(), key=lambda stamps: stamps.count())
    if any(stamps.count() == best.count() and not stamps.equals(best) for stamps in readings.values()):
        raise InputError(
            f"In dates such as {text.dropna().iloc[0]!r} either the day or the month may come first. "
            "Say which: --day-first or --month-first."
        )
    return best


def _general(text: pd.Series) -> pd.Series:
    first = text.dropna().iloc[0]
    if re.match(r"\d{4}[-/.]\d\d?[-/.]\d", first):
        text = text.str.replace(r"^(\d{4})[/.](\d\d?)[/.]", r"\1-\2-", regex=True)
        if not text.str.contains("[ap]m|utc|gmt", case=False).any():
            return _parse(text, "ISO8601")
        possible = text.str.match(r"\d{4}-(?:0?\d|1[0-2])-").fillna(False)
        return _parse(text.where(possible), "mixed")
    stamps = _parse(text, guess_datetime_format(first) or "mixed")
    return stamps if stamps.count() == text.count() else _parse(text, "mixed")


def parse_dates(column: pd.Series, day_first: bool | None, describe: Callable[[int], str]) -> np.ndarray:
    """datetime64 or timedelta64, with NaT where missing."""
    if column.dtype.kind in "mM":
        return plain_times(column)
    text = cells.as_text(column).str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    first = text.dropna().iloc[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas' advice on formats; what does not parse is reported below
        if cells.CLOCK.fullmatch(first) and not first.lower().endswith("m"):
            if first.count(":") == 1 and "." not in first:
                raise InputError(
                    f"Times such as {first!r} may be hours or minutes. Write them as hh:mm:ss, or use --dt."
                )
            stamps = pd.to_timedelta(text, errors="coerce")
        elif re.fullmatch(r"\d{4}-q\d", first, re.I):
            stamps = _parse(
                text.str.replace(r"[qQ]([1-4])", lambda m: f"{3 * int(m[1]) - 2:02d}", regex=True), "ISO8601"
            )
        else:
            stamps = _by_order(text, day_first) if _NUMERIC.match(first) else _general(text)
    if (bad := (stamps.isna() & text.notna()).to_numpy()).any():
        row = int(np.argmax(bad))
        raise InputError(
            f"{describe(row)} holds {text.iloc[row][:40]!r}, which is not a date like the others. Mend it."
        )
    return plain_times(stamps)


def date_numbers(stamps: np.ndarray, unit: str | None, notes: list[str]) -> tuple[np.ndarray, str]:
    """Times from the first stamp, and their unit. Monthly and weekday calendars count as evenly spaced."""
    if unit is not None and unit not in SECONDS:
        raise InputError(f"For dates, --time-unit must be one of {', '.join(SECONDS)}, not {unit!r}.")
    distinct = np.unique(stamps)
    gaps = np.diff(distinct) / np.timedelta64(1, "s")
    typical = float(np.median(gaps)) if len(gaps) else 1.0
    seconds, natural = (stamps - distinct[0]) / np.timedelta64(1, "s"), "d" if typical >= SECONDS["d"] else "s"
    if stamps.dtype.kind == "M" and natural == "d":
        days, months = stamps.astype("datetime64[D]"), stamps.astype("datetime64[M]").astype(int)
        if (
            len(np.unique(months)) == len(distinct)
            and np.mean(abs(gaps / 2_629_800 - np.round(gaps / 2_629_800)) < 0.1) > 0.9
        ):
            seconds, natural = (months - months.min()) * SECONDS["yr"] / 12, "yr"
            notes.append("the dates count months, each taken as a twelfth of a year")
        elif typical == SECONDS["d"] and len(np.unique(days)) == len(distinct) > 10 and np.is_busday(days).all():
            notes.append("the dates are all weekdays, so Friday to Monday is one step")
            count = np.busday_count(days.min(), days).astype(float)
            if unit == "yr":
                return count / (365.25 * 5 / 7), unit
            return count * SECONDS["d"] / SECONDS[unit or "d"], "weekday" if unit in (None, "d") else str(unit)
    return seconds / SECONDS[unit or natural], unit or natural
