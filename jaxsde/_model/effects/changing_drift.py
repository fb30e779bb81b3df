"""The effect of a drift that is not the same all along the record."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

from jaxsde._model.effects.component import Component, describes
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.form import Form
from jaxsde._model.effects.parameter import Values
from jaxsde._model.effects.screening import Proposal, Screening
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


@describes(ChangingDrift)
class ChangingDriftComponent(Component[ChangingDrift]):
    """A changing drift makes the time an argument of the drift."""

    def extend(self, form: Form, values: Values) -> Form:
        """Let the drift take the time."""
        return replace(form, changing=True)

    def propose(self, screening: Screening) -> Proposal:
        """Propose it where the steps have a trend or a break."""
        if screening.slow is None:
            return Proposal(0.0, {})
        return Proposal(screening.slow.gain, {}, signal=screening.slow)

    def required_gain(self, values: Values, screening: Screening, num_steps: int) -> float:
        """Add to the usual required gain those of the terms that the change takes."""
        return screening.required_gain_of(screening.slow, num_steps) + super().required_gain(
            values, screening, num_steps
        )
