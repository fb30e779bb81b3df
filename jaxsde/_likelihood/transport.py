"""The finite-step correction: increments of the SDE, recast as an Euler regression on path-averaged features.

Over a step from x, E[ΔX | x] = Δ A[b](x), where A[f](x) is the mean of f along the path, over the paths. A depends on
b, so it is taken under a pilot fit b̂, and the relation is linearised about that pilot (a Gauss-Newton step):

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

# Beyond this |J|Δ a step has forgotten its start, and a larger correction would only amplify noise.
_MAX_RATE = 2.0
SHORT = 0.12  # relaxation times a step, below which its square can be neglected
COARSE = 0.7  # relaxation times a step, from which the correction falls short
_BLURRING = 0.5  # a step that spans the drift's bends blurs them, and the typical rate then stays near 0.6
_MOST_STEPS = 1_000  # enough for two quantiles of the rate
_GAUSS_TIMES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class Pilot(NamedTuple):
    """A point estimate of the SDE."""

    drift: Function  # (k, d) -> (k, d)
    covariance: Function  # (k, d) -> (k, d, d)


class Steps(NamedTuple):
    """Increments in regression form, with the quadrature rule for A."""

    rows: Increments
    nodes: np.ndarray  # (nodes, n, d)
    weights: np.ndarray  # (nodes,)
    rate: np.ndarray | None = None  # JΔ, (n, d, d)
    undo: np.ndarray | None = None  # T

    def average(self, function: Function) -> np.ndarray:
        total = self.weights[0] * function(self.nodes[0])
        for weight, node in zip(self.weights[1:], self.nodes[1:], strict=True):
            total += weight * function(node)
        return total


def _exponential(matrices: np.ndarray) -> np.ndarray:
    """exp of many small matrices of norm near 1 or less. SciPy's would take them one at a time."""
    identity, small = np.eye(matrices.shape[-1]), matrices / 4
    result = identity + small @ (identity + small @ (identity + small @ (identity + small / 4) / 3) / 2)
    return np.linalg.matrix_power(result, 4)


def normal_rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for N(0, I), exact for cubics, and up to d = 3 for the fourth power of a coordinate too."""
    reach = max(dim, 3)
    nodes, weights = np.sqrt(reach) * np.vstack([np.eye(dim), -np.eye(dim)]), np.full(2 * dim, 0.5 / reach)
    return (np.vstack([nodes, np.zeros(dim)]), np.append(weights, 1 - dim / 3)) if dim < 3 else (nodes, weights)


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)


def as_steps(rows: Increments, pilot: Pilot | None, *, paired: bool = False) -> Steps:
    """The corrected regression under `pilot`, or with None the Euler one: the left end, and nothing changed.

    `paired` is for short steps. It takes two opposite nodes in place of 4d, with signs that vary from row to row. They
    have the right mean and variances, and the right covariances on average.
    """
    if pilot is None:
        return Steps(rows, rows.start[None], np.ones(1))
    dim, dt = rows.start.shape[1], rows.dt[:, None]
    unit_nodes, unit_weights = normal_rule(dim)
    root = np.linalg.cholesky(pilot.covariance(rows.start) * dt[:, :, None])
    root_inverse = np.linalg.inv(root)

    # J is the regression of b̂ on the state halfway through, which is smoother than a derivative. It is kept in units
    # of the step's own noise, where its size does not depend on the user's.
    halfway = rows.start + dt / 2 * pilot.drift(rows.start)
    drifts = np.stack([pilot.drift(halfway + root @ node / np.sqrt(2)) for node in unit_nodes])
    rate = root_inverse @ np.einsum("s,snk,sj->nkj", unit_weights * np.sqrt(2), drifts * dt, unit_nodes)
    size = np.sqrt(np.sum(rate**2, axis=(1, 2), keepdims=True) / dim)
    rate = rate * (_MAX_RATE / np.maximum(size, _MAX_RATE))
    travel = np.einsum("s,snk->nk", unit_weights, drifts) * dt
    bend = _apply(root @ rate @ root_inverse, travel)

    means = [rows.start + time * travel + time * (time - 1) / 2 * bend for time in _GAUSS_TIMES]
    if paired:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], rows.start.shape)
        offset = _apply(root, signs + _apply(rate, signs) / 3) / np.sqrt(2)
        nodes, weights = [means[0] - offset, means[1] + offset], np.full(2, 0.5)
    else:
        nodes, weights = [], np.tile(unit_weights, 2) / 2
        for time, mean in zip(_GAUSS_TIMES, means, strict=True):
            spread = np.sqrt(time) * root @ _exponential(rate * time / 2) @ (np.eye(dim) + _excess(rate * time))
            nodes += [mean + spread @ node for node in unit_nodes]
    steps = Steps(rows, np.stack(nodes), weights, root @ rate @ root_inverse)

    undo = root @ np.linalg.solve(np.eye(dim) + _excess(rate), _exponential(-rate / 2)) @ root_inverse
    expected = steps.average(pilot.drift)
    within = None if rows.spread is None else undo @ rows.spread @ transposed(undo)
    velocity = expected + _apply(undo, rows.velocity - expected)
    return steps._replace(rows=rows._replace(velocity=velocity, spread=within), undo=undo)


def _excess(rate: np.ndarray) -> np.ndarray:
    """K such that exp(R/2)(I + K) is a root of ∫₀¹ exp(Rs) exp(Rᵀs) ds, up to terms in R³."""
    return rate @ (rate + transposed(rate)) / 24


def in_chunks(rows: Increments, pilot: Pilot | None, width: int) -> Iterator[Steps]:
    """The steps a chunk at a time, so that memory for `width` features a row does not grow with the series."""
    size = max(2 * width, 1_000_000 // width)
    for first in counted(range(0, len(rows.dt), size), -(-len(rows.dt) // size)):
        yield as_steps(rows.take(slice(first, first + size)), pilot)


def step_size(rows: Increments, pilot: Pilot, corrected: bool) -> float:
    """How many of the fastest relaxation times a step lasts, under a pilot that was `corrected` for it or not."""
    rate = as_steps(rows.take(slice(None, None, -(-len(rows.dt) // _MOST_STEPS))), pilot).rate
    assert rate is not None
    eigenvalues = np.linalg.eigvals(rate).astype(complex)
    if not corrected:  # an Euler slope is exp(λΔ) - 1
        eigenvalues = np.log(np.where(eigenvalues.real > -0.95, 1 + eigenvalues, 0.05))
    typical, fast = np.quantile(np.abs(eigenvalues).max(axis=1), [0.5, 0.9])
    return float(fast if typical > _BLURRING else typical)
