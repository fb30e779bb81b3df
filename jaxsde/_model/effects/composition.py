"""Several effects together: the form that they make, and the values of all their parameters."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxsde._model.effects.choice import Effects, explicit_effects
from jaxsde._model.effects.component import Component, Rescaling, component_of
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.form import Form
from jaxsde._model.effects.parameter import EffectValues, Parameter, RecordScales, Values
from jaxsde._support.arrays import Array, namespace
from jaxsde._support.errors import InputError


def declared_parameters(effect: Effect, dim: int) -> dict[str, Parameter]:
    """Return an effect's parameters by name, for their shapes and roles. Their ranges suit no record in particular."""
    return {parameter.name: parameter for parameter in component_of(effect).parameters(RecordScales.nominal(dim))}


def _in_shape(effect: Effect, parameter: Parameter, value: Any) -> Array:
    """Return a value that the user gave as an array of the parameter's shape."""
    xp = namespace(value)
    array = xp.asarray(value)
    if array.shape not in ((), (1,), parameter.shape):
        if len(parameter.shape) > 1:
            raise InputError(
                f"The {parameter.name} of {effect.name} must have shape {parameter.shape}, not {array.shape}."
            )
        if not parameter.shape:
            raise InputError(f"The {parameter.name} of {effect.name} must be one number, not {array.size}.")
        raise InputError(
            f"The {parameter.name} of {effect.name} has {array.size} entries, but the data have "
            f"{parameter.shape[0]} column(s). Give one, or one a column."
        )
    return array * np.ones(parameter.shape) if parameter.shape else array.reshape(()) * 1.0


def given_values(effect: Effect, dim: int) -> Values:
    """Return the values that the user fixed, each in its parameter's shape.

    Raises:
        InputError: If one has the wrong number of entries.
    """
    parameters = declared_parameters(effect, dim)
    return {name: _in_shape(effect, parameters[name], value) for name, value in component_of(effect).given().items()}


def stated_values(effect: Effect, dim: int) -> Values:
    """Return a value for every parameter: the user's, or else its default.

    Raises:
        InputError: If some parameter has neither.
    """
    values = given_values(effect, dim)
    for name, parameter in declared_parameters(effect, dim).items():
        if name in values:
            continue
        if parameter.default is None:
            raise InputError(
                "A likelihood needs the value of each effect's parameters, as in effects.MeasurementNoise(sd=0.2), "
                f"and {effect!r} lacks one. To have them learned, use fit or fit_map."
            )
        values[name] = _in_shape(effect, parameter, parameter.default)
    return values


def form_of(effects: Iterable[Effect], values: EffectValues, dim: int) -> Form:
    """Return the form that the effects make at these values of their parameters.

    The values may have further axes after their own, as for one form for each of several draws.
    """
    form = Form.plain(dim)
    for effect in effects:
        form = component_of(effect).extend(form, values[effect.name])
    return form


def structure_of(effects: Effects, dim: int) -> Form:
    """Return a form with the parts that these effects make, to ask which they are. Its numbers mean nothing."""
    explicit = explicit_effects(effects)
    values = {
        effect.name: {name: np.ones(parameter.shape) for name, parameter in declared_parameters(effect, dim).items()}
        for effect in explicit
    }
    return form_of(explicit, values, dim)


def rescaled_values(effects: Iterable[Effect], values: EffectValues, rescaling: Rescaling) -> EffectValues:
    """Return the values of all the effects' parameters after a rescaling of the noise."""
    return {effect.name: component_of(effect).rescaled(values[effect.name], rescaling) for effect in effects}


def components_of(effects: Effects) -> list[Component[Any]]:
    """Return the component of each effect that is there explicitly."""
    return [component_of(effect) for effect in explicit_effects(effects)]
