"""Which effects the readings call for, by the likelihood of whole models less a price for each effect."""

import itertools
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxsde._data.derived import derived_columns
from jaxsde._data.series import Series, increments, row_times
from jaxsde._functions.frame import Frame
from jaxsde._likelihood.hidden.screen import Column, Fitted, Guess, best_fit, columns, correlation_scores, levelled
from jaxsde._likelihood.hidden.system import Knobs
from jaxsde._model.effects.blur import Blur
from jaxsde._model.effects.choice import (
    AUTO,
    MIXTURE_EFFECTS,
    STATE_HIDING_EFFECTS,
    TIME_DEPENDENT_EFFECTS,
    Effects,
    as_effects,
    effects_among,
    explicit_effects,
    find_effect,
)
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.inertia import Inertia
from jaxsde._model.effects.jumps import Jumps
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.effects.memory import Memory
from jaxsde._model.effects.outliers import Outliers
from jaxsde._planning.hidden.knobs import given_knobs
from jaxsde._planning.hidden.look import Look
from jaxsde._planning.hidden.prices import price
from jaxsde._support.errors import InputError
from jaxsde._support.progress_bars import counted
from jaxsde._support.threads import in_order

_WORTH_A_LOOK = 4.0  # a squared score; below it, no effect can earn its price
_CLOSE = 2.0  # in log odds: a rival so near cannot be told apart
_FEWEST_PAIRS = 30  # of consecutive increments, to see a correlation at all
_SIGNAL = 3.0  # standard errors of the correlation between one reading and the next
_LEAST_NOISE = 0.01  # of what a memory gives a step: scoring cannot lift a log variance that starts at nothing
_SLOW = 16.0  # relaxation times, from which the state only trails a memory
LASTING = 0.25  # the sum of the correlations at lags 2 to 10, from which the long-run variance is off by half
_HIDDEN = (MeasurementNoise(), Blur(), Memory())


class Choice(NamedTuple):
    effects: tuple[Effect, ...]  # those asked for, and those nominated
    nominated: dict[str, float]  # what each of the latter gains in log-likelihood
    knobs: Knobs  # rough values
    noise: np.ndarray  # (d,), a rough σ²
    retained: np.ndarray  # (d,), the share of a displacement, or of a velocity, that outlasts a step
    inflation: float  # of evidence, by a noise that changes
    look: Look
    rivals: tuple[str, ...] = ()  # other sets of effects that do nearly as well
    inertia_odds: float = 0.0  # the log odds for inertia over the best without it, where they favour it
    lasting: bool = False  # whether a memory was added for a correlation that matters and that nothing else removes


def _columns(look: Look) -> list[Column]:
    """With what the look found taken into account."""
    found = columns(look.calm)
    if look.signals:
        times = row_times(look.calm, found[0].rows) + found[0].length * look.calm.dt / 2
        extra = (np.hstack([signal.terms(times, own.axis) for signal in look.signals.values()]) for own in found)
        found = [
            own._replace(terms=np.hstack([own.terms, more * own.length[:, None]]))
            for own, more in zip(found, extra, strict=True)
        ]
    return found if look.levels is None else [levelled(own, look.levels[own.rows, k]) for k, own in enumerate(found)]


class _Screen:
    def __init__(self, asked: tuple[Effect, ...], look: Look) -> None:
        self.series, self.asked, self.look, self.columns = look.calm, asked, look, _columns(look)
        scores, inflations = np.array([correlation_scores(column) for column in self.columns]).T
        self.score, self.inflation = scores.max(), float(inflations.mean())
        self.pairs = int(np.sum(self.columns[0].place > 0))
        self.fits = cache(self._find)

    def _units(self, inertia: bool) -> tuple[np.ndarray, np.ndarray]:
        """The square of each column's unit of length, and of force."""
        length = np.array([column.unit for column in self.columns]) ** 2
        return length, length / self.series.dt ** (4 if inertia else 2)

    def _renames(self, added: frozenset[Effect]) -> bool:
        """Whether an added memory is so slow that it is the system itself, with the state as its noisy reading."""
        spans = (-np.log(np.clip(own.retained, 0.01, 1)) * own.guess.memory_time for own in self.fits(added))
        return Memory() in added and any(span > _SLOW for span in spans)

    def lasts(self, added: frozenset[Effect]) -> bool:
        return any(abs(own.lasting) > LASTING for own in self.fits(added))

    def _eligible(self, tried: list[frozenset[Effect]]) -> list[frozenset[Effect]]:
        """Best first. Such a memory is a last resort, for a correlation that matters and that nothing else removes."""
        odds = {own: self.odds(own) for own in counted(tried, len(tried))}
        ranked = sorted(tried, key=odds.__getitem__, reverse=True)
        plain = [own for own in ranked if not self._renames(own)]
        return ranked if self.lasts(plain[0]) else plain

    def _find(self, added: frozenset[Effect]) -> list[Fitted]:
        effects, dt = (*self.asked, *added), self.series.dt
        knobs, inertia = given_knobs(effects, self.series.dim, dt), Inertia() in effects
        length, force = self._units(inertia)
        each = zip(
            knobs.reading_variance / length,
            np.exp(knobs.log_memory_time) / dt,
            knobs.memory_variance / force,
            strict=True,
        )
        fixed = [Guess(np.nan, error, knobs.exposure[0], time, variance) for error, time, variance in each]
        return list(in_order(lambda k: best_fit(self.columns[k], fixed[k], inertia), range(len(fixed))))

    def odds(self, added: frozenset[Effect], skip: int = 0, inflation: float | None = None) -> float:
        """Up to a constant, given the first `skip` increments of each run."""
        rows = self.columns[0].place >= skip
        total = sum(np.nansum(own.log_density[rows]) for own in self.fits(added))
        return total / (inflation or self.inflation) - sum(
            price(effect.name, self.series, len(rows)) for effect in added
        )

    def ranked(self, options: Sequence[Effect], base: frozenset[Effect] = frozenset()) -> list[frozenset[Effect]]:
        """The sets that were tried, best first. One effect can hide another, so all pairs are tried."""
        tried = [base | frozenset(own) for size in range(3) for own in itertools.combinations(options, size)]
        if len(options) > 2 and len(self._eligible(tried)[0] - base) == 2:
            tried.append(base | frozenset(options))
        return self._eligible(tried)

    def best_odds(self, options: Sequence[Effect], inflation: float) -> float:
        nothing = frozenset[Effect]()
        return self.odds(self.ranked(options)[0] if self.score > _WORTH_A_LOOK else nothing, 0, inflation)

    def choice(self, added: frozenset[Effect]) -> Choice:
        effects = explicit_effects(as_effects([*self.asked, *added, *self.look.gains]))
        noise, error, exposure, time, variance = np.array([own.guess for own in self.fits(added)]).T
        (length, force), dt = self._units(Inertia() in effects), self.series.dt
        knobs = Knobs(error * length, exposure.mean(keepdims=True), np.log(time * dt), variance * force)
        steps = len(self.columns[0].place)
        nominated = {
            effect.name: self.odds(added) - self.odds(added - {effect}) + price(effect.name, self.series, steps)
            for effect in effects
            if effect in added
        }
        return Choice(
            effects,
            nominated | self.look.gains,
            knobs,
            np.maximum(noise, _LEAST_NOISE * np.minimum(variance, 1)) * force * dt,
            np.array([own.retained for own in self.fits(added)]),
            self.inflation,
            self.look,
        )


def _in_words(effects: Iterable[Effect]) -> str:
    return " + ".join(effect.name for effect in explicit_effects(as_effects(list(effects)))) or "none"


def _asked(series: Series, effects: Effects) -> tuple[Effect, ...]:
    """With error bars, the measurement noise is theirs and nothing more."""
    asked = explicit_effects(effects)
    if series.errors is None or find_effect(asked, MeasurementNoise) not in (None, MeasurementNoise()):
        return asked
    return (*(effect for effect in asked if effect != MeasurementNoise()), MeasurementNoise(0.0))


def as_given(effects: tuple[Effect, ...], look: Look) -> Choice:
    """`effects` include those of the look."""
    return _Screen(effects, look._replace(gains={})).choice(frozenset())


def with_memory(series: Series, choice: Choice) -> Choice:
    """For a correlation that the filter's innovations show, if a memory explains any of it."""
    # A slow force is far larger than a step's noise, so the quick likelihood cannot divide it by a changing level; and
    # it must be found again after every break in the rows.
    calm = choice.look.calm if effects_among(choice.effects, (Jumps, Outliers)) else series
    screen = _Screen(choice.effects, choice.look._replace(gains={}, levels=None, calm=calm))
    memory = frozenset([Memory()])
    found = screen.choice(memory)
    if found.nominated[Memory.name] < _WORTH_A_LOOK:
        return choice
    return found._replace(nominated=choice.nominated | found.nominated, look=choice.look, lasting=True)


def _without_stand_ins(screen: _Screen, options: Sequence[Effect]) -> _Screen:
    """A signal in time must beat the hidden effects that could pass for it, as a slow memory does for a slow change."""
    for name, signal in screen.look.signals.items():
        if name in screen.look.gains:
            rival = _Screen(screen.asked, screen.look.without(name))
            gain = screen.best_odds(options, screen.inflation) - rival.best_odds(options, screen.inflation)
            if rival.score > _WORTH_A_LOOK and gain < signal.gain - signal.log_odds:
                screen = rival
    return screen


def choose(series: Series, effects: Effects, look: Look) -> Choice:
    asked, nothing = _asked(series, effects), frozenset[Effect]()
    screen = _Screen(asked, look)
    _require_visible(look.calm, asked, screen.pairs)
    options = [effect for effect in _HIDDEN if not find_effect(asked, type(effect))]
    if AUTO not in effects or screen.pairs < _FEWEST_PAIRS:
        return screen.choice(nothing)
    screen = _without_stand_ins(screen, options)
    if not effects_among(asked, STATE_HIDING_EFFECTS) and (
        screen.score < _WORTH_A_LOOK or derived_columns(series) or not has_signal(look.calm)
    ):
        return screen.choice(nothing)
    best, *others = screen.ranked(options)
    close = [own for own in others if screen.odds(own) > screen.odds(best) - _CLOSE and not own > best]
    if not find_effect(asked, Inertia):
        inertial = screen.ranked([own for own in options if isinstance(own, MeasurementNoise)], frozenset([Inertia()]))
        odds = screen.odds(inertial[0], 1) - screen.odds(best, 1)
        # A memory with no other noise is inertia under another name. Against all else, a tie is no reason to advise it.
        standing_in = Memory() in best and not find_effect((*asked, *best), MeasurementNoise)
        if odds > (0 if standing_in else 2 * _CLOSE):
            # Shocks and signals that were found in the errors of the wrong equation mean little.
            if not effects_among(asked, (*MIXTURE_EFFECTS, *TIME_DEPENDENT_EFFECTS)):
                screen = _Screen(asked, Look({}, series))
            return screen.choice(nothing if Memory() in best else best)._replace(inertia_odds=odds)
        close += inertial[:1] * bool(odds > -_CLOSE)
    rivals = tuple(_in_words([*asked, *own]) for own in close if best)
    return screen.choice(best)._replace(rivals=rivals, lasting=Memory() in best and screen.lasts(best - {Memory()}))


def has_signal(series: Series) -> bool:
    """Whether every coordinate's readings have anything to do with the ones before."""
    rows = increments(series, slice(None, None, -(-series.num_increments // 100_000)))
    frame = Frame.of(rows.start, series.periods)
    before, after = (
        own - own.mean(axis=0) for own in map(frame.embed, (rows.start, rows.start + rows.velocity * rows.dt[:, None]))
    )
    scores = before.T @ after / np.sqrt(np.maximum(before.T**2 @ after**2, 1e-300))
    return bool(len(before) < _FEWEST_PAIRS or (np.abs(scores).max(axis=0)[: series.dim] > _SIGNAL).all())


def _require_visible(series: Series, asked: tuple[Effect, ...], pairs: int) -> None:
    """Refuse effects that these data cannot show."""
    if Inertia() in asked and pairs < _FEWEST_PAIRS:
        raise InputError(
            "The paths are too short for inertia: an acceleration takes three readings in a row, and the data have "
            f"{pairs} such triples where {_FEWEST_PAIRS} are needed. Give longer paths, or leave inertia out."
        )
    if not find_effect(asked, MeasurementNoise):
        return
    if not has_signal(series):
        raise InputError(
            "The measurement noise swamps the signal: no reading says anything of the next, so there is no path to "
            "follow. Sample more often, or average repeated readings."
        )
    stated = np.nan_to_num(given_knobs(asked, series.dim, series.dt).reading_variance)
    stated = stated + (0 if series.errors is None else np.median(series.errors, axis=0) ** 2)
    for name, error, spread in zip(series.names, np.sqrt(stated), np.nanstd(series.values, axis=0), strict=True):
        if error > spread:
            raise InputError(
                f"The measurement noise swamps the signal: its sd is given as {error:.3g}, and the readings of "
                f"{name!r} themselves only have {spread:.3g}. Check its units, and that it is no variance; "
                "or leave it to be learned."
            )
