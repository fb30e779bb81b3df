"""Every example in the manual runs, a page at a time and in order."""

import re
import shlex
import tomllib
from functools import partial, partialmethod
from pathlib import Path

import pytest

import jaxsde
from jaxsde._cli.config import parse_config
from jaxsde._cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page.read_text("utf-8") for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
EXAMPLE = re.compile(r"```(python|sh|toml)\n(.*?)```", re.S)


@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if EXAMPLE.search(text)])
@pytest.mark.study
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    monkeypatch.setattr(jaxsde, "fit", partial(jaxsde.fit, warmup=50, draws=200))  # unless an example sets them
    monkeypatch.setattr(jaxsde.Fit, "forecast", partialmethod(jaxsde.Fit.forecast, paths=50))
    scope = {}
    for language, code in EXAMPLE.findall(PAGES[name]):
        if language == "python":
            exec(compile(code, name, "exec"), scope)
        elif language == "toml":
            assert parse_config(tomllib.loads(code)).model is not None
        else:  # the installation is left to .ci/run
            for command in re.findall(r"(?:^|/)jaxsde (.*)", code, re.M):
                assert main(shlex.split(command)) == 0


def test_links_resolve():
    for name, text in PAGES.items():
        for target in re.findall(r"\]\(([^)#]+)\)", text):
            assert ((ROOT if name == "README.md" else ROOT / "docs") / target).exists(), f"{name} links to {target}"


def test_the_reference_lists_every_public_name():
    names = [name for name in jaxsde.__all__ if name != "__version__"]
    names += [inner for name in names for inner in getattr(getattr(jaxsde, name), "__all__", ())]
    names += [name for cls in (jaxsde.Fit, jaxsde.MapFit) for name in dir(cls) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"`{name}\b", PAGES["api.md"])] == []
