"""This module turns a series and a model into a plan: the jobs that sample the posterior.

There are two routes. A directly observed diffusion is a regression of its increments on its states. A series with
effects, inputs or long steps goes through a filter. The filter, a finite step and a learned noise each need a *pilot*:
a rough estimate, improved in *rounds*, about which the likelihood is linearised.

An *effect* is a way, such as measurement noise, in which a series differs from a directly observed diffusion. An
*explicit* model is one with any prior but the adaptive one, and is sampled by Gibbs sweeps over its kernel's weights.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsde._data.derived import derived_columns
from jaxsde._data.series import Series, increments, survey
from jaxsde._functions.frame import Frame
from jaxsde._inference.gibbs import Gibbs
from jaxsde._inference.joint import EffectPosterior
from jaxsde._inference.protocol import Job
from jaxsde._model.model import Model
from jaxsde._planning.adaptive_job import is_constant_function, rough_draws
from jaxsde._planning.function_job import FunctionJob
from jaxsde._planning.gibbs_job import gibbs_job
from jaxsde._planning.regression import Regression, direct_regression, filtered_regression
from jaxsde._planning.rounds import AMPLE_INCREMENTS, Rounds, catalogue_method, run_rounds
from jaxsde._planning.statespace.coupling import joint_posterior
from jaxsde._planning.statespace.rounds import FilterRounds, about_other_drift, run_filter_rounds
from jaxsde._planning.statespace.selection import for_long_steps, select
from jaxsde._planning.statespace.setup import FilterSetup, Selection
from jaxsde._support.errors import NumericalError
from jaxsde._support.progress_bars import announce
from jaxsde.noise import Learned
from jaxsde.priors import Adaptive, Horseshoe

# The cost of a Gibbs sweep is m r², for m weights at rank r. Below these costs, a second and then a fourth sweep for
# each draw take less time than the overhead of running the chains.
_CHEAP_SWEEP_COST = 1e7
_VERY_CHEAP_SWEEP_COST = 3e6

_MAX_EXPLICIT_ROUNDS = 3  # after the adaptive prior's, under a filter
_MANY_DIMENSIONS = 6  # above this, the worst of many equations needs a longer run
_SLOW_MIXING_INCREMENTS = 4_000  # from this many, the adaptive chain passes less easily between sets of terms
# Factors on the number of sweeps, which the coordinates share. With drivers, a filter or a noise that varies, there are
# more rival explanations to pass between; and the pilots have cost far more than these sweeps will.
_SWEEP_FACTOR_WITH_DRIVERS = 8
_SWEEP_FACTOR_WITH_FILTER_OR_VARYING_NOISE = 4
# The more data, the deeper the valleys between rival sets of terms. So on a long series in one dimension, the sweeps
# grow as the square root of its length, within these limits.
_LONG_SERIES_SWEEP_FACTOR = 1.5
_LONG_SERIES_SWEEP_LIMITS = 24, 72

_ROUNDING_ALLOWANCE = 1e-6  # keeps a ratio that should be a whole number from being rounded up to the next


@dataclass(frozen=True, eq=False)
class Plan:
    """A plan holds the jobs that sample a posterior, and all else that is needed to make a fit of their draws.

    Attributes:
        drift: The job for the drift, with its decoder. It samples a parametric noise too.
        noise: The same for a noise that is learned as a function, or None.
        method: A sentence on the method, for the user.
        sweeps_a_draw: The number of sweeps for each draw, unless the user sets `thin`.
        selection: What "auto" made of the series, or None if it was not asked for.
        filter_setup: The filter's settings, or None if there is no filter.
        effect_posterior: Under a filter, the laws of the noise and of the effects' parameters, given the drift.
    """

    drift: FunctionJob
    noise: FunctionJob | None
    method: str
    sweeps_a_draw: int
    selection: Selection | None = None
    filter_setup: FilterSetup | None = None
    effect_posterior: EffectPosterior | None = None

    @property
    def function_jobs(self) -> list[FunctionJob]:
        """The drift's job with its decoder, followed by the noise's if it has one."""
        return [self.drift] if self.noise is None else [self.drift, self.noise]

    @property
    def jobs(self) -> list[Job]:
        """The drift's job, followed by the noise's if it has one."""
        return [function_job.job for function_job in self.function_jobs]

    def with_drift_job(self, **changes: Any) -> "Plan":
        """Return the plan with these fields of the drift's job replaced."""
        job = replace(self.drift.job, **changes)
        return replace(self, drift=self.drift._replace(job=job))

    def with_recorded(self, *names: str) -> "Plan":
        """Return the plan with its Gibbs sampler recording these quantities too: "beta", "shrinkage" or both."""
        assert isinstance(self.drift.job.sampler, Gibbs)
        return self.with_drift_job(sampler=replace(self.drift.job.sampler, keep=names))


def _gibbs_sweeps_per_draw(job: Job, model: Model) -> int:
    """Return how many sweeps of the Gibbs sampler make a draw.

    The horseshoe's τ² takes about five sweeps to forget itself, so where sweeps are cheap a draw takes several.
    """
    if not isinstance(model.prior, Horseshoe):
        return 1
    rank = job.design.to_coefficients.shape[1]
    cost = job.design.to_coefficients[0].size * rank
    if cost > _CHEAP_SWEEP_COST:
        return 1
    return 2 if cost > _VERY_CHEAP_SWEEP_COST else 4


def _adaptive_sweeps_per_draw(series: Series, filter_setup: FilterSetup | None, noise: FunctionJob | None) -> int:
    """Return how many sweeps of the adaptive sampler make a draw: more, the more slowly it is likely to mix."""
    if filter_setup is None and series.dim == 1 and series.num_increments > AMPLE_INCREMENTS:
        sweeps = _LONG_SERIES_SWEEP_FACTOR * (series.num_increments / _SLOW_MIXING_INCREMENTS) ** 0.5
        return int(np.clip(sweeps, *_LONG_SERIES_SWEEP_LIMITS))

    num_arguments = series.dim if filter_setup is None else filter_setup.states.shape[1]
    if filter_setup is not None and filter_setup.drive:
        num_arguments += filter_setup.drive.size
        factor = _SWEEP_FACTOR_WITH_DRIVERS
    elif filter_setup is not None or (noise is not None and not is_constant_function(noise)):
        factor = _SWEEP_FACTOR_WITH_FILTER_OR_VARYING_NOISE
    else:
        factor = 1

    if num_arguments == 1 and series.num_increments < _SLOW_MIXING_INCREMENTS:
        min_sweeps = 1
    elif num_arguments <= _MANY_DIMENSIONS:
        min_sweeps = 2
    else:
        min_sweeps = 4
    return max(min_sweeps, min_sweeps * factor // series.dim)


def _pilot_model(model: Model) -> Model:
    """Return the model under which to find a pilot: the default one, since a pilot only has to be near the truth."""
    if isinstance(model.prior, Adaptive):
        return model
    return replace(Model.default(), finite_step=model.finite_step, known_drift=model.known_drift)


def _frame_of(series: Series) -> Frame:
    """Return the centre and the scale of the states at which the series' increments start."""
    return Frame.of(survey(series).start, series.periods)


def find_pilot(
    series: Series, model: Model, *, needs_pilot: bool, constant_effect_variances: bool = False
) -> tuple[FilterRounds | Rounds | None, Selection | None]:
    """Choose the effects, and run the rounds that find a pilot.

    Args:
        series: The data.
        model: The model, with the effects that were asked for.
        needs_pilot: Whether a pilot is needed even if the series can do without the filter.
        constant_effect_variances: Whether to keep the effects' variances from going in proportion with σ²(x).

    Returns:
        The rounds, and what "auto" found if it was asked for. If the series needs the filter, the rounds are the
        filter's. If not, they are the direct ones, or None if no pilot is needed.
    """
    choice, selection = select(series, model, constant_variances=constant_effect_variances)
    if choice is not None:
        return run_filter_rounds(choice), selection
    if not needs_pilot:
        return None, selection
    direct_rounds = run_rounds(series, _pilot_model(model), _frame_of(series))
    # The filter is no cure for inertia that the model lacks, or for a column that was computed from another.
    if selection is not None and (selection.inertia_odds or derived_columns(series)):
        return direct_rounds, selection
    try:
        choice = for_long_steps(series, model, direct_rounds.pilot)
        return direct_rounds if choice is None else run_filter_rounds(choice), selection
    except NumericalError:  # the correction then stands, and the checks say that the step is too coarse for it
        return direct_rounds, selection


def _explicit_drift_job(regression: Regression, model: Model, pad: bool) -> tuple[FunctionJob, str, int]:
    """Return an explicit model's job with its decoder, a sentence on the method, and the sweeps for each draw."""
    drift, method = gibbs_job(regression, model, pad=pad)
    return drift, method, _gibbs_sweeps_per_draw(drift.job, model)


def _direct_plan(
    series: Series, model: Model, rounds: Rounds | None, selection: Selection | None, pad: bool
) -> tuple[Plan, Regression | None]:
    """Return `plan_and_regression` for a directly observed diffusion."""
    noise = rounds.noise if rounds is not None and isinstance(model.noise, Learned) else None
    if isinstance(model.prior, Adaptive):
        assert rounds is not None
        sweeps = _adaptive_sweeps_per_draw(series, None, noise)
        return Plan(rounds.drift, noise, rounds.method, sweeps, selection), None
    announce("Reducing the data")
    frame = _frame_of(series)
    regression = direct_regression(increments(series), model, frame, rounds.pilot if rounds else None)
    drift, method, sweeps = _explicit_drift_job(regression, model, pad)
    return Plan(drift, noise, method, sweeps, selection), regression


def _about_explicit_posterior(rounds: FilterRounds, model: Model, pad: bool) -> tuple[FilterRounds, Regression]:
    """Return the rounds with their pilot moved to an explicit model's own posterior, and the regression about that."""
    regression = filtered_regression(rounds)
    for _ in range(_MAX_EXPLICIT_ROUNDS if rounds.settled else 0):
        job, _ = gibbs_job(regression, model, pad=pad)
        moved = about_other_drift(rounds, rough_draws(job))
        if moved is None:
            break
        rounds, regression = moved, filtered_regression(moved)
    return rounds, regression


def _filter_plan(
    series: Series, model: Model, rounds: FilterRounds, selection: Selection | None, pad: bool
) -> tuple[Plan, Regression | None]:
    """Return `plan_and_regression` for a series that needs the filter."""
    regression = None
    if not isinstance(model.prior, Adaptive):
        announce("Reducing the data")
        rounds, regression = _about_explicit_posterior(rounds, model, pad)
    last_round = rounds.last
    filter_setup = rounds.filter_setup
    num_substeps = math.ceil(series.dt / filter_setup.longest_substep - _ROUNDING_ALLOWANCE)
    noise = last_round.noise if isinstance(model.noise, Learned) else None
    if regression is None:
        drift = last_round.drift
        method = catalogue_method(rounds.context.drift.catalogue)
        sweeps = _adaptive_sweeps_per_draw(series, filter_setup, noise)
    else:
        drift, method, sweeps = _explicit_drift_job(regression, model, pad)
    method += f"; the likelihood is that of a filter at {num_substeps} substep(s) a step"
    plan = Plan(drift, noise, method, sweeps, selection, filter_setup, joint_posterior(rounds))
    return plan, regression


def plan_and_regression(series: Series, model: Model, *, pad: bool) -> tuple[Plan, Regression | None]:
    """Return `make_plan`, and the regression that an explicit model is fitted to, or None for the adaptive prior."""
    needs_pilot = model.finite_step or isinstance(model.noise, Learned)
    rounds, selection = find_pilot(series, model, needs_pilot=needs_pilot)
    if isinstance(rounds, FilterRounds):
        return _filter_plan(series, model, rounds, selection, pad)
    return _direct_plan(series, model, rounds, selection, pad)


def make_plan(series: Series, model: Model, *, pad: bool = True) -> Plan:
    """Return the plan that samples the posterior of this model, given this series.

    With `pad`, an explicit model gets unused weights up to a round number, so that similar series share compiled code.
    """
    plan, _ = plan_and_regression(series, model, pad=pad)
    return plan
