"""The filter's likelihood against two references that share no code with it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import multivariate_normal, norm

import jaxsde
from jaxsde._api import loss
from jaxsde._likelihood.hidden import traced_tape
from jaxsde._model.effects.blur import Blur
from jaxsde._model.effects.inertia import Inertia
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.effects.memory import Memory
from tests.support import as_study, double_well

pytestmark = pytest.mark.usefixtures("x64")
KERNEL, DT, START = jaxsde.kernels.Gaussian(1.0), 0.1, 40
FLOW = np.array([[-1.0, 0.8], [-0.6, -1.5]])
NOISE = np.array([[1.0, 0.2], [0.2, 0.5]])


def filtered(drift, noise_cov, y, dt, effects, substeps=8, **options):
    """The log-likelihood of the later readings given the first few, in which the filter's own prior cancels."""
    dim = y.shape[1]
    state_size = 2 * dim if Inertia() in effects else dim
    options |= {"centers": np.zeros((1, state_size)), "known_drift": drift, "substeps": substeps}
    early = np.where(np.arange(len(y))[:, None] < START, y, np.nan)
    totals = jax.vmap(
        lambda y: jaxsde.log_likelihood(np.zeros((1, dim)), noise_cov, y, dt, kernel=KERNEL, effects=effects, **options)
    )(np.stack([y, early]))
    return float(totals[0] - totals[1])


def linear_law(flow, noise_cov, times, sd=0.0, exposure=0.0, memory=None):
    """The covariance of all the readings of a stationary linear SDE, from its autocovariance."""
    dim, size = len(noise_cov), flow.shape[1]
    joint_flow, joint_noise = np.zeros((2, size + dim, size + dim))
    time, force = memory or (1.0, 0.0)
    joint_flow[: size - dim, dim:size] = np.eye(size - dim)
    joint_flow[size - dim : size] = np.hstack([flow, np.eye(dim)])
    joint_flow[size:, size:], joint_noise[size:, size:] = -np.eye(dim) / time, 2 * force**2 / time * np.eye(dim)
    joint_noise[size - dim : size, size - dim : size] = noise_cov
    identity = np.eye(len(joint_flow))
    steady = np.linalg.solve(
        np.kron(joint_flow, identity) + np.kron(identity, joint_flow), -joint_noise.ravel()
    ).reshape(joint_flow.shape)
    rates, modes = np.linalg.eig(joint_flow)
    lags, width = np.abs(times[:, None] - times)[..., None], exposure * DT * rates
    decay = np.exp(lags * rates)
    if exposure:  # the mean of exp(rate |lag|) over two windows
        decay = np.where(
            lags > 0, decay * (np.sinh(width / 2) / (width / 2)) ** 2, 2 * (np.expm1(width) - width) / width**2
        )
    blocks = np.einsum("am,ijm,mb->iajb", modes[:dim], decay, np.linalg.solve(modes, steady)[:, :dim]).real
    later = np.sign(times[:, None] - times)[:, None, :, None]
    flat = (blocks * (1 + later) / 2).reshape(len(times) * dim, -1)
    return flat + flat.T + np.diag(np.broadcast_to(sd, (len(times), dim)).ravel() ** 2)


def normal_density(y, covariance):
    def log_density(used):
        return multivariate_normal(cov=covariance[np.ix_(used, used)]).logpdf(y.ravel()[used])

    observed = np.flatnonzero(~np.isnan(y))
    return log_density(observed) - log_density(observed[observed < START * y.shape[1]])


BARS = np.random.default_rng(0).uniform(0.1, 0.3, (120, 2))
SPRING = np.hstack([2 * FLOW.T @ -FLOW, -2 * np.eye(2)])
LINEAR = {
    "noise": (FLOW, {"sd": np.array([0.2, 0.1])}, [MeasurementNoise([0.2, 0.1])]),
    "error bars": (FLOW, {"sd": BARS}, [MeasurementNoise(BARS)]),
    "blur": (FLOW, {"exposure": 0.7}, [Blur(0.7)]),
    "memory": (FLOW, {"memory": (0.3, 2.0)}, [Memory(0.3, 2.0)]),
    "inertia": (SPRING, {}, [Inertia()]),
    "all": (
        SPRING,
        {"sd": 0.02, "exposure": 1.0, "memory": (0.3, 2.0)},
        [Inertia(), MeasurementNoise(0.02), Blur(1.0), Memory(0.3, 2.0)],
    ),
}


def linear_gap(name):
    """In log-likelihood a reading, at uneven times, with a gap and with rows that lack one coordinate."""
    (flow, options, effects), random = LINEAR[name], np.random.default_rng(1)
    steps = DT * random.choice([1, 1, 1, 1.5], 119)
    covariance = linear_law(flow, NOISE, np.append(0, np.cumsum(steps)), **options)
    y = (np.linalg.cholesky(covariance) @ random.normal(size=240)).reshape(-1, 2)
    y[60:62], y[70, 0], y[90:93, 1] = np.nan, np.nan, np.nan
    return abs(filtered(lambda z: flow @ z, NOISE, y, steps, effects) - normal_density(y, covariance)) / 80


@pytest.mark.parametrize("name", [as_study(name) if name == "all" else name for name in LINEAR])
def test_the_filter_is_the_closed_form_on_linear_models(name, monkeypatch):
    # An unseen velocity starts from the spread of the data, which must be the same for totals terms of `filtered`.
    monkeypatch.setattr(traced_tape, "_spread", lambda values, present: (jnp.zeros(2), jnp.ones(2)))
    assert linear_gap(name) < 1e-5


def grid_density(drift, variance, y, dt, sd):
    """By the generator of a birth-and-death chain on a fine grid, whose error is of second order in its spacing."""
    grid, gap = np.linspace(-3, 3, 601, retstep=True)
    diffusion_rate, drift_rate = variance(grid) / (2 * gap**2), drift(grid) / (2 * gap)
    generator = np.diag((diffusion_rate + drift_rate)[:-1], 1) + np.diag((diffusion_rate - drift_rate)[1:], -1)
    move, law, terms = expm((generator - np.diag(generator.sum(axis=1))) * dt), np.ones(len(grid)), []
    for reading in y:
        law = law * norm.pdf(reading, grid, sd)
        terms.append(np.log(law.sum()))
        law = law / law.sum() @ move
    return sum(terms[START:])


NONLINEAR = {
    "well": (double_well, lambda x: 1 + 0 * x),
    "multiplicative": (lambda x: x - x**3, lambda x: 0.5 + 0.25 * x**2),
}


def grid_gap(name):
    drift, variance = NONLINEAR[name]
    x = jaxsde.simulate(drift, lambda x: jnp.sqrt(variance(x)), 1.0, dt=0.05, steps=2000, seed=3)
    y = x + 0.2 * np.random.default_rng(3).normal(size=x.shape)
    ours = filtered(drift, 1.0, y, 0.05, [MeasurementNoise(0.2)], 2, shape=lambda x: jnp.sqrt(variance(x[0])))
    return abs(ours - grid_density(drift, variance, y[:, 0], 0.05, 0.2)) / len(y)


@pytest.mark.parametrize("name", NONLINEAR)
@pytest.mark.study
def test_the_filter_is_near_an_exact_filter_on_a_grid(name):
    assert grid_gap(name) < 5e-3


@pytest.mark.study
def test_a_planted_error_shows_against_both_references(monkeypatch):
    honest = loss.log_density

    def with_sd_for_variance(system, rows):
        parameters = system.knobs._replace(reading_variance=jnp.sqrt(system.knobs.reading_variance))
        return honest(replace(system, knobs=parameters), rows)

    monkeypatch.setattr(loss, "log_density", with_sd_for_variance)
    assert linear_gap("noise") > 0.1 and grid_gap("well") > 0.1


def noisy_loss(weights, sd, y):
    options = {"centers": np.linspace(-1, 1, 5), "penalty": jaxsde.penalties.Ridge(0.1), "substeps": 1}
    return jaxsde.loss(weights, 1.0, y, 0.05, kernel=KERNEL, effects=[MeasurementNoise(sd), Blur(0.5)], **options)


@pytest.mark.study
def test_the_loss_with_effects_takes_jit_vmap_and_grad(well):
    paths, weights = well[:200].reshape(2, -1).copy(), np.linspace(1, -1, 5)
    paths[1, 80:] = np.nan
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(noisy_loss, (0, 1)), (None, None, 0)))(weights, 0.1, paths)
    compiled, step = jax.jit(noisy_loss), 1e-6 * np.eye(5)[1]

    def at(*arguments):
        return float(compiled(*arguments))

    for path, value, by_weight, by_sd in zip(paths, *map(np.asarray, (values, *slopes)), strict=True):
        assert at(weights, 0.1, path) == pytest.approx(value)
        assert (at(weights + step, 0.1, path) - value) / 1e-6 == pytest.approx(by_weight[1], abs=1e-3)
        assert (at(weights, 0.1 + 1e-8, path) - value) / 1e-8 == pytest.approx(by_sd, rel=1e-3)


@pytest.mark.study
def test_the_loss_with_effects_lowers_for_cuda():
    shapes = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((5,), (), (50,))]
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(jax.grad(noisy_loss)), platforms=["cuda"])(*shapes)
    assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()


def test_a_likelihood_needs_the_values_of_its_effects(well):
    with pytest.raises(jaxsde.InputError, match="needs the value of each effect's parameters"):
        jaxsde.log_likelihood(np.zeros(1600), 1.0, well, 0.05, kernel=KERNEL, effects=["blur"])
