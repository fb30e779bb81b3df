"""Run the studies, each in a process of its own, and write their tables in the docs with their commit and hardware.

Finished rows are kept in out/studies, so the same command goes on after an interruption. They are used again only with
the same measured code, hardware and libraries. All the studies take many hours, and the timed ones need a quiet
machine. Those of real series look for them in the folder JAXSDE_DATA.
"""

import argparse
import shutil
import sys
from pathlib import Path

from experiments.harness.origin import (
    current_origin,
    describe_hardware_in_new_process,
    fingerprint,
    has_changed_since,
    measured_paths,
    short_hash,
)
from experiments.harness.pages import publish, published_origin, split_page, stamp
from experiments.harness.study import StudyError, installed_version
from experiments.harness.worker import FIGURE_FOLDER, Assignment, run_in_new_process
from jaxsde import InputError
from jaxsde._support.files import exclusive

ROOT = Path(__file__).parents[2]
RESULTS_FOLDER = Path("out", "studies")
# A new version of one of these can move a result or a time. Those of Python and JAX are in the line on the hardware.
LIBRARIES = ("jaxlib", "numpy", "scipy", "numpyro", "optax", "pandas", "pyarrow")
ALL_ROWS = "*"
INTERRUPTED_STATUS = 130  # the shell's status for Ctrl-C


def parse_arguments(arguments, studies):
    """Return the options of the command line, with the studies that they pick as `options.studies`."""
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument(
        "--list", action="store_true", help="show each table's commit, and whether the code has changed"
    )
    parser.add_argument("--only", metavar="NAME,NAME", help="pick studies, or groups such as speed, from --list")
    parser.add_argument("--no-write", action="store_true", help="print the tables, and leave the docs alone")
    parser.add_argument("--afresh", action="store_true", help="first discard the rows kept for these studies")
    parser.add_argument("--rows", metavar="PATTERN", default=ALL_ROWS, help="measure only such rows, as in 'default/*'")
    parser.add_argument("--repeats", metavar="N", type=int, help="try N simulated series a row; implies --no-write")
    options = parser.parse_args(arguments)

    if options.repeats is not None:
        if options.repeats < 1:
            parser.error("--repeats must be at least 1")
        options.no_write = True  # the text around each table states its number of series

    options.studies = studies
    if options.only is not None:
        picked = set()
        for name in map(str.strip, options.only.split(",")):
            matches = {study for study in studies if study.name == name or study.name.startswith(f"{name}.")}
            if not matches:
                parser.error(f"no study is called {name!r}. Choose from {', '.join(study.name for study in studies)}")
            picked |= matches
        options.studies = [study for study in studies if study in picked]
    return options


def table_status(root, study):
    """Return, as two texts, the commit of a study's table and whether its measured code has changed since."""
    commit = "none"
    try:
        origin = published_origin(root, study)
        if origin is None:
            return commit, "never measured"
        commit = f"{origin.commit}+uncommitted" if origin.uncommitted else origin.commit
        changed = has_changed_since(root, measured_paths(root, study), origin)
    except StudyError as error:
        return commit, f"unknown: {error}"
    return commit, "changed since" if changed else "unchanged"


def list_tables(root, studies):
    """Print a line for each study: its name, its page, its table's commit, and whether the code has changed since."""
    lines = [("Study", "Page", "Commit", "Measured code")]
    lines += [(study.name, f"docs/{study.page}", *table_status(root, study)) for study in studies]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def rows_folder(root, study, code_fingerprint, hardware, repeats):
    """Return the folder for a study's rows, which is named by a hash of all that they depend on."""
    libraries = [*LIBRARIES, *(peer.distribution for peer in study.peers)]
    versions = [installed_version(library) for library in libraries]
    conditions = [study.module, study.function, code_fingerprint, hardware, versions, repeats]
    return root / RESULTS_FOLDER / study.name / short_hash(repr(conditions).encode())


def run_study(root, study, hardware, options):
    """Measure what a study still lacks, print its table, and write it in the docs unless the options forbid that."""
    if options.rows == ALL_ROWS:  # chosen rows may be those that need no peer
        study.require_peers()
    if not options.no_write:
        split_page(root, study)  # missing markers should show before the hours of work, and not after

    paths = measured_paths(root, study)
    code_fingerprint = fingerprint(root, paths)
    origin = current_origin(root, paths, hardware)
    folder = rows_folder(root, study, code_fingerprint, hardware, options.repeats)
    if options.afresh and folder.exists():
        shutil.rmtree(folder)

    assignment = Assignment(
        module=study.module,
        function=study.function,
        folder=str(folder),
        measured_paths=paths,
        fingerprint=code_fingerprint,
        repeats=options.repeats,
        row_pattern=options.rows,
    )
    markdown = run_in_new_process(root, assignment)
    print(f"\n{markdown}\n\n{stamp(study, origin)}\n", flush=True)

    figures = sorted((folder / FIGURE_FOLDER).iterdir())
    if not options.no_write:
        publish(root, study, markdown, origin, figures)
    elif figures:
        print(f"The figures are in {folder / FIGURE_FOLDER}.\n")


def run_studies(root, hardware, options):
    """Run the chosen studies in turn, name at the end those that gave no table, and return the exit status."""
    failures = {}
    status = 0
    try:
        for number, study in enumerate(options.studies, start=1):
            print(f"== {study.name} ({number} of {len(options.studies)})", flush=True)
            try:
                run_study(root, study, hardware, options)
            except (StudyError, InputError, OSError) as error:
                print(f"  {error}", flush=True)
                failures[study.name] = error
                status = 1
    except KeyboardInterrupt:
        advice = "Run the command again without --afresh" if options.afresh else "Run the same command"
        print(f"\nInterrupted. Finished rows are kept. {advice} to go on.", file=sys.stderr)
        status = INTERRUPTED_STATUS

    if failures:
        print("\nThese studies did not finish, and their tables are as they were:", file=sys.stderr)
        for name, error in failures.items():
            print(f"  {name}: {error}", file=sys.stderr)
        print(f"To run them alone: python -m experiments --only {','.join(failures)}", file=sys.stderr)
    return status


def main(arguments, studies, *, root=ROOT, hardware=None):
    """Carry out the command line, and return its exit status, which is 0 only if every chosen study gave its table.

    Args:
        arguments: The words of the command line, after the program's name.
        studies: Every `Study` that may be run.
        root: The root of the repository.
        hardware: The description of the machine for the stamps. By default it is that of this machine.
    """
    options = parse_arguments(arguments, studies)
    if options.list:
        list_tables(root, options.studies)
        return 0
    try:
        with exclusive(root / RESULTS_FOLDER):  # two runs at once would spoil each other's times
            return run_studies(root, hardware or describe_hardware_in_new_process(root), options)
    except (StudyError, InputError) as error:
        print(error, file=sys.stderr)
        return 1
