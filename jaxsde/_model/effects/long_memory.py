"""The effect of a noise whose correlations fade as a power of the time: anomalous diffusion."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jaxsde._data.series import Series
from jaxsde._model.effects.component import Component, FittedRecord, describes
from jaxsde._model.effects.effect import Effect, per_coordinate
from jaxsde._model.effects.form import MAX_FRACTIONAL_DIM, Form
from jaxsde._model.effects.fractional import HIGHEST_HURST, LOWEST_HURST, fractional_noise
from jaxsde._model.effects.parameter import Parameter, RecordScales, Scale, Values
from jaxsde._model.effects.screening import Proposal, Screening
from jaxsde._support import validate
from jaxsde._support.arrays import is_traced
from jaxsde._support.errors import InputError
from jaxsde._support.pytrees import register_pytree

_HURST_SCALE = Scale(lambda value: value, lambda working: working, longest_move=0.2)


@dataclass(frozen=True)
class LongMemory(Effect):
    """The noise is fractional: dx = b(x) dt + σ dB, where B is fractional Brownian motion with the Hurst exponent H.

    Free motion then has a mean squared displacement of σ² Δ (t / Δ)^2H after a time t, where Δ is the record's usual
    step. So σ² is still the variance of a step over its length. H < 1/2 is subdiffusion, and H > 1/2 superdiffusion.
    The power law is followed from one step to about a thousand. The effect's name is "long_memory".

    Args:
        hurst: H, from 0.05 to 0.97: a number, or one for each coordinate. None learns it, under a uniform prior.

    Raises:
        InputError: If `hurst` is out of that range.

    Example:
        >>> jaxsde.Model(effects=[jaxsde.effects.LongMemory(hurst=0.3)]).effects
        (LongMemory(hurst=0.3),)
    """

    hurst: Any = None
    name: ClassVar[str] = "long_memory"

    def __post_init__(self) -> None:
        """Check the exponent, unless it is to be learned or is being traced."""
        if self.hurst is None or is_traced(self.hurst):
            return
        hurst = per_coordinate("The Hurst exponent", self.hurst)
        if np.min(hurst) < LOWEST_HURST or np.max(hurst) > HIGHEST_HURST:
            raise InputError(
                f"The Hurst exponent must be from {LOWEST_HURST} to {HIGHEST_HURST}, not {self.hurst!r}. It is half "
                "the anomalous exponent."
            )
        validate.store(self, hurst=hurst)

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        """Return the clause that describes this effect in a fit's summary.

        Args:
            values: The text of the estimate of "hurst", under that key.
            time_unit: The name of the series' unit of time, or "" if it has none.

        Example:
            >>> jaxsde.effects.LongMemory().sentence({"hurst": "0.3"}, "s")
            'the noise is fractional, with a Hurst exponent H of 0.3'
        """
        return f"the noise is fractional, with a Hurst exponent H of {values['hurst']}"


register_pytree(LongMemory, "hurst")


@describes(LongMemory)
class LongMemoryComponent(Component[LongMemory]):
    """Long memory passes the noise through a filter."""

    log_odds_against = 5.5

    def parameters(self, scales: RecordScales) -> tuple[Parameter, ...]:
        """Declare the Hurst exponent."""
        low, high = np.full(scales.dim, LOWEST_HURST), np.full(scales.dim, HIGHEST_HURST)
        return (Parameter("hurst", _HURST_SCALE, low, high, off=0.5),)

    def require_suitable(self, series: Series, effects: tuple[Effect, ...]) -> None:
        """Refuse more columns than the filter can bear."""
        if series.dim > MAX_FRACTIONAL_DIM:
            raise InputError(
                f"long_memory takes at most {MAX_FRACTIONAL_DIM} columns, and the data have {series.dim}: the filter "
                "would be far too slow. Fit a few columns at a time, or use memory in its place."
            )

    def extend(self, form: Form, values: Values) -> Form:
        """Make the noise fractional."""
        return replace(form, fraction=fractional_noise(values["hurst"]))

    def propose(self, screening: Screening) -> Proposal:
        """Propose it where a power law suits the correlations of the steps."""
        form, gains = screening.correlations
        hurst = np.full(screening.scales.dim, 0.5) if form.fraction is None else form.fraction.hurst
        return Proposal(gains.get("fraction", 0.0), {"hurst": hurst})

    def details(self, values: Values, record: FittedRecord) -> Iterator[str]:
        """Give the anomalous exponent."""
        exponents = ", ".join(f"{2 * hurst:.2f}" for hurst in values["hurst"])
        yield f"free motion would spread as the time to the anomalous exponent 2H = {exponents}"

    def caveats(self, record: FittedRecord, *, is_supported: bool) -> Iterator[str]:
        """Say what σ² means."""
        yield "under long memory, σ² is the variance of one step of this record over its length"
