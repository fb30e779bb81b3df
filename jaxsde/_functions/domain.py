"""Where a drift and a noise are known: the states that the system visited."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxsde._data.series import Series, survey
from jaxsde._functions.drive import Drive
from jaxsde._functions.frame import Frame, thinned
from jaxsde._functions.tables import open_bounds, widened

_WILD = 0.002


@dataclass(frozen=True, eq=False)
class Domain:
    """Under inertia, the velocities follow the positions."""

    states: np.ndarray  # (n, s), in time order
    bounds: np.ndarray  # (2, s)
    periods: np.ndarray  # (s,)
    names: tuple[str, ...]
    velocities: int  # how many of the coordinates are
    drivers: np.ndarray  # (n, p), beside the states
    driver_bounds: np.ndarray  # (2, p)

    @classmethod
    def of(cls, series: Series, states: np.ndarray | None = None, *, outliers: bool = False) -> "Domain":
        """`states` stand in for the series' own, where it only shows them in part, or where it has `outliers`."""
        states = survey(series).start if states is None else states
        velocities = states[:, series.dim :]
        unread = states if outliers else velocities
        bounds = np.hstack(
            [series.bounds[:, : 0 if outliers else None], np.stack([unread.min(axis=0), unread.max(axis=0)])]
        )
        names = series.names + tuple(f"{name}'" for name in series.names[: velocities.shape[1]])
        periods = np.pad(series.periods, (0, velocities.shape[1]))
        return cls(states, bounds, periods, names, velocities.shape[1], states[:, :0], bounds[:, :0])

    def driven(self, drive: Drive | None, drivers: np.ndarray | None) -> "Domain":
        if drive is None or drivers is None:
            return self
        return replace(self, drivers=drivers, driver_bounds=drive.bounds(drivers))

    def points(self, most: int) -> np.ndarray:
        """Some of the states, each followed by its drivers."""
        if not self.drivers.size:
            return thinned(self.states, most)
        # At even intervals they might all fall on one phase.
        chosen = np.sort(np.random.default_rng(0).permutation(len(self.states))[:most])
        return np.hstack([self.states[chosen], self.drivers[chosen]])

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

    @property
    def inside_with_drivers(self) -> np.ndarray:
        return np.hstack([self.inside, self.driver_bounds])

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
