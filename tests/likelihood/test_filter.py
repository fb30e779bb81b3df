"""The filter's likelihood against references that share no code with it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm, t

import jaxsde
from jaxsde._likelihood.statespace import step, traced_grid
from jaxsde._model.effects.composition import form_of
from jaxsde.effects import Blur, HeavyErrors, Inertia, MeasurementNoise, Memory
from tests.likelihood.references import grid_log_densities, linear_law
from tests.support import as_study, double_well

pytestmark = pytest.mark.usefixtures("x64")
KERNEL, DT, START = jaxsde.kernels.Gaussian(1.0), 0.1, 40
FLOW = np.array([[-1.0, 0.8], [-0.6, -1.5]])
NOISE = np.array([[1.0, 0.2], [0.2, 0.5]])


def filtered(drift, noise_cov, y, dt, effects, substeps=8, **options):
    """The log-likelihood of the later readings given the first few, in which the filter's own prior cancels."""
    dim = y.shape[1]
    state_size = 2 * dim if Inertia() in effects else dim
    options |= {"centers": np.zeros((1, state_size)), "known_drift": drift, "substeps": substeps}
    early = np.where(np.arange(len(y))[:, None] < START, y, np.nan)
    totals = jax.vmap(
        lambda y: jaxsde.log_likelihood(np.zeros((1, dim)), noise_cov, y, dt, kernel=KERNEL, effects=effects, **options)
    )(np.stack([y, early]))
    return float(totals[0] - totals[1])


def normal_density(y, covariance):
    def log_density(used):
        return multivariate_normal(cov=covariance[np.ix_(used, used)]).logpdf(y.ravel()[used])

    observed = np.flatnonzero(~np.isnan(y))
    return log_density(observed) - log_density(observed[observed < START * y.shape[1]])


BARS = np.random.default_rng(0).uniform(0.1, 0.3, (120, 2))
SPRING = np.hstack([2 * FLOW.T @ -FLOW, -2 * np.eye(2)])
LINEAR = {
    "noise": (FLOW, {"sd": np.array([0.2, 0.1])}, [MeasurementNoise([0.2, 0.1])]),
    "error bars": (FLOW, {"sd": BARS}, [MeasurementNoise(BARS)]),
    "blur": (FLOW, {"exposure": 0.7 * DT}, [Blur(0.7)]),
    "memory": (FLOW, {"memory": (0.3, 2.0)}, [Memory(0.3, 2.0)]),
    "inertia": (SPRING, {}, [Inertia()]),
    "all": (
        SPRING,
        {"sd": 0.02, "exposure": DT, "memory": (0.3, 2.0)},
        [Inertia(), MeasurementNoise(0.02), Blur(1.0), Memory(0.3, 2.0)],
    ),
}


def linear_gap(name):
    """In log-likelihood a reading, at uneven times, with a gap and with rows that lack one coordinate."""
    (flow, options, effects), random = LINEAR[name], np.random.default_rng(1)
    steps = DT * random.choice([1, 1, 1, 1.5], 119)
    covariance = linear_law(flow, NOISE, np.append(0, np.cumsum(steps)), **options)
    y = (np.linalg.cholesky(covariance) @ random.normal(size=240)).reshape(-1, 2)
    y[60:62], y[70, 0], y[90:93, 1] = np.nan, np.nan, np.nan
    return abs(filtered(lambda z: flow @ z, NOISE, y, steps, effects) - normal_density(y, covariance)) / 80


@pytest.mark.parametrize("name", [as_study(name) if name == "all" else name for name in LINEAR])
def test_the_filter_is_the_closed_form_on_linear_models(name, monkeypatch):
    # An unseen velocity starts from the mean and sd of the data, which must be the same for both terms of `filtered`.
    monkeypatch.setattr(traced_grid, "_mean_and_sd", lambda values, is_present: (jnp.zeros(2), jnp.ones(2)))
    assert linear_gap(name) < 1e-5


NONLINEAR = {
    "well": (double_well, lambda x: 1 + 0 * x),
    "multiplicative": (lambda x: x - x**3, lambda x: 0.5 + 0.25 * x**2),
}


def grid_gap(name, errors, effects):
    """In log-likelihood a reading, where the errors have the law `errors`."""
    drift, variance = NONLINEAR[name]
    x = jaxsde.simulate(drift, lambda x: jnp.sqrt(variance(x)), 1.0, dt=0.05, steps=2000, seed=3)
    y = x + errors.rvs(x.shape, random_state=np.random.default_rng(3))
    by_filter = filtered(drift, 1.0, y, 0.05, effects, 2, shape=lambda x: jnp.sqrt(variance(x[0])))
    return abs(by_filter - grid_log_densities(drift, variance, y[:, 0], 0.05, errors.pdf)[START:].sum()) / len(y)


@pytest.mark.parametrize("name", NONLINEAR)
@pytest.mark.study
def test_the_filter_is_near_an_exact_filter_on_a_grid(name):
    assert grid_gap(name, norm(scale=0.2), [MeasurementNoise(0.2)]) < 5e-3


@pytest.mark.study
def test_a_planted_error_shows_against_both_references(monkeypatch):
    honest = step.log_likelihood

    def with_sd_for_variance(model, substeps):
        form = replace(model.form, error_variance=jnp.sqrt(model.form.error_variance))
        return honest(replace(model, form=form), substeps)

    monkeypatch.setattr(step, "log_likelihood", with_sd_for_variance)
    assert linear_gap("noise") > 0.1 and grid_gap("well", norm(scale=0.2), [MeasurementNoise(0.2)]) > 0.1


@pytest.mark.parametrize("df", [as_study(1.0), 3.0, as_study(10.0)])
def test_heavy_errors_are_near_an_exact_filter_on_a_grid(df):
    assert grid_gap("well", t(df, scale=0.15), [MeasurementNoise(0.15), HeavyErrors(df)]) < 0.01


@pytest.mark.study
def test_the_wrong_degrees_of_freedom_show_against_that_filter():
    assert grid_gap("well", t(3, scale=0.15), [MeasurementNoise(0.15), HeavyErrors(10.0)]) > 0.03


def mixture_log_density(errors, df):
    factors, probabilities = form_of([HeavyErrors()], {"heavy_errors": {"df": np.array(df)}}, 1).error_mixture
    return np.log(norm.pdf(errors[:, None], scale=np.sqrt(factors)) @ probabilities)


@pytest.mark.parametrize("df", [1.0, 1.5, 2.0, 3.0, 5.0, 10.0, 30.0])
def test_the_mixture_of_normals_is_students_t(df):
    errors = t.ppf(0.5 + (np.arange(5000) + 0.5) / 10_000, df)  # out to one error in ten thousand
    log_ratios = t.logpdf(errors, df) - mixture_log_density(errors, df)
    tolerance = 0.001 + 0.25 / df**2  # out to one in a hundred
    assert abs(log_ratios.mean()) < 0.001
    assert np.abs(log_ratios[:-50]).max() < tolerance
    assert np.abs(log_ratios).max() < 2 / df
    assert np.abs(t.logpdf(errors, df) - mixture_log_density(errors, 1.5 * df))[:-50].max() > tolerance
