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
from jaxsde._likelihood.screens.regime_contest import CLOSE_ODDS
from jaxsde._likelihood.screens.screen import Findings, has_serial_dependence, screen, screen_within_regimes
from jaxsde._model.effects.choice import AUTO
from jaxsde._model.effects.regimes import Regimes, log_odds_against_chain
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
_DECISIVE_ODDS, _DECISIVE_ODDS_PER_STEP = 60.0, 0.025
_COMPARED_VALUES = 8_000  # on which the models with and without regimes are scored


class _Outcome(NamedTuple):
    """The explanation that is kept, the findings that it came from, and any rival about regimes, in words."""

    explanation: Explanation
    findings: Findings
    rivals: tuple[str, ...] = ()


def _with_regimes(request: Request, findings: Findings) -> _Outcome:
    """Return the best explanation that has the regimes which the screens found."""
    within = screen_within_regimes(findings, request.requested)
    candidates = proposals(within.screening, request.asked)
    (switching,) = (effect for effect in candidates if isinstance(effect, Regimes))
    asked = (*(effect for effect in request.asked if not isinstance(effect, Regimes)), switching)
    request = request._replace(asked=asked, may_follow=request.may_follow and within.screening.shows_drift)
    return _Outcome(best_explanation(request, within), within)


def _log_odds(request: Request, findings: Findings, with_regimes: Explanation, without: Explanation) -> float:
    """Return the log odds of an explanation with regimes against one without, on the same steps of the record.

    They are infinite, or NaN, if the arithmetic fails under either.
    """
    assert with_regimes.choice is not None
    num_steps = _COMPARED_VALUES // request.series.dim
    try:
        score_without = score_on_steps(without.choice or weighed(request, findings, {}, [])[0], num_steps)
    except NumericalError:
        score_without = -np.inf
    return score_on_steps(with_regimes.choice, num_steps) - score_without


def _outcome(request: Request, findings: Findings) -> _Outcome:
    """Return the best explanation of a record, with regimes or without."""
    regimes, series = findings.regimes, request.series
    if regimes is None:
        return _Outcome(best_explanation(request, findings), findings)
    if request.requested.regime_counts is not None:
        return _with_regimes(request, findings)
    try:
        switching, within, rivals = _with_regimes(request, findings)
    except NumericalError:
        without = best_explanation(request, findings)
        return _Outcome(without._replace(failed=[*without.failed, Regimes.name]), findings)

    log_odds, num_steps = regimes.guess.log_odds, regimes.num_steps
    if log_odds < max(_DECISIVE_ODDS, _DECISIVE_ODDS_PER_STEP * num_steps):
        without = best_explanation(request, findings)
        by_filter = _log_odds(request, findings, switching, without)
        if abs(by_filter) < CLOSE_ODDS:
            rivals = (rival_about_regimes(regimes.guess, without.effects, has_regimes=by_filter > 0),)
        if not by_filter > 0:
            return _Outcome(without, findings, rivals)
        if np.isfinite(by_filter):
            log_odds, num_steps = by_filter, _COMPARED_VALUES // series.dim
    # A gain is counted before the odds against the effect, as the others' are.
    gain = log_odds * max(series.num_increments / num_steps, 1) + log_odds_against_chain(len(regimes.guess.rates))
    return _Outcome(switching._replace(gains=switching.gains | {Regimes.name: gain}), within, rivals)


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
    explanation, findings, rivals = _outcome(request, findings)
    choice = explanation.choice if needs_filter(series, explanation.effects) else None
    if AUTO not in model.effects:
        return choice, None
    rivals += rival_effects(findings, explanation.effects)
    return choice, Selection(
        explanation.gains, rivals, float(findings.guess.second_order_odds), tuple(explanation.failed)
    )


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
