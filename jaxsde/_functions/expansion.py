"""The paper's expansion b = Σ_i κ(·, c_i) β_i: where its centres go, and its low-rank basis."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxsde._functions.frame import Frame, Monomials
from jaxsde._functions.lowrank import Factor, pivoted_cholesky, spread_subset
from jaxsde._model.model import Model
from jaxsde._support import validate
from jaxsde._support.arrays import Array, call_user, namespace
from jaxsde._support.errors import InputError
from jaxsde.kernels import Custom, Kernel, Separable
from jaxsde.trends import Basis, Polynomial

# Limits for an automatic choice, each set where a sweep reaches some milliseconds.
_MAX_CENTERS = 10_000
_MAX_WORK = 1.5e8  # m p²
_MAX_EXACT = 600
_SUBSET = 300
_MAX_ENTRIES = 2e8  # of the factor, when every point must be a centre
_LENGTHSCALES = 2.0 ** np.arange(1, -3.1, -0.5)  # in standard deviations, where the lengthscale is learned


def lift(features: Array, mixing: np.ndarray) -> Array:
    """Scalar features (k, r) as vector ones (k, d, d r), a copy for each column of `mixing`."""
    return (mixing[None, :, :, None] * features[:, None, None, :]).reshape(len(features), len(mixing), -1)


@dataclass(frozen=True, eq=False)
class KernelFeatures:
    """φ with κ(x, c_i) = φ(x) L_iᵀ."""

    kernel: Any
    pivots: np.ndarray  # (r, d) states
    outputs: np.ndarray | None  # (r,), the column of a matrix-valued kernel at each pivot
    whitening: np.ndarray
    periods: np.ndarray

    def __call__(self, points: Array) -> Array:
        gram = self.kernel(points, self.pivots, self.periods)
        if self.outputs is not None:
            gram = gram.swapaxes(1, 2)[:, :, np.arange(len(self.outputs)), self.outputs]
        return gram @ self.whitening


@dataclass(frozen=True, eq=False)
class UserTerms:
    function: Callable[..., Any] = field(metadata={"role": "basis"})
    dim: int | None = None  # of the outputs; None means that of the points

    def __call__(self, points: Array) -> Array:
        values, dim = call_user("The basis", self.function, points), self.dim or points.shape[1]
        if values.ndim > 3 or values.ndim == 3 and values.shape[1] != dim:
            raise InputError(f"The basis must return shape (q,) or ({dim}, q), not {values.shape[1:]}.")
        return values if values.ndim == 3 and dim > 1 else values.reshape(len(points), -1)


@dataclass(frozen=True, eq=False)
class KernelBasis:
    """A block of features for each candidate lengthscale, then the trend. `mixing` makes it a vector basis."""

    blocks: tuple[KernelFeatures, ...]
    trend: Monomials | UserTerms | None
    mixing: np.ndarray | None  # (d, d), the root of a separable kernel's matrix
    rank: int  # columns of a block
    size: int

    def __call__(self, points: Array) -> Array:
        parts = [block(points) for block in self.blocks]
        if self.mixing is not None:
            parts = [part if part.ndim == 3 else lift(part, self.mixing) for part in parts]
        if self.trend is not None:
            terms = self.trend(points)
            parts.append(terms if self.mixing is None or terms.ndim == 3 else lift(terms, np.eye(len(self.mixing))))
        return namespace(parts).concatenate(parts, axis=-1)


class Expansion(NamedTuple):
    basis: KernelBasis
    centers: np.ndarray  # (m, d)
    loadings: np.ndarray  # L for each lengthscale: (lengthscales, m, r), or (lengthscales, m, d, p) for a vector basis
    lengthscales: np.ndarray | None  # (lengthscales, d), where they are learned
    method: str


def gram_factor(kernel: Any, centers: np.ndarray, periods: np.ndarray, max_rank: int) -> tuple[Factor, KernelFeatures]:
    """Factorise the Gram matrix of a scalar kernel, or the md × md one of a user's matrix kernel."""
    probe = kernel(centers[:1], centers[:1], periods)
    matrix_valued, outputs = probe.ndim == 4, probe.shape[-1]
    diagonal = np.ones(len(centers))
    if isinstance(kernel, Custom):
        values = call_user("The kernel", lambda x: kernel.function(x, x), centers)
        diagonal = np.einsum("mkk->mk", values.reshape(-1, outputs, outputs)).ravel()

    def column(pivot: int) -> np.ndarray:
        gram = kernel(centers, centers[pivot // outputs][None], periods)
        return gram.reshape(-1, outputs)[:, pivot % outputs]

    factor = pivoted_cholesky(diagonal, column, max_rank * outputs)
    pivots, columns = centers[factor.pivots // outputs], factor.pivots % outputs if matrix_valued else None
    return factor, KernelFeatures(kernel, pivots, columns, factor.whitening(), periods)


def _place_centers(
    model: Model, kernel: Any, frame: Frame, states: np.ndarray, coupling: int
) -> tuple[np.ndarray, str]:
    """`kernel` is the roughest candidate. `coupling` is d where the outputs share one system, and otherwise 1."""
    count = len(states)
    if model.centers == "all" or isinstance(model.centers, int) and model.centers >= count:
        affordable = min(3000, int(_MAX_ENTRIES / count / coupling**2))
        if not gram_factor(kernel, states, frame.periods, affordable)[0].complete:
            raise InputError(
                f"A weight on each of {count:,} points is out of reach for this kernel, whose Gram matrix is not of "
                "low rank. Use centers=None or a few hundred, a smoother kernel or a longer lengthscale."
            )
        return states, "all"
    if model.centers is None and count <= _MAX_CENTERS:
        affordable = int(np.sqrt(_MAX_WORK / count) / coupling)
        if count * coupling <= _MAX_EXACT or gram_factor(kernel, states, frame.periods, affordable)[0].complete:
            return states, "all"
    size = model.centers if isinstance(model.centers, int) else max(_SUBSET // coupling, 100)
    return states[np.sort(spread_subset(frame.embed(states), size))], "subset"


def _candidates(kernel: Kernel, frame: Frame, dim: int) -> tuple[list[Any], np.ndarray | None, np.ndarray | None]:
    """The scalar part of the kernel at each lengthscale, those lengthscales if learned, and the root of B if any."""
    mixing = None
    if isinstance(kernel, Separable):
        values, vectors = np.linalg.eigh(validate.scale_matrix("The kernel's matrix", kernel.matrix, dim))
        kernel, mixing = kernel.kernel, vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    if isinstance(kernel, Custom) or not kernel._learned:
        return [kernel], None, mixing
    lengthscales = np.outer(_LENGTHSCALES if len(frame.scale) == 1 else 2 * _LENGTHSCALES[:6], frame.scale)
    return [replace(kernel, lengthscale=tuple(lengths)) for lengths in lengthscales], lengthscales, mixing


def build_expansion(
    model: Model, frame: Frame, states: np.ndarray, dim: int, *, vector: bool, coupled: bool
) -> Expansion:
    """For `dim` outputs. `vector` asks for a vector basis, and `coupled` says that they share one linear system."""
    kernels, lengthscales, mixing = _candidates(model.kernel, frame, dim)
    trend: Monomials | UserTerms | None = None
    if isinstance(model.trend, Polynomial):
        trend = Monomials.of(frame, states, model.trend.degree, model.trend.origin)
    elif isinstance(model.trend, Basis):
        trend = UserTerms(model.trend.function, None if dim == states.shape[1] else dim)
    probe = states[:1]
    if kernels[0](probe, probe).shape[2:] not in ((), (dim, dim)):
        raise InputError(
            f"The kernel must return a scalar or a ({dim}, {dim}) matrix, one row for each column of the data."
        )
    if mixing is None and (vector or kernels[0](probe, probe).ndim == 4 or trend and trend(probe).ndim == 3):
        mixing = np.eye(dim)

    centers, placing = _place_centers(model, kernels[-1], frame, states, dim if coupled or mixing is not None else 1)
    factors = [gram_factor(kernel, centers, frame.periods, min(len(centers), 3000)) for kernel in kernels]
    rank = max(len(factor.pivots) for factor, _ in factors)
    padded = -(-rank // 4) * 4  # series whose ranks differ a little then share compiled code
    blocks, loadings = [], []
    for factor, features in factors:
        padding = ((0, 0), (0, padded - len(factor.pivots)))
        blocks.append(replace(features, whitening=np.pad(features.whitening, padding)))
        loading = np.pad(factor.loading, padding)
        if mixing is not None:
            loading = lift(loading, mixing) if features.outputs is None else loading.reshape(len(centers), dim, padded)
        loadings.append(loading)
    basis = KernelBasis(tuple(blocks), trend, mixing, loadings[0].shape[-1], 0)

    if placing == "subset":
        method = (
            f"subset: weights on {len(centers):,} well-spread centres (rank {rank}), with every increment in the "
            "likelihood. The prior is on those weights, so it differs from the one with a weight on every point"
        )
    else:
        kind = "low-rank" if 2 * rank <= len(factors[0][0].loading) else "exact"
        method = f"{kind}: a weight on each of the {len(centers):,} points, through a Gram factor of rank {rank}"
    return Expansion(replace(basis, size=basis(probe).shape[-1]), centers, np.stack(loadings), lengthscales, method)
