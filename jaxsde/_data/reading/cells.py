"""What the text of a single cell can mean: a missing value, a number, a date, a time of day or a unit."""

import re
from collections.abc import Iterable

from jaxsde._support.errors import InputError

_DASHES_AND_DOTS = ("", ".", "..", "...", "-", "--", "---", "–", "—", "?", "***", "****", "*****")
_WORDS = ("nan", "-nan", "+nan", "na", "n/a", "n.a.", "nd", "n.d.", "null", "none", "nat", "<na>", "missing", r"\n")
_SPREADSHEET_ERRORS = ("#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!")
# The usual ways to write a missing value, in lower case.
MISSING = frozenset(_DASHES_AND_DOTS + _WORDS + _SPREADSHEET_ERRORS)

# The optional exponent of a number. Fortran writes it with a D.
EXPONENT = r"(?:[eEdD][+-]?\d+)?"
# A number with either decimal mark, and perhaps with marks between its thousands.
_NUMBER = re.compile(
    rf"[+-]?(?:(?:\d{{1,3}}(?:[., ']\d{{3}})+|\d+)(?:[.,]\d*)?|[.,]\d+){EXPONENT}|[+-]?inf(?:inity)?", re.I
)

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# A time of day or a duration: 9:30, 09:30:15.5, 9:30 pm.
CLOCK = re.compile(r"\d{1,3}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?", re.I)
# A quarter of a year: 2024Q1, Q1 2024.
QUARTER = re.compile(r"\d{4}[-:/ ]?q[1-4]|q[1-4][-/ ]?\d{4}", re.I)
# The name of a time zone, which is the pattern's only group: Z, UTC+2, CEST, Europe/Berlin.
ZONE = re.compile(r"(?: ?[(\[]?(z|utc|(?:gmt|utc)[+-][\d:]+|[a-z]{1,4}t|me[s]?z|msk|[a-z]+/[\w/]+)[)\]]?)", re.I)
# A date, perhaps after a weekday and before a time of day and a zone: 2024-01-31, 31.01.24, 2024M01, Jan 31, 2024.
DATE = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}|\d{{4}}[-m]\d\d|{QUARTER.pattern}|"
    rf"(?:\d\d?[-. /]+)?{_MONTH}[-, /]+(?:\d\d?,? )?\d{{2,4}})"
    rf"(?:,?[T ]{CLOCK.pattern} ?(?:[+-]\d\d:?\d*)?{ZONE.pattern}?)?",
    re.I,
)

_UNIT_WITH_PREFIXES = r"(?:m|s|g|V|A|Hz|N|K|J|W|Pa|bar|mol|M|L|l|T|F|S|Ω|Ohm|eV|cal|rad|a|yr|y)"
_UNIT_WORD = (
    r"sec|seconds?|min|minutes?|h|hr|hours?|d|days?|weeks?|months?|years?|yrs|deg|degrees?|deg ?[CF]|[°℃][CF]?|%|‰|Å|"
    r"permil|per mille?|percent|pp[mbt]v?|psu|microns?|met(?:er|re)s?|volts?|px|pixels?|frames?|counts?|a\.?u\.?|dB|"
    r"kT|kBT|atm|psi|ft|in|USD|EUR"
)
_POWER_OF_UNIT = rf"(?:[fpnµμumcdhkMG]?{_UNIT_WITH_PREFIXES}|{_UNIT_WORD})(?:\^?-?\d|[²³])?"
# A unit: anything in brackets, or a product or ratio of known units, such as mV, m/s^2 or yr BP.
UNIT = re.compile(rf"[\[(].*[\])]|(?:1/)?{_POWER_OF_UNIT}(?:[ /*·.]{_POWER_OF_UNIT})*(?: BP| b2k)?")
# Two groups: a number, and any text that follows it.
NUMBER_AND_SUFFIX = r"^([+-]?[.,]?\d[\d.,]*(?:[eE][+-]?\d+)?) ?([^\d\s.,:+-].*)?$"


def thousands_pattern(mark: str) -> str:
    """Return the pattern of a whole number with `mark`, a space or an apostrophe between its thousands."""
    return rf"[+-]?[1-9]\d{{0,2}}(?:[{mark} ']\d{{3}})+"


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, or holds one of the usual marks of a missing value."""
    return cell.strip().lower() in MISSING


def is_value(cell: str) -> bool:
    """Return whether a cell is a number, a date or a time of day, in any spelling."""
    cell = cell.strip()
    return bool(_NUMBER.fullmatch(cell) or DATE.fullmatch(cell) or CLOCK.fullmatch(cell))


def is_quantity(cell: str) -> bool:
    """Return whether a cell is a number, with or without a unit, or a date or a time of day."""
    if is_value(cell):
        return True
    match = re.match(NUMBER_AND_SUFFIX, cell)
    return bool(match and match[2] and UNIT.fullmatch(match[2]))


def is_word(cell: str) -> bool:
    """Return whether a cell holds text that is neither a quantity nor the mark of a missing value."""
    return not is_missing(cell) and not is_quantity(cell)


def _without_unit(cell: str) -> str:
    """Return 3.5 for a cell such as 3.5 mV, and any other cell as it is."""
    match = re.match(NUMBER_AND_SUFFIX, cell)
    return match[1] if match and is_quantity(cell) else cell


def decimal_mark(sample: Iterable[str], separator: str | None) -> str:
    """Return the decimal mark, "." or ",", that a sample of a file's cells shows.

    Raises:
        InputError: If every comma could mark either decimals or thousands, as in 1,234.
    """
    bare_cells = (_without_unit(cell).strip() for cell in sample)
    numbers = [cell for cell in bare_cells if _NUMBER.fullmatch(cell)]
    with_comma = [number for number in numbers if "," in number]
    if not with_comma:
        return "."
    # A mark that cannot stand between thousands must be the decimal mark.
    if any(not re.fullmatch(thousands_pattern(",") + r"(?:\.\d*)?", number) for number in with_comma):
        return ","
    if any("." in number and not re.fullmatch(thousands_pattern("."), number) for number in numbers):
        return "."
    if separator == ";":  # the usual separator where the comma marks decimals
        return ","
    raise InputError(
        f"In {with_comma[0]!r} the comma may mark decimals or thousands. Say which: --decimal , or --decimal ."
    )
