"""The paper's sweep: against dense LAPACK, against its own floor, and over many chains."""

import time
from dataclasses import dataclass, replace
from functools import partial

import jax.numpy as jnp
import numpy as np

from experiments.common import table
from experiments.dense import dense_sweep_seconds
from experiments.paper_models import PaperModel
from experiments.speed.shared import HORSESHOE, well
from jaxsde._data.objects import as_series
from jaxsde._inference.protocol import Info
from jaxsde._inference.variates import Random
from jaxsde._planning.plan import make_plan
from jaxsde._running.chains import Chains, one_blas_thread
from jaxsde._running.programs import SLOTS
from jaxsde._running.sampling import CHUNK_SECONDS

THIN = 4


def sweep_seconds(jobs, chains=4, dtype=np.float64):
    """Wall time over chains and sweeps, compiled and warm, in the best of five chunks such as `fit` takes."""
    with one_blas_thread():
        runner = Chains(jobs, chains, 0, dtype)
        states = [chunk.state for chunk in runner.advance(runner.initial(), 0, np.array([100]))]
        slots, times = 10, []
        for _ in range(6):
            began = time.perf_counter()
            runner.advance(states, 100, np.full(slots, THIN))
            times.append((time.perf_counter() - began) / (slots * THIN * chains))
            slots = int(np.clip(CHUNK_SECONDS / (THIN * chains * times[-1]), 5, SLOTS))
    return min(times[1:])


def best_in_turn(timers, rounds=3):
    """Each timer's least time. They take turns, so that a slow spell of the machine does not fall on one alone."""
    return dict(zip(timers, np.min([[timer() for timer in timers.values()] for _ in range(rounds)], 0), strict=True))


def sweep():
    enzyme = PaperModel("model3")
    cases = [(f"double well, m = {m:,}", "horseshoe", well(m), 0.05, HORSESHOE) for m in (400, 1600, 6400)]
    cases += [
        ("enzyme, m = 1,000, d = 3", label, enzyme.paths((40, 0.04), 1)[0], 0.04, model)
        for label, model in enzyme.models.items()
    ]
    rows = []
    for name, prior, path, dt, model in cases:
        plan = make_plan(as_series(path, dt), model)
        dense_timer = partial(dense_sweep_seconds, path, dt, matrix_scales=prior == "t prior")
        ours, dense = best_in_turn({"ours": partial(sweep_seconds, plan.jobs), "dense": dense_timer}).values()
        rows.append(
            [
                name,
                prior,
                plan.method.split()[-1],
                f"{ours * 1e6:,.0f} µs",
                f"{dense * 1e3:,.1f} ms",
                f"**{dense / ours:,.0f}**",
            ]
        )
    return table(["Problem", "Prior", "Rank", "A chain's sweep", "Dense sweep", "Ratio"], rows)


@dataclass(frozen=True)
class Unavoidable:
    """A sweep cut down to the work that grows with m, and that this sampler cannot do without."""

    variates: bool
    products: bool
    brief = False

    def init(self, key, design, start):
        return start

    def step(self, key, design, state):
        random, local, weights = Random(key, state.local.dtype), state.local, state.weights[:, 0]
        if self.variates:
            local, weights = (
                0.5 * local + random.gamma(1, len(local)) + random.gamma(1, len(local)),
                0.5 * weights + random.normal(len(local)),
            )
        if self.products:
            moments, seen = local @ design.moments.weights, weights @ design.systems.across[0]
            weights = jnp.tanh(moments[: len(seen)] * seen) @ design.systems.loading[0]
            local = local.at[0].set(1 + weights[0] ** 2)
        return state._replace(local=local, weights=weights[:, None]), Info(jnp.array(True))

    def record(self, design, state):
        return {"first": state.weights[0]}


def floor():
    job = make_plan(as_series(well(), 0.05), HORSESHOE).drift.job
    parts = {
        "3m random variates": Unavoidable(True, False),
        "The three products with a factor of m rows": Unavoidable(False, True),
        "Both: the floor": Unavoidable(True, True),
        "The whole sweep": job.sampler,
    }
    timers = {label: partial(sweep_seconds, [replace(job, sampler=part)]) for label, part in parts.items()}
    direct = replace(job, design=job.design._replace(moments=None))
    timers["The whole sweep without the moments"] = partial(sweep_seconds, [direct])
    timers["The whole sweep in float32"] = partial(sweep_seconds, [job], dtype=np.float32)
    times = best_in_turn(timers)
    return table(
        ["Work", "Time", "Of the whole sweep"],
        [[k, f"{t * 1e6:.1f} µs", f"{t / times['The whole sweep']:.0%}"] for k, t in times.items()],
    )


def chains():
    jobs = make_plan(as_series(well(), 0.05), HORSESHOE).jobs
    times = best_in_turn({count: partial(sweep_seconds, jobs, count) for count in (1, 2, 4, 16, 64, 256)})
    rates = {count: 1 / seconds for count, seconds in times.items()}
    return table(
        ["Chains", *rates],
        [
            ["Sweeps a second", *(f"{r:,.0f}" for r in rates.values())],
            ["Ratio", *(f"{r / rates[1]:.1f}" for r in rates.values())],
        ],
    )
