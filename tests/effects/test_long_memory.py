"""Long memory, against the exact law of fractional Brownian motion."""

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal

import jaxsde
from experiments.anomalous import fractional_steps, step_autocovariance
from jaxsde._data.objects import as_series
from jaxsde._likelihood.screens.fractional_steps import fractional_autocovariance, whitened_by_past
from jaxsde._model.effects.fractional import exact_spectrum, fractional_noise
from jaxsde.effects import LongMemory, MeasurementNoise
from tests.effects.test_choice import screened
from tests.support import QUICK, as_study, linear_path

DT = 0.1


def fractional_path(hurst, steps=3_000, seed=0, paths=1):
    """Return paths (paths, steps + 1) whose steps have the variance `DT`."""
    increments = np.sqrt(DT) * fractional_steps(hurst, steps, paths, np.random.default_rng(seed))
    return np.pad(np.cumsum(increments, axis=1), ((0, 0), (1, 0)))


def filtered(path, effects, dt=DT):
    options = {"kernel": jaxsde.kernels.Gaussian(1.0), "centers": np.zeros((1, 1)), "effects": effects}
    return float(jaxsde.log_likelihood(np.zeros(1), 1.0, path, dt, **options))


def exact(path, hurst):
    covariance = DT * toeplitz(step_autocovariance(hurst, len(path) - 1))
    return multivariate_normal(cov=covariance).logpdf(np.diff(path))


@pytest.mark.parametrize("hurst", [0.2, as_study(0.35), as_study(0.7), 0.9])
def test_the_filter_is_near_the_exact_likelihood(hurst, x64):
    (path,) = fractional_path(hurst, 600)
    assert filtered(path, [LongMemory(hurst)]) == pytest.approx(exact(path, hurst), abs=2)
    assert filtered(path, [LongMemory(0.5)]) < exact(path, hurst) - 10


@pytest.mark.study
def test_steps_of_any_length_keep_the_likelihood_finite(x64):
    (path,) = fractional_path(0.3, 400)
    rows = np.delete(np.arange(401), np.r_[100:107, 200:203])
    covariance = np.cumsum(np.cumsum(DT * toeplitz(step_autocovariance(0.3, 400)), axis=0), axis=1)
    wanted = multivariate_normal(cov=covariance[np.ix_(rows[1:] - 1, rows[1:] - 1)]).logpdf(path[rows[1:]])
    assert filtered(path[rows], [LongMemory(0.3)], DT * np.diff(rows)) == pytest.approx(wanted, abs=2)


def test_at_one_half_the_noise_is_white():
    noise = fractional_noise(np.array([0.5]))
    assert noise.white == 1 and not noise.weights.any()


def test_the_spectrum_is_that_of_the_autocovariance():
    autocovariance, frequencies = step_autocovariance(0.3, 200_000), np.array([0.1, 1.0, 3.0])
    summed = 2 * np.cos(np.outer(frequencies, np.arange(200_000))) @ autocovariance - 1
    np.testing.assert_allclose(exact_spectrum(0.3, frequencies), summed, rtol=1e-4)


@pytest.mark.parametrize("hurst", [0.25, 0.8])
def test_the_screen_blurs_the_steps_as_an_average_of_finer_ones_would(hurst):
    fine = 200
    in_exposure = np.minimum(np.arange(fine // 2) + 1, fine // 2) / (fine // 2)
    weights = np.concatenate([in_exposure, np.ones(fine // 2), 1 - in_exposure])  # of the fine steps in one step
    covariance = toeplitz(step_autocovariance(hurst, 4 * fine)) / fine ** (2 * hurst)
    wanted = [weights @ covariance[: len(weights), lag * fine :][:, : len(weights)] @ weights for lag in range(3)]
    np.testing.assert_allclose(fractional_autocovariance(hurst, 0.5)[:3], wanted, atol=0.005)


def test_the_screen_whitens_each_short_track_exactly():
    autocovariance, place = step_autocovariance(0.3, 65), np.array([0, 1, 2, 3, 4, 0, 1, 2])
    steps = np.random.default_rng(0).normal(size=(8, 1))
    root = np.linalg.cholesky(toeplitz(autocovariance[:5]))
    wanted = np.vstack([np.linalg.solve(root, steps[:5]), np.linalg.solve(root[:3, :3], steps[5:])])
    whitened, sds = whitened_by_past(steps, place, autocovariance)
    np.testing.assert_allclose(whitened, wanted)
    np.testing.assert_allclose(sds, np.diag(root)[place])


def candidates_of(readings):
    return list(screened(as_series(readings, DT), jaxsde.Model.default())[1])


@pytest.mark.parametrize("hurst", [0.25, 0.75])
def test_fractional_motion_proposes_long_memory_alone(hurst):
    assert candidates_of(fractional_path(hurst)[0]) == ["long_memory"]


def test_measurement_noise_is_not_taken_for_long_memory():
    readings = linear_path(3_000, 0) + 0.15 * np.random.default_rng(1).normal(size=3_001)
    assert candidates_of(readings) == ["measurement_noise"]


@pytest.mark.parametrize("hurst", [0.0, 1.4, [0.3, 0.99], "half"])
def test_an_exponent_out_of_range_is_refused(hurst):
    with pytest.raises(jaxsde.InputError, match="Hurst exponent must be"):
        LongMemory(hurst)


def test_too_many_columns_are_refused():
    with pytest.raises(jaxsde.InputError, match="at most 3 columns"):
        jaxsde.fit(fractional_path(0.3, 300, paths=4).T, DT, effects=["long_memory"], **QUICK)


@pytest.mark.study
@pytest.mark.parametrize("hurst", [0.25, 0.75])
def test_free_fractional_motion_gets_its_exponent_and_no_drift(hurst, tmp_path):
    (path,) = fractional_path(hurst, seed=1)
    fit = jaxsde.fit(path, DT, **QUICK)
    assert list(fit.effects) == ["long_memory"] and "anomalous exponent 2H" in str(fit)
    assert fit.effects["long_memory"].hurst.mean() == pytest.approx(hurst, abs=0.04)
    lower, upper = fit.drift_interval(np.quantile(path, [0.1, 0.5, 0.9]), prob=0.99)
    assert (lower < 0).all() and (upper > 0).all()

    fit.save(tmp_path / "fit.nc")
    simulated = jaxsde.load(tmp_path / "fit.nc").simulate(16, x0=np.median(path), paths=2_000)[..., 0]
    variances = np.var(simulated[:, [1, 16]] - simulated[:, :1], axis=0)
    np.testing.assert_allclose(variances, DT * np.array([1, 16]) ** (2 * hurst), rtol=0.25)


@pytest.mark.study
def test_short_noisy_tracks_get_their_exponent():
    tracks = fractional_path(0.3, 25, paths=150) + np.random.default_rng(2).normal(0, 0.1, (150, 26))
    fit = jaxsde.fit(list(tracks), DT, effects=["long_memory", MeasurementNoise(0.1)], **QUICK)
    assert fit.effects["long_memory"].hurst.mean() == pytest.approx(0.3, abs=0.04)
