"""The default fit in several dimensions, beside SFI and beside the first release."""

import importlib.util
import io
import os
import subprocess
import tarfile
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from experiments.common import ROOT, kept, table
from experiments.speed.shared import WELL, in_new_process
from experiments.speed.whole import OURS as SECOND_FIT
from experiments.systems import System, ring

RELEASE = "8ac354b"
SIZES = [(20_000, 1), (20_000, 2), (20_000, 3), (20_000, 6), (20_000, 12), (200_000, 3), (2_000_000, 3)]
RELEASED, PEER = SIZES[:4], [*SIZES[:4], SIZES[5]]  # the others would take them too long
_SCORE = """
states = paths.reshape(-1, paths.shape[2])[:: len(paths)]
error = float(np.mean((drift(states) + states + 2 * np.tanh(2 * np.roll(states, 1, 1))) ** 2))
print(json.dumps({"mse": error, "converged": converged, "peak": peak_gib()}))
"""
OURS = """
import json, sys
import numpy as np
import jaxsde
paths = np.load(sys.argv[1])
fit = jaxsde.fit(list(paths), 0.02, progress=False)
drift, converged = fit.drift, bool(fit.converged)
"""
SFI = """
import json, sys
import numpy as np
from SFI import OverdampedLangevinInference, TrajectoryCollection
from SFI.bases import monomials_up_to
paths = np.load(sys.argv[1])
inference = OverdampedLangevinInference(TrajectoryCollection.from_arrays(X=paths.swapaxes(0, 1), dt=0.02))
inference.compute_diffusion_constant()
inference.infer_force_linear(monomials_up_to(order=3, dim=paths.shape[2], rank="vector"), preset="clean")
drift, converged = lambda states: np.asarray(inference.force_inferred(states)), True
"""
COMMAND = """
from jaxsde._cli.main import main
assert not main(["fit", {file!r}, "--dt", "0.12", "--out", {out!r}, "--force"])
print(0)
"""
MAPPED = """
import json
import numpy as np
import jaxsde
x = np.load({file!r}, mmap_mode="r")
converged = bool(jaxsde.fit(x, 0.05, progress=False).converged)
print(json.dumps([peak_gib() - x.nbytes / 2**30, converged]))
"""


@cache
def _release():
    """A folder with its package, from git."""
    folder = tempfile.TemporaryDirectory()
    packed = subprocess.run(["git", "archive", RELEASE, "jaxsde"], cwd=ROOT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder.name, filter="data")
    return folder


def released(program):
    return f"import sys; sys.path.insert(0, {_release().name!r})\n{program}"


def _row(count, dim):
    paths = System("ring", ring, (0.0,) * dim).paths(count // 2_000, steps=2_000, dt=0.02, substeps=5)
    programs = {"ours": OURS} | ({"released": released(OURS)} if (count, dim) in RELEASED else {})
    programs |= {"sfi": SFI} if (count, dim) in PEER and importlib.util.find_spec("SFI") else {}
    return {name: in_new_process(program + _SCORE, paths) for name, program in programs.items()}


def dimensions():
    """Each row is kept in out/speed as it is done. Remove that folder to measure afresh."""
    rows = []
    for count, dim in SIZES:
        found = kept(f"speed/{count}x{dim}", lambda count=count, dim=dim: _row(count, dim))
        seconds, ours = found["ours"]
        row = [
            f"{count:,} × {dim}",
            f"**{seconds:.0f} s**" + " (not converged)" * (not ours["converged"]),
            f"{ours['peak']:.1f} GiB",
        ]
        for name in ("sfi", "released"):
            theirs, other = found.get(name, (None, None))
            row += (
                [f"{theirs:.0f} s", f"{seconds / theirs:.2f}", f"{ours['mse'] / other['mse']:.2f}"]
                if other
                else [""] * 3
            )
        rows.append(row)
    beside = [own for name in ("SFI", "First release") for own in (name, "Our time / its", "Our MSE / its")]
    return table(["Increments × d", "jaxsde", "Peak memory", *beside], rows)


def release():
    """The real series is that of the fish school, in the folder JAXSDE_DATA."""
    first, second = WELL.paths(2)[:, None]
    turns = [
        [in_new_process(own, first, second)[1]["second"] for own in (SECOND_FIT, released(SECOND_FIT))]
        for _ in range(3)
    ]
    times = {"A second default fit of 1,600 points in one process": np.median(turns, axis=0)}
    if (file := Path(os.environ.get("JAXSDE_DATA", ".")) / "ectropus.csv").exists():
        with tempfile.TemporaryDirectory() as out:
            program = COMMAND.format(file=str(file), out=out)
            label = "The whole command on the fish school: with its effects, against the plain fit"
            times[label] = [in_new_process(own)[0] for own in (program, released(program))]
    rows = [
        [name, f"{ours:.3g} s", f"{theirs:.3g} s", f"**{ours / theirs:.2f}**"] for name, (ours, theirs) in times.items()
    ]
    return table(["", "Now", "First release", "Ratio"], rows)


def mapped(count=10**8):
    from scipy.signal import lfilter

    with tempfile.TemporaryDirectory() as folder:
        file, random, state = str(Path(folder) / "x.npy"), np.random.default_rng(0), np.zeros(1)
        x = np.lib.format.open_memmap(file, "w+", float, (count,))
        for part in np.array_split(x, 100):
            part[:], state = lfilter([0.05**0.5], [1, -0.9], random.normal(size=len(part)), zi=state)
        x.flush()
        seconds, (beyond, converged) = in_new_process(MAPPED.format(file=file))
    row = [
        f"{count:,} × 1",
        f"{x.nbytes / 2**30:.2f} GiB",
        f"{beyond:.2f} GiB",
        f"{seconds:.0f} s",
        "yes" if converged else "no",
    ]
    return table(["Memory-mapped points", "The array", "Peak beyond it", "Time", "Converged"], [row])
