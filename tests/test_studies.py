"""The command that runs the studies, tried on toy studies in a repository of their own."""

import os
import subprocess
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from experiments.catalogue import STUDIES
from experiments.harness.command import main
from experiments.harness.pages import published_origin
from experiments.harness.study import Peer, Study
from experiments.same_draws import differences

ROOT = Path(__file__).parent.parent
HARDWARE = "an abacus"
SQUARES = Study("squares", "toys.squares", "square_table", "page.md", "squares")
# It logs each row that it measures, and dies at the second while the file "die" exists.
SQUARES_SOURCE = """
import os
from functools import partial
from pathlib import Path

def square(number):
    if number == 2 and Path("die").exists():
        os.kill(os.getpid(), 9)
    with open("measured.log", "a") as log:
        print(number, file=log)
    return number**2

def square_table(run):
    return str(run.measure({number: partial(square, number) for number in (1, 2, 3)}))
"""
PAGE = "Before.\n<!-- squares -->\nOld.\n<!-- /squares -->\nAfter.\n"


def git(folder, *arguments):
    command = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org", *arguments]
    return subprocess.check_output(command, cwd=folder, text=True).strip()


@pytest.fixture
def repository(tmp_path, monkeypatch):
    for name, text in {"toys/squares.py": SQUARES_SOURCE, "docs/page.md": PAGE}.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)
    git(tmp_path, "init", "-q")
    git(tmp_path, "add", ".")
    git(tmp_path, "commit", "-q", "--no-gpg-sign", "-m", "Start")
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    return tmp_path


def run(repository, *arguments, studies=(SQUARES,)):
    return main(list(arguments), list(studies), root=repository, hardware=HARDWARE)


def measured_rows(repository):
    return (repository / "measured.log").read_text().split()


def test_a_killed_study_goes_on_and_stamps_its_table(repository, capsys):
    (repository / "die").touch()
    assert run(repository) == 1
    assert "killed by signal 9" in capsys.readouterr().err
    assert (repository / "docs/page.md").read_text() == PAGE

    (repository / "die").unlink()
    assert run(repository) == 0
    assert measured_rows(repository) == ["1", "2", "3"]
    page = (repository / "docs/page.md").read_text()
    assert page.startswith("Before.\n<!-- squares -->\n{1: 1, 2: 4, 3: 9}\n") and page.endswith("After.\n")
    assert published_origin(repository, SQUARES) == (git(repository, "rev-parse", "--short", "HEAD"), None, HARDWARE)


def test_rows_of_other_code_are_not_used(repository, capsys):
    assert run(repository) == 0
    run(repository, "--list")
    assert "unchanged" in capsys.readouterr().out

    (repository / "toys/squares.py").write_text(SQUARES_SOURCE.replace("**2", " ** 3"))
    run(repository, "--list")
    assert "changed since" in capsys.readouterr().out
    assert run(repository) == 0
    page = (repository / "docs/page.md").read_text()
    assert "3: 27" in page and "with uncommitted changes" in page


def test_a_study_that_cannot_run_is_named_and_the_others_do(repository, capsys):
    needy = SQUARES._replace(name="needy", peers=(Peer("no-such-distribution", "pip install it"),))
    homeless = SQUARES._replace(name="homeless", section="absent")
    assert run(repository, "--no-write", "--only", "needy,squares", studies=[needy, homeless, SQUARES]) == 1
    printed = capsys.readouterr()
    assert "needy: Not installed" in printed.err and "3: 9" in printed.out
    assert run(repository, studies=[homeless]) == 1
    assert "<!-- absent -->" in capsys.readouterr().err
    assert (repository / "docs/page.md").read_text() == PAGE


@pytest.mark.parametrize("study", STUDIES, ids=lambda study: study.name)
def test_every_study_has_its_function_and_a_stamped_table(study):
    assert callable(getattr(import_module(study.module), study.function))
    assert published_origin(ROOT, study) is not None


def test_the_comparison_of_draws_sees_one_bit():
    before = {"draws": np.array([1.0, np.nan]), "drift": np.array([0.1]), "summary": np.array("a")}
    assert not list(differences(before, dict(before)))
    moved = before | {"drift": np.nextafter(before["drift"], 1)}
    assert len(list(differences(before, moved))) == 1
    assert not list(differences(before, moved, tolerance=1e-12))
    for change in ({"draws": np.ones(2)}, {"draws": np.ones(3)}, {"summary": np.array("b")}, {"new": np.ones(1)}):
        assert len(list(differences(before, before | change, tolerance=0.1))) == 1
