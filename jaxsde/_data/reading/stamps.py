"""The time of each row, from one column or from several, as numbers, dates or digits packed together."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsde._data.arrays import seconds_since_1970
from jaxsde._data.reading import cells
from jaxsde._data.reading.dates import Stamps, date_numbers, on_the_calendar, parse_dates
from jaxsde._data.reading.table import Table, bare, unit_in
from jaxsde._support.errors import InputError

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# The parts of a time: their names, their least and greatest values, and their length in seconds where that is fixed.
_PARTS = {
    "year": ("years?|yr|yyyy|yy|jahr|annee", 1, 9999, 0),
    "quarter": ("quarter|qtr", 1, 4, 0),
    "month": ("month|mon|mo|mm|mnth|monat", 1, 12, 0),
    "doy": ("doy|day.?of.?(?:the.)?year|yday|jday|julian.?day", 1, 366, 86_400),
    "day": ("day|dy|dd|da|dom|tag", 1, 31, 86_400),
    "hour": ("hours?|hr|hh|stunde", 0, 24, 3_600),
    "minute": ("minutes?|min|mn|mi|mm", 0, 59, 60),
    "second": ("seconds?|sec|ss", 0, 60, 1),
}
_PACKED = {6: "yyyymm", 7: "yyyyddd", 8: "yyyymmdd", 10: "yyyymmddhh", 12: "yyyymmddhhmm", 14: "yyyymmddhhmmss"}
_YEARS = 1500, 2200
_SECOND, _HOUR, _DAY = (np.timedelta64(size, "s") for size in (1, 3_600, 86_400))


class Times(NamedTuple):
    values: np.ndarray
    unit: str
    dates: np.ndarray | None = None  # in seconds since 1970


def _is_clock(column: pd.Series) -> bool:
    return column.dtype.kind not in "iufbmM" and cells.share_matching(column, cells.CLOCK.fullmatch) > 0.5


def _part_values(table: Table, index: int) -> np.ndarray:
    """Months and quarters may be named."""
    if len(values := table.plain(index)) or table.columns[index].dtype.kind in "iufbmM":
        return values
    numbers = {name: k + 1 for names in (MONTHS, ("q1", "q2", "q3", "q4")) for k, name in enumerate(names)}
    text = cells.as_text(table.columns[index])
    values = text.str.lower().str[:3].map(numbers).to_numpy(dtype=float, na_value=np.nan)
    return values if (np.isnan(values) == text.isna()).all() else values[:0]


def _fits(part: str, values: np.ndarray) -> bool:
    values, (_, least, most, _) = values[np.isfinite(values)], _PARTS[part]
    whole = part in ("second", "hour", "doy") or (values == np.round(values)).all()
    return bool(len(values) and whole and least <= values.min() and values.max() < most + 1)


def _holds_days(table: Table, index: int) -> bool:
    column = table.columns[index]
    if column.dtype.kind == "M":
        return not any((column[rows].dropna().dt.normalize() < column[rows].dropna()).any() for rows in np.s_[:99, :])
    if len(values := table.whole(index)):
        return "date" in table.names[index].lower() and _unpacked(values[:1000], "yyyymmdd") is not None
    if not cells.is_dates(column) or _is_clock(column):
        return False
    return cells.share_matching(column, lambda cell: re.search(r"\d:\d", cell.removesuffix("00:00:00"))) == 0


def named_parts(table: Table, among: Sequence[int]) -> dict[str, int]:
    """The columns that could be parts of a time, by what they are called and what they hold."""
    parts: dict[str, int] = {}
    for index in among:
        name = bare(table.names[index]).lstrip("#")
        kinds = [kind for kind, own in _PARTS.items() if re.fullmatch(own[0], name) and kind not in parts]
        kinds += ["doy"] * ("day" in kinds)
        kind = next((kind for kind in kinds if _fits(kind, _part_values(table, index))), None)
        if kind is None and _holds_days(table, index):
            kind = "date"
        elif kind is None and (
            _is_clock(table.columns[index])
            or re.fullmatch("time|hhmm(?:ss)?|hour", name)
            and _clock_digits(table.whole(index))
        ):
            kind = "clock"
        if kind is not None:
            parts.setdefault(kind, index)
    return parts


def _chained(parts: dict[str, int]) -> dict[str, int]:
    """Those that together make one time, each a division of the one before."""
    finer = {
        "": "date year doy hour",
        "year": "doy month quarter",
        "month": "day",
        "hour": "minute",
        "minute": "second",
    }
    finer |= dict.fromkeys(("date", "doy", "day"), "clock hour")
    chain, last = {}, ""
    if "day" in parts:  # of its month; or with no month, of its year
        parts = (
            {kind: own for kind, own in parts.items() if kind != "doy"}
            if "month" in parts
            else parts | {"doy": parts["day"]}
        )
    while last := next((kind for kind in finer.get(last, "").split() if kind in parts), ""):
        chain[last] = parts[last]
    return chain


def _unnamed_parts(table: Table, among: Sequence[int]) -> dict[str, int]:
    """A year, and after it the columns that go on dividing it, from the slowest to the fastest."""
    years = [k for k in among if len(own := table.whole(k)) and _YEARS[0] <= own.min() and own.max() <= _YEARS[1]]
    if not years:
        return {}
    parts, stamp = {"year": years[0]}, table.plain(years[0])
    rest = [k for k in among if k != years[0] and len(table.whole(k))]
    for index in sorted(rest, key=lambda k: np.count_nonzero(np.diff(table.plain(k)))):
        kinds = {"year": ("month", "doy"), "month": ("day",), "day": ("hour",), "doy": ("hour",), "hour": ("minute",)}
        values = table.plain(index)
        kind = next((own for own in kinds.get([*parts][-1], ("second",)) if _fits(own, values)), None)
        finer = stamp * 400 + values
        if kind is None or kind in parts or np.diff(stamp).all() or np.mean(np.diff(finer) < 0) > 0.05:
            break
        parts[kind], stamp = index, finer
    return parts


def split_time(table: Table, among: Sequence[int]) -> dict[str, int]:
    """The columns over which the time is split, if it is."""
    parts = _chained(named_parts(table, among))
    if not any(table.names[k] for k in among):
        parts = parts if len(parts) > 1 else _unnamed_parts(table, among[:6])
    return parts if len(parts) > 1 else {}


def given_parts(table: Table, chosen: Sequence[int]) -> dict[str, int]:
    for parts in (_chained(named_parts(table, chosen)), _unnamed_parts(table, chosen)):
        if len(parts) == len(chosen):
            return parts
    raise InputError(
        f"{' and '.join(map(table.label, chosen))} do not make a time together. Name them year, quarter, month, day, "
        "doy, date, hour, minute or second, with none left out between; or give one column."
    )


def _from_parts(parts: dict[str, np.ndarray]) -> np.ndarray:
    """NaT where a day is not in its month."""
    seconds = sum((own - _PARTS[kind][1]) * _PARTS[kind][3] for kind, own in parts.items() if _PARTS[kind][3])
    offset = (np.round(seconds * 1e6) + np.zeros(len(next(iter(parts.values()))))).astype("timedelta64[us]")
    if "year" not in parts:
        return offset
    year = np.where(parts["year"] < 100, parts["year"] + np.where(parts["year"] > 68, 1900, 2000), parts["year"])
    months = (year - 1970) * 12 + parts.get("month", 3 * parts.get("quarter", 1) - 2) - 1
    start = months.astype("timedelta64[M]") + np.datetime64(0, "M")
    day = start + (parts.get("day", 1) - 1 + 0 * months).astype("timedelta64[D]")
    return np.where(day.astype("datetime64[M]") == start, start + offset, np.datetime64("NaT", "us"))


def _unpacked(values: np.ndarray, layout: str) -> np.ndarray | None:
    """Stamps, if every number is one in a layout such as yyyymmdd."""
    parts, place = dict[str, np.ndarray](), len(layout)
    for letters in re.findall("y+|m+|d+|h+|s+", layout):
        place -= len(letters)
        month = "minute" if "hour" in parts else "month"
        kind = {"y": "year", "m": month, "d": "doy" if letters == "ddd" else "day", "h": "hour", "s": "second"}[
            letters[0]
        ]
        digits = values // 10.0**place if place else values
        parts[kind] = digits % 10 ** len(letters) if parts else digits
    present = np.isfinite(values)
    if (
        not all(_fits(kind, own) or kind == "year" and len(layout) == 6 for kind, own in parts.items())
        or (parts.get("second", values * 0) >= 60).any()
    ):
        return None
    if layout.startswith("yyyy") and not _YEARS[0] <= np.nanmin(parts["year"]) <= np.nanmax(parts["year"]) <= _YEARS[1]:
        return None
    with np.errstate(invalid="ignore"):
        stamps = _from_parts(parts)
    return None if np.isnat(stamps[present]).any() else stamps


def _clock_digits(values: np.ndarray) -> str:
    """hhmm or hhmmss, if these could be."""
    if not len(values) or not 100 <= np.nanmax(values) <= 240_000:
        return ""
    layout = "hhmm" if np.nanmax(values) <= 2400 and not (values % 1 > 0).any() else "hhmmss"
    return layout if _unpacked(values[:2000], layout) is not None else ""


def _evenness(values: np.ndarray) -> float:
    steps = np.abs(np.diff(values[np.isfinite(values)][:20_000]))
    steps = steps[steps > 0]
    return float(np.mean(np.abs(steps - np.median(steps)) < 0.02 * np.median(steps))) if len(steps) else 0.0


def _packed(values: np.ndarray, name: str) -> tuple[np.ndarray, str] | None:
    """Digits are taken for a stamp only if that evens the steps out, or their name or number leaves no doubt."""
    some = values[:: max(1, len(values) // 2000)]
    if len(some := some[np.isfinite(some)]) < 2 or not 0 <= some.min() < some.max() < 1e14:
        return None
    dated, digits = bool(re.search("date|yy", name, re.I)), len(str(int(some.max())))
    layouts = [_PACKED.get(digits, ""), "yymmdd" * (digits == 6 and dated), _clock_digits(some)]
    for layout in (own for own in layouts if own and _unpacked(some, own) is not None):
        if (stamps := _unpacked(values, layout)) is None:
            continue
        numbers = np.where(
            np.isnat(stamps),
            np.nan,
            stamps.astype("datetime64[M]" if layout == "yyyymm" else stamps.dtype).astype(float),
        )
        # By chance, a third of all two-digit endings would be no minute or second.
        telling = len(np.unique(some % 100 // 1)) > 20 and np.ptp(some) > 500 and _evenness(values) < 1
        evener = _evenness(numbers) > _evenness(values)
        if evener or telling or layout[0] == "y" and (dated or digits >= 12 or digits == 8 and len(some) > 31):
            return stamps, layout
    return None


def is_dated(table: Table, index: int) -> bool:
    """Whether a column holds dates or times of day, or digits that can be nothing else."""
    if table.columns[index].dtype.kind not in "iuf":
        return cells.is_dates(table.columns[index])
    some = table.columns[index].iloc[:200].dropna().to_numpy(dtype=float)
    layout = _PACKED.get(len(f"{some.max():.0f}"), "") if len(some) > 3 and (some % 1 == 0).all() else ""
    return len(layout) >= 12 and _unpacked(some, layout) is not None


def _stamps(table: Table, index: int, day_first: bool | None, layout: str = "") -> Stamps | None:
    """None for plain numbers."""
    if cells.is_dates(table.columns[index]):
        return parse_dates(table.columns[index], day_first, table.describer(index))
    values = table.numbers(index)
    found = (_unpacked(values, layout), layout) if layout else _packed(values, table.names[index])
    if found is None or found[0] is None:
        return None
    table.notes.append(f"the digits of {table.label(index)} were read as {found[1]}")
    return Stamps(found[0], found[0])


def _joined(table: Table, parts: dict[str, int], day_first: bool | None) -> Stamps:
    numbers = {kind: _part_values(table, index) for kind, index in parts.items() if kind in _PARTS}
    with np.errstate(invalid="ignore"):
        total = _from_parts(numbers) if numbers else np.zeros(table.size, "timedelta64[us]")
    if (bad := np.isnat(total) & np.isfinite(sum(numbers.values()))).any():
        raise InputError(
            f"{table.describer(parts['day'])(int(np.argmax(bad)))} is a day that its month lacks. Mend it."
        )
    for kind in sorted({"date", "clock"} & set(parts)):
        index = parts[kind]
        if kind == "clock" and not len(table.plain(index)):  # beside a date, 09:30 can only be hours and minutes
            table.columns[index] = cells.as_text(table.columns[index]).str.replace(
                r"^(\d+:\d\d)$", r"\1:00", regex=True
            )
        own = _stamps(table, index, day_first, "yyyymmdd" if kind == "date" else _clock_digits(table.plain(index)))
        if own is None:
            raise InputError(f"Not all of {table.label(index)} is a {kind} like its first rows. Mend it.")
        total = own.local + total
    return Stamps(total, total)


def _past_midnight(times: np.ndarray, paths: np.ndarray, notes: list[str]) -> np.ndarray:
    """For times of day alone."""
    changes = pd.Series(times / _DAY).groupby(paths).diff()
    way = np.sign(np.sign(changes).sum()) or 1
    passed = (1 * (way * changes < -0.75) - (way * changes > 0.75)).groupby(paths).cumsum().to_numpy()
    if not passed.any() or np.nanmax(times / _DAY) > 1 or np.sum(way * changes < 0) > len(times) / 4:
        return times
    notes.append("the times of day pass midnight")
    return times + (way * passed).astype(int) * _DAY


def _past_clock_changes(local: np.ndarray, paths: np.ndarray, readings: np.ndarray, notes: list[str]) -> np.ndarray:
    """Where summer time ends, an hour of local stamps comes twice. Its start only leaves a hole."""
    changes = np.diff(local)
    if np.sum(changes < 0 * _SECOND) > len(local) / 2:
        return _past_clock_changes(local[::-1], paths[::-1], readings[::-1], notes)[::-1]
    rows = np.flatnonzero((changes <= 0 * _SECOND) & (changes > -_HOUR) & (np.diff(paths) == 0)) + 1
    if not len(rows) or len(rows) > len(local) / 20 or not (forward := changes[changes > 0 * _SECOND]).size:
        return local
    step, when = np.median(forward), pd.DatetimeIndex(local[rows])
    by_an_hour = np.abs(changes[rows - 1] + _HOUR - step) <= step / 2
    rows = rows[by_an_hour & np.isin(when.month, (3, 4, 9, 10, 11)) & (when.day_of_week == 6) & (when.hour <= 3)]
    rows = rows[(np.nan_to_num(readings[rows]) != np.nan_to_num(readings[rows - 1])).any(axis=1) | (step < _HOUR)]
    if not len(rows):
        return local
    notes.append(f"the clock is set back by an hour on {local[rows[0]].astype('datetime64[D]')}, as summer time ends")
    return local + pd.Series(np.isin(np.arange(len(local)), rows)).groupby(paths).cumsum().to_numpy() * _HOUR


def read_times(
    table: Table,
    time: int | dict[str, int],
    paths: np.ndarray,
    readings: np.ndarray,
    day_first: bool | None,
    unit: str | None,
) -> Times:
    """`time` is a column, or the parts."""
    stamps = _stamps(table, time, day_first) if isinstance(time, int) else _joined(table, time, day_first)
    if stamps is None:
        assert isinstance(time, int)
        return Times(table.numbers(time), unit or table.units.get(time) or unit_in(table.names[time]))
    present = ~np.isnat(stamps.instants)
    if not present.any():
        raise InputError("Too few points: no row has a time. Check --time.")
    if stamps.local is stamps.instants and (stamps.local[1:] > stamps.local[:-1]).all():
        known = stamps.local
    elif stamps.local is not stamps.instants:
        known = on_the_calendar(Stamps(stamps.instants[present], stamps.local[present]))
    elif stamps.local.dtype.kind == "m":
        known = _past_midnight(stamps.local[present], paths[present], table.notes)
    else:
        known = _past_clock_changes(stamps.local[present], paths[present], readings[present], table.notes)
    if present.all():
        return Times(*date_numbers(known, unit, table.notes), seconds_since_1970(known))
    values, seconds = np.full((2, table.size), np.nan)
    values[present], unit = date_numbers(known, unit, table.notes)
    if (dates := seconds_since_1970(known)) is None:
        return Times(values, unit)
    seconds[present] = dates
    return Times(values, unit, seconds)
