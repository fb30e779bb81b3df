"""The default fit of each real series; and how fits of its first 80% predict the rest, with and without effects.

    python -m experiments.real FOLDER [--series NAME,NAME] [--write]

Results are kept in out/real, so that series can be run apart. Remove that folder to measure afresh.
"""

import argparse
import time
from pathlib import Path

import numpy as np

import jaxsde
from experiments.common import ROOT, hardware, kept, prepare, publish, table
from jaxsde._api.fitted import estimate_of
from jaxsde._data.series import increment_rows, stretch
from jaxsde._results.score import step_scores
from jaxsde._summaries.notation import figure
from jaxsde._summaries.summary import in_words

SHORT = {"chains": 2, "warmup": 100, "draws": 300, "progress": False}


def read(**options):
    return lambda file: jaxsde.read(file, **options)


REAL = {
    "fish": ("Polarisation of a fish school (Jhawar et al., 2020)", "ectropus.csv", read(dt=0.12)),
    "bead": ("Bead in optical tweezers (Gieseler et al.)", "Water.txt", read()),
    "grid": ("Grid frequency before a blackout (Heßler and Kamps, 2025)", "bus_voltage_freq_A.npz", read()),
    "ice": (
        "Greenland ice core, log Ca (Erhardt et al., 2019)",
        "NGRIP_10yr.csv",
        read(columns="Ca", age=True, log=True),
    ),
    "bill": ("US 3-month bill rate (Federal Reserve Board)", "DTB3.csv", read()),
    "molecules": (
        "Single molecules in cells (Heckert et al., 2022)",
        "region_0_7ms_trajs.csv",
        read(columns=["x", "y"], track="trajectory", time="frame", dt=0.00748),
    ),
    "dipeptide": (
        "Alanine dipeptide, φ and ψ (Bonati, PLUMED Masterclass 22.05)",
        "COLVAR",
        read(columns=["phi", "psi"]),
    ),
    "gold": ("Gold particles on a membrane (Reina et al., 2021)", "gold_on_PTK2.csv", read()),
    "cells": (
        "Cells between two islands (Brückner et al., 2019), with `inertia,auto`",
        "trajectories_x_pattern5.txt",
        read(paths="rows", dt=1 / 6),
    ),
    "ring": (
        "Bead driven round a ring (Gieseler et al.)",
        "trajNESS_data.txt",
        read(paths="columns", periodic=True),
    ),
}


def remark(name, fit):
    """What the series is known for."""
    if name == "cells":
        friction = [-np.diff(fit.drift([[x, -40], [x, 40]])[:, 0]).item() / 80 for x in (-30, 30, 0)]
        return "friction at 40 µm/h: {:.1f} and {:.1f} /h on the islands, {:.1f} on the bridge".format(*friction)
    if name == "ring":
        found = fit.summary().irreversibility
        return f"mean speed {found.speed.value:.3f} rad/s, entropy production {found.entropy_production.value:.1f} /s"
    if name == "ice":
        return "; ".join(
            f"from {own.start[0]:.1f} to {own.end[0]:.1f} in {in_words(own.time, 'yr')}, "
            f"against {figure(own.counted_time)} over {own.crossings} counted"
            for own in fit.summary().transitions
        )
    return f"rate {fit.stability([0.0]).mean():.1f} /s" if name == "bead" else ""


def measure(folder, name):
    series, effects = REAL[name][2](folder / REAL[name][1]), "inertia,auto" if name == "cells" else "auto"
    began = time.perf_counter()
    fit = jaxsde.fit(series, effects=effects, progress=False)
    found = {
        "seconds": time.perf_counter() - began,
        "steps": fit.num_increments,
        "effects": list(fit.effects),
    }
    found |= {
        "findings": [[own.kind, bool(own.serious)] for own in fit.check()],
        "converged": bool(fit.converged),
        "remark": remark(name, fit),
    }
    (ROOT / "out" / "real").mkdir(parents=True, exist_ok=True)
    fit.save(ROOT / "out" / "real" / f"{name}.nc")
    print(name, found, flush=True)
    cut = increment_rows(series)[int(0.8 * series.num_increments)]
    early, late = stretch(series, 0, cut + 1), stretch(series, cut, len(series.values))
    auto, plain = (step_scores(estimate_of(jaxsde.fit(early, effects=own, **SHORT)), late) for own in (effects, []))
    gains = [own.mean() for own in np.array_split(auto - plain, 20)]  # in batches, since they come in runs
    return found | {"auto": auto.mean(), "plain": plain.mean(), "error": np.std(gains, ddof=1) / np.sqrt(len(gains))}


def report(results):
    fits, scores = [], []
    for name, own in results.items():
        serious = dict.fromkeys(kind for kind, grave in own["findings"] if grave)
        minor = dict.fromkeys(kind for kind, _ in own["findings"] if kind not in serious)
        fits.append(
            [
                f"{REAL[name][0]}: `{REAL[name][1]}`",
                f"{own['steps']:,}",
                *map(", ".join, (serious, minor)),
                "yes" if own["converged"] else "no",
                own["remark"],
            ]
        )
        gain = f"{own['auto'] - own['plain']:+.3f} ± {own['error']:.3f}"
        scores.append(
            [
                name,
                ", ".join(own["effects"]),
                f"{own['seconds']:.0f} s",
                f"{own['auto']:.3f}",
                f"{own['plain']:.3f}",
                gain,
            ]
        )
    parts = [
        table(["Series", "Steps", "Serious", "Minor", "Converged", ""], fits),
        table(["Series", "Effects kept", "Time", "Score, `auto`", "Score, `effects=[]`", "Gain"], scores),
    ]
    return "\n\n".join([*parts, f"Measured on: {hardware()}."])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="holds the real series")
    parser.add_argument("--series", default=",".join(REAL))
    parser.add_argument("--write", action="store_true", help="put the result in docs/checks.md")
    options = parser.parse_args()
    prepare()
    for name in options.series.split(","):
        print(kept(f"real/{name}", lambda name=name: measure(options.folder, name)), flush=True)
    results = {name: kept(f"real/{name}", None) for name in REAL}
    if all(results.values()):
        publish("checks.md", "real", report(results), options.write)
    else:
        print("The table needs every series. Run the rest.")
