"""Bounds, against the exact laws of a reflected Brownian motion and of the square-root process."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ncx2, norm

import jaxsde
from experiments.anomalous import DT, settling_record, square_root_record
from jaxsde._cli.main import main
from jaxsde._data.objects import as_series
from jaxsde._data.series import increments
from jaxsde._likelihood.screens.edges import edges_of
from jaxsde.effects import Bounds, MeasurementNoise
from tests.support import QUICK, linear_path


def filtered(path, effects, drift, **options):
    options |= {"kernel": jaxsde.kernels.Gaussian(1.0), "centers": np.zeros((1, 1)), "known_drift": drift}
    return jaxsde.log_likelihood(np.zeros(1), 1.0, path, DT, effects=effects, **options)


def falling(x):
    return -jnp.ones_like(x)


@pytest.mark.parametrize("sign", [1, -1], ids=["floor", "ceiling"])
def test_beside_a_reflecting_wall_the_likelihood_is_the_closed_form(sign, x64):
    heights = settling_record(0.0, np.random.default_rng(0), 500)
    means, ends, sd = heights[:-1] - DT, heights[1:], np.sqrt(DT)
    image = np.exp(-2 * ends) * (norm.pdf(ends, -means, sd) + 2 * norm.sf(ends, -means, sd))
    exact = np.log(norm.pdf(ends, means, sd) + image).sum()
    bounds = Bounds(lower=2.0) if sign > 0 else Bounds(upper=2.0)
    with_wall = filtered(2 + sign * heights, [bounds], lambda x: sign * falling(x), substeps=1)
    assert with_wall == pytest.approx(exact, abs=0.3)
    assert norm.logpdf(ends, means, sd).sum() < exact - 100


def test_where_the_noise_dies_out_the_likelihood_is_near_the_noncentral_chi_square(x64):
    path, scale = square_root_record(0.3, np.random.default_rng(0), 500), -np.expm1(-DT) / 4
    exact = ncx2.logpdf(path[1:], 1.2, np.exp(-DT) * path[:-1] / scale, scale=scale).sum()
    options = {"drift": lambda x: 0.3 - x, "shape": lambda x: jnp.sqrt(jnp.maximum(x, 1e-12))}
    assert filtered(path, [Bounds(lower=0.0)], **options) == pytest.approx(exact, abs=10)
    assert filtered(path, [Bounds()], **options) < exact - 100


@pytest.mark.study
@pytest.mark.parametrize("error_sd", [0.0, 0.05, 0.3])
@pytest.mark.parametrize("shape", [None, lambda x: jnp.sqrt(jnp.maximum(x, 1e-12))], ids=["reflects", "dies out"])
def test_the_density_of_a_step_sums_to_one_and_has_a_gradient(error_sd, shape, x64):
    effects = [Bounds(lower=0.0), MeasurementNoise(error_sd)]
    readings = 1e-5 * np.sinh(np.linspace(-12.5, 13, 4_001))

    def log_density(reading):
        both = filtered(jnp.array([0.6, 0.1, reading]), effects, lambda x: 0.3 - x, shape=shape)
        return both - filtered(jnp.array([0.6, 0.1, jnp.nan]), effects, lambda x: 0.3 - x, shape=shape)

    log_densities, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_density)))(readings)
    assert np.trapezoid(np.exp(log_densities), readings) == pytest.approx(1, abs=0.01)
    assert np.isfinite(slopes).all()


def edges(readings):
    series = as_series(readings, DT)
    return edges_of(increments(series), series.bounds, series.periods)


@pytest.mark.parametrize("seed", range(5))
def test_the_screen_tells_the_two_kinds_of_edge_apart(seed):
    dying = edges(square_root_record(0.3, np.random.default_rng(seed)))
    assert dying.gains[0] > 0 and not dying.gains[1] and dying.noise_dies_out[0] and dying.positions[0] == 0
    reflecting = edges(-settling_record(2.3, np.random.default_rng(seed)))
    assert reflecting.gains[1] > 0 and not reflecting.gains[0] and not reflecting.noise_dies_out[1]
    assert reflecting.positions[1] == pytest.approx(-2.3, abs=0.002)


def test_tails_that_only_thin_out_have_no_edge():
    random = np.random.default_rng(0)
    records = [linear_path(1_000, seed, rate) for seed in range(30) for rate in (0.01, 2.0, 15.0)]
    records += [np.exp(record) for record in records[1::3]] + [random.normal(size=1_000).round(1) for _ in range(30)]
    assert sum(edges(record).gains.any() for record in records) <= 2


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        ([Bounds(lower=0.0)], "passes its bounds.*add measurement_noise"),
        ([Bounds(lower=50.0), "measurement_noise"], "passes its bounds"),
        ([Bounds(lower=9.0, upper=-9.0)], "must be below its upper"),
        ([Bounds(lower=[-9.0, -9.0])], "has 2 entries"),
        (["bounds", "inertia"], "cannot go with inertia"),
    ],
)
def test_bounds_that_cannot_hold_are_refused(effects, message):
    with pytest.raises(jaxsde.InputError, match=message):
        jaxsde.fit(linear_path(300, 0), DT, effects=effects, **QUICK)


@pytest.mark.parametrize("value", [np.nan, np.inf, "floor", [[0.0, 1.0]]], ids=repr)
def test_a_bound_that_is_no_number_is_refused(value):
    with pytest.raises(jaxsde.InputError, match="The lower bound"):
        Bounds(lower=value)


@pytest.mark.parametrize(
    ("flag", "message"), [("0", "is not LOW:HIGH"), ("a:b", "is not LOW:HIGH"), ("0:", "passes its")]
)
def test_the_flag_reaches_the_fit(flag, message, tmp_path, capsys):
    np.savetxt(tmp_path / "x.csv", linear_path(300, 0))
    assert main(["fit", str(tmp_path / "x.csv"), "--dt", "0.1", "--bounds", flag, "--out", str(tmp_path / "out")])
    assert message in capsys.readouterr().err


@pytest.mark.study
def test_the_square_root_process_gets_a_floor_and_no_jumps(tmp_path):
    jaxsde.fit(square_root_record(0.3, np.random.default_rng(0)), DT, **QUICK).save(tmp_path / "fit.nc")
    fit = jaxsde.load(tmp_path / "fit.nc")
    assert list(fit.effects) == ["bounds"] and "the noise dies out at 0" in str(fit)
    assert (fit.effects["bounds"].lower == 0).all() and (fit.effects["bounds"].upper == np.inf).all()
    points = np.array([[0.05], [0.3], [1.0]])
    lower, upper = fit.drift_interval(points, prob=0.99)
    assert (lower < 0.3 - points).all() and (0.3 - points < upper).all()
    assert fit.simulate(steps=300, paths=50).min() >= 0 and fit.states().lower.min() >= 0
    assert not any(finding.serious for finding in fit.check())
    assert "bounds_upper" not in fit.to_arviz().posterior


@pytest.mark.study
def test_a_reflecting_floor_is_not_taken_for_a_force():
    readings = settling_record(2.3, np.random.default_rng(0))
    fit = jaxsde.fit(readings, DT, **QUICK)
    assert list(fit.effects) == ["bounds"] and "reflected at 2.3" in str(fit)
    assert (fit.effects["bounds"].lower < readings.min()).all()
    np.testing.assert_allclose(fit.drift([2.35, 2.8]), -1, atol=0.25)
    np.testing.assert_allclose(fit.diffusion([2.35, 2.8]), 1, atol=0.12)
