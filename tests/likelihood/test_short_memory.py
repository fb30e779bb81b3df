"""A traced memory's time cannot be refused, so the likelihood must be right however short it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde.effects import Memory

pytestmark = pytest.mark.usefixtures("x64")
DT, NOISE_VARIANCE = 0.1, 0.5
INCREMENTS = 0.4 * np.random.default_rng(0).normal(size=12)
PATH = np.append(0, np.cumsum(INCREMENTS))


def memory_sd(time):
    """Return an sd at which the memory moves the state about as much as the noise does, however short it is."""
    return np.sqrt(0.5 / time)


def closed_form(time, sd):
    """Return the log density of the increments of a Brownian motion plus an integrated Ornstein-Uhlenbeck process."""
    lags = np.abs(np.subtract.outer(np.arange(len(INCREMENTS)), np.arange(len(INCREMENTS))))
    faded = -jnp.expm1(-DT / time)
    variance = NOISE_VARIANCE * DT + 2 * sd**2 * time * (DT - time * faded)
    autocovariance = (sd * time * faded) ** 2 * jnp.exp(-np.maximum(lags - 1, 0) * DT / time)
    covariance = jnp.where(lags == 0, variance, autocovariance)
    return jax.scipy.stats.multivariate_normal.logpdf(INCREMENTS, np.zeros(len(INCREMENTS)), covariance)


def filtered(time, sd):
    """Return the filter's log density of the same path, which is padded as it would be for `vmap`."""
    path = np.append(PATH, [np.nan, np.nan])
    dt = np.append(np.full(len(INCREMENTS), DT), [np.nan, 0])
    options = {"kernel": jaxsde.kernels.Gaussian(), "centers": np.zeros(1), "effects": [Memory(time, sd)]}
    return jaxsde.log_likelihood(np.zeros(1), NOISE_VARIANCE, path, dt, **options)


@pytest.mark.study
def test_the_value_and_the_gradient_are_the_closed_form_at_any_time():
    times = np.array([0.3, 1e-2, 1e-3, 1e-5, 1e-9, 1e-30])  # only the first is one that the substeps can follow

    def at_each_time(function):
        return jax.jit(jax.vmap(jax.value_and_grad(function, (0, 1))))(times, memory_sd(times))

    for computed, expected in zip(*map(jax.tree.leaves, map(at_each_time, (filtered, closed_form))), strict=True):
        np.testing.assert_allclose(computed, expected, rtol=1e-3)
