"""The passes on blocks of a record, against the filter in one lane, its exact gradient, and a closed form."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxsde
from jaxsde._likelihood.statespace import blocks, passes, smoother, step
from jaxsde._likelihood.statespace.linearisation import Core, Linearisation
from jaxsde._likelihood.statespace.outputs import reporting_step
from jaxsde._likelihood.statespace.sensitivities import Direction
from jaxsde._model.effects.composition import form_of, stated_values
from jaxsde.effects import Blur, ChangingNoise, HeavyErrors, Jumps, MeasurementNoise, Memory, Outliers
from tests.likelihood.references import cubic_model, cubic_terms, grid_of, linear_law
from tests.support import as_study, double_well, linear_path

pytestmark = pytest.mark.usefixtures("x64")
DT = 0.05
LINEAR, WELL = (0.0, -2.0, 0.0, 0.0), (0.0, 4.0, 0.0, -4.0)
NOISE = MeasurementNoise(0.2)


def form_with(*effects):
    return form_of(effects, {effect.name: stated_values(effect, 1) for effect in effects}, 1)


def noisy_well(steps):
    x = np.asarray(jaxsde.simulate(double_well, 1.0, 1.0, dt=DT, steps=steps, seed=0))[:, 0]
    return x + 0.2 * np.random.default_rng(0).normal(size=len(x))


def in_one_lane(model, grid):
    return float(jax.jit(step.log_likelihood)(passes.suited(model, grid), grid.substeps))


@pytest.mark.parametrize(
    "effects",
    [
        pytest.param([NOISE], id="noise"),
        as_study([NOISE, Blur(0.8), Memory(0.5, 1.0)], id="blur and memory"),
        as_study([NOISE, HeavyErrors(4.0), Jumps(0.2, 0.0, 1.0), Outliers(0.02, 2.0)], id="mixtures"),
    ],
)
def test_the_blocks_agree_with_one_lane(effects):
    y = noisy_well(3000)
    y[100:103], y[500:530] = np.nan, np.nan  # a gap that is bridged, and one after which the filter restarts
    model, grid = cubic_model(form_with(*effects), WELL), grid_of(y, DT, substeps=2)
    assert passes.total_log_density(model, grid) == pytest.approx(in_one_lane(model, grid), abs=0.05)


def test_the_warm_up_grows_to_suit_a_slow_volatility(monkeypatch):
    random, count = np.random.default_rng(0), 6000
    persistence = np.exp(-1 / 3000)
    log_volatility = lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], random.normal(size=count))
    y = np.cumsum(random.normal(size=count) * np.sqrt(DT * np.exp(log_volatility)))
    model, grid = cubic_model(form_with(ChangingNoise(1.0, 3000 * DT))), grid_of(y, DT)
    expected = in_one_lane(model, grid)
    assert passes.total_log_density(model, grid, blocks.SHORTEST_WARM_UP) == pytest.approx(expected, abs=0.75)
    monkeypatch.setattr(passes, "_MISMATCH_PER_ROW", np.inf)
    assert abs(passes.total_log_density(model, grid, blocks.SHORTEST_WARM_UP) - expected) > 3


def test_the_likelihood_for_users_is_the_one_that_a_fit_takes():
    """Across missing readings too, over which a jump has longer to happen and the volatility to move."""
    y = noisy_well(200)
    y[50:53], y[120] = np.nan, np.nan
    y[53:] += 0.7
    effects = [NOISE, Jumps(0.2, 0.0, 1.0), ChangingNoise(0.5, 1.0)]
    options = {"kernel": jaxsde.kernels.Gaussian(), "centers": np.zeros(1), "known_drift": double_well, "substeps": 1}
    for_users = jax.jit(lambda y: jaxsde.log_likelihood(np.zeros(1), 1.0, y, DT, effects=effects, **options))(y)
    assert for_users == pytest.approx(in_one_lane(cubic_model(form_with(*effects), WELL), grid_of(y, DT)), abs=1e-4)


def test_the_smoother_is_the_closed_form_on_a_linear_model(monkeypatch):
    y = linear_path(400, seed=0) + 0.2 * np.random.default_rng(1).normal(size=401)
    y[200:204] = np.nan
    is_read, later = ~np.isnan(y), slice(30, None)  # by then, the filter's first law is forgotten
    prior = linear_law(np.array([[-2.0]]), np.eye(1), DT * np.arange(len(y)))
    gain = np.linalg.solve(prior[np.ix_(is_read, is_read)] + 0.2**2 * np.eye(is_read.sum()), prior[is_read]).T
    mean, variance = gain @ y[is_read], np.diag(prior - gain @ prior[is_read])

    model, grid = cubic_model(form_with(NOISE), LINEAR), grid_of(y, DT, substeps=2)
    states = smoother.smoothed(model, grid)
    np.testing.assert_array_equal(states.rows, np.flatnonzero(is_read))
    np.testing.assert_allclose(states.mean[later, 0], mean[is_read][later], atol=1e-5)
    np.testing.assert_allclose(states.variance[later, 0], variance[is_read][later], rtol=1e-4)

    monkeypatch.setattr(smoother, "_conditioned", lambda law, information: (law.mean, law.covariance[:, 0]))
    assert np.abs(smoother.smoothed(model, grid).mean[later, 0] - mean[is_read][later]).max() > 0.1


@pytest.mark.parametrize(
    ("others", "curvature", "drift_tolerance"),
    [
        pytest.param([], 0.0, 0.001, id="noise"),
        as_study([Blur(0.8), Memory(0.5, 1.0)], 0.0, 0.001, id="blur and memory"),
        # A change of the drift is not followed into the places of the sigma points, which matter where it bends.
        pytest.param([], 1.0, 0.1, id="a drift that bends"),
        # Of a mixture's score in the drift, the residuals have only the part that moves the reading's moments.
        as_study([HeavyErrors(4.0)], 1.0, 0.3, id="heavy errors"),
        as_study([Jumps(0.2, 0.0, 1.0)], 1.0, 0.1, id="jumps"),
    ],
)
def test_the_linearisation_has_the_gradient_of_the_likelihood(others, curvature, drift_tolerance):
    """The errors are in sds of each score. The point is away from the truth, so that the scores are several sds."""
    grid, form = grid_of(noisy_well(600), DT, substeps=2), form_with(NOISE, *others)

    def model_at(parameters):
        """The parameters are the errors' variance, log σ², and the four weights of the drift."""
        return cubic_model(replace(form, error_variance=parameters[:1]), parameters[2:], parameters[1])

    point, change = np.array([0.025, 0.4, 0.5, 3 * curvature - 1, 0.3 * curvature, -3 * curvature]), 1e-7 * np.eye(6)[0]
    core = Core(dim=1, num_form=1, basis=cubic_terms, num_drift_terms=4, noise_terms=np.array([0]))
    directions = [Direction(model_at(point + change).form, change[0])]
    # The warm-up is long, since the blocks' own error has its test above.
    linear = Linearisation(
        model_at(point), grid, core, directions, np.array([0.3]), volatility_is_known=False, warm_up=192
    )

    def log_likelihood(parameters):
        return step.log_likelihood(passes.suited(model_at(parameters), grid), grid.substeps)

    value, gradient = jax.jit(jax.value_and_grad(log_likelihood))(point)
    score_sds = np.sqrt(np.diag(linear.fisher.curvature))
    errors = np.abs(linear.fisher.gradient - gradient) / score_sds
    assert linear.log_density == pytest.approx(float(value), abs=0.01)
    assert np.abs(gradient / score_sds).max() > 2
    assert errors[:2].max() < 0.001 and errors[2:].max() < drift_tolerance, errors


def test_a_record_of_a_new_length_compiles_nothing(caplog):
    model = cubic_model(form_with(NOISE), LINEAR)
    smoother.smoothed(model, grid_of(linear_path(300, seed=0), DT))
    with jax.log_compiles():
        for steps in (41, 5000):
            smoother.smoothed(model, grid_of(linear_path(steps, seed=0), DT))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text


@pytest.mark.parametrize(
    ("effects", "substeps"),
    [
        pytest.param([NOISE], 1, id="noise"),
        as_study([NOISE], 4, id="long steps"),
        as_study(
            [
                NOISE,
                HeavyErrors(4.0),
                Blur(0.8),
                Memory(0.5, 1.0),
                Jumps(0.2, 0.0, 1.0),
                Outliers(0.02, 2.0),
                ChangingNoise(0.5, 1.0),
            ],
            2,
            id="all",
        ),
    ],
)
def test_a_pass_lowers_for_cuda_with_no_callback_and_no_unbounded_loop(effects, substeps, monkeypatch):
    class Intercepted(Exception):
        """This carries the arguments of the first segment out of a pass."""

    def intercept(*arguments):
        raise Intercepted(*arguments)

    monkeypatch.setattr(blocks, "compiled_segment", lambda: intercept)
    with pytest.raises(Intercepted) as interception:
        passes.total_log_density(cubic_model(form_with(*effects)), grid_of(linear_path(50, seed=0), DT, substeps))
    row_step, *arguments = interception.value.args
    assert row_step is reporting_step
    traced = jax.jit(blocks.scan_segment, static_argnums=0).trace(row_step, *arguments)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "while[" not in str(traced.jaxpr)  # a loop of a known length is a scan there
    assert "while[" in str(jax.make_jaxpr(lambda n: jax.lax.fori_loop(0, n, jnp.add, 0))(3))
