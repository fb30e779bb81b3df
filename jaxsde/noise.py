"""Models of the noise σ(x) in dX = b(X) dt + σ(X) dW, for the `noise` of a `jaxsde.Model`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsde._support import validate
from jaxsde._support.errors import InputError

__all__ = ["Learned", "Parametric"]


@dataclass(frozen=True)
class Parametric:
    """A noise of known shape and unknown size: σ(x) = σ₀(x) ς, with the inverse Wishart prior ςςᵀ ~ IW(df, scale).

    Args:
        df: The prior's degrees of freedom, which must exceed d - 1. None takes d + 1.
        scale: The prior's scale matrix: a number for that multiple of the identity, a diagonal (d,) or a matrix (d, d).
        shape: σ₀, a function that JAX can trace. It takes one state (d,), and returns a scalar, a diagonal (d,) or a
            matrix (d, d). None takes the identity, so that the noise is constant.

    Raises:
        InputError: If `df` is not positive, `scale` is not positive definite, or `shape` is not a function.

    Example:
        >>> jaxsde.noise.Parametric(df=2, scale=1)
        Parametric(df=2.0, scale=1.0, shape=None)
        >>> growing = jaxsde.noise.Parametric(shape=lambda state: jnp.sqrt(1 + state**2))
        >>> jaxsde.Model(noise=growing).noise.scale
        4.0
    """

    df: float | None = None
    scale: validate.Scale = 4.0
    shape: Callable[..., Any] | None = field(default=None, metadata={"role": "shape"})

    def __post_init__(self) -> None:
        """Check the fields, as far as that can be done without knowing d."""
        validate.store(self, scale=validate.scale("The noise's scale", self.scale))
        if self.df is not None:
            validate.store(self, df=validate.positive("The noise's df", self.df))
        if self.shape is not None:
            validate.function("shape", self.shape)


@dataclass(frozen=True)
class Learned:
    """A noise whose σσᵀ is an unknown function of the state, positive definite everywhere.

    Each log variance and each partial correlation is a smooth function, which is constant where the data say so. Beyond
    the data's range it keeps its value at the edge. This class has no parameters.

    Example:
        >>> jaxsde.Model(noise=jaxsde.noise.Learned()).noise
        Learned()
    """


Noise = Parametric | Learned


def wishart_terms(noise: Parametric, dim: int) -> tuple[float, np.ndarray]:
    """Return the degrees of freedom and the (dim, dim) scale matrix of the inverse Wishart prior of ςςᵀ.

    Raises:
        InputError: If either does not suit data with `dim` columns.
    """
    noise_df = dim + 1.0 if noise.df is None else noise.df
    if noise_df <= dim - 1:
        raise InputError(f"The noise's df must exceed d - 1 = {dim - 1}, but it is {noise_df:g}. Use {dim + 1}.")
    return noise_df, validate.scale_matrix("The noise's scale", noise.scale, dim)
