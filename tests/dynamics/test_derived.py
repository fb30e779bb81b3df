"""Passage times, committors, currents and entropy production: given the true equation, and from fits."""

import dataclasses
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.special import erfi, i0

import jaxsde
from jaxsde._api.base_fit import estimate_of
from jaxsde._dynamics import crossings
from jaxsde._functions.noise_field import ShapedNoise
from tests.fits import stored
from tests.support import QUICK, as_study, double_well


def true_fit(drift, sigma, start, steps=20_000, **options):
    """A fit that is the true equation. Its data only mark out the range."""
    sigma = np.atleast_2d(sigma)
    x = jaxsde.simulate(drift, sigma, start, dt=0.05, steps=steps, substeps=5)
    model = jaxsde.Model(known_drift=drift, centers=4)
    estimate = estimate_of(jaxsde.fit_map(x, 0.05, model=model, max_steps=2, **options))
    known_part_alone = replace(estimate.drift, coefficients=np.zeros_like(estimate.drift.coefficients))
    return jaxsde.MapFit(replace(estimate, drift=known_part_alone, noise=ShapedNoise((sigma @ sigma.T)[None, None])))


def exact_passage_time(potential, variance, start, end):
    grid = np.linspace(-4, end, 40_001)
    behind = cumulative_trapezoid(np.exp(-2 * potential(grid) / variance), grid, initial=0)
    return np.trapezoid((2 / variance * np.exp(2 * potential(grid) / variance) * behind) * (grid > start), grid)


WELL_TIME = exact_passage_time(lambda x: x**4 - 2 * x**2, 1.0, -1.0, 1.0)
TURN = np.array([[0.8, -0.6], [0.6, 0.8]])


def test_one_dimension():
    fit, points = true_fit(double_well, 1.0, 1.0), np.linspace(-1.2, 1.2, 9)
    assert fit.passage_time(-1, 1) == pytest.approx(WELL_TIME, rel=1e-3)
    assert fit.passage_time(1, -1) == pytest.approx(WELL_TIME, rel=1e-3) and fit.passage_time(1, 1) == 0
    assert not fit.current(points).any() and not fit.entropy_production().any()
    chances = (erfi(np.clip(points, -0.5, 1)) - erfi(-0.5)) / (erfi(1) - erfi(-0.5))
    linear = true_fit(jnp.negative, 1.0, 0.0)
    np.testing.assert_allclose(linear.committor(points, -0.5, 1)[0, 0], chances, atol=1e-4)
    np.testing.assert_allclose(linear.committor(points, 1, -0.5)[0, 0], 1 - chances, atol=1e-4)


def test_a_circle():
    fit = true_fit(lambda x: 0.7 + 0 * x, 1.0, 0.0, periods=2 * np.pi)
    assert fit.current([1.0]) == pytest.approx(0.7 / 2 / np.pi) and fit.entropy_production() == pytest.approx(0.98)
    ahead = np.expm1(-1.4 * 4) / np.expm1(-1.4 * 2 * np.pi)
    assert fit.passage_time(4, 0) == pytest.approx((2 * np.pi * ahead - 4) / 0.7, rel=1e-3)
    assert fit.committor([4.0], 1, 0) == pytest.approx(np.expm1(-1.4 * 3) / np.expm1(-1.4 * (2 * np.pi - 1)), rel=1e-3)
    # A tilted washboard, by Stratonovich's formula.
    lags = np.linspace(0, 2 * np.pi, 4001)
    speed = np.pi * -np.expm1(-2 * np.pi) / np.trapezoid(np.exp(-lags) * i0(4 * np.sin(lags / 2)), lags) / np.pi / 2
    washboard = true_fit(lambda x: 0.5 - jnp.sin(x), 1.0, 0.0, periods=2 * np.pi)
    assert washboard.entropy_production() == pytest.approx(speed, rel=1e-3)


@pytest.mark.study
def test_two_dimensions_with_an_oblique_boundary():
    """A double well beside a linear coordinate, mixed so that the noise is correlated."""
    mixing = TURN @ np.diag([1.0, 0.5]) @ np.array([[1, 0.4], [0, 1]])
    back = np.linalg.inv(mixing)

    def drift(x):
        u = back @ x
        return mixing @ jnp.array([double_well(u[0]), -u[1]])

    fit, along = true_fit(drift, mixing, mixing[:, 0]), np.linspace(-0.7, 0.7, 5)
    low, high = (lambda x: back[0] @ x < -1), (lambda x: back[0] @ x > 1)
    assert fit.passage_time(-mixing[:, 0], high) == pytest.approx(WELL_TIME, rel=0.01)
    grid = np.linspace(-1, 1, 2001)
    scale = cumulative_trapezoid(np.exp(2 * grid**4 - 4 * grid**2), grid, initial=0)
    chances = fit.committor(np.outer(along, mixing[:, 0]), low, high)[0, 0]
    np.testing.assert_allclose(chances, np.interp(along, grid, scale / scale[-1]), atol=0.003)
    assert fit.entropy_production() < 1e-3


def rotating_flow(dim):
    flow = -np.eye(dim)
    flow[0, 1], flow[1, 0] = -2, 2
    return lambda x: flow @ x


@pytest.mark.parametrize(("dim", "error"), [(2, 0.01), as_study(3, 0.01)])
def test_a_rotating_flow(dim, error):
    fit, points = true_fit(rotating_flow(dim), np.eye(dim), np.zeros(dim)), np.eye(dim)[:2] * 0.7
    assert fit.entropy_production() == pytest.approx(8, rel=error)
    exact = np.exp(-0.49) / np.pi ** (dim / 2) * (rotating_flow(dim)(points.T).T + points)
    np.testing.assert_allclose(fit.current(points), exact, atol=(0.01 if dim == 2 else 0.15) * np.abs(exact).max())


@pytest.mark.study
def test_three_dimensions_by_simulation():
    fit = true_fit(jnp.negative, np.eye(3), np.zeros(3))
    exact = exact_passage_time(lambda x: x**2 / 2, 1.0, 0.0, 1.0)
    assert fit.passage_time(np.zeros(3), lambda x: x[0] > 1) == pytest.approx(exact, rel=0.02)
    chance = fit.committor(np.zeros((1, 3)), lambda x: x[0] < -0.5, lambda x: x[0] > 1)
    assert chance == pytest.approx(erfi(0.5) / (erfi(1) + erfi(0.5)), abs=0.015)


def test_a_fit_of_the_double_well(default_fit):
    times, summary = default_fit.passage_time(-1, 1), default_fit.summary()
    assert times.shape == (4, 1000) and np.quantile(times, 0.005) < WELL_TIME < np.quantile(times, 0.995)
    there, back = summary.transitions
    assert there.start == back.end == pytest.approx((-1,), abs=0.1) and there.probability > 0.99
    assert there.time.lower < there.counted_time < there.time.upper and abs(there.crossings - back.crossings) <= 1
    assert there.barrier.value == pytest.approx(2, abs=0.7) and "escape" not in str(summary)
    slow = dataclasses.replace(there, counted_time=3 * there.time.value)
    # A mean of 3 waits can be out by a factor of 3, and one of 30 cannot.
    assert there.agrees and [dataclasses.replace(slow, crossings=n).agrees for n in (3, 30)] == [True, False]
    exact = there.time._replace(lower=there.time.value, upper=there.time.value)
    assert dataclasses.replace(there, time=exact, counted_time=1.06 * exact.value, crossings=20_000).agrees


def test_a_fit_of_a_rotating_flow(plane_fit):
    rates, noise = plane_fit.entropy_production(), np.array([[1.0, 0.3], [0.3, 0.34]]) / 2
    flow = np.array([[-1.0, 1.5], [-1.5, -1.0]])
    covariance = np.linalg.solve(np.kron(flow, np.eye(2)) + np.kron(np.eye(2), flow), -2 * noise.ravel()).reshape(2, 2)
    velocity = flow + noise @ np.linalg.inv(covariance)
    exact = np.trace(velocity.T @ np.linalg.inv(noise) @ velocity @ covariance)
    assert np.quantile(rates, 0.01) < exact < np.quantile(rates, 0.99) and "show a current" in str(plane_fit)


@pytest.mark.study
def test_equilibrium_shows_no_current():
    fit = jaxsde.fit(jaxsde.simulate(jnp.negative, 1.0, [0.0, 0.0], dt=0.05, steps=2000), 0.05, **QUICK)
    assert np.median(fit.entropy_production()) < 0.03 * 8 and "show no current" in str(fit)


def test_refusals(default_fit, plane_fit):
    for call, message in [
        (lambda: default_fit.passage_time(0, lambda x: x > 1), "a level"),
        (lambda: default_fit.passage_time([0, 0.5], 1), "one state"),
        (lambda: default_fit.committor([0.0], 1, 1), "same level"),
        (lambda: plane_fit.passage_time([0, 0], 1.0), "function of one state"),
        (lambda: plane_fit.passage_time([0, 0], lambda x: x[0] > 50), "outside the data"),
        (lambda: plane_fit.passage_time([0, 0], lambda x: x[0] - 1), "true or false"),
        (lambda: plane_fit.committor([[0, 0]], lambda x: x[0] > 0.5, lambda x: x[0] > 1), "overlap"),
    ]:
        with pytest.raises(jaxsde.InputError, match=message):
            call()
    with pytest.warns(jaxsde.DataWarning, match="extrapolation"):
        default_fit.passage_time(1, 2.5)


@pytest.mark.study
def test_wells_that_come_and_go_are_timed_as_the_record_was_driven(monkeypatch):
    monkeypatch.setattr(crossings, "BRIEF_BUDGET", crossings.BRIEF_BUDGET._replace(draws=16, walkers=12))
    summary = stored("tilted").summary()
    assert [point.kind for point in summary.fixed_points] == ["stable"]
    there, back = summary.transitions
    assert there.start + there.end == pytest.approx((-1, 1), abs=0.15) and there.share == 0.5
    assert there.barrier.value == pytest.approx(2, abs=0.8)
    assert back.time.value > 2 * there.time.value  # half the time it cannot leave
    assert [there.time.value, back.time.value] == pytest.approx([there.counted_time, back.counted_time], rel=0.4)
