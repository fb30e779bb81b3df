"""Standard units taken from the data, and monomials in those units.

Whatever is chosen for the user is chosen in these units, so that it does not depend on the units of the data.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsde._data.series import Increments, wrap
from jaxsde._support.arrays import Array, namespace
from jaxsde._support.errors import InputError

# More rows than these would cost time and hardly change the answer.
_MAX_ROWS = 200_000  # for a centre, a scale or a linear fit
_MAX_ROWS_FOR_NORMS = 20_000
_TAIL_QUANTILES = (0.05, 0.95)  # the centre is midway between these, which a few wild states do not move
_ROUNDING = 1e-9  # a coefficient below this share of the largest is rounding error


def thinned(rows: np.ndarray, max_rows: int) -> np.ndarray:
    """Return at most `max_rows` of the rows, evenly spaced through the record."""
    stride = -(-len(rows) // max_rows)
    return rows[::stride]


def evenly_spaced_runs(num_rows: int, max_rows: int, block_length: int) -> np.ndarray:
    """Return about `max_rows` of the indices below `num_rows`, in evenly spaced runs of `block_length`."""
    if num_rows <= max_rows:
        return np.arange(num_rows)
    block_starts = np.linspace(0, num_rows - block_length, max_rows // block_length).astype(int)
    return (block_starts[:, None] + np.arange(block_length)).ravel()


@dataclass(frozen=True, eq=False)
class Frame:
    """The centre and the scale that put each coordinate of the state in standard units.

    A state in these units is said to be *embedded*, and its entries are *axes*. An angle takes two axes.

    Attributes:
        center: (d,), the middle of the data.
        scale: (d,), their sd.
        periods: (d,), the period of each coordinate, or 0 if it is not an angle.
    """

    center: np.ndarray
    scale: np.ndarray
    periods: np.ndarray

    @classmethod
    def of(cls, states: np.ndarray, periods: np.ndarray) -> "Frame":
        """Return the frame of the states (n, d). A coordinate that never varies raises an `InputError`."""
        sample = thinned(states, _MAX_ROWS)
        circular_mean = np.zeros(len(periods))
        for k in np.flatnonzero(periods):
            radius = periods[k] / (2 * np.pi)
            circular_mean[k] = radius * np.angle(np.mean(np.exp(1j * sample[:, k] / radius)))
        offsets = wrap(sample - circular_mean, periods)
        # Midway between the tails, not the mean: that follows how long the path happened to stay in each well.
        middle = np.quantile(offsets, _TAIL_QUANTILES, axis=0).mean(axis=0)
        scale = np.where(np.ptp(offsets, axis=0) > 0, offsets.std(axis=0), np.ptp(states, axis=0))
        if not scale.all():
            raise InputError(
                f"Every increment of column {np.argmin(scale) + 1} starts from the same value, so the data say nothing "
                "of how the drift varies. Give longer paths."
            )
        return cls(circular_mean + middle, scale, periods)

    @property
    def axis_coordinates(self) -> np.ndarray:
        """Return the index of the coordinate that each axis of an embedded state comes from: (axes,)."""
        return np.concatenate([np.arange(len(self.center)), np.flatnonzero(self.periods)])

    def embed(self, points: Array) -> Array:
        """Return the points (k, d) in standard units: (k, axes).

        An angle becomes a point on a circle. Its sine takes its place, and 1 - its cosine is appended.
        """
        xp = namespace(points)
        offsets = points - self.center[None]
        if not self.periods.any():
            return offsets / self.scale[None]
        axes = [offsets[:, k] for k in range(len(self.center))]
        cosine_axes = []
        for k in np.flatnonzero(self.periods):
            radius = float(self.periods[k]) / (2 * np.pi)
            cosine_axes.append(radius * (1 - xp.cos(axes[k] / radius)))
            axes[k] = radius * xp.sin(axes[k] / radius)
        return xp.stack(axes + cosine_axes, axis=1) / self.scale[None, self.axis_coordinates]


@dataclass(frozen=True, eq=False)
class Monomials:
    """Products of powers of a frame's axes, each divided by its root mean square over the data.

    Attributes:
        frame: The units, whose centre is the origin of the monomials.
        powers: (q, axes), the exponents, in order of degree. The constant, if there is one, comes first.
        norms: (q,), the divisors.
    """

    frame: Frame
    powers: np.ndarray
    norms: np.ndarray

    @classmethod
    def of(cls, frame: Frame, states: np.ndarray, degree: int, origin: Any = None) -> "Monomials":
        """Return all the monomials up to a degree, scaled on the states. The origin defaults to the frame's centre."""
        dim = len(frame.center)
        if origin is not None:
            if len(origin) not in (1, dim):
                raise InputError(f"The trend's origin has {len(origin)} entries, but the data have {dim} column(s).")
            frame = Frame(np.broadcast_to(origin, dim).copy(), frame.scale, frame.periods)
        powers = _all_powers(len(frame.axis_coordinates), degree)
        sine_powers = powers[:, np.flatnonzero(frame.periods)]
        powers = powers[(sine_powers < 2).all(axis=1)]  # sin² is a polynomial in cos
        unscaled = cls(frame, powers, np.ones(len(powers)))
        values = unscaled(thinned(states, _MAX_ROWS_FOR_NORMS))
        norms = np.sqrt(np.mean(values**2, axis=0))
        return cls(frame, powers, np.where(norms > 0, norms, 1.0))

    def __call__(self, points: Array) -> Array:
        """Return the value of each monomial at each of the points (k, d): (k, q)."""
        xp = namespace(points)
        axes = self.frame.embed(points)
        values = 1 / self.norms[None]
        for k, exponents in enumerate(self.powers.T):
            axis_powers = [xp.ones_like(axes[:, k])]
            for _ in range(exponents.max()):
                axis_powers.append(axis_powers[-1] * axes[:, k])
            values = values * xp.stack(axis_powers, axis=1)[:, exponents]
        return values


def _all_powers(num_axes: int, max_degree: int) -> np.ndarray:
    """Return the exponents (q, num_axes) of every monomial up to a degree, in order of degree."""
    powers = []
    for degree in range(max_degree + 1):
        for factors in itertools.combinations_with_replacement(range(num_axes), degree):
            powers.append(np.bincount(np.array(factors, dtype=int), minlength=num_axes))
    return np.array(powers)


def change_of_origin(source: Monomials, target: Monomials) -> np.ndarray:
    """Return the matrix M that writes one set of monomials in terms of another: source(x) = target(x) M.

    The target must have every power that the source's imply. M is found by least squares, which is then exact.
    """
    frame = target.frame
    num_points = 3 * len(target.norms) + 20  # well over the number of unknowns, for good conditioning
    sd = np.where(frame.periods > 0, frame.periods / 4, frame.scale)
    points = frame.center + sd * np.random.default_rng(0).normal(size=(num_points, len(sd)))
    features = target(points)
    norms = np.linalg.norm(features, axis=0)
    coefficients = np.linalg.lstsq(features / norms, source(points))[0]
    is_nonzero = np.abs(coefficients) > _ROUNDING * np.abs(coefficients).max(axis=0)
    return np.where(is_nonzero, coefficients, 0) / norms[:, None]


def linear_fit(frame: Frame, rows: Increments) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit a drift that is linear in the embedded state, by least squares, as a rough first look at the increments.

    Returns:
        The slopes (axes, d), the root mean square (d,) of the fitted drift, and the noise's covariance σσᵀ (d, d).
    """
    stride = -(-len(rows.dt) // _MAX_ROWS)
    rows = rows.take(slice(None, None, stride))
    root_weights = np.sqrt(rows.dt * rows.count)[:, None]
    terms = np.column_stack([np.ones(len(root_weights)), frame.embed(rows.start)])
    coefficients = np.linalg.lstsq(terms * root_weights, rows.velocity * root_weights, rcond=1e-10)[0]
    fitted = terms @ coefficients
    residuals = (rows.velocity - fitted) * root_weights
    scatter_within_rows = 0 if rows.scatter is None else rows.scatter.sum(axis=0)
    scatter = residuals.T @ residuals + scatter_within_rows
    return coefficients[1:], np.sqrt(np.mean(fitted**2, axis=0)), scatter / rows.count.sum()


def drift_unit(frame: Frame, rows: Increments) -> np.ndarray:
    """Return a typical size (d,) for each coordinate of the drift.

    It combines σ²/sd, which is the drift that confines this noise to this range, with any that a linear fit shows.
    """
    _, linear_drift_rms, noise_cov = linear_fit(frame, rows)
    return np.hypot(np.diag(noise_cov) / frame.scale, linear_drift_rms)
