"""Print the tables of speed and memory for this machine, and leave the docs alone. Run it on a quiet machine."""

import sys

from experiments.catalogue import STUDIES
from experiments.harness.command import main

if __name__ == "__main__":
    sys.exit(main(["--only", "speed", "--no-write", *sys.argv[1:]], STUDIES))
