"""`log_likelihood` and `loss` under every effect, and with inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.stats import norm

import jaxsde
from jaxsde._api.loss_arguments import KernelExpansion, checked_effects, checked_path
from jaxsde._model.effects.choice import EFFECT_KINDS
from jaxsde.effects import (
    Blur,
    Bounds,
    ChangingDrift,
    ChangingNoise,
    Forcing,
    HeavyErrors,
    Inertia,
    Jumps,
    LongMemory,
    MeasurementNoise,
    Memory,
    Outliers,
    Regimes,
)
from tests.support import as_study, linear_path

KERNEL, DT = jaxsde.kernels.Gaussian(), 0.05
RANDOM = np.random.default_rng(0)
PATH = linear_path(30, seed=0) + 0.1 * RANDOM.normal(size=31)
INPUTS, WEIGHTS = RANDOM.normal(size=31), 0.3 * RANDOM.normal(size=30)
CASES = {
    "noise and drivers": [MeasurementNoise(0.1), Forcing(0.7), ChangingDrift()],
    "mixtures": [MeasurementNoise(0.1), HeavyErrors(3.0), Jumps(0.5, 0.2, 1.0), Outliers(0.05, 2.0)],
    "modes and walls": [MeasurementNoise(0.1), LongMemory(0.3), Bounds(PATH.min() - 0.05, PATH.max() + 0.05)],
    "volatility": [Blur(0.6), ChangingNoise(0.8, 0.5)],
    "switching": [MeasurementNoise(0.1), Regimes(None, [[0, 1], [2, 0]], [-1, 1], [-0.1, 0.1], [0.7, 1.5])],
    "hidden states": [Inertia(), MeasurementNoise(0.1), Memory(0.3, 1.0), Outliers(0.05, 2.0)],
}
CASE_NAMES = ["noise and drivers", *map(as_study, list(CASES)[1:])]


def with_gaps():
    """The path, its steps and its inputs three times: whole, with gaps of every kind, and as nothing but padding."""
    paths, steps, inputs = np.tile(PATH, (3, 1)), np.full((3, 30), DT), np.tile(INPUTS, (3, 1))
    paths[1, [0, 5, 6, 29, 30]], inputs[1, [1, 10]], steps[1, [15, 28, 29]] = np.nan, np.nan, [np.nan, 0, np.nan]
    paths[2], inputs[2], steps[2] = np.nan, np.nan, np.nan
    return paths, steps, inputs


def loss(parameters, path, dt, inputs):
    weights, noise_cov, effects = parameters
    options = {"kernel": KERNEL, "penalty": jaxsde.penalties.Ridge(0.1), "substeps": 2}
    return jaxsde.loss(weights, noise_cov, path, dt, effects=effects, inputs=inputs, **options)


VALUES_AND_GRADIENTS = jax.jit(jax.vmap(jax.value_and_grad(loss), (None, 0, 0, 0)))


def test_the_cases_have_every_effect():
    assert {effect.name for effects in CASES.values() for effect in effects} == set(EFFECT_KINDS)


@pytest.mark.parametrize("name", CASE_NAMES)
def test_gradients_match_finite_differences_in_every_parameter_and_across_gaps(x64, name):
    flat, unravel = ravel_pytree((WEIGHTS, 0.8, CASES[name]))

    def at(point):
        values, gradients = VALUES_AND_GRADIENTS(unravel(point), *with_gaps())
        return np.asarray(values), np.column_stack(jax.tree.leaves(gradients))

    values, gradients = at(flat)
    numerical = np.column_stack([at(flat + step)[0] - at(flat - step)[0] for step in 1e-6 * np.eye(len(flat))]) / 2e-6
    num_ignored = 2 if name == "switching" else 0  # the diagonal of the rates
    assert np.isfinite(gradients).all() and values[2] == 0
    assert np.sum(gradients[:2, len(WEIGHTS) :] == 0) == 2 * num_ignored
    np.testing.assert_allclose(gradients, numerical, rtol=1e-4, atol=1e-4)


@pytest.mark.study
@pytest.mark.parametrize("name", CASES)
def test_float32_agrees_with_float64(name):
    single = VALUES_AND_GRADIENTS((WEIGHTS, 0.8, CASES[name]), *with_gaps())
    with jax.enable_x64(True):
        double = VALUES_AND_GRADIENTS((WEIGHTS, 0.8, CASES[name]), *with_gaps())
    for actual, expected in zip(jax.tree.leaves(single), jax.tree.leaves(double), strict=True):
        assert actual.dtype == np.float32
        np.testing.assert_allclose(actual, expected, rtol=0.01, atol=0.02, equal_nan=False)


@pytest.mark.study
@pytest.mark.parametrize("left_out", ["regimes", "inertia"])  # which cannot go together
def test_the_gradient_lowers_for_cuda_under_all_the_effects_at_once(left_out):
    by_name = {effect.name: effect for effects in CASES.values() for effect in effects}
    effects = [effect for name, effect in by_name.items() if name != left_out]
    traced = jax.jit(jax.grad(loss)).trace((WEIGHTS, 0.8, effects), PATH, DT, INPUTS)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "while[" not in str(traced.jaxpr)


def test_the_kernel_takes_the_inputs_then_the_time_and_then_the_phase(x64):
    """The drift does not depend on the state, so a step is normal about its integral."""
    steps = DT * np.random.default_rng(1).choice([1, 1.5], 30)
    centers, weights = np.array([[0.0, 0.5, 0.3, 1.0, 0.0], [0.0, -0.5, 1.2, 0.0, -1.0]]), np.array([9.0, -7.0])
    options = {"kernel": jaxsde.kernels.Gaussian((1e9, 1, 1, 1, 1)), "effects": [Forcing(0.7), ChangingDrift()]}
    actual = jax.jit(
        lambda: jaxsde.log_likelihood(weights, 0.8, PATH, steps, centers=centers, inputs=INPUTS, **options)
    )

    times = (np.cumsum(steps) - steps)[:, None] + steps[:, None] * (np.arange(4) + 0.5) / 4  # of the substeps' middles
    phases = 2 * np.pi * times / 0.7
    drivers = np.stack([np.broadcast_to(INPUTS[:-1, None], times.shape), times, np.cos(phases), np.sin(phases)], -1)
    drift = np.exp(-np.sum((drivers[:, :, None] - centers[:, 1:]) ** 2, axis=-1) / 2) @ weights
    assert actual() == pytest.approx(norm.logpdf(np.diff(PATH), drift.mean(axis=1) * steps, np.sqrt(0.8 * steps)).sum())


def test_the_default_centres_are_the_arguments_at_the_start_of_each_step(x64):
    times = DT * np.arange(30)
    phases = 2 * np.pi * times / 0.7
    centers = np.column_stack([PATH[:-1], np.diff(PATH) / DT, INPUTS[:-1], times, np.cos(phases), np.sin(phases)])
    path = checked_path(PATH, DT, INPUTS)
    effects = checked_effects([Inertia(), Forcing(0.7), ChangingDrift()], path)
    np.testing.assert_allclose(
        KernelExpansion.from_arguments(WEIGHTS, KERNEL, None, path, effects).centers, centers, atol=1e-12
    )


def test_inputs_alone_enter_the_euler_likelihood_and_a_missing_one_is_a_gap(x64):
    arguments = np.column_stack([PATH, INPUTS])[:-1]
    drift = KERNEL(arguments, arguments) @ WEIGHTS
    terms = norm.logpdf(np.diff(PATH), drift * DT, np.sqrt(0.8 * DT))
    assert jaxsde.log_likelihood(WEIGHTS, 0.8, PATH, DT, kernel=KERNEL, inputs=INPUTS) == pytest.approx(terms.sum())

    def of_inputs(inputs):
        return jaxsde.log_likelihood(WEIGHTS, 0.8, PATH, DT, kernel=KERNEL, centers=arguments, inputs=inputs)

    value, gradient = jax.jit(jax.value_and_grad(of_inputs))(jnp.asarray(INPUTS).at[10].set(np.nan))
    assert value == pytest.approx(np.delete(terms, [9, 10]).sum()) and np.isfinite(gradient).all()


def test_error_bars_can_be_the_scale_of_heavy_errors(x64):
    @jax.jit
    def at(sd):
        effects = [MeasurementNoise(sd), HeavyErrors(3.0)]
        return jaxsde.log_likelihood(WEIGHTS, 0.8, PATH, DT, kernel=KERNEL, effects=effects, substeps=1)

    assert at(np.full(31, 0.1)) == pytest.approx(at(0.1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": ["blur"]}, "needs the value of each effect's parameters"),
        ({"effects": [Jumps(rate=0.1)]}, r"Jumps\(rate=0.1, mean=None, sd=None\) lacks one"),
        ({"effects": "auto"}, 'cannot take "auto"'),
        ({"effects": [HeavyErrors(3.0)]}, "heavy_errors means nothing without measurement_noise"),
        ({"effects": [Memory(0.001, 1.0)]}, "Pass substeps=25"),
        ({"effects": [Forcing(1.0)], "centers": PATH[:-1]}, "3 column.* the state, then the cosine and the sine"),
        ({"inputs": INPUTS[:-1]}, "The inputs have 30 rows, and x has 31"),
        ({"inputs": np.zeros((31, 1, 1))}, "inputs must have shape"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(jaxsde.InputError, match=message):
        jax.eval_shape(lambda: jaxsde.log_likelihood(WEIGHTS, 1.0, PATH, DT, kernel=KERNEL, **options))
