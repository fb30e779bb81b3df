"""The effect of a drift that is not the same all along the record."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from jaxsde._model.effects.effect import Effect
from jaxsde._support.pytrees import register_pytree


@dataclass(frozen=True)
class ChangingDrift(Effect):
    """The drift b(x, t) changes with the time t, slowly or at a break.

    The change has the drift's adaptive prior, so this effect needs the default model. It has no parameters, and its
    name is "changing_drift". `Fit.drift` takes a `time` at which to evaluate the drift.

    Example:
        >>> import dataclasses
        >>> dataclasses.replace(jaxsde.Model.default(), effects=["changing_drift", "auto"]).effects
        (ChangingDrift(), 'auto')
    """

    name: ClassVar[str] = "changing_drift"

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        """Return the clause that describes this effect in a fit's summary.

        Args:
            values: The text of each parameter's estimate, by name. This effect has no parameters.
            time_unit: The name of the series' unit of time, or "" if it has none.

        Example:
            >>> jaxsde.effects.ChangingDrift().sentence({}, "s")
            'the drift moves along the record'
        """
        return "the drift moves along the record"


register_pytree(ChangingDrift)
