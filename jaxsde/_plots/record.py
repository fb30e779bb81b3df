"""Plots against time: the record, the hidden path behind it, what acted on it, and a forecast."""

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
from jaxsde._plots.canvas import (
    ACCENT_COLOR,
    DATA_COLOR,
    FIT_COLOR,
    GUIDE_LINE_STYLE,
    REGIME_COLORS,
    Coordinate,
    add_legend,
    axis_label,
    draw_curve,
    measured_column,
    prepare_axes,
    rate_unit_suffix,
    state_coordinate,
    time_unit_suffix,
)
from jaxsde._results.states import has_reading_errors, hidden_states
from jaxsde._support import validate
from jaxsde._support.errors import InputError

# More than these would only fill the picture.
_MAX_LINE_POINTS = 30_000
_MAX_EVENT_MARKS = 60  # of each kind
_MAX_ROWS_WITH_HIDDEN_PATH = 30_000  # in a longer record, the hidden path could not be told from the readings
_EVENT_STYLES = (("outlier", "x", "0.15"), ("jump", "^", ACCENT_COLOR))  # the kind, its marker and its colour

_MAX_DECADES_WITH_MINOR_LABELS = 0.8  # a shorter logarithmic axis may have only one major tick
_NUM_STABILITY_TIMES = 40
_NUM_FORECAST_PATHS = 400  # enough for the eye
_PAST_PER_FORECAST_STEP = 2  # the steps of the record that are shown, for each step of the forecast

_DEFAULT_STATE_ROWS = 300  # few enough that single readings can be seen
_SMOOTHING_ROWS = 1_000  # a reading more than this many rows later says nothing of a state
_STEPS_BETWEEN_PATHS = 3  # the gap that is left where one path ends and the next begins


def _prepare_time_axes(fit: BaseFit, ax: Axes | None, ylabel: str) -> Axes:
    """Label and style `ax`, or new axes if it is None, for a plot against time, and return them."""
    return prepare_axes(ax, f"time{time_unit_suffix(fit)}", ylabel)


def _lay_out_times(fit: BaseFit, ax: Axes) -> np.ndarray:
    """Return a time at which to plot each row. Paths that overlap in time are laid end to end, and the axis says so."""
    times = row_times(fit.series)
    if (np.diff(times) > 0).all():
        return times
    ax.set_xlabel(f"{ax.get_xlabel()}, with the paths end to end", parse_math=False, usetex=False)
    steps = np.nan_to_num(spans(fit.series)[:-1], nan=fit.series.dt)
    return np.cumsum(np.append(0, steps))


def _use_date_axis(ax: Axes, seconds_since_1970: np.ndarray) -> np.ndarray:
    """Label the horizontal axis with dates, and return the dates in the form in which they are plotted."""
    ax.set_xlabel("date")
    locator = AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return (seconds_since_1970 * 1e3).astype("datetime64[ms]")


def shows_hidden_path(fit: BaseFit) -> bool:
    """Return whether the plot of the whole record has the hidden path as well as the readings."""
    return has_reading_errors(estimate_of(fit)) and len(fit.series.values) <= _MAX_ROWS_WITH_HIDDEN_PATH


def _draw_record(fit: BaseFit, ax: Axes, column: int, times: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """Draw a line through one column's value at each row, thinned if the record is long.

    The line is broken between paths, and where an angle passes from one end of its range to the other.
    """
    stride = -(-len(values) // _MAX_LINE_POINTS)
    rows = np.arange(0, len(values), stride)
    shown_times = times[rows]
    shown_values = values[rows]

    path_numbers = np.searchsorted(fit.series.path_starts, rows, side="right")
    is_break = np.diff(path_numbers) > 0
    period = fit.series.periods[column]
    is_wrapped_angle = period and np.ptp(fit.series.bounds[:, column]) <= period
    if is_wrapped_angle:
        is_break |= np.abs(np.diff(shown_values)) > period / 2
    breaks = np.flatnonzero(is_break) + 1
    ax.plot(
        np.insert(shown_times, breaks, shown_times[breaks]),
        np.insert(shown_values, breaks, np.nan),
        linewidth=0.5,
        rasterized=True,
        **style,
    )


def _mark_events(fit: BaseFit, ax: Axes, column: int, times: np.ndarray) -> None:
    """Mark the probable outliers and jumps on one column's record. Of many, only the largest are marked."""
    for kind, marker, color in _EVENT_STYLES:
        events = [event for event in fit.summary().events if event.kind == kind]
        if not events:
            continue
        events.sort(key=lambda event: -abs(event.size[column]))
        rows = [event.row for event in events[:_MAX_EVENT_MARKS]]
        label = f"{kind}s" if len(rows) == len(events) else f"largest {kind}s"
        ax.plot(times[rows], fit.series.values[rows, column], marker, color=color, markersize=3.5, label=label)


def _shade_regimes(fit: BaseFit, ax: Axes, times: np.ndarray) -> None:
    """Shade the background of a record in the colour of the likeliest regime at each row."""
    probabilities = thinned(fit.regimes(), _MAX_LINE_POINTS)
    likeliest, times = probabilities.argmax(axis=1), thinned(times, _MAX_LINE_POINTS)
    for regime, color in enumerate(REGIME_COLORS[: probabilities.shape[1]]):
        style: dict[str, Any] = {"color": color, "alpha": 0.3, "linewidth": 0, "zorder": 0, "rasterized": True}
        heights = np.where(likeliest == regime, 1, 0)
        ax.fill_between(
            times, heights, step="mid", transform=ax.get_xaxis_transform(), label=f"regime {regime}", **style
        )


def _add_record_legend(ax: Axes) -> None:
    """Add a legend in one row above the axes, if anything on them has a label."""
    handles, _ = ax.get_legend_handles_labels()
    if not handles:
        return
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
        line.set_linewidth(1.5)  # the record's lines are too thin to show their colour in a legend


def series(fit: BaseFit, coordinate: Coordinate = 0, *, ax: Axes | None = None) -> Axes:
    """Plot the whole record, with the path behind any measurement noise, and its probable jumps and outliers.

    Any regimes colour the background, with the likeliest at each row.
    Paths that overlap in time are laid end to end. A record of over 30,000 rows is thinned, and has no hidden path.

    Args:
        fit: A fit from `jaxsde.fit` or `jaxsde.fit_map`.
        coordinate: The column's name, or its index from 0.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Example:
        With `fit` a fit of one coordinate:

        >>> ax = jaxsde.plots.series(fit)
        >>> ax.figure.savefig("series.svg")
    """
    column, name = measured_column(fit, coordinate)
    ax = _prepare_time_axes(fit, ax, axis_label(fit, name))
    times = _lay_out_times(fit, ax)
    dates = fit.series.dates
    if dates is not None and (np.diff(dates) > 0).all():
        times = _use_date_axis(ax, dates)

    readings = fit.series.values[:, column]
    if shows_hidden_path(fit):
        _draw_record(fit, ax, column, times, readings, color=DATA_COLOR, label="readings")
        hidden_path = np.where(np.isnan(readings), np.nan, path_of(fit)[:, column])
        _draw_record(fit, ax, column, times, hidden_path, color=FIT_COLOR, label="hidden path")
    else:
        _draw_record(fit, ax, column, times, readings, color="0.35")
    _mark_events(fit, ax, column, times)
    if estimate_of(fit).form.regimes is not None:
        _shade_regimes(fit, ax, times)
    _add_record_legend(ax)
    ax.margins(x=0.005)
    return ax


def noise_level(fit: BaseFit, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """Plot the factor by which σσᵀ is multiplied along the record, with its band. Without `changing_noise` it is 1.

    Args:
        fit: A fit from `jaxsde.fit` or `jaxsde.fit_map`.
        prob: The probability that the band holds at each time, between 0 and 1.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Example:
        With `fit` a fit of one coordinate:

        >>> ax = jaxsde.plots.noise_level(fit)
        >>> ax.figure.savefig("noise_level.svg")
    """
    estimate = estimate_of(fit)
    ax = _prepare_time_axes(fit, ax, "level of the noise's variance")
    times = _lay_out_times(fit, ax)
    ax.axhline(1, **GUIDE_LINE_STYLE)
    if estimate.form.volatility is not None:
        rows = thinned(estimate.history.rows, _MAX_LINE_POINTS)
        mean_factor = thinned(estimate.history.volatility, _MAX_LINE_POINTS)
        log_sd = thinned(estimate.history.log_volatility_sd, _MAX_LINE_POINTS)
        # The band is that of a lognormal with this mean, and this sd of its logarithm.
        log_offsets = np.outer([-1, 1], log_sd) * ndtri((1 + validate.probability(prob)) / 2)
        band = mean_factor * np.exp(log_offsets - log_sd**2 / 2)
        draw_curve(ax, times[rows], mean_factor, band, prob)
        ax.lines[-1].set(linewidth=0.7)

        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        num_decades = np.ptp(np.log10(ax.get_ylim()))
        ax.yaxis.set_minor_formatter("{x:g}" if num_decades < _MAX_DECADES_WITH_MINOR_LABELS else NullFormatter())
    ax.set_xlim(times[0], times[-1])
    return ax


def _draw_posterior_curve(fit: BaseFit, ax: Axes, times: np.ndarray, draws: np.ndarray, prob: float) -> None:
    """Draw the mean of `draws` (chain, draw, time), with its band unless the fit is a MAP fit, and a line at 0."""
    tail = (1 - validate.probability(prob)) / 2
    ax.axhline(0, **GUIDE_LINE_STYLE)
    band = np.quantile(draws, [tail, 1 - tail], axis=(0, 1)) if isinstance(fit, Fit) else None
    draw_curve(ax, times, draws.mean(axis=(0, 1)), band, prob)
    add_legend(ax)


def forcing(fit: BaseFit, coordinate: Coordinate = 0, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """Plot the periodic part of the drift over the record's first two periods, with its band.

    Args:
        fit: A fit from `jaxsde.fit` or `jaxsde.fit_map`.
        coordinate: The column's name, or its index from 0.
        prob: The posterior probability that the band holds at each point, between 0 and 1. A MAP fit has no band.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If the fit has no forcing.

    Example:
        With `forced_fit` a fit that has the effect `forcing`:

        >>> ax = jaxsde.plots.forcing(forced_fit)
        >>> ax.figure.savefig("forcing.svg")
    """
    column, name = measured_column(fit, coordinate)
    estimate = estimate_of(fit)
    drive = estimate.drive
    if drive is None or not drive.periodic:
        raise InputError('This fit has no forcing. Ask for one with effects=["forcing", "auto"].')
    draws = estimate.periodic_drift()[..., column]  # (chain, draw, phase), from phase 0
    num_phases = draws.shape[2]
    period = 2 * np.pi / drive.frequency

    # The phase is 0 at the anchor, a time near the middle of the record. Each phase also falls in the first period.
    phase_times = (drive.anchor + period * np.arange(num_phases) / num_phases) % period
    order = np.argsort(phase_times)
    times = np.append(phase_times[order], phase_times[order] + period)
    ax = _prepare_time_axes(fit, ax, f"forcing of {name}{rate_unit_suffix(fit, name)}")
    _draw_posterior_curve(fit, ax, times, np.tile(draws[..., order], 2), prob)
    return ax


def stability(fit: BaseFit, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """Plot the restoring rate along the record, with its band. A fall toward 0 warns of tipping.

    Args:
        fit: A fit from `jaxsde.fit` or `jaxsde.fit_map`.
        prob: The posterior probability that the band holds at each point, between 0 and 1. A MAP fit has no band.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Example:
        With `fit` a fit of one coordinate:

        >>> ax = jaxsde.plots.stability(fit)
        >>> ax.figure.savefig("stability.svg")
    """
    record_times = row_times(fit.series)
    times = np.linspace(record_times.min(), record_times.max(), _NUM_STABILITY_TIMES)
    ax = _prepare_time_axes(fit, ax, f"restoring rate{rate_unit_suffix(fit)}")
    _draw_posterior_curve(fit, ax, times, fit.stability(times), prob)
    return ax


def _end_of_record(fit: BaseFit, max_steps: int, forecast_start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and the values (rows, d) of the steps that lead up to the last complete reading, on its path.

    The times are negative, and end at 0. An angle is unwrapped so that it ends in the same turn as `forecast_start`.
    """
    record = fit.series
    last_row = np.flatnonzero(np.isfinite(record.values).all(axis=1))[-1]
    path_start = record.path_starts[record.path_starts <= last_row][-1]
    first_row = max(last_row - max_steps, path_start)

    steps = np.nan_to_num(record.steps[first_row:last_row], nan=record.dt)
    time_until_last = np.cumsum(steps[::-1])[::-1]
    newest_first = unwrapped(record.values[first_row : last_row + 1][::-1], record.periods, forecast_start)
    return np.append(-time_until_last, 0), newest_first[::-1]


def forecast(
    fit: BaseFit, steps: int = 100, coordinate: Coordinate = 0, *, prob: float = 0.9, ax: Axes | None = None
) -> Axes:
    """Plot the end of the record, and the median and band of the forecast from its last observation.

    Any inputs stay at their last values.

    Args:
        fit: A fit from `jaxsde.fit` or `jaxsde.fit_map`.
        steps: The number of steps to look ahead. Twice as many of the record are shown.
        coordinate: The column's name, or its index from 0.
        prob: The probability that the band holds at each time, between 0 and 1.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Example:
        With `fit` a fit of one coordinate:

        >>> ax = jaxsde.plots.forecast(fit, steps=20)
        >>> ax.figure.savefig("forecast.svg")
    """
    column, name = measured_column(fit, coordinate)
    last_inputs = None if fit.series.inputs is None else fit.series.inputs[-1]
    ahead = fit.forecast(steps, prob=prob, paths=_NUM_FORECAST_PATHS, inputs=last_inputs)
    forecast_start = ahead.median[0, : fit.series.dim]
    past_times, past_values = _end_of_record(fit, _PAST_PER_FORECAST_STEP * steps, forecast_start)

    ax = prepare_axes(ax, f"time from the last observation{time_unit_suffix(fit)}", axis_label(fit, name))
    ax.plot(past_times, past_values[:, column], color="0.45", linewidth=0.8, label="data")
    draw_curve(ax, ahead.times, ahead.median[:, column], (ahead.lower[:, column], ahead.upper[:, column]), prob)
    add_legend(ax)
    return ax


def states(
    fit: BaseFit, coordinate: Coordinate = 0, *, rows: slice | None = None, prob: float = 0.9, ax: Axes | None = None
) -> Axes:
    """Plot the hidden path over the readings, with its band, for a stretch of the record.

    Args:
        fit: A fit from `jaxsde.fit` or `jaxsde.fit_map`.
        coordinate: The coordinate's name, or its index from 0. Under inertia, "x'" is the velocity of "x".
        rows: The rows of the series to show. None takes 300, from the first that starts a step.
        prob: The probability that the band holds at each row, between 0 and 1.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If `rows` selects nothing.

    Example:
        With `noisy_fit` a fit that has measurement noise:

        >>> ax = jaxsde.plots.states(noisy_fit, rows=slice(100))
        >>> ax.figure.savefig("states.svg")
    """
    index, name = state_coordinate(fit, coordinate)
    record = fit.series
    num_rows = len(record.values)
    first_step_row = increment_rows(record, slice(1))[0]
    if rows is None:
        rows = slice(first_step_row, first_step_row + _DEFAULT_STATE_ROWS)
    shown_rows = np.arange(num_rows)[rows]
    if not len(shown_rows):
        raise InputError(f"rows selects nothing: the series has {num_rows:,} rows.")
    num_smoothed_rows = min(num_rows, max(shown_rows.max(), first_step_row) + _SMOOTHING_ROWS)
    hidden = hidden_states(estimate_of(fit), validate.probability(prob), num_smoothed_rows)

    steps = spans(record)[shown_rows][:-1]  # NaN at the end of a path
    times = np.cumsum(np.append(0, np.nan_to_num(steps, nan=_STEPS_BETWEEN_PATHS * record.dt)))
    ax = _prepare_time_axes(fit, ax, axis_label(fit, name))
    if index < record.dim:  # a velocity has no readings
        ax.plot(times, record.values[shown_rows, index], ".", color="0.45", markersize=3, label="readings")

    # No line joins two paths, or the two ends of an angle's range.
    period = estimate_of(fit).domain.periods[index] or np.inf
    wraps_round = np.abs(np.diff(hidden.mean[shown_rows, index])) > period / 2
    breaks = np.flatnonzero(np.isnan(steps) | wraps_round) + 1
    mean, lower, upper = (np.insert(curve[shown_rows, index], breaks, np.nan) for curve in hidden)
    draw_curve(ax, np.insert(times, breaks, np.nan), mean, (lower, upper), prob)
    ax.lines[-1].set(linewidth=1.0, label="hidden path")
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
