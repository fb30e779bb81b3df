import jax
import numpy as np
import pytest

import jaxsde
from tests.support import as_study, largest_z, paper_model

POINTS = np.array([-1.0, 0.3, 1.2])


def run(sampler, draws):
    def chain(key):
        def step(state, key):
            state, info = sampler.step(key, state)
            return state, (sampler.drift(state, POINTS), sampler.diffusion(state, POINTS), info.resolved)

        return jax.lax.scan(step, sampler.init(key), jax.random.split(key, draws + 100))[1]

    return [np.asarray(chains)[:, 100:] for chains in jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 2))]


@pytest.mark.parametrize("name", ["horseshoe_fit", as_study("default_fit")])
def test_a_loop_of_ones_own_agrees_with_fit(x64, well, request, name):
    fit = request.getfixturevalue(name)
    drift, diffusion, resolved = run(jaxsde.sampler(well, 0.05, model=fit.model), 1000)
    assert resolved.all()
    assert largest_z(drift, fit.drift_draws(POINTS)) < 4
    np.testing.assert_allclose(diffusion.mean(axis=(0, 1)), fit.diffusion(POINTS), rtol=0.02)


def test_it_follows_the_callers_precision_and_never_sets_it(well, horseshoe_fit):
    drift, _, resolved = run(jaxsde.sampler(well, 0.05, model=paper_model()), 200)
    assert drift.dtype == np.float32 and resolved.all() and not jax.config.jax_enable_x64
    np.testing.assert_allclose(drift.mean(axis=(0, 1)), horseshoe_fit.drift(POINTS), atol=0.3)


def test_the_likelihood_can_be_differentiated(x64, well):
    sampler = jaxsde.sampler(well[:200], 0.05, model=paper_model())
    state = jax.jit(lambda key: sampler.step(key, sampler.init(key))[0])(jax.random.PRNGKey(0))
    gradient = jax.jit(jax.grad(lambda weights: sampler.log_likelihood(state._replace(weights=weights))))
    collapsed = gradient(state.weights)
    direct = jax.jit(jax.grad(jaxsde.log_likelihood))(
        state.weights, state.noise_cov, well[:200], 0.05, kernel=jaxsde.kernels.Gaussian()
    )
    np.testing.assert_allclose(collapsed, direct, atol=1e-7)
