"""Dates in their usual spellings, as numbers in a stated unit."""

import re
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow
from pandas.tseries.api import guess_datetime_format

from jaxsde._data.arrays import plain_times
from jaxsde._data.reading import cells
from jaxsde._support.errors import InputError

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "yr": 365.25 * 86400}
# Hours ahead of UTC. Only the differences within one file matter.
_ZONES = {"Z": 0.0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONES |= {"EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "AEST": 10, "AEDT": 11, "ACST": 9.5, "ACDT": 10.5, "NZST": 12}
_ZONES |= {"NZDT": 13, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6}
_ZONES |= {"PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10}
PLAIN_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ][\d:.]+)?")
_NUMERIC = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b")


class Stamps(NamedTuple):
    """datetime64 or timedelta64, with NaT where missing."""

    instants: np.ndarray
    local: np.ndarray  # as the clock on the wall had them; the same array if no zone is stated


def _parse(text: pd.Series, layout: str) -> pd.Series:
    return pd.to_datetime(text, format=layout, errors="coerce")


def _hours_ahead(zone: str, zones: Iterable[str]) -> float:
    if found := re.fullmatch(r"(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?", zone):
        return float(found[1] + "1") * (int(found[2]) + int(found[3] or 0) / 60)
    if zone in _ZONES or len(set(zones)) == 1:
        return _ZONES.get(zone, 0.0)
    raise InputError(f"The dates are in several zones, and {zone!r} is not known here. Write offsets such as +02:00.")


def _without_zones(text: pd.Series) -> tuple[pd.Series, pd.Series | None]:
    """And each one's zone, if any has one."""
    pattern = rf"(?i)^(.*?\d:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?) ?([+-]\d\d:?\d*)?{cells.ZONE.pattern}?$"
    if not cells.share_matching(text, lambda cell: (own := re.match(pattern, cell)) and (own[2] or own[3])):
        return text, None
    local = text.str.replace(pattern, r"\1", regex=True)
    zones = text.str.replace(pattern, r"\2 \3", regex=True).where(local != text)
    return local, zones.str.strip().str.replace(" .*", "", regex=True)


def _instants(local: pd.Series, zones: pd.Series) -> pd.Series:
    names = list(zones.dropna().unique())
    if len(names) == 1 and "/" in names[0]:
        with suppress(KeyError, ValueError):
            return local.dt.tz_localize(names[0], ambiguous="infer").dt.tz_convert(None)
    hours = zones.map({name: _hours_ahead(name.upper(), names) for name in names}).astype(float).ffill().bfill()
    return local - pd.to_timedelta(hours, "h").astype("timedelta64[s]")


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
        if not text.str.contains("[ap]m", case=False).any():
            return _parse(text, "ISO8601")
        possible = text.str.match(r"\d{4}-(?:0?\d|1[0-2])-").fillna(False)
        return _parse(text.where(possible), "mixed")
    stamps = _parse(text, guess_datetime_format(first) or "mixed")
    return stamps if stamps.count() == text.count() else _parse(text, "mixed")


def _quarters(text: pd.Series) -> pd.Series:
    year, quarter = text.str.extract(r"(\d{4})")[0], text.str.extract(r"[qQ]([1-4])")[0]
    return _parse(year + quarter.map({"1": "-01", "2": "-04", "3": "-07", "4": "-10"}), "ISO8601")


def _times_of_day(text: pd.Series, first: str) -> pd.Series:
    if first.lower().endswith("m"):
        return _parse("2000-01-01 " + text, "mixed") - pd.Timestamp("2000-01-01")
    if first.count(":") == 1 and "." not in first:
        raise InputError(
            f"Times such as {first!r} may be hours or minutes. Write them as hh:mm:ss, or use --time none with --dt."
        )
    return pd.to_timedelta("00:" + text if first.count(":") == 1 else text, errors="coerce")


def parse_dates(column: pd.Series, day_first: bool | None, describe: Callable[[int], str]) -> Stamps:
    if column.dtype.kind in "mM":
        instants = plain_times(column)
        return Stamps(
            instants, plain_times(column.dt.tz_localize(None)) if getattr(column.dtype, "tz", None) else instants
        )
    if PLAIN_DATE.fullmatch(str(column.iloc[0])):
        with suppress(pyarrow.ArrowException):  # several times faster than pandas, and takes nothing else
            local = np.asarray(pyarrow.array(column).cast("timestamp[us]"))
            return Stamps(local, local)
    whole = cells.as_text(column)
    first = whole.dropna().iloc[0]
    text, zones = _without_zones(whole.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True) if "," in first else whole)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas' advice on formats; what does not parse is reported below
        try:
            if cells.CLOCK.fullmatch(first):
                stamps = _times_of_day(text, first.replace(",", "."))
            elif cells.QUARTER.fullmatch(first):
                stamps = _quarters(text)
            elif re.fullmatch(r"\d{4}[mM]\d\d", first):
                stamps = _parse(text.str.replace("[mM]", "-", regex=True), "ISO8601")
            else:
                stamps = _by_order(text, day_first) if _NUMERIC.match(first) else _general(text)
        except ValueError as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{describe(0)} begins dates of which only some have a zone. Give all one.") from None
    if (bad := (stamps.isna() & text.notna()).to_numpy()).any():
        row = int(np.argmax(bad))
        raise InputError(
            f"{describe(row)} holds {whole.iloc[row][:40]!r}, which is not a date like the others. Mend it."
        )
    local = plain_times(stamps)
    return Stamps(local if zones is None else plain_times(_instants(stamps, zones)), local)


def on_the_calendar(stamps: Stamps) -> np.ndarray:
    """Local dates if there is one a day at a fixed hour, so that a day of 23 hours is a day; or else the instants."""
    if stamps.local is stamps.instants:
        return stamps.instants
    instants, local = (len(np.unique(own - own.astype("datetime64[D]"))) for own in stamps)
    days = np.unique(stamps.local.astype("datetime64[D]"))
    return stamps.local if local <= instants and len(days) == len(np.unique(stamps.local)) else stamps.instants


def date_numbers(stamps: np.ndarray, unit: str | None, notes: list[str]) -> tuple[np.ndarray, str]:
    """Times from the first stamp, and their unit. Monthly and weekday calendars count as evenly spaced."""
    if unit is not None and unit not in SECONDS:
        raise InputError(f"For dates, --time-unit must be one of {', '.join(SECONDS)}, not {unit!r}.")
    distinct = stamps if (stamps[1:] > stamps[:-1]).all() else np.unique(stamps)
    gaps = np.diff(distinct[:200_000]) / np.timedelta64(1, "s")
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
