"""Regimes: what the screen finds, what a fit that has them can be asked, and the answers of whole fits."""

import json

import arviz as az
import jax
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.signal import lfilter

import jaxsde
from experiments.effects import RECORDS
from experiments.eventful import CASES as EVENTFUL
from experiments.switching import CASES, Case, symmetric_rates
from jaxsde._cli.config import parse_config
from jaxsde._cli.report_text import main_results, verdict
from jaxsde._cli.summary_json import summary_json
from jaxsde._data.objects import as_series
from jaxsde._dynamics.regime_paths import draw_regimes
from jaxsde._likelihood.screens.screen import screen
from jaxsde._model.effects.form import Switching
from jaxsde._model.effects.screening import RegimeGuess
from jaxsde._planning.statespace.requested import asked_effects, requested_effects
from jaxsde._planning.statespace.rivals import rival_about_regimes
from jaxsde.effects import MeasurementNoise, Regimes
from tests.fits import DT, MOVING_WELL, TELEGRAPH, read_case, stored, switching_record, well_path
from tests.support import QUICK, as_study, linear_path


def guess_for(readings, effects="auto", **options):
    series, model = as_series(readings, **(options or {"dt": DT})), jaxsde.Model(effects=effects)
    regimes = screen(series, requested_effects(series, model, asked_effects(series, model))).regimes
    return regimes and regimes.guess


def record_of(name):
    return CASES[name].record(np.random.default_rng(0))[0]


def test_the_screen_counts_levels_that_are_read_with_errors():
    guess = guess_for(record_of("Levels 0, 1 and 3, read with sd 0.4"))
    assert guess.has_constant_state and not guess.drift.any()
    np.testing.assert_allclose(guess.offset[:, 0], np.array([0, 1, 3]) - 4 / 3, atol=0.05)


def test_the_screen_tells_a_push_from_an_offset():
    pushed = guess_for(record_of("b = -3(x ∓ 1.2), σ = 1"))
    assert not pushed.has_constant_state and np.abs(pushed.offset).max() < 0.1
    np.testing.assert_allclose(pushed.drift[:, 0], [-3.6, 3.6], rtol=0.25)
    shifted = guess_for(record_of("Levels ∓1 added to a state with b = -2x, σ = 1"))
    np.testing.assert_allclose(shifted.offset[:, 0], [-1, 1], atol=0.15)


def test_the_screen_finds_two_levels_of_noise():
    guess = guess_for(record_of("Free, with σ = 0.25 or 1"))
    assert not guess.drift.any() and not guess.offset.any()
    np.testing.assert_allclose(guess.noise, [0.25, 4], rtol=0.15)


def test_the_screen_finds_levels_at_uneven_times():
    rows = np.sort(np.random.default_rng(1).choice(3001, 2200, replace=False))
    guess = guess_for(record_of("Levels 0, 1 and 3, read with sd 0.4")[rows], times=DT * rows)
    np.testing.assert_allclose(guess.offset[:, 0], np.array([0, 1, 3]) - 4 / 3, atol=0.1)


@pytest.mark.parametrize("case", ["bursts", *map(as_study, ["season", "slow and fast paths", "jumps", "sine", "ramp"])])
def test_other_effects_do_not_pass_for_regimes(case):
    assert guess_for(list(EVENTFUL[case].make("double well", 1)[0].readings)) is None


def test_a_double_well_does_not_pass_for_regimes():
    assert guess_for(well_path()) is None


def test_nor_does_one_whose_steps_are_so_long_that_crossings_look_sudden():
    for path in RECORDS["well, long steps"].paths(3):
        assert guess_for(path.readings, dt=0.25) is None


def test_tracks_that_are_slow_or_fast_for_good_do_not_pass_for_regimes():
    assert guess_for(read_case("two_populations", track="particle", dt=0.01), dt=None) is None


def test_regimes_that_are_asked_for_get_their_number():
    assert len(guess_for(linear_path(400, 0), [Regimes(3)]).rates) == 3


def test_simulated_regimes_follow_their_chain():
    rates = np.array([[-1.0, 0.8, 0.2], [0.5, -0.5, 0.0], [3.0, 1.0, -4.0]])
    switching = Switching(np.repeat(rates[..., None], 20_000, axis=2), *[None] * 5)
    times = np.repeat([[0.0], [0.4], [1.5]], 20_000, axis=1)
    regimes = draw_regimes(switching, np.full(20_000, 2), times, np.random.default_rng(0))
    for drawn, time in zip(regimes, times[:, 0], strict=True):
        np.testing.assert_allclose(np.bincount(drawn, minlength=3) / 20_000, expm(rates * time)[2], atol=0.012)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"count": 1}, "count"),
        ({"count": 7}, "2 to 6 regimes"),
        ({"count": 3, "noise": [1, 2]}, "disagree on their number"),
        ({"rates": [[0, 1, 1], [1, 0, 1]]}, "disagree on their number"),
        ({"rates": [[0, 0], [1, 0]]}, "positive off the diagonal"),
        ({"noise": [1, -1]}, "a positive number for each"),
        ({"offset": [0, np.nan]}, "offset"),
    ],
    ids=str,
)
def test_an_argument_out_of_range_names_its_cause(arguments, message):
    with pytest.raises(jaxsde.InputError, match=message):
        Regimes(**arguments)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"periods": 7}, "angle"), ({"effects": "regimes,inertia"}, "inertia"), ({"effects": [Regimes(6)]}, "150 steps")],
)
def test_a_series_that_cannot_have_regimes_is_refused(options, cause):
    with pytest.raises(jaxsde.InputError, match=cause):
        jaxsde.fit(linear_path(100, 0), DT, **({"effects": "regimes"} | options), **QUICK)


def test_a_config_gives_the_number():
    assert parse_config({"effects": {"regimes": {"count": 3}}}).effects == (Regimes(3),)


def test_a_tie_names_both_explanations_and_what_would_decide():
    guess = RegimeGuess(0.0, np.ones((2, 2)), np.array([[-1.0], [1.0]]), np.zeros((2, 1)), np.ones(2), False)
    words = rival_about_regimes(guess, (MeasurementNoise(),), has_regimes=True)
    assert "kept, 2 regimes, from one regime with a drift that may have several wells and measurement_noise" in words
    assert "more passages" in words


def test_two_noisy_levels_get_their_levels_rates_and_rows(fit_of):
    fit, (_, regimes) = fit_of("telegraph"), switching_record(TELEGRAPH)
    draws = fit.effects["regimes"]
    assert list(fit.effects) == ["measurement_noise", "regimes"] and fit.converged and not fit.check()
    assert draws.rates.shape[2:] == (2, 2) and draws.level.shape[2:] == (2, 1) and draws.noise.shape[2:] == (2,)
    np.testing.assert_allclose(draws.level.mean(axis=(0, 1))[:, 0], [0, 2], atol=0.04)
    np.testing.assert_allclose(draws.rates.mean(axis=(0, 1)), TELEGRAPH.rates, rtol=0.4)
    assert np.mean(fit.regimes().argmax(axis=1) == regimes) > 0.99
    assert np.abs(fit.states().mean[:, 0] - 2 * regimes).mean() < 0.05
    assert "show no drift" in str(fit) and verdict(fit).rating == "good"


@pytest.mark.study
def test_replicates_and_forecasts_switch_between_the_levels():
    fit = stored("telegraph")
    readings, replicates = fit.series.values[:, 0], fit.replicate(40)[..., 0]
    for lag in (1, 20):
        of_record, of_replicates = (np.mean((y[..., lag:] - y[..., :-lag]) ** 2) for y in (readings, replicates))
        assert of_replicates == pytest.approx(of_record, rel=0.15)
    assert np.abs(np.median(np.where(replicates > 1, replicates - 2, replicates), axis=1)).max() < 0.1
    paths = fit.simulate(200, x0=2.0, paths=400)[..., 0]
    assert np.minimum(np.abs(paths), np.abs(paths - 2)).max() < 0.3
    assert (paths[:, 1] > 1).mean() > 0.9 and 0.3 < (paths[:, -1] > 1).mean() < 0.7
    assert np.abs(fit.simulate(200, paths=400, regime=1) - 2).max() < 0.3
    assert fit.forecast(1, paths=400).median[0, 0] == pytest.approx(fit.states().mean[-1, 0], abs=0.1)


def test_each_regime_has_its_own_drift(fit_of):
    fit = fit_of("moving well")
    assert list(fit.effects) == ["regimes"] and not any(finding.serious for finding in fit.check())
    for regime, place in enumerate(MOVING_WELL.places):
        points = place + np.array([-0.4, 0.0, 0.4])
        lower, upper = fit.drift_interval(points, 0.99, regime=regime)
        truth = -MOVING_WELL.pull * (points - place)
        assert (lower[:, 0] < truth).all() and (truth < upper[:, 0]).all() and (upper - lower).max() < 2.5
        np.testing.assert_allclose(
            fit.drift(points, regime=regime), fit.drift_draws(points, regime=regime).mean((0, 1))
        )
        assert fit.diffusion([place], regime=regime).item() == pytest.approx(1, rel=0.15)


@pytest.mark.study
def test_a_passage_waits_for_a_switch_unless_the_regime_is_held():
    fit = stored("moving well")
    dwell = fit.effects["regimes"].dwell[..., 0].mean()
    assert dwell < fit.passage_time(-1.2, 1.0).mean() < dwell + 2
    assert fit.passage_time(-1.2, 1.0, regime=1).mean() < 1
    at_level, between = fit.stationary_density([1.2, 0.0])
    assert at_level > 2 * between


@pytest.mark.study
def test_a_long_step_of_a_simulation_has_switches_within_it():
    fit = stored("moving well")
    fine, coarse = (fit.simulate(steps, paths=3000, dt=8 / steps, seed=1)[:, -1, 0] for steps in (160, 1))
    assert np.mean(np.abs(coarse) < 0.5) == pytest.approx(np.mean(np.abs(fine) < 0.5), abs=0.03)


@pytest.mark.study
def test_given_offsets_may_have_any_order_and_any_mean(tmp_path):
    readings, regimes = TELEGRAPH.record(np.random.default_rng(0), steps=1500)
    jaxsde.fit(readings, DT, effects=[Regimes(rates=[[0, 0.5], [0.5, 0]], offset=[2, 0])], **QUICK).save(tmp_path / "f")
    fit = jaxsde.load(tmp_path / "f")
    assert np.mean(fit.regimes().argmax(axis=1) == regimes) > 0.99
    assert fit.effects["measurement_noise"].sd.mean() == pytest.approx(0.4, rel=0.1)


def test_what_has_no_meaning_is_refused(default_fit):
    fit = stored("moving well")
    with pytest.raises(jaxsde.InputError, match="drives the switches"):
        fit.entropy_production()
    with pytest.raises(jaxsde.InputError, match="no one potential"):
        jaxsde.plots.potential(fit)
    with pytest.raises(jaxsde.InputError, match="constant between its switches"):
        stored("telegraph").passage_time(0, 2)
    assert not stored("telegraph").summary().fixed_points
    for regime in (2, -1, 0.5, "open"):
        with pytest.raises(jaxsde.InputError, match="regime must be"):
            fit.drift([0.0], regime=regime)
    for ask in (default_fit.regimes, lambda: default_fit.drift([0.0], regime=0)):
        with pytest.raises(jaxsde.InputError, match="has no regimes"):
            ask()


def test_the_regimes_reach_arviz_the_report_and_the_plots():
    fit = stored("moving well")
    assert fit.to_arviz()["posterior"]["regimes_rates"].dims == ("chain", "draw", "regime", "next_regime")
    assert np.shape(json.loads(summary_json(fit))["effects"]["regimes"]["rates"]) == (2, 2)
    assert main_results(fit)[1].startswith("Regime 0 lies near x = -1.")
    for plot in (jaxsde.plots.series, jaxsde.plots.drift, jaxsde.plots.diffusion):
        assert {"regime 0", "regime 1"} <= set(plot(fit).get_legend_handles_labels()[1])


@pytest.mark.study
def test_regimes_predict_new_steps_better_than_wells():
    fit, (new, _) = stored("moving well"), MOVING_WELL.record(np.random.default_rng(5))
    plain = jaxsde.fit(fit.series, effects=[], **QUICK)
    assert fit.score(new, DT) > plain.score(new, DT)
    assert az.loo(fit.to_arviz(log_likelihood=True)).p_loo < 20


@pytest.mark.study
def test_the_likelihood_has_a_gradient_in_the_rates(x64):
    readings, _ = TELEGRAPH.record(np.random.default_rng(0), steps=600)

    def log_likelihood(rate):
        effects = [MeasurementNoise(0.4), Regimes(rates=rate * np.ones((2, 2)), offset=[-1, 1])]
        options = {"kernel": jaxsde.kernels.Gaussian(1.0), "centers": np.zeros((1, 1)), "effects": effects}
        return jaxsde.log_likelihood(np.zeros(1), 1e-4, readings, DT, **options)

    slope = jax.jit(jax.grad(log_likelihood))
    assert slope(0.1) > 0 > slope(2.0)


@pytest.mark.study
def test_one_well_in_two_places_gets_regimes_or_names_them():
    fit = jaxsde.fit(read_case("two_regimes"), **QUICK)
    assert "regimes" in fit.effects or "2 regimes" in fit.summary().rivals[0]


@pytest.mark.study
def test_tracks_that_bind_and_come_free_get_two_noises():
    case, random = Case(symmetric_rates(2, 0.5), sigmas=(0.25, 1.0)), np.random.default_rng(0)
    tracks = []
    for _ in range(40):
        _, regimes = case.record(random, steps=60)
        steps = np.sqrt(DT) * np.array(case.sigmas)[regimes, None] * random.normal(size=(61, 2))
        tracks.append(np.cumsum(steps, axis=0) + random.uniform(-10, 10, 2))
    fit = jaxsde.fit(tracks, DT, **QUICK)
    assert list(fit.effects) == ["regimes"]
    for regime, sigma in enumerate(case.sigmas):
        np.testing.assert_allclose(np.diag(fit.diffusion([[0.0, 0.0]], regime=regime)[0]), sigma**2, rtol=0.2)


@pytest.mark.study
def test_levels_behind_an_amplifier_keep_their_meaning():
    readings, regimes = Case(symmetric_rates(2, 0.3), offsets=(0, 2), error_sd=0.5).record(np.random.default_rng(0))
    true_dwell = DT * np.bincount(regimes) / np.bincount(regimes[1:][np.diff(regimes) != 0])
    for _ in range(3):
        readings = lfilter([0.6], [1, -0.4], readings)
    draws = jaxsde.fit(readings, DT, **QUICK).effects["regimes"]
    np.testing.assert_allclose(draws.level.mean(axis=(0, 1))[:, 0], [0, 2], atol=0.1)
    np.testing.assert_allclose(draws.dwell.mean(axis=(0, 1)), true_dwell, rtol=0.4)
