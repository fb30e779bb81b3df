"""The standard problem, and programs that run in a process of their own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxsde
from experiments.systems import SYSTEMS

HORSESHOE = jaxsde.Model(prior=jaxsde.priors.Horseshoe(), centers="all")
WELL = SYSTEMS["double well"]
# Put before every program. The resource module's figure would count the parent's memory too.
_PRELUDE = """
def peak_gib():
    return next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line) / 2**20
"""


def well(steps=1600):
    return WELL.paths(1, steps=steps)[0]


def in_new_process(program, *arrays):
    """The wall time, and what the program printed last. No compiled code is carried over."""
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"{k}.npy" for k in range(len(arrays))]
        for file, array in zip(files, arrays, strict=True):
            np.save(file, array)
        began = time.perf_counter()
        printed = subprocess.run(
            [sys.executable, "-c", _PRELUDE + program, *files],
            check=True,
            capture_output=True,
            text=True,
            env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
        ).stdout
        return time.perf_counter() - began, json.loads(printed.splitlines()[-1])
