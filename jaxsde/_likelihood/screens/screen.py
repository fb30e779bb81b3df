"""All the screens, run in turn on one record."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxsde._data.derived import derived_columns
from jaxsde._data.series import Series, increment_rows, increments, natural_periods, only_steps, row_times
from jaxsde._functions.frame import Frame
from jaxsde._likelihood.rounding import rounding_of
from jaxsde._likelihood.screens.columns import columns_of
from jaxsde._likelihood.screens.correlations import (
    ERROR,
    FORCE,
    FRACTION,
    NO_PARTS,
    WORTH_A_SEARCH,
    CorrelationScreen,
    LinearGuess,
)
from jaxsde._likelihood.screens.edges import edges_of
from jaxsde._likelihood.screens.regime_contest import ScreenedSteps
from jaxsde._likelihood.screens.regimes import RegimeFindings, asked_regimes, plausible_regimes
from jaxsde._likelihood.screens.robust import WILD_SDS, RobustRegression
from jaxsde._likelihood.screens.signals import (
    Errors,
    PeriodicSignal,
    SlowSignal,
    has_duration,
    periodic_signal,
    slow_signal,
)
from jaxsde._likelihood.screens.step_sizes import clustering_z_score, large_steps, local_variance
from jaxsde._model.effects.component import required_gain_of
from jaxsde._model.effects.events import WORTH_WEIGHING
from jaxsde._model.effects.form import Form
from jaxsde._model.effects.parameter import RecordScales
from jaxsde._model.effects.screening import Clustering, Correlations, Edges, LargeSteps, Screening, signal_penalty

MIN_PAIRS = 30  # of consecutive steps, to see a correlation at all
_MIN_STEPS = 100  # to look for events, a volatility or a signal without being asked
_MIN_STEPS_WITH_REGIMES, _MAX_DIM_WITH_REGIMES = 300, 4  # to look for regimes without being asked
_MAX_VALUES, _RUN_LENGTH = 60_000, 2_000  # of a longer series so many values are screened, in runs of so many steps
# The correlations are first tested on the most of these steps, which show any that is large enough to matter. The
# search then takes only as many as give this squared z-score, and no fewer than the least.
_FEWEST_CORRELATION_STEPS, _MOST_CORRELATION_STEPS = 4_000, 24_000
_PLAIN_SQUARED_Z = 100.0
_CORRELATION_RUN = 500  # consecutive steps
_CLUSTERED = 3.3  # a z-score, from which the steps are weighted by their local variance
_SIGNAL = 3.0  # standard errors of the correlation between one reading and the next
_MAX_SIZE = 3.0  # sds, at which a step's size is clipped in the test for clustering


class RequestedEffects(NamedTuple):
    """What the user asked for.

    Attributes:
        form: The form of the effects that were named, with NaN for what is to be learned.
        has_error: Whether it has an error of measurement, if only one of size 0.
        searches: Whether to look for other effects too.
        takes_time: Whether the model can have a drift that depends on the time.
        regime_counts: The numbers of regimes that are allowed, if regimes were asked for.
        is_within_regimes: Whether regimes have been taken out of the series. It then has no more, and no second order.
    """

    form: Form
    has_error: bool
    searches: bool
    takes_time: bool
    regime_counts: range | None = None
    is_within_regimes: bool = False


class Findings(NamedTuple):
    """The outcome of the screens.

    Attributes:
        screening: What the effects need in order to propose themselves.
        guess: A first guess at the model.
        without_events: The series without any steps that seem to be events.
        has_duration: Whether the times span enough steps for a signal to show.
        with_force: A function that returns the findings, had a hidden force to be among them.
        regimes: The likeliest regimes, or None if there plainly are none. The other findings make no use of them.
    """

    screening: Screening
    guess: LinearGuess
    without_events: Series
    has_duration: bool
    with_force: Callable[[], "Findings"]
    regimes: RegimeFindings | None = None


class _StepFindings(NamedTuple):
    """The fields of a `Screening` that are known before the correlations between the steps are screened."""

    scales: RecordScales
    lasting_steps: LargeSteps
    undone_steps: LargeSteps
    clustering: Clustering
    periodic: PeriodicSignal | None
    slow: SlowSignal | None
    relaxation_per_step: float
    num_steps: int
    edges: Edges

    @property
    def signals(self) -> list[PeriodicSignal | SlowSignal]:
        """The signals that there are."""
        return [signal for signal in (self.periodic, self.slow) if signal is not None]

    def without(self, signal: PeriodicSignal | SlowSignal) -> "_StepFindings":
        """Return the findings without one of their signals."""
        return self._replace(periodic=None) if signal is self.periodic else self._replace(slow=None)


class _Steps:
    """A robust regression for each coordinate's steps, with a weight and a local variance for each step."""

    def __init__(self, series: Series) -> None:
        """Fit the regressions, with next to no weight on the wild steps and on those that follow them."""
        self.series = series
        self.regressions = [RobustRegression(c) for c in columns_of(series, _MAX_VALUES // series.dim, _RUN_LENGTH)]
        self.column = self.regressions[0].column
        self.times = row_times(series, self.column.rows) + self.column.length * series.dt / 2
        self.weights, self.local_variance = np.ones((2, len(self.times)))
        for wild_sds in (2 * WILD_SDS, WILD_SDS, WILD_SDS):
            self.refit(wild_sds)

    @property
    def errors(self) -> np.ndarray:
        """The errors (n, d), standardised by the variance that the state gives each, and not by the local one."""
        return np.column_stack([regression.errors / np.sqrt(regression.variance) for regression in self.regressions])

    @property
    def squares(self) -> np.ndarray:
        """Their squared lengths, (n,)."""
        return np.sum(self.errors**2, axis=1)

    def refit(self, wild_sds: float = WILD_SDS) -> None:
        """Weigh the steps anew, and fit the means and the variances again."""
        is_wild = self.squares / self.local_variance > wild_sds**2 + 3 * (self.series.dim - 1)
        follows_wild = np.roll(is_wild, 1) & (self.column.place > 0)
        self.weights = np.where(is_wild | follows_wild, 1e-9, 1.0)
        for regression in self.regressions:
            regression.fit(self.weights / self.local_variance)
            regression.fit_variance(self.weights, self.local_variance)

    def signals(self, requested: RequestedEffects) -> tuple[PeriodicSignal | None, SlowSignal | None]:
        """Look for a periodic signal and a slow one, each with the other taken out, and add them to the regressions."""
        series, times, form = self.series, self.times, requested.form
        searches = requested.searches and requested.takes_time and has_duration(times, series.dt)
        required_gain = required_gain_of(0.0, 0, len(times))
        if not (searches or form.changing or form.frequency is not None):
            return None, None
        errors = [regression.standardised(self.weights / self.local_variance) for regression in self.regressions]

        def beside(signal: PeriodicSignal | SlowSignal | None) -> list[Errors]:
            """Return the errors with a signal taken out."""
            return errors if signal is None else [e.regress_out(signal.terms(times, e.axis)) for e in errors]

        def slow_beside(periodic: PeriodicSignal | None) -> SlowSignal | None:
            """Return the likeliest slow signal, if it is asked for or plausible."""
            slow = slow_signal(beside(periodic), times, series.dt) if form.changing or searches else None
            return slow if slow and (form.changing or slow.log_odds > required_gain) else None

        periodic, slow = None, slow_beside(None)
        if form.frequency is not None or searches:
            period = None if form.frequency is None or np.isnan(form.frequency) else float(2 * np.pi / form.frequency)
            # Many cosines could stand in for a periodic signal, so its rival has only two.
            rival = None if slow is None else slow._replace(waves=min(slow.waves, 2))
            cycle = periodic_signal(beside(rival), times, series.dt, natural_periods(series), period)
            if cycle and (form.frequency is not None or cycle.log_odds > required_gain):
                slow_with_cycle = slow_beside(cycle)
                odds_together = cycle.log_odds + (max(slow_with_cycle.log_odds, 0) if slow_with_cycle else 0)
                if form.frequency is not None or slow is None or slow.log_odds <= odds_together:
                    periodic, slow = cycle, slow_with_cycle
        for regression in self.regressions:
            terms = [signal.terms(times, regression.column.axis) for signal in (periodic, slow) if signal]
            regression.signals = np.hstack([regression.signals[:, :0], *terms]) * regression.column.length[:, None]
        if periodic or slow:
            self.refit()
        return periodic, slow

    def clustering(self, *, is_asked_for: bool) -> Clustering:
        """Return how the large steps cluster. If they do, weigh the steps by their local variance from now on."""
        series = self.series
        sizes = np.minimum(np.sqrt(self.squares / series.dim), _MAX_SIZE)
        sizes = sizes - sizes.mean()
        z_score = clustering_z_score(sizes)
        season_frequency = 0.0
        if has_duration(self.times, series.dt):
            ones = np.ones(len(sizes))
            season = periodic_signal(
                [Errors.of(sizes, ones[:, None], ones, sizes)], self.times, series.dt, natural_periods(series)
            )
            season_frequency = season.frequency if season and season.log_odds > 0 else 0.0
        if not (is_asked_for or season_frequency or z_score > _CLUSTERED):
            return Clustering(z_score, 0.0, series.dt, 0.0)
        path = np.searchsorted(series.path_starts, self.column.rows, side="right")
        for _ in range(2):
            local = local_variance(self.squares, series.dim, path)
            self.local_variance = local.factors
            self.refit()
        return Clustering(z_score, local.log_sd, 4 * local.window * series.dt, season_frequency)

    def variances(self) -> np.ndarray:
        """Return the variance (n, d) of each step, in the data's units."""
        return np.column_stack([r.variance * r.column.unit**2 * self.local_variance for r in self.regressions])

    def relative_variances(self) -> np.ndarray:
        """Return each row's variance (rows, d) per unit time, over its geometric mean. It is 1 where none is known."""
        per_unit_time = self.variances() / self.column.length[:, None]
        geometric_mean = np.exp(np.log(per_unit_time).mean(axis=0))
        variances = np.ones(self.series.values.shape)
        variances[self.column.rows] = per_unit_time / geometric_mean
        return variances


def has_serial_dependence(series: Series) -> bool:
    """Return whether every coordinate's readings have anything to do with the ones before."""
    steps = increments(series, slice(None, None, -(-series.num_increments // 100_000)))
    frame = Frame.of(steps.start, series.periods)
    before, after = frame.embed(steps.start), frame.embed(steps.start + steps.velocity * steps.dt[:, None])
    before, after = before - before.mean(axis=0), after - after.mean(axis=0)
    z_scores = before.T @ after / np.sqrt(np.maximum(before.T**2 @ after**2, 1e-300))
    return bool(len(before) < MIN_PAIRS or (np.abs(z_scores).max(axis=0)[: series.dim] > _SIGNAL).all())


def _scales(series: Series, without_events: Series, steps: _Steps, order: int) -> RecordScales:
    """Return the sizes of things in a record."""
    stride = -(-without_events.num_increments // _MAX_VALUES)  # rounded up
    states = increments(without_events, slice(None, None, stride)).start
    state_variance = Frame.of(states, series.periods).scale ** 2
    rounding_variance = np.minimum(rounding_of(without_events).variance, state_variance / 2)
    return RecordScales(
        dt=series.dt,
        duration=float(np.nansum(series.steps)),
        span=float(max(np.ptp(row_times(series)), 2 * series.dt)),
        order=order,
        state_variance=state_variance,
        step_sd=np.sqrt(np.maximum(np.median(steps.variances(), axis=0), rounding_variance)),
        rounding_variance=rounding_variance,
    )


def _edges(series: Series, requested: RequestedEffects) -> Edges:
    """Return the edges of a record. None has a gain unless bounds are asked for, or may be added."""
    stride = -(-series.num_increments // _MAX_VALUES)  # rounded up
    edges = edges_of(increments(series, slice(None, None, stride)), series.bounds, series.periods)
    is_wanted = requested.form.walls is not None or (requested.searches and requested.form.order == 1)
    return edges if is_wanted else edges._replace(gains=np.zeros(edges.gains.shape))


def _correlation_screen(
    series: Series,
    requested: RequestedEffects,
    variances: np.ndarray | None,
    signals: list[PeriodicSignal | SlowSignal],
    max_steps: int,
) -> CorrelationScreen:
    """Return the screen of the correlations, with `signals` as regressors and `variances` (rows, d) divided out."""
    columns = []
    for k, column in enumerate(columns_of(series, max_steps, _CORRELATION_RUN)):
        times = row_times(series, column.rows) + column.length * series.dt / 2
        signal_terms = [signal.terms(times, column.axis) * column.length[:, None] for signal in signals]
        column = column._replace(terms=np.hstack([column.terms, *signal_terms]))
        columns.append(column if variances is None else column.at_steady_variance(variances[column.rows, k]))
    screen = CorrelationScreen(columns, series.dt, requested.form, has_error=requested.has_error)
    if requested.is_within_regimes and FRACTION in screen.options:  # each regime would carry all its modes
        screen.options.remove(FRACTION)
    return screen


def _on_whole_record(guess: LinearGuess, factor: float) -> LinearGuess:
    """Return the guess with its gains multiplied by a factor, from the steps that it took to all that were screened."""
    gains = {part: gain * factor for part, gain in guess.correlations.gains.items()}
    return guess._replace(correlations=guess.correlations._replace(gains=gains))


def _screened_steps(steps: _Steps, requested: RequestedEffects) -> tuple[_StepFindings, Series, np.ndarray | None]:
    """Screen the steps for signals, a changing noise and events.

    Returns:
        The findings; the series without the steps that seem to be events; and the relative variance (rows, d) of each
        step, or None if the noise seems steady and has no heavy tails.
    """
    series, form = steps.series, requested.form
    periodic, slow = steps.signals(requested)
    signal_may_be_bent = bool(periodic or slow) and (steps.weights < 0.5).any()  # by the wild steps
    clustering = _no_clustering(series)
    if requested.searches or form.volatility is not None:
        clustering = steps.clustering(is_asked_for=form.volatility is not None)
    standardised_errors = steps.errors / np.sqrt(steps.local_variance)[:, None]
    changes = np.column_stack([regression.column.change for regression in steps.regressions])
    lasting, undone = large_steps(standardised_errors, changes, steps.column.place)
    if not requested.searches:
        lasting, undone = lasting._replace(gain=0.0), undone._replace(gain=0.0)

    asks_for_tails = form.has_events or form.error_mixture is not None
    has_tails = asks_for_tails or max(lasting.gain, undone.gain) > WORTH_WEIGHING
    has_uneven_steps = bool(clustering.log_sd) or has_tails
    if has_uneven_steps or signal_may_be_bent:
        periodic, slow = steps.signals(requested)  # again, with the weights that the steps now have

    without_events = only_steps(series, steps.column.rows[steps.weights > 0.5]) if has_tails else series
    variances = steps.relative_variances() if has_uneven_steps else None
    step_findings = _StepFindings(
        scales=_scales(series, without_events, steps, form.order),
        lasting_steps=lasting,
        undone_steps=undone,
        clustering=clustering,
        periodic=periodic,
        slow=slow,
        relaxation_per_step=max(regression.reversion_per_step(steps.weights) for regression in steps.regressions),
        num_steps=len(steps.times),
        edges=_edges(series, requested),
    )
    return step_findings, without_events, variances


def _no_clustering(series: Series) -> Clustering:
    """Return the finding that a series' large steps do not cluster."""
    return Clustering(z_score=0.0, log_sd=0.0, time=series.dt, season_frequency=0.0)


def _with_correlations_alone(findings: Findings, series: Series) -> Findings:
    """Return the findings without any edges, events, changing noise or signals."""
    no_events = findings.screening.lasting_steps._replace(gain=0.0)
    screening = findings.screening._replace(
        edges=findings.screening.edges._replace(gains=np.zeros((2, series.dim))),
        lasting_steps=no_events,
        undone_steps=no_events,
        clustering=_no_clustering(series),
        periodic=None,
        slow=None,
    )
    return findings._replace(screening=screening, without_events=series)


def _regimes(steps: _Steps, requested: RequestedEffects, step_findings: _StepFindings) -> RegimeFindings | None:
    """Return the likeliest regimes, if they were asked for or may be added."""
    series, form, clustering = steps.series, requested.form, step_findings.clustering
    is_asked_for = requested.regime_counts is not None
    is_suitable = form.order == 1 and not series.periods.any() and series.dim <= _MAX_DIM_WITH_REGIMES
    if not is_asked_for and not (requested.searches and is_suitable and len(steps.times) >= _MIN_STEPS_WITH_REGIMES):
        return None
    noise_changes, frequency = clustering.log_sd > 0, clustering.season_frequency
    record = ScreenedSteps(
        series=series,
        regressions=steps.regressions,
        weights=steps.weights / steps.local_variance,
        rounding_variance=step_findings.scales.rounding_variance,
        noise_changes=noise_changes,
        season_phases=steps.times * frequency % (2 * np.pi) if frequency else None,
        noise_may_switch=is_asked_for or (noise_changes and not frequency and form.volatility is None),
    )
    return asked_regimes(record, requested.regime_counts) if requested.regime_counts else plausible_regimes(record)


def screen(series: Series, requested: RequestedEffects) -> Findings:
    """Run the screens on a series: those of the single steps, that of their correlations, and that for regimes."""
    # A column that is computed from another makes any effect seem to be there.
    searches = requested.searches and not derived_columns(series)
    steps = _Steps(series)
    has_enough_steps = series.num_increments >= _MIN_STEPS
    for_steps = requested._replace(searches=searches and has_enough_steps)
    step_findings, without_events, variances = _screened_steps(steps, for_steps)

    has_enough_pairs = int(np.sum(steps.column.place > 0)) >= MIN_PAIRS
    for_correlations = requested._replace(searches=searches and has_enough_pairs)
    findings = _with_correlations(without_events, for_correlations, variances, step_findings)

    form = requested.form
    asks_for_mixture_or_signal = form.is_mixture or form.changing or form.frequency is not None
    if findings.guess.second_order_odds and not asks_for_mixture_or_signal and form.walls is None:
        # Events and signals that were found in the errors of the wrong equation mean little.
        findings = _with_correlations_alone(findings, series)
    regimes = None if requested.is_within_regimes else _regimes(steps, for_steps, step_findings)
    return findings._replace(has_duration=has_duration(steps.times, series.dt), regimes=regimes)


def _as_errors_of_reading(findings: Findings, regimes: RegimeFindings) -> Findings:
    """Return the findings within some regimes, with all the scatter of the readings put down to their errors."""
    series, scales = regimes.states, findings.screening.scales
    form = replace(Form.plain(series.dim), error_variance=scales.step_sd**2)
    correlations = Correlations(form, {ERROR: float(regimes.num_steps)})
    wandering = np.var(series.values[increment_rows(series)], axis=0) / scales.duration
    guess = LinearGuess(correlations, noise_variance=wandering, retained=np.ones(series.dim))
    no_jumps = findings.screening.lasting_steps._replace(gain=0.0)
    screening = findings.screening._replace(correlations=correlations, relaxation_per_step=0.0, lasting_steps=no_jumps)
    return findings._replace(screening=screening, guess=guess)


def screen_within_regimes(findings: Findings, requested: RequestedEffects) -> Findings:
    """Return the findings of a series that has regimes, once those have been taken out of it."""
    regimes = findings.regimes
    assert regimes is not None
    within = screen(regimes.within, requested._replace(is_within_regimes=True))

    def with_regimes(within: Findings) -> Findings:
        """Return some findings of what happens within the regimes, with the regimes among them."""
        if regimes.guess.has_constant_state:
            within = _as_errors_of_reading(within, regimes)
        screening, edges = within.screening, findings.screening.edges
        if regimes.guess.offset.any() and requested.form.walls is None:
            edges = edges._replace(gains=np.zeros(edges.gains.shape))  # those of the readings are not the state's
        # The series within still has each regime's own noise, which the screens take for a volatility and for events.
        screening = screening._replace(clustering=screening.clustering._replace(z_score=0.0, season_frequency=0.0))
        if not regimes.has_tails:
            lasting, undone = (steps._replace(gain=0.0) for steps in (screening.lasting_steps, screening.undone_steps))
            screening = screening._replace(lasting_steps=lasting, undone_steps=undone)
        guess = regimes.guess
        if regimes.equilibria is not None:  # the added drifts must suit the pull that the first model starts with
            guess = guess._replace(drift=regimes.equilibria * within.guess.rate_per_step / regimes.states.dt)
        screening = screening._replace(regimes=guess, edges=edges)
        return within._replace(
            screening=screening, without_events=regimes.states, with_force=lambda: with_regimes(within.with_force())
        )

    return with_regimes(within)


def _steps_to_search(max_squared_z: float, num_steps: int) -> int:
    """Return how many steps show a correlation plainly, given its squared z-score over `num_steps`."""
    needed = int(num_steps * _PLAIN_SQUARED_Z / max(max_squared_z, 1e-300))
    return max(_FEWEST_CORRELATION_STEPS, needed)


def _with_correlations(
    without_events: Series, requested: RequestedEffects, variances: np.ndarray | None, step_findings: _StepFindings
) -> Findings:
    """Return the findings, once the correlations between the steps have been screened too."""
    most = _MOST_CORRELATION_STEPS // max(1, without_events.dim - 1)
    correlations = _correlation_screen(without_events, requested, variances, step_findings.signals, most)
    num_steps = min(most, without_events.num_increments)
    asks_for_parts = correlations.has_given_parts
    is_correlated = correlations.max_squared_z >= WORTH_A_SEARCH
    searches = requested.searches and (asks_for_parts or (is_correlated and has_serial_dependence(without_events)))
    needed = _steps_to_search(correlations.max_squared_z, num_steps) if searches else _FEWEST_CORRELATION_STEPS
    if needed < num_steps:
        num_steps = needed
        correlations = _correlation_screen(without_events, requested, variances, step_findings.signals, num_steps)

    # A signal must beat the parts that could pass for it, as a slow force does for a slow change.
    for signal in _optional_signals(requested, step_findings):
        without_signal = step_findings.without(signal)
        rival = _correlation_screen(without_events, requested, variances, without_signal.signals, num_steps)
        if rival.max_squared_z > WORTH_A_SEARCH:
            gain = correlations.best_log_odds(correlations.inflation) - rival.best_log_odds(correlations.inflation)
            if gain < signal_penalty(signal, step_findings.scales.dim, num_steps / step_findings.num_steps):
                correlations, step_findings = rival, without_signal
                searches = asks_for_parts or has_serial_dependence(without_events)

    def findings_with(guess: LinearGuess) -> Findings:
        """Return the findings with this guess."""
        guess = _on_whole_record(guess, step_findings.num_steps / num_steps)
        screening = Screening(correlations=guess.correlations, **step_findings._asdict())
        return Findings(screening, guess, without_events, has_duration=True, with_force=partial(with_force, guess))

    def with_force(earlier: LinearGuess) -> Findings:
        """Return the findings with a force. It is far larger than a step's noise, so a changing variance is left in."""
        unweighted = _correlation_screen(without_events, requested, None, step_findings.signals, num_steps)
        return findings_with(unweighted.guess(frozenset([*earlier.correlations.gains, FORCE])))

    if not searches:
        return findings_with(correlations.guess(NO_PARTS))
    return findings_with(correlations.best_guess(may_be_second_order=not requested.is_within_regimes))


def _optional_signals(requested: RequestedEffects, step_findings: _StepFindings) -> list[PeriodicSignal | SlowSignal]:
    """Return the signals that a search found, and that the user did not ask for."""
    signals: list[PeriodicSignal | SlowSignal] = []
    if not requested.searches:
        return signals
    if step_findings.periodic is not None and requested.form.frequency is None:
        signals.append(step_findings.periodic)
    if step_findings.slow is not None and not requested.form.changing:
        signals.append(step_findings.slow)
    return signals
