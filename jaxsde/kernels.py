"""Kernels κ(x, y), for the drift's expansion b(x) = Σ_i κ(x, c_i) β_i.

Calling a kernel on two arrays of states gives their Gram matrix. Each kernel is a pytree, so a loss can be
differentiated in its parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsde._support import validate
from jaxsde._support.arrays import Array, call_user, is_traced, namespace
from jaxsde._support.errors import InputError
from jaxsde._support.pytrees import register_pytree

__all__ = ["Custom", "Gaussian", "Matern", "Separable"]

_NEGLIGIBLE_SQUARED_DISTANCE = 1e-30  # in squared lengthscales: states so close differ only by rounding


@dataclass(frozen=True)
class _Stationary:
    """This is the base class of the kernels that depend only on the distance between two states.

    Attributes:
        lengthscale: The unit of that distance: a number, a tuple with one for each coordinate, or "learn".
    """

    lengthscale: Any = 1.0

    def __post_init__(self) -> None:
        """Check the lengthscale, unless it is to be learned or is being traced."""
        value = self.lengthscale
        if is_traced(value) or self._learns_lengthscale:
            return
        if isinstance(value, str) or np.ndim(value) > 1:
            raise InputError(f"lengthscale must be a number, one number a coordinate, or 'learn', not {value!r}.")
        validate.store(self, lengthscale=validate.scale("lengthscale", value))

    @property
    def _learns_lengthscale(self) -> bool:
        """Whether the lengthscale is left for a sampler to learn."""
        return isinstance(self.lengthscale, str) and self.lengthscale == "learn"

    def _profile(self, squared_distance: Array) -> Array:
        """Return the kernel's value at each squared distance, which is measured in lengthscales."""
        raise NotImplementedError

    def __call__(self, x: Array, y: Array, periods: np.ndarray | None = None) -> Array:
        """Evaluate the kernel at every pair of a row of `x` and a row of `y`.

        Args:
            x: States, a NumPy or JAX array (n, d).
            y: States, (m, d).
            periods: The period of each coordinate, (d,), with 0 where it has none. Distance along a periodic coordinate
                is the chord of its circle. None means that no coordinate is periodic.

        Returns:
            The Gram matrix, (n, m). It is a JAX array if the states or the lengthscale are, or else a NumPy array.

        Raises:
            InputError: If the lengthscale is "learn", or there are several lengthscales but not d.

        Example:
            >>> jaxsde.kernels.Gaussian()(np.zeros((3, 2)), np.ones((5, 2))).shape
            (3, 5)
        """
        if self._learns_lengthscale:
            raise InputError("lengthscale='learn' needs a sampler. Give a number here.")
        xp = namespace(x, y, self.lengthscale)
        dim = x.shape[1]
        lengthscale = xp.asarray(self.lengthscale)
        if lengthscale.shape not in ((), (dim,)):
            raise InputError(f"The kernel has {lengthscale.size} lengthscales, but the data have {dim} column(s).")
        lengthscale = xp.broadcast_to(lengthscale, (dim,))
        squared_distance = 0.0
        for k in range(dim):
            difference = x[:, k, None] - y[None, :, k]
            if periods is not None and periods[k]:
                diameter = float(periods[k]) / np.pi
                difference = diameter * xp.sin(difference / diameter)
            squared_distance = squared_distance + (difference / lengthscale[k]) ** 2
        return self._profile(squared_distance)


@dataclass(frozen=True)
class Gaussian(_Stationary):
    """The Gaussian kernel κ(x, y) = exp(-r²/2), where r² = Σ_k (x_k - y_k)² / ℓ_k².

    Args:
        lengthscale: ℓ, in the data's units: a number, or one for each coordinate. "learn" has `jaxsde.fit` sample it.

    Raises:
        InputError: If `lengthscale` is none of those, or is not positive.

    Example:
        >>> kernel = jaxsde.kernels.Gaussian(lengthscale=2.0)
        >>> kernel(np.array([[0.0]]), np.array([[0.0], [2.0]])).round(3).tolist()
        [[1.0, 0.607]]
    """

    def _profile(self, squared_distance: Array) -> Array:
        """Return exp(-r²/2) at each squared distance r²."""
        return namespace(squared_distance).exp(-0.5 * squared_distance)


@dataclass(frozen=True)
class Matern(_Stationary):
    """The Matérn kernel, whose functions are rougher than those of the Gaussian kernel.

    With r² = Σ_k (x_k - y_k)² / ℓ_k² and s = √(2 nu) r, it is κ(x, y) = p(s) exp(-s). The polynomial p is 1 for
    nu = 0.5, 1 + s for nu = 1.5, and 1 + s + s²/3 for nu = 2.5.

    Args:
        lengthscale: ℓ, in the data's units: a number, or one for each coordinate. "learn" has `jaxsde.fit` sample it.
        nu: The smoothness: 0.5, 1.5 or 2.5.

    Raises:
        InputError: If an argument is none of those, or `lengthscale` is not positive.

    Example:
        >>> kernel = jaxsde.kernels.Matern(lengthscale=2.0, nu=0.5)
        >>> kernel(np.array([[0.0]]), np.array([[0.0], [2.0]])).round(3).tolist()
        [[1.0, 0.368]]
    """

    nu: float = 2.5

    def __post_init__(self) -> None:
        """Check the lengthscale and the smoothness."""
        super().__post_init__()
        if self.nu not in (0.5, 1.5, 2.5):
            raise InputError(f"nu must be 0.5, 1.5 or 2.5, not {self.nu!r}.")

    def _profile(self, squared_distance: Array) -> Array:
        """Return p(s) exp(-s) at each squared distance r², with s = √(2 nu) r."""
        xp = namespace(squared_distance)
        # The root has no derivative at 0. There the Taylor series, 1 - curvature r², gives the kernel's true ones.
        is_apart = squared_distance > _NEGLIGIBLE_SQUARED_DISTANCE
        s = xp.sqrt(2 * self.nu * xp.where(is_apart, squared_distance, 1.0))
        if self.nu == 0.5:
            polynomial, curvature = 1.0, 0.0
        elif self.nu == 1.5:
            polynomial, curvature = 1 + s, 3 / 2
        else:
            polynomial, curvature = 1 + s + s * s / 3, 5 / 6
        return xp.where(is_apart, polynomial * xp.exp(-s), 1 - curvature * squared_distance)


@dataclass(frozen=True)
class Separable:
    """The matrix-valued kernel κ(x, y) = k(x, y) B, in which B couples the coordinates of the drift.

    Args:
        kernel: k, a `Gaussian` or a `Matern`.
        matrix: B: a number for that multiple of the identity, a positive diagonal (d,), or a positive semidefinite
            matrix (d, d).

    Raises:
        InputError: If `kernel` is of another class, or `matrix` is not of that kind.

    Example:
        >>> jaxsde.kernels.Separable(jaxsde.kernels.Gaussian(), [[1, 0.5], [0.5, 1]]).matrix
        ((1.0, 0.5), (0.5, 1.0))
    """

    kernel: Gaussian | Matern
    matrix: Any

    def __post_init__(self) -> None:
        """Check the scalar kernel, and the matrix unless it is being traced."""
        if not isinstance(self.kernel, _Stationary):
            raise InputError(f"Separable takes a Gaussian or Matern kernel, not {self.kernel!r}.")
        if not is_traced(self.matrix):
            validate.store(self, matrix=validate.scale("matrix", self.matrix, definite=False))

    def __call__(self, x: Array, y: Array, periods: np.ndarray | None = None) -> Array:
        """Evaluate the kernel at every pair of a row of `x` and a row of `y`.

        Args:
            x: States, a NumPy or JAX array (n, d).
            y: States, (m, d).
            periods: The period of each coordinate, (d,), with 0 where it has none. None means that none is periodic.

        Returns:
            A matrix for each pair, (n, m, d, d).

        Raises:
            InputError: If the lengthscale is "learn", or there are several lengthscales but not d.

        Example:
            >>> kernel = jaxsde.kernels.Separable(jaxsde.kernels.Gaussian(), [1.0, 4.0])
            >>> kernel(np.zeros((3, 2)), np.ones((5, 2))).shape
            (3, 5, 2, 2)
        """
        xp = namespace(x, y, self)
        matrix = xp.asarray(self.matrix)
        if matrix.ndim != 2:
            matrix = matrix * xp.eye(x.shape[1])
        return self.kernel(x, y, periods)[:, :, None, None] * matrix


@dataclass(frozen=True)
class Custom:
    """A kernel that you give. It must be symmetric and positive semidefinite.

    Args:
        function: κ, a function that JAX can trace. It takes two states, each (d,), and returns a scalar or a matrix
            (d, d). A saved fit cannot hold it, so pass it to `jaxsde.load` again.

    Raises:
        InputError: If `function` is not a function.

    Example:
        >>> rational = jaxsde.kernels.Custom(lambda x, y: 1 / (1 + jnp.sum((x - y) ** 2)))
        >>> jaxsde.Model(kernel=rational).kernel is rational
        True
    """

    function: Callable[..., Any] = field(metadata={"role": "kernel"})

    def __post_init__(self) -> None:
        """Check that the function can be called."""
        validate.function("The kernel", self.function)

    def __call__(self, x: Array, y: Array, periods: np.ndarray | None = None) -> Array:
        """Evaluate the kernel at every pair of a row of `x` and a row of `y`.

        Args:
            x: States, a NumPy or JAX array (n, d).
            y: States, (m, d).
            periods: Ignored: the function must allow for periodic coordinates itself.

        Returns:
            (n, m) for a scalar kernel, and (n, m, d, d) for a matrix-valued one.

        Raises:
            InputError: If the function returns another shape, or on NumPy arrays if it fails or is not finite.

        Example:
            >>> linear = jaxsde.kernels.Custom(lambda x, y: x @ y)
            >>> linear(np.array([[2.0]]), np.array([[1.0], [3.0]])).tolist()
            [[2.0, 6.0]]
        """
        gram = call_user("The kernel", self.function, x, y)
        dim = x.shape[1]
        # Under inertia a state has twice as many coordinates as the drift, hence the last shape.
        if gram.shape[2:] not in ((), (1,), (dim, dim), (dim / 2, dim / 2)):
            raise InputError(f"The kernel must return a scalar or a ({dim}, {dim}) matrix, not {gram.shape[2:]}.")
        return gram[..., 0] if gram.ndim == 3 else gram


Kernel = Gaussian | Matern | Separable | Custom


register_pytree(Gaussian, "lengthscale")
register_pytree(Matern, "lengthscale")
register_pytree(Separable, "kernel", "matrix")
register_pytree(Custom)
