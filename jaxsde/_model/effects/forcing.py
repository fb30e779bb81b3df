"""The effect of a periodic force."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jaxsde._model.effects.component import Component, FittedRecord, describes
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.form import Form
from jaxsde._model.effects.parameter import LOGARITHM, Parameter, RecordScales, Values
from jaxsde._model.effects.screening import Proposal, Screening
from jaxsde._support import validate
from jaxsde._support.arrays import is_traced
from jaxsde._support.pytrees import register_pytree


@dataclass(frozen=True)
class Forcing(Effect):
    """The drift is periodic in time: b(x, t + period) = b(x, t).

    Its shape has the drift's adaptive prior, so this effect needs the default model. The effect's name is "forcing". A
    fit reports the `period`, and the `amplitude`, which is half the range of the force over a period.

    Args:
        period: The period, in the series' unit of time. None learns it, between two and a half steps and a third of
            the record.

    Raises:
        InputError: If `period` is not a positive number.

    Example:
        >>> import dataclasses
        >>> dataclasses.replace(jaxsde.Model.default(), effects=[jaxsde.effects.Forcing(period=24)]).effects
        (Forcing(period=24.0),)
    """

    period: Any = None
    name: ClassVar[str] = "forcing"

    def __post_init__(self) -> None:
        """Check the period, unless it is to be learned or is being traced."""
        if self.period is not None and not is_traced(self.period):
            validate.store(self, period=validate.positive("The forcing's period", self.period))

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        """Return the clause that describes this effect in a fit's summary.

        Args:
            values: The text of the estimates of "amplitude" and "period", under those keys.
            time_unit: The name of the series' unit of time, or "" if it has none.

        Example:
            >>> jaxsde.effects.Forcing().sentence({"amplitude": "2", "period": "24"}, "h")
            'the drift swings by 2 either way, every 24 h'
        """
        return f"the drift swings by {values['amplitude']} either way, every {values['period']} {time_unit}".rstrip()


register_pytree(Forcing, "period")


@describes(Forcing)
class ForcingComponent(Component[Forcing]):
    """A forcing makes the phase of a period an argument of the drift."""

    def parameters(self, scales: RecordScales) -> tuple[Parameter, ...]:
        """Declare the period. Over a long record, a tiny change of it moves the phase a long way."""
        return (Parameter("period", LOGARITHM, scales.dt, scales.span, unit=scales.dt / scales.span),)

    def extend(self, form: Form, values: Values) -> Form:
        """Set the frequency of the phase."""
        return replace(form, frequency=2 * np.pi / values["period"])

    def propose(self, screening: Screening) -> Proposal:
        """Propose it where the steps have a spectral line."""
        cycle = screening.periodic
        if cycle is None:
            return Proposal(0.0, {})
        period = 2 * np.pi / cycle.frequency
        if cycle.is_period_known:
            return Proposal(cycle.gain, {}, fixed={"period": period}, signal=cycle)
        # The likelihood has a peak for every whole number of cycles in the record. The period stays on this one.
        factor = np.exp(period / screening.scales.span / 2)
        limits = {"period": (period / factor, period * factor)}
        return Proposal(cycle.gain, {"period": period}, limits=limits, signal=cycle)

    def required_gain(self, values: Values, screening: Screening, num_steps: int) -> float:
        """Add to the usual required gain those of the harmonics, and of the search for the period."""
        return screening.required_gain_of(screening.periodic, num_steps) + super().required_gain(
            values, screening, num_steps
        )

    def reported(self, draws: Values, record: FittedRecord) -> Values:
        """Add the amplitude."""
        return draws | {"amplitude": np.ptp(record.periodic_drift(), axis=2) / 2}

    def caveats(self, record: FittedRecord, *, is_supported: bool) -> Iterator[str]:
        """Say that the period of a forcing that is not there means nothing."""
        for caveat in super().caveats(record, is_supported=is_supported):
            yield caveat if self.effect.period else f"{caveat}; its period is only the best of many that were tried"
