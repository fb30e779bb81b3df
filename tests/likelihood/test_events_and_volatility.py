"""The filter under events and a volatility, against sums over every sequence of events and every path of the level."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, norm, t

from jaxsde._likelihood.statespace.history import history_of
from jaxsde._likelihood.statespace.passes import filtered, total_log_density
from jaxsde._likelihood.statespace.predictive import components_in_blocks
from jaxsde._likelihood.statespace.volatility import LEVELS
from jaxsde._model.effects.form import Form, JumpProcess, OutlierLaw, Volatility
from tests.likelihood.references import cubic_model, grid_of

DT, ERROR = 0.05, 0.1
# An outlier at the third reading, and a jump before the sixth.
EVENTFUL_READINGS = np.array([0.0, 0.2, 3.1, 0.1, 0.35, 2.4, 2.2, 2.5])


def with_events(form, rate=0.4, jump_sd=1.2, share=0.03):
    jumps = JumpProcess(np.array(rate), np.array([0.3]), np.array([jump_sd]))
    return replace(form, jumps=jumps, outliers=OutlierLaw(np.array(share), np.array([2.0])))


def with_volatility(form, sd=0.9, relaxation_per_step=0.05):
    numbers = 0.0, sd, relaxation_per_step / DT, 0.02 / DT, np.zeros(4), 0.0
    return replace(form, volatility=Volatility(*map(np.array, numbers)))


def every_sequence(y):
    """The log density of the later readings with each sequence of events: 0 for none, 1 a jump, 2 an outlier."""
    jump = -np.expm1(-0.4 * DT) * 0.97
    sequences, terms = np.array(list(itertools.product(range(3), repeat=len(y) - 1))), []
    for events in sequences:
        mean, variances = np.cumsum(0.3 * (events == 1)), np.cumsum(DT + 1.2**2 * (events == 1)) + ERROR**2
        covariance = np.minimum.outer(variances, variances) + ERROR**2 * np.eye(len(events))
        sound, total = events != 2, np.log([1 - jump - 0.03, jump, 0.03])[events].sum()
        if sound.any():
            total += multivariate_normal.logpdf(y[1:][sound], mean[sound], covariance[np.ix_(sound, sound)])
        for k in np.flatnonzero(~sound):  # an outlier is a t about what the sound readings before it predict
            before = sound & (np.arange(len(events)) < k)
            weights = np.linalg.solve(covariance[np.ix_(before, before)], covariance[before, k])
            scale = np.sqrt(covariance[k, k] - weights @ covariance[before, k] + 4)
            total += t.logpdf(y[k + 1], 4, mean[k] + weights @ (y[1:] - mean)[before], scale)
        terms.append(total)
    return sequences, np.array(terms)


def test_jumps_and_outliers_under_noise_agree_with_every_sequence_of_them():
    sequences, terms = every_sequence(EVENTFUL_READINGS)
    noisy, grid = Form(np.array([ERROR**2]), np.zeros(1)), grid_of(EVENTFUL_READINGS, DT)
    model = cubic_model(with_events(noisy))
    assert total_log_density(model, grid) == pytest.approx(logsumexp(terms), abs=0.06)
    exact = np.stack([softmax(terms) @ (sequences == kind) for kind in (1, 2)], axis=1)
    assert exact[1, 1] > 0.95 and exact[4, 0] > 0.95
    np.testing.assert_allclose(history_of(model, grid).event_probabilities, exact, atol=0.02)
    for planted in ({"rate": 0.8}, {"share": 0.015}, {"jump_sd": 0.8}):
        assert abs(total_log_density(cubic_model(with_events(noisy, **planted)), grid) - logsumexp(terms)) > 0.3


def level_chain():
    """The stationary probabilities of the levels, and their transition matrix over one step."""
    stationary = softmax(-(LEVELS**2) / 2)
    are_neighbours = np.abs(np.subtract.outer(*[np.arange(len(LEVELS))] * 2)) == 1
    rates = np.sqrt(stationary / stationary[:, None]) * are_neighbours / 0.3**2
    without_redraw = expm(0.05 * (rates - np.diag(rates.sum(axis=1))))
    return stationary, np.exp(-0.02) * without_redraw - np.expm1(-0.02) * stationary


def test_a_volatility_agrees_with_the_sum_over_its_paths():
    steps, (stationary, moves) = np.array([0.1, -0.9, 0.6, 0.02]), level_chain()
    densities = norm.pdf(steps[:, None], scale=np.sqrt(DT * np.exp(0.9 * LEVELS)))
    joint = np.einsum("a,ab,bc,cd,a,b,c,d->abcd", stationary, moves, moves, moves, *densities)
    model, grid = cubic_model(with_volatility(Form.plain(1))), grid_of(np.cumsum([0, *steps]), DT)
    assert total_log_density(model, grid) == pytest.approx(np.log(joint.sum()), abs=1e-4)

    marginals = np.stack([np.einsum(f"abcd->{axis}", joint) for axis in "abcd"]) / joint.sum()
    means = marginals @ (0.9 * LEVELS)
    history = history_of(model, grid)
    np.testing.assert_allclose(history.log_volatility, means, atol=1e-4)
    np.testing.assert_allclose(history.log_volatility_sd**2, marginals @ (0.9 * LEVELS) ** 2 - means**2, atol=1e-4)
    np.testing.assert_allclose(history.occupancy, marginals.mean(axis=0), atol=1e-4)
    np.testing.assert_allclose(history.final_probabilities, marginals[-1], atol=1e-4)

    planted = cubic_model(with_volatility(Form.plain(1), relaxation_per_step=0.1))
    assert abs(total_log_density(planted, grid) - np.log(joint.sum())) > 0.01
    assert np.abs(history_of(planted, grid).log_volatility - means).max() > 0.01


def test_the_normal_scores_of_readings_are_normal_under_the_truth_and_not_otherwise():
    random, (stationary, moves), count = np.random.default_rng(0), level_chain(), 5000
    levels = [random.choice(len(LEVELS), p=stationary)]
    for _ in range(count - 1):
        levels.append(random.choice(len(LEVELS), p=moves[levels[-1]]))
    steps = random.normal(size=count) * np.sqrt(DT * np.exp(0.9 * LEVELS[levels]))
    y = np.cumsum(steps + (random.random(count) < 0.4 * DT) * random.normal(0.3, 1.2, count))
    y += (random.random(count) < 0.03) * 2 * random.standard_t(4, count)

    def moments(log_volatility_sd):
        """The scores' variance, their kurtosis, and the correlation of each square with the next."""
        form = with_volatility(with_events(Form.plain(1)), sd=log_volatility_sd)
        laws = filtered(cubic_model(form), grid_of(y, DT), lambda outputs: (outputs.mixture, outputs.levels))
        scores = np.concatenate([block.normal_scores()[:, 0] for block in components_in_blocks(form, *laws)])
        kurtosis = np.mean(scores**4) / scores.var() ** 2
        return scores.var(), kurtosis, np.corrcoef(scores[1:] ** 2, scores[:-1] ** 2)[0, 1]

    np.testing.assert_allclose(np.subtract(moments(0.9), [1, 3, 0]) / [0.02, 0.07, 0.014], 0, atol=3)
    assert moments(0.0)[2] > 0.07
