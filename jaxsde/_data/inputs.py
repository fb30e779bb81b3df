"""Measured drivers join a series, once they are seen to belong to its rows and to say something of their own."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsde._data.arrays import is_list_of_paths, path_values
from jaxsde._data.objects import plain
from jaxsde._data.series import MAX_DIM, Series, cut_series, increment_rows, spans, usable
from jaxsde._support.errors import InputError

_COPY = 1e-6  # of a column's variance: what is left of a copy that was written with few digits
_MOST_ROWS = 20_000


def given_inputs(inputs: Any, x: Any, order: np.ndarray | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """(N, p) and names, from arrays or pandas objects in the form of `x`. `order` is as from `arranged`."""
    inputs, x = plain(inputs), plain(x)
    paths = list(inputs) if is_list_of_paths(inputs) else [inputs]
    values = [path_values(own, "inputs") for own in paths]
    readings = list(x) if is_list_of_paths(x) else [x]
    if len(paths) == 1 < len(readings) and {len(own) for own in readings} == {len(values[0])}:
        values *= len(readings)  # one protocol, run many times
    for k, (own, path) in enumerate(zip(paths, readings, strict=True) if len(paths) == len(readings) else ()):
        if len(paths) > 1 and len(own) != len(path):
            raise InputError(f"Path {k + 1} has {len(path):,} rows, but its inputs have {len(own):,}. Give one a row.")
        if (
            hasattr(own, "iloc")
            and hasattr(path, "iloc")
            and len(own) == len(path)
            and not own.index.equals(path.index)
        ):
            raise InputError(
                "The inputs are misaligned: their index is not that of the series. Use inputs.reindex(x.index), or "
                "pass arrays if the rows do belong together."
            )
    count = values[0].shape[1]
    if any(own.shape[1] != count for own in values):
        raise InputError("The paths have different numbers of inputs. Give each the same.")
    labels = list(getattr(paths[0], "columns", [getattr(paths[0], "name", None)]))
    if len(set(labels)) != count or labels == [None]:
        labels = ["u"] if count == 1 else [f"u{k + 1}" for k in range(count)]
    return in_order_of(np.concatenate(values), order, x), tuple(map(str, labels))


def in_order_of(values: np.ndarray, order: np.ndarray | None, x: Any) -> np.ndarray:
    """Rows that go with those of `x`. Any other number of them is left for its own message."""
    if order is None:
        return values
    given = sum(len(own) if hasattr(own, "iloc") else len(order) for own in (x if is_list_of_paths(x) else [x]))
    return values[order] if len(values) == max(given, order.max() + 1) else values


def attach_inputs(series: Series, values: np.ndarray, names: tuple[str, ...]) -> Series:
    """A row that lacks an input counts as missing."""
    if len(values) != len(series.values):
        raise InputError(
            f"The inputs are misaligned: they have {len(values):,} rows, and the series has {len(series.values):,}. "
            "Give one row of inputs for each reading, with time running down."
        )
    if np.isinf(values).any():
        raise InputError(f"An input is infinite at row {np.argwhere(np.isinf(values))[0, 0] + 1:,}. Mark it as NaN.")
    lacking = np.isnan(values).any(axis=1)
    if lacking.all():
        raise InputError("No row has all of its inputs. Leave the empty ones out.")
    if lost := int(np.sum(lacking & np.isfinite(series.values).any(axis=1))):
        holes = np.isnan(series.steps)
        readings = np.where(lacking[:, None], np.nan, series.values)
        cut = usable(cut_series(readings, spans(series), series.path_starts, series.names, series.periods, holes))
        note = f"{lost:,} reading(s) lack an input, and count as missing"
        series = replace(series, values=cut.values, steps=cut.steps, spans=cut.spans, notes=(*series.notes, note))
    last = np.maximum.accumulate(np.where(lacking, np.argmin(lacking), np.arange(len(values))))
    return replace(series, inputs=values[last], input_names=names)


def _is_copy(column: np.ndarray, others: np.ndarray) -> bool:
    column, others = column - column.mean(), others - others.mean(axis=0)
    others = others / np.maximum(others.std(axis=0), 1e-300)
    left = column - others @ np.linalg.lstsq(others, column)[0]
    return bool(left @ left < _COPY * (column @ column))


def with_inputs(series: Series, values: np.ndarray, names: tuple[str, ...]) -> Series:
    """For a fit, which cannot learn from just any inputs."""
    series = attach_inputs(series, values, names)
    assert series.inputs is not None
    if series.dim + len(names) > MAX_DIM:
        raise InputError(f"The state and the inputs may have {MAX_DIM} columns together. Leave some inputs out.")
    rows = increment_rows(series)
    for name, spread in zip(names, np.ptp(series.inputs[rows], axis=0), strict=True):
        if not spread:
            raise InputError(f"The input {name!r} is constant, so its effect cannot be seen. Leave it out.")
    if len(rows) > _MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
    now, both = series.values[rows], np.hstack([series.values[rows], series.values[rows + 1]])
    for k, name in enumerate(names):
        column = series.inputs[rows, k]
        if _is_copy(column, now):
            raise InputError(
                f"The input {name!r} is a copy of the state, so the two cannot be told apart. Leave it out."
            )
        if _is_copy(column, both):
            raise InputError(
                f"The input {name!r} is misaligned: it is a copy of the state's next reading or step, which it would "
                "seem to cause. Leave it out."
            )
        if k and _is_copy(column, np.hstack([now, series.inputs[rows, :k]])):
            raise InputError(f"The input {name!r} is a copy of the inputs before it. Leave it out.")
    return series
