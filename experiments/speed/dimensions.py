"""Time the default fit in several dimensions, beside StochasticForceInference (SFI) and beside the first release."""

from functools import partial

import numpy as np

from experiments.common import table
from experiments.speed.shared import WELL, in_new_process, on_release, output_of_new_process
from experiments.speed.whole_fits import TURNS, WELL_FIT_PROGRAM
from experiments.systems import System, ring

FIRST_RELEASE = "8ac354b"
STEPS_PER_PATH = 2_000
# Each size is a number of increments and a dimension. The yardsticks would take too long on the sizes that they lack.
SIZES = [(20_000, 1), (20_000, 2), (20_000, 3), (20_000, 6), (20_000, 12), (200_000, 3), (2_000_000, 3)]
RELEASE_SIZES = [(20_000, 1), (20_000, 2), (20_000, 3), (20_000, 6)]
SFI_SIZES = [*RELEASE_SIZES, (200_000, 3)]

# Each of the two programs that fit defines `paths`, `drift` and `converged`, for this ending to score.
SCORING_PROGRAM = """
states = paths.reshape(-1, paths.shape[2])[:: len(paths)]
error = float(np.mean((drift(states) + states + 2 * np.tanh(2 * np.roll(states, 1, 1))) ** 2))
print(json.dumps({"mse": error, "converged": converged, "peak": peak_gib()}))
"""
RING_FIT_PROGRAM = """
import json, sys
import numpy as np
import jaxsde
paths = np.load(sys.argv[1])
fit = jaxsde.fit(list(paths), 0.02, progress=False)
drift = fit.drift
converged = bool(fit.converged)
"""
RING_SFI_PROGRAM = """
import json, sys
import numpy as np
from SFI import OverdampedLangevinInference, TrajectoryCollection
from SFI.bases import monomials_up_to
paths = np.load(sys.argv[1])
inference = OverdampedLangevinInference(TrajectoryCollection.from_arrays(X=paths.swapaxes(0, 1), dt=0.02))
inference.compute_diffusion_constant()
inference.infer_force_linear(monomials_up_to(order=3, dim=paths.shape[2], rank="vector"), preset="clean")
drift = lambda states: np.asarray(inference.force_inferred(states))
converged = True
"""


def measure_size(increments, dim):
    """Fit one data set with each program in turn, and return the seconds and the scores of each, by name."""
    system = System("ring", ring, (0.0,) * dim)
    paths = system.paths(increments // STEPS_PER_PATH, steps=STEPS_PER_PATH, dt=0.02, substeps=5)
    programs = {"jaxsde": RING_FIT_PROGRAM}
    if (increments, dim) in RELEASE_SIZES:
        programs["first release"] = on_release(FIRST_RELEASE, RING_FIT_PROGRAM)
    if (increments, dim) in SFI_SIZES:
        programs["SFI"] = RING_SFI_PROGRAM
    return {name: in_new_process(program + SCORING_PROGRAM, paths) for name, program in programs.items()}


def size_row(increments, dim, result):
    """Return the row of one size, from the result of `measure_size`."""
    seconds, scores = result["jaxsde"]
    time_cell = f"**{seconds:.0f} s**"
    if not scores["converged"]:
        time_cell += " (not converged)"
    row = [f"{increments:,} × {dim}", time_cell, f"{scores['peak']:.1f} GiB"]
    for yardstick in ("SFI", "first release"):
        if yardstick in result:
            their_seconds, their_scores = result[yardstick]
            error_ratio = scores["mse"] / their_scores["mse"]
            row += [f"{their_seconds:.0f} s", f"{seconds / their_seconds:.2f}", f"{error_ratio:.2f}"]
        else:
            row += ["", "", ""]
    return row


def dimension_table(run):
    """Return the table of time, memory and error for each size."""
    results = run.measure({size: partial(measure_size, *size) for size in SIZES})
    ratios = ["Our time / its", "Our MSE / its"]
    header = ["Increments × d", "jaxsde", "Peak memory", "SFI", *ratios, "First release", *ratios]
    return table(header, [size_row(*size, result) for size, result in results.items()])


def time_second_fit():
    """Return the median seconds of a process's second fit, now and in the first release."""
    first_paths, second_paths = WELL.paths(2)[:, None]
    programs = [WELL_FIT_PROGRAM, on_release(FIRST_RELEASE, WELL_FIT_PROGRAM)]
    turns = []
    for _ in range(TURNS):
        outputs = [output_of_new_process(program, first_paths, second_paths) for program in programs]
        turns.append([output["second_fit_seconds"] for output in outputs])
    return np.median(turns, axis=0)


def release_table(run):
    """Return the table of a second fit's time, now and in the first release."""
    label = "A second default fit of 1,600 points in one process"
    seconds, release_seconds = run.measure({label: time_second_fit})[label]
    row = [label, f"{seconds:.3g} s", f"{release_seconds:.3g} s", f"**{seconds / release_seconds:.2f}**"]
    return table(["", "Now", "First release", "Ratio"], [row])
