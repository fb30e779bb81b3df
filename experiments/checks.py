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


def real(folder):
    rows = []
    for name, (about, options) in REAL.items():
        fit = jaxsde.fit(jaxsde.read(folder / name, **options), progress=False)
        states = fit._estimate.states(5_000)
        slopes = [np.polyfit(column, drift, 1)[0] for column, drift in zip(states.T, fit.drift(states).T, strict=True)]
        flags = " ".join(
            f"--{key}" if value is True else f"--{key} {','.join(map(str, np.ravel(value)))}"
            for key, value in options.items()
        )
        serious, minor = (dict.fromkeys(f.kind for f in fit.check() if f.serious == level) for level in (True, False))
        found = [
            ", ".join(kind for kind in group if group is serious or kind not in serious) for group in (serious, minor)
        ]
        rows.append(
            [
                about,
                f"`{name} {flags}".strip() + "`",
                f"{fit.num_increments:,}",
                ", ".join(f"{s:.3g}" for s in slopes),
                *found,
                "yes" if fit.converged else "no",
            ]
        )
    return table(
        ["Series", "File and flags", "Increments", "Mean slope of the drift", "Serious", "Minor", "Converged"], rows
    )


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
