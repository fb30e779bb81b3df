"""The effect of errors of measurement."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jaxsde._data.series import MAX_DIM
from jaxsde._model.effects.component import Component, FittedRecord, Rescaling, describes
from jaxsde._model.effects.effect import Effect, per_coordinate
from jaxsde._model.effects.form import Form
from jaxsde._model.effects.parameter import SQUARE, Parameter, RecordScales, Values
from jaxsde._model.effects.screening import Proposal, Screening
from jaxsde._support import validate
from jaxsde._support.arrays import is_traced
from jaxsde._support.pytrees import register_pytree

OFFSETS_BLUR = (
    "measurement noise and blur offset each other, and the data show little more than what is left of the two; "
    "if you know the exposure, give it"
)
_LEAST_FIRST_SD = 0.1  # in sds of a step: at 0, the law of the errors would have no say in the likelihood


@dataclass(frozen=True, eq=False)
class MeasurementNoise(Effect):
    """Each reading has an error: y = x + ε, with ε ~ N(0, sd²) independent between readings and coordinates.

    Rounding counts as such an error. The effect's name is "measurement_noise".

    Args:
        sd: The standard deviation of ε. It is a number, one for each coordinate, or error bars: an array in the shape
            of the data, (n,) or (n, d), or a list of them for many paths. None learns it, under a prior that is
            uniform in sd², from the variance of any rounding up to that of the readings.

    Raises:
        InputError: If `sd` is negative or infinite, or has more than two axes.

    Example:
        >>> jaxsde.effects.MeasurementNoise(sd=0.2)
        MeasurementNoise(sd=0.2)
        >>> jaxsde.effects.MeasurementNoise(sd=np.full(1601, 0.2)).sd.shape
        (1601, 1)
    """

    sd: Any = None
    name: ClassVar[str] = "measurement_noise"

    def __post_init__(self) -> None:
        """Check `sd`, and store error bars as one array over all the paths."""
        if self.sd is None or is_traced(self.sd):
            return
        is_list_of_paths = isinstance(self.sd, list | tuple) and len(self.sd) > 0 and np.ndim(self.sd[0]) > 0
        if is_list_of_paths:
            validate.store(self, sd=np.concatenate([validate.error_bars(path_bars) for path_bars in self.sd]))
        elif np.ndim(self.sd) > 1 or np.size(self.sd) > MAX_DIM:  # too many numbers to be one for each coordinate
            validate.store(self, sd=validate.error_bars(self.sd))
        else:
            validate.store(self, sd=per_coordinate("The measurement noise's sd", self.sd, allow_zero=True))

    def __eq__(self, other: object) -> bool:
        """Return whether `other` is a measurement noise with the same sd, or the same error bars."""
        return isinstance(other, MeasurementNoise) and self._hashable_sd == other._hashable_sd

    def __hash__(self) -> int:
        """Return a hash that agrees with `__eq__`."""
        return hash(self._hashable_sd)

    @property
    def _hashable_sd(self) -> Any:
        """`sd` in a form that can be hashed and compared, which an array cannot."""
        return self.sd.tobytes() if isinstance(self.sd, np.ndarray) else self.sd

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        """Return the clause that describes this effect in a fit's summary.

        Args:
            values: The text of the estimate of "sd", under that key.
            time_unit: The name of the series' unit of time, or "" if it has none.

        Example:
            >>> jaxsde.effects.MeasurementNoise().sentence({"sd": "0.2"}, "s")
            'each reading is off by an error of sd 0.2'
        """
        return f"each reading is off by an error of sd {values['sd']}"


register_pytree(MeasurementNoise, "sd")


@describes(MeasurementNoise)
class MeasurementNoiseComponent(Component[MeasurementNoise]):
    """Measurement noise gives each reading an error."""

    log_odds_against = 3.2
    hides_state = True

    def parameters(self, scales: RecordScales) -> tuple[Parameter, ...]:
        """Declare the sd, and the part of its square that rounding accounts for."""
        rounding = scales.rounding_variance if self.effect.sd is None else np.zeros(scales.dim)
        return (
            Parameter(
                "sd",
                SQUARE,
                np.sqrt(rounding),
                np.sqrt(scales.state_variance),
                unit=scales.step_sd**2,
                off=0.0,
                is_size=True,
            ),
            Parameter.constant("rounding_variance", rounding, off=0.0),
        )

    def extend(self, form: Form, values: Values) -> Form:
        """Set the variance of a reading's error."""
        return replace(form, error_variance=values["sd"] ** 2, error_floor=values["rounding_variance"])

    def rescaled(self, values: Values, rescaling: Rescaling) -> Values:
        """Scale all of the variance but that of rounding."""
        rounding = values["rounding_variance"]
        beyond_rounding = np.maximum(values["sd"] ** 2 - rounding, 0)
        return values | {"sd": np.sqrt(rounding + beyond_rounding * rescaling.size_variance_factor)}

    def propose(self, screening: Screening) -> Proposal:
        """Propose it where a step tends to undo the one before."""
        form, gains = screening.correlations
        sd = np.maximum(np.sqrt(form.error_variance), _LEAST_FIRST_SD * screening.scales.step_sd)
        return Proposal(gains.get("error_variance", 0.0), {"sd": sd})

    def reported(self, draws: Values, record: FittedRecord) -> Values:
        """Include any error bars in the sd, by their root mean square."""
        if record.error_bar_variance is None:
            return draws
        return {"sd": np.sqrt(draws["sd"] ** 2 + record.error_bar_variance)}

    def caveats(self, record: FittedRecord, *, is_supported: bool) -> Iterator[str]:
        """Say what the sd means beside error bars, and that an unknown blur would hide some of it."""
        if record.error_bar_variance is not None:
            yield "the sd is the root mean square of the error bars"
        if self.effect.sd is None and not any(effect.name == "blur" for effect in record.effects):
            yield OFFSETS_BLUR


def uses_error_bars(effects: tuple[Any, ...]) -> bool:
    """Return whether a series' error bars count under these effects."""
    return any(isinstance(effect, MeasurementNoise) for effect in effects)


def with_only_error_bars(effects: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return the effects of a series with error bars, which are all its measurement noise unless an sd is given."""
    others = tuple(effect for effect in effects if effect != MeasurementNoise())
    return others if uses_error_bars(others) else (*others, MeasurementNoise(0.0))


def with_error_bars(effects: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return the effects with measurement noise among them, without which a series' error bars are not used."""
    return effects if uses_error_bars(effects) else (*effects, MeasurementNoise())
