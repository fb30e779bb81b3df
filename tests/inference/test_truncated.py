"""Draws of a normal law that is cut to a box, against rejection sampling."""

import numpy as np
import pytest
from scipy.stats import ks_2samp, truncnorm

from jaxsde._inference import truncated
from jaxsde._inference.truncated import truncated_normal_draws

MEAN = np.array([0.3, -0.2, 1.0])
ROOT = np.linalg.cholesky([[1.0, -0.8, 0.3], [-0.8, 1.0, 0.0], [0.3, 0.0, 2.0]])
BOX = np.array([[0.0, 0.0, -1.0], [5.0, 1.0, np.inf]])
COUNT = 20_000


def distance_from_rejection_sampling():
    """The largest Kolmogorov distance, over the coordinates and their sum."""
    proposals = MEAN + np.random.default_rng(0).normal(size=(30 * COUNT, 3)) @ ROOT.T
    accepted = proposals[((proposals >= BOX[0]) & (proposals <= BOX[1])).all(axis=1)]
    draws = truncated_normal_draws(np.random.default_rng(1), np.tile(MEAN, (COUNT, 1)), ROOT, BOX)
    assert ((draws >= BOX[0]) & (draws <= BOX[1])).all()
    return max(ks_2samp(draws @ axis, accepted @ axis).statistic for axis in [*np.eye(3), np.ones(3)])


def test_the_draws_agree_with_rejection_sampling():
    assert distance_from_rejection_sampling() < 0.03


def test_they_do_not_without_the_importance_weights(monkeypatch):
    monkeypatch.setattr(truncated, "_NUM_CANDIDATES", 1)
    assert distance_from_rejection_sampling() > 0.15


@pytest.mark.parametrize("mean", [-40.0, 41.0])
def test_a_mean_far_outside_the_box_gives_draws_at_its_near_end(mean):
    draws = truncated_normal_draws(np.random.default_rng(0), np.full((4000, 1), mean), np.eye(1), np.array([[0], [1]]))
    assert draws.mean() == pytest.approx(truncnorm.mean(-mean, 1 - mean, loc=mean), abs=0.002)


def test_more_means_leave_the_first_draws_as_they_were():
    few, many = (truncated_normal_draws(np.random.default_rng(0), np.tile(MEAN, (n, 1)), ROOT, BOX) for n in (5, 50))
    np.testing.assert_array_equal(few, many[:5])
