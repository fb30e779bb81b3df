"""The effect of a hidden force that is correlated in time: a coloured noise."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jaxsde._model.effects.component import Component, Rescaling, describes
from jaxsde._model.effects.effect import Effect, per_coordinate
from jaxsde._model.effects.form import SHORTEST_FORCE, Form, HiddenForce
from jaxsde._model.effects.parameter import LOGARITHM, SQUARE, Parameter, RecordScales, Values
from jaxsde._model.effects.screening import Proposal, Screening
from jaxsde._support import validate
from jaxsde._support.pytrees import register_pytree

_TYPICAL_MOVE = 0.3  # by a hidden force over one step, in sds of a step


@dataclass(frozen=True)
class Memory(Effect):
    """A hidden force η acts on the state: dx = (b(x) + η) dt + σ dW.

    Each coordinate of η is an Ornstein-Uhlenbeck process, with the autocovariance sd² exp(-|lag| / time). A force whose
    `time` is far below the step looks like white noise, which adds 2 sd² time to σ². The effect's name is "memory".

    Args:
        time: The correlation time of η: a number, or one for each coordinate. None learns it, under a prior that is
            uniform in its logarithm from half a step to the length of the record.
        sd: The standard deviation of η, in the drift's unit: a number, or one for each coordinate. None learns it,
            under a prior that is uniform in its square.

    Raises:
        InputError: If `time` is not positive, or `sd` is negative.

    Example:
        >>> jaxsde.effects.Memory(time=0.3)
        Memory(time=0.3, sd=None)
        >>> jaxsde.effects.Memory(time=[0.3, 1], sd=2)
        Memory(time=(0.3, 1.0), sd=2.0)
    """

    time: Any = None
    sd: Any = None
    name: ClassVar[str] = "memory"

    def __post_init__(self) -> None:
        """Check the parameters that are given, and store them as floats or tuples of floats."""
        time = per_coordinate("The memory's time", self.time)
        sd = per_coordinate("The memory's sd", self.sd, allow_zero=True)
        validate.store(self, time=time, sd=sd)

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        """Return the clause that describes this effect in a fit's summary.

        Args:
            values: The text of the estimates of "time" and "sd", under those keys.
            time_unit: The name of the series' unit of time, or "" if it has none.

        Example:
            >>> jaxsde.effects.Memory().sentence({"time": "0.3", "sd": "2"}, "s")
            'a hidden force of sd 2 lasts for 0.3 s'
        """
        return f"a hidden force of sd {values['sd']} lasts for {values['time']} {time_unit}".rstrip()


register_pytree(Memory, "time", "sd")


@describes(Memory)
class MemoryComponent(Component[Memory]):
    """Memory gives the state a hidden force."""

    log_odds_against = 6.0
    hides_state = True

    def parameters(self, scales: RecordScales) -> tuple[Parameter, ...]:
        """Declare the force's time and sd. The strongest force would carry the state across the data in one step."""
        shortest = np.full(scales.dim, SHORTEST_FORCE * scales.dt)
        longest = np.full(scales.dim, max(scales.duration, 2 * scales.dt))
        force_per_move = scales.dt**-scales.order
        strongest = 2 * np.sqrt(scales.state_variance) * force_per_move
        typical_variance = (_TYPICAL_MOVE * scales.step_sd * force_per_move) ** 2
        return (
            Parameter("time", LOGARITHM, shortest, longest),
            Parameter("sd", SQUARE, np.zeros(scales.dim), strongest, unit=typical_variance, off=0.0, is_size=True),
        )

    def extend(self, form: Form, values: Values) -> Form:
        """Add the hidden force."""
        return replace(form, force=HiddenForce(rate=1 / values["time"], variance=values["sd"] ** 2))

    def rescaled(self, values: Values, rescaling: Rescaling) -> Values:
        """Scale the force's variance, which the volatility multiplies too."""
        return values | {"sd": values["sd"] * np.sqrt(rescaling.force_variance_factor)}

    def propose(self, screening: Screening) -> Proposal:
        """Propose it where the steps are correlated beyond their neighbours."""
        form, gains = screening.correlations
        if form.force is None:
            return Proposal(0.0, {})
        return Proposal(gains.get("force", 0.0), {"time": 1 / form.force.rate, "sd": np.sqrt(form.force.variance)})
