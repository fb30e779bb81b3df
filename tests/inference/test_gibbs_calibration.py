"""A joint-distribution test: draw the truth from the prior and a path from the truth, and run a chain from cold.

If the sampler is right, the truth and the chain's last state are exchangeable given the path, so any statistic of the
two has a difference symmetric about 0 (Geweke, 2004; Talts et al., 2018). A path cannot fix its own centres before it
exists, so the test gives the expansion fixed ones.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import invwishart, wilcoxon

import jaxsde
from jaxsde import priors
from jaxsde._data.objects import as_series
from jaxsde._data.series import increments
from jaxsde._functions import expansion
from jaxsde._functions.frame import Frame, Monomials
from jaxsde._inference import gibbs
from jaxsde._planning import gibbs_job
from jaxsde._planning.regression import direct_regression
from tests.inference.dense_twin import gaussian_blocks

DT, STEPS, RUNS, SWEEPS = 0.2, 12, 500, 60
CENTERS = np.array([[-1.0, 0.5], [0.0, -0.5], [1.0, 0.0], [0.3, 1.0]])
U = np.array([[3.0, 1.0], [1.0, 2.0]])


def matrix_shape(x, xp=jnp):
    return xp.array([[1 + 0.3 * xp.tanh(x[0]), 0.3 * xp.sin(x[1])], [0.4, 1.0]])


def draw_weights(random, prior, dim):
    if isinstance(prior, priors.StudentT):
        local = invwishart.rvs(prior.df + dim - 1, U[:dim, :dim], size=4, random_state=random).reshape(4, dim, dim)
        return (np.linalg.cholesky(local) @ random.normal(size=(4, dim, 1)))[..., 0], 1.0
    tau2 = random.gamma(prior.global_peak) / prior.global_rate / random.gamma(prior.global_tail)
    local = random.gamma(prior.local_peak, size=4) / prior.local_rate / random.gamma(prior.local_tail, size=4)
    return np.sqrt(tau2 * local)[:, None] * random.normal(size=(4, dim)), tau2


def smallest_p_value(monkeypatch, prior, dim, *, has_trend=False, right_end=False):
    """With `has_trend`, the model has a sparse trend and a learned lengthscale."""
    centers, frame = CENTERS[:, :dim], Frame(np.zeros(dim), np.ones(dim), np.zeros(dim))
    monomials = Monomials(frame, np.arange(2)[:, None], np.ones(2))
    monkeypatch.setattr(expansion, "_place_centers", lambda *args: (centers, "subset"))
    monkeypatch.setattr(expansion, "_LENGTHSCALES", np.array([1.0, 0.6, 0.3]))
    monkeypatch.setattr(Monomials, "of", lambda *args: monomials)
    if has_trend:
        monkeypatch.setattr(gibbs_job, "_trend_prior", lambda *args: (np.array([0.5, 0.3]), np.array([np.inf, -0.4])))
    noise = jaxsde.noise.Parametric(5, 2.0, matrix_shape if dim == 2 else None)
    model = jaxsde.Model(
        jaxsde.kernels.Gaussian("learn" if has_trend else 1.0),
        prior,
        noise,
        jaxsde.trends.Polynomial(1) if has_trend else None,
    )

    random, truths, jobs = np.random.default_rng(0), [], []
    for _ in range(RUNS):
        weights, tau2 = draw_weights(random, prior, dim)
        noise_cov = np.atleast_2d(invwishart.rvs(5, 2 * np.eye(dim), random_state=random))
        index = random.integers(3) if has_trend else 0
        trend = np.sqrt([0.5, 0.3]) * random.normal(size=2)
        if random.random() >= 1 / (1 + np.exp(0.4)):
            trend[1] = 0
        if not has_trend:
            trend[:] = 0
        path = [np.zeros(dim)]
        for _ in range(STEPS):
            state = path[-1]
            drift = (
                gaussian_blocks(state[None], centers, [1.0, 0.6, 0.3][index]) @ weights.ravel()
                + trend[0]
                + trend[1] * state
            )
            sigma = (matrix_shape(state, np) if dim == 2 else np.eye(1)) @ np.linalg.cholesky(noise_cov)
            path.append(state + drift * DT + sigma @ random.normal(size=dim) * np.sqrt(DT))
        rows = increments(as_series(np.array(path), DT))
        jobs.append(
            gibbs_job.gibbs_job(
                direct_regression(rows._replace(start=np.array(path)[1:]) if right_end else rows, model, frame, None),
                model,
                pad=False,
            )[0].job
        )
        fixed = {"weights": weights, "noise_cov": noise_cov, "tau2": tau2, "lengthscale_index": np.int32(index)}
        truths.append(jobs[-1].start._replace(**fixed, trend=trend if has_trend else trend[:0]))

    sampler = jobs[0].sampler
    designs, starts, truths = (
        jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
        for trees in ([j.design for j in jobs], [j.start for j in jobs], truths)
    )

    def statistics(design, state):
        values = [
            state.weights[0, 0],
            jnp.abs(state.weights).sum(),
            jnp.abs(state.weights[1, -1]),
            *state.noise_cov[0],
            state.tau2,
        ]
        values += [state.lengthscale_index, *jnp.abs(state.trend), sampler.log_likelihood(design, state)]
        return jnp.array(values)

    @jax.jit
    @jax.vmap
    def difference(key, design, start, truth):
        last = jax.lax.scan(lambda state, key: sampler.step(key, design, state), start, jax.random.split(key, SWEEPS))[
            0
        ]
        ours, true = statistics(design, last), statistics(design, truth)
        return jnp.arcsinh(ours) - jnp.arcsinh(true)

    differences = np.asarray(difference(jax.random.split(jax.random.key(0), RUNS), designs, starts, truths))
    assert np.isfinite(differences).all()
    return min(wilcoxon(column).pvalue for column in differences.T if column.any())


pytestmark = pytest.mark.study

HORSESHOE = priors.Horseshoe(
    local_tail=1.3, local_peak=0.7, local_rate=2.0, global_tail=1.5, global_peak=1.0, global_rate=0.5
)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("name", ["t", "horseshoe"])
def test_the_truth_is_exchangeable_with_a_draw(x64, monkeypatch, name, dim):
    prior = priors.StudentT(4, U[:dim, :dim]) if name == "t" else HORSESHOE
    assert smallest_p_value(monkeypatch, prior, dim) > 1e-3


def test_with_a_sparse_trend_and_a_learned_lengthscale(x64, monkeypatch):
    assert smallest_p_value(monkeypatch, HORSESHOE, 1, has_trend=True) > 1e-3


def test_fails_with_the_papers_inverse_scale(x64, monkeypatch):
    correct = gibbs.draw_t_scales
    monkeypatch.setattr(
        gibbs, "draw_t_scales", lambda random, prior, root, *arguments: correct(random, prior, 1 / root, *arguments)
    )
    assert smallest_p_value(monkeypatch, priors.StudentT(4, 3.0), 1) < 1e-8


def test_fails_with_the_papers_right_end_pairing(x64, monkeypatch):
    assert smallest_p_value(monkeypatch, HORSESHOE, 1, right_end=True) < 1e-5
