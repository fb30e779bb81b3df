"""Give the benchmarks their standard problem, a double well, and a way to time a program in a process of its own."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np

import jaxsde
from experiments.common import ROOT
from experiments.systems import SYSTEMS

DT = 0.05
HORSESHOE = jaxsde.Model(prior=jaxsde.priors.Horseshoe(), centers="all")
WELL = SYSTEMS["double well"]
# Put before every program. The resource module's figure would count the parent's memory too.
_PRELUDE = """
def peak_gib():
    return next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line) / 2**20
"""


def well_path(steps=1600):
    """Return one path of the double well, of shape (steps + 1, 1)."""
    return WELL.paths(1, steps=steps)[0]


@cache
def _release_folder(commit):
    """Return a temporary folder with a release's package, from git. The cache keeps it from being removed."""
    folder = tempfile.TemporaryDirectory()
    packed = subprocess.run(["git", "archive", commit, "jaxsde"], cwd=ROOT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder.name, filter="data")
    return folder


def on_release(commit, program):
    """Return the program with a first line that makes it import jaxsde as it was at a commit."""
    return f"import sys; sys.path.insert(0, {_release_folder(commit).name!r})\n{program}"


def in_new_process(program, *arrays):
    """Run a Python program in a new process, with no cache of compiled code.

    Args:
        program: Its source. It may call `peak_gib()` for its peak memory, and its last line of output must be JSON.
        *arrays: Each is saved in a .npy file, whose name the program finds in `sys.argv`.

    Returns:
        The wall time in seconds, and the value of that last line.
    """
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"{k}.npy" for k in range(len(arrays))]
        for file, array in zip(files, arrays, strict=True):
            np.save(file, array)
        began = time.perf_counter()
        process = subprocess.run(
            [sys.executable, "-c", _PRELUDE + program, *files],
            check=True,
            capture_output=True,
            text=True,
            env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
        )
        seconds = time.perf_counter() - began
    return seconds, json.loads(process.stdout.splitlines()[-1])


def seconds_in_new_process(program, *arrays):
    """Return only the wall time of `in_new_process`."""
    seconds, _ = in_new_process(program, *arrays)
    return seconds


def output_of_new_process(program, *arrays):
    """Return only the value that the program of `in_new_process` printed last."""
    _, output = in_new_process(program, *arrays)
    return output
