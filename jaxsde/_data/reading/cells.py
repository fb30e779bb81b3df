"""What the text of a cell can mean."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from jaxsde._support.errors import InputError

_DASHES_AND_DOTS = ("", ".", "..", "...", "-", "--", "---", "–", "—", "?", "***", "****", "*****")
_WORDS = ("nan", "-nan", "+nan", "na", "n/a", "n.a.", "nd", "n.d.", "null", "none", "nat", "<na>", "missing", r"\n")
_SPREADSHEET_ERRORS = ("#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!")
MISSING = frozenset(_DASHES_AND_DOTS + _WORDS + _SPREADSHEET_ERRORS)

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_NUMBER = re.compile(
    rf"[+-]?(?:(?:\d{{1,3}}(?:[., ']\d{{3}})+|\d+)(?:[.,]\d*)?|[.,]\d+){_EXPONENT}|[+-]?inf(?:inity)?", re.I
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
CLOCK = re.compile(r"\d{1,3}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?", re.I)
QUARTER = re.compile(r"\d{4}[-:/ ]?q[1-4]|q[1-4][-/ ]?\d{4}", re.I)
ZONE = re.compile(r"(?: ?[(\[]?(z|utc|(?:gmt|utc)[+-][\d:]+|[a-z]{1,4}t|me[s]?z|msk|[a-z]+/[\w/]+)[)\]]?)", re.I)
_BASE_UNIT = r"(?:m|s|g|V|A|Hz|N|K|J|W|Pa|bar|mol|M|L|l|T|F|S|Ω|Ohm|eV|cal|rad|a|yr|y)"
_UNIT_WORD = (
    r"sec|seconds?|min|minutes?|h|hr|hours?|d|days?|weeks?|months?|years?|yrs|deg|degrees?|deg ?[CF]|[°℃][CF]?|%|‰|Å|"
    r"permil|per mille?|percent|pp[mbt]v?|psu|microns?|met(?:er|re)s?|volts?|px|pixels?|frames?|counts?|a\.?u\.?|dB|"
    r"kT|kBT|atm|psi|ft|in|USD|EUR"
)
_ONE_UNIT = rf"(?:[fpnµμumcdhkMG]?{_BASE_UNIT}|{_UNIT_WORD})(?:\^?-?\d|[²³])?"
UNIT = re.compile(rf"[\[(].*[\])]|(?:1/)?{_ONE_UNIT}(?:[ /*·.]{_ONE_UNIT})*(?: BP| b2k)?")
_WITH_UNIT = r"^([+-]?[.,]?\d[\d.,]*(?:[eE][+-]?\d+)?) ?([^\d\s.,:+-].*)?$"
DATE = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}|\d{{4}}[-m]\d\d|{QUARTER.pattern}|"
    rf"(?:\d\d?[-. /]+)?{_MONTH}[-, /]+(?:\d\d?,? )?\d{{2,4}})"
    rf"(?:,?[T ]{CLOCK.pattern} ?(?:[+-]\d\d:?\d*)?{ZONE.pattern}?)?",
    re.I,
)


def _grouped(mark: str) -> str:
    return rf"[+-]?[1-9]\d{{0,2}}(?:[{mark} ']\d{{3}})+"


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_value(cell: str) -> bool:
    """A number or a date, in any spelling."""
    cell = cell.strip()
    return bool(_NUMBER.fullmatch(cell) or DATE.fullmatch(cell) or CLOCK.fullmatch(cell))


def is_quantity(cell: str) -> bool:
    """A value, or a number with its unit."""
    return is_value(cell) or bool((found := re.match(_WITH_UNIT, cell)) and UNIT.fullmatch(found[2] or "?"))


def without_unit(column: pd.Series, describe: Callable[[int], str]) -> tuple[pd.Series, str]:
    """Cells such as 3.5 mV as their numbers, and the unit that they all must share."""
    if column.dtype.kind in "iuf" or share_matching(column, lambda own: is_quantity(own) and not is_value(own)) < 0.2:
        return column, ""
    text = as_text(column)
    parts = text.str.extract(_WITH_UNIT)
    return parts[0].fillna(text), one_unit(parts[1].fillna("no unit").where(parts[0].notna()), describe)


def one_unit(units: pd.Series, describe: Callable[[int], str]) -> str:
    first = units.dropna().iloc[0]
    if (other := (units.notna() & (units != first)).to_numpy(dtype=bool)).any():
        row = int(np.argmax(other))
        raise InputError(
            f"{describe(row)} is in {units.iloc[row][:20]}, and the rows above it in {first[:20]}. Convert the column "
            "to one unit, or take a stretch with --rows."
        )
    return str(first)


def decimal_mark(cells: Iterable[str], separator: str | None) -> str:
    """The mark that a sample of a file's cells shows."""
    bare = (found[1] if (found := re.match(_WITH_UNIT, own)) and is_quantity(own) else own for own in cells)
    numbers = [cell for cell in map(str.strip, bare) if _NUMBER.fullmatch(cell)]
    commas = [cell for cell in numbers if "," in cell]
    if any(not re.fullmatch(_grouped(",") + r"(?:\.\d*)?", cell) for cell in commas):
        return ","
    if not commas or any("." in cell and not re.fullmatch(_grouped("."), cell) for cell in numbers):
        return "."
    if separator == ";":
        return ","
    raise InputError(
        f"In {commas[0]!r} the comma may mark decimals or thousands. Say which: --decimal , or --decimal ."
    )


def as_text(column: pd.Series) -> pd.Series:
    """Stripped text, with NA where the cell is missing."""
    text = column.astype("string").str.strip()
    return text.mask(text.str.lower().isin(MISSING))


def to_numbers(column: pd.Series, decimal: str, missing: Iterable[str], describe: Callable[[int], str]) -> np.ndarray:
    """A column as floats. `describe` names the place of a row, for the message about a cell that is no number."""
    missing = list(missing)
    if column.dtype.kind in "iuf" or column.isna().all():
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=bool(missing))
    else:
        cells = as_text(column)
        text, other = cells.mask(cells.isin(missing)), "." if decimal == "," else ","
        grouped = text.str.fullmatch(_grouped(other) + rf"(?:[{decimal}]\d*)?").fillna(False)
        text = text.mask(grouped, text.str.replace(rf"[{other} ']", "", regex=True))
        plain = rf"[+-]?(?:(?:\d+[{decimal}]?\d*|[{decimal}]\d+){_EXPONENT}|[iI]nf(?:inity)?)"
        bad = ~text.str.fullmatch(plain).fillna(True).to_numpy(dtype=bool)
        if bad.any():
            row = int(np.argmax(bad))
            raise InputError(
                f"{describe(row)} holds {cells.iloc[row][:40]!r}, which is not a number with the decimal mark "
                f"{decimal!r}. Mend it, declare it with --missing, set --decimal, or choose other --columns or --rows."
            )
        text = text.str.replace(",", ".").str.replace("[dD]", "e", regex=True)
        values = text.fillna("nan").to_numpy(dtype=object).astype(float)
    for marker in missing:
        if re.fullmatch(rf"[+-]?\d*[.,]?\d+\.?{_EXPONENT}", marker):  # the file may hold it in single precision
            values[np.isclose(values, float(marker.replace(",", ".")), rtol=1e-7, atol=0)] = np.nan
    return values


def share_matching(column: pd.Series, test: Callable[[str], object]) -> float:
    """Of some cells that are not missing."""

    def some(cells: pd.Series) -> list[str]:
        chosen = cells.take(np.arange(0, len(cells), max(1, len(cells) // 200))).dropna().tolist()
        return [cell for cell in (str(own).strip() for own in chosen) if not is_missing(cell)]

    if len(sample := some(column)) < 20 < len(column) // 200:
        sample = some(column.dropna())
    return float(np.mean([bool(test(cell)) for cell in sample])) if len(sample) else 0.0


def is_dates(column: pd.Series) -> bool:
    if column.dtype.kind in "mMiufb":
        return column.dtype.kind in "mM"
    return share_matching(column, lambda cell: DATE.fullmatch(cell) or CLOCK.fullmatch(cell)) > 0.5


def is_numbers(column: pd.Series) -> bool:
    """Whether the column is meant as numbers. One with units or other text after its digits is, and fails loudly."""
    if column.dtype.kind in "mMiufb":
        return column.dtype.kind in "iuf" and bool(column.notna().any())
    return not is_dates(column) and share_matching(column, lambda cell: re.match(r"[-+(<>$€£']*[.,]?\d", cell)) > 0.2
