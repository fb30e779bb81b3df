"""The base class of the components, by which the rest of the library handles an effect without knowing which it is.

An `Effect` is the value that a user passes. Its *component* says what that means: its parameters and their priors, its
part of the model's form, how it is proposed, and what a summary says of it. The filter and the simulator both work from
the form, so a component's part of it also says how the effect is simulated.
"""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from jaxsde._data.series import Series
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.form import Form
from jaxsde._model.effects.parameter import Parameter, RecordScales, Values
from jaxsde._model.effects.screening import Proposal, Screening
from jaxsde._support.arrays import Array

EffectT = TypeVar("EffectT", bound=Effect)

_ODDS_PER_PARAMETER = 0.8  # against each further parameter: a little over what it gains by chance
# An effect that gains less than this for each step moves σ² by under 5%, however long the record. The first figure is
# allowed for in the usual odds.
_FREE_GAIN, _LEAST_GAIN_PER_STEP = 3.2, 3e-4


class Rescaling(NamedTuple):
    """A change in the units of the noise that leaves the model as it was, if the effects' parameters follow it.

    Attributes:
        volatility: The volatility is divided by this, and σσᵀ is multiplied by it.
        reference_factor: (..., d). Where the effects' variances go in proportion with σ², they are stated at a
            reference σ², which is multiplied by this. Otherwise it is None.
    """

    volatility: float
    reference_factor: Array | None

    @property
    def size_variance_factor(self) -> Array:
        """The factor on the variance of an error or an event."""
        return 1.0 if self.reference_factor is None else self.reference_factor

    @property
    def force_variance_factor(self) -> Array:
        """The factor on the variance of a hidden force, which the volatility multiplies as it does σσᵀ."""
        return self.volatility if self.reference_factor is None else self.reference_factor


class VolatilityPath(NamedTuple):
    """The logarithm of the volatility at each of n steps, given all the readings.

    Attributes:
        mean: (n,), its posterior mean.
        variance: (n,), its posterior variance.
        num_values: The number of values that were read.
    """

    mean: np.ndarray
    variance: np.ndarray
    num_values: int


class RegimeLevels(NamedTuple):
    """The mean of a record in each of K regimes.

    Attributes:
        order: (K,), the form's regimes from the lowest level to the highest, as users see them.
        mean: (K, d), the levels, in that order.
        standard_error: (K, d), their standard errors.
    """

    order: np.ndarray
    mean: np.ndarray
    standard_error: np.ndarray


class FittedRecord(Protocol):
    """What a component can ask of a fit, to report on it. Each answer is computed when it is first needed."""

    @property
    def effects(self) -> tuple[Effect, ...]:
        """All the effects of the fit."""

    @property
    def time_unit(self) -> str:
        """The name of the series' unit of time, or "" if it has none."""

    @property
    def error_bar_variance(self) -> np.ndarray | None:
        """The mean square (d,) of the error bars, or None if there are none."""

    def volatility(self) -> np.ndarray:
        """Return the posterior mean of the volatility at each step."""

    def regime_levels(self) -> RegimeLevels:
        """Return the mean of the record in each regime."""

    def periodic_drift(self) -> np.ndarray:
        """Return draws of the periodic part of the drift over one period, (chain, draw, phase, d)."""


class Component(Generic[EffectT]):
    """This says what one effect means. A subclass overrides only what its effect needs.

    Attributes:
        effect: The effect, with any values that the user fixed.
        log_odds_against: The log prior odds against the effect in one dimension. They are set so that about one plain
            diffusion in a hundred is given some effect by chance.
        requires: The classes of the effects without which this one means nothing.
        hides_state: Whether the readings differ from the state, so that a report should show the estimated path.
        event_name: What a summary calls one of the effect's events, or "" if it has none.
    """

    log_odds_against: ClassVar[float] = 0.0
    requires: ClassVar[tuple[type[Effect], ...]] = ()
    hides_state: ClassVar[bool] = False
    event_name: ClassVar[str] = ""

    def __init__(self, effect: EffectT) -> None:
        """Hold the effect."""
        self.effect = effect

    @property
    def name(self) -> str:
        """The effect's name."""
        return self.effect.name

    def parameters(self, scales: RecordScales) -> tuple[Parameter, ...]:
        """Declare the parameters, with ranges and priors that suit a record of these scales."""
        return ()

    def given(self) -> dict[str, Any]:
        """Return the values that the user fixed, by the parameter's name."""
        return {name: value for name, value in vars(self.effect).items() if value is not None}

    def require_suitable(self, series: Series, effects: tuple[Effect, ...]) -> None:
        """Raise an `InputError` if the effect, which was asked for among `effects`, cannot describe this series."""

    def penalties(self, values: Values, scales: RecordScales) -> np.ndarray:
        """Return any further terms of the prior, as a vector whose squared length is -2 times their log density."""
        return np.zeros(0)

    def extend(self, form: Form, values: Values) -> Form:
        """Return the form with this effect's part added. The values may be traced, and may have further axes."""
        raise NotImplementedError

    def rescaled(self, values: Values, rescaling: Rescaling) -> Values:
        """Return the values, which may have leading axes, that describe the same model after a rescaling."""
        return values

    def propose(self, screening: Screening) -> Proposal:
        """Return what the screens make of the effect. If the user asked for it, only the first values matter."""
        return Proposal(gain=0.0, start={})

    def required_gain(self, values: Values, screening: Screening, num_steps: int) -> float:
        """Return the log-likelihood that the effect must add over so many steps, at these values, to be kept.

        That is the log prior odds against it, plus an allowance for the filter's error.
        """
        parameters = self.parameters(screening.scales)
        num_per_coordinate = sum(p.shape == (screening.scales.dim,) and np.any(p.low != p.high) for p in parameters)
        return required_gain_of(self.log_odds_against, int(num_per_coordinate) * (screening.scales.dim - 1), num_steps)

    def of_record(self, values: Values, sds: Values, path: VolatilityPath | None) -> dict[str, tuple[float, float]]:
        """Return the posterior mean and sd, on its working scale, of any parameter that describes this record alone.

        Such a parameter is declared as a constant, since the likelihood does not depend on it.

        Args:
            values: The estimates of the parameters.
            sds: Their posterior sds, on their working scales.
            path: The volatility along the record, if there is one.
        """
        return {}

    def reported(self, draws: Values, record: FittedRecord) -> Values:
        """Return what `Fit.effects` shows, from the draws (chain, draw, ...) of the parameters that are reported."""
        return draws

    def axis_names(self, parameter_name: str) -> tuple[str, ...]:
        """Return the names of the axes of a reported parameter that is not one number."""
        return ("coordinate",)

    def details(self, values: Values, record: FittedRecord) -> Iterator[str]:
        """Yield any sentences on what the effect did in this record, given its parameters' posterior means."""
        yield from ()

    def caveats(self, record: FittedRecord, *, is_supported: bool) -> Iterator[str]:
        """Yield what a reader must know in order not to misread the effect.

        `is_supported` is False if the effect was asked for, and the screens see no more of it than chance would give.
        """
        if not is_supported:
            yield f"{self.name} was asked for, but the data show no more of it than chance would"


def required_gain_of(log_odds_against: float, num_further_parameters: int, num_steps: int) -> float:
    """Return the log-likelihood that a part of a model must add, given the odds against it in one dimension."""
    too_small_to_matter = max(0.0, _LEAST_GAIN_PER_STEP * num_steps - _FREE_GAIN)
    return log_odds_against + _ODDS_PER_PARAMETER * num_further_parameters + too_small_to_matter


_COMPONENTS: dict[type[Effect], type[Component[Any]]] = {}
ComponentT = TypeVar("ComponentT", bound=Component[Any])


def describes(kind: type[Effect]) -> Callable[[type[ComponentT]], type[ComponentT]]:
    """Return a decorator that makes a class the component of the effects of one kind."""

    def register(component: type[ComponentT]) -> type[ComponentT]:
        """Remember the class, and return it."""
        _COMPONENTS[kind] = component
        return component

    return register


def component_of(effect: Effect) -> Component[Any]:
    """Return the component of an effect."""
    kind = next(kind for kind in type(effect).__mro__ if kind in _COMPONENTS)
    return _COMPONENTS[kind](effect)
