"""Time `jaxsde.read` beside pandas on a million rows, and measure the memory that it takes to refuse a huge gzip."""

import gzip
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsde
from experiments.common import table
from experiments.speed.shared import output_of_new_process

ROWS = 1_000_000
TURNS = 7  # each reader's time is its best of so many
# For each kind of file, the options with which pandas writes and reads it, and whether its times are dates.
FILE_KINDS = {
    "Commas": ({}, False),
    "Semicolons and decimal commas": ({"sep": ";", "decimal": ","}, False),
    "Spaces": ({"sep": " "}, False),
    "Dates, which pandas parses too": ({}, True),
}
REFUSAL_PROGRAM = """
import json, jaxsde
try:
    jaxsde.read({file!r})
except jaxsde.InputError as error:
    assert "once unpacked" in str(error)
    print(json.dumps(peak_gib()))
"""


def call_seconds(function, *arguments, **options):
    """Return the wall time of one call."""
    began = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - began


def time_readers(csv_options, has_dates):
    """Write a file of a time and two random walks, and return the best seconds of jaxsde and of pandas to read it."""
    walks = np.random.default_rng(0).normal(size=(ROWS, 2)).cumsum(axis=0).round(5)
    times = pd.date_range("2020", periods=ROWS, freq="s") if has_dates else np.arange(ROWS) / 100
    date_options = {"parse_dates": ["time"]} if has_dates else {}
    turns = []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "series.csv"
        pd.DataFrame({"time": times, "x": walks[:, 0], "y": walks[:, 1]}).to_csv(file, index=False, **csv_options)
        for _ in range(TURNS):
            seconds = call_seconds(jaxsde.read, file)
            pandas_seconds = call_seconds(pd.read_csv, file, **csv_options, **date_options)
            turns.append((seconds, pandas_seconds))
    return np.min(turns, axis=0)


def refusal_peak_gib():
    """Return the peak memory of a process that refuses a gzip which would unpack to just over 2 GiB."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "series.csv"
        file.write_bytes(gzip.compress(b"1,2\n" * 2**22) * 130)
        return output_of_new_process(REFUSAL_PROGRAM.format(file=str(file)))


def reading_table(run):
    """Return the table of both readers' times on each kind of file, and a sentence on the refused gzip."""
    measurements = {label: partial(time_readers, *kind) for label, kind in FILE_KINDS.items()}
    results = run.measure(measurements | {"refusal": refusal_peak_gib})
    rows = []
    for label in FILE_KINDS:
        seconds, pandas_seconds = results[label]
        rows.append([label, f"{seconds:.2f} s", f"{pandas_seconds:.2f} s", f"**{seconds / pandas_seconds:.1f}**"])
    refusal = f"A gzip of 2 MB that unpacks past the limit is refused at a peak of {results['refusal']:.2f} GiB."
    return table(["A million rows of three columns", "`read`", "pandas", "Ratio"], rows) + "\n\n" + refusal
