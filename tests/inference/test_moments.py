import jax
import numpy as np
import pytest

import jaxsde
from jaxsde._data.objects import as_series
from jaxsde._inference.moments import find_moments, unless_too_wide
from jaxsde._planning.plan import make_plan
from tests.support import paper_model


@pytest.fixture(scope="module")
def job(well):
    return make_plan(as_series(well, 0.05), paper_model(jaxsde.priors.Horseshoe())).drift.job


@pytest.mark.parametrize("name", ["well", "plane"])
def test_the_moments_give_the_direct_product(x64, request, name):
    model = jaxsde.Model(jaxsde.kernels.Gaussian(2.0))
    job = make_plan(as_series(request.getfixturevalue(name), 0.05), model).drift.job
    system = jax.tree.map(lambda stack: stack[0], job.design.systems)
    local = np.abs(np.random.default_rng(0).standard_cauchy(job.start.local.shape))
    direct = system.prior_covariance(local)[0]
    assert job.design.moments is not None
    quick = system.prior_covariance(local, job.design.moments)[0]
    np.testing.assert_allclose(quick, direct, rtol=0, atol=1e-13 * np.trace(direct))


def test_only_a_chain_whose_prior_dwarfs_the_noise_takes_the_direct_product(x64):
    def choose(signal):
        return unless_too_wide(np.ones((1, 1, 1)), lambda local: local[None, None], np.full(1, 2.0), signal)

    np.testing.assert_array_equal(jax.jit(jax.vmap(choose))(np.array([1e8, 1e10])).ravel(), [1, 2])


def test_a_prior_far_too_wide_is_sampled_as_without_the_moments(x64, job):
    local = np.random.default_rng(2).exponential(size=len(job.start.local))
    start = job.start._replace(local=local, tau2=np.array(1e13))
    (state, info), (direct, _) = (
        jax.jit(job.sampler.step)(jax.random.key(0), design, start)
        for design in (job.design, job.design._replace(moments=None))
    )
    assert info.resolved
    np.testing.assert_allclose(state.noise_cov, direct.noise_cov, rtol=1e-6)


@pytest.mark.study
def test_a_sweep_and_its_gradient_are_those_of_the_direct_product(x64, job):
    def total(local, design):
        state = jax.tree.map(jax.numpy.asarray, job.start)._replace(local=local)
        weights = job.sampler.step(jax.random.key(0), design, state)[0].weights
        return design.to_coefficients[0, 0] @ weights[:, 0]

    local = np.random.default_rng(1).exponential(size=len(job.start.local))
    (value, slope), (direct, direct_slope) = (
        jax.jit(jax.value_and_grad(total))(local, design) for design in (job.design, job.design._replace(moments=None))
    )
    assert job.design.moments is not None
    np.testing.assert_allclose(value, direct, rtol=1e-7)
    np.testing.assert_allclose(slope, direct_slope, atol=1e-6 * np.abs(direct_slope).max())


def test_rough_loadings_have_no_moments():
    assert find_moments(np.random.default_rng(0).normal(size=(16, 1000))) is None
