import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jaxsde
from experiments.faults import FAULTS, SOUND
from jaxsde._checks.stamps import stamps_finding
from jaxsde._data.objects import as_series
from tests.fits import read_case
from tests.support import linear_path

# The checks need only a posterior mean.
PLAIN = {"effects": [], "chains": 2, "warmup": 30, "draws": 50, "progress": False}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_found(fault):
    kind, make = FAULTS[fault]
    assert kind in [finding.kind for finding in jaxsde.fit(make("linear", 0), 0.05, **PLAIN).check()]


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_series_raises_nothing(name):
    assert not jaxsde.fit(SOUND[name](0), 0.05, **PLAIN).check()


def test_a_forcing_is_a_serious_finding_that_names_its_effect():
    finding = jaxsde.fit(read_case("forced"), **PLAIN).check()[0]
    assert finding.kind == "forcing" and finding.serious is True and "--effects forcing" in finding.advice


def test_correlations_that_cancel_over_the_lags_are_still_found():
    path = lfilter([1, 0, 0, 0.15, 0, 0, -0.15], [1, -0.95], np.random.default_rng(0).normal(size=4000))
    (finding,) = jaxsde.fit(path, 0.05, **PLAIN).check()
    assert finding.kind == "memory" and "swing" in finding.seen and not finding.serious


def test_a_minor_finding_at_lag_one_does_not_hide_a_serious_memory():
    path = lfilter([1, -0.14, *[0.08] * 9], [1, -0.995], np.random.default_rng(0).normal(size=20_000))
    with pytest.warns(jaxsde.DataWarning, match="remember the past"):
        findings = jaxsde.fit(path, 0.05, **PLAIN).check()
    assert {("memory", True), ("measurement_noise", False)} <= {(finding.kind, finding.serious) for finding in findings}


def test_fit_shows_a_serious_finding_and_a_stride_mends_it():
    path = linear_path(20_000, 0, dt=0.002) + 0.04 * linear_path(20_000, 1, rate=0.5, dt=100)
    with pytest.warns(jaxsde.DataWarning, match="measurement noise.*too large.*stride.*--effects"):
        assert jaxsde.fit(path, 0.002, **PLAIN).diffusion([0.0]).item() > 2
    with warnings.catch_warnings():
        warnings.simplefilter("error", jaxsde.DataWarning)
        strided = jaxsde.fit(path, 0.002, stride=25, **PLAIN)
    assert strided.diffusion([0.0]).item() == pytest.approx(1, abs=0.2)


def bunched_stamps(count, bunch):
    """The times at which a logger receives readings that were taken every 0.05, so many at once."""
    rows = np.arange(count)
    return 0.05 * bunch * (rows // bunch) + 0.001 * (rows % bunch) + np.random.default_rng(0).uniform(0, 5e-4, count)


def test_bunched_stamps_are_named_and_the_advice_leads_to_the_truth(tmp_path):
    file = tmp_path / "logger.csv"
    pd.DataFrame({"time": bunched_stamps(1600, 2), "x": linear_path(1599, 0)}).to_csv(file, index=False)
    with pytest.warns(jaxsde.DataWarning, match="time stamps"):
        finding = jaxsde.fit(jaxsde.read(file), **PLAIN).check()[0]
    assert finding.kind == "time_stamps" and finding.serious

    dt = float(re.search(r"--time none --dt (\S+)", finding.advice)[1])
    mended = jaxsde.fit(jaxsde.read(file, time="none", dt=dt), **PLAIN)
    assert not mended.check()
    assert mended.diffusion([0.0]).item() == pytest.approx(1, abs=0.15)
    assert mended.drift([0.5]).item() == pytest.approx(-1, abs=0.35)


@pytest.mark.parametrize("bunch", [3, 8])
def test_larger_bunches_are_found_too(bunch):
    series = as_series(linear_path(1599, 0), times=bunched_stamps(1600, bunch))
    assert "--dt 0.0" in stamps_finding(series).advice


@pytest.mark.parametrize("error_sd", [0, 0.1, 0.3, 3])
@pytest.mark.parametrize("rate", [2, 40])
@pytest.mark.parametrize("sampling", ["exponential", "pairs"])
def test_true_stamps_raise_nothing_however_uneven(sampling, rate, error_sd):
    for seed in range(10):
        random = np.random.default_rng(seed)
        steps = random.geometric(1 / 50, 600) if sampling == "exponential" else np.tile([1, 99], 300)
        rows = np.cumsum(steps)
        readings = linear_path(rows[-1], seed + 10, rate, dt=0.001)[rows] + error_sd * random.normal(size=600)
        assert stamps_finding(as_series(readings, times=0.001 * rows)) is None


def test_the_bead_as_a_plain_diffusion_has_the_rate_of_its_first_lag(real_data):
    (point,) = jaxsde.fit(jaxsde.read(real_data / "Water.txt"), **PLAIN).summary().fixed_points
    assert 1 / point.time == pytest.approx(40.1, rel=0.04)
