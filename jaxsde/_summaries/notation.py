"""Numbers, terms and formulas as plain text and as LaTeX."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from jaxsde._functions.frame import Monomials

_RAISED = ["", "", *"²³⁴⁵⁶⁷⁸⁹"]
_GREEK = "alpha|beta|gamma|delta|theta|kappa|lambda|mu|nu|xi|rho|sigma|tau|phi|chi|psi|omega"
_ESCAPED = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", **{own: "\\" + own for own in "#$%&_{}"}}


def figure(value: float, digits: int = 3) -> str:
    """With thousands written out."""
    text = f"{value:.{digits}g}"
    return f"{float(text):.0f}" if "e+" in text and abs(float(text)) < 1e6 else text


def interval(lower: float, upper: float, digits: int = 3) -> str:
    return f" [{figure(lower, digits)}, {figure(upper, digits)}]" if lower != upper else ""


def located(value: float, lower: float, upper: float) -> str:
    """A place with its interval, all to one decimal, and to enough of them to tell the three apart."""
    if not upper > lower:
        return f"{value:.4g}"
    first = 1 - int(np.floor(np.log10(upper - lower)))
    for decimals in range(first, first + 4):
        rounded = [round(float(own), decimals) + 0.0 for own in (value, lower, upper)]
        if len(set(rounded)) == 3:
            break
    digits = max(1, decimals + 1 + int(np.floor(np.log10(max(map(abs, rounded))))))
    texts = (f"{own:.{decimals}f}" if 0 <= decimals <= 6 else figure(own, digits) for own in rounded)
    return "{} [{}, {}]".format(*texts)


def rate_unit(unit: str, time_unit: str, power: str = "") -> str:
    """Of a quantity in `unit`, to some `power`, for each unit of time."""
    unit = (f"({unit})" if power and not unit.isalpha() else unit) + power if unit else ""
    return f"{unit} per {time_unit or 'unit time'}".strip() if unit or time_unit else ""


def symbol(name: str) -> str:
    """A column's name in LaTeX. Whatever it holds stays text."""
    if name.endswith("'") and len(name) > 1:
        return rf"\dot{{{symbol(name[:-1])}}}"
    if found := re.fullmatch(rf"([A-Za-z]|{_GREEK})([0-9]*)", name):
        return "\\" * (len(found[1]) > 1) + found[1] + f"_{{{found[2]}}}" * bool(found[2])
    return rf"\text{{{''.join(_ESCAPED.get(own, own) for own in name)}}}"


def _number(value: float, digits: int, latex: bool) -> str:
    text = f"{value:.{digits}g}"
    return re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text) if latex else text


def labels(monomials: Monomials, names: Sequence[str], latex: bool = False) -> list[str]:
    frame, axes, (times, slash) = monomials.frame, [], (r" \, ", "\\") if latex else ("·", "")
    for axis, k in enumerate(frame.owners):
        inner, origin = symbol(names[k]) if latex else names[k], frame.center[k]
        if origin:
            # Enough digits that the origin is right to a hundredth of the spread.
            digits = 3 + max(0, int(np.ceil(np.log10(abs(origin) / frame.scale[k]))))
            inner = f"{inner} {'-' if origin > 0 else '+'} {_number(abs(origin), digits, latex)}"
        shifted = f"({inner})" if origin or not latex and " " in inner else inner
        if frame.periods[k]:
            turn = 2 * np.pi / frame.periods[k]
            angle = inner if np.isclose(turn, 1) else f"{_number(turn, 4, latex)}{times}{shifted}"
            shifted = f"{slash}sin({angle})" if axis < len(names) else f"(1 - {slash}cos({angle}))"
        axes.append(shifted)

    def raised(axis: str, power: int) -> str:
        return axis + (f"^{{{power}}}" * (power > 1) if latex else _RAISED[power])

    rows = monomials.powers.tolist()
    return [times.join(raised(*own) for own in zip(axes, powers, strict=True) if own[1]) or "1" for powers in rows]


def formula(values: Iterable[float], terms: Sequence[str], known: bool, rest: bool, latex: bool) -> str:
    """With words for the `known` part, and for the `rest`, which has no formula."""
    words, space = (r"+ \text{%s part}", r" \, ") if latex else ("+ %s part", " ")
    parts = [words % "known"] * known
    for value, term in zip(values, terms, strict=True):
        parts.append(f"{'-' if value < 0 else '+'} {_number(abs(value), 3, latex)}" + (space + term) * (term != "1"))
    text = " ".join(parts + [words % "kernel"] * (rest or not parts))
    return text[2:] if text[0] == "+" else "-" + text[2:]
