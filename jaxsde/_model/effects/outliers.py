"""The effect of wild readings, which leave the state alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from jaxsde._model.effects.effect import Effect
from jaxsde._support.pytrees import register_pytree


@dataclass(frozen=True)
class Outliers(Effect):
    """Some readings say nothing of the state: their errors have a wide Student's t distribution.

    The effect's name is "outliers". A fit reports the `share` of such readings, which is always learned, and is under
    30%.

    Example:
        >>> jaxsde.Model(effects=["outliers"]).effects
        (Outliers(),)
    """

    name: ClassVar[str] = "outliers"

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        """Return the clause that describes this effect in a fit's summary.

        Args:
            values: The text of the estimate of "share", under that key.
            time_unit: The name of the series' unit of time, or "" if it has none.

        Example:
            >>> jaxsde.effects.Outliers().sentence({"share": "0.02"}, "s")
            'a share 0.02 of the readings are wild, and are passed over'
        """
        return f"a share {values['share']} of the readings are wild, and are passed over"


register_pytree(Outliers)
