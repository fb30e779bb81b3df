"""Several series as the paths of one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsde._data.series import Series, row_times, spans
from jaxsde._support.errors import InputError

_MOST_NOTES = 12


def _like(first: Series, other: Series, label: str) -> Series:
    """With its columns in the order of the first's."""
    if set(other.names) == set(first.names):
        order = [other.names.index(name) for name in first.names]
        errors = None if other.errors is None else other.errors[:, order]
        units = [other.units[k] for k in order if other.units]
        other = replace(other, values=other.values[:, order], periods=other.periods[order], errors=errors)
        other = replace(other, names=first.names, units=tuple(units))
    facts: dict[str, tuple[Any, Any]] = {
        "the columns": (first.names, other.names),
        "the inputs": (first.input_names, other.input_names),
        "the periods": (tuple(first.periods.tolist()), tuple(other.periods.tolist())),
        "the units": (first.units or other.units, other.units or first.units),
        "the unit of time": ((first.time_unit or other.time_unit,), (other.time_unit or first.time_unit,)),
        "error bars": tuple(("given" if own.errors is not None else "none",) for own in (first, other)),  # type: ignore[dict-item]
    }
    for what, (wanted, found) in facts.items():
        if wanted != found:
            wanted, found = (", ".join(map(str, own)) or "none" for own in (wanted, found))
            raise InputError(
                f"{label} has {what} {found}, where the first has {wanted}. The paths of one fit must agree in that: "
                "see --columns, --time-unit and --errors."
            )
    return other


def _origins(parts: Sequence[Series]) -> np.ndarray | None:
    """Dates count from each series' own first, so they are put on one clock."""
    if any(own.origins is None for own in parts):
        return None
    if any(own.dates is None for own in parts):
        return np.concatenate([own.origins for own in parts if own.origins is not None])
    dates = [own.dates for own in parts if own.dates is not None]
    pace = sum(np.ptp(row_times(own)) for own in parts) / max(sum(map(np.ptp, dates)), 1e-300)
    return pace * (
        np.concatenate([own[part.path_starts] for own, part in zip(dates, parts, strict=True)]) - dates[0][0]
    )


def joined(parts: Sequence[Series], labels: Sequence[str]) -> Series:
    if len(parts) == 1:
        return parts[0]
    parts = [_like(parts[0], own, label) for own, label in zip(parts, labels, strict=True)]

    def stacked(name: str) -> Any:
        each = [getattr(own, name) for own in parts]
        return None if any(own is None for own in each) else np.concatenate(each)

    shared = [note for note in parts[0].notes if all(note in own.notes for own in parts)]
    others = [
        f"{label}: {note}" for own, label in zip(parts, labels, strict=True) for note in own.notes if note not in shared
    ]
    more = [f"and {len(others) - _MOST_NOTES:,} further notes"] * (len(others) > _MOST_NOTES)
    firsts = np.cumsum([0, *(len(own.values) for own in parts[:-1])])
    return replace(
        parts[0],
        **{name: stacked(name) for name in ("values", "steps", "errors", "dates", "inputs")},
        path_starts=np.concatenate([first + own.path_starts for first, own in zip(firsts, parts, strict=True)]),
        spans=np.concatenate(list(map(spans, parts))) if any(own.spans is not None for own in parts) else None,
        origins=_origins(parts),
        time_unit=max(own.time_unit for own in parts),
        units=max(own.units for own in parts),
        notes=(*shared, *others[:_MOST_NOTES], *more),
    )
