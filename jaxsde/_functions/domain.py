"""Where a drift and a noise are known: the states that the system visited."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxsde._data.series import Series, increments
from jaxsde._functions.frame import Frame
from jaxsde._functions.tables import open_bounds, widened

_WILD = 0.002


@dataclass(frozen=True, eq=False)
class Domain:
    """Under inertia, the velocities follow the positions."""

    states: np.ndarray  # (n, s), in time order
    bounds: np.ndarray  # (2, s)
    periods: np.ndarray  # (s,)
    names: tuple[str, ...]
    velocities: int = 0  # how many of the coordinates are

    @classmethod
    def of(cls, series: Series, states: np.ndarray | None = None) -> "Domain":
        """`states` stand in for the series' own, where it only shows them in part."""
        states = increments(series).start if states is None else states
        velocities = states[:, series.dim :]
        bounds = np.hstack([series.bounds, np.stack([velocities.min(axis=0), velocities.max(axis=0)])])
        names = series.names + tuple(f"{name}'" for name in series.names[: velocities.shape[1]])
        return cls(states, bounds, np.pad(series.periods, (0, velocities.shape[1])), names, velocities.shape[1])

    @property
    def dim(self) -> int:
        return len(self.names)

    @cached_property
    def frame(self) -> Frame:
        frame = Frame.of(self.states, self.periods)
        # Rest is special however the positions are shifted, so friction is sparsest about it.
        at_rest = (np.arange(self.dim) >= self.dim - self.velocities) & (np.abs(frame.center) < frame.scale)
        return replace(frame, center=np.where(at_rest, 0.0, frame.center))

    @property
    def inside(self) -> np.ndarray:
        return open_bounds(self.bounds, self.periods)

    @cached_property
    def reach(self) -> np.ndarray:
        """A little beyond the data. A few wild velocities do not count, since the drift out there would rule them."""
        bounds, first = self.bounds.copy(), self.dim - self.velocities
        if self.velocities:
            bounds[:, first:] = np.quantile(self.states[:, first:], [_WILD, 1 - _WILD], axis=0)
        return open_bounds(widened(bounds), self.periods)

    def folded(self, states: np.ndarray) -> np.ndarray:
        """With each angle in the turn that starts at the lowest seen."""
        low = self.bounds[0]
        return np.where(self.periods > 0, low + (states - low) % np.maximum(self.periods, 1e-300), states)
