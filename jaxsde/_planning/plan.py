"""From a series and a model to the jobs that sample its posterior."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from jaxsde._data.series import Series, increments
from jaxsde._functions.expansion import KernelBasis
from jaxsde._functions.frame import Frame
from jaxsde._inference.gibbs import Gibbs
from jaxsde._inference.protocol import Job
from jaxsde._likelihood.collapse import Whitened, user_shape, whitened_steps
from jaxsde._model import Model
from jaxsde._planning.gibbs_job import gibbs_job
from jaxsde._planning.part import Part
from jaxsde._planning.rounds import run_rounds
from jaxsde.noise import Learned, Parametric
from jaxsde.priors import Adaptive, Horseshoe

# In m r² operations: below these, a second and then a fourth sweep a draw cost less than running the chunk does.
_CHEAP_SWEEP, _VERY_CHEAP_SWEEP = 1e7, 3e6
_STICKY = 4_000  # increments, from which the adaptive chain passes less easily from one set of terms to another


@dataclass(frozen=True, eq=False)
class Plan:
    drift: Part
    noise: Part | None  # where it is learned as a function
    method: str
    sweeps_a_draw: int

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


def _adaptive_sweeps(series: Series) -> int:
    return 4 if series.num_increments >= _STICKY and series.dim <= 3 else 1 if series.dim == 1 else 2


def make_plan(series: Series, model: Model, *, pad: bool = True) -> Plan:
    """`pad` adds idle weights up to a round number."""
    rows = increments(series)
    frame = Frame.of(rows.start, series.periods)
    if isinstance(model.prior, Adaptive):
        rounds = run_rounds(series, model, frame)
        return Plan(rounds.drift, rounds.noise, rounds.method, _adaptive_sweeps(series))
    pilot = noise = None
    if model.finite_step or isinstance(model.noise, Learned):
        rounds = run_rounds(series, pilot_model(model), frame)
        pilot, noise = rounds.pilot, rounds.noise if isinstance(model.noise, Learned) else None
    drift, method = gibbs_job(rows, model, frame, pilot, pad=pad)
    return Plan(drift, noise, method, _gibbs_sweeps(drift.job, model))


def pilot_model(model: Model) -> Model:
    """The default model gives the pilot of an explicit one too, since a pilot only has to be close to the truth."""
    return replace(Model.default(), finite_step=model.finite_step, known_drift=model.known_drift)


def explicit_steps(series: Series, model: Model, basis: KernelBasis) -> Iterator[Whitened]:
    """The regression behind the plan of a model with parametric noise, row by row."""
    assert isinstance(model.noise, Parametric)
    rows, pilot = increments(series), None
    if model.finite_step:
        pilot = run_rounds(series, pilot_model(model), Frame.of(rows.start, series.periods)).pilot
    return whitened_steps(rows, basis, user_shape(model.noise.shape), model.known_drift, pilot)
