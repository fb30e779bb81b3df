"""From the arguments that the faces share to a series and a model."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsde._data.inputs import attach_inputs, given_inputs, in_order_of, with_inputs
from jaxsde._data.objects import arranged, as_series, plain
from jaxsde._data.series import Series, with_errors
from jaxsde._model.effects.choice import find
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.model import Model, as_model
from jaxsde._support.errors import InputError


def series_and_model(
    x: Any, dt: Any, times: Any, stride: int, periods: Any, model: Any, effects: Any, inputs: Any = None
) -> tuple[Series, Model]:
    """Error bars that come with the effects move to the series, so that a stride keeps them beside their readings."""
    model, (series, order) = as_model(model, effects), arranged(x, dt, times, periods)
    noise = find(model.effects, MeasurementNoise)
    if noise is not None and isinstance(noise.sd, np.ndarray):
        series = with_errors(series, in_order_of(noise.sd, order, plain(x)))
        model = replace(model, effects=[MeasurementNoise() if own is noise else own for own in model.effects])
    if inputs is not None:
        if series.inputs is not None:
            raise InputError("This series was read with inputs of its own. Give them to read or to fit, not both.")
        series = with_inputs(series, *given_inputs(inputs, x, order))
    return as_series(series, stride=stride), model


def like_fitted(fitted: Series, x: Any, dt: Any, times: Any, inputs: Any) -> Series:
    """Other data, with the columns and the inputs of a series that was fitted."""
    series, order = arranged(x, dt, times)
    if series.dim != fitted.dim or series.names != fitted.names and set(series.names) == set(fitted.names):
        raise InputError(
            f"These data have the columns {', '.join(series.names)}. Give {', '.join(fitted.names)}, in that order."
        )
    if series.time_unit and fitted.time_unit and series.time_unit != fitted.time_unit:
        raise InputError(
            f"These data count time in {series.time_unit}, and the fit in {fitted.time_unit}. Give them one unit."
        )
    series = replace(series, periods=fitted.periods)
    if inputs is not None:
        series = attach_inputs(series, *given_inputs(inputs, x, order))
    if set(series.input_names) == set(fitted.input_names) and series.inputs is not None:
        columns = [series.input_names.index(name) for name in fitted.input_names]
        series = replace(series, inputs=series.inputs[:, columns], input_names=fitted.input_names)
    if len(series.input_names) != len(fitted.input_names):
        raise InputError(
            f"The fit has the inputs: {', '.join(fitted.input_names) or 'none'}. Give the same with these data."
        )
    return series
