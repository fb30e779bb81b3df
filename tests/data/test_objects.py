import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import xarray

import jaxsde
from jaxsde._api.arguments import series_and_model
from jaxsde._data.inputs import with_inputs
from jaxsde._data.objects import as_series
from jaxsde._data.series import increments

X, U = np.random.default_rng(0).normal(size=(2, 30)).cumsum(axis=1)
DAYS = pd.date_range("2024-01-01", periods=30)
DATED = pd.Series(X, DAYS, name="x")
COLUMNS = {"time": np.arange(30.0), "x": X}


@pytest.mark.parametrize(
    "argument",
    [
        DATED,
        DATED[::-1],
        DATED.to_frame().reset_index(),
        DATED.to_period("D"),
        DATED.tz_localize("Asia/Tokyo"),
        pd.Series(X, np.arange(30.0), name="x"),
        polars.DataFrame(COLUMNS),
        polars.DataFrame(COLUMNS).lazy(),
        pyarrow.table(COLUMNS),
        DATED.rename_axis("time").to_xarray(),
        xarray.Dataset({"x": ("time", X)}, {"time": DAYS}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_an_object_means_what_a_file_would(argument):
    series = as_series(argument)
    assert (series.names, series.dt, series.num_increments) == (("x",), 1, 29)
    np.testing.assert_array_equal(series.values[:, 0], X)


@pytest.mark.parametrize(
    "argument", [polars.DataFrame(COLUMNS), polars.Series("x", X), pyarrow.array(X), xarray.Dataset({"x": ("row", X)})]
)
def test_a_step_may_be_given(argument):
    np.testing.assert_allclose(increments(as_series(argument, 0.5)).velocity[:, 0], 2 * np.diff(X))


def test_holes_and_paths_in_an_index():
    assert as_series(DATED.drop(DAYS[7])).num_increments == 27
    both = pd.concat({"a": DATED, "b": DATED + 100}).swaplevel().sort_index()
    for dt in (None, 0.5):
        np.testing.assert_array_equal(as_series(both, dt).values[:, 0], [*X, *X + 100])


@pytest.mark.parametrize(("argument", "fault"), [(DATED[::-1], "runs backward"), (DATED.drop(DAYS[7]), "has holes")])
def test_dt_overrides_an_index_with_a_warning(argument, fault, recwarn):
    as_series(DATED, 0.5)
    assert not recwarn
    with pytest.warns(jaxsde.DataWarning, match=fault):
        np.testing.assert_array_equal(as_series(argument, 0.5).values[:, 0], argument)


def test_inputs_and_error_bars_follow_their_rows():
    noise = jaxsde.effects.MeasurementNoise(sd=np.abs(U[::-1]))
    series, _ = series_and_model(DATED[::-1], None, None, 1, None, None, [noise], U[::-1])
    np.testing.assert_array_equal(np.hstack([series.inputs, series.errors]).T, [U, np.abs(U)])


def test_a_list_of_series():
    series = as_series([as_series(X, 0.5), as_series(U, 0.25)])
    assert series.num_increments == 58 and series.path_starts.tolist() == [0, 30]
    with pytest.raises(jaxsde.InputError, match="Series 2 has the columns u"):
        as_series([series, as_series(pd.Series(U, name="u"), 1)])


def test_periods_may_be_given_by_the_name_of_a_column():
    frame = pd.DataFrame({"x": X, "angle": X[::-1]})
    assert as_series(frame, 0.5, periods={"angle": 40.0}).periods.tolist() == [0, 40]
    for periods, message in [({"phi": 1.0}, "names 'phi'"), ([1.0] * 3, "3 entries")]:
        with pytest.raises(jaxsde.InputError, match=message):
            as_series(frame, 0.5, periods=periods)


def test_a_reading_without_its_input_counts_as_missing():
    x, heat = np.random.default_rng(0).normal(size=(2, 100)).cumsum(axis=1)
    heat[50] = np.nan
    series = with_inputs(as_series(x, 0.5), heat[:, None], ("heat",))
    assert series.num_increments == 97 and "1 reading(s) lack an input" in str(series)
