"""The effect of a periodic force."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from jaxsde._model.effects.effect import Effect
from jaxsde._support import validate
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
        """Check the period, unless it is to be learned."""
        if self.period is not None:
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


register_pytree(Forcing)
