"""The effect of readings that take time, as a camera's do."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from jaxsde._model.effects.component import Component, FittedRecord, describes
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.form import Form
from jaxsde._model.effects.measurement_noise import OFFSETS_BLUR, MeasurementNoise
from jaxsde._model.effects.parameter import LINEAR, Parameter, RecordScales, Values
from jaxsde._model.effects.screening import Proposal, Screening
from jaxsde._support import validate
from jaxsde._support.arrays import is_traced
from jaxsde._support.errors import InputError
from jaxsde._support.pytrees import register_pytree


@dataclass(frozen=True)
class Blur(Effect):
    """Each reading is a mean of the state over an exposure: y(t) = (1/e) ∫ x(s) ds, from t - e to t.

    The exposure e is the last share of the step that ends at the reading. Across a gap or a long step, it is that share
    of the median step. The effect's name is "blur".

    Args:
        exposure: That share, from 0 to 1. None learns it, under a uniform prior.

    Raises:
        InputError: If `exposure` is not a number from 0 to 1.

    Example:
        >>> jaxsde.Model(effects=[jaxsde.effects.Blur(exposure=0.8)]).effects
        (Blur(exposure=0.8),)
    """

    exposure: Any = None
    name: ClassVar[str] = "blur"

    def __post_init__(self) -> None:
        """Check the exposure, unless it is to be learned or is being traced."""
        if self.exposure is not None and not is_traced(self.exposure):
            validate.store(self, exposure=validate.positive("exposure", self.exposure, allow_zero=True))
            if self.exposure > 1:
                raise InputError(f"exposure is a share of the step, from 0 to 1, not {self.exposure:g}. Divide by dt.")

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        """Return the clause that describes this effect in a fit's summary.

        Args:
            values: The text of the estimate of "exposure", under that key.
            time_unit: The name of the series' unit of time, or "" if it has none.

        Example:
            >>> jaxsde.effects.Blur().sentence({"exposure": "0.8"}, "s")
            'each reading is a mean over 0.8 of the step'
        """
        return f"each reading is a mean over {values['exposure']} of the step"


register_pytree(Blur, "exposure")


@describes(Blur)
class BlurComponent(Component[Blur]):
    """Blur gives each reading an exposure."""

    log_odds_against = 3.2
    hides_state = True

    def parameters(self, scales: RecordScales) -> tuple[Parameter, ...]:
        """Declare the exposure."""
        return (Parameter("exposure", LINEAR, 0.0, 1.0, off=0.0),)

    def extend(self, form: Form, values: Values) -> Form:
        """Set the exposure."""
        return replace(form, exposure=values["exposure"])

    def propose(self, screening: Screening) -> Proposal:
        """Propose it where a step tends to go on from the one before, and no further."""
        form, gains = screening.correlations
        exposure = 0.5 if form.exposure is None else form.exposure
        return Proposal(gains.get("exposure", 0.0), {"exposure": exposure})

    def caveats(self, record: FittedRecord, *, is_supported: bool) -> Iterator[str]:
        """Say that an unknown measurement noise would hide some of a learned exposure."""
        knows_noise = any(isinstance(effect, MeasurementNoise) and effect.sd is not None for effect in record.effects)
        if self.effect.exposure is None and not knows_noise:
            yield OFFSETS_BLUR
