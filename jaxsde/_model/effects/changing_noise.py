"""The effect of a noise that is stronger at some times, or on some paths, than others."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from jaxsde._model.effects.effect import Effect
from jaxsde._support.pytrees import register_pytree


@dataclass(frozen=True)
class ChangingNoise(Effect):
    """The noise has a stochastic volatility: σσᵀ is multiplied by a factor v(t), whose mean over the record is 1.

    log v wanders as an Ornstein-Uhlenbeck process, is drawn afresh now and then and for each path, and may follow a
    season. How much it does of each is learned.

    The effect's name is "changing_noise". A fit reports `spread`, the sd of log v over the record.

    Example:
        >>> jaxsde.Model(effects=["changing_noise"]).effects
        (ChangingNoise(),)
    """

    name: ClassVar[str] = "changing_noise"

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        """Return the clause that describes this effect in a fit's summary.

        Args:
            values: The text of the estimate of "spread", under that key.
            time_unit: The name of the series' unit of time, or "" if it has none.

        Example:
            >>> jaxsde.effects.ChangingNoise().sentence({"spread": "0.5"}, "s")
            'σσᵀ is multiplied by a level whose logarithm has an sd of 0.5'
        """
        return f"σσᵀ is multiplied by a level whose logarithm has an sd of {values['spread']}"


register_pytree(ChangingNoise)
