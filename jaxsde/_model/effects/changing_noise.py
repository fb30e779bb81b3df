"""The effect of a noise that is stronger at some times, or on some paths, than others."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jaxsde._model.effects.component import (
    Component,
    FittedRecord,
    Rescaling,
    VolatilityPath,
    describes,
    required_gain_of,
)
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.events import filter_error_allowance
from jaxsde._model.effects.form import Form, Volatility
from jaxsde._model.effects.parameter import LINEAR, LOGARITHM, Parameter, RecordScales, Values
from jaxsde._model.effects.screening import Proposal, Screening
from jaxsde._support import validate
from jaxsde._support.arrays import is_traced, namespace
from jaxsde._support.pytrees import register_pytree

_WORTH_WEIGHING = 3.3  # standard errors by which large steps must follow large ones
_SEASON_REQUIRED_GAIN = 14.0  # for a period that was searched for, and four terms
_FIRST_REDRAWS = 0.1  # in a correlation time, as a first guess
_LEAST_SPREAD = 0.01  # that is reported, since it has a logarithm


@dataclass(frozen=True)
class ChangingNoise(Effect):
    """The noise has a stochastic volatility: σσᵀ is multiplied by a factor v(t), whose mean over the record is 1.

    log v wanders as an Ornstein-Uhlenbeck process, is drawn afresh now and then and for each path, and may follow a
    season. How much it does of each is learned.

    The effect's name is "changing_noise". A fit reports `spread`, the sd of log v over the record.

    Args:
        spread: The stationary sd of log v. None learns it.
        time: The correlation time of log v. None learns it, from four steps up.

    Raises:
        InputError: If `spread` or `time` is not a positive number.

    Example:
        >>> jaxsde.Model(effects=["changing_noise"]).effects
        (ChangingNoise(spread=None, time=None),)
    """

    spread: Any = None
    time: Any = None
    name: ClassVar[str] = "changing_noise"

    def __post_init__(self) -> None:
        """Check the parameters that are given, and store them as floats."""
        for name, value in vars(self).items():
            if value is not None and not is_traced(value):
                validate.store(self, **{name: validate.positive(f"The changing noise's {name}", value)})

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


register_pytree(ChangingNoise, "spread", "time")


@describes(ChangingNoise)
class ChangingNoiseComponent(Component[ChangingNoise]):
    """A changing noise gives the form a volatility."""

    log_odds_against = 7.0

    def parameters(self, scales: RecordScales) -> tuple[Parameter, ...]:
        """Declare the parameters of the volatility's law, and the one that is reported, which describes the record."""
        dt = scales.dt
        secondary: dict[str, Any] = {"is_reported": False, "default": 0.0}
        largest_season = np.full(4, 5.0)
        return (
            Parameter("spread", LOGARITHM, 1.0, 1.0, default=1.0),
            Parameter("stationary_sd", LOGARITHM, 0.02, 4.0, (-0.4, 1.2), off=0.0, is_reported=False),
            Parameter("time", LOGARITHM, 4 * dt, 3e6 * dt, (np.log(400 * dt), 3.0), is_reported=False),
            Parameter("redraw_rate", LOGARITHM, 3e-7 / dt, 0.1 / dt, (np.log(3e-4 / dt), 3.0), **secondary),
            Parameter(
                "season",
                LINEAR,
                -largest_season,
                largest_season,
                (0.0, 0.7),
                off=0.0,
                required_gain=_SEASON_REQUIRED_GAIN,
                **secondary,
            ),
            Parameter.constant("season_frequency", 0.0),
            Parameter.constant("center", 0.0),
            Parameter.constant("rounding_variance", scales.rounding_variance, off=0.0),
        )

    def given(self) -> dict[str, Any]:
        """Take a given spread as the stationary sd, and centre the logarithm so that the volatility has mean 1."""
        given = super().given()
        if "spread" in given:
            given["stationary_sd"] = given.pop("spread")
            given["center"] = -(given["stationary_sd"] ** 2) / 2
        return given

    def extend(self, form: Form, values: Values) -> Form:
        """Add the volatility, and the error of rounding: over steps that were rounded to 0, v would fall to nothing."""
        volatility = Volatility(
            center=values["center"],
            sd=values["stationary_sd"],
            relaxation_rate=1 / values["time"],
            redraw_rate=values["redraw_rate"],
            season=values["season"],
            season_frequency=values["season_frequency"],
        )
        # The floor so far may lack the values' further axes, so the two are transposed to line up their first.
        error_floor = namespace(form, values).maximum(form.error_floor.T, values["rounding_variance"].T).T
        return replace(form, volatility=volatility, error_floor=error_floor)

    def rescaled(self, values: Values, rescaling: Rescaling) -> Values:
        """Divide the volatility."""
        return values | {"center": values["center"] - np.log(rescaling.volatility)}

    def propose(self, screening: Screening) -> Proposal:
        """Propose it where large steps follow large ones, or come with a season."""
        z_score, log_sd, time, season_frequency = screening.clustering
        start = {"stationary_sd": log_sd, "time": time, "redraw_rate": _FIRST_REDRAWS / time, "season": np.zeros(4)}
        gain = z_score**2 / 2 if z_score > _WORTH_WEIGHING else 0.0
        if not season_frequency:
            return Proposal(gain, start, fixed={"season": np.zeros(4)})
        return Proposal(max(gain, self.log_odds_against), start, fixed={"season_frequency": season_frequency})

    def required_gain(self, values: Values, screening: Screening, num_steps: int) -> float:
        """Return the same required gain in any dimension, since one volatility serves every coordinate."""
        return required_gain_of(self.log_odds_against, 0, num_steps) + filter_error_allowance(screening, num_steps)

    def of_record(self, values: Values, sds: Values, path: VolatilityPath | None) -> dict[str, tuple[float, float]]:
        """Return the posterior of the spread, which is the sd of log v over this record."""
        assert path is not None
        spread = max(np.sqrt(np.var(path.mean) + np.mean(path.variance)), _LEAST_SPREAD)
        # Where the readings leave much of the path unknown, its sd is in part that of its law, and as uncertain.
        unknown_share = np.mean(path.variance) / spread**2
        from_law = unknown_share * (2 - unknown_share) * sds["stationary_sd"]
        from_readings = np.sqrt(2 / path.num_values) / spread
        return {"spread": (float(np.log(spread)), float(min(np.hypot(from_law, from_readings), 1.0)))}

    def details(self, values: Values, record: FittedRecord) -> Iterator[str]:
        """Give the range of the volatility, and its season if it has one."""
        low, high = np.quantile(record.volatility(), [0.05, 0.95])
        sentence = f"the level is from {low:.2g} to {high:.2g} in 90% of the record"
        if np.any(values["season"]):
            sentence += f", with a season of {2 * np.pi / values['season_frequency']:.4g} {record.time_unit}".rstrip()
        yield sentence
