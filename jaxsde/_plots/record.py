"""The record and what acted on it, against time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import NullFormatter
from scipy.special import ndtri

from jaxsde._api.base_fit import BaseFit, estimate_of, path_of
from jaxsde._api.posterior_fit import Fit
from jaxsde._data.series import increment_rows, row_times, spans, unwrapped
from jaxsde._functions.frame import thinned
from jaxsde._model.effects.changing_noise import ChangingNoise
from jaxsde._model.effects.choice import among
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.effects.outliers import Outliers
from jaxsde._plots.canvas import (
    ACCENT,
    DATA,
    FIT,
    Coordinate,
    draw_curve,
    labelled,
    measured_column,
    new_axes,
    per_unit,
    state_column,
)
from jaxsde._results.states import hidden_states
from jaxsde._support import validate
from jaxsde._support.errors import InputError

_MOST_POINTS, _MOST_MARKS = 30_000, 60
_CURVE_POINTS = 40
_HINDSIGHT = 1_000  # rows, beyond which a reading says nothing more of a state
_SMOOTHED_ROWS = 30_000  # in a longer record, the hidden path could not be told from the readings


def _time_axes(fit: BaseFit, ax: Axes | None, ylabel: str) -> Axes:
    unit = f" ({fit.series.time_unit})" if fit.series.time_unit else ""
    return new_axes(ax, f"time{unit}", ylabel)


def _end_to_end(fit: BaseFit, ax: Axes) -> np.ndarray:
    """A time for each row. Paths that overlap in time are laid end to end, and the axis says so."""
    times = row_times(fit.series)
    if (np.diff(times) > 0).all():
        return times
    ax.set_xlabel(f"{ax.get_xlabel()}, with the paths end to end", parse_math=False, usetex=False)
    return np.cumsum(np.append(0, np.nan_to_num(spans(fit.series)[:-1], nan=fit.series.dt)))


def shows_hidden_path(fit: BaseFit) -> bool:
    return (
        bool(among(estimate_of(fit).effects, (MeasurementNoise, Outliers))) and len(fit.series.values) <= _SMOOTHED_ROWS
    )


def series(fit: BaseFit, coordinate: Coordinate = 0, *, ax: Axes | None = None) -> Axes:
    """The whole record, with the path behind any measurement noise, and its probable jumps and outliers."""
    k, name = measured_column(fit, coordinate)
    ax, values, period = _time_axes(fit, ax, labelled(fit, name)), fit.series.values[:, k], fit.series.periods[k]
    times, every = _end_to_end(fit, ax), -(-len(values) // _MOST_POINTS)
    if fit.series.dates is not None and (np.diff(fit.series.dates) > 0).all():
        times = (fit.series.dates * 1e3).astype("datetime64[ms]")
        ax.set_xlabel("date")
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    path = np.searchsorted(fit.series.path_starts, np.arange(0, len(values), every), side="right")
    turn = period if period and np.ptp(fit.series.bounds[:, k]) <= period else np.inf

    def draw(own: np.ndarray, **style: Any) -> None:
        breaks = np.flatnonzero((np.diff(path) > 0) | (np.abs(np.diff(own[::every])) > turn / 2)) + 1
        ax.plot(
            np.insert(times[::every], breaks, times[::every][breaks]),
            np.insert(own[::every], breaks, np.nan),
            linewidth=0.5,
            rasterized=True,
            **style,
        )

    if shows_hidden_path(fit):
        draw(values, color=DATA, label="readings")
        draw(np.where(np.isnan(values), np.nan, path_of(fit)[:, k]), color=FIT, label="hidden path")
    else:
        draw(values, color="0.35")
    for kind, marker, color in (("outlier", "x", "0.15"), ("jump", "^", ACCENT)):
        if own := [event for event in fit.summary().events if event.kind == kind]:
            rows = [event.row for event in sorted(own, key=lambda event: -abs(event.size[k]))[:_MOST_MARKS]]
            label = f"{kind}s" if len(rows) == len(own) else f"largest {kind}s"
            ax.plot(times[rows], values[rows], marker, color=color, markersize=3.5, label=label)
    if ax.get_legend_handles_labels()[0]:
        legend = ax.legend(
            frameon=False,
            fontsize="x-small",
            ncols=4,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            columnspacing=1,
            handlelength=1.2,
        )
        for line in legend.get_lines():
            line.set_linewidth(1.5)
    ax.margins(x=0.005)
    return ax


def noise_level(fit: BaseFit, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """The factor on σσᵀ along the record, with its band. Without `changing_noise` it is 1."""
    estimate, ax = estimate_of(fit), _time_axes(fit, ax, "level of the noise's variance")
    times = _end_to_end(fit, ax)
    ax.axhline(1, color="0.6", linewidth=0.8)
    if ChangingNoise() in estimate.effects:
        history = estimate.history
        rows, level, doubt = (thinned(own, _MOST_POINTS) for own in (history.rows, history.level, history.level_doubt))
        reach = np.outer([-1, 1], doubt) * ndtri((1 + validate.probability(prob)) / 2)
        draw_curve(ax, times[rows], level, level * np.exp(reach - doubt**2 / 2), prob)
        ax.lines[-1].set(linewidth=0.7)
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("{x:g}" if np.ptp(np.log10(ax.get_ylim())) < 0.8 else NullFormatter())
    ax.set_xlim(times[0], times[-1])
    return ax


def _draw_draws(fit: BaseFit, ax: Axes, grid: np.ndarray, draws: np.ndarray, prob: float) -> Axes:
    tail = (1 - validate.probability(prob)) / 2
    ax.axhline(0, color="0.6", linewidth=0.8)
    band = np.quantile(draws, [tail, 1 - tail], axis=(0, 1)) if isinstance(fit, Fit) else None
    draw_curve(ax, grid, draws.mean(axis=(0, 1)), band, prob)
    ax.legend(frameon=False, fontsize="small")
    return ax


def forcing(fit: BaseFit, coordinate: Coordinate = 0, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """The periodic part of the drift over the record's first two periods."""
    (k, name), estimate = measured_column(fit, coordinate), estimate_of(fit)
    if estimate.drive is None or not estimate.drive.periodic:
        raise InputError('This fit has no forcing. Ask for one with effects=["forcing", "auto"].')
    draws, period = estimate.forcing_draws()[..., k], 2 * np.pi / estimate.drive.frequency
    times = (estimate.drive.anchor + period * np.arange(draws.shape[2]) / draws.shape[2]) % period
    order = np.argsort(times)
    grid = np.append(times[order], times[order] + period)
    ax = _time_axes(fit, ax, f"forcing of {name}{per_unit(fit, name)}")
    return _draw_draws(fit, ax, grid, np.tile(draws[..., order], 2), prob)


def stability(fit: BaseFit, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """The restoring rate along the record, with its band."""
    times = row_times(fit.series)
    grid = np.linspace(times.min(), times.max(), _CURVE_POINTS)
    return _draw_draws(fit, _time_axes(fit, ax, f"restoring rate{per_unit(fit)}"), grid, fit.stability(grid), prob)


def forecast(
    fit: BaseFit, steps: int = 100, coordinate: Coordinate = 0, *, prob: float = 0.9, ax: Axes | None = None
) -> Axes:
    """The end of the record, and the forecast from its last observation. Inputs stay at their last values."""
    k, name = measured_column(fit, coordinate)
    series = fit.series
    ahead = fit.forecast(
        steps, prob=prob, paths=400, inputs=None if fit.series.inputs is None else fit.series.inputs[-1]
    )
    unit = f" ({series.time_unit})" if series.time_unit else ""
    last = np.flatnonzero(np.isfinite(series.values).all(axis=1))[-1]
    first = max(last - 2 * steps, series.path_starts[series.path_starts <= last][-1])
    before = np.append(-np.cumsum(np.nan_to_num(series.steps[first:last], nan=series.dt)[::-1])[::-1], 0)
    ax = new_axes(ax, f"time from the last observation{unit}", labelled(fit, name))
    backward = unwrapped(series.values[first : last + 1][::-1], series.periods, ahead.median[0, : series.dim])
    ax.plot(before, backward[::-1, k], color="0.45", linewidth=0.8, label="data")
    draw_curve(ax, ahead.times, ahead.median[:, k], (ahead.lower[:, k], ahead.upper[:, k]), prob)
    ax.legend(frameon=False, fontsize="small")
    return ax


def states(
    fit: BaseFit, coordinate: Coordinate = 0, *, rows: slice | None = None, prob: float = 0.9, ax: Axes | None = None
) -> Axes:
    """The hidden path over the readings, with its band. By default it shows the first 300 `rows` that have data."""
    k, name, _ = state_column(fit, coordinate)
    series, first = fit.series, increment_rows(fit.series, slice(1))[0]
    shown = np.arange(len(series.values))[slice(first, first + 300) if rows is None else rows]
    if not len(shown):
        raise InputError(f"rows selects nothing: the series has {len(series.values):,} rows.")
    hidden = hidden_states(
        estimate_of(fit), validate.probability(prob), min(len(series.values), max(shown.max(), first) + _HINDSIGHT)
    )
    span = spans(series)[shown]
    times = np.cumsum(np.append(0, np.nan_to_num(span[:-1], nan=3 * series.dt)))
    ax = _time_axes(fit, ax, labelled(fit, name))
    if k < series.dim:
        ax.plot(times, series.values[shown, k], ".", color="0.45", markersize=3, label="readings")
    # No line joins two paths, or the two ends of an angle's range.
    period = estimate_of(fit).domain.periods[k] or np.inf
    breaks = np.flatnonzero(np.isnan(span[:-1]) | (np.abs(np.diff(hidden.mean[shown, k])) > period / 2)) + 1
    times, mean, *band = (np.insert(own, breaks, np.nan) for own in (times, *(part[shown, k] for part in hidden)))
    draw_curve(ax, times, mean, band, prob)
    ax.lines[-1].set(linewidth=1.0, label="hidden path")
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
