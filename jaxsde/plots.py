"""Plots of a fit, in matplotlib. Each draws on `ax`, or on new axes, and returns them.

`coordinate` is a column's name or its index from 0; under inertia, x' is the velocity of x. For d > 1,
a curve is a slice through the middle of the data.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from jaxsde._checks.residuals import autocorrelation
from jaxsde._data.series import increment_rows, spans
from jaxsde._dynamics.stationary_law import coordinate_index, running_integral
from jaxsde._errors import InputError
from jaxsde._fitted import BaseFit, Fit, estimate_of, residuals_of
from jaxsde._functions.frame import thinned

__all__ = [
    "diffusion",
    "drift",
    "forecast",
    "phase_portrait",
    "potential",
    "residual_autocorrelation",
    "residual_quantiles",
    "residual_variance",
    "states",
    "stationary",
    "trace",
]

Coordinate = int | str
_FIT, _DATA, _ACCENT = "#1f5fa8", "#c4c8ce", "#c2410c"


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    # A column's name is text, even with dollar signs in it.
    ax.set_xlabel(xlabel, parse_math=False, usetex=False)
    ax.set_ylabel(ylabel, parse_math=False, usetex=False)
    ax.locator_params(nbins=6)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _column(fit: BaseFit, coordinate: Coordinate) -> tuple[int, str, np.ndarray]:
    names = estimate_of(fit).domain.names
    k = coordinate_index(names, coordinate)
    return k, names[k], estimate_of(fit).states(200_000)[:, k]


def _measured(fit: BaseFit, coordinate: Coordinate) -> tuple[int, str]:
    k = coordinate_index(fit.names, coordinate)
    return k, fit.names[k]


def _slice(fit: BaseFit, k: int, size: int = 150) -> np.ndarray:
    """States along coordinate k, over all but the outermost data. The other coordinates follow its linear trend."""
    visited = estimate_of(fit).states(20_000)
    grid = np.linspace(np.quantile(visited[:, k], 0.001), np.quantile(visited[:, k], 0.999), size)
    covariance, periodic = np.atleast_2d(np.cov(visited.T)), estimate_of(fit).domain.periods > 0
    slopes = np.where(periodic | periodic[k], 0, covariance[k] / covariance[k, k])
    middle = np.where(periodic, estimate_of(fit).frame.center, visited.mean(axis=0))
    line = middle + np.outer(grid - visited[:, k].mean(), slopes)
    line[:, k] = grid
    return line


def _curve(ax: Axes, grid: np.ndarray, mean: np.ndarray, band: Any, prob: float) -> None:
    ax.plot(grid, mean, color=_FIT, label="fit")
    if band is not None:
        ax.fill_between(grid, *band, color=_FIT, alpha=0.22, linewidth=0, label=f"{prob:.0%} band")


def _finish(ax: Axes, grid: np.ndarray, values: np.ndarray) -> Axes:
    """Show along the bottom where the data lie."""
    counts, edges = np.histogram(values, 50, (grid[0], grid[-1]))
    heights = 0.15 * counts / max(counts.max(), 1)
    low, high = ax.get_ylim()
    ax.stairs(heights, edges, fill=True, color=_DATA, transform=ax.get_xaxis_transform(), zorder=0, label="data")
    ax.set(xlim=(grid[0], grid[-1]), ylim=(low and low - 0.15 * (high - low), high))
    ax.legend(frameon=False, fontsize="small")
    return ax


def _per(fit: BaseFit) -> str:
    return f" (per {fit.series.time_unit})" if fit.series.time_unit else ""


def drift(fit: BaseFit, coordinate: Coordinate = 0, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """The drift of one coordinate along that coordinate, with its band."""
    k, name, values = _column(fit, coordinate)
    output = k % len(fit.names)
    label = f"acceleration of {fit.names[output]}" if estimate_of(fit).layout.inertia else f"drift of {name}{_per(fit)}"
    line, ax = _slice(fit, k), _axes(ax, name, label)
    band = [edge[:, output] for edge in fit.drift_interval(line, prob)] if isinstance(fit, Fit) else None
    ax.axhline(0, color="0.6", linewidth=0.8)
    _curve(ax, line[:, k], fit.drift(line)[:, output], band, prob)
    return _finish(ax, line[:, k], values)


def diffusion(fit: BaseFit, coordinate: Coordinate = 0, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """One diagonal entry of σσᵀ along its coordinate, with its band."""
    k, name, values = _column(fit, coordinate)
    output, driven = k % len(fit.names), estimate_of(fit).domain.names[-len(fit.names) :]
    line, ax = _slice(fit, k), _axes(ax, name, f"σ² of {driven[output]}{_per(fit)}")
    band = [edge[:, output, output] for edge in fit.diffusion_interval(line, prob)] if isinstance(fit, Fit) else None
    _curve(ax, line[:, k], fit.diffusion(line)[:, output, output], band, prob)
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    return _finish(ax, line[:, k], values)


def potential(fit: BaseFit, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """U = -∫ b dx, for d = 1; under inertia, at rest. Each draw is levelled to the same mean over the data."""
    if len(fit.names) > 1:
        raise InputError("A potential exists in general only in one dimension. Use phase_portrait.")
    _, name, values = _column(fit, 0)
    line, ax = _slice(fit, 0), _axes(ax, name, "potential")
    grid, line[:, 1:] = line[:, 0], 0
    draws = -running_integral(estimate_of(fit).drift.thinned(4_000).draws(line).reshape(-1, len(grid)), grid)
    visited = np.searchsorted(grid[:-1], np.quantile(values, np.linspace(0.02, 0.98, 49)))
    draws -= draws[:, visited].mean(axis=1, keepdims=True)
    draws -= draws.mean(axis=0).min()
    band = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0) if isinstance(fit, Fit) else None
    _curve(ax, grid, draws.mean(axis=0), band, prob)
    return _finish(ax, grid, values)


def stationary(fit: BaseFit, coordinate: Coordinate = 0, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """The fitted SDE's stationary density against the data's histogram."""
    k, name, values = _column(fit, coordinate)
    low, high = estimate_of(fit).domain.bounds[:, k]
    grid, ax = np.linspace(low, high, 200), _axes(ax, name, "stationary density")
    ax.hist(values, 50, density=True, color=_DATA, label="data" if estimate_of(fit).hidden is None else "hidden states")
    band = fit.stationary_interval(grid, prob, coordinate=k) if isinstance(fit, Fit) else None
    _curve(ax, grid, fit.stationary_density(grid, coordinate=k), band, prob)
    ax.autoscale_view()
    ax.legend(frameon=False, fontsize="small")
    return ax


def phase_portrait(
    fit: BaseFit, coordinates: tuple[Coordinate, Coordinate] = (0, 1), *, ax: Axes | None = None
) -> Axes:
    """The flow over the data, with the fixed points, filled where stable.

    For d > 2 it is the slice through the middle of the data, onto which the fixed points are projected.
    """
    names = estimate_of(fit).domain.names
    pair = [coordinate_index(names, coordinate) for coordinate in coordinates] if len(names) > 1 else []
    if len(set(pair)) != 2:
        raise InputError("A phase portrait needs two different coordinates. In one dimension use drift or potential.")
    ax, visited = _axes(ax, *(names[k] for k in pair)), estimate_of(fit).states(50_000)
    ends = np.quantile(visited[:, pair], [0.0005, 0.9995], axis=0)
    across, up = np.linspace(ends[0], ends[1], 40).T
    plane = np.tile(estimate_of(fit).frame.center, (40, 40, 1))
    plane[..., pair[0]], plane[..., pair[1]] = np.meshgrid(across, up)
    flow = np.concatenate(
        [plane[..., len(fit.names) :], fit.drift(plane.reshape(1600, -1)).reshape(40, 40, -1)], axis=2
    )
    # The flow is drawn only near data; elsewhere it is a guess.
    x, y = visited[:, pair].T
    counts = np.pad(np.histogram2d(y, x, 40, ends.T[::-1])[0], 2)
    empty = np.lib.stride_tricks.sliding_window_view(counts, (5, 5)).sum(axis=(2, 3)) == 0
    ax.scatter(thinned(x, 4000), thinned(y, 4000), s=4, color=_DATA, linewidths=0, rasterized=True)
    flow_x, flow_y = (np.ma.masked_where(empty, flow[..., k]) for k in pair)
    ax.streamplot(across, up, flow_x, flow_y, color=_FIT, linewidth=0.8, density=1.1)
    for point in fit.summary().fixed_points:
        face = _ACCENT if point.kind.startswith("stable") else "white"
        ax.plot(*point.location[pair], "o", color=_ACCENT, markerfacecolor=face, markersize=8, zorder=5)
    ax.set(xlim=ends[:, 0], ylim=ends[:, 1])
    return ax


def residual_quantiles(fit: BaseFit, coordinate: Coordinate = 0, *, ax: Axes | None = None) -> Axes:
    """Standardised residuals against normal quantiles. Ends that bend away from the line are heavy tails."""
    k, name = _measured(fit, coordinate)
    ordered, ax = np.sort(residuals_of(fit).values[:, k]), _axes(ax, "normal quantile", f"residual of {name}")
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    ax.plot(
        ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), ordered, ".", color=_FIT, markersize=3, rasterized=True
    )
    return ax


def residual_autocorrelation(fit: BaseFit, coordinate: Coordinate = 0, *, ax: Axes | None = None) -> Axes:
    """The residuals' autocorrelation. Under the model, 95% of the bars stay in the grey band."""
    k, name = _measured(fit, coordinate)
    seen, lags, ax = residuals_of(fit), range(1, 21), _axes(ax, "lag (steps)", f"residual autocorrelation of {name}")
    limit = 1.96 / np.sqrt(len(seen.values))
    ax.axhspan(-limit, limit, color=_DATA, linewidth=0)
    ax.bar(lags, [autocorrelation(seen.values, seen.position, lag)[0][k] for lag in lags], 0.5, color=_FIT)
    ax.set_xticks([1, 5, 10, 15, 20])
    return ax


def residual_variance(fit: BaseFit, coordinate: Coordinate = 0, *, ax: Axes | None = None) -> Axes:
    """The residuals' variance along the record. Under the model, 95% of the points stay in the grey band."""
    k, name = _measured(fit, coordinate)
    seen, ax = residuals_of(fit), _axes(ax, "row, in time order", f"residual variance of {name}")
    parts = np.array_split(np.arange(len(seen.values)), np.clip(len(seen.values) // 80, 1, 40))
    limit = 1.96 * np.sqrt(2 / len(parts[0]))
    ax.axhspan(1 - limit, 1 + limit, color=_DATA, linewidth=0)
    ax.plot(
        [seen.position[p].mean() for p in parts], [np.mean(seen.values[p, k] ** 2) for p in parts], ".-", color=_FIT
    )
    ax.set_ylim(bottom=0)
    return ax


def forecast(
    fit: BaseFit, steps: int = 100, coordinate: Coordinate = 0, *, prob: float = 0.9, ax: Axes | None = None
) -> Axes:
    """The end of the record, and the forecast from its last observation."""
    k, name = _measured(fit, coordinate)
    series, ahead = fit.series, fit.forecast(steps, prob=prob, paths=400)
    unit = f" ({series.time_unit})" if series.time_unit else ""
    last = np.flatnonzero(np.isfinite(series.values).all(axis=1))[-1]
    first = max(last - 2 * steps, series.path_starts[series.path_starts <= last][-1])
    before = np.append(-np.cumsum(np.nan_to_num(series.steps[first:last], nan=series.dt)[::-1])[::-1], 0)
    ax = _axes(ax, f"time from the last observation{unit}", name)
    ax.plot(before, series.values[first : last + 1, k], color="0.45", linewidth=0.8, label="data")
    _curve(ax, ahead.times, ahead.median[:, k], (ahead.lower[:, k], ahead.upper[:, k]), prob)
    ax.legend(frameon=False, fontsize="small")
    return ax


def states(
    fit: BaseFit, coordinate: Coordinate = 0, *, rows: slice | None = None, prob: float = 0.9, ax: Axes | None = None
) -> Axes:
    """The hidden path over the readings, with its band. By default it shows the first 300 `rows` that have data."""
    k, name, _ = _column(fit, coordinate)
    series, hidden = fit.series, fit.states(prob)
    first = increment_rows(series)[0]
    shown = np.arange(len(series.values))[slice(first, first + 300) if rows is None else rows]
    if not len(shown):
        raise InputError(f"rows selects nothing: the series has {len(series.values):,} rows.")
    span = spans(series)[shown]
    times = np.cumsum(np.append(0, np.nan_to_num(span[:-1], nan=3 * series.dt)))
    ax = _axes(ax, "time" + (f" ({series.time_unit})" if series.time_unit else ""), name)
    if k < series.dim:
        ax.plot(times, series.values[shown, k], ".", color="0.45", markersize=3, label="readings")
    # No line joins two paths, or the two ends of an angle's range.
    period = estimate_of(fit).domain.periods[k] or np.inf
    breaks = np.flatnonzero(np.isnan(span[:-1]) | (np.abs(np.diff(hidden.mean[shown, k])) > period / 2)) + 1
    times, mean, *band = (np.insert(own, breaks, np.nan) for own in (times, *(part[shown, k] for part in hidden)))
    _curve(ax, times, mean, band, prob)
    ax.lines[-1].set(linewidth=1.0, label="hidden path")
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def trace(fit: Fit, coordinate: Coordinate = 0, *, point: Any = None, ax: Axes | None = None) -> Axes:
    """Each chain's draws of the drift at `point`, by default a state in the flank of the data."""
    if not isinstance(fit, Fit):
        raise InputError("A MAP fit has no chains. Plot its loss_trace instead.")
    k, name, _ = _column(fit, coordinate)
    state = _slice(fit, k, 5)[3] if point is None else np.atleast_1d(point)
    draws, ax = (
        fit.drift_draws(state[None])[:, :, 0, k % len(fit.names)],
        _axes(ax, "draw", f"drift at {name} = {state[k]:.3g}"),
    )
    every = -(-draws.shape[1] // 2000)
    ax.plot(np.arange(draws.shape[1])[::every], draws[:16, ::every].T, linewidth=0.4, alpha=0.7)
    return ax
