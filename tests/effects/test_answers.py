"""Whole fits of records with an effect give the parameters and the drift that made them."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from experiments.records import RECORDS
from jaxsde.effects import Blur, MeasurementNoise
from tests.fits import read_case
from tests.support import QUICK, double_well, linear_path

pytestmark = pytest.mark.study
TRACKS = {"track": "particle", "dt": 0.01}


def fit_case(name, effects=None, **reading):
    return jaxsde.fit(read_case(name, **reading), effects=effects, **QUICK)


def noise_variance(fit):
    """The mean of σ² over the coordinates and over the states that the path visits."""
    covariances = fit.diffusion(fit.states().mean[::10])
    return np.diagonal(covariances, axis1=1, axis2=2).mean()


def test_localisation_error_is_told_from_diffusion():
    fit = fit_case("locerr", **TRACKS)
    assert list(fit.effects) == ["measurement_noise"]
    assert fit.effects["measurement_noise"].sd.mean() == pytest.approx(0.1, rel=0.07)
    assert noise_variance(fit) == pytest.approx(2, rel=0.1)
    assert "blur" in str(fit)  # free motion cannot tell noise alone from more noise and some blur


def test_an_open_shutter_is_found():
    fit = fit_case("blur", **TRACKS)
    assert list(fit.effects) == ["blur"] and fit.effects["blur"]["exposure"].mean() > 0.8
    assert noise_variance(fit) == pytest.approx(2, rel=0.07)


def test_missing_frames_are_bridged():
    fit = fit_case("blinking", **TRACKS)
    assert fit.num_increments == 1142 and not fit.effects
    assert noise_variance(fit) == pytest.approx(2, rel=0.1)


def test_a_column_of_error_bars_is_used_as_such():
    fit = fit_case("errorbars")
    assert fit.names == ("x",) and noise_variance(fit) == pytest.approx(0.4, rel=0.15)


def test_a_difference_is_named_and_inertia_gives_the_true_friction():
    finding = fit_case("velocity_by_differences", rows=(1, 600)).check()[0]
    assert finding.serious and "'v'" in finding.seen and "--effects inertia" in str(finding)

    position_alone = fit_case("velocity_by_differences", columns="x", rows=(1, 1500))
    assert "inertia" not in position_alone.effects
    assert ("inertia", True) in [(finding.kind, finding.serious) for finding in position_alone.check()]

    fit = fit_case("velocity_by_differences", ["inertia", "auto"], columns="x")
    friction = np.diff(fit.drift([[0, 0.5], [0, -0.5]])[:, 0]).item()
    assert friction == pytest.approx(1, abs=0.15)
    assert noise_variance(fit) == pytest.approx(1, rel=0.07) and not fit.check()


@pytest.mark.parametrize(
    ("name", "effects", "largest_error"),
    [
        ("well, noise", ["measurement_noise"], 0.15),
        ("well, blur", ["blur"], 0.15),
        ("well, long steps", [], 0.45),
        ("memory", ["memory"], 0.45),
    ],
)
def test_auto_recovers_a_double_well(name, effects, largest_error):
    """A plain diffusion's error is 1 to 4 on each."""
    record = RECORDS[name]
    readings, states = record.paths(1)[0]
    fit = jaxsde.fit(readings, record.dt, **QUICK)
    assert list(fit.effects) == effects and fit.converged
    assert np.mean((fit.drift(states) - record.true_drift(states)) ** 2) < largest_error


def test_errors_with_heavy_tails_are_no_outliers():
    states = jaxsde.simulate(double_well, 1.0, 1.0, dt=0.05, steps=3000, substeps=50, seed=1)
    readings = states + 0.15 * np.random.default_rng(0).standard_t(2.5, size=states.shape)
    fit = jaxsde.fit(readings, 0.05, **QUICK)
    assert list(fit.effects) == ["measurement_noise", "heavy_errors"] and "Student's t" in str(fit)
    assert not fit.summary().events
    for draws, truth in ((fit.effects["measurement_noise"].sd, 0.15), (fit.effects["heavy_errors"].df, 2.5)):
        assert np.quantile(draws, 0.002) < truth < np.quantile(draws, 0.998)
    lower, upper = fit.diffusion_interval([-1.0, 1.0], prob=0.995)
    assert np.all((lower < 1) & (upper > 1))
    points = np.linspace(-1.2, 1.2, 7)[:, None]
    lower, upper = fit.drift_interval(points, prob=0.995)
    assert np.all((lower < double_well(points)) & (double_well(points) < upper))


def test_fixed_parameters_stay_fixed():
    readings = RECORDS["well, blur"]._replace(noise=0.1).paths(1)[0].readings
    fit = jaxsde.fit(readings, 0.05, effects=[MeasurementNoise(), Blur(exposure=0.8)], **QUICK)
    np.testing.assert_allclose(fit.effects["blur"].exposure, 0.8)
    assert fit.effects["measurement_noise"].sd.shape == (2, 300, 1)
    assert fit.effects["measurement_noise"].sd.mean() == pytest.approx(0.1, rel=0.1)
    assert noise_variance(fit) == pytest.approx(1, rel=0.1)


def test_error_bars_keep_their_readings_under_a_stride():
    error_bars = np.where(np.arange(6001) % 4 == 0, 0.5, 0.05)
    readings = linear_path(6000, 0) + error_bars * np.random.default_rng(1).normal(size=6001)
    fit = jaxsde.fit(readings, 0.05, stride=2, effects=[MeasurementNoise(sd=error_bars)], **QUICK)
    _, lower, upper = fit.states()
    widths = upper - lower
    assert np.all(widths[2:-2:2] > 2 * widths[3:-1:2])
    assert noise_variance(fit) == pytest.approx(1, rel=0.1)


def test_a_noisy_angle_with_holes():
    random = np.random.default_rng(0)
    angle = jaxsde.simulate(lambda x: 1 - 1.5 * jnp.sin(x), 1.0, 0.0, dt=0.05, steps=4000, seed=4)[:, 0]
    readings = (angle + 0.2 * random.normal(size=4001)) % (2 * np.pi)
    readings[random.random(4001) < 0.1] = np.nan
    fit = jaxsde.fit(readings, 0.05, periods=2 * np.pi, **QUICK)
    assert np.mean((fit.drift(angle)[:, 0] - 1 + 1.5 * np.sin(angle)) ** 2) < 0.1
    assert np.mean(np.sin(fit.states().mean[:, 0] - angle) ** 2) < 0.6 * 0.2**2


def test_rows_that_lack_a_coordinate_are_used(plane):
    random = np.random.default_rng(0)
    readings = plane + 0.1 * random.normal(size=plane.shape)
    readings[1:-1, 1][random.random(1999) < 0.4] = np.nan
    fit = jaxsde.fit(readings, 0.05, effects=["measurement_noise"], **QUICK)
    _, lower, upper = fit.states()
    assert fit.num_increments == 2000
    assert np.mean((lower < plane) & (plane < upper)) == pytest.approx(0.9, abs=0.04)
    np.testing.assert_allclose(fit.diffusion([[0, 0]])[0], [[1, 0.3], [0.3, 0.34]], atol=0.12)


def test_the_bead_in_water_is_blurred_and_relaxes_at_its_true_rate(real_data):
    fit = jaxsde.fit(jaxsde.read(real_data / "Water.txt"), **QUICK)
    (point,) = fit.summary().fixed_points
    assert "blur" in fit.effects and 1 / point.time == pytest.approx(55, rel=0.07)


@pytest.mark.study
def test_a_constant_noise_has_no_ripples_where_the_state_is_ill_known():
    fine = jaxsde.simulate(lambda x: -50 * x, np.sqrt(0.4), 0.0, dt=0.0005, steps=80_000, substeps=2)
    frames = fine[1:].reshape(-1, 10).mean(axis=1) + np.random.default_rng(0).normal(0, 0.01, 8_000)
    effects = [jaxsde.effects.Blur(exposure=1.0), "measurement_noise"]
    fit = jaxsde.fit(frames, dt=0.005, effects=effects, chains=2, draws=200, progress=False)
    np.testing.assert_allclose(fit.diffusion(np.linspace(-0.12, 0.12, 9)), 0.4, rtol=0.12)


@pytest.mark.study
@pytest.mark.xfail(reason="the rounds end at an sd of 0.53 or 0.02, by the compiler's settings", raises=AssertionError)
def test_cells_whose_noise_soars_with_their_speed_do_not_lose_the_filter(real_data):
    series = jaxsde.read(real_data / "trajectories_x_pattern5.txt", paths="rows", dt=1 / 6)
    fit = jaxsde.fit(series, effects="inertia,auto", **QUICK)
    assert "did not settle" not in str(fit)
    assert 0.3 < fit.effects["measurement_noise"].sd.mean() < 1
