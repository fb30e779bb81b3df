"""The components of a date, from the year to the second, and the time stamps that they make together."""

from typing import NamedTuple

import numpy as np

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
LAST_SHORT_YEAR_OF_2000S = 68  # as in POSIX, the year 68 is 2068 and the year 69 is 1969
# Only within this range is a number taken for a year without a name that says so.
_EARLIEST_YEAR = 1500
_LATEST_YEAR = 2200


class Component(NamedTuple):
    """What is known of one component of a date.

    Attributes:
        name_pattern: Matches the names, in lower case, that a column of it can have.
        minimum: Its least value.
        maximum: Its greatest whole value.
        seconds: Its length in seconds, or 0 if that varies.
    """

    name_pattern: str
    minimum: int
    maximum: int
    seconds: int


COMPONENTS = {
    "year": Component("years?|yr|yyyy|yy|jahr|annee", 1, 9999, 0),
    "quarter": Component("quarter|qtr", 1, 4, 0),
    "month": Component("month|mon|mo|mm|mnth|monat", 1, 12, 0),
    "doy": Component("doy|day.?of.?(?:the.)?year|yday|jday|julian.?day", 1, 366, 86_400),  # the day of the year
    "day": Component("day|dy|dd|da|dom|tag", 1, 31, 86_400),
    "hour": Component("hours?|hr|hh|stunde", 0, 24, 3_600),
    "minute": Component("minutes?|min|mn|mi|mm", 0, 59, 60),
    "second": Component("seconds?|sec|ss", 0, 60, 1),
}
_MAY_HAVE_FRACTIONS = ("second", "hour", "doy")


def could_be(kind: str, values: np.ndarray) -> bool:
    """Return whether the finite values, of which there must be some, are all valid as a component such as "month"."""
    values = values[np.isfinite(values)]
    if not len(values):
        return False
    if kind not in _MAY_HAVE_FRACTIONS and not (values == np.round(values)).all():
        return False
    component = COMPONENTS[kind]
    return bool(component.minimum <= values.min() and values.max() < component.maximum + 1)


def are_plausible_years(values: np.ndarray) -> bool:
    """Return whether all the values, but for NaN, are years that a record of measurements could have."""
    return bool(_EARLIEST_YEAR <= np.nanmin(values) <= np.nanmax(values) <= _LATEST_YEAR)


def stamps_from_components(components: dict[str, np.ndarray]) -> np.ndarray:
    """Return the time stamp of each row from the values of its components, by their keys in `COMPONENTS`.

    With a year these are dates, with NaT where a day is not in its month. Without one they are durations.
    """
    num_rows = len(next(iter(components.values())))
    seconds = sum(
        (values - COMPONENTS[kind].minimum) * COMPONENTS[kind].seconds
        for kind, values in components.items()
        if COMPONENTS[kind].seconds
    )
    offset = (np.round(seconds * 1e6) + np.zeros(num_rows)).astype("timedelta64[us]")
    if "year" not in components:
        return offset

    year = components["year"]
    century = np.where(year > LAST_SHORT_YEAR_OF_2000S, 1900, 2000)
    year = np.where(year < 100, year + century, year)
    first_month_of_quarter = 3 * components.get("quarter", 1) - 2
    months_since_1970 = (year - 1970) * 12 + components.get("month", first_month_of_quarter) - 1
    month_start = months_since_1970.astype("timedelta64[M]") + np.datetime64(0, "M")

    day_of_month = components.get("day", np.ones(num_rows))
    day = month_start + (day_of_month - 1).astype("timedelta64[D]")
    is_in_month = day.astype("datetime64[M]") == month_start
    return np.where(is_in_month, month_start + offset, np.datetime64("NaT", "us"))
