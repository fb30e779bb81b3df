"""Fit each real series by default; and score how fits of its first 80% predict the rest, with and without effects.

An *effect* is a departure from a plain diffusion, such as measurement noise. A step's *score* is its log density given
the steps before it. The files are read from the folder JAXSDE_DATA, and each fit is saved beside the kept rows.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import jaxsde
from experiments.common import cache_compiled_code, table, yes_or_no
from jaxsde._api.base_fit import estimate_of
from jaxsde._data.series import increment_rows, stretch
from jaxsde._results.score import step_scores
from jaxsde._summaries.notation import format_number
from jaxsde._summaries.summary import format_quantity

SHORT_FIT_OPTIONS = {"chains": 2, "warmup": 100, "draws": 300, "progress": False}
TRAINING_SHARE = 0.8
BATCHES = 20  # the error of a gain is taken between batches of steps, since gains come in runs


def bead_remark(fit):
    """Describe the rate at which the trap pulls the bead back."""
    return f"rate {fit.stability([0.0]).mean():.1f} /s"


def ice_remark(fit):
    """Describe the fitted times between the ice core's two states, beside those counted in the record."""
    return "; ".join(
        f"from {transition.start[0]:.1f} to {transition.end[0]:.1f} in {format_quantity(transition.time, 'yr')}, "
        f"against {format_number(transition.counted_time)} over {transition.crossings} counted"
        for transition in fit.summary().transitions
    )


def cell_remark(fit):
    """Describe the cells' friction, which is minus the drift's slope in the velocity, on the islands and the bridge."""
    speed = 40

    def friction(position):
        accelerations = fit.drift([[position, -speed], [position, speed]])[:, 0]
        return -np.diff(accelerations).item() / (2 * speed)

    on_islands = f"{friction(-30):.1f} and {friction(30):.1f} /h on the islands"
    return f"friction at {speed} µm/h: {on_islands}, {friction(0):.1f} on the bridge"


def ring_remark(fit):
    """Describe the mean speed and the entropy production of the bead on the ring."""
    irreversibility = fit.summary().irreversibility
    speed = irreversibility.speed.value
    return f"mean speed {speed:.3f} rad/s, entropy production {irreversibility.entropy_production.value:.1f} /s"


class RealSeries(NamedTuple):
    """A measured series, with the way to read and fit it.

    Attributes:
        title: What it is, and who measured it.
        file_name: Its file in the folder JAXSDE_DATA.
        read_options: The options of `jaxsde.read`.
        effects: The `effects` of `jaxsde.fit`.
        remark: A function from the fit to a few words on what the series is known for.
    """

    title: str
    file_name: str
    read_options: dict
    effects: str = "auto"
    remark: Callable | None = None


REAL_SERIES = {
    "fish": RealSeries("Polarisation of a fish school (Jhawar et al., 2020)", "ectropus.csv", {"dt": 0.12}),
    "bead": RealSeries("Bead in optical tweezers (Gieseler et al.)", "Water.txt", {}, remark=bead_remark),
    "grid": RealSeries("Grid frequency before a blackout (Heßler and Kamps, 2025)", "bus_voltage_freq_A.npz", {}),
    "ice": RealSeries(
        "Greenland ice core, log Ca (Erhardt et al., 2019)",
        "NGRIP_10yr.csv",
        {"columns": "Ca", "age": True, "log": True},
        remark=ice_remark,
    ),
    "bill": RealSeries("US 3-month bill rate (Federal Reserve Board)", "DTB3.csv", {}),
    "molecules": RealSeries(
        "Single molecules in cells (Heckert et al., 2022)",
        "region_0_7ms_trajs.csv",
        {"columns": ["x", "y"], "track": "trajectory", "time": "frame", "dt": 0.00748},
    ),
    "dipeptide": RealSeries(
        "Alanine dipeptide, φ and ψ (Bonati, PLUMED Masterclass 22.05)", "COLVAR", {"columns": ["phi", "psi"]}
    ),
    "gold": RealSeries("Gold particles on a membrane (Reina et al., 2021)", "gold_on_PTK2.csv", {}),
    "cells": RealSeries(
        "Cells between two islands (Brückner et al., 2019), with `inertia,auto`",
        "trajectories_x_pattern5.txt",
        {"paths": "rows", "dt": 1 / 6},
        effects="inertia,auto",
        remark=cell_remark,
    ),
    "ring": RealSeries(
        "Bead driven round a ring (Gieseler et al.)",
        "trajNESS_data.txt",
        {"paths": "columns", "periodic": True},
        remark=ring_remark,
    ),
}


def measure_fit(source, file, saved_fit):
    """Fit all of the `RealSeries` in `file`, save the fit as `saved_fit`, and return a dict of what the tables show."""
    series = jaxsde.read(file, **source.read_options)
    fit = jaxsde.fit(series, effects=source.effects, progress=False)
    fit.save(saved_fit)
    return {
        "steps": fit.num_increments,
        "effects": list(fit.effects),
        "findings": [[finding.kind, bool(finding.serious)] for finding in fit.check()],
        "converged": bool(fit.converged),
        "remark": source.remark(fit) if source.remark else "",
    }


def measure_prediction(source, file):
    """Return the mean score of a series' last steps, with and without effects, and the standard error of the gain."""
    series = jaxsde.read(file, **source.read_options)
    cut = increment_rows(series)[int(TRAINING_SHARE * series.num_increments)]
    training = stretch(series, 0, cut + 1)
    held_out = stretch(series, cut, len(series.values))

    def held_out_scores(effects):
        fit = jaxsde.fit(training, effects=effects, **SHORT_FIT_OPTIONS)
        return step_scores(estimate_of(fit), held_out)

    with_effects = held_out_scores(source.effects)
    without_effects = held_out_scores([])
    gains = [batch.mean() for batch in np.array_split(with_effects - without_effects, BATCHES)]
    return with_effects.mean(), without_effects.mean(), np.std(gains, ddof=1) / np.sqrt(BATCHES)


def finding_row(source, fit_facts):
    """Return the row of a series' findings, from the result of `measure_fit`."""
    serious = dict.fromkeys(kind for kind, is_serious in fit_facts["findings"] if is_serious)
    minor = dict.fromkeys(kind for kind, _ in fit_facts["findings"] if kind not in serious)
    return [
        f"{source.title}: `{source.file_name}`",
        f"{fit_facts['steps']:,}",
        ", ".join(serious),
        ", ".join(minor),
        yes_or_no(fit_facts["converged"]),
        fit_facts["remark"],
    ]


def score_row(name, fit_facts, prediction):
    """Return the row of a series' scores, from the results of `measure_fit` and `measure_prediction`."""
    with_effects, without_effects, standard_error = prediction
    return [
        name,
        ", ".join(fit_facts["effects"]),
        f"{with_effects:.3f}",
        f"{without_effects:.3f}",
        f"{with_effects - without_effects:+.3f} ± {standard_error:.3f}",
    ]


def real_series_tables(run):
    """Fit every real series, and return the table of the findings and that of the scores."""
    cache_compiled_code()
    measurements = {}
    for name, source in REAL_SERIES.items():
        file = run.data_file(source.file_name)
        measurements[name, "fit"] = partial(measure_fit, source, file, run.folder / f"{name}.nc")
        measurements[name, "prediction"] = partial(measure_prediction, source, file)
    results = run.measure(measurements)

    finding_rows = [finding_row(source, results[name, "fit"]) for name, source in REAL_SERIES.items()]
    score_rows = [score_row(name, results[name, "fit"], results[name, "prediction"]) for name in REAL_SERIES]
    findings = table(["Series", "Steps", "Serious", "Minor", "Converged", ""], finding_rows)
    scores = table(["Series", "Effects kept", "Score, `auto`", "Score, `effects=[]`", "Gain"], score_rows)
    return f"{findings}\n\n{scores}"
