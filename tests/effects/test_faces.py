"""What a fit with a hidden state can do, and the other ways to get one."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpyro.infer import MCMC

import jaxsde
from jaxsde import plots
from jaxsde._planning.statespace import rounds
from jaxsde._support.arviz_import import import_arviz
from jaxsde.numpyro import GibbsKernel
from tests.fits import fresh, noisy_well, spring_record, stored
from tests.support import QUICK, as_study, double_well, linear_path, paper_model

az = import_arviz()


def drift_error(fit):
    states = noisy_well().states
    return np.mean((fit.drift(states) - double_well(states)) ** 2)


def test_auto_finds_the_noise_and_the_states_are_nearer_than_the_readings(fit_of):
    fit = fit_of("noisy")
    readings, states = noisy_well()
    assert list(fit.effects) == ["measurement_noise"] and "measurement_noise" in str(fit)
    assert not fit.check() and drift_error(fit) < 0.4
    mean, lower, upper = fit.states(0.8)
    assert np.std(mean - states) < 0.75 * np.std(readings - states)
    assert np.mean((lower < states) & (states < upper)) == pytest.approx(0.8, abs=0.04)


def test_a_forecast_starts_from_the_filtered_state():
    fit = stored("noisy")
    forecast, states = fit.forecast(1, paths=2000), fit.states()
    np.testing.assert_allclose([forecast.median[0], forecast.lower[0]], [states.mean[-1], states.lower[-1]], atol=0.02)


@pytest.mark.study
def test_an_angle_is_forecast_across_its_seam_and_drawn_over_one_turn():
    fit = stored("angle")
    forecast = fit.forecast(200, paths=200)
    assert np.abs(np.diff([forecast.lower, forecast.median, forecast.upper], axis=1)).max() < 0.5
    assert forecast.median[-1] - forecast.median[0] == pytest.approx(10 * 1.25**0.5, abs=3)  # at the mean speed
    record, median = (line.get_ydata() for line in plots.forecast(fit).lines)
    assert record[-1] == pytest.approx(median[0], abs=0.4) and np.abs(np.diff(record)).max() < 1
    assert np.ptp(plots.stationary(fit).lines[0].get_xdata()) == pytest.approx(2 * np.pi)
    (equation,) = fit.summary().equations
    assert any("sin(" in term.label for term in equation.terms)


@pytest.mark.study
def test_an_oscillator_has_its_frequency_and_damping():
    fit, states = fresh("spring"), spring_record().states
    (point,) = fit.summary().fixed_points
    assert list(fit.effects) == ["inertia", "measurement_noise"] and fit.states().mean.shape == (4001, 2)
    # Least squares on the true states is as much as this path can say.
    stiffness, friction = -np.linalg.lstsq(states[:-1], np.diff(states[:, 1]) / 0.05)[0]
    assert (point.frequency**2, point.damping) == pytest.approx((stiffness, friction), rel=0.1)
    with pytest.raises(jaxsde.InputError, match="2"):
        fit.drift([[0.0]])


@pytest.mark.study
def test_an_oscillator_has_its_stationary_law():
    fit, states = stored("spring"), spring_record().states
    paths = fit.simulate(400, paths=50)
    np.testing.assert_allclose(paths[:, 100:].var(axis=(0, 1)), states.var(axis=0), rtol=0.2)
    normal_peak = (2 * np.pi * states[:, 0].var()) ** -0.5
    assert fit.stationary_density([0.0], coordinate=0).item() == pytest.approx(normal_peak, rel=0.15)


@pytest.mark.study
def test_a_hidden_force_enters_simulations():
    fit = fresh("memory")
    variance = fit.series.values.var()
    assert fit.simulate(400, paths=50)[:, 100:].var() == pytest.approx(variance, rel=0.25)
    assert fit.stationary_density([0.0]).item() == pytest.approx((2 * np.pi * variance) ** -0.5, rel=0.2)


@pytest.mark.parametrize(("source", "name"), [(stored, "noisy"), as_study(fresh, "noisy"), as_study(fresh, "spring")])
def test_a_saved_fit_keeps_its_effects(source, name, tmp_path):
    fit = source(name)
    fit.save(tmp_path / "fit.nc")
    opened = jaxsde.load(tmp_path / "fit.nc")
    assert str(opened) == str(fit)
    np.testing.assert_array_equal(opened.states(), fit.states())
    np.testing.assert_array_equal(opened.simulate(3), fit.simulate(3))
    np.testing.assert_array_equal(opened.effects["measurement_noise"].sd, fit.effects["measurement_noise"].sd)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("name", ["noisy", as_study("spring")])
def test_arviz_gets_the_effects_and_the_innovations(name):
    fit = stored(name)
    data = fit.to_arviz(log_likelihood=True, posterior_predictive=True)
    np.testing.assert_array_equal(data["posterior"]["measurement_noise_sd"], fit.effects["measurement_noise"].sd)
    loo = az.loo(data)
    effective_parameters = loo.p_loo if hasattr(loo, "p_loo") else loo.p
    assert 1 < effective_parameters < 25


@pytest.mark.parametrize(("name", "unsuited"), [("noisy", "phase_portrait"), as_study("spring", "potential")])
def test_every_plot_takes_effects(name, unsuited):
    for plot in set(plots.__all__) - {"forcing", unsuited}:
        assert all(axes.has_data() for axes in np.ravel(getattr(plots, plot)(stored(name)))), plot
        plt.close("all")


NOISY_LINE = linear_path(1000, 0) + 0.2 * np.random.default_rng(1).normal(size=1001)


def test_a_whole_fit_through_the_filter_resumes_to_the_draws_of_an_unbroken_one(tmp_path):
    unbroken = jaxsde.fit(NOISY_LINE, 0.05, **QUICK)
    assert list(unbroken.effects) == ["measurement_noise"] and not unbroken.check()
    assert unbroken.effects["measurement_noise"].sd.mean() == pytest.approx(0.2, rel=0.15)
    assert unbroken.diffusion([0.0]).item() == pytest.approx(1, rel=0.3)

    jaxsde.fit(NOISY_LINE, 0.05, checkpoint=tmp_path, **QUICK | {"draws": 50})
    resumed = jaxsde.fit(NOISY_LINE, 0.05, checkpoint=tmp_path, resume=True, **QUICK)
    np.testing.assert_array_equal(resumed.drift_draws([0.5]), unbroken.drift_draws([0.5]))
    np.testing.assert_array_equal(resumed.effects["measurement_noise"].sd, unbroken.effects["measurement_noise"].sd)
    with pytest.raises(jaxsde.InputError, match="model"):
        jaxsde.fit(NOISY_LINE, 0.05, effects=[], checkpoint=tmp_path, resume=True, **QUICK)


def test_rounds_that_do_not_settle_are_reported(monkeypatch):
    monkeypatch.setattr(rounds, "_STILL", 0.0)
    monkeypatch.setattr(rounds, "_SETTLED", 0.0)
    monkeypatch.setattr(rounds, "_WITHIN", 0.0)
    monkeypatch.setattr(rounds, "_MAX_ROUNDS", 2)
    with pytest.warns(jaxsde.ConvergenceWarning, match="settle"):
        assert not jaxsde.fit(NOISY_LINE, 0.05, **QUICK).converged


@pytest.mark.study
@pytest.mark.parametrize("prior", [jaxsde.priors.StudentT(2, 4.0), jaxsde.priors.Horseshoe()], ids=["t", "horseshoe"])
def test_the_samplers_of_the_paper_take_effects(prior):
    fit = jaxsde.fit(noisy_well().readings, 0.05, model=paper_model(prior, effects=["measurement_noise"]), **QUICK)
    assert drift_error(fit) < 0.4
    assert fit.diffusion([0.0]) == pytest.approx(stored("noisy").diffusion([0.0]), rel=0.1)


@pytest.mark.study
@pytest.mark.parametrize(
    "options", [{}, {"model": paper_model(), "penalty": jaxsde.penalties.Ridge(0.05)}], ids=["default", "explicit"]
)
def test_map_takes_effects(options):
    fit = jaxsde.fit_map(noisy_well().readings, 0.05, effects=["measurement_noise"], **options)
    assert fit.converged and drift_error(fit) < 0.4
    posterior_mean = stored("noisy").effects["measurement_noise"].sd.mean()
    assert fit.effects["measurement_noise"].sd.item() == pytest.approx(posterior_mean, rel=0.05)


@pytest.mark.study
@pytest.mark.parametrize("model", [None, paper_model()], ids=["default", "explicit"])
def test_the_numpyro_kernel_takes_effects(model, x64):
    readings, states = noisy_well()
    points = states[::20]
    kernel = GibbsKernel(readings, 0.05, model=model, points=points, effects=["measurement_noise"])
    mcmc = MCMC(kernel, num_warmup=100, num_samples=200, progress_bar=False)
    mcmc.run(jax.random.key(0))
    assert np.mean((mcmc.get_samples()["drift"].mean(axis=0) - double_well(points)) ** 2) < 0.4
