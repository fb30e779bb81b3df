"""Under effects, a loop of one's own and both of NumPyro's routes draw what `fit` draws."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.infer import MCMC, NUTS
from scipy.stats import multivariate_normal

import jaxsde
from jaxsde._api.base_fit import estimate_of
from jaxsde._api.noise_given_drift import CovarianceLaw
from jaxsde._functions.noise_field import covariance_parameters
from jaxsde.numpyro import GibbsKernel, model_function
from tests.support import linear_path

pytestmark = pytest.mark.usefixtures("x64")
DT, POINTS = 0.05, np.array([-0.5, 0.5])
READINGS = linear_path(300, seed=0) + 0.2 * np.random.default_rng(1).normal(size=301)
EXPLICIT = jaxsde.Model(jaxsde.kernels.Gaussian(1.0), jaxsde.priors.Normal(0.2))
MODELS = {"explicit": EXPLICIT, "default": jaxsde.Model.default()}
OPTIONS = {"x": READINGS, "dt": DT, "effects": ["measurement_noise"]}


def summary(drift, variance):
    """The means, the sds and the correlation of the drift's slope and log σ², from draws (..., 2, 1) and (...)."""
    draws = np.stack([np.diff(drift, axis=-2).ravel(), np.log(variance).ravel()])
    return draws.mean(axis=1), draws.std(axis=1), np.corrcoef(draws)[0, 1]


@cache
def summary_of_fit(name):
    fit = jaxsde.fit(**OPTIONS, model=MODELS[name], chains=2, warmup=200, draws=1500, progress=False)
    return summary(fit.drift_draws(POINTS), estimate_of(fit).noise.draws(POINTS[:, None])[:, :, 0])


def assert_agrees_with_fit(name, drift, variance):
    (means, sds, correlation), (fit_means, fit_sds, fit_correlation) = summary(drift, variance), summary_of_fit(name)
    np.testing.assert_allclose((means - fit_means) / fit_sds, 0, atol=0.2)
    np.testing.assert_allclose(sds, fit_sds, rtol=0.12)
    assert fit_correlation < -0.2 and correlation == pytest.approx(fit_correlation, abs=0.1)


@pytest.mark.study
@pytest.mark.parametrize("name", MODELS)
def test_a_loop_of_ones_own_agrees_with_fit(name):
    sampler = jaxsde.sampler(**OPTIONS, model=MODELS[name])

    def sweep(state, key):
        state, info = sampler.step(key, state)
        return state, (sampler.drift(state, POINTS), sampler.diffusion(state, POINTS)[0], info.resolved)

    chain = jax.jit(lambda keys: jax.lax.scan(sweep, sampler.init(keys[0]), keys[1:])[1])
    drift, variance, resolved = chain(jax.random.split(jax.random.key(0), 6000))
    assert resolved.all()
    assert_agrees_with_fit(name, drift[200:], variance[200:])


@pytest.mark.study
@pytest.mark.parametrize("route", ["gibbs", "nuts"])
def test_numpyro_agrees_with_fit(route):
    options = OPTIONS | {"model": EXPLICIT, "points": POINTS}
    kernel = GibbsKernel(**options) if route == "gibbs" else NUTS(model_function(**options, pointwise=False))
    mcmc = MCMC(kernel, num_warmup=300, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    assert_agrees_with_fit("explicit", mcmc.get_samples()["drift"], mcmc.get_samples()["noise_cov"])


def test_the_samplers_likelihood_is_that_of_the_numpyro_model():
    sampler = jaxsde.sampler(**OPTIONS, model=EXPLICIT)
    white = np.random.default_rng(0).normal(size=(len(sampler.centers), 1))

    def of_model(numpyro_model, noise_cov):
        """The log density of the sites `increments` and `noise_cov`, and the weights."""
        substituted = numpyro.handlers.substitute(numpyro_model, {"white": white, "noise_cov": noise_cov})
        sites = numpyro.handlers.trace(substituted).get_trace()
        terms = (sites[name]["fn"].log_prob(sites[name]["value"]).sum() for name in ("increments", "noise_cov"))
        return sum(terms), sites["beta"]["value"]

    noise_cov = np.array([[1.3]])
    for pointwise in (True, False):
        numpyro_model = model_function(**OPTIONS, model=EXPLICIT, pointwise=pointwise)
        log_density, weights = jax.jit(of_model, static_argnums=0)(numpyro_model, noise_cov)
        state = jax.jit(sampler.init)(jax.random.key(0))._replace(weights=weights, noise_cov=noise_cov)
        assert float(jax.jit(sampler.log_likelihood)(state)) == pytest.approx(float(log_density))


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_the_density_of_a_covariance_has_its_jacobian(dim):
    random, (rows, columns) = np.random.default_rng(0), np.tril_indices(dim)
    law = CovarianceLaw(0.5 * random.normal(size=len(rows)), 0.3 * random.normal(size=(len(rows), len(rows))))
    covariance = jax.jit(law.draw)(jax.random.key(0))

    def parameters(entries):
        lower = jnp.zeros((dim, dim)).at[rows, columns].set(entries)
        return covariance_parameters(lower + jnp.tril(lower, -1).T)

    entries = covariance[rows, columns]
    expected = multivariate_normal.logpdf(jax.jit(parameters)(entries), law.mean, law.root @ law.root.T)
    expected += np.linalg.slogdet(jax.jit(jax.jacfwd(parameters))(entries))[1]
    assert float(jax.jit(law.log_density)(covariance)) == pytest.approx(expected)


@pytest.mark.study
@pytest.mark.parametrize(
    ("dim", "model", "effects"),
    [(2, EXPLICIT, ["measurement_noise"]), (1, MODELS["default"], [jaxsde.effects.Forcing(2.0)])],
    ids=["two dimensions", "drivers"],
)
def test_a_sweep_keeps_float32(dim, model, effects):
    readings = np.column_stack([READINGS, linear_path(300, seed=2)])[:, :dim]
    with jax.enable_x64(False):
        sampler = jaxsde.sampler(readings, DT, model=model, effects=effects)

        def chain(keys):
            state, _ = jax.lax.scan(lambda state, key: sampler.step(key, state), sampler.init(keys[0]), keys[1:])
            return sampler.diffusion(state, np.zeros((1, dim))), sampler.log_likelihood(state)

        diffusion, log_likelihood = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), (2, 100)))
    assert diffusion.dtype == log_likelihood.dtype == np.float32 and np.isfinite(log_likelihood).all()
    assert (np.abs(np.log(np.linalg.eigvalsh(diffusion))) < 1.5).all()
