"""Checks of a loaded filter and of its effects' parameters, against what the effects themselves declare.

No effect is known here by name. The checks ask each for its parameters, and for its part of the model's *form*, which
is all that the model has beside its drift and its noise. Every check raises `DamagedFile` at the first disagreement.
"""

from collections.abc import Callable
from dataclasses import fields, replace

import jax
import numpy as np

from jaxsde._data.series import MAX_DIM, Series
from jaxsde._functions.noise_field import num_covariance_parameters
from jaxsde._inference.joint import JointPosterior
from jaxsde._model.effects.component import component_of
from jaxsde._model.effects.composition import declared_parameters, given_values, structure_of
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.form import MAX_SUBSTEPS, Form
from jaxsde._model.effects.parameter import EffectValues, Parameter, Values
from jaxsde._model.effects.vector import EffectParameters, mean_values
from jaxsde._model.model import Model
from jaxsde._planning.statespace.setup import FilterSetup
from jaxsde._storage.kinds import DamagedFile, expect
from jaxsde._support.errors import InputError

_DRAW_REACH = 8  # sds from its mean, within which a parameter without bounds is taken to be drawn
_UNDERFLOW = 1e-150  # a number this small may not come back from its square


def check_filter(filter_setup: FilterSetup, series: Series, model: Model) -> None:
    """Check that what was saved of the filter for the hidden state goes with the series and the model."""
    effects = filter_setup.effects
    expect(len({effect.name for effect in effects}) == len(effects), "an effect is there twice")
    try:
        for effect in effects:
            given_values(effect, series.dim)
    except InputError as error:
        raise DamagedFile("an effect does not match the series") from error

    structure = structure_of(effects, series.dim)
    expect(structure.order == structure_of(model.effects, series.dim).order, "the order is not the model's")
    expect(
        len(filter_setup.states) > 1 and filter_setup.states.shape[1] == structure.num_arguments,
        "the hidden states are misshapen",
    )
    expect(
        series.dt / MAX_SUBSTEPS <= filter_setup.longest_substep <= series.dt, "the filter's substep is out of range"
    )
    _check_drivers(filter_setup, series, structure)


def _check_drivers(filter_setup: FilterSetup, series: Series, structure: Form) -> None:
    """Check that the filter has the drivers that are called for: the measured inputs, the time, and a phase."""
    drive = filter_setup.drive
    is_periodic = structure.frequency is not None
    expected_drivers = (len(series.input_names), structure.changing, is_periodic)
    saved_drivers = (0, False, False) if drive is None else (drive.inputs, drive.changing, drive.periodic)
    expect(expected_drivers == saved_drivers, "the drivers are not those of the effects")

    num_drivers = None if drive is None else drive.size
    num_driver_columns = None if filter_setup.drivers is None else filter_setup.drivers.shape[1]
    expect(num_drivers == num_driver_columns, "the drivers are misshapen")
    if drive is not None:
        expect(drive.span[0] < drive.span[1] and (drive.frequency > 0) == is_periodic, "the clock is amiss")


def _check_names_and_shapes(
    effects: tuple[Effect, ...], values: EffectValues, dim: int, leading_shape: tuple[int, ...]
) -> None:
    """Check that there is an array for each declared parameter and no other, with `leading_shape` before its shape."""
    expect(set(values) == {effect.name for effect in effects}, "the parameters are not those of the effects")
    for effect in effects:
        declared = declared_parameters(effect, dim)
        expect(set(values[effect.name]) == set(declared), f"{effect.name} lacks a parameter, or has one too many")
        for name, parameter in declared.items():
            has_right_shape = values[effect.name][name].shape == leading_shape + parameter.shape
            expect(has_right_shape, f"the {name} of {effect.name} has the wrong shape")


def _is_idle(parameter: Parameter, values: np.ndarray) -> bool:
    """Return whether a parameter is held at its default, or switched off. Such a value may have no working value."""
    return any(idle is not None and np.all(values == idle) for idle in (parameter.default, parameter.off))


def _has_working_values(parameter: Parameter, values: np.ndarray) -> bool:
    """Return whether values come back from the working scale, as only positive ones do from a logarithm."""
    working = parameter.scale.to_working(values)
    returned = parameter.scale.from_working(working)
    return bool(np.isfinite(working).all()) and np.allclose(returned, values, atol=_UNDERFLOW)


def _check_user_could_give(effect: Effect, values: Values, dim: int) -> None:
    """Check values of an effect's parameters by the effect's constructor, as far as it takes them."""
    argument_names = {field.name for field in fields(effect)}
    arguments = {
        name: values[name].tolist()
        for name, parameter in declared_parameters(effect, dim).items()
        if name in argument_names and not _is_idle(parameter, values[name])
    }
    try:
        replace(effect, **arguments)
    except InputError as error:
        raise DamagedFile(f"a parameter of {effect.name} is out of range") from error


def _over_draws(reduce: Callable[..., np.ndarray], draws: EffectValues) -> EffectValues:
    """Return each parameter's draws, reduced over the chains and the draws."""
    return jax.tree.map(lambda values: reduce(values, axis=(0, 1)), draws)


def check_effect_draws(
    effects: tuple[Effect, ...], draws: EffectValues, dim: int, chains_and_draws: tuple[int, ...]
) -> None:
    """Check that there are valid draws (chain, draw, ...) of every parameter that the effects declare.

    The ranges of the priors are no test of them, since a user may fix a parameter outside its range.
    """
    _check_names_and_shapes(effects, draws, dim, chains_and_draws)
    with np.errstate(all="ignore"):  # a damaged file should give one error, and no warnings
        for effect in effects:
            for name, parameter in declared_parameters(effect, dim).items():
                values = draws[effect.name][name]
                is_valid = _is_idle(parameter, values) or _has_working_values(parameter, values)
                expect(is_valid, f"the {name} of {effect.name} is out of range")
        means = mean_values(effects, draws, dim)
        for effect in effects:
            _check_user_could_give(effect, means[effect.name], dim)
        for extremes in (_over_draws(np.min, draws), _over_draws(np.max, draws)):
            form = Form.plain(dim)
            for effect in effects:  # each in turn, since a later part may hide the fault of an earlier one
                form = component_of(effect).extend(form, extremes[effect.name])
                fault = form.fault()
                expect(fault is None, str(fault))


def check_effect_parameters(parameters: EffectParameters) -> None:
    """Check that some effects have a value for each parameter, and that those which are learned are among them."""
    expect(parameters.dim <= MAX_DIM, "there are too many columns")
    _check_names_and_shapes(parameters.effects, parameters.values, parameters.dim, ())
    for effect_name, names in parameters.learned.items():
        are_declared = effect_name in parameters.values and set(names) <= set(parameters.values[effect_name])
        expect(are_declared and len(set(names)) == len(names), "the learned parameters are amiss")


def check_joint_posterior(posterior: JointPosterior) -> None:
    """Check that a joint posterior's laws are proper, and that every draw within its box would be valid."""
    parameters = posterior.parameters
    expect(
        len(posterior.mean) == len(parameters.vector)
        and len(posterior.noise_mean) == num_covariance_parameters(parameters.dim)
        and len(posterior.reference_variance) == parameters.dim
        and len(posterior.points) > 0,
        "the laws do not match the parameters",
    )
    expect((np.diagonal(posterior.root) > 0).all(), "the covariance of the parameters is singular")
    expect(posterior.reference_variance.all() or not posterior.reference_variance.any(), "a reference variance is 0")
    expect((posterior.box[0] <= posterior.box[1]).all(), "the bounds are not in order")

    center = np.clip(posterior.mean, *posterior.box)
    reach = _DRAW_REACH * np.linalg.norm(posterior.root, axis=1)
    ends = np.where(np.isfinite(posterior.box), posterior.box, [center - reach, center + reach])
    expect(np.isfinite(ends).all(), "the bounds leave no room")
    ends_as_draws = parameters.values_at(ends[None])
    check_effect_draws(parameters.effects, ends_as_draws, parameters.dim, (1, 2))
