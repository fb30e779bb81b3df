"""Small files in the shapes that users have them, each with its right result."""

import gzip
import io
import lzma
import pickle
import re
import shlex
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
from scipy.io import savemat

import jaxsde
from jaxsde._data.reading import formats
from jaxsde._data.series import increments, row_times

FILES = Path(__file__).with_name("files")
X, Y = np.random.default_rng(0).normal(size=(2, 48)).cumsum(axis=1).round(3)
T = np.arange(48) * 0.5
TRACKMATE = "--track TRACK_ID --columns POSITION_X,POSITION_Y"


def options(flags):
    words, by_name = [*shlex.split(flags), "--"], {}
    for word, after in zip(words, words[1:], strict=False):
        if word.startswith("--"):
            by_name[word[2:].replace("-", "_")] = after.startswith("--") or (float(after) if word == "--dt" else after)
    return by_name


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def facts(series):
    return ",".join(series.names), len(series.path_starts), series.num_increments, pytest.approx(series.dt, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "flags", "expected", "phrase"),
    [
        ("packed_stamps.csv", "", ("x", 1, 29, 1800), "yyyymmddhhmm"),
        ("remark.csv", "", ("x", 1, 29, 1), "'comment' holds no numbers"),
        ("units.csv", "", ("force", 1, 29, 0.1), "force (pN)"),
        ("age_units.csv", "--age", ("d18O", 1, 29, 20), "20 years"),
        ("year_month.csv", "", ("x", 1, 35, 1 / 12), "yr"),
        ("year_month.csv", "--columns x --time month,year", ("x", 1, 35, 1 / 12), "yr"),
        ("date_hour.csv", "--columns x", ("x", 1, 71, 3600), "'hour'"),
        ("year_by_month.csv", "", ("x", 1, 1799, 1 / 12), "one series"),
        ("year_by_month.csv", "--columns Jan", ("Jan", 1, 149, 1), "'Year'"),
        ("weekdays_berlin.csv", "", ("Close", 1, 39, 1), "weekday"),
        ("zone_name.csv", "", ("x", 1, 39, 3600), "gaps: 0"),
        ("midnight.csv", "", ("x", 1, 39, 1), "midnight"),
        ("autumn.csv", "", ("x", 1, 59, 600), "summer time"),
        ("total.csv", "--dt 1", ("x", 1, 39, 1), "Total"),
        ("footer.csv", "", ("x", 1, 39, 0.1), "footer"),
        ("two_runs.dat", "--dt 0.1", ("x,y", 2, 78, 0.1), ""),
        ("repeated_header.csv", "--track id", ("x", 2, 78, 0.1), ""),
        ("COLVAR_restarted", "", ("d1", 1, 120, 0.2), "bias"),
        ("two_sets.xvg", "", ("x", 2, 78, 0.2), "error bars are column 3"),
        ("id_column.csv", "", ("x", 2, 198, 0.1), "'id' names the paths"),
        ("deeplabcut.csv", "--dt 0.025", ("nose_x,nose_y", 1, 59, 0.025), "likelihood"),
        ("trackmate_header.csv", TRACKMATE, ("POSITION_X,POSITION_Y", 10, 290, 1), "(micron)"),
        ("trackmate_header.csv", "--track 'Track ID' --columns X,Y", ("POSITION_X,POSITION_Y", 10, 290, 1), ""),
        ("trackmate_header.csv", "", ("POSITION_X,POSITION_Y", 10, 290, 1), ""),
        ("trackmate_split.csv", TRACKMATE, ("POSITION_X,POSITION_Y", 10, 289, 1), "track 9 divides"),
        ("gps_duplicate_row.csv", "", ("location-long,location-lat", 1, 199, 3599), "dropped"),
        ("wide.csv", "--paths columns", ("x", 5, 195, 0.1), ""),
        ("wide.csv", "", ("p1,p2,p3,p4,p5", 1, 39, 0.1), "--paths columns"),
        ("one_row_short.csv", "--dt 0.1", ("x", 1, 199, 0.1), ""),
        ("series.h5", "--dt 0.1", ("x", 1, 99, 0.1), ""),
    ],
)
def test_each_file(name, flags, expected, phrase):
    series = jaxsde.read(FILES / name, **options(flags))
    assert facts(series) == expected and phrase in str(series)


def test_where_restarts_overlap_the_later_rows_stand(read):
    def run(times, values):
        return "#! FIELDS time d\n" + "".join(f"{t} {v}\n" for t, v in zip(times, values, strict=True))

    series = read(run(T[:30], X[:30]) + run(T[20:], Y[20:] + 50))
    assert series.num_increments == 47 and np.abs(increments(series).velocity).max() < 10
    np.testing.assert_array_equal(series.values[:, 0], [*X[:21], *Y[20:] + 50])


MONTHS = pd.date_range("2001-03-01", periods=48, freq="MS")
HOURS = pd.date_range("2024-02-28 07:00", periods=48, freq="h")
AUTUMN = pd.date_range("2024-10-26 07:00", periods=48, freq="h", tz="Europe/Berlin")
SECONDS = pd.date_range("2024-01-01 23:59:30", periods=48, freq="2s")
QUARTERS = pd.period_range("1999Q3", periods=48, freq="Q")


@pytest.mark.parametrize(
    ("columns", "step"),
    [
        ({"date": MONTHS.strftime("%Y%m")}, 1 / 12),
        ({"period": MONTHS.strftime("%YM%m")}, 1 / 12),
        ({"Month": MONTHS.strftime("%b"), "Year": MONTHS.year}, 1 / 12),
        ({"time": HOURS.strftime("%Y%m%d%H")}, 3600),
        ({"hour": HOURS.hour, "day": HOURS.day, "year": HOURS.year, "month": HOURS.month}, 3600),
        ({"Year": HOURS.year, "DoY": HOURS.day_of_year, "Hour": HOURS.hour}, 3600),
        ({"Time": HOURS.strftime("%H:%M"), "Date": HOURS.strftime("%d.%m.%Y")}, 3600),
        ({"date": HOURS.strftime("%Y%m%d"), "time": HOURS.strftime("%H%M")}, 3600),
        (
            {"TIMESTAMP_START": HOURS.strftime("%Y%m%d%H%M"), "TIMESTAMP_END": HOURS.shift().strftime("%Y%m%d%H%M")},
            3600,
        ),
        ({"time": AUTUMN.strftime("%Y-%m-%d %H:%M %Z")}, 3600),
        ({"time": AUTUMN.strftime("%Y-%m-%dT%H:%M:%S%z")}, 3600),
        ({"time": AUTUMN.strftime("%Y-%m-%d %H:%M")}, 3600),
        ({"time": AUTUMN.strftime("%Y-%m-%d %H:%M:%S Europe/Berlin")}, 3600),
        ({"time": pd.date_range("2024-03-10", periods=48, tz="Europe/Berlin")}, 1),
        ({"time": SECONDS.strftime("%H%M%S")}, 2),
        ({"time": SECONDS.strftime("%Y%m%d%H%M%S")}, 2),
        ({"time": SECONDS.strftime("%I:%M:%S %p")}, 2),
        ({"time": 1_700_000_000 + 60 * np.arange(48)}, 60),
        ({"time": 100 * np.arange(48)}, 100),
        ({"quarter": QUARTERS.strftime("%YQ%q")}, 0.25),
        ({"quarter": QUARTERS.strftime("Q%q %Y")}, 0.25),
        ({"year": QUARTERS.year, "quarter": QUARTERS.quarter}, 0.25),
        ({"time": np.arange(48) // 12}, 1 / 12),
        ({"frame": np.arange(48), "time": T}, 0.5),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_spellings_of_time(read, columns, step):
    series = read(csv(**columns, x=X))
    assert facts(series) == ("x", 1, 47, step)
    np.testing.assert_array_equal(series.values[:, 0], X)
    assert facts(read(csv(**columns, x=X), time=False, dt=3)) == ("x", 1, 47, 3)


def test_years_by_months_with_a_title_and_a_footer(read):
    rows = [f" {1950 + k} " + " ".join(f"{v:7.3f}" for v in year) for k, year in enumerate(X.reshape(4, 12))]
    rows[-1] = rows[-1][:-8] + " -99.990"
    series = read("\n".join([" 1950 1953", *rows, "  -99.99", "  Index from station 4", "  see the notes of 2003"]))
    assert facts(series) == ("x", 1, 46, 1 / 12)
    np.testing.assert_array_equal(series.values[:-1, 0], X[:-1])


def test_units_in_cells_are_carried_if_they_agree(read):
    for separator in ("\t", ",", " "):
        rows = "\n".join(f"{t}{separator}{x} mV" for t, x in zip(T, X, strict=True))
        assert read(rows).units == ("mV",)
        with pytest.raises(jaxsde.InputError, match="in V, and the rows above it in mV"):
            read(rows[:-2] + "V")
    with pytest.raises(jaxsde.InputError, match="in V, .* in mV"):
        jaxsde.read(FILES / "mixed_units.tsv")


def test_many_files(tmp_path, monkeypatch):
    for k, values in ((2, X), (10, Y), (11, Y[:1])):
        (tmp_path / f"run{k}.csv").write_text(csv(time=T[: len(values)], x=values, heat=k))
    series = jaxsde.read(tmp_path / "run*.csv", inputs="heat")
    assert facts(series) == ("x", 3, 94, 0.5) and series.values[48, 0] == Y[0] and series.inputs[48, 0] == 10
    (tmp_path / "other.csv").write_text(csv(time=T, y=Y))
    with pytest.raises(jaxsde.InputError, match="other.csv has the columns y"):
        jaxsde.read([tmp_path / "run2.csv", tmp_path / "other.csv"])
    with pytest.raises(jaxsde.InputError, match="No file matches"):
        jaxsde.read(tmp_path / "*.txt")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(csv(time=T, x=X, y=Y).encode())))
    assert facts(jaxsde.read("-", columns="y,x", rows="9:")) == ("y,x", 1, 39, 0.5)


def test_dated_files_share_one_clock(tmp_path):
    for name, row_range in (("a", slice(24)), ("b", slice(24, None))):
        (tmp_path / name).write_text(csv(time=HOURS[row_range], x=X[row_range]))
    np.testing.assert_allclose(row_times(jaxsde.read(tmp_path / "?")), 3600 * np.arange(48))


def test_paths_side_by_side(read):
    assert facts(read(csv(t=T, x1=X, y1=Y, x2=Y, y2=-X), paths="columns")) == ("x,y", 2, 94, 0.5)
    rows = pd.DataFrame([X, Y, np.where(T < 10, X, np.nan)], ["a", "b", "c"], T)
    for text, dt in (
        (rows.to_csv(), None),
        (rows.to_csv(header=False), 0.5),
        (rows.to_csv(sep=" ", header=False, index=False), 0.5),
    ):
        series = read(text, paths="rows", dt=dt)
        assert facts(series) == ("x", 3, 113, 0.5) and series.values[48, 0] == Y[0]
    assert read(",".join(map(str, np.tile(X, 1000))), dt=1).num_increments == 47_999


def test_containers(tmp_path):
    with h5py.File(tmp_path / "flat.h5", "w") as file:
        file["data/t"], file["data/x"], file["gain"] = T, X, 3.0
    savemat(tmp_path / "rows.mat", {"t": T, "x": X, "note": "text"})
    savemat(tmp_path / "struct.mat", {"run": {"x": X[:, None], "dt": 0.5}}, do_compression=True)
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["x"], file.attrs["dt"] = X[None], 0.5
    with open(tmp_path / "new.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    dataset = xarray.Dataset(
        {"x": ("time", X, {"units": "K"})}, {"time": pd.date_range("2020", periods=48, freq="500ms")}
    )
    dataset.to_netcdf(tmp_path / "four.nc", engine="h5netcdf")
    calendar = {"units": "days since 1850-01-01", "calendar": "360_day"}
    dataset.assign_coords(time=("time", T, calendar)).to_netcdf(tmp_path / "three.nc", engine="scipy")
    pd.DataFrame({"t": T, "x": X}).to_feather(tmp_path / "a.feather")
    (tmp_path / "a.xz").write_bytes(lzma.compress(csv(t=T, x=X).encode()))
    for file in tmp_path.iterdir():
        series = jaxsde.read(file)
        assert facts(series) == ("x", 1, 47, 0.5) and series.units == ("K",) * (file.suffix == ".nc"), file
        np.testing.assert_array_equal(series.values[:, 0], X)


def test_containers_of_many_paths(tmp_path):
    with h5py.File(tmp_path / "groups.h5", "w") as file:
        file["run1/x"], file["run2/x"], file["dt"] = X, Y, 0.5
    savemat(tmp_path / "cells.mat", {"x": np.array([X, Y, None], object)[:2], "dt": 0.5})
    xarray.Dataset({"x": (("time", "member"), np.stack([X, Y], 1))}, {"time": T}).to_netcdf(
        tmp_path / "a.nc", engine="h5netcdf"
    )
    index = pd.MultiIndex.from_product([["a", "b"], T], names=["cell", None])
    pd.DataFrame({"x": [*X, *Y]}, index).to_parquet(tmp_path / "a.parquet")
    for file in tmp_path.iterdir():
        series = jaxsde.read(file)
        assert facts(series) == ("x", 2, 94, 0.5), file
        np.testing.assert_array_equal(series.values[:, 0], [*X, *Y])


def test_a_lammps_log(read):
    def run(steps, names="Step Temp CPU"):
        rows = [f"{100 * k:8} {X[k]:10} {0.1 * k:.2f}" for k in steps]
        rows.insert(3, "WARNING: Bond atom missing (src/bond.cpp:4)")
        return [
            "Per MPI rank memory allocation = 3 Mbytes",
            f"  {names}",
            *rows,
            "Loop time of 2.1 on 1 procs",
            "Pair | 1 | 2",
        ]

    log = [
        "LAMMPS (2 Aug 2023)",
        "timestep 0.005",
        *run(range(4), "Step E_pair Press"),
        *run(range(25)),
        *run(range(24, 48)),
    ]
    series = read("\n".join(log), dt=0.5)
    assert facts(series) == ("Temp", 1, 47, 0.5) and "0.005" in str(series)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (pickle.dumps([1.0]), "pickle"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "xls"),
        (b"\x89PNG\r\n", "image"),
        (b"ITEM: TIMESTEP\n0\n", "LAMMPS dump"),
        (b'<?xml version="1.0"?>\n<TrackMate>', "XML"),
        (b'{"x": [1, 2, 3]}', "JSON"),
        (bytes(range(256)), "binary"),
    ],
)
def test_a_format_that_is_not_read_is_named(read, content, name):
    with pytest.raises(jaxsde.InputError, match=name):
        read(content)


def test_hdf5_reads_no_other_file(tmp_path):
    X.tofile(tmp_path / "outside")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (48,), float, external=[(str(tmp_path / "outside"), 0, 384)])
    with pytest.raises(jaxsde.InputError, match="other files"):
        jaxsde.read(tmp_path / "a.h5", dt=1)


def test_a_file_that_unpacks_past_the_limit_is_not_held(read, monkeypatch):
    for name, size in {"MAX_BYTES": 2**25, "_MAX_BUFFERED_BYTES": 2**21, "_CHUNK_BYTES": 2**18}.items():
        monkeypatch.setattr(formats, name, size)
    packed = gzip.compress(b"1\n" * 2**20) * 17
    tracemalloc.start()
    with pytest.raises(jaxsde.InputError, match="once unpacked"):
        read(packed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


SHUFFLED = np.random.default_rng(0).permutation(48)
TWO_COLUMNS = np.column_stack([X, Y + 90]).ravel()


@pytest.mark.parametrize(
    ("content", "flags", "advice", "filled_in", "right"),
    [
        (csv(x=X), "", "--dt", "--dt 2", X),
        (csv(age=T, x=X[::-1]), "", "--age", "", X),
        (csv(time=T, year=T**2, x=X), "", "--time", "--time time", X),
        (csv(time=T.repeat(2), who=["a", "b"] * 48, x=TWO_COLUMNS), "", "--track who", "", [*X, *Y + 90]),
        (csv(time=T.repeat(2), k=[1, 2] * 48, x=TWO_COLUMNS), "", "--track k", "", [*X, *Y + 90]),
        (csv(time=np.sort([*T[:36], *T[:12]]), x=X), "", "--time none with --dt", "--time none --dt 1 --columns x", X),
        (csv(time=T**2, x=X), "--dt 1", "Leave --dt out", None, X),
        (csv(time=MONTHS.strftime("%d/%m/%Y"), x=X), "", "--day-first", "", X),
        (csv(time=HOURS.strftime("%H:%M"), x=X), "", "--time none with --dt", "--time none --dt 1", X),
        (csv(time=T, x=[*X[:-1], "lost"]), "", "--missing", "--missing lost", [*X[:-1], np.nan]),
        ("\n".join(map(str, X)).replace(".", ","), "--dt 1", "--decimal ,", "", X),
        (pd.DataFrame([X, Y]).to_csv(header=False, index=False), "--dt 1", "--paths rows", "", [*X, *Y]),
        (pd.DataFrame([X] * 13).T.to_csv(index=False), "--dt 1", "--paths columns", "", np.tile(X, 13)),
        (
            "\n".join(" ".join(map(str, X[:n])) for n in (9, 8, 9, 9)),
            "--dt 1",
            "--paths rows",
            "",
            [*X[:9], *X[:8], np.nan, *X[:9], *X[:9]],
        ),
        (csv(time=T, a=X * 60), "--periodic a", "--periodic a=360", "", X * 60),
        (csv(time=T, x=[f"{x} mV" for x in X[:40]] + ["1 V"] * 8), "", "--rows", "--rows :40", X[:40]),
    ],
    ids=range(16),
)
def test_following_the_advice_gives_the_right_result(read, content, flags, advice, filled_in, right):
    with pytest.raises(jaxsde.InputError, match=re.escape(advice)):
        read(content, **options(flags))
    followed = {} if filled_in is None else options(flags) | options(filled_in or advice)
    np.testing.assert_allclose(read(content, **followed).values[:, 0], right)


def test_sorting_is_advised_only_where_it_is_right(read):
    with pytest.raises(jaxsde.InputError, match="sort"):
        read(csv(time=T[SHUFFLED], x=X[SHUFFLED]))
    with pytest.raises(jaxsde.InputError) as refusal:
        read(csv(time=T[SHUFFLED] // 1, x=X))
    assert "sort" not in str(refusal.value)


@pytest.mark.parametrize("odd", ["", "# a remark", "time,x", "1e9,lost", "1e9,1,2", "Total,3"])
def test_a_long_file_is_read_as_a_short_one_would_be(read, odd, monkeypatch):
    def outcome(text):
        try:
            return str(series := read(text)), series.values.tobytes()
        except jaxsde.InputError as error:
            return str(error)

    lines = ["# rig 4", *csv(time=np.arange(120_000) / 8, x=np.tile(X, 2_500)).splitlines()]
    for text in ("\n".join(lines), "\n".join([*lines[:70_000], odd, *lines[70_000:], ""])):
        with monkeypatch.context() as patch:
            patch.setattr(formats, "read_long", lambda *_: None)
            closely = outcome(text)
        assert outcome(text) == closely
    assert formats.read_long("\n".join(lines).encode(), None, []).size == 120_000


def rows(*columns):
    return "\n".join(",".join(map(str, row)) for row in zip(*columns, strict=False))


COUNTS = (10 * X).round().astype(int) + 100


@pytest.mark.parametrize(
    ("content", "flags", "right"),
    [
        ("Lab book, page four\ntime,x\n" + rows(T, X), "", ("x", 1, 47, 0.5)),
        ("lat,lon\n52.1,4.3\n\ntime,x\n" + rows(T, X), "", ("x", 1, 47, 0.5)),
        ("rate,1000\ngain,2\nmode,3\nlabel,x\n" + rows(["a"] * 48, X), "--dt 1", ("x", 1, 47, 1)),
        ("x\n" + rows(["bad", *X]), "--dt 1 --missing bad", ("x", 1, 47, 1)),
        ("t,x,y\n" + rows(T[:2], X, Y) + "\ndoor opened\n" + rows(T[2:], X, Y), "", ("x,y", 1, 47, 0.5)),
        ("time,450\n" + rows(T, X), "", ("450", 1, 47, 0.5)),
        ("s,x\n" + rows(["a"] * 48, X) + "\nMean,2\nN,48", "--dt 1", ("x", 1, 47, 1)),
        ("x\n" + rows([*X + 20, round(sum(X + 20), 3)]), "--dt 1", ("x", 1, 47, 1)),
        (rows(X[:24], Y) + "\n\n\n" + rows(X[24:] + 50, Y), "--dt 1", ("x1,x2", 2, 46, 1)),
        ("Run 1\nt,x\n" + rows(T, X) + "\n\nRun 2\nt,x\n" + rows(T, Y), "", ("x", 2, 94, 0.5)),
        (rows(MONTHS.year, MONTHS.month, X), "", ("x", 1, 47, 1 / 12)),
        (csv(time=T, cell=COUNTS), "", ("cell", 1, 47, 0.5)),
        (csv(a=np.cumsum(1 + np.diff(Y, prepend=0) / 200), b=X), "--dt 1", ("a,b", 1, 47, 1)),
        (csv(time=np.sort([*T, *T[5::12]]), x=np.insert(X, np.s_[5::12], X[5::12])), "", ("x", 1, 47, 0.5)),
    ],
    ids=range(14),
)
def test_what_is_data_and_what_is_not(read, content, flags, right):
    assert facts(read(content, **options(flags))) == right


def test_a_row_of_words_near_the_top_is_no_header(read):
    with pytest.raises(jaxsde.InputError, match="line 4 holds 'again'|line 4 holds 'paused'"):
        read("t,x\n" + rows(T[:2], X) + "\npaused,again\n" + rows(T[2:], X))


@pytest.mark.parametrize(("marker", "missing"), [("-9.99D2", 1), ("-999.", 1), ("-999,0", 1), ("1.5.", 0)])
def test_a_marker_of_missing_values_may_be_written_as_any_number_in_a_file(tmp_path, marker, missing):
    (tmp_path / "x.csv").write_text(csv(time=T, x=[*X[:-1], -999]))
    assert np.isnan(jaxsde.read(tmp_path / "x.csv", missing=[marker]).values).sum() == missing


@pytest.mark.parametrize(
    ("members", "message"),
    [(["a.csv"], None), (["a.csv", "b.csv"], "several files"), (["mimetype", "a"], "xlsx or CSV")],
)
def test_a_zip_archive_is_read_if_it_holds_one_file(tmp_path, members, message):
    with zipfile.ZipFile(tmp_path / "x.zip", "w") as archive:
        for member in members:
            archive.writestr(member, csv(time=T, x=X))
    if message is None:
        np.testing.assert_array_equal(jaxsde.read(tmp_path / "x.zip").values[:, 0], X)
        return
    with pytest.raises(jaxsde.InputError, match=message):
        jaxsde.read(tmp_path / "x.zip")


def test_an_array_of_several_paths_shares_one_vector_of_times(tmp_path):
    paths = np.stack([np.column_stack([X, Y]), np.column_stack([Y, X])])
    np.savez(tmp_path / "x.npz", time=T, state=paths)
    series = jaxsde.read(tmp_path / "x.npz")
    assert series.path_starts.tolist() == [0, 48] and series.dt == 0.5
    np.testing.assert_array_equal(series.values, paths.reshape(96, 2))


def test_a_matrix_whose_rows_are_as_long_as_the_times_is_transposed(tmp_path):
    np.savez(tmp_path / "x.npz", time=T, state=np.stack([X, Y]))
    series = jaxsde.read(tmp_path / "x.npz")
    assert "time runs along the rows" in str(series)
    np.testing.assert_array_equal(series.values, np.column_stack([X, Y]))


def test_a_long_file_of_columns_padded_with_spaces(tmp_path):
    x = np.random.default_rng(0).normal(size=60_000).cumsum().round(3)
    np.savetxt(tmp_path / "x.dat", np.column_stack([0.5 * np.arange(len(x)), x]), "%14.3f", header="time x")
    series = jaxsde.read(tmp_path / "x.dat")
    assert series.dt == 0.5
    np.testing.assert_array_equal(series.values[:, 0], x)
