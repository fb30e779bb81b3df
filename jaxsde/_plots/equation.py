"""Plots of the fitted equation against the state: its drift, noise, potential, stationary density and flow."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxsde._api.base_fit import BaseFit, estimate_of
from jaxsde._api.posterior_fit import Fit
from jaxsde._dynamics.stationary_law import coordinate_index, running_integral
from jaxsde._functions.frame import thinned
from jaxsde._plots.canvas import (
    ACCENT_COLOR,
    DATA_COLOR,
    FIT_COLOR,
    GUIDE_LINE_STYLE,
    NUM_HISTOGRAM_BINS,
    REGIME_COLORS,
    Coordinate,
    add_legend,
    axis_label,
    draw_curve,
    draw_histogram_below,
    equation_index,
    prepare_axes,
    rate_unit_suffix,
    regime_offsets,
    slice_through_data,
    state_coordinate,
    visited_values,
)
from jaxsde._support import validate
from jaxsde._support.errors import InputError

_DIFFUSION_HEADROOM = 1.25  # leaves room for the legend above a flat curve
_MAX_POTENTIAL_DRAWS = 4_000  # enough for a smooth band
# Each draw of a potential is shifted to the same mean over these quantiles of the data.
_LEVELLING_QUANTILES = np.linspace(0.02, 0.98, 49)
_NUM_DENSITY_POINTS = 200

# The phase portrait.
_MAX_PORTRAIT_STATES = 50_000  # enough to tell where the data lie
_MAX_SCATTER_POINTS = 4000  # more would hide the flow
_PORTRAIT_QUANTILES = [0.0005, 0.9995]  # beyond these a few stray states would stretch the axes
_FLOW_GRID_SIDE = 40
_NEAR_DATA_CELLS = 2  # the flow is drawn this many cells of that grid beyond the data; farther out it is a guess


def _draw_by_regime(
    fit: BaseFit,
    ax: Axes,
    line: np.ndarray,
    index: int,
    curve_and_band: Callable[..., tuple[np.ndarray, Any]],
    prob: float,
) -> np.ndarray:
    """Draw a curve with its band along coordinate `index` of a line, or one for each regime; and return their grid.

    `curve_and_band` takes the states of the line, and the regime or None.
    """
    if estimate_of(fit).form.regimes is None:
        draw_curve(ax, line[:, index], *curve_and_band(line, None), prob)
        return line[:, index]
    offsets = regime_offsets(fit)
    for regime, (offset, color) in enumerate(zip(offsets, REGIME_COLORS, strict=False)):
        grid = line[:, index] + offset[index]
        curve, band = curve_and_band(line + offset, regime)
        ax.plot(grid, curve, color=color, label=f"regime {regime}")
        if band is not None:
            ax.fill_between(grid, *band, color=color, alpha=0.22, linewidth=0)
    return np.sort(np.ravel(line[:, index, None] + offsets[:, index]))


def drift(fit: BaseFit, coordinate: Coordinate = 0, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """Plot the drift of one coordinate along that coordinate, with its band, over a histogram of the data.

    For d > 1 the curve is a slice through the middle of the data. Under inertia it is the acceleration. Each of any
    regimes has a curve.

    Args:
        fit: A fit from `jaxsde.fit` or `jaxsde.fit_map`.
        coordinate: The coordinate's name, or its index from 0. Under inertia, "x'" is the velocity of "x".
        prob: The posterior probability that the band holds at each point, between 0 and 1. A MAP fit has no band.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Example:
        With `fit` a fit of one coordinate:

        >>> ax = jaxsde.plots.drift(fit, prob=0.8)
        >>> ax.figure.savefig("drift.svg")
    """
    index, name = state_coordinate(fit, coordinate)
    output = equation_index(fit, index)
    if estimate_of(fit).form.order == 2:
        ylabel = f"acceleration of {fit.names[output]}"
    else:
        ylabel = f"drift of {name}{rate_unit_suffix(fit, name)}"

    def curve_and_band(line: np.ndarray, regime: int | None) -> tuple[np.ndarray, Any]:
        """Return the drift along a line, and any band."""
        band = np.stack(fit.drift_interval(line, prob, regime=regime))[..., output] if isinstance(fit, Fit) else None
        return fit.drift(line, regime=regime)[:, output], band

    ax = prepare_axes(ax, axis_label(fit, name), ylabel)
    ax.axhline(0, **GUIDE_LINE_STYLE)
    grid = _draw_by_regime(fit, ax, slice_through_data(fit, index), index, curve_and_band, prob)
    draw_histogram_below(ax, grid, visited_values(fit, index))
    add_legend(ax)
    return ax


def diffusion(fit: BaseFit, coordinate: Coordinate = 0, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """Plot one diagonal entry of σσᵀ along its coordinate, with its band, over a histogram of the data.

    For d > 1 the curve is a slice through the middle of the data. Under inertia the noise is that of the velocity. Each
    of any regimes has a curve.

    Args:
        fit: A fit from `jaxsde.fit` or `jaxsde.fit_map`.
        coordinate: The coordinate's name, or its index from 0. Under inertia, "x'" is the velocity of "x".
        prob: The posterior probability that the band holds at each point, between 0 and 1. A MAP fit has no band.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Example:
        With `plane_fit` a fit of the coordinates u and v:

        >>> ax = jaxsde.plots.diffusion(plane_fit, "v")
        >>> ax.figure.savefig("diffusion.svg")
    """
    index, name = state_coordinate(fit, coordinate)
    output = equation_index(fit, index)
    noisy_names = estimate_of(fit).domain.names[-len(fit.names) :]  # under inertia, the velocities
    noisy_name = noisy_names[output]

    def curve_and_band(line: np.ndarray, regime: int | None) -> tuple[np.ndarray, Any]:
        """Return the variance along a line, and any band."""
        band = None
        if isinstance(fit, Fit):
            band = np.stack(fit.diffusion_interval(line, prob, regime=regime))[..., output, output]
        return fit.diffusion(line, regime=regime)[:, output, output], band

    ax = prepare_axes(ax, axis_label(fit, name), f"σ² of {noisy_name}{rate_unit_suffix(fit, noisy_name, '²')}")
    grid = _draw_by_regime(fit, ax, slice_through_data(fit, index), index, curve_and_band, prob)
    ax.set_ylim(0, _DIFFUSION_HEADROOM * ax.get_ylim()[1])
    draw_histogram_below(ax, grid, visited_values(fit, index))
    add_legend(ax)
    return ax


def potential(fit: BaseFit, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """Plot the potential U = -∫ b dx of a fit in one dimension, with its band, over a histogram of the data.

    Under inertia b is the acceleration at rest. A potential is defined only up to a constant, so each draw is shifted
    to the same mean over the data, and the lowest point of the mean curve is put at 0.

    Args:
        fit: A fit from `jaxsde.fit` or `jaxsde.fit_map`.
        prob: The posterior probability that the band holds at each point, between 0 and 1. A MAP fit has no band.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If the series has more than one column, the fit has regimes, or `prob` is not between 0 and 1.

    Example:
        With `fit` a fit of one coordinate:

        >>> ax = jaxsde.plots.potential(fit)
        >>> ax.figure.savefig("potential.svg")
    """
    if len(fit.names) > 1:
        raise InputError("A potential exists in general only in one dimension. Use phase_portrait.")
    if estimate_of(fit).form.regimes is not None:
        raise InputError("Under regimes there is no one potential. Use plots.drift, which has a curve for each.")
    prob = validate.probability(prob)
    _, name = state_coordinate(fit, 0)
    values = visited_values(fit, 0)
    line = slice_through_data(fit, 0)
    line[:, 1:] = 0  # the velocity, if there is one
    grid = line[:, 0]
    ax = prepare_axes(ax, axis_label(fit, name), "potential")

    drift_draws = estimate_of(fit).drift.thinned(_MAX_POTENTIAL_DRAWS).draws(line).reshape(-1, len(grid))
    potentials = -running_integral(drift_draws, grid)
    typical_points = np.searchsorted(grid[:-1], np.quantile(values, _LEVELLING_QUANTILES))
    potentials -= potentials[:, typical_points].mean(axis=1, keepdims=True)
    potentials -= potentials.mean(axis=0).min()

    band = np.quantile(potentials, [(1 - prob) / 2, (1 + prob) / 2], axis=0) if isinstance(fit, Fit) else None
    draw_curve(ax, grid, potentials.mean(axis=0), band, prob)
    draw_histogram_below(ax, grid, values)
    add_legend(ax)
    return ax


def stationary(fit: BaseFit, coordinate: Coordinate = 0, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """Plot the fitted SDE's stationary density of one coordinate, with its band, against the data's histogram.

    Under effects the histogram is of the hidden states, and not of the readings.

    Args:
        fit: A fit from `jaxsde.fit` or `jaxsde.fit_map`.
        coordinate: The coordinate's name, or its index from 0. Under inertia, "x'" is the velocity of "x".
        prob: The posterior probability that the band holds at each point, between 0 and 1. A MAP fit has no band.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Example:
        With `fit` a fit of one coordinate:

        >>> ax = jaxsde.plots.stationary(fit)
        >>> ax.figure.savefig("stationary.svg")
    """
    estimate = estimate_of(fit)
    index, name = state_coordinate(fit, coordinate)
    low, high = (estimate.domain.bounds if estimate.form.regimes is None else estimate.visible_bounds)[:, index]
    period = estimate.domain.periods[index]
    if period:  # one turn of an angle is enough
        high = min(high, low + period)
    grid = np.linspace(low, high, _NUM_DENSITY_POINTS)

    ax = prepare_axes(ax, axis_label(fit, name), "stationary density")
    histogram_label = "data" if estimate.filter_setup is None else "hidden states"
    ax.hist(visited_values(fit, index), NUM_HISTOGRAM_BINS, density=True, color=DATA_COLOR, label=histogram_label)
    band = fit.stationary_interval(grid, prob, coordinate=index) if isinstance(fit, Fit) else None
    draw_curve(ax, grid, fit.stationary_density(grid, coordinate=index), band, prob)
    ax.autoscale_view()
    add_legend(ax)
    return ax


def _flow_on_plane(fit: BaseFit, pair: list[int], x_grid: np.ndarray, y_grid: np.ndarray) -> np.ndarray:
    """Return the state's mean rate of change on a grid over two coordinates, as (y, x, coordinates).

    The coordinates that are not in `pair` stay at the middle of the data.
    """
    grid_shape = (len(y_grid), len(x_grid))
    states = np.tile(estimate_of(fit).frame.center, (*grid_shape, 1))
    states[..., pair[0]], states[..., pair[1]] = np.meshgrid(x_grid, y_grid)
    # Under inertia the rate of change is the velocities and then the drift. Without it, `velocities` has no columns.
    velocities = states[..., len(fit.names) :]
    drifts = fit.drift(states.reshape(-1, states.shape[-1])).reshape(*grid_shape, -1)
    return np.concatenate([velocities, drifts], axis=2)


def _is_far_from_data(x: np.ndarray, y: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return whether each cell of the flow's grid has no data near it, as (y, x). `limits` is (low or high, x or y)."""
    counts, _, _ = np.histogram2d(y, x, _FLOW_GRID_SIDE, limits.T[::-1])
    window_side = 2 * _NEAR_DATA_CELLS + 1
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(counts, _NEAR_DATA_CELLS), (window_side, window_side))
    return windows.sum(axis=(2, 3)) == 0


def phase_portrait(
    fit: BaseFit, coordinates: tuple[Coordinate, Coordinate] = (0, 1), *, ax: Axes | None = None
) -> Axes:
    """Plot the drift's streamlines over the data, with the fixed points, which are filled where they are stable.

    For d > 2 it is the slice through the middle of the data, onto which the fixed points are projected. The flow is
    drawn only near the data.

    Args:
        fit: A fit from `jaxsde.fit` or `jaxsde.fit_map`.
        coordinates: The horizontal and the vertical coordinate, each a name or an index from 0. Under inertia, "x'" is
            the velocity of "x".
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If the state has only one coordinate, or the two are the same.

    Example:
        With `plane_fit` a fit of the coordinates u and v:

        >>> ax = jaxsde.plots.phase_portrait(plane_fit, ("u", "v"))
        >>> ax.figure.savefig("phase_portrait.svg")
    """
    names = estimate_of(fit).domain.names
    pair = [coordinate_index(names, coordinate) for coordinate in coordinates] if len(names) > 1 else []
    if len(set(pair)) != 2:
        raise InputError("A phase portrait needs two different coordinates. In one dimension use drift or potential.")
    ax = prepare_axes(ax, *(axis_label(fit, names[index]) for index in pair))

    points = estimate_of(fit).states(_MAX_PORTRAIT_STATES)[:, pair]
    x, y = points.T
    ax.scatter(
        thinned(x, _MAX_SCATTER_POINTS),
        thinned(y, _MAX_SCATTER_POINTS),
        s=4,
        color=DATA_COLOR,
        linewidths=0,
        rasterized=True,
    )

    limits = np.quantile(points, _PORTRAIT_QUANTILES, axis=0)
    x_grid, y_grid = np.linspace(limits[0], limits[1], _FLOW_GRID_SIDE).T
    flow = _flow_on_plane(fit, pair, x_grid, y_grid)
    is_far = _is_far_from_data(x, y, limits)
    flow_x, flow_y = (np.ma.masked_where(is_far, flow[..., index]) for index in pair)
    ax.streamplot(x_grid, y_grid, flow_x, flow_y, color=FIT_COLOR, linewidth=0.8, density=1.1)

    for point in fit.summary().fixed_points:
        face_color = ACCENT_COLOR if point.kind.startswith("stable") else "white"
        ax.plot(*point.location[pair], "o", color=ACCENT_COLOR, markerfacecolor=face_color, markersize=8, zorder=5)
    ax.set(xlim=limits[:, 0], ylim=limits[:, 1])
    return ax
