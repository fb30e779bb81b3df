"""The base class of the effects, and a check of their parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxsde._support import validate
from jaxsde._support.arrays import is_traced


@dataclass(frozen=True, eq=False)
class Effect:
    """An effect is a way in which a record differs from a directly observed diffusion.

    Each is a frozen dataclass whose fields are the parameters that a user may fix. One that is None is learned.

    Attributes:
        name: What the effect is called in `effects=`, on the command line and in `Fit.effects`.
    """

    name: ClassVar[str]

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        """Return the clause that describes this effect in a fit's summary.

        Args:
            values: The text of each parameter's estimate, by name.
            time_unit: The name of the series' unit of time, or "" if it has none.
        """
        raise NotImplementedError


def per_coordinate(name: str, value: Any, *, allow_zero: bool = False) -> Any:
    """Return a positive parameter as a float, or as a tuple with a float for each coordinate.

    None and a traced value pass unchecked. `name` is what an error message calls the parameter.
    """
    if value is None or is_traced(value):
        return value
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return validate.positive(name, value, allow_zero=allow_zero)
    return tuple(validate.positive(name, entry, allow_zero=allow_zero) for entry in value)
