"""The filter under shocks against sums over every sequence of events, and over every path of the level."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.linalg import expm
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, norm, t

from jaxsde._data.objects import as_series
from jaxsde._likelihood.hidden.passes import total_log_density
from jaxsde._likelihood.hidden.shocks import GRID, Shocks
from jaxsde._likelihood.hidden.switching import Components, Switching, readings
from jaxsde._likelihood.hidden.system import HiddenSde, Knobs, Layout, Surroundings
from jaxsde._likelihood.hidden.tape import make_tape

DT, ERROR = 0.05, 0.1
EVENTS = {"rate": 0.4, "jump_mean": [0.3], "jump_sd": [1.2], "share": 0.03, "outlier_scale": [2.0]}
VOLATILITY = {"spread": 0.9, "wander": 0.05, "renewal": 0.02}
# An outlier at the third reading, and a jump before the sixth.
WILD = np.array([0.0, 0.2, 3.1, 0.1, 0.35, 2.4, 2.2, 2.5])


def free(points):
    return jnp.zeros((len(points), 2))


def system_and_grid(y, error=0.0, **parameters):
    events = Shocks.none(1)._replace(**{name: np.array(value, float) for name, value in parameters.items()})
    reading_parameters = Knobs.off(1, DT)._replace(reading_variance=np.array([error**2]))
    surroundings = Surroundings(np.zeros(1), np.full(1, 3.0), np.zeros(1))
    system = HiddenSde(
        Partial(free), reading_parameters, surroundings, Layout(1, outliers=True), np.zeros(1), shocks=events
    )
    return system, make_tape(as_series(y, DT), DT, False)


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
    sequences, terms = every_sequence(WILD)
    system, time_grid = system_and_grid(WILD, ERROR, **EVENTS)
    assert total_log_density(system, time_grid) == pytest.approx(logsumexp(terms), abs=0.06)
    exact = np.stack([softmax(terms) @ (sequences == kind) for kind in (1, 2)], axis=1)
    assert exact[1, 1] > 0.95 and exact[4, 0] > 0.95
    np.testing.assert_allclose(Switching(readings(system, time_grid)).hindsight(system.shocks).events, exact, atol=0.02)
    for planted in ({"rate": 0.8}, {"share": 0.015}, {"jump_sd": [0.8]}):
        assert abs(total_log_density(*system_and_grid(WILD, ERROR, **EVENTS | planted)) - logsumexp(terms)) > 0.3


def level_chain():
    chances = softmax(-(GRID**2) / 2)
    rates = np.sqrt(chances / chances[:, None]) * (np.abs(np.subtract.outer(*[np.arange(len(GRID))] * 2)) == 1) / 0.3**2
    return chances, np.exp(-0.02) * expm(0.05 * (rates - np.diag(rates.sum(axis=1)))) - np.expm1(-0.02) * chances


def test_a_changing_level_agrees_with_the_sum_over_its_paths():
    steps, (chances, moves) = np.array([0.1, -0.9, 0.6, 0.02]), level_chain()
    densities = norm.pdf(steps[:, None], scale=np.sqrt(DT * np.exp(0.9 * GRID)))
    joint = np.einsum("a,ab,bc,cd,a,b,c,d->abcd", chances, moves, moves, moves, *densities)
    system, time_grid = system_and_grid(np.cumsum([0, *steps]), **VOLATILITY)
    assert total_log_density(system, time_grid) == pytest.approx(np.log(joint.sum()), abs=1e-4)
    switching = Switching(readings(system, time_grid))
    np.testing.assert_allclose(
        switching.hindsight(system.shocks).levels[1], joint.sum((0, 2, 3)) / joint.sum(), atol=1e-4
    )
    random = np.random.default_rng(0)
    paths = np.array([switching.log_levels(system.shocks, random) for _ in range(150)]) / 0.9
    assert paths[:, 1].mean() == pytest.approx(joint.sum((0, 2, 3)) @ GRID / joint.sum(), abs=0.15)
    planted = total_log_density(*system_and_grid(np.cumsum([0, *steps]), **VOLATILITY | {"wander": 0.1}))
    assert abs(planted - np.log(joint.sum())) > 0.01


def test_the_ranks_of_readings_are_normal_under_the_truth_and_not_otherwise():
    random, (chances, moves), count = np.random.default_rng(0), level_chain(), 5000
    levels = [random.choice(len(GRID), p=chances)]
    for _ in range(count - 1):
        levels.append(random.choice(len(GRID), p=moves[levels[-1]]))
    steps = random.normal(size=count) * np.sqrt(DT * np.exp(0.9 * GRID[levels]))
    y = np.cumsum(steps + (random.random(count) < 0.4 * DT) * random.normal(0.3, 1.2, count))
    y += (random.random(count) < 0.03) * 2 * random.standard_t(4, count)

    def moments(**parameters):
        system, time_grid = system_and_grid(y, **parameters)
        predictions = readings(system, time_grid)
        ranks = Components.of(
            system.shocks, predictions, Switching(predictions).chances(system.shocks)[0]
        ).normal_scores()[:, 0]
        return ranks.var(), np.mean(ranks**4) / ranks.var() ** 2, np.corrcoef(ranks[1:] ** 2, ranks[:-1] ** 2)[0, 1]

    np.testing.assert_allclose(np.subtract(moments(**EVENTS, **VOLATILITY), [1, 3, 0]) / [0.02, 0.07, 0.014], 0, atol=3)
    assert moments(**EVENTS)[2] > 0.07
