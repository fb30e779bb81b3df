import jax
import numpy as np
import numpyro
import optax
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide

import jaxsde
from jaxsde.numpyro import GibbsKernel, model_function
from tests.support import largest_z, paper_model

POINTS = np.array([-1.0, 0.8])
LIGHT_TAILS = jaxsde.priors.Horseshoe(local_tail=5, local_peak=5, global_tail=6, global_peak=4, global_rate=8.0)


def samples(kernel, draws, method="vectorized", chains=2, **options):
    mcmc = MCMC(kernel, num_warmup=300, num_samples=draws, num_chains=chains, chain_method=method, progress_bar=False)
    mcmc.run(jax.random.key(0), **options)
    return mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields()


@pytest.mark.parametrize("prior", [jaxsde.priors.StudentT(6, 2.0), LIGHT_TAILS], ids=["t", "horseshoe"])
def test_nuts_and_gibbs_agree(x64, well, prior):
    options = {"x": well[:32:2], "dt": 0.1, "model": paper_model(prior), "points": POINTS}
    reference = NUTS(model_function(**options), target_accept_prob=0.95)
    nuts, extra = samples(reference, 2000, "sequential", chains=1, extra_fields=("diverging",))
    gibbs, extra_gibbs = samples(GibbsKernel(**options), 3000)
    assert not extra["diverging"].any() and extra_gibbs["resolved"].all()
    for name in {"drift", "noise_cov", "tau2"} & set(gibbs):
        assert largest_z(np.asarray(nuts[name]), np.asarray(gibbs[name])) < 4


def test_sequential_chains(x64, well, horseshoe_fit):
    drawn = samples(GibbsKernel(well, 0.05, model=horseshoe_fit.model, points=POINTS), 500, "sequential")[0]
    assert drawn["beta"].shape == (2, 500, 1600, 1)
    assert largest_z(np.asarray(drawn["drift"]), horseshoe_fit.drift_draws(POINTS)) < 4


def test_svi_inside_a_larger_model(x64, well):
    sde = model_function(well[:100], 0.05, model=paper_model(jaxsde.priors.Normal(0.5)))

    def larger():
        at_zero = numpyro.deterministic("at_zero", sde()([0.0])[0, 0])
        numpyro.sample("gauge", numpyro.distributions.Normal(at_zero, 0.05), obs=2.0)

    guide, optimizer = (
        autoguide.AutoNormal(larger, init_scale=0.01),
        optax.adam(optax.cosine_decay_schedule(0.05, 1500)),
    )
    result = SVI(larger, guide, optimizer, Trace_ELBO()).run(jax.random.key(0), 1500, progress_bar=False)
    drawn = guide.sample_posterior(jax.random.key(1), result.params, sample_shape=(200,))
    assert drawn["at_zero"].mean() == pytest.approx(2, abs=0.1)


def test_discrete_parts_are_refused(well):
    with pytest.raises(jaxsde.InputError, match="discrete"):
        model_function(well, 0.05, model=paper_model(trend=jaxsde.trends.Polynomial()))
