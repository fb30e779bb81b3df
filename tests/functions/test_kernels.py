import numpy as np
import pytest
from scipy.special import gamma, kv

from jaxsde import kernels
from jaxsde._functions.expansion import gram_factor

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_matern_matches_its_bessel_form(nu):
    x, y = RANDOM.normal(size=(5, 2)), RANDOM.normal(size=(4, 2))
    s = np.sqrt(2 * nu) * np.linalg.norm((x[:, None] - y) / [0.5, 2.0], axis=2)
    np.testing.assert_allclose(kernels.Matern((0.5, 2.0), nu)(x, y), 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s))


def test_the_factor_reproduces_the_kernel_away_from_the_data_too(well):
    centers, points = well[:, None], np.linspace(-4, 4, 30)[:, None]
    factor, features = gram_factor(kernels.Gaussian(), centers, np.zeros(1), 100)
    assert factor.complete and len(factor.pivots) < 20
    np.testing.assert_allclose(features(points) @ factor.loading.T, kernels.Gaussian()(points, centers), atol=1e-6)
