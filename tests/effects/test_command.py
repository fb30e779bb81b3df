"""What the command asks of `fit` for its flags and its config, and what it writes of a fit with effects."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxsde
from jaxsde._cli.main import main
from jaxsde._model.effects.choice import AUTO
from jaxsde.effects import Blur, Forcing, MeasurementNoise
from tests import fits
from tests.support import linear_path


class FitWasCalled(BaseException):
    """Ends the command, and carries the series and the options that it gave to `fit`."""


@pytest.fixture
def file(tmp_path):
    columns = {"t": np.arange(301) * 0.05, "x": linear_path(300, 0), "bars": 0.2, "heat": linear_path(300, 1)}
    pd.DataFrame(columns).to_csv(tmp_path / "x.csv", index=False)
    return tmp_path / "x.csv"


@pytest.fixture
def arguments_of_fit(file, monkeypatch):
    """A function from flags and the text of a config to the series and the options that `fit` then gets."""

    def stop(series, **options):
        raise FitWasCalled(series, options)

    def run(*flags, config=""):
        (file.parent / "run.toml").write_text(config)
        with pytest.raises(FitWasCalled) as call:
            main(
                ["fit", str(file), "--out", str(file.parent / "out"), "--config", str(file.parent / "run.toml"), *flags]
            )
        return call.value.args

    monkeypatch.setattr(jaxsde, "fit", stop)
    return run


def test_error_bars_imply_measurement_noise(arguments_of_fit):
    series, options = arguments_of_fit("--columns", "x", "--errors", "bars")
    assert series.names == ("x",) and np.all(series.errors == 0.2)
    assert options["effects"] == (AUTO, MeasurementNoise())


@pytest.mark.parametrize(
    ("flags", "config", "effects"),
    [
        ([], "", None),
        (["--effects", "none"], "", ()),
        ([], "[effects]\nblur = { exposure = 0.1 }\nmeasurement_noise = {}", (MeasurementNoise(), Blur(0.1))),
        (["--effects", "blur"], "[effects]\nblur = { exposure = 0.1 }\nmeasurement_noise = {}", (Blur(0.1),)),
        ([], "[effects]\nforcing = { period = 5.0 }", (Forcing(period=5.0),)),
    ],
)
def test_the_flag_names_the_effects_and_the_config_fixes_their_parameters(arguments_of_fit, flags, config, effects):
    assert arguments_of_fit("--columns", "x", *flags, config=config)[1]["effects"] == effects


def test_inputs_and_the_samplers_settings_reach_fit(arguments_of_fit):
    series, options = arguments_of_fit("--columns", "x", "--inputs", "heat", config="[sampler]\nchains = 2")
    assert series.names == ("x",) and options["chains"] == 2
    np.testing.assert_allclose(series.inputs[:, 0], linear_path(300, 1))


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--effects", "blurr"], "Did you mean blur?"), (["--errors", "bars", "--effects", "none"], "Leave one out")],
)
def test_bad_effects_are_refused(file, capsys, flags, message):
    assert main(["fit", str(file), "--out", str(file.parent / "out"), "--columns", "x", *flags]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "phrase"),
    [("noisy", "measurement_noise"), ("forced", "that repeats"), ("driven", "input heat: moves the drift")],
)
def test_the_command_writes_a_fit_with_effects(file, monkeypatch, name, phrase):
    result = jaxsde.load(fits.STORED / f"{name}.nc")  # a copy, since the command notes its origin in it
    monkeypatch.setattr(jaxsde, "fit", lambda *arguments, **options: result)
    out = file.parent / "out"
    assert main(["fit", str(file), "--columns", "x", "--out", str(out)]) == 0
    page = (out / "report.html").read_text("utf-8")
    assert phrase in page and "<b>tide" not in page
    assert ("&lt;b&gt;tide" in page) == (name == "driven")
    assert list(json.loads((out / "summary.json").read_text("utf-8"))["effects"]) == list(result.effects)
    assert list(jaxsde.load(out / "fit.nc").effects) == list(result.effects)


def test_the_command_simulates_under_inputs(tmp_path):
    flags = ["--inputs", "2,0,0", "--x0", "0", "--steps", "10", "--paths", "60", "--out", str(tmp_path / "paths.csv")]
    assert main(["simulate", str(fits.STORED / "driven.nc"), *flags]) == 0
    ends = jaxsde.read(tmp_path / "paths.csv", track="path").values[10::11]
    assert ends.mean() == pytest.approx(1.5 * (1 - np.exp(-1)), abs=0.25)
