"""A noise that is louder at some times, or on some paths, than others."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from jaxsde._model.effects.effect import Effect
from jaxsde._support.pytrees import register_pytree


@dataclass(frozen=True)
class ChangingNoise(Effect):
    """σσᵀ times a level whose mean over the record is 1, and whose logarithm has an sd of `spread` over it.

    The log level wanders as an Ornstein-Uhlenbeck process, is drawn afresh now and then and for each path, and may
    follow a season. How much it does of each is learned.
    """

    name: ClassVar[str] = "changing_noise"

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        return f"σσᵀ is multiplied by a level whose logarithm has an sd of {values['spread']}"


register_pytree(ChangingNoise)
