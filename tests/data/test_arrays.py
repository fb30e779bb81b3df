import numpy as np
import pandas as pd
import pytest

from jaxsde import InputError
from jaxsde._data.objects import as_series
from jaxsde._data.series import increments

X = np.array([0.0, 1, 3, 6, 10, 15, 21, 28, 36, 45, 55, 66, 78, 91])


def test_no_increment_spans_a_gap_or_joins_two_paths():
    rows = increments(as_series([np.where(X == 6, np.nan, X)[:6], X[:3] + 100], 0.5))
    np.testing.assert_array_equal(rows.start[:, 0], [0, 1, 10, 100, 101])
    np.testing.assert_array_equal(rows.velocity[:, 0], [2, 4, 10, 2, 4])


def test_a_stride_stays_within_each_run():
    rows = increments(as_series(np.where(X == 6, np.nan, X), 0.5, stride=2))
    np.testing.assert_array_equal(rows.start[:, 0], [0, 10, 21, 36, 55])
    np.testing.assert_array_equal(rows.dt, 1.0)


def test_pandas_names_dates_and_missing_values():
    frame = pd.DataFrame(
        {"a": X, "b": pd.array([None, *X[1:]], "Float64")}, pd.date_range("2020", periods=14, freq="min", tz="UTC")
    )
    series = as_series(frame, times=frame.index)
    assert (series.names, series.num_increments, series.dt, series.time_unit) == (("a", "b"), 12, 60, "s")
    assert as_series(frame["a"], 1).names == ("a",)
    assert as_series(np.ma.masked_equal(X, 6), 1).num_increments == 11


def test_an_angle_takes_the_short_way_round():
    np.testing.assert_allclose(
        increments(as_series([350, 10, 340, 0, 20], 1, periods=360)).velocity[:, 0], [20, -30, 20, 20]
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": X[:2], "dt": 1}, "Too few points"),
        ({"x": [], "dt": 1}, "Too few points"),
        ({"x": np.column_stack([X, 0 * X]), "dt": 1}, "'x2' is constant"),
        ({"x": [*X, np.inf], "dt": 1}, "infinite at row 15"),
        ({"x": X * np.nan, "dt": 1}, "no values"),
        ({"x": X}, "No time step"),
        ({"x": X, "dt": 1, "times": X}, "not both"),
        ({"x": X, "dt": -1}, "positive"),
        ({"x": X, "times": [0, *X[:-1]]}, "repeat at row 2"),
        ({"x": X, "times": -X}, "run backward"),
        ({"x": X, "times": X[1:]}, "one time a row"),
        ({"x": np.ones((4, 5, 2)), "dt": 1}, r"\(n,\) or \(n, d\)"),
        ({"x": np.stack([X, X]), "dt": 1}, "transpose"),
        ({"x": np.column_stack([X, X]).tolist(), "dt": 1}, "one path, or many"),
        ({"x": pd.DataFrame({"a": X, "b": "text"}), "dt": 1}, "numbers only"),
        ({"x": X * 1j, "dt": 1}, "real numbers"),
        ({"x": "file.csv", "dt": 1}, "jaxsde.read"),
    ],
)
def test_bad_data_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        as_series(**arguments)
