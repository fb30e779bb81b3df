"""The fitted equation, against the state."""

import numpy as np
from matplotlib.axes import Axes

from jaxsde._api.base_fit import BaseFit, estimate_of
from jaxsde._api.posterior_fit import Fit
from jaxsde._dynamics.stationary_law import coordinate_index, running_integral
from jaxsde._functions.frame import thinned
from jaxsde._plots.canvas import (
    ACCENT,
    DATA,
    FIT,
    Coordinate,
    draw_curve,
    labelled,
    line_along,
    new_axes,
    per_unit,
    state_column,
    with_data_below,
)
from jaxsde._support.errors import InputError


def drift(fit: BaseFit, coordinate: Coordinate = 0, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """The drift of one coordinate along that coordinate, with its band."""
    k, name, values = state_column(fit, coordinate)
    output = k % len(fit.names)
    label = (
        f"acceleration of {fit.names[output]}"
        if estimate_of(fit).layout.inertia
        else f"drift of {name}{per_unit(fit, name)}"
    )
    line, ax = line_along(fit, k), new_axes(ax, labelled(fit, name), label)
    band = [edge[:, output] for edge in fit.drift_interval(line, prob)] if isinstance(fit, Fit) else None
    ax.axhline(0, color="0.6", linewidth=0.8)
    draw_curve(ax, line[:, k], fit.drift(line)[:, output], band, prob)
    return with_data_below(ax, line[:, k], values)


def diffusion(fit: BaseFit, coordinate: Coordinate = 0, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """One diagonal entry of σσᵀ along its coordinate, with its band."""
    k, name, values = state_column(fit, coordinate)
    output, driven = k % len(fit.names), estimate_of(fit).domain.names[-len(fit.names) :]
    line = line_along(fit, k)
    ax = new_axes(ax, labelled(fit, name), f"σ² of {driven[output]}{per_unit(fit, driven[output], '²')}")
    band = [edge[:, output, output] for edge in fit.diffusion_interval(line, prob)] if isinstance(fit, Fit) else None
    draw_curve(ax, line[:, k], fit.diffusion(line)[:, output, output], band, prob)
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    return with_data_below(ax, line[:, k], values)


def potential(fit: BaseFit, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """U = -∫ b dx, for d = 1; under inertia, at rest. Each draw is levelled to the same mean over the data."""
    if len(fit.names) > 1:
        raise InputError("A potential exists in general only in one dimension. Use phase_portrait.")
    _, name, values = state_column(fit, 0)
    line, ax = line_along(fit, 0), new_axes(ax, labelled(fit, name), "potential")
    grid, line[:, 1:] = line[:, 0], 0
    draws = -running_integral(estimate_of(fit).drift.thinned(4_000).draws(line).reshape(-1, len(grid)), grid)
    visited = np.searchsorted(grid[:-1], np.quantile(values, np.linspace(0.02, 0.98, 49)))
    draws -= draws[:, visited].mean(axis=1, keepdims=True)
    draws -= draws.mean(axis=0).min()
    band = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0) if isinstance(fit, Fit) else None
    draw_curve(ax, grid, draws.mean(axis=0), band, prob)
    return with_data_below(ax, grid, values)


def stationary(fit: BaseFit, coordinate: Coordinate = 0, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """The fitted SDE's stationary density against the data's histogram."""
    k, name, values = state_column(fit, coordinate)
    (low, high), period = estimate_of(fit).domain.bounds[:, k], estimate_of(fit).domain.periods[k]
    grid = np.linspace(low, min(high, low + period) if period else high, 200)
    ax = new_axes(ax, labelled(fit, name), "stationary density")
    ax.hist(values, 50, density=True, color=DATA, label="data" if estimate_of(fit).hidden is None else "hidden states")
    band = fit.stationary_interval(grid, prob, coordinate=k) if isinstance(fit, Fit) else None
    draw_curve(ax, grid, fit.stationary_density(grid, coordinate=k), band, prob)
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
    ax, visited = new_axes(ax, *(labelled(fit, names[k]) for k in pair)), estimate_of(fit).states(50_000)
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
    ax.scatter(thinned(x, 4000), thinned(y, 4000), s=4, color=DATA, linewidths=0, rasterized=True)
    flow_x, flow_y = (np.ma.masked_where(empty, flow[..., k]) for k in pair)
    ax.streamplot(across, up, flow_x, flow_y, color=FIT, linewidth=0.8, density=1.1)
    for point in fit.summary().fixed_points:
        face = ACCENT if point.kind.startswith("stable") else "white"
        ax.plot(*point.location[pair], "o", color=ACCENT, markerfacecolor=face, markersize=8, zorder=5)
    ax.set(xlim=ends[:, 0], ylim=ends[:, 1])
    return ax
