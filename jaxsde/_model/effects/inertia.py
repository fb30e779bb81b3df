"""The effect of inertia, which makes the equation one of second order."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

from jaxsde._model.effects.component import Component, describes
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.form import Form
from jaxsde._model.effects.parameter import Values
from jaxsde._support.pytrees import register_pytree


@dataclass(frozen=True)
class Inertia(Effect):
    """The state has a hidden velocity: dx = v dt and dv = b(x, v) dt + σ dW, and only x is observed.

    Every function of the state then takes positions followed by velocities, (2d,), and the drift is the acceleration.
    Since that changes what the drift means, "auto" never adds this effect. It has no parameters, and its name is
    "inertia".

    Example:
        >>> jaxsde.Model(effects=["inertia", "auto"]).effects
        (Inertia(), 'auto')
    """

    name: ClassVar[str] = "inertia"

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        """Return the clause that describes this effect in a fit's summary.

        Args:
            values: The text of each parameter's estimate, by name. This effect has no parameters.
            time_unit: The name of the series' unit of time, or "" if it has none.

        Example:
            >>> jaxsde.effects.Inertia().sentence({}, "s")
            'the drift is the acceleration, and the noise acts on the velocity'
        """
        return "the drift is the acceleration, and the noise acts on the velocity"


register_pytree(Inertia)


@describes(Inertia)
class InertiaComponent(Component[Inertia]):
    """Inertia makes the form one of second order. It is never proposed, since it changes what the drift means."""

    hides_state = True

    def extend(self, form: Form, values: Values) -> Form:
        """Give the state a velocity."""
        return replace(form, order=2)
