import jax
import numpy as np
import pytest

import jaxsde
from jaxsde._data.arrays import as_series
from jaxsde._inference.moments import find_moments, through_moments
from jaxsde._running.plan import make_plan
from tests.support import paper_model


@pytest.fixture(scope="module")
def job(well):
    return make_plan(as_series(well, 0.05), paper_model(jaxsde.priors.Horseshoe())).jobs["drift"]


def test_each_chain_takes_the_moments_unless_its_prior_dwarfs_the_noise(x64, job):
    system = jax.tree.map(lambda stack: stack[0], job.design.systems)
    local = np.random.default_rng(0).standard_cauchy((2, system.loading.shape[1])) ** 2
    direct = np.einsum("am,cm,bm->cab", system.loading, local, system.loading)
    traces = np.einsum("caa->c", direct)

    def covariance(local, signal):
        return through_moments(job.design.moments, lambda local: -system.prior_covariance(local), local, signal)[0]

    quick, marked = jax.jit(jax.vmap(covariance))(local, np.array([1e8, 1e10]) / traces)
    np.testing.assert_allclose(quick, direct[0], rtol=0, atol=1e-14 * traces[0])
    np.testing.assert_allclose(np.diag(marked), -np.diag(direct[1]), rtol=1e-12)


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
