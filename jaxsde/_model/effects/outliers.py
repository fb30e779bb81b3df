"""The effect of wild readings, which leave the state alone."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jaxsde._model.effects.component import Component, Rescaling, describes
from jaxsde._model.effects.effect import Effect, per_coordinate
from jaxsde._model.effects.events import WORTH_WEIGHING, filter_error_allowance, smallness_penalty
from jaxsde._model.effects.form import Form, OutlierLaw
from jaxsde._model.effects.parameter import LOGARITHM, Parameter, RecordScales, Values
from jaxsde._model.effects.screening import Proposal, Screening
from jaxsde._support import validate
from jaxsde._support.arrays import is_traced
from jaxsde._support.errors import InputError
from jaxsde._support.pytrees import register_pytree

_LARGEST = 1e12  # scale, in sds of a step


@dataclass(frozen=True)
class Outliers(Effect):
    """Some readings say nothing of the state: their errors have a wide Student's t distribution.

    The effect's name is "outliers". A fit reports the `share` of such readings.

    Args:
        share: The probability that a reading is an outlier. None learns it, up to 30%.
        scale: The scale of an outlier's error, which has 4 degrees of freedom: a number, or one for each coordinate.
            None learns it.

    Raises:
        InputError: If `share` is not between 0 and 1, or `scale` is not positive.

    Example:
        >>> jaxsde.Model(effects=["outliers"]).effects
        (Outliers(share=None, scale=None),)
    """

    share: Any = None
    scale: Any = None
    name: ClassVar[str] = "outliers"

    def __post_init__(self) -> None:
        """Check the parameters that are given, and store them as floats or tuples of floats."""
        validate.store(self, scale=per_coordinate("The outliers' scale", self.scale))
        if self.share is not None and not is_traced(self.share):
            validate.store(self, share=validate.positive("The outliers' share", self.share))
            if self.share >= 1:
                raise InputError(f"The outliers' share is a probability, below 1, not {self.share:g}.")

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


register_pytree(Outliers, "share", "scale")


def _size(values: Values, scales: RecordScales) -> float:
    """Return the scale of an outlier, in sds of a step."""
    return float(np.linalg.norm(values["scale"] / scales.step_sd))


@describes(Outliers)
class OutliersComponent(Component[Outliers]):
    """Outliers make some readings wild."""

    log_odds_against = 7.0
    hides_state = True
    event_name = "outlier"

    def parameters(self, scales: RecordScales) -> tuple[Parameter, ...]:
        """Declare the share, which is about one in a hundred, and the scale, which is about six sds of a step."""
        unit = scales.step_sd
        return (
            Parameter("share", LOGARITHM, 1e-7, 0.3, (np.log(0.011), 2.5), off=0.0),
            Parameter(
                "scale",
                LOGARITHM,
                0.1 * unit,
                _LARGEST * unit,
                (np.log(6 * unit), 3.0),
                is_reported=False,
                is_size=True,
            ),
        )

    def penalties(self, values: Values, scales: RecordScales) -> np.ndarray:
        """Keep the outliers clear of the noise."""
        return smallness_penalty(_size(values, scales))

    def extend(self, form: Form, values: Values) -> Form:
        """Add the law of the outliers."""
        return replace(form, outliers=OutlierLaw(values["share"], values["scale"]))

    def rescaled(self, values: Values, rescaling: Rescaling) -> Values:
        """Scale the outliers' size."""
        return values | {"scale": values["scale"] * np.sqrt(rescaling.size_variance_factor)}

    def propose(self, screening: Screening) -> Proposal:
        """Propose it where the next step undoes one that is too large."""
        gain, share, size = screening.undone_steps
        start = {"share": np.array(share), "scale": size * screening.scales.step_sd}
        return Proposal(gain if gain > WORTH_WEIGHING else 0.0, start)

    def required_gain(self, values: Values, screening: Screening, num_steps: int) -> float:
        """Add to the usual required gain what outliers could gain from the filter's own error."""
        allowance = filter_error_allowance(screening, num_steps, _size(values, screening.scales))
        return super().required_gain(values, screening, num_steps) + allowance
