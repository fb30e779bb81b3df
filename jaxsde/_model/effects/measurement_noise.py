"""Readings with errors of their own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxsde._data.series import MAX_DIM
from jaxsde._model.effects.effect import Effect, per_coordinate
from jaxsde._support import validate
from jaxsde._support.arrays import is_traced
from jaxsde._support.pytrees import register_pytree


@dataclass(frozen=True, eq=False)
class MeasurementNoise(Effect):
    """y = x + ε, with ε normal and independent between readings and coordinates. Rounding counts as such.

    `sd` is a number, one a coordinate, or error bars: an array in the shape of the data, or a list of them for many
    paths. Unless it is given, its square is uniform from the variance of any rounding up to that of the readings.
    """

    sd: Any = None
    name: ClassVar[str] = "measurement_noise"

    def __post_init__(self) -> None:
        if self.sd is None or is_traced(self.sd):
            return
        if isinstance(self.sd, list | tuple) and self.sd and np.ndim(self.sd[0]):
            validate.store(self, sd=np.concatenate([validate.error_bars(own) for own in self.sd]))
        elif np.ndim(self.sd) > 1 or np.size(self.sd) > MAX_DIM:
            validate.store(self, sd=validate.error_bars(self.sd))
        else:
            validate.store(self, sd=per_coordinate("The measurement noise's sd", self.sd, allow_zero=True))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MeasurementNoise) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> Any:
        return self.sd.tobytes() if isinstance(self.sd, np.ndarray) else self.sd

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        return f"each reading is off by an error of sd {values['sd']}"


register_pytree(MeasurementNoise, "sd")
