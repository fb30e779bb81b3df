"""From the screens' findings to the best model that they suggest: `search` keeps the candidates that gain enough."""

from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series
from jaxsde._likelihood.screens.correlations import FORCE, LASTING, WORTH_A_SEARCH
from jaxsde._likelihood.screens.screen import Findings, RequestedEffects
from jaxsde._likelihood.statespace.grid import bridged_steps, time_grid
from jaxsde._model.effects.choice import with_requirements
from jaxsde._model.effects.composition import structure_of
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.screening import Proposal, Screening
from jaxsde._model.model import Model
from jaxsde._planning.statespace.candidates import first_model, first_setting, proposals
from jaxsde._planning.statespace.pilot import Setting, substep_for
from jaxsde._planning.statespace.requested import longest_substep_for
from jaxsde._planning.statespace.scoring import Scored, SmallModel, scored
from jaxsde._planning.statespace.search import Search, switched_on
from jaxsde._support.errors import NumericalError
from jaxsde._support.progress_bars import announce

_WORTH_BRIDGING = 1.1  # times as many steps as the gaps leave
_BEYOND_CHANCE = 4.0  # standard errors
_WORTH_MODES = 3.0  # standard errors: with fewer, a fractional noise could not make its required gain
_FRACTIONAL_LAGS = 32
_COMPARISON_STEPS, _COMPARISON_TOLERANCE = (
    3,
    0.7,
)  # of scoring, and in log-likelihood, from a start that is good already


class ChosenModel(NamedTuple):
    """The effects that a series is to have, with a first pilot.

    Attributes:
        setting: What the pilot was fitted in.
        model: The pilot. It also has the candidates that were dropped, switched off.
        effects: The effects that are switched on.
        screening: What the screens found.
        slopes: (k, d, s), a sample of the slopes of the pilot's drift.
    """

    setting: Setting
    model: SmallModel
    effects: tuple[Effect, ...]
    screening: Screening
    slopes: np.ndarray


def _innovations(best: Scored) -> np.ndarray:
    """Return a model's standardised innovations (n, d), clipped so that a few cannot sway a correlation."""
    dim = best.linearisation.core.dim
    return np.concatenate([stretch.residuals[:, :dim] for stretch, _ in best.linearisation]).clip(-4, 4)


def _leaves_lasting_correlation(best: Scored) -> bool:
    """Return whether the innovations keep a correlation that matters, which the screens' flexible drift can hide."""
    errors = _innovations(best)
    products = sum(np.sum(errors[lag:] * errors[:-lag], axis=0) for lag in range(2, 11))
    correlations = products / np.maximum(np.sum(errors**2, axis=0), 1e-300)
    return bool(np.abs(correlations).max() > max(LASTING, _BEYOND_CHANCE * np.sqrt(9 / len(errors))))


def needs_filter(series: Series, effects: tuple[Effect, ...]) -> bool:
    """Return whether a series has effects or inputs, or enough short gaps to be worth bridging."""
    if effects or series.inputs is not None:
        return True
    return series.spans is not None and len(bridged_steps(series)[0]) > _WORTH_BRIDGING * series.num_increments


class Request(NamedTuple):
    """What is asked of the choice.

    Attributes:
        series: The data.
        model: The model.
        asked: The effects that are to be kept, whatever they add.
        requested: The same, as the screens take it.
        may_follow: Whether the effects' variances may follow the noise.
    """

    series: Series
    model: Model
    asked: tuple[Effect, ...]
    requested: RequestedEffects
    may_follow: bool


def _fitted_together(request: Request, findings: Findings, candidates: dict[Effect, Proposal]) -> tuple[Search, Scored]:
    """Fit a model that has all the candidates, and return it with the search that is to go on from it."""
    announce(f"Trying {', '.join(effect.name for effect in candidates) or 'a filter'}")
    setting = first_setting(request.series, request.model, findings, candidates)
    search = Search(setting, findings.screening, request.asked, candidates, may_follow=request.may_follow)
    longest_substep = longest_substep_for(request.requested.form, request.series.dt)
    return search, search.fitted(first_model(setting, findings, candidates, longest_substep))


def _with_force(request: Request, findings: Findings, best: Scored, failed: list[str]) -> tuple[Search, Scored] | None:
    """Fit the candidates again beside a hidden force, if the innovations call for one and the screens then find it."""
    form = best.model.state.form
    has_memory = form.state_size > form.num_arguments
    may_add = request.requested.searches and not findings.guess.second_order_odds and not has_memory
    if not (may_add and _leaves_lasting_correlation(best)):
        return None
    findings = findings.with_force()
    if findings.screening.correlations.gains.get(FORCE, 0.0) < WORTH_A_SEARCH:
        return None
    proposed = proposals(findings.screening, request.asked)
    candidates = {effect: proposal for effect, proposal in proposed.items() if effect.name not in failed}
    search, with_force = _fitted_together(request, findings, candidates)
    return (search, with_force) if np.isfinite(with_force.log_evidence) else None


def _searched(request: Request, findings: Findings, candidates: dict[Effect, Proposal]) -> tuple[Search, Scored]:
    """Fit all the candidates together, and drop the idle ones. The evidence is not finite if the arithmetic fails."""
    search, best = _fitted_together(request, findings, candidates)
    if not np.isfinite(best.log_evidence):
        return search, best
    return search, search.without_idle_options(search.with_best_variances(best))


def _may_hide_long_memory(best: Scored) -> bool:
    """Return whether a model has a part that could pass for a fractional noise, or innovations that show one.

    The statistic is the score for fractional differencing, Σ ρ(lag) / lag (Tanaka, 1999).
    """
    form = best.model.state.form
    if (form.error_variance > form.error_floor).any() or form.exposure or best.model.signal_weights:
        return True
    errors = _innovations(best)
    products = sum(np.sum(errors[lag:] * errors[:-lag]) / lag for lag in range(1, _FRACTIONAL_LAGS))
    z_score = products / np.sum(errors**2) * np.sqrt(6 * errors.size) / np.pi
    return bool(abs(z_score) > _WORTH_MODES)


def _searched_cheaply(
    request: Request, findings: Findings, candidates: dict[Effect, Proposal], failed: list[str]
) -> tuple[Search, Scored]:
    """Return what `_searched` does, in an order that keeps the filter small, and with a second look for a force.

    Every branch of a mixture would carry all the modes of a fractional noise, at many times the cost of either alone.
    So where there are several mixtures, those are weighed first without it.
    """
    forms = {effect: structure_of((effect,), request.series.dim) for effect in candidates}
    fractional = [effect for effect, form in forms.items() if form.fraction is not None]
    mixtures = [effect for effect, form in forms.items() if form.is_mixture and effect not in request.asked]
    if fractional and len(mixtures) > 1:
        search, best = _searched(request, findings, {e: p for e, p in candidates.items() if e not in fractional})
        is_optional = not set(fractional) & set(request.asked)
        if not np.isfinite(best.log_evidence) or (is_optional and not _may_hide_long_memory(best)):
            return search, best
        proposed = [effect for effect, proposal in candidates.items() if proposal.gain > 0 and effect not in mixtures]
        wanted = {*switched_on(best.model.state.parameters), *proposed, *fractional}
        return _searched(request, findings, {e: proposal for e, proposal in candidates.items() if e in wanted})

    search, best = _fitted_together(request, findings, candidates)
    if not np.isfinite(best.log_evidence):
        return search, best
    search, best = _with_force(request, findings, best, failed) or (search, best)
    return search, search.without_idle_options(search.with_best_variances(best))


def weighed(
    request: Request, findings: Findings, candidates: dict[Effect, Proposal], failed: list[str]
) -> tuple[ChosenModel, dict[str, float]]:
    """Return the best model among some candidates, and what each effect that it adds gains over the whole record.

    Raises:
        NumericalError: If the arithmetic fails.
    """
    failure = NumericalError(
        "The filter failed on this series: it has too little noise for float64 to resolve, or extreme outliers. "
        "Mark outliers as NaN, or pass effects=[]."
    )
    try:
        search, best = _searched_cheaply(request, findings, candidates, failed)
    except np.linalg.LinAlgError as error:
        raise failure from error
    if not np.isfinite(best.log_evidence):
        raise failure
    effects = switched_on(best.model.state.parameters)
    measured = {name: float(gain) for name, gain in search.gains.items() if np.isfinite(gain)}
    gains = {effect.name: measured[effect.name] for effect in effects if effect.name in measured}
    return ChosenModel(search.setting, best.model, effects, findings.screening, best.linearisation.slopes), gains


class Explanation(NamedTuple):
    """The best of the models that some findings suggest.

    Attributes:
        choice: The model, or None if there was nothing to weigh.
        gains: What each effect that it adds gains over the whole record.
        failed: The names of the candidates whose arithmetic failed.
    """

    choice: ChosenModel | None
    gains: dict[str, float]
    failed: list[str]

    @property
    def effects(self) -> tuple[Effect, ...]:
        """The effects that the model has."""
        return () if self.choice is None else self.choice.effects


def best_explanation(request: Request, findings: Findings) -> Explanation:
    """Weigh the candidates that some findings propose, but for any under which the arithmetic fails."""
    series = request.series
    candidates = proposals(findings.screening, request.asked)
    optional = [effect for effect in candidates if effect not in request.asked]
    # After a failure, each candidate is left out in turn, and at last all of them.
    for left_out in dict.fromkeys([(), *((effect,) for effect in reversed(optional)), tuple(optional)]):
        others = with_requirements(tuple(effect for effect in candidates if effect not in left_out))
        failed = [effect.name for effect in left_out]
        if left_out and len(others) == len(candidates):
            continue  # another candidate requires it
        remaining = {effect: proposal for effect, proposal in candidates.items() if effect in others}
        if not needs_filter(series, tuple(remaining)):
            break
        try:
            return Explanation(*weighed(request, findings, remaining, failed), failed)
        except NumericalError:
            if len(left_out) == len(optional) and (request.asked or series.inputs is not None):
                raise
    return Explanation(None, {}, failed)


def score_on_steps(choice: ChosenModel, num_steps: int) -> float:
    """Return a model's log evidence on about so many steps, less the required gains of all its options.

    The steps are the same for any model of the series, so the scores of different searches can be compared. They are
    followed as closely as in the rounds, since a search's long substeps would flatter a drift with steep wells.
    """
    setting, state = choice.setting, choice.model.state
    longest_substep = substep_for(choice.slopes, state.form, setting.series.dt, state.longest_substep)
    model = choice.model._replace(state=state._replace(longest_substep=longest_substep))
    grid = time_grid(setting.series, longest_substep, setting.scales.order, most=num_steps)
    best = scored(setting, model, grid, max_steps=_COMPARISON_STEPS, tolerance=_COMPARISON_TOLERANCE)
    search = Search(setting, choice.screening, (), {}, may_follow=False)
    return best.log_evidence - sum(search.required_gains(best.model, best.linearisation.num_readings).values())
