"""The record and what acted on it, against time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter
from scipy.special import ndtri

from jaxsde import _validate
from jaxsde._data.series import increment_rows, row_times, spans
from jaxsde._errors import InputError
from jaxsde._fitted import BaseFit, Fit, estimate_of
from jaxsde._functions.frame import thinned
from jaxsde._plots.canvas import (
    ACCENT,
    FIT,
    Coordinate,
    draw_curve,
    labelled,
    measured_column,
    new_axes,
    per_unit,
    state_column,
)
from jaxsde.effects._changing_noise import ChangingNoise

_MOST_POINTS = 20_000
_CURVE_POINTS = 40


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


def series(fit: BaseFit, coordinate: Coordinate = 0, *, ax: Axes | None = None) -> Axes:
    """The whole record, with its probable jumps and outliers marked."""
    k, name = measured_column(fit, coordinate)
    ax, values = _time_axes(fit, ax, labelled(fit, name)), fit.series.values[:, k]
    times, every = _end_to_end(fit, ax), -(-len(values) // _MOST_POINTS)
    unjoined = np.isnan(np.roll(spans(fit.series), 1)) | (
        np.abs(np.diff(values, prepend=0)) > (fit.series.periods[k] or np.inf) / 2
    )
    breaks = np.flatnonzero(unjoined[::every] & (every == 1))
    line = (np.insert(own[::every], breaks, np.nan) for own in (times, values))
    ax.plot(*line, color="0.45", linewidth=0.5, rasterized=True)
    for kind, marker, color in (("jump", "^", ACCENT), ("outlier", "x", FIT)):
        if rows := [event.row for event in fit.summary().events if event.kind == kind]:
            ax.plot(times[rows], values[rows], marker, color=color, markersize=4, label=f"{kind}s")
            ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def noise_level(fit: BaseFit, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """The factor on σσᵀ along the record, with its band. Without `changing_noise` it is 1."""
    estimate, ax = estimate_of(fit), _time_axes(fit, ax, "level of the noise's variance")
    times = _end_to_end(fit, ax)
    ax.axhline(1, color="0.6", linewidth=0.8)
    if ChangingNoise() in estimate.effects:
        history = estimate.history
        rows, level, doubt = (thinned(own, _MOST_POINTS) for own in (history.rows, history.level, history.level_doubt))
        reach = np.outer([-1, 1], doubt) * ndtri((1 + _validate.probability(prob)) / 2)
        draw_curve(ax, times[rows], level, level * np.exp(reach - doubt**2 / 2), prob)
        ax.lines[-1].set(linewidth=0.7)
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("{x:g}" if np.ptp(np.log10(ax.get_ylim())) < 0.8 else NullFormatter())
    ax.set_xlim(times[0], times[-1])
    return ax


def _draw_draws(fit: BaseFit, ax: Axes, grid: np.ndarray, draws: np.ndarray, prob: float) -> Axes:
    tail = (1 - _validate.probability(prob)) / 2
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
    grid, ax = (
        np.append(times[order], times[order] + period),
        _time_axes(fit, ax, f"forcing of {name}{per_unit(fit, name)}"),
    )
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
    series, ahead = (
        fit.series,
        fit.forecast(steps, prob=prob, paths=400, inputs=None if fit.series.inputs is None else fit.series.inputs[-1]),
    )
    unit = f" ({series.time_unit})" if series.time_unit else ""
    last = np.flatnonzero(np.isfinite(series.values).all(axis=1))[-1]
    first = max(last - 2 * steps, series.path_starts[series.path_starts <= last][-1])
    before = np.append(-np.cumsum(np.nan_to_num(series.steps[first:last], nan=series.dt)[::-1])[::-1], 0)
    ax = new_axes(ax, f"time from the last observation{unit}", labelled(fit, name))
    ax.plot(before, series.values[first : last + 1, k], color="0.45", linewidth=0.8, label="data")
    draw_curve(ax, ahead.times, ahead.median[:, k], (ahead.lower[:, k], ahead.upper[:, k]), prob)
    ax.legend(frameon=False, fontsize="small")
    return ax


def states(
    fit: BaseFit, coordinate: Coordinate = 0, *, rows: slice | None = None, prob: float = 0.9, ax: Axes | None = None
) -> Axes:
    """The hidden path over the readings, with its band. By default it shows the first 300 `rows` that have data."""
    k, name, _ = state_column(fit, coordinate)
    series, hidden = fit.series, fit.states(prob)
    first = increment_rows(series)[0]
    shown = np.arange(len(series.values))[slice(first, first + 300) if rows is None else rows]
    if not len(shown):
        raise InputError(f"rows selects nothing: the series has {len(series.values):,} rows.")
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
