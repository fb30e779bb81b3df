"""The effect of a hidden Markov chain that switches the drift, the noise's level, or the level that is read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jaxsde._data.series import Series
from jaxsde._model.effects.component import Component, FittedRecord, describes, required_gain_of
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.form import MAX_REGIMES, MIN_REGIMES, Form, Switching
from jaxsde._model.effects.inertia import Inertia
from jaxsde._model.effects.parameter import LINEAR, LOGARITHM, Parameter, RecordScales, Values
from jaxsde._model.effects.screening import Proposal, RegimeGuess, Screening
from jaxsde._support import validate
from jaxsde._support.arrays import Array, is_traced, namespace
from jaxsde._support.errors import InputError
from jaxsde._support.pytrees import register_pytree

_ODDS_AGAINST = 3.0
# The log-likelihood that each rate, and each other number by which the regimes differ, must add. They are taken at
# their best values, so this stands for the share of its prior that each leaves behind.
_ODDS_PER_RATE, ODDS_PER_DIFFERENCE = 1.5, 3.0
_LARGEST = 1e6  # difference between regimes, in sds of a step
_LARGEST_NOISE_FACTOR = 1e5
# The prior sd of the mean over the regimes of what they add, in its units. That mean belongs to b, x or σ.
_CENTRING_SD = 1e-3
_LEAST_STEPS_EACH = 25
NO_REGIMES_WITH_INERTIA = "regimes cannot go with inertia. Leave one out, or look for regimes in the velocities."


def _as_tuples(name: str, value: Any, allowed_axes: tuple[int, ...], *, positive: bool = False) -> Any:
    """Return an array that the user gave as nested tuples. None and a traced value pass unchecked."""
    if value is None or is_traced(value):
        return value
    array = validate.finite(f"The regimes' {name}", value)
    if array.ndim not in allowed_axes or not array.size or (positive and not (array > 0).all()):
        wanted = "a positive number" if positive else "a row"
        raise InputError(f"The regimes' {name} must have {wanted} for each regime, and not be {value!r}.")
    return tuple(map(tuple, array.tolist())) if array.ndim == 2 else tuple(array.tolist())


@dataclass(frozen=True)
class Regimes(Effect):
    """The system switches between K hidden regimes, as an ion channel opens and closes.

    In regime k, dx = (b(x) + drift[k]) dt + √noise[k] σ dW, and what is read is x + offset[k]. The regime is a Markov
    chain in continuous time. The data decide which of the three differ between regimes.

    The effect's name is "regimes". A fit orders the regimes by the level of the first column, or from the quietest if
    only their noise differs. It reports the matrix of `rates`, whose rows sum to 0; each regime's mean `dwell` time;
    its `level`, which is the mean of the record once it has settled there; and `drift`, `offset` and `noise`.
    `Fit.regimes` gives the regime at each row.

    Args:
        count: The number K of regimes, from 2 to 6. None lets the data choose it.
        rates: (K, K), the rate of switching from the row's regime to the column's. The diagonal is ignored. None learns
            them, as it does the others. A likelihood needs them. Given alone, they are in the order of a fit.
        drift: (K, d), or (K,) when d = 1: what each regime adds to the drift. In a likelihood, None is 0.
        offset: Likewise, what each adds to the reading.
        noise: (K,), the factor that each puts on σσᵀ. In a likelihood, None is 1.

    Raises:
        InputError: If `count` is out of range, the arguments disagree on it, or a rate or a factor is not positive.

    Example:
        >>> jaxsde.effects.Regimes(3).count
        3
        >>> jaxsde.effects.Regimes(rates=[[0, 0.5], [0.2, 0]], offset=[0, 2]).count
        2
    """

    count: Any = None
    rates: Any = None
    drift: Any = None
    offset: Any = None
    noise: Any = None
    name: ClassVar[str] = "regimes"

    def __post_init__(self) -> None:
        """Check the parameters that are given, and take the count from them."""
        arrays = {
            "rates": _as_tuples("rates", self.rates, (2,)),
            "drift": _as_tuples("drift", self.drift, (1, 2)),
            "offset": _as_tuples("offset", self.offset, (1, 2)),
            "noise": _as_tuples("noise", self.noise, (1,), positive=True),
        }
        counts = {len(array) for array in arrays.values() if array is not None}
        if self.rates is not None:
            counts.add(len(arrays["rates"][0]))
        if self.count is not None:
            counts.add(validate.whole("The regimes' count", self.count, MIN_REGIMES))
        if len(counts) > 1:
            raise InputError(f"The arguments of Regimes disagree on their number: {sorted(counts)}. Give one a regime.")
        if not counts <= set(range(MIN_REGIMES, MAX_REGIMES + 1)):
            raise InputError(f"There can be {MIN_REGIMES} to {MAX_REGIMES} regimes, not {counts.pop()}.")
        validate.store(self, count=counts.pop() if counts else None, **arrays)
        if self.rates is not None and not is_traced(self.rates) and not (off_diagonal(self.rates) > 0).all():
            raise InputError(
                "The regimes' rates must be positive off the diagonal. For a switch that never happens, "
                "give a tiny one."
            )

    def sentence(self, values: Mapping[str, str], time_unit: str) -> str:
        """Return the clause that describes this effect in a fit's summary.

        Args:
            values: The text of the estimates of "level" and "dwell", under those keys.
            time_unit: The name of the series' unit of time, or "" if it has none.

        Example:
            >>> jaxsde.effects.Regimes(2).sentence({"level": "0 and 2", "dwell": "1 and 3"}, "s")
            'the system switches between 2 regimes, with the levels 0 and 2; the mean dwell times in s are 1 and 3'
        """
        in_unit = f" in {time_unit}" if time_unit else ""
        return (
            f"the system switches between {self.count} regimes, with the levels {values['level']}; "
            f"the mean dwell times{in_unit} are {values['dwell']}"
        )


register_pytree(Regimes, "rates", "drift", "offset", "noise")


def allowed_counts(effects: tuple[Effect, ...]) -> range | None:
    """Return the numbers of regimes that some effects allow, or None if regimes are not among them."""
    for effect in effects:
        if isinstance(effect, Regimes):
            return range(effect.count or MIN_REGIMES, (effect.count or MAX_REGIMES) + 1)
    return None


def log_odds_against_chain(count: int) -> float:
    """Return the log-likelihood that a chain of so many regimes must add, apart from what their differences must."""
    return _ODDS_AGAINST + _ODDS_PER_RATE * count * (count - 1)


def off_diagonal(matrix: Any) -> Array:
    """Return the entries of a square matrix that are off its diagonal, row by row."""
    return namespace(matrix).asarray(matrix)[np.nonzero(1 - np.eye(len(matrix)))]


def _rate_matrix(switch_rates: Array, count: int) -> Array:
    """Return the matrix (K, K, ...) that has these entries off its diagonal, and whose rows sum to 0."""
    sources, targets = np.nonzero(1 - np.eye(count))
    patterns = np.zeros((count, count, len(sources)), switch_rates.dtype)
    patterns[sources, targets, np.arange(len(sources))] = 1
    patterns[sources, sources, np.arange(len(sources))] = -1
    return namespace(switch_rates).tensordot(patterns, switch_rates, axes=1)


def _stationary_law(rates: Array) -> Array:
    """Return the share (K, ...) of its time that a chain with these rates (K, K, ...) spends in each regime."""
    xp = namespace(rates)
    transposed = xp.moveaxis(rates, (0, 1), (-1, -2))
    # The shares π solve πQ = 0 and sum to 1. So they solve π(Q + 11ᵀ) = 1ᵀ, at any scale of Q.
    system = transposed / xp.abs(transposed).max(axis=(-1, -2), keepdims=True) + 1
    return xp.moveaxis(xp.linalg.solve(system, xp.ones_like(system[..., :1]))[..., 0], -1, 0)


@describes(Regimes)
class RegimesComponent(Component[Regimes]):
    """Regimes add a hidden Markov chain. Until the screens have counted them, there are taken to be two."""

    @property
    def count(self) -> int:
        """The number K of regimes."""
        return int(self.effect.count or MIN_REGIMES)

    def parameters(self, scales: RecordScales) -> tuple[Parameter, ...]:
        """Declare the rates, of about one switch in a hundred steps, and the three ways in which regimes can differ."""
        count = self.count
        per_step = np.full(count * (count - 1), 1 / scales.dt)
        rates = Parameter("switch_rates", LOGARITHM, 1e-7 * per_step, 0.5 * per_step, (np.log(0.01 / scales.dt), 2.5))
        differences = []
        for name, unit in (("drift", scales.step_sd / scales.dt), ("offset", scales.step_sd)):
            units = np.tile(unit, (count, 1))
            required_gain = ODDS_PER_DIFFERENCE * (count - 1) * scales.dim
            parameter = Parameter(name, LINEAR, -_LARGEST * units, _LARGEST * units, unit=units, off=0.0)
            differences.append(parameter._replace(default=0 * units, required_gain=required_gain))
        largest = np.full(count, _LARGEST_NOISE_FACTOR)
        noise = Parameter("noise", LOGARITHM, 1 / largest, largest, (0.0, 2.5), off=1.0, default=np.ones(count))
        noise = noise._replace(required_gain=ODDS_PER_DIFFERENCE * (count - 1))
        return rates, *differences, noise, Parameter.constant("has_constant_state", 0.0)

    def given(self) -> dict[str, Any]:
        """Return the values that the user fixed, in the shapes of the parameters."""
        given = {name: namespace(value).asarray(value) for name, value in super().given().items() if name != "count"}
        if "rates" in given:
            given["switch_rates"] = off_diagonal(given.pop("rates"))
        return given | {name: given[name].reshape(self.count, -1) for name in ("drift", "offset") if name in given}

    def require_suitable(self, series: Series, effects: tuple[Effect, ...]) -> None:
        """Refuse regimes beside inertia, on an angle, or in a record that is too short for them."""
        if any(isinstance(effect, Inertia) for effect in effects):
            raise InputError(NO_REGIMES_WITH_INERTIA)
        if series.periods.any():
            raise InputError("regimes cannot be fitted to an angle. Unwrap it, and do not call it periodic.")
        if series.num_increments < _LEAST_STEPS_EACH * self.count:
            raise InputError(
                f"{self.count} regimes need at least {_LEAST_STEPS_EACH * self.count} steps, and the data have "
                f"{series.num_increments}. Give a longer record, or fewer regimes."
            )

    def penalties(self, values: Values, scales: RecordScales) -> np.ndarray:
        """Hold at 0 the mean over the regimes of what they add to the drift, the reading and the log variance."""
        of_drift = values["drift"].mean(axis=0) * scales.dt / scales.step_sd
        of_offset = values["offset"].mean(axis=0) / scales.step_sd
        return np.concatenate([of_drift, of_offset, [np.log(values["noise"]).mean()]]) / _CENTRING_SD

    def extend(self, form: Form, values: Values) -> Form:
        """Add the chain."""
        rates = _rate_matrix(values["switch_rates"], self.count)
        others = (values[name] for name in ("drift", "offset", "noise", "has_constant_state"))
        return replace(form, regimes=Switching(rates, _stationary_law(rates), *others))

    def _in_given_order(self, guess: RegimeGuess) -> RegimeGuess:
        """Return the screens' regimes, ranked as the user ranked any offsets, drifts or factors that were given."""
        given = self.given()
        name = next((name for name in ("offset", "drift", "noise") if name in given), None)
        if name is None:
            return guess
        ranks = np.argsort(np.argsort(given[name].reshape(self.count, -1)[:, 0], kind="stable"))
        order = np.argsort(guess.noise)[ranks] if name == "noise" else ranks
        in_order = {name: getattr(guess, name)[order] for name in ("drift", "offset", "noise")}
        return guess._replace(rates=guess.rates[np.ix_(order, order)], **in_order)

    def propose(self, screening: Screening) -> Proposal:
        """Propose as many regimes as the screens' hidden Markov model has, if there is one."""
        if screening.regimes is None:
            return Proposal(0.0, {})
        guess = self._in_given_order(screening.regimes)
        start = {"switch_rates": off_diagonal(guess.rates), "drift": guess.drift, "offset": guess.offset}
        start["noise"] = guess.noise
        fixed = {name: values for name, values in start.items() if not values.any()}
        fixed["has_constant_state"] = float(guess.has_constant_state)
        return Proposal(
            max(guess.log_odds, 0) + log_odds_against_chain(len(guess.rates)),
            start,
            fixed,
            effect=replace(self.effect, count=len(guess.rates)),
        )

    def required_gain(self, values: Values, screening: Screening, num_steps: int) -> float:
        """Return the required gain of the chain. Each way in which its regimes differ has one of its own."""
        return required_gain_of(log_odds_against_chain(self.count), 0, num_steps)

    def reported(self, draws: Values, record: FittedRecord) -> Values:
        """Put the regimes in order, and add their dwell times and levels. A level is drawn apart from the rest."""
        order, levels, level_errors = record.regime_levels()
        rates = np.moveaxis(_rate_matrix(np.moveaxis(draws["switch_rates"], 2, 0), self.count), (0, 1), (2, 3))
        rates = rates[:, :, order][..., order]
        num_chains, num_draws = rates.shape[:2]
        normals = np.stack(
            [np.random.default_rng(chain).normal(size=(num_draws, *levels.shape)) for chain in range(num_chains)]
        )
        is_point_estimate = num_chains * num_draws == 1
        return {
            "rates": rates,
            "dwell": -1 / np.diagonal(rates, axis1=2, axis2=3),
            "level": levels[None, None] if is_point_estimate else levels + level_errors * normals,
            **{name: draws[name][:, :, order] for name in ("noise", "drift", "offset")},
        }

    def axis_names(self, parameter_name: str) -> tuple[str, ...]:
        """Name the axes, of which the first is the regime."""
        if parameter_name == "rates":
            return "regime", "next_regime"
        return ("regime",) if parameter_name in ("dwell", "noise") else ("regime", "coordinate")

    def details(self, values: Values, record: FittedRecord) -> Iterator[str]:
        """Say what differs between the regimes."""
        order, _, _ = record.regime_levels()
        clauses = []
        if values["drift"].any():
            clauses.append("each adds its own constant to the drift")
        if values["offset"].any():
            clauses.append("the reading moves at once at a switch")
        if (values["noise"] != 1).any():
            variance = "the variance of the error" if values["has_constant_state"] else "σσᵀ"
            clauses.append(
                f"{variance} is multiplied by {', '.join(f'{factor:.3g}' for factor in values['noise'][order])}"
            )
        yield "; ".join(clauses) or "the data show no difference between them"
        if values["has_constant_state"]:
            yield "between switches the readings are nearly independent, so they show no drift, and it is taken to be 0"

    def caveats(self, record: FittedRecord, *, is_supported: bool) -> Iterator[str]:
        """Say what the drift is beside regimes."""
        yield "the drift, the fixed points and the noise below are midway between the regimes; for one, pass regime="
