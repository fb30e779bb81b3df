"""The records in which a summary reports transitions between wells, and probability currents."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_SDS_IN_90_PERCENT_INTERVAL = 3.29  # the width of a normal's central 90%
_CRITICAL_Z = 2.58  # of a two-sided test at a level of 1%
# A record misses brief visits between its readings, so a very long one would always disagree a little with the model.
_TOLERATED_RATIO = 1.2


class Quantity(NamedTuple):
    """A posterior median, with its equal-tailed 90% interval.

    Attributes:
        value: The median.
        lower: The 5% quantile.
        upper: The 95% quantile.

    Example:
        With `fit` a fit of a double well:

        >>> barrier = fit.summary().transitions[0].barrier
        >>> barrier.lower <= barrier.value <= barrier.upper
        True
    """

    value: float
    lower: float
    upper: float

    @classmethod
    def of(cls, draws: np.ndarray) -> "Quantity":
        """Return the median and the 90% interval of the draws of one number.

        Args:
            draws: The draws, of any shape, such as (chain, draw).
        """
        return cls(*np.quantile(draws, [0.5, 0.05, 0.95]).tolist())


@dataclass(frozen=True)
class Transition:
    """The passage from one well to another, as `fit.summary().transitions` lists it. A well is a stable fixed point.

    Attributes:
        start: The position of the well that is left, d numbers.
        end: The position of the well that is reached, d numbers.
        probability: The posterior probability that both wells exist.
        barrier: The height of the barrier in units of the noise, as ΔU/kT is. None under inertia, if there is no
            friction at the start.
        time: The mean first passage time, in the series' unit of time. None if it is too long to simulate.
        crossings: How often the record makes this passage.
        counted_time: The record's own estimate of `time`: the total time during which `start` was the last of the two
            wells to be visited, divided by `crossings`. None if there is no crossing.
        share: The fraction of the record during which the drift has several wells. It is below 1 only if they come and
            go, under a changing drift or inputs.

    Example:
        With `fit` a fit of a double well:

        >>> there, back = fit.summary().transitions
        >>> there.start == back.end
        True
        >>> there.crossings > 0
        True
    """

    start: tuple[float, ...]
    end: tuple[float, ...]
    probability: float
    barrier: Quantity | None
    time: Quantity | None
    crossings: int
    counted_time: float | None
    share: float = 1.0

    @property
    def agrees(self) -> bool:
        """Whether `counted_time` is one that the model's `time` allows, at a level of 1%, or is within a fifth of it.

        It is also true if either time is missing.
        """
        if self.time is None or not self.counted_time or not self.time.lower > 0:
            return True
        # Both errors are of a logarithm. That of a Poisson count has a variance of 1 / count.
        posterior_sd = np.log(self.time.upper / self.time.lower) / _SDS_IN_90_PERCENT_INTERVAL
        standard_error = np.sqrt(1 / self.crossings + posterior_sd**2)
        allowed_log_ratio = max(_CRITICAL_Z * standard_error, np.log(_TOLERATED_RATIO))
        return bool(abs(np.log(self.counted_time / self.time.value)) < allowed_log_ratio)


@dataclass(frozen=True)
class Irreversibility:
    """The evidence for a stationary probability current, as `fit.summary().irreversibility` gives it.

    Attributes:
        probability: The posterior probability that there is a current: the fraction of the draws whose entropy
            production is above 0, once its upward bias is taken off.
        entropy_production: The rate of entropy production, per unit time and in units of Boltzmann's constant.
        speed: The mean speed round the circle, if the series is one angle. Otherwise None.

    Example:
        With `plane_fit` a fit of two coordinates, and `fit` one on a line, where no current can flow:

        >>> plane_fit.summary().irreversibility.entropy_production.lower >= 0
        True
        >>> fit.summary().irreversibility is None
        True
    """

    probability: float
    entropy_production: Quantity
    speed: Quantity | None = None
