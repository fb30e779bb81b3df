"""The choice of effects: one loop that drops and adds them, by one score.

The screens propose candidates, and all of those are fitted together on a small basis. Then each *option* is switched in
turn: an effect, a parameter with a price of its own, or that the effects' variances follow the noise. The switch that
raises the score most, less the prices, is made, until none does. An effect is switched off by the values of its
parameters, so all this takes one compiled filter.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series, increment_rows, increments, survey
from jaxsde._functions.frame import Frame, thinned
from jaxsde._functions.noise_field import num_covariance_parameters
from jaxsde._likelihood.finite_step import COARSE_STEP, Pilot, relaxations_per_step
from jaxsde._likelihood.screens.correlations import LASTING, SECOND_ORDER, WORTH_A_SEARCH
from jaxsde._likelihood.screens.screen import Findings, Wishes, has_signal, screen
from jaxsde._likelihood.statespace.grid import TimeGrid, bridged_steps, time_grid
from jaxsde._likelihood.statespace.model import shape_sizes
from jaxsde._model.effects.choice import AUTO, EFFECT_KINDS, as_effects, explicit_effects, with_requirements
from jaxsde._model.effects.component import Rescaling, component_of
from jaxsde._model.effects.composition import declared_parameters, given_values, structure_of
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.parameter import RecordScales, Values
from jaxsde._model.effects.screening import Correlations, Proposal, Screening
from jaxsde._model.effects.vector import EffectParameters
from jaxsde._model.model import Model
from jaxsde._planning.rounds import require_learnable
from jaxsde._planning.statespace.core_basis import core_basis
from jaxsde._planning.statespace.pilot import EffectState, Setting, domain_at, drive_of, substep_for
from jaxsde._planning.statespace.scoring import TRACE, BumpSds, Scored, SmallModel, scored
from jaxsde._planning.statespace.setup import Selection, read_under
from jaxsde._planning.statespace.wishes import (
    asked_effects,
    longest_substep_for,
    require_triples,
    require_visible,
    wishes_of,
)
from jaxsde._support.errors import NumericalError
from jaxsde._support.progress_bars import announce
from jaxsde.noise import Parametric

FOLLOWING = "following"  # the option that the effects' variances follow the noise
_FOLLOWING_PRICE = 10.0  # since users do not expect it

# The effects are weighed on so many values. Those that fail, and that should not have been plain there, get the second.
_FIRST_VALUES, _MOST_VALUES = 4_000, 16_000
_PLAIN_GAIN = 25.0  # beyond twice its price
_FEWEST_STEPS = 1_000  # however many substeps or coordinates each has
_MAX_STATES = 20_000
_WORTH_BRIDGING = 1.1  # times as many steps as the gaps leave

_FIRST_STEPS, _SCORING_STEPS, _TRIAL_STEPS = (
    4,
    14,
    8,
)  # of scoring: at each length of substep; at the last; for a switch
_LONG_TRIAL_STEPS = 3  # on the larger number of values, from a start that is good already
_NOTHING = 1.0  # a gain in log-likelihood that one parameter makes by chance
_SUBSTEP_TURNS = 2
_SUBSTEP_LENIENCY = 2.0  # times as long as the rounds would allow, a substep may be here
_ROUGH, _FINE = 2.0, 0.7  # tolerances in log-likelihood
_BEYOND_CHANCE = 4.0  # standard errors


class Choice(NamedTuple):
    """The effects that a series is to have, with a first pilot.

    Attributes:
        setting: What the pilot was fitted in.
        model: The pilot. It also has the candidates that were dropped, switched off.
        effects: The effects that are switched on.
        screening: What the screens found.
    """

    setting: Setting
    model: SmallModel
    effects: tuple[Effect, ...]
    screening: Screening


def proposals(screening: Screening, asked: tuple[Effect, ...]) -> dict[Effect, Proposal]:
    """Return the candidates in order, each with its proposal: the effects asked for, and those that propose themselves."""
    others = [kind() for name, kind in EFFECT_KINDS.items() if all(effect.name != name for effect in asked)]
    proposed = [effect for effect in others if component_of(effect).propose(screening).gain > 0]
    candidates = explicit_effects(with_requirements((*asked, *proposed)))
    return {effect: component_of(effect).propose(screening) for effect in candidates}


def first_values(effect: Effect, proposal: Proposal, scales: RecordScales) -> tuple[Values, tuple[str, ...]]:
    """Return a first value for each of an effect's parameters, and the names of those that are learned."""
    settled = (proposal.fixed or {}) | given_values(effect, scales.dim)
    values, learned = {}, []
    for parameter in component_of(effect).parameters(scales):
        value = settled.get(parameter.name, parameter.low)
        if parameter.name not in settled and np.any(parameter.low != parameter.high):
            value = np.clip(proposal.start[parameter.name], parameter.low, parameter.high)
            learned.append(parameter.name)
        values[parameter.name] = np.broadcast_to(value, parameter.shape).astype(float)
    return values, tuple(learned)


def _first_setting(series: Series, model: Model, findings: Findings, candidates: dict[Effect, Proposal]) -> Setting:
    """Return the setting in which the readings themselves stand for the states."""
    form = structure_of(tuple(candidates), series.dim)
    steps = increments(findings.calm, slice(None, None, -(-findings.calm.num_increments // _MAX_STATES)))
    states = steps.start if form.order == 1 else np.hstack([steps.start, steps.velocity])
    drive, drivers = drive_of(series)
    domain = domain_at(series, form, drive, states, thinned(increment_rows(findings.calm), _MAX_STATES))
    return Setting(
        series=series,
        model=model,
        scales=findings.screening.scales,
        domain=domain,
        state_scale=domain.frame.scale,
        basis=core_basis(domain, drivers, constant_noise=isinstance(model.noise, Parametric)),
        # Nothing is known of the drift yet, but it is no more than the steps themselves.
        drift_unit=np.sqrt(np.mean(steps.velocity**2, axis=0)) / series.dt ** (form.order - 1),
        drive=drive,
        limits={
            (effect.name, name): limits
            for effect, proposal in candidates.items()
            for name, limits in (proposal.limits or {}).items()
        },
    )


def _first_model(
    setting: Setting, findings: Findings, candidates: dict[Effect, Proposal], longest_substep: float
) -> SmallModel:
    """Return a model with a linear drift and a constant noise, and with every candidate switched on."""
    series, dim, guess = setting.series, setting.series.dim, findings.guess
    values, learned = {}, {}
    for effect, proposal in candidates.items():
        values[effect.name], learned[effect.name] = first_values(effect, proposal, setting.scales)
    signals = {effect.name: proposal.signal for effect, proposal in candidates.items() if proposal.signal is not None}
    # A signal's terms are those that the screens found, so the parameters that shape them wait for the rounds.
    parameters = EffectParameters(tuple(candidates), dim, values, learned | dict.fromkeys(signals, ()))
    state = EffectState(parameters, np.zeros(dim), longest_substep)

    weights = np.zeros((setting.basis.size, dim + num_covariance_parameters(dim)))
    weights[0, dim : 2 * dim] = np.log(
        guess.noise_variance / shape_sizes(setting.noise_shape, setting.reference_points[:, : setting.domain.dim], dim)
    )
    driven = np.arange(setting.domain.dim)[state.form.driven]
    rates = np.log(np.clip(guess.retained, 0.2, 1)) / series.dt
    weights[1 + driven, np.arange(dim)] = (
        rates * setting.domain.frame.scale[driven] * setting.basis.monomials.norms[1 + driven]
    )
    signal_weights = {
        name: np.zeros((signal.terms(np.zeros(1), np.zeros(1)).shape[1], dim)) for name, signal in signals.items()
    }
    return SmallModel(state, weights, BumpSds(setting.drift_unit, 1.0), signals, signal_weights)


def _switched_off(model: SmallModel, option: str) -> SmallModel:
    """Return the model without an effect and those that require it, or without one parameter, named "effect.parameter"."""
    parameters = model.state.parameters
    effect_name, _, parameter_name = option.partition(".")
    values, learned = dict(parameters.values), dict(parameters.learned)
    for effect in parameters.effects:
        requires_it = not parameter_name and any(kind.name == effect_name for kind in component_of(effect).requires)
        if effect.name != effect_name and not requires_it or effect.name not in learned:
            continue
        declared = declared_parameters(effect, parameters.dim).values()
        off = {
            p.name: np.full(p.shape, p.off) for p in declared if p.off is not None and parameter_name in ("", p.name)
        }
        values[effect.name] = values[effect.name] | off
        if parameter_name:
            learned[effect.name] = tuple(name for name in learned[effect.name] if name != parameter_name)
        else:
            del learned[effect.name]
    signal_weights = {name: weights for name, weights in model.signal_weights.items() if name in learned}
    state = model.state._replace(parameters=replace(parameters, values=values, learned=learned))
    if not _may_follow_noise(state.parameters):
        state = state._replace(reference_variance=np.zeros(parameters.dim))
    return model._replace(state=state, signal_weights=signal_weights)


def _switched_on(parameters: EffectParameters) -> tuple[Effect, ...]:
    """Return the effects that are switched on."""
    return tuple(effect for effect in parameters.effects if effect.name in parameters.learned)


def _may_follow_noise(parameters: EffectParameters) -> bool:
    """Return whether some variance that acts in every step is learned, and no size that would follow the noise is given."""
    has_variance = False
    for effect in _switched_on(parameters):
        values = parameters.values[effect.name]
        probe = {
            name: np.full(
                np.shape(value),
                2.0 if name in parameters.learned[effect.name] or name in given_values(effect, parameters.dim) else 0.0,
            )
            for name, value in values.items()
        }
        rescaled = component_of(effect).rescaled(probe, Rescaling(1.0, np.full(parameters.dim, 4.0)))
        sizes = {name for name in values if np.any(rescaled[name] != probe[name])}
        if sizes - set(parameters.learned[effect.name]):
            return False
        has_variance |= bool(sizes) and not structure_of((effect,), parameters.dim).has_events
    return has_variance


class _Search:
    """The loop over the options, for one series."""

    def __init__(
        self,
        setting: Setting,
        screening: Screening,
        asked: tuple[Effect, ...],
        candidates: dict[Effect, Proposal],
        *,
        may_follow: bool,
    ) -> None:
        """Take the effects that were `asked` for, which stay, and whether variances may follow the noise at all."""
        self.setting, self._screening, self._may_follow = setting, screening, may_follow
        self._asked_names = {effect.name for effect in asked}
        self.gains: dict[str, float] = {}  # of the options that have proved their worth, scaled to the whole record
        self._proposed_gains = {effect.name: proposal.gain for effect, proposal in candidates.items()}

    def grid(self, model: SmallModel, num_values: int) -> TimeGrid:
        """Return the grid of about so many values, over all the substeps and the coordinates.

        No paths are simulated over long steps. That would cost too much here, and the prices allow for the error.
        """
        series, longest = self.setting.series, model.state.longest_substep
        most = max(_FEWEST_STEPS, int(num_values * longest / series.dt / series.dim))
        return time_grid(series, longest, self.setting.scales.order, most=most)._replace(long_steps=False)

    def fitted(self, model: SmallModel) -> Scored:
        """Fit a model from a rough start, with as many substeps as its drift turns out to need."""
        dt = self.setting.series.dt
        holds_effects = model.state.form.force is not None  # the drift goes first, or a force would take its place
        for turn in range(_SUBSTEP_TURNS + 1):
            grid = self.grid(model, _FIRST_VALUES)
            best = scored(
                self.setting,
                model,
                grid,
                max_steps=_FIRST_STEPS,
                tolerance=_ROUGH,
                holds_effects=holds_effects,
                chooses_sds=True,
            )
            model, holds_effects = best.model, False
            if not np.isfinite(best.score):
                return best
            slopes = best.linearisation.slopes / _SUBSTEP_LENIENCY
            longest = substep_for(slopes, model.state.form, dt, model.state.longest_substep)
            if turn == _SUBSTEP_TURNS or longest == model.state.longest_substep:
                break
            model = model._replace(state=model.state._replace(longest_substep=longest, warm_up=None))
        return scored(self.setting, model, grid, max_steps=_SCORING_STEPS, tolerance=_FINE, start=best)

    def _prices(self, model: SmallModel, num_steps: int) -> dict[str, float]:
        """Return the price of each option that a model has, and could do without."""
        parameters = model.state.parameters
        prices = {FOLLOWING: _FOLLOWING_PRICE} if model.state.follows_noise else {}
        for effect in _switched_on(parameters):
            if effect.name not in self._asked_names:
                prices[effect.name] = component_of(effect).price(
                    parameters.values[effect.name], self._screening, num_steps
                )
            for name, parameter in declared_parameters(effect, parameters.dim).items():
                if parameter.price and name in parameters.learned[effect.name]:
                    prices[f"{effect.name}.{name}"] = parameter.price
        return prices

    def _trial(self, best: Scored, model: SmallModel, num_values: int) -> tuple[Scored, float]:
        """Fit a model that differs from the best by one switch, and return it with the price that the switch saves."""
        num_steps = best.linearisation.num_readings
        saved = sum(self._prices(best.model, num_steps).values()) - sum(self._prices(model, num_steps).values())
        max_steps = _TRIAL_STEPS if num_values == _FIRST_VALUES else _LONG_TRIAL_STEPS
        TRACE and print(f"base {best.score:.1f} saved {saved:.1f}", end=" ")
        grid = self.grid(model, num_values)
        return scored(
            self.setting, model, grid, max_steps=max_steps, tolerance=_FINE, to_beat=best.score - saved
        ), saved

    def with_best_variances(self, best: Scored) -> Scored:
        """Return the better of a model and that in which its variances follow the noise.

        This switch comes first, since the effects can only be weighed in the form that suits them.
        """
        model, dim = best.model, self.setting.series.dim
        if not (self._may_follow and _may_follow_noise(model.state.parameters)):
            return best
        variances = np.exp(self.setting.basis(self.setting.reference_points) @ model.weights[:, dim : 2 * dim])
        TRACE and print("\n  switch following", end=" ")
        following = model._replace(state=model.state._replace(reference_variance=variances.mean(axis=0)))
        trial, saved = self._trial(best, following, _FIRST_VALUES)
        return trial if trial.score + saved > best.score else best

    def _in_doubt(self, model: SmallModel, num_steps: int) -> list[str]:
        """Return the options that could be switched off and have yet to prove their worth, the least promising first."""
        options = [
            option for option in self._prices(model, num_steps) if option != FOLLOWING and option not in self.gains
        ]
        return sorted(options, key=lambda option: self._proposed_gains.get(option, 0.0))

    def without_idle_options(self, best: Scored, num_values: int = _FIRST_VALUES) -> Scored:
        """Make the best switch until none helps. An option that more steps might yet prove is then weighed on more."""
        undecided: set[str] = set()
        while True:
            num_steps = best.linearisation.num_readings
            improvements = []
            for option in self._in_doubt(best.model, num_steps):
                if option in undecided:
                    continue
                announce(f"Weighing {option}")
                TRACE and print("\n  switch", option, end=" ")
                trial, saved = self._trial(best, _switched_off(best.model, option), num_values)
                gain = best.score - trial.score if np.isfinite(trial.score) else saved
                if gain >= saved:
                    self.gains[option] = gain * max(self.setting.series.num_increments / num_steps, 1)
                elif num_values == _FIRST_VALUES and self._might_be_proved(option, gain, saved, num_steps):
                    undecided.add(option)
                else:
                    improvements.append((saved - gain, trial))
                    if gain < _NOTHING:  # no other switch could be much better
                        break
            if improvements:
                _, best = max(improvements, key=lambda pair: pair[0])
            elif undecided:
                TRACE and print("\n  MORE", end=" ")
                grid = self.grid(best.model, _MOST_VALUES)
                best = scored(self.setting, best.model, grid, max_steps=_LONG_TRIAL_STEPS, tolerance=_FINE)
                return self.without_idle_options(best, _MOST_VALUES) if np.isfinite(best.score) else best
            else:
                return best

    def _might_be_proved(self, option: str, gain: float, price: float, num_steps: int) -> bool:
        """Return whether an option that gains too little on so many steps might gain enough on more."""
        series = self.setting.series
        growth = min(series.num_increments / num_steps, _MOST_VALUES / _FIRST_VALUES)
        expected_gain = self._proposed_gains.get(option, 0.0) * num_steps / self._screening.num_steps
        return (
            growth > 1.5 and gain > _NOTHING and gain * growth > price and 0 < expected_gain < 2 * price + _PLAIN_GAIN
        )


def _leaves_lasting_correlation(best: Scored) -> bool:
    """Return whether the innovations keep a correlation that matters, which the screens' flexible drift can hide."""
    dim = best.linearisation.core.dim
    errors = np.concatenate([stretch.residuals[:, :dim] for stretch, _ in best.linearisation]).clip(-4, 4)
    products = sum(np.sum(errors[lag:] * errors[:-lag], axis=0) for lag in range(2, 11))
    correlations = products / np.maximum(np.sum(errors**2, axis=0), 1e-300)
    return bool(np.abs(correlations).max() > max(LASTING, _BEYOND_CHANCE * np.sqrt(9 / len(errors))))


def _needs_filter(series: Series, effects: tuple[Effect, ...]) -> bool:
    """Return whether a series has effects or inputs, or enough short gaps to be worth bridging."""
    if effects or series.inputs is not None:
        return True
    return series.spans is not None and len(bridged_steps(series)[0]) > _WORTH_BRIDGING * series.num_increments


class _Outcome(NamedTuple):
    """The best model among some candidates, with what each effect that was added gains over the whole record."""

    choice: Choice
    best: Scored
    gains: dict[str, float]


def _weighed(
    series: Series,
    model: Model,
    findings: Findings,
    wishes: Wishes,
    asked: tuple[Effect, ...],
    candidates: dict[Effect, Proposal],
    may_follow: bool,
) -> _Outcome:
    """Fit the candidates together, and drop those that do not earn their price.

    Raises:
        NumericalError: If the arithmetic fails.
    """
    announce(f"Trying {', '.join(effect.name for effect in candidates) or 'a filter'}")
    TRACE and print("candidates", {e.name: round(p.gain) for e, p in candidates.items()})
    setting = _first_setting(series, model, findings, candidates)
    search = _Search(setting, findings.screening, asked, candidates, may_follow=may_follow)
    try:
        best = search.fitted(_first_model(setting, findings, candidates, longest_substep_for(wishes.form, series.dt)))
        best = search.without_idle_options(search.with_best_variances(best)) if np.isfinite(best.score) else best
    except np.linalg.LinAlgError:
        best = None
    if best is None or not np.isfinite(best.score):
        raise NumericalError(
            "The filter failed on this series: it has too little noise for float64 to resolve, or extreme outliers. "
            "Mark outliers as NaN, or pass effects=[]."
        )
    effects = _switched_on(best.model.state.parameters)
    gains = {effect.name: float(search.gains[effect.name]) for effect in effects if effect.name in search.gains}
    return _Outcome(Choice(setting, best.model, effects, findings.screening), best, gains)


def _in_words(screening: Screening, correlations: Correlations, others: list[Effect]) -> str:
    """Return the names of the effects that some correlations would propose, beside the `others`."""
    effects = list(proposals(screening._replace(correlations=correlations), ()))
    before = proposals(screening._replace(correlations=correlations._replace(gains={})), ())
    names = {effect.name for effect in effects if effect not in before} | {effect.name for effect in others}
    if SECOND_ORDER in correlations.gains:
        names |= {name for name, kind in EFFECT_KINDS.items() if structure_of((kind(),), 1).order == 2}
    return " + ".join(name for name in EFFECT_KINDS if name in names) or "none"


def select(series: Series, model: Model, *, constant_variances: bool = False) -> tuple[Choice | None, Selection | None]:
    """Choose the effects of a series.

    Args:
        series: The data.
        model: The model, with the effects that were asked for.
        constant_variances: Whether to keep the effects' variances from following the noise.

    Returns:
        The choice, or None if the series can do without the filter; and what "auto" found, if it was asked for.

    Raises:
        InputError: If the model or the data cannot have an effect that was asked for.
        NumericalError: If the arithmetic fails under the effects that were asked for.
    """
    if not model.effects and series.inputs is None:
        return None, None
    asked = asked_effects(series, model)
    series = read_under(series, asked)
    wishes = wishes_of(series, model, asked)
    require_learnable(series, Frame.of(survey(series).start, series.periods))
    require_triples(series, wishes.form)
    announce("Looking for effects")
    findings = screen(series, wishes)
    require_visible(findings, wishes, asked)
    may_follow = not constant_variances and not isinstance(model.noise, Parametric)

    candidates = proposals(findings.screening, asked)
    failed: list[str] = []
    outcome = None
    while outcome is None and _needs_filter(series, tuple(candidates)):
        try:
            outcome = _weighed(series, model, findings, wishes, asked, candidates, may_follow)
        except NumericalError:
            optional = [effect for effect in candidates if effect not in asked]
            if not optional and (asked or series.inputs is not None):
                raise
            if not optional:
                break
            # An effect goes before any that it requires, which come earlier in the order.
            failed.append(optional[-1].name)
            del candidates[optional[-1]]

    may_add_force = wishes.searches and not findings.guess.second_order_odds
    if (
        outcome
        and may_add_force
        and outcome.best.model.state.form.force is None
        and _leaves_lasting_correlation(outcome.best)
    ):
        with_force = findings.with_force()
        added = {
            e: p
            for e, p in proposals(with_force.screening, asked).items()
            if e not in candidates and p.gain > WORTH_A_SEARCH
        }
        if added:
            more = proposals(with_force.screening, explicit_effects(as_effects([*outcome.choice.effects, *added])))
            more = {
                effect: proposal
                for effect, proposal in more.items()
                if effect in added or effect in outcome.choice.effects
            }
            try:
                second = _weighed(series, model, with_force, wishes, asked, more, may_follow)
                outcome = second if any(effect in added for effect in second.choice.effects) else outcome
            except NumericalError:
                failed += [effect.name for effect in added]

    effects = () if outcome is None else outcome.choice.effects
    choice = outcome.choice if outcome is not None and _needs_filter(series, effects) else None
    if AUTO not in model.effects:
        return choice, None
    of_correlations = _in_words(findings.screening, findings.screening.correlations, []).split(" + ")
    others = [effect for effect in effects if effect.name not in of_correlations]
    is_as_proposed = all(any(effect.name == name for effect in effects) for name in of_correlations)
    rivals = (
        tuple(_in_words(findings.screening, rival, others) for rival in findings.guess.rivals) if is_as_proposed else ()
    )
    return choice, Selection(
        outcome.gains if outcome else {}, rivals, float(findings.guess.second_order_odds), tuple(failed)
    )


def for_long_steps(series: Series, model: Model, pilot: Pilot) -> Choice | None:
    """Return a filter with no effects, if the steps are too long for the correction that gave `pilot`."""
    if (
        not model.finite_step
        or relaxations_per_step(survey(series), pilot, True) <= COARSE_STEP
        or not has_signal(series)
    ):
        return None
    series = read_under(series, ())
    wishes = wishes_of(series, replace(model, effects=()), ())
    return _weighed(series, model, screen(series, wishes), wishes, (), {}, may_follow=False).choice
