"""Sudden moves, after which the state stays moved."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from jaxsde._model.effects.effect import Effect
from jaxsde._support.pytrees import register_pytree


@dataclass(frozen=True)
class Jumps(Effect):
    """dx = b(x) dt + σ dW + dJ, where J jumps at a constant `rate`, by normal amounts of some `mean` and `sd`.

    Under inertia it is the velocity that jumps. The priors keep jumps rarer than one in four steps, and larger than
    about twice the noise of a step: any smaller could not be told from it.
    """

    name: ClassVar[str] = "jumps"

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        return (
            f"the state jumps {values['rate']} times per {time_unit or 'unit of time'}, by a mean of {values['mean']} "
            f"with sd {values['sd']}"
        )


register_pytree(Jumps)
