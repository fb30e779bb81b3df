"""Speed and memory, each beside its yardstick in one run.

    python -m experiments.speed [--only dimensions,sweep,...] [--write]

`dimensions`, `cold` and `noisy` need the `peers` extra for their yardstick. Run it on a quiet machine.
"""

import argparse
import warnings

from experiments.common import hardware, publish
from experiments.speed.against_nuts import nuts
from experiments.speed.dimensions import dimensions, mapped, release
from experiments.speed.launches import launches
from experiments.speed.reading import reading
from experiments.speed.sweeps import chains, floor, sweep
from experiments.speed.whole import cold, draws, length, noisy

WHOLE_FITS = dimensions, release, cold, length, mapped, noisy, draws
SECTIONS = {section.__name__: section for section in (*WHOLE_FITS, reading, sweep, floor, nuts, chains, launches)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", default=",".join(SECTIONS))
    parser.add_argument("--write", action="store_true", help="put the results in docs/performance.md")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    publish("performance.md", "hardware", f"Hardware: {hardware()}.", options.write)
    for name in options.only.split(","):
        publish("performance.md", name, SECTIONS[name](), options.write)
