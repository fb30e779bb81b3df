import csv
import io
import re
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxsde
from jaxsde._cli import outputs, report
from jaxsde._cli.config import load_config
from jaxsde._cli.main import main
from jaxsde._support.files import exclusive
from tests.support import paper_model

CONFIGS = Path(__file__).parents[2] / "configs"
NASTY = "=<script>alert(1)</script> $\\bad{$"
SHORT = ["--chains", "2", "--warmup", "50", "--draws", "200"]


def run(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def data(tmp_path_factory, well):
    file = tmp_path_factory.mktemp("cli") / "<b>well&.csv"
    pd.DataFrame({"t": np.arange(1601) * 0.05, NASTY: well}).to_csv(file, index=False)
    return file


@pytest.fixture(scope="module")
def result(data):
    assert run("fit", data, "--out", data.parent / "out", *SHORT) == 0
    return data.parent / "out"


def snapshot(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_fit_writes_the_fit_and_its_table(result):
    fit = jaxsde.load(result / "fit.nc")
    header, *rows = csv.reader((result / "drift.csv").read_text("utf-8").splitlines())
    table = np.array(rows, dtype=float)
    assert header[:2] == [f"'{NASTY}", f"drift_{NASTY}"] and fit.names == (NASTY,)
    np.testing.assert_allclose(
        table[:, 1:4].T, np.squeeze([fit.drift(table[:, 0]), *fit.drift_interval(table[:, 0])]), atol=1e-8
    )


def test_the_report_is_self_contained_and_names_stay_text(result):
    tags, parser, page = [], HTMLParser(), (result / "report.html").read_text("utf-8")
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    assert (
        not {"script", "b", "link"} & {tag for tag, _ in tags} and "&lt;script&gt;" in page and "&lt;b&gt;well" in page
    )
    sources = [attributes["src"] for tag, attributes in tags if tag == "img"]
    assert len(sources) == 14 and all(source.startswith("data:image/png") for source in sources)
    assert "could not be drawn" not in page and page.index("and replicates of it") < page.index("<h2>Transitions")
    assert page.index("verdict ") < page.index("<img") and f"jaxsde {jaxsde.__version__}" in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "--force"),
        (["--force", "--columns", "nothing"], "no column"),
        (["--force", "--draws", "0"], "draws must be"),
        (["--force", "--rows", "1:3"], "Too few points"),
        (["--force", "--config", "absent.toml"], "Cannot read the config"),
        (["--resume", "--seed", "5", *SHORT], "another seed"),
    ],
)
def test_a_refusal_is_one_message_and_leaves_earlier_output_alone(data, result, capsys, arguments, message):
    before = snapshot(result)
    assert run("fit", data, "--out", result, *arguments) == 1
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1 and snapshot(result) == before


@pytest.mark.parametrize("name", ["fit.nc", "drift.csv"])
def test_a_full_disk_names_the_result_and_replaces_none(result, monkeypatch, name):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    fit, before = jaxsde.load(result / "fit.nc"), snapshot(result)
    monkeypatch.setattr(*{"fit.nc": (Path, "write_bytes"), "drift.csv": (outputs, "write_csv")}[name], full)
    with pytest.raises(jaxsde.InputError, match=f"{name}: No space"):
        outputs.write_results(fit, result, "another page", "{}")
    assert snapshot(result) == before


def test_force_does_not_replace_a_live_run(data, result, capsys):
    before = snapshot(result)
    with exclusive(result / "checkpoint"):
        assert run("fit", data, "--out", result, "--force", *SHORT) == 1
    assert "Another run is using" in capsys.readouterr().err and snapshot(result) == before


@pytest.mark.filterwarnings("always::jaxsde.ConvergenceWarning")
def test_flags_override_a_config_and_force_replaces(data, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(report, "render", lambda fit: "")  # its pictures take longer than the fit
    config = tmp_path / "m.toml"
    config.write_text((CONFIGS / "student_t.toml").read_text() + "[sampler]\ndraws = 30\nchains = 2\n")
    for extra, draws in ([], 30), (["--draws", "40", "--stride", "2", "--force"], 40):
        assert run("fit", data, "--config", config, "--out", tmp_path / "out", *extra) == 0
        assert jaxsde.load(tmp_path / "out" / "fit.nc").drift_draws([0.0]).shape[:2] == (2, draws)
    printed = capsys.readouterr()
    assert "increments: 800" in printed.out and "not converged" in printed.err


def test_the_configs_hold_the_papers_models(tmp_path):
    assert load_config(CONFIGS / "student_t.toml").model == paper_model()
    assert load_config(CONFIGS / "horseshoe.toml").model == paper_model(jaxsde.priors.Horseshoe())
    for text, message in {
        "dt = 1": "'dt'",
        '[prior]\ntype = "normal"\ndf = 2': "'df'",
        "[kernel]": "needs a type",
        "[": "valid TOML",
    }.items():
        (tmp_path / "m.toml").write_text(text)
        with pytest.raises(jaxsde.InputError, match=message):
            load_config(tmp_path / "m.toml")


def test_report_writes_the_same_page_again_but_never_over_one(data, result, tmp_path):
    assert run("report", result) == 1 and run("report", data) == 1
    assert run("report", result / "fit.nc", "--out", tmp_path / "page.html") == 0
    assert (tmp_path / "page.html").read_bytes() == (result / "report.html").read_bytes()


def test_simulate_writes_paths_that_can_be_read(result, tmp_path):
    assert run("simulate", result, "--steps", "30", "--paths", "4", "--x0", "0.5", "--out", tmp_path / "paths.csv") == 0
    simulated = jaxsde.read(tmp_path / "paths.csv", track="path")
    assert (simulated.num_increments, simulated.dt, simulated.values[0, 0]) == (120, 0.05, 0.5)


@pytest.mark.study
def test_map_takes_its_penalty_from_the_flags(data, tmp_path):
    assert run("map", data, "--penalty", "lasso", "--strength", "2", "--out", tmp_path / "map") == 0
    assert jaxsde.load(tmp_path / "map" / "fit.nc").penalty == jaxsde.penalties.Lasso(2.0)


@pytest.mark.study
def test_the_demo_says_how_close_it_came(tmp_path, capsys):
    assert run("demo", "--out", tmp_path) == 0
    assert float(re.search(r"drift MSE ([\d.]+)", capsys.readouterr().out)[1]) < 0.2


def test_help_has_examples_and_does_not_import_jax():
    program = "import sys; from jaxsde._cli.main import main; main(['fit', '--help']); main(['--version'])\n"
    program += "assert 'jax' not in sys.modules"
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert "Examples:" in printed and jaxsde.__version__ in printed


def test_several_files_and_the_standard_input_are_paths_of_one_fit(tmp_path, well, monkeypatch):
    texts = [pd.DataFrame({"x": path.ravel()}).to_csv(index=False) for path in np.split(well[:1500], 3)]
    for name, text in zip(("a.csv", "b.csv"), texts, strict=False):
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(report, "render", lambda fit: "")  # its pictures take longer than the fit
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(texts[2].encode())))
    assert run("fit", tmp_path / "*.csv", "-", "--dt", 0.05, "--out", tmp_path / "out", *SHORT) == 0
    series = jaxsde.load(tmp_path / "out" / "fit.nc").series
    assert series.path_starts.tolist() == [0, 500, 1000]
    np.testing.assert_allclose(series.values.ravel(), well[:1500].ravel())
