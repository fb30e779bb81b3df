"""Turn simulated states into readings, as a fit's form says that the record was read.

A reading is the mean of the state over any exposure, plus an error; and then it is rounded and, for an angle, wrapped
as the record's readings are. The laws are those of `_likelihood/statespace/branches.py`.
"""

import numpy as np

from jaxsde._data.series import Series, wrap
from jaxsde._functions.frame import thinned
from jaxsde._likelihood.rounding import rounding_of
from jaxsde._model.effects.form import OUTLIER_DF, ErrorMixture, Form

_SHORTEST_EXPOSURE = 1e-9  # as a share of a substep: it prevents a division by 0
# A column lies on a lattice if this share of its values are within this share of the spacing from one of its points.
_SHARE_ON_LATTICE = 0.99
_LATTICE_TOLERANCE = 0.1
_MAX_LATTICE_ROWS = 10_000  # enough to tell


def exposure_means(
    before: np.ndarray, after: np.ndarray, noise_variance: np.ndarray, h: np.ndarray, exposure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance (..., d) of a path's average over an exposure, given its value at each substep.

    Within a substep the path is a Brownian bridge, whose integral over the last f of a time h has the variance
    σ² (f³/3 - f⁴/4h).

    Args:
        before: (..., substeps, d), the positions at the start of each substep of a step.
        after: (..., substeps, d), those at its end.
        noise_variance: (..., substeps, d), the σ² of the positions in it.
        h: (...), the length of the substeps.
        exposure: (...), the duration of the exposure, which ends with the step.
    """
    h = h[..., None, None]
    exposure = np.maximum(exposure[..., None, None], _SHORTEST_EXPOSURE * h)
    time_after_substep = h * np.arange(before.shape[-2])[::-1, None]
    open_for = np.clip(exposure - time_after_substep, 0, h)
    means_while_open = after + (before - after) * open_for / (2 * h)
    weights = open_for / exposure
    bridge_variances = noise_variance * open_for * (1 / 3 - open_for / (4 * h))
    return np.sum(weights * means_while_open, axis=-2), np.sum(weights**2 * bridge_variances, axis=-2)


def _mixture_factors(mixture: ErrorMixture, num_readings: int, random: np.random.Generator) -> np.ndarray:
    """Draw the factor on the variance of each reading's error, (readings, 1)."""
    return random.choice(mixture.factors, size=(num_readings, 1), p=mixture.probabilities)


def reading_errors(
    form: Form, noise_ratio: np.ndarray, bar_variance: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Draw the errors of n readings, (n, d), apart from their rounding.

    Args:
        form: One form.
        noise_ratio: (n, d), the factor on the variances that follow the noise.
        bar_variance: (n, d), the squares of the error bars.
        random: The source of random numbers.
    """
    num_readings = len(noise_ratio)
    usual_variance = np.maximum(form.error_variance - form.error_floor, 0) * noise_ratio + bar_variance
    variance = usual_variance
    if form.error_mixture is not None:
        variance = usual_variance * _mixture_factors(form.error_mixture, num_readings, random)
    if form.outliers is not None:
        is_outlier = random.random((num_readings, 1)) < form.outliers.share
        precision = random.chisquare(OUTLIER_DF, (num_readings, 1)) / OUTLIER_DF
        variance = np.where(is_outlier, (usual_variance + form.outliers.scale**2 * noise_ratio) / precision, variance)
    return np.sqrt(variance) * random.standard_normal(variance.shape)


def _even_spacings(series: Series) -> np.ndarray:
    """Return the spacing (d,) of the even lattice, through its lowest value, on which each column lies; or else 0."""
    spacings = rounding_of(series).spacing
    for column in np.flatnonzero(spacings):
        low, high = series.bounds[:, column]
        spacing = (high - low) / np.round((high - low) / spacings[column])  # more exact than any one gap
        values = thinned(series.values[:, column], _MAX_LATTICE_ROWS)
        places = (values[np.isfinite(values)] - low) / spacing
        is_on_lattice = np.abs(places - np.round(places)) < _LATTICE_TOLERANCE
        spacings[column] = spacing if is_on_lattice.sum() > _SHARE_ON_LATTICE * len(places) else 0.0
    return spacings


def as_recorded(series: Series, form: Form, readings: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return readings (..., d) with their angles wrapped and their values rounded, wherever the series' are.

    Where the form has an error of rounding but the lattice is uneven, a uniform error of that variance stands for it.
    """
    low, high = series.bounds
    middle = (low + high) / 2
    wrapped_periods = np.where(high - low <= series.periods, series.periods, 0.0)
    readings = middle + wrap(readings - middle, wrapped_periods)

    for column, spacing in enumerate(_even_spacings(series)):
        values = readings[..., column]
        if spacing:
            readings[..., column] = low[column] + spacing * np.round((values - low[column]) / spacing)
        elif form.error_floor[column]:
            half_width = np.sqrt(3 * form.error_floor[column])
            readings[..., column] = values + random.uniform(-half_width, half_width, values.shape)
    return readings
