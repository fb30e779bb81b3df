"""Wild readings, which leave the state alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from jaxsde._model.effects.effect import Effect
from jaxsde._support.pytrees import register_pytree


@dataclass(frozen=True)
class Outliers(Effect):
    """A `share` of the readings, under 30%, say nothing of the state: their errors have a wide Student's t law."""

    name: ClassVar[str] = "outliers"

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        return f"a share {values['share']} of the readings are wild, and are passed over"


register_pytree(Outliers)
