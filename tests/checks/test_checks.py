import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

import jaxsde
from experiments.faults import FAULTS, SOUND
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


def test_the_bead_as_a_plain_diffusion_has_the_rate_of_its_first_lag(real_data):
    (point,) = jaxsde.fit(jaxsde.read(real_data / "Water.txt"), **PLAIN).summary().fixed_points
    assert 1 / point.time == pytest.approx(40.1, rel=0.04)
