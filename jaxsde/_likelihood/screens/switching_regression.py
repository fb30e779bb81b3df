"""A regression of a record's steps whose intercept and variance switch with a hidden Markov chain (Hamilton, 1989).

A step that begins in regime j and ends in regime k is

    change = regressors · slopes + arrival[k] + departure[j] + √factor[k] sd ε.

ε is Student's t, so that a few wild steps do not get a regime to themselves. The model is fitted by EM. Each
coefficient *pays* for itself out of the log-likelihood, which makes that a rough log evidence.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxsde._likelihood.markov_chain import smoothed_chain

ODDS_PER_TERM = 2.5  # the log odds against a coefficient of a regression
ROBUST_DF = 8.0  # of ε while the model is fitted
NORMAL_DF = 200.0  # stands for a normal law
_DFS = (2.5, 5.0, 12.0, NORMAL_DF)  # among which the law of ε is chosen in the end
_SCALE_STEPS = 6  # of EM, for the scale of a t law

_MAX_ITERATIONS = 25
_TOLERANCE = 5e-5  # for each step: a gain in log-likelihood that is not worth another iteration
_HOPE = 10.0  # EM is given up if so many more iterations like the last would not reach the evidence that is wanted
_PRIOR_SWITCHES = 0.05  # between any two regimes, so that none is ruled out
_RIDGE = 1e-6  # on each coefficient, against the steps' total weight


class RegressionSteps(NamedTuple):
    """The n steps of d coordinates, each in units of its typical step.

    Attributes:
        change: (n, d).
        regressors: (n, q), whose slopes all the regimes share.
        position: (n, d), the reading at the start of each step.
        variance: (n, d), a known factor on each step's variance.
        starts_run: (n,), whether no step leads up to this one.
        least_variance: (d,), that which rounding alone gives a step.
    """

    change: np.ndarray
    regressors: np.ndarray
    position: np.ndarray
    variance: np.ndarray
    starts_run: np.ndarray
    least_variance: np.ndarray


class SwitchingFit(NamedTuple):
    """A fitted switching regression with K regimes.

    Attributes:
        slopes: (q, d).
        arrival: (K, d).
        departure: (K, d).
        factors: (K,), on the variance.
        pairs: (n, K, K), the probability that each step goes from regime j to regime k.
        log_evidence: The log-likelihood, less the log odds against the slopes, the departures and the factors. Those
            against the chain and the arrivals are left to the caller.
        has_tails: Whether the errors have far heavier tails than a normal law.
    """

    slopes: np.ndarray
    arrival: np.ndarray
    departure: np.ndarray
    factors: np.ndarray
    pairs: np.ndarray
    log_evidence: float
    has_tails: bool


def t_log_density(squares: np.ndarray, dim: int, df: float) -> np.ndarray:
    """Return the log density of standard t vectors in `dim` dimensions, which have these squared lengths."""
    constant = math.lgamma((df + dim) / 2) - math.lgamma(df / 2) - dim / 2 * math.log(df * math.pi)
    return constant - (df + dim) / 2 * np.log1p(squares / df)


def best_t_law(squares: np.ndarray, dim: int, least_scale: float = 1e-12) -> tuple[float, float]:
    """Return the log-likelihood of errors with these squared lengths under the t law that suits them, and its df.

    The square of its scale is at least `least_scale`.
    """
    results = []
    for df in _DFS:
        scale = 1.0
        for _ in range(_SCALE_STEPS):
            scale = max(float(np.mean(squares * (df + dim) / (df + squares / scale))) / dim, least_scale)
        log_likelihood = t_log_density(squares / scale, dim, df).sum() - len(squares) * dim / 2 * np.log(scale)
        results.append((float(log_likelihood), df))
    return max(results)


def _indicators(count: int, *, has_levels: bool, has_departures: bool) -> np.ndarray:
    """Return the regressors (K², columns) that each pair of regimes gives a step: its arrival, and any departure."""
    if not has_levels:
        return np.ones((count**2, 1))
    departure, arrival = np.divmod(np.arange(count**2), count)
    identity = np.eye(count)
    return np.hstack([identity[arrival], identity[departure, 1:]]) if has_departures else identity[arrival]


def _coefficients(steps: RegressionSteps, indicators: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of the regressors and the indicators, and their variances for errors of variance 1.

    `weights` (n, K²) are those of each step under each pair of regimes.
    """
    regressors = steps.regressors
    step_weights = weights.sum(axis=1, keepdims=True)
    mean_indicators = weights @ indicators
    cross = regressors.T @ mean_indicators
    of_indicators = indicators.T * weights.sum(axis=0) @ indicators
    gram = np.block([[regressors.T @ (regressors * step_weights), cross], [cross.T, of_indicators]])
    inverse = np.linalg.inv(gram + _RIDGE * step_weights.sum() * np.eye(len(gram)))
    products = np.vstack([(regressors * step_weights).T @ steps.change, mean_indicators.T @ steps.change])
    return inverse @ products, np.diag(inverse)


def _first_probabilities(steps: RegressionSteps, occupancy: np.ndarray) -> np.ndarray:
    """Return the probability of each regime (runs, K) at the start of each run, given the position there."""
    totals = occupancy.sum(axis=0) + 1e-9
    means = occupancy.T @ steps.position / totals[:, None]
    variances = np.maximum(occupancy.T @ steps.position**2 / totals[:, None] - means**2, 1e-3)
    deviations = steps.position[steps.starts_run, None] - means
    log_weights = np.log(totals) - np.sum(deviations**2 / variances + np.log(variances), axis=2) / 2
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _smoothed_pairs(steps: RegressionSteps, pairs: np.ndarray, log_densities: np.ndarray) -> tuple[np.ndarray, float]:
    """Return new probabilities of the pairs, and the log-likelihood, under the chain that the old ones imply."""
    counts = pairs.sum(axis=0) + _PRIOR_SWITCHES
    largest = log_densities.max(axis=(1, 2), keepdims=True)
    matrices = counts / counts.sum(axis=1, keepdims=True) * np.exp(log_densities - largest)

    # Before each run goes a step with no reading, which forgets the regime and draws it afresh.
    starts = np.flatnonzero(steps.starts_run)
    first = _first_probabilities(steps, pairs.sum(axis=2))
    chain = smoothed_chain(first[0], np.insert(matrices, starts, first[:, None], axis=0))
    return np.delete(chain.pairs, starts + np.arange(len(starts)), axis=0), chain.log_likelihood + float(largest.sum())


def _drawn_squares(squares: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Return each step's squared error (n,) under one draw of its pair of regimes, from those (n, K, K) under all."""
    squares, pairs = squares.reshape(len(pairs), -1), pairs.reshape(len(pairs), -1)
    uniform = np.random.default_rng(0).random((len(pairs), 1))
    drawn = np.minimum(np.sum(np.cumsum(pairs, axis=1) < uniform, axis=1), pairs.shape[1] - 1)
    return np.asarray(squares[np.arange(len(pairs)), drawn])


def fit_switching(
    steps: RegressionSteps,
    labels: np.ndarray,
    count: int,
    *,
    has_levels: bool,
    has_departures: bool = False,
    to_beat: float = -np.inf,
) -> SwitchingFit:
    """Fit a switching regression by EM.

    Args:
        steps: The steps.
        labels: (n, 2), a first guess at the regime in which each step begins, and in which it ends.
        count: The number K of regimes.
        has_levels: Whether the intercept switches. If not, only the variance does.
        has_departures: Whether it depends on the regime at the start of the step too.
        to_beat: A log-likelihood. The fit is given up once it plainly cannot reach that.
    """
    num_steps, dim = steps.change.shape
    num_slopes = steps.regressors.shape[1]
    indicators = _indicators(count, has_levels=has_levels, has_departures=has_departures)
    pairs = np.eye(count**2)[labels[:, 0] * count + labels[:, 1]].reshape(num_steps, count, count)
    step_precision = 1 / steps.variance.mean(axis=1)[:, None, None]
    robust_weights, factors = np.ones(pairs.shape), np.ones(count)
    log_likelihood = -np.inf

    for _ in range(_MAX_ITERATIONS):
        weights = pairs * robust_weights
        regression_weights = (weights * step_precision / factors).reshape(num_steps, -1)
        coefficients, unit_variances = _coefficients(steps, indicators, regression_weights)
        without_slopes = steps.change - steps.regressors @ coefficients[:num_slopes]
        intercepts = (indicators @ coefficients[num_slopes:]).reshape(count, count, dim)
        squared_errors = (without_slopes[:, None, None] - intercepts) ** 2 / steps.variance[:, None, None]

        sums = np.einsum("njk,njkd->kd", weights, squared_errors)
        occupancy = pairs.sum(axis=(0, 1))
        variances = np.maximum(np.sum(sums / factors[:, None], axis=0) / num_steps, steps.least_variance)
        least_factor = float(np.max(steps.least_variance / variances))
        # One more step of the usual variance keeps a regime that has hardly any from shrinking to a point.
        factors = np.maximum((np.mean(sums / variances, axis=1) + 1) / (occupancy + 1), least_factor)

        squares = squared_errors @ (1 / variances) / factors
        log_densities = t_log_density(squares, dim, ROBUST_DF) - dim / 2 * np.log(factors)
        robust_weights = (ROBUST_DF + dim) / (ROBUST_DF + squares)
        pairs, standardised = _smoothed_pairs(steps, pairs, log_densities)
        last, log_likelihood = log_likelihood, standardised - np.log(steps.variance * variances).sum() / 2
        gain = log_likelihood - last
        if gain < _TOLERANCE * num_steps or log_likelihood + _HOPE * gain < to_beat:
            break

    # A coefficient that gains less than it would pay is as good as left out, and costs only that gain.
    payments = np.minimum(coefficients**2 / np.outer(unit_variances, variances) / 2, ODDS_PER_TERM)
    log_factors = np.log(factors) - np.average(np.log(factors), weights=occupancy)
    penalty = payments[:num_slopes].sum() + payments[num_slopes + count :].sum()
    penalty += min(dim / 4 * occupancy @ log_factors**2, ODDS_PER_TERM * (count - 1))
    drawn_squares = _drawn_squares(squares, pairs)
    under_best_law, df = best_t_law(drawn_squares, dim, least_factor / factors.min())
    of_tails = under_best_law - t_log_density(drawn_squares, dim, ROBUST_DF).sum()
    return SwitchingFit(
        slopes=coefficients[:num_slopes],
        arrival=intercepts[0],
        departure=intercepts[:, 0] - intercepts[0, 0],
        factors=factors,
        pairs=pairs,
        log_evidence=float(log_likelihood + of_tails - penalty),
        has_tails=df < ROBUST_DF,
    )
