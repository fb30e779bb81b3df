"""Zeros of the fitted drift within the data, with their stability."""

from dataclasses import dataclass, replace

import numpy as np

from jaxsde._data.series import wrap
from jaxsde._results.estimate import Estimate
from jaxsde._results.slopes import flow, linearise, stencil

_FOUND_TO = 1e-4  # sds
_FLAT = 1e-6  # of the mean's rate: a draw with less has no slope there, and so no fixed point of any kind


@dataclass(frozen=True, eq=False)
class FixedPoint:
    location: np.ndarray  # (d,)
    interval: np.ndarray  # (2, d), 90%
    kind: str  # "stable", "unstable" or "saddle", with " spiral" where the flow turns
    probability: float  # that it is of this kind
    eigenvalues: np.ndarray  # of the median Jacobian, slowest to relax first
    time: float  # 1 / |Re λ| of the first: to relax if stable, otherwise to leave
    time_interval: np.ndarray  # (2,)
    # Under inertia, ω and γ of x″ = -ω²x - γv, each with its 90% interval; for d > 1, means over the modes.
    frequency: float | None = None  # angular; None unless the point is a well
    damping: float | None = None
    frequency_interval: np.ndarray | None = None
    damping_interval: np.ndarray | None = None


def _oscillation(eigenvalues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ω and γ, along the last axis."""
    return np.abs(np.prod(eigenvalues, axis=-1)) ** (1 / eigenvalues.shape[-1]), -2 * eigenvalues.real.mean(axis=-1)


def _newton_step(value: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    return -(np.linalg.pinv(jacobian) @ value[..., None])[..., 0]


def _zeros(estimate: Estimate) -> list[np.ndarray]:
    frame, states = estimate.frame, estimate.states(4_000)
    points = estimate.spread_states(48)
    low, high = estimate.domain.bounds
    for _ in range(30):
        value, jacobian = linearise(flow(estimate.drift.mean, stencil(points, frame.scale)), frame.scale)
        step = _newton_step(value, jacobian)
        length = np.linalg.norm(step, axis=1, keepdims=True)
        points = points + step / np.maximum(1, length / 0.3) * frame.scale
        points = estimate.domain.folded(points)
    found: list[np.ndarray] = []
    cloud = frame.embed(states)
    settled = (length[:, 0] < _FOUND_TO) & (
        np.linalg.norm(value, axis=1) <= 1e-3 * np.linalg.norm(jacobian, axis=(1, 2))
    )
    for point in points[settled & ((points >= low) & (points <= high)).all(axis=1)]:
        near_data = np.min(np.linalg.norm(cloud - frame.embed(point[None]), axis=1)) < 0.5 + 0.5 * len(point)
        if near_data and all(
            np.linalg.norm(wrap(point - other, frame.periods) / frame.scale) > 0.02 for other in found
        ):
            found.append(point)
    return sorted((np.where(np.abs(own) < _FOUND_TO * frame.scale, 0.0, own) for own in found), key=tuple)


def _kind(eigenvalues: np.ndarray) -> np.ndarray:
    growing = eigenvalues.real > 0
    return np.where(growing.all(axis=-1), "unstable", np.where(growing.any(axis=-1), "saddle", "stable"))


def _typical_eigenvalues(jacobians: np.ndarray) -> np.ndarray:
    """Of the median Jacobian, since a few rough draws with steep slopes drag the mean to a value that none holds.

    The mean stands where the median is flat or of another kind: the point is a zero of the mean drift.
    """
    mean, median = np.linalg.eigvals(jacobians.mean(axis=0)), np.linalg.eigvals(np.median(jacobians, axis=0))
    alike = _kind(median) == _kind(mean) and np.abs(median).min() > _FLAT * np.abs(mean).min()
    eigenvalues = median if alike else mean
    return eigenvalues[np.argsort(-eigenvalues.real)]


def fixed_points(estimate: Estimate) -> tuple[FixedPoint, ...]:
    scale, drift, points = estimate.frame.scale, estimate.drift.thinned(20_000), []
    for location in _zeros(estimate):
        values, jacobians = linearise(flow(drift.draws, stencil(location[None], scale)), scale)
        mean, eigenvalues = jacobians.mean(axis=0), _typical_eigenvalues(jacobians)
        drawn = np.linalg.eigvals(jacobians[:: -(-len(jacobians) // 2_000)])
        kind = str(_kind(eigenvalues))
        turning = abs(eigenvalues[0].imag) > abs(eigenvalues[0].real) / 4
        rates = np.quantile(np.abs(drawn.real.max(axis=1)), [0.95, 0.05])
        points.append(
            FixedPoint(
                location,
                location + np.quantile(-values @ np.linalg.pinv(mean).T, [0.05, 0.95], axis=0) * scale,
                kind + " spiral" * bool(turning),
                float(
                    np.mean((_kind(drawn) == kind) & (np.abs(drawn).min(axis=1) > _FLAT * np.abs(eigenvalues).min()))
                ),
                eigenvalues,
                1 / max(abs(eigenvalues[0].real), 1e-300),
                np.array([1 / rate if rate else np.inf for rate in rates]),
            )
        )
        if estimate.domain.velocities:
            frequency, damping = _oscillation(eigenvalues)
            bands = np.quantile(_oscillation(drawn), [0.05, 0.95], axis=1).T
            points[-1] = replace(points[-1], damping=float(damping), damping_interval=bands[1])
            if kind != "saddle":
                points[-1] = replace(points[-1], frequency=float(frequency), frequency_interval=bands[0])
    return tuple(points)
