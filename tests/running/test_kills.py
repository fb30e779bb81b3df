import os
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
import sys
from pathlib import Path
from experiments.kills import CONFIGS, survives

outcome = survives(Path(sys.argv[1]), CONFIGS["horseshoe"], kills=3, draws=4000)
assert outcome.landed == 3 and outcome.in_write >= 1 and outcome.identical, outcome
"""


@pytest.mark.study
def test_a_killed_command_resumes_to_the_same_draws(tmp_path):
    """The unbroken run must be compiled as the command is, so both leave this process and its options for XLA."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    subprocess.run(
        [sys.executable, "-c", PROGRAM, tmp_path], cwd=Path(__file__).parents[2], env=environment, check=True
    )
    assert not list(tmp_path.rglob("*.partial"))
