"""Dates and times of day whose digits are packed into one number, such as 20240131 or 093000.

A layout, such as "yyyymmdd" or "hhmmss", says what each digit means.
"""

import re

import numpy as np

from jaxsde._data.reading.date_components import are_plausible_years, could_be, stamps_from_components

LAYOUT_BY_LENGTH = {
    6: "yyyymm",
    7: "yyyyddd",
    8: "yyyymmdd",
    10: "yyyymmddhh",
    12: "yyyymmddhhmm",
    14: "yyyymmddhhmmss",
}
UNMISTAKABLE_LENGTH = 12  # numbers of so many digits are not all valid dates by chance

_SAMPLE_SIZE = 2000  # a layout is tried on this many numbers before it is tried on all
_EVENNESS_SAMPLE_SIZE = 20_000
_MAX_JITTER = 0.02  # a step this close to the median, relatively, counts as equal to it
# Two fifths of all two-digit endings are no minute or second. So this many distinct valid ones, over a range of several
# hundreds, are no accident.
_MAX_ENDINGS_BY_CHANCE = 20
_MAX_RANGE_BY_CHANCE = 500


def _split_digits(values: np.ndarray, layout: str) -> dict[str, np.ndarray]:
    """Return the components that the digits stand for. The last one keeps any decimals."""
    components: dict[str, np.ndarray] = {}
    digits_to_the_right = len(layout)
    for letters in re.findall("y+|m+|d+|h+|s+", layout):
        digits_to_the_right -= len(letters)
        kind_by_letter = {
            "y": "year",
            "m": "minute" if "hour" in components else "month",
            "d": "doy" if letters == "ddd" else "day",
            "h": "hour",
            "s": "second",
        }
        leading_digits = values // 10.0**digits_to_the_right if digits_to_the_right else values
        # The first component keeps any surplus digits, so that it falls out of its range.
        is_first = not components
        components[kind_by_letter[letters[0]]] = leading_digits if is_first else leading_digits % 10 ** len(letters)
    return components


def unpack(values: np.ndarray, layout: str) -> np.ndarray | None:
    """Return the time stamps that the numbers stand for in this layout, or None if any of them is not valid."""
    components = _split_digits(values, layout)
    for kind, component_values in components.items():
        is_exempt = kind == "year" and len(layout) == 6  # in yymmdd, the year 00 is valid
        if not is_exempt and not could_be(kind, component_values):
            return None
    if "second" in components and (components["second"] >= 60).any():
        return None
    if layout.startswith("yyyy") and not are_plausible_years(components["year"]):
        return None
    with np.errstate(invalid="ignore"):
        stamps = stamps_from_components(components)
    return None if np.isnat(stamps[np.isfinite(values)]).any() else stamps


def time_of_day_layout(values: np.ndarray) -> str:
    """Return "hhmm" or "hhmmss" if the numbers could be times of day in that layout, and otherwise ""."""
    if not len(values) or not 1_00 <= np.nanmax(values) <= 24_00_00:
        return ""
    layout = "hhmm" if np.nanmax(values) <= 24_00 and not (values % 1 > 0).any() else "hhmmss"
    return layout if unpack(values[:_SAMPLE_SIZE], layout) is not None else ""


def _share_of_even_steps(values: np.ndarray) -> float:
    """Return the share of the nonzero steps between the values that equal the median step."""
    steps = np.abs(np.diff(values[np.isfinite(values)][:_EVENNESS_SAMPLE_SIZE]))
    steps = steps[steps > 0]
    if not len(steps):
        return 0.0
    median = np.median(steps)
    return float(np.mean(np.abs(steps - median) < _MAX_JITTER * median))


def _evens_out_steps(values: np.ndarray, stamps: np.ndarray, layout: str) -> bool:
    """Return whether the stamps are more evenly spaced than the numbers that they were unpacked from."""
    ticks = stamps.astype("datetime64[M]") if layout == "yyyymm" else stamps
    times = np.where(np.isnat(stamps), np.nan, ticks.astype(float))
    return _share_of_even_steps(times) > _share_of_even_steps(values)


def guess_packed_stamps(values: np.ndarray, name: str) -> tuple[np.ndarray, str] | None:
    """Return the time stamps that a column of numbers stands for, and their layout, or None if it is plain numbers.

    Digits are taken for stamps only if that evens the steps out, or if the column's `name`, or the number of its digits
    or of its values, rules out chance.
    """
    sample = values[:: max(1, len(values) // _SAMPLE_SIZE)]
    sample = sample[np.isfinite(sample)]
    if len(sample) < 2 or not 0 <= sample.min() < sample.max() < 10 ** max(LAYOUT_BY_LENGTH):
        return None
    is_named_as_date = bool(re.search("date|yy", name, re.I))
    num_digits = len(str(int(sample.max())))
    layouts = [
        LAYOUT_BY_LENGTH.get(num_digits, ""),
        "yymmdd" if num_digits == 6 and is_named_as_date else "",
        time_of_day_layout(sample),
    ]
    for layout in layouts:
        if not layout or unpack(sample, layout) is None:
            continue
        stamps = unpack(values, layout)
        if stamps is None:
            continue
        has_many_valid_endings = (
            len(np.unique(sample % 100 // 1)) > _MAX_ENDINGS_BY_CHANCE
            and np.ptp(sample) > _MAX_RANGE_BY_CHANCE
            and _share_of_even_steps(values) < 1
        )
        has_over_a_month_of_days = num_digits == 8 and len(sample) > 31
        is_clearly_a_date = layout.startswith("y") and (
            is_named_as_date or num_digits >= UNMISTAKABLE_LENGTH or has_over_a_month_of_days
        )
        if _evens_out_steps(values, stamps, layout) or has_many_valid_endings or is_clearly_a_date:
            return stamps, layout
    return None
