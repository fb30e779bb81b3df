"""The arguments of a drift besides the state."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxsde._functions.frame import Frame
from jaxsde._support.arrays import Array, namespace


@dataclass(frozen=True, eq=False)
class Drive:
    """The *drivers* are, in order: the inputs; the time, if the drift changes; and the phase of a forcing."""

    span: Array  # (2,), of the record; beyond it, the drift stays as it was at the nearer end
    anchor: Array  # a time near its middle at which the phase is 0, so that the period is all but free of the shape
    frequency: Array  # angular
    inputs: int
    changing: bool
    periodic: bool

    @property
    def size(self) -> int:
        return self.inputs + self.changing + self.periodic

    def __call__(self, times: Array, inputs: Array) -> Array:
        """(k, size), from (k,) and (k, inputs)."""
        xp = namespace(self, times, inputs)
        clocks = [xp.clip(times, *self.span)] * self.changing + [(times - self.anchor) * self.frequency] * self.periodic
        return xp.concatenate([inputs, *(clock[:, None] for clock in clocks)], axis=1)

    def frame(self, drivers: np.ndarray) -> Frame:
        plain = drivers[:, : self.inputs + self.changing]
        parts = plain.mean(axis=0), plain.std(axis=0), np.zeros(plain.shape[1])
        on_circle = zip(parts, (0.0, 1.0, 2 * np.pi), strict=True)
        return Frame(*(np.append(part, [phase] * self.periodic) for part, phase in on_circle))

    def bounds(self, drivers: np.ndarray) -> np.ndarray:
        """(2, size)."""
        inputs = np.stack([drivers.min(axis=0), drivers.max(axis=0)])[:, : self.inputs]
        return np.column_stack([inputs, *[self.span] * self.changing, *[[-np.inf, np.inf]] * self.periodic])


jax.tree_util.register_dataclass(Drive, ["span", "anchor", "frequency"], ["inputs", "changing", "periodic"])
