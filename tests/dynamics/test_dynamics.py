import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxsde
from jaxsde import stationary
from jaxsde._api.base_fit import estimate_of
from jaxsde._functions.per_point import per_point_evaluator
from tests.support import double_well

GRID = np.linspace(-4, 4, 801)


@pytest.mark.parametrize(
    ("drift", "sigma", "closed_form"),
    [
        (double_well, 0.8, np.exp(2 * (2 * GRID**2 - GRID**4) / 0.64)),
        (lambda x: x * (1 - x**2), lambda x: 0.5 * jnp.sqrt(1 + x**2), (1 + GRID**2) ** 7 * np.exp(-4 * GRID**2)),
    ],
    ids=["model 1", "model 2"],
)
def test_the_stationary_density_matches_the_closed_form(drift, sigma, closed_form):
    np.testing.assert_allclose(
        stationary.density(drift, sigma, GRID), closed_form / np.trapezoid(closed_form, GRID), atol=1e-5
    )


def test_the_kolmogorov_distance_of_two_normals():
    distance = stationary.kolmogorov_distance(GRID, norm.pdf(GRID, 0.2, 0.5), norm.pdf(GRID, -0.2, 0.5))
    assert distance == pytest.approx(2 * norm.cdf(0.4) - 1, abs=1e-4)


def test_the_simulator_has_weak_order_one():
    exact = 4 * np.exp(-2) + (1 - np.exp(-2)) / 2
    ends = [
        jaxsde.simulate(jnp.negative, 1.0, 2.0, dt=1.0, steps=1, paths=400_000, substeps=n)[:, 1] for n in (4, 8, 16)
    ]
    errors = [abs(np.mean(end**2) - exact) + abs(np.mean(end) - 2 / np.e) for end in ends]
    assert np.polyfit(np.log([4, 8, 16]), np.log(errors), 1)[0] == pytest.approx(-1, abs=0.15)


def test_a_path_that_blows_up_raises():
    with pytest.raises(jaxsde.NumericalError, match="substeps"):
        jaxsde.simulate(double_well, 1.0, 3.0, dt=1.0, steps=20, substeps=1)


def test_a_fits_stationary_law(default_fit):
    density, (lower, upper) = default_fit.stationary_density(GRID), default_fit.stationary_interval(GRID, 0.99)
    truth, inner = stationary.density(double_well, 1.0, GRID), np.abs(GRID) < 1.3
    assert np.trapezoid(density, GRID) == pytest.approx(1, abs=1e-3) and density[0] == 0
    assert np.mean((lower <= truth)[inner] & (truth <= upper)[inner]) > 0.9


def test_the_stationary_law_in_two_dimensions(plane_fit, plane):
    density = plane_fit.stationary_density(GRID, coordinate="v")
    assert stationary.kolmogorov_distance(GRID, density, norm.pdf(GRID, plane[:, 1].mean(), plane[:, 1].std())) < 0.04
    assert plane_fit.stationary_density(np.zeros((1, 2)))[0] == pytest.approx(
        1 / (2 * np.pi * np.linalg.det(np.cov(plane.T)) ** 0.5), rel=0.2
    )
    with pytest.raises(jaxsde.InputError, match="coordinate="):
        plane_fit.stationary_density(GRID)


def test_a_forecast_relaxes_and_says_when_it_leaves_the_data(default_fit):
    ahead = default_fit.forecast(10, x0=1.3)
    truth = jaxsde.simulate(double_well, 1.0, 1.3, dt=0.05, steps=10, paths=4000)
    np.testing.assert_allclose(
        [ahead.lower, ahead.median, ahead.upper], np.quantile(truth, [0.05, 0.5, 0.95], axis=0), atol=0.13
    )
    with pytest.warns(jaxsde.DataWarning, match="leave the range"):
        assert default_fit.simulate(10, x0=3.0, paths=1000).shape == (1000, 11, 1)


@pytest.mark.parametrize("name", ["default_fit", "plane_fit", "horseshoe_fit"])
def test_each_path_gets_the_drift_and_the_noise_of_its_own_draw(name, request, x64):
    fit = request.getfixturevalue(name)
    drift, noise = estimate_of(fit).fields
    draws, points = np.arange(0, 600, 10), fit.series.values[:60]
    paired = 0, np.arange(60), np.arange(60)  # the kth draw at the kth point

    drift_function, drift_arrays = per_point_evaluator(drift, draws)
    drifts = jax.jit(drift_function)(drift_arrays, points)
    np.testing.assert_allclose(drifts, drift.taken(draws).draws(points)[paired], atol=1e-8)

    root_function, root_arrays = noise.per_point_root(draws)
    sigmas = np.asarray(jax.jit(root_function)(root_arrays, points))
    np.testing.assert_allclose(sigmas @ sigmas.mT, noise.taken(draws).draws(points)[paired], atol=1e-8)
