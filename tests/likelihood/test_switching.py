"""The filter under regimes, against sums over every sequence of them.

The filter merges the laws that could have led to a regime, so it is near these sums and does not equal them.
"""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, norm

from experiments.switching import Case, symmetric_rates
from jaxsde._likelihood.markov_chain import log_likelihood, smoothed_chain
from jaxsde._likelihood.statespace.linearisation import Core, Linearisation
from jaxsde._likelihood.statespace.passes import total_log_density
from jaxsde._likelihood.statespace.regime_history import regime_history
from jaxsde._model.effects.form import Form, Switching
from tests.likelihood.references import cubic_model, grid_of

DT, ERROR = 0.05, 0.1
RATES = np.array([[-1.5, 1.5], [3.0, -3.0]])
SHARES = np.array([2, 1]) / 3
OFFSETS, PUSHES, FACTORS = np.array([-0.6, 0.6]), np.array([-2.0, 2.0]), np.array([0.5, 2.0])
READINGS = np.array([-0.5, -0.7, -0.4, 0.9, 1.1, 0.7, 1.3, -0.1])


def switching_model(offsets=OFFSETS, pushes=PUSHES, factors=FACTORS):
    switching = Switching(RATES, SHARES, pushes[:, None], offsets[:, None], factors, np.zeros(()))
    model = cubic_model(replace(Form(np.array([ERROR**2]), np.zeros(1)), regimes=switching))
    return replace(model, scale=np.array([0.3]))  # so that the first reading shows its regime


def every_sequence(model, readings):
    """Return each sequence of regimes at the readings, and its log density with the later readings given the first.

    A switch falls at a uniform time within its step, which is taken by its mean and its variance.
    """
    _, _, pushes, offsets, factors, _ = (np.squeeze(part) for part in model.form.regimes)
    first_sd = np.hypot(model.scale[0], ERROR)
    first = softmax(np.log(SHARES) + norm.logpdf(readings[0] - offsets, model.center[0], first_sd))
    transition = expm(RATES * DT)
    sequences, terms = np.array(list(itertools.product(range(2), repeat=len(readings)))), []
    for regimes in sequences:
        before, after = regimes[:-1], regimes[1:]
        mean = readings[0] - offsets[regimes[0]] + np.cumsum(DT * (pushes[before] + pushes[after]) / 2) + offsets[after]
        variances = np.cumsum(DT * factors[after] + (DT * (pushes[before] - pushes[after])) ** 2 / 12) + ERROR**2
        covariance = np.minimum.outer(variances, variances) + ERROR**2 * np.eye(len(after))
        of_chain = np.log(first[regimes[0]]) + np.log(transition[before, after]).sum()
        terms.append(of_chain + multivariate_normal.logpdf(readings[1:], mean, covariance))
    return sequences, np.array(terms)


@pytest.mark.parametrize("readings", [READINGS, READINGS[2:]], ids=["later", "a switch in the first step"])
def test_the_likelihood_agrees_with_every_sequence(readings):
    model = switching_model()
    exact = logsumexp(every_sequence(model, readings)[1])
    assert total_log_density(model, grid_of(readings, DT)) == pytest.approx(exact, abs=0.2)


@pytest.mark.parametrize("fault", [{"offsets": -OFFSETS}, {"pushes": -PUSHES}, {"factors": FACTORS[::-1]}], ids=str)
def test_that_would_see_a_part_given_to_the_wrong_regime(fault):
    exact = logsumexp(every_sequence(switching_model(), READINGS[2:])[1])
    assert abs(total_log_density(switching_model(**fault), grid_of(READINGS[2:], DT)) - exact) > 0.8


def test_the_smoothed_regimes_agree_with_every_sequence_but_just_before_a_switch():
    model = switching_model(offsets=0 * OFFSETS, pushes=4 * PUSHES)
    readings = np.cumsum([0.0, -0.4, -0.5, -0.3, 0.4, 0.6, 0.3, -0.5])
    sequences, terms = every_sequence(model, readings)
    exact = softmax(terms) @ sequences
    assert exact[1] < 0.1 and exact[5] > 0.9
    rows = [0, 1, 2, 4, 5, 7]  # the pass backward does not use the size of the next step, which matters at the others
    np.testing.assert_allclose(regime_history(model, grid_of(readings, DT)).of_rows[rows, 1], exact[rows], atol=0.08)


def test_the_score_of_the_drift_has_no_bias_at_the_truth():
    rates, pushes = symmetric_rates(2, 0.3), np.array([[-3.6], [3.6]])
    readings, _ = Case(rates, 3.0, (-1.2, 1.2), (1, 1)).record(np.random.default_rng(3), steps=60_000)
    switching = Switching(rates, np.full(2, 0.5), pushes, 0 * pushes, np.ones(2), np.zeros(()))
    model = cubic_model(replace(Form.plain(1), regimes=switching), (0.0, -3.0, 0.0, 0.0))
    core = Core(1, 0, lambda x: np.hstack([np.ones_like(x), x]), 2, np.array([0]))
    linear = Linearisation(model, grid_of(readings, DT), core, [], np.array([0.22]), volatility_is_known=True)
    slope = core.drift[0, 1]
    # Regressors that knew the reading, through the probabilities of the regimes after it, would give over 4.
    assert abs(linear.fisher.gradient[slope]) / np.sqrt(linear.fisher.curvature[slope, slope]) < 2


@pytest.mark.parametrize("num_steps", [1, 2, 5, 6])
def test_the_chain_agrees_with_a_sum_over_its_paths(num_steps):
    random = np.random.default_rng(num_steps)
    first, matrices = softmax(random.normal(size=3)), random.random((num_steps, 3, 3))
    paths = np.array(list(itertools.product(range(3), repeat=num_steps + 1)))
    weights = first[paths[:, 0]] * matrices[np.arange(num_steps), paths[:, :-1], paths[:, 1:]].prod(axis=1)
    pairs = np.zeros((num_steps, 3, 3))
    np.add.at(pairs, (np.arange(num_steps), paths[:, :-1], paths[:, 1:]), weights[:, None] / weights.sum())
    assert log_likelihood(first, matrices) == pytest.approx(np.log(weights.sum()))
    np.testing.assert_allclose(smoothed_chain(first, matrices).pairs, pairs, atol=1e-12)
