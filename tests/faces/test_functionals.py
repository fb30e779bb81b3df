import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde import functionals, kernels, penalties
from tests.inference.dense_twin import gaussian_blocks

GRID = np.linspace(0.05, 0.95, 19)


def test_values_give_kernel_ridge_regression():
    x = np.random.default_rng(0).random((30, 1))
    y = np.column_stack([np.sin(5 * x), x**2])
    learned = functionals.learn(functionals.values(x), y, kernel=kernels.Gaussian(0.3), penalty=penalties.Ridge(0.1))
    weights = np.linalg.solve(gaussian_blocks(x, x, 0.3) + 0.1 * np.eye(30), y)
    np.testing.assert_allclose(learned(GRID), gaussian_blocks(GRID[:, None], x, 0.3) @ weights, atol=1e-7)


@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.3), kernels.Matern(0.8, nu=2.5)])
@pytest.mark.study
def test_derivatives_and_averages_together_recover_a_function(kernel):
    x, edges = np.linspace(0, 1, 15), np.linspace(0, 1, 4)
    observed = [functionals.derivatives(x), functionals.averages(edges[:-1], edges[1:])]
    y = np.concatenate([4 * np.cos(4 * x), -np.diff(np.cos(4 * edges)) / 4 / np.diff(edges)])
    learned = functionals.learn(observed, y, kernel=kernel, penalty=penalties.Ridge(1e-8))
    np.testing.assert_allclose(learned(GRID), np.sin(4 * GRID), atol=5e-3)
    np.testing.assert_allclose(learned.apply(functionals.derivatives(x)), y[:15], atol=1e-3)


@pytest.mark.study
def test_a_fredholm_solution_improves_with_the_data():
    """∫₀¹ exp(-|x - u|) sin πu du has a closed form."""
    errors = []
    for count in (25, 250, 2500):
        x = np.linspace(0, 1, count)
        exact = (2 * np.sin(np.pi * x) + np.pi * (np.exp(-x) + np.exp(x - 1))) / (1 + np.pi**2)
        y = exact + 0.01 * np.random.default_rng(1).normal(size=count)
        transform = functionals.fredholm(lambda x, u: jnp.exp(-jnp.abs(x - u)), x, 0.0, 1.0)
        learned = functionals.learn(transform, y, kernel=kernels.Gaussian(0.5), penalty=penalties.Ridge(1e-4))
        errors.append(np.sqrt(np.mean((learned(GRID) - np.sin(np.pi * GRID)) ** 2)))
    assert errors[0] > errors[1] > errors[2] and errors[2] < 0.015


@pytest.mark.study
def test_a_robust_loss_and_an_unpenalised_basis():
    x = np.linspace(0, 1, 60)
    y = 2 + 3 * x + 30 * (np.arange(60) % 20 == 7)
    options = {
        "kernel": kernels.Gaussian(0.3),
        "penalty": penalties.Ridge(100.0),
        "basis": lambda x: jnp.array([1.0, x[0]]),
    }
    robust = functionals.learn(functionals.values(x), y, loss=lambda fit, y: jnp.sqrt(1e-2 + (fit - y) ** 2), **options)
    assert robust.converged
    np.testing.assert_allclose(robust.basis_coefficients, [2, 3], atol=0.02)
    assert np.abs(functionals.learn(functionals.values(x), y, **options).basis_coefficients - [2, 3]).max() > 1


def test_bad_input():
    options = {"kernel": kernels.Matern(nu=0.5), "penalty": penalties.Ridge()}
    with pytest.raises(jaxsde.InputError, match="no derivative"):
        functionals.learn(functionals.derivatives(GRID), GRID, **options)
    with pytest.raises(jaxsde.InputError, match="each of the 19"):
        functionals.learn(functionals.values(GRID), GRID[1:], **options)
