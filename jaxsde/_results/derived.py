"""What a summary says of transitions and of currents."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Quantity(NamedTuple):
    """A posterior median, with its 90% interval."""

    value: float
    lower: float
    upper: float

    @classmethod
    def of(cls, draws: np.ndarray) -> "Quantity":
        return cls(*np.quantile(draws, [0.5, 0.05, 0.95]).tolist())


@dataclass(frozen=True)
class Transition:
    """From one well to another. Each is a stable fixed point."""

    start: tuple[float, ...]
    end: tuple[float, ...]
    probability: float  # that both exist
    barrier: Quantity | None  # in units of the noise, as ΔU/kT is
    time: Quantity | None  # the mean first passage time; None if it is too long to simulate
    crossings: int  # in the record
    counted_time: float | None  # the record's time since it was last at the start, over those crossings
    share: float = 1.0  # of the record, in which the drift has several wells

    @property
    def agrees(self) -> bool:
        """Whether the count is one that the mean time allows, at a level of 1%, or is within a fifth of it.

        A record misses brief visits between its readings, so a very long one would always disagree a little.
        """
        if self.time is None or not self.counted_time or not self.time.lower > 0:
            return True
        doubt = np.log(self.time.upper / self.time.lower) / 3.29
        allowed = max(2.58 * np.sqrt(1 / self.crossings + doubt**2), np.log(1.2))
        return bool(abs(np.log(self.counted_time / self.time.value)) < allowed)


@dataclass(frozen=True)
class Irreversibility:
    probability: float  # that there is a current
    entropy_production: Quantity
    speed: Quantity | None = None  # round a circle
