"""Speed and memory, each beside its yardstick in one run.

    python -m experiments.speed [--only sweep,floor,nuts,cold,chains,length] [--write]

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
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsde
from experiments.common import hardware, publish, table
from experiments.dense import dense_sweep_seconds
from experiments.paper_models import PaperModel
from experiments.systems import SYSTEMS
from jaxsde._data.arrays import as_series
from jaxsde._inference.linear import Info
from jaxsde._inference.variates import Random
from jaxsde._results.convergence import bulk_ess
from jaxsde._running.chains import SLOTS, Chains
from jaxsde._running.plan import make_plan, one_blas_thread

HORSESHOE = jaxsde.Model(prior=jaxsde.priors.Horseshoe(), centers="all")
WELL = SYSTEMS["double well"]


def well(steps=1600):
    return WELL.paths(1, steps=steps)[0]


def sweep_seconds(jobs, chains=4, dtype=np.float64):
    """Wall time over chains and sweeps, compiled and warm, as the best of five chunks of about 0.4 s."""
    with one_blas_thread():
        runner = Chains(jobs, chains, 0, dtype)
        states = {name: chunk.state for name, chunk in runner.advance(runner.initial(), 0, np.array([100])).items()}
        sweeps, times = 50, []
        for _ in range(6):
            began = time.perf_counter()
            runner.advance(states, 100, np.full(min(sweeps, SLOTS), -(-sweeps // SLOTS)))
            done = min(sweeps, SLOTS) * -(-sweeps // SLOTS)
            times.append((time.perf_counter() - began) / done / chains)
            sweeps = max(50, int(0.4 / chains / times[-1]))
    return min(times[1:])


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
        ours, dense = sweep_seconds(plan.jobs), dense_sweep_seconds(path, dt, matrix_scales=prior == "t prior")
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
    """A sweep cut down to the work that any exact low-rank horseshoe sweep must do."""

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
            loading = design.systems.loading[0]
            weights = jnp.tanh((loading * local[None]) @ loading.T @ (loading @ weights)) @ loading
            local = local.at[0].set(1 + weights[0] ** 2)
        return state._replace(local=local, weights=weights[:, None]), Info(jnp.array(True))

    def record(self, design, state):
        return {"first": state.weights[0]}


def floor():
    job = make_plan(as_series(well(), 0.05), HORSESHOE).jobs["drift"]
    parts = {
        "3m random variates": Unavoidable(True, False),
        "The three products with the m × r factor": Unavoidable(False, True),
        "Both: the floor": Unavoidable(True, True),
        "The whole sweep": job.sampler,
    }
    times = {label: sweep_seconds({"drift": job._replace(sampler=sampler)}) for label, sampler in parts.items()}
    times["The whole sweep in float32"] = sweep_seconds({"drift": job}, dtype=np.float32)
    return table(
        ["Work", "Time", "Of the whole sweep"],
        [[k, f"{t * 1e6:.1f} µs", f"{t / times['The whole sweep']:.0%}"] for k, t in times.items()],
    )


def nuts():
    from numpyro.infer import MCMC, NUTS

    path, points = well(), np.linspace(-1.3, 1.3, 9)

    def row(label, draws, seconds):
        ess = [bulk_ess(np.asarray(draws)[:, :, k, 0]) for k in range(len(points))]
        return [label, f"{seconds:.2f} s", f"{min(ess):,.0f}", min(ess) / seconds]

    with jax.enable_x64(True):
        model = jaxsde.numpyro.model_function(path, 0.05, model=HORSESHOE, points=points)
        mcmc = MCMC(
            NUTS(model), num_warmup=200, num_samples=200, num_chains=4, chain_method="vectorized", progress_bar=False
        )
        began = time.perf_counter()
        mcmc.run(jax.random.key(0), extra_fields=("diverging",))
        draws = np.asarray(mcmc.get_samples(group_by_chain=True)["drift"])
        seconds = time.perf_counter() - began
    rows = [
        row(f"NUTS, 4 × (200 + 200), {np.mean(mcmc.get_extra_fields()['diverging']):.0%} divergent", draws, seconds)
    ]
    jax.clear_caches()
    for label in ("with compilation", "compiled"):
        began = time.perf_counter()
        fit = jaxsde.fit(
            path, 0.05, model=HORSESHOE, warmup=500, draws=20_000, thin=1, keep_weights=False, progress=False
        )
        draws = fit.drift_draws(points)
        rows.append(row(f"`fit`, 4 × (500 + 20,000), {label}", draws, time.perf_counter() - began))
    header = ["Sampler", "Time", "Least ESS of the drift", "A second", "Ratio"]
    return table(header, [[*own[:3], f"{own[3]:,.1f}", f"**{own[3] / rows[0][3]:,.0f}**"] for own in rows])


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
    rates = {count: 1 / sweep_seconds(jobs, count) for count in (1, 2, 4, 16, 64, 256)}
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


SECTIONS = {section.__name__: section for section in (sweep, floor, nuts, cold, chains, length)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", default=",".join(SECTIONS))
    parser.add_argument("--write", action="store_true", help="put the results in docs/performance.md")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    publish("performance.md", "hardware", f"Hardware: {hardware()}.", options.write)
    for name in options.only.split(","):
        publish("performance.md", name, SECTIONS[name](), options.write)
