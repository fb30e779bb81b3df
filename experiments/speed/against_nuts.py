"""Compare the effective draws a second of the paper's sampler with those of NumPyro's NUTS, on the same model."""

import time

import jax
import numpy as np

import jaxsde
from experiments.common import table
from experiments.speed.shared import DT, HORSESHOE, output_of_new_process, well_path
from jaxsde._checks.convergence import bulk_ess

POINTS = np.linspace(-1.3, 1.3, 9)  # the states at which the drift is drawn
NUTS_PROGRAM = """
import json, sys, time
import jax
import numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
from numpyro.infer import MCMC, NUTS
import jaxsde
model = jaxsde.Model(prior=jaxsde.priors.Horseshoe(), centers="all")
began = time.perf_counter()
path = np.load(sys.argv[1])
points = np.load(sys.argv[2])
kernel = NUTS(jaxsde.numpyro.model_function(path, 0.05, model=model, points=points, pointwise=False))
method = "parallel" if jax.local_device_count() >= 4 else "vectorized"
mcmc = MCMC(kernel, num_warmup=500, num_samples=500, num_chains=4, chain_method=method, progress_bar=False)
mcmc.warmup(jax.random.key(0))
jax.block_until_ready(mcmc.post_warmup_state)
warmed_up = time.perf_counter()
mcmc.run(mcmc.post_warmup_state.rng_key, extra_fields=("diverging", "num_steps"))
output = {"drift": np.asarray(mcmc.get_samples(group_by_chain=True)["drift"]).tolist()}
output["total_seconds"] = time.perf_counter() - began
output["sampling_seconds"] = time.perf_counter() - warmed_up
for name, values in mcmc.get_extra_fields().items():
    output[name] = float(np.mean(values))
print(json.dumps(output))
"""


def least_ess(draws):
    """Return the least bulk effective sample size over `POINTS`, of draws of shape (chain, draw, point, 1)."""
    return min(bulk_ess(draws[:, :, k, 0]) for k in range(len(POINTS)))


def timed_gibbs_draws(path):
    """Fit the horseshoe, and return its draws of the drift at `POINTS` and the seconds that they took."""
    began = time.perf_counter()
    fit = jaxsde.fit(path, DT, model=HORSESHOE, draws=50_000, thin=1, progress=False)
    return fit.drift_draws(POINTS), time.perf_counter() - began


def measure():
    """Run NUTS once and the Gibbs sampler twice, and return a dict of their times, ESS and diagnostics."""
    path = well_path()
    nuts = output_of_new_process(NUTS_PROGRAM, path, POINTS)
    nuts_draws = np.array(nuts.pop("drift"))
    jax.clear_caches()
    gibbs_draws, first_seconds = timed_gibbs_draws(path)
    _, compiled_seconds = timed_gibbs_draws(path)
    mean_gaps = np.abs(nuts_draws.mean(axis=(0, 1)) - gibbs_draws.mean(axis=(0, 1)))
    return {
        "nuts": nuts | {"ess": least_ess(nuts_draws)},
        "gibbs": {"first_seconds": first_seconds, "compiled_seconds": compiled_seconds, "ess": least_ess(gibbs_draws)},
        "largest_gap_in_sds": np.max(mean_gaps / gibbs_draws.std(axis=(0, 1))),
    }


def sampler_cells(label, seconds, ess):
    """Return the cells of a sampler's label, time, ESS and ESS a second."""
    return [label, f"{seconds:,.1f} s", f"{ess:,.0f}", f"{ess / seconds:,.1f}"]


def nuts_table(run):
    """Return the table of both samplers, with and without compilation, and a note on how NUTS fared."""
    result = run.measure({"both samplers": measure})["both samplers"]
    nuts = result["nuts"]
    gibbs = result["gibbs"]
    comparisons = [
        ("NUTS, with compilation and warm-up", nuts["total_seconds"], "`fit`, likewise", gibbs["first_seconds"]),
        ("NUTS, after warm-up", nuts["sampling_seconds"], "`fit`, compiled, with warm-up", gibbs["compiled_seconds"]),
    ]
    rows = []
    for nuts_label, nuts_seconds, gibbs_label, gibbs_seconds in comparisons:
        ratio = (gibbs["ess"] / gibbs_seconds) / (nuts["ess"] / nuts_seconds)
        rows.append([*sampler_cells(nuts_label, nuts_seconds, nuts["ess"]), "1"])
        rows.append([*sampler_cells(gibbs_label, gibbs_seconds, gibbs["ess"]), f"**{ratio:,.0f}**"])
    note = (
        f"NUTS took {nuts['num_steps']:,.0f} gradients a draw, and {nuts['diverging']:.0%} of draws diverged. "
        f"The two posterior means differ by at most {result['largest_gap_in_sds']:.2f} posterior standard deviations."
    )
    return table(["Sampler", "Time", "Least ESS of the drift", "A second", "Ratio"], rows) + "\n\n" + note
