"""Whether a record switches between regimes, how many there are, and about how they differ.

Switching regressions with more and more regimes are set against the best account that has none. That is done first on
a few steps, and on many only if regimes then seem possible.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series, only_steps
from jaxsde._functions.frame import evenly_spaced_runs
from jaxsde._likelihood.screens.one_regime import one_regime
from jaxsde._likelihood.screens.robust import RobustRegression
from jaxsde._likelihood.screens.switching_regression import RegressionSteps, SwitchingFit, fit_switching
from jaxsde._model.effects.form import MAX_REGIMES, MIN_REGIMES
from jaxsde._model.effects.regimes import ODDS_PER_DIFFERENCE, log_odds_against_chain
from jaxsde._model.effects.screening import RegimeGuess

CLOSE_ODDS = 3.0  # in log evidence: two explanations so near cannot be told apart
_FEW_VALUES, _MANY_VALUES, _RUN_LENGTH = 4_000, 16_000, 1_000
_LEAST_DWELL = 3.0  # steps: briefer visits are events, and not a regime
_LEAST_VISITS = 3.0  # with fewer, the record changes and does not switch
# Each regime must gain this much for each step too. On a long record, any flaw of the regression would pay for one.
_LEAST_GAIN_PER_STEP = 0.005
_ALLOWANCE_PER_STEP = 0.02  # for what the best law of the errors may add, when EM is given up
# Readings that keep less of a displacement over a step are at a new level at once, and move too fast for the filter to
# tell a drift. They are taken for errors about a state that is still.
_FORGETFUL = 0.3
_STILL_WINDOWS = 10  # into which a record is cut, to see whether a still state wanders
_UNSEEN_SWITCHES = 0.1  # between any two regimes, so that every rate has a logarithm
_FREE = 0.01  # a state that loses less of one has no level, and its regimes may differ in their speed
_NOISY = 0.1  # readings that lose more of one are too noisy to show their level one at a time
_SHORT_WINDOW, _LONG_WINDOW = 5, 25  # over which such readings, a speed or a variance give a first guess at the regime
_CLUSTERING_STEPS = 12  # of k-means


class ScreenedSteps(NamedTuple):
    """What the other screens have made of a record's n steps.

    Attributes:
        series: The data.
        regressions: A robust regression of each coordinate's steps.
        weights: (n,), the weight that those gave each step.
        rounding_variance: (d,), the variance that rounding adds to a reading.
        noise_changes: Whether large steps follow large ones.
        season_phases: (n,), the phase of each step in the season of the noise, or None if it has none.
        noise_may_switch: Whether to try regimes that differ in their noise alone.
    """

    series: Series
    regressions: Sequence[RobustRegression]
    weights: np.ndarray
    rounding_variance: np.ndarray
    noise_changes: bool
    season_phases: np.ndarray | None
    noise_may_switch: bool


class RegimeFindings(NamedTuple):
    """The likeliest regimes of a record.

    Attributes:
        guess: The regimes.
        states: The series less each regime's offset, with only the steps that were screened and have no switch. Of a
            state that is still, it is a running mean.
        within: The same, less all that the regimes do to the mean.
        num_steps: The number of steps over which the odds are taken.
        resting_places: (K, d), where each regime's push would hold the state. None if nothing pulls it back.
        has_tails: Whether the steps within the regimes have heavy tails.
    """

    guess: RegimeGuess
    states: Series
    within: Series
    num_steps: int
    resting_places: np.ndarray | None
    has_tails: bool


class _Kind(Enum):
    """What mainly tells the regimes of a switching regression apart."""

    LEVEL = "the level that the state relaxes to"
    OFFSET = "the level that is read, which moves at once"
    SPEED = "the speed of a state that has no level"
    NOISE = "the variance alone"


class _Candidate(NamedTuple):
    """A switching regression, with its log evidence and its kind."""

    log_evidence: float
    fit: SwitchingFit
    kind: _Kind


def _running_mean(values: np.ndarray, window: int) -> np.ndarray:
    """Return the mean of the rows of an array (n, d) within a centred window, whose length is odd."""
    sums = np.cumsum(np.pad(values, ((window // 2 + 1, window // 2), (0, 0)), mode="reflect"), axis=0)
    return np.asarray((sums[window:] - sums[:-window]) / window)


def _clusters(features: np.ndarray, count: int) -> np.ndarray:
    """Return a label for each row of the features (n, d), by k-means from points spread along their main axis."""
    features = np.clip(features, *np.quantile(features, [0.002, 0.998], axis=0))
    features = features - features.mean(axis=0)
    along_axis = features @ np.linalg.eigh(features.T @ features)[1][:, -1]
    places = (np.arange(count) + 0.5) / count
    results = []
    for first in (np.quantile(along_axis, places), along_axis.min() + np.ptp(along_axis) * places):
        labels = np.abs(along_axis[:, None] - first).argmin(axis=1)
        for _ in range(_CLUSTERING_STEPS):
            members = np.eye(count)[labels]
            centers = members.T @ features / np.maximum(members.sum(axis=0), 1)[:, None]
            distances = np.sum(centers**2, axis=1) - 2 * features @ centers.T
            labels = distances.argmin(axis=1)
        results.append((distances.min(axis=1).sum(), labels))
    return np.asarray(min(results, key=lambda result: result[0])[1])


def _first_labels(at_start: np.ndarray, at_end: np.ndarray, count: int) -> np.ndarray:
    """Return a first guess (n, 2) at the regime at each end of the steps, from some features (n, d) at each end."""
    return _clusters(np.vstack([at_start, at_end]), count).reshape(2, -1).T


def _is_a_chain(fit: SwitchingFit) -> bool:
    """Return whether two regimes at least keep coming back, and every visit tends to last for several steps."""
    counts = fit.pairs.sum(axis=0)
    occupancy = counts.sum(axis=0)
    visits = occupancy - np.diag(counts)
    return bool(np.sum(visits >= _LEAST_VISITS) >= 2 and (occupancy >= _LEAST_DWELL * np.maximum(visits, 1)).all())


class _Contest:
    """The switching regressions of some of a record's steps, and the account without regimes that they must beat."""

    def __init__(self, record: ScreenedSteps, max_values: int) -> None:
        """Take about `max_values` of a record's values."""
        series, regressions = record.series, record.regressions
        column = regressions[0].column
        chosen = evenly_spaced_runs(len(column.rows), max_values // series.dim, _RUN_LENGTH)
        self.series, self.rows, self._noise_may_switch = series, column.rows[chosen], record.noise_may_switch
        self._noise_changes = record.noise_changes
        self.units = np.array([regression.column.unit for regression in regressions])
        least_variance = np.maximum(2 * record.rounding_variance / self.units**2, 1e-10)
        self.rival = one_regime(
            regressions,
            record.weights,
            chosen,
            least_variance,
            noise_changes=record.noise_changes,
            season_phases=record.season_phases,
        )

        readings = np.asarray(series.values[self.rows])
        position = (readings - readings.mean(axis=0)) / self.units
        change = np.column_stack([regression.column.change[chosen] for regression in regressions])
        self.reversion = np.clip(-np.sum(position * change, axis=0) / np.sum(position**2, axis=0), 1e-6, 0.99)
        # A step of another length is scaled so that it has the mean of a usual one, were the drift linear. That of
        # noisy readings is much the same at any length.
        rate, length = -np.log1p(-self.reversion), column.length[chosen, None]
        felt_length = np.where(self.reversion < _NOISY, length, 1.0)
        reach = np.expm1(-rate * felt_length) / np.expm1(-rate)
        variance = np.expm1(-2 * rate * felt_length) / np.expm1(-2 * rate) / reach**2
        self._log_scaling = float(np.log(reach).sum())
        of_inputs = column.terms[chosen, column.num_state_terms :] / length
        others = [array[chosen] for regression in regressions for array in (regression.lags, regression.signals)]
        regressors = np.hstack([position, of_inputs, *others])
        starts_run = np.diff(self.rows, prepend=-2) != 1
        self.steps = RegressionSteps(change / reach, regressors, position, variance, starts_run, least_variance)
        self._of_errors = self.steps._replace(
            change=self.rival.errors, regressors=regressors[:, :0], variance=np.repeat(length, series.dim, axis=1)
        )

    def _features(self, kind: _Kind, window: int) -> tuple[np.ndarray, np.ndarray]:
        """Return what tells regimes of a kind apart, at each end of each step, averaged over a window."""
        steps = self.steps
        if kind is _Kind.NOISE:
            squares = np.sum(self._of_errors.change**2 / self._of_errors.variance, axis=1, keepdims=True)
            at_end = np.log(_running_mean(squares, window) + steps.least_variance.sum())
        elif kind is _Kind.SPEED:
            at_end = _running_mean(steps.change, window)
        else:
            at_end = _running_mean(steps.position + steps.change, window)
        return steps.position if window == 1 else np.roll(at_end, 1, axis=0), at_end

    def _candidates(self, kind: _Kind, count: int, to_beat: float) -> Iterator[_Candidate]:
        """Fit so many regimes of one kind. EM is given up once it plainly cannot reach the evidence `to_beat`."""
        num_steps = len(self.rows)
        paid = log_odds_against_chain(count) + _LEAST_GAIN_PER_STEP * num_steps * (count - MIN_REGIMES)
        if self._noise_changes:  # a smooth volatility is never quite right, so even two regimes must gain enough
            paid += _LEAST_GAIN_PER_STEP * num_steps
        windows: tuple[int, ...] = (_SHORT_WINDOW,)
        if kind is _Kind.NOISE:
            paid += self.rival.paid
        else:
            paid += ODDS_PER_DIFFERENCE * (count - 1) * self.series.dim + self._log_scaling
        if kind in (_Kind.LEVEL, _Kind.OFFSET) and self.reversion.max() < _NOISY:
            windows = (1,)
        elif count > MIN_REGIMES + 1:  # among many, some are close together, and some are brief
            windows += (_LONG_WINDOW,)
        for window in windows:
            fit = fit_switching(
                self._of_errors if kind is _Kind.NOISE else self.steps,
                _first_labels(*self._features(kind, window), count),
                count,
                has_levels=kind is not _Kind.NOISE,
                has_departures=kind is _Kind.OFFSET,
                to_beat=to_beat + paid - _ALLOWANCE_PER_STEP * num_steps,
            )
            yield _Candidate(fit.log_evidence - paid, fit, kind)

    def _kinds(self) -> list[_Kind]:
        """Return the kinds of regime that the record could have."""
        is_possible = {
            _Kind.LEVEL: True,
            _Kind.OFFSET: self.rival.has_tails,  # an offset shows as a jump
            _Kind.SPEED: self.reversion.max() < _FREE,
            _Kind.NOISE: self._noise_may_switch,
        }
        return [kind for kind in _Kind if is_possible[kind]]

    def is_plausible(self, candidate: _Candidate) -> bool:
        """Return whether a candidate is a chain, and is ahead of the account without regimes or close behind it."""
        return _is_a_chain(candidate.fit) and candidate.log_evidence > self.rival.log_evidence - CLOSE_ODDS

    def best(self, counts: range, *, least_odds: float, enough_odds: float) -> _Candidate:
        """Return the best candidate, which is a chain if any is.

        Args:
            counts: The numbers of regimes, which are tried in turn until one brings no gain.
            least_odds: The log odds against no regimes below which a candidate is of no interest.
            enough_odds: Those from which a chain ends the search.
        """
        least_evidence = self.rival.log_evidence + least_odds
        kinds, candidates = self._kinds(), list[_Candidate]()
        for count in counts:
            for kind in kinds:
                to_beat = max([least_evidence, *(one.log_evidence for one in candidates if _is_a_chain(one.fit))])
                candidates += self._candidates(kind, count, to_beat)
            leader = max(candidates, key=lambda one: one.log_evidence)
            is_enough = _is_a_chain(leader.fit) and leader.log_evidence > self.rival.log_evidence + enough_odds
            if is_enough or len(leader.fit.factors) < count:
                break
            if count > counts.start:
                kinds = [kind for kind in kinds if kind in (leader.kind, _Kind.LEVEL)]
        return max(candidates, key=lambda one: (_is_a_chain(one.fit), one.log_evidence))


def _less(series: Series, rows: np.ndarray, at_start: np.ndarray, at_end: np.ndarray, is_kept: np.ndarray) -> Series:
    """Return the series with something (n, d) taken from each end of the steps at `rows`, and only the kept steps."""
    values = np.array(series.values)
    values[rows] = series.values[rows] - at_start
    values[rows + 1] = series.values[rows + 1] - at_end
    return only_steps(replace(series, values=values), rows[is_kept])


class _MeanResponse(NamedTuple):
    """What K regimes do to the mean of n steps, in the units of the steps.

    Attributes:
        push: (K, d), what each adds to the drift over one step.
        offset: (K, d), what it adds to the reading.
        resting_places: As in `RegimeFindings`.
        path: (n + 1, d), what they add to the readings, at the ends of the steps.
        is_still: As in `RegimeGuess`.
    """

    push: np.ndarray
    offset: np.ndarray
    resting_places: np.ndarray | None
    path: np.ndarray
    is_still: bool = False


def _mean_response(candidate: _Candidate, levels: np.ndarray, first: np.ndarray, last: np.ndarray) -> _MeanResponse:
    """Return what a candidate's regimes do, given their mean positions and the regime at each end of each step."""
    from scipy.signal import lfilter  # slow to import, and most series do not get this far

    fit, nothing = candidate.fit, np.zeros(levels.shape)
    retained = np.clip(1 + np.diag(fit.slopes), 0, 1 - 1e-6)
    has_no_level = candidate.kind is _Kind.LEVEL and retained.min() > 1 - _FREE
    if candidate.kind is _Kind.NOISE or has_no_level:
        return _MeanResponse(nothing, nothing, None, np.zeros((len(first) + 1, levels.shape[1])))
    if retained.max() < _FORGETFUL:
        return _MeanResponse(nothing, levels, None, levels[np.append(first[0], last)], is_still=True)

    intercepts = fit.arrival[last] + fit.departure[first]
    intercepts = np.pad(intercepts - intercepts.mean(axis=0), ((1, 0), (0, 0)))
    path = np.column_stack(
        [lfilter([1], [1, -kept], column) for kept, column in zip(retained, intercepts.T, strict=True)]
    )
    # An offset that points away from its regime's level only says that the readings were smoothed.
    offset = -fit.departure / np.maximum(retained, _FORGETFUL)
    offset = np.where(np.sum(offset * (levels - levels[0]), axis=0) > 0, offset, 0)
    resting_places = (fit.arrival + fit.departure) / (1 - retained) - offset
    return _MeanResponse(
        (1 - retained) * resting_places, offset, resting_places if retained.max() < 1 - _FREE else None, path
    )


def _smoothed(states: Series, rows: np.ndarray, is_kept: np.ndarray) -> Series:
    """Return a series with a long running mean in place of its readings at the steps from `rows`."""
    readings = states.values[rows]
    means = _running_mean(readings, 2 * (len(readings) // _STILL_WINDOWS // 2) + 1)
    errors_at_end = states.values[rows + 1] - np.vstack([means[1:], means[-1:]])
    return _less(states, rows, readings - means, errors_at_end, is_kept)


def _findings(contest: _Contest, candidate: _Candidate) -> RegimeFindings:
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
    states = _less(series, rows, offset[first], offset[last], stays)
    within = _less(series, rows, units * response.path[:-1], units * response.path[1:], stays)
    guess = RegimeGuess(
        log_odds=candidate.log_evidence - contest.rival.log_evidence,
        rates=rates[np.ix_(order, order)],
        drift=centred(response.push)[order] / series.dt,
        offset=offset[order],
        noise=fit.factors[order] / np.exp(np.log(fit.factors).mean()),
        is_still=response.is_still,
    )
    resting_places = None if response.resting_places is None else centred(response.resting_places)[order]
    if response.is_still:
        states = _smoothed(states, rows, stays)
    return RegimeFindings(guess, states, within, len(rows), resting_places, fit.has_tails)


def asked_regimes(record: ScreenedSteps, counts: range) -> RegimeFindings:
    """Return the likeliest regimes of a record for which they were asked, with one of these numbers."""
    contest = _Contest(record, _MANY_VALUES)
    return _findings(contest, contest.best(counts, least_odds=-np.inf, enough_odds=np.inf))


def plausible_regimes(record: ScreenedSteps) -> RegimeFindings | None:
    """Return the likeliest regimes of a record, or None if it plainly has none."""
    counts = range(MIN_REGIMES, MAX_REGIMES + 1)
    is_long = len(record.weights) * record.series.dim > _FEW_VALUES
    contest = _Contest(record, _FEW_VALUES)
    if contest.rival.is_linear and not (contest.rival.has_tails or record.noise_changes):
        return None  # regimes would have nothing to explain
    best = contest.best(counts, least_odds=-CLOSE_ODDS, enough_odds=0.0 if is_long else np.inf)
    if is_long and contest.is_plausible(best):
        contest = _Contest(record, _MANY_VALUES)
        best = contest.best(counts, least_odds=-CLOSE_ODDS, enough_odds=np.inf)
    return _findings(contest, best) if contest.is_plausible(best) else None
