"""Readings that take time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from jaxsde._model.effects.effect import Effect
from jaxsde._support import validate
from jaxsde._support.arrays import is_traced
from jaxsde._support.errors import InputError
from jaxsde._support.pytrees import register_pytree


@dataclass(frozen=True)
class Blur(Effect):
    """y is the mean of x over the last `exposure` of the step that ends at its row: a share from 0 to 1.

    Across a gap or a long step, it is that share of the median step. Unless it is given, it is uniform.
    """

    exposure: Any = None
    name: ClassVar[str] = "blur"

    def __post_init__(self) -> None:
        if self.exposure is not None and not is_traced(self.exposure):
            validate.store(self, exposure=validate.positive("exposure", self.exposure, allow_zero=True))
            if self.exposure > 1:
                raise InputError(f"exposure is a share of the step, from 0 to 1, not {self.exposure:g}. Divide by dt.")

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        return f"each reading is a mean over {values['exposure']} of the step"


register_pytree(Blur, "exposure")
