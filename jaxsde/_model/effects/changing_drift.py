"""A drift that is not the same all along the record."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from jaxsde._model.effects.effect import Effect
from jaxsde._support.pytrees import register_pytree


@dataclass(frozen=True)
class ChangingDrift(Effect):
    """b(x, t) moves with t, slowly or at a break. The change has the drift's adaptive prior."""

    name: ClassVar[str] = "changing_drift"

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        return "the drift moves along the record"


register_pytree(ChangingDrift)
