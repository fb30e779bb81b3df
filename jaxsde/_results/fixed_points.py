"""Find the zeros of the fitted drift within the range of the data, and their stability."""

import math
from dataclasses import dataclass, replace

import numpy as np

from jaxsde._data.series import wrap
from jaxsde._functions.field import Field
from jaxsde._results.estimate import Estimate
from jaxsde._results.slopes import MAX_MOVE, linearise_flow

# Newton's method runs from this many well separated states, for this many iterations.
_NUM_STARTS = 48
_NUM_ITERATIONS = 30
# The next three are in standard deviations of the data.
_LOCATION_TOLERANCE = 1e-4  # a search whose last step was shorter has converged
_RESIDUAL_TOLERANCE = 1e-3  # on |b| / |Jacobian|, since a step is also short where the Jacobian is singular
_MIN_SEPARATION = 0.02  # zeros that are closer are the same one
# A zero must lie near one of this many states of the record.
_NUM_RECORD_STATES = 4_000

# Limits on the cost: the draws whose Jacobians are taken, and those of them whose eigenvalues are.
_MAX_JACOBIAN_DRAWS = 20_000
_MAX_EIGENVALUE_DRAWS = 2_000
# A draw whose slowest rate is below this fraction of the typical one has no slope, and so no fixed point of any kind.
_MIN_RELATIVE_RATE = 1e-6
# A flow that turns through fewer radians than this in one relaxation time is not called a spiral.
_MIN_SPIRAL_TURN = 0.25


@dataclass(frozen=True, eq=False)
class FixedPoint:
    """A zero of the posterior mean of the drift, as `fit.summary().fixed_points` lists it.

    Under inertia a state has 2d entries, positions and then velocities, and so the shapes below have 2d for d. Near a
    well the motion is then x″ = -ω²x - γx′; for d > 1, ω and γ are means over the modes.

    Attributes:
        location: (d,), the state at which the mean drift is 0.
        interval: (2, d), the lower and the upper end of a 90% interval for each coordinate of the location.
        kind: "stable", "unstable" or "saddle", followed by " spiral" where the flow turns.
        probability: The posterior probability that the point is stable, unstable or a saddle, whichever `kind` says.
        eigenvalues: (d,), those of the posterior median of the Jacobian, by falling real part, so that at a stable
            point the slowest to relax is first. They may be complex.
        time: 1 / |Re λ| for the first eigenvalue λ: the time to relax if the point is stable, and otherwise to leave.
        time_interval: (2,), a 90% interval for `time`.
        frequency: Under inertia, the natural angular frequency ω. None otherwise, and at a saddle.
        damping: Under inertia, the damping rate γ. None otherwise.
        frequency_interval: (2,), a 90% interval for `frequency`, or None where that is None.
        damping_interval: (2,), a 90% interval for `damping`, or None where that is None.

    Example:
        With `fit` a fit of a double well:

        >>> points = fit.summary().fixed_points
        >>> [point.kind for point in points]
        ['stable', 'unstable', 'stable']
        >>> points[0].location.shape, points[0].interval.shape
        ((1,), (2, 1))
    """

    location: np.ndarray
    interval: np.ndarray
    kind: str
    probability: float
    eigenvalues: np.ndarray
    time: float
    time_interval: np.ndarray
    frequency: float | None = None
    damping: float | None = None
    frequency_interval: np.ndarray | None = None
    damping_interval: np.ndarray | None = None


def _newton_solutions(estimate: Estimate) -> np.ndarray:
    """Return the zeros of the mean drift, (k, s), that Newton's method finds within the data, with duplicates."""
    scale = estimate.frame.scale
    points = estimate.well_separated_states(_NUM_STARTS)
    for _ in range(_NUM_ITERATIONS):
        values, jacobians = linearise_flow(estimate.drift.mean, points, scale)
        step = -(np.linalg.pinv(jacobians) @ values[..., None])[..., 0]
        length = np.linalg.norm(step, axis=1, keepdims=True)
        points = points + step / np.maximum(1, length / MAX_MOVE) * scale
        points = estimate.domain.wrap_angles(points)
    has_stopped = length[:, 0] < _LOCATION_TOLERANCE
    is_zero = np.linalg.norm(values, axis=1) <= _RESIDUAL_TOLERANCE * np.linalg.norm(jacobians, axis=(1, 2))
    low, high = estimate.domain.bounds
    is_in_range = ((points >= low) & (points <= high)).all(axis=1)
    return points[has_stopped & is_zero & is_in_range]


def _distinct_zeros(estimate: Estimate) -> list[np.ndarray]:
    """Return the distinct zeros of the mean drift that lie near the data, sorted by their coordinates."""
    frame = estimate.frame
    standardised_states = frame.embed(estimate.states(_NUM_RECORD_STATES))
    zeros: list[np.ndarray] = []
    for point in _newton_solutions(estimate):
        distance_to_data = np.min(np.linalg.norm(standardised_states - frame.embed(point[None]), axis=1))
        max_distance = 0.5 + 0.5 * len(point)  # in sds; the states are sparser in more dimensions
        separations = (np.linalg.norm(wrap(point - zero, frame.periods) / frame.scale) for zero in zeros)
        if distance_to_data < max_distance and all(separation > _MIN_SEPARATION for separation in separations):
            zeros.append(point)
    # A coordinate that cannot be told from 0 is reported as 0.
    rounded = [np.where(np.abs(zero) < _LOCATION_TOLERANCE * frame.scale, 0.0, zero) for zero in zeros]
    return sorted(rounded, key=tuple)


def _classify(eigenvalues: np.ndarray) -> np.ndarray:
    """Return "stable", "unstable" or "saddle" for each set of eigenvalues along the last axis."""
    is_growing = eigenvalues.real > 0
    saddle_or_stable = np.where(is_growing.any(axis=-1), "saddle", "stable")
    return np.where(is_growing.all(axis=-1), "unstable", saddle_or_stable)


def _typical_eigenvalues(jacobians: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of the median of the draws of a Jacobian, by falling real part.

    The median is used since a few rough draws with steep slopes drag the mean to a value that none holds. The mean
    stands in where the median is flat or of another kind, since the point is a zero of the mean drift.
    """
    of_mean = np.linalg.eigvals(jacobians.mean(axis=0))
    of_median = np.linalg.eigvals(np.median(jacobians, axis=0))
    is_same_kind = _classify(of_median) == _classify(of_mean)
    has_slope = np.abs(of_median).min() > _MIN_RELATIVE_RATE * np.abs(of_mean).min()
    eigenvalues = of_median if is_same_kind and has_slope else of_mean
    return eigenvalues[np.argsort(-eigenvalues.real)]


def _frequency_and_damping(eigenvalues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ω and γ of x″ = -ω²x - γx′, from the 2d eigenvalues along the last axis.

    The two eigenvalues of a mode have the product ω² and the sum -γ.
    """
    frequency = np.abs(np.prod(eigenvalues, axis=-1)) ** (1 / eigenvalues.shape[-1])
    damping = -2 * eigenvalues.real.mean(axis=-1)
    return frequency, damping


def _with_oscillation(point: FixedPoint, eigenvalue_draws: np.ndarray, *, is_saddle: bool) -> FixedPoint:
    """Return a fixed point under inertia with its damping filled in, and its frequency unless it is a saddle."""
    frequency, damping = _frequency_and_damping(point.eigenvalues)
    frequency_interval, damping_interval = np.quantile(_frequency_and_damping(eigenvalue_draws), [0.05, 0.95], axis=1).T
    point = replace(point, damping=float(damping), damping_interval=damping_interval)
    if is_saddle:
        return point
    return replace(point, frequency=float(frequency), frequency_interval=frequency_interval)


def _fixed_point_at(estimate: Estimate, drift: Field, location: np.ndarray) -> FixedPoint:
    """Return the fixed point at a zero of the mean drift, with intervals from the draws in `drift`."""
    scale = estimate.frame.scale
    values, jacobians = linearise_flow(drift.draws, location[None], scale)
    # To first order, each draw's own zero is one Newton step away.
    offsets = -values @ np.linalg.pinv(jacobians.mean(axis=0)).T
    interval = location + np.quantile(offsets, [0.05, 0.95], axis=0) * scale

    eigenvalues = _typical_eigenvalues(jacobians)
    kind = str(_classify(eigenvalues))
    leading_eigenvalue = eigenvalues[0]
    is_spiral = abs(leading_eigenvalue.imag) > abs(leading_eigenvalue.real) * _MIN_SPIRAL_TURN

    stride = math.ceil(len(jacobians) / _MAX_EIGENVALUE_DRAWS)
    eigenvalue_draws = np.linalg.eigvals(jacobians[::stride])
    has_slope = np.abs(eigenvalue_draws).min(axis=1) > _MIN_RELATIVE_RATE * np.abs(eigenvalues).min()
    high_and_low_rate = np.quantile(np.abs(eigenvalue_draws.real.max(axis=1)), [0.95, 0.05])

    point = FixedPoint(
        location=location,
        interval=interval,
        kind=f"{kind} spiral" if is_spiral else kind,
        probability=float(np.mean((_classify(eigenvalue_draws) == kind) & has_slope)),
        eigenvalues=eigenvalues,
        time=1 / max(abs(leading_eigenvalue.real), 1e-300),
        time_interval=np.array([1 / rate if rate else np.inf for rate in high_and_low_rate]),
    )
    if estimate.domain.num_velocities:
        return _with_oscillation(point, eigenvalue_draws, is_saddle=kind == "saddle")
    return point


def fixed_points(estimate: Estimate) -> tuple[FixedPoint, ...]:
    """Return the fixed points of the posterior mean drift that lie within the data, sorted by their coordinates."""
    switching = estimate.form.regimes
    if switching is not None and switching.has_constant_state:
        return ()  # the drift is taken to be 0, so any zero of it is an accident of the draws
    drift = estimate.drift.thinned(_MAX_JACOBIAN_DRAWS)
    return tuple(_fixed_point_at(estimate, drift, location) for location in _distinct_zeros(estimate))
