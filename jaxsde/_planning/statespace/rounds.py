"""The rounds that improve a pilot on the whole dictionary, until the posterior no longer depends on the pilot.

A *round* linearises the filter's likelihood about a pilot, makes short runs of the samplers for the noise and the
drift, and moves the pilot toward their means. The jobs of the last round are those that a fit samples.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxsde._functions.field import Field
from jaxsde._functions.sketch import Sketch
from jaxsde._likelihood.regression import Batch, batch_sums
from jaxsde._likelihood.scoring import score_units
from jaxsde._likelihood.sharding import summed
from jaxsde._likelihood.statespace.grid import TimeGrid, time_grid
from jaxsde._likelihood.statespace.linearisation import Core, Linearisation, Quadratic
from jaxsde._likelihood.statespace.model import StateSpaceModel
from jaxsde._likelihood.statespace.passes import total_log_density
from jaxsde._likelihood.statespace.regressions import Nuisance, drift_batches, noise_batches
from jaxsde._planning.adaptive_job import AdaptiveJobBuilder, pilot_run
from jaxsde._planning.function_job import FunctionJob
from jaxsde._planning.statespace.core_posterior import (
    FREE_DRIFT_SD,
    NOISE_SHAPE_SD,
    added,
    best_change,
    core_log_prior,
    effects_log_prior,
    marginal,
    noise_level_log_prior,
    nuisance_along,
    range_stand_in,
)
from jaxsde._planning.statespace.first_round import Pilot, RoundContext, first_pilot
from jaxsde._planning.statespace.pilot import linearised, state_space_model, substep_for
from jaxsde._planning.statespace.setup import FilterSetup
from jaxsde._planning.statespace.weighing import ChosenModel
from jaxsde._support.errors import NumericalError
from jaxsde._support.progress_bars import announce

_PART_STEPS = 6_000  # of a series over twice as long, the first rounds take this many
_PART_GROWTH = 40  # and a later part takes so many times more, if the series is longer still
_MAX_ROUNDS = 10
_LOSING_ROUNDS, _LOST = 2, 0.02  # so many rounds in a row that are so far below the first, a reading, are running away

# The pilot's move, in squared standard errors for each equation. A short run's mean wanders by about 1, and over many
# terms by more, which shows as moves that no longer shrink, or that neither gain nor lose likelihood.
_STILL, _SETTLED = 4.0, 25.0
_NEGLIGIBLE_ERROR = 0.003  # of the linearisation along a move, in those units: on 500 readings, a move of about 1
_WITHIN = 0.5  # of a posterior draw's squared distance from the mean
_CLOSING = 0.8  # of the last move
_IDLE = 4.0  # in log-likelihood, for each equation
# The likelihood that a round may lose. A posterior mean fits less closely than a maximum, by about one for each core
# parameter; and where the model is not quite right, the drift may have to move before the noise can follow.
_SLACK, _SLACK_PER_READING = 10.0, 0.05
_MISLED = 1.5  # times the first of those: a round that loses more has not settled
_SHARES = (1.0, 0.5, 0.25, 0.1)  # of a move, which are tried in turn

_STEADY_NOISE_SD = 0.03  # the least prior sd for the shape of a log variance that seems constant
_BUMP_SD = 0.3  # the prior sd of a bump's weight as a nuisance, in units of the drift
_NEARLY_NORMAL = 1.5  # the dispersion of the squares up to which they inform the drift; a long step adds about 1
_NUM_PRIOR_POINTS = 8


class Round(NamedTuple):
    """The outcome of a round.

    Attributes:
        pilot: The pilot that it began from.
        linear: The likelihood about that.
        posterior: That of the core parameters, without their ranges.
        truncation_factor: The normal factor that stands in for the truncation to those ranges.
        noise_on_drift: (q, drift's core parameters), the slope of the noise's constants in them.
        drift: The drift's job.
        noise: The noise's, or None if that is parametric. It samples the noise less that slope times the drift.
        drift_draws: Those of a short run of the drift's job.
        targets: The mean that the jobs ask of the pilot, as `Pilot.targets`.
        draw_minus_mean: One of their draws, less that mean.
    """

    pilot: Pilot
    linear: Linearisation
    posterior: Quadratic
    truncation_factor: Quadratic
    noise_on_drift: np.ndarray
    drift: FunctionJob
    noise: FunctionJob | None
    drift_draws: Field
    targets: np.ndarray
    draw_minus_mean: np.ndarray

    @property
    def drift_nuisance(self) -> Nuisance:
        """The core parameters that the drift's regression integrates out."""
        return _drift_nuisance(self.linear.core, added(self.posterior, self.truncation_factor))


@dataclass(frozen=True, eq=False)
class FilterRounds:
    """The outcome of all the rounds.

    Attributes:
        context: What they worked with.
        last: The round that stands.
        settled: Whether its pilot had stopped moving.
    """

    context: RoundContext
    last: Round
    settled: bool

    @property
    def filter_setup(self) -> FilterSetup:
        """What a fit needs in order to run the filter again."""
        setting, state = self.context.setting, self.last.pilot.state
        return FilterSetup(
            effects=state.parameters.effects,
            longest_substep=state.longest_substep,
            states=setting.domain.states,
            scale=setting.state_scale,
            settled=self.settled,
            variances_follow_noise=state.follows_noise,
            drive=self.last.linear.model.drive,
            drivers=setting.domain.drivers if setting.drive else None,
            unsupported=self.context.unsupported,
        )


def _model_of(context: RoundContext, pilot: Pilot) -> StateSpaceModel:
    """Return a pilot as the filter takes it."""
    drive, frequency = context.setting.drive, pilot.state.form.frequency
    if drive is not None and frequency is not None:
        drive = replace(drive, frequency=np.asarray(frequency))
    return state_space_model(context.setting, pilot.state, Partial(Sketch.by_coordinate, pilot.sketch), drive)


def _core_posterior(
    context: RoundContext, pilot: Pilot, linear: Linearisation, noise_sds: np.ndarray
) -> tuple[Quadratic, Quadratic]:
    """Return the posterior of the core parameters' change without their ranges, and the stand-in for those.

    The functions' weights stand for the uncertainty about the pilot, so their priors are centred on no change.
    `noise_sds` (q,) are those of the monomials in the noise.
    """
    setting, core, parameters = context.setting, linear.core, pilot.state.parameters
    sds = np.full(core.size, np.inf)
    sds[core.drift] = np.outer(setting.drift_unit, np.where(setting.basis.is_bump, _BUMP_SD, FREE_DRIFT_SD))
    sds[core.noise[:, 1:]] = np.outer(noise_sds, setting.basis.noise_shape_scales)
    constants = pilot.sketch(setting.reference_points[:1])[0, core.dim :]
    of_level = noise_level_log_prior(setting.noise_prior, constants, core.dim)
    prior = core_log_prior(core, effects_log_prior(setting, parameters), of_level, np.zeros(core.size), sds)
    posterior = added(linear.quasi_likelihood, prior.near)
    return posterior, range_stand_in(core, posterior, setting.box(parameters) - parameters.vector)


def _drift_nuisance(core: Core, posterior: Quadratic) -> Nuisance:
    """Return the effects' parameters and the noise, as a nuisance."""
    return nuisance_along(np.eye(core.size)[:, : core.drift[0, 0]], posterior)


def noise_given_drift(core: Core, posterior: Quadratic) -> tuple[Quadratic, np.ndarray]:
    """Return the law of the change of the noise's constants were the drift the pilot's, and its slope in the drift."""
    constants = core.noise[:, 0]
    joint = marginal(posterior, np.append(constants, core.drift), np.append(core.form, core.noise[:, 1:]))
    of_noise, of_drift = np.split(joint.curvature[: len(constants)], [len(constants)], axis=1)
    return Quadratic(of_noise, joint.gradient[: len(constants)]), -np.linalg.solve(of_noise, of_drift)


def _sampled(
    builder: AdaptiveJobBuilder, batches: Iterable[Batch], nuisance: Nuisance, unit: np.ndarray, offset: np.ndarray
) -> tuple[Field, FunctionJob]:
    """Return the draws of a short run on a regression, and its job."""
    sums = summed(lambda batch: batch_sums(batch, builder.offer, offset), batches)
    return pilot_run(builder.build(sums, unit, offset, nuisance.precision))


def _mean_and_deviation(draws: Field, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of some draws at the points, and one draw less that mean."""
    mean = draws.mean(points)
    return mean, draws.thinned(4).draws(points)[0, -1] - mean


def run_round(context: RoundContext, pilot: Pilot, grid: TimeGrid) -> Round:
    """Linearise the likelihood about a pilot, and sample the noise and the drift briefly.

    Raises:
        NumericalError: If the filter loses the path.
    """
    setting, points = context.setting, context.sketcher.points
    dim, basis = setting.series.dim, setting.basis
    core = Core(dim, len(pilot.state.parameters.vector), basis, basis.size, basis.noise_terms)
    linear = linearised(setting, pilot.state, _model_of(context, pilot), grid, core, volatility_is_known=True)
    if not linear.is_finite:
        raise NumericalError("The filter lost the path. Try fewer effects, or mark extreme outliers as NaN.")
    pilot = pilot._replace(state=pilot.state._replace(warm_up=linear.warm_up))
    targets = pilot.sketch(points)
    draw_minus_mean = np.zeros(targets.shape)

    noise_sds = np.clip(targets[:, dim:].std(axis=0), _STEADY_NOISE_SD, NOISE_SHAPE_SD)
    posterior, truncation_factor = _core_posterior(context, pilot, linear, noise_sds)
    _, noise_on_drift = noise_given_drift(core, added(posterior, truncation_factor))
    noise = None
    if setting.noise_prior is None:
        directions = np.eye(core.size)[:, np.append(core.form, core.drift)]
        directions[core.noise[:, 0], core.num_form :] = noise_on_drift
        nuisance = nuisance_along(directions, added(posterior, truncation_factor))
        batches = noise_batches(
            linear, context.noise.dictionary, pilot.sketch, nuisance, setting.domain.points(_NUM_PRIOR_POINTS)
        )
        inside = np.clip(points, *setting.domain.clip_bounds_with_drivers)
        offset = np.median(targets[:, dim:], axis=0)
        noise_draws, noise = _sampled(context.noise, batches, nuisance, score_units(dim), offset)
        mean, draw_minus_mean[:, dim:] = _mean_and_deviation(noise_draws, inside)
        rise = mean - targets[:, dim:]
        # Scoring asks of a log variance the ratio less 1, and so overshoots wherever the variance is far too low.
        rise[:, :dim] = np.minimum(rise[:, :dim], np.log1p(np.maximum(rise[:, :dim], 0)))
        targets[:, dim:] += rise

    nuisance = _drift_nuisance(core, added(posterior, truncation_factor))
    has_substeps = pilot.state.longest_substep < setting.series.dt
    most_dispersion = _NEARLY_NORMAL + 1 if grid.long_steps else _NEARLY_NORMAL
    with_squares = dim == 1 and has_substeps and linear.dispersion < most_dispersion
    batches = drift_batches(linear, context.drift.dictionary, pilot.sketch, nuisance, with_squares=with_squares)
    drift_draws, drift = _sampled(context.drift, batches, nuisance, setting.drift_unit, np.zeros(dim))
    targets[:, :dim], draw_minus_mean[:, :dim] = _mean_and_deviation(drift_draws, points)
    return Round(
        pilot, linear, posterior, truncation_factor, noise_on_drift, drift, noise, drift_draws, targets, draw_minus_mean
    )


class _Move(NamedTuple):
    """The move that a round asks of its pilot.

    Attributes:
        targets: The new values of the functions, as `Pilot.targets`.
        change: That of the effects' learned parameters.
        distance: Its squared length, in standard errors, for each equation.
        draw_distance: Likewise, that of a posterior draw from the mean.
    """

    targets: np.ndarray
    change: np.ndarray
    distance: float
    draw_distance: float


def _move_of(context: RoundContext, last: Round) -> _Move:
    """Return the move to a round's means. The noise's level and the effects' parameters move to suit them."""
    linear, pilot, core = last.linear, last.pilot, last.linear.core
    sketches = context.sketch_together(np.stack([last.targets, last.targets + last.draw_minus_mean]))

    def changes(points: np.ndarray) -> np.ndarray:
        """Return the change from the pilot to the mean, and from the mean to a draw."""
        at_pilot, at_mean, at_draw = (sketch(points) for sketch in (pilot.sketch, *sketches))
        return np.stack([at_mean - at_pilot, at_draw - at_mean], axis=2)

    gram, cross, _ = linear.moved_by(changes)
    posterior = added(last.posterior, last.truncation_factor)
    change = best_change(
        posterior._replace(gradient=posterior.gradient - cross[:, 0]), np.append(core.form, core.noise[:, 0])
    )
    distance = gram[0, 0] + change @ (linear.quasi_likelihood.curvature @ change + 2 * cross[:, 0])
    targets = last.targets + np.pad(change[core.noise[:, 0]], (core.dim, 0))
    num_equations = targets.shape[1]
    return _Move(targets, change[core.form], float(distance) / num_equations, float(gram[1, 1]) / num_equations)


def _slack(linear: Linearisation) -> float:
    """Return the log-likelihood that a move may lose, for no reason but that it goes to a posterior mean."""
    return (_SLACK + linear.core.size) * linear.dispersion


def _moved(context: RoundContext, last: Round, move: _Move, shares: Iterable[float]) -> tuple[Pilot, float | None]:
    """Return the pilot after the largest share of a move that the likelihood allows, and its gain.

    If no share is allowed, return the pilot as it was, and None.
    """
    pilot, linear, setting = last.pilot, last.linear, context.setting
    dim = setting.series.dim
    longest_moves = pilot.state.parameters.longest_moves(setting.scales)
    for share in shares:
        targets = pilot.targets + share * (move.targets - pilot.targets)
        (sketch,) = context.sketch_together(targets[None])
        change = np.clip(share * move.change, -longest_moves, longest_moves)
        trial = Pilot(
            pilot.state.moved(setting, change, sketch(setting.reference_points)[:, dim : 2 * dim]), sketch, targets
        )
        gain = total_log_density(_model_of(context, trial), linear.grid, linear.warm_up) - linear.log_density
        if gain > -_slack(linear) - _SLACK_PER_READING * linear.num_readings:
            return trial, gain
    return pilot, None


def _linearisation_error(last: Round, move: _Move) -> float:
    """Return about how far the linearisation errs along a move, in squared standard errors for each equation.

    The error of a residual is about the square of its move. Over a long record that is next to nothing, even where the
    move is many standard errors.
    """
    return move.distance**2 * last.targets.shape[1] / last.linear.num_readings


class _Convergence(NamedTuple):
    """How near a round's pilot is to staying put.

    Attributes:
        distance: The squared length of its move, in standard errors, for each equation.
        is_still: Whether further rounds would bring it no nearer.
        is_settled: Whether it is near enough for the round to stand.
    """

    distance: float
    is_still: bool
    is_settled: bool


def _convergence_before_move(last: Round, move: _Move, *, is_rough: bool) -> _Convergence:
    """Judge a round by the length of the move that it asks for. `is_rough` is as in `_settle`."""
    error = min(move.distance, _linearisation_error(last, move)) if is_rough else move.distance
    # Over many terms the posterior itself may be wider than the move, and further rounds would only wander.
    is_still = error < max(_STILL, _WITHIN * move.draw_distance)
    is_settled = is_still or move.distance < _SETTLED * last.linear.dispersion
    return _Convergence(move.distance, is_still, is_settled)


def _convergence_after_move(
    before: _Convergence, last: Round, gain: float | None, *, is_swinging: bool
) -> _Convergence:
    """Judge a round again, by the log-likelihood that its move gained. That is None if no move was allowed."""
    if gain is None:
        return before._replace(is_still=True)
    num_equations = last.targets.shape[1]
    if gain < -_MISLED * _slack(last.linear):
        # Along a ridge, the linearisation can take a long move for a short one. The likelihood itself shows it.
        return _Convergence(-2 * gain / num_equations, is_still=False, is_settled=False)
    is_idle = abs(gain) < _IDLE * num_equations * last.linear.dispersion
    if before.is_settled and (is_swinging or is_idle):
        return before._replace(is_still=True)
    return before


def _is_running_away(mean_log_densities: list[float]) -> bool:
    """Return whether the latest rounds all fit far worse than the first, given each one's log density a reading."""
    return max(mean_log_densities[-_LOSING_ROUNDS:]) < mean_log_densities[0] - _LOST


def _settle(
    context: RoundContext, pilot: Pilot, num_steps: int | None, *, is_rough: bool, is_last: bool
) -> tuple[Round, Pilot, bool]:
    """Run rounds on so many steps, or on all, until the pilot stays put or is seen not to.

    Args:
        context: What the rounds work with.
        pilot: The first pilot.
        num_steps: How many steps to take, or None for all.
        is_rough: Whether it is enough that the linearisation holds along a move, as on a long series.
        is_last: Whether no rounds follow these, so that the last move need not be made.

    Returns:
        The round that stands; the pilot after it; and whether it settled. If none did, the nearest stands.
    """
    series, order = context.setting.series, context.setting.scales.order
    least_distance, nearest_pilot = np.inf, pilot
    last_distance = np.inf
    last: Round | None = None
    mean_log_densities = []
    for turn in range(_MAX_ROUNDS):
        announce(f"Round {turn + 1}" + (" on part of the series" if num_steps else ""))
        grid = time_grid(series, pilot.state.longest_substep, order, most=num_steps)
        last = run_round(context, pilot, grid)
        move = _move_of(context, last)
        longest = substep_for(last.linear.slopes, pilot.state.form, series.dt, pilot.state.longest_substep)
        keeps_substep = longest == pilot.state.longest_substep
        convergence = _convergence_before_move(last, move, is_rough=is_rough)
        if convergence.is_still and keeps_substep and is_last:
            return last, pilot, True

        is_swinging = move.distance > _CLOSING * last_distance
        shares = _SHARES[1:] if is_swinging else _SHARES
        pilot, gain = _moved(context, last, move, shares)
        pilot = pilot._replace(state=pilot.state._replace(longest_substep=longest))
        last_distance, is_still, is_settled = _convergence_after_move(convergence, last, gain, is_swinging=is_swinging)
        if is_settled and is_still and (keeps_substep or turn == _MAX_ROUNDS - 1):
            return last, pilot, True

        if last_distance < least_distance:
            least_distance, nearest_pilot = last_distance, last.pilot
        mean_log_densities.append(last.linear.log_density / last.linear.num_readings)
        is_stuck = is_still and keeps_substep
        if turn == _MAX_ROUNDS - 1 or is_stuck or (not is_settled and _is_running_away(mean_log_densities)):
            break
        last = None  # its jobs and its derivatives are most of a fit's memory
    assert last is not None
    if is_settled:
        return last, pilot, True
    if is_last and nearest_pilot is not last.pilot:
        grid = time_grid(series, nearest_pilot.state.longest_substep, order, most=num_steps)
        last = run_round(context, nearest_pilot, grid)
    return last, nearest_pilot, False


def run_filter_rounds(choice: ChosenModel) -> FilterRounds:
    """Run all the rounds. Those on a long series begin on parts of it."""
    context, pilot = first_pilot(choice)
    num_increments = context.setting.series.num_increments
    num_steps = _PART_STEPS
    while 2 * num_steps < num_increments:
        pilot = _settle(context, pilot, num_steps, is_rough=True, is_last=False)[1]
        num_steps *= _PART_GROWTH
    last, _, is_settled = _settle(context, pilot, None, is_rough=num_steps > _PART_STEPS, is_last=True)
    return FilterRounds(context, last, is_settled)


def about_other_drift(rounds: FilterRounds, draws: Field) -> FilterRounds | None:
    """Return the rounds after one more, about the mean of some draws of the drift; or None if the pilot is near that.

    The rounds take the adaptive prior. Under another, the posterior may lie where their linearisation does not hold.
    """
    context, last = rounds.context, rounds.last
    dim = context.setting.series.dim
    targets, draw_minus_mean = last.targets.copy(), last.draw_minus_mean.copy()
    points = last.pilot.sketch.clip_points(context.sketcher.points)
    targets[:, :dim], draw_minus_mean[:, :dim] = _mean_and_deviation(draws, points)
    last = last._replace(targets=targets, draw_minus_mean=draw_minus_mean)
    move = _move_of(context, last)
    if _linearisation_error(last, move) < _NEGLIGIBLE_ERROR:
        return None
    pilot, gain = _moved(context, last, move, _SHARES)
    if gain is None:
        return None
    return replace(rounds, last=run_round(context, pilot, last.linear.grid)._replace(drift_draws=draws))
