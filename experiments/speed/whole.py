"""Whole fits from a new process: their time and their peak memory."""

import importlib.util

import numpy as np

from experiments.common import ROOT, table
from experiments.speed.shared import WELL, in_new_process, well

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
found["peak"] = peak_gib()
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


def _noisy(paths):
    return paths + 0.2 * np.random.default_rng(0).normal(size=paths.shape)


def noisy():
    """Beside SFI's likelihood fit, which allows for measurement noise too."""
    paths, rows = _noisy(WELL.paths(100, steps=10_000, substeps=5)), []
    program = SFI.replace("infer_force_linear", "infer_force").replace(', preset="clean"', "")
    before = in_new_process(program, paths[:1, :4001])[0] if importlib.util.find_spec("SFI") else np.nan
    rows.append(["SFI's `infer_force`, cubic basis", "4,000", f"{before:.1f} s", "", "", ""])
    for part in [paths[:1, :4001], paths[:10], paths]:
        seconds, found = in_new_process(OURS, part)
        facts = [f"{seconds / before:.2f}", f"{found['peak']:.2f} GiB", "yes" if found["converged"] else "no"]
        rows.append(["jaxsde, default fit", f"{found['increments']:,}", f"{seconds:.1f} s", *facts])
        before = seconds
    return table(
        ["From a new process", "Increments", "Time", "Against the row above", "Peak memory", "Converged"], rows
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
print(json.dumps(peak_gib()))
"""


def draws():
    rows = []
    for count, thin in ((10_000, 1), (10_000, 10), (100_000, 1)):
        flags = ["--config", str(ROOT / "configs" / "horseshoe.toml"), "--draws", str(count), "--thin", str(thin)]
        rows.append([f"4 × {count:,}", thin, f"{in_new_process(COMMAND.format(flags=flags), well())[1]:.2f} GiB"])
    return table(["Draws", "Sweeps a draw", "Peak memory"], rows)
