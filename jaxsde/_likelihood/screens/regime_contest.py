"""Switching regressions with more and more regimes, set against the best regression that has none."""

from collections.abc import Iterator, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series
from jaxsde._functions.frame import evenly_spaced_runs
from jaxsde._likelihood.screens.one_regime import one_regime
from jaxsde._likelihood.screens.robust import RobustRegression
from jaxsde._likelihood.screens.switching_regression import RegressionSteps, SwitchingFit, fit_switching
from jaxsde._model.effects.form import MIN_REGIMES
from jaxsde._model.effects.regimes import ODDS_PER_DIFFERENCE, log_odds_against_chain

CLOSE_ODDS = 3.0  # in log evidence: two explanations so near cannot be told apart
_RUN_LENGTH = 1_000  # consecutive steps, of a record that is too long to take whole
_LEAST_DWELL = 3.0  # steps: briefer visits are events, and not a regime
_LEAST_VISITS = 3.0  # with fewer, the record changes and does not switch
_PATHS_PER_EXIT = 10  # if fewer of the paths that begin in a regime leave it, they are a population of their own
# Each regime must gain this much for each step too. On a long record, any flaw of the regression would pay for one.
_LEAST_GAIN_PER_STEP = 0.005
# The crossings between the wells of one drift pass for switches when the steps are long, but they start from the near
# side of a well. Switches that do so by this many standard errors must each gain this much.
_LEAN_OF_CROSSINGS, _LEAST_GAIN_PER_CROSSING = 2.0, 2.0
_ALLOWANCE_PER_STEP = 0.02  # for what the best law of the errors may add, when EM is given up
FREE = 0.01  # a state that loses less of one has no level, and its regimes may differ in their speed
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


class Kind(Enum):
    """What mainly tells the regimes of a switching regression apart."""

    LEVEL = "the level that the state relaxes to"
    OFFSET = "the level that is read, which moves at once"
    SPEED = "the speed of a state that has no level"
    NOISE = "the variance alone"


class Candidate(NamedTuple):
    """A switching regression, with its log evidence and its kind."""

    log_evidence: float
    fit: SwitchingFit
    kind: Kind


def running_mean(values: np.ndarray, window: int) -> np.ndarray:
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


def _regimes_recur(fit: SwitchingFit) -> bool:
    """Return whether two regimes at least keep coming back, and every visit tends to last for several steps."""
    counts = fit.pairs.sum(axis=0)
    occupancy = counts.sum(axis=0)
    visits = occupancy - np.diag(counts)
    return bool(np.sum(visits >= _LEAST_VISITS) >= 2 and (occupancy >= _LEAST_DWELL * np.maximum(visits, 1)).all())


def _lean_of_switches(fit: SwitchingFit, position: np.ndarray) -> float:
    """Return the score statistic for a switch being likelier when the state (n, d) lies towards the other regime.

    It is about standard normal under a Markov chain, whose switches take no notice of the state.
    """
    occupancy = fit.pairs.sum(axis=2)
    totals = occupancy.sum(axis=0)[:, None] + 1e-9
    levels = occupancy.T @ position / totals
    surprises = fit.pairs - occupancy[:, :, None] * fit.pairs.sum(axis=0) / totals
    towards = np.einsum("njd,jkd->njk", position[:, None] - levels, levels - levels[:, None])
    scores = np.sum(towards * surprises, axis=(1, 2))
    return float(scores.sum() / (np.linalg.norm(scores) + 1e-9))


class Contest:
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

    def _features(self, kind: Kind, window: int) -> tuple[np.ndarray, np.ndarray]:
        """Return what tells regimes of a kind apart, at each end of each step, averaged over a window."""
        steps = self.steps
        if kind is Kind.NOISE:
            squares = np.sum(self._of_errors.change**2 / self._of_errors.variance, axis=1, keepdims=True)
            at_end = np.log(running_mean(squares, window) + steps.least_variance.sum())
        elif kind is Kind.SPEED:
            at_end = running_mean(steps.change, window)
        else:
            at_end = running_mean(steps.position + steps.change, window)
        return steps.position if window == 1 else np.roll(at_end, 1, axis=0), at_end

    def _candidates(self, kind: Kind, count: int, to_beat: float) -> Iterator[Candidate]:
        """Fit so many regimes of one kind. EM is given up once it plainly cannot reach the evidence `to_beat`."""
        num_steps = len(self.rows)
        penalty = log_odds_against_chain(count) + _LEAST_GAIN_PER_STEP * num_steps * (count - MIN_REGIMES)
        if self._noise_changes:  # a smooth volatility is never quite right, so even two regimes must gain enough
            penalty += _LEAST_GAIN_PER_STEP * num_steps
        windows: tuple[int, ...] = (_SHORT_WINDOW,)
        if kind is Kind.NOISE:
            penalty += self.rival.penalty
        else:
            penalty += ODDS_PER_DIFFERENCE * (count - 1) * self.series.dim + self._log_scaling
        if kind in (Kind.LEVEL, Kind.OFFSET) and self.reversion.max() < _NOISY:
            windows = (1,)
        elif count > MIN_REGIMES + 1:  # among many, some are close together, and some are brief
            windows += (_LONG_WINDOW,)
        for window in windows:
            fit = fit_switching(
                self._of_errors if kind is Kind.NOISE else self.steps,
                _first_labels(*self._features(kind, window), count),
                count,
                has_levels=kind is not Kind.NOISE,
                has_departures=kind is Kind.OFFSET,
                to_beat=to_beat + penalty - _ALLOWANCE_PER_STEP * num_steps,
            )
            yield Candidate(fit.log_evidence - penalty, fit, kind)

    def _kinds(self) -> list[Kind]:
        """Return the kinds of regime that the record could have."""
        is_possible = {
            Kind.LEVEL: True,
            Kind.OFFSET: self.rival.has_tails,  # an offset shows as a jump
            Kind.SPEED: self.reversion.max() < FREE,
            Kind.NOISE: self._noise_may_switch,
        }
        return [kind for kind in Kind if is_possible[kind]]

    def is_plausible(self, candidate: Candidate) -> bool:
        """Return whether a candidate's regimes recur, and put it ahead of the account without any, or close behind."""
        fit, least_odds = candidate.fit, -CLOSE_ODDS
        counts = fit.pairs.sum(axis=0)
        exits = counts.sum(axis=1) - np.diag(counts)
        beginnings = fit.pairs[self.steps.starts_run].sum(axis=(0, 2))
        if (exits < beginnings // _PATHS_PER_EXIT).any():
            return False
        if candidate.kind is not Kind.NOISE and _lean_of_switches(fit, self.steps.position) > _LEAN_OF_CROSSINGS:
            least_odds = _LEAST_GAIN_PER_CROSSING * exits.sum()
        return _regimes_recur(fit) and candidate.log_evidence > self.rival.log_evidence + least_odds

    def best(self, counts: range, *, least_odds: float, enough_odds: float) -> Candidate:
        """Return the best candidate, whose regimes recur if those of any do.

        Args:
            counts: The numbers of regimes, which are tried in turn until one brings no gain.
            least_odds: The log odds against no regimes below which a candidate is of no interest.
            enough_odds: Those from which regimes that recur end the search.
        """
        least_evidence = self.rival.log_evidence + least_odds
        kinds, candidates = self._kinds(), list[Candidate]()
        for count in counts:
            for kind in kinds:
                to_beat = max([least_evidence, *(one.log_evidence for one in candidates if _regimes_recur(one.fit))])
                candidates += self._candidates(kind, count, to_beat)
            leader = max(candidates, key=lambda one: one.log_evidence)
            is_enough = _regimes_recur(leader.fit) and leader.log_evidence > self.rival.log_evidence + enough_odds
            if is_enough or len(leader.fit.factors) < count:
                break
            if count > counts.start:
                kinds = [kind for kind in kinds if kind in (leader.kind, Kind.LEVEL)]
        return max(candidates, key=lambda one: (_regimes_recur(one.fit), one.log_evidence))
