"""Count the default fits that are wrong and yet are called sound, over many kinds of process.

A fit is *wrong* if any of these holds:

1. It lacks the effect that the process is an example of.
2. The process has a drift, and the fit's 90% band misses it at over half of the states, by an error that matters: over
   half the size of that drift, or of one that would confine the record to its range, whichever is larger.
3. Its replicates move differently. At some lag, their typical displacement is beyond that of all the true records, and
   its square is over 1.5 times theirs, or under two thirds of it.

It is *flagged* if it has a serious finding, or names a rival explanation.
"""

import zlib
from functools import cache, partial

import numpy as np

import jaxsde
from experiments.common import cache_compiled_code, coverage, table
from experiments.processes import DT, PROCESSES

SEEDS = 10
NUM_TRUE_RECORDS = 40  # of which the first few are fitted
NUM_REPLICATES = 100
LAGS = (1, 4, 16, 64, 256)
LARGE_RATIO = 1.5
RUNAWAY = 3.0  # times the record's range
FIT_OPTIONS = {"chains": 2, "warmup": 100, "draws": 300, "progress": False}


@cache
def true_records(name):
    """Return the records (records, rows) of a process."""
    return PROCESSES[name].simulate(np.random.default_rng(zlib.crc32(name.encode())), NUM_TRUE_RECORDS)


def squared_displacements(records):
    """Return the square of each record's mean absolute displacement at each lag, (records, lags)."""
    return np.transpose([np.mean(np.abs(records[:, lag:] - records[:, :-lag]), axis=1) ** 2 for lag in LAGS])


def misses_drift(fit, true_drift):
    """Return whether a fit is wrong in the second way."""
    states = fit.states().mean[::10]
    truth = true_drift(states)
    confining = fit.diffusion(states).mean() / (2 * states.std())
    error = np.sqrt(np.mean((fit.drift(states) - truth) ** 2))
    return coverage(*fit.drift_interval(states), truth) < 0.5 and error > max(np.sqrt(np.mean(truth**2)), confining) / 2


def moves_differently(replicates, records):
    """Return whether a fit is wrong in the third way."""
    fitted, true = np.median(squared_displacements(replicates), axis=0), squared_displacements(records)
    is_beyond = (fitted < true.min(axis=0)) | (fitted > true.max(axis=0))
    return (is_beyond & (np.abs(np.log(fitted / np.median(true, axis=0))) > np.log(LARGE_RATIO))).any()


def measure(name, seed):
    """Fit one record, and return the ways in which the fit is wrong, its flags, and how its replicates behave."""
    process, records = PROCESSES[name], true_records(name)
    fit = jaxsde.fit(records[seed], DT, **FIT_OPTIONS)
    replicates = fit.replicate(NUM_REPLICATES)[..., 0]
    faults = {
        "effect": process.effect and process.effect not in fit.effects,
        "drift": process.drift is not None and misses_drift(fit, process.drift),
        "motion": moves_differently(replicates, records),
    }
    return {
        "effects": list(fit.effects),
        "faults": [fault for fault, is_there in faults.items() if is_there],
        "serious": [finding.kind for finding in fit.check() if finding.serious],
        "has_rival": bool(fit.summary().rivals),
        "runaways": np.mean(np.ptp(replicates, axis=1) > RUNAWAY * np.ptp(records[seed])),
    }


def count_row(label, results):
    """Return the row of some fits."""
    is_wrong = np.array([bool(result["faults"]) for result in results])
    is_flagged = np.array([bool(result["serious"]) or result["has_rival"] for result in results])
    runaways = np.mean([result["runaways"] for result in results])
    return [
        label,
        len(results),
        is_wrong.sum(),
        is_flagged.sum(),
        f"**{np.sum(is_wrong & ~is_flagged)}**",
        f"{runaways:.1%}",
    ]


def verdict_tables(run):
    """Return the table of the groups of processes, and that of each."""
    cache_compiled_code()
    seeds = range(run.repeats(SEEDS))
    groups = {False: "development", True: "held out"}
    keys = [(groups[process.held_out], name, seed) for name, process in PROCESSES.items() for seed in seeds]
    results = run.measure({key: partial(measure, *key[1:]) for key in keys})

    header = ["Fits", "Wrong", "Flagged", "Wrong and not flagged", "Replicates that run away"]
    totals = [count_row(group, [results[key] for key in keys if key[0] == group]) for group in groups.values()]
    rows = []
    for name, process in PROCESSES.items():
        label = name + ("" if process.is_inside else " (O)") + (" (H)" if process.held_out else "")
        rows.append(count_row(label, [results[key] for key in keys if key[1] == name]))
    overall = table(["Processes", *header], [*totals, count_row("all", list(results.values()))])
    return f"{overall}\n\n{table(['Process', *header], rows)}"
