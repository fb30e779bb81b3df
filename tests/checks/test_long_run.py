"""The check of the long run, on replicates that are drawn from known processes."""

import numpy as np
import pytest
from scipy.signal import lfilter

import jaxsde
from jaxsde._api.base_fit import BaseFit, estimate_of, findings_to_warn_of
from jaxsde._checks.long_run import check_long_run, compare_displacements, count_passages, dwell_levels, dwells_of
from jaxsde._cli.report_text import verdict
from jaxsde._dynamics import replicates
from jaxsde._results.derived import Quantity, Transition
from jaxsde._results.replicated import Excerpt, Replicates
from jaxsde._support.errors import NumericalError
from tests.fits import stored

ROWS = 2000


def excerpt(values, path_starts=(0,)):
    rows = np.arange(len(values))
    return Excerpt(rows, np.asarray(values, float)[:, None], 0.5 * rows, np.array(path_starts))


def findings(record, others, transitions=()):
    simulated = Replicates(excerpt(record), others[..., None])
    return list(check_long_run(estimate_of(stored("rounded")), simulated, transitions))


def autoregressions(count, seed, denominator=(1, -0.9)):
    return lfilter([1], denominator, np.random.default_rng(seed).normal(size=(count, ROWS)))


def switching(count, seed, rate=0.01):
    random = np.random.default_rng(seed)
    return np.cumsum(random.random((count, ROWS)) < rate, axis=1) % 2 + 0.1 * random.normal(size=(count, ROWS))


def random_walks(count, seed):
    return autoregressions(count, seed, (1, -1))


@pytest.mark.parametrize("process", [autoregressions, switching, random_walks])
def test_a_record_from_the_law_of_its_replicates_raises_nothing_serious(process):
    assert not any(one.serious for seed in range(8) for one in findings(process(1, seed)[0], process(64, 100 + seed)))


def test_a_hidden_oscillation_shows_in_the_displacements():
    record, others = autoregressions(1, 0, (1, -1.9, 0.95))[0], autoregressions(64, 1, (1, -0.974))
    (finding,) = findings(record / record.std(), others / others.std())
    assert finding.kind == "long_run" and finding.serious
    assert "mean squared displacement of φ₁" in finding.seen and "--effects inertia,auto" in finding.advice


def test_a_fit_of_one_coordinate_of_an_oscillator_warns_of_the_long_run():
    record = autoregressions(1, 0, (1, -1.9, 0.95))[0]
    with pytest.warns(jaxsde.DataWarning) as warnings:
        fit = jaxsde.fit(record, 0.05, effects=[], chains=2, warmup=30, draws=50, progress=False)
    (finding,) = [finding for finding in fit.check() if finding.kind == "long_run"]
    assert finding.serious and str(finding) in [str(warning.message) for warning in warnings]


def test_a_shifted_histogram_and_short_dwells_are_named():
    assert "is below" in findings(autoregressions(1, 0)[0] + 2, autoregressions(64, 1))[0].seen
    assert "dwell time" in findings(switching(1, 0, rate=0.04)[0], switching(64, 1))[0].seen


def test_a_difference_that_is_certain_but_small_raises_nothing():
    assert not findings(1.12 * autoregressions(1, 0, (1, -0.3))[0], autoregressions(64, 1, (1, -0.3)))


def test_displacements_skip_gaps_and_the_ends_of_paths():
    values = np.append(np.arange(400.0), np.arange(400.0))
    values[50] = np.nan
    comparison = compare_displacements(np.stack([values, 2 * values]), excerpt(values, (0, 400)), period=0.0)
    np.testing.assert_allclose(comparison.record, (2 * comparison.places) ** 2, rtol=0.02)
    np.testing.assert_allclose(comparison.replicates[0], 4 * comparison.record)
    assert comparison.places[0] == 0.5 and comparison.places[-1] > 50


def test_a_stay_lasts_until_the_other_level_or_the_end_of_its_path():
    values = np.array([0.5, 0, 0.9, np.nan, 1, 0.2, 0, 0.5, 1, 1, 0.5])
    (stays,) = dwells_of(values[None], excerpt(values, (0, 8)), np.array([0.0, 1.0]))
    assert list(stays.levels) == [0, 1, 0, 1] and list(stays.is_complete) == [True, True, False, False]
    assert list(stays.durations) == [1.5, 1.0, 0.5, 1.0]


def test_dwell_times_are_those_of_the_modes():
    records = switching(65, 0, rate=0.02)
    assert dwell_levels(records[0]) == pytest.approx([0, 1], abs=0.02)
    counts = count_passages(records, excerpt(records[0]), dwell_levels(records[0]))
    assert counts.mean() == pytest.approx(0.02 * ROWS, rel=0.1)


def test_dwell_times_that_differ_but_not_beyond_doubt_are_a_minor_finding():
    record = np.arange(ROWS) // 150 % 2 + 0.1 * np.random.default_rng(0).normal(size=ROWS)
    (finding,) = findings(record, switching(64, 1, rate=0.003))
    assert "13 passages" in finding.seen and not finding.serious


@pytest.mark.parametrize(("counted_time", "seriousness"), [(10.5, []), (13.0, [False]), (4.0, [True])])
def test_the_verdict_agrees_with_the_summary_on_a_transition(counted_time, seriousness):
    transition = Transition((-1.0,), (1.0,), 1.0, None, Quantity(10.0, 9.5, 10.5), 500, counted_time)
    fit = stored("noisy")
    fit = type(fit)(estimate_of(fit))
    fit.__dict__.update(_transitions=(transition,), _replicates=None, _residual_findings=())
    assert [finding.serious for finding in fit.check() if finding.kind == "long_run"] == seriousness
    assert transition.agrees == (not seriousness)
    assert ("over the long run" in verdict(fit).text) == any(seriousness)


@pytest.mark.parametrize(("rate", "is_timed"), [(0.01, False), (0.015, True), (0.05, False)])
def test_a_new_fit_waits_for_the_transitions_only_if_they_might_decide(rate, is_timed):
    fit = BaseFit(estimate_of(stored("rounded")))
    usual = switching(64, 1)
    counts = count_passages(usual, excerpt(usual[0]), np.array([0, 1]))
    record = usual[np.argsort(counts)[32]]
    simulated = Replicates(excerpt(record), switching(64, 2, rate)[..., None])
    fit.__dict__.update(_replicates=simulated, _residual_findings=(), _fixed_points=())
    assert bool(findings_to_warn_of(fit)) == (rate == 0.05)
    assert ("_transitions" in fit.__dict__) == is_timed


def test_a_fit_that_cannot_be_simulated_still_has_its_other_checks(monkeypatch):
    def blow_up(*arguments, **options):
        raise NumericalError("A path blew up.")

    monkeypatch.setattr(replicates, "_replicates", blow_up)
    assert "rounding" in [finding.kind for finding in BaseFit(estimate_of(stored("rounded"))).check()]
