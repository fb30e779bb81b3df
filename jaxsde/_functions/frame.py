"""Units taken from the data. Whatever is chosen for the user is chosen in these, so it is free of the user's own."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsde._data.series import Increments, wrap
from jaxsde._support.arrays import Array, namespace
from jaxsde._support.errors import InputError


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """At most `most` rows, evenly through the record."""
    return rows[:: -(-len(rows) // most)]


def spread_blocks(count: int, most: int, block: int) -> np.ndarray:
    """About `most` of the numbers below `count`, in runs of `block` that are spread evenly."""
    if count <= most:
        return np.arange(count)
    return (np.linspace(0, count - block, most // block).astype(int)[:, None] + np.arange(block)).ravel()


@dataclass(frozen=True, eq=False)
class Frame:
    center: np.ndarray  # (d,)
    scale: np.ndarray  # (d,)
    periods: np.ndarray  # (d,)

    @classmethod
    def of(cls, states: np.ndarray, periods: np.ndarray) -> "Frame":
        sample = thinned(states, 200_000)
        anchor = np.zeros(len(periods))
        for k in np.flatnonzero(periods):
            radius = periods[k] / (2 * np.pi)
            anchor[k] = radius * np.angle(np.mean(np.exp(1j * sample[:, k] / radius)))
        offsets = wrap(sample - anchor, periods)
        # Midway between the tails, not the mean: that follows how long the path happened to stay in each well.
        middle = np.quantile(offsets, [0.05, 0.95], axis=0).mean(axis=0)
        scale = np.where(np.ptp(offsets, axis=0) > 0, offsets.std(axis=0), np.ptp(states, axis=0))
        if not scale.all():
            raise InputError(
                f"Every increment of column {np.argmin(scale) + 1} starts from the same value, so the data say nothing "
                "of how the drift varies. Give longer paths."
            )
        return cls(anchor + middle, scale, periods)

    @property
    def owners(self) -> np.ndarray:
        """The coordinate behind each axis of `embed`."""
        return np.concatenate([np.arange(len(self.center)), np.flatnonzero(self.periods)])

    def embed(self, points: Array) -> Array:
        """Standard units. An angle becomes a circle: its sine takes its place, and 1 - its cosine is appended."""
        xp = namespace(points)
        offsets = points - self.center[None]
        if not self.periods.any():
            return offsets / self.scale[None]
        axes, extra = [offsets[:, k] for k in range(len(self.center))], []
        for k in np.flatnonzero(self.periods):
            radius = float(self.periods[k]) / (2 * np.pi)
            extra.append(radius * (1 - xp.cos(axes[k] / radius)))
            axes[k] = radius * xp.sin(axes[k] / radius)
        return xp.stack(axes + extra, axis=1) / self.scale[None, self.owners]


@dataclass(frozen=True, eq=False)
class Monomials:
    """Products of powers of a frame's axes, each divided by its root mean square over the data."""

    frame: Frame
    powers: np.ndarray  # (q, axes); the constant comes first
    norms: np.ndarray  # (q,)

    @classmethod
    def of(cls, frame: Frame, states: np.ndarray, degree: int, origin: Any = None) -> "Monomials":
        dim, axes = len(frame.center), len(frame.owners)
        if origin is not None:
            if len(origin) not in (1, dim):
                raise InputError(f"The trend's origin has {len(origin)} entries, but the data have {dim} column(s).")
            frame = Frame(np.broadcast_to(origin, dim).copy(), frame.scale, frame.periods)
        choices = itertools.chain(*(itertools.combinations_with_replacement(range(axes), n) for n in range(degree + 1)))
        powers = np.array([np.bincount(np.array(choice, dtype=int), minlength=axes) for choice in choices])
        powers = powers[(powers[:, np.flatnonzero(frame.periods)] < 2).all(axis=1)]  # sin² is a polynomial in cos
        values = cls(frame, powers, np.ones(len(powers)))(thinned(states, 20_000))
        norms = np.sqrt(np.mean(values**2, axis=0))
        return cls(frame, powers, np.where(norms > 0, norms, 1.0))

    def __call__(self, points: Array) -> Array:
        xp, axes = namespace(points), self.frame.embed(points)
        values = 1 / self.norms[None]
        for k, powers in enumerate(self.powers.T):
            ladder = [xp.ones_like(axes[:, k])]
            for _ in range(powers.max()):
                ladder.append(ladder[-1] * axes[:, k])
            values = values * xp.stack(ladder, axis=1)[:, powers]
        return values


def change_of_origin(source: Monomials, target: Monomials) -> np.ndarray:
    """M, with source = target M. The target must have every power that the source's imply."""
    frame, count = target.frame, len(target.norms)
    spread = np.where(frame.periods > 0, frame.periods / 4, frame.scale)
    points = frame.center + spread * np.random.default_rng(0).normal(size=(3 * count + 20, len(spread)))
    features = target(points)
    norms = np.linalg.norm(features, axis=0)
    mixing = np.linalg.lstsq(features / norms, source(points))[0]
    return np.where(np.abs(mixing) > 1e-9 * np.abs(mixing).max(axis=0), mixing, 0) / norms[:, None]


def linear_fit(frame: Frame, rows: Increments) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A rough first look: the slopes (axes, d) of a linear drift, its root mean square (d,) and the noise (d, d)."""
    rows = rows.take(slice(None, None, -(-len(rows.dt) // 200_000)))
    root = np.sqrt(rows.dt * rows.count)[:, None]
    terms = np.column_stack([np.ones(len(root)), frame.embed(rows.start)])
    slopes = np.linalg.lstsq(terms * root, rows.velocity * root, rcond=1e-10)[0]
    fitted = terms @ slopes
    residuals = (rows.velocity - fitted) * root
    scatter = residuals.T @ residuals + (0 if rows.spread is None else rows.spread.sum(axis=0))
    return slopes[1:], np.sqrt(np.mean(fitted**2, axis=0)), scatter / rows.count.sum()


def drift_unit(frame: Frame, rows: Increments) -> np.ndarray:
    """(d,): the drift that confines this noise to this range, σ²/sd, together with any that is plain to see."""
    _, visible, noise = linear_fit(frame, rows)
    return np.hypot(np.diag(noise) / frame.scale, visible)
