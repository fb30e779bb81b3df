"""`Estimate`: the data, the model and the posterior draws that a fit holds, and that a saved file keeps.

In shapes, d counts the columns of the series, and s the coordinates of the state that the drift takes: s = d, or 2d
under inertia, where the velocities follow the positions. *Drivers* are any further arguments of the drift: measured
inputs, the time, and the phase of a periodic forcing.

*Effects* are departures from a diffusion that is read exactly, such as measurement noise, inertia or jumps. Under them
the likelihood comes from the *filter*, a sigma-point Kalman filter for the hidden state. Its *time grid* cuts each step
between readings into substeps. The drift is the sum of any known part, a parametric *trend*, and a kernel's part.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxsde._data.series import Series
from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.domain import Domain
from jaxsde._functions.drive import Drive
from jaxsde._functions.expansion import KernelBasis
from jaxsde._functions.field import Field
from jaxsde._functions.frame import Frame, Monomials, thinned
from jaxsde._functions.lowrank import farthest_points
from jaxsde._functions.menu import build_dictionary
from jaxsde._functions.noise_field import LearnedNoise, NoiseField, ShapedNoise
from jaxsde._functions.products import Products, average_over_states
from jaxsde._functions.sketch import Sketch, SketchDesign
from jaxsde._functions.tables import constant_beyond, tabulated, widened
from jaxsde._likelihood.finite_step import Pilot
from jaxsde._likelihood.statespace.grid import TimeGrid, bridged_steps, time_grid
from jaxsde._likelihood.statespace.history import History, history_of
from jaxsde._likelihood.statespace.model import NUM_REFERENCE_STATES, StateSpaceModel, shape_sizes
from jaxsde._likelihood.statespace.regime_history import regime_history
from jaxsde._model.effects.component import RegimeLevels, component_of
from jaxsde._model.effects.composition import declared_parameters, form_of
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.form import Form
from jaxsde._model.effects.parameter import EffectValues
from jaxsde._model.effects.vector import mean_values
from jaxsde._model.model import Model
from jaxsde._planning.statespace.setup import FilterSetup, Selection, domain_of, read_under
from jaxsde._results.regimes import RecordRegimes, record_regimes
from jaxsde.penalties import Penalty

# About how often the finite-step correction evaluates the point estimate, for each coordinate of each increment.
PILOT_EVALUATIONS_PER_VALUE = 12

# A forcing is tabulated every 5 degrees, on average over this many states and this many values of the other drivers.
_NUM_PHASES = 72
_NUM_FORCING_STATES = 2_000
_NUM_OTHER_DRIVERS = 64

# Well separated states are picked from this many, less the outermost, where the fit is poorly known.
_NUM_CANDIDATE_STATES = 5_000
_INNER_FRACTION = 0.95

# The size of the default grid, which is small enough to store every draw of the drift on it.
_GRID_POINTS_ON_A_LINE = 51
_GRID_POINTS_PER_SIDE = 11
_GRID_POINTS_ABOVE_A_PLANE = 100

# The filter's approximation of the fit is made over this many states, and over a jittered copy of each.
_NUM_APPROXIMATION_STATES = 20_000
_JITTER_SD = 0.2  # in standard deviations of the data: about as far from the states as the filter's sigma points go


class Variable(NamedTuple):
    """An array with named axes, as ArviZ shows it.

    Attributes:
        dims: The names of the axes that follow chain and draw.
        values: The draws, (chain, draw, ...).
    """

    dims: tuple[str, ...]
    values: np.ndarray


Variables = dict[str, Variable]  # by the names that ArviZ shows


@dataclass(frozen=True, eq=False, kw_only=True)
class Run:
    """A record of how a fit was made.

    Attributes:
        versions: The versions of the software.
        source: The data file, if a command made the fit.
        command: The command line, if a command made the fit.
    """

    versions: str
    source: str = ""
    command: str = ""


@dataclass(frozen=True, eq=False)
class SamplerRun(Run):
    """The settings with which a posterior was sampled.

    Attributes:
        chains: The number of chains.
        warmup: The length of each chain's warm-up.
        draws: The number of draws that each chain was asked for. An interrupted run holds fewer.
        thin: The number of sweeps from one draw to the next.
        seed: The seed of the random numbers.
        dtype: The precision of the sampler, "float64" or "float32".
    """

    chains: int
    warmup: int
    draws: int
    thin: int
    seed: int
    dtype: str


@dataclass(frozen=True, eq=False)
class MapRun(Run):
    """The settings and the course of the optimisation that gave a point estimate.

    Attributes:
        penalty: The penalty on the drift.
        noise_penalty: The penalty on the noise.
        loss_trace: (steps,), the loss as the optimiser went on.
        converged: Whether the optimiser met its tolerance.
    """

    penalty: Penalty
    noise_penalty: Penalty
    loss_trace: np.ndarray
    converged: bool


class Driven(NamedTuple):
    """Draws of the drift and the noise as functions of the state followed by its drivers.

    `Estimate.drift` and `Estimate.noise` are the means of these over the drivers of the record.

    Attributes:
        drift: The drift.
        noise: The parameters from which `covariance_root` makes σ.
    """

    drift: Field
    noise: Field


@dataclass(frozen=True, eq=False)
class Estimate:
    """Everything that a fit holds. A point estimate counts as one chain of one draw.

    Attributes:
        series: The data.
        model: The model that was fitted.
        drift: Draws of the drift b, as a function of the state alone.
        noise: Draws of σσᵀ, as a function of the state alone.
        centers: (m, s), the states on which the kernel's basis functions are centred. None for the adaptive prior.
        variables: The posterior's other variables, besides the drift and the noise.
        statistics: The sampler's statistics for each draw.
        method: How the drift was represented, in words.
        run: How the fit was made.
        function_values: Values of the user's functions in the model, by which `load` recognises them again.
        selection: The evidence on which the effects were chosen, if they were.
        filter_setup: What it takes to run the filter again. None if the likelihood needed no filter.
        effect_parameters: Draws (chain, draw, ...) of every parameter that the effects declare, by the effect's name
            and then its own. None if there is no filter.
        driven: The drift and the noise as functions of the drivers too. None if there are no drivers.
    """

    series: Series
    model: Model
    drift: Field
    noise: NoiseField
    centers: np.ndarray | None
    variables: Variables
    statistics: Variables
    method: str
    run: SamplerRun | MapRun
    function_values: dict[str, np.ndarray]
    selection: Selection | None = None
    filter_setup: FilterSetup | None = None
    effect_parameters: EffectValues | None = None
    driven: Driven | None = None

    @cached_property
    def domain(self) -> Domain:
        """The states that the system visited, which is where the drift and the noise are known."""
        return domain_of(self.series, self.filter_setup)

    @property
    def frame(self) -> Frame:
        """The centre and the standard deviation of each coordinate of the state."""
        return self.domain.frame

    @property
    def effects(self) -> tuple[Effect, ...]:
        """The effects that the fit has, such as measurement noise or jumps."""
        return () if self.filter_setup is None else self.filter_setup.effects

    @property
    def variances_follow_noise(self) -> bool:
        """Whether the variances of the effects vary with the state, in proportion to σ²."""
        return self.filter_setup is not None and self.filter_setup.variances_follow_noise

    @cached_property
    def effect_values(self) -> EffectValues:
        """The posterior mean of each parameter of each effect."""
        return mean_values(self.effects, self.effect_parameters or {}, self.series.dim)

    @cached_property
    def form(self) -> Form:
        """What the point estimate has beside its drift and its noise."""
        return form_of(self.effects, self.effect_values, self.series.dim)

    @property
    def drive(self) -> Drive | None:
        """The description of the drivers, if there are any."""
        return self.filter_setup.drive if self.filter_setup else None

    @cached_property
    def history(self) -> History:
        """The events and the volatility along the record. The form must make each reading a mixture."""
        return history_of(self.state_space_model, self.time_grid())

    @cached_property
    def regimes(self) -> RecordRegimes:
        """The regimes along the record. The form must have some."""
        assert self.form.regimes is not None
        history = regime_history(self.state_space_model, self.time_grid(every_row=True))
        return record_regimes(self.series, self.form.regimes, history)

    @property
    def visible_bounds(self) -> np.ndarray:
        """The range (2, s) of the states as users see them, which is with the offset of any regime added."""
        if self.form.regimes is None:
            return self.domain.clip_bounds
        offsets = self.form.regimes.offset
        of_states = self.domain.clip_bounds + np.stack([offsets.min(axis=0), offsets.max(axis=0)])
        return np.sort(np.vstack([of_states, self.series.bounds]), axis=0)[[0, -1]]

    @property
    def fields(self) -> tuple[Field, NoiseField]:
        """The drift and the noise, as functions of the state followed by any drivers."""
        if self.driven is None:
            return self.drift, self.noise
        return self.driven.drift, LearnedNoise(self.driven.noise, self.domain.clip_bounds_with_drivers)

    @cached_property
    def num_steps(self) -> int:
        """The number of steps that the likelihood used. Under a filter, those that bridge a short gap count too."""
        if self.filter_setup is None:
            return self.series.num_increments
        first_rows, _, _ = bridged_steps(self.series)
        return len(first_rows)

    @cached_property
    def effect_draws(self) -> EffectValues:
        """The draws (chain, draw, ...) that users see of each effect, by its name and then theirs."""
        reported = {}
        for effect in self.effects:
            assert self.effect_parameters is not None
            parameters = declared_parameters(effect, self.series.dim).values()
            draws = {p.name: self.effect_parameters[effect.name][p.name] for p in parameters if p.is_reported}
            reported[effect.name] = component_of(effect).reported(draws, self)
        return reported

    # These and `effects` make an estimate the `FittedRecord` that an effect's component asks for.

    @property
    def time_unit(self) -> str:
        """The name of the series' unit of time, or "" if it has none."""
        return self.series.time_unit

    @property
    def error_bar_variance(self) -> np.ndarray | None:
        """The mean square (d,) of the error bars, or None if there are none."""
        if self.series.errors is None:
            return None
        return np.asarray(np.mean(self.series.errors**2, axis=0, where=np.isfinite(self.series.values)))

    def volatility(self) -> np.ndarray:
        """Return the posterior mean of the volatility at each step, which averages 1."""
        return self.history.volatility

    def regime_levels(self) -> RegimeLevels:
        """Return the mean of the record in each regime."""
        return self.regimes.levels

    def periodic_drift(self) -> np.ndarray:
        """Return draws of the periodic part of the drift over one period from phase 0, (chain, draw, phase, d).

        It is the drift, averaged over the states and over the other drivers, less its mean over the period.
        """
        assert self.driven is not None
        drift_of_drivers = average_over_states(self.driven.drift, self.states(_NUM_FORCING_STATES))
        drivers = self.domain.points(_NUM_OTHER_DRIVERS)[:, self.domain.dim :]
        mean_features = []
        for phase in np.linspace(0, 2 * np.pi, _NUM_PHASES, endpoint=False):
            drivers_at_phase = np.column_stack([drivers[:, :-1], np.full(len(drivers), phase)])  # the phase is last
            mean_features.append(drift_of_drivers.basis(drivers_at_phase).mean(axis=0))
        features = np.stack(mean_features)
        return drift_of_drivers.combined(features - features.mean(axis=0))

    @property
    def interrupted(self) -> bool:
        """Whether the sampler stopped before it had made all the draws that were asked for."""
        return isinstance(self.run, SamplerRun) and self.drift.coefficients.shape[1] < self.run.draws

    @property
    def monomials(self) -> Monomials | None:
        """The monomials of the drift's polynomial trend. None if it has no trend, or one of the user's functions."""
        basis = self.drift.basis
        assert isinstance(basis, KernelBasis | Dictionary)
        trend = basis.trend if isinstance(basis, KernelBasis) else basis.monomials
        return trend if isinstance(trend, Monomials) else None

    def states(self, max_states: int) -> np.ndarray:
        """Return at most `max_states` states, (k, s), taken evenly through the record, as a sample of its states."""
        return thinned(self.domain.states, max_states)

    def well_separated_states(self, count: int) -> np.ndarray:
        """Return `count` states of the record, (count, s), that lie well apart, from the 95% nearest the centre."""
        states = self.states(_NUM_CANDIDATE_STATES)
        standardised = self.frame.embed(states)
        squared_distance = np.sum(standardised**2, axis=1)
        is_inner = squared_distance <= np.quantile(squared_distance, _INNER_FRACTION)
        return states[is_inner][farthest_points(standardised[is_inner], count)]

    def grid(self) -> np.ndarray:
        """Return the points (k, s) at which the drift is tabulated by default.

        They are a regular grid in one or two dimensions, and well separated states of the record in more.
        """
        dim = self.domain.dim
        if dim > 2:
            return self.well_separated_states(_GRID_POINTS_ABOVE_A_PLANE)
        low, high = self.domain.bounds
        axes = np.linspace(low, high, _GRID_POINTS_ON_A_LINE if dim == 1 else _GRID_POINTS_PER_SIDE).T
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dim)

    def pilot(self, num_evaluations: int) -> Pilot:
        """Return the point estimate of the drift and of σσᵀ as plain functions, constant a little beyond the data.

        Args:
            num_evaluations: About how many states they will be evaluated at. For many, they are read from a table.
        """
        table_bounds = widened(self.domain.bounds)
        drift = tabulated(constant_beyond(self.drift.mean, self.domain.padded_bounds), table_bounds, num_evaluations)
        covariance = tabulated(
            constant_beyond(self.noise.typical, self.domain.clip_bounds), table_bounds, num_evaluations
        )
        return Pilot(drift, covariance)

    @cached_property
    def sketcher(self) -> SketchDesign:
        """The maker of cheap approximations to a drift and a noise, which the filter and the simulations evaluate."""
        domain = self.domain
        points = domain.points(_NUM_APPROXIMATION_STATES)
        drift, _ = self.fields
        dictionary = drift.basis
        if not isinstance(dictionary, Dictionary | Products):
            dictionary = build_dictionary(Model.default(), domain.frame, points)[0]
        standard_normal = np.random.default_rng(0).normal(size=(len(points), domain.dim))
        jittered = points.copy()
        jittered[:, : domain.dim] += _JITTER_SD * domain.frame.scale * standard_normal
        constant_term = np.zeros((2, 1), int)  # the only term that every approximation must have
        return SketchDesign(domain, dictionary, np.vstack([points, jittered]), constant_term, self.series.dt)

    @cached_property
    def sketch(self) -> Sketch:
        """An approximation to the point estimate of the drift and of the noise's parameters.

        The filter evaluates a known drift and a noise's shape exactly, so this leaves them out.
        """
        drift, noise = self.fields
        points = self.sketcher.points
        values = np.hstack([replace(drift, known=None).mean(points), noise.mean_parameters(points)])
        return self.sketcher(values, shape_sizes(self._noise_shape, points, self.series.dim))

    @property
    def _noise_shape(self) -> Any:
        """The user's factor σ₀ on the noise, or None."""
        return self.noise.shape if isinstance(self.noise, ShapedNoise) else None

    @cached_property
    def state_space_model(self) -> StateSpaceModel:
        """The point estimate, as the filter takes it."""
        dim = self.series.dim
        reference_variance = np.zeros(dim)
        if self.variances_follow_noise:
            reference_variance = np.exp(self.sketch(self.domain.points(NUM_REFERENCE_STATES))[:, dim : 2 * dim]).mean(
                axis=0
            )
        return StateSpaceModel(
            functions=Partial(Sketch.by_coordinate, self.sketch),
            form=self.form,
            center=self.frame.center,
            scale=self.frame.scale if self.filter_setup is None else self.filter_setup.scale,
            periods=self.series.periods,
            reference_variance=reference_variance,
            drive=self.drive,
            known=self.drift.known,
            shape=self._noise_shape,
            usual_step=self.series.dt,
        )

    def time_grid(self, segment: Series | None = None, **options: Any) -> TimeGrid:
        """Return the filter's time grid for the series, or for a `segment` of it.

        The options are those of `time_grid`: `most` and `tail` keep only some steps, and `every_row` stops at empty
        rows too.
        """
        longest_substep = self.series.dt if self.filter_setup is None else self.filter_setup.longest_substep
        series = read_under(segment or self.series, self.effects)
        return time_grid(series, longest_substep, self.form.order, **options)


def form_by_path(estimate: Estimate, path_draws: np.ndarray) -> Form:
    """Return the form under each path's posterior draw. What the effects set has the path as its last axis.

    For a single draw that is not in an array, it has no such axis.
    """

    def by_path(draws: np.ndarray) -> np.ndarray:
        """Return one parameter's value on each path, (..., paths), from its draws (chain, draw, ...)."""
        return np.moveaxis(draws.reshape(-1, *draws.shape[2:]), 0, -1)[..., path_draws]

    values = jax.tree.map(by_path, estimate.effect_parameters or {})
    return form_of(estimate.effects, values, estimate.series.dim)
