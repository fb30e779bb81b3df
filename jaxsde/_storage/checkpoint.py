"""A folder from which a killed run goes on with the same draws.

`plan.npz` is written once, each `draws-*.npz` once, and `state.npz` last, each atomically. The state names the draws
that belong to it, so a kill at any moment leaves the previous checkpoint whole, and a write does not grow with the run.
"""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsde._data.series import Series, spans
from jaxsde._functions.fingerprint import changed_function, function_values, user_functions
from jaxsde._model.effects.choice import AUTO
from jaxsde._model.model import Model
from jaxsde._planning.plan import Plan
from jaxsde._running.chains import cast, draw_shapes
from jaxsde._running.sampling import Draws, Position
from jaxsde._storage import checkpoint_schema as schema
from jaxsde._storage import rules
from jaxsde._storage.checkpoint_schema import Beginning, Identity, Options, Progress
from jaxsde._storage.kinds import Kind, expect
from jaxsde._storage.migrations import format_version, require_readable
from jaxsde._storage.trees import DAMAGE, decode, digest, encode, require_backed
from jaxsde._support.errors import InputError
from jaxsde._support.files import FolderInUse, PathLike, atomic, exclusive, remove_leftovers


def _meet() -> None:
    """Wait for the other processes, if there are any."""
    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import sync_global_devices

        sync_global_devices("jaxsde checkpoint")


def _arrays(path: Path) -> dict[str, np.ndarray]:
    """Those of an npz file. NumPy would allocate whatever a header declares."""
    with zipfile.ZipFile(path) as archive:
        require_backed(sum(entry.file_size for entry in archive.infolist()), path)
        arrays = {}
        for entry in archive.infolist():
            with archive.open(entry) as member:
                expect(np.lib.format.read_magic(member) == (1, 0), "an array is not plain")
                shape, _, dtype = np.lib.format.read_array_header_1_0(member)
                size = member.tell() + math.prod(shape) * dtype.itemsize
                expect(size == entry.file_size, "an array is not of the size that it declares")
                member.seek(0)
                arrays[entry.filename.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays


class Checkpoint(ExitStack):
    """From its first read or write to the end of its `with` block, no other run may use the folder."""

    def __init__(self, folder: PathLike, series: Series, model: Model, options: Options) -> None:
        super().__init__()
        self.folder = Path(folder)
        self._functions = user_functions(model)
        data = digest(repr(series.names), {"v": series.values, "s": series.steps, "p": series.periods})
        beside = {"s": spans(series), "e": np.zeros(0) if series.errors is None else series.errors}
        extras = digest("", beside if series.inputs is None else beside | {"i": series.inputs})
        self._series, self._identity = series, Identity(data, model, function_values(model, series), options, extras)
        self._ends: tuple[int, ...] = ()  # the number of draws after each file
        self._plan: Plan
        # Every process must look after the last run's final write, and before this run's first.
        _meet()
        self.found = self._holds_run()
        _meet()

    def _holds_run(self) -> bool:
        return (self.folder / "plan.npz").exists() or (self.folder / "state.npz").exists()

    def _claim(self) -> None:
        if not jax.process_index():
            self.enter_context(exclusive(self.folder))

    def _write(self, name: str, kind: Kind, value: Any) -> None:
        if jax.process_index():
            return
        text, arrays = encode(kind, value)
        with atomic(self.folder / name) as scratch:
            self.folder.mkdir(parents=True, exist_ok=True)
            with open(scratch, "wb") as file:
                header = {"version": np.array(format_version()), "tree": np.array(text)}
                np.savez(file, **header, **arrays)  # type: ignore[arg-type]

    def _read(self, name: str, kind: Kind) -> Any:
        stored = _arrays(self.folder / name)
        require_readable(version := int(stored["version"]), f"The checkpoint {self.folder}")
        return decode(kind, str(stored["tree"]), version, stored, self._functions)

    @contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (*DAMAGE, zipfile.BadZipFile, zlib.error, SyntaxError, tokenize.TokenError) as error:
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
        self._plan = plan
        self._write("plan.npz", schema.PLAN_FILE, Beginning(self._identity, plan))

    def stored_plan(self) -> tuple[Plan, Model]:
        """The plan and the model of the stored run, if that is this run."""
        self._claim()
        with self._reading("plan.npz"):
            before, self._plan = self._read("plan.npz", schema.PLAN_FILE)
        now = self._identity
        if before.extras is None and now.model.effects == (AUTO,):  # the same call, from when it chose nothing
            now = now._replace(model=replace(now.model, effects=()))
        if before.data != now.data or before.extras not in (
            (None, now.extras) if self._series.inputs is None else (now.extras,)
        ):
            self._refuse("other data (values, times, error bars, inputs, columns or stride)")
        if encode(schema.MODEL, before.model)[0] != encode(schema.MODEL, now.model)[0]:
            self._refuse("another model")
        if role := changed_function(before.functions, now.functions):
            self._refuse(f"another model: its {role} differs")
        for name, stored, value in zip(Options._fields, before.settings, now.settings, strict=True):
            if stored != value:
                self._refuse(f"another {name} ({stored}, not {value})")
        with self._reading("plan.npz"):
            rules.serves(self._plan, self._series, now.model)
        if not jax.process_index():
            remove_leftovers(self.folder)
        return self._plan, now.model

    def _refuse(self, difference: str) -> None:
        raise InputError(
            f"The checkpoint {self.folder} was made with {difference}. Resume with what it was made with, or use "
            "another folder."
        )

    def stored_position(self) -> Position | None:
        if not (self.folder / "state.npz").exists():
            return None
        options = self._identity.settings
        with self._reading("state.npz"):
            states, sweeps, self._ends = self._read("state.npz", schema.STATE_FILE)
            position = Position(states, sweeps, self._ends[-1] if self._ends else 0)
            drawn = max(0, sweeps // (options.thin or self._plan.sweeps_a_draw) - options.warmup)
            expect(position.draws == drawn and all(np.diff(self._ends) > 0), "its draws do not match its sweeps")
            for job, state in zip(self._plan.jobs, states, strict=True):
                rules.like(state, cast(job.start, options.dtype), (options.chains,))
                rules.choices(job, state)
        return position

    def stored_draws(self) -> Iterator[tuple[int, Draws]]:
        options = self._identity.settings
        shapes = [draw_shapes(job, options.dtype) for job in self._plan.jobs] if self._ends else []
        for first, end in pairwise([0, *self._ends]):
            with self._reading(name := f"draws-{first:012d}.npz"):
                draws = self._read(name, schema.DRAWS_FILE)
                if (count := jax.tree.leaves(draws)[0].shape[1]) < end - first:
                    raise self._damaged(f"{name} holds fewer draws than state.npz counts")
                rules.like(draws, shapes, (options.chains, count))
                for job, own in zip(self._plan.jobs, draws, strict=True):
                    rules.choices(job, own)
            yield first, draws

    def save(self, position: Position, draws: Draws) -> None:
        first, ends = self._ends[-1] if self._ends else 0, self._ends
        if position.draws > first:
            new = jax.tree.map(lambda kept: kept[:, first : position.draws], draws)
            self._write(f"draws-{first:012d}.npz", schema.DRAWS_FILE, new)
            ends = (*ends, position.draws)
        self._write("state.npz", schema.STATE_FILE, Progress(position.states, position.sweeps, ends))
        self._ends = ends
