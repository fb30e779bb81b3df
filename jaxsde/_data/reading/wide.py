"""Tables that are spread sideways: a month to each column, or a path."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsde._data.reading.stamps import MONTHS
from jaxsde._data.reading.table import Table, bare

_AXIS = re.compile(r"(?:^|(?<=[\W_\d]))([xyz])(?=$|[\W_\d])", re.I)


def _month_columns(table: Table) -> list[int]:
    names = [name.lower().rstrip(".") for name in table.names]
    for first in range(1, len(names) - 11):
        own = names[first : first + 12]
        numbered = [name.lstrip("m0") for name in own] == [str(k + 1) for k in range(12)] and len(names) < 16
        if sum(name[:3] == month for name, month in zip(own, MONTHS, strict=True)) >= 8 or numbered:
            return list(range(first, first + 12))
    return list(range(1, 13)) if len(names) in (13, 14) and not any(names) else []


def by_month(table: Table) -> Table:
    """A row for each month, if the table has a row for each year."""
    months = _month_columns(table)
    years = table.whole(months[0] - 1) if months else np.zeros(0)
    if len(years) < 2 or not 500 < years.min() <= years.max() < 3000 or np.median(np.abs(np.diff(years))) != 1:
        return table
    order = np.argsort(table.plain(months[0] - 1), kind="stable")[: len(years)]
    values = np.column_stack([table.numbers(index) for index in months])[order].ravel()
    parts = np.repeat(np.sort(years), 12), np.tile(np.arange(1, 13), len(years)), values
    notes = [*table.notes, "the table has a year in each row and a month in each column, and was read as one series"]
    notes += [f"{table.label(k)} is no month, and was left out" for k in range(months[-1] + 1, len(table.names))][:1]
    lines = None if table.lines is None else np.repeat(table.lines[order], 12)
    return Table(list(map(pd.Series, parts)), ["year", "month", "x"], lines, notes=notes)


def path_columns(table: Table, chosen: Sequence[int]) -> tuple[np.ndarray, list[str]]:
    """(paths, coordinates) of places in `chosen`, and the coordinates' names. x1, y1, x2, y2 are two paths of two."""
    names = [bare(table.names[index]) for index in chosen]
    by_axis = [(found[1], _AXIS.sub("", name)) if (found := _AXIS.search(name)) else ("", name) for name in names]
    by_number = [(re.sub(r"[\W_]*\d+", "", name), "".join(re.findall(r"\d+", name))) for name in names]
    for keys in (by_axis, by_number):
        axes, paths = (list(dict.fromkeys(own)) for own in zip(*keys, strict=True))
        if all(axes) and len(paths) > 1 and len(set(keys)) == len(keys) == len(axes) * len(paths):
            places = {key: k for k, key in enumerate(keys)}
            return np.array([[places[axis, path] for axis in axes] for path in paths]), axes if len(axes) > 1 else ["x"]
    return np.arange(len(chosen))[:, None], ["x"]


def stacked(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The paths of `path_columns`, one below the other."""
    return values[:, places].swapaxes(0, 1).reshape(-1, places.shape[1])


def ends_on_total(table: Table, values: np.ndarray) -> bool:
    """Whether the last row, with no label to say so, is the sum of the others."""
    last = values[-1]
    apart = (
        len(values) > 9
        and last.all()
        and (np.abs(last) > 1.5 * np.nan_to_num(np.abs(values[-1000:-1])).max(axis=0)).any()
    )
    if summed := bool(apart and (np.abs(last - np.nansum(values[:-1], axis=0)) <= 1e-4 * np.abs(last)).all()):
        table.notes.append(f"{table.place(len(values) - 1)} is the sum of the rows above it, and was left out")
    return summed
