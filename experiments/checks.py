"""Count how often each check raises a finding, on series with its fault and on sound series, which have none."""

from functools import partial

import jaxsde
from experiments.common import table
from experiments.faults import DRIFTS, DT, FAULTS, SOUND

PATHS = 30
FIRST_SEED = 100


def finding_kinds(path):
    """Return the kinds of finding that a fit of the path raises. It has no effects, so that a fault stays."""
    fit = jaxsde.fit(path, DT, effects=[], chains=2, warmup=50, draws=200, progress=False)
    return {finding.kind for finding in fit.check()}


def count_detections(kind, simulate, count):
    """Return how many of `count` faulty series, which take the drifts in turn, raise a finding of this kind."""
    drifts = list(DRIFTS)
    paths = (simulate(drifts[k % len(drifts)], FIRST_SEED + k) for k in range(count))
    return sum(kind in finding_kinds(path) for path in paths)


def count_false_alarms(simulate, count):
    """Return how many of `count` sound series raise any finding."""
    paths = (simulate(FIRST_SEED + k) for k in range(count))
    return sum(bool(finding_kinds(path)) for path in paths)


def finding_table(run):
    """Return the table of how often each kind of series raises the finding that is looked for."""
    count = run.repeats(PATHS)
    measurements = {}
    for label, (kind, simulate) in FAULTS.items():
        measurements[label, f"`{kind}`"] = partial(count_detections, kind, simulate, count)
    for label, simulate in SOUND.items():
        measurements[f"sound: {label}", "any"] = partial(count_false_alarms, simulate, count)
    results = run.measure(measurements)
    rows = [[label, finding, f"{raised} of {count}"] for (label, finding), raised in results.items()]
    return table(["Series", "Finding", "Raised in"], rows)
