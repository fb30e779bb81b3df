"""Time the default fit of each real series from a new process, beside the second release."""

from functools import partial

import numpy as np

from experiments.common import table
from experiments.real import REAL_SERIES
from experiments.speed.shared import in_new_process, on_release

SECOND_RELEASE = "947278f"
FIT_PROGRAM = """
import jaxsde
jaxsde.fit(jaxsde.read({file!r}, **{read_options!r}), effects={effects!r}, progress=False)
print(peak_gib())
"""


def measure_series(source, file):
    """Return the seconds and the peak GiB of a `RealSeries`' fit, now and then in the second release."""
    program = FIT_PROGRAM.format(file=str(file), read_options=source.read_options, effects=source.effects)
    return *in_new_process(program), *in_new_process(on_release(SECOND_RELEASE, program))


def real_series_table(run):
    """Return the table of each series' time and memory, with the geometric means of the ratios."""
    results = run.measure(
        {name: partial(measure_series, source, run.data_file(source.file_name)) for name, source in REAL_SERIES.items()}
    )
    ratios = {
        name: (old_seconds / seconds, peak / old_peak)
        for name, (seconds, peak, old_seconds, old_peak) in results.items()
    }
    rows = []
    for name, (seconds, peak, old_seconds, _) in results.items():
        speed, memory = ratios[name]
        rows.append(
            [name, f"{seconds:.0f} s", f"{old_seconds:.0f} s", f"**{speed:.1f}**", f"{peak:.2f} GiB", f"{memory:.2f}"]
        )
    speed, memory = np.exp(np.log(list(ratios.values())).mean(axis=0))
    rows.append(["Geometric mean", "", "", f"**{speed:.1f}**", "", f"{memory:.2f}"])
    return table(["Series", "Now", "Second release", "Times as fast", "Peak memory", "Our memory / its"], rows)
