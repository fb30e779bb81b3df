"""A second-order equation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from jaxsde._model.effects.effect import Effect
from jaxsde._support.pytrees import register_pytree


@dataclass(frozen=True)
class Inertia(Effect):
    """dx = v dt and dv = b(x, v) dt + σ dW, of which only x is seen.

    Every function of the state then takes positions followed by velocities, (2d,). The drift is the acceleration.
    """

    name: ClassVar[str] = "inertia"

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        return "the drift is the acceleration, and the noise acts on the velocity"


register_pytree(Inertia)
