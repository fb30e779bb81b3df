"""Residuals and chains."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from jaxsde._api.base_fit import BaseFit, residuals_of
from jaxsde._api.posterior_fit import Fit
from jaxsde._checks.residuals import autocorrelation
from jaxsde._plots.canvas import (
    DATA,
    FIT,
    Coordinate,
    line_along,
    measured_column,
    new_axes,
    state_column,
)
from jaxsde._support.errors import InputError


def residual_quantiles(fit: BaseFit, coordinate: Coordinate = 0, *, ax: Axes | None = None) -> Axes:
    """Standardised residuals against normal quantiles. Ends that bend away from the line are heavy tails."""
    k, name = measured_column(fit, coordinate)
    ordered, ax = np.sort(residuals_of(fit).values[:, k]), new_axes(ax, "normal quantile", f"residual of {name}")
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    ax.plot(
        ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), ordered, ".", color=FIT, markersize=3, rasterized=True
    )
    return ax


def residual_autocorrelation(fit: BaseFit, coordinate: Coordinate = 0, *, ax: Axes | None = None) -> Axes:
    """The residuals' autocorrelation. Under the model, 95% of the bars stay in the grey band."""
    k, name = measured_column(fit, coordinate)
    seen, lags, ax = residuals_of(fit), range(1, 21), new_axes(ax, "lag (steps)", f"residual autocorrelation of {name}")
    limit = 1.96 / np.sqrt(len(seen.values))
    ax.axhspan(-limit, limit, color=DATA, linewidth=0)
    ax.bar(lags, [autocorrelation(seen.values, seen.position, lag)[0][k] for lag in lags], 0.5, color=FIT)
    ax.set_xticks([1, 5, 10, 15, 20])
    return ax


def residual_variance(fit: BaseFit, coordinate: Coordinate = 0, *, ax: Axes | None = None) -> Axes:
    """The residuals' variance along the record. Under the model, 95% of the points stay in the grey band."""
    k, name = measured_column(fit, coordinate)
    seen, ax = residuals_of(fit), new_axes(ax, "row, in time order", f"residual variance of {name}")
    parts = np.array_split(np.arange(len(seen.values)), np.clip(len(seen.values) // 80, 1, 40))
    limit = 1.96 * np.sqrt(2 / len(parts[0]))
    ax.axhspan(1 - limit, 1 + limit, color=DATA, linewidth=0)
    ax.plot([seen.position[p].mean() for p in parts], [np.mean(seen.values[p, k] ** 2) for p in parts], ".-", color=FIT)
    ax.set_ylim(bottom=0)
    return ax


def trace(fit: Fit, coordinate: Coordinate = 0, *, point: Any = None, ax: Axes | None = None) -> Axes:
    """Each chain's draws of the drift at `point`, by default a state in the flank of the data."""
    if not isinstance(fit, Fit):
        raise InputError("A MAP fit has no chains. Plot its loss_trace instead.")
    k, name, _ = state_column(fit, coordinate)
    state = line_along(fit, k, 5)[3] if point is None else np.atleast_1d(point)
    draws = fit.drift_draws(state[None])[:, :, 0, k % len(fit.names)]
    ax = new_axes(ax, "draw", f"drift at {name} = {state[k]:.3g}")
    every = -(-draws.shape[1] // 2000)
    ax.plot(np.arange(draws.shape[1])[::every], draws[:16, ::every].T, linewidth=0.4, alpha=0.7)
    return ax
