"""From a table and a user's options to a series."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxsde._data.arrays import default_names
from jaxsde._data.reading import roles, stamps, wide
from jaxsde._data.reading.clock import read_clock
from jaxsde._data.reading.ordering import Ordering, Paths, track_numbers, untimed_paths
from jaxsde._data.reading.table import Table
from jaxsde._data.series import Series, cut_series, with_errors
from jaxsde._support import validate
from jaxsde._support.errors import DataWarning, InputError, warn

_SENTINELS = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768, 65535])


@dataclass(frozen=True)
class Options:
    """As for `read`."""

    columns: Any = None
    time: Any = None
    dt: float | None = None
    track: Any = None
    age: bool = False
    log: bool = False
    periodic: Any = False
    rows: tuple[int | None, int | None] | None = None
    time_unit: str | None = None
    day_first: bool | None = None
    errors: Any = None
    inputs: Any = ()
    paths: str | None = None


class _Roles(NamedTuple):
    state: list[int]
    time: int | dict[str, int] | None
    labels: list[int]
    tracks: np.ndarray
    bars: list[int]
    drivers: list[int]

    @property
    def clocks(self) -> list[int]:
        return _clocks(self.time)


class _Timing(NamedTuple):
    paths: Paths
    steps: np.ndarray
    unit: str
    holes: np.ndarray | None = None
    origins: np.ndarray | None = None
    dates: np.ndarray | None = None


def _clocks(time: int | dict[str, int] | None) -> list[int]:
    return [] if time is None else [time] if isinstance(time, int) else list(time.values())


def _is_off(table: Table, option: Any) -> bool:
    """False, or the word none if no column has that name."""
    return option is False or isinstance(option, str) and option.lower() == "none" not in map(str.lower, table.names)


def _cut(table: Table, first: int | None, last: int | None) -> None:
    total = table.size
    part = slice(
        validate.whole("The first row", first if first is not None else 1) - 1,
        last and validate.whole("The last row", last),
    )
    kept = range(total)[part]
    if not kept:
        raise InputError(f"--rows selects nothing: the file has {total:,} rows of data.")
    table.keep(part)
    table.notes.append(f"rows {kept[0] + 1:,} to {kept[-1] + 1:,} of {total:,} are used")


def _roles(table: Table, options: Options) -> _Roles:
    def given(option: Any) -> list[int]:
        return [] if option is None or _is_off(table, option) else table.find_all(option)

    chosen, labels, bars = given(options.columns), given(options.track), given(options.errors)
    drivers, clocks = given(options.inputs), given(options.time)
    taken = [*chosen, *labels, *drivers, *dict.fromkeys(bars), *clocks]
    if len(set(taken)) < len(taken) or options.columns is not None and not chosen:
        raise InputError(
            "Name at least one column, and each only once among --columns, --inputs, --errors, --time and --track."
        )
    if options.track is None and not table.wide and (labels := roles.guess_tracks(table, taken)):
        table.notes.append(f"{' with '.join(map(table.label, labels))} names the paths")
    tracks = track_numbers(table, labels)
    paths = tracks if table.runs is None else tracks + (tracks.max() + 2) * table.runs
    time: int | dict[str, int] | None = None
    if options.time is None:
        time = roles.guess_time(table, [*taken, *labels], paths, (options.dt or table.dt) is not None)
    elif len(clocks) > 1:
        time = stamps.given_parts(table, clocks)
    elif clocks:
        parts = stamps.split_time(table, [k for k in range(len(table.names)) if k in clocks or k not in taken])
        time = parts if list(parts.values())[:1] == clocks else clocks[0]
    taken += [*labels, *_clocks(time)]
    found = roles.error_columns(table, taken) if options.errors is None else {}
    chosen = chosen or roles.state_columns(table, [*taken, *found.values()], paths)
    if not table.wide and options.columns is None:
        roles.require_few(table, chosen)
    return _Roles(chosen, time, labels, tracks, bars or roles.errors_of(table, chosen, found), drivers)


def _mind_age(table: Table, clocks: list[int], age: bool, *, guessed: bool) -> None:
    label = " with ".join(map(table.label, clocks))
    if roles.AGE.search(f"{table.names[clocks[0]]} {table.units.get(clocks[0], '')}") and not age:
        message = f"The time, {label}, looks like an age. If it counts back from the present, add --age."
        if guessed:
            raise InputError(f"{message} If it runs forward, name it with --time.")
        warn(message, DataWarning)
    table.notes.append(f"time is {label}" + ", an age, so it runs backward" * age)


def _timing(table: Table, found: _Roles, values: np.ndarray, options: Options) -> _Timing:
    dt = None if options.dt is None else validate.positive("dt", options.dt)
    tracks = np.append(found.tracks[:-1], -1) if wide.ends_on_total(table, values) else found.tracks
    if found.time is None:
        if (step := dt or table.dt) is None:
            raise InputError(
                f"No time step: give --dt, or name the time column with --time. The columns are {table.listing()}."
            )
        paths = untimed_paths(table, tracks, options.age)
        return _Timing(paths, np.full(len(paths.rows), validate.positive("dt", step)), options.time_unit or "")
    _mind_age(table, found.clocks, options.age, guessed=options.time is None)
    times, unit, dates = stamps.read_times(table, found.time, tracks, values, options.day_first, options.time_unit)
    times, used = -times if options.age else times, {*found.labels, *found.clocks}
    spare = [index for index in range(len(table.names)) if index not in used]
    paths = Ordering(table, times, values, tracks, found.labels, spare).paths()
    clock, stretch = read_clock(paths.of(times), ~paths.opens[1:], table.notes), 1.0
    dt = dt if len(clock.steps) else None
    if dt is not None:
        if clock.even is None:
            raise InputError(
                "The time column is uneven, so one --dt cannot describe it. Leave --dt out; or if the rows are in "
                "order and truly even, add --time none."
            )
        stretch, unit = dt / clock.even, options.time_unit or ""
        if abs(stretch - 1) > 0.01:
            table.notes.append(f"a step of {clock.even:.6g} in the time column is taken as {dt:.6g}")
    steps = np.append(clock.steps if dt is None else clock.steps / clock.even * dt, np.nan)
    dates = None if dates is None or options.age else paths.of(dates)
    return _Timing(paths, steps, unit, np.append(clock.holes, False), times[paths.rows[paths.opens]] * stretch, dates)


def _error_bars(table: Table, found: _Roles, rows: np.ndarray) -> np.ndarray:
    if len(found.bars) not in (1, len(found.state)):
        raise InputError(
            f"--errors names {len(found.bars)} columns for {len(found.state)} coordinates. Give one, or one for each."
        )
    table.notes.append(f"error bars are {', '.join(map(table.label, found.bars[:12]))}")
    sds = validate.error_bars(np.column_stack([table.numbers(index) for index in found.bars]))[rows]
    return np.broadcast_to(sds, (len(rows), len(found.state)))


def _names(table: Table, chosen: list[int]) -> tuple[str, ...]:
    names = [table.names[index] or default for index, default in zip(chosen, default_names(len(chosen)), strict=True)]
    return tuple(name + f" ({index + 1})" * (names.count(name) > 1) for name, index in zip(names, chosen, strict=True))


def _one_after_another(timing: _Timing, count: int) -> _Timing:
    """For so many paths that share it."""
    paths = Paths(np.tile(timing.paths.rows, count), np.tile(timing.paths.opens, count))
    rest = (None if own is None else np.tile(own, count) for own in timing[3:])
    return _Timing(paths, np.tile(timing.steps, count), timing.unit, *rest)


def to_series(table: Table, options: Options) -> tuple[Series, np.ndarray]:
    """Not yet checked for its length or its inputs, since others may join it; and the table's row behind each row."""
    if options.rows is not None:
        _cut(table, *options.rows)
    table.wide |= options.paths is not None
    table = wide.by_month(table) if options.columns is None and not table.wide else table
    found = _roles(table, options)
    values = np.stack([table.numbers(index) for index in found.state], axis=1)
    timing = _timing(table, found, values, options)
    rows, names = timing.paths.rows, _names(table, found.state)
    values, units = timing.paths.of(values), [table.units.get(index, "") * (not options.log) for index in found.state]
    _mind_sentinels(table, found.state, values)
    sds = _error_bars(table, found, rows) if found.bars else None
    if options.log:
        values = _logarithm(table, found.state, values, rows)
        sds = None if sds is None else sds / np.exp(values)
    periods = _periods(table, found.state, values, options.periodic)
    if table.wide:
        places, axes = wide.path_columns(table, found.state)
        table.notes += [f"{len(places):,} paths were read side by side"] * (len(places) > 1)
        if len({(*periods[own], *(units[k] for k in own)) for own in places}) > 1:
            raise InputError(
                "The columns differ in units or periods, so they are not paths of one coordinate. Leave --paths out."
            )
        values, sds = wide.stacked(values, places), None if sds is None else wide.stacked(sds, places)
        names, periods, units = tuple(axes), periods[places[0]], [units[k] for k in places[0]]
        timing = _one_after_another(timing, len(places))
        rows = timing.paths.rows
    if np.isnan(values.sum()) and (absent := int(np.isnan(values).any(axis=1).sum())):
        table.notes.append(f"{absent:,} of {len(values):,} rows lack a value")
    starts = np.flatnonzero(timing.paths.opens)
    if lone := int(np.sum(np.diff(starts, append=len(rows)) == 1)):
        table.notes.append(f"{lone:,} of {len(starts):,} tracks have one point, and so no increment")
    names = tuple("log " * options.log + name for name in names)
    series = cut_series(values, timing.steps, starts, names, periods, timing.holes)
    if found.drivers:
        measured = np.column_stack([table.numbers(index) for index in found.drivers])[rows]
        _mind_sentinels(table, found.drivers, measured)
        labels = tuple(table.names[index] or f"u{k + 1}" for k, index in enumerate(found.drivers))
        series = replace(series, inputs=measured, input_names=labels)
    series = replace(series, time_unit=timing.unit, origins=timing.origins, dates=timing.dates)
    series = replace(series, notes=tuple(table.notes), units=tuple(units) * any(units))
    return series if sds is None else with_errors(series, sds), rows


def _mind_sentinels(table: Table, chosen: Sequence[int], values: np.ndarray) -> None:
    for index, column in zip(chosen, values.T, strict=True):
        column = np.ascontiguousarray(column) if np.isfinite(column.sum()) else column[np.isfinite(column)]
        for extreme in {column.min(), column.max()} if len(column) else ():
            count = np.count_nonzero(column == extreme)
            familiar = np.isclose(abs(extreme), _SENTINELS, rtol=1e-7, atol=0).any() or abs(extreme) >= 1e20
            if len(column) - count > 1 and (familiar or count > 2):
                rest = column[column != extreme]
                distance = np.abs(rest - extreme).min()
                if distance > (0.5 if familiar else 3) * np.ptp(rest) > 0:
                    message = (
                        f"In {table.label(index)}, {extreme:g} stands {count:,} time(s), far from "
                        f"the other values. If it marks a missing value, add --missing={extreme:.10g}."
                    )
                    table.notes.append(message)
                    warn(message, DataWarning)


def _logarithm(table: Table, chosen: list[int], values: np.ndarray, order: np.ndarray) -> np.ndarray:
    if (values <= 0).any():
        row, k = np.argwhere(values <= 0)[0]
        raise InputError(
            f"--log needs positive values, but {table.label(chosen[k])} holds {values[row, k]:g} at "
            f"{table.place(order[row])}. Leave --log out, or declare the value with --missing."
        )
    return np.log(values)


def _period_pairs(periodic: Any) -> Iterable[tuple[Any, Any]]:
    """From columns, or from text such as phi,psi=360."""
    if not isinstance(periodic, str):
        return dict.fromkeys([periodic] if np.ndim(periodic) == 0 else periodic).items()
    try:
        return [
            (name, float(size) if size else None)
            for name, _, size in (own.partition("=") for own in periodic.split(","))
        ]
    except ValueError:
        raise InputError(f"Write --periodic like phi,psi or angle=360, and not {periodic!r}.") from None


def _periods(table: Table, chosen: list[int], values: np.ndarray, periodic: Any) -> np.ndarray:
    if isinstance(periodic, bool) or isinstance(periodic, str) and periodic == "all":
        asked: dict[int, Any] = dict.fromkeys(chosen if periodic else ())
    else:
        pairs = periodic.items() if isinstance(periodic, Mapping) else _period_pairs(periodic)
        asked = {table.find(column): period for column, period in pairs}
    if stray := set(asked) - set(chosen):
        raise InputError(f"--periodic names {table.label(stray.pop())}, which is not among the columns fitted.")
    periods = np.zeros(len(chosen))
    for k, index in enumerate(chosen):
        if asked.get(index) is not None:
            periods[k] = validate.positive("A period", asked[index])
        elif index in table.periods:
            periods[k] = table.periods[index]
        elif index in asked:
            periods[k] = 2 * np.pi
            if np.nanmax(np.abs(np.diff(values[:, k])), initial=0) > 2 * np.pi * 1.01:
                raise InputError(
                    f"The values of {table.label(index)} jump by more than 2π, so they are not radians. "
                    f"Give the period, as in --periodic {table.key(index)}=360."
                )
    return periods
