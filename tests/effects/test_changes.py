"""Series that jump, burst or are driven: the answers, and what a fit of one can do."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxsde
from experiments.changes import toward_a_fold
from experiments.eventful import CASES, DT, Case, wandering
from jaxsde import plots
from jaxsde._cli.main import main
from jaxsde._model.effects.forcing import Forcing
from tests.support import QUICK, linear_path, paper_model

FILES = Path(__file__).parent / "cases"
FORCED = jaxsde.read(FILES / "forced.csv")
(WILD,) = CASES["jumps, outliers"]._replace(jumps=(0.3, 0.3, 2.0), steps=3000).make("linear", 1)


def holds(draws, truth):
    return np.quantile(draws, 0.005) < truth < np.quantile(draws, 0.995)


@pytest.fixture(scope="module")
def forced():
    return jaxsde.fit(FORCED, **QUICK)


@pytest.fixture(scope="module")
def wild():
    return jaxsde.fit(WILD.readings[0], DT, **QUICK)


@pytest.fixture(scope="module")
def populations():
    return jaxsde.fit(jaxsde.read(FILES / "two_populations.csv", track="particle", dt=0.01), **QUICK)


@pytest.fixture(scope="module")
def tipping():
    return jaxsde.fit(toward_a_fold(lambda share: -0.3 + 0.685 * share, 0), 0.1, **QUICK)


@pytest.fixture(scope="module")
def driven():
    """b = -2x + 1.5 heat and σ² = exp(wind); tide does nothing."""
    random, x = np.random.default_rng(0), np.zeros(3000)
    inputs = pd.DataFrame(wandering(random, (3, 3000), 20).T, columns=["heat", "wind", "tide"])
    kicks = (
        1.5 * inputs.heat * (1 - np.exp(-0.1)) / 2
        + random.normal(size=3000) * np.sqrt(np.exp(inputs.wind) * (1 - np.exp(-0.2)) / 4)
    ).to_numpy()
    for k in range(2999):
        x[k + 1] = np.exp(-0.1) * x[k] + kicks[k]
    return jaxsde.fit(x, DT, inputs=inputs, **QUICK)


def test_a_forcing_is_told_from_a_weak_restoring_force(forced):
    (point,) = forced.summary().fixed_points
    assert list(forced.effects) == ["forcing"] and not forced.check()
    assert holds(forced.effects["forcing"].period, 20) and holds(forced.effects["forcing"].amplitude, 1.5)
    assert 1 / point.time == pytest.approx(1, abs=0.25)
    np.testing.assert_allclose(forced.drift([0.0], time=[5, 10, 15, 105])[:, 0], [1.5, 0, -1.5, 1.5], atol=0.45)
    along = forced.drift([0.3], time=np.arange(0, 100, 0.05))
    assert along.mean() == pytest.approx(forced.drift([0.3]).item(), abs=0.01)


def test_without_effects_the_checks_find_the_forcing():
    (finding, *_) = jaxsde.fit(FORCED, effects=[], **QUICK).check()
    assert (finding.kind, finding.serious) == ("forcing", True) and "--effects forcing" in finding.advice


def test_a_forecast_follows_the_forcing(forced):
    swing = 1.5 / np.hypot(1, np.pi / 10) * np.sin(np.pi / 10 * np.array([105, 115]) - np.arctan(np.pi / 10))
    np.testing.assert_allclose(forced.forecast(301).median[[101, 301], 0], swing, atol=0.5)
    assert forced.simulate(100, x0=0.0, time=10.0, paths=200)[:, -1].mean() < -0.9


def test_dates_give_a_day_exactly_and_date_the_jumps():
    (made,) = Case("daily", forcing=(1.2, lambda phase: 2 * np.sin(phase)), steps=1500).make("linear", 1)
    x = made.readings[0] + 4 * np.exp(-0.1 * (np.arange(1501) - 800).clip(0)) * (np.arange(1501) >= 800)
    hours = pd.date_range("2024-03-01", periods=1501, freq="h")
    fit = jaxsde.fit(x, times=hours, **QUICK)
    np.testing.assert_allclose(fit.effects["forcing"].period, 86_400)
    assert [(event.kind, event.row, event.date) for event in fit.summary().events] == [
        ("jump", 800, "2024-04-03 08:00")
    ]


def test_an_oscillation_of_the_system_is_no_forcing():
    flow = np.array([[-0.1, 2.0], [-2.0, -0.1]])
    path = jaxsde.simulate(lambda x: flow @ x, 1.0, [1.0, 0.0], dt=DT, steps=3000, substeps=100)
    assert "forcing" not in jaxsde.fit(path[:, 0], DT, **QUICK).effects


def test_a_forcing_that_is_asked_for_and_not_there_is_said_to_be_chance(forced):
    assert "than chance would" in str(jaxsde.fit(linear_path(1000, 0), DT, effects=["forcing"], **QUICK))
    assert "chance" not in str(forced)


def test_jumps_have_their_rate_and_size_and_leave_the_diffusion():
    fit = jaxsde.fit(jaxsde.read(FILES / "jumps.csv"), **QUICK)
    assert list(fit.effects) == ["jumps"] and not fit.check()
    assert holds(fit.effects["jumps"].rate, 1.75) and holds(fit.effects["jumps"].sd, 2.5**0.5)
    assert fit.diffusion([0.0]).item() == pytest.approx(0.5625, rel=0.05)
    steps = np.diff(fit.simulate(2000, paths=20), axis=1)
    assert np.mean(np.abs(steps) > 0.4) == pytest.approx(
        np.mean(np.abs(np.diff(fit.series.values, axis=0)) > 0.4), rel=0.2
    )


def test_outliers_are_told_from_jumps_and_left_out_of_the_path(wild):
    assert list(wild.effects) == ["jumps", "outliers"] and holds(wild.effects["outliers"].share, 0.02)
    errors, moves = np.abs(WILD.readings - WILD.states)[0], np.abs(np.diff(WILD.states[0], prepend=0))
    moves *= np.convolve(errors, np.ones(3), "same") == 0  # beside an outlier, a jump can pass for one
    for kind, sizes in (("outlier", errors), ("jump", moves)):
        rows = [event.row for event in wild.summary().events if event.kind == kind]
        assert np.isin(np.flatnonzero(sizes > 1.5), rows).mean() > 0.9 and np.mean(sizes[rows] > 0.3) > 0.75
    assert np.median(np.abs(wild.states().mean[:, 0] - WILD.states[0])[errors > 1.5]) < 0.2


def test_one_enormous_reading_is_an_outlier():
    readings = linear_path(2000, 0)
    readings[700] = 1e6
    fit = jaxsde.fit(readings, DT, **QUICK)
    assert [(event.kind, event.row) for event in fit.summary().events] == [("outlier", 700)]
    assert fit.stability([50.0]).mean() == pytest.approx(2, rel=0.2)
    assert fit.diffusion([0.0]).item() == pytest.approx(1, rel=0.07)


def test_slow_and_fast_tracks_have_their_own_levels(populations):
    assert list(populations.effects) == ["changing_noise"] and not populations.check()
    assert populations.effects["changing_noise"].spread.mean() == pytest.approx(np.log(30) / 2, rel=0.1)
    steps = np.diff(populations.series.values[:, 0].reshape(-1, 10))
    assert populations.diffusion(populations.series.values[::10]).mean() == pytest.approx(
        np.mean(steps**2) / 0.01, rel=0.08
    )
    simulated = np.diff(populations.simulate(9, x0=10.0, paths=500)[..., 0])
    assert np.log(simulated.var(axis=1)).std() == pytest.approx(np.log(steps.var(axis=1)).std(), rel=0.15)


def test_the_noise_is_given_at_a_time():
    fit = jaxsde.fit(CASES["noise breaks"].make("linear", 1)[0].readings[0], DT, **QUICK)
    np.testing.assert_allclose(fit.diffusion([0.0], time=[40, 150]).ravel(), np.array([1, 3]) / 2.2, rtol=0.15)
    lower, upper = fit.diffusion_interval([0.0], time=150)
    assert lower < 3 / 2.2 < upper


def test_stability_falls_toward_a_fold(tipping, default_fit):
    assert "changing_drift" in tipping.effects and tipping.summary().falling > 0.9
    for time, draws in zip((40, 300), np.moveaxis(tipping.stability([40, 300]), 2, 0), strict=True):
        well = np.roots([-1, 0, 1, -0.3 + 0.685 * time / 400]).real.min()
        assert draws.mean() == pytest.approx(3 * well**2 - 1, rel=0.25)
    assert default_fit.stability([10.0, 50.0]).mean() == pytest.approx(8, rel=0.25)


def test_inputs_enter_the_drift_and_the_noise(driven):
    heat, wind, tide = driven.summary().inputs
    assert heat.drift > 0.95 and wind.noise > 0.95 and max(tide.drift, tide.noise, heat.noise) < 0.5
    assert not driven.effects and not driven.check()
    np.testing.assert_allclose(driven.drift([0.5, 0.5], inputs=[[1, 0, 0], [-1, 0, 0]])[:, 0], [0.5, -2.5], atol=0.35)
    assert driven.diffusion([0.0], inputs=[0, 1, 0]).item() == pytest.approx(np.e, rel=0.15)
    assert driven.diffusion([0.0]).item() == pytest.approx(np.exp(driven.series.inputs[:, 1]).mean(), rel=0.1)
    future = np.repeat([[1, -1, 0], [-1, -1, 0]], 60, axis=0)
    np.testing.assert_allclose(driven.forecast(120, inputs=future).median[[60, 120], 0], [0.75, -0.75], atol=0.15)
    with pytest.raises(jaxsde.InputError, match="future values"):
        driven.simulate(10)


def test_the_score_is_the_log_density_of_a_step():
    x, other = linear_path(3000, 0), linear_path(3000, 1)
    variance = -np.expm1(-0.2) / 4
    exact = -np.mean((other[1:] - np.exp(-0.1) * other[:-1]) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
    for effects in ([], [jaxsde.effects.MeasurementNoise(0.0)]):
        assert jaxsde.fit(x, DT, effects=effects, **QUICK).score(other, DT) == pytest.approx(exact, abs=0.004)


def test_the_score_goes_on_with_the_clock():
    x = FORCED.values[:, 0]
    fit = jaxsde.fit(x[:1400], DT, effects=[Forcing(period=20)], **QUICK)
    assert fit.score(x[1400:], DT) == pytest.approx(fit.score(x[1400:], DT, time=70))
    assert fit.score(x[1400:], DT) > fit.score(x[1400:], DT, time=0) + 0.02
    with pytest.raises(jaxsde.InputError, match="columns"):
        fit.score(np.random.default_rng(0).normal(size=(50, 2)), DT)


@pytest.mark.parametrize("name", ["forced", "wild", "populations", "tipping", "driven"])
def test_saving_arviz_and_plots(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit.nc")
    opened, at = jaxsde.load(tmp_path / "fit.nc"), {"time": 3.0, "inputs": [1, 1, 1] if name == "driven" else None}
    assert str(opened) == str(fit)
    np.testing.assert_array_equal(opened.drift_interval([0.1], **at), fit.drift_interval([0.1], **at))
    np.testing.assert_array_equal(opened.diffusion([0.1], **at), fit.diffusion([0.1], **at))
    data = fit.to_arviz(log_likelihood=True, posterior_predictive=True)
    for effect, parameters in fit.effects.items():
        for key, draws in parameters.items():
            np.testing.assert_array_equal(data["posterior"][f"{effect}_{key}"], draws)
    assert float(data["log_likelihood"]["increment"].mean()) == pytest.approx(fit.score(fit.series, time=0), abs=0.01)
    real, replicated = (np.abs(data[group]["increment"].values) for group in ("observed_data", "posterior_predictive"))
    np.testing.assert_allclose(np.quantile(replicated, [0.5, 0.95]), np.quantile(real, [0.5, 0.95]), rtol=0.15)
    for plot in ["series", "noise_level", "stability", *["forcing"] * (name == "forced")]:
        assert getattr(plots, plot)(fit).has_data()
        plt.close("all")


def test_a_resumed_run_is_the_longer_run(forced, tmp_path):
    jaxsde.fit(FORCED, checkpoint=tmp_path, **QUICK | {"draws": 50})
    longer = jaxsde.fit(FORCED, checkpoint=tmp_path, resume=True, **QUICK)
    np.testing.assert_array_equal(longer.drift_draws([0.5], time=3), forced.drift_draws([0.5], time=3))
    np.testing.assert_array_equal(longer.effects["forcing"].period, forced.effects["forcing"].period)


@pytest.mark.study
def test_explicit_models_take_shocks():
    series = jaxsde.read(FILES / "jumps.csv", rows=(1, 3000))
    for fit in (
        jaxsde.fit(series, model=paper_model(effects=["jumps"]), **QUICK),
        jaxsde.fit_map(series, effects=["jumps"]),
    ):
        assert fit.diffusion([0.0]).item() == pytest.approx(0.5625, rel=0.1)
        assert fit.effects["jumps"].rate.mean() == pytest.approx(1.75, rel=0.3)


def test_the_command_takes_inputs_and_a_period(tmp_path, capsys):
    (made,) = CASES["input"]._replace(forcing=(5.0, np.sin), steps=1500).make("linear", 1)
    pd.DataFrame({"t": made.times[0], "x": made.readings[0], "<b>u": made.inputs[0, :, 0]}).to_csv(
        tmp_path / "x.csv", index=False
    )
    (tmp_path / "run.toml").write_text("[effects]\nforcing = { period = 5.0 }\n[sampler]\nchains = 2\nwarmup = 100\n")
    out = ["--out", str(tmp_path / "out")]
    assert main(["fit", str(tmp_path / "x.csv"), "--inputs", "<b>u", "--config", str(tmp_path / "run.toml"), *out]) == 0
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "input &lt;b&gt;u: moves the drift" in page and "that repeats" in page and "Trust it" not in page
    assert main(["simulate", out[1], "--inputs", "0.5", "--steps", "5", "--out", str(tmp_path / "paths.csv")]) == 0


X = linear_path(300, 0)
U = linear_path(300, 1)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (X, {"inputs": np.ones(301)}, "'u' is constant"),
        (X, {"inputs": U[1:]}, "misaligned: they have 300 rows"),
        (pd.Series(X), {"inputs": pd.Series(U, index=np.arange(301) + 1)}, "misaligned: their index"),
        ([X, X[:100]], {"inputs": [U[:100], U]}, "Path 1 has 301 rows"),
        (X, {"inputs": 2 * X + 1}, "copy of the state"),
        (X, {"inputs": np.roll(X, -1)}, "next reading"),
        (X, {"inputs": np.column_stack([U, -U])}, "copy of the inputs before"),
        (X, {"inputs": U, "model": paper_model()}, "adaptive prior"),
        (list(X[1:].reshape(-1, 3)), {"effects": ["changing_drift"]}, "too short for changing_drift"),
        (X, {"effects": [Forcing(period=0.05)]}, "over two steps"),
        (X, {"effects": [Forcing(period=100)]}, "changing_drift"),
    ],
)
def test_bad_input_names_its_cause(x, options, message):
    with pytest.raises(jaxsde.InputError, match=message):
        jaxsde.fit(x, DT, **options, **QUICK)


@pytest.mark.study
def test_a_changing_noise_does_not_collapse_on_rounded_steps():
    made = Case("rounded", level=lambda random, times: 1.8 * wandering(random, times.shape, 150)).make("linear", 1)[0]
    readings = (made.readings[0] / 0.1).round() * 0.1
    assert np.mean(np.diff(readings) == 0) > 0.25
    fit = jaxsde.fit(readings, 0.05, chains=2, draws=300, progress=False)
    assert fit.effects["measurement_noise"].sd.mean() == pytest.approx(0.1 / 12**0.5, rel=0.2)
    assert fit.effects["changing_noise"].spread.mean() == pytest.approx(
        made.truth["changing_noise"]["spread"], rel=0.25
    )
    assert fit.stability([0.0]).mean() == pytest.approx(2, rel=0.25)
    assert "rounding" not in [finding.kind for finding in fit.check()]
