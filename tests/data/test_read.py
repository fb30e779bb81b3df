import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsde
from jaxsde._data.reading import formats
from jaxsde._data.series import increments

VALUES = np.random.default_rng(0).normal(size=(40, 2)).cumsum(axis=0).round(4)
TIMES = np.arange(40) * 0.25
FRAME = pd.DataFrame({"time": TIMES, "a": VALUES[:, 0], "b": VALUES[:, 1]})
SEEDED = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def table(times, values=VALUES[:, 0], header="time,a"):
    return "\n".join([header, *(f"{t},{v}" for t, v in zip(times, values, strict=False))])


def assert_clean(series, values=VALUES):
    np.testing.assert_array_equal(series.values, values)
    assert series.dt == 0.25


@SEEDED
@given(
    layout=st.sampled_from(
        [
            (",", "."),
            (", ", "."),
            (";", "."),
            (";", ","),
            ("\t", "."),
            ("\t", ","),
            ("   ", "."),
            (" ", ","),
            ("|", "."),
        ]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    top=st.sampled_from(["", "# é, 1, 2", "% a remark", "Measured on rig 4 in the morning", "Run 7\n\nGain: 20 dB"]),
    header=st.sampled_from([None, ("time", "a", "b"), (" TIME ", "A", "b ")]),
    marker=st.sampled_from(["", "NaN", "NA", ".", "n/a", "#N/A", "-"]),
    gap=st.integers(0, 39),
    flags=st.tuples(*[st.booleans()] * 4),
)
def test_a_file_saved_another_way_reads_the_same(read, layout, encoding, ending, top, header, marker, gap, flags):
    (separator, decimal), (trailing, blank, reverse, zipped) = layout, flags
    rows = [[repr(float(v)).replace(".", decimal) for v in row] for row in FRAME.to_numpy()]
    rows[gap][1] = marker or ("" if separator.strip(" ") else "nan")
    rows = ([header] if header else []) + rows[:: -1 if reverse else 1]
    lines = [separator.join(row) + separator * trailing for row in rows]
    if blank:
        lines.insert(20, "")
    raw = "\n".join([top, *lines, ""]).replace("\n", ending).encode(encoding)
    expected = VALUES.copy()
    expected[gap, 0] = np.nan
    assert_clean(read(gzip.compress(raw) if zipped else raw), expected)


@SEEDED
@given(st.binary(max_size=200) | st.text('0123456789.,;-e \t\n"#ta:/', max_size=300), st.sampled_from([None, 1.0]))
def test_anything_is_read_or_refused_with_a_message(read, content, dt):
    try:
        assert np.isfinite(increments(read(content, dt=dt)).velocity).all()
    except jaxsde.InputError as error:
        assert len(str(error)) > 20


@SEEDED
@given(st.integers(0, 39), st.sampled_from(["oops", "1.2.3", "5 mV", "1;2"]))
def test_a_bad_cell_is_never_passed_over(read, row, cell):
    with pytest.raises(jaxsde.InputError, match=f"line {row + 2}"):
        read(table(TIMES, [*VALUES[:row, 0], cell, *VALUES[row + 1 :, 0]]))


def test_binary_formats(tmp_path):
    FRAME.to_excel(tmp_path / "a.xlsx", index=False, startrow=2, startcol=1)
    FRAME.set_index("time").to_parquet(tmp_path / "a.parquet")
    FRAME.to_csv(tmp_path / "indexed.csv")
    np.save(tmp_path / "a.npy", FRAME.to_numpy())
    np.savez(tmp_path / "a.npz", x=VALUES, dt=0.25)
    np.savez(tmp_path / "b.npz", tt=TIMES, a=VALUES[:, 0], b=VALUES[:, 1], dt=[0.25])
    np.savetxt(tmp_path / "a.txt", FRAME.to_numpy(), header="time a b")
    for file in tmp_path.iterdir():
        assert_clean(jaxsde.read(file))


def test_plumed_and_gromacs(read):
    body = FRAME.to_csv(sep=" ", header=False, index=False)
    colvar = read("#! FIELDS time a b\n#! SET min_b -pi\n#! SET max_b pi\n" + body + "10.0 1.5")
    assert_clean(colvar)
    assert colvar.periods.tolist() == [0, 2 * np.pi] and "cut short" in str(colvar)
    xvg = read('# made by gmx\n@ xaxis label "Time (ps)"\n@ s0 legend "End to end"\n@ s1 legend "Rg"\n' + body)
    assert (xvg.names, xvg.time_unit) == (("End to end", "Rg"), "ps")


@pytest.mark.parametrize(
    "layout",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%d.%m.%Y",
        "%m/%d/%Y",
        "%d/%m/%y",
        "%d-%b-%Y",
        '"%B %d, %Y"',
        "%Y%m%d",
        "%Y-%m-%dT%H:%M:%S+02:00",
        "%m/%d/%Y %I:%M %p",
    ],
)
def test_dates(read, layout):
    series = read(table(pd.date_range("2024-01-20", periods=40).strftime(layout), header="date,a"))
    assert (series.dt, series.time_unit, series.num_increments) == (1, "d", 39)


@pytest.mark.parametrize(("frequency", "step", "unit"), [("B", 1, "weekday"), ("ME", 1 / 12, "yr"), ("90s", 90, "s")])
def test_calendars(read, frequency, step, unit):
    series = read(table(pd.date_range("2024-01-01", periods=40, freq=frequency)))
    assert (series.dt, series.time_unit, series.num_increments) == (pytest.approx(step), unit, 39)


def test_the_order_of_day_and_month_is_asked_for(read):
    text = table(pd.date_range("2020-01-01", periods=40, freq="MS").strftime("%d/%m/%Y"))
    with pytest.raises(jaxsde.InputError, match="--day-first"):
        read(text)
    assert read(text, day_first=True).dt == pytest.approx(1 / 12)


def test_rounded_stamps_holes_and_uneven_times(read):
    rounded = read(table((np.arange(40) / 145).round(2)))
    assert rounded.dt == pytest.approx(1 / 145, rel=0.01) and rounded.num_increments == 39
    holed = read(table(TIMES + 0.25 * (TIMES > 3) + 50 * (TIMES > 6)))
    assert holed.num_increments == 37 and np.all(increments(holed).dt == 0.25) and "gaps: 2" in str(holed)
    steps = np.random.default_rng(1).uniform(0.5, 1.5, 40)
    np.testing.assert_allclose(increments(read(table(steps.cumsum()))).dt, steps[1:])


def test_ages_logs_and_rows(read):
    text = table(TIMES, np.exp(VALUES[:, 0]), "Age_BP,Ca")
    series = read(text, age=True, log=True, columns=" CA ", rows=(11, None))
    np.testing.assert_allclose(series.values[:, 0], VALUES[:9:-1, 0])
    assert series.names == ("log Ca",)
    with pytest.raises(jaxsde.InputError, match="--age"):
        read(text)


def test_interleaved_tracks_with_a_skipped_frame(read):
    rows = [
        (f"cell {k}", frame, VALUES[frame, k] + 100 * k)
        for frame in range(40)
        for k in range(2)
        if (k, frame) != (1, 7)
    ]
    text = pd.DataFrame(rows, columns=["id", "frame", "x"]).to_csv(index=False)
    series = read(text, track="id", time="frame", dt=0.01)
    assert series.num_increments == 76 and np.abs(increments(series).velocity).max() < 500
    np.testing.assert_array_equal(read(text, dt=0.01).values, series.values)
    with pytest.raises(jaxsde.InputError, match="--track id"):
        read(text, track=False)


def test_a_sentinel_warns_until_it_is_declared(read):
    text = table(TIMES, np.where(np.arange(40) == 9, -999, VALUES[:, 0]))
    with pytest.warns(jaxsde.DataWarning, match="--missing=-999"):
        read(text)
    assert read(text, missing=-999).num_increments == 37


def test_one_column(read):
    lines = [str(value).replace(".", ",") for value in VALUES[:, 0]]
    assert_clean(read("\n".join(["a", *lines]), dt=0.25), VALUES[:, :1])
    assert read("\n".join(["a", *lines[:9], "", *lines[10:]]), dt=0.25).num_increments == 37
    with pytest.raises(jaxsde.InputError, match="--decimal"):
        read("\n".join(lines), dt=0.25)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no rows"),
        (FRAME[["a", "b"]].to_csv(index=False), {}, "--dt"),
        (FRAME.assign(year=2000 + TIMES**2).to_csv(index=False), {}, "--time"),
        (table(np.random.default_rng(0).permutation(TIMES)), {}, "backward at line"),
        (table(np.sort([*TIMES[:30], *TIMES[:10]])), {}, "repeat at line 3"),
        (table(TIMES), {"columns": "c"}, "The columns are time, a"),
        (table(TIMES), {"log": True}, "positive"),
        (table(TIMES, VALUES[:, 0] * 60), {"periodic": "a"}, "a=360"),
        (table(TIMES) + "\n10,1,2\n11,3", {}, "Line 42"),
        (FRAME.to_csv(sep=" ", index=False).replace(f" {VALUES[5, 0]}", ""), {}, "Line 7 has 2"),
        (pd.DataFrame(np.tile(VALUES, 7)).to_csv(index=False), {"dt": 1}, "--columns"),
        (gzip.compress(table(TIMES).encode())[:-20], {}, "damaged"),
        (b"PK\x03\x04junk", {}, "damaged"),
    ],
    ids=range(13),
)
def test_a_refusal_names_the_cause(read, content, options, message):
    with pytest.raises(jaxsde.InputError, match=message):
        read(content, **options)


def test_the_size_limit_holds_after_unpacking(read, monkeypatch):
    monkeypatch.setattr(formats, "MAX_BYTES", 5000)
    with pytest.raises(jaxsde.InputError, match="once unpacked"):
        read(gzip.compress(b"1,2\n" * 5000))


@pytest.mark.parametrize(
    ("name", "options", "count", "slopes"),
    [
        ("ectropus.csv", {"dt": 0.12}, 24_616, [-0.12, -0.10]),
        ("Water.txt", {}, 29_998, [-35.1]),
        ("bus_voltage_freq_A.npz", {"rows": (1, 12_000)}, 11_999, [-2.23]),
        ("NGRIP_10yr.csv", {"age": True, "columns": "Ca", "log": True}, 4_966, None),
        ("DTB3.csv", {}, 15_742, None),
        (
            "region_0_7ms_trajs.csv",
            {"track": "trajectory", "time": "frame", "dt": 0.00748, "columns": ["x", "y"]},
            1_520,
            None,
        ),
        ("COLVAR", {"columns": "phi"}, 5_000, [-1.14]),
        ("trajectories_x_pattern5.txt", {"paths": "rows", "dt": 0.1667}, 34_954, None),
        ("trajNESS_data.txt", {"paths": "columns", "periodic": True}, 389_961, None),
        ("gold_on_PTK2.csv", {}, 33_414, None),
    ],
)
def test_real_files(real_data, name, options, count, slopes):
    rows = increments(jaxsde.read(real_data / name, **options))
    assert len(rows.dt) == count
    for k, slope in enumerate(slopes or ()):
        assert np.polyfit(rows.start[:, k], rows.velocity[:, k], 1)[0] == pytest.approx(slope, rel=0.05)
