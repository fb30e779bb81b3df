"""The effect of sudden moves, after which the state stays moved."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jaxsde._model.effects.component import Component, Rescaling, describes
from jaxsde._model.effects.effect import Effect, per_coordinate
from jaxsde._model.effects.events import WORTH_WEIGHING, filter_error_allowance, smallness_penalty
from jaxsde._model.effects.form import Form, JumpProcess
from jaxsde._model.effects.parameter import LINEAR, LOGARITHM, Parameter, RecordScales, Values
from jaxsde._model.effects.screening import Proposal, Screening
from jaxsde._support import validate
from jaxsde._support.arrays import is_traced
from jaxsde._support.errors import InputError
from jaxsde._support.pytrees import register_pytree

_LARGEST = 1e10  # jump, in sds of a step


@dataclass(frozen=True)
class Jumps(Effect):
    """The state jumps: dx = b(x) dt + σ dW + dJ, where J is a compound Poisson process with normal jumps.

    Under inertia it is the velocity that jumps. The priors keep jumps rarer than one in four steps, and larger than
    about twice the noise of a step: any smaller could not be told from it.

    The effect's name is "jumps". A fit reports the `rate` of jumps per unit time, and the `mean` and `sd` of their
    sizes in each coordinate.

    Args:
        rate: The number of jumps per unit time. None learns it, as it does the others.
        mean: The mean of a jump: a number, or one for each coordinate.
        sd: The standard deviation of a jump, likewise.

    Raises:
        InputError: If `rate` or `sd` is not positive, or `mean` is not finite.

    Example:
        >>> jaxsde.Model(effects=["jumps"]).effects
        (Jumps(rate=None, mean=None, sd=None),)
    """

    rate: Any = None
    mean: Any = None
    sd: Any = None
    name: ClassVar[str] = "jumps"

    def __post_init__(self) -> None:
        """Check the parameters that are given, and store them as floats or tuples of floats."""
        validate.store(self, sd=per_coordinate("The jumps' sd", self.sd))
        if self.rate is not None and not is_traced(self.rate):
            validate.store(self, rate=validate.positive("The jumps' rate", self.rate))
        if self.mean is not None and not is_traced(self.mean):
            is_nested = isinstance(self.mean, list | tuple) and any(np.ndim(entry) for entry in self.mean)
            mean = np.asarray(np.nan if is_nested else self.mean)
            if mean.ndim > 1 or mean.dtype.kind not in "iuf" or not np.isfinite(mean).all():
                raise InputError(f"The jumps' mean must be a finite number, or one a column, not {self.mean!r}.")
            validate.store(self, mean=tuple(map(float, mean)) if mean.ndim else float(mean))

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


register_pytree(Jumps, "rate", "mean", "sd")


def _visible_jump(scales: RecordScales) -> np.ndarray:
    """Return the jump (d,) that moves the next reading by one sd of a step."""
    if scales.order == 1:
        return scales.step_sd
    return np.sqrt(3) * scales.step_sd / scales.dt  # a jump in the velocity has only the rest of its step to show


def _size(values: Values, scales: RecordScales) -> float:
    """Return the root mean square of a jump, in sds of a step."""
    return float(np.linalg.norm(np.hypot(values["mean"], values["sd"]) / _visible_jump(scales)))


@describes(Jumps)
class JumpsComponent(Component[Jumps]):
    """Jumps add a compound Poisson process to the state."""

    log_odds_against = 7.0
    event_name = "jump"

    def parameters(self, scales: RecordScales) -> tuple[Parameter, ...]:
        """Declare the rate, of about one in a hundred steps, and the sizes, of about five sds of a step."""
        unit = _visible_jump(scales)
        rate_prior = (np.log(0.011 / scales.dt), 2.5)
        return (
            Parameter("rate", LOGARITHM, 1e-7 / scales.dt, 0.25 / scales.dt, rate_prior, off=0.0),
            Parameter("mean", LINEAR, -_LARGEST * unit, _LARGEST * unit, unit=unit, is_size=True),
            Parameter("sd", LOGARITHM, 0.1 * unit, _LARGEST * unit, (np.log(5 * unit), 1.5), is_size=True),
        )

    def penalties(self, values: Values, scales: RecordScales) -> np.ndarray:
        """Keep the jumps clear of the noise, and give their mean a prior with heavy tails about 0."""
        of_mean = np.arcsinh(values["mean"] / _visible_jump(scales)) / 2
        return np.append(smallness_penalty(_size(values, scales)), of_mean)

    def extend(self, form: Form, values: Values) -> Form:
        """Add the jumps."""
        return replace(form, jumps=JumpProcess(values["rate"], values["mean"], values["sd"]))

    def rescaled(self, values: Values, rescaling: Rescaling) -> Values:
        """Scale the sizes."""
        factor = np.sqrt(rescaling.size_variance_factor)
        return values | {"mean": values["mean"] * factor, "sd": values["sd"] * factor}

    def propose(self, screening: Screening) -> Proposal:
        """Propose it where the readings stay moved after steps that are too large."""
        gain, share, size = screening.lasting_steps
        scales = screening.scales
        start = {"rate": share / scales.dt, "mean": np.zeros(scales.dim), "sd": size * _visible_jump(scales)}
        return Proposal(gain if gain > WORTH_WEIGHING else 0.0, start)

    def required_gain(self, values: Values, screening: Screening, num_steps: int) -> float:
        """Add to the usual required gain what jumps could gain from the filter's own error."""
        allowance = filter_error_allowance(screening, num_steps, _size(values, screening.scales))
        return super().required_gain(values, screening, num_steps) + allowance
