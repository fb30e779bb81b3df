"""Files that mix the ways in which tables are written. Each must give the right result."""

import csv
import io

import numpy as np
import pandas as pd
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxsde

COUNT = 30
VALUES = np.random.default_rng(0).normal(size=(2, COUNT, 2)).cumsum(axis=1).round(3) + [[[0.0]], [[40.0]]]
HOURS = pd.date_range("2024-03-30 14:00", periods=COUNT, freq="h", tz="Europe/Berlin")
MONTHS = pd.date_range("2001-11-01", periods=COUNT, freq="MS")
CLOCKS = [
    ({"time": np.arange(COUNT) * 0.25}, 0.25),
    ({"stamp": HOURS.tz_convert(None).strftime("%Y%m%d%H%M")}, 3600),
    ({"date": HOURS.tz_convert(None).strftime("%Y-%m-%d"), "hour": HOURS.tz_convert(None).hour}, 3600),
    ({"time": HOURS.strftime("%Y-%m-%d %H:%M:%S %Z")}, 3600),
    ({"month": MONTHS.month, "year": MONTHS.year}, 1 / 12),
    ({"time": pd.date_range("2024-01-01 23:59:50", periods=COUNT, freq="s").strftime("%H:%M:%S")}, 1),
    ({}, 2),
]
OTHER_COLUMNS = {
    "frame": np.arange(COUNT) + 7,
    "likelihood": np.linspace(0.7, 0.99, COUNT)[np.random.default_rng(0).permutation(COUNT)],
    "site": ["A"] * COUNT,
    "comment": ["", "", "moved", "door open, 5 min", *[""] * (COUNT - 5), 'a "new"\nlamp'],
}
FOOTERS = [[], [[], ["Source: lab book 3", "page 4"]], [["Total", "400.5", "3.2"]], [["End of file"]]]


@settings(max_examples=150, phases=[Phase.generate], derandomize=True, deadline=None, database=None)
@given(
    layout=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", ".")]),
    clock=st.sampled_from(CLOCKS),
    other_columns=st.sets(st.sampled_from(sorted(OTHER_COLUMNS))),
    runs=st.sampled_from(["one", "header", "id", "restart"]),
    title=st.sampled_from([[], [["Rig 4: bead in a trap"]], [["Gain", "20"], []]]),
    footer=st.sampled_from(FOOTERS),
    gap=st.none() | st.integers(0, COUNT - 1),
    word=st.sampled_from(["", "NA", "lost"]),
    twice=st.none() | st.integers(0, COUNT - 1),
    units=st.booleans(),
)
def test_mixed_kinds(read, layout, clock, other_columns, runs, title, footer, gap, word, twice, units):
    (separator, decimal), (times, step) = layout, clock
    runs = "header" if runs == "restart" and not times else runs
    right, rows = VALUES[: 1 + (runs != "one")].copy(), list(title)
    for k, values in enumerate(right):
        columns = (
            times
            | {"x": values[:, 0], "y": values[:, 1]}
            | {name: OTHER_COLUMNS[name] for name in sorted(other_columns)}
        )
        columns |= {"id": [k] * COUNT} if runs == "id" else {}
        if not k or runs == "header":
            rows += [list(columns), *[["nm" if name in ("x", "y") else "" for name in columns]] * units]
        raw_rows = zip(*columns.values(), strict=True)
        path_rows = [
            [str(cell).replace(".", decimal) if isinstance(cell, float) else cell for cell in row] for row in raw_rows
        ]
        if gap is not None:
            path_rows[gap][len(times)], values[gap, 0] = word, np.nan
        if twice is not None and times:
            path_rows.insert(twice, path_rows[twice])
        rows += path_rows
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(rows + footer)
    options = {} if times else {"dt": step}
    try:
        series = read(text.getvalue(), **options)
    except jaxsde.InputError as error:
        assert "'lost'" in str(error) and "--missing" in str(error)
        series = read(text.getvalue(), missing="lost", **options)
    np.testing.assert_array_equal(series.values, right.reshape(-1, 2))
    assert (series.names, series.units, len(series.path_starts)) == (("x", "y"), ("nm", "nm") * units, len(right))
    assert np.isclose(series.dt, step) and series.num_increments == np.isfinite(np.diff(right[..., 0])).sum()
