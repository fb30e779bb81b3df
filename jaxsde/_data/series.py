"""A checked time series, and the increments that the likelihood sees."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from jaxsde._data.even import EvenSteps
from jaxsde._support.errors import InputError
from jaxsde._support.text import printable

MAX_DIM = 12
_PIECE = 2**20  # rows at a time, wherever a whole column would otherwise be copied
_SURVEYED = 1_000_000


class Increments(NamedTuple):
    """Steps of the series. A row may stand for `count` pooled steps (see `_likelihood.pooling`)."""

    start: np.ndarray  # (n, d), the left end
    velocity: np.ndarray  # (n, d), ΔX / Δ
    dt: np.ndarray  # (n,)
    count: np.ndarray  # type: ignore[assignment]  # (n,)
    spread: np.ndarray | None = None  # (n, d, d), Σ Δ (v - v̄)(v - v̄)ᵀ within a pooled row

    @property
    def size(self) -> int:
        return len(self.dt)

    def take(self, rows: slice | np.ndarray) -> "Increments":
        spread = None if self.spread is None else self.spread[rows]
        return Increments(self.start[rows], self.velocity[rows], self.dt[rows], self.count[rows], spread)


def wrap(change: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The shortest way round on each periodic coordinate. A period of 0 marks an ordinary one."""
    if not periods.any():
        return change
    return change - periods * np.round(change / np.where(periods > 0, periods, 1.0))


def unwrapped(paths: np.ndarray, periods: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Paths (..., n, d) with whole turns added, so that each starts `near` a state and never jumps at the seam."""
    moves = np.diff(paths, axis=-2, prepend=np.broadcast_to(near, paths[..., :1, :].shape))
    return paths + np.nancumsum(wrap(moves, periods) - moves, axis=-2)


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """One or more paths, end to end, as `jaxsde.read` returns them and as `jaxsde.fit` takes them."""

    values: np.ndarray  # (N, d), NaN where missing
    steps: np.ndarray  # (N,), the time to the next row; NaN where no increment starts. It may be `EvenSteps`
    path_starts: np.ndarray  # the first row of each path
    names: tuple[str, ...]
    periods: np.ndarray  # (d,), 0 where not periodic
    time_unit: str = ""
    notes: tuple[str, ...] = ()  # what was assumed or left out on the way in
    spans: np.ndarray | None = None  # (N,), the time to the next row across gaps too; None if that is `steps`
    errors: np.ndarray | None = None  # (N, d), the sd of each reading
    origins: np.ndarray | None = None  # the time stamp of each path's first row; None if each starts at 0
    dates: np.ndarray | None = None  # (N,), in seconds since 1970
    inputs: np.ndarray | None = None  # (N, p), each held until the next row
    input_names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()  # one for each column, if the file states any

    @property
    def dim(self) -> int:
        return self.values.shape[1]

    @cached_property
    def _idle(self) -> np.ndarray:
        """The rows at which no increment starts."""
        return np.concatenate([part.start + np.flatnonzero(np.isnan(self.steps[part])) for part in _pieces(self.steps)])

    @cached_property
    def _before_idle(self) -> np.ndarray:
        """How many increments come before each of those."""
        return self._idle - np.arange(len(self._idle))

    @property
    def num_increments(self) -> int:
        return len(self.steps) - len(self._idle)

    @cached_property
    def _survey(self) -> Increments:
        # The stride is odd, lest it fall on every other step of a clock that alternates.
        return increments(self, slice(None, None, -(-self.num_increments // _SURVEYED) | 1))

    @cached_property
    def bounds(self) -> np.ndarray:
        """(2, d): the lowest and highest values seen."""
        return np.stack([np.nanmin(self.values, axis=0), np.nanmax(self.values, axis=0)])

    @cached_property
    def step_bounds(self) -> np.ndarray:
        """The shortest step and the longest."""
        pieces = (self.steps[part] for part in _pieces(self.steps))
        each = [(np.fmin.reduce(steps), np.fmax.reduce(steps)) for steps in pieces]
        return np.array([np.nanmin(each), np.nanmax(each)])

    @cached_property
    def dt(self) -> float:
        """The median step."""
        return float(np.median(self._survey.dt))

    def __str__(self) -> str:
        return printable(describe(self))

    __repr__ = __str__


def unit_of(series: Series, name: str) -> str:
    return series.units[series.names.index(name)] if series.units and name in series.names else ""


def with_unit(series: Series, name: str) -> str:
    return f"{name} ({unit})" if (unit := unit_of(series, name)) else name


def describe(series: Series) -> str:
    runs = np.flatnonzero(np.diff(series._idle, prepend=-1) > 1)
    paths = len(np.unique(np.searchsorted(series.path_starts, series._idle[runs], side="right")))
    dt = series.step_bounds
    unit = f" {series.time_unit}" if series.time_unit else ""
    uneven = f" (median; from {dt.min():.6g} to {dt.max():.6g})" if dt.max() > dt.min() * (1 + 1e-6) else ""
    columns = [
        with_unit(series, name) + (f" (period {period:.6g})" if period else "")
        for name, period in zip(series.names, series.periods, strict=True)
    ]
    lines = [
        f"columns: {', '.join(columns)}",
        *[f"inputs: {', '.join(series.input_names)}"] * bool(series.input_names),
        f"step: {series.dt:.6g}{unit}{uneven}",
        f"paths: {paths:,}, gaps: {len(runs) - paths:,}, increments: {series.num_increments:,}",
    ]
    return "\n".join([*lines, *(f"note: {note}" for note in series.notes)])


def _pieces(rows: np.ndarray) -> list[slice]:
    return [slice(first, first + _PIECE) for first in range(0, max(len(rows), 1), _PIECE)]


def increments(series: Series, chosen: slice | np.ndarray | None = None) -> Increments:
    """All of them, or those with these numbers."""
    if chosen is None and series.num_increments <= _SURVEYED:
        return series._survey
    rows = increment_rows(series, chosen)
    start, dt = series.values.take(rows, axis=0), series.steps[rows]
    velocity = wrap(series.values.take(rows + 1, axis=0) - start, series.periods) / dt[:, None]
    return Increments(start, velocity, dt, np.broadcast_to(1.0, dt.shape))


def survey(series: Series) -> Increments:
    """All the increments; or of a very long series, up to a million from all along it."""
    return series._survey


class Stream(NamedTuple):
    """All the increments, formed only as they are taken."""

    series: Series

    @property
    def size(self) -> int:
        return self.series.num_increments

    def take(self, rows: slice | np.ndarray) -> Increments:
        return increments(self.series, rows)


def spans(series: Series) -> np.ndarray:
    """(N,): the time to the next row of the same path, whatever is missing."""
    return series.steps if series.spans is None else series.spans


def row_times(series: Series, rows: np.ndarray | None = None) -> np.ndarray:
    """The time of each row, or of these, counted from the first. Paths with no stamps of their own all start at 0."""
    rows = np.arange(len(series.steps)) if rows is None else np.asarray(rows) % len(series.steps)
    path = np.searchsorted(series.path_starts, rows, side="right") - 1
    wanted, total = np.append(rows, series.path_starts), 0.0
    elapsed = np.zeros(len(wanted))
    for part in _pieces(series.steps):
        sums = np.cumsum(np.append(total, np.nan_to_num(spans(series)[part])))
        here = np.flatnonzero((wanted >= part.start) & (wanted < part.stop))
        elapsed[here], total = sums[wanted[here] - part.start], sums[-1]
    origins = 0.0 if series.origins is None else series.origins - series.origins[0]
    return elapsed[: len(rows)] + (origins - elapsed[len(rows) :])[path]


def row_inputs(series: Series) -> np.ndarray:
    """(N, p), with p = 0 if there are none."""
    return np.zeros((len(series.values), 0)) if series.inputs is None else series.inputs


def time_a_second(series: Series) -> float | None:
    """In the series' own unit, if it has dates. A calendar of weekdays or months makes it an average."""
    if series.dates is None:
        return None
    return float(np.ptp(row_times(series)) / np.ptp(series.dates))


def natural_periods(series: Series) -> list[float]:
    """The day, the week and the year in the series' unit, if it has dates."""
    if (unit := time_a_second(series)) is None:
        return []
    steps = 86_400 * np.array([1, 7, 365.2425]) * unit / series.dt
    # Five weekdays and twelve months are exact, though the seconds in them are not.
    whole = (steps < 13) & (np.abs(steps - steps.round()) < 0.01 * steps)
    return list(np.where(whole, steps.round(), steps) * series.dt)


def only_steps(series: Series, kept: np.ndarray) -> Series:
    """With only the increments that start at the rows `kept`."""
    steps = np.full(len(series.steps), np.nan)
    steps[kept] = series.steps[kept]
    return replace(series, steps=steps, spans=spans(series))


def stretch(series: Series, first: int, last: int) -> Series:
    """These rows, with their times."""
    rows = slice(first, last)
    starts = np.unique(np.append(first, series.path_starts[(series.path_starts > first) & (series.path_starts < last)]))
    cut = {name: getattr(series, name) for name in ("values", "steps", "spans", "errors", "dates", "inputs")}
    cut = {name: None if own is None else own[rows].copy() for name, own in cut.items()}
    for name in ("steps", "spans"):
        if cut[name] is not None:
            cut[name][-1] = np.nan
    return replace(series, **cut, path_starts=starts - first, origins=row_times(series, starts))


def with_errors(series: Series, bars: np.ndarray) -> Series:
    if len(bars) != len(series.values) or bars.shape[1] not in (1, series.dim):
        raise InputError(
            f"The error bars have shape {bars.shape}, but the data have {series.values.shape}. Give one a reading."
        )
    bars = np.broadcast_to(bars, series.values.shape)
    if (lacking := np.isnan(bars) & np.isfinite(series.values)).any():
        raise InputError(
            f"The reading at row {np.argwhere(lacking)[0, 0] + 1:,} has no error bar. Give one, or mark it as missing."
        )
    return replace(series, errors=np.nan_to_num(bars))


def increment_rows(series: Series, chosen: slice | np.ndarray | None = None) -> np.ndarray:
    """The row at which each increment starts, or each of those `chosen`. Consecutive rows are consecutive in time."""
    if not isinstance(chosen, np.ndarray):
        chosen = np.arange(*(chosen or slice(None)).indices(series.num_increments))
    return chosen + np.searchsorted(series._before_idle, chosen, side="right")


def cut_series(
    values: np.ndarray,
    steps: np.ndarray,
    path_starts: np.ndarray,
    names: tuple[str, ...],
    periods: np.ndarray,
    holes: np.ndarray | None = None,
) -> Series:
    """Cut the steps that touch a missing value or join two paths.

    `holes` marks the steps that are too long to be increments.
    """
    dim = values.shape[1]
    if dim > MAX_DIM:
        raise InputError(
            f"The data have shape {values.shape}, so {dim} coordinates, and the limit is {MAX_DIM}. Time must run down "
            "the rows: transpose the data if it runs across, or choose fewer columns."
        )
    unbroken = (holes is None or not holes.any()) and all(np.isfinite(values[part]).all() for part in _pieces(values))
    if unbroken and len(steps) > _PIECE and len(path_starts) == 1 and steps.strides == (0,):
        return Series(values, cast(np.ndarray, EvenSteps(float(steps[0]), len(steps))), path_starts, names, periods)
    whole = np.array(steps)
    if len(whole):
        whole[path_starts - 1] = np.nan
    if unbroken:
        return Series(values, whole, path_starts, names, periods)
    for name, column in zip(names, values.T, strict=True):
        if np.isinf(column).any():
            raise InputError(
                f"Column {name!r} is infinite at row {np.argmax(np.isinf(column)) + 1}. Use NaN to mark a gap."
            )
        if len(column) and np.isnan(column).all():
            raise InputError(f"Column {name!r} has no values. Leave it out.")
    missing = np.isnan(values).any(axis=1)
    broken = missing | np.roll(missing, -1) | (False if holes is None else holes)
    if not (broken & np.isfinite(whole)).any():
        return Series(values, whole, path_starts, names, periods)
    return Series(values, np.where(broken, np.nan, whole), path_starts, names, periods, spans=whole)


def usable(series: Series) -> Series:
    require_increments(series, series.dim + 3, "a fit")
    for k, name in enumerate(series.names):
        if not any(increments(series, part).velocity[:, k].any() for part in (slice(99), *_pieces(series.steps))):
            raise InputError(f"Column {name!r} is constant, so it has no drift or noise to learn. Leave it out.")
    return series


def require_increments(series: Series, minimum: int, purpose: str) -> None:
    if series.num_increments < minimum:
        raise InputError(
            f"Too few points: the data have {series.num_increments} usable increment(s), and {purpose} in "
            f"{series.dim} dimension(s) needs at least {minimum}. An increment needs two rows in a row with no NaN."
        )


def strided(series: Series, stride: int) -> Series:
    """Every `stride`-th point of each unbroken run, so that no longer step spans a gap either."""
    if stride == 1:
        return series
    row = np.arange(len(series.steps))
    run_start = np.maximum.accumulate(np.where(np.isnan(np.roll(series.steps, 1)), row, 0))
    kept = np.flatnonzero((row - run_start) % stride == 0)
    merged = np.diff(kept, append=len(row))
    return usable(
        replace(
            series,
            values=series.values[kept],
            steps=np.add.reduceat(series.steps, kept),
            spans=None if series.spans is None else np.add.reduceat(series.spans, kept),
            errors=None if series.errors is None else series.errors[kept],
            dates=None if series.dates is None else series.dates[kept],
            inputs=None if series.inputs is None else np.add.reduceat(series.inputs, kept) / merged[:, None],
            path_starts=np.searchsorted(kept, series.path_starts),
            notes=(*series.notes, f"stride {stride}: one point in {stride} is used"),
        )
    )
