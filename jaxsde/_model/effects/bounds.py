"""The effect of a floor or a wall that the state cannot pass."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jaxsde._data.series import Series
from jaxsde._model.effects.component import Component, FittedRecord, describes
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.events import filter_error_allowance
from jaxsde._model.effects.form import NO_WALL, Form, Walls
from jaxsde._model.effects.inertia import Inertia
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.effects.outliers import Outliers
from jaxsde._model.effects.parameter import LINEAR, Parameter, RecordScales, Values
from jaxsde._model.effects.screening import Proposal, Screening
from jaxsde._support import validate
from jaxsde._support.arrays import is_traced, namespace
from jaxsde._support.errors import InputError
from jaxsde._support.pytrees import register_pytree

_OUTWARD = {"lower": -1.0, "upper": 1.0}  # the sign of a move through each bound


def _checked_bound(side: str, value: Any) -> Any:
    """Return a bound as a float, or as a tuple with a float or None for each coordinate."""
    if value is None or is_traced(value):
        return value
    is_sequence = isinstance(value, list | tuple) or np.ndim(value) > 0
    entries = []
    for entry in value if is_sequence else [value]:
        is_absent = entry is None or (isinstance(entry, float) and _OUTWARD[side] * entry >= NO_WALL)
        number = None if is_absent else validate.finite(f"The {side} bound", entry)
        if number is not None and number.ndim:
            raise InputError(f"The {side} bound must be a number, or one for each column, not {value!r}.")
        entries.append(None if number is None else float(number))
    return tuple(entries) if is_sequence or entries == [None] else entries[0]


@dataclass(frozen=True)
class Bounds(Effect):
    """The state cannot pass a floor or a wall, as a concentration cannot fall below 0.

    At each bound either the state is reflected, or the noise dies out. The data decide which. A bound that is not given
    is looked for, and is found if the readings crowd up against it. The effect's name is "bounds". A fit reports
    `lower` and `upper` for each coordinate, which are infinite where there is none.

    Args:
        lower: The least value of the state: a number, or one for each coordinate. An infinite one says that there is no
            such bound, and so does None among several. None alone looks for one.
        upper: The greatest, likewise.

    Raises:
        InputError: If a bound is not a number.

    Example:
        >>> jaxsde.effects.Bounds(lower=0)
        Bounds(lower=0.0, upper=None)
        >>> jaxsde.effects.Bounds(lower=[0, -np.inf], upper=1)
        Bounds(lower=(0.0, None), upper=1.0)
    """

    lower: Any = None
    upper: Any = None
    name: ClassVar[str] = "bounds"

    def __post_init__(self) -> None:
        """Check the bounds that are given."""
        validate.store(self, lower=_checked_bound("lower", self.lower), upper=_checked_bound("upper", self.upper))

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        """Return the clause that describes this effect in a fit's summary.

        Args:
            values: The text of the estimates of "lower" and "upper", under those keys.
            time_unit: The name of the series' unit of time, or "" if it has none.

        Example:
            >>> jaxsde.effects.Bounds().sentence({"lower": "0", "upper": "∞"}, "s")
            'the state stays above 0, and below ∞'
        """
        return f"the state stays above {values['lower']}, and below {values['upper']}"


register_pytree(Bounds, "lower", "upper")


@describes(Bounds)
class BoundsComponent(Component[Bounds]):
    """Bounds put walls around the state.

    No score can find a wall, since the likelihood rises until the wall meets the most extreme reading. So the screens
    settle where it is, and the draws of a wall come from the law of that reading's distance from it.
    """

    log_odds_against = 8.0

    def parameters(self, scales: RecordScales) -> tuple[Parameter, ...]:
        """Declare each bound, with what `Edges` has for it."""
        parameters, zeros, ones = [], np.zeros(scales.dim), np.ones(scales.dim)
        for side, outward in _OUTWARD.items():
            none = np.full(scales.dim, outward * NO_WALL)
            parameters.append(Parameter(side, LINEAR, none, none, off=outward * NO_WALL, default=none))
            parameters.append(Parameter(f"{side}_reflects", LINEAR, ones, ones, default=ones))
            parameters.append(Parameter(f"{side}_gap", LINEAR, zeros, zeros, default=zeros))
            parameters.append(Parameter(f"{side}_power", LINEAR, ones, ones, default=ones))
        return tuple(parameters)

    def given(self) -> dict[str, Any]:
        """Return the bounds that the user fixed, with `NO_WALL` where they said that there is none."""
        given = super().given()
        for side, value in given.items():
            if isinstance(value, tuple):
                given[side] = [_OUTWARD[side] * NO_WALL if entry is None else entry for entry in value]
        return given

    def require_suitable(self, series: Series, effects: tuple[Effect, ...]) -> None:
        """Refuse bounds beside inertia, on an angle, the wrong way round, or that exact readings pass."""
        if any(isinstance(effect, Inertia) for effect in effects):
            raise InputError("bounds cannot go with inertia, since a rebound is not modelled. Leave one of them out.")
        lower, upper = self._given_positions(series.dim)
        has_errors = any(isinstance(effect, MeasurementNoise | Outliers) for effect in effects)
        for k, name in enumerate(series.names):
            least, greatest = series.bounds[:, k]
            if lower[k] >= upper[k]:
                raise InputError(
                    f"The lower bound of {name!r}, {lower[k]:g}, must be below its upper one, {upper[k]:g}."
                )
            if series.periods[k] and (lower[k] > -NO_WALL or upper[k] < NO_WALL):
                raise InputError(
                    f"{name!r} is an angle, which has no bounds. Give None for it, or do not call it periodic."
                )
            is_passed = least < lower[k] or greatest > upper[k]
            is_outside = greatest <= lower[k] or least >= upper[k]
            if is_outside or (is_passed and not has_errors):
                raise InputError(
                    f"The readings of {name!r} go from {least:g} to {greatest:g}, which passes its bounds. Correct the "
                    "bounds; or if the readings have errors, add measurement_noise to the effects."
                )

    def _given_positions(self, dim: int) -> np.ndarray:
        """Return the bounds (2, d) that the user gave, with `NO_WALL` for any other."""
        given = self.given()
        return np.array([np.broadcast_to(given.get(side, sign * NO_WALL), dim) for side, sign in _OUTWARD.items()])

    def extend(self, form: Form, values: Values) -> Form:
        """Add the walls."""

        def both(suffix: str) -> Any:
            """Return a parameter of the lower bound, and then the same of the upper."""
            pair = [values[side + suffix] for side in _OUTWARD]
            return namespace(pair).stack(pair)

        return replace(form, walls=Walls(both(""), both("_reflects"), both("_gap"), both("_power")))

    def propose(self, screening: Screening) -> Proposal:
        """Propose it where the readings crowd up against their least or their greatest value.

        Errors of measurement would blur the edge of the state. If they are plainer than it, it is the instrument's.
        """
        edges, given = screening.edges, self.given()
        gain = float(edges.gains.sum())
        is_the_instruments = screening.correlations.gains.get("error_variance", 0.0) > gain
        fixed: Values = {}
        for k, (side, outward) in enumerate(_OUTWARD.items()):
            fixed[side] = np.where(edges.gains[k] > 0, edges.positions[k], outward * NO_WALL)
            fixed[f"{side}_reflects"] = np.where(edges.noise_dies_out[k], 0.0, 1.0)
            fixed[f"{side}_gap"] = np.where((edges.gains[k] > 0) & (side not in given), edges.gaps[k], 0.0)
            fixed[f"{side}_power"] = edges.powers[k]
        return Proposal(0.0 if is_the_instruments else gain, {}, fixed)

    def required_gain(self, values: Values, screening: Screening, num_steps: int) -> float:
        """Add to the usual required gain what a wall could gain by cutting off the tails of a long step."""
        return super().required_gain(values, screening, num_steps) + filter_error_allowance(screening, num_steps)

    def reported(self, draws: Values, record: FittedRecord) -> Values:
        """Draw each bound's distance from the most extreme reading, which has a Weibull law."""
        reported = {}
        for stream, (side, outward) in enumerate(_OUTWARD.items()):
            position, gap = draws[side], draws[f"{side}_gap"]
            by_chain = [
                np.random.default_rng([stream, chain]).exponential(size=gap.shape[1:]) for chain in range(len(gap))
            ]
            distances = gap * np.stack(by_chain) ** (1 / draws[f"{side}_power"])
            drawn = position + outward * (distances - gap) if gap[..., 0].size > 1 else position
            reported[side] = np.where(np.abs(position) < NO_WALL, drawn, outward * np.inf)
        return reported

    def details(self, values: Values, record: FittedRecord) -> Iterator[str]:
        """Say what happens at each bound."""
        clauses = []
        for side in _OUTWARD:
            for position, reflects in zip(values[side], values[f"{side}_reflects"], strict=True):
                if abs(position) < NO_WALL:
                    clauses.append(
                        f"{'the state is reflected' if reflects else 'the noise dies out'} at {position:.4g}"
                    )
        yield "; ".join(clauses) or "the readings crowd up against none"


def with_bounds(effects: tuple[Any, ...], lower: float | None, upper: float | None) -> tuple[Any, ...]:
    """Return the effects, with these bounds in place of any others."""
    return (*(effect for effect in effects if not isinstance(effect, Bounds)), Bounds(lower, upper))
