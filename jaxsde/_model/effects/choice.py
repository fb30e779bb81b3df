"""The list of all effects, and the standard form of what a user passes as `effects`."""

import difflib
from typing import Any, Literal, TypeVar

from jaxsde._model.effects.blur import Blur
from jaxsde._model.effects.changing_drift import ChangingDrift
from jaxsde._model.effects.changing_noise import ChangingNoise
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.forcing import Forcing
from jaxsde._model.effects.inertia import Inertia
from jaxsde._model.effects.jumps import Jumps
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.effects.memory import Memory
from jaxsde._model.effects.outliers import Outliers
from jaxsde._support.errors import InputError

AUTO: Literal["auto"] = "auto"  # asks for whichever effects the data call for
STATE_HIDING_EFFECTS = (Inertia, MeasurementNoise, Blur, Memory)  # these hide the state, or add hidden coordinates
MIXTURE_EFFECTS = (Jumps, Outliers, ChangingNoise)  # these make a reading's distribution a mixture
TIME_DEPENDENT_EFFECTS = (Forcing, ChangingDrift)  # these make the time an argument of the drift
# Each class by its name, in the order in which a model lists its effects.
EFFECT_KINDS: dict[str, type[Effect]] = {
    kind.name: kind for kind in (*STATE_HIDING_EFFECTS, *MIXTURE_EFFECTS, *TIME_DEPENDENT_EFFECTS)
}
Effects = tuple[Effect | Literal["auto"], ...]
EffectT = TypeVar("EffectT", bound=Effect)

_MIN_SIMILARITY = 0.4  # of a name to be suggested; below difflib's default, so that half of a name is enough


def _as_effect(entry: Any) -> Effect:
    """Return an effect as it is, or for an effect's name an instance whose parameters are all to be learned."""
    if isinstance(entry, Effect):
        return entry
    if isinstance(entry, str) and entry in EFFECT_KINDS:
        return EFFECT_KINDS[entry]()
    suggestion = ""
    if isinstance(entry, str):
        similar_names = difflib.get_close_matches(entry.lower(), EFFECT_KINDS, n=1, cutoff=_MIN_SIMILARITY)
        if similar_names:
            suggestion = f" Did you mean {similar_names[0]}?"
    raise InputError(
        f"Unknown effect {entry!r}.{suggestion} Choose from auto, "
        f"{', '.join(EFFECT_KINDS)}, or pass an instance from jaxsde.effects."
    )


def as_effects(value: Any) -> Effects:
    """Return effects in their standard form: instances in a fixed order, and then "auto" if it was asked for.

    Args:
        value: An effect, or a collection of effects and names. Text is read as on the command line: names with commas
            between them, or "none".

    Raises:
        InputError: If an effect is unknown, or is there twice.
    """
    if isinstance(value, str):
        value = [] if value.strip() == "none" else [name.strip() for name in value.split(",")]
    entries = list(value) if isinstance(value, list | tuple | set | frozenset) else [value]
    explicit = [_as_effect(entry) for entry in entries if not (isinstance(entry, str) and entry == AUTO)]
    by_name = {effect.name: effect for effect in explicit}
    if len(by_name) < len(explicit):
        raise InputError("effects names one effect twice. Give each once.")
    ordered = tuple(by_name[name] for name in EFFECT_KINDS if name in by_name)
    has_auto = len(explicit) < len(entries)
    return (*ordered, AUTO) if has_auto else ordered


def explicit_effects(effects: Effects) -> tuple[Effect, ...]:
    """Return the effects that were asked for explicitly, which is all but "auto"."""
    return tuple(effect for effect in effects if isinstance(effect, Effect))


def find_effect(effects: Effects, kind: type[EffectT]) -> EffectT | None:
    """Return the effect of the class `kind`, or None if there is none."""
    return next((effect for effect in effects if isinstance(effect, kind)), None)


def effects_among(effects: Effects, kinds: tuple[type[Effect], ...]) -> tuple[Effect, ...]:
    """Return the effects that are of any of the classes `kinds`."""
    return tuple(effect for effect in effects if isinstance(effect, kinds))
