"""What all effects share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxsde._support import validate
from jaxsde._support.arrays import is_traced


@dataclass(frozen=True, eq=False)
class Effect:
    """A frozen dataclass whose fields are its parameters. None leaves one to be learned."""

    name: ClassVar[str]

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        """For a summary, from each parameter in words."""
        raise NotImplementedError


def per_coordinate(name: str, value: Any, *, allow_zero: bool = False) -> Any:
    """None, a number, or one number a coordinate."""
    if value is None or is_traced(value):
        return value
    if np.ndim(value) == 0:
        return validate.positive(name, value, allow_zero=allow_zero)
    return tuple(validate.positive(name, entry, allow_zero=allow_zero) for entry in value)
