"""What a fit with effects can do, and the other ways to get one."""

import arviz as az
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC

import jaxsde
from experiments.records import RECORDS
from jaxsde import plots
from jaxsde._cli.main import main
from jaxsde._model.effects.blur import Blur
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.effects.memory import Memory
from jaxsde._planning.hidden import rounds
from jaxsde.numpyro import GibbsKernel
from tests.support import QUICK, double_well, linear_path, paper_model

((READINGS, STATES),) = RECORDS["well, noise"]._replace(steps=2000).paths(1)
SPRING = RECORDS["inertia"]._replace(drift=lambda z: -4 * z[0] - z[1], noise=0.01)


def error(drift):
    return np.mean((drift - double_well(STATES)) ** 2)


@pytest.fixture(scope="module")
def noisy():
    return jaxsde.fit(READINGS, 0.05, **QUICK)


@pytest.fixture(scope="module")
def spring():
    return jaxsde.fit(SPRING.paths(1)[0].readings, 0.05, effects="inertia,auto", **QUICK)


def test_states_are_nearer_than_the_readings_and_their_band_holds(noisy):
    mean, lower, upper = noisy.states(0.8)
    assert np.std(mean - STATES) < 0.75 * np.std(READINGS - STATES)
    assert np.mean((lower < STATES) & (upper > STATES)) == pytest.approx(0.8, abs=0.04)


def test_the_summary_says_what_was_kept_and_the_checks_pass(noisy):
    assert "measurement_noise" in str(noisy) and not noisy.check()


def test_a_forecast_starts_from_the_filtered_state(noisy):
    forecast, (mean, lower, _) = noisy.forecast(2, paths=4000), noisy.states()
    np.testing.assert_allclose([forecast.median[0], forecast.lower[0]], [mean[-1], lower[-1]], atol=0.02)


def test_an_angle_is_forecast_across_its_seam_and_drawn_over_one_turn():
    angle = jaxsde.simulate(lambda x: 1.5 - jnp.sin(x), 0.5, 0.0, dt=0.05, steps=1500)
    readings = list(np.split(angle[1:] + 0.1 * np.random.default_rng(0).normal(size=(1500, 1)), 2))
    fit = jaxsde.fit(readings, 0.05, periods=2 * np.pi, effects=["measurement_noise"], **QUICK)
    ahead = fit.forecast(200)
    assert np.abs(np.diff([ahead.lower, ahead.median, ahead.upper], axis=1)).max() < 0.5
    assert ahead.median[-1] - ahead.median[0] == pytest.approx(10 * 1.25**0.5, abs=3)  # at the mean speed
    record, median = (line.get_ydata() for line in plots.forecast(fit).lines)
    assert record[-1] == pytest.approx(median[0], abs=0.4) and np.abs(np.diff(record)).max() < 1
    assert np.ptp(plots.stationary(fit).lines[0].get_xdata()) == pytest.approx(2 * np.pi)


def test_an_oscillator_has_its_frequency_damping_and_law(spring):
    (point,) = spring.summary().fixed_points
    assert list(spring.effects) == ["inertia", "measurement_noise"] and spring.states().mean.shape == (4001, 2)
    states = SPRING.paths(1)[0].states  # least squares on these is as much as this path can say
    stiffness, friction = -np.linalg.lstsq(states[:-1], np.diff(states[:, 1]) / 0.05)[0]
    assert (point.frequency**2, point.damping) == pytest.approx((stiffness, friction), rel=0.1)
    paths = spring.simulate(400, paths=50)
    np.testing.assert_allclose(paths[:, 100:].var(axis=(0, 1)), states.var(axis=0), rtol=0.2)
    assert spring.stationary_density([0.0], coordinate=0).item() == pytest.approx(
        (2 * np.pi * states[:, 0].var()) ** -0.5, rel=0.15
    )
    with pytest.raises(jaxsde.InputError, match="2"):
        spring.drift([[0.0]])


def test_a_hidden_force_enters_simulations():
    record = RECORDS["memory"]._replace(drift=lambda x: -2 * x)
    readings = record.paths(1)[0].readings
    fit = jaxsde.fit(readings, 0.05, effects=[Memory(time=0.3)], **QUICK)
    assert fit.simulate(400, paths=50)[:, 100:].var() == pytest.approx(readings.var(), rel=0.25)
    assert fit.stationary_density([0.0]).item() == pytest.approx((2 * np.pi * readings.var()) ** -0.5, rel=0.2)


@pytest.mark.parametrize("name", ["noisy", "spring"])
def test_a_saved_fit_keeps_its_effects(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit.nc")
    opened = jaxsde.load(tmp_path / "fit.nc")
    assert str(opened) == str(fit)
    np.testing.assert_array_equal(opened.states(), fit.states())
    np.testing.assert_array_equal(opened.simulate(3), fit.simulate(3))
    np.testing.assert_array_equal(opened.effects["measurement_noise"].sd, fit.effects["measurement_noise"].sd)


@pytest.mark.parametrize("name", ["noisy", "spring"])
def test_arviz_gets_the_effects_and_the_innovations(name, request):
    fit = request.getfixturevalue(name)
    data = fit.to_arviz(log_likelihood=True, posterior_predictive=True)
    np.testing.assert_array_equal(data["posterior"]["measurement_noise_sd"], fit.effects["measurement_noise"].sd)
    loo = az.loo(data)
    assert 1 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 25


@pytest.mark.parametrize("name", ["noisy", "spring"])
def test_every_plot_takes_effects(name, request):
    fit = request.getfixturevalue(name)
    for plot in set(plots.__all__) - {"forcing"} - ({"phase_portrait"} if name == "noisy" else {"potential"}):
        assert all(axes.has_data() for axes in np.ravel(getattr(plots, plot)(fit))), plot
        plt.close("all")


def test_a_resumed_run_is_the_longer_run(noisy, tmp_path):
    jaxsde.fit(READINGS, 0.05, checkpoint=tmp_path, **QUICK | {"draws": 50})
    longer = jaxsde.fit(READINGS, 0.05, checkpoint=tmp_path, resume=True, **QUICK)
    np.testing.assert_array_equal(longer.drift_draws([0.5]), noisy.drift_draws([0.5]))
    np.testing.assert_array_equal(longer.effects["measurement_noise"].sd, noisy.effects["measurement_noise"].sd)
    with pytest.raises(jaxsde.InputError, match="model"):
        jaxsde.fit(READINGS, 0.05, effects=[], checkpoint=tmp_path, resume=True, **QUICK)


def test_rounds_that_do_not_settle_are_reported(monkeypatch):
    monkeypatch.setattr(rounds, "_SETTLED", 0.0)
    monkeypatch.setattr(rounds, "_WITHIN", 0.0)
    with pytest.warns(jaxsde.ConvergenceWarning, match="settle"):
        assert not jaxsde.fit(READINGS, 0.05, **QUICK).converged


@pytest.mark.parametrize("prior", [jaxsde.priors.StudentT(2, 4.0), jaxsde.priors.Horseshoe()], ids=["t", "horseshoe"])
def test_the_samplers_of_the_paper_take_effects(prior, noisy):
    assert not paper_model(prior).effects
    fit = jaxsde.fit(READINGS, 0.05, model=paper_model(prior, effects=["measurement_noise"]), **QUICK)
    assert error(fit.drift(STATES)) < 0.4 and fit.diffusion([0.0]) == pytest.approx(noisy.diffusion([0.0]), rel=0.1)


@pytest.mark.parametrize(
    "options", [{}, {"model": paper_model(), "penalty": jaxsde.penalties.Ridge(0.05)}], ids=["default", "explicit"]
)
def test_map_takes_effects(options, noisy):
    fit = jaxsde.fit_map(READINGS, 0.05, effects=["measurement_noise"], **options)
    assert fit.converged and error(fit.drift(STATES)) < 0.4
    assert fit.effects["measurement_noise"].sd.item() == pytest.approx(
        noisy.effects["measurement_noise"].sd.mean(), rel=0.05
    )


@pytest.mark.parametrize("model", [None, paper_model()], ids=["default", "explicit"])
def test_the_numpyro_kernel_takes_effects(model, x64):
    kernel = GibbsKernel(READINGS, 0.05, model=model, points=STATES[::20], effects=["measurement_noise"])
    run = MCMC(kernel, num_warmup=100, num_samples=200, progress_bar=False)
    run.run(jax.random.key(0))
    assert np.mean((run.get_samples()["drift"].mean(axis=0) - double_well(STATES[::20])) ** 2) < 0.4


def test_the_command_takes_effects_and_error_bars(tmp_path, capsys):
    pd.DataFrame({"t": np.arange(2001) * 0.05, "x": READINGS[:, 0], "doubt": 0.2}).to_csv(
        tmp_path / "x.csv", index=False
    )
    (tmp_path / "run.toml").write_text("[effects]\nblur = { exposure = 0.1 }\nmeasurement_noise = {}\n")
    short = ["fit", str(tmp_path / "x.csv"), "--chains", "2", "--warmup", "50", "--draws", "200"]
    for out, flags, kept in [
        ("bars", ["--errors", "doubt"], ["measurement_noise"]),
        ("none", ["--columns", "x", "--effects", "none"], []),
        ("config", ["--columns", "x", "--config", str(tmp_path / "run.toml")], ["measurement_noise", "blur"]),
    ]:
        assert main([*short, "--out", str(tmp_path / out), *flags]) == 0
        assert list(jaxsde.load(tmp_path / out / "fit.nc").effects) == kept
    assert "--effects" in (tmp_path / "none" / "report.html").read_text("utf-8")
    assert main([*short, "--out", str(tmp_path / "bad"), "--columns", "x", "--effects", "blurr"]) == 1
    assert "Did you mean blur?" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: (READINGS, ["noise"]), "Unknown effect 'noise'.*measurement_noise"),
        (lambda: (READINGS, ["blur", Blur(0.5)]), "twice"),
        (lambda: (READINGS, [Blur(2.0)]), "share of the step"),
        (lambda: (READINGS, [MeasurementNoise(-np.ones(2001))]), "negative"),
        (lambda: (READINGS, [MeasurementNoise(np.ones(2000))]), "one a reading"),
        (lambda: (READINGS, [MeasurementNoise([0.1, 0.2])]), "2 entries"),
        (lambda: (READINGS, [MeasurementNoise(5.0)]), "swamps the signal"),
        (lambda: (np.random.default_rng(0).normal(size=2000), ["measurement_noise"]), "swamps the signal"),
        (lambda: (READINGS, [Memory(time=1e-4)]), "white noise"),
        (lambda: (list(linear_path(399, 0).reshape(-1, 2)), ["inertia"]), "too short for inertia"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(jaxsde.InputError, match=message):
        x, effects = make()
        jaxsde.fit(x, 0.05, effects=effects, **QUICK)
