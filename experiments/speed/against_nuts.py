"""Effective draws a second, against NUTS on the same model."""

import time

import jax
import numpy as np

import jaxsde
from experiments.common import table
from experiments.speed.shared import HORSESHOE, in_new_process, well
from jaxsde._checks.convergence import bulk_ess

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
path, points = np.load(sys.argv[1]), np.load(sys.argv[2])
kernel = NUTS(jaxsde.numpyro.model_function(path, 0.05, model=model, points=points, pointwise=False))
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
