"""The checked time series that every later layer takes, and its increments, which the likelihood is built from.

A series has N *rows*, each a reading of d coordinates. It holds one or more *paths*, which are separate records of one
system, laid end to end. An *increment* is the change from one row to the next. None starts at the last row of a path,
nor at a *gap*, which is a step that touches a missing value or is a *hole*: so long that rows must be absent there.
Increments are numbered from 0 in the order of the rows, so the number of an increment is in general less than the row
at which it starts.

A series may be mapped from a file that is larger than the memory, so whole columns are scanned in chunks of rows.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from jaxsde._data.angles import unwrapped as unwrapped  # for the modules that import it from here
from jaxsde._data.angles import wrap
from jaxsde._data.even import EvenSteps
from jaxsde._support.errors import InputError
from jaxsde._support.text import printable

MAX_DIM = 12  # the most coordinates that a series may have
_CHUNK_ROWS = 2**20  # rows at a time, wherever a whole column would otherwise be copied
_MAX_KEPT_INCREMENTS = 1_000_000  # the most increments that a series keeps in memory
_EVEN_TOLERANCE = 1e-6  # steps that differ by a smaller share are described as even
_FIRST_INCREMENTS = 99  # a column that moves within so many increments need not be scanned further

_SECONDS_PER_DAY = 86_400
_CALENDAR_PERIODS_IN_DAYS = (1, 7, 365.2425)
# A week of five weekdays and a year of twelve months are whole numbers of steps, though the seconds in them do not say
# so exactly. So a short period is rounded to whole steps, if that changes it by only a small share.
_ROUNDED_BELOW_STEPS = 13
_ROUNDING_SHARE = 0.01


class Increments(NamedTuple):
    """A table of n increments of a series. A row may stand for several that were pooled (see `_likelihood.pooling`).

    Attributes:
        start: (n, d), the state at the left end.
        velocity: (n, d), the change over the time that it took, v = ΔX / Δ.
        dt: (n,), the time step Δ.
        count: (n,), how many increments the row stands for.
        scatter: (n, d, d), the sum of Δ (v - v̄)(v - v̄)ᵀ within a pooled row. None if nothing was pooled.
    """

    start: np.ndarray
    velocity: np.ndarray
    dt: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    scatter: np.ndarray | None = None

    @property
    def size(self) -> int:
        """Return the number of rows, n."""
        return len(self.dt)

    def take(self, rows: slice | np.ndarray) -> "Increments":
        """Return a table of the selected rows only."""
        scatter = None if self.scatter is None else self.scatter[rows]
        return Increments(self.start[rows], self.velocity[rows], self.dt[rows], self.count[rows], scatter)


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """A checked time series of one or more paths, as `jaxsde.read` returns it and as `jaxsde.fit` takes it.

    The paths lie end to end, in N rows of d coordinates. An increment is the change from one row to the next, within a
    path and with no gap between them. Print the series to see how the data were understood.

    Attributes:
        values: (N, d), the readings, with NaN where one is missing.
        steps: (N,), the time to the next row, or NaN where no increment starts. For one very long, evenly sampled path
            it is an object that is indexed like this array but takes no memory; `np.asarray` gives the array.
        path_starts: (paths,), the first row of each path.
        names: The name of each column.
        periods: (d,), the period of each column, or 0 where it is not periodic.
        time_unit: The unit of time, such as "s", or "" if it is unknown.
        notes: What was assumed or left out when the data were read, in sentences.
        spans: (N,), the time to the next row of the same path, across gaps too. None if that is just `steps`.
        errors: (N, d), the error bar of each reading, as a standard deviation. None if there are no error bars.
        origins: (paths,), the time stamp of each path's first row. None if every path starts at 0.
        dates: (N,), the date of each row, in seconds since 1970. None if the times are not dates.
        inputs: (N, p), measured quantities that may drive the system, each held at its value until the next row. None
            if there are no inputs.
        input_names: The name of each input.
        units: The unit of each column, if the file states any, and otherwise empty.
    """

    values: np.ndarray
    steps: np.ndarray
    path_starts: np.ndarray
    names: tuple[str, ...]
    periods: np.ndarray
    time_unit: str = ""
    notes: tuple[str, ...] = ()
    spans: np.ndarray | None = None
    errors: np.ndarray | None = None
    origins: np.ndarray | None = None
    dates: np.ndarray | None = None
    inputs: np.ndarray | None = None
    input_names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()

    @property
    def dim(self) -> int:
        """Return the number of coordinates, d."""
        return self.values.shape[1]

    @cached_property
    def _break_rows(self) -> np.ndarray:
        """Return the rows at which no increment starts."""
        rows = [chunk.start + np.flatnonzero(np.isnan(self.steps[chunk])) for chunk in _chunks(self.steps)]
        return np.concatenate(rows)

    @cached_property
    def _increments_before_breaks(self) -> np.ndarray:
        """Return how many increments come before each of `_break_rows`."""
        return self._break_rows - np.arange(len(self._break_rows))

    @property
    def num_increments(self) -> int:
        """Return the number of increments, over all the paths."""
        return len(self.steps) - len(self._break_rows)

    @cached_property
    def _survey(self) -> Increments:
        """Return all the increments, or of a very long series, an evenly spaced sample of them."""
        stride = math.ceil(self.num_increments / _MAX_KEPT_INCREMENTS)
        if stride % 2 == 0:
            stride += 1  # where long and short steps alternate, an even stride would see only one kind
        return increments(self, slice(None, None, stride))

    @cached_property
    def bounds(self) -> np.ndarray:
        """Return the lowest and the highest value of each coordinate, as (2, d)."""
        return np.stack([np.nanmin(self.values, axis=0), np.nanmax(self.values, axis=0)])

    @cached_property
    def step_bounds(self) -> np.ndarray:
        """Return the shortest and the longest time step of an increment, as (2,)."""
        extremes = []
        for chunk in _chunks(self.steps):
            steps = self.steps[chunk]
            extremes.append((np.fmin.reduce(steps), np.fmax.reduce(steps)))
        return np.array([np.nanmin(extremes), np.nanmax(extremes)])

    @cached_property
    def dt(self) -> float:
        """Return the median time step."""
        return float(np.median(self._survey.dt))

    def __str__(self) -> str:
        """Describe the columns, the time step, the paths and the notes."""
        return printable(describe(self))

    __repr__ = __str__


def _chunks(column: np.ndarray) -> list[slice]:
    """Return slices that cover the rows of `column` in order. An empty column still gets one."""
    return [slice(first, first + _CHUNK_ROWS) for first in range(0, max(len(column), 1), _CHUNK_ROWS)]


# A series in words.


def unit_of(series: Series, name: str) -> str:
    """Return the unit of the column `name`, or "" if it has none or there is no such column."""
    if series.units and name in series.names:
        return series.units[series.names.index(name)]
    return ""


def name_with_unit(series: Series, name: str) -> str:
    """Return a column's name, followed by its unit in brackets if it has one."""
    unit = unit_of(series, name)
    return f"{name} ({unit})" if unit else name


def describe(series: Series) -> str:
    """Return a few lines on the columns, the inputs, the time step, the paths and the notes."""
    # An unbroken run of increments ends at each break that does not directly follow another.
    run_ends = series._break_rows[np.diff(series._break_rows, prepend=-1) > 1]
    num_paths = len(np.unique(np.searchsorted(series.path_starts, run_ends, side="right")))
    num_gaps = len(run_ends) - num_paths

    shortest, longest = series.step_bounds
    step = f"{series.dt:.6g}"
    if series.time_unit:
        step += f" {series.time_unit}"
    if longest > shortest * (1 + _EVEN_TOLERANCE):
        step += f" (median; from {shortest:.6g} to {longest:.6g})"

    columns = []
    for name, period in zip(series.names, series.periods, strict=True):
        label = name_with_unit(series, name)
        columns.append(f"{label} (period {period:.6g})" if period else label)

    lines = [f"columns: {', '.join(columns)}"]
    if series.input_names:
        lines.append(f"inputs: {', '.join(series.input_names)}")
    lines.append(f"step: {step}")
    lines.append(f"paths: {num_paths:,}, gaps: {num_gaps:,}, increments: {series.num_increments:,}")
    lines.extend(f"note: {note}" for note in series.notes)
    return "\n".join(lines)


# Its increments.


def increment_rows(series: Series, selection: slice | np.ndarray | None = None) -> np.ndarray:
    """Return the row at which each increment starts: of all of them, or of those whose numbers are in `selection`.

    Where two of the returned rows are consecutive, their increments are consecutive in time.
    """
    if isinstance(selection, np.ndarray):
        numbers = selection
    else:
        number_range = slice(None) if selection is None else selection
        numbers = np.arange(*number_range.indices(series.num_increments))
    return numbers + np.searchsorted(series._increments_before_breaks, numbers, side="right")


def increments(series: Series, selection: slice | np.ndarray | None = None) -> Increments:
    """Return all the increments, or those whose numbers are in `selection`. An angle moves the shortest way round."""
    if selection is None and series.num_increments <= _MAX_KEPT_INCREMENTS:
        return series._survey
    rows = increment_rows(series, selection)
    start = series.values.take(rows, axis=0)
    dt = series.steps[rows]
    velocity = wrap(series.values.take(rows + 1, axis=0) - start, series.periods) / dt[:, None]
    return Increments(start, velocity, dt, count=np.broadcast_to(1.0, dt.shape))


def survey(series: Series) -> Increments:
    """Return all the increments, or of a very long series, up to a million from all along it."""
    return series._survey


class Stream(NamedTuple):
    """All the increments of a series, with the `size` and `take` of `Increments`, but formed only when taken.

    Attributes:
        series: The series whose increments they are.
    """

    series: Series

    @property
    def size(self) -> int:
        """Return the number of increments."""
        return self.series.num_increments

    def take(self, rows: slice | np.ndarray) -> Increments:
        """Form and return the increments with these numbers."""
        return increments(self.series, rows)


# The times and the inputs of its rows.


def spans(series: Series) -> np.ndarray:
    """Return the time from each row to the next of its path, whatever is missing, as (N,). A path ends in NaN."""
    return series.steps if series.spans is None else series.spans


def _summed_spans(series: Series, rows: np.ndarray) -> np.ndarray:
    """Return the time that passes before each of `rows`, if each path starts as the one before it ends."""
    elapsed = np.zeros(len(rows))
    before_chunk = 0.0
    for chunk in _chunks(series.steps):
        running_sums = np.cumsum(np.append(before_chunk, np.nan_to_num(spans(series)[chunk])))
        in_chunk = np.flatnonzero((rows >= chunk.start) & (rows < chunk.stop))
        elapsed[in_chunk] = running_sums[rows[in_chunk] - chunk.start]
        before_chunk = running_sums[-1]
    return elapsed


def row_times(series: Series, rows: np.ndarray | None = None) -> np.ndarray:
    """Return the time of every row, or of `rows`, counted from the first row of the series.

    A negative row counts from the end. Paths with no time stamps of their own all start at 0.
    """
    rows = np.arange(len(series.steps)) if rows is None else np.asarray(rows) % len(series.steps)
    path_of_row = np.searchsorted(series.path_starts, rows, side="right") - 1
    elapsed = _summed_spans(series, np.append(rows, series.path_starts))
    elapsed_at_rows = elapsed[: len(rows)]
    elapsed_at_path_starts = elapsed[len(rows) :]
    origins = 0.0 if series.origins is None else series.origins - series.origins[0]
    return elapsed_at_rows + (origins - elapsed_at_path_starts)[path_of_row]


def row_inputs(series: Series) -> np.ndarray:
    """Return the inputs at each row as (N, p), with p = 0 if there are none."""
    return np.zeros((len(series.values), 0)) if series.inputs is None else series.inputs


def time_units_per_second(series: Series) -> float | None:
    """Return the length of a second in the series' unit of time, or None if the series has no dates.

    On a calendar of weekdays or of months, this is an average over the record.
    """
    if series.dates is None:
        return None
    return float(np.ptp(row_times(series)) / np.ptp(series.dates))


def natural_periods(series: Series) -> list[float]:
    """Return the day, the week and the year in the series' unit of time, or an empty list if it has no dates."""
    second = time_units_per_second(series)
    if second is None:
        return []
    in_steps = _SECONDS_PER_DAY * np.array(_CALENDAR_PERIODS_IN_DAYS) * second / series.dt
    nearly_whole = np.abs(in_steps - in_steps.round()) < _ROUNDING_SHARE * in_steps
    rounded = np.where((in_steps < _ROUNDED_BELOW_STEPS) & nearly_whole, in_steps.round(), in_steps)
    return list(rounded * series.dt)


# One series from another.


def only_steps(series: Series, kept_rows: np.ndarray) -> Series:
    """Return the series with only the increments that start at `kept_rows`. The other steps become gaps."""
    steps = np.full(len(series.steps), np.nan)
    steps[kept_rows] = series.steps[kept_rows]
    return replace(series, steps=steps, spans=spans(series))


def stretch(series: Series, first: int, stop: int) -> Series:
    """Return a copy of the rows from `first` up to but not including `stop`. Its `origins` say when they were."""
    starts_inside = series.path_starts[(series.path_starts > first) & (series.path_starts < stop)]
    path_starts = np.unique(np.append(first, starts_inside))
    row_fields = {}
    for name in ("values", "steps", "spans", "errors", "dates", "inputs"):
        array = getattr(series, name)
        if array is not None:
            row_fields[name] = array[first:stop].copy()
    for name in ("steps", "spans"):
        if name in row_fields:
            row_fields[name][-1] = np.nan  # no row follows the last
    return replace(series, **row_fields, path_starts=path_starts - first, origins=row_times(series, path_starts))


def with_errors(series: Series, bars: np.ndarray) -> Series:
    """Return the series with error bars, which are standard deviations of shape (N, d), or (N, 1) for all columns.

    Raises:
        InputError: If the shape is wrong, or a reading that is not missing has no error bar.
    """
    if len(bars) != len(series.values) or bars.shape[1] not in (1, series.dim):
        raise InputError(
            f"The error bars have shape {bars.shape}, but the data have {series.values.shape}. Give one a reading."
        )
    bars = np.broadcast_to(bars, series.values.shape)
    lacks_bar = np.isnan(bars) & np.isfinite(series.values)
    if lacks_bar.any():
        row = np.argwhere(lacks_bar)[0, 0]
        raise InputError(f"The reading at row {row + 1:,} has no error bar. Give one, or mark it as missing.")
    return replace(series, errors=np.nan_to_num(bars))


# Building a series, and checking it.


def cut_series(
    values: np.ndarray,
    steps: np.ndarray,
    path_starts: np.ndarray,
    names: tuple[str, ...],
    periods: np.ndarray,
    holes: np.ndarray | None = None,
) -> Series:
    """Build a series in which no increment touches a missing value or joins two paths.

    Args:
        values: (N, d), with NaN where a reading is missing.
        steps: (N,), the time from each row to the next. The entry at the end of a path is ignored.
        path_starts: The first row of each path, beginning with 0.
        names: The name of each column.
        periods: (d,), 0 where a column is not periodic.
        holes: (N,), true where a step is too long to be an increment.

    Raises:
        InputError: If there are too many columns, or a column has an infinite value or no value at all.
    """
    dim = values.shape[1]
    if dim > MAX_DIM:
        raise InputError(
            f"The data have shape {values.shape}, so {dim} coordinates, and the limit is {MAX_DIM}. Time must run down "
            "the rows: transpose the data if it runs across, or choose fewer columns."
        )
    has_holes = holes is not None and holes.any()
    unbroken = not has_holes and all(np.isfinite(values[chunk]).all() for chunk in _chunks(values))
    # A stride of 0 means that `steps` is one number, broadcast.
    if unbroken and len(steps) > _CHUNK_ROWS and len(path_starts) == 1 and steps.strides == (0,):
        even_steps = EvenSteps(float(steps[0]), len(steps))
        return Series(values, cast(np.ndarray, even_steps), path_starts, names, periods)

    within_paths = np.array(steps)
    if len(within_paths):
        within_paths[path_starts - 1] = np.nan  # the first start gives -1, the end of the last path
    if unbroken:
        return Series(values, within_paths, path_starts, names, periods)

    _require_valid_columns(values, names)
    missing = np.isnan(values).any(axis=1)
    is_gap = missing | np.roll(missing, -1)
    if holes is not None:
        is_gap = is_gap | holes
    if not (is_gap & np.isfinite(within_paths)).any():
        return Series(values, within_paths, path_starts, names, periods)
    return Series(values, np.where(is_gap, np.nan, within_paths), path_starts, names, periods, spans=within_paths)


def _require_valid_columns(values: np.ndarray, names: tuple[str, ...]) -> None:
    """Raise an `InputError` if a column has an infinite value, or nothing but NaN."""
    for name, column in zip(names, values.T, strict=True):
        if np.isinf(column).any():
            raise InputError(
                f"Column {name!r} is infinite at row {np.argmax(np.isinf(column)) + 1}. Use NaN to mark a gap."
            )
        if len(column) and np.isnan(column).all():
            raise InputError(f"Column {name!r} has no values. Leave it out.")


def usable(series: Series) -> Series:
    """Return the series unchanged, or raise an `InputError` if it is too short for any fit or a column is constant."""
    require_increments(series, series.dim + 3, "a fit")
    selections = [slice(_FIRST_INCREMENTS), *_chunks(series.steps)]
    for k, name in enumerate(series.names):
        moves = any(increments(series, selection).velocity[:, k].any() for selection in selections)
        if not moves:
            raise InputError(f"Column {name!r} is constant, so it has no drift or noise to learn. Leave it out.")
    return series


def require_increments(series: Series, minimum: int, purpose: str) -> None:
    """Raise an `InputError` if there are fewer than `minimum` increments. It says that `purpose` needs them."""
    if series.num_increments < minimum:
        raise InputError(
            f"Too few points: the data have {series.num_increments} usable increment(s), and {purpose} in "
            f"{series.dim} dimension(s) needs at least {minimum}. An increment needs two rows in a row with no NaN."
        )
