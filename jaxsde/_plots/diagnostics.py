"""Plots by which to judge a fit: its residuals, and its chains.

The residuals are the standardised errors of one-step predictions. They are independent and normal if the model holds.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from jaxsde._api.base_fit import BaseFit, residuals_of
from jaxsde._api.posterior_fit import Fit
from jaxsde._checks.residuals import autocorrelation
from jaxsde._plots.canvas import (
    DATA_COLOR,
    FIT_COLOR,
    GUIDE_LINE_STYLE,
    Coordinate,
    equation_index,
    measured_column,
    prepare_axes,
    slice_through_data,
    state_coordinate,
)
from jaxsde._support.errors import InputError

_Z_95 = 1.96  # the half-width of a 95% band, in standard errors
_LAGS = range(1, 21)
_LAG_TICKS = [1, 5, 10, 15, 20]
_MIN_SEGMENT_STEPS = 80  # the variance of so many is good to a sixth
_MAX_SEGMENTS = 40
# More than these would only fill the picture.
_MAX_TRACE_CHAINS = 16
_MAX_TRACE_DRAWS = 2000


def residual_quantiles(fit: BaseFit, coordinate: Coordinate = 0, *, ax: Axes | None = None) -> Axes:
    """Plot the standardised residuals against normal quantiles. Ends that bend away from the line are heavy tails.

    Args:
        fit: A fit from `jaxsde.fit` or `jaxsde.fit_map`.
        coordinate: The column's name, or its index from 0.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Example:
        With `fit` a fit of one coordinate:

        >>> ax = jaxsde.plots.residual_quantiles(fit)
        >>> ax.figure.savefig("residual_quantiles.svg")
    """
    column, name = measured_column(fit, coordinate)
    sorted_residuals = np.sort(residuals_of(fit).values[:, column])
    count = len(sorted_residuals)
    normal_quantiles = ndtri((np.arange(count) + 0.5) / count)

    ax = prepare_axes(ax, "normal quantile", f"residual of {name}")
    ax.axline((0, 0), slope=1, **GUIDE_LINE_STYLE)
    ax.plot(normal_quantiles, sorted_residuals, ".", color=FIT_COLOR, markersize=3, rasterized=True)
    return ax


def residual_autocorrelation(fit: BaseFit, coordinate: Coordinate = 0, *, ax: Axes | None = None) -> Axes:
    """Plot the residuals' autocorrelation at lags 1 to 20. Under the model, 95% of the bars stay in the grey band.

    Args:
        fit: A fit from `jaxsde.fit` or `jaxsde.fit_map`.
        coordinate: The column's name, or its index from 0.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Example:
        With `fit` a fit of one coordinate:

        >>> ax = jaxsde.plots.residual_autocorrelation(fit)
        >>> ax.figure.savefig("residual_autocorrelation.svg")
    """
    column, name = measured_column(fit, coordinate)
    residuals = residuals_of(fit)
    correlations = [autocorrelation(residuals.values, residuals.rows, lag)[0][column] for lag in _LAGS]
    half_width = _Z_95 / np.sqrt(len(residuals.values))

    ax = prepare_axes(ax, "lag (steps)", f"residual autocorrelation of {name}")
    ax.axhspan(-half_width, half_width, color=DATA_COLOR, linewidth=0)
    ax.bar(_LAGS, correlations, width=0.5, color=FIT_COLOR)
    ax.set_xticks(_LAG_TICKS)
    return ax


def residual_variance(fit: BaseFit, coordinate: Coordinate = 0, *, ax: Axes | None = None) -> Axes:
    """Plot the residuals' variance along the record. Under the model, 95% of the points stay in the grey band.

    Args:
        fit: A fit from `jaxsde.fit` or `jaxsde.fit_map`.
        coordinate: The column's name, or its index from 0.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Example:
        With `fit` a fit of one coordinate:

        >>> ax = jaxsde.plots.residual_variance(fit)
        >>> ax.figure.savefig("residual_variance.svg")
    """
    column, name = measured_column(fit, coordinate)
    residuals = residuals_of(fit)
    num_steps = len(residuals.values)
    num_segments = np.clip(num_steps // _MIN_SEGMENT_STEPS, 1, _MAX_SEGMENTS)
    segments = np.array_split(np.arange(num_steps), num_segments)
    middle_rows = [residuals.rows[segment].mean() for segment in segments]
    variances = [np.mean(residuals.values[segment, column] ** 2) for segment in segments]
    half_width = _Z_95 * np.sqrt(2 / len(segments[0]))

    ax = prepare_axes(ax, "row, in time order", f"residual variance of {name}")
    ax.axhspan(1 - half_width, 1 + half_width, color=DATA_COLOR, linewidth=0)
    ax.plot(middle_rows, variances, ".-", color=FIT_COLOR)
    ax.set_ylim(bottom=0)
    return ax


def trace(fit: Fit, coordinate: Coordinate = 0, *, point: Any = None, ax: Axes | None = None) -> Axes:
    """Plot each chain's draws of the drift at one state. Chains that have converged overlap, and show no trend.

    It shows the first 16 chains, each thinned to at most 2,000 draws.

    Args:
        fit: A fit from `jaxsde.fit`.
        coordinate: The coordinate's name, or its index from 0. Under inertia, "x'" is the velocity of "x".
        point: The state, (d,), or (2d,) under inertia. None takes one three quarters of the way across the data.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If the fit is a MAP fit, which has no chains.

    Example:
        With `fit` a fit of one coordinate:

        >>> ax = jaxsde.plots.trace(fit, point=[0.5])
        >>> ax.figure.savefig("trace.svg")
    """
    if not isinstance(fit, Fit):
        raise InputError("A MAP fit has no chains. Plot its loss_trace instead.")
    index, name = state_coordinate(fit, coordinate)
    state = slice_through_data(fit, index, num_points=5)[3] if point is None else np.atleast_1d(point)
    draws = fit.drift_draws(state[None])[:, :, 0, equation_index(fit, index)]
    num_draws = draws.shape[1]
    stride = -(-num_draws // _MAX_TRACE_DRAWS)

    ax = prepare_axes(ax, "draw", f"drift at {name} = {state[index]:.3g}")
    ax.plot(np.arange(num_draws)[::stride], draws[:_MAX_TRACE_CHAINS, ::stride].T, linewidth=0.4, alpha=0.7)
    return ax
