"""Whether a record switches between regimes, how many there are, and about how they differ.

`regime_contest` picks a switching regression: first on a few steps, and on many only if regimes then seem possible.
This module puts it in the terms of the form, and takes the regimes out of the series for the other screens.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series, only_steps
from jaxsde._likelihood.screens.regime_contest import (
    CLOSE_ODDS,
    FREE,
    Candidate,
    Contest,
    Kind,
    ScreenedSteps,
    running_mean,
)
from jaxsde._likelihood.screens.switching_regression import SwitchingFit
from jaxsde._model.effects.form import MAX_REGIMES, MIN_REGIMES
from jaxsde._model.effects.regimes import ODDS_PER_DIFFERENCE
from jaxsde._model.effects.screening import RegimeGuess

_FEW_VALUES, _MANY_VALUES = 4_000, 16_000
# Readings that keep less of a displacement over a step are at a new level at once, and move too fast for the filter to
# tell a drift. They are taken for errors about a constant state.
_FORGETFUL = 0.3
_BASELINE_WINDOWS = 10  # into which a record is cut, to see whether a constant state wanders
_UNSEEN_SWITCHES = 0.1  # between any two regimes, so that every rate has a logarithm


class RegimeFindings(NamedTuple):
    """The likeliest regimes of a record.

    Attributes:
        guess: The regimes.
        states: The series less each regime's offset, with only the steps that were screened and have no switch. Of a
            state that is constant, it is a running mean.
        within: The same, less all that the regimes do to the mean.
        num_steps: The number of steps over which the odds are taken.
        equilibria: (K, d), where each regime's added drift would hold the state. None if nothing pulls it back.
        has_tails: Whether the steps within the regimes have heavy tails.
    """

    guess: RegimeGuess
    states: Series
    within: Series
    num_steps: int
    equilibria: np.ndarray | None
    has_tails: bool


def _subtracted(
    series: Series, rows: np.ndarray, at_start: np.ndarray, at_end: np.ndarray, is_kept: np.ndarray
) -> Series:
    """Return the series with something (n, d) taken from each end of the steps at `rows`, and only the kept steps."""
    values = np.array(series.values)
    values[rows] = series.values[rows] - at_start
    values[rows + 1] = series.values[rows + 1] - at_end
    return only_steps(replace(series, values=values), rows[is_kept])


class _MeanResponse(NamedTuple):
    """What K regimes do to the mean of n steps, in the units of the steps.

    Attributes:
        added_drift: (K, d), what each adds to the drift over one step.
        offset: (K, d), what it adds to the reading.
        equilibria: As in `RegimeFindings`.
        path: (n + 1, d), what they add to the readings, at the ends of the steps.
        has_constant_state: As in `RegimeGuess`.
    """

    added_drift: np.ndarray
    offset: np.ndarray
    equilibria: np.ndarray | None
    path: np.ndarray
    has_constant_state: bool = False


def _is_noise_alone(fit: SwitchingFit, retained: np.ndarray) -> bool:
    """Return whether nothing pulls the state back, and the regimes' mean steps differ by no more than chance."""
    occupancy = fit.pairs.sum(axis=(0, 1))
    weights = occupancy / fit.factors * np.average(fit.factors, weights=occupancy)  # a typical step has variance 1
    differences = fit.arrival - np.average(fit.arrival, axis=0, weights=weights)
    gain = np.sum(weights @ differences**2) / 2
    return bool(retained.min() > 1 - FREE and gain < ODDS_PER_DIFFERENCE * differences.size)


def _mean_response(candidate: Candidate, levels: np.ndarray, first: np.ndarray, last: np.ndarray) -> _MeanResponse:
    """Return what a candidate's regimes do, given their mean positions and the regime at each end of each step."""
    from scipy.signal import lfilter  # slow to import, and most series do not get this far

    fit, nothing = candidate.fit, np.zeros(levels.shape)
    retained = np.clip(1 + np.diag(fit.slopes), 0, 1 - 1e-6)
    if candidate.kind is Kind.NOISE or (candidate.kind is Kind.LEVEL and _is_noise_alone(fit, retained)):
        return _MeanResponse(nothing, nothing, None, np.zeros((len(first) + 1, levels.shape[1])))
    if retained.max() < _FORGETFUL:
        return _MeanResponse(nothing, levels, None, levels[np.append(first[0], last)], has_constant_state=True)

    intercepts = fit.arrival[last] + fit.departure[first]
    intercepts = np.pad(intercepts - intercepts.mean(axis=0), ((1, 0), (0, 0)))
    path = np.column_stack(
        [lfilter([1], [1, -share], column) for share, column in zip(retained, intercepts.T, strict=True)]
    )
    # An offset that points away from its regime's level only says that the readings were smoothed.
    offset = -fit.departure / np.maximum(retained, _FORGETFUL)
    offset = np.where(np.sum(offset * (levels - levels[0]), axis=0) > 0, offset, 0)
    equilibria = (fit.arrival + fit.departure) / (1 - retained) - offset
    return _MeanResponse((1 - retained) * equilibria, offset, equilibria if retained.max() < 1 - FREE else None, path)


def _smoothed(states: Series, rows: np.ndarray, is_kept: np.ndarray) -> Series:
    """Return a series with a long running mean in place of its readings at the steps from `rows`."""
    readings = states.values[rows]
    means = running_mean(readings, 2 * (len(readings) // _BASELINE_WINDOWS // 2) + 1)
    errors_at_end = states.values[rows + 1] - np.vstack([means[1:], means[-1:]])
    return _subtracted(states, rows, readings - means, errors_at_end, is_kept)


def _findings(contest: Contest, candidate: Candidate) -> RegimeFindings:
    """Put a switching regression in the terms of the form, and take its regimes out of the series."""
    fit, series, rows, units = candidate.fit, contest.series, contest.rows, contest.units
    transitions = fit.pairs.sum(axis=0) + _UNSEEN_SWITCHES
    rates = transitions / transitions.sum(axis=1, keepdims=True) / series.dt
    first, last = np.divmod(fit.pairs.reshape(len(rows), -1).argmax(axis=1), len(rates))
    first = np.where(contest.steps.starts_run, first, np.roll(last, 1))
    stays = first == last
    occupancy = fit.pairs.sum(axis=2)
    levels = occupancy.T @ contest.steps.position / (occupancy.sum(axis=0) + 1e-9)[:, None]

    def centred(values: np.ndarray) -> np.ndarray:
        """Return something that each regime has, in the data's units and less its mean over the regimes."""
        return np.asarray(units * (values - values.mean(axis=0)))

    response = _mean_response(candidate, levels, first, last)
    order = np.argsort(levels[:, 0] if response.path.any() else fit.factors)
    offset = centred(response.offset)
    states = _subtracted(series, rows, offset[first], offset[last], stays)
    within = _subtracted(series, rows, units * response.path[:-1], units * response.path[1:], stays)
    guess = RegimeGuess(
        log_odds=candidate.log_evidence - contest.rival.log_evidence,
        rates=rates[np.ix_(order, order)],
        drift=centred(response.added_drift)[order] / series.dt,
        offset=offset[order],
        noise=fit.factors[order] / np.exp(np.log(fit.factors).mean()),
        has_constant_state=response.has_constant_state,
    )
    equilibria = None if response.equilibria is None else centred(response.equilibria)[order]
    if response.has_constant_state:
        states = _smoothed(states, rows, stays)
    return RegimeFindings(guess, states, within, len(rows), equilibria, fit.has_tails)


def asked_regimes(record: ScreenedSteps, counts: range) -> RegimeFindings:
    """Return the likeliest regimes of a record for which they were asked, with one of these numbers."""
    contest = Contest(record, _MANY_VALUES)
    return _findings(contest, contest.best(counts, least_odds=-np.inf, enough_odds=np.inf))


def plausible_regimes(record: ScreenedSteps) -> RegimeFindings | None:
    """Return the likeliest regimes of a record, or None if it plainly has none."""
    counts = range(MIN_REGIMES, MAX_REGIMES + 1)
    is_long = len(record.weights) * record.series.dim > _FEW_VALUES
    contest = Contest(record, _FEW_VALUES)
    if contest.rival.is_linear and not (contest.rival.has_tails or record.noise_changes):
        return None  # regimes would have nothing to explain
    best = contest.best(counts, least_odds=-CLOSE_ODDS, enough_odds=0.0 if is_long else np.inf)
    if is_long and contest.is_plausible(best):
        contest = Contest(record, _MANY_VALUES)
        best = contest.best(counts, least_odds=-CLOSE_ODDS, enough_odds=np.inf)
    return _findings(contest, best) if contest.is_plausible(best) else None
