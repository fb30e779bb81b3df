"""Plots of a fit, in matplotlib.

Each function draws on `ax`, or on new axes, and returns the axes. Its argument `coordinate` is a column's name or its
index from 0; under inertia, x' names the velocity of x. In more than one dimension, a curve is a slice through the
middle of the data.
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
