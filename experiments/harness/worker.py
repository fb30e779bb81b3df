"""Run one study in a process of its own, and keep each row of its table on the disk as soon as it is measured.

A *row* is the unit in which a study is resumed: usually a row of its table, or one method's share of a row. A study
does all its slow work in rows, so one that has finished only has to format its table again.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import traceback
import warnings
from fnmatch import fnmatchcase
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from experiments.harness.origin import fingerprint, short_hash
from experiments.harness.study import StudyError
from jaxsde._support.files import atomic

FIGURE_FOLDER = "figures"


class Assignment(NamedTuple):
    """What a study's process is told. Every field can be written as JSON.

    Attributes:
        module: The dotted name of the study's module.
        function: The name of the study's function.
        folder: Where rows are kept. No other code, machine or size of study uses this folder.
        measured_paths: The folders and files of the measured code, relative to the root of the repository.
        fingerprint: The hash that those files had when the folder was chosen.
        repeats: The number of simulated series in a row, or None for the number that the docs use.
        row_pattern: A shell pattern. Only rows whose names match it are measured.
    """

    module: str
    function: str
    folder: str
    measured_paths: list
    fingerprint: str
    repeats: int | None
    row_pattern: str


class Run:
    """What a study's function is given, to keep its rows and figures and to find its data.

    Attributes:
        folder: Where the rows are kept. A study may leave other files there.
    """

    def __init__(self, assignment):
        """Make the folder of the `Assignment`, if it is not there."""
        self._assignment = assignment
        self._data_hashes = []
        self.folder = Path(assignment.folder)
        (self.folder / FIGURE_FOLDER).mkdir(parents=True, exist_ok=True)

    def repeats(self, default):
        """Return the number of simulated series in a row: `default`, unless `--repeats` gives another."""
        return self._assignment.repeats or default

    def figure_file(self, name):
        """Return where to save a figure, which is copied to docs/images when the table is written."""
        return self.folder / FIGURE_FOLDER / name

    def data_file(self, name):
        """Return the path of a real series in the folder JAXSDE_DATA, and tie the rows measured later to its contents.

        Raises:
            StudyError: If the file is not there.
        """
        file = Path(os.environ.get("JAXSDE_DATA", "")) / name
        if not file.is_file():
            raise StudyError(
                f"The real series {name} was not found. Set JAXSDE_DATA to its folder; docs/checks.md has its source."
            )
        self._data_hashes.append(short_hash(file.read_bytes()))
        return file

    def measure(self, rows):
        """Return the result of each row, measuring only those that are not kept already.

        Args:
            rows: A dict from a row's key to a function of no arguments that measures it. A key is a string, a number
                or a tuple of them, which slashes join into the row's name. A result may hold lists, dicts with string
                keys, strings, numbers and arrays.

        Returns:
            A dict with the same keys. Each result is read back from JSON, so a fresh one is just like a kept one:
            tuples and arrays have become lists.

        Raises:
            StudyError: If `--rows` left out a row that is not kept, or if the code changes meanwhile.
        """
        results = {}
        names_left_out = []
        for key, measure_row in rows.items():
            name = "/".join(map(str, key)) if isinstance(key, tuple) else str(key)
            file = self.folder / f"{short_hash(repr([key, self._data_hashes]).encode())}.json"
            if not file.exists() and fnmatchcase(name, self._assignment.row_pattern):
                print(f"  measuring {name}", flush=True)
                self._save_row(file, name, measure_row())
            if file.exists():
                results[key] = json.loads(file.read_text("utf-8"))["result"]
            else:
                names_left_out.append(name)
        if names_left_out:
            raise StudyError(
                f"The table lacks {len(names_left_out)} of its rows, such as {names_left_out[0]!r}. "
                "Run it without --rows."
            )
        return results

    def require_unchanged_code(self):
        """Raise `StudyError` if the measured code has been edited since the study began.

        Lazy imports and new processes read the files as they are at that moment, so a result may mix two versions.
        """
        if fingerprint(Path.cwd(), self._assignment.measured_paths) != self._assignment.fingerprint:
            raise StudyError("The measured code changed while the study ran. Run it again, and edit in another clone.")

    def _save_row(self, file, name, result):
        """Write a row's result to its file, whole or not at all."""
        self.require_unchanged_code()
        text = json.dumps({"row": name, "result": result}, default=lambda array: array.tolist())
        with atomic(file) as scratch:
            scratch.write_text(text, "utf-8")


def run_in_new_process(root, assignment):
    """Return the Markdown of a study, from a new process in the folder `root`, or raise `StudyError` if it fails."""
    with tempfile.TemporaryDirectory() as folder:
        reply_file = Path(folder) / "reply.json"
        command = [sys.executable, "-m", __name__, json.dumps(assignment), reply_file]
        with subprocess.Popen(command, cwd=root, stdin=subprocess.PIPE) as process:
            status = process.wait()
        if status < 0:
            raise StudyError(f"Its process was killed by signal {-status}, perhaps for lack of memory. Run it again.")
        if status or not reply_file.exists():
            raise StudyError(f"Its process ended early, with status {status}. See its output above, and run it again.")
        reply = json.loads(reply_file.read_text("utf-8"))
    if "failure" in reply:
        raise StudyError(reply["failure"])
    return reply["markdown"]


def exit_with_parent():
    """Wait until the parent's end of the standard input closes, as it does however the parent dies, and then exit.

    A study that outlived a killed command would otherwise share the cores with the command that resumes it.
    """
    os.read(0, 1)
    os._exit(1)


def carry_out(assignment):
    """Run a study in this process, and return a dict with either its "markdown" or the reason for its "failure"."""
    try:
        run = Run(assignment)
        study_function = getattr(import_module(assignment.module), assignment.function)
        warnings.simplefilter("ignore")  # short chains warn, and the tables count those that do not converge
        markdown = study_function(run)
        run.require_unchanged_code()
    except StudyError as error:
        return {"failure": str(error)}
    except Exception as error:
        traceback.print_exc()
        if isinstance(error, subprocess.CalledProcessError):
            print(error.stderr or "", file=sys.stderr)
            cause = f"A program that it started ended with status {error.returncode}"
        else:
            cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
        return {"failure": f"{cause}. The traceback is above; correct the cause, and run it again."}
    return {"markdown": markdown}


if __name__ == "__main__":
    threading.Thread(target=exit_with_parent, daemon=True).start()
    assignment_json, reply_path = sys.argv[1:]
    Path(reply_path).write_text(json.dumps(carry_out(Assignment(*json.loads(assignment_json)))), "utf-8")
