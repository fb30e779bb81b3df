"""Penalties J for `jaxsde.fit_map`, `jaxsde.loss` and `jaxsde.functionals.learn`.

A penalty is on the kernel expansion b = Σ_i κ(·, c_i) β_i, which has m weights β_i of d entries each. ‖b‖ is the norm
of the kernel's Hilbert space: ‖b‖² = Σ_ij β_iᵀ κ(c_i, c_j) β_j.

Each penalty is a pytree, so a loss can be differentiated in its parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from jaxsde._support import validate
from jaxsde._support.arrays import is_traced
from jaxsde._support.errors import InputError
from jaxsde._support.pytrees import register_pytree

__all__ = ["Custom", "GroupLasso", "Lasso", "Ridge", "Seminorm", "StudentT"]


@dataclass(frozen=True)
class _WithStrength:
    """This is the base class of the penalties that are a multiple of some norm.

    Attributes:
        strength: That multiple.
    """

    strength: float = 1.0

    def __post_init__(self) -> None:
        """Check the strength, unless it is being traced."""
        if not is_traced(self.strength):
            validate.store(self, strength=validate.positive("The penalty's strength", self.strength))


@dataclass(frozen=True)
class Ridge(_WithStrength):
    """The ridge penalty J = strength ‖b‖², in the norm of the kernel's Hilbert space.

    Args:
        strength: The factor on the penalty, a positive number.

    Raises:
        InputError: If `strength` is not positive.

    Example:
        >>> jaxsde.penalties.Ridge(0.1)
        Ridge(strength=0.1)
    """


@dataclass(frozen=True)
class Lasso(_WithStrength):
    """The lasso penalty J = strength Σ_ik |β_ik|, under which most entries of the weights come out exactly 0.

    Args:
        strength: The factor on the penalty, a positive number.

    Raises:
        InputError: If `strength` is not positive.

    Example:
        >>> jaxsde.penalties.Lasso(0.2)
        Lasso(strength=0.2)
    """


@dataclass(frozen=True)
class GroupLasso(_WithStrength):
    """The group lasso penalty J = strength Σ_i ‖β_i‖, under which most centres drop out of every coordinate at once.

    ‖β_i‖ is the Euclidean norm, so in one dimension this is the lasso.

    Args:
        strength: The factor on the penalty, a positive number.

    Raises:
        InputError: If `strength` is not positive.

    Example:
        >>> jaxsde.penalties.GroupLasso(0.2)
        GroupLasso(strength=0.2)
    """


@dataclass(frozen=True)
class StudentT:
    """The penalty J = (df + d)/2 Σ_i log(1 + β_iᵀ scale⁻¹ β_i).

    Up to a constant, that is minus the log density of `priors.StudentT(df, scale)`. It is not convex, so a minimum may
    be local.

    Args:
        df: The degrees of freedom.
        scale: A number for that multiple of the identity, a diagonal (d,) or a matrix (d, d).

    Raises:
        InputError: If `df` is not positive, or `scale` is not positive definite.

    Example:
        >>> jaxsde.penalties.StudentT(df=5, scale=1)
        StudentT(df=5.0, scale=1.0)
    """

    df: float = 2.0
    scale: validate.Scale = 4.0

    def __post_init__(self) -> None:
        """Check the fields that are not being traced."""
        if not is_traced(self.df):
            validate.store(self, df=validate.positive("df", self.df))
        if not is_traced(self.scale):
            validate.store(self, scale=validate.scale("scale", self.scale))


@dataclass(frozen=True)
class Seminorm(_WithStrength):
    """The penalty J = strength ⟨Qb, b⟩, which leaves the null space of the operator Q free.

    Give Q by exactly one of `free` and `operator`.

    Args:
        strength: The factor on the penalty, a positive number.
        free: States z_j, (k, d). Q projects out the functions κ(·, z_j), and what remains is penalised as by `Ridge`.
        operator: A linear map R from the function b, passed as a callable of one state, to an array. Then Q = R*R, so
            that J is `strength` times the sum of the squares of that array.

    Raises:
        InputError: If both or neither of `free` and `operator` are given, or an argument is not of the kind above.

    Example:
        >>> jaxsde.penalties.Seminorm(0.1, free=[[-1.0], [1.0]]).free.shape
        (2, 1)

        This one penalises a second difference of b:

        >>> left, middle, right = jnp.array([[-1.0], [0.0], [1.0]])
        >>> jaxsde.penalties.Seminorm(0.1, operator=lambda b: b(left) - 2 * b(middle) + b(right)).strength
        0.1
    """

    free: Any = None
    operator: Callable[..., Any] | None = field(default=None, metadata={"role": "penalty"})

    def __post_init__(self) -> None:
        """Check the strength, and that Q is given in exactly one way."""
        super().__post_init__()
        if (self.free is None) == (self.operator is None):
            raise InputError("Seminorm takes one of free= and operator=.")
        if self.free is None:
            validate.function("operator", self.operator)
        elif not is_traced(self.free):
            validate.store(self, free=validate.finite("free", self.free))


@dataclass(frozen=True)
class Custom:
    """A smooth penalty J that you give.

    Args:
        function: J, a function that JAX can trace and differentiate, and that returns a scalar.
        of: What `function` takes: "weights" for the weights (m, d), or "squared_norm" for the scalar ‖b‖².

    Raises:
        InputError: If `function` is not a function, or `of` is neither of those words.

    Example:
        >>> jaxsde.penalties.Custom(jnp.log1p, of="squared_norm").of
        'squared_norm'
    """

    function: Callable[..., Any] = field(metadata={"role": "penalty"})
    of: str = "weights"

    def __post_init__(self) -> None:
        """Check the function, and the name of its argument."""
        validate.function("The penalty", self.function)
        if self.of not in ("weights", "squared_norm"):
            raise InputError(f"of must be 'weights' or 'squared_norm', not {self.of!r}.")


Penalty = Ridge | Lasso | GroupLasso | StudentT | Seminorm | Custom

register_pytree(Ridge, "strength")
register_pytree(Lasso, "strength")
register_pytree(GroupLasso, "strength")
register_pytree(StudentT, "df", "scale")
register_pytree(Seminorm, "strength", "free")
register_pytree(Custom)
