"""Speed and memory, each beside its yardstick in one run.

    python -m experiments.speed [--only sweep,floor,nuts,cold,chains,length,draws] [--write]

`cold` needs the `peers` extra for its yardstick. Run it on a quiet machine.
"""

import argparse
import importlib.util
import json
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsde
from experiments.common import ROOT, hardware, publish, table
from experiments.dense import dense_sweep_seconds
from experiments.paper_models import PaperModel
from experiments.systems import SYSTEMS
from jaxsde._data.arrays import as_series
from jaxsde._inference.linear import Info
from jaxsde._inference.variates import Random
from jaxsde._results.convergence import bulk_ess
from jaxsde._running.chains import SLOTS, Chains
from jaxsde._running.plan import make_plan, one_blas_thread
from jaxsde._running.sampling import CHUNK_SECONDS

HORSESHOE = jaxsde.Model(prior=jaxsde.priors.Horseshoe(), centers="all")
THIN = 4
WELL = SYSTEMS["double well"]


def well(steps=1600):
    return WELL.paths(1, steps=steps)[0]


def sweep_seconds(jobs, chains=4, dtype=np.float64):
    """Wall time over chains and sweeps, compiled and warm, in the best of five chunks such as `fit` takes."""
    with one_blas_thread():
        runner = Chains(jobs, chains, 0, dtype)
        states = {name: chunk.state for name, chunk in runner.advance(runner.initial(), 0, np.array([100])).items()}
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
    job = make_plan(as_series(well(), 0.05), HORSESHOE).jobs["drift"]
    parts = {
        "3m random variates": Unavoidable(True, False),
        "The three products with a factor of m rows": Unavoidable(False, True),
        "Both: the floor": Unavoidable(True, True),
        "The whole sweep": job.sampler,
    }
    timers = {label: partial(sweep_seconds, {"drift": job._replace(sampler=part)}) for label, part in parts.items()}
    direct = job._replace(design=job.design._replace(moments=None))
    timers["The whole sweep without the moments"] = partial(sweep_seconds, {"drift": direct})
    timers["The whole sweep in float32"] = partial(sweep_seconds, {"drift": job}, dtype=np.float32)
    times = best_in_turn(timers)
    return table(
        ["Work", "Time", "Of the whole sweep"],
        [[k, f"{t * 1e6:.1f} µs", f"{t / times['The whole sweep']:.0%}"] for k, t in times.items()],
    )


NUTS = """
import json, sys, time
import jax
import numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
from numpyro.infer import MCMC, NUTS
import jaxsde
model = jaxsde.Model(prior=jaxsde.priors.Horseshoe(), centers="all")
began = time.perf_counter()
kernel = NUTS(jaxsde.numpyro.model_function(np.load(sys.argv[1]), 0.05, model=model, points=np.load(sys.argv[2])))
method = "parallel" if jax.local_device_count() >= 4 else "vectorized"
mcmc = MCMC(kernel, num_warmup=500, num_samples=500, num_chains=4, chain_method=method, progress_bar=False)
mcmc.warmup(jax.random.key(0))
jax.block_until_ready(mcmc.post_warmup_state)
warm = time.perf_counter()
mcmc.run(mcmc.post_warmup_state.rng_key, extra_fields=("diverging", "num_steps"))
found = {"drift": np.asarray(mcmc.get_samples(group_by_chain=True)["drift"]).tolist()}
found |= {"whole": time.perf_counter() - began, "sampling": time.perf_counter() - warm}
print(json.dumps(found | {name: float(np.mean(values)) for name, values in mcmc.get_extra_fields().items()}))
"""


def nuts():
    path, points = well(), np.linspace(-1.3, 1.3, 9)

    def timed_fit():
        began = time.perf_counter()
        fit = jaxsde.fit(path, 0.05, model=HORSESHOE, draws=50_000, thin=1, progress=False)
        return fit.drift_draws(points), time.perf_counter() - began

    def row(label, draws, seconds):
        ess = min(bulk_ess(draws[:, :, k, 0]) for k in range(len(points)))
        return [label, f"{seconds:,.1f} s", f"{ess:,.0f}", ess / seconds]

    found = in_new_process(NUTS, path, points)[1]
    jax.clear_caches()
    theirs, (ours, first), (_, second) = np.array(found["drift"]), timed_fit(), timed_fit()
    pairs = [
        (row("NUTS, with compilation and warm-up", theirs, found["whole"]), row("`fit`, likewise", ours, first)),
        (row("NUTS, after warm-up", theirs, found["sampling"]), row("`fit`, compiled, with warm-up", ours, second)),
    ]
    rows = [
        [*own[:3], f"{own[3]:,.1f}", "1" if own is pair[0] else f"**{own[3] / pair[0][3]:,.0f}**"]
        for pair in pairs
        for own in pair
    ]
    gap = np.max(np.abs(theirs.mean(axis=(0, 1)) - ours.mean(axis=(0, 1))) / ours.std(axis=(0, 1)))
    return table(["Sampler", "Time", "Least ESS of the drift", "A second", "Ratio"], rows) + (
        f"\n\nNUTS took {found['num_steps']:,.0f} gradients a draw, and {found['diverging']:.0%} of draws diverged. "
        f"The two posterior means differ by at most {gap:.2f} posterior standard deviations."
    )


OURS = """
import json, sys, time
import numpy as np
import jaxsde
paths = np.load(sys.argv[1])
began = time.perf_counter()
fit = jaxsde.fit(list(paths), 0.05, progress=False)
fit.drift(paths[0, :100])
found = {"first": time.perf_counter() - began, "converged": fit.converged, "increments": fit.num_increments}
if len(sys.argv) > 2:
    began = time.perf_counter()
    jaxsde.fit(np.load(sys.argv[2])[0], 0.05, progress=False).drift(paths[0, :100])
    found["second"] = time.perf_counter() - began
found["peak"] = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line) / 2**20
print(json.dumps(found))
"""
SFI = """
import sys
import numpy as np
from SFI import OverdampedLangevinInference, TrajectoryCollection
from SFI.bases import monomials_up_to
path = np.load(sys.argv[1])[0]
inference = OverdampedLangevinInference(TrajectoryCollection.from_arrays(X=path, dt=0.05))
inference.compute_diffusion_constant()
inference.infer_force_linear(monomials_up_to(order=3, dim=1, rank="vector"), preset="clean")
np.asarray(inference.force_inferred(path[:100]))
print("{}")
"""


def in_new_process(program, *arrays):
    """The wall time, and what the program printed last. No compiled code is carried over."""
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"{k}.npy" for k in range(len(arrays))]
        for file, array in zip(files, arrays, strict=True):
            np.save(file, array)
        began = time.perf_counter()
        printed = subprocess.run(
            [sys.executable, "-c", program, *files], check=True, capture_output=True, text=True
        ).stdout
        return time.perf_counter() - began, json.loads(printed.splitlines()[-1])


def cold():
    first, second = WELL.paths(2)[:, None]
    runs = [
        (in_new_process(OURS, first)[0], in_new_process(SFI, first)[0] if importlib.util.find_spec("SFI") else np.nan)
        for _ in range(3)
    ]
    (ours, theirs), found = np.median(runs, axis=0), in_new_process(OURS, first, second)[1]
    rows = [
        [
            f"jaxsde, default fit ({'converged' if found['converged'] else 'not converged'}, checks included)",
            f"{ours:.1f} s",
            f"**{ours / theirs:.2f}**",
        ],
        ["StochasticForceInference, cubic basis", f"{theirs:.1f} s", "1"],
        ["jaxsde, a second series in the same process", f"{found['second']:.1f} s", f"{found['second'] / theirs:.2f}"],
    ]
    return table(["From a new process to a drift, 1,600 points", "Time", "Ratio"], rows)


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


def length():
    everything, rows, before = WELL.paths(1000, steps=10_000, substeps=5), [], None
    for paths in (everything[:1, :1001], everything[:1], everything[:10], everything[:100], everything):
        seconds, found = in_new_process(OURS, paths)
        ratio = f"{seconds / before:.1f}" if before else ""
        rows.append(
            [
                f"{found['increments']:,}",
                f"{seconds:.1f} s",
                ratio,
                f"{found['peak']:.2f} GiB",
                "yes" if found["converged"] else "no",
            ]
        )
        before = seconds
    return table(
        ["Increments", "Default fit, from a new process", "Against the row above", "Peak memory", "Converged"], rows
    )


COMMAND = """
import json, sys
from jaxsde._cli.main import main
assert not main(["fit", sys.argv[1], "--dt", "0.05", "--out", sys.argv[1] + ".out", *{flags!r}])
print(json.dumps(next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line) / 2**20))
"""


def draws():
    rows = []
    for count, thin in ((10_000, 1), (10_000, 10), (100_000, 1)):
        flags = ["--config", str(ROOT / "configs" / "horseshoe.toml"), "--draws", str(count), "--thin", str(thin)]
        rows.append([f"4 × {count:,}", thin, f"{in_new_process(COMMAND.format(flags=flags), well())[1]:.2f} GiB"])
    return table(["Draws", "Sweeps a draw", "Peak memory"], rows)


SECTIONS = {section.__name__: section for section in (sweep, floor, nuts, cold, chains, length, draws)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", default=",".join(SECTIONS))
    parser.add_argument("--write", action="store_true", help="put the results in docs/performance.md")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    publish("performance.md", "hardware", f"Hardware: {hardware()}.", options.write)
    for name in options.only.split(","):
        publish("performance.md", name, SECTIONS[name](), options.write)
