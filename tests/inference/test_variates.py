import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsde._inference import variates
from jaxsde._inference.variates import Random


def draw(function, dtype=np.float64):
    return np.asarray(jax.jit(lambda key: function(Random(key, dtype)))(jax.random.key(5)))


@pytest.mark.parametrize("unroll", [False, True])
def test_threefry_is_jaxs_own(unroll):
    key = jax.random.key(7)
    ours = variates.threefry(jax.random.key_data(key), np.uint32(0), jnp.full(1, 11, jnp.uint32), unroll=unroll)
    np.testing.assert_array_equal(np.ravel(ours), jax.random.key_data(jax.random.fold_in(key, 11)))


def test_the_rational_functions_are_exact_to_rounding(x64):
    u = np.random.default_rng(0).random(10_000)
    x = np.concatenate([u, 1 + u * 1e-9, np.exp(1400 * u - 700)])
    np.testing.assert_allclose(jax.jit(variates.log)(x), np.log(x), rtol=1e-15)
    angle = 2 * np.pi * (u - 0.5)
    np.testing.assert_allclose(jax.jit(variates._on_circle)(1.0, u), [np.cos(angle), np.sin(angle)], atol=2e-15)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_normals(x64, dtype):
    values = draw(lambda random: random.normal(200_000), dtype)
    assert values.dtype == dtype
    assert stats.kstest(values, "norm").pvalue > 1e-3
    assert abs(np.corrcoef(values[:100_000] ** 2, values[100_000:] ** 2)[0, 1]) < 0.015


@pytest.mark.parametrize("alpha", [0.15, 0.5, 0.65, 1.0, 1.5, 2.3, 4.0, 801.0, 5e6])
def test_gammas(x64, alpha):
    assert stats.kstest(draw(lambda random: random.gamma(alpha, 200_000)), stats.gamma(alpha).cdf).pvalue > 1e-3


def test_inverse_wishart_matches_scipy(x64):
    scale = np.array([[2.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 3.0]])
    roots = draw(lambda random: random.inverse_wishart_root(5.0, jnp.tile(np.linalg.cholesky(scale), (30_000, 1, 1))))
    ours, theirs = roots @ roots.swapaxes(1, 2), stats.invwishart.rvs(5, scale, 30_000, random_state=0)
    for row, column in zip(*np.tril_indices(3), strict=True):
        assert stats.ks_2samp(ours[:, row, column], theirs[:, row, column]).pvalue > 1e-3


@pytest.mark.parametrize("size", [5, 101])
def test_categorical_inverts_the_distribution_function(x64, size):
    weights = np.random.default_rng(1).random(size) * (np.arange(size) % 3 > 0)
    u = np.random.default_rng(2).random(5000)
    picked = jax.vmap(variates.categorical, (0, None))(u, jnp.log(weights))
    np.testing.assert_array_equal(picked, np.searchsorted(np.cumsum(weights) / weights.sum(), u))
