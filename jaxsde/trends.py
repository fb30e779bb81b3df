"""Parametric terms that are added to the drift's kernel expansion, for the `trend` of a `jaxsde.Model`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsde._support import validate
from jaxsde._support.errors import InputError

__all__ = ["Basis", "Polynomial"]

MAX_DEGREE = 9  # finer detail is better left to the kernel


@dataclass(frozen=True)
class Polynomial:
    """A polynomial in x - origin, each of whose monomials is free to drop out of each coordinate's drift.

    The constant always stays. A periodic coordinate enters through its sine and cosine.

    Args:
        degree: The highest total degree, from 0 to 9.
        origin: The point about which the monomials are taken: a number, or one for each coordinate. None takes the
            middle of the data, so that the answer moves with a shift of the data.

    Raises:
        InputError: If `degree` is out of range, or `origin` is not finite.

    Example:
        >>> jaxsde.trends.Polynomial(degree=1, origin=0)
        Polynomial(degree=1, origin=(0.0,))
    """

    degree: int = 3
    origin: float | tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        """Check the degree, and store the origin as a tuple."""
        validate.store(self, degree=validate.whole("degree", self.degree, 0))
        if self.degree > MAX_DEGREE:
            raise InputError(
                f"degree must be at most {MAX_DEGREE}, not {self.degree}. Leave finer detail to the kernel."
            )
        if self.origin is not None:
            origin = validate.finite("origin", self.origin)
            validate.store(self, origin=tuple(np.ravel(origin).tolist()))


@dataclass(frozen=True)
class Basis:
    """A trend Σ_j α_j g_j(x) in terms g_j that you give.

    A sampler gives the coefficients the prior α_j ~ N(0, scale), and `jaxsde.fit_map` leaves them unpenalised.

    Args:
        function: A function that JAX can trace, from one state (d,) to the q terms. If it returns (q,), each coordinate
            of the drift gets q coefficients. If it returns (d, q), the coordinates share them.
        scale: The prior variance of a coefficient. None takes a wide one from the data.

    Raises:
        InputError: If `function` is not a function, or `scale` is not positive.

    Example:
        >>> odd_powers = jaxsde.trends.Basis(lambda state: jnp.concatenate([state, state**3]), scale=25)
        >>> jaxsde.Model(trend=odd_powers).trend.scale
        25.0
    """

    function: Callable[..., Any] = field(metadata={"role": "basis"})
    scale: float | None = None

    def __post_init__(self) -> None:
        """Check the function and the scale."""
        validate.function("The basis", self.function)
        if self.scale is not None:
            validate.store(self, scale=validate.positive("The basis's scale", self.scale))


Trend = Polynomial | Basis
