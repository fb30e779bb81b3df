"""How often each check fires on series with its fault and on sound ones, and what the checks say of real series.

python -m experiments.checks [--paths 30] [--data FOLDER] [--write]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import jaxsde
from experiments.common import publish, table
from experiments.faults import DRIFTS, DT, FAULTS, SOUND

CELLS = "trajectories_x_pattern5.txt"
REAL = {
    "ectropus.csv": ("Polarisation of a fish school (Jhawar et al., 2020)", {"dt": 0.12}),
    "Water.txt": ("Bead in optical tweezers (Gieseler et al.)", {}),
    "bus_voltage_freq_A.npz": ("Grid frequency before a blackout (Heßler and Kamps, 2025)", {}),
    "NGRIP_10yr.csv": (
        "Greenland ice core, log Ca (Erhardt et al., 2019)",
        {"columns": "Ca", "age": True, "log": True},
    ),
    "DTB3.csv": ("US 3-month bill rate (Federal Reserve Board)", {}),
    "region_0_7ms_trajs.csv": (
        "Single molecules in cells (Heckert et al., 2022)",
        {"columns": ["x", "y"], "track": "trajectory", "time": "frame", "dt": 0.00748},
    ),
    "COLVAR": ("Alanine dipeptide (Bonati, PLUMED Masterclass 22.05)", {"columns": ["phi", "psi"]}),
    "gold_on_PTK2.csv": ("Gold particles on a membrane (Reina et al., 2021)", {"track": "id"}),
    CELLS: ("Cells between two islands (Brückner et al., 2019); a path a row, at 1/6 h, with inertia", {}),
}


def kinds(path):
    fit = jaxsde.fit(path, DT, effects=[], chains=2, warmup=50, draws=200, progress=False)
    return {finding.kind for finding in fit.check()}


def simulated(count):
    rows = []
    for label, (kind, make) in FAULTS.items():
        found = [kinds(make(list(DRIFTS)[seed % len(DRIFTS)], 100 + seed)) for seed in range(count)]
        rows.append([label, f"`{kind}`", f"{sum(kind in own for own in found)} of {count}"])
    rows += [
        [f"sound: {label}", "any", f"{sum(bool(kinds(make(100 + seed))) for seed in range(count))} of {count}"]
        for label, make in SOUND.items()
    ]
    return table(["Series", "Finding", "Raised in"], rows)


def real_fit(folder, name):
    if name == CELLS:
        return jaxsde.fit(list(np.loadtxt(folder / name)), 1 / 6, effects="inertia,auto", progress=False)
    return jaxsde.fit(jaxsde.read(folder / name, **REAL[name][1]), progress=False)


def real_row(name, fit):
    (about, options), states = REAL[name], fit._estimate.states(5_000)
    driven = states[:, -fit.series.dim :]  # under inertia, the velocities
    slopes = [np.polyfit(column, drift, 1)[0] for column, drift in zip(driven.T, fit.drift(states).T, strict=True)]
    flags = " ".join(
        f"--{key}" if value is True else f"--{key} {','.join(map(str, np.ravel(value)))}"
        for key, value in options.items()
    )
    serious = dict.fromkeys(finding.kind for finding in fit.check() if finding.serious)
    minor = dict.fromkeys(finding.kind for finding in fit.check() if finding.kind not in serious)
    lists = (fit.effects, (f"{slope:.3g}" for slope in slopes), serious, minor)
    head = [about, f"`{name} {flags}".strip() + "`", f"{fit.num_increments:,}"]
    return [*head, *map(", ".join, lists), "yes" if fit.converged else "no"]


def real(folder):
    header = [
        "Series",
        "File and flags",
        "Steps",
        "Effects",
        "Mean slope of the drift",
        "Serious",
        "Minor",
        "Converged",
    ]
    return table(header, [real_row(name, real_fit(folder, name)) for name in REAL])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--paths", type=int, default=30, help="0 skips the simulated series")
    parser.add_argument("--data", type=Path, help="a folder that holds the real series")
    parser.add_argument("--write", action="store_true", help="put the results in docs/checks.md")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.paths:
        publish("checks.md", "simulated", simulated(options.paths), options.write)
    if options.data:
        publish("checks.md", "real", real(options.data), options.write)
