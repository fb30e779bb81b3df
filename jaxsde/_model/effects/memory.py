"""A hidden force that takes time to forget itself."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from jaxsde._model.effects.effect import Effect, per_coordinate
from jaxsde._support import validate
from jaxsde._support.pytrees import register_pytree


@dataclass(frozen=True)
class Memory(Effect):
    """dx = (b(x) + η) dt + σ dW, where each coordinate of η is an Ornstein-Uhlenbeck process.

    `time` is η's correlation time, and `sd` its size, in the drift's unit: each a number, or one a coordinate. Unless
    they are given, log `time` is uniform from half a step to the length of the record, and `sd`² is uniform.
    """

    time: Any = None
    sd: Any = None
    name: ClassVar[str] = "memory"

    def __post_init__(self) -> None:
        time = per_coordinate("The memory's time", self.time)
        sd = per_coordinate("The memory's sd", self.sd, allow_zero=True)
        validate.store(self, time=time, sd=sd)

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        return f"a hidden force of sd {values['sd']} lasts for {values['time']} {time_unit}".rstrip()


register_pytree(Memory, "time", "sd")
