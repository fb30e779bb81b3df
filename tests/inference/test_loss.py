import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.stats import multivariate_normal

import jaxsde
from jaxsde import kernels, penalties
from tests.inference.dense_twin import gaussian_blocks
from tests.support import as_study

RANDOM = np.random.default_rng(0)
PATH, WEIGHTS = RANDOM.normal(size=(13, 2)), RANDOM.normal(size=(12, 2))
NOISE = np.array([[1.0, 0.3], [0.3, 0.5]])


def shape(x):
    return jnp.array([[1 + x[0] ** 2, 0.0], [0.2, 1.0]])


def test_the_likelihood_is_the_product_of_euler_densities(x64):
    drift = (gaussian_blocks(PATH[:-1], PATH[:-1]) @ WEIGHTS.ravel()).reshape(12, 2)
    expected = sum(
        multivariate_normal.logpdf(after, before + 0.1 * b, 0.1 * shape(before) @ NOISE @ shape(before).T)
        for before, after, b in zip(PATH[:-1], PATH[1:], drift, strict=True)
    )
    assert jaxsde.log_likelihood(WEIGHTS, NOISE, PATH, 0.1, kernel=kernels.Gaussian(), shape=shape) == pytest.approx(
        expected
    )
    pure = jaxsde.sampler(PATH, 0.1, model=jaxsde.Model(noise=jaxsde.noise.Parametric(shape=shape)))
    state = pure.init(jax.random.key(0))._replace(weights=WEIGHTS, noise_cov=NOISE)
    assert pure.log_likelihood(state) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("kernel", "penalty"),
    [
        (kernels.Gaussian((0.8, 1.3)), penalties.Ridge(0.7)),
        (kernels.Matern(0.9, nu=1.5), penalties.StudentT()),
        as_study(kernels.Matern(0.9, nu=0.5), penalties.GroupLasso()),
        as_study(kernels.Separable(kernels.Matern(1.1), (1.0, 2.0)), penalties.Seminorm(free=np.zeros((1, 2)))),
    ],
)
def test_gradients_match_finite_differences_in_every_input(x64, kernel, penalty):
    flat, unravel = ravel_pytree((WEIGHTS, np.linalg.cholesky(NOISE), PATH, 0.1, kernel))

    @jax.jit
    def loss(flat):
        weights, root, path, dt, kernel = unravel(flat)
        return jaxsde.loss(weights, root @ root.T, path, dt, kernel=kernel, penalty=penalty, shape=shape)

    steps = 1e-6 * np.eye(len(flat))
    numerical = np.array([loss(flat + step) - loss(flat - step) for step in steps]) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(flat), numerical, rtol=1e-5, atol=1e-5)


def test_a_gap_reaches_neither_the_loss_nor_its_gradient(x64):
    path, options = PATH.copy(), {"kernel": kernels.Gaussian(), "centers": PATH[:-1]}
    path[5, 1] = np.nan
    value, gradient = jax.jit(jax.value_and_grad(jaxsde.log_likelihood, 2))(WEIGHTS, NOISE, path, 0.1, **options)
    either_side = [jax.jit(jaxsde.log_likelihood)(WEIGHTS, NOISE, run, 0.1, **options) for run in (PATH[:5], PATH[6:])]
    assert value == pytest.approx(sum(either_side))
    assert np.isfinite(gradient).all()


def test_the_loss_maps_over_penalties():
    def loss(strength):
        return jaxsde.loss(WEIGHTS, 1.0, PATH, 0.1, kernel=kernels.Gaussian(), penalty=penalties.Lasso(strength))

    values = jax.jit(jax.vmap(loss))(jnp.array([1.0, 2.0]))
    assert values[1] - values[0] == pytest.approx(np.abs(WEIGHTS).sum(), rel=1e-3)


@pytest.mark.parametrize("filler", [np.nan, 0.0])
def test_padded_paths_have_the_gradient_of_their_real_steps(x64, filler):
    def loss(weights, noise_cov, path, dt):
        options = {"kernel": kernels.Gaussian(), "penalty": penalties.Ridge(), "centers": PATH[:-1]}
        return jaxsde.loss(weights, noise_cov, path, dt, **options)

    gradient, real = jax.jit(jax.grad(loss, (0, 1, 2, 3))), np.arange(13) < 8
    padded = gradient(WEIGHTS, NOISE, np.where(real[:, None], PATH, np.nan), np.where(real[1:], 0.1, filler))
    for actual, expected in zip(padded, gradient(WEIGHTS, NOISE, PATH[:8], np.full(7, 0.1)), strict=True):
        np.testing.assert_allclose(actual[: len(expected)], expected)
        assert not np.any(actual[len(expected) :])
    assert np.isfinite(ravel_pytree(gradient(WEIGHTS, NOISE, np.nan * PATH, np.full(12, filler)))[0]).all()


@pytest.mark.parametrize(
    "penalty",
    [
        penalties.Ridge(0.7),
        penalties.Lasso(0.3),
        penalties.StudentT(3.0, (2.0, 0.5)),
        penalties.Seminorm(0.5, free=np.full((1, 2), 0.2)),
        penalties.Custom(jnp.sum),
    ],
    ids=lambda penalty: type(penalty).__name__,
)
def test_a_penalty_passes_through_jit_and_grad(x64, penalty):
    def loss(penalty):
        return jaxsde.loss(WEIGHTS, NOISE, PATH, 0.1, kernel=kernels.Gaussian(), penalty=penalty)

    value_and_gradient, (flat, unravel) = jax.jit(jax.value_and_grad(loss)), ravel_pytree(penalty)
    numerical = [
        value_and_gradient(unravel(flat + h))[0] - value_and_gradient(unravel(flat - h))[0]
        for h in 1e-6 * np.eye(len(flat))
    ]
    value, gradient = value_and_gradient(penalty)
    assert np.isfinite(value) and type(gradient) is type(penalty)
    np.testing.assert_allclose(ravel_pytree(gradient)[0], np.array(numerical) / 2e-6, rtol=1e-5)


def test_the_t_penalty_can_be_built_from_a_traced_df(x64):
    def loss(df):
        return jaxsde.loss(WEIGHTS, NOISE, PATH, 0.1, kernel=kernels.Gaussian(), penalty=penalties.StudentT(df))

    assert jax.jit(jax.grad(loss))(3.0) == pytest.approx(np.log1p(np.sum(WEIGHTS**2, axis=1) / 4).sum() / 2)
