"""The files that the commands write, and the rule that none replaces a result unasked."""

import csv
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from jaxsde._api.base_fit import BaseFit, estimate_of
from jaxsde._api.posterior_fit import Fit
from jaxsde._storage import fit_file
from jaxsde._support.errors import InputError, NumericalError
from jaxsde._support.files import FolderInUse, atomic, exclusive, remove_leftovers

RESULT_FILES = ("fit.nc", "drift.csv", "report.html", "summary.json")
_FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet runs a cell that starts with one of these


def result_paths(out: Path) -> list[Path]:
    """Return the paths of a result's files in the folder `out`."""
    return [out / name for name in RESULT_FILES]


def require_writable(paths: Iterable[Path], force: bool) -> None:
    """Check that a file could be written at each path, before any long work is done.

    Raises:
        InputError: If a file or a folder is in the way, or the file exists and `force` is false.
    """
    for path in paths:
        nearest_parent = next(parent for parent in path.absolute().parents if parent.exists())
        if path.is_dir() or not nearest_parent.is_dir():
            obstacle = path if path.is_dir() else nearest_parent
            raise InputError(f"Cannot write {path}: {obstacle} is in the way. Choose another --out.")
        if path.exists() and not force:
            raise InputError(f"{path} already exists. Add --force to replace it, or choose another --out.")


@contextmanager
def checkpoint_folder(out: Path, *, force: bool, resume: bool) -> Iterator[Path]:
    """Give the `with` block the folder in `out` where its run is to be saved.

    With `force`, an older run is set aside. It is deleted once the block has succeeded, and comes back if the new run
    fails numerically, or is refused before it has saved its chains.

    Raises:
        InputError: If `out` holds a result or a run that may be neither resumed nor replaced, or is in use.
    """
    folder = out / "checkpoint"
    set_aside = out / "checkpoint.replaced"
    if folder.is_dir():
        # Taking the lock fails if a run is live, which would otherwise be taken for an unfinished one and set aside.
        with exclusive(folder):
            pass

    has_older_run = (folder / "plan.npz").exists()  # the first file that a run saves
    is_resuming = resume and has_older_run
    require_writable(result_paths(out), force or is_resuming)
    if has_older_run and not is_resuming:
        if not force:
            raise InputError(
                f"{out} holds an unfinished run. Add --resume to go on with it, or --force to start again."
            )
        shutil.rmtree(set_aside, ignore_errors=True)
        folder.rename(set_aside)

    try:
        yield folder
    except FolderInUse:  # the folder is now another run's, so it must not be touched
        raise
    except (InputError, NumericalError) as error:
        # state.npz exists once the chains have been saved. After a numerical failure, resuming would only fail again.
        has_usable_draws = isinstance(error, InputError) and (folder / "state.npz").exists()
        if not is_resuming and not has_usable_draws:
            _discard_run(folder, set_aside)
        raise
    shutil.rmtree(set_aside, ignore_errors=True)


def _discard_run(folder: Path, set_aside: Path) -> None:
    """Delete the run that is saved in `folder`, and put back the older one from `set_aside`, if there is one."""
    for file in list(folder.glob("*.npz")):
        file.unlink()
    if set_aside.exists():
        shutil.rmtree(folder, ignore_errors=True)
        set_aside.rename(folder)


def write_csv(path: Path, header: list[str], rows: np.ndarray) -> None:
    """Write a table of numbers. A name that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe_header = [f"'{name}" if name.lstrip().startswith(_FORMULA_STARTS) else name for name in header]
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerow(safe_header)
        np.savetxt(file, rows, fmt="%.12g", delimiter=",")


def _drift_table(fit: BaseFit) -> tuple[list[str], np.ndarray]:
    """Return the header and the rows of `drift.csv`: a grid of states, the drift, any band, and the diagonal of σσᵀ."""
    estimate = estimate_of(fit)
    grid = estimate.grid()
    quantities = {"drift": fit.drift(grid)}
    if isinstance(fit, Fit):
        quantities["drift_lower"], quantities["drift_upper"] = fit.drift_interval(grid)
    quantities["diffusion"] = np.einsum("kjj->kj", fit.diffusion(grid))
    value_names = [f"{quantity}_{column}" for quantity in quantities for column in fit.names]
    return [*estimate.domain.names, *value_names], np.hstack([grid, *quantities.values()])


def write_results(fit: BaseFit, out: Path, report_html: str, summary_text: str) -> None:
    """Write a result's files in `out`. All are complete on the disk before any takes the place of an older one.

    Args:
        fit: The fit, for `fit.nc` and `drift.csv`.
        out: The folder.
        report_html: The text of `report.html`.
        summary_text: The text of `summary.json`.
    """
    out.mkdir(parents=True, exist_ok=True)
    for name in RESULT_FILES:
        remove_leftovers(out, name)
    with ExitStack() as stack:

        def scratch_for(name: str) -> Path:
            """Return the scratch file that will become `name`. Each is begun in turn, so an error names its file."""
            return stack.enter_context(atomic(out / name))

        scratch_for("fit.nc").write_bytes(fit_file.to_bytes(estimate_of(fit)))
        write_csv(scratch_for("drift.csv"), *_drift_table(fit))
        scratch_for("report.html").write_text(report_html, encoding="utf-8")
        scratch_for("summary.json").write_text(summary_text, encoding="utf-8")
