"""How often `effects="auto"` adds an effect to a sound series, what it costs there, and how often it finds a real one.

python -m experiments.auto [--only sound,cost,power] [--paths 40] [--write]
"""

import argparse
import time

import jax
import numpy as np

import jaxsde
from experiments.common import prepare, publish, table
from experiments.records import Record, saturating
from experiments.systems import SYSTEMS, double_well
from jaxsde._data.objects import as_series
from jaxsde._planning.hidden.selection import select

DT = 0.05
DRIFTS = {"-2x": lambda x: -2 * x, "4x(1 - x²)": double_well, "-2 tanh 2x": saturating}
# Each moves the variance of a step by a fifth.
FAINT = {
    "measurement noise, sd 0.071": {"noise": np.sqrt(0.2 * DT / 2)},
    "blur, exposure 0.6": {"exposure": 0.6},
    "memory of 4 steps, sd 2.1": {"memory": (4 * DT, 2.1)},
}


def added(path):
    """The choice alone, with no sampling after it."""
    with jax.enable_x64(True):
        return bool(select(as_series(path, DT), jaxsde.Model.default(), False)[1].gains)


def sound(count):
    found = {name: sum(map(added, system.paths(count))) for name, system in SYSTEMS.items()}
    total, worst = sum(found.values()), max(found, key=found.get)
    row = [count * len(found), f"{total} ({total / count / len(found):.1%})", f"{worst}: {found[worst]} of {count}"]
    return table(["Sound series", "Given an effect", "Worst SDE"], [row])


def _seconds(path, effects):
    began = time.perf_counter()
    jaxsde.fit(path, DT, effects=effects, progress=False)
    return time.perf_counter() - began


def cost(_):
    rows = []
    for dim in (1, 2):
        paths = [system.paths(1)[0] for system in SYSTEMS.values()]
        paths = [path for path in paths if path.shape[1] == dim][:4]
        # The first fit of each compiles.
        _, plain, auto = np.sum([[_seconds(path, own) for own in ([], [], "auto")] for path in paths], axis=0)
        rows.append([f"{len(paths)} of 1,600 × {dim}", f"{plain:.1f} s", f"{auto:.1f} s", f"{auto / plain:.2f}"])
    return table(["Sound series", "`effects=[]`", "`auto`", "Ratio"], rows)


def power(count):
    def found(label, drift):
        record = Record(f"{label}; {drift}", DRIFTS[drift], (0.0,), **FAINT[label])
        return f"{sum(added(path.readings) for path in record.paths(count))} of {count}"

    rows = [[label, *(found(label, drift) for drift in DRIFTS)] for label in FAINT]
    return table(["Given an effect, in 4,000 steps", *DRIFTS], rows)


SECTIONS = {section.__name__: section for section in (sound, cost, power)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", default=",".join(SECTIONS))
    parser.add_argument("--paths", type=int, default=40)
    parser.add_argument("--write", action="store_true", help="put the results in docs/effects.md")
    options = parser.parse_args()
    prepare()
    for name in options.only.split(","):
        publish("effects.md", name, SECTIONS[name](options.paths), options.write)
