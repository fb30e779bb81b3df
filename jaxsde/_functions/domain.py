"""Where a drift and a noise are known: the states that the system visited."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxsde._data.series import Series, survey
from jaxsde._functions.drive import Drive
from jaxsde._functions.frame import Frame, thinned
from jaxsde._functions.tables import open_bounds, widened

_WILD_SHARE = 0.002  # of the velocities, in each tail: so few may be wild, and do not count towards the range


@dataclass(frozen=True, eq=False)
class Domain:
    """The visited states, their range, and the values that the drivers had there.

    A state has s coordinates: the positions, and then the velocities if the SDE is of second order. The p drivers are
    the other arguments of the drift (see `Drive`).

    Attributes:
        states: (n, s), in time order.
        bounds: (2, s), the lowest and the highest value of each coordinate.
        periods: (s,), the period of each coordinate, or 0 if it is not an angle.
        names: The name of each coordinate.
        num_velocities: How many of the coordinates are velocities.
        drivers: (n, p), the drivers at each of the states.
        driver_bounds: (2, p), the range of each driver.
    """

    states: np.ndarray
    bounds: np.ndarray
    periods: np.ndarray
    names: tuple[str, ...]
    num_velocities: int
    drivers: np.ndarray
    driver_bounds: np.ndarray

    @classmethod
    def of(cls, series: Series, states: np.ndarray | None = None, *, outliers: bool = False) -> "Domain":
        """Return the domain of a series, without drivers.

        Args:
            series: The observations.
            states: (n, s), estimates to use in place of the observations, where those show the state only in part or
                have outliers.
            outliers: Whether the observations have outliers, so that their range is not that of the state.
        """
        if states is None:
            states = survey(series).start
        velocities = states[:, series.dim :]
        num_velocities = velocities.shape[1]
        if outliers:
            observed_bounds, estimated = series.bounds[:, :0], states
        else:
            observed_bounds, estimated = series.bounds, velocities
        bounds = np.hstack([observed_bounds, np.stack([estimated.min(axis=0), estimated.max(axis=0)])])
        names = series.names + tuple(f"{name}'" for name in series.names[:num_velocities])
        periods = np.pad(series.periods, (0, num_velocities))
        return cls(states, bounds, periods, names, num_velocities, drivers=states[:, :0], driver_bounds=bounds[:, :0])

    def with_drivers(self, drive: Drive | None, drivers: np.ndarray | None) -> "Domain":
        """Return this domain with the values (n, p) of the drivers at its states, or unchanged if there are none."""
        if drive is None or drivers is None:
            return self
        return replace(self, drivers=drivers, driver_bounds=drive.bounds(drivers))

    def points(self, max_points: int) -> np.ndarray:
        """Return at most `max_points` of the states, each followed by its drivers: (k, s + p)."""
        if not self.drivers.size:
            return thinned(self.states, max_points)
        # At even intervals they might all fall on one phase of a forcing.
        rows = np.sort(np.random.default_rng(0).permutation(len(self.states))[:max_points])
        return np.hstack([self.states[rows], self.drivers[rows]])

    @property
    def dim(self) -> int:
        """Return s, the number of coordinates of the state."""
        return len(self.names)

    @cached_property
    def frame(self) -> Frame:
        """Return the standard units of the states, with a velocity centred on 0 if its middle is within an sd of 0."""
        frame = Frame.of(self.states, self.periods)
        # Zero velocity is special however the positions are shifted, so friction is sparsest about it.
        is_velocity = np.arange(self.dim) >= self.dim - self.num_velocities
        is_near_zero = np.abs(frame.center) < frame.scale
        return replace(frame, center=np.where(is_velocity & is_near_zero, 0.0, frame.center))

    @property
    def clip_bounds(self) -> np.ndarray:
        """Return the bounds (2, s) that clip a state to the data's range. Those of an angle are infinite."""
        return open_bounds(self.bounds, self.periods)

    @property
    def clip_bounds_with_drivers(self) -> np.ndarray:
        """Return the bounds (2, s + p) that clip a state and its drivers to the data's range."""
        return np.hstack([self.clip_bounds, self.driver_bounds])

    @cached_property
    def padded_bounds(self) -> np.ndarray:
        """Return bounds (2, s) that lie a little beyond the data. Those of an angle are infinite.

        The most extreme velocities do not count, since a few wild ones would stretch the range.
        """
        bounds = self.bounds.copy()
        if self.num_velocities:
            velocities = slice(self.dim - self.num_velocities, None)
            bounds[:, velocities] = np.quantile(self.states[:, velocities], [_WILD_SHARE, 1 - _WILD_SHARE], axis=0)
        return open_bounds(widened(bounds), self.periods)

    def wrap_angles(self, states: np.ndarray) -> np.ndarray:
        """Return the states with each angle wrapped into the turn that starts at its lowest value in the data."""
        low = self.bounds[0]
        is_angle = self.periods > 0
        divisors = np.where(is_angle, self.periods, 1.0)  # a tiny stand-in would make each remainder a long division
        return np.where(is_angle, low + (states - low) % divisors, states)
