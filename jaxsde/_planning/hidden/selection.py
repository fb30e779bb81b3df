"""Whether a series needs the filter, and with which effects."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsde._data.derived import derived_columns
from jaxsde._data.series import Series, survey
from jaxsde._functions.frame import Frame
from jaxsde._likelihood.finite_step import COARSE_STEP, Pilot, relaxations_per_step
from jaxsde._likelihood.hidden.tape import bridged_steps
from jaxsde._likelihood.rounding import rounding_of
from jaxsde._model.effects.choice import (
    AUTO,
    STATE_HIDING_EFFECTS,
    TIME_DEPENDENT_EFFECTS,
    effects_among,
    explicit_effects,
    find_effect,
)
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.effects.memory import Memory
from jaxsde._model.model import Model
from jaxsde._planning.hidden.choice import Choice, as_given, choose, has_signal, with_memory
from jaxsde._planning.hidden.confirmation import TRIAL_STEPS, confirmed, leaves_memory, second_price
from jaxsde._planning.hidden.first_pilot import is_long
from jaxsde._planning.hidden.knobs import read_under
from jaxsde._planning.hidden.look import Look, look_at
from jaxsde._planning.hidden.rounds import HiddenRounds
from jaxsde._planning.hidden.scoring import scored
from jaxsde._planning.rounds import require_learnable
from jaxsde._support.errors import InputError, NumericalError
from jaxsde.noise import Parametric
from jaxsde.priors import Adaptive

_WORTH_BRIDGING = 1.1  # times as many steps as the gaps leave
_BEYOND_DOUBT, _BEYOND_DOUBT_A_STEP = 50.0, 0.01  # gains that no misfit of the quick likelihood could give
_TRIAL_SCORING = 3
_UNMOVED = 0.05  # a share of steps that are exactly 0, from which they come in runs


class Selection(NamedTuple):
    """What "auto" made of a series."""

    gains: dict[str, float]  # in log-likelihood, for each effect that it added
    rivals: tuple[str, ...]  # other sets of effects that do nearly as well
    inertia_odds: float  # the log odds for inertia, where they favour it, and otherwise 0


class _Trial:
    """A set of effects whose rounds have begun."""

    def __init__(
        self, series: Series, model: Model, choice: Choice, steady: bool = False, earlier: HiddenRounds | None = None
    ) -> None:
        self.rounds = HiddenRounds(series, model, choice, steady or isinstance(model.noise, Parametric), earlier)
        self.rounds.settle(whole=False)

    @cached_property
    def log_likelihood(self) -> float:
        """A few steps of scoring take out the pilot's own wandering."""
        return scored(self.rounds.setting, self.rounds.system, self.rounds.tape(TRIAL_STEPS), _TRIAL_SCORING)[1]


def _worth_bridging(series: Series) -> bool:
    return series.spans is not None and len(bridged_steps(series)[0]) > _WORTH_BRIDGING * series.num_increments


def _needs_filter(series: Series, effects: tuple[Effect, ...]) -> bool:
    return bool(effects) or series.inputs is not None or _worth_bridging(series)


def _often_unmoved(series: Series) -> bool:
    """By rounding. A changing noise would then fall to nothing over such steps, but for a steady measurement noise."""
    found = rounding_of(series)
    return bool(((found.spacing > 0) & (found.zero_step_share > _UNMOVED)).any())


def select(series: Series, model: Model, steady: bool) -> tuple[HiddenRounds | None, Selection | None]:
    """Rounds that have begun, unless the series can do without the filter; and what "auto" found, if it was asked.

    The quick likelihoods nominate effects. Each that they leave in doubt must then earn its price under the filter,
    against a whole fit without it.
    """
    if not model.effects and series.inputs is None:
        return None, None
    if (series.inputs is not None or effects_among(model.effects, TIME_DEPENDENT_EFFECTS)) and not isinstance(
        model.prior, Adaptive
    ):
        raise InputError(
            "Inputs, forcing and changing_drift enter through the adaptive prior, which explicit models and fit_map "
            "lack. Use fit with the default model."
        )
    series = series if AUTO in model.effects else read_under(series, model.effects)
    require_learnable(series, Frame.of(survey(series).start, series.periods))
    # A column that is computed from another makes any effect seem to be there.
    looked_for = explicit_effects(model.effects) if derived_columns(series) else model.effects
    look, asked = look_at(series, looked_for, timed=isinstance(model.prior, Adaptive)), model.effects
    if AUTO in asked and look.shocks is not None and look.shocks.spread and _often_unmoved(series):
        asked, steady = asked if find_effect(asked, MeasurementNoise) else (MeasurementNoise(), *asked), True
    choice = choose(series, asked, look)
    kept = _Trial(series, model, choice, steady) if _needs_filter(series, choice.effects) else None
    if kept is not None:
        choice = confirmed(kept.rounds, choice)
        if (
            AUTO in model.effects
            and not find_effect(kept.rounds.effects, Memory)
            and not choice.inertia_odds
            and leaves_memory(kept.rounds)
        ):
            choice = with_memory(series, choice)
        if choice.effects != kept.rounds.effects:
            earlier = kept.rounds if all(own in kept.rounds.effects for own in choice.effects) else None
            kept = _Trial(series, model, choice, steady, earlier) if _needs_filter(series, choice.effects) else None
    gains, rivals, steps = dict(choice.nominated), choice.rivals, min(series.num_increments, TRIAL_STEPS)
    hiding = [kind.name for kind in STATE_HIDING_EFFECTS if kind.name in gains]
    # Trials of a long series fit only part of it, and are rougher than so plain a correlation.
    for name in [] if choice.lasting and is_long(series) else sorted(hiding, key=lambda name: gains[name]):
        if kept is None or gains[name] > max(_BEYOND_DOUBT, _BEYOND_DOUBT_A_STEP * steps / choice.inflation):
            continue
        try:
            others = tuple(own for own in kept.rounds.effects if own.name != name)
            without = _Trial(series, model, as_given(others, choice.look), steady, kept.rounds)
        except NumericalError:
            continue
        if np.isfinite(without.log_likelihood):
            gains[name] = (kept.log_likelihood - without.log_likelihood) / choice.inflation
        if not gains[name] > second_price(name, series, steps):
            del gains[name]
            kept, rivals = without if _needs_filter(series, others) else None, ()
    selection = Selection(gains, rivals, choice.inertia_odds) if AUTO in model.effects else None
    return None if kept is None else kept.rounds, selection


def for_long_steps(series: Series, model: Model, pilot: Pilot) -> HiddenRounds | None:
    """Rounds that have begun, if the steps are too long for the correction that gave `pilot`."""
    if (
        not model.finite_step
        or relaxations_per_step(survey(series), pilot, True) <= COARSE_STEP
        or not has_signal(series)
    ):
        return None
    series = read_under(series, ())
    try:
        return _Trial(series, model, as_given((), Look({}, series))).rounds
    except NumericalError:  # the correction then stands, and the checks say that the step is too coarse for it
        return None
