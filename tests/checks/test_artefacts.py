"""The checks for artefacts of the instrument, on simulated readings and with no fit."""

import re
import shlex
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import rankdata

import jaxsde
from jaxsde._api.base_fit import estimate_of
from jaxsde._checks.drift_change import _cycle_finding
from jaxsde._checks.hum import check_hum, cycle_as_hum, mains_finding, moving_shape_finding
from jaxsde._checks.pixel_locking import pixel_locking_finding
from jaxsde._checks.residuals import compute_residuals
from jaxsde._checks.resolution import check_rounding
from jaxsde._checks.round_numbers import roundest
from jaxsde._checks.wrapping import wrapping_finding
from jaxsde._data.objects import as_series
from jaxsde._data.series import increments
from jaxsde._likelihood.screens.signals import PeriodicSignal
from tests.fits import stored
from tests.support import double_well, linear_path


def euler_paths(drift, num_paths, steps, dt, seed=0, substeps=5):
    """Paths (num_paths, steps) of dx = drift(x, t) dt + dW."""
    random = np.random.default_rng(seed)
    x, h = random.normal(size=num_paths) / 2, dt / substeps
    paths = np.empty((num_paths, steps))
    for row in range(steps):
        paths[:, row] = x
        for substep, normal in enumerate(random.normal(size=(substeps, num_paths))):
            x = x + drift(x, row * dt + substep * h) * h + np.sqrt(h) * normal
    return paths


def walk(steps, seed, step_sd=0.22):
    return step_sd * np.random.default_rng(seed).normal(size=steps).cumsum()


def levels(steps, seed, values=(0, 2), sd=0.2, switch_chance=0.02):
    """A record that switches at random between neighbouring levels, and is read with normal errors."""
    random = np.random.default_rng(seed)
    moves = (random.random(steps) < switch_chance) * random.choice([-1, 1], steps)
    there_and_back = [*values, *values[-2:0:-1]]
    return np.take(there_and_back, moves.cumsum(), mode="wrap") + sd * random.normal(size=steps)


def gating(seed):
    """The current through an ion channel, smoothed by an amplifier. Now and then a second channel opens briefly."""
    second_channel = 2.0 * (np.arange(10_000) % 1500 < 10)
    return lfilter([0.25], [1, -1, 0.25], levels(10_000, seed, (-0.8, 1.2), 0.45, 0.01) + second_channel)


def locked(x, pixel=1.0, pull=0.7):
    return x - pull * pixel / (2 * np.pi) * np.sin(2 * np.pi * x / pixel)


def with_gaps(x, seed=0):
    return np.where(np.random.default_rng(seed).random(np.shape(x)) < 0.03, np.nan, x)


def rate_of(readings, dt):
    return -np.log(np.corrcoef(readings[:-1], readings[1:])[0, 1]) / dt


def test_the_roundest_number():
    assert roundest(2.998, 2.998, 3.02) == 3 and roundest(12.44, 12.44, 12.62) == 12.5
    assert roundest(1.62e-7, 1.58e-7, 1.66e-7) == 1.6e-7


@pytest.mark.parametrize(("box", "offset"), [(3, 0), (12.5, -400), (2 * np.pi, -np.pi), (360, 0), (4e-9, 1e-6)])
def test_a_wrapped_coordinate_is_named_with_its_box(box, offset):
    readings = (walk(3000, 0) * box / 3) % box + offset
    finding = wrapping_finding(as_series(with_gaps(readings), 0.05))
    assert finding.kind == "wrapping" and finding.serious and f"--periodic x={box:.7g} " in finding.advice


@pytest.mark.parametrize("box", [24, 360])
def test_a_box_of_whole_numbers_is_one_longer_than_their_range(box):
    readings = np.round(walk(5000, 0) * box / 3) % box
    assert f"x={box} " in wrapping_finding(as_series(readings, 1.0)).advice


def test_the_advice_on_wrapping_gives_the_true_steps(tmp_path):
    true_paths = np.column_stack([walk(2000, seed) for seed in range(3)])
    table = pd.DataFrame(true_paths % [3, 2 * np.pi, np.inf], columns=["x pos", "angle", "z"]).assign(
        z=true_paths[:, 2]
    )
    table.assign(track=np.arange(2000) // 50).to_csv(tmp_path / "box.csv", index=False)
    options = {"dt": 1.0, "track": "track"}
    finding = wrapping_finding(jaxsde.read(tmp_path / "box.csv", periodic="angle", **options))
    (flag,) = shlex.split(re.search(r"--periodic (.*) \(in Python", finding.advice)[1])
    mended = jaxsde.read(tmp_path / "box.csv", periodic=flag, **options)
    true_steps = np.diff(true_paths.reshape(40, 50, 3), axis=1).reshape(-1, 3)
    np.testing.assert_allclose(increments(mended).velocity, true_steps, atol=1e-5)
    assert wrapping_finding(mended) is None


@pytest.mark.parametrize(("pixel", "offset"), [(1, 0), (0.16, 31.07), (65, -1000)])
def test_pixel_locking_is_named_with_its_pixel(pixel, offset):
    readings = pixel * locked(linear_path(6000, 0, rate=0.5, dt=0.02)) + offset
    finding = pixel_locking_finding(as_series(with_gaps(readings), 0.02))
    assert finding.kind == "pixel_locking" and finding.serious and "cannot be told apart" in finding.seen
    assert float(re.search(r"lie about (\S+) unit", finding.seen)[1]) == pytest.approx(pixel, rel=0.07)


def test_pixel_locking_is_found_in_one_column_of_many_short_tracks():
    random = np.random.default_rng(0)
    tracks = random.uniform(0, 200, (150, 1, 2)) + 0.2 * random.normal(size=(150, 20, 2)).cumsum(axis=1)
    tracks[..., 1] = locked(tracks[..., 1], 1.3)
    seen = pixel_locking_finding(as_series(list(tracks), 1.0)).seen
    assert seen.count("crowd") == 1 and "1.3 units apart" in seen


def test_the_advice_on_pixel_locking_gives_the_true_path():
    path = linear_path(6000, 0, rate=0.5, dt=0.02)
    readings = locked(path)
    mended = np.floor(readings) + rankdata(readings % 1) / len(readings)
    assert np.std(mended - path) < np.std(readings - path) / 4
    assert pixel_locking_finding(as_series(mended, 0.02)) is None


def test_a_washboard_with_an_even_noise_is_only_a_minor_finding():
    (path,) = euler_paths(lambda x, t: -3 * np.sin(2 * np.pi * x), 1, 10_000, 0.02, substeps=2)
    finding = pixel_locking_finding(as_series(path, 0.02))
    assert not finding.serious and "washboard potential is likelier" in finding.seen


def humming(steps, seed, hertz=50.0, amplitude=1.0):
    """Readings every 0.2 ms of b = -500x and σ² = 1,000, with a hum of a random phase."""
    phase = np.random.default_rng(seed).uniform(0, 2 * np.pi)
    hum = amplitude * np.sin(2 * np.pi * hertz * 2e-4 * np.arange(steps + 1) + phase)
    return np.sqrt(1000) * linear_path(steps, seed, rate=500, dt=2e-4) + hum


@pytest.mark.parametrize("hertz", [50, 49.9, 60, 120])
def test_the_hum_of_the_mains_is_named(hertz):
    finding = mains_finding(as_series(with_gaps(1e-12 * humming(6000, 0, hertz) + 5e-9), 2e-4))
    assert finding.kind == "hum" and finding.serious
    assert f"{hertz:.0f} Hz" in finding.seen and "cannot be told apart" in finding.seen


def test_the_hum_of_the_mains_is_found_in_paths_of_different_phases():
    assert mains_finding(as_series([humming(800, seed) for seed in range(10)], 2e-4)).kind == "hum"


def test_a_cycle_of_another_period_is_not_the_mains():
    assert mains_finding(as_series(humming(6000, 0, hertz=37), 2e-4)) is None


def test_the_advice_on_a_hum_gives_the_true_rate():
    readings = humming(20_000, 0)
    frequency = float(re.search(r"f = (\S+)", mains_finding(as_series(readings, 2e-4)).advice)[1])
    phases = 2 * np.pi * frequency * 2e-4 * np.arange(len(readings))
    harmonics = np.column_stack([np.cos(phases), np.sin(phases)])
    mended = readings - harmonics @ np.linalg.lstsq(harmonics, readings, rcond=None)[0]
    assert rate_of(readings, 2e-4) < 400 and rate_of(mended, 2e-4) == pytest.approx(500, rel=0.1)


def test_a_curved_drift_tells_a_hum_from_a_force():
    frequency = 2.0
    (path,) = euler_paths(lambda x, t: double_well(x), 1, 3000, 0.05)
    readings = path + 0.5 * np.sin(frequency * 0.05 * np.arange(3000))
    beside_another = np.column_stack([linear_path(2999, 0), 100 + 7 * readings])
    assert moving_shape_finding(as_series(with_gaps(beside_another), 0.05), frequency).serious
    for path in euler_paths(lambda x, t: double_well(x) + 2.5 * np.sin(frequency * t), 5, 3000, 0.05):
        assert moving_shape_finding(as_series(path, 0.05), frequency) is None


def test_a_linear_drift_does_not_tell_a_hum_from_a_force():
    assert moving_shape_finding(as_series(humming(6000, 0, hertz=37), 2e-4), 2 * np.pi * 37) is None


def test_a_fitted_forcing_is_a_hum_only_at_the_frequency_of_the_mains():
    estimate = estimate_of(stored("forced"))
    assert not list(check_hum(estimate, compute_residuals(estimate)))
    assert "a hum added to the readings" in str(stored("forced").summary())
    assert "60 Hz" in cycle_as_hum(as_series(linear_path(500, 0), 1e-3), 2 * np.pi * 60.1).seen


def with_all_noise_in_the_force(spacing):
    """A fit with a hidden force, on readings rounded to `spacing` steps; and its residuals, had σ been nearly 0."""
    estimate = estimate_of(stored("memory"))
    residuals = compute_residuals(estimate)
    no_noise = residuals.point_estimate._replace(covariance=lambda states: np.full((len(states), 1, 1), 1e-6))
    values = estimate.series.values
    lattice = spacing * np.nanstd(np.diff(values, axis=0))
    rounded = replace(estimate, series=replace(estimate.series, values=np.round(values / lattice) * lattice))
    return rounded, residuals._replace(point_estimate=no_noise)


def test_a_fine_lattice_is_no_finding_where_a_hidden_force_stands_for_the_noise():
    assert not list(check_rounding(*with_all_noise_in_the_force(0.05)))
    assert [finding.kind for finding in check_rounding(*with_all_noise_in_the_force(1.0))] == ["rounding"]


def test_a_faint_fast_cycle_is_no_finding_where_a_hidden_force_stands_for_the_noise():
    estimate, residuals = with_all_noise_in_the_force(0.05)
    gain = 0.002 * len(residuals.dt)
    faint = PeriodicSignal(1 / estimate.series.dt, 0.0, 1, is_period_known=False, gain=gain, log_odds=5.0)
    assert _cycle_finding(estimate, residuals, faint) is None
    assert _cycle_finding(estimate, residuals, faint._replace(gain=50 * gain)).serious


def normals(seed, size=2000):
    return np.random.default_rng(seed + 1000).normal(size=size)


# For each kind of series with none of these artefacts, a function from a seed to its readings.
WITHOUT_ARTEFACTS = {
    "linear": lambda seed: linear_path(2000, seed),
    "short": lambda seed: linear_path(40, seed),
    "coarse step": lambda seed: linear_path(2000, seed, dt=1.0),
    "walk": lambda seed: walk(2000, seed),
    "noisy walk": lambda seed: walk(2000, seed, 0.05) + 0.3 * normals(seed),
    "rounded walk": lambda seed: walk(2000, seed, 0.5).round(),
    "between walls": lambda seed: np.abs(walk(2000, seed) % 6 - 3),
    "jumps": lambda seed: lfilter([1], [1, -0.98], normals(seed) * np.where(normals(seed + 1) > 2.5, 30, 1)),
    "outliers": lambda seed: linear_path(1999, seed) + np.where(normals(seed) > 2.5, 10, 0),
    "two levels": lambda seed: levels(2000, seed),
    "three levels": lambda seed: levels(5000, seed, (0, 2, 4)),
    "two levels and a rare third": gating,
    "floor": lambda seed: linear_path(3000, seed) ** 2,
    "resonance at 50 Hz": lambda seed: lfilter([1], [1, -1.8 * np.cos(0.1 * np.pi), 0.81], normals(seed)),
    "separate traps": lambda seed: [linear_path(100, seed * 40 + k) + 20 * x for k, x in enumerate(normals(seed, 40))],
}


@pytest.mark.parametrize("name", WITHOUT_ARTEFACTS)
def test_a_series_without_artefacts_raises_none(name):
    for seed in range(5):
        series = as_series(WITHOUT_ARTEFACTS[name](seed), 1e-3)
        assert (wrapping_finding(series), pixel_locking_finding(series), mains_finding(series)) == (None, None, None)
