"""Every study, with the place of its table in the docs and the other libraries that it needs.

To add a study, write a function that takes a `harness.worker.Run` and returns Markdown, put a pair of markers in a
page, and list it here.
"""

from experiments.harness.study import Peer, Study

INSTALL_PEERS = 'pip install ".[peers]"'
SFI = Peer("StochasticForceInference", INSTALL_PEERS)
PYDADDY = Peer("pydaddy", INSTALL_PEERS)
KRAMERSMOYAL = Peer("kramersmoyal", INSTALL_PEERS)
JUMPDIFF = Peer("jumpdiff", "pip install jumpdiff")
HMMLEARN = Peer("hmmlearn", "pip install hmmlearn")
# It asks for NumPy 1, which JAX does not allow, and works under 2.
ANDI = Peer("andi-datasets", "pip install --no-deps andi-datasets stochastic")


def speed_study(section, module, function, peers=()):
    """Return a study in `experiments.speed`, whose table is on the page about speed."""
    return Study(f"speed.{section}", f"experiments.speed.{module}", function, "performance.md", section, peers)


STUDIES = [
    Study("readme_figure", "experiments.readme_figure", "readme_figure", "images/README.md", "demo"),
    Study(
        "accuracy", "experiments.accuracy", "accuracy_tables", "accuracy.md", "accuracy", (SFI, PYDADDY, KRAMERSMOYAL)
    ),
    Study("effects", "experiments.effects", "record_tables", "effects.md", "records", (SFI,)),
    Study("joint", "experiments.joint", "joint_tables", "effects.md", "joint"),
    Study("anomalous", "experiments.anomalous", "finding_table", "effects.md", "anomalous"),
    Study("exponents", "experiments.exponents", "exponent_table", "effects.md", "exponents", (ANDI,)),
    Study("switching", "experiments.switching", "regime_table", "regimes.md", "switching", (HMMLEARN,)),
    Study("auto.sound", "experiments.auto", "false_alarm_table", "effects.md", "sound"),
    Study("auto.cost", "experiments.auto", "cost_table", "effects.md", "cost"),
    Study("auto.power", "experiments.auto", "power_table", "effects.md", "power"),
    Study("changes.cases", "experiments.changes", "case_tables", "changes.md", "cases"),
    Study("changes.jumpdiff", "experiments.changes", "jumpdiff_table", "changes.md", "jumpdiff", (JUMPDIFF,)),
    Study("changes.fold", "experiments.changes", "fold_table", "changes.md", "fold"),
    Study("derived", "experiments.derived", "coverage_table", "derived.md", "derived"),
    Study("checks", "experiments.checks", "finding_table", "checks.md", "simulated"),
    Study("real", "experiments.real", "real_series_tables", "checks.md", "real"),
    Study("paper", "experiments.paper", "paper_tables", "paper.md", "paper"),
    speed_study("dimensions", "dimensions", "dimension_table", (SFI,)),
    speed_study("release", "dimensions", "release_table"),
    speed_study("reading", "reading", "reading_table"),
    speed_study("sweep", "sweeps", "sweep_table"),
    speed_study("floor", "sweeps", "floor_table"),
    speed_study("nuts", "against_nuts", "nuts_table"),
    speed_study("cold", "whole_fits", "cold_start_table", (SFI,)),
    speed_study("chains", "sweeps", "chain_count_table"),
    speed_study("length", "whole_fits", "series_length_table"),
    speed_study("mapped", "whole_fits", "memory_mapped_table"),
    speed_study("noisy", "whole_fits", "noisy_series_table", (SFI,)),
    speed_study("real", "real_series", "real_series_table"),
    speed_study("draws", "whole_fits", "chain_length_table"),
    speed_study("launches", "launches", "operation_count_table"),
    Study("kills", "experiments.kills", "kill_table", "performance.md", "kills"),
]
