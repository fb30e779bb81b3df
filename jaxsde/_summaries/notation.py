"""Write numbers, units, terms and formulas, as plain text and as LaTeX."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from jaxsde._functions.frame import Frame, Monomials

_SUPERSCRIPTS = ["", "", *"²³⁴⁵⁶⁷⁸⁹"]  # by power; 0 and 1 are not written
_GREEK_LETTERS = "alpha|beta|gamma|delta|theta|kappa|lambda|mu|nu|xi|rho|sigma|tau|phi|chi|psi|omega"
_LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "^": r"\^{}",
    "~": r"\~{}",
    **{character: "\\" + character for character in "#$%&_{}"},
}
# Beyond these, a number is easier to read with an exponent.
_MAX_WRITTEN_OUT = 1e6
_MAX_DECIMALS = 6


def format_number(value: float, digits: int = 3) -> str:
    """Return a number to `digits` significant digits. Thousands are written out: 12300, and not 1.23e+04."""
    text = f"{value:.{digits}g}"
    if "e+" in text and abs(float(text)) < _MAX_WRITTEN_OUT:
        return f"{float(text):.0f}"
    return text


def format_interval(lower: float, upper: float, digits: int = 3) -> str:
    """Return " [lower, upper]", to follow a value; or "" if the ends are equal, as they are for a point estimate."""
    return f" [{format_number(lower, digits)}, {format_number(upper, digits)}]" if lower != upper else ""


def format_location(value: float, lower: float, upper: float) -> str:
    """Return "value [lower, upper]" for a location, with the same decimals in each, and enough to tell them apart."""
    if not upper > lower:
        return f"{value:.4g}"
    min_decimals = 1 - int(np.floor(np.log10(upper - lower)))  # two significant digits of the width
    for decimals in range(min_decimals, min_decimals + 4):
        rounded = [round(float(number), decimals) + 0.0 for number in (value, lower, upper)]  # -0.0 + 0.0 is 0.0
        if len(set(rounded)) == 3:
            break
    largest_exponent = int(np.floor(np.log10(max(map(abs, rounded)))))
    if 0 <= decimals <= _MAX_DECIMALS:
        texts = [f"{number:.{decimals}f}" for number in rounded]
    else:
        digits = max(1, decimals + 1 + largest_exponent)
        texts = [format_number(number, digits) for number in rounded]
    return "{} [{}, {}]".format(*texts)


def rate_unit(unit: str, time_unit: str, power: str = "") -> str:
    """Return the unit of a rate, such as "m² per s" from "m", "s" and "²". It is "" if neither unit is known."""
    if not unit and not time_unit:
        return ""
    if unit and power:
        unit = f"{unit}{power}" if unit.isalpha() else f"({unit}){power}"
    return f"{unit} per {time_unit or 'unit time'}".strip()


def latex_symbol(name: str) -> str:
    """Return a column's name in LaTeX.

    A Latin or Greek letter becomes a symbol, with any digits after it as a subscript, and a final prime becomes a dot.
    Any other name is set as text and escaped, so that whatever it holds stays text.
    """
    if name.endswith("'") and len(name) > 1:
        return rf"\dot{{{latex_symbol(name[:-1])}}}"
    if match := re.fullmatch(rf"([A-Za-z]|{_GREEK_LETTERS})([0-9]*)", name):
        letter, subscript = match.groups()
        if len(letter) > 1:
            letter = "\\" + letter
        return f"{letter}_{{{subscript}}}" if subscript else letter
    escaped = "".join(_LATEX_ESCAPES.get(character, character) for character in name)
    return rf"\text{{{escaped}}}"


def _formula_number(value: float, digits: int, latex: bool) -> str:
    """Return a number for a formula. In LaTeX, an exponent is written as a power of 10."""
    text = f"{value:.{digits}g}"
    return re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text) if latex else text


def _product_sign(latex: bool) -> str:
    """Return what stands between the factors of a term."""
    return r" \, " if latex else "·"


def _axis_label(frame: Frame, axis: int, names: Sequence[str], latex: bool) -> str:
    """Return the label of one of the variables whose powers make the monomials, such as "(x - 2.5)" or "sin(x)".

    There is one for each coordinate, in which an angle stands as its sine; and then 1 - cos for each angle.
    """
    coordinate = frame.axis_coordinates[axis]
    origin = frame.center[coordinate]
    difference = latex_symbol(names[coordinate]) if latex else names[coordinate]
    if origin:
        # Enough digits that the origin is right to a hundredth of the data's standard deviation.
        digits = 3 + max(0, int(np.ceil(np.log10(abs(origin) / frame.scale[coordinate]))))
        sign = "-" if origin > 0 else "+"
        difference = f"{difference} {sign} {_formula_number(abs(origin), digits, latex)}"
    needs_brackets = origin or (not latex and " " in difference)
    factor = f"({difference})" if needs_brackets else difference
    if not frame.periods[coordinate]:
        return factor

    radians_per_unit = 2 * np.pi / frame.periods[coordinate]
    if np.isclose(radians_per_unit, 1):
        angle = difference
    else:
        angle = f"{_formula_number(radians_per_unit, 4, latex)}{_product_sign(latex)}{factor}"
    sin, cos = (r"\sin", r"\cos") if latex else ("sin", "cos")
    return f"{sin}({angle})" if axis < len(names) else f"(1 - {cos}({angle}))"


def _power_label(base: str, power: int, latex: bool) -> str:
    """Return `base` raised to a power of at least 1."""
    if not latex:
        return base + _SUPERSCRIPTS[power]
    return f"{base}^{{{power}}}" if power > 1 else base


def monomial_labels(monomials: Monomials, names: Sequence[str], latex: bool = False) -> list[str]:
    """Return a label for each monomial, such as "1", "x²" or "u·(v - 3)", from the `names` of the coordinates."""
    frame = monomials.frame
    bases = [_axis_label(frame, axis, names, latex) for axis in range(len(frame.axis_coordinates))]
    labels = []
    for powers in monomials.powers.tolist():
        factors = [_power_label(base, power, latex) for base, power in zip(bases, powers, strict=True) if power]
        labels.append(_product_sign(latex).join(factors) or "1")
    return labels


def formula(
    coefficients: Iterable[float], labels: Sequence[str], *, has_known_part: bool, has_kernel_part: bool, latex: bool
) -> str:
    """Return a sum of terms, such as "known part + 4.02 x - 3.9 x³ + kernel part".

    Args:
        coefficients: The coefficient of each term.
        labels: The label of each term.
        has_known_part: Whether the user gave a known part of the drift, which is named in words.
        has_kernel_part: Whether the terms leave a remainder that has no formula, which is also named in words.
        latex: Whether to write LaTeX, and not plain text.
    """
    in_words = r"+ \text{%s part}" if latex else "+ %s part"
    space = r" \, " if latex else " "
    summands = []
    if has_known_part:
        summands.append(in_words % "known")
    for coefficient, label in zip(coefficients, labels, strict=True):
        sign = "-" if coefficient < 0 else "+"
        signed_number = f"{sign} {_formula_number(abs(coefficient), 3, latex)}"
        summands.append(signed_number if label == "1" else signed_number + space + label)
    if has_kernel_part or not summands:
        summands.append(in_words % "kernel")
    # A leading plus is dropped, and a leading minus closes up to its number.
    text = " ".join(summands)
    return text[2:] if text[0] == "+" else "-" + text[2:]
