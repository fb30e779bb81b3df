"""The default fit on imperfect records, beside SFI at its best setting and beside a fit to the path itself.

    python -m experiments.effects [--paths 10] [--methods ours,clean,sfi] [--only NAME;NAME] [--write]

Scores are kept in out/effects, so that methods can be run apart. Remove that folder to measure afresh.
"""

import numpy as np

import jaxsde
from experiments.common import by_key, compare, geometric_mean, hardware, table
from experiments.records import FIRST, RECORDS
from experiments.sfi_on_records import sfi_scores

RUN = {"chains": 2, "warmup": 100, "draws": 300, "progress": False}


def _error(record, fit, states):
    return np.mean((fit.drift(states) - record.true_drift(states)) ** 2)


def _scores(record, readings, states):
    effects = ["inertia", "auto"] if record.inertia else None
    fit, some = jaxsde.fit(readings, record.dt, periods=record.period, effects=effects, **RUN), states[::8]
    lower, upper = fit.drift_interval(some)
    truth = record.true_drift(some)
    noise = fit.effects.get("measurement_noise")
    true = {
        "inertia": record.inertia,
        "measurement_noise": record.noise,
        "blur": record.exposure,
        "memory": record.memory,
    }
    return {
        "mse": _error(record, fit, states),
        "coverage": np.mean((lower <= truth) & (truth <= upper)),
        "noise": np.mean(np.einsum("nkk->nk", fit.diffusion(some)) / record.true_variance(some)),
        "sd": noise.sd.mean() / record.noise if noise and record.noise else np.nan,
        "chosen": set(fit.effects) == {name for name, value in true.items() if value},
        "converged": fit.converged,
    }


def ours(record, paths):
    return by_key(_scores(record, *path) for path in paths)


def clean(record, paths):
    """What the same path would have given, had it been read exactly."""
    if not (record.noise or record.exposure):
        return {"mse": [np.nan]}
    options = {"periods": record.period, "effects": ["inertia"] * record.inertia} | RUN
    fits = ((jaxsde.fit(path.states[:, : record.dim], record.dt, **options), path.states) for path in paths)
    return by_key({"mse": _error(record, *pair)} for pair in fits)


METHODS = {"ours": ours, "clean": clean, "sfi": sfi_scores}


def _shown(value, digits=2):
    return "" if np.isnan(value) else f"{value:.{digits}f}"


def report(results):
    rows, facts = [], {}
    for name, found in results.items():
        own, medians = found["ours"], {setting: np.median(values) for setting, values in found["sfi"].items()}
        best, mse, coverage = min(medians, key=medians.get), np.median(own["mse"]), np.mean(own["coverage"])
        facts[name] = mse / medians[best], coverage
        sd = np.nanmedian(own["sd"]) if RECORDS[name].noise else np.nan
        rows.append(
            [name, RECORDS[name].formula, f"**{mse:.3f}**", f"{medians[best]:.3f} ({best})"]
            + [_shown(mse / np.median(found["clean"]["mse"]), 1), f"{coverage:.0%}"]
            + [_shown(np.median(own["noise"])), _shown(sd), f"{np.mean(own['chosen']):.0%}"]
            + [f"{np.mean(own['converged']):.0%}"]
        )
    groups = {"the first seven": FIRST, "the other eight": RECORDS.keys() - FIRST.keys(), "all": RECORDS}
    overall = [
        [label, geometric_mean(ratios), f"{np.mean(coverages):.0%}", f"{min(coverages):.0%}"]
        for label, names in groups.items()
        for ratios, coverages in [zip(*(facts[name] for name in names), strict=True)]
    ]
    detail = ["Record", "Equation", "MSE", "SFI's (best setting)", "MSE / exact path's", "Coverage", "σ² / true"]
    parts = [
        table(["Records", "MSE / SFI's, geometric mean", "Coverage", "Worst record"], overall),
        table([*detail, "Noise sd / true", "Right effects", "Converged"], rows),
    ]
    return "\n\n".join([*parts, f"Measured on: {hardware()}."])


def measure(method, record, count):
    return METHODS[method](record, record.paths(count))


if __name__ == "__main__":
    compare(__doc__, "effects", "records", RECORDS, METHODS, measure, report, paths=10)
