"""The list of all effects, and the standard form of what a user passes as `effects`."""

import difflib
from typing import Any, Literal, TypeVar

from jaxsde import effects as registry
from jaxsde._model.effects.component import component_of
from jaxsde._model.effects.effect import Effect
from jaxsde._support.errors import InputError

AUTO: Literal["auto"] = "auto"  # asks for whichever effects the data call for
# Each class by the effect's name, in the order in which a model lists its effects.
EFFECT_KINDS: dict[str, type[Effect]] = {
    kind.name: kind for kind in (getattr(registry, class_name) for class_name in registry.__all__)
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


def with_requirements(effects: Effects) -> Effects:
    """Return the effects in their standard form, with any others that they require."""
    required = {kind for effect in explicit_effects(effects) for kind in component_of(effect).requires}
    return as_effects([*effects, *(kind() for kind in required if find_effect(effects, kind) is None)])
