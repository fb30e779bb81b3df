"""Measure the time and the peak memory of whole fits, each from a new process.

The yardstick is StochasticForceInference (SFI) with a cubic basis.
"""

import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np

from experiments.common import ROOT, table, yes_or_no
from experiments.speed.shared import WELL, in_new_process, output_of_new_process, seconds_in_new_process, well_path

TURNS = 3  # a short time is the median of so many processes
STEPS_PER_PATH = 10_000
MEASUREMENT_SD = 0.2
MAPPED_POINTS = 10**8
MAPPED_BLOCKS = 100  # the mapped array is simulated a block at a time, so that no copy of it is held

# It fits the paths in its first file; and, if it is given a second file, times another fit in the same process.
WELL_FIT_PROGRAM = """
import json, sys, time
import numpy as np
import jaxsde
paths = np.load(sys.argv[1])
fit = jaxsde.fit(list(paths), 0.05, progress=False)
fit.drift(paths[0, :100])
output = {"converged": fit.converged, "increments": fit.num_increments}
if len(sys.argv) > 2:
    began = time.perf_counter()
    jaxsde.fit(np.load(sys.argv[2])[0], 0.05, progress=False).drift(paths[0, :100])
    output["second_fit_seconds"] = time.perf_counter() - began
output["peak"] = peak_gib()
print(json.dumps(output))
"""
SFI_PROGRAM = """
import sys
import numpy as np
from SFI import OverdampedLangevinInference, TrajectoryCollection
from SFI.bases import monomials_up_to
path = np.load(sys.argv[1])[0]
inference = OverdampedLangevinInference(TrajectoryCollection.from_arrays(X=path, dt=0.05))
inference.compute_diffusion_constant()
basis = monomials_up_to(order=3, dim=1, rank="vector")
inference.{estimator}
np.asarray(inference.force_inferred(path[:100]))
print(0)
"""
SFI_LINEAR_PROGRAM = SFI_PROGRAM.format(estimator='infer_force_linear(basis, preset="clean")')
SFI_LIKELIHOOD_PROGRAM = SFI_PROGRAM.format(estimator="infer_force(basis)")
MAPPED_FIT_PROGRAM = """
import json
import numpy as np
import jaxsde
x = np.load({file!r}, mmap_mode="r")
converged = bool(jaxsde.fit(x, 0.05, progress=False).converged)
print(json.dumps({{"peak": peak_gib(), "converged": converged}}))
"""
COMMAND_PROGRAM = """
import json, sys
from jaxsde._cli.main import main
assert not main(["fit", sys.argv[1], "--dt", "0.05", "--out", sys.argv[1] + ".out", *{flags!r}])
print(json.dumps(peak_gib()))
"""


def measure_cold_start():
    """Return the median seconds of jaxsde and of SFI, taken in turns, and the output of a process that fits twice."""
    first_paths, second_paths = WELL.paths(2)[:, None]
    turns = []
    for _ in range(TURNS):
        turns.append(
            [seconds_in_new_process(program, first_paths) for program in (WELL_FIT_PROGRAM, SFI_LINEAR_PROGRAM)]
        )
    seconds, sfi_seconds = np.median(turns, axis=0)
    return seconds, sfi_seconds, output_of_new_process(WELL_FIT_PROGRAM, first_paths, second_paths)


def cold_start_table(run):
    """Return the table of the time from a new process to a drift."""
    seconds, sfi_seconds, output = run.measure({"both libraries": measure_cold_start})["both libraries"]
    verdict = "converged" if output["converged"] else "not converged"
    second_fit = output["second_fit_seconds"]
    rows = [
        [f"jaxsde, default fit ({verdict}, checks included)", f"{seconds:.1f} s", f"**{seconds / sfi_seconds:.2f}**"],
        ["StochasticForceInference, cubic basis", f"{sfi_seconds:.1f} s", "1"],
        ["jaxsde, a second series in the same process", f"{second_fit:.1f} s", f"{second_fit / sfi_seconds:.2f}"],
    ]
    return table(["From a new process to a drift, 1,600 points", "Time", "Ratio"], rows)


@cache
def exact_paths():
    """Return 1,000 long paths of the double well."""
    return WELL.paths(1000, steps=STEPS_PER_PATH, substeps=5)


@cache
def noisy_paths():
    """Return 100 long paths of the double well, read with measurement noise."""
    paths = WELL.paths(100, steps=STEPS_PER_PATH, substeps=5)
    return paths + MEASUREMENT_SD * np.random.default_rng(0).normal(size=paths.shape)


def run_on_first_increments(program, simulate, increments):
    """Return the seconds and the output of a program on the first so many increments of the paths from `simulate()`."""
    path_count = max(increments // STEPS_PER_PATH, 1)
    return in_new_process(program, simulate()[:path_count, : increments + 1])


def growth_cells(seconds, output, ratio):
    """Return the cells of a fit's increments, time, ratio to the row above (given as text), memory and convergence."""
    increments = f"{output['increments']:,}"
    return [increments, f"{seconds:.1f} s", ratio, f"{output['peak']:.2f} GiB", yes_or_no(output["converged"])]


def series_length_table(run):
    """Return the table of time and memory as the series grows."""
    lengths = (1_000, 10_000, 100_000, 1_000_000, 10_000_000)
    results = run.measure(
        {length: partial(run_on_first_increments, WELL_FIT_PROGRAM, exact_paths, length) for length in lengths}
    )
    rows = []
    seconds_above = None
    for seconds, output in results.values():
        ratio = f"{seconds / seconds_above:.1f}" if seconds_above else ""
        rows.append(growth_cells(seconds, output, ratio))
        seconds_above = seconds
    header = ["Increments", "Default fit, from a new process", "Against the row above", "Peak memory", "Converged"]
    return table(header, rows)


def noisy_series_table(run):
    """Return the table of noisy series, beside SFI's likelihood fit, which allows for measurement noise too."""
    lengths = (4_000, 100_000, 1_000_000)
    measurements = {"SFI": partial(run_on_first_increments, SFI_LIKELIHOOD_PROGRAM, noisy_paths, lengths[0])}
    for length in lengths:
        measurements[length] = partial(run_on_first_increments, WELL_FIT_PROGRAM, noisy_paths, length)
    results = run.measure(measurements)

    seconds_above, _ = results["SFI"]
    rows = [["SFI's `infer_force`, cubic basis", f"{lengths[0]:,}", f"{seconds_above:.1f} s", "", "", ""]]
    for length in lengths:
        seconds, output = results[length]
        rows.append(["jaxsde, default fit", *growth_cells(seconds, output, f"{seconds / seconds_above:.2f}")])
        seconds_above = seconds
    header = ["From a new process", "Increments", "Time", "Against the row above", "Peak memory", "Converged"]
    return table(header, rows)


def measure_mapped_fit():
    """Fit a long AR(1) series from a memory-mapped file, and return its GiB, the seconds and the program's output."""
    from scipy.signal import lfilter

    random = np.random.default_rng(0)
    filter_state = np.zeros(1)
    with tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder) / "x.npy")
        x = np.lib.format.open_memmap(file, "w+", float, (MAPPED_POINTS,))
        for block in np.array_split(x, MAPPED_BLOCKS):
            block[:], filter_state = lfilter([0.05**0.5], [1, -0.9], random.normal(size=len(block)), zi=filter_state)
        x.flush()
        seconds, output = in_new_process(MAPPED_FIT_PROGRAM.format(file=file))
    return x.nbytes / 2**30, seconds, output


def memory_mapped_table(run):
    """Return the table of the memory that a fit needs beyond a memory-mapped array."""
    array_gib, seconds, output = run.measure({"fit": measure_mapped_fit})["fit"]
    row = [
        f"{MAPPED_POINTS:,} × 1",
        f"{array_gib:.2f} GiB",
        f"{output['peak'] - array_gib:.2f} GiB",
        f"{seconds:.0f} s",
        yes_or_no(output["converged"]),
    ]
    return table(["Memory-mapped points", "The array", "Peak beyond it", "Time", "Converged"], [row])


def command_peak_gib(draws, thin):
    """Return the peak memory of `jaxsde fit` with the horseshoe, for so many draws of `thin` sweeps each."""
    flags = ["--config", str(ROOT / "configs" / "horseshoe.toml"), "--draws", str(draws), "--thin", str(thin)]
    return output_of_new_process(COMMAND_PROGRAM.format(flags=flags), well_path())


def chain_length_table(run):
    """Return the table of the command's peak memory as the chains grow."""
    settings = [(10_000, 1), (10_000, 10), (100_000, 1)]
    peaks = run.measure({(draws, thin): partial(command_peak_gib, draws, thin) for draws, thin in settings})
    rows = [[f"4 × {draws:,}", thin, f"{peak:.2f} GiB"] for (draws, thin), peak in peaks.items()]
    return table(["Draws", "Sweeps a draw", "Peak memory"], rows)
