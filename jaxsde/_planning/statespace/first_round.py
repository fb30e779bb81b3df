"""From the choice of effects to what the rounds work with: the hidden states' domain, the dictionaries, and a pilot."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxsde._functions.dictionary import without_unresolvable
from jaxsde._functions.domain import Domain
from jaxsde._functions.drive import Drive
from jaxsde._functions.field import known_drift
from jaxsde._functions.menu import build_dictionary
from jaxsde._functions.noise_field import num_covariance_parameters
from jaxsde._functions.products import DriverFunctions, with_drivers
from jaxsde._functions.sketch import Sketch, SketchDesign
from jaxsde._likelihood.statespace.grid import TimeGrid, time_grid
from jaxsde._likelihood.statespace.model import shape_sizes
from jaxsde._likelihood.statespace.passes import filtered, total_log_density
from jaxsde._likelihood.statespace.smoother import smoothed
from jaxsde._model.effects.component import component_of
from jaxsde._model.effects.composition import structure_of
from jaxsde._model.effects.vector import EffectParameters
from jaxsde._model.model import Model
from jaxsde._planning.adaptive_job import AdaptiveJobBuilder
from jaxsde._planning.adaptive_prior import ADAPTIVE_NOISE_PRIOR, adaptive_drift_prior, with_driven_atoms
from jaxsde._planning.statespace.candidates import drift_unit_for, first_values
from jaxsde._planning.statespace.core_basis import core_basis
from jaxsde._planning.statespace.pilot import EffectState, Setting, domain_at, drive_of, state_space_model, substep_for
from jaxsde._planning.statespace.scoring import filter_inputs, signal_drift, value_limits
from jaxsde._planning.statespace.weighing import ChosenModel
from jaxsde._support.errors import NumericalError
from jaxsde._support.threads import cores, meanwhile
from jaxsde.priors import Adaptive

_SURVEY_STEPS = 50_000  # enough of a series to show everywhere that it goes
_NUM_RESTING_POINTS = 2_000  # over whose drivers the drift at the origin is averaged


class Pilot(NamedTuple):
    """A pilot on the whole dictionary.

    Attributes:
        state: Its effects.
        sketch: An approximation to its drift and its noise's parameters, which is cheap to evaluate.
        targets: (k, d + q), the values that this approximates, at the points of the sketcher.
    """

    state: EffectState
    sketch: Sketch
    targets: np.ndarray


@dataclass(frozen=True, eq=False)
class RoundContext:
    """What the rounds work with.

    Attributes:
        setting: The data, the model, and the domain of the hidden states.
        drift: The builder of the drift's jobs.
        noise: That of the noise's.
        sketcher: The maker of sketches.
        unsupported: The names of the effects that were asked for, and whose signals the screens found no sign of.
    """

    setting: Setting
    drift: AdaptiveJobBuilder
    noise: AdaptiveJobBuilder
    sketcher: SketchDesign
    unsupported: tuple[str, ...]

    def sketch_together(self, targets: np.ndarray) -> list[Sketch]:
        """Return sketches on the same columns, of the functions that have these values (functions, k, d + q)."""
        setting = self.setting
        states = setting.reference_points[:, : setting.domain.dim]
        return self.sketcher.sketch_together(targets, shape_sizes(setting.noise_shape, states, setting.series.dim))


def _builders(
    model: Model, domain: Domain, drive: Drive | None, drivers: DriverFunctions | None, state_sd: np.ndarray
) -> tuple[AdaptiveJobBuilder, AdaptiveJobBuilder]:
    """Return the builders for the drift, and for the noise, whose only drivers are the inputs."""
    adaptive_model = model if isinstance(model.prior, Adaptive) else Model.default()
    dictionary, catalogue = build_dictionary(adaptive_model, domain.frame, domain.states)
    catalogue = without_unresolvable(dictionary, catalogue, state_sd)
    drift_prior = adaptive_drift_prior(domain.dim)
    if drive is None or drivers is None:
        return AdaptiveJobBuilder(dictionary, catalogue, drift_prior), AdaptiveJobBuilder(
            dictionary, catalogue, ADAPTIVE_NOISE_PRIOR
        )
    at_rest = domain.points(_NUM_RESTING_POINTS)[:, domain.dim :]
    at_rest[:, : drive.inputs] = np.clip(0, *domain.driver_bounds[:, : drive.inputs])
    if drive.periodic:
        at_rest[:, -1] = np.linspace(0, 2 * np.pi, len(at_rest), endpoint=False)
    drift_prior = with_driven_atoms(drift_prior, 1 + drive.size / 2)
    noise_prior = with_driven_atoms(ADAPTIVE_NOISE_PRIOR, 0.3 * drive.inputs**0.5)
    return (
        AdaptiveJobBuilder(*with_drivers(dictionary, catalogue, drivers, drive.size), drift_prior, at_rest),
        AdaptiveJobBuilder(*with_drivers(dictionary, catalogue, drivers, drive.inputs), noise_prior),
    )


def _small_values(choice: ChosenModel, drive: Drive | None, points: np.ndarray) -> np.ndarray:
    """Return the chosen model's drift and noise parameters (k, d + q), at states followed by their drivers."""
    setting, model = choice.setting, choice.model
    num_arguments = setting.domain.dim + setting.domain.drivers.shape[1]
    values = np.clip(setting.basis(points[:, :num_arguments]) @ model.weights, *value_limits(setting, model))
    times = {}
    for name in model.signal_weights:
        assert drive is not None
        is_periodic = model.signals[name] is choice.screening.periodic
        times[name] = drive.anchor + points[:, -1] / drive.frequency if is_periodic else points[:, num_arguments]
    values[:, : setting.series.dim] += signal_drift(setting, model, times, points)
    return values


def _drift_unit(
    choice: ChosenModel, domain: Domain, drive: Drive | None, drivers: DriverFunctions | None
) -> np.ndarray:
    """Return the typical size (d,) of the drift: that of its linear part, or of one that would balance the noise."""
    setting, dim = choice.setting, choice.setting.series.dim
    points = domain.points(_NUM_RESTING_POINTS)
    states = points[:, : domain.dim]
    values = _small_values(choice, drive, points)
    drift = values[:, :dim] + known_drift(setting.model.known_drift, states, dim)
    terms = np.column_stack([np.ones(len(points)), domain.frame.embed(states)])
    if drivers is not None:  # against the state alone, a drift that it follows would seem to be none
        terms = np.hstack([terms, drivers.dictionary.frame.embed(points[:, domain.dim :])])
    linear_size = np.sqrt(np.mean((terms @ np.linalg.lstsq(terms, drift)[0]) ** 2, axis=0))
    form = choice.model.state.form
    variances = np.exp(values[:, dim : 2 * dim]).mean(axis=0) * shape_sizes(setting.noise_shape, states, dim)
    if form.volatility is not None:
        variances = variances * np.exp(form.volatility.center + form.volatility.sd**2 / 2)
    return np.hypot(variances / domain.frame.scale[form.driven], linear_size)


def _chosen_parameters(choice: ChosenModel) -> EffectParameters:
    """Return the parameters of the effects that were kept. Those that shape a signal are now learned too."""
    parameters = choice.model.state.parameters
    learned = dict(parameters.learned)
    for effect in choice.effects:
        if effect.name in choice.model.signals:
            _, learned[effect.name] = first_values(
                effect, component_of(effect).propose(choice.screening), choice.setting.scales
            )
    values = {effect.name: parameters.values[effect.name] for effect in choice.effects}
    return EffectParameters(choice.effects, parameters.dim, values, learned)


def _compile_meanwhile(
    setting: Setting, state: EffectState, drive: Drive | None, drivers: DriverFunctions | None, grid: TimeGrid
) -> None:
    """Begin to compile the rounds' filter on another thread, by a pass of a blank model over a few substeps."""
    if cores() == 1:
        return
    basis = core_basis(setting.domain, drivers, constant_noise=True)
    dim = setting.series.dim
    sketch = basis.sketch(np.zeros((1, dim + num_covariance_parameters(dim))), padded=True)
    model = state_space_model(setting, state, Partial(Sketch.by_coordinate, sketch), drive)
    first_substeps = jax.tree.map(lambda column: column[:1], grid.substeps)
    meanwhile(total_log_density, model, grid._replace(substeps=first_substeps, last_rows=grid.last_rows[:1]))


def first_pilot(choice: ChosenModel) -> tuple[RoundContext, Pilot]:
    """Return what the rounds work with, and the chosen model as their first pilot.

    Raises:
        NumericalError: If the filter loses the path.
    """
    rough, series, screening = choice.setting, choice.setting.series, choice.screening
    form = structure_of(choice.effects, series.dim)
    state = choice.model.state._replace(parameters=_chosen_parameters(choice))
    state = state._replace(longest_substep=substep_for(choice.slopes, state.form, series.dt, state.longest_substep))
    periodic = screening.periodic if form.frequency is not None else None
    drive, drivers = drive_of(series, periodic, screening.slow if form.changing else None)
    grid = time_grid(series, state.longest_substep, form.order, most=_SURVEY_STEPS)
    _compile_meanwhile(rough, state, drive, drivers, grid)
    grid = grid._replace(long_steps=False)  # as when the effects were weighed, so that their program serves
    model, grid_with_signals = filter_inputs(rough, choice.model, grid)
    path = smoothed(model, grid_with_signals)
    sigma_points = filtered(model, grid_with_signals, lambda outputs: outputs.points, state.warm_up).swapaxes(1, 2)
    if not (np.isfinite(path.mean).all() and np.isfinite(sigma_points).all()):
        raise NumericalError("The filter lost the path. Try fewer effects, or mark extreme outliers as NaN.")

    domain = domain_at(series, form, drive, rough.domain.wrap_angles(path.mean[:, : form.num_arguments]), path.rows)
    setting = replace(
        rough,
        domain=domain,
        state_scale=np.sqrt(domain.frame.scale**2 + np.median(path.variance[:, : form.num_arguments], axis=0)),
        basis=core_basis(domain, drivers, constant_noise=rough.noise_prior is not None, walls=state.form.walls),
        drift_unit=drift_unit_for(screening, _drift_unit(choice, domain, drive, drivers)),
        drive=drive,
    )

    offsets = sigma_points - sigma_points.mean(axis=1, keepdims=True)
    drift, noise = _builders(
        rough.model, domain, drive, drivers, np.sqrt(np.median(model.rule.weights @ offsets**2, axis=0))
    )
    drift.compile_meanwhile(series.dim)
    visited = sigma_points.reshape(-1, domain.dim)
    if drive is not None:
        of_substeps = drive(grid.substeps.time, grid.substeps.inputs)
        visited = np.hstack([visited, np.repeat(of_substeps, sigma_points.shape[1], axis=0)])
    leading = setting.basis.pairs[:, ~setting.basis.is_bump]
    sketcher = SketchDesign(domain, drift.dictionary, visited, leading, series.dt)
    unsupported = tuple(name for name in choice.model.signal_weights if choice.model.signals[name].log_odds < 0)
    context = RoundContext(setting, drift, noise, sketcher, unsupported)

    targets = _small_values(choice, drive, sketcher.points)
    (sketch,) = context.sketch_together(targets[None])
    log_variances = sketch(setting.reference_points)[:, series.dim : 2 * series.dim]
    return context, Pilot(state.moved(setting, np.zeros(len(state.parameters.vector)), log_variances), sketch, targets)
