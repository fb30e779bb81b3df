"""Run the studies, and write their tables in the docs."""

import sys

from experiments.catalogue import STUDIES
from experiments.harness.command import main

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:], STUDIES))
