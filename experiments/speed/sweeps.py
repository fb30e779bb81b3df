"""Time the paper's Gibbs sweep: against dense LAPACK, against its own floor, and over many chains.

A *job* is a sampler with its design and its starting state, and m is the number of weights. The *floor* is the time of
the work that grows with m and that the sampler cannot do without.
"""

import time
from dataclasses import dataclass, replace
from functools import partial

import jax.numpy as jnp
import numpy as np

from experiments.common import table
from experiments.dense import dense_sweep_seconds
from experiments.paper_models import PaperModel
from experiments.speed.shared import DT, HORSESHOE, well_path
from jaxsde._data.objects import as_series
from jaxsde._inference.protocol import Info
from jaxsde._inference.variates import Random
from jaxsde._planning.plan import make_plan
from jaxsde._running.chains import Chains, one_blas_thread
from jaxsde._running.programs import SLOTS
from jaxsde._running.sampling import CHUNK_SECONDS

THIN = 4  # sweeps for each recorded draw
WARMUP_SWEEPS = 100
TIMED_CHUNKS = 5
FIRST_CHUNK_DRAWS = 10  # this chunk only sizes the next
LEAST_CHUNK_DRAWS = 5
TURNS = 3
ENZYME_CELL = (40, 0.04)  # the length of the enzyme's path, and its step
WHOLE_SWEEP = "The whole sweep"


def sweep_seconds(jobs, chains=4, dtype=np.float64):
    """Return the wall time divided by chains and sweeps, compiled and warm, in the best of five chunks like `fit`'s."""
    with one_blas_thread():
        runner = Chains(jobs, chains, 0, dtype)
        states = [chunk.state for chunk in runner.advance(runner.initial(), 0, np.array([WARMUP_SWEEPS]))]
        draws = FIRST_CHUNK_DRAWS
        times = []
        for _ in range(1 + TIMED_CHUNKS):
            began = time.perf_counter()
            runner.advance(states, WARMUP_SWEEPS, np.full(draws, THIN))
            times.append((time.perf_counter() - began) / (draws * THIN * chains))
            draws = int(np.clip(CHUNK_SECONDS / (THIN * chains * times[-1]), LEAST_CHUNK_DRAWS, SLOTS))
    return min(times[1:])


def best_in_turn(timers):
    """Return the least time of each function in a dict, under the same keys.

    They take turns, so that a slow spell of the machine does not fall on one alone.
    """
    turns = [[timer() for timer in timers.values()] for _ in range(TURNS)]
    return dict(zip(timers, np.min(turns, axis=0), strict=True))


def time_both_sweeps(path, dt, model, matrix_scales):
    """Return the rank of the kernel's factor, and the seconds of jaxsde's sweep and of the dense one."""
    plan = make_plan(as_series(path, dt), model)
    timers = {
        "jaxsde": partial(sweep_seconds, plan.jobs),
        "dense": partial(dense_sweep_seconds, path, dt, matrix_scales=matrix_scales),
    }
    times = best_in_turn(timers)
    rank = plan.method.split()[-1]  # the sentence on the method ends with the rank
    return rank, times["jaxsde"], times["dense"]


def time_well_sweeps(increments):
    """Return the result of `time_both_sweeps` for the horseshoe on a path of the double well."""
    return time_both_sweeps(well_path(increments), DT, HORSESHOE, matrix_scales=False)


def time_enzyme_sweeps(enzyme, prior):
    """Return the result of `time_both_sweeps` for the named prior on a path of the paper's enzyme model."""
    path = enzyme.paths(ENZYME_CELL, 1)[0]
    _, dt = ENZYME_CELL
    return time_both_sweeps(path, dt, enzyme.models[prior], matrix_scales=prior == "t prior")


def sweep_table(run):
    """Return the table of jaxsde's sweep beside the dense one, on the double well and the enzyme model."""
    measurements = {}
    for increments in (400, 1600, 6400):
        measurements[f"double well, m = {increments:,}", "horseshoe"] = partial(time_well_sweeps, increments)
    enzyme = PaperModel("model3")
    for prior in enzyme.models:
        measurements["enzyme, m = 1,000, d = 3", prior] = partial(time_enzyme_sweeps, enzyme, prior)

    rows = []
    for (problem, prior), (rank, seconds, dense_seconds) in run.measure(measurements).items():
        times = [f"{seconds * 1e6:,.0f} µs", f"{dense_seconds * 1e3:,.1f} ms"]
        rows.append([problem, prior, rank, *times, f"**{dense_seconds / seconds:,.0f}**"])
    return table(["Problem", "Prior", "Rank", "A chain's sweep", "Dense sweep", "Ratio"], rows)


@dataclass(frozen=True)
class FloorSampler:
    """A stand-in for the horseshoe's sampler that does only the work of the floor. Its draws mean nothing.

    Attributes:
        variates: Whether a sweep draws the 3m random variates.
        products: Whether a sweep takes the three products with a factor of m rows.
        brief: Whether compiling a sweep takes much of a run's time, which every sampler must say.
    """

    variates: bool
    products: bool
    brief = False

    def init(self, key, design, start):
        """Return the starting state as it is."""
        return start

    def step(self, key, design, state):
        """Do the chosen work, and feed its results into the next state so that the compiler cannot drop it."""
        random = Random(key, state.local.dtype)
        local_scales = state.local
        weights = state.weights[:, 0]
        if self.variates:
            count = len(local_scales)
            local_scales = 0.5 * local_scales + random.gamma(1, count) + random.gamma(1, count)
            weights = 0.5 * weights + random.normal(count)
        if self.products:
            moments = local_scales @ design.moments.weights
            projection = weights @ design.systems.across[0]
            weights = jnp.tanh(moments[: len(projection)] * projection) @ design.systems.loading[0]
            local_scales = local_scales.at[0].set(1 + weights[0] ** 2)
        return state._replace(local=local_scales, weights=weights[:, None]), Info(jnp.array(True))

    def record(self, design, state):
        """Return the first weight as the draw."""
        return {"first": state.weights[0]}


def time_floor():
    """Return the seconds of each share of the floor and of each variant of the whole sweep, by the row's label."""
    job = make_plan(as_series(well_path(), DT), HORSESHOE).drift.job
    samplers = {
        "3m random variates": FloorSampler(variates=True, products=False),
        "The three products with a factor of m rows": FloorSampler(variates=False, products=True),
        "Both: the floor": FloorSampler(variates=True, products=True),
        WHOLE_SWEEP: job.sampler,
    }
    timers = {label: partial(sweep_seconds, [replace(job, sampler=sampler)]) for label, sampler in samplers.items()}
    job_without_moments = replace(job, design=job.design._replace(moments=None))
    timers[f"{WHOLE_SWEEP} without the moments"] = partial(sweep_seconds, [job_without_moments])
    timers[f"{WHOLE_SWEEP} in float32"] = partial(sweep_seconds, [job], dtype=np.float32)
    return best_in_turn(timers)


def floor_table(run):
    """Return the table of the floor beside the whole sweep. Its rows are timed in turns, and so kept as one."""
    times = run.measure({"all rows": time_floor})["all rows"]
    rows = [[work, f"{seconds * 1e6:.1f} µs", f"{seconds / times[WHOLE_SWEEP]:.0%}"] for work, seconds in times.items()]
    return table(["Work", "Time", "Of the whole sweep"], rows)


def time_chain_counts(chain_counts):
    """Return the seconds of a chain's sweep, for each of these numbers of chains."""
    jobs = make_plan(as_series(well_path(), DT), HORSESHOE).jobs
    times = best_in_turn({count: partial(sweep_seconds, jobs, count) for count in chain_counts})
    return list(times.values())


def chain_count_table(run):
    """Return the table of sweeps a second by the number of chains. They are timed in turns, and so kept as one."""
    chain_counts = (1, 2, 4, 16, 64, 256)
    times = run.measure({"all counts": partial(time_chain_counts, chain_counts)})["all counts"]
    rates = [1 / seconds for seconds in times]
    rate_row = ["Sweeps a second", *(f"{rate:,.0f}" for rate in rates)]
    ratio_row = ["Ratio", *(f"{rate / rates[0]:.1f}" for rate in rates)]
    return table(["Chains", *chain_counts], [rate_row, ratio_row])
