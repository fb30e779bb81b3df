"""The effect of sudden moves, after which the state stays moved."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from jaxsde._model.effects.effect import Effect
from jaxsde._support.pytrees import register_pytree


@dataclass(frozen=True)
class Jumps(Effect):
    """The state jumps: dx = b(x) dt + σ dW + dJ, where J is a compound Poisson process with normal jumps.

    Under inertia it is the velocity that jumps. The priors keep jumps rarer than one in four steps, and larger than
    about twice the noise of a step: any smaller could not be told from it.

    The effect's name is "jumps". A fit reports the `rate` of jumps per unit time, and the `mean` and `sd` of their
    sizes in each coordinate. All three are always learned.

    Example:
        >>> jaxsde.Model(effects=["jumps"]).effects
        (Jumps(),)
    """

    name: ClassVar[str] = "jumps"

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        """Return the clause that describes this effect in a fit's summary.

        Args:
            values: The text of the estimates of "rate", "mean" and "sd", under those keys.
            time_unit: The name of the series' unit of time, or "" if it has none.

        Example:
            >>> jaxsde.effects.Jumps().sentence({"rate": "0.1", "mean": "0", "sd": "2"}, "s")
            'the state jumps 0.1 times per s, by a mean of 0 with sd 2'
        """
        return (
            f"the state jumps {values['rate']} times per {time_unit or 'unit of time'}, by a mean of {values['mean']} "
            f"with sd {values['sd']}"
        )


register_pytree(Jumps)
