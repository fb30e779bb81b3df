"""Parametric parts of the drift, which stand beside the kernel."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsde._support import validate
from jaxsde._support.errors import InputError

__all__ = ["Basis", "Polynomial"]

MAX_DEGREE = 9


@dataclass(frozen=True)
class Polynomial:
    """Monomials up to `degree`, each free to drop out of each coordinate's drift; the constant always stays.

    They are taken about `origin`. None means the middle of the data, so that the answer moves with a shift of the data.
    A periodic coordinate enters through its sine and cosine.
    """

    degree: int = 3
    origin: float | tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        validate.store(self, degree=validate.whole("degree", self.degree, 0))
        if self.degree > MAX_DEGREE:
            raise InputError(
                f"degree must be at most {MAX_DEGREE}, not {self.degree}. Leave finer detail to the kernel."
            )
        if self.origin is not None:
            validate.store(self, origin=tuple(np.ravel(validate.finite("origin", self.origin)).tolist()))


@dataclass(frozen=True)
class Basis:
    """Your own terms g_j, with coefficients N(0, scale) in a sampler and unpenalised in MAP.

    `function` takes one state (d,). It returns (q,), and each coordinate of the drift gets its own q coefficients, or
    (d, q), and the coordinates share them. `scale` is a variance; None takes a wide one from the data.
    """

    function: Callable[..., Any] = field(metadata={"role": "basis"})
    scale: float | None = None

    def __post_init__(self) -> None:
        validate.function("The basis", self.function)
        if self.scale is not None:
            validate.store(self, scale=validate.positive("The basis's scale", self.scale))


Trend = Polynomial | Basis
