"""The effect of errors of measurement."""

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
    """Each reading has an error: y = x + ε, with ε ~ N(0, sd²) independent between readings and coordinates.

    Rounding counts as such an error. The effect's name is "measurement_noise".

    Args:
        sd: The standard deviation of ε. It is a number, one for each coordinate, or error bars: an array in the shape
            of the data, (n,) or (n, d), or a list of them for many paths. None learns it, under a prior that is
            uniform in sd², from the variance of any rounding up to that of the readings.

    Raises:
        InputError: If `sd` is negative or infinite, or has more than two axes.

    Example:
        >>> jaxsde.effects.MeasurementNoise(sd=0.2)
        MeasurementNoise(sd=0.2)
        >>> jaxsde.effects.MeasurementNoise(sd=np.full(1601, 0.2)).sd.shape
        (1601, 1)
    """

    sd: Any = None
    name: ClassVar[str] = "measurement_noise"

    def __post_init__(self) -> None:
        """Check `sd`, and store error bars as one array over all the paths."""
        if self.sd is None or is_traced(self.sd):
            return
        is_list_of_paths = isinstance(self.sd, list | tuple) and len(self.sd) > 0 and np.ndim(self.sd[0]) > 0
        if is_list_of_paths:
            validate.store(self, sd=np.concatenate([validate.error_bars(path_bars) for path_bars in self.sd]))
        elif np.ndim(self.sd) > 1 or np.size(self.sd) > MAX_DIM:  # too many numbers to be one for each coordinate
            validate.store(self, sd=validate.error_bars(self.sd))
        else:
            validate.store(self, sd=per_coordinate("The measurement noise's sd", self.sd, allow_zero=True))

    def __eq__(self, other: object) -> bool:
        """Return whether `other` is a measurement noise with the same sd, or the same error bars."""
        return isinstance(other, MeasurementNoise) and self._hashable_sd == other._hashable_sd

    def __hash__(self) -> int:
        """Return a hash that agrees with `__eq__`."""
        return hash(self._hashable_sd)

    @property
    def _hashable_sd(self) -> Any:
        """`sd` in a form that can be hashed and compared, which an array cannot."""
        return self.sd.tobytes() if isinstance(self.sd, np.ndarray) else self.sd

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        """Return the clause that describes this effect in a fit's summary.

        Args:
            values: The text of the estimate of "sd", under that key.
            time_unit: The name of the series' unit of time, or "" if it has none.

        Example:
            >>> jaxsde.effects.MeasurementNoise().sentence({"sd": "0.2"}, "s")
            'each reading is off by an error of sd 0.2'
        """
        return f"each reading is off by an error of sd {values['sd']}"


register_pytree(MeasurementNoise, "sd")
