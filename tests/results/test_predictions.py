"""Each draw's first-order predictions, against the filter run again under that draw."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxsde._api.base_fit import estimate_of
from jaxsde._results.pointwise import observed_steps, pointwise_log_likelihood, replicated_increments
from jaxsde._results.score import step_scores
from jaxsde.effects import HeavyErrors
from tests.fits import stored
from tests.support import as_study


def with_following_variances(estimate):
    return replace(estimate, filter_setup=replace(estimate.filter_setup, variances_follow_noise=True))


def with_heavy_errors(estimate):
    df = 1 / np.random.default_rng(0).uniform(0.1, 0.2, estimate.drift.coefficients.shape[:2])
    return replace(
        estimate,
        filter_setup=replace(estimate.filter_setup, effects=(*estimate.effects, HeavyErrors())),
        effect_parameters=estimate.effect_parameters | {"heavy_errors": {"df": df}},
    )


def single_draw(estimate, draw):
    draws = np.array([draw])
    return replace(
        estimate,
        drift=estimate.drift.taken(draws),
        noise=estimate.noise.taken(draws),
        effect_parameters=jax.tree.map(lambda values: values[:1, draws], estimate.effect_parameters),
    )


@pytest.mark.parametrize(
    ("name", "change"),
    [("noisy", replace), ("noisy", with_following_variances), ("wild", replace), as_study("noisy", with_heavy_errors)],
)
def test_a_draw_changes_each_log_density_as_the_filter_would(name, change):
    estimate = change(estimate_of(stored(name)))
    at_the_mean = step_scores(estimate, estimate.series)
    exact = np.array([step_scores(single_draw(estimate, draw), estimate.series) for draw in range(6)]) - at_the_mean
    approximate = pointwise_log_likelihood(estimate)[0, :6] - at_the_mean
    assert np.std(approximate - exact) < 0.3 * np.std(exact)
    totals = exact.sum(axis=1)
    np.testing.assert_allclose(approximate.sum(axis=1), totals, atol=0.3 * np.abs(totals).max())


@pytest.mark.parametrize(
    ("name", "change"), [("noisy", replace), ("wild", replace), as_study("noisy", with_heavy_errors)]
)
def test_the_readings_fall_evenly_among_their_replicates(name, change):
    estimate = change(estimate_of(stored(name)))
    ranks = np.mean(replicated_increments(estimate, 0) < observed_steps(estimate).change, axis=(0, 1))
    np.testing.assert_allclose(np.quantile(ranks, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.04)
