"""The parsing of dates and times of day from text, in their usual spellings and with their time zones."""

import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow
from pandas.tseries.api import guess_datetime_format

from jaxsde._data.arrays import plain_times
from jaxsde._data.reading import cells
from jaxsde._data.reading.columns import CellLabeller, as_text, has_time_dtype, share_matching
from jaxsde._data.reading.date_components import LAST_SHORT_YEAR_OF_2000S
from jaxsde._support.errors import InputError

# Hours ahead of UTC. Only the differences within one file matter.
_ZONES = {"Z": 0.0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONES |= {"EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "AEST": 10, "AEDT": 11, "ACST": 9.5, "ACDT": 10.5, "NZST": 12}
_ZONES |= {"NZDT": 13, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6}
_ZONES |= {"PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10}

# An ISO 8601 date, perhaps with a time of day, and with no zone.
PLAIN_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ][\d:.]+)?")
# A date such as 01/02/2024. The groups are the first number, the separator, the second number and the year.
_YEAR_LAST_DATE = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b")
# Three groups: all up to the end of a time of day, an offset such as +02:00, and the name of a zone.
_TIME_AND_ZONE = rf"(?i)^(.*?\d:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?) ?([+-]\d\d:?\d*)?{cells.ZONE.pattern}?$"


class Stamps(NamedTuple):
    """The time stamp of each row, as datetime64 or timedelta64, with NaT where it is missing.

    Attributes:
        instants: The stamps in UTC, if they state a zone.
        local: The stamps as the clock on the wall had them. If no zone is stated, the very same array as `instants`.
    """

    instants: np.ndarray
    local: np.ndarray

    @property
    def has_zone(self) -> bool:
        """Whether the stamps state a time zone."""
        return self.local is not self.instants


def _parse(text: pd.Series, date_format: str) -> pd.Series:
    """Parse dates in one of pandas' formats, with NaT where that fails."""
    return pd.to_datetime(text, format=date_format, errors="coerce")


def _hours_ahead(zone: str, all_zones: Iterable[str]) -> float:
    """Return the hours by which a zone is ahead of UTC. An unknown zone counts as UTC, if it is the file's only one."""
    offset = re.fullmatch(r"(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?", zone)
    if offset:
        sign = -1.0 if offset[1] == "-" else 1.0
        return sign * (int(offset[2]) + int(offset[3] or 0) / 60)
    if zone in _ZONES or len(set(all_zones)) == 1:
        return _ZONES.get(zone, 0.0)
    raise InputError(f"The dates are in several zones, and {zone!r} is not known here. Write offsets such as +02:00.")


def _has_zone(cell: str) -> bool:
    """Return whether a cell ends in a time of day with an offset or the name of a zone."""
    match = re.match(_TIME_AND_ZONE, cell)
    return bool(match and (match[2] or match[3]))


def _split_off_zones(text: pd.Series) -> tuple[pd.Series, pd.Series | None]:
    """Return the dates without their zones, and the zone of each, or None if none has one."""
    if not share_matching(text, _has_zone):
        return text, None
    local = text.str.replace(_TIME_AND_ZONE, r"\1", regex=True)
    offsets_and_names = text.str.replace(_TIME_AND_ZONE, r"\2 \3", regex=True).where(local != text)
    zones = offsets_and_names.str.strip().str.replace(" .*", "", regex=True)  # of both, the offset is taken
    return local, zones


def _to_utc(local: pd.Series, zones: pd.Series) -> pd.Series:
    """Convert local dates to UTC. A row that states no zone is in that of the row before it."""
    names = list(zones.dropna().unique())
    if len(names) == 1 and "/" in names[0]:  # a place, such as Europe/Berlin, whose offset changes with the season
        with suppress(KeyError, ValueError):
            return local.dt.tz_localize(names[0], ambiguous="infer").dt.tz_convert(None)
    hours_by_zone = {name: _hours_ahead(name.upper(), names) for name in names}
    hours = zones.map(hours_by_zone).astype(float).ffill().bfill()
    return local - pd.to_timedelta(hours, "h").astype("timedelta64[s]")


def _with_century(match: re.Match[str]) -> str:
    """Return a date with a year of four digits, from a match whose groups are its day and month, and its short year."""
    century = "19" if match[2] > str(LAST_SHORT_YEAR_OF_2000S) else "20"
    return match[1] + century + match[2]


def _parse_year_last(text: pd.Series, day_first: bool | None) -> pd.Series:
    """Parse dates such as 01/02/2024. If `day_first` is None, the order that makes more of them valid is taken."""
    with_full_years = text.str.replace(r"^(\d\d?[-/.]\d\d?[-/.])(\d\d)\b", _with_century, regex=True)
    orders_to_try = (True, False) if day_first is None else (day_first,)
    candidates = []
    for is_day_first in orders_to_try:
        # With the year first, pandas cannot swap the day and the month.
        year_first = r"\4-\3-\1" if is_day_first else r"\4-\1-\3"
        candidates.append(_parse_general(with_full_years.str.replace(_YEAR_LAST_DATE, year_first, regex=True)))
    best = max(candidates, key=lambda stamps: stamps.count())
    if any(stamps.count() == best.count() and not stamps.equals(best) for stamps in candidates):
        raise InputError(
            f"In dates such as {text.dropna().iloc[0]!r} either the day or the month may come first. "
            "Say which: --day-first or --month-first."
        )
    return best


def _parse_general(text: pd.Series) -> pd.Series:
    """Parse dates that begin with the year or spell out the month."""
    first_cell = text.dropna().iloc[0]
    if re.match(r"\d{4}[-/.]\d\d?[-/.]\d", first_cell):
        text = text.str.replace(r"^(\d{4})[/.](\d\d?)[/.]", r"\1-\2-", regex=True)
        if not text.str.contains("[ap]m", case=False).any():
            return _parse(text, "ISO8601")
        # The lenient parser would take a month above 12 for the day.
        has_valid_month = text.str.match(r"\d{4}-(?:0?\d|1[0-2])-").fillna(False)
        return _parse(text.where(has_valid_month), "mixed")
    stamps = _parse(text, guess_datetime_format(first_cell) or "mixed")
    return stamps if stamps.count() == text.count() else _parse(text, "mixed")


def _parse_quarters(text: pd.Series) -> pd.Series:
    """Parse quarters such as 2024Q2, each as its first day."""
    year = text.str.extract(r"(\d{4})")[0]
    quarter = text.str.extract(r"[qQ]([1-4])")[0]
    return _parse(year + quarter.map({"1": "-01", "2": "-04", "3": "-07", "4": "-10"}), "ISO8601")


def _parse_times_of_day(text: pd.Series, first_cell: str) -> pd.Series:
    """Parse times of day or durations, in the form of `first_cell`, as the time since midnight."""
    if first_cell.lower().endswith("m"):  # am or pm, which pandas reads only after a date
        return _parse("2000-01-01 " + text, "mixed") - pd.Timestamp("2000-01-01")
    if first_cell.count(":") == 1:
        if "." not in first_cell:
            raise InputError(
                f"Times such as {first_cell!r} may be hours or minutes. Write them as hh:mm:ss, or use --time none "
                "with --dt."
            )
        text = "00:" + text  # only seconds have decimals, so these are minutes and seconds
    return pd.to_timedelta(text, errors="coerce")


def _parse_like(text: pd.Series, first_cell: str, day_first: bool | None) -> pd.Series:
    """Parse text without zones in the spelling that `first_cell` shows, with NaT where that fails."""
    if cells.CLOCK.fullmatch(first_cell):
        return _parse_times_of_day(text, first_cell.replace(",", "."))
    if cells.QUARTER.fullmatch(first_cell):
        return _parse_quarters(text)
    if re.fullmatch(r"\d{4}[mM]\d\d", first_cell):
        return _parse(text.str.replace("[mM]", "-", regex=True), "ISO8601")
    if _YEAR_LAST_DATE.match(first_cell):
        return _parse_year_last(text, day_first)
    return _parse_general(text)


def parse_dates(column: pd.Series, day_first: bool | None, label_cell: CellLabeller) -> Stamps:
    """Return the time stamps in a column of dates or times of day.

    Args:
        column: Text, or pandas' dates or durations.
        day_first: Whether 01/02/2024 is in February. None decides from the column.
        label_cell: Names a row's cell, for the message about one that is no date.
    """
    if has_time_dtype(column):
        instants = plain_times(column)
        if getattr(column.dtype, "tz", None):
            return Stamps(instants, plain_times(column.dt.tz_localize(None)))
        return Stamps(instants, instants)
    if PLAIN_DATE.fullmatch(str(column.iloc[0])):
        with suppress(pyarrow.ArrowException):  # several times faster than pandas, and takes no other spelling
            local = np.asarray(pyarrow.array(column).cast("timestamp[us]"))
            return Stamps(local, local)

    original_text = as_text(column)
    first_cell = original_text.dropna().iloc[0]
    text = original_text
    if "," in first_cell:  # the seconds may have a decimal comma
        text = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    text, zones = _split_off_zones(text)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas' advice on formats; what does not parse is reported below
        try:
            stamps = _parse_like(text, first_cell, day_first)
        except InputError:
            raise
        except ValueError:
            raise InputError(f"{label_cell(0)} begins dates of which only some have a zone. Give all one.") from None
    is_invalid = (stamps.isna() & text.notna()).to_numpy()
    if is_invalid.any():
        row = int(np.argmax(is_invalid))
        raise InputError(
            f"{label_cell(row)} holds {original_text.iloc[row][:40]!r}, which is not a date like the others. Mend it."
        )
    local = plain_times(stamps)
    if zones is None:
        return Stamps(local, local)
    return Stamps(plain_times(_to_utc(stamps, zones)), local)
