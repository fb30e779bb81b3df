from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde import kernels, noise, priors, trends
from tests.support import QUICK, as_study, double_well, linear_path, paper_model

GRID = np.linspace(-1.3, 1.3, 9)


def test_the_contracts_shapes(fit_of):
    plane_fit = fit_of("plane")
    points = np.zeros((5, 2))
    results = [
        plane_fit.drift(points),
        plane_fit.drift_draws(points),
        *plane_fit.drift_interval(points),
        plane_fit.diffusion(points),
    ]
    assert [result.shape for result in results] == [(5, 2), (2, 300, 5, 2), (5, 2), (5, 2), (5, 2, 2)]
    assert all(type(result) is np.ndarray and result.dtype == np.float64 for result in results)
    np.testing.assert_allclose(results[1].mean(axis=(0, 1)), results[0], atol=1e-10)
    assert plane_fit.names == ("u", "v") and plane_fit.num_increments == 2000


def test_a_seed_fixes_the_draws_and_chains_differ(well):
    first, again, other = (
        jaxsde.fit(well, 0.05, model=paper_model(), seed=seed, **QUICK).drift_draws(GRID) for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other) and not np.allclose(first[0], first[1])


def test_the_default_finds_the_double_well_and_its_true_noise(default_fit, horseshoe_fit, well):
    def error(fit):
        return np.mean((fit.drift(well)[:, 0] - double_well(well)) ** 2)

    lower, upper = default_fit.diffusion_interval(GRID)
    assert error(default_fit) < 0.5 * error(horseshoe_fit)
    assert (lower < 1).all() and (upper > 1).all() and horseshoe_fit.diffusion([0.0]).item() < 0.85
    assert default_fit.converged and not default_fit.check()


def test_a_sound_series_is_fitted_as_a_plain_diffusion(well, default_fit):
    plain = jaxsde.fit(well, 0.05, effects=[], progress=False)
    assert not default_fit.effects
    np.testing.assert_array_equal(default_fit.drift_draws([0.5]), plain.drift_draws([0.5]))
    np.testing.assert_array_equal(default_fit.states().mean[:, 0], well)


@pytest.mark.parametrize(("scale", "clock"), [(1e-8, 1e3), as_study(1e8, 1e-6)])
def test_the_default_is_free_of_units(default_fit, well, scale, clock):
    other, grid = jaxsde.fit(well * scale, 0.05 * clock, progress=False), GRID * scale
    np.testing.assert_allclose(other.drift(grid) * clock / scale, default_fit.drift(GRID), atol=0.05)
    np.testing.assert_allclose(other.diffusion(grid) * clock / scale**2, default_fit.diffusion(GRID), rtol=0.01)


@pytest.mark.study
def test_a_shift_matters_only_while_0_is_near_and_is_not_the_mean(default_fit, well):
    centered, *far = (jaxsde.fit(well + s, 0.05, progress=False).drift(GRID + s) for s in (-well.mean(), 30, -1e4))
    np.testing.assert_allclose(far, [centered, centered], atol=0.05)
    lower, upper = default_fit.drift_interval(GRID)
    assert ((lower < centered) & (centered < upper)).all()


@pytest.mark.parametrize(
    "model", [None, as_study(paper_model(priors.Normal(50.0), finite_step=True))], ids=["default", "explicit"]
)
def test_the_finite_step_correction_gives_the_sdes_rate_and_noise(model):
    """At θΔ = 0.5 the Euler chain's rate is 21% low and its variance 37%."""
    fit = jaxsde.fit(linear_path(60_000, 0, rate=2.0, dt=0.25), 0.25, model=model, **QUICK)
    assert np.diff(fit.drift([-0.5, 0.5])[:, 0]).item() == pytest.approx(-2, rel=0.03)
    assert fit.diffusion([0.0]).item() == pytest.approx(1, rel=0.025)


@pytest.mark.study
@pytest.mark.parametrize(
    "model", [None, paper_model(noise=noise.Learned(), finite_step=True)], ids=["default", "explicit"]
)
def test_state_dependent_noise_is_learned(model):
    path = jaxsde.simulate(lambda x: x * (1 - x**2), lambda x: jnp.sqrt(1 + x**2), 0.0, dt=0.05, steps=12_000, seed=3)
    fit = jaxsde.fit(path, 0.05, model=model, **QUICK)
    np.testing.assert_allclose(fit.diffusion(GRID)[:, 0, 0], 1 + GRID**2, rtol=0.1)
    assert not fit.effects


def test_two_dimensions_with_correlated_noise(fit_of):
    plane_fit = fit_of("plane")
    np.testing.assert_allclose(
        plane_fit.drift(np.eye(2) / 2) - plane_fit.drift(-np.eye(2) / 2), [[-1, -1.5], [1.5, -1]], atol=0.55
    )
    np.testing.assert_allclose(plane_fit.diffusion([0.0, 0.0])[0], [[1, 0.3], [0.3, 0.34]], rtol=0.12)


@pytest.mark.study
def test_six_dimensions():
    path = jaxsde.simulate(lambda x: -x + jnp.tanh(2 * jnp.roll(x, 1)), 1.0, np.zeros(6), dt=0.05, steps=1500, seed=0)
    fit = jaxsde.fit(path, 0.05, **QUICK | {"warmup": 50, "draws": 100})
    truth = -path + np.tanh(2 * np.roll(path, 1, axis=1))
    assert np.mean((fit.drift(path) - truth) ** 2) < 0.25 * np.mean(truth**2)
    np.testing.assert_allclose(fit.diffusion(np.zeros(6))[0], np.eye(6), atol=0.15)


@pytest.mark.parametrize("model", [None, paper_model()], ids=["default", "explicit"])
@pytest.mark.study
def test_an_angle_has_a_periodic_drift(model):
    path = jaxsde.simulate(lambda x: 1 - 1.5 * jnp.sin(x), 1.0, 0.0, dt=0.05, steps=6000, seed=1) % (2 * np.pi)
    fit, grid = jaxsde.fit(path, 0.05, periods=2 * np.pi, model=model, **QUICK), np.linspace(0.1, 6.1, 13)
    np.testing.assert_allclose(fit.drift(grid + 2 * np.pi), fit.drift(grid), atol=1e-6)
    assert np.mean((fit.drift(grid)[:, 0] - (1 - 1.5 * np.sin(grid))) ** 2) < 0.08
    histogram, edges = np.histogram(path, 12, (0, 2 * np.pi), density=True)
    np.testing.assert_allclose(fit.stationary_density((edges[1:] + edges[:-1]) / 2), histogram, atol=0.04)


@pytest.mark.study
def test_the_parts_of_the_default_work_in_an_explicit_model(well):
    model = jaxsde.Model(
        kernels.Gaussian("learn"), priors.Horseshoe(), trend=trends.Polynomial(3, origin=0.0), finite_step=True
    )
    fit = jaxsde.fit(well, 0.05, model=model, **QUICK)
    lengthscales = fit._estimate.variables["lengthscale"][1]
    terms = {term.label: term for term in fit.summary().equations[0].terms}
    assert len(np.unique(lengthscales)) > 2 and terms["x³"].probability > 0.8
    assert terms["x³"].value == pytest.approx(-4, abs=1)


@pytest.mark.study
def test_a_known_part_and_a_basis_shared_between_coordinates(plane):
    rotation = trends.Basis(lambda x: jnp.array([[x[1]], [-x[0]]]))
    model = jaxsde.Model(kernels.Gaussian(3.0), priors.Normal(1e-8), trend=rotation, known_drift=lambda x: -x)
    fit = jaxsde.fit(plane, 0.05, model=model, **QUICK)
    turn = fit.summary().equations[0].terms[0].value
    assert turn == pytest.approx(1.5, abs=0.25)
    np.testing.assert_allclose(fit.drift([1.0, 0.0])[0], [-1, -turn], atol=0.02)


@pytest.mark.study
def test_a_trend_for_each_of_two_coordinates(plane):
    model = jaxsde.Model(kernels.Gaussian(3.0), priors.Normal(1e-8), trend=trends.Polynomial(2))
    fit = jaxsde.fit(plane, 0.05, model=model, **QUICK)
    np.testing.assert_allclose(fit.drift(np.eye(2) / 2) - fit.drift(-np.eye(2) / 2), [[-1, -1.5], [1.5, -1]], atol=0.5)


def test_a_known_drift_is_left_out_of_what_the_default_learns(well):
    fit = jaxsde.fit(well, 0.05, model=replace(jaxsde.Model.default(), known_drift=double_well), **QUICK)
    np.testing.assert_allclose(fit.drift(GRID)[:, 0], double_well(GRID), atol=0.35)


@pytest.mark.parametrize(("length", "word"), [(150, "exact"), (1601, "subset")])
@pytest.mark.study
def test_a_rough_kernel_falls_back_and_says_so(well, length, word):
    fit = jaxsde.fit(
        well[:length], 0.05, model=jaxsde.Model(kernels.Matern(nu=0.5)), **QUICK | {"draws": 50, "warmup": 10}
    )
    assert fit.method.startswith(word) and fit.num_increments == length - 1
    assert np.corrcoef(fit.drift(well[:length])[:, 0], double_well(well[:length]))[0, 1] > 0.7


def test_short_chains_warn(well):
    with pytest.warns(jaxsde.ConvergenceWarning, match="R-hat"):
        jaxsde.fit(well, 0.05, model=paper_model(), **QUICK | {"draws": 20})


def test_a_numerical_failure_says_what_to_try(well):
    with pytest.raises(jaxsde.NumericalError, match="Rescale"):
        jaxsde.fit(well * 1e160, 0.05, model=jaxsde.Model(kernels.Gaussian(1e160)), **QUICK)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kernels.Gaussian(-1.0), "lengthscale"),
        (lambda: kernels.Matern(nu=2), "nu must be"),
        (lambda: priors.StudentT(df=0), "df"),
        (lambda: priors.StudentT(scale=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: priors.Horseshoe(local_tail=np.nan), "local_tail"),
        (lambda: jaxsde.Model(prior=priors.Horseshoe), "instance"),
        (lambda: jaxsde.Model(prior=priors.Adaptive()), "learned noise"),
        (lambda: jaxsde.Model(kernels.Gaussian((1, 2, 3))), "3 lengthscales"),
        (lambda: jaxsde.Model(noise=noise.Parametric(df=0.5)), "exceed d - 1"),
        (lambda: jaxsde.Model(noise=noise.Parametric(shape=lambda x: jnp.ones((2, 2)))), "singular"),
        (lambda: jaxsde.Model(noise=noise.Parametric(shape=lambda x: x[0])), "singular"),
        (lambda: jaxsde.Model(noise=noise.Parametric(shape=lambda x: jnp.ones(3))), "must return"),
        (lambda: jaxsde.Model(noise=noise.Parametric(shape=lambda x: np.sqrt(1 + x**2))), "jax.numpy"),
        (lambda: jaxsde.Model(kernels.Custom(lambda x, y: 1 + jnp.sum((x - y) ** 2))), "not positive definite"),
    ],
)
def test_a_bad_model_is_named(plane, build, message):
    with pytest.raises(jaxsde.InputError, match=message):
        jaxsde.fit(plane[:50], 0.05, model=build(), **QUICK)


def test_columns_without_noise_of_their_own_are_named(well):
    with pytest.raises(jaxsde.InputError, match="'x2' has no noise"):
        jaxsde.fit(np.column_stack([well, np.arange(1601)]), 0.05)
    with pytest.raises(jaxsde.InputError, match="lockstep"):
        jaxsde.fit(np.column_stack([well, 2 * well]), 0.05)
