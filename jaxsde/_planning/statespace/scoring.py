"""A model on the small basis, its fit by Fisher scoring, and the log evidence by which sets of effects are compared.

The evidence is taken by the Laplace approximation: the functions' weights are integrated out, and the effects'
parameters are at their best. A *signal* is a part of the drift that depends on the time. Here it has just the terms
that the screens found for it.
"""

import itertools
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxsde._functions.drive import Drive
from jaxsde._functions.sketch import Sketch
from jaxsde._functions.tables import unbounded
from jaxsde._likelihood.statespace.grid import TimeGrid
from jaxsde._likelihood.statespace.linearisation import Core, Linearisation, Quadratic
from jaxsde._likelihood.statespace.model import StateSpaceModel
from jaxsde._model.effects.screening import Signal
from jaxsde._planning.statespace.core_posterior import (
    FREE_DRIFT_SD,
    NOISE_SHAPE_SD,
    LogPrior,
    added,
    best_change,
    core_log_prior,
    effects_log_prior,
    marginal,
    noise_level_log_prior,
)
from jaxsde._planning.statespace.pilot import EffectState, Setting, linearised, state_space_model
from jaxsde._support.arrays import Array

# The prior sds that the bumps' weights may have, in units of what all the steps can show of a constant drift.
_BUMP_SDS = (0.3, 2.0, 6.0, 20.0, 70.0)
_CHOOSING_STEPS = 3  # of scoring, after which those stay as they are
_ABSENT = 1e-9  # a factor on the prior sd of a weight that is to stay at 0
_LONGEST_NOISE_MOVE = 2.0  # of a log variance: scoring overshoots one that is far too low
_NOISE_MARGIN = 1.0  # how far a parameter of the noise may pass its range over the record's typical states
_NEAR = 5.0  # a predicted gain below which a step that fails shows only that the derivatives are not exact
_MAX_TRIES = 4  # of a step, each shorter than the last
_SHORTEST_FIRST_TRY, _LONGEST_STEP = 0.6, 2.5  # in steps of Fisher scoring
_MAX_AXIS = 4.0  # sds, beyond which a signal's polynomial is held constant
_POLYNOMIAL_NODES = np.array([-1.5, -0.5, 0.5, 1.5])  # at which a signal's values give its cubic in the coordinate
# A record with fewer steps pads its sketch, so that one compiled filter serves the rounds too. On a longer one with
# several coordinates, the padding costs more to run than a second filter costs to compile.
_MAX_PADDED_STEPS = 2_000


class SmallModel(NamedTuple):
    """A pilot on the small basis.

    Attributes:
        state: Its effects.
        weights: (T, d + q), those of the drift and of the noise's parameters.
        bump_sds: (d,), the prior sd of the bumps' weights in each coordinate of the drift.
        signals: The signals that it has room for, by the name of their effect.
        signal_weights: For each of those that is switched on, the weights (terms, d) of its terms.
    """

    state: EffectState
    weights: np.ndarray
    bump_sds: np.ndarray
    signals: dict[str, Signal]
    signal_weights: dict[str, np.ndarray]


class Scored(NamedTuple):
    """A small model, with how well it does.

    Attributes:
        model: The model.
        log_evidence: Its log evidence, or -inf if the arithmetic failed.
        linearisation: The likelihood about it.
    """

    model: SmallModel
    log_evidence: float
    linearisation: Linearisation


def _axes(setting: Setting, points: np.ndarray) -> np.ndarray:
    """Return the d positions of some points in sds, on which a signal's terms depend."""
    axes = setting.domain.frame.embed(points[:, : setting.domain.dim])
    return np.clip(axes[:, : setting.series.dim], -_MAX_AXIS, _MAX_AXIS)


def signal_drift(setting: Setting, model: SmallModel, times: dict[str, np.ndarray], points: np.ndarray) -> np.ndarray:
    """Return the signals' part of the drift (k, d) at some points, with each signal at its own times."""
    drift = np.zeros((len(points), setting.series.dim))
    for name, weights in model.signal_weights.items():
        for k, axis in enumerate(_axes(setting, points).T):
            drift[:, k] += model.signals[name].terms(times[name], axis) @ weights[:, k]
    return drift


def _with_signals(sketch: Sketch, dim_marker: Array, points: Array) -> Array:
    """Return a sketch's values with the signals added to its drift.

    The points end with the time, and then with the coefficients of each coordinate's cubic, from the constant up.
    """
    dim = len(dim_marker)
    num_coefficients = len(_POLYNOMIAL_NODES) * dim
    values = sketch.by_coordinate(points[: -num_coefficients - 1])
    axes = jnp.clip(sketch.state.embed(points[: len(sketch.state.periods)].T).T[:dim], -_MAX_AXIS, _MAX_AXIS)
    constant, linear, square, cube = points[-num_coefficients:].reshape(-1, dim, points.shape[1])
    return values.at[:dim].add(constant + axes * (linear + axes * (square + axes * cube)))


def value_limits(setting: Setting, model: SmallModel) -> np.ndarray:
    """Return the limits (2, d + q) of a small model's drift and noise parameters. The drift has none.

    A polynomial in a log variance soars beyond the data, and a filter that strayed there would lose the path.
    """
    dim = setting.series.dim
    noise = setting.basis(setting.reference_points) @ model.weights[:, dim:]
    of_noise = np.stack([noise.min(axis=0) - _NOISE_MARGIN, noise.max(axis=0) + _NOISE_MARGIN])
    return np.hstack([unbounded(dim), of_noise])


def filter_inputs(setting: Setting, model: SmallModel, grid: TimeGrid) -> tuple[StateSpaceModel, TimeGrid]:
    """Return a small model as the filter takes it, and the grid with any signals among its inputs."""
    series = setting.series
    padded = setting.domain.dim == 1 or series.num_increments < _MAX_PADDED_STEPS
    sketch = setting.basis.sketch(model.weights, value_limits(setting, model), padded=padded)
    if not model.signals:
        return state_space_model(setting, model.state, Partial(Sketch.by_coordinate, sketch), setting.drive), grid
    times = grid.substeps.time
    values = np.zeros((len(times), len(_POLYNOMIAL_NODES), series.dim))
    for name, weights in model.signal_weights.items():
        for j, node in enumerate(_POLYNOMIAL_NODES):
            values[:, j] += model.signals[name].terms(times, np.full(len(times), node)) @ weights
    coefficients = np.linalg.inv(np.vander(_POLYNOMIAL_NODES, increasing=True)) @ values
    inputs = np.column_stack([grid.substeps.inputs, times, coefficients.reshape(len(times), -1)])
    drive = Drive(np.zeros(2), np.zeros(()), np.zeros(()), inputs.shape[1], changing=False, periodic=False)
    functions = Partial(_with_signals, sketch, np.zeros(series.dim))
    return state_space_model(setting, model.state, functions, drive), grid.with_substeps(inputs=inputs)


def _basis_with_signals(setting: Setting, signals: list[Signal], points: np.ndarray) -> np.ndarray:
    """Return the small basis, followed by each signal's terms for each coordinate in turn."""
    num_arguments = setting.domain.dim + setting.domain.drivers.shape[1]
    terms = [signal.terms(points[:, num_arguments], axis) for signal in signals for axis in _axes(setting, points).T]
    return np.hstack([setting.basis(points[:, :num_arguments]), *terms])


class _Layout:
    """The places of a small model's weights among the core parameters."""

    def __init__(self, setting: Setting, model: SmallModel) -> None:
        """Number the parameters. Each coordinate has a copy of a signal's terms, and uses only its own."""
        basis, dim = setting.basis, setting.series.dim
        self._setting = setting
        sizes = [len(weights) for weights in model.signal_weights.values()]
        functions = partial(_basis_with_signals, setting, [model.signals[name] for name in model.signal_weights])
        num_form = len(model.state.parameters.vector)
        self.core = Core(dim, num_form, functions, basis.size + dim * sum(sizes), basis.noise_terms)
        firsts = basis.size + dim * np.cumsum([0, *sizes])
        self._signals = {
            name: np.column_stack([self.core.drift[k, first + k * size : first + (k + 1) * size] for k in range(dim)])
            for name, first, size in zip(model.signal_weights, firsts, sizes, strict=False)
        }

    def weights(self, model: SmallModel) -> np.ndarray:
        """Return the functions' weights, as a vector over the core parameters."""
        core, basis = self.core, self._setting.basis
        vector = np.zeros(core.size)
        vector[core.drift[:, : basis.size]] = model.weights[:, : core.dim].T
        vector[core.noise] = model.weights[basis.noise_terms, core.dim :].T
        for name, places in self._signals.items():
            vector[places] = model.signal_weights[name]
        return vector

    def sds(self, bump_sds: np.ndarray) -> np.ndarray:
        """Return the prior sds of the functions' weights, as `core_log_prior` takes them."""
        core, basis = self.core, self._setting.basis
        free = FREE_DRIFT_SD * self._setting.drift_unit
        sds = np.full(core.size, np.inf)
        sds[core.drift] = _ABSENT * free[:, None]
        sds[core.drift[:, : basis.size]] = np.where(basis.is_bump, bump_sds[:, None], free[:, None])
        sds[core.drift[:, basis.dips]] = _ABSENT * free[:, None]
        sds[core.noise[:, 1:]] = NOISE_SHAPE_SD * basis.noise_shape_scales
        for places in self._signals.values():
            sds[places] = free
        return sds

    @property
    def integrated(self) -> np.ndarray:
        """The places of the weights that the evidence integrates out. A signal's have a required gain instead."""
        return np.append(self.core.noise[:, 1:], self.core.drift[:, : self._setting.basis.size])

    def moved(self, model: SmallModel, change: np.ndarray) -> SmallModel:
        """Return the model after a change of the core parameters."""
        core, setting = self.core, self._setting
        weights = model.weights.copy()
        weights[:, : core.dim] += change[core.drift[:, : setting.basis.size]].T
        weights[setting.basis.noise_terms, core.dim :] += change[core.noise].T
        signal_weights = {name: model.signal_weights[name] + change[places] for name, places in self._signals.items()}
        log_variances = setting.basis(setting.reference_points) @ weights[:, core.dim : 2 * core.dim]
        return SmallModel(
            model.state.moved(setting, change[core.form], log_variances),
            weights,
            model.bump_sds,
            model.signals,
            signal_weights,
        )


def _log_volume(likelihood: Quadratic, sds: np.ndarray, places: np.ndarray) -> float:
    """Return the logarithm of the posterior's volume over the prior's, for some weights."""
    scaled = likelihood.curvature[np.ix_(places, places)] * np.outer(sds[places], sds[places])
    return float(-np.linalg.slogdet(scaled + np.eye(len(places)))[1] / 2)


def _likeliest_bump_sds(layout: _Layout, likelihood: Quadratic, weights: np.ndarray) -> np.ndarray:
    """Return the prior sds of the bumps' weights that have the most evidence."""
    core, places = layout.core, layout.integrated
    shown = np.maximum(np.diag(likelihood.curvature)[core.drift[:, 0]], 1e-300) ** -0.5
    about_weights = marginal(likelihood, places, core.noise[:, 0])
    gradient_at_zero = about_weights.gradient + about_weights.curvature @ weights[places]

    def log_evidence(bump_sds: np.ndarray) -> float:
        """Return the log evidence under these sds, up to a constant."""
        sds = layout.sds(bump_sds)
        precision = about_weights.curvature * np.outer(sds[places], sds[places]) + np.eye(len(places))
        scaled_gradient = gradient_at_zero * sds[places]
        return float(scaled_gradient @ np.linalg.solve(precision, scaled_gradient) - np.linalg.slogdet(precision)[1])

    return max((factor * shown for factor in _BUMP_SDS), key=log_evidence)


def _log_prior(setting: Setting, layout: _Layout, model: SmallModel, sds: np.ndarray) -> tuple[LogPrior, float]:
    """Return the log prior of a model, and the part of it that is the effects'."""
    dim = setting.series.dim
    of_effects = effects_log_prior(setting, model.state.parameters)
    of_level = noise_level_log_prior(setting.noise_prior, model.weights[0, dim:], dim)
    return core_log_prior(layout.core, of_effects, of_level, layout.weights(model), sds), of_effects.value


def _scoring_step(
    setting: Setting, core: Core, model: SmallModel, posterior: Quadratic, *, holds_effects: bool
) -> np.ndarray:
    """Return the best change of the core parameters that keeps the effects' within their ranges."""
    from scipy.optimize import lsq_linear  # slow to import, and most series do not get this far

    functions = np.arange(core.num_form, core.size)
    change = np.zeros(core.size)
    if core.num_form and not holds_effects:
        parameters = model.state.parameters
        longest = parameters.longest_moves(setting.scales)
        low, high = np.clip(setting.box(parameters) - parameters.vector, -longest, longest)
        curvature, gradient = marginal(posterior, core.form, functions)
        scale = np.maximum(np.diag(curvature), (high - low) ** -2.0) ** -0.5
        eigenvalues, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
        roots = np.sqrt(np.maximum(eigenvalues, 0) + 1e-4)  # a trace of damping, for what the data do not show
        bounds = np.minimum(low / scale, 0), np.maximum(high / scale, 1e-12)
        change[core.form] = (
            scale * lsq_linear(roots[:, None] * vectors.T, (gradient * scale) @ vectors / roots, bounds, "bvls").x
        )
    change = best_change(posterior, functions, change)
    noise_moves = setting.basis(setting.reference_points)[:, core.noise_terms] @ change[core.noise].T
    return change / max(1.0, np.quantile(np.abs(noise_moves), 0.95, axis=0).max() / _LONGEST_NOISE_MOVE)


def _linearised_model(
    setting: Setting, core: Core, model: SmallModel, grid: TimeGrid
) -> tuple[SmallModel, Linearisation]:
    """Return the model with the warm-up that it needs, and the likelihood about it."""
    filter_model, filter_grid = filter_inputs(setting, model, grid)
    linear = linearised(setting, model.state, filter_model, filter_grid, core, volatility_is_known=False)
    return model._replace(state=model.state._replace(warm_up=linear.warm_up)), linear


def _num_tries(predicted_gain: float, length: float) -> int:
    """Return how many lengths of a step are worth trying, from this one down."""
    if predicted_gain > _NEAR:
        return _MAX_TRIES
    return 1 if length <= 1 else 2


def _next_length(length: float, slope: float, gain: float) -> float:
    """Return about the best length of a step, by the parabola with this slope at 0 and this gain at `length`."""
    curvature = max(2 * (slope * length - gain) / length**2, 1e-300)
    longest = min(2 * length, _LONGEST_STEP)
    return float(np.clip(slope / curvature, length / 5, longest))


class _Ascent(NamedTuple):
    """A step that went uphill: the model after it, the likelihood about that, and the gain in log posterior."""

    model: SmallModel
    linearisation: Linearisation
    gain: float


def _line_search(
    setting: Setting,
    layout: _Layout,
    model: SmallModel,
    grid: TimeGrid,
    change: np.ndarray,
    *,
    log_posterior: float,
    slope: float,
    length: float,
    num_tries: int,
) -> tuple[_Ascent | None, float]:
    """Try multiples of a change, from `length` down, and return the first that goes uphill and the length to try next.

    `log_posterior` is that of the model, and `slope` is its derivative along the change. The information misjudges the
    curvature alike from one step to the next, so the best length carries over.
    """
    sds = layout.sds(model.bump_sds)
    for _ in range(num_tries):
        trial, linear = _linearised_model(setting, layout.core, layout.moved(model, length * change), grid)
        prior = _log_prior(setting, layout, trial, sds)[0]
        gain = linear.log_density + prior.value - log_posterior if linear.is_finite else -np.inf
        length = _next_length(length, slope, gain)
        if gain > 0:
            return _Ascent(trial, linear, gain), max(length, _SHORTEST_FIRST_TRY)
    return None, length


def scored(
    setting: Setting,
    model: SmallModel,
    grid: TimeGrid,
    *,
    max_steps: int,
    tolerance: float,
    to_beat: float = -np.inf,
    holds_effects: bool = False,
    chooses_sds: bool = False,
    start: Scored | None = None,
) -> Scored:
    """Improve a small model by Fisher scoring, always uphill, and return it with its log evidence.

    Args:
        setting: What stays the same.
        model: The model to start from.
        grid: The steps on which it is fitted.
        max_steps: The most steps of scoring.
        tolerance: A gain in log-likelihood that is too small to take a further step for.
        to_beat: A log evidence. The fit is given up once it plainly cannot reach that.
        holds_effects: Whether the effects' parameters stay as they are in the first step.
        chooses_sds: Whether the prior sds of the bumps are chosen anew in the first steps.
        start: The model as it was last fitted on this grid, which spares a pass.
    """
    layout = _Layout(setting, model)
    if start is None:
        model, linear = _linearised_model(setting, layout.core, model, grid)
    else:
        model, linear = start.model, start.linearisation
    last_gain, length = np.inf, 1.0
    for step in itertools.count():
        if not linear.is_finite:
            return Scored(model, -np.inf, linear)
        if chooses_sds and step <= _CHOOSING_STEPS:
            model = model._replace(bump_sds=_likeliest_bump_sds(layout, linear.fisher, layout.weights(model)))
        sds = layout.sds(model.bump_sds)
        prior, of_effects = _log_prior(setting, layout, model, sds)
        posterior = added(linear.fisher, prior.near)
        is_held = holds_effects and step == 0
        change = _scoring_step(setting, layout.core, model, posterior, holds_effects=is_held)
        predicted_gain = float(change @ (posterior.gradient - posterior.curvature @ change / 2))
        log_posterior = linear.log_density + prior.value
        log_evidence = log_posterior - of_effects + _log_volume(linear.fisher, sds, layout.integrated)

        still_to_gain = min(predicted_gain * max(length, 1), last_gain)
        margin = 4 * _NEAR if step == 0 else _NEAR
        if log_evidence + 3 * still_to_gain + margin < to_beat:
            return Scored(model, log_evidence + still_to_gain, linear)
        has_converged = still_to_gain < tolerance and not is_held
        if has_converged or step == max_steps:
            return Scored(model, log_evidence + min(still_to_gain, tolerance), linear)

        slope = float(change @ posterior.gradient)
        num_tries = _num_tries(predicted_gain, length)
        ascent, length = _line_search(
            setting,
            layout,
            model,
            grid,
            change,
            log_posterior=log_posterior,
            slope=slope,
            length=length,
            num_tries=num_tries,
        )
        if ascent is not None:
            model, linear, last_gain = ascent
        elif not is_held:
            return Scored(model, log_evidence, linear)
        if is_held:  # such a step says nothing of what the effects' parameters have to gain
            last_gain = np.inf
    raise AssertionError
