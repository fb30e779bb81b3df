"""`read`: from a file to a series."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsde import _validate
from jaxsde._data import cells, roles
from jaxsde._data.arrays import default_names, seconds_since_1970
from jaxsde._data.clock import read_clock
from jaxsde._data.dates import date_numbers, parse_dates
from jaxsde._data.formats import load_table
from jaxsde._data.inputs import with_inputs
from jaxsde._data.series import Series, make_series, with_errors
from jaxsde._data.table import Table
from jaxsde._errors import DataWarning, InputError, warn
from jaxsde._files import PathLike

Column = str | int
_SENTINELS = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768, 65535])


def read(
    path: PathLike,
    *,
    columns: Column | Sequence[Column] | None = None,
    time: Column | bool | None = None,
    dt: float | None = None,
    track: Column | None = None,
    missing: float | str | Sequence[float | str] = (),
    age: bool = False,
    log: bool = False,
    periodic: bool | Column | Sequence[Column] | Mapping[Column, float | None] = False,
    rows: tuple[int | None, int | None] | None = None,
    time_unit: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    errors: Column | Sequence[Column] | bool | None = None,
    inputs: Column | Sequence[Column] = (),
) -> Series:
    """Read a table for `fit`. Print the result to see what was used, assumed and left out.

    Each option is also a flag of the command line, which is how messages name it. A column is a name, in any letter
    case, or a position counted from 1.

    Args:
        columns: the state. None takes every column of numbers that has no other role.
        time: None looks for it; False uses none.
        dt: the step. With a time column too, the column gives the order and the holes, and `dt` the length of a step.
        track: the column that says which path a row belongs to.
        missing: numbers or words that mark a missing value, besides the usual ones.
        age: the time column runs backward, as an age does.
        log: fit the natural logarithm of each column.
        periodic: the columns that are angles in radians, True for all, or a mapping from column to period.
        rows: the first and last row of data to use, counted from 1.
        time_unit: for dates, the unit to count in (ms, s, min, h, d, yr); for numbers, the name of their unit.
        day_first: whether 01/02/2024 is in February.
        decimal: "." or ",".
        errors: the columns of error bars, one for all or one for each of `columns`. None looks for names such as
            x_err; False uses none.
        inputs: the columns of measured drivers.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be . or , and not {decimal!r}.")
    table = load_table(path, sheet=sheet, encoding=encoding, decimal=decimal)
    if rows is not None:
        _cut(table, *rows)
    markers = [str(marker).strip() for marker in _listed(missing)]
    step = None if dt is None else _validate.positive("dt", dt)

    chosen = None if columns is None else [table.find(column) for column in _listed(columns)]
    track_index = table.track if track is None else table.find(track)
    tracks = _tracks(table, track_index)
    bars = [] if errors is None or errors is False else [table.find(column) for column in _listed(errors)]
    drivers = [table.find(column) for column in _listed(inputs)]
    taken = [index for index in (track_index, *(chosen or ()), *drivers, *dict.fromkeys(bars)) if index is not None]
    if time is None:
        time_index = roles.guess_time(table, taken, tracks, (step or table.dt) is not None)
    else:
        time_index = None if time is False else table.find(time)
    if time_index is not None:
        taken += [index for index in (time_index, roles.joined_clock(table, time_index)) if index is not None]
    if len(set(taken)) < len(taken) or chosen == []:
        raise InputError(
            "Name at least one column, and each only once among --columns, --inputs, --errors, --time and --track."
        )
    found = roles.error_columns(table, taken) if errors is None else {}
    chosen = chosen or roles.state_columns(table, [*taken, *found.values()])
    bars = bars or roles.errors_of(table, chosen, found)
    values = np.column_stack([_numbers(table, index, markers) for index in chosen])

    if time_index is None:
        if (step := step or table.dt) is None:
            raise InputError(
                f"No time step: give --dt, or name the time column with --time. The columns are {table.listing()}."
            )
        order = np.flatnonzero(tracks >= 0)
        order = order[np.argsort(tracks[order], kind="stable")][:: -1 if age else 1]
        steps, holes, unit = np.full(len(order), _validate.positive("dt", step)), None, time_unit or ""
        times = dates = None
    else:
        _mind_age(table, time_index, age, guessed=time is None)
        times, unit, dates = _times(table, time_index, markers, day_first, time_unit)
        order = _order(table, -times if age else times, tracks, values)
        times, dates = (-times if age else times)[order], None if dates is None or age else dates[order]
        steps, holes, stretch = _steps(table, times, tracks[order], order, values, step)
        times = times * stretch
        unit = unit if step is None else time_unit or ""

    names = _names(table, chosen)
    values = values[order]
    _mind_sentinels(table, chosen, values)
    sds = _error_bars(table, chosen, bars, markers, order) if bars else None
    if log:
        values, names = _logarithm(table, chosen, values, order), tuple(f"log {name}" for name in names)
        sds = None if sds is None else sds / np.exp(values)
    periods = _periods(table, chosen, values, periodic)
    if absent := int(np.isnan(values).any(axis=1).sum()):
        table.notes.append(f"{absent:,} of {len(values):,} rows lack a value")
    starts = np.flatnonzero(np.diff(tracks[order], prepend=-1))
    if lone := int(np.sum(np.diff(starts, append=len(order)) == 1)):
        table.notes.append(f"{lone:,} of {len(starts):,} tracks have one point, and so no increment")
    series = replace(
        make_series(values, steps, starts, names, periods, holes),
        time_unit=unit,
        notes=tuple(table.notes),
        origins=None if times is None else times[starts],
        dates=dates,
    )
    if drivers:
        measured = np.column_stack([_numbers(table, index, markers) for index in drivers])[order]
        _mind_sentinels(table, drivers, measured)
        labels = tuple(table.names[index] or f"u{k + 1}" for k, index in enumerate(drivers))
        series = with_inputs(replace(series, notes=tuple(table.notes)), measured, labels)
    return series if sds is None else with_errors(series, sds)


def _listed(value: Any) -> list[Any]:
    return [value] if np.ndim(value) == 0 else list(value)


def _cut(table: Table, first: int | None, last: int | None) -> None:
    total = len(table.columns[0])
    part = slice(
        _validate.whole("The first row", first if first is not None else 1) - 1,
        last and _validate.whole("The last row", last),
    )
    kept = range(total)[part]
    if not kept:
        raise InputError(f"--rows selects nothing: the file has {total:,} rows of data.")
    table.columns = [column.iloc[part].reset_index(drop=True) for column in table.columns]
    table.lines = None if table.lines is None else table.lines[part]
    table.notes.append(f"rows {kept[0] + 1:,} to {kept[-1] + 1:,} of {total:,} are used")


def _numbers(table: Table, index: int, markers: list[str]) -> np.ndarray:
    return cells.to_numbers(
        table.columns[index], table.decimal, markers, lambda row: f"In {table.label(index)}, {table.place(row)}"
    )


def _error_bars(table: Table, chosen: list[int], bars: list[int], markers: list[str], order: np.ndarray) -> np.ndarray:
    if len(bars) not in (1, len(chosen)):
        raise InputError(
            f"--errors names {len(bars)} columns for {len(chosen)} coordinates. Give one, or one for each."
        )
    table.notes.append(f"error bars are {', '.join(map(table.label, bars))}")
    sds = np.column_stack([_numbers(table, index, markers) for index in bars])
    return _validate.error_bars(sds)[order]


def _tracks(table: Table, index: int | None) -> np.ndarray:
    """A number for each row's path, or -1 where it has none."""
    if index is None:
        return np.zeros(len(table.columns[0]), int)
    tracks = pd.factorize(cells.as_text(table.columns[index]))[0]
    if unassigned := int(np.sum(tracks < 0)):
        table.notes.append(f"{unassigned:,} row(s) with no track were left out")
    return tracks


def _mind_age(table: Table, index: int, age: bool, *, guessed: bool) -> None:
    if roles.AGE.search(table.names[index]) and not age:
        message = f"The time, {table.label(index)}, looks like an age. If it counts back from the present, add --age."
        if guessed:
            raise InputError(f"{message} If it runs forward, name it with --time.")
        warn(message, DataWarning)
    table.notes.append(f"time is {table.label(index)}" + ", an age, so it runs backward" * age)


def _times(
    table: Table, index: int, markers: list[str], day_first: bool | None, unit: str | None
) -> tuple[np.ndarray, str, np.ndarray | None]:
    """The times, their unit, and the dates if it holds any."""
    column, clock = table.columns[index], roles.joined_clock(table, index)
    if clock is not None:
        column = cells.as_text(column).str.removesuffix(" 00:00:00") + " " + cells.as_text(table.columns[clock])
    if not cells.is_dates(column):
        times = _numbers(table, index, markers)
        present = times[np.isfinite(times)]
        month, day = present // 100 % 100, present % 100
        packed = (abs(present - 1.85e7) < 3.5e6) & np.isin(month, range(1, 13)) & np.isin(day, range(1, 32))  # yyyymmdd
        if not (len(present) and packed.all() and (len(present) > 31 or "date" in table.names[index].lower())):
            return times, unit or roles.unit_in(table.names[index]), None
        column = pd.Series(times).map(
            lambda n: f"{n // 10_000:.0f}-{n // 100 % 100:02.0f}-{n % 100:02.0f}", na_action="ignore"
        )
    stamps = parse_dates(column, day_first, lambda row: f"In {table.label(index)}, {table.place(row)}")
    times = np.full(len(stamps), np.nan)
    times[~np.isnat(stamps)], unit = date_numbers(stamps[~np.isnat(stamps)], unit, table.notes)
    return times, unit, seconds_since_1970(stamps)


def _order(table: Table, times: np.ndarray, tracks: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The usable rows, by path and then by time."""
    if untimed := int(np.sum(~np.isfinite(times) & np.isfinite(values).any(axis=1))):
        table.notes.append(f"{untimed:,} row(s) with no time were left out")
    order = np.flatnonzero(np.isfinite(times) & (tracks >= 0))
    if len(order) < 2:
        raise InputError("Too few points: fewer than two rows have a time. Check --time.")
    if tracks.any():
        return order[np.lexsort((times[order], tracks[order]))]
    changes = np.diff(times[order])
    if np.sum(changes < 0) > np.sum(changes > 0):
        order = order[::-1]
        table.notes.append("the latest row comes first, so the rows were reversed")
    if (backward := np.diff(times[order]) < 0).any():
        raise InputError(
            f"Times run backward at {table.place(order[np.argmax(backward) + 1])}. Sort the rows; or if the file holds "
            "several runs, name their column with --track or choose one with --rows."
        )
    return order


def _steps(
    table: Table, times: np.ndarray, tracks: np.ndarray, order: np.ndarray, values: np.ndarray, dt: float | None
) -> tuple[np.ndarray, np.ndarray, float]:
    """The steps, which of them are holes, and the factor that `dt` puts on the times."""
    clock = read_clock(times, np.diff(tracks) == 0, lambda k: table.place(order[k]), table.notes)
    sharing = round(len(times) / (np.count_nonzero(np.diff(times)) + 1))
    if sharing > 1:
        # Interleaved paths look like a rounded clock, but there a row is closer to the one a whole stamp later.
        near, far = (np.nansum(np.abs(values[order][lag:] - values[order][:-lag]), axis=0) for lag in (1, sharing))
        if not tracks.any() and (near > 1.15 * far).any():
            raise InputError(
                f"Times repeat, and the rows look like {sharing} interleaved paths. Name their column with --track."
            )
    steps, holes = np.append(clock.steps, np.nan), np.append(clock.holes, False)
    if dt is None:
        return steps, holes, 1.0
    if clock.even is None:
        raise InputError(
            "The time column is uneven, so one --dt cannot describe it. Leave --dt out, or add --time none."
        )
    if abs(dt / clock.even - 1) > 0.01:
        table.notes.append(f"a step of {clock.even:.6g} in the time column is taken as {dt:.6g}")
    return steps / clock.even * dt, holes, dt / clock.even


def _names(table: Table, chosen: list[int]) -> tuple[str, ...]:
    names = [table.names[index] or default for index, default in zip(chosen, default_names(len(chosen)), strict=True)]
    return tuple(name + f" ({index + 1})" * (names.count(name) > 1) for name, index in zip(names, chosen, strict=True))


def _mind_sentinels(table: Table, chosen: list[int], values: np.ndarray) -> None:
    for index, column in zip(chosen, values.T, strict=True):
        column = column[np.isfinite(column)]
        for extreme in {column.min(), column.max()} if len(column) else ():
            rest = column[column != extreme]
            familiar = np.isclose(abs(extreme), _SENTINELS, rtol=1e-7, atol=0).any() or abs(extreme) >= 1e20
            if len(rest) > 1 and (familiar or len(column) - len(rest) > 2):
                distance = np.abs(rest - extreme).min()
                if distance > (0.5 if familiar else 3) * np.ptp(rest) > 0:
                    message = (
                        f"In {table.label(index)}, {extreme:g} stands {len(column) - len(rest):,} time(s), far from "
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


def _periods(table: Table, chosen: list[int], values: np.ndarray, periodic: Any) -> np.ndarray:
    if isinstance(periodic, bool):
        asked: dict[int, Any] = dict.fromkeys(chosen if periodic else ())
    else:
        pairs = periodic.items() if isinstance(periodic, Mapping) else dict.fromkeys(_listed(periodic)).items()
        asked = {table.find(column): period for column, period in pairs}
    if stray := set(asked) - set(chosen):
        raise InputError(f"--periodic names {table.label(stray.pop())}, which is not among the columns fitted.")
    periods = np.zeros(len(chosen))
    for k, index in enumerate(chosen):
        if asked.get(index) is not None:
            periods[k] = _validate.positive("A period", asked[index])
        elif index in table.periods:
            periods[k] = table.periods[index]
        elif index in asked:
            periods[k] = 2 * np.pi
            if np.nanmax(np.abs(np.diff(values[:, k])), initial=0) > 2 * np.pi * 1.01:
                raise InputError(
                    f"The values of {table.label(index)} jump by more than 2π, so they are not radians. "
                    f"Give the period, as in --periodic {table.names[index] or index + 1}=360."
                )
    return periods
