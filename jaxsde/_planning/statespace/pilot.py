"""A *pilot*: an estimate of the whole model, about which the filter's likelihood is linearised."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxsde._data.series import Series, increment_rows, row_inputs, row_times
from jaxsde._functions.domain import Domain
from jaxsde._functions.drive import Drive
from jaxsde._functions.products import DriverFunctions
from jaxsde._likelihood.screens.signals import PeriodicSignal, SlowSignal
from jaxsde._likelihood.statespace.grid import TimeGrid
from jaxsde._likelihood.statespace.linearisation import Core, Linearisation
from jaxsde._likelihood.statespace.model import NUM_REFERENCE_STATES, StateSpaceModel, modes, relaxation_rates
from jaxsde._likelihood.statespace.sensitivities import STEP, Direction, has_heavy_tails
from jaxsde._model.effects.component import Rescaling
from jaxsde._model.effects.composition import form_of, rescaled_values
from jaxsde._model.effects.form import Form
from jaxsde._model.effects.parameter import RecordScales
from jaxsde._model.effects.vector import EffectParameters
from jaxsde._model.model import Model
from jaxsde._planning.statespace.core_basis import CoreBasis
from jaxsde._planning.statespace.setup import has_stray_readings
from jaxsde.noise import Parametric

# A normal passes this squared error in under one reading in 10,000. It grows by the second figure for each coordinate.
_TAIL_START, _TAIL_START_PER_COORDINATE = 16.0, 3.0
_MAX_DRIVER_ROWS = 5_000
_NUM_SLOPES = 2_000

# The most substeps of a step, by the order. A faster relaxation leaves no trace, and a faster swing is aliased.
_MAX_SUBSTEPS = {1: 8, 2: 4}
_RELAXATIONS_PER_SUBSTEP = 0.5  # at the fast states: the midpoint rule then errs by about 1%
_FAST, _FAST_AFTER_JUMPS = 0.9, 0.99  # the quantile of the rates that counts; a jump lands where the drift is steep
_TOLERATED_EXCESS = 1.2  # a substep that is too long by less than this factor is left as it is


@dataclass(frozen=True, eq=False)
class Setting:
    """What stays the same while a pilot is improved.

    Attributes:
        series: The data.
        model: The model.
        scales: The sizes of things in the record.
        domain: The states that it visits.
        state_scale: (s,), their sd, with the uncertainty about each.
        basis: The small basis of functions.
        drift_unit: (d,), the typical size of the drift.
        drive: The drivers, or None.
        limits: The range of any parameter that must stay near its first value, by its effect's name and its own.
    """

    series: Series
    model: Model
    scales: RecordScales
    domain: Domain
    state_scale: np.ndarray
    basis: CoreBasis
    drift_unit: np.ndarray
    drive: Drive | None
    limits: dict[tuple[str, str], tuple[float, float]]

    @property
    def noise_prior(self) -> Parametric | None:
        """The prior of the noise if that is no unknown function, and otherwise None."""
        return self.model.noise if isinstance(self.model.noise, Parametric) else None

    @property
    def noise_shape(self) -> Callable[..., Any] | None:
        """The user's factor σ₀ on the noise, or None."""
        return None if self.noise_prior is None else self.noise_prior.shape

    @property
    def reference_points(self) -> np.ndarray:
        """The points of the record over which the mean of σ² is taken."""
        return self.domain.points(NUM_REFERENCE_STATES)

    def box(self, parameters: EffectParameters) -> np.ndarray:
        """Return the range (2, entries) of the working values of the parameters that are learned."""
        return parameters.box(self.scales, self.limits)


class EffectState(NamedTuple):
    """All of a pilot but its drift and its noise.

    Attributes:
        parameters: The effects' parameters.
        reference_variance: (d,), the mean of σ² if the effects' variances follow the noise, and otherwise 0.
        longest_substep: About the longest that a substep of the filter may be.
        warm_up: A warm-up that proved long enough for the filter, or None before the first pass.
    """

    parameters: EffectParameters
    reference_variance: np.ndarray
    longest_substep: float
    warm_up: int | None = None

    @property
    def form(self) -> Form:
        """The form that the effects make."""
        return form_of(self.parameters.effects, self.parameters.values, self.parameters.dim)

    @property
    def follows_noise(self) -> bool:
        """Whether the effects' variances go in proportion with σ²."""
        return bool(self.reference_variance.any())

    def moved(self, setting: Setting, change: np.ndarray, log_variances: np.ndarray) -> "EffectState":
        """Return the state with the learned parameters changed, given the noise's log σ² at the reference points."""
        box = setting.box(self.parameters)
        parameters = self.parameters.at(np.clip(self.parameters.vector + change, *box))
        if not self.follows_noise:
            return self._replace(parameters=parameters)
        reference = np.exp(log_variances).mean(axis=0)
        values = rescaled_values(
            parameters.effects, parameters.values, Rescaling(1.0, reference / self.reference_variance)
        )
        parameters = parameters.at(np.clip(replace(parameters, values=values).vector, *box))
        return self._replace(parameters=parameters, reference_variance=reference)


def state_space_model(setting: Setting, state: EffectState, functions: Any, drive: Drive | None) -> StateSpaceModel:
    """Return a pilot as the filter takes it. Unless an effect explains outliers, those count for less."""
    form = state.form
    tail_start = np.inf if has_heavy_tails(form) else _TAIL_START + _TAIL_START_PER_COORDINATE * (form.dim - 1)
    return StateSpaceModel(
        functions=functions,
        form=form,
        center=setting.domain.frame.center,
        scale=setting.state_scale,
        periods=setting.series.periods,
        reference_variance=state.reference_variance,
        drive=drive,
        tail_start=tail_start,
        known=setting.model.known_drift,
        shape=setting.noise_shape,
        usual_step=setting.series.dt,
    )


def linearised(
    setting: Setting,
    state: EffectState,
    model: StateSpaceModel,
    grid: TimeGrid,
    core: Core,
    *,
    volatility_is_known: bool,
) -> Linearisation:
    """Return the likelihood, linearised about a pilot."""
    parameters = state.parameters
    vector = parameters.vector
    steps = STEP * parameters.for_each_entry(setting.scales, lambda parameter: parameter.unit)
    steps = np.where(vector + steps > setting.box(parameters)[1], -steps, steps)
    directions = [
        Direction(form_of(parameters.effects, parameters.values_at(vector + change), parameters.dim), step)
        for change, step in zip(np.diag(steps), steps, strict=True)
    ]
    return Linearisation(
        model,
        grid,
        core,
        directions,
        setting.scales.step_sd,
        volatility_is_known=volatility_is_known,
        warm_up=state.warm_up,
    )


def substep_for(slopes: np.ndarray, form: Form, dt: float, longest: float) -> float:
    """Return `longest`, or a shorter substep if a drift with these slopes (k, d, s) is too fast for that."""
    slopes = slopes[:: -(-len(slopes) // _NUM_SLOPES)]
    rates = relaxation_rates(slopes)
    # A step that is long already leaves little trace of where a jump landed.
    feels_jumps = form.jumps is not None and form.jumps.rate > 0 and dt * np.quantile(rates, _FAST) < 1
    if form.order == 2:
        # The readings hardly tell a strong friction with a strong noise from both stronger still. Substeps short enough
        # for that would let the two run off together; so only swings count in full, beside half the usual friction.
        rates = np.maximum(modes(slopes).imag.max(axis=1), np.median(rates) / 2)
    wanted = dt * np.quantile(rates, _FAST_AFTER_JUMPS if feels_jumps else _FAST) / _RELAXATIONS_PER_SUBSTEP
    if wanted <= _TOLERATED_EXCESS * dt / longest:
        return longest
    return float(min(longest, dt / min(np.ceil(wanted), _MAX_SUBSTEPS[form.order])))


def drive_of(series: Series, periodic: Any = None, slow: Any = None) -> tuple[Drive | None, DriverFunctions | None]:
    """Return the drivers of a series that has these signals, and functions of them; or None for each if it has none."""
    assert isinstance(periodic, PeriodicSignal | None) and isinstance(slow, SlowSignal | None)
    if series.inputs is None and periodic is None and slow is None:
        return None, None
    times, rows = row_times(series), increment_rows(series)
    drive = Drive(
        span=np.array([times[rows].min(), times[rows + 1].max()]),
        anchor=np.array(0.0 if periodic is None else periodic.anchor),
        frequency=np.array(0.0 if periodic is None else periodic.frequency),
        inputs=len(series.input_names),
        changing=slow is not None,
        periodic=periodic is not None,
    )
    rows = np.sort(np.random.default_rng(0).permutation(rows)[:_MAX_DRIVER_ROWS])
    sample = drive(times[rows] + series.steps[rows] / 2, row_inputs(series)[rows])
    return drive, DriverFunctions.of(drive, sample, np.zeros((2, 0)) if slow is None else slow.breaks)


def domain_at(series: Series, form: Form, drive: Drive | None, states: np.ndarray, rows: np.ndarray) -> Domain:
    """Return the domain of some states, which are those at these rows of the series."""
    drivers = None if drive is None else drive(row_times(series, rows), row_inputs(series)[rows])
    return Domain.of(series, states, outliers=has_stray_readings(form)).with_drivers(drive, drivers)
