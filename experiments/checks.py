"""How often each check fires on series with its fault and on sound ones.

python -m experiments.checks [--paths 30] [--write]
"""

import argparse
import warnings

import jaxsde
from experiments.common import publish, table
from experiments.faults import DRIFTS, DT, FAULTS, SOUND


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--paths", type=int, default=30)
    parser.add_argument("--write", action="store_true", help="put the results in docs/checks.md")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    publish("checks.md", "simulated", simulated(options.paths), options.write)
