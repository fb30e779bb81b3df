"""The screening that nominates effects, called directly. It needs no filter and no sampler."""

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import jaxsde
from experiments import faults
from experiments.eventful import CASES
from jaxsde._data.objects import as_series
from jaxsde._model.effects.choice import as_effects
from jaxsde._planning.hidden.choice import choose, has_signal
from jaxsde._planning.hidden.look import look_at
from jaxsde._planning.hidden.prices import price
from jaxsde.effects import Blur, Forcing, MeasurementNoise, Memory
from tests import fits
from tests.fits import DT, read_case
from tests.support import QUICK, linear_path, paper_model

TRACKS = {"track": "particle", "dt": 0.01}


def choice_for(x, dt=None, effects="auto", timed=True):
    series = as_series(x, dt)
    effects = as_effects(effects)
    return choose(series, effects, look_at(series, effects, timed=timed))


def names(choice):
    return [effect.name for effect in choice.effects]


@pytest.mark.parametrize("name", faults.SOUND)
def test_a_sound_series_is_given_no_effect(name):
    assert names(choice_for(faults.SOUND[name](0), DT)) == []


def test_localisation_error_is_told_from_diffusion():
    choice = choice_for(read_case("locerr", **TRACKS))
    assert names(choice) == ["measurement_noise"]
    np.testing.assert_allclose(np.sqrt(choice.knobs.reading_variance), 0.1, rtol=0.1)
    np.testing.assert_allclose(choice.noise, 2, rtol=0.15)
    assert choice.nominated["measurement_noise"] > 10


def test_an_open_shutter_is_found():
    choice = choice_for(read_case("blur", **TRACKS))
    assert names(choice) == ["blur"] and choice.knobs.exposure > 0.8
    np.testing.assert_allclose(choice.noise, 2, rtol=0.1)


def test_missing_frames_are_no_effect():
    assert names(choice_for(read_case("blinking", **TRACKS))) == []


def test_a_hidden_force_is_found_with_its_time():
    choice = choice_for(fits.stored("memory").series)
    assert names(choice) == ["memory"]
    assert 0.15 < np.exp(choice.knobs.log_memory_time).item() < 0.6  # a starting value, for a true 0.3


def test_inertia_is_advised_and_never_added():
    choice = choice_for(read_case("velocity_by_differences", columns="x"))
    assert "inertia" not in names(choice) and "memory" not in names(choice) and choice.inertia_odds > 0


def test_effects_that_are_asked_for_keep_their_values_and_bring_no_others():
    choice = choice_for(faults.noisy("linear", 0), DT, [Blur(0.8)])
    assert choice.effects == (Blur(0.8),) and choice.knobs.exposure == 0.8 and not choice.nominated
    assert names(choice_for(faults.noisy("linear", 0), DT, [Blur(0.8), "auto"])) == ["measurement_noise", "blur"]


def test_a_forcing_is_found_with_its_period_unless_the_model_cannot_take_one():
    choice = choice_for(read_case("forced"))
    assert names(choice) == ["forcing"]
    assert 2 * np.pi / choice.look.periodic.frequency == pytest.approx(20, rel=0.03)
    assert not choice.look.periodic.is_period_known and choice.look.periodic.log_odds > 0
    assert "forcing" not in names(choice_for(read_case("forced"), timed=False))


def test_a_forcing_that_is_asked_for_and_not_there_has_the_odds_against_it():
    choice = choice_for(linear_path(1000, 0), DT, ["forcing"])
    assert names(choice) == ["forcing"] and choice.look.periodic.log_odds < 0


def test_dates_give_a_day_exactly():
    choice = choice_for(fits.hourly_readings())
    assert names(choice) == ["jumps", "forcing"] and choice.look.periodic.is_period_known
    assert 2 * np.pi / choice.look.periodic.frequency == pytest.approx(86_400, rel=1e-12)


def oscillation(seed):
    """One coordinate of a weakly damped rotation, driven by white noise alone."""
    flow = np.array([[-0.1, 2.0], [-2.0, -0.1]])
    transition = expm(flow * DT)
    stationary = solve_continuous_lyapunov(flow, -np.eye(2))
    step_covariance = stationary - transition @ stationary @ transition.T
    states = [np.array([1.0, 0.0])]
    for noise in np.random.default_rng(seed).multivariate_normal(np.zeros(2), step_covariance, 3000):
        states.append(transition @ states[-1] + noise)
    return np.array(states)[:, 0]


@pytest.mark.parametrize("seed", range(2))
def test_an_oscillation_of_the_system_is_no_forcing(seed):
    assert "forcing" not in names(choice_for(oscillation(seed), DT))


@pytest.mark.parametrize("case", ["ramp", "drift breaks"])
def test_a_changing_drift_is_found_and_a_break_is_told_from_a_ramp(case):
    choice = choice_for(CASES[case]._replace(steps=2000).make("linear", 1)[0].readings[0], DT)
    assert names(choice) == ["changing_drift"]
    assert (choice.look.slow.waves == 0) == (case == "drift breaks")


def test_jumps_are_found_and_left_out_of_the_search_for_other_effects():
    series = read_case("jumps", rows=(1, 2000))
    choice = choice_for(series)
    assert names(choice) == ["jumps"]
    assert choice.look.shocks.rate == pytest.approx(1.75, rel=0.35)
    assert choice.look.calm.num_increments < series.num_increments
    assert choice.noise.item() == pytest.approx(0.5625, rel=0.1)


def test_one_enormous_reading_is_an_outlier_and_no_jump():
    readings = linear_path(1000, 0)
    readings[700] = 1e6
    choice = choice_for(readings, DT)
    assert names(choice) == ["outliers"] and choice.noise.item() == pytest.approx(1, rel=0.15)


def test_slow_and_fast_tracks_are_a_changing_noise():
    assert names(choice_for(read_case("two_populations", rows=(1, 600), **TRACKS))) == ["changing_noise"]


def test_an_effect_needs_more_evidence_with_more_parameters_and_in_a_very_long_series():
    line, plane = as_series(linear_path(50, 0), DT), as_series(np.random.default_rng(0).normal(size=(50, 2)), DT)
    assert 0 < price("blur", line, 1000) < price("blur", plane, 1000)
    assert price("changing_noise", line, 1000) == price("changing_noise", plane, 1000)
    assert price("blur", line, 1000) == price("blur", line, 10_000) < price("blur", line, 1_000_000)


def test_white_noise_has_no_signal():
    assert has_signal(as_series(linear_path(500, 0), DT))
    assert not has_signal(as_series(np.random.default_rng(0).normal(size=500), DT))


READINGS = linear_path(2000, 0)


@pytest.mark.parametrize(
    ("x", "make_effects", "message"),
    [
        (READINGS, lambda: ["noise"], "Unknown effect 'noise'.*measurement_noise"),
        (READINGS, lambda: ["blur", Blur(0.5)], "twice"),
        (READINGS, lambda: [Blur(2.0)], "share of the step"),
        (READINGS, lambda: [MeasurementNoise(-np.ones(2001))], "negative"),
        (READINGS, lambda: [MeasurementNoise(np.ones(2000))], "one a reading"),
        (READINGS, lambda: [MeasurementNoise([0.1, 0.2])], "2 entries"),
        (READINGS, lambda: [MeasurementNoise(5.0)], "swamps the signal"),
        (np.random.default_rng(0).normal(size=2000), lambda: ["measurement_noise"], "swamps the signal"),
        (READINGS, lambda: [Memory(time=1e-4)], "white noise"),
        (list(READINGS[:400].reshape(-1, 2)), lambda: ["inertia"], "too short for inertia"),
        (list(READINGS[:300].reshape(-1, 3)), lambda: ["changing_drift"], "too short for changing_drift"),
        (READINGS[:301], lambda: [Forcing(period=0.05)], "over two steps"),
        (READINGS[:301], lambda: [Forcing(period=100)], "changing_drift"),
    ],
)
def test_a_bad_effect_names_its_cause(x, make_effects, message):
    with pytest.raises(jaxsde.InputError, match=message):
        jaxsde.fit(x, DT, effects=make_effects(), **QUICK)


def test_an_explicit_model_has_no_effects_unless_it_is_given_some():
    assert not paper_model().effects and paper_model(effects=["blur"]).effects == (Blur(),)
