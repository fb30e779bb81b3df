"""From a series and a model to the jobs that sample its posterior."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jaxsde._data.derived import derived_columns
from jaxsde._data.series import Series, increments, survey
from jaxsde._functions.domain import Domain
from jaxsde._functions.drive import Drive
from jaxsde._functions.frame import Frame
from jaxsde._inference.gibbs import Gibbs
from jaxsde._inference.protocol import Job
from jaxsde._inference.truncated import Truncated
from jaxsde._likelihood.hidden.shocks import Shocks
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.outliers import Outliers
from jaxsde._model.model import Model
from jaxsde._planning.adaptive_job import is_steady
from jaxsde._planning.gibbs_job import gibbs_job
from jaxsde._planning.hidden.extras import extras_law
from jaxsde._planning.hidden.rounds import HiddenRounds, Round
from jaxsde._planning.hidden.selection import Selection, for_long_steps, select
from jaxsde._planning.part import Part
from jaxsde._planning.regression import Regression, direct_regression, filtered_regression
from jaxsde._planning.rounds import AMPLE, Rounds, catalogue_method, run_rounds
from jaxsde._support.progress_bars import announce
from jaxsde.noise import Learned
from jaxsde.priors import Adaptive, Horseshoe

# In m r² operations: below these, a second and then a fourth sweep a draw cost less than running the chunk does.
_CHEAP_SWEEP, _VERY_CHEAP_SWEEP = 1e7, 3e6
_CROWDED = 6  # dimensions, above which the worst of many equations needs a longer run
_STICKY = 4_000  # increments, from which the adaptive chain passes less easily from one set of terms to another
# Times as many sweeps, shared among the coordinates. With drivers, a filter or a noise that varies, there are
# more rival explanations to pass between; and the pilots have cost far more than these sweeps will.
_DRIVEN, _RICH = 8, 4
_AMPLE_SWEEPS = 24, 72  # the more data, the deeper the valleys between rival sets of terms


@dataclass(frozen=True, eq=False)
class Hidden:
    """What it takes to run a fit's filter again."""

    effects: tuple[Effect, ...]
    longest: float  # row
    states: np.ndarray  # (k, s), the hidden states of all or part of the record
    scale: np.ndarray  # (s,), as in `Surroundings`
    settled: bool
    following: bool  # whether the effects' variances go in proportion with σ²
    shocks: Shocks | None = None
    drive: Drive | None = None
    drivers: np.ndarray | None = None  # (k, p), beside `states`
    unsupported: tuple[str, ...] = ()  # signals that were asked for, and that `auto` would not have kept

    @classmethod
    def of(cls, rounds: HiddenRounds, last: Round) -> "Hidden":
        pilot = last.posterior.system
        return cls(
            rounds.effects,
            rounds.longest,
            rounds.domain.states,
            rounds.system.surroundings.scale,
            rounds.settled,
            rounds.system.following,
            pilot.shocks,
            pilot.drive,
            rounds.domain.drivers if pilot.drive else None,
            tuple(name for name, signal in rounds.look.signals.items() if signal.odds < 0),
        )


def domain_of(series: Series, hidden: Hidden | None) -> Domain:
    if hidden is None:
        return Domain.of(series)
    return Domain.of(series, hidden.states, outliers=Outliers() in hidden.effects).driven(hidden.drive, hidden.drivers)


@dataclass(frozen=True, eq=False)
class Plan:
    drift: Part
    noise: Part | None  # where it is learned as a function
    method: str
    sweeps_a_draw: int
    selection: Selection | None = None
    hidden: Hidden | None = None
    knobs: Truncated | None = None  # their posterior, and that of a parametric noise, wherever there is a filter
    extras: Truncated | None = None

    @property
    def parts(self) -> list[Part]:
        return [part for part in (self.drift, self.noise) if part is not None]

    @property
    def jobs(self) -> list[Job]:
        return [part.job for part in self.parts]

    def with_drift_job(self, **changes: Any) -> "Plan":
        return replace(self, drift=self.drift._replace(job=replace(self.drift.job, **changes)))

    def keeping(self, *names: str) -> "Plan":
        """The plan with the Gibbs sampler recording these quantities too."""
        assert isinstance(self.drift.job.sampler, Gibbs)
        return self.with_drift_job(sampler=replace(self.drift.job.sampler, keep=names))


def _gibbs_sweeps(job: Job, model: Model) -> int:
    """The horseshoe's τ² takes about five sweeps to forget itself. Where they are cheap, a draw takes several."""
    work = job.design.to_coefficients[0].size * job.design.to_coefficients.shape[1]
    return 1 if not isinstance(model.prior, Horseshoe) or work > _CHEAP_SWEEP else 2 if work > _VERY_CHEAP_SWEEP else 4


def _adaptive_sweeps(series: Series, hidden: Hidden | None, noise: Part | None) -> int:
    dim = series.dim if hidden is None else hidden.states.shape[1] + (hidden.drive.size if hidden.drive else 0)
    least = 1 if dim == 1 and series.num_increments < _STICKY else 2 if dim <= _CROWDED else 4
    if hidden is None and dim == 1 and series.num_increments > AMPLE:
        return int(np.clip(1.5 * (series.num_increments / _STICKY) ** 0.5, *_AMPLE_SWEEPS))
    rich = hidden is not None or noise is not None and not is_steady(noise)
    factor = _DRIVEN if hidden is not None and hidden.drive else _RICH if rich else 1
    return max(least, least * factor // series.dim)


def pilot_model(model: Model) -> Model:
    """The default model gives the pilot of an explicit one too, since a pilot only has to be close to the truth."""
    if isinstance(model.prior, Adaptive):
        return model
    return replace(Model.default(), finite_step=model.finite_step, known_drift=model.known_drift)


def find_pilot(
    series: Series, model: Model, *, wanted: bool, steady: bool = False
) -> tuple[HiddenRounds | Rounds | None, Selection | None]:
    """The filter's rounds if the series needs them; else the direct ones, if they are `wanted`. See `HiddenRounds`."""
    hidden, selection = select(series, model, steady)
    if hidden is not None or not wanted:
        return hidden, selection
    direct = run_rounds(series, pilot_model(model), Frame.of(survey(series).start, series.periods))
    misspecified = selection is not None and (selection.inertia_odds or derived_columns(series))
    return not misspecified and for_long_steps(series, model, direct.pilot) or direct, selection


def plan_and_regression(series: Series, model: Model, *, pad: bool) -> tuple[Plan, Regression | None]:
    """The second is what an explicit model was fitted to."""
    rounds, selection = find_pilot(series, model, wanted=model.finite_step or isinstance(model.noise, Learned))
    hidden = knobs = extras = None
    last: Round | Rounds | None
    if isinstance(rounds, HiddenRounds):
        last = rounds.finish()
        hidden = Hidden.of(rounds, last)
        knobs = last.posterior.law()
        extras = extras_law(rounds, last)
        method = catalogue_method(rounds.catalogue)
        through = (
            f"; the likelihood is that of a filter at {math.ceil(series.dt / rounds.longest - 1e-6)} substep(s) a step"
        )
        regression: Callable[[], Regression] = partial(filtered_regression, rounds, last)
    else:
        last, method, through = rounds, rounds.method if rounds else "", ""

        def regression() -> Regression:
            frame = Frame.of(survey(series).start, series.periods)
            return direct_regression(increments(series), model, frame, rounds.pilot if rounds else None)

    noise = last.noise if last is not None and isinstance(model.noise, Learned) else None
    if isinstance(model.prior, Adaptive):
        assert last is not None
        data, drift, sweeps = None, last.drift, _adaptive_sweeps(series, hidden, noise)
    else:
        announce("Reducing the data")
        data = regression()
        drift, method = gibbs_job(data, model, pad=pad)
        sweeps = _gibbs_sweeps(drift.job, model)
    return Plan(drift, noise, method + through, sweeps, selection, hidden, knobs, extras), data


def make_plan(series: Series, model: Model, *, pad: bool = True) -> Plan:
    """`pad` adds idle weights up to a round number."""
    return plan_and_regression(series, model, pad=pad)[0]
