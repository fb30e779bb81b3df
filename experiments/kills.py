"""Kill `jaxsde fit` at random moments, some during a write, and compare the resumed run with an unbroken one."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxsde
from experiments.common import ROOT, table
from experiments.faults import DT, sampled
from jaxsde._cli.config import load_config

CONFIGS = {"horseshoe": ROOT / "configs" / "horseshoe.toml", "default": None}
KILLS = 20
DRAWS_PER_KILL = 1500
# What the command is doing at each kill but the last, in turn.
MOMENTS = ("checkpoint", "sampling", "checkpoint", "start-up", "sampling")
POLL_SECONDS = 0.0005  # short, to catch a write while it lasts


class Outcome(NamedTuple):
    """What became of a run that was killed and resumed several times.

    Attributes:
        landed: The number of kills that found the command running.
        in_write: The number of kills that left a file half written.
        identical: Whether its draws are, bit for bit, those of an unbroken run.
        longest_gap: The most seconds between two checkpoints of the unbroken run, at the default setting.
    """

    landed: int
    in_write: int
    identical: bool
    longest_gap: float


def wait_for(condition, process):
    """Wait until `condition()` is true or the process has ended."""
    while process.poll() is None and not condition():
        time.sleep(POLL_SECONDS)


def kill_at(moment, command, result_folder, random):
    """Start a command and kill it, and return whether the kill landed and whether it did so during a write.

    Args:
        moment: One of `MOMENTS`, or "results" for the time when the results are written.
        command: The words of the `jaxsde fit` command.
        result_folder: The folder that the command writes.
        random: The generator of the delays.
    """
    state_file = result_folder / "checkpoint" / "state.npz"

    def last_saved():
        return state_file.stat().st_mtime_ns if state_file.exists() else 0

    def is_writing(folder):
        return any(folder.glob(f".*.{process.pid}.partial"))

    saved_before = last_saved()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        if moment == "start-up":
            time.sleep(random.uniform(0.5, 3))
        elif moment == "results":
            wait_for(lambda: is_writing(result_folder), process)
        else:
            wait_for(lambda: last_saved() != saved_before, process)
            time.sleep(random.uniform(0, 0.3))
            if moment == "checkpoint":
                wait_for(lambda: is_writing(state_file.parent), process)
        process.kill()
    return process.returncode < 0, is_writing(result_folder) or is_writing(state_file.parent)


def have_same_draws(first_fit, second_fit):
    """Return whether two fits of one coordinate have identical draws of the drift and the noise at nine states."""
    points = np.linspace(-2, 2, 9)
    drifts = [fit.drift_draws(points) for fit in (first_fit, second_fit)]
    noises = [fit._estimate.noise.draws(points[:, None]) for fit in (first_fit, second_fit)]
    return np.array_equal(*drifts) and np.array_equal(*noises)


def survives(folder, config, kills, draws):
    """Kill and resume a fit `kills` times, let it finish, and return the `Outcome`.

    The last kill falls while the results are written. The killed runs save after every chunk.

    Args:
        folder: An empty folder to work in.
        config: The path of a config file, or None for the default model.
        kills: The number of kills.
        draws: The number of draws in each chain.
    """
    path = sampled("double well", 0)
    data_file = folder / "data.csv"
    np.savetxt(data_file, path)
    result_folder = folder / "run"
    command = [sys.executable, "-m", "jaxsde", "fit", data_file, "--dt", str(DT), "--out", result_folder, "--resume"]
    command += ["--draws", str(draws), "--checkpoint-seconds", "0"]
    if config:
        command += ["--config", config]

    random = np.random.default_rng(0)
    moments = [*islice(cycle(MOMENTS), kills - 1), "results"]
    landed, in_write = np.sum([kill_at(moment, command, result_folder, random) for moment in moments], axis=0)
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)

    checkpoint = folder / "unbroken"
    unbroken = jaxsde.fit(path, DT, model=load_config(config).model, draws=draws, checkpoint=checkpoint, progress=False)
    identical = have_same_draws(jaxsde.load(result_folder / "fit.nc"), unbroken)
    gaps = np.diff(sorted(file.stat().st_mtime for file in checkpoint.glob("draws-*")))
    return Outcome(landed, in_write, identical, longest_gap=max(gaps, default=0.0))


def measure(config, kills):
    """Return the `Outcome` for one model, or raise `AssertionError` if the kills changed its draws."""
    with tempfile.TemporaryDirectory() as folder:
        outcome = survives(Path(folder), config, kills, draws=DRAWS_PER_KILL * kills)
    if not outcome.identical:
        raise AssertionError(f"The draws after resuming are DIFFERENT from those of an unbroken run: {outcome}")
    return outcome


def kill_table(run):
    """Return the table of the kills, for the horseshoe and the default model."""
    kills = run.repeats(KILLS)
    results = run.measure({name: partial(measure, config, kills) for name, config in CONFIGS.items()})
    rows = []
    for name, fields in results.items():
        outcome = Outcome(*fields)
        rows.append([name, outcome.landed, outcome.in_write, "identical", f"{outcome.longest_gap:.1f} s"])
    return table(["Model", "Kills", "During a write", "Draws after resuming", "Longest time between checkpoints"], rows)
