"""A first look for shocks and for signals in time. A sound series passes in milliseconds, and compiles nothing."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series, natural_periods, only_steps, row_times
from jaxsde._functions.frame import evenly_spaced_runs
from jaxsde._likelihood.hidden.screen import columns
from jaxsde._likelihood.hidden.shocks import NEW_PATH, Reading, Shocks
from jaxsde._likelihood.hidden.switching import Switching
from jaxsde._likelihood.robust import WILD_SDS, RobustRegression, clustering_z_score, mixture_gain
from jaxsde._likelihood.signals import (
    SHORTEST_PERIOD,
    Errors,
    PeriodicSignal,
    SlowSignal,
    has_duration,
    periodic_signal,
    slow_signal,
)
from jaxsde._model.effects.changing_drift import ChangingDrift
from jaxsde._model.effects.choice import (
    AUTO,
    MIXTURE_EFFECTS,
    TIME_DEPENDENT_EFFECTS,
    Effects,
    effects_among,
    explicit_effects,
    find_effect,
)
from jaxsde._model.effects.forcing import Forcing
from jaxsde._model.effects.inertia import Inertia
from jaxsde._planning.hidden.prices import price
from jaxsde._planning.hidden.shock_fit import JUMPS, LEVEL, OUTLIERS, ShockProblem, mean_level, with_effect, worthwhile
from jaxsde._support.errors import InputError
from jaxsde._support.progress_bars import announce, counted

LOOKED_AT, _BLOCK = 60_000, 2_000  # of a longer series, so many readings are taken, in runs of steps
_MOST_FOR_SHOCKS = 12_000  # steps, on which their parameters are first learned
_FEWEST_STEPS = 100  # for `auto` to add anything here
_WORTH_A_LOOK = 5.0  # in log-likelihood, by a rough mixture
# Over a step that undoes so much of a displacement, a plain diffusion is far enough from normal to gain this, a step.
_LONG_STEP, _LONG_STEP_GAIN = 0.6, 0.05
# Even a short step has slightly heavy tails where the noise or the drift bends. They pass for events below this size.
_SMALL, _SMALL_GAIN = 3.3, 0.0015
_SEASON_PRICE = 14.0  # for a period that was searched for, and four terms
_STEADY_WANDER, _STEADY_RENEWAL = 0.02, 0.003  # weights that follow each step's own size would bend its correlations
_RUNS = 3.3  # standard errors by which large steps must follow large ones


class Look(NamedTuple):
    gains: dict[str, float]  # for each effect that it nominates
    calm: Series  # without the steps that jump, or touch an outlier
    levels: np.ndarray | None = None  # (N, d), of the noise, with its dependence on the state
    shocks: Shocks | None = None
    periodic: PeriodicSignal | None = None
    slow: SlowSignal | None = None

    @property
    def signals(self) -> dict[str, PeriodicSignal | SlowSignal]:
        both = (Forcing.name, self.periodic), (ChangingDrift.name, self.slow)
        return {name: own for name, own in both if own is not None}

    def without(self, name: str) -> "Look":
        look = self._replace(periodic=None) if name == Forcing.name else self._replace(slow=None)
        return look._replace(gains={key: gain for key, gain in self.gains.items() if key != name})


def _with_season(switching: Switching, shocks: Shocks, season: PeriodicSignal) -> Shocks:
    """If it earns its price beside a level that can wander."""
    plain, level = ShockProblem(switching, shocks).best()
    seasonal, reached = ShockProblem(switching, plain._replace(season_frequency=np.array(season.frequency))).best()
    return seasonal if reached - level > _SEASON_PRICE else plain


class _Looker:
    def __init__(self, series: Series, effects: Effects, timed: bool) -> None:
        self.series, self.asked = series, {effect.name: effect for effect in explicit_effects(effects)}
        self.auto = AUTO in effects and series.num_increments >= _FEWEST_STEPS
        self.each = [RobustRegression(own) for own in columns(series, LOOKED_AT // series.dim, _BLOCK)]
        self.column = self.each[0].column
        self.times = row_times(series, self.column.rows) + self.column.length * series.dt / 2
        self.timed = timed and has_duration(self.times, series.dt)
        self.weights, self.levels = np.ones((2, len(self.times)))
        for turn in range(3):
            wild = self.squares > (WILD_SDS * (1 + (turn == 0))) ** 2 + 3 * (series.dim - 1)
            self.weights = 1.0 - (wild | np.roll(wild, 1) & (self.column.place > 0)) * (1 - 1e-9)
            self.refit()

    @property
    def squares(self) -> np.ndarray:
        return np.sum([own.errors**2 / own.variance for own in self.each], axis=0)

    def refit(self) -> None:
        for own in self.each:
            own.fit(self.weights / self.levels)
            own.fit_variance(self.weights, self.levels)

    def _earns(self, name: str, odds: float) -> bool:
        return name in self.asked or odds > price(name, self.series, len(self.times))

    def signals(self) -> tuple[PeriodicSignal | None, SlowSignal | None]:
        """Each is looked for with the other taken out. They join the regression."""
        series, periodic, slow = self.series, None, None
        errors = [own.standardised(self.weights / self.levels) for own in self.each]

        def beside(signal: PeriodicSignal | SlowSignal | None) -> list[Errors]:
            return errors if signal is None else [own.regress_out(signal.terms(self.times, own.axis)) for own in errors]

        def find_slow() -> SlowSignal | None:
            if ChangingDrift.name not in self.asked and not (self.auto and self.timed):
                return None
            found = slow_signal(beside(periodic), self.times, series.dt)
            return found if self._earns(ChangingDrift.name, found.log_odds) else None

        slow = find_slow()
        if Forcing.name in self.asked or self.auto and self.timed:
            period = getattr(self.asked.get(Forcing.name), "period", None)
            # Many cosines could stand in for a forcing.
            rival = slow._replace(waves=min(slow.waves, 2)) if slow else None
            found = periodic_signal(beside(rival), self.times, series.dt, natural_periods(series), period)
            if found and self._earns(Forcing.name, found.log_odds):
                periodic, before = found, slow
                slow = find_slow()
                if (
                    before
                    and Forcing.name not in self.asked
                    and before.log_odds > found.log_odds + max(slow.log_odds if slow else 0, 0)
                ):
                    periodic, slow = None, before
        for own in self.each:
            terms = [signal.terms(self.times, own.column.axis) for signal in (periodic, slow) if signal]
            own.signals = np.hstack([own.signals[:, :0], *terms]) * own.column.length[:, None]
        if periodic or slow:
            self.refit()
        return periodic, slow

    def _sizes(self) -> np.ndarray:
        sizes = np.sqrt(np.minimum(self.squares / self.series.dim, 9))
        return sizes - sizes.mean()

    def _season(self) -> PeriodicSignal | None:
        if not has_duration(self.times, self.series.dt):
            return None
        ones = np.ones(len(self.times))
        errors = Errors.of(self._sizes(), ones[:, None], ones, self._sizes())
        found = periodic_signal([errors], self.times, self.series.dt, natural_periods(self.series))
        return found if found and found.log_odds > 0 else None

    def _suspects(self, season: PeriodicSignal | None) -> Iterator[str]:
        if mixture_gain(self.squares, self.series.dim) > _WORTH_A_LOOK:
            yield from (JUMPS, OUTLIERS)
        if season or clustering_z_score(self._sizes()) > _RUNS:
            yield LEVEL

    def _readings(self) -> Reading:
        series, count, units = self.series, len(self.times), np.array([own.column.unit for own in self.each])
        both = np.array([[(own.errors, own.variance), own.two_step_errors(self.weights)] for own in self.each])
        errors, variances = both.transpose(2, 3, 1, 0)
        path = np.searchsorted(series.path_starts, self.column.rows, side="right")
        return Reading(
            errors * units,
            (variances * units**2)[..., None] * np.eye(series.dim),
            np.full((count, 2), 1 - 1e-9),
            np.ones((count, series.dim), bool),
            np.zeros(count),
            np.tile([0.5 * series.dt, series.dt**2 / 3] if Inertia.name in self.asked else [1.0, 1.0], (count, 1)),
            self.column.length * series.dt,
            self.times,
            np.where(np.diff(path, prepend=-1) != 0, NEW_PATH, np.diff(self.times, prepend=0) / series.dt),
            self.column.place == 0,
            np.ones((count, series.dim)),
        )

    def _price(self, name: str, steps: int, sizes: dict[str, float]) -> float:
        long = max(own.reversion_per_step(self.weights) for own in self.each) > _LONG_STEP
        return price(name, self.series, steps) + steps * (
            _LONG_STEP_GAIN * long + _SMALL_GAIN * (sizes.get(name, np.inf) < _SMALL)
        )

    def shocks(self) -> tuple[Shocks | None, dict[str, float], np.ndarray]:
        """With their gains, and whether each step is free of them. The regression is weighted accordingly."""
        season = self._season() if self.auto or LEVEL in self.asked else None
        asked = [name for name in (JUMPS, OUTLIERS, LEVEL) if name in self.asked]
        doubtful = [name for name in self._suspects(season) if name not in asked] if self.auto else []
        shocks, gains, free = Shocks.none(self.series.dim), dict[str, float](), np.ones(len(self.times), bool)
        part = evenly_spaced_runs(len(self.times), _MOST_FOR_SHOCKS, _BLOCK // 4)
        for turn in counted(range(2), 2) if asked or doubtful else ():
            readings = self._readings()
            whole, some = Switching(readings), Switching(Reading(*(own[part] for own in readings)))
            for name in (name for name in (LEVEL, OUTLIERS, JUMPS) if not turn and name in (*asked, *doubtful)):
                shocks = with_effect(some, shocks, name)
                shocks = _with_season(some, shocks, season) if name == LEVEL and season else shocks
            prices = partial(self._price, steps=len(part), sizes=ShockProblem(some, shocks).sizes(shocks))
            shocks, gains = worthwhile(some, shocks, doubtful * turn, prices)
            found = whole.hindsight(shocks)
            self.levels = 1 / np.sum(found.levels * np.exp(-shocks.log_levels(self.times)), axis=1)
            wild = found.events.sum(axis=1) + np.roll(found.events[:, 1], 1) * (self.column.place > 0)
            self.weights, free = np.clip(1 - wild, 1e-9, 1), wild < 0.5
            if not turn:
                self.refit()
        if not asked and not gains:
            self.weights, self.levels = np.ones((2, len(self.times)))
            return None, {}, np.ones(len(self.times), bool)
        mean = mean_level(whole, shocks)
        steady = shocks._replace(
            wander=np.minimum(shocks.wander, _STEADY_WANDER), renewal=np.minimum(shocks.renewal, _STEADY_RENEWAL)
        )
        self.levels = np.sum(whole.hindsight(steady).levels * np.exp(shocks.log_levels(self.times)), axis=1) / mean
        return shocks._replace(center=np.array(shocks.center - np.log(mean))), gains, free


def _require_cycles(series: Series, forcing: Forcing | None, found: PeriodicSignal | None) -> None:
    if forcing is None:
        return
    if found is None:
        raise InputError("The record is too short to show the period of a forcing. Give it, as Forcing(period=...).")
    length = np.ptp(row_times(series))
    if forcing.period is not None and not 0.8 * SHORTEST_PERIOD * series.dt < forcing.period <= length:
        raise InputError(
            f"The forcing's period of {forcing.period:g} must last over two steps of {series.dt:.3g}, and at most the "
            f"record's {length:.3g}. Give it in the series' unit of time; for a slower change, use changing_drift."
        )


def look_at(series: Series, effects: Effects, *, timed: bool) -> Look:
    """`timed` says whether the model can take a drift that depends on the time."""
    if AUTO not in effects and not effects_among(effects, (*MIXTURE_EFFECTS, *TIME_DEPENDENT_EFFECTS)):
        return Look({}, series)
    announce("Looking for effects")
    looker = _Looker(series, effects, timed)
    if effects_among(effects, TIME_DEPENDENT_EFFECTS) and not looker.timed:
        raise InputError(
            f"The paths are too short for {effects_among(effects, TIME_DEPENDENT_EFFECTS)[0].name}: "
            "each starts at time 0, and none lasts long enough to show it. Give their real times, or leave it out."
        )
    periodic, slow = looker.signals()
    weights = looker.weights
    shocks, gains, free = looker.shocks()
    if shocks is not None or (weights < 0.5).any() and (periodic or slow):
        periodic, slow = looker.signals()
    _require_cycles(series, find_effect(effects, Forcing), periodic)
    look = Look(gains, series, None, shocks, periodic, slow)
    gains |= {name: own.gain for name, own in look.signals.items() if name not in looker.asked}
    if shocks is None:
        return look
    levels = np.ones(series.values.shape)
    variances = np.column_stack([own.variance / own.column.length * looker.levels for own in looker.each])
    levels[looker.column.rows] = variances / variances.mean(axis=0)
    return look._replace(calm=only_steps(series, looker.column.rows[free]), levels=levels)
