"""Turn the arguments that the public functions share into a checked series and a model."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsde._data.inputs import attach_inputs, given_inputs, in_order_of, with_inputs
from jaxsde._data.objects import arranged, as_series, plain
from jaxsde._data.series import Series, with_errors
from jaxsde._model.effects.choice import find_effect
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.model import Model, as_model
from jaxsde._support.errors import InputError


def series_and_model(
    x: Any, dt: Any, times: Any, stride: int, periods: Any, model: Any, effects: Any, inputs: Any = None
) -> tuple[Series, Model]:
    """Return the checked series and the model that the arguments of `jaxsde.fit` describe.

    Error bars that come in a `MeasurementNoise` move to the series, so that a stride keeps them beside their readings.
    """
    model = as_model(model, effects)
    series, row_order = arranged(x, dt, times, periods)
    measurement_noise = find_effect(model.effects, MeasurementNoise)
    if measurement_noise is not None and isinstance(measurement_noise.sd, np.ndarray):
        error_bars = in_order_of(measurement_noise.sd, row_order, plain(x))
        series = with_errors(series, error_bars)
        without_bars = [MeasurementNoise() if effect is measurement_noise else effect for effect in model.effects]
        model = replace(model, effects=without_bars)
    if inputs is not None:
        if series.inputs is not None:
            raise InputError("This series was read with inputs of its own. Give them to read or to fit, not both.")
        input_values, input_names = given_inputs(inputs, x, row_order)
        series = with_inputs(series, input_values, input_names)
    return as_series(series, stride=stride), model


def series_like_fitted(fitted: Series, x: Any, dt: Any, times: Any, inputs: Any) -> Series:
    """Return new data as a series with the periods of `fitted`, and with their inputs in its order.

    Raises:
        InputError: If their columns, their unit of time or the number of their inputs do not match `fitted`.
    """
    series, row_order = arranged(x, dt, times)
    columns_are_permuted = series.names != fitted.names and set(series.names) == set(fitted.names)
    if series.dim != fitted.dim or columns_are_permuted:
        raise InputError(
            f"These data have the columns {', '.join(series.names)}. Give {', '.join(fitted.names)}, in that order."
        )
    if series.time_unit and fitted.time_unit and series.time_unit != fitted.time_unit:
        raise InputError(
            f"These data count time in {series.time_unit}, and the fit in {fitted.time_unit}. Give them one unit."
        )
    series = replace(series, periods=fitted.periods)
    if inputs is not None:
        input_values, input_names = given_inputs(inputs, x, row_order)
        series = attach_inputs(series, input_values, input_names)
    if set(series.input_names) == set(fitted.input_names) and series.inputs is not None:
        columns = [series.input_names.index(name) for name in fitted.input_names]
        series = replace(series, inputs=series.inputs[:, columns], input_names=fitted.input_names)
    if len(series.input_names) != len(fitted.input_names):
        raise InputError(
            f"The fit has the inputs: {', '.join(fitted.input_names) or 'none'}. Give the same with these data."
        )
    return series
