"""Models of the noise σ(x)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsde._support import validate
from jaxsde._support.errors import InputError

__all__ = ["Learned", "Parametric"]


@dataclass(frozen=True)
class Parametric:
    """σ(x) = σ₀(x) ς with ςςᵀ ~ IW(df, scale).

    `shape` is σ₀: a JAX-traceable function of one state (d,) that returns a scalar, a (d,) diagonal or a (d, d) matrix.
    None means the identity. `df` must exceed d - 1; None means d + 1.
    """

    df: float | None = None
    scale: validate.Scale = 4.0
    shape: Callable[..., Any] | None = field(default=None, metadata={"role": "shape"})

    def __post_init__(self) -> None:
        validate.store(self, scale=validate.scale("The noise's scale", self.scale))
        if self.df is not None:
            validate.store(self, df=validate.positive("The noise's df", self.df))
        if self.shape is not None:
            validate.function("shape", self.shape)


@dataclass(frozen=True)
class Learned:
    """σσᵀ as an unknown function of the state, positive definite everywhere, and constant where the data say so."""


Noise = Parametric | Learned


def wishart_terms(noise: Parametric, dim: int) -> tuple[float, np.ndarray]:
    noise_df = dim + 1.0 if noise.df is None else noise.df
    if noise_df <= dim - 1:
        raise InputError(f"The noise's df must exceed d - 1 = {dim - 1}, but it is {noise_df:g}. Use {dim + 1}.")
    return noise_df, validate.scale_matrix("The noise's scale", noise.scale, dim)
