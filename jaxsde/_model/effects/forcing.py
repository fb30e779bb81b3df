"""A push that repeats."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from jaxsde._model.effects.effect import Effect
from jaxsde._support import validate
from jaxsde._support.pytrees import register_pytree


@dataclass(frozen=True)
class Forcing(Effect):
    """b(x, t) repeats in t with some `period`, in the series' unit of time. Its shape has the drift's adaptive prior.

    Unless it is given, the period lasts from two and a half steps to a third of the record. `amplitude` is half the
    range of the push over a period.
    """

    period: Any = None
    name: ClassVar[str] = "forcing"

    def __post_init__(self) -> None:
        if self.period is not None:
            validate.store(self, period=validate.positive("The forcing's period", self.period))

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        return f"the drift swings by {values['amplitude']} either way, every {values['period']} {time_unit}".rstrip()


register_pytree(Forcing)
