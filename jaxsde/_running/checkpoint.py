"""A folder from which a killed run goes on with the same draws.

`plan.npz` is written once, each `draws-*.npz` once, and `state.npz` last, each atomically. The state names the draws
that belong to it, so a kill at any moment leaves the previous checkpoint whole, and a write does not grow with the run.
"""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsde._data.series import Series
from jaxsde._errors import InputError
from jaxsde._files import FolderInUse, PathLike, atomic, exclusive, remove_leftovers
from jaxsde._model import Model
from jaxsde._running import archive
from jaxsde._running.fingerprint import changed_function, function_values
from jaxsde._running.plan import Draws, Plan

_DAMAGE = (OSError, ValueError, KeyError, EOFError, TypeError, RuntimeError, zipfile.BadZipFile, zlib.error)


class Position(NamedTuple):
    states: dict[str, Any]
    sweeps: int
    draws: int


def _meet() -> None:
    """Wait for the other processes, if there are any."""
    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import sync_global_devices

        sync_global_devices("jaxsde checkpoint")


class Checkpoint(ExitStack):
    """From its first read or write to the end of its `with` block, no other run may use the folder."""

    def __init__(self, folder: PathLike, series: Series, model: Model, settings: dict[str, Any]) -> None:
        super().__init__()
        self.folder = Path(folder)
        self._functions = archive.user_functions(model)
        self._identity: dict[str, Any] = {
            "data": archive.digest(repr(series.names), {"v": series.values, "s": series.steps, "p": series.periods}),
            "model": model,
            "functions": function_values(model, series),
            "settings": settings,
        }
        self._ends: list[int] = []  # the number of draws after each file
        # Every process must look after the last run's final write, and before this run's first.
        _meet()
        self.found = self._holds_run()
        _meet()

    def _holds_run(self) -> bool:
        return (self.folder / "plan.npz").exists() or (self.folder / "state.npz").exists()

    def _claim(self) -> None:
        if not jax.process_index():
            self.enter_context(exclusive(self.folder))

    def _write(self, name: str, tree: Any) -> None:
        if jax.process_index():
            return
        text, arrays = archive.encode(tree)
        with atomic(self.folder / name) as scratch:
            self.folder.mkdir(parents=True, exist_ok=True)
            with open(scratch, "wb") as file:
                header = {"version": np.array(archive.FORMAT_VERSION), "tree": np.array(text)}
                np.savez(file, **header, **arrays)  # type: ignore[arg-type]

    def _read(self, name: str) -> Any:
        try:
            with open(self.folder / name, "rb") as file, np.load(file, allow_pickle=False) as stored:
                archive.require_readable(int(stored["version"]), f"The checkpoint {self.folder}")
                return archive.decode(str(stored["tree"]), stored, self._functions)
        except InputError:
            raise
        except _DAMAGE as error:
            raise self._damaged(f"{name} cannot be read ({error})") from error

    def _damaged(self, fault: str) -> InputError:
        return InputError(
            f"The checkpoint {self.folder} is damaged: {fault}. Nothing was changed. Restore it from a copy, or remove "
            "the folder to start again."
        )

    def begin(self, plan: Plan) -> None:
        self._claim()
        if not jax.process_index() and self._holds_run():
            raise FolderInUse(f"Another run has just begun in {self.folder}. Resume that one, or use another folder.")
        self._write("plan.npz", {"identity": self._identity, "plan": plan})

    def stored_plan(self) -> Plan:
        """The plan of the stored run, if that is this run."""
        self._claim()
        stored = self._read("plan.npz")
        before, now = stored["identity"], self._identity
        if before["data"] != now["data"]:
            self._refuse("other data (values, times, columns or stride)")
        if archive.encode(before["model"])[0] != archive.encode(now["model"])[0]:
            self._refuse("another model")
        if role := changed_function(before["functions"], now["functions"]):
            self._refuse(f"another model: its {role} differs")
        for name, value in now["settings"].items():
            if before["settings"][name] != value:
                self._refuse(f"another {name} ({before['settings'][name]}, not {value})")
        if not jax.process_index():
            remove_leftovers(self.folder)
        return stored["plan"]

    def _refuse(self, difference: str) -> None:
        raise InputError(
            f"The checkpoint {self.folder} was made with {difference}. Resume with what it was made with, or use "
            "another folder."
        )

    def stored_position(self) -> Position | None:
        if not (self.folder / "state.npz").exists():
            return None
        stored = self._read("state.npz")
        self._ends = list(stored["ends"])
        return Position(stored["states"], stored["sweeps"], self._ends[-1] if self._ends else 0)

    def stored_draws(self) -> Iterator[tuple[int, Draws]]:
        for first, end in pairwise([0, *self._ends]):
            draws = self._read(name := f"draws-{first:012d}.npz")
            if jax.tree.leaves(draws)[0].shape[1] < end - first:
                raise self._damaged(f"{name} holds fewer draws than state.npz counts")
            yield first, draws

    def save(self, position: Position, draws: Draws) -> None:
        first, ends = self._ends[-1] if self._ends else 0, self._ends
        if position.draws > first:
            self._write(f"draws-{first:012d}.npz", jax.tree.map(lambda kept: kept[:, first : position.draws], draws))
            ends = [*ends, position.draws]
        self._write("state.npz", {"states": position.states, "sweeps": position.sweeps, "ends": ends})
        self._ends = ends
