"""The other explanations of a record that do nearly as well as the one kept, as `Selection.rivals` has them."""

from jaxsde._likelihood.screens.correlations import SECOND_ORDER
from jaxsde._likelihood.screens.screen import Findings
from jaxsde._model.effects.choice import EFFECT_KINDS
from jaxsde._model.effects.composition import structure_of
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.screening import Correlations, RegimeGuess, Screening
from jaxsde._planning.statespace.candidates import proposals

_WELLS_OR_LEVELS = (
    "A record with more passages between the levels would decide, as would one with a shorter step: between wells the "
    "state lingers on the barrier and often turns back, and after a switch it heads straight for its new level"
)


def _names_proposed(screening: Screening, correlations: Correlations) -> set[str]:
    """Return the names of the effects that stand for the parts of some correlations."""
    no_steps = screening.lasting_steps._replace(gain=0.0)
    screening = screening._replace(lasting_steps=no_steps, undone_steps=no_steps)
    with_parts = proposals(screening._replace(correlations=correlations), ())
    without = proposals(screening._replace(correlations=correlations._replace(gains={})), ())
    names = {effect.name for effect in with_parts if effect not in without}
    if SECOND_ORDER in correlations.gains:
        names |= {name for name, kind in EFFECT_KINDS.items() if structure_of((kind(),), 1).order == 2}
    return names


def rival_effects(findings: Findings, effects: tuple[Effect, ...]) -> tuple[str, ...]:
    """Return, in words, the other sets of effects that the screens can hardly tell from those that were kept."""
    names = {effect.name for effect in effects}
    proposed = _names_proposed(findings.screening, findings.screening.correlations)
    if not proposed <= names:
        return ()
    rivals = ((names - proposed) | _names_proposed(findings.screening, rival) for rival in findings.guess.rivals)
    return tuple(
        " + ".join(name for name in EFFECT_KINDS if name in rival) or "none" for rival in rivals if rival != names
    )


def rival_about_regimes(guess: RegimeGuess, without_regimes: tuple[Effect, ...], *, has_regimes: bool) -> str:
    """Return the words for a tie between some regimes and the best model without any, which has these effects."""
    switch_level = guess.drift.any() or guess.offset.any()
    parts = [effect.name for effect in without_regimes]
    if switch_level:
        parts.insert(0, "a drift that may have several wells")
    explanations = [f"one regime with {' and '.join(parts or ['a steady noise'])}", f"{len(guess.rates)} regimes"]
    winner, rival = reversed(explanations) if has_regimes else explanations
    advice = _WELLS_OR_LEVELS if switch_level else "A record with more switches would decide"
    return f"the data can hardly tell the explanation kept, {winner}, from {rival}. {advice}"
