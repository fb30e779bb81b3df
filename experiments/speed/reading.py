"""The reader beside pandas, on a million rows."""

import gzip
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsde
from experiments.common import table
from experiments.speed.shared import in_new_process

REFUSAL = """
import json, jaxsde
try:
    jaxsde.read({file!r})
except jaxsde.InputError as error:
    assert "once unpacked" in str(error)
    print(json.dumps(peak_gib()))
"""


def _seconds(function, *arguments, **options):
    began = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - began


def reading(count=1_000_000):
    values = np.random.default_rng(0).normal(size=(count, 2)).cumsum(axis=0).round(5)
    frame = pd.DataFrame({"time": np.arange(count) / 100, "x": values[:, 0], "y": values[:, 1]})
    dated = frame.assign(time=pd.date_range("2020", periods=count, freq="s"))
    kinds = {
        "Commas": (frame, {}, {}),
        "Semicolons and decimal commas": (frame, {"sep": ";", "decimal": ","}, {}),
        "Spaces": (frame, {"sep": " "}, {}),
        "Dates, which pandas parses too": (dated, {}, {"parse_dates": ["time"]}),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "series.csv"
        for name, (own, form, parsing) in kinds.items():
            own.to_csv(file, index=False, **form)
            turns = [(_seconds(jaxsde.read, file), _seconds(pd.read_csv, file, **form, **parsing)) for _ in range(7)]
            ours, theirs = np.min(turns, axis=0)
            rows.append([name, f"{ours:.2f} s", f"{theirs:.2f} s", f"**{ours / theirs:.1f}**"])
        file.write_bytes(gzip.compress(b"1,2\n" * 2**22) * 130)
        peak = in_new_process(REFUSAL.format(file=str(file)))[1]
    refusal = f"A gzip of 2 MB that unpacks past the limit is refused at a peak of {peak:.2f} GiB."
    return table(["A million rows of three columns", "`read`", "pandas", "Ratio"], rows) + "\n\n" + refusal
