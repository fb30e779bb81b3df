"""The report's plots of the record beside its *replicates*, which are records like it simulated from the fit.

They show the replicates and the comparisons that the check of the long run uses. Each takes a fit, the index of a
column, and the axes to draw on.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from jaxsde._api.base_fit import BaseFit, estimate_of, replicates_of
from jaxsde._checks.long_run import Dwells, column_readings, compare_displacements, dwell_levels, dwells_of
from jaxsde._plots.canvas import ACCENT_COLOR, FIT_COLOR, add_legend, axis_label, prepare_axes, time_unit_suffix
from jaxsde._results.replicated import Excerpt
from jaxsde._summaries.notation import format_number
from jaxsde._support.errors import NumericalError

_RECORD_COLOR = "0.15"
_BAND_QUANTILES = (0.05, 0.95)
_NUM_SHOWN_REPLICATES = 3
_ROW_SPACING = 1.1  # from one trace to the next, in ranges of the widest
_NUM_BINS = 30
_HISTOGRAM_QUANTILES = (0.002, 0.998)  # beyond these, a few stray readings would stretch the axis
_NUM_DURATIONS = 60
_FEW_DECADES = 2  # a shorter logarithmic axis is labelled between the powers of ten too


def _readings(fit: BaseFit, column: int) -> tuple[np.ndarray, Excerpt]:
    """Return a column of the record and then of each replicate, (1 + replicates, n), and the rows that they are of."""
    replicates = replicates_of(fit)
    if replicates is None or not np.isfinite(replicates.record.values[:, column]).any():
        raise NumericalError("The record could not be replicated.")
    return column_readings(estimate_of(fit), replicates, column), replicates.record


def _draw_band(ax: Axes, places: np.ndarray, replicates: np.ndarray, color: str, label: str) -> None:
    """Draw the median and the central 90% of a statistic (replicates, k) of the replicates."""
    ax.plot(places, np.median(replicates, axis=0), color=color, linewidth=1, linestyle="--")
    band = np.quantile(replicates, _BAND_QUANTILES, axis=0)
    ax.fill_between(places, *band, color=color, alpha=0.22, linewidth=0, label=label)


def traces(fit: BaseFit, column: int, *, ax: Axes) -> None:
    """Plot the record above a few of its replicates, all on one scale, with their paths end to end."""
    readings, record = _readings(fit, column)
    shown = readings[: 1 + _NUM_SHOWN_REPLICATES]
    times = np.cumsum(np.append(0, np.nan_to_num(record.spans[:-1], nan=fit.series.dt)))
    lows, highs = np.nanquantile(shown, _HISTOGRAM_QUANTILES, axis=1)
    baselines = -_ROW_SPACING * (highs.max() - lows.min()) * np.arange(len(shown))
    middle = (highs.max() + lows.min()) / 2

    prepare_axes(ax, f"time{time_unit_suffix(fit)}", axis_label(fit, fit.names[column]))
    breaks = record.path_starts[1:]  # no line joins two paths
    for index, (values, baseline) in enumerate(zip(shown, baselines, strict=True)):
        ax.plot(
            np.insert(times, breaks, np.nan),
            np.insert(values - middle + baseline, breaks, np.nan),
            color=FIT_COLOR if index else _RECORD_COLOR,
            linewidth=0.5,
            rasterized=True,
        )
    ax.set_yticks(baselines, ["record", *["replicate"] * (len(shown) - 1)])
    ax.tick_params(axis="y", length=0)
    ax.margins(x=0.005, y=0.02)


def histograms(fit: BaseFit, column: int, *, ax: Axes) -> None:
    """Plot the histogram of the record over those of its replicates."""
    readings, _ = _readings(fit, column)
    readings = readings[:, np.isfinite(readings[0])]
    lows, highs = np.quantile(readings, _HISTOGRAM_QUANTILES, axis=1)
    limits = min(lows[0], np.median(lows)), max(highs[0], np.median(highs))
    edges = np.histogram_bin_edges(readings[0], _NUM_BINS, limits)
    counts = np.array([np.histogram(values, edges)[0] for values in readings])
    densities = counts / readings.shape[1] / np.diff(edges)
    middles = (edges[1:] + edges[:-1]) / 2

    prepare_axes(ax, axis_label(fit, fit.names[column]), "density")
    ax.plot(middles, densities[0], color=_RECORD_COLOR, label="record", zorder=3)
    _draw_band(ax, middles, densities[1:], FIT_COLOR, "replicates")
    ax.set_ylim(bottom=0)
    add_legend(ax)


def displacements(fit: BaseFit, column: int, *, ax: Axes) -> None:
    """Plot the mean squared displacement of the record over those of its replicates, on logarithmic axes."""
    readings, record = _readings(fit, column)
    comparison = compare_displacements(readings, record, fit.series.periods[column])
    if not comparison.record.any():
        raise NumericalError("The record has too few pairs of readings.")
    prepare_axes(ax, f"lag{time_unit_suffix(fit)}", "mean squared displacement")
    ax.plot(comparison.places, comparison.record, ".-", color=_RECORD_COLOR, markersize=4, label="record", zorder=3)
    _draw_band(ax, comparison.places, comparison.replicates, FIT_COLOR, "replicates")
    ax.set(xscale="log", yscale="log")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_minor_formatter(NullFormatter())
        if np.ptp(np.log10(axis.get_view_interval())) < _FEW_DECADES:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
    add_legend(ax)


def _num_longer(stays: Dwells, level: int, durations: np.ndarray) -> np.ndarray:
    """Return how many of the stays at a level last at least as long as each of the `durations`."""
    return np.sum(stays.durations[stays.levels == level, None] >= durations, axis=0)


def dwell_times(fit: BaseFit, column: int, *, ax: Axes) -> None:
    """Plot how many stays at the low and the high level outlast each duration, in the record and in its replicates."""
    readings, record = _readings(fit, column)
    levels = dwell_levels(readings[0])
    dwells = dwells_of(readings, record, levels)
    longest = np.array([stays.durations.max(initial=fit.series.dt) for stays in dwells])
    durations = np.linspace(0, max(longest[0], np.median(longest)), _NUM_DURATIONS)

    prepare_axes(ax, f"dwell time{time_unit_suffix(fit)}", "stays that last longer")
    for level, color in enumerate((FIT_COLOR, ACCENT_COLOR)):
        counts = np.array([_num_longer(stays, level, durations) for stays in dwells])
        ax.plot(durations, counts[0], color=color, label=f"record, near {format_number(levels[level])}", zorder=3)
        _draw_band(ax, durations, counts[1:], color, "replicates")
    ax.set_yscale("symlog", linthresh=1, linscale=0.3)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set_ylim(bottom=0)
    add_legend(ax)
