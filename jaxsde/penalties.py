"""Penalties J for `fit_map`, `loss` and `functionals.learn`. Each is a pytree, as the kernels are."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from jaxsde._support import validate
from jaxsde._support.arrays import is_traced
from jaxsde._support.errors import InputError
from jaxsde._support.pytrees import register_pytree

__all__ = ["Custom", "GroupLasso", "Lasso", "Ridge", "Seminorm", "StudentT"]


@dataclass(frozen=True)
class _Weighted:
    strength: float = 1.0

    def __post_init__(self) -> None:
        if not is_traced(self.strength):
            validate.store(self, strength=validate.positive("The penalty's strength", self.strength))


@dataclass(frozen=True)
class Ridge(_Weighted):
    """J = strength ‖b‖², in the norm of the kernel's Hilbert space."""


@dataclass(frozen=True)
class Lasso(_Weighted):
    """J = strength Σ_ik |β_ik|. Most weights come out exactly 0."""


@dataclass(frozen=True)
class GroupLasso(_Weighted):
    """J = strength Σ_i ‖β_i‖. Most centres drop out whole."""


@dataclass(frozen=True)
class StudentT:
    """J = (df + d)/2 Σ_i log(1 + β_iᵀ scale⁻¹ β_i): minus the log density of `priors.StudentT(df, scale)`."""

    df: float = 2.0
    scale: validate.Scale = 4.0

    def __post_init__(self) -> None:
        if not is_traced(self.df):
            validate.store(self, df=validate.positive("df", self.df))
        if not is_traced(self.scale):
            validate.store(self, scale=validate.scale("scale", self.scale))


@dataclass(frozen=True)
class Seminorm(_Weighted):
    """J = strength ⟨Qb, b⟩, which leaves the null space of Q free. Give Q in one of two ways.

    `free` is (k, d) states z_j: Q projects out the functions κ(·, z_j), and the rest is penalised as in `Ridge`.
    `operator` is a linear map R from the function b, passed as a callable of one state, to an array: Q = R*R.
    """

    free: Any = None
    operator: Callable[..., Any] | None = field(default=None, metadata={"role": "penalty"})

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.free is None) == (self.operator is None):
            raise InputError("Seminorm takes one of free= and operator=.")
        if self.free is None:
            validate.function("operator", self.operator)
        elif not is_traced(self.free):
            validate.store(self, free=validate.finite("free", self.free))


@dataclass(frozen=True)
class Custom:
    """Your own smooth J: `function` of the weights (m, d), or with `of="squared_norm"` of the scalar ‖b‖²."""

    function: Callable[..., Any] = field(metadata={"role": "penalty"})
    of: str = "weights"

    def __post_init__(self) -> None:
        validate.function("The penalty", self.function)
        if self.of not in ("weights", "squared_norm"):
            raise InputError(f"of must be 'weights' or 'squared_norm', not {self.of!r}.")


Penalty = Ridge | Lasso | GroupLasso | StudentT | Seminorm | Custom

for _kind in (Ridge, Lasso, GroupLasso):
    register_pytree(_kind, "strength")
register_pytree(StudentT, "df", "scale")
register_pytree(Seminorm, "strength", "free")
register_pytree(Custom)
