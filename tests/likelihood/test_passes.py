"""The compiled passes over the data, against plain NumPy."""

import tracemalloc
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde._data import series as series_module
from jaxsde._data.even import EvenSteps
from jaxsde._data.objects import as_series
from jaxsde._data.series import Increments, increments, row_times
from jaxsde._functions.frame import Frame
from jaxsde._functions.menu import build_dictionary
from jaxsde._functions.tiles import Averaged, Tiles
from jaxsde._likelihood import pooling
from jaxsde._likelihood.finite_step import Pilot, as_steps
from jaxsde._likelihood.regression import Batch, batch_sums, orthogonalise
from jaxsde._planning.adaptive_job import AdaptiveJobBuilder, is_constant_function
from jaxsde._planning.adaptive_prior import adaptive_drift_prior
from jaxsde._planning.plan import make_plan
from tests.support import linear_path

RANDOM = np.random.default_rng(0)
PLAIN = replace(jaxsde.Model.default(), effects=[])


@pytest.mark.parametrize("periods", [[0.0], [0, 2 * np.pi]])
@pytest.mark.parametrize("kernel", [jaxsde.kernels.Gaussian("learn"), jaxsde.kernels.Matern("learn", 1.5)])
def test_tiles_give_the_sums_of_the_whole_table(kernel, periods):
    nodes, weights = RANDOM.normal(size=(2, 700, len(periods))) + 0.5, np.array([0.3, 0.7])
    frame = Frame.of(nodes[0], np.array(periods))
    dictionary, catalogue = build_dictionary(replace(PLAIN, kernel=kernel), frame, nodes[0])
    offer = AdaptiveJobBuilder(dictionary, catalogue, adaptive_drift_prior(2)).offer
    table = np.tensordot(weights, [*map(dictionary, nodes)], 1)
    response, precision = RANDOM.normal(size=(700, 2)), RANDOM.uniform(1, 2, (700, 2))
    features = Averaged(Tiles(dictionary, len(catalogue.atoms)), nodes, weights)
    sums = orthogonalise(batch_sums(Batch(features, response, precision), offer, np.zeros(2)), offer)[1].equation(
        0, 3.0, 1.0
    )

    root = np.sqrt(precision[:, 1:])
    terms = np.column_stack([3 * table[:, offer.atoms] * offer.slab, 0 * root, response[:, 1]]) * root
    processes = 3 * root * table[:, offer.columns].swapaxes(0, 1) @ sums.to_columns
    np.testing.assert_allclose(sums.gram, terms.T @ terms, rtol=1e-8, atol=1e-7)
    np.testing.assert_allclose(sums.cross, terms.T @ processes, atol=1e-4)
    np.testing.assert_allclose(sums.power[..., None] * np.eye(processes.shape[2]), processes.mT @ processes, atol=1e-4)
    coefficients = RANDOM.normal(size=(2, dictionary.size))
    np.testing.assert_allclose(
        Tiles(dictionary).combination(coefficients, nodes[0]), dictionary(nodes[0]) @ coefficients.T, atol=1e-6
    )


def test_two_nodes_stand_for_the_whole_rule_over_a_short_step():
    start, noise = np.tile([0.3, -0.2, 0.1], (4000, 1)), np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 2]])
    rows = Increments(start, 0 * start, np.full(4000, 0.02), np.ones(4000))
    pilot = Pilot(lambda x: -x - 2 * np.tanh(2 * np.roll(x, 1, 1)), lambda x: np.broadcast_to(noise, (len(x), 3, 3)))
    euler, full_rule, two_nodes = (
        as_steps(rows, correction, paired=paired).average(lambda x: np.tanh(2 * x + np.roll(x, 1, 1))).mean(axis=0)
        for correction, paired in ((None, False), (pilot, False), (pilot, True))
    )
    assert np.abs(two_nodes - full_rule).max() < 0.05 * np.abs(euler - full_rule).max()


@pytest.mark.study
def test_only_the_noise_that_varies_is_searched():
    def sigma(x):
        return jnp.array([1.0, jnp.sqrt(1 + x[0] ** 2)])

    x = jaxsde.simulate(jnp.negative, sigma, [0.0, 0.0], dt=0.02, steps=6000)
    assert len(make_plan(as_series(x, 0.02), PLAIN).noise.job.design.gram) == 1
    fit, points = jaxsde.fit(x, 0.02, model=PLAIN, chains=2, warmup=50, draws=200, progress=False), [[0, 0], [1.2, 0]]
    lower, upper = fit.diffusion_interval(points)
    np.testing.assert_allclose(fit.diffusion(points), [np.eye(2), np.diag([1, 2.44])], rtol=0.15, atol=0.06)
    assert upper[0, 0, 0] - lower[0, 0, 0] == pytest.approx(2 * 1.645 * np.sqrt(2 / 6000), rel=0.25)
    assert is_constant_function(make_plan(as_series(linear_path(6000, 0), 0.05), PLAIN).noise)


@pytest.mark.study
def test_a_new_length_compiles_nothing(caplog):
    x = jaxsde.simulate(jnp.negative, 1.0, [0.0, 0.0], dt=0.02, steps=3300, seed=3)
    make_plan(as_series(x[:2500], 0.02), PLAIN)
    jax.config.update("jax_log_compiles", True)  # for every thread, which the scope is not
    try:
        make_plan(as_series(x, 0.02), PLAIN)
    finally:
        jax.config.update("jax_log_compiles", False)
    assert "Compiling" not in caplog.text


def test_a_mapped_array_is_streamed(tmp_path, monkeypatch):
    for module, name, size in (
        (series_module, "_CHUNK_ROWS", 2**14),
        (series_module, "_MAX_KEPT_INCREMENTS", 20_000),
        (pooling, "_CHUNK_ROWS", 2**14),
    ):
        monkeypatch.setattr(module, name, size)
    np.save(tmp_path / "x.npy", linear_path(4_000_000, 0))
    x = np.load(tmp_path / "x.npy", mmap_mode="r")
    tracemalloc.start()
    series = as_series(x, 0.05)
    cells = pooling.pooled(series, Frame.of(increments(series, slice(9_999)).start, series.periods))
    times, peak = row_times(series, np.array([5, 3_000_000])), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.3 * x.nbytes and cells.count.sum() == 4_000_000 and times == pytest.approx([0.25, 150_000])


@pytest.mark.parametrize(
    "rows", [0, 8, -1, slice(None), slice(3, 99), slice(None, None, -2), slice(4), [[8, 2], [-1, -9]], np.arange(9) > 6]
)
def test_even_steps_are_indexed_as_their_array(rows):
    np.testing.assert_array_equal(EvenSteps(0.5, 9)[rows], np.append([0.5] * 8, np.nan)[rows], strict=True)


@pytest.mark.parametrize("noise", [0, 0.2])
@pytest.mark.study
def test_even_steps_change_no_result(tmp_path, monkeypatch, noise):
    y = linear_path(1_500, 0)
    y, quick = y + noise * np.random.default_rng(0).normal(size=y.shape), {"chains": 2, "draws": 100, "warmup": 50}
    tabulated = jaxsde.fit(y, 0.05, checkpoint=tmp_path / "tabulated", **quick)
    monkeypatch.setattr(series_module, "_CHUNK_ROWS", 1_000)
    even = jaxsde.fit(y, 0.05, checkpoint=tmp_path / "even", **quick)
    assert isinstance(even.series.steps, EvenSteps) and bool(even.effects) == bool(noise)
    even.save(tmp_path / "fit.nc")
    resumed = jaxsde.fit(y, 0.05, checkpoint=tmp_path / "tabulated", resume=True, **quick)
    assert str(tabulated) == str(even) == str(jaxsde.load(tmp_path / "fit.nc")) == str(resumed)
    assert even.score(y, 0.05) == tabulated.score(y, 0.05)
    np.testing.assert_array_equal(even.states().mean, tabulated.states().mean)
