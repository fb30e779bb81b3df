"""`fit` against the dense twin, from the raw path on."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde import kernels, priors
from jaxsde._data.series import Series
from jaxsde._inference import gibbs
from tests.inference.dense_twin import dense_chain, gaussian_blocks
from tests.support import as_study, largest_z

U = np.array([[3.0, 1.0], [1.0, 2.0]])
B = np.array([[1.0, 0.6], [0.6, 2.0]])


def matrix_shape(x):
    return jnp.array([[1 + 0.2 * x[0] ** 2, 0.3 * jnp.sin(x[1])], [0.4, 1.0]])


def matrix_kernel(x, y):
    return jnp.exp(-0.5 * jnp.sum((x - y) ** 2)) * B + jnp.exp(-2 * jnp.sum((x - y) ** 2)) * jnp.eye(2)


CASES = {
    "t": (1, priors.StudentT(3, 4.0), ("t", 3, np.eye(1) * 4), lambda x: jnp.sqrt(1 + x[0] ** 2), None),
    "horseshoe": (1, priors.Horseshoe(), ("horseshoe", 0.5), None, None),
    "heavy horseshoe": (1, priors.Horseshoe(local_tail=0.15), ("horseshoe", 0.15), None, None),
    "t, matrix shape": (2, priors.StudentT(3, U), ("t", 3, U), matrix_shape, None),
    "horseshoe, matrix shape": (2, priors.Horseshoe(), ("horseshoe", 0.5), matrix_shape, None),
    "t, no shape": (2, priors.StudentT(3, U), ("t", 3, U), None, None),
    "scalar t, split outputs": (2, priors.StudentT(3, 2.0, scalar=True), ("t", 3, 2 * np.eye(2)), None, None),
    "normal, separable, diagonal shape": (2, priors.Normal(U), ("normal", U), lambda x: 1 + x**2, "separable"),
    "scalar t, custom matrix kernel": (2, priors.StudentT(3, U, scalar=True), ("t", 3, U), None, "custom"),
}
KERNELS = {
    None: (kernels.Gaussian(), gaussian_blocks),
    "separable": (kernels.Separable(kernels.Gaussian(), B), lambda x, y: gaussian_blocks(x, y, matrix=B)),
    "custom": (
        kernels.Custom(matrix_kernel),
        lambda x, y: gaussian_blocks(x, y, matrix=B) + gaussian_blocks(x, y, 0.5),
    ),
}


def gap_to_twin(case):
    dim, prior, twin_prior, shape, kernel = CASES[case]
    random = np.random.default_rng(3)
    steps, path = random.uniform(0.15, 0.3, 16), [np.ones(dim)]
    for step in steps:
        path.append(path[-1] * (1 - 3 * step) + np.sqrt(step) * random.normal(size=dim) @ np.tril(np.ones((dim, dim))))
    path, points = np.array(path), np.array([[-0.6, 0.2], [0.7, -0.4]])[:, :dim]

    def twin_shape(state):
        sigma = np.asarray(1.0 if shape is None else shape(state))
        return sigma if sigma.ndim == 2 else sigma * np.eye(dim)

    twin = dense_chain(
        path,
        steps,
        points,
        twin_prior,
        shape=twin_shape,
        noise_df=4,
        noise_scale=np.eye(dim),
        sweeps=8000,
        seed=0,
        blocks=KERNELS[kernel][1],
    )
    model = jaxsde.Model(KERNELS[kernel][0], prior, jaxsde.noise.Parametric(4, 1.0, shape))
    fit = jaxsde.fit(path, times=np.cumsum([0, *steps]), model=model, chains=2, draws=4000, progress=False)
    ours = [fit.drift_draws(points).reshape(2, 4000, -1), fit._estimate.noise.noise_cov[..., *np.tril_indices(dim)]]
    if isinstance(prior, priors.Horseshoe):
        ours.append(np.log(fit._estimate.variables["tau2"][1])[..., None])
    ours = np.concatenate(ours, axis=2)
    return largest_z(ours, twin[None, :, : ours.shape[2]])


@pytest.mark.parametrize("case", [case if case == "horseshoe" else as_study(case) for case in CASES])
def test_agrees_with_the_dense_twin(case):
    assert gap_to_twin(case) < 4


@pytest.mark.study
def test_fails_with_the_papers_inverse_scale(monkeypatch):
    correct = gibbs.draw_t_scales

    def with_inverse(random, prior, root, weights, local):
        return correct(random, prior, jnp.linalg.inv(root).T, weights, local)

    monkeypatch.setattr(gibbs, "draw_t_scales", with_inverse)
    # No other test has this prior, so the faulty sampler is compiled anew and is never used again.
    df = 3.001
    monkeypatch.setitem(CASES, "faulty", (1, priors.StudentT(df, 4.0), ("t", df, np.eye(1) * 4), *CASES["t"][3:]))
    assert gap_to_twin("faulty") > 8


@pytest.mark.study
def test_fails_with_the_papers_right_end_pairing(monkeypatch):
    correct = Series._survey.func
    monkeypatch.setattr(Series, "_survey", property(lambda s: correct(s)._replace(start=s.values[1:])))
    assert gap_to_twin("horseshoe") > 8


def test_a_normal_prior_with_known_noise_matches_the_closed_form(well):
    """At full size, where the low-rank factor is at work."""
    model = jaxsde.Model(prior=priors.Normal(0.5), noise=jaxsde.noise.Parametric(df=1e12, scale=0.8e12))
    fit, points = jaxsde.fit(well, 0.05, model=model, progress=False), np.linspace(-2, 2, 5)[:, None]
    gram, cross = gaussian_blocks(well[:-1, None], well[:-1, None]), gaussian_blocks(points, well[:-1, None])
    solved = np.linalg.solve(0.05 * gram @ gram / 0.8 + np.eye(1600) / 0.5, cross.T)
    mean, deviation = solved.T @ gram @ np.diff(well) / 0.8, np.sqrt(np.diag(cross @ solved))
    draws = fit.drift_draws(points).reshape(-1, 5)
    assert fit.method.startswith("low-rank")
    assert np.all(np.abs(draws.mean(axis=0) - mean) < 4 * deviation / np.sqrt(4000))
    np.testing.assert_allclose(draws.std(axis=0), deviation, rtol=0.05)
