import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsde
from jaxsde import kernels, penalties
from tests.inference.dense_twin import gaussian_blocks
from tests.support import QUICK, as_study, paper_model

GRID = np.linspace(-1.4, 1.4, 15)


def second_derivatives(drift):
    return jax.vmap(jax.hessian(drift))(jnp.linspace(-1, 1, 9)[:, None])


def likelihood_gradient(best, path):
    """Minus the gradient of the negative log-likelihood in the weights, from the dense Gram matrix."""
    start = path.reshape(len(path), -1)[:-1]
    residuals = (np.diff(path, axis=0).reshape(start.shape) - 0.05 * best.drift(start)) @ np.linalg.inv(
        best.diffusion(start[:1])[0]
    )
    return gaussian_blocks(start, start)[:: start.shape[1], :: start.shape[1]] @ residuals


@pytest.mark.parametrize(
    "optimizer",
    [None, optax.adam(0.02), optax.sgd(0.5), optax.lookahead(optax.sgd(0.5), 5, 0.5)],
    ids=["default", "adam", "sgd", "lookahead"],
)
def test_ridge_matches_the_closed_form(well, optimizer):
    best = jaxsde.fit_map(well, 0.05, model=paper_model(), penalty=penalties.Ridge(0.3), optimizer=optimizer)
    start, variance = well[:-1, None], best.diffusion([0.0]).item()
    weights = np.linalg.solve(0.05 * gaussian_blocks(start, start) + 2 * 0.3 * variance * np.eye(1600), np.diff(well))
    np.testing.assert_allclose(best.drift(GRID)[:, 0], gaussian_blocks(GRID[:, None], start) @ weights, atol=1e-4)
    assert variance == pytest.approx(np.mean((np.diff(well) - 0.05 * best.drift(start)[:, 0]) ** 2) / 0.05)
    assert best.converged and best.loss_trace[-1] < best.loss_trace[0]


@pytest.mark.parametrize("penalty", [penalties.Lasso(0.5), penalties.GroupLasso(0.5)], ids=["lasso", "group"])
@pytest.mark.parametrize("dim", [1, 2])
def test_the_lasso_meets_its_optimality_conditions(well, plane, penalty, dim):
    path = well if dim == 1 else plane[:500]
    best = jaxsde.fit_map(path, 0.05, model=paper_model(), penalty=penalty)
    size = dim if isinstance(penalty, penalties.GroupLasso) else 1
    weights, gradient = best.weights.reshape(-1, size), likelihood_gradient(best, path).reshape(-1, size)
    norms = np.linalg.norm(weights, axis=1, keepdims=True)
    active = norms[:, 0] > 0
    assert best.converged and 2 <= active.sum() < 40
    np.testing.assert_allclose(gradient[active], 0.5 * weights[active] / norms[active], atol=1e-5)
    assert np.linalg.norm(gradient[~active], axis=1).max() <= 0.5 + 1e-5


@pytest.mark.parametrize(
    "penalty",
    [
        as_study(penalties.StudentT()),
        penalties.Ridge(2.0),
        penalties.Seminorm(2.0, free=[-1.0, 1.0]),
        as_study(penalties.Seminorm(0.1, operator=second_derivatives)),
        penalties.Custom(lambda weights: jnp.sum(jnp.sqrt(1 + weights**2))),
        as_study(penalties.Custom(jnp.sqrt, of="squared_norm")),
    ],
    ids=["t", "ridge", "free", "operator", "custom", "custom norm"],
)
def test_the_result_is_a_stationary_point_of_the_public_loss(x64, well, penalty):
    best = jaxsde.fit_map(well[:400], 0.05, model=paper_model(), penalty=penalty)

    def loss(weights, noise_cov):
        return jaxsde.loss(weights, noise_cov, well[:400], 0.05, kernel=kernels.Gaussian(), penalty=penalty)

    value, gradients = jax.jit(jax.value_and_grad(loss, (0, 1)))(best.weights, best.diffusion([0.0])[0])
    assert best.converged and value == pytest.approx(best.loss_trace[-1], abs=1e-3)
    assert max(np.abs(gradient).max() for gradient in gradients) < 2e-3


def test_a_strong_seminorm_leaves_its_null_space_free(well):
    best = jaxsde.fit_map(well, 0.05, model=paper_model(), penalty=penalties.Seminorm(1e9, free=[-0.5, 0.5]))
    free = np.array([[-0.5], [0.5]])
    plain = np.linalg.lstsq(gaussian_blocks(well[:-1, None], free), np.diff(well) / 0.05)[0]
    np.testing.assert_allclose(best.drift(GRID)[:, 0], gaussian_blocks(GRID[:, None], free) @ plain, atol=1e-4)


def test_a_known_part_and_an_unpenalised_basis(well):
    model = paper_model(trend=jaxsde.trends.Basis(lambda x: x**3), known_drift=lambda x: 3 * x)
    best, start = jaxsde.fit_map(well, 0.05, model=model, penalty=penalties.Lasso(1e6)), well[:-1]
    expected = np.linalg.lstsq(start[:, None] ** 3, np.diff(well) / 0.05 - 3 * start)[0]
    assert not best.weights.any()
    np.testing.assert_allclose(best.trend.ravel(), expected, rtol=1e-6)


@pytest.mark.parametrize("substeps", [1, as_study(20)], ids=["Euler chain", "SDE"])
def test_the_joint_estimate_recovers_a_growing_noise(substeps):
    path = jaxsde.simulate(
        lambda x: x * (1 - x**2), lambda x: jnp.sqrt(1 + x**2), 0.0, dt=0.05, steps=16_000, substeps=substeps, seed=4
    )
    best = jaxsde.fit_map(path, 0.05, model=paper_model(noise=jaxsde.noise.Learned(), finite_step=substeps > 1))
    grid = np.linspace(*np.quantile(path, [0.05, 0.95]), 50)
    assert best.converged
    np.testing.assert_allclose(np.sqrt(best.diffusion(grid)[:, 0, 0]), np.sqrt(1 + grid**2), rtol=0.06)


@pytest.mark.study
def test_learned_noise_is_positive_definite_everywhere(plane):
    model = jaxsde.Model(kernels.Gaussian(2.0), noise=jaxsde.noise.Learned())
    best = jaxsde.fit_map(plane[:800], 0.05, model=model, penalty=penalties.GroupLasso(1.0))
    assert best.converged
    assert (np.linalg.eigvalsh(best.diffusion(np.random.default_rng(0).normal(size=(200, 2)) * 50)) > 0).all()
    np.testing.assert_allclose(best.diffusion([0.0, 0.0])[0], [[1, 0.3], [0.3, 0.34]], rtol=0.25)


def test_with_no_model_it_is_free_of_units(well):
    plain, scaled = jaxsde.fit_map(well, 0.05), jaxsde.fit_map(well * 1e-8 + 3e-7, 5.0)
    np.testing.assert_allclose(scaled.drift(GRID * 1e-8 + 3e-7) * 1e10, plain.drift(GRID), atol=1e-4)


def test_it_warns_when_it_stops_early_and_raises_when_it_diverges(well):
    with pytest.warns(jaxsde.ConvergenceWarning, match="max_steps"):
        assert not jaxsde.fit_map(well, 0.05, model=paper_model(), optimizer=optax.sgd(1e-4), max_steps=3).converged
    with pytest.raises(jaxsde.NumericalError, match="learning rate"):
        jaxsde.fit_map(well, 0.05, model=paper_model(), optimizer=optax.sgd(1e3))


def test_it_saves_loads_and_starts_the_chains(well, tmp_path):
    best = jaxsde.fit_map(well, 0.05, model=paper_model(), penalty=penalties.Lasso(0.5))
    best.save(tmp_path / "map.nc")
    again = jaxsde.load(tmp_path / "map.nc")
    assert again.penalty == best.penalty and str(again) == str(best)
    np.testing.assert_array_equal(again.weights, best.weights)
    cold, warm = (
        jaxsde.fit(well, 0.05, model=paper_model(), start=start, **QUICK | {"warmup": 0}) for start in (None, again)
    )
    assert not np.array_equal(cold.drift_draws(GRID)[:, 0], warm.drift_draws(GRID)[:, 0])
    np.testing.assert_allclose(warm.drift(GRID), cold.drift(GRID), atol=0.15)


def test_an_optimizer_that_needs_more_than_the_gradient_is_named(well):
    needy = optax.GradientTransformationExtraArgs(lambda _: (), lambda updates, state, params, *, hessian, **_: None)
    with pytest.raises(jaxsde.InputError, match="optimizer needs more.*hessian"):
        jaxsde.fit_map(well, 0.05, model=paper_model(), optimizer=needy)
