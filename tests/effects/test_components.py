"""What must hold of every effect's component. An effect that joins the registry is tested here with no further test."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde._api.loss_arguments import KernelExpansion, StatedEffects, checked_path
from jaxsde._api.path_likelihoods import KernelSde, _state_space_model
from jaxsde._likelihood.statespace import step
from jaxsde._likelihood.statespace.traced_grid import traced_substeps
from jaxsde._model.effects import component as component_module
from jaxsde._model.effects.choice import EFFECT_KINDS, with_requirements
from jaxsde._model.effects.component import Component, Rescaling, component_of
from jaxsde._model.effects.composition import declared_parameters, form_of, given_values, rescaled_values
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.parameter import SQUARE, Parameter, RecordScales
from jaxsde._model.effects.screening import Proposal
from jaxsde._model.effects.vector import EffectParameters
from jaxsde._planning.statespace.candidates import first_values
from jaxsde.effects import ChangingNoise, HeavyErrors, Jumps, Outliers, Regimes
from tests.fits import DT
from tests.support import QUICK, linear_path

every_effect = pytest.mark.parametrize("effect", [kind() for kind in EFFECT_KINDS.values()], ids=list(EFFECT_KINDS))
SWITCHABLE = [
    name
    for name, kind in EFFECT_KINDS.items()
    if any(p.off is not None for p in declared_parameters(kind(), 1).values())
]
READINGS = linear_path(60, 0) + 0.1 * np.random.default_rng(1).normal(size=61)


def scales_of(dim, order=1):
    """Return about the scales of `READINGS`, in any dimension."""
    sizes = np.arange(1.0, dim + 1)
    return RecordScales(DT, 3.0, 3.0, order, 0.25 * sizes**2, 0.2 * sizes, np.zeros(dim))


def is_learned(parameter):
    return bool(np.any(parameter.low != parameter.high))


def typical_value(parameter):
    """Return a value inside a parameter's range, and near its prior's mean if it has one."""
    if parameter.name == "lower":  # a constant, whose declared value is no bound at all
        return np.full(parameter.shape, READINGS.min() - 0.05)
    if not is_learned(parameter):
        return np.asarray(parameter.low, float)
    low, high = np.sort([parameter.scale.to_working(parameter.low), parameter.scale.to_working(parameter.high)], axis=0)
    if parameter.prior is not None:
        working = parameter.prior[0] + 0.3 * parameter.prior[1]
    else:
        working = np.minimum((low + high) / 2, np.maximum(low, 0) + parameter.unit)
    return np.asarray(parameter.scale.from_working(np.clip(working, low, high)))


def typical_values(effects, scales):
    return {
        effect.name: {p.name: typical_value(p) for p in component_of(effect).parameters(scales)} for effect in effects
    }


@every_effect
@pytest.mark.parametrize(("dim", "order"), [(1, 1), (3, 1), (2, 2)])
def test_the_parameters_have_consistent_shapes_and_ranges(effect, dim, order):
    parameters = component_of(effect).parameters(scales_of(dim, order))
    nominal = declared_parameters(effect, dim)
    assert [(p.name, p.shape) for p in parameters] == [(p.name, p.shape) for p in nominal.values()]
    for parameter in parameters:
        assert np.shape(parameter.high) == parameter.shape and len(parameter.shape) <= 2
        assert np.all(parameter.low <= parameter.high) and np.all(parameter.unit > 0) and parameter.required_gain >= 0
        for setting in (parameter.unit, parameter.default, *(parameter.prior or ())):
            assert np.shape(setting) in ((), parameter.shape)
        if parameter.required_gain:
            assert parameter.off is not None
        ends = np.array([parameter.low, parameter.high])
        working_ends = parameter.scale.to_working(ends)
        assert np.isfinite(working_ends).all()
        np.testing.assert_allclose(parameter.scale.from_working(working_ends), ends)
        if parameter.prior is not None:
            mean, sd = parameter.prior
            assert np.all((working_ends.min(axis=0) < mean) & (mean < working_ends.max(axis=0)) & (sd > 0))


@every_effect
def test_typical_values_give_a_finite_form_and_prior(effect):
    scales = scales_of(2)
    values = typical_values([effect], scales)
    form = form_of([effect], values, 2)
    assert form.dim == 2 and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(form))
    penalties = component_of(effect).penalties(values[effect.name], scales)
    assert penalties.ndim == 1 and np.isfinite(penalties).all()


@every_effect
def test_an_effect_comes_after_those_that_it_requires(effect):
    assert with_requirements((effect,))[-1] == effect


@pytest.mark.parametrize("dim", [1, 3])
def test_values_come_back_from_the_vector(dim):
    effects, scales = [kind() for kind in EFFECT_KINDS.values()], scales_of(dim)
    values = typical_values(effects, scales)
    learned = {e.name: tuple(p.name for p in component_of(e).parameters(scales) if is_learned(p)) for e in effects}
    parameters = EffectParameters(tuple(effects), dim, values, learned)
    vector = parameters.vector
    jax.tree.map(np.testing.assert_allclose, parameters.values_at(vector), values)
    np.testing.assert_allclose(parameters.at(1.01 * vector).vector, 1.01 * vector)
    low, high = parameters.box(scales, {})
    assert np.all((low < vector) & (vector < high))

    draws = parameters.values_at(np.broadcast_to(vector, (2, 5, len(vector))))
    jax.tree.map(np.testing.assert_allclose, jax.tree.map(lambda of_draws: of_draws[1, 4], draws), values)


@pytest.mark.parametrize(
    ("kind", "argument"),
    [(kind, field.name) for kind in EFFECT_KINDS.values() for field in fields(kind) if field.name != "count"],
)
def test_a_given_value_is_kept_and_not_learned(kind, argument):
    of_regimes = [0.7, 0.7] if argument == "noise" else np.full((2, 2), 0.7)
    effect, scales = kind(**{argument: of_regimes if kind is Regimes else 0.7}), scales_of(2)
    given = given_values(effect, 2)
    assert any(np.all(value == 0.7) for value in given.values())
    proposal = Proposal(1.0, typical_values([effect], scales)[effect.name])
    values, learned = first_values(effect, proposal, scales)
    parameters = EffectParameters((effect,), 2, {effect.name: values}, {effect.name: learned})
    moved = parameters.values_at(parameters.vector + 0.1)[effect.name]
    for name, value in given.items():
        assert name not in learned and np.shape(value) == declared_parameters(effect, 2)[name].shape
        np.testing.assert_array_equal(moved[name], value)


def test_a_step_from_far_out_cannot_overshoot_zero_by_much():
    scales = scales_of(1)
    values = typical_values([Jumps()], scales)
    values["jumps"]["mean"] = np.array([7000.0])
    parameters = EffectParameters((Jumps(),), 1, values, {"jumps": ("rate", "mean")})
    of_rate, of_mean = parameters.longest_moves(scales)
    assert of_rate == 1.5 and 7000 < of_mean < 7000 + 20 * scales.step_sd[0]


@jax.jit
def log_likelihood_of(readings, form, noise_variance, reference_variance):
    """Return the filter's log-likelihood of `READINGS` with any gaps. The effects follow a reference that is not 0."""
    path = checked_path(READINGS, DT, None)
    no_error_bars = jnp.zeros(path.values.shape)
    kernel, weights = jaxsde.kernels.Gaussian(1.0), -0.1 * READINGS[:-1]
    expansion = KernelExpansion.from_arguments(weights, kernel, None, path, StatedEffects(form, no_error_bars))
    model = _state_space_model(KernelSde(expansion, noise_variance * jnp.eye(1), None, None), form, path, 1)
    model = replace(model, reference_variance=reference_variance * jnp.ones(1))
    substeps = traced_substeps(checked_path(readings, DT, None), no_error_bars, form.order, 1)
    return step.log_likelihood(model, substeps)


def log_likelihood(form, noise_variance):
    """Return the log-likelihood of all the readings, under effects whose variances are constant."""
    return float(log_likelihood_of(READINGS, form, noise_variance, 0.0))


def late_log_likelihood(form, noise_variance, reference_variance):
    """Return the log-likelihood of the last 20 readings, given the others.

    The filter starts from the effects' variances as they are stated, so its first steps depend on the reference.
    """
    early_readings = np.append(READINGS[:-20], np.full(20, np.nan))
    of_all = log_likelihood_of(READINGS, form, noise_variance, reference_variance)
    return float(of_all - log_likelihood_of(early_readings, form, noise_variance, reference_variance))


@pytest.mark.study
@pytest.mark.parametrize("name", SWITCHABLE)
def test_an_effect_that_is_switched_off_is_as_if_left_out(name, x64):
    effects = with_requirements((EFFECT_KINDS[name](),))
    values = typical_values(effects, scales_of(1))
    off = {p.name: np.full(p.shape, p.off) for p in declared_parameters(effects[-1], 1).values() if p.off is not None}
    without = log_likelihood(form_of(effects[:-1], values, 1), 1.0)
    switched_on = log_likelihood(form_of(effects, values, 1), 1.0)
    switched_off = log_likelihood(form_of(effects, values | {name: values[name] | off}, 1), 1.0)
    assert switched_off == pytest.approx(without, abs=1e-3) and abs(switched_on - without) > 0.01


@pytest.mark.study
@every_effect
def test_another_reference_for_the_noise_leaves_the_likelihood(effect, x64):
    effects = with_requirements((effect,))
    values = typical_values(effects, scales_of(1))
    rescaled = rescaled_values(effects, values, Rescaling(1.0, np.array([3.0])))
    before = late_log_likelihood(form_of(effects, values, 1), 1.0, 0.8)
    assert late_log_likelihood(form_of(effects, rescaled, 1), 1.0, 3 * 0.8) == pytest.approx(before, abs=1e-4)


@pytest.mark.study
@every_effect
@pytest.mark.parametrize("follows_noise", [False, True], ids=["constant", "following"])
def test_moving_a_factor_from_the_volatility_to_the_noise_leaves_the_likelihood(effect, follows_noise, x64):
    effects = with_requirements(tuple({effect, ChangingNoise()}))
    values = typical_values(effects, scales_of(1))
    reference = 0.8 if follows_noise else 0.0
    rescaled = rescaled_values(effects, values, Rescaling(2.0, np.array([3.0]) if follows_noise else None))
    before = late_log_likelihood(form_of(effects, values, 1), 1.0, reference)
    after = late_log_likelihood(form_of(effects, rescaled, 1), 2.0, 3 * reference)
    tolerance = 0.05 if follows_noise else 1e-4  # a slow volatility remembers the first steps
    assert after == pytest.approx(before, abs=tolerance)


@pytest.mark.parametrize("value", [np.nan, np.inf, "a lot", [[0.1, 0.2]], {}, 1j], ids=repr)
@pytest.mark.parametrize(
    ("kind", "argument"),
    [(kind, field.name) for kind in (Jumps, Outliers, ChangingNoise, HeavyErrors) for field in fields(kind)],
)
def test_an_argument_that_is_no_finite_number_is_refused_by_name(kind, argument, value):
    with pytest.raises(jaxsde.InputError, match=f"{argument} must be"):
        kind(**{argument: value})


@pytest.mark.parametrize(("kind", "argument"), [(Jumps, "mean"), (Jumps, "sd"), (Outliers, "scale")])
def test_a_ragged_list_is_refused_by_name(kind, argument):
    with pytest.raises(jaxsde.InputError, match=f"{argument} must be"):
        kind(**{argument: [[0.1, 0.2], [0.3]]})


@pytest.mark.parametrize(
    ("make_effect", "message"),
    [
        (partial(Jumps, rate=0), "rate must be a positive"),
        (partial(Jumps, rate=[1, 2]), "rate must be a positive"),
        (partial(Jumps, sd=-1), "sd must be a positive"),
        (partial(Jumps, sd=[1, 2]), "sd of jumps has 2 entries"),
        (partial(Jumps, mean=[1, 2]), "mean of jumps has 2 entries"),
        (partial(Outliers, share=0), "share must be a positive"),
        (partial(Outliers, share=5), "probability, below 1"),
        (partial(Outliers, scale=0), "scale must be a positive"),
        (partial(Outliers, scale=[1, 2]), "scale of outliers has 2 entries"),
        (partial(ChangingNoise, spread=-1), "spread must be a positive"),
        (partial(ChangingNoise, time=0), "time must be a positive"),
        (partial(HeavyErrors, df=0), "df must be a positive"),
    ],
)
def test_a_value_out_of_range_names_its_cause(make_effect, message):
    with pytest.raises(jaxsde.InputError, match=message):
        jaxsde.fit(READINGS, DT, effects=[make_effect()], **QUICK)


@pytest.mark.study
def test_a_new_effect_needs_only_its_component_and_a_line_in_the_registry(monkeypatch):
    @dataclass(frozen=True)
    class Jitter(Effect):
        """Each reading has an error, whose law has the variance of a uniform one of this width."""

        width: Any = None
        name: ClassVar[str] = "jitter"

        def sentence(self, values, time_unit):
            return f"the needle jitters over a width of {values['width']}"

    class JitterComponent(Component[Jitter]):
        hides_state = True

        def parameters(self, scales):
            widest = np.sqrt(12 * scales.state_variance)
            return (Parameter("width", SQUARE, 0 * widest, widest, unit=12 * scales.step_sd**2, off=0.0),)

        def extend(self, form, values):
            return replace(form, error_variance=form.error_variance + values["width"] ** 2 / 12)

        def rescaled(self, values, rescaling):
            return {"width": values["width"] * np.sqrt(rescaling.size_variance_factor)}

        def propose(self, screening):
            return Proposal(0.0, {"width": screening.scales.step_sd})

    monkeypatch.setitem(component_module._COMPONENTS, Jitter, JitterComponent)  # as `describes` does, but undone after
    monkeypatch.setitem(EFFECT_KINDS, "jitter", Jitter)
    readings = linear_path(1000, 0) + np.random.default_rng(1).uniform(-0.35, 0.35, size=1001)
    fit = jaxsde.fit(readings, DT, effects=["jitter"], **QUICK)
    assert fit.effects["jitter"].width.mean() == pytest.approx(0.7, rel=0.15)
    assert fit.diffusion([0.0]).item() == pytest.approx(1, rel=0.3)
    assert "jitter: the needle jitters over a width of 0." in str(fit) and not fit.check()
