"""Kernels κ(x, y). Each is a pytree, so a loss can be differentiated in its parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsde._support import validate
from jaxsde._support.arrays import Array, call_user, is_traced, namespace
from jaxsde._support.errors import InputError
from jaxsde._support.pytrees import register_pytree

__all__ = ["Custom", "Gaussian", "Matern", "Separable"]


@dataclass(frozen=True)
class _Stationary:
    lengthscale: Any = 1.0

    def __post_init__(self) -> None:
        value = self.lengthscale
        if is_traced(value) or self._learned:
            return
        if isinstance(value, str) or np.ndim(value) > 1:
            raise InputError(f"lengthscale must be a number, one number a coordinate, or 'learn', not {value!r}.")
        validate.store(self, lengthscale=validate.scale("lengthscale", value))

    @property
    def _learned(self) -> bool:
        return isinstance(self.lengthscale, str) and self.lengthscale == "learn"

    def _profile(self, square: Array) -> Array:
        """The kernel as a function of the squared distance in lengthscales."""
        raise NotImplementedError

    def __call__(self, x: Array, y: Array, periods: np.ndarray | None = None) -> Array:
        """(n, d) and (m, d) states give the (n, m) Gram matrix. Distance on a periodic coordinate is the chord."""
        if self._learned:
            raise InputError("lengthscale='learn' needs a sampler. Give a number here.")
        xp, dim = namespace(x, y, self.lengthscale), x.shape[1]
        lengthscale = xp.asarray(self.lengthscale)
        if lengthscale.shape not in ((), (dim,)):
            raise InputError(f"The kernel has {lengthscale.size} lengthscales, but the data have {dim} column(s).")
        lengthscale = xp.broadcast_to(lengthscale, (dim,))
        square = 0.0
        for k in range(dim):
            gap = x[:, k, None] - y[None, :, k]
            if periods is not None and periods[k]:
                radius = float(periods[k]) / np.pi
                gap = radius * xp.sin(gap / radius)
            square = square + (gap / lengthscale[k]) ** 2
        return self._profile(square)


@dataclass(frozen=True)
class Gaussian(_Stationary):
    """exp(-r²/2), with r the distance in lengthscales.

    `lengthscale` is a number, one number a coordinate, or "learn".
    """

    def _profile(self, square: Array) -> Array:
        return namespace(square).exp(-0.5 * square)


@dataclass(frozen=True)
class Matern(_Stationary):
    """The Matérn kernel of smoothness `nu`: 0.5, 1.5 or 2.5. `lengthscale` is as for `Gaussian`."""

    nu: float = 2.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nu not in (0.5, 1.5, 2.5):
            raise InputError(f"nu must be 0.5, 1.5 or 2.5, not {self.nu!r}.")

    def _profile(self, square: Array) -> Array:
        xp = namespace(square)
        # The root has no derivative at 0. There the Taylor series gives the kernel's true ones.
        apart = square > 1e-30
        s = xp.sqrt(2 * self.nu * xp.where(apart, square, 1.0))
        polynomial, curvature = {0.5: (1.0, 0.0), 1.5: (1 + s, 3 / 2), 2.5: (1 + s + s * s / 3, 5 / 6)}[self.nu]
        return xp.where(apart, polynomial * xp.exp(-s), 1 - curvature * square)


@dataclass(frozen=True)
class Separable:
    """The matrix-valued kernel k(x, y) B, for a Gaussian or Matérn `kernel` and a positive semidefinite `matrix`."""

    kernel: Gaussian | Matern
    matrix: Any

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, _Stationary):
            raise InputError(f"Separable takes a Gaussian or Matern kernel, not {self.kernel!r}.")
        if not is_traced(self.matrix):
            validate.store(self, matrix=validate.scale("matrix", self.matrix, definite=False))

    def __call__(self, x: Array, y: Array, periods: np.ndarray | None = None) -> Array:
        """(n, m, d, d)."""
        xp = namespace(x, y, self)
        matrix = xp.asarray(self.matrix)
        matrix = matrix if matrix.ndim == 2 else matrix * xp.eye(x.shape[1])
        return self.kernel(x, y, periods)[:, :, None, None] * matrix


@dataclass(frozen=True)
class Custom:
    """Your own kernel: `function(x, y)` takes two states (d,) and returns a scalar or a (d, d) matrix."""

    function: Callable[..., Any] = field(metadata={"role": "kernel"})

    def __post_init__(self) -> None:
        validate.function("The kernel", self.function)

    def __call__(self, x: Array, y: Array, periods: np.ndarray | None = None) -> Array:
        """(n, m) or (n, m, d, d)."""
        gram, dim = call_user("The kernel", self.function, x, y), x.shape[1]
        if gram.shape[2:] not in ((), (1,), (dim, dim), (dim / 2, dim / 2)):  # the last is for inertia
            raise InputError(f"The kernel must return a scalar or a ({dim}, {dim}) matrix, not {gram.shape[2:]}.")
        return gram[..., 0] if gram.ndim == 3 else gram


Kernel = Gaussian | Matern | Separable | Custom


register_pytree(Gaussian, "lengthscale")
register_pytree(Matern, "lengthscale")
register_pytree(Separable, "kernel", "matrix")
register_pytree(Custom)
