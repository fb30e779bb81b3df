"""The choice of effects: what the screens propose, which takes no filter, and what `select` then keeps."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import jaxsde
from experiments import faults
from experiments.eventful import CASES
from jaxsde._data.objects import as_series
from jaxsde._likelihood.screens.screen import has_serial_dependence, screen
from jaxsde._model.effects.component import component_of
from jaxsde._model.effects.parameter import RecordScales
from jaxsde._planning.statespace import search
from jaxsde._planning.statespace.candidates import first_values, proposals
from jaxsde._planning.statespace.requested import asked_effects, requested_effects
from jaxsde._planning.statespace.selection import select
from jaxsde.effects import Blur, ChangingNoise, Forcing, MeasurementNoise, Memory
from tests import fits
from tests.fits import DT, read_case
from tests.support import QUICK, as_study, linear_path, paper_model

pytestmark = pytest.mark.usefixtures("x64")
TRACKS = {"track": "particle", "dt": 0.01}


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


def with_one_enormous_reading():
    readings = linear_path(1000, 0)
    readings[700] = 1e6
    return readings


def eventful(case):
    return as_series(CASES[case]._replace(steps=2000).make("linear", 1)[0].readings[0], DT)


RECORDS = {
    "locerr": lambda: read_case("locerr", **TRACKS),
    "blur": lambda: read_case("blur", **TRACKS),
    "blinking": lambda: read_case("blinking", **TRACKS),
    "memory": lambda: fits.stored("memory").series,
    "positions": lambda: read_case("velocity_by_differences", columns="x"),
    "noisy": lambda: as_series(faults.noisy("linear", 0), DT),
    "short and noisy": lambda: as_series(linear_path(1000, 0) + 0.2 * np.random.default_rng(1).normal(size=1001), DT),
    "linear": lambda: as_series(linear_path(1000, 0), DT),
    "forced": lambda: read_case("forced"),
    "hourly": lambda: as_series(fits.hourly_readings(), None),
    "oscillation 0": lambda: as_series(oscillation(0), DT),
    "oscillation 1": lambda: as_series(oscillation(1), DT),
    "ramp": lambda: eventful("ramp"),
    "drift breaks": lambda: eventful("drift breaks"),
    "jumps": lambda: read_case("jumps", rows=(1, 2000)),
    "enormous reading": lambda: as_series(with_one_enormous_reading(), DT),
    "populations": lambda: read_case("two_populations", rows=(1, 600), **TRACKS),
}


@cache
def record(name):
    return RECORDS[name]()


def default_model(effects="auto"):
    return replace(jaxsde.Model.default(), effects=effects)


def screened(series, model=None):
    """Return the screens' findings, and the first values of each candidate's parameters by the candidate's name."""
    model = model or default_model()
    asked = asked_effects(series, model)
    findings = screen(series, requested_effects(series, model, asked))
    candidates = proposals(findings.screening, asked)
    scales = findings.screening.scales
    return findings, {effect.name: first_values(effect, proposal, scales)[0] for effect, proposal in candidates.items()}


def names(choice):
    return [] if choice is None else [effect.name for effect in choice.effects]


@pytest.mark.parametrize("name", faults.SOUND)
def test_a_sound_series_proposes_no_effect_and_needs_no_filter(name):
    series = as_series(faults.SOUND[name](0), DT)
    assert not screened(series)[1]
    choice, outcome = select(series, default_model())
    assert choice is None and not outcome.gains and not outcome.failed


def test_localisation_error_is_told_from_diffusion():
    findings, candidates = screened(record("locerr"))
    assert list(candidates) == ["measurement_noise"]
    np.testing.assert_allclose(candidates["measurement_noise"]["sd"], 0.1, rtol=0.1)
    np.testing.assert_allclose(findings.guess.noise_variance, 2, rtol=0.15)
    assert proposals(findings.screening, ())[MeasurementNoise()].gain > 10


def test_an_open_shutter_is_proposed():
    findings, candidates = screened(record("blur"))
    assert list(candidates) == ["blur"] and candidates["blur"]["exposure"] > 0.8
    np.testing.assert_allclose(findings.guess.noise_variance, 2, rtol=0.1)


def test_missing_frames_are_no_effect():
    assert not screened(record("blinking"))[1]


def test_a_hidden_force_is_proposed_with_its_time():
    _, candidates = screened(record("memory"))
    assert list(candidates) == ["memory"]
    assert 0.15 < candidates["memory"]["time"].item() < 0.6  # a first value, for a true 0.3


def test_inertia_is_advised_and_never_proposed():
    findings, candidates = screened(record("positions"))
    assert "inertia" not in candidates and "memory" not in candidates and findings.guess.second_order_odds > 0


def test_effects_that_are_asked_for_keep_their_values_and_bring_no_others():
    assert screened(record("noisy"), default_model([Blur(0.8)]))[1] == {"blur": {"exposure": 0.8}}
    _, candidates = screened(record("noisy"), default_model([Blur(0.8), "auto"]))
    assert list(candidates) == ["measurement_noise", "blur"] and candidates["blur"]["exposure"] == 0.8


def test_an_effect_brings_those_that_it_requires():
    _, candidates = screened(record("noisy"), default_model(["heavy_errors"]))
    assert list(candidates) == ["measurement_noise", "heavy_errors"]


def test_a_forcing_is_proposed_with_its_period_unless_the_model_cannot_take_one():
    findings, candidates = screened(record("forced"))
    assert list(candidates) == ["forcing"] and candidates["forcing"]["period"] == pytest.approx(20, rel=0.03)
    assert not findings.screening.periodic.is_period_known and findings.screening.periodic.log_odds > 0
    assert "forcing" not in screened(record("forced"), paper_model(effects="auto"))[1]


def test_a_forcing_that_is_asked_for_and_not_there_has_the_odds_against_it():
    findings, candidates = screened(record("linear"), default_model(["forcing"]))
    assert list(candidates) == ["forcing"] and findings.screening.periodic.log_odds < 0


def test_dates_give_a_day_exactly():
    findings, candidates = screened(record("hourly"))
    assert list(candidates) == ["jumps", "forcing"] and findings.screening.periodic.is_period_known
    assert candidates["forcing"]["period"] == pytest.approx(86_400, rel=1e-12)


@pytest.mark.parametrize("name", ["oscillation 0", "oscillation 1"])
def test_an_oscillation_of_the_system_proposes_no_forcing(name):
    assert "forcing" not in screened(record(name))[1]


@pytest.mark.parametrize("name", ["ramp", "drift breaks"])
def test_a_changing_drift_is_proposed_and_a_break_is_told_from_a_ramp(name):
    findings, candidates = screened(record(name))
    assert list(candidates) == ["changing_drift"]
    assert (findings.screening.slow.waves == 0) == (name == "drift breaks")


def test_jumps_are_proposed_and_left_out_of_the_search_for_other_effects():
    findings, candidates = screened(record("jumps"))
    assert list(candidates) == ["jumps"]
    assert candidates["jumps"]["rate"] == pytest.approx(1.75, rel=0.35)
    assert findings.without_events.num_increments < record("jumps").num_increments
    assert findings.guess.noise_variance.item() == pytest.approx(0.5625, rel=0.1)


def test_one_enormous_reading_proposes_outliers_and_no_jumps():
    findings, candidates = screened(record("enormous reading"))
    assert "outliers" in candidates and "jumps" not in candidates
    without_it = screened(record("linear"))[0].guess.noise_variance.item()
    assert findings.guess.noise_variance.item() == pytest.approx(without_it, rel=0.05)
    assert without_it == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("case", ["outliers", "jumps"])
def test_a_steep_drift_neither_hides_outliers_nor_makes_them_of_jumps(case):
    for series in CASES[case].make("double well", 2):
        findings, candidates = screened(as_series(series.readings[0], DT))
        assert case in candidates
        assert (findings.screening.undone_steps.gain > findings.screening.lasting_steps.gain) == (case == "outliers")


def test_slow_and_fast_tracks_propose_a_changing_noise():
    assert "changing_noise" in screened(record("populations"))[1]


def test_an_effect_needs_more_evidence_with_more_parameters_and_in_a_very_long_series():
    screening = screened(record("linear"))[0].screening

    def required_gain(effect, dim, num_steps):
        return component_of(effect).required_gain({}, screening._replace(scales=RecordScales.nominal(dim)), num_steps)

    assert 0 < required_gain(MeasurementNoise(), 1, 1000) < required_gain(MeasurementNoise(), 2, 1000)
    assert required_gain(ChangingNoise(), 1, 1000) == required_gain(ChangingNoise(), 2, 1000)
    assert required_gain(Blur(), 1, 1000) == required_gain(Blur(), 1, 10_000) < required_gain(Blur(), 1, 1_000_000)


# Each record, the effects that it has, and the true value of some parameters with the factor by which each may be off.
@pytest.mark.parametrize(
    ("name", "effects", "truths"),
    [
        pytest.param("short and noisy", ["measurement_noise"], {"measurement_noise.sd": (0.2, 1.15)}, id="short"),
        *(
            as_study(*row, id=row[0])
            for row in [
                ("locerr", ["measurement_noise"], {"measurement_noise.sd": (0.1, 1.1)}),
                ("blur", ["blur"], {"blur.exposure": (1.0, 1.25)}),
                ("blinking", [], {}),
                ("memory", ["memory"], {"memory.time": (0.3, 2.0)}),
                ("forced", ["forcing"], {"forcing.period": (20, 1.03)}),
                ("hourly", ["jumps", "forcing"], {"forcing.period": (86_400, 1 + 1e-12)}),
                ("ramp", ["changing_drift"], {}),
                ("drift breaks", ["changing_drift"], {}),
                ("jumps", ["jumps"], {"jumps.rate": (1.75, 1.5)}),
                ("enormous reading", ["outliers"], {}),
                ("populations", ["changing_noise"], {}),
            ]
        ),
    ],
)
def test_the_true_effects_are_kept_and_no_others(name, effects, truths):
    choice, outcome = select(record(name), default_model())
    assert names(choice) == effects == list(outcome.gains) and not outcome.failed
    for key, (truth, factor) in truths.items():
        effect, parameter = key.split(".")
        estimate = choice.model.state.parameters.values[effect][parameter]
        assert np.all((truth / factor < estimate) & (estimate < truth * factor))


@pytest.mark.study
def test_inertia_is_advised_and_never_added():
    choice, outcome = select(record("positions"), default_model())
    assert "inertia" not in names(choice) and "memory" not in names(choice) and outcome.inertia_odds > 0


@pytest.mark.study
@pytest.mark.parametrize("name", ["oscillation 0", "oscillation 1"])
def test_an_oscillation_of_the_system_is_given_no_forcing(name):
    assert "forcing" not in names(select(record(name), default_model())[0])


@pytest.mark.study
def test_an_effect_that_is_asked_for_stays_with_its_values():
    choice, outcome = select(record("noisy"), default_model([Blur(0.8)]))
    assert choice.effects == (Blur(0.8),) and outcome is None
    choice, outcome = select(record("noisy"), default_model([Blur(0.8), "auto"]))
    assert names(choice) == ["measurement_noise", "blur"] and list(outcome.gains) == ["measurement_noise"]
    assert choice.model.state.parameters.values["blur"]["exposure"] == 0.8


@pytest.mark.study
def test_a_forcing_that_is_asked_for_stays_although_it_is_not_there():
    assert names(select(record("linear"), default_model(["forcing"]))[0]) == ["forcing"]


def plant_failure(monkeypatch, effect_name):
    """Make the arithmetic fail in any model that has this effect."""
    scored = search.scored

    def scored_or_failing(setting, model, *arguments, **options):
        if effect_name in model.state.parameters.learned:
            raise np.linalg.LinAlgError("Singular matrix")
        return scored(setting, model, *arguments, **options)

    monkeypatch.setattr(search, "scored", scored_or_failing)


def test_a_candidate_that_fails_is_dropped_and_named(monkeypatch):
    plant_failure(monkeypatch, "measurement_noise")
    choice, outcome = select(record("short and noisy"), default_model())
    assert choice is None and outcome.failed == ("measurement_noise",) and not outcome.gains


@pytest.mark.study
def test_the_summary_names_a_candidate_that_failed(monkeypatch, tmp_path):
    plant_failure(monkeypatch, "measurement_noise")
    fit = jaxsde.fit(record("short and noisy"), **QUICK)
    assert not fit.effects and "the arithmetic failed: measurement_noise" in str(fit)
    fit.save(tmp_path / "fit.nc")
    assert str(jaxsde.load(tmp_path / "fit.nc")) == str(fit)


@pytest.mark.study
@pytest.mark.parametrize(("failing", "other"), [("forcing", "jumps"), ("jumps", "forcing")])
def test_a_candidate_that_fails_leaves_the_others(monkeypatch, failing, other):
    plant_failure(monkeypatch, failing)
    choice, outcome = select(record("hourly"), default_model())
    assert outcome.failed == (failing,) and other in names(choice)


def test_the_failure_of_an_effect_that_is_asked_for_is_an_error(monkeypatch):
    plant_failure(monkeypatch, "measurement_noise")
    with pytest.raises(jaxsde.NumericalError, match="filter failed"):
        select(record("short and noisy"), default_model(["measurement_noise", "auto"]))


def test_white_noise_has_no_signal():
    assert has_serial_dependence(as_series(linear_path(500, 0), DT))
    assert not has_serial_dependence(as_series(np.random.default_rng(0).normal(size=500), DT))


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
