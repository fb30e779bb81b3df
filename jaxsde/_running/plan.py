"""From a series and a model to the jobs that sample its posterior, and from their draws back to functions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from jaxsde._data.series import Series, increments
from jaxsde._design.field import Field, LearnedNoise, NoiseField, ShapedNoise, open_bounds
from jaxsde._design.frame import Frame
from jaxsde._design.regression import Decoder
from jaxsde._model import Model
from jaxsde._running.adaptive_jobs import run_rounds
from jaxsde._running.chains import Job
from jaxsde._running.gibbs_job import GibbsDecoder, gibbs_job
from jaxsde.noise import Learned, Parametric
from jaxsde.priors import Adaptive, Horseshoe

Draws = dict[str, dict[str, np.ndarray]]  # job, then quantity: (chain, draw, ...)


@dataclass(frozen=True, eq=False)
class Plan:
    jobs: dict[str, Job]  # "drift", and "noise" where that is learned
    drift: Decoder | GibbsDecoder
    noise: Decoder | None
    method: str
    sweeps_a_draw: int

    def keeping(self, *names: str) -> "Plan":
        """The plan with the Gibbs sampler recording these quantities too."""
        job = self.jobs["drift"]
        return replace(self, jobs=self.jobs | {"drift": job._replace(sampler=replace(job.sampler, keep=names))})


def one_blas_thread() -> Any:
    """A scope for a fit. The matrices are small and the chains fill the cores, so BLAS threads only get in the way."""
    return threadpool_limits(1, user_api="blas")


def _gibbs_sweeps(job: Job) -> int:
    """The horseshoe's τ² takes about five sweeps to forget itself. Where they are cheap, a draw takes several."""
    work = job.design.to_coefficients[0].size * job.design.to_coefficients.shape[1]
    return 1 if not isinstance(job.sampler.prior, Horseshoe) or work > 1e7 else 2 if work > 3e6 else 4


def _adaptive_sweeps(series: Series) -> int:
    """With more data the chain passes less easily from one set of terms to another."""
    return 4 if series.num_increments >= 4_000 and series.dim <= 3 else 1 if series.dim == 1 else 2


def make_plan(series: Series, model: Model, *, pad: bool = True) -> Plan:
    """`pad` adds idle weights up to a round number."""
    rows = increments(series)
    frame = Frame.of(rows.start, series.periods)
    if isinstance(model.prior, Adaptive):
        rounds = run_rounds(series, model, frame)
        jobs = {"drift": rounds.drift.job, "noise": rounds.noise.job}
        return Plan(jobs, rounds.drift.decoder, rounds.noise.decoder, rounds.method, _adaptive_sweeps(series))
    if not model.finite_step and isinstance(model.noise, Parametric):
        job, decoder, method = gibbs_job(rows, model, frame, None, pad=pad)
        return Plan({"drift": job}, decoder, None, method, _gibbs_sweeps(job))
    rounds = run_rounds(series, pilot_model(model), frame)
    job, decoder, method = gibbs_job(rows, model, frame, rounds.pilot, pad=pad)
    if isinstance(model.noise, Learned):
        return Plan(
            {"drift": job, "noise": rounds.noise.job}, decoder, rounds.noise.decoder, method, _gibbs_sweeps(job)
        )
    return Plan({"drift": job}, decoder, None, method, _gibbs_sweeps(job))


def pilot_model(model: Model) -> Model:
    """The default model gives the pilot of an explicit one too, since a pilot only has to be close to the truth."""
    return replace(Model.default(), finite_step=model.finite_step, known_drift=model.known_drift)


def fields(plan: Plan, series: Series, model: Model, draws: Draws) -> tuple[Field, NoiseField]:
    drift = plan.drift.field(draws["drift"], model.known_drift)
    if plan.noise is not None:
        return drift, LearnedNoise(plan.noise.field(draws["noise"]), open_bounds(series.bounds, series.periods))
    assert isinstance(model.noise, Parametric)
    return drift, ShapedNoise(draws["drift"]["noise_cov"].astype(float), model.noise.shape)
