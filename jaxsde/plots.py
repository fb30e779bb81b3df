"""Plots of a fit, in matplotlib. Each draws on `ax`, or on new axes, and returns them.

`coordinate` is a column's name or its index from 0; under inertia, x' is the velocity of x. For d > 1,
a curve is a slice through the middle of the data.
"""

from jaxsde._plots.diagnostics import residual_autocorrelation, residual_quantiles, residual_variance, trace
from jaxsde._plots.equation import diffusion, drift, phase_portrait, potential, stationary
from jaxsde._plots.record import forcing, forecast, noise_level, series, stability, states

__all__ = [
    "diffusion",
    "drift",
    "forcing",
    "forecast",
    "noise_level",
    "phase_portrait",
    "potential",
    "residual_autocorrelation",
    "residual_quantiles",
    "residual_variance",
    "series",
    "stability",
    "states",
    "stationary",
    "trace",
]
