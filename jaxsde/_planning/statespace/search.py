"""The one loop that weighs the effects, by their log evidence.

All the candidates are fitted together on a small basis. Then each *option* is switched in turn: an effect, a parameter
with a required gain of its own, or that the effects' variances follow the noise. An option's *required gain* is the
log-likelihood that it must add: the log prior odds against it, plus an allowance for the filter's error. The switch
that most raises the log evidence, less the required gains, is made, until none does. An effect is switched off by the
values of its parameters, so all this takes one compiled filter.
"""

from dataclasses import replace

import numpy as np

from jaxsde._likelihood.statespace.grid import TimeGrid, time_grid
from jaxsde._model.effects.choice import with_requirements
from jaxsde._model.effects.component import component_of
from jaxsde._model.effects.composition import declared_parameters, structure_of
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.screening import Proposal, Screening
from jaxsde._model.effects.vector import EffectParameters
from jaxsde._planning.statespace.pilot import Setting, substep_for
from jaxsde._planning.statespace.scoring import Scored, SmallModel, scored
from jaxsde._support.progress_bars import announce

FOLLOWING = "following"  # the option that the effects' variances follow the noise
_FOLLOWING_REQUIRED_GAIN = 10.0  # since users do not expect it

# The options are weighed on so many values. One that fails there, and might not on more, gets the second number.
_FIRST_VALUES, _MOST_VALUES = 4_000, 16_000
_FEWEST_STEPS = 1_000  # however many substeps or coordinates each has
_PLAIN_GAIN = 25.0  # beyond twice its required gain: an option that the screens give so much needs no more values
_NOTHING = 1.0  # a gain in log-likelihood that a parameter or two make by chance

_FIRST_STEPS = 4  # of scoring, at each length of the substeps that is tried
_SCORING_STEPS = 14  # at the last of those lengths
_TRIAL_STEPS = 8  # after a switch
_LONG_TRIAL_STEPS = 3  # on the larger number of values, from a start that is good already
_ROUGH, _FINE = 2.0, 0.7  # tolerances in log-likelihood
_SUBSTEP_TURNS = 2
_SUBSTEP_LENIENCY = 2.0  # times as long as the rounds would allow, a substep may be here


def _values_when_off(effect: Effect, dim: int) -> dict[str, np.ndarray]:
    """Return the value that switches off each of an effect's parameters, for those that have one."""
    declared = declared_parameters(effect, dim).values()
    return {
        parameter.name: np.full(parameter.shape, parameter.off) for parameter in declared if parameter.off is not None
    }


def _without_effect(parameters: EffectParameters, effect_name: str) -> EffectParameters:
    """Return the parameters with an effect switched off, and with it those that require it."""
    values, learned = dict(parameters.values), dict(parameters.learned)
    for effect in switched_on(parameters):
        required_names = [kind.name for kind in component_of(effect).requires]
        if effect.name == effect_name or effect_name in required_names:
            values[effect.name] = values[effect.name] | _values_when_off(effect, parameters.dim)
            del learned[effect.name]
    return replace(parameters, values=values, learned=learned)


def _without_parameter(parameters: EffectParameters, effect_name: str, parameter_name: str) -> EffectParameters:
    """Return the parameters with one of them switched off, and no longer learned."""
    values, learned = dict(parameters.values), dict(parameters.learned)
    for effect in switched_on(parameters):
        if effect.name == effect_name:
            values_when_off = _values_when_off(effect, parameters.dim)
            if parameter_name in values_when_off:
                values[effect_name] = values[effect_name] | {parameter_name: values_when_off[parameter_name]}
            learned[effect_name] = tuple(name for name in learned[effect_name] if name != parameter_name)
    return replace(parameters, values=values, learned=learned)


def _switched_off(model: SmallModel, option: str) -> SmallModel:
    """Return the model without an option, which is an effect's name or "effect.parameter"."""
    effect_name, _, parameter_name = option.partition(".")
    if parameter_name:
        parameters = _without_parameter(model.state.parameters, effect_name, parameter_name)
    else:
        parameters = _without_effect(model.state.parameters, effect_name)
    state = model.state._replace(parameters=parameters)
    if not _may_follow_noise(parameters):
        state = state._replace(reference_variance=np.zeros(parameters.dim))
    signal_weights = {name: weights for name, weights in model.signal_weights.items() if name in parameters.learned}
    return model._replace(state=state, signal_weights=signal_weights)


def switched_on(parameters: EffectParameters) -> tuple[Effect, ...]:
    """Return the effects that are switched on."""
    return tuple(effect for effect in parameters.effects if effect.name in parameters.learned)


def _may_follow_noise(parameters: EffectParameters) -> bool:
    """Return whether some variance that acts in every step is learned, and no size of an effect is given."""
    has_variance = False
    for effect in switched_on(parameters):
        sizes = {name for name, parameter in declared_parameters(effect, parameters.dim).items() if parameter.is_size}
        if sizes - set(parameters.learned[effect.name]):
            return False
        if sizes and not structure_of((effect,), parameters.dim).has_events:
            has_variance = True
    return has_variance


class Search:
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

        No paths are simulated over long steps. That would cost too much, and the required gains allow for the error.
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
            if not np.isfinite(best.log_evidence):
                return best
            slopes = best.linearisation.slopes / _SUBSTEP_LENIENCY
            longest = substep_for(slopes, model.state.form, dt, model.state.longest_substep)
            if turn == _SUBSTEP_TURNS or longest == model.state.longest_substep:
                break
            model = model._replace(state=model.state._replace(longest_substep=longest, warm_up=None))
        return scored(self.setting, model, grid, max_steps=_SCORING_STEPS, tolerance=_FINE, start=best)

    def required_gains(self, model: SmallModel, num_steps: int) -> dict[str, float]:
        """Return the required gain of each option that a model has, and could do without."""
        parameters = model.state.parameters
        required_gains = {FOLLOWING: _FOLLOWING_REQUIRED_GAIN} if model.state.follows_noise else {}
        for effect in switched_on(parameters):
            if effect.name not in self._asked_names:
                required_gains[effect.name] = component_of(effect).required_gain(
                    parameters.values[effect.name], self._screening, num_steps
                )
            for name, parameter in declared_parameters(effect, parameters.dim).items():
                if parameter.required_gain and name in parameters.learned[effect.name]:
                    required_gains[f"{effect.name}.{name}"] = parameter.required_gain
        return required_gains

    def _trial(self, best: Scored, model: SmallModel, num_values: int) -> tuple[Scored, float]:
        """Fit a model that differs from the best by one switch, and return it with the required gain saved."""
        num_steps = best.linearisation.num_readings
        required_of_best = sum(self.required_gains(best.model, num_steps).values())
        required_of_trial = sum(self.required_gains(model, num_steps).values())
        saved = required_of_best - required_of_trial
        max_steps = _TRIAL_STEPS if num_values == _FIRST_VALUES else _LONG_TRIAL_STEPS
        grid = self.grid(model, num_values)
        to_beat = best.log_evidence - saved
        trial = scored(self.setting, model, grid, max_steps=max_steps, tolerance=_FINE, to_beat=to_beat)
        return trial, saved

    def with_best_variances(self, best: Scored) -> Scored:
        """Return the better of a model and that in which its variances follow the noise.

        This switch comes first, since the effects can only be weighed in the form that suits them.
        """
        model, dim = best.model, self.setting.series.dim
        if not (self._may_follow and _may_follow_noise(model.state.parameters)):
            return best
        variances = np.exp(self.setting.basis(self.setting.reference_points) @ model.weights[:, dim : 2 * dim])
        following = model._replace(state=model.state._replace(reference_variance=variances.mean(axis=0)))
        trial, saved = self._trial(best, following, _FIRST_VALUES)
        return trial if trial.log_evidence + saved > best.log_evidence else best

    def _in_doubt(self, model: SmallModel, num_steps: int) -> list[str]:
        """Return the options that could be switched off and are not yet proved, the least promising first."""
        options = [
            option
            for option in self.required_gains(model, num_steps)
            if option != FOLLOWING and option not in self.gains
        ]
        return sorted(options, key=lambda option: self._proposed_gains.get(option, 0.0))

    def _without(self, model: SmallModel, option: str) -> SmallModel:
        """Return the model without an option, and without any effect that was a candidate only for its sake."""
        model = _switched_off(model, option)
        effects = switched_on(model.state.parameters)
        wanted = tuple(
            effect for effect in effects if effect.name in self._asked_names or self._proposed_gains[effect.name]
        )
        for effect in effects:
            if effect not in with_requirements(wanted):
                model = _switched_off(model, effect.name)
        return model

    def _weighed(self, best: Scored, option: str, num_values: int) -> tuple[Scored, float, float]:
        """Return the model without an option, what the option gains, and the required gain that is saved without it.

        The gain is infinite if the filter fails without it. An option that brought another effect with it must also be
        worth its place beside that one, or it would be kept for what the other gains.
        """
        without, switched_off = self._without(best.model, option), _switched_off(best.model, option)
        trial, saved = self._trial(best, without, num_values)
        gain = best.log_evidence - trial.log_evidence
        if gain >= saved and without.state.parameters.learned != switched_off.state.parameters.learned:
            beside, saved_beside = self._trial(best, switched_off, num_values)
            gain_beside = best.log_evidence - beside.log_evidence
            if gain_beside < saved_beside and np.isfinite(gain):
                return trial, gain_beside, saved_beside
        return trial, gain, saved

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
                trial, gain, saved = self._weighed(best, option, num_values)
                if gain >= saved:
                    self.gains[option] = gain * max(self.setting.series.num_increments / num_steps, 1)
                elif num_values == _FIRST_VALUES and self._might_be_proved(best.model, option, gain, num_steps):
                    undecided.add(option)
                else:
                    improvements.append((saved - gain, trial))
                    if gain < _NOTHING:  # no other switch could be much better
                        break
            if improvements:
                _, best = max(improvements, key=lambda pair: pair[0])
            elif undecided:
                grid = self.grid(best.model, _MOST_VALUES)
                best = scored(self.setting, best.model, grid, max_steps=_LONG_TRIAL_STEPS, tolerance=_FINE)
                return self.without_idle_options(best, _MOST_VALUES) if np.isfinite(best.log_evidence) else best
            else:
                return best

    def _might_be_proved(self, model: SmallModel, option: str, gain: float, num_steps: int) -> bool:
        """Return whether an option that gains too little on so many steps might gain enough on more."""
        growth = min(self.setting.series.num_increments / num_steps, _MOST_VALUES / _FIRST_VALUES)
        required_gain = self.required_gains(model, int(growth * num_steps))[option]
        expected_gain = self._proposed_gains.get(option, 0.0) * num_steps / self._screening.num_steps
        would_gain_enough = (gain - _NOTHING) * growth > required_gain
        should_need_more = 0 < expected_gain < 2 * required_gain + _PLAIN_GAIN
        return growth > 1.5 and would_gain_enough and should_need_more
