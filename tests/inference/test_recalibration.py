"""The parts of the correction that a short record's own likelihood makes to the linearised one."""

import numpy as np
import pytest
from scipy.special import digamma, polygamma

from jaxsde._likelihood.statespace.linearisation import Quadratic
from jaxsde._planning.statespace.core_posterior import marginal
from jaxsde._planning.statespace.recalibration import _NODES, mean_and_sd, with_conditional


def test_a_skewed_law_gets_its_mean_and_sd():
    shape, unit = 8.0, 0.25  # the logarithm of a gamma variate, about its mode and in a unit that is too small
    mean, sd = mean_and_sd(shape * (unit * _NODES - np.exp(unit * _NODES)))
    assert mean * unit == pytest.approx(digamma(shape) - np.log(shape), abs=0.01)
    assert sd * unit == pytest.approx(polygamma(1, shape) ** 0.5, rel=0.03)


def test_an_axis_that_leaves_the_range_stays_as_it_was():
    assert mean_and_sd(np.where(_NODES < -1, np.nan, -(_NODES**2))) == (0.0, 1.0)


def test_a_new_conditional_law_leaves_the_others_and_the_slopes():
    random = np.random.default_rng(0)
    root = random.normal(size=(5, 8))
    before = Quadratic(root @ root.T, random.normal(size=5))
    block, others = np.array([0, 3]), np.array([1, 2, 4])
    precision, mean = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([0.3, -0.7])
    after = with_conditional(before, block, precision, mean)

    np.testing.assert_allclose(after.curvature[np.ix_(block, block)], precision)
    np.testing.assert_allclose(after.gradient[block], precision @ mean)
    for old, new in zip(marginal(before, others, block), marginal(after, others, block), strict=True):
        np.testing.assert_allclose(new, old)
    old, new = (np.linalg.solve(law.curvature[np.ix_(block, block)], law.curvature[block]) for law in (before, after))
    np.testing.assert_allclose(new, old, atol=1e-12)
