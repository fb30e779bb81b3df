"""The declaration of an effect's parameter: its name, its range and its prior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsde._support.arrays import Array, namespace

Values = dict[str, Array]  # the values of one effect's parameters, by name
EffectValues = dict[str, Values]  # those of several effects, by the effect's name


class Scale(NamedTuple):
    """A *working scale*, on which a parameter's likelihood is nearly normal and its prior is stated.

    Attributes:
        to_working: The function from the parameter to its working value.
        from_working: Its inverse, which can be traced.
        longest_move: The most that one step of an optimiser may change the working value.
    """

    to_working: Callable[[np.ndarray], np.ndarray]
    from_working: Callable[[Array], Array]
    longest_move: float = np.inf


LINEAR = Scale(lambda value: value, lambda working: working)
SQUARE = Scale(np.square, lambda working: namespace(working).sqrt(working))
LOGARITHM = Scale(np.log, lambda working: namespace(working).exp(working), longest_move=1.5)
RECIPROCAL = Scale(lambda value: 1 / value, lambda working: 1 / working, longest_move=0.25)


class Parameter(NamedTuple):
    """One named parameter of an effect, which is a number or an array.

    Attributes:
        name: What it is called among the effect's values.
        scale: Its working scale.
        low: Its least value. This has the parameter's shape.
        high: Its greatest value. Where that equals `low`, the parameter is a constant.
        prior: The mean and the sd of a normal prior on the working scale, cut to that range. None is a uniform one.
        unit: A typical size of the working value, which sets the step of a numerical derivative.
        off: The value that switches the effect off, or None if this parameter has no part in that.
        default: The value that `log_likelihood` takes if the user gives none. None requires one.
        is_reported: Whether `Fit.effects` shows it.
        is_size: Whether it is the size of an error, a force or an event, which may then go in proportion with σ.
        required_gain: If this is positive, the parameter is switched off unless it adds so much log-likelihood.
    """

    name: str
    scale: Scale
    low: Any
    high: Any
    prior: tuple[Any, Any] | None = None
    unit: Any = 1.0
    off: float | None = None
    default: Any = None
    is_reported: bool = True
    is_size: bool = False
    required_gain: float = 0.0

    @classmethod
    def constant(cls, name: str, value: Any, *, off: float | None = None) -> "Parameter":
        """Return a number that the model needs, and that is neither learned nor shown."""
        return cls(name, LINEAR, value, value, off=off, default=np.zeros(np.shape(value)), is_reported=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the parameter's value."""
        return np.shape(self.low)


class RecordScales(NamedTuple):
    """The sizes of things in a record, in which the priors of the effects' parameters are stated.

    Attributes:
        dt: The median step.
        duration: The total length of the steps.
        span: The time from the earliest reading to the latest.
        order: 1, or 2 if the drift and the noise act on a hidden velocity.
        state_variance: (d,), the variance of the readings.
        step_sd: (d,), the sd of a typical reading about its prediction.
        rounding_variance: (d,), the variance that rounding adds to a reading.
    """

    dt: float
    duration: float
    span: float
    order: int
    state_variance: np.ndarray
    step_sd: np.ndarray
    rounding_variance: np.ndarray

    @classmethod
    def nominal(cls, dim: int) -> "RecordScales":
        """Return the scales of no record in particular, for when only the names and shapes of parameters matter."""
        return cls(1.0, 100.0, 100.0, 1, np.ones(dim), np.ones(dim), np.zeros(dim))

    @property
    def dim(self) -> int:
        """The number d of coordinates that are read."""
        return len(self.step_sd)
