"""The projection by which a draw of a function enters the law of the effects' parameters."""

import numpy as np

from jaxsde._planning.statespace.coupling import projection


def features(states):
    """Return a constant, a line, and a bump far out in the tail."""
    return np.column_stack([np.ones(len(states)), states, np.exp(-((states - 6) ** 2) / 2)])


def test_a_function_in_the_span_gets_its_own_weights():
    record = np.random.default_rng(0).normal(size=20_000)
    points = record[::50]
    weights = projection(features(points)[:, :2], features(record)[:, :2]) @ (3 - 2 * points)
    np.testing.assert_allclose(weights, [3, -2], rtol=1e-3)


def test_a_wiggle_among_the_points_is_not_magnified_at_rare_states():
    usual = np.random.default_rng(0).normal(size=20_000).clip(-3, 3)
    points, record = usual[::50], np.append(usual, np.full(20, 6.0))
    wiggle = points**3
    fitted = features(record) @ projection(features(points), features(record)) @ wiggle
    by_least_squares = features(record) @ np.linalg.lstsq(features(points), wiggle)[0]
    assert np.mean(fitted**2) < 2 * np.mean(wiggle**2) < np.mean(by_least_squares**2) / 10
