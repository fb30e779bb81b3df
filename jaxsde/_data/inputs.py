"""Attach inputs to a series. An *input* is a measured quantity that may drive the system, and is not itself modelled.

The inputs must line up with the rows of the series. For a fit, each must also say something that the state and the
other inputs do not. N is the number of rows, and p the number of inputs.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsde._data.arrays import is_list_of_paths, path_values
from jaxsde._data.objects import plain
from jaxsde._data.series import MAX_DIM, Series, cut_series, increment_rows, spans, usable
from jaxsde._support.errors import InputError

_COPY_TOLERANCE = 1e-6  # the share of a column's variance by which a copy that was written with few digits may differ
_MAX_ROWS = 20_000  # that are searched for copies


def given_inputs(inputs: Any, x: Any, order: np.ndarray | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the user's inputs as one array, (N, p), and their names.

    Args:
        inputs: Arrays or pandas objects in the form of `x`. A single one serves every path, if all are as long as it.
        x: The data, as the user gave them.
        order: The row order that `objects.arranged` returned for `x`.

    Raises:
        InputError: If the inputs do not line up with the paths of `x`.
    """
    inputs = plain(inputs)
    x = plain(x)
    input_paths = list(inputs) if is_list_of_paths(inputs) else [inputs]
    arrays = [path_values(path, "inputs") for path in input_paths]
    data_paths = list(x) if is_list_of_paths(x) else [x]
    if len(input_paths) == len(data_paths):
        _require_aligned(input_paths, data_paths)
    elif len(input_paths) == 1 and all(len(path) == len(arrays[0]) for path in data_paths):
        arrays = arrays * len(data_paths)  # every path was driven by the same inputs
    num_inputs = arrays[0].shape[1]
    if any(array.shape[1] != num_inputs for array in arrays):
        raise InputError("The paths have different numbers of inputs. Give each the same.")
    names = _input_names(input_paths[0], num_inputs)
    return in_order_of(np.concatenate(arrays), order, x), names


def _require_aligned(input_paths: list[Any], data_paths: list[Any]) -> None:
    """Raise an `InputError` if the inputs of a path differ from it in their length or their pandas index.

    The length of a single path is left for `attach_inputs` to check.
    """
    for number, (inputs, path) in enumerate(zip(input_paths, data_paths, strict=True), start=1):
        if len(input_paths) > 1 and len(inputs) != len(path):
            raise InputError(
                f"Path {number} has {len(path):,} rows, but its inputs have {len(inputs):,}. Give one a row."
            )
        both_pandas = hasattr(inputs, "iloc") and hasattr(path, "iloc")
        if both_pandas and len(inputs) == len(path) and not inputs.index.equals(path.index):
            raise InputError(
                "The inputs are misaligned: their index is not that of the series. Use inputs.reindex(x.index), or "
                "pass arrays if the rows do belong together."
            )


def _input_names(inputs: Any, num_inputs: int) -> tuple[str, ...]:
    """Return the labels of a pandas object if they tell the inputs apart, and otherwise u, or u1, u2 and so on."""
    labels = list(getattr(inputs, "columns", [getattr(inputs, "name", None)]))
    if len(set(labels)) != num_inputs or labels == [None]:
        labels = ["u"] if num_inputs == 1 else [f"u{k + 1}" for k in range(num_inputs)]
    return tuple(map(str, labels))


def in_order_of(values: np.ndarray, order: np.ndarray | None, x: Any) -> np.ndarray:
    """Put `values`, which has a row for each row of the user's data `x`, in the order of the series made from `x`.

    `order` is what `objects.arranged` returned for `x`. If `values` has any other number of rows it is returned as
    it is, so that a later check can say so.
    """
    if order is None:
        return values
    paths = x if is_list_of_paths(x) else [x]
    num_rows = sum(len(path) if hasattr(path, "iloc") else len(order) for path in paths)
    if len(values) != max(num_rows, order.max() + 1):
        return values
    return values[order]


def attach_inputs(series: Series, values: np.ndarray, names: tuple[str, ...]) -> Series:
    """Return the series with the inputs `values`, (N, p). A reading whose row lacks an input counts as missing.

    Raises:
        InputError: If the number of rows is wrong, an input is infinite, or too few rows have all their inputs.
    """
    if len(values) != len(series.values):
        raise InputError(
            f"The inputs are misaligned: they have {len(values):,} rows, and the series has {len(series.values):,}. "
            "Give one row of inputs for each reading, with time running down."
        )
    if np.isinf(values).any():
        raise InputError(f"An input is infinite at row {np.argwhere(np.isinf(values))[0, 0] + 1:,}. Mark it as NaN.")
    lacks_input = np.isnan(values).any(axis=1)
    if lacks_input.all():
        raise InputError("No row has all of its inputs. Leave the empty ones out.")
    series = _with_readings_missing(series, lacks_input)
    # Such a row takes the inputs of the last complete row before it, or else those of the first complete row.
    first_complete_row = np.argmin(lacks_input)
    source_rows = np.maximum.accumulate(np.where(lacks_input, first_complete_row, np.arange(len(values))))
    return replace(series, inputs=values[source_rows], input_names=names)


def _with_readings_missing(series: Series, lacks_input: np.ndarray) -> Series:
    """Mark the readings as missing in the rows where `lacks_input`, (N,), is true, and note how many were lost."""
    num_lost = int(np.sum(lacks_input & np.isfinite(series.values).any(axis=1)))
    if not num_lost:
        return series
    holes = np.isnan(series.steps)
    readings = np.where(lacks_input[:, None], np.nan, series.values)
    rebuilt = usable(cut_series(readings, spans(series), series.path_starts, series.names, series.periods, holes=holes))
    note = f"{num_lost:,} reading(s) lack an input, and count as missing"
    return replace(series, values=rebuilt.values, steps=rebuilt.steps, spans=rebuilt.spans, notes=(*series.notes, note))


def _is_copy(column: np.ndarray, regressors: np.ndarray) -> bool:
    """Return whether `column`, (n,), is almost exactly a constant plus a linear function of `regressors`, (n, q)."""
    column = column - column.mean()
    regressors = regressors - regressors.mean(axis=0)
    regressors = regressors / np.maximum(regressors.std(axis=0), 1e-300)
    residuals = column - regressors @ np.linalg.lstsq(regressors, column)[0]
    return bool(residuals @ residuals < _COPY_TOLERANCE * (column @ column))


def with_inputs(series: Series, values: np.ndarray, names: tuple[str, ...]) -> Series:
    """Attach inputs as `attach_inputs` does, and check that a fit could learn what each of them does.

    Raises:
        InputError: If there are too many inputs, or one is constant, or is a copy of the state, of the state's next
            reading or of the inputs before it.
    """
    series = attach_inputs(series, values, names)
    assert series.inputs is not None
    if series.dim + len(names) > MAX_DIM:
        raise InputError(f"The state and the inputs may have {MAX_DIM} columns together. Leave some inputs out.")
    rows = increment_rows(series)
    for name, value_range in zip(names, np.ptp(series.inputs[rows], axis=0), strict=True):
        if not value_range:
            raise InputError(f"The input {name!r} is constant, so its effect cannot be seen. Leave it out.")

    if len(rows) > _MAX_ROWS:
        rows = np.random.default_rng(0).choice(rows, _MAX_ROWS, replace=False)
    states = series.values[rows]
    states_and_next = np.hstack([states, series.values[rows + 1]])
    for k, name in enumerate(names):
        column = series.inputs[rows, k]
        if _is_copy(column, states):
            raise InputError(
                f"The input {name!r} is a copy of the state, so the two cannot be told apart. Leave it out."
            )
        if _is_copy(column, states_and_next):
            raise InputError(
                f"The input {name!r} is misaligned: it is a copy of the state's next reading or step, which it would "
                "seem to cause. Leave it out."
            )
        if k > 0 and _is_copy(column, np.hstack([states, series.inputs[rows, :k]])):
            raise InputError(f"The input {name!r} is a copy of the inputs before it. Leave it out.")
    return series
