"""What the shocks were along a record, given all of it."""

from typing import NamedTuple

import numpy as np

from jaxsde._likelihood.hidden.switching import Switching, readings
from jaxsde._likelihood.hidden.system import HiddenSde
from jaxsde._likelihood.hidden.tape import Tape


class History(NamedTuple):
    """For each step, but for the last two."""

    rows: np.ndarray  # of the series, at which it ends
    times: np.ndarray  # of its middle
    level: np.ndarray  # the mean of the noise's level, which is 1 over the record
    level_doubt: np.ndarray  # the sd of its logarithm
    events: np.ndarray  # (2,), the chances of a jump and of an outlier
    errors: np.ndarray  # (d,), the reading less what was expected
    occupancy: np.ndarray  # (grid,), the share of the record at each level
    last: np.ndarray  # (grid,), the chances at its end

    @classmethod
    def of(cls, system: HiddenSde, tape: Tape) -> "History":
        assert system.shocks is not None
        seen = readings(system, tape)
        found, logarithms = Switching(seen).hindsight(system.shocks), system.shocks.log_levels(seen.time)
        level, mean, square = (
            np.sum(found.levels * own, axis=1) for own in (np.exp(logarithms), logarithms, logarithms**2)
        )
        after_outlier = (np.roll(found.events[:, 1], 1) > 0.5) & ~seen.fresh
        errors = np.where(after_outlier[:, None], seen.error[:, -1], seen.error[:, 0]) * seen.seen
        level, doubt = level / np.average(level, weights=seen.step), np.sqrt(np.maximum(square - mean**2, 0))
        return cls(
            tape.ends[tape.ends >= 0],
            seen.time,
            level,
            doubt,
            found.events,
            errors,
            found.levels.mean(axis=0),
            found.levels[-1],
        )

    def levels_at(self, times: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """`level` and `level_doubt`, over the paths that were then being recorded. Beyond the record, at its ends."""
        _, cell, counts = np.unique(np.floor(self.times / dt), return_inverse=True, return_counts=True)
        when, level, doubt = (np.bincount(cell, own) / counts for own in (self.times, self.level, self.level_doubt))
        return np.interp(times, when, level), np.interp(times, when, doubt / np.sqrt(counts))
