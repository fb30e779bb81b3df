"""From what a user passes as `effects` to one form."""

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

AUTO: Literal["auto"] = "auto"
HIDING = (Inertia, MeasurementNoise, Blur, Memory)  # these enlarge the state, or hide it
SHOCKS = (Jumps, Outliers, ChangingNoise)  # these make a reading's law a mixture
TIMED = (Forcing, ChangingDrift)  # these make the time an argument of the drift
EFFECT_KINDS: dict[str, type[Effect]] = {kind.name: kind for kind in (*HIDING, *SHOCKS, *TIMED)}
Effects = tuple[Effect | Literal["auto"], ...]
EffectT = TypeVar("EffectT", bound=Effect)


def _one(entry: Any) -> Effect:
    if isinstance(entry, Effect):
        return entry
    if isinstance(entry, str) and entry in EFFECT_KINDS:
        return EFFECT_KINDS[entry]()
    near = difflib.get_close_matches(str(entry).lower(), EFFECT_KINDS, 1, 0.4) if isinstance(entry, str) else []
    raise InputError(
        f"Unknown effect {entry!r}.{f' Did you mean {near[0]}?' if near else ''} Choose from auto, "
        f"{', '.join(EFFECT_KINDS)}, or pass an instance from jaxsde.effects."
    )


def as_effects(value: Any) -> Effects:
    """Instances in a fixed order, and then "auto" if it was asked for. Text is as on the command line."""
    if isinstance(value, str):
        value = [] if value.strip() == "none" else [name.strip() for name in value.split(",")]
    entries = list(value) if isinstance(value, list | tuple | set | frozenset) else [value]
    given = [_one(entry) for entry in entries if not (isinstance(entry, str) and entry == AUTO)]
    by_name = {effect.name: effect for effect in given}
    if len(by_name) < len(given):
        raise InputError("effects names one effect twice. Give each once.")
    return (*(by_name[name] for name in EFFECT_KINDS if name in by_name), *[AUTO] * (len(given) < len(entries)))


def named(effects: Effects) -> tuple[Effect, ...]:
    return tuple(effect for effect in effects if isinstance(effect, Effect))


def find(effects: Effects, kind: type[EffectT]) -> EffectT | None:
    return next((effect for effect in effects if isinstance(effect, kind)), None)


def among(effects: Effects, kinds: tuple[type[Effect], ...]) -> tuple[Effect, ...]:
    return tuple(effect for effect in effects if isinstance(effect, kinds))
