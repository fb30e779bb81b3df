"""Kill `jaxsde fit` at random moments, some of them during a write, and compare the resumed run with an unbroken one.

python -m experiments.kills [--kills 20]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxsde
from experiments.common import ROOT
from experiments.faults import sampled


def wait_for(condition, process):
    while process.poll() is None and not condition():
        time.sleep(0.0005)


def survives(folder, kills, draws):
    """Returns how many kills landed, how many of them left a write unfinished, and whether the draws are identical."""
    path, model = sampled("double well", 0), jaxsde.Model(prior=jaxsde.priors.Horseshoe())
    np.savetxt(folder / "data.csv", path)
    out, random, landed, in_write = folder / "run", np.random.default_rng(0), 0, 0
    command = [sys.executable, "-m", "jaxsde", "fit", folder / "data.csv", "--dt", "0.05", "--out", out, "--resume"]
    command += ["--config", ROOT / "configs" / "horseshoe.toml", "--draws", str(draws), "--checkpoint-seconds", "0"]
    state = out / "checkpoint" / "state.npz"

    def saved_at():
        return state.stat().st_mtime_ns if state.exists() else 0

    for kill in range(kills):
        before = saved_at()
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            if kill % 5 == 4:  # during start-up or compilation
                time.sleep(random.uniform(0.5, 3))
            else:
                wait_for(lambda before=before: saved_at() != before, process)
                time.sleep(random.uniform(0, 0.3))
            if kill % 2:
                wait_for(lambda process=process: any(state.parent.glob(f".*.{process.pid}.partial")), process)
            process.kill()
        landed += process.returncode < 0
        in_write += any(state.parent.glob(f".*.{process.pid}.partial"))
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    unbroken, resumed = jaxsde.fit(path, 0.05, model=model, draws=draws, progress=False), jaxsde.load(out / "fit.nc")
    return landed, in_write, np.array_equal(resumed.drift_draws([-1.0, 0.5]), unbroken.drift_draws([-1.0, 0.5]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    count = parser.parse_args().kills
    with tempfile.TemporaryDirectory() as scratch:
        landed, in_write, identical = survives(Path(scratch), count, 1500 * count)
    print(
        f"{landed} kills, {in_write} of them during a write; the draws are {'identical' if identical else 'DIFFERENT'}."
    )
    sys.exit(not identical)
