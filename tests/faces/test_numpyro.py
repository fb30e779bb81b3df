from functools import partial

import jax
import numpy as np
import numpyro
import optax
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide

import jaxsde
from jaxsde._support.arviz_import import import_arviz
from jaxsde.numpyro import GibbsKernel, model_function
from tests.support import largest_z, paper_model

POINTS = np.array([-1.0, 0.8])
LIGHT_TAILS = jaxsde.priors.Horseshoe(local_tail=5, local_peak=5, global_tail=6, global_peak=4, global_rate=8.0)


def samples(kernel, draws, method="vectorized", chains=2, **options):
    mcmc = MCMC(kernel, num_warmup=300, num_samples=draws, num_chains=chains, chain_method=method, progress_bar=False)
    mcmc.run(jax.random.key(0), **options)
    return mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields()


@pytest.mark.parametrize("prior", [jaxsde.priors.StudentT(6, 2.0), LIGHT_TAILS], ids=["t", "horseshoe"])
@pytest.mark.study
def test_nuts_and_gibbs_agree(x64, well, prior):
    options = {"x": well[:32:2], "dt": 0.1, "model": paper_model(prior), "points": POINTS}
    reference = NUTS(model_function(**options), target_accept_prob=0.95)
    nuts, extra = samples(reference, 2000, "sequential", chains=1, extra_fields=("diverging",))
    gibbs, extra_gibbs = samples(GibbsKernel(**options), 3000)
    assert not extra["diverging"].any() and extra_gibbs["resolved"].all()
    for name in {"drift", "noise_cov", "tau2"} & set(gibbs):
        assert largest_z(np.asarray(nuts[name]), np.asarray(gibbs[name])) < 4


@pytest.mark.study
def test_sequential_chains(x64, well, horseshoe_fit):
    draws_by_site = samples(GibbsKernel(well, 0.05, model=horseshoe_fit.model, points=POINTS), 500, "sequential")[0]
    assert draws_by_site["beta"].shape == (2, 500, 1600, 1)
    assert largest_z(np.asarray(draws_by_site["drift"]), horseshoe_fit.drift_draws(POINTS)) < 4


@pytest.mark.study
def test_svi_inside_a_larger_model(x64, well):
    sde = model_function(well[:100], 0.05, model=paper_model(jaxsde.priors.Normal(0.5)))

    def larger():
        at_zero = numpyro.deterministic("at_zero", sde()([0.0])[0, 0])
        numpyro.sample("gauge", numpyro.distributions.Normal(at_zero, 0.05), obs=2.0)

    guide = autoguide.AutoNormal(larger, init_scale=0.01)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 1500))
    result = SVI(larger, guide, optimizer, Trace_ELBO()).run(jax.random.key(0), 1500, progress_bar=False)
    draws_by_site = guide.sample_posterior(jax.random.key(1), result.params, sample_shape=(200,))
    assert draws_by_site["at_zero"].mean() == pytest.approx(2, abs=0.1)


def test_discrete_parts_are_refused(well):
    with pytest.raises(jaxsde.InputError, match="discrete"):
        model_function(well, 0.05, model=paper_model(trend=jaxsde.trends.Polynomial()))


@pytest.mark.study
def test_a_failed_chain_never_looks_like_an_answer(well):
    kernel = GibbsKernel(well, 0.05, model=paper_model(jaxsde.priors.StudentT(df=5, scale=1e8)), points=POINTS)
    with pytest.warns(jaxsde.ConvergenceWarning, match="enable_x64"):
        draws_by_site, extra = samples(kernel, 20)
        jax.effects_barrier()
    assert all(np.isnan(site).all() for site in draws_by_site.values()) and not extra["resolved"].any()


def test_the_chains_start_at_init_params(x64, well):
    kernel, keys = GibbsKernel(well[:100], 0.05, model=paper_model()), jax.random.split(jax.random.key(0))
    start = {"beta": np.full((2, 99, 1), 30.0), "noise_cov": np.array([[[7.0]], [[9.0]]])}
    plain, started = (
        jax.jit(lambda init_params: kernel.init(keys, 0, init_params, (), {}))(init_params)
        for init_params in (None, start)
    )
    for name, value in start.items():
        np.testing.assert_array_equal(started.z[name], value)
    assert (started.inner.local > 100 * plain.inner.local).all()  # the first sweep feels β through these
    with pytest.raises(jaxsde.InputError, match=r"\(99, 1\)"):
        kernel.init(keys[0], 0, {"beta": np.zeros(3)}, (), {})
    with pytest.warns(UserWarning, match="cannot set betas"):
        jax.eval_shape(lambda: kernel.init(keys[0], 0, {"betas": 0.0}, (), {}))


def test_periods_and_stride_reach_the_kernel_and_the_model(x64, well):
    options = {"model": paper_model(), "periods": 5.0, "stride": 2, "points": [0.3, 5.3]}
    kernel = GibbsKernel(well[:101], 0.05, **options)
    state = jax.jit(lambda key: kernel.init(key, 0, {"beta": np.ones((50, 1))}, (), {}))(jax.random.key(0))
    model = numpyro.handlers.seed(model_function(well[:101], 0.05, **options), 0)
    for drift in (state.z["drift"], jax.jit(lambda: numpyro.handlers.trace(model).get_trace()["drift"]["value"])()):
        assert drift[0, 0] == pytest.approx(drift[1, 0]) and drift[0, 0]


@pytest.mark.parametrize("shape", [None, lambda x: 1 + x**2], ids=["scalar", "diagonal"])
def test_each_increment_has_its_own_term(x64, plane, shape):
    model = jaxsde.Model(prior=jaxsde.priors.Normal(), noise=jaxsde.noise.Parametric(shape=shape))
    random = np.random.default_rng(0)
    draws_by_site = {"white": random.normal(size=(1, 30, 2)), "noise_cov": np.array([[[1.0, 0.3], [0.3, 0.5]]])}
    terms, total = (
        jax.jit(
            partial(numpyro.infer.log_likelihood, model_function(plane[:31], 0.05, model=model, pointwise=pointwise))
        )(draws_by_site)["increments"]
        for pointwise in (None, False)
    )
    options = {"kernel": model.kernel, "centers": plane[:30], "shape": shape}
    seventh = jax.jit(partial(jaxsde.log_likelihood, **options))(
        draws_by_site["white"][0], draws_by_site["noise_cov"][0], plane[7:9], 0.05
    )
    assert terms.shape == (1, 30) and terms[0, 7] == pytest.approx(seventh) and terms.sum() == pytest.approx(total[0])


@pytest.mark.study
@pytest.mark.filterwarnings("ignore")
def test_loo_sees_every_increment(x64, well):
    az = import_arviz()
    model = model_function(well[:41], 0.05, model=paper_model(jaxsde.priors.Normal(0.5)))
    mcmc = MCMC(NUTS(model), num_warmup=100, num_samples=200, progress_bar=False)
    mcmc.run(jax.random.key(0))
    assert az.loo(az.from_numpyro(mcmc, log_likelihood=True)).n_data_points == 40
