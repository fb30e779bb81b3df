"""Series that jump, burst or are driven: the answers, and what a fit of one can do."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxsde
from experiments.eventful import Case, wandering
from jaxsde import plots
from jaxsde._api.base_fit import estimate_of
from jaxsde.effects import Forcing
from tests.fits import DT, fresh, read_case, stored, wild_record
from tests.support import QUICK, as_study, linear_path, paper_model


def covers(draws, truth):
    return np.quantile(draws, 0.005) < truth < np.quantile(draws, 0.995)


def test_a_forcing_is_told_from_a_weak_restoring_force(fit_of):
    fit = fit_of("forced")
    (point,) = fit.summary().fixed_points
    assert list(fit.effects) == ["forcing"] and not fit.check() and "chance" not in str(fit)
    assert covers(fit.effects["forcing"].period, 20) and covers(fit.effects["forcing"].amplitude, 1.5)
    assert 1 / point.time == pytest.approx(1, abs=0.25)
    np.testing.assert_allclose(fit.drift([0.0], time=[5, 10, 15, 105])[:, 0], [1.5, 0, -1.5, 1.5], atol=0.45)
    over_the_record = fit.drift([0.3], time=np.arange(0, 100, 0.05))
    assert over_the_record.mean() == pytest.approx(fit.drift([0.3]).item(), abs=0.01)


def test_a_forecast_follows_the_forcing():
    fit = stored("forced")
    frequency = np.pi / 10
    response = 1.5 / np.hypot(1, frequency) * np.sin(frequency * 105 - np.arctan(frequency))
    assert fit.forecast(100, paths=30).median[100, 0] == pytest.approx(response, abs=0.5)  # the record ends at 100
    assert fit.simulate(100, x0=0.0, time=10.0, paths=30)[:, -1].mean() < -0.9


@pytest.mark.study
def test_dates_give_a_day_exactly_and_date_the_jumps():
    fit = stored("hourly")
    np.testing.assert_allclose(fit.effects["forcing"].period, 86_400)
    (event,) = fit.summary().events
    assert (event.kind, event.row, event.date) == ("jump", 800, "2024-04-03 08:00")
    assert plots.series(fit).get_xlabel() == "date"
    plt.close("all")


@pytest.mark.study
def test_a_forcing_that_is_asked_for_and_not_there_is_said_to_be_chance():
    assert "than chance would" in str(jaxsde.fit(linear_path(1000, 0), DT, effects=["forcing"], **QUICK))


@pytest.mark.study
def test_jumps_have_their_rate_and_size_and_leave_the_diffusion():
    fit = jaxsde.fit(read_case("jumps"), **QUICK)
    assert list(fit.effects) == ["jumps"] and not fit.check()
    assert covers(fit.effects["jumps"].rate, 1.75) and covers(fit.effects["jumps"].sd, 2.5**0.5)
    assert fit.diffusion([0.0]).item() == pytest.approx(0.5625, rel=0.05)
    simulated_steps = np.diff(fit.simulate(2000, paths=20), axis=1)
    real_steps = np.diff(fit.series.values, axis=0)
    assert np.mean(np.abs(simulated_steps) > 0.4) == pytest.approx(np.mean(np.abs(real_steps) > 0.4), rel=0.2)


def test_outliers_are_told_from_jumps_and_left_out_of_the_path(fit_of):
    fit = fit_of("wild")
    readings, states = wild_record().readings[0], wild_record().states[0]
    assert list(fit.effects) == ["jumps", "outliers"] and covers(fit.effects["outliers"].share, 0.02)
    errors = np.abs(readings - states)
    is_near_an_outlier = np.convolve(errors, np.ones(3), "same") > 0  # there, a jump can pass for one
    moves = np.where(is_near_an_outlier, 0, np.abs(np.diff(states, prepend=0)))
    for kind, sizes in (("outlier", errors), ("jump", moves)):
        rows = [event.row for event in fit.summary().events if event.kind == kind]
        assert np.isin(np.flatnonzero(sizes > 1.5), rows).mean() > 0.9
        assert np.mean(sizes[rows] > 0.3) > 0.75
    assert np.median(np.abs(fit.states().mean[:, 0] - states)[errors > 1.5]) < 0.2


@pytest.mark.study
def test_one_enormous_reading_is_an_outlier():
    readings = linear_path(2000, 0)
    readings[700] = 1e6
    fit = jaxsde.fit(readings, DT, **QUICK)
    assert [(event.kind, event.row) for event in fit.summary().events] == [("outlier", 700)]
    assert fit.stability([50.0]).mean() == pytest.approx(2, rel=0.2)
    assert fit.diffusion([0.0]).item() == pytest.approx(1, rel=0.07)


@pytest.mark.study
def test_slow_and_fast_tracks_each_have_a_volatility():
    fit = fresh("populations")
    assert list(fit.effects) == ["changing_noise"] and not fit.check()
    assert fit.effects["changing_noise"].spread.mean() == pytest.approx(np.log(30) / 2, rel=0.1)
    steps = np.diff(fit.series.values[:, 0].reshape(-1, 10))
    assert fit.diffusion(fit.series.values[::10]).mean() == pytest.approx(np.mean(steps**2) / 0.01, rel=0.08)
    simulated_steps = np.diff(fit.simulate(9, x0=10.0, paths=500)[..., 0])
    assert np.log(simulated_steps.var(axis=1)).std() == pytest.approx(np.log(steps.var(axis=1)).std(), rel=0.15)


@pytest.mark.study
def test_the_noise_is_given_at_a_time():
    fit = fresh("breaking")
    np.testing.assert_allclose(fit.diffusion([0.0], time=[40, 150]).ravel(), np.array([1, 3]) / 2.2, rtol=0.15)
    lower, upper = fit.diffusion_interval([0.0], time=150)
    assert lower < 3 / 2.2 < upper


@pytest.mark.study
def test_stability_falls_toward_a_fold():
    fit = fresh("tipping")
    assert "changing_drift" in fit.effects and fit.summary().falling > 0.9
    times = [40, 300]
    for time, rate in zip(times, fit.stability(times).mean(axis=(0, 1)), strict=True):
        well = np.roots([-1, 0, 1, -0.3 + 0.685 * time / 400]).real.min()
        assert rate == pytest.approx(3 * well**2 - 1, rel=0.25)


def test_inputs_enter_the_drift_and_the_noise(fit_of):
    fit = fit_of("driven")
    heat, wind, tide = fit.summary().inputs
    assert heat.drift > 0.95 and wind.noise > 0.95 and max(tide.drift, tide.noise, heat.noise) < 0.5
    assert not fit.effects and not fit.check()
    np.testing.assert_allclose(fit.drift([0.5, 0.5], inputs=[[1, 0, 0], [-1, 0, 0]])[:, 0], [0.5, -2.5], atol=0.35)
    assert fit.diffusion([0.0], inputs=[0, 1, 0]).item() == pytest.approx(np.e, rel=0.15)
    assert fit.diffusion([0.0]).item() == pytest.approx(np.exp(fit.series.inputs[:, 1]).mean(), rel=0.1)


def test_a_forecast_follows_the_future_inputs():
    fit = stored("driven")
    future = np.repeat([[1, -1, 0], [-1, -1, 0]], 40, axis=0)
    np.testing.assert_allclose(fit.forecast(80, inputs=future, paths=40).median[[40, 80], 0], [0.75, -0.75], atol=0.15)
    with pytest.raises(jaxsde.InputError, match="future values"):
        fit.simulate(10)


@pytest.mark.parametrize(
    "effects",
    [[], as_study([jaxsde.effects.MeasurementNoise(0.0)])],
    ids=["direct", "filtered"],
)
def test_the_score_is_the_log_density_of_a_step(effects):
    x, held_out = linear_path(3000, 0), linear_path(3000, 1)
    variance = -np.expm1(-0.2) / 4
    errors = held_out[1:] - np.exp(-0.1) * held_out[:-1]
    exact = -np.mean(errors**2 / variance + np.log(2 * np.pi * variance)) / 2
    assert jaxsde.fit(x, DT, effects=effects, **QUICK).score(held_out, DT) == pytest.approx(exact, abs=0.004)


@pytest.mark.study
def test_the_score_goes_on_with_the_clock():
    x = read_case("forced").values[:, 0]
    fit = jaxsde.fit(x[:1400], DT, effects=[Forcing(period=20)], **QUICK)
    np.testing.assert_allclose(fit.effects["forcing"].period, 20)
    assert fit.score(x[1400:], DT) == pytest.approx(fit.score(x[1400:], DT, time=70))
    assert fit.score(x[1400:], DT) > fit.score(x[1400:], DT, time=0) + 0.02
    with pytest.raises(jaxsde.InputError, match="columns"):
        fit.score(np.random.default_rng(0).normal(size=(50, 2)), DT)


# Each recipe, and where its fit comes from. The studies have made their fresh fits by now, for the tests above.
CHANGING = [
    pytest.param(stored, "forced", id="stored-forced"),
    pytest.param(stored, "wild", id="stored-wild"),
    *(as_study(fresh, name, id=name) for name in ("forced", "wild", "populations", "tipping", "driven")),
]


@pytest.mark.parametrize(("source", "name"), CHANGING)
def test_a_saved_fit_keeps_its_changes(source, name, tmp_path):
    fit = source(name)
    fit.save(tmp_path / "fit.nc")
    opened = jaxsde.load(tmp_path / "fit.nc")
    circumstances = {"time": 3.0, "inputs": [1, 1, 1] if name == "driven" else None}
    assert str(opened) == str(fit)
    for method in (jaxsde.Fit.drift_interval, jaxsde.Fit.diffusion):
        np.testing.assert_array_equal(method(opened, [0.1], **circumstances), method(fit, [0.1], **circumstances))


@pytest.mark.parametrize("name", ["forced", "wild", "populations", "tipping", "driven"])
@pytest.mark.study
def test_arviz_gets_the_effects_the_likelihood_and_replicates(name):
    fit = fresh(name)
    data = fit.to_arviz(log_likelihood=True, posterior_predictive=True)
    for effect, parameters in fit.effects.items():
        for parameter, draws in parameters.items():
            np.testing.assert_array_equal(data["posterior"][f"{effect}_{parameter}"], draws)
    assert float(data["log_likelihood"]["increment"].mean()) == pytest.approx(fit.score(fit.series, time=0), abs=0.01)
    real, replicated = (np.abs(data[group]["increment"].values) for group in ("observed_data", "posterior_predictive"))
    np.testing.assert_allclose(np.quantile(replicated, [0.5, 0.95]), np.quantile(real, [0.5, 0.95]), rtol=0.15)


@pytest.mark.parametrize(("source", "name"), CHANGING)
def test_the_plots_over_time_take_every_change(source, name):
    functions = [plots.series, plots.noise_level, plots.stability]
    if name == "forced":
        functions.append(plots.forcing)
    for plot in functions:
        assert plot(source(name)).has_data()
        plt.close("all")


@pytest.mark.study
def test_a_resumed_run_is_the_longer_run(tmp_path):
    unbroken = fresh("forced")
    jaxsde.fit(read_case("forced"), checkpoint=tmp_path, **QUICK | {"draws": 50})
    resumed = jaxsde.fit(read_case("forced"), checkpoint=tmp_path, resume=True, **QUICK)
    np.testing.assert_array_equal(resumed.drift_draws([0.5], time=3), unbroken.drift_draws([0.5], time=3))
    np.testing.assert_array_equal(resumed.effects["forcing"].period, unbroken.effects["forcing"].period)


@pytest.mark.study
def test_explicit_models_take_jumps():
    series = read_case("jumps", rows=(1, 2000))
    for fit in (
        jaxsde.fit(series, model=paper_model(effects=["jumps"]), **QUICK),
        jaxsde.fit_map(series, effects=["jumps"]),
    ):
        assert fit.diffusion([0.0]).item() == pytest.approx(0.5625, rel=0.1)
        assert fit.effects["jumps"].rate.mean() == pytest.approx(1.75, rel=0.3)


STATE = linear_path(300, 0)
INPUT = linear_path(300, 1)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (STATE, {"inputs": np.ones(301)}, "'u' is constant"),
        (STATE, {"inputs": INPUT[1:]}, "misaligned: they have 300 rows"),
        (pd.Series(STATE), {"inputs": pd.Series(INPUT, index=np.arange(301) + 1)}, "misaligned: their index"),
        ([STATE, STATE[:100]], {"inputs": [INPUT[:100], INPUT]}, "Path 1 has 301 rows"),
        (STATE, {"inputs": 2 * STATE + 1}, "copy of the state"),
        (STATE, {"inputs": np.roll(STATE, -1)}, "next reading"),
        (STATE, {"inputs": np.column_stack([INPUT, -INPUT])}, "copy of the inputs before"),
        (STATE, {"inputs": INPUT, "model": paper_model()}, "adaptive prior"),
    ],
)
def test_a_bad_input_names_its_cause(x, options, message):
    with pytest.raises(jaxsde.InputError, match=message):
        jaxsde.fit(x, DT, **options, **QUICK)


@pytest.mark.study
def test_a_changing_noise_does_not_collapse_on_rounded_steps():
    case = Case("rounded", log_volatility=lambda random, times: 1.8 * wandering(random, times.shape, 150))
    (record,) = case.make("linear", 1)
    readings = (record.readings[0] / 0.1).round() * 0.1
    assert np.mean(np.diff(readings) == 0) > 0.25
    fit = jaxsde.fit(readings, 0.05, chains=2, draws=300, progress=False)
    form = estimate_of(fit).form
    assert np.maximum(form.error_variance, form.error_floor) ** 0.5 == pytest.approx(0.1 / 12**0.5, rel=0.2)
    true_log_sd = record.truth["changing_noise"]["spread"]
    assert fit.effects["changing_noise"].spread.mean() == pytest.approx(true_log_sd, rel=0.25)
    assert fit.stability([0.0]).mean() == pytest.approx(2, rel=0.25)
    assert "rounding" not in [finding.kind for finding in fit.check()]
