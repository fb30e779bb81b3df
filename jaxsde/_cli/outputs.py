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

RESULTS = ("fit.nc", "drift.csv", "report.html", "summary.json")


def require_free(paths: Iterable[Path], force: bool) -> None:
    for path in paths:
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or path.is_dir():
            raise InputError(
                f"Cannot write {path}: {path if path.is_dir() else folder} is in the way. Choose another --out."
            )
        if path.exists() and not force:
            raise InputError(f"{path} already exists. Add --force to replace it, or choose another --out.")


@contextmanager
def checkpoint_folder(out: Path, *, force: bool, resume: bool) -> Iterator[Path]:
    """Where this run is saved. With `force` an older run is set aside, and comes back if this one is refused."""
    folder, aside = out / "checkpoint", out / "checkpoint.replaced"
    if folder.is_dir():
        with exclusive(folder):  # before a live run is taken for an unfinished one, and set aside
            pass
    continuing = resume and (folder / "plan.npz").exists()
    require_free([out / name for name in RESULTS], force or continuing)
    if not continuing and (folder / "plan.npz").exists():
        if not force:
            raise InputError(
                f"{out} holds an unfinished run. Add --resume to go on with it, or --force to start again."
            )
        shutil.rmtree(aside, ignore_errors=True)
        folder.rename(aside)
    try:
        yield folder
    except FolderInUse:
        raise
    except (InputError, NumericalError) as error:
        worth_keeping = continuing or isinstance(error, InputError) and (folder / "state.npz").exists()
        if not worth_keeping:
            for own in [*folder.glob("*.npz")]:
                own.unlink()
            if aside.exists():
                shutil.rmtree(folder, ignore_errors=True)
                aside.rename(folder)
        raise
    shutil.rmtree(aside, ignore_errors=True)


def write_csv(path: Path, header: list[str], rows: np.ndarray) -> None:
    """A spreadsheet would run a name that starts like a formula, so such a name gets a leading apostrophe."""
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerow(
            "'" * (name.lstrip()[:1] in tuple("=+-@")) + name for name in header
        )
        np.savetxt(file, rows, "%.12g", ",")


def _drift_table(fit: BaseFit) -> tuple[list[str], np.ndarray]:
    grid = estimate_of(fit).grid()
    columns = {"drift": fit.drift(grid)}
    if isinstance(fit, Fit):
        columns["drift_lower"], columns["drift_upper"] = fit.drift_interval(grid)
    columns["diffusion"] = np.einsum("kjj->kj", fit.diffusion(grid))
    header = [*estimate_of(fit).domain.names, *(f"{kind}_{name}" for kind in columns for name in fit.names)]
    return header, np.hstack([grid, *columns.values()])


def write_results(fit: BaseFit, out: Path, page: str, numbers: str) -> None:
    """All the files are complete on the disk before any takes the place of an older one."""
    out.mkdir(parents=True, exist_ok=True)
    for name in RESULTS:
        remove_leftovers(out, name)
    with ExitStack() as stack:
        scratch = (stack.enter_context(atomic(out / name)) for name in RESULTS)  # in turn, so an error names its file
        next(scratch).write_bytes(fit_file.to_bytes(estimate_of(fit)))
        write_csv(next(scratch), *_drift_table(fit))
        for text in (page, numbers):
            next(scratch).write_text(text, encoding="utf-8")
