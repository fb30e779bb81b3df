"""The drivers: the arguments of a drift besides the state."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxsde._functions.frame import Frame
from jaxsde._support.arrays import Array, namespace


@dataclass(frozen=True, eq=False)
class Drive:
    """Which drivers a model has, and how their values follow from the time and the inputs.

    The drivers are, in order: the inputs; the time, if the drift changes; and the phase of a periodic forcing.

    Attributes:
        span: (2,), the first and last times of the record. Beyond them, the drift stays as it was at the nearer end.
        anchor: A time at which the phase is 0. It is near the middle of the record, so that the estimate of the period
            is nearly independent of that of the forcing's shape.
        frequency: The angular frequency of the forcing.
        inputs: The number of inputs.
        changing: Whether the time is a driver.
        periodic: Whether the phase is a driver.
    """

    span: Array
    anchor: Array
    frequency: Array
    inputs: int
    changing: bool
    periodic: bool

    @property
    def size(self) -> int:
        """Return the number of drivers."""
        return self.inputs + int(self.changing) + int(self.periodic)

    def __call__(self, times: Array, inputs: Array) -> Array:
        """Return the drivers (k, size) at the times (k,), where the inputs have the values (k, inputs)."""
        xp = namespace(self, times, inputs)
        clocks = []
        if self.changing:
            clocks.append(xp.clip(times, *self.span))
        if self.periodic:
            clocks.append((times - self.anchor) * self.frequency)
        return xp.concatenate([inputs, *(clock[:, None] for clock in clocks)], axis=1)

    def frame(self, drivers: np.ndarray) -> Frame:
        """Return standard units for a sample (n, size) of the drivers. The phase stays an angle in radians."""
        non_periodic = drivers[:, : self.inputs + int(self.changing)]
        center = non_periodic.mean(axis=0)
        scale = non_periodic.std(axis=0)
        periods = np.zeros(non_periodic.shape[1])
        if self.periodic:
            return Frame(np.append(center, 0.0), np.append(scale, 1.0), np.append(periods, 2 * np.pi))
        return Frame(center.astype(float), scale.astype(float), periods)

    def bounds(self, drivers: np.ndarray) -> np.ndarray:
        """Return the range (2, size) of each driver, from a sample (n, size). That of the phase is infinite."""
        bounds = [np.stack([drivers.min(axis=0), drivers.max(axis=0)])[:, : self.inputs]]
        if self.changing:
            bounds.append(self.span)
        if self.periodic:
            bounds.append(np.array([-np.inf, np.inf]))
        return np.column_stack(bounds)


jax.tree_util.register_dataclass(Drive, ["span", "anchor", "frequency"], ["inputs", "changing", "periodic"])
