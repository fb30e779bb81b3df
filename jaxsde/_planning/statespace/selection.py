"""The choice of a series' effects.

The screens propose candidates, and `weighing` keeps those that gain enough. Regimes change what every other screen
sees. So where there may be some, the candidates are weighed both with and without them, and the one score decides.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series, survey
from jaxsde._functions.frame import Frame
from jaxsde._likelihood.finite_step import COARSE_STEP, Pilot, relaxations_per_step
from jaxsde._likelihood.screens.regimes import CLOSE_ODDS
from jaxsde._likelihood.screens.screen import Findings, has_serial_dependence, screen, screen_within_regimes
from jaxsde._model.effects.choice import AUTO
from jaxsde._model.effects.composition import structure_of
from jaxsde._model.model import Model
from jaxsde._planning.rounds import require_learnable
from jaxsde._planning.statespace.candidates import proposals
from jaxsde._planning.statespace.requested import asked_effects, requested_effects, require_triples, require_visible
from jaxsde._planning.statespace.rivals import rival_about_regimes, rival_effects
from jaxsde._planning.statespace.setup import Selection, read_under
from jaxsde._planning.statespace.weighing import (
    ChosenModel,
    Explanation,
    Request,
    best_explanation,
    needs_filter,
    score_on_steps,
    weighed,
)
from jaxsde._support.errors import NumericalError
from jaxsde._support.progress_bars import announce
from jaxsde.noise import Parametric

# Regimes that the screens give such log odds, in all and for each step, are not weighed against none. That is far
# more than the screens err by, and the filter would take minutes to explain each switch as a jump.
_PLAIN_ODDS, _PLAIN_ODDS_PER_STEP = 60.0, 0.025
_COMPARED_VALUES = 8_000  # on which the models with and without regimes are scored


class _Outcome(NamedTuple):
    """The explanation that is kept, the findings that it came from, and any rival about regimes, in words."""

    explanation: Explanation
    findings: Findings
    rivals: tuple[str, ...] = ()


def _with_regimes(request: Request, findings: Findings) -> tuple[_Outcome, str]:
    """Return the best explanation that has the regimes which the screens found, and the name of their effect."""
    within = screen_within_regimes(findings, request.requested)
    candidates = proposals(within.screening, request.asked)
    (switching,) = (effect for effect in candidates if structure_of((effect,), request.series.dim).regimes is not None)
    asked = (*(effect for effect in request.asked if effect.name != switching.name), switching)
    request = request._replace(asked=asked, may_follow=request.may_follow and within.screening.shows_drift)
    return _Outcome(best_explanation(request, within), within), switching.name


def _log_odds(request: Request, findings: Findings, with_regimes: Explanation, without: Explanation) -> float:
    """Return the log odds of an explanation with regimes against one without, on the same steps of the record."""
    assert with_regimes.choice is not None
    plain_choice = without.choice or weighed(request, findings, {}, [])[0]
    num_steps = _COMPARED_VALUES // request.series.dim
    first, second = (score_on_steps(choice, num_steps) for choice in (with_regimes.choice, plain_choice))
    return first - second if np.isfinite(first) else -np.inf


def _outcome(request: Request, findings: Findings) -> _Outcome:
    """Return the best explanation of a record, with regimes or without."""
    regimes = findings.regimes
    if regimes is None:
        return _Outcome(best_explanation(request, findings), findings)
    if request.requested.regime_counts is not None:
        return _with_regimes(request, findings)[0]
    try:
        switching, name = _with_regimes(request, findings)
        log_odds, num_steps, rivals = regimes.guess.log_odds, regimes.num_steps, list[str]()
        if log_odds < max(_PLAIN_ODDS, _PLAIN_ODDS_PER_STEP * num_steps):
            without = best_explanation(request, findings)
            log_odds, num_steps = _log_odds(request, findings, switching.explanation, without), _COMPARED_VALUES
            if abs(log_odds) < CLOSE_ODDS:
                rivals.append(rival_about_regimes(regimes.guess, without.effects, has_regimes=log_odds > 0))
            if log_odds <= 0:
                return _Outcome(without, findings, tuple(rivals))
    except NumericalError:
        return _Outcome(best_explanation(request, findings), findings)
    gains = switching.explanation.gains | {name: log_odds * max(request.series.num_increments / num_steps, 1)}
    return _Outcome(switching.explanation._replace(gains=gains), switching.findings, tuple(rivals))


def select(
    series: Series, model: Model, *, constant_variances: bool = False
) -> tuple[ChosenModel | None, Selection | None]:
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
    requested = requested_effects(series, model, asked)
    require_learnable(series, Frame.of(survey(series).start, series.periods))
    require_triples(series, requested.form)
    announce("Looking for effects")
    findings = screen(series, requested)
    require_visible(findings, requested, asked)
    may_follow = not constant_variances and not isinstance(model.noise, Parametric)

    request = Request(series, model, asked, requested, may_follow)
    kept, findings, rivals = _outcome(request, findings)
    choice = kept.choice if needs_filter(series, kept.effects) else None
    if AUTO not in model.effects:
        return choice, None
    rivals += rival_effects(findings, kept.effects)
    return choice, Selection(kept.gains, rivals, float(findings.guess.second_order_odds), tuple(kept.failed))


def for_long_steps(series: Series, model: Model, pilot: Pilot) -> ChosenModel | None:
    """Return a filter with no effects, if the steps are too long for the correction that gave `pilot`."""
    if (
        not model.finite_step
        or relaxations_per_step(survey(series), pilot, True) <= COARSE_STEP
        or not has_serial_dependence(series)
    ):
        return None
    series = read_under(series, ())
    requested = requested_effects(series, replace(model, effects=()), ())
    return weighed(Request(series, model, (), requested, may_follow=False), screen(series, requested), {}, [])[0]
