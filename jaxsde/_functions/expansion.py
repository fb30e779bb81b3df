"""The kernel expansion b = Σ_i κ(·, c_i) β_i of a drift: where its centres go, and its low-rank basis.

The Gram matrix of the m centres is factorised as K = LLᵀ at a rank r. The expansion is then a combination of only r
features, with the coefficients Lᵀβ.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxsde._functions.frame import Frame, Monomials
from jaxsde._functions.lowrank import LowRankFactor, farthest_points, pivoted_cholesky
from jaxsde._model.model import Model
from jaxsde._support import validate
from jaxsde._support.arrays import Array, call_user, namespace
from jaxsde._support.errors import InputError
from jaxsde.kernels import Custom, Kernel, Separable
from jaxsde.trends import Basis, Polynomial

# Limits for an automatic choice of centres, each set where a sweep of the Gibbs sampler takes some milliseconds.
_MAX_CENTERS = 10_000
_MAX_WORK = 1.5e8  # m p², for m centres and p coefficients in one linear system
_MAX_EXACT_SIZE = 600  # up to this many weights in one system, every point is a centre whatever the rank
_SUBSET_SIZE = 300  # weights in one system, where only some points are centres
_MIN_SUBSET_CENTERS = 100  # however many outputs share that system

# Limits on the factor L, which bound its memory when every point must be a centre.
_MAX_FACTOR_ENTRIES = 2e8
_MAX_RANK = 3000

_RANK_MULTIPLE = 4  # ranks are padded to this, so that series whose ranks differ a little share compiled code
_LENGTHSCALES = 2.0 ** np.arange(1, -3.1, -0.5)  # the candidates for a learned lengthscale, in sds of the state
_NUM_MULTIVARIATE_LENGTHSCALES = 6  # in several dimensions only the longest are offered, each doubled


def lift(features: Array, mixing: np.ndarray) -> Array:
    """Return scalar features (k, r) as vector-valued ones (k, d, d r): a copy for each column of `mixing` (d, d)."""
    return (mixing[None, :, :, None] * features[:, None, None, :]).reshape(len(features), len(mixing), -1)


@dataclass(frozen=True, eq=False)
class KernelFeatures:
    """The r features φ of a kernel, for which κ(x, c_i) = φ(x) L_iᵀ at every centre c_i.

    Attributes:
        kernel: The kernel κ, scalar or matrix-valued.
        pivots: (r, d), the centres that the pivoted Cholesky factorisation chose.
        outputs: (r,), the column of a matrix-valued kernel that is taken at each pivot. None for a scalar kernel.
        whitening: The matrix W in φ(x) = κ(x, pivots) W. It may be padded with columns of zeros.
        periods: (d,), the period of each coordinate, or 0.
    """

    kernel: Any
    pivots: np.ndarray
    outputs: np.ndarray | None
    whitening: np.ndarray
    periods: np.ndarray

    def __call__(self, points: Array) -> Array:
        """Return the features at the points: (k, r), or (k, d, r) for a matrix-valued kernel."""
        gram = self.kernel(points, self.pivots, self.periods)
        if self.outputs is not None:
            gram = gram.swapaxes(1, 2)[:, :, np.arange(len(self.outputs)), self.outputs]
        return gram @ self.whitening


@dataclass(frozen=True, eq=False)
class UserTerms:
    """The terms of a trend, as a user's function gives them.

    Attributes:
        function: A function of one state, which returns q terms: (q,), or (dim, q) if they differ between outputs.
        dim: The number of outputs. None means as many as the points have coordinates.
    """

    function: Callable[..., Any] = field(metadata={"role": "basis"})
    dim: int | None = None

    def __call__(self, points: Array) -> Array:
        """Return the terms at the points: (k, q), or (k, dim, q) if they differ between several outputs."""
        values = call_user("The basis", self.function, points)
        dim = self.dim or points.shape[1]
        if values.ndim > 3 or (values.ndim == 3 and values.shape[1] != dim):
            raise InputError(f"The basis must return shape (q,) or ({dim}, q), not {values.shape[1:]}.")
        if values.ndim == 3 and dim > 1:
            return values
        return values.reshape(len(points), -1)


@dataclass(frozen=True, eq=False)
class KernelBasis:
    """The basis of a kernel expansion: a block of features for each candidate lengthscale, and then the trend's terms.

    Attributes:
        blocks: The features of the kernel at each lengthscale.
        trend: The terms of the trend, if there is one.
        mixing: (d, d), the square root of a separable kernel's matrix. With it, the basis is vector-valued. It is None
            for a scalar basis, which serves each output in turn.
        rank: The number of columns in a block.
        size: The number of columns in all.
    """

    blocks: tuple[KernelFeatures, ...]
    trend: Monomials | UserTerms | None
    mixing: np.ndarray | None
    rank: int
    size: int

    def __call__(self, points: Array) -> Array:
        """Return the columns at the points: (k, size), or (k, d, size) for a vector-valued basis."""
        columns = [block(points) for block in self.blocks]
        if self.mixing is not None:
            columns = [features if features.ndim == 3 else lift(features, self.mixing) for features in columns]
        if self.trend is not None:
            terms = self.trend(points)
            if self.mixing is not None and terms.ndim != 3:
                terms = lift(terms, np.eye(len(self.mixing)))
            columns.append(terms)
        return namespace(columns).concatenate(columns, axis=-1)


class Expansion(NamedTuple):
    """A kernel expansion on the data: its centres, its basis, and the factors that connect the two.

    Attributes:
        basis: The features and the trend's terms.
        centers: (m, d), the centres.
        loadings: L for each lengthscale: (lengthscales, m, r), or (lengthscales, m, d, p) for a vector-valued basis.
        lengthscales: (lengthscales, d), the candidates if the lengthscale is learned, and otherwise None.
        method: A description for the user of how the centres were placed.
    """

    basis: KernelBasis
    centers: np.ndarray
    loadings: np.ndarray
    lengthscales: np.ndarray | None
    method: str


def gram_factor(
    kernel: Any, centers: np.ndarray, periods: np.ndarray, max_rank: int
) -> tuple[LowRankFactor, KernelFeatures]:
    """Return a low-rank factor of the centres' Gram matrix, and the features that extend it to any point.

    The matrix is m × m for a scalar kernel, and md × md for a user's matrix-valued one. `max_rank` is for each output.
    """
    probe = kernel(centers[:1], centers[:1], periods)
    is_matrix_valued = probe.ndim == 4
    num_outputs = probe.shape[-1]
    diagonal = np.ones(len(centers))
    if isinstance(kernel, Custom):
        values = call_user("The kernel", lambda x: kernel.function(x, x), centers)
        diagonal = np.einsum("mkk->mk", values.reshape(-1, num_outputs, num_outputs)).ravel()

    def column(pivot: int) -> np.ndarray:
        """Return one column of the Gram matrix."""
        gram = kernel(centers, centers[pivot // num_outputs][None], periods)
        return gram.reshape(-1, num_outputs)[:, pivot % num_outputs]

    factor = pivoted_cholesky(diagonal, column, max_rank * num_outputs)
    pivot_centers = centers[factor.pivots // num_outputs]
    pivot_outputs = factor.pivots % num_outputs if is_matrix_valued else None
    return factor, KernelFeatures(kernel, pivot_centers, pivot_outputs, factor.whitening(), periods)


def _place_centers(
    model: Model, kernel: Any, frame: Frame, states: np.ndarray, num_coupled: int
) -> tuple[np.ndarray, str]:
    """Return the centres, and "all" if they are all the states or "subset" if they are a well-spread few.

    `kernel` is the roughest candidate, which has the highest rank. `num_coupled` is the number of outputs that share
    one linear system: d or 1.
    """
    num_states = len(states)

    def has_rank_within(max_rank: int) -> bool:
        """Return whether the Gram matrix of all the states has a factor of this rank."""
        factor, _ = gram_factor(kernel, states, frame.periods, max_rank)
        return factor.complete

    if model.centers == "all" or (isinstance(model.centers, int) and model.centers >= num_states):
        affordable_rank = min(_MAX_RANK, int(_MAX_FACTOR_ENTRIES / num_states / num_coupled**2))
        if not has_rank_within(affordable_rank):
            raise InputError(
                f"A weight on each of {num_states:,} points is out of reach for this kernel, whose Gram matrix is not "
                "of low rank. Use centers=None or a few hundred, a smoother kernel or a longer lengthscale."
            )
        return states, "all"
    if model.centers is None and num_states <= _MAX_CENTERS:
        affordable_rank = int(np.sqrt(_MAX_WORK / num_states) / num_coupled)
        if num_states * num_coupled <= _MAX_EXACT_SIZE or has_rank_within(affordable_rank):
            return states, "all"
    default_size = max(_SUBSET_SIZE // num_coupled, _MIN_SUBSET_CENTERS)
    num_centers = model.centers if isinstance(model.centers, int) else default_size
    return states[np.sort(farthest_points(frame.embed(states), num_centers))], "subset"


def _split_separable(kernel: Kernel, dim: int) -> tuple[Any, np.ndarray | None]:
    """Return the scalar part of a separable kernel and the square root of its matrix, or any other kernel and None."""
    if not isinstance(kernel, Separable):
        return kernel, None
    eigenvalues, eigenvectors = np.linalg.eigh(validate.scale_matrix("The kernel's matrix", kernel.matrix, dim))
    return kernel.kernel, eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)) @ eigenvectors.T


def _candidate_kernels(kernel: Any, frame: Frame) -> tuple[list[Any], np.ndarray | None]:
    """Return the kernel at each candidate lengthscale, longest first, and those lengthscales if they are learned."""
    if isinstance(kernel, Custom) or not kernel._learns_lengthscale:
        return [kernel], None
    in_sds = _LENGTHSCALES if len(frame.scale) == 1 else 2 * _LENGTHSCALES[:_NUM_MULTIVARIATE_LENGTHSCALES]
    lengthscales = np.outer(in_sds, frame.scale)
    return [replace(kernel, lengthscale=tuple(lengths)) for lengths in lengthscales], lengthscales


def _trend_terms(model: Model, frame: Frame, states: np.ndarray, dim: int) -> Monomials | UserTerms | None:
    """Return the terms of the model's trend for `dim` outputs, or None if it has no trend."""
    if isinstance(model.trend, Polynomial):
        return Monomials.of(frame, states, model.trend.degree, model.trend.origin)
    if isinstance(model.trend, Basis):
        return UserTerms(model.trend.function, None if dim == states.shape[1] else dim)
    return None


def _padded_block(
    factor: LowRankFactor, features: KernelFeatures, padded_rank: int, mixing: np.ndarray | None
) -> tuple[KernelFeatures, np.ndarray]:
    """Return one kernel's features and its L, padded with zeros to a common rank. With `mixing`, L is vector-valued."""
    padding = ((0, 0), (0, padded_rank - len(factor.pivots)))
    block = replace(features, whitening=np.pad(features.whitening, padding))
    loading = np.pad(factor.loading, padding)
    if mixing is None:
        return block, loading
    if features.outputs is None:
        return block, lift(loading, mixing)
    return block, loading.reshape(-1, len(mixing), padded_rank)


def _describe_method(placement: str, num_centers: int, rank: int, gram_size: int) -> str:
    """Return the sentence that tells the user where the centres are, and at what rank their Gram matrix is held."""
    if placement == "subset":
        return (
            f"subset: weights on {num_centers:,} well-spread centres (rank {rank}), with every increment in the "
            "likelihood. The prior is on those weights, so it differs from the one with a weight on every point"
        )
    kind = "low-rank" if 2 * rank <= gram_size else "exact"
    return f"{kind}: a weight on each of the {num_centers:,} points, through a Gram factor of rank {rank}"


def build_expansion(
    model: Model, frame: Frame, states: np.ndarray, dim: int, *, vector: bool, coupled: bool
) -> Expansion:
    """Place the centres of the model's kernel on the states, and build its basis.

    Args:
        model: The model, for its kernel, its trend and its choice of centres.
        frame: The standard units of the states.
        states: (n, s), the points from which the centres are chosen.
        dim: The number of outputs.
        vector: Whether the basis must be vector-valued even if the kernel and the trend are scalar.
        coupled: Whether the outputs share one linear system, which makes each centre more costly.
    """
    kernel, mixing = _split_separable(model.kernel, dim)
    kernels, lengthscales = _candidate_kernels(kernel, frame)
    trend = _trend_terms(model, frame, states, dim)

    probe = states[:1]
    gram_probe = kernels[0](probe, probe)
    if gram_probe.shape[2:] not in ((), (dim, dim)):
        raise InputError(
            f"The kernel must return a scalar or a ({dim}, {dim}) matrix, one row for each column of the data."
        )
    if mixing is None and (vector or gram_probe.ndim == 4 or (trend is not None and trend(probe).ndim == 3)):
        mixing = np.eye(dim)

    num_coupled = dim if coupled or mixing is not None else 1
    centers, placement = _place_centers(model, kernels[-1], frame, states, num_coupled)
    factors = [gram_factor(candidate, centers, frame.periods, min(len(centers), _MAX_RANK)) for candidate in kernels]
    rank = max(len(factor.pivots) for factor, _ in factors)
    padded_rank = -(-rank // _RANK_MULTIPLE) * _RANK_MULTIPLE
    blocks, loadings = zip(
        *(_padded_block(factor, features, padded_rank, mixing) for factor, features in factors), strict=True
    )

    basis = KernelBasis(blocks, trend, mixing, rank=loadings[0].shape[-1], size=0)
    basis = replace(basis, size=basis(probe).shape[-1])
    first_factor, _ = factors[0]
    method = _describe_method(placement, len(centers), rank, len(first_factor.loading))
    return Expansion(basis, centers, np.stack(loadings), lengthscales, method)
