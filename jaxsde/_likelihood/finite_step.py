"""The finite-step correction: increments of the SDE, recast as an Euler regression on path-averaged features.

Over a step of length Δ from x, E[ΔX | x] = Δ A[b](x), where A[f](x) is the mean of f along the path, over the paths. A
depends on the drift b, so it is taken under a pilot fit b̂, and the relation is linearised about that pilot (a
Gauss-Newton step):

    A[b̂] + T (ΔX/Δ - A[b̂])  =  A[b] + ε,    Cov ε = A[σσᵀ] / Δ,    T ≈ exp(-JΔ/2),  J = A[∇b̂].

T undoes the contraction of the flow on the residual. It corrects the noise, and it widens the posterior by just what
the dependence of A on b calls for. The model stays linear in the weights.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Increments
from jaxsde._support.arrays import transposed
from jaxsde._support.progress_bars import counted

Function = Callable[[np.ndarray], np.ndarray]

# Lengths of a step in relaxation times. That length, |J|Δ, is called the step's *rate*.
SHORT_STEP = 0.12  # below this, its square can be neglected
COARSE_STEP = 0.7  # from this on, the correction falls short
_MAX_RATE = 2.0  # beyond this a step has forgotten its start, and a larger correction would only amplify noise
# A step that spans the drift's bends blurs them, and the median rate then stays near 0.6. So where the median is above
# `_BLURRING_RATE`, a high quantile of the rates is reported in its place.
_BLURRING_RATE = 0.5
_FAST_QUANTILE = 0.9

_MAX_RATE_SAMPLE = 1_000  # steps: enough for two quantiles of the rate
# An Euler slope exp(λΔ) - 1 near -1 cannot be inverted for λ, so exp(λΔ) counts as at least this.
_MIN_RETAINED_SHARE = 0.05
_CHUNK_NUMBERS = 1_000_000  # 8 MB in the features of a chunk
_GAUSS_TIMES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # the two-point Gauss-Legendre rule, in shares of a step


class Pilot(NamedTuple):
    """A point estimate of the SDE.

    Attributes:
        drift: b̂, from points (k, d) to (k, d).
        covariance: σσᵀ, from points (k, d) to (k, d, d).
    """

    drift: Function
    covariance: Function


class Steps(NamedTuple):
    """Increments in regression form, with the quadrature rule for the path average A.

    Attributes:
        rows: The increments, whose velocities are the responses of the regression.
        nodes: (nodes, n, d), the points at which a function is evaluated for each step.
        weights: (nodes,), the weights of those points.
        rate: JΔ, (n, d, d). None for the Euler regression.
        residual_transform: T, (n, d, d), the matrix that was applied to each residual. None for the Euler regression.
    """

    rows: Increments
    nodes: np.ndarray
    weights: np.ndarray
    rate: np.ndarray | None = None
    residual_transform: np.ndarray | None = None

    def average(self, function: Function) -> np.ndarray:
        """Return A[function] for each step: (n, ...)."""
        total = self.weights[0] * function(self.nodes[0])
        for weight, node in zip(self.weights[1:], self.nodes[1:], strict=True):
            total += weight * function(node)
        return total


def _exponential(matrices: np.ndarray) -> np.ndarray:
    """Return exp of many small matrices of norm near 1 or less. SciPy's would take them one at a time.

    It is the fourth power of the quartic Taylor polynomial at a quarter of the matrix.
    """
    identity = np.eye(matrices.shape[-1])
    quarter = matrices / 4
    taylor = identity + quarter @ (identity + quarter @ (identity + quarter @ (identity + quarter / 4) / 3) / 2)
    return np.linalg.matrix_power(taylor, 4)


def _root_correction(rate: np.ndarray) -> np.ndarray:
    """Return I + K, such that exp(R/2)(I + K) is a root of ∫₀¹ exp(Rs) exp(Rᵀs) ds up to O(R³), for R = `rate`."""
    return np.eye(rate.shape[-1]) + rate @ (rate + transposed(rate)) / 24


def normal_rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes (count, dim) and weights (count,) of a sigma-point rule for N(0, I).

    It is exact for cubics, and up to three dimensions for the fourth power of a coordinate too.
    """
    squared_radius = max(dim, 3)
    nodes = np.sqrt(squared_radius) * np.vstack([np.eye(dim), -np.eye(dim)])
    weights = np.full(2 * dim, 0.5 / squared_radius)
    if dim < 3:  # the remaining weight goes to the centre
        return np.vstack([nodes, np.zeros(dim)]), np.append(weights, 1 - dim / 3)
    return nodes, weights


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the product of each matrix (n, d, d) with its vector (n, d)."""
    return np.einsum("nij,nj->ni", matrices, vectors)


def _linearise(
    rows: Increments, drift: Function, root: np.ndarray, root_inverse: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each step's mean displacement (n, d) under the drift, and its whitened rate L⁻¹ JΔ L, (n, d, d).

    L = `root` is the Cholesky factor of the step's covariance. In its units, the size of J does not depend on the
    user's. J is the regression of the drift on the state halfway through, which is smoother than a derivative.
    """
    dim = rows.start.shape[1]
    dt = rows.dt[:, None]
    unit_nodes, unit_weights = normal_rule(dim)
    halfway = rows.start + dt / 2 * drift(rows.start)
    drifts = np.stack([drift(halfway + root @ node / np.sqrt(2)) for node in unit_nodes])
    whitened_rate = root_inverse @ np.einsum("s,snk,sj->nkj", unit_weights * np.sqrt(2), drifts * dt, unit_nodes)
    norm = np.sqrt(np.sum(whitened_rate**2, axis=(1, 2), keepdims=True) / dim)
    displacement = np.einsum("s,snk->nk", unit_weights, drifts) * dt
    return displacement, whitened_rate * (_MAX_RATE / np.maximum(norm, _MAX_RATE))


def _paired_rule(means: list[np.ndarray], root: np.ndarray, whitened_rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of a rule for A that has one node at each Gauss time, on opposite sides of the mean.

    The signs of the offsets vary from row to row. So the nodes have the right mean and variances, and the right
    covariances on average.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], means[0].shape)
    offset = _apply(root, signs + _apply(whitened_rate, signs) / 3) / np.sqrt(2)
    return np.stack([means[0] - offset, means[1] + offset]), np.full(2, 0.5)


def _full_rule(means: list[np.ndarray], root: np.ndarray, whitened_rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of a rule for A that has the sigma points of the state at each Gauss time."""
    unit_nodes, unit_weights = normal_rule(root.shape[1])
    nodes = []
    for time, mean in zip(_GAUSS_TIMES, means, strict=True):
        rate_so_far = whitened_rate * time
        covariance_root = np.sqrt(time) * root @ _exponential(rate_so_far / 2) @ _root_correction(rate_so_far)
        nodes += [mean + covariance_root @ node for node in unit_nodes]
    return np.stack(nodes), np.tile(unit_weights, 2) / 2


def as_steps(rows: Increments, pilot: Pilot | None, *, paired: bool = False) -> Steps:
    """Return the increments as a regression that is corrected for the finite step under `pilot`.

    Args:
        rows: The increments.
        pilot: The point estimate to linearise about. None gives the Euler regression, in which each function is taken
            at the left end and the responses are unchanged.
        paired: Whether to average over two nodes in place of about 4d, which is good enough for short steps.
    """
    if pilot is None:
        return Steps(rows, rows.start[None], np.ones(1))
    root = np.linalg.cholesky(pilot.covariance(rows.start) * rows.dt[:, None, None])
    root_inverse = np.linalg.inv(root)
    displacement, whitened_rate = _linearise(rows, pilot.drift, root, root_inverse)
    rate = root @ whitened_rate @ root_inverse

    # The mean path is a parabola in the share of the step that has passed.
    curvature = _apply(rate, displacement)
    means = [rows.start + time * displacement + time * (time - 1) / 2 * curvature for time in _GAUSS_TIMES]
    rule = _paired_rule if paired else _full_rule
    nodes, weights = rule(means, root, whitened_rate)

    transform = root @ np.linalg.solve(_root_correction(whitened_rate), _exponential(-whitened_rate / 2)) @ root_inverse
    expected = Steps(rows, nodes, weights).average(pilot.drift)
    velocity = expected + _apply(transform, rows.velocity - expected)
    scatter = None if rows.scatter is None else transform @ rows.scatter @ transposed(transform)
    return Steps(rows._replace(velocity=velocity, scatter=scatter), nodes, weights, rate, transform)


def in_chunks(rows: Increments, pilot: Pilot | None, numbers_per_row: int) -> Iterator[Steps]:
    """Yield `as_steps` of the rows, in chunks small enough to hold `numbers_per_row` numbers a row."""
    chunk_size = max(2 * numbers_per_row, _CHUNK_NUMBERS // numbers_per_row)
    num_chunks = -(-len(rows.dt) // chunk_size)
    for first in counted(range(0, len(rows.dt), chunk_size), num_chunks):
        yield as_steps(rows.take(slice(first, first + chunk_size)), pilot)


def relaxations_per_step(rows: Increments, pilot: Pilot, corrected: bool) -> float:
    """Return how many of the fastest relaxation times a typical step lasts, under the pilot.

    `corrected` says whether the pilot was fitted with the finite-step correction.
    """
    stride = -(-len(rows.dt) // _MAX_RATE_SAMPLE)
    rate = as_steps(rows.take(slice(None, None, stride)), pilot).rate
    assert rate is not None
    eigenvalues = np.linalg.eigvals(rate).astype(complex)
    if not corrected:  # an Euler slope is exp(λΔ) - 1
        is_invertible = eigenvalues.real > _MIN_RETAINED_SHARE - 1
        eigenvalues = np.log(np.where(is_invertible, 1 + eigenvalues, _MIN_RETAINED_SHARE))
    median, fast = np.quantile(np.abs(eigenvalues).max(axis=1), [0.5, _FAST_QUANTILE])
    return float(fast if median > _BLURRING_RATE else median)
