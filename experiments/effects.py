"""Score the default fit on imperfect records, beside SFI at its best setting and beside a fit to the exact path.

A *record* (see `records`) is an SDE with the way in which an instrument reads it. SFI is StochasticForceInference.
"""

from functools import partial

import numpy as np

import jaxsde
from experiments.common import cache_compiled_code, coverage, geometric_mean, scores_by_name, table
from experiments.records import DESIGN_RECORDS, FURTHER_RECORDS, RECORDS
from experiments.sfi_on_records import sfi_scores

PATHS = 10
FIT_OPTIONS = {"chains": 2, "warmup": 100, "draws": 300, "progress": False}
STATE_STRIDE = 8  # the band and the noise are scored at every 8th state
SUMMARY_HEADER = ["Records", "MSE / SFI's, geometric mean", "Coverage", "Worst record"]
DETAIL_HEADER = [
    "Record",
    "Equation",
    "MSE",
    "SFI's (best setting)",
    "MSE / exact path's",
    "Coverage",
    "σ² / true",
    "Noise sd / true",
    "Right effects",
    "Converged",
]


def drift_error(record, fit, states):
    """Return the mean squared error of a fit's drift at the true states."""
    return np.mean((fit.drift(states) - record.true_drift(states)) ** 2)


def true_effects(record):
    """Return the names of the effects that a fit of this record should have."""
    settings = {
        "inertia": record.inertia,
        "measurement_noise": record.noise,
        "blur": record.exposure,
        "memory": record.memory,
    }
    return {name for name, setting in settings.items() if setting}


def path_scores(record, path):
    """Fit the readings of one path, telling the fit only of inertia and angles, and return a dict of its scores."""
    effects = ["inertia", "auto"] if record.inertia else None
    fit = jaxsde.fit(path.readings, record.dt, periods=record.period, effects=effects, **FIT_OPTIONS)
    states = path.states[::STATE_STRIDE]
    lower, upper = fit.drift_interval(states)
    variances = np.einsum("nkk->nk", fit.diffusion(states))
    measurement_noise = fit.effects.get("measurement_noise")
    sd_ratio = measurement_noise.sd.mean() / record.noise if measurement_noise and record.noise else np.nan
    return {
        "mse": drift_error(record, fit, path.states),
        "coverage": coverage(lower, upper, record.true_drift(states)),
        "variance_ratio": np.mean(variances / record.true_variance(states)),
        "measurement_sd_ratio": sd_ratio,
        "right_effects": set(fit.effects) == true_effects(record),
        "converged": fit.converged,
    }


def default_scores(record, paths):
    """Return the scores of the default fit, as a list over paths for each score."""
    return scores_by_name(path_scores(record, path) for path in paths)


def exact_path_scores(record, paths):
    """Return the errors that the same paths would have given, had they been read exactly; NaN if they already are."""
    if not (record.noise or record.exposure):
        return {"mse": [np.nan]}
    effects = ["inertia"] if record.inertia else []
    errors = []
    for path in paths:
        positions = path.states[:, : record.dim]
        fit = jaxsde.fit(positions, record.dt, periods=record.period, effects=effects, **FIT_OPTIONS)
        errors.append(drift_error(record, fit, path.states))
    return {"mse": errors}


METHODS = {"default": default_scores, "exact": exact_path_scores, "sfi": sfi_scores}


def measure(method, record, count):
    """Return the scores of a method on `count` paths of a record."""
    return METHODS[method](record, record.paths(count))


def best_setting(errors_by_setting):
    """Return the setting with the least median error over paths, and that error."""
    medians = {setting: np.median(errors) for setting, errors in errors_by_setting.items()}
    setting = min(medians, key=medians.get)
    return setting, medians[setting]


def number_or_blank(value, digits=2):
    """Return a number as text with so many decimals, or an empty cell for NaN."""
    return "" if np.isnan(value) else f"{value:.{digits}f}"


def detail_row(name, results):
    """Return a record's row under `DETAIL_HEADER`, from the scores by (method, record's name)."""
    scores = results["default", name]
    error = np.median(scores["mse"])
    sfi_setting, sfi_error = best_setting(results["sfi", name])
    sd_ratio = np.nanmedian(scores["measurement_sd_ratio"]) if RECORDS[name].noise else np.nan
    return [
        name,
        RECORDS[name].formula,
        f"**{error:.3f}**",
        f"{sfi_error:.3f} ({sfi_setting})",
        number_or_blank(error / np.median(results["exact", name]["mse"]), digits=1),
        f"{np.mean(scores['coverage']):.0%}",
        number_or_blank(np.median(scores["variance_ratio"])),
        number_or_blank(sd_ratio),
        f"{np.mean(scores['right_effects']):.0%}",
        f"{np.mean(scores['converged']):.0%}",
    ]


def summary_row(label, names, results):
    """Return the row of a group of records under `SUMMARY_HEADER`, from the scores by (method, record's name)."""
    ratios = []
    coverages = []
    for name in names:
        _, sfi_error = best_setting(results["sfi", name])
        ratios.append(np.median(results["default", name]["mse"]) / sfi_error)
        coverages.append(np.mean(results["default", name]["coverage"]))
    return [label, f"{geometric_mean(ratios):.2f}", f"{np.mean(coverages):.0%}", f"{min(coverages):.0%}"]


def record_tables(run):
    """Score every method on every record, and return a summary and the table of the records."""
    cache_compiled_code()
    count = run.repeats(PATHS)
    results = run.measure(
        {(method, name): partial(measure, method, RECORDS[name], count) for name in RECORDS for method in METHODS}
    )
    groups = {"the first seven": DESIGN_RECORDS, "the other eight": FURTHER_RECORDS, "all": RECORDS}
    summary = table(SUMMARY_HEADER, [summary_row(label, names, results) for label, names in groups.items()])
    detail = table(DETAIL_HEADER, [detail_row(name, results) for name in RECORDS])
    return f"{summary}\n\n{detail}"
