"""From the arguments that the faces share to a series and a model."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsde._data.arrays import as_series
from jaxsde._data.series import Series, with_errors
from jaxsde._model import Model, as_model
from jaxsde.effects._choice import find
from jaxsde.effects._measurement_noise import MeasurementNoise


def series_and_model(
    x: Any, dt: Any, times: Any, stride: int, periods: Any, model: Any, effects: Any
) -> tuple[Series, Model]:
    """Error bars that come with the effects move to the series, so that a stride keeps them beside their readings."""
    model, series = as_model(model, effects), as_series(x, dt, times, periods=periods)
    noise = find(model.effects, MeasurementNoise)
    if noise is not None and isinstance(noise.sd, np.ndarray):
        series = with_errors(series, noise.sd)
        model = replace(model, effects=[MeasurementNoise() if own is noise else own for own in model.effects])
    return as_series(series, stride=stride), model
