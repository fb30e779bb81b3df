"""The best rough account of a record's steps that has no regimes, which any regimes must beat.

It stands for all that could pass for regimes: a drift with several wells, a memory, a signal in time, heavy tails, and
a noise that changes smoothly with the state or with the time. As in `switching_regression`, each part pays for itself.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from jaxsde._likelihood.markov_chain import log_likelihood
from jaxsde._likelihood.screens.columns import NUM_BUMPS, Column, bumps
from jaxsde._likelihood.screens.robust import RobustRegression
from jaxsde._likelihood.screens.switching_regression import NORMAL_DF, ODDS_PER_TERM, best_t_law, t_log_density

_WINDOWS = (6, 24, 96)  # steps, over which running means of the past stand for a memory
_DENOISING_WINDOWS = (2, 5)  # and those over which one stands for a state that is read with noise
_TERMS_OF_A_VARIANCE = 3  # about so many terms pay, where the variance is a smooth function of the state
_VARIANCE_BINS = (10, 40)  # of the state, for a variance that changes too sharply for that
_ODDS_PER_BIN = 1.0  # since the variances of neighbouring bins are alike

_LEVELS = np.linspace(-2.4, 2.4, 9)  # of a log volatility, in its sds
_LOG_SDS = (0.5, 0.9, 1.5, 2.5)  # that are tried for it
_TIMES = (15.0, 80.0, 400.0, 4_000.0)  # and likewise its correlation times, in steps
_DFS = (5.0, 15.0, NORMAL_DF)  # and the degrees of freedom of the errors beside it
_MEDIAN_SHORTFALL = 0.55  # the median of a χ² is about so much less than its mean
_SEASON_ODDS = 7.0


class OneRegime(NamedTuple):
    """A regression of n steps on the terms that pay for themselves.

    Attributes:
        errors: (n, d), its errors.
        penalty: The log odds against its terms.
        log_evidence: Its log-likelihood under the best law of the errors, less all that it pays.
        is_linear: Whether it kept no term but the linear ones.
        has_tails: Whether its errors are far from normal.
    """

    errors: np.ndarray
    penalty: float
    log_evidence: float
    is_linear: bool
    has_tails: bool


def _past_means(column: Column, windows: tuple[int, ...]) -> np.ndarray:
    """Return the mean (n, windows) of the reading at the start of each step, and of so many before it."""
    sums, ends = np.append(0, np.cumsum(column.position)), np.arange(1, len(column.position) + 1)[:, None]
    counts = np.minimum(column.place[:, None], windows) + 1
    return np.asarray((sums[ends] - sums[ends - counts]) / counts)


def _terms_of_the_past(column: Column) -> np.ndarray:
    """Return running means of the readings, and flexible functions of the shortest of them."""
    denoised = _past_means(column, _DENOISING_WINDOWS) / max(column.position.std(), 1e-300)
    flexible = [np.column_stack([axis, axis**2, axis**3, bumps(axis, NUM_BUMPS)]) for axis in denoised.T]
    return np.hstack([_past_means(column, _WINDOWS), *flexible])


def _binned_variances(squared_errors: np.ndarray, positions: np.ndarray, num_bins: int) -> np.ndarray:
    """Return a variance (n, d) for each error, from those whose own coordinate's position is in the same bin."""
    variances = np.zeros(squared_errors.shape)
    for k, position in enumerate(positions.T):
        for rows in np.array_split(np.argsort(position), min(num_bins, len(position))):
            variances[rows, k] = np.mean(np.sqrt(squared_errors[rows, k])) ** 2  # which a wild error sways little
    return variances * np.pi / 2


def _forward_selection(terms: np.ndarray, values: np.ndarray, num_given: int) -> tuple[np.ndarray, int]:
    """Regress standardised values on the first terms, and on each other one that pays for itself, the best first.

    Returns:
        The coefficients, and the number of the other terms that were kept.
    """
    full_gram, full_products = terms.T @ terms, terms.T @ values
    floor = 1e-9 * np.diag(full_gram) + 1e-300
    chosen = list(range(num_given))
    while True:
        gram = full_gram[np.ix_(chosen, chosen)] + np.diag(floor[chosen])
        solved = np.linalg.solve(gram, np.column_stack([full_products[chosen], full_gram[chosen]]))
        products = full_products - full_gram[:, chosen] @ solved[:, 0]
        lengths = np.diag(full_gram) - np.sum(full_gram[chosen] * solved[:, 1:], axis=0)
        gains = products**2 / np.maximum(lengths, 1e3 * floor) / 2
        gains[chosen] = 0
        if gains.max() < ODDS_PER_TERM:
            coefficients = np.zeros(terms.shape[1])
            coefficients[chosen] = solved[:, 0]
            return coefficients, len(chosen) - num_given
        chosen.append(int(gains.argmax()))


@cache
def _volatility_chain(time: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the stationary law of the levels of a log volatility, and their transition matrix over one step."""
    root = np.exp(-(_LEVELS**2) / 4)
    hops = (np.eye(len(root), k=1) + np.eye(len(root), k=-1)) * root / root[:, None] / (_LEVELS[1] - _LEVELS[0]) ** 2
    return root**2 / np.sum(root**2), np.maximum(expm((hops - np.diag(hops.sum(axis=1))) / time), 0)


def _with_volatility(squares: np.ndarray, dim: int, starts_run: np.ndarray) -> float:
    """Return the log-likelihood of errors with these squared lengths, if their log variance wanders.

    It is drawn afresh for each run of steps. Each of its parameters in turn takes the best of a few values. Those fall
    short of the filter's best by about what a volatility should pay, so it pays nothing more.
    """
    center = np.log(max(float(np.median(squares)) / (dim - _MEDIAN_SHORTFALL), 1e-12))

    @cache
    def of_law(log_sd: float, time: float, df: float) -> float:
        """Return the log-likelihood under one law."""
        stationary, transition = _volatility_chain(time)
        log_variances = center + log_sd * _LEVELS
        log_densities = t_log_density(squares[:, None] / np.exp(log_variances), dim, df) - dim * log_variances / 2
        largest = log_densities.max(axis=1, keepdims=True)
        transitions = np.where(starts_run[:, None, None], stationary, transition)
        return log_likelihood(stationary, transitions * np.exp(log_densities - largest)[:, None]) + float(largest.sum())

    time, df = _TIMES[1], _DFS[1]
    log_sd = max(_LOG_SDS, key=lambda log_sd: of_law(log_sd, time, df))
    time = max(_TIMES, key=lambda time: of_law(log_sd, time, df))
    return max(of_law(log_sd, time, df) for df in _DFS)


class _ErrorLaw(NamedTuple):
    """One law of the errors.

    Attributes:
        log_evidence: Their log-likelihood under it, less what it pays.
        of_variances: The part of that which does not depend on the law of the standardised errors.
        squares: (n,), the squared lengths of those.
        df: The degrees of freedom of their t law.
    """

    log_evidence: float
    of_variances: float
    squares: np.ndarray
    df: float


def one_regime(
    regressions: Sequence[RobustRegression],
    weights: np.ndarray,
    chosen: np.ndarray,
    least_variance: np.ndarray,
    *,
    noise_changes: bool,
    season_phases: np.ndarray | None,
) -> OneRegime:
    """Return the best regression of some steps.

    Args:
        regressions: A robust regression of each coordinate's steps.
        weights: The weight that those gave each step.
        chosen: The indices of the steps to take.
        least_variance: (d,), the variance that rounding alone gives a step.
        noise_changes: Whether large steps follow large ones.
        season_phases: The phase of each step in the season of the noise, if it has one.
    """
    dim = len(regressions)
    length = regressions[0].column.length[chosen, None]
    positions = np.column_stack([regression.column.position[chosen] for regression in regressions])
    linear_terms = np.column_stack([np.ones(len(chosen)), positions]) * length
    errors, num_terms = np.zeros((len(chosen), dim)), 0
    for k, regression in enumerate(regressions):
        column = regression.column
        terms = np.hstack([linear_terms, regression.terms[chosen], _terms_of_the_past(column)[chosen]])
        root_weights = np.sqrt(weights / regression.variance)[chosen]
        change = column.change[chosen]
        coefficients, num_kept = _forward_selection(terms * root_weights[:, None], change * root_weights, 1 + dim)
        errors[:, k] = change - terms @ coefficients
        num_terms += num_kept
    penalty = ODDS_PER_TERM * (num_terms + dim**2)

    of_state = np.column_stack([regression.variance[chosen] for regression in regressions])
    steady = length * np.mean(of_state / length, axis=0)
    variances_and_odds = [(steady, 0.0), (of_state, ODDS_PER_TERM * _TERMS_OF_A_VARIANCE * dim)]
    for num_bins in _VARIANCE_BINS:
        binned = length * _binned_variances(errors**2 / length, positions, num_bins)
        variances_and_odds.append((binned, (_ODDS_PER_BIN + 0.5) * num_bins * dim))  # each gains a half by chance
    if season_phases is not None:
        phases = np.repeat(season_phases[chosen, None], dim, axis=1)
        binned = length * _binned_variances(errors**2 / length, phases, _VARIANCE_BINS[0])
        variances_and_odds.append((binned, _SEASON_ODDS))

    starts_run = np.diff(regressions[0].column.rows[chosen], prepend=-2) != 1
    laws = []
    for variances, odds in variances_and_odds:
        variances = np.maximum(variances, least_variance)
        squares = np.sum(errors**2 / variances, axis=1)
        of_squares, df = best_t_law(squares, dim, float(np.max(least_variance / variances.mean(axis=0))))
        of_variances = float(-np.log(variances).sum() / 2 - odds)
        laws.append(_ErrorLaw(of_variances + of_squares, of_variances, squares, df))
    best = max(laws, key=lambda law: law.log_evidence)
    evidences = [best.log_evidence]
    if (
        noise_changes
    ):  # what seemed to go with the state may only have gone with the time, so the steady law is tried too
        for law in [best] if best is laws[0] else [best, laws[0]]:
            evidences.append(law.of_variances + _with_volatility(law.squares, dim, starts_run))
    return OneRegime(errors, penalty, max(evidences) - penalty, not num_terms, best.df < NORMAL_DF)
