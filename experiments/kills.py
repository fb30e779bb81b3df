"""Kill `jaxsde fit` at random moments, some of them during a write, and compare the resumed run with an unbroken one.

python -m experiments.kills [--kills 20] [--write]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from itertools import cycle, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxsde
from experiments.common import ROOT, publish, table
from experiments.faults import sampled
from jaxsde._cli.config import load_config

CONFIGS = {"horseshoe": ROOT / "configs" / "horseshoe.toml", "default": None}
MOMENTS = ("checkpoint", "sampling", "checkpoint", "start-up", "sampling")


class Outcome(NamedTuple):
    landed: int  # kills that found the command running
    in_write: int  # kills that left a file half written
    identical: bool
    longest_gap: float  # between the checkpoints of the unbroken run, at the default setting


def wait_for(condition, process):
    while process.poll() is None and not condition():
        time.sleep(0.0005)


def kill_at(moment, command, out, random):
    """Whether the kill landed, and whether it did so during a write."""
    state = out / "checkpoint" / "state.npz"

    def saved_at():
        return state.stat().st_mtime_ns if state.exists() else 0

    def writing(folder):
        return any(folder.glob(f".*.{process.pid}.partial"))

    before = saved_at()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        if moment == "start-up":
            time.sleep(random.uniform(0.5, 3))
        elif moment == "results":
            wait_for(lambda: writing(out), process)
        else:
            wait_for(lambda: saved_at() != before, process)
            time.sleep(random.uniform(0, 0.3))
            if moment == "checkpoint":
                wait_for(lambda: writing(state.parent), process)
        process.kill()
    return process.returncode < 0, writing(out) or writing(state.parent)


def survives(folder, config, kills, draws):
    """The last kill falls while the results are written. The killed runs save after every chunk."""
    path, out, random = sampled("double well", 0), folder / "run", np.random.default_rng(0)
    np.savetxt(folder / "data.csv", path)
    command = [sys.executable, "-m", "jaxsde", "fit", folder / "data.csv", "--dt", "0.05", "--out", out, "--resume"]
    command += ["--draws", str(draws), "--checkpoint-seconds", "0", *(["--config", config] if config else [])]
    moments = [*islice(cycle(MOMENTS), kills - 1), "results"]
    landed, in_write = np.sum([kill_at(moment, command, out, random) for moment in moments], axis=0)
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)

    saved, points = folder / "unbroken", np.linspace(-2, 2, 9)
    unbroken = jaxsde.fit(path, 0.05, model=load_config(config).model, draws=draws, checkpoint=saved, progress=False)
    ours, theirs = (
        [fit.drift_draws(points), fit._estimate.noise.draws(points[:, None])]
        for fit in (jaxsde.load(out / "fit.nc"), unbroken)
    )
    gaps = np.diff(sorted(file.stat().st_mtime for file in saved.glob("draws-*")))
    return Outcome(landed, in_write, all(map(np.array_equal, ours, theirs)), max(gaps, default=0.0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--write", action="store_true", help="put the results in docs/performance.md")
    options, outcomes = parser.parse_args(), {}
    for name, config in CONFIGS.items():
        with tempfile.TemporaryDirectory() as scratch:
            outcomes[name] = survives(Path(scratch), config, options.kills, 1500 * options.kills)
    header = ["Model", "Kills", "During a write", "Draws after resuming", "Longest time between checkpoints"]
    rows = [
        [name, landed, in_write, "identical" if identical else "DIFFERENT", f"{gap:.1f} s"]
        for name, (landed, in_write, identical, gap) in outcomes.items()
    ]
    publish("performance.md", "kills", table(header, rows), options.write)
    sys.exit(not all(outcome.identical for outcome in outcomes.values()))
