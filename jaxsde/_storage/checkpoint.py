"""A checkpoint is a folder from which a killed run goes on with the same draws.

`plan.npz` is written once, each `draws-*.npz` once, and `state.npz` last, each atomically. The state names the draws
that belong to it, so a kill at any moment leaves the previous checkpoint whole, and a write does not grow with the run.

When a run is spread over several processes, all of them read the folder, and only the first writes to it.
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
from jaxsde._storage.checkpoint_rules import check_indices, check_plan_suits_run, check_shapes
from jaxsde._storage.checkpoint_schema import (
    DRAWS_FILE,
    PLAN_FILE,
    STATE_FILE,
    ResumeOptions,
    RunIdentity,
    StoredPlan,
    StoredState,
)
from jaxsde._storage.kinds import Kind, expect
from jaxsde._storage.legacy import attach_to_run
from jaxsde._storage.migrations import format_version, require_readable
from jaxsde._storage.schema import MODEL
from jaxsde._storage.trees import DAMAGED_FILE_ERRORS, check_declared_size, decode, digest, encode
from jaxsde._support.errors import InputError
from jaxsde._support.files import FolderInUse, PathLike, atomic, exclusive, remove_leftovers

# The last two come from NumPy, which parses an array's header as Python.
_DAMAGED_NPZ_ERRORS = (*DAMAGED_FILE_ERRORS, zipfile.BadZipFile, zlib.error, SyntaxError, tokenize.TokenError)


def _is_first_process() -> bool:
    """Return whether this is the process that writes the checkpoint."""
    return jax.process_index() == 0


def _wait_for_other_processes() -> None:
    """Wait until every other process of the run, if there are any, has come to the same point."""
    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import sync_global_devices

        sync_global_devices("jaxsde checkpoint")


def _draws_file_name(first_draw: int) -> str:
    """Return the name of the file whose draws start at this index."""
    return f"draws-{first_draw:012d}.npz"


def _read_npz(path: Path) -> dict[str, np.ndarray]:
    """Return the arrays of an npz file, by name. Unlike `np.load`, this checks a declared size before allocating it."""
    with zipfile.ZipFile(path) as archive:
        check_declared_size(sum(entry.file_size for entry in archive.infolist()), path)
        arrays = {}
        for entry in archive.infolist():
            with archive.open(entry) as member:
                expect(np.lib.format.read_magic(member) == (1, 0), "an array is not plain")
                shape, _, dtype = np.lib.format.read_array_header_1_0(member)
                header_bytes = member.tell()
                declared_bytes = header_bytes + math.prod(shape) * dtype.itemsize
                expect(declared_bytes == entry.file_size, "an array is not of the size that it declares")
                member.seek(0)
                arrays[entry.filename.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays


def _identify_run(series: Series, model: Model, options: ResumeOptions) -> RunIdentity:
    """Return what a later run must match in order to resume this one."""
    # A digest takes its arrays in the order of their keys, so other keys could make stored checkpoints unrecognisable.
    data_digest = digest(repr(series.names), {"v": series.values, "s": series.steps, "p": series.periods})
    auxiliary_arrays = {"s": spans(series), "e": np.zeros(0) if series.errors is None else series.errors}
    if series.inputs is not None:
        auxiliary_arrays["i"] = series.inputs
    auxiliary_digest = digest("", auxiliary_arrays)
    return RunIdentity(data_digest, model, function_values(model, series), options, auxiliary_digest)


class Checkpoint(ExitStack):
    """This saves one run to a folder as it goes, or reads back the run that is stored there.

    Call `begin` for a new run or `stored_plan` for a stored one, before any other method. From then to the end of the
    checkpoint's `with` block, no other run may use the folder.

    Attributes:
        folder: The folder.
        has_stored_run: Whether the folder already held a run when this object was made.
    """

    def __init__(self, folder: PathLike, series: Series, model: Model, options: ResumeOptions) -> None:
        """Note what identifies the present run, and look whether the folder holds one. Nothing is written yet."""
        super().__init__()
        self.folder = Path(folder)
        self._series = series
        self._functions = user_functions(model)
        self._identity = _identify_run(series, model, options)
        self._file_ends: tuple[int, ...] = ()  # the number of draws so far, at the end of each file of draws
        self._plan: Plan
        # Every process must look after the last run's final write, and before this run's first.
        _wait_for_other_processes()
        self.has_stored_run = self._holds_run()
        _wait_for_other_processes()

    def begin(self, plan: Plan) -> None:
        """Lock the folder, and start a new run in it by writing its plan.

        Raises:
            FolderInUse: If another run has the folder, or has begun in it since this object was made.
        """
        self._lock_folder()
        if _is_first_process() and self._holds_run():
            raise FolderInUse(f"Another run has just begun in {self.folder}. Resume that one, or use another folder.")
        self._plan = plan
        self._write("plan.npz", PLAN_FILE, StoredPlan(self._identity, plan))

    def stored_plan(self) -> tuple[Plan, Model]:
        """Lock the folder, and return the plan and the model of the run that is stored there.

        Raises:
            InputError: If the plan is damaged, or was made with other data, another model or other options.
        """
        self._lock_folder()
        with self._reporting_damage("plan.npz"):
            stored_identity, self._plan = self._read("plan.npz", PLAN_FILE)

        identity = self._identity
        predates_effects = stored_identity.auxiliary_digest is None
        if predates_effects and identity.model.effects == (AUTO,):
            # This is the same call, made when the default model did not yet choose effects.
            identity = identity._replace(model=replace(identity.model, effects=()))
        self._require_same_run(stored_identity, identity)

        with self._reporting_damage("plan.npz"):
            check_plan_suits_run(self._plan, self._series, identity.model)
            self._plan = attach_to_run(self._plan, self._series)
        if _is_first_process():
            remove_leftovers(self.folder)
        return self._plan, identity.model

    def stored_position(self) -> Position | None:
        """Return the chains' states and the numbers of sweeps and draws at the last save, or None if there was none."""
        if not (self.folder / "state.npz").exists():
            return None
        options = self._identity.options
        with self._reporting_damage("state.npz"):
            states, num_sweeps, self._file_ends = self._read("state.npz", STATE_FILE)
            position = Position(states, num_sweeps, self._num_saved_draws())
            sweeps_per_draw = options.thin or self._plan.sweeps_a_draw
            expected_draws = max(0, num_sweeps // sweeps_per_draw - options.warmup)
            expect(
                position.draws == expected_draws and all(np.diff(self._file_ends) > 0),
                "its draws do not match its sweeps",
            )
            for job, state in zip(self._plan.jobs, states, strict=True):
                check_shapes(state, cast(job.start, options.dtype), (options.chains,))
                check_indices(job, state)
        return position

    def stored_draws(self) -> Iterator[tuple[int, Draws]]:
        """Yield the index of the first draw, and the draws, of each file that `stored_position` listed."""
        if not self._file_ends:
            return
        options = self._identity.options
        shapes = [draw_shapes(job, options.dtype) for job in self._plan.jobs]
        for first_draw, end_draw in pairwise([0, *self._file_ends]):
            name = _draws_file_name(first_draw)
            with self._reporting_damage(name):
                draws = self._read(name, DRAWS_FILE)
                num_draws = jax.tree.leaves(draws)[0].shape[1]
                if num_draws < end_draw - first_draw:
                    raise self._damage_error(f"{name} holds fewer draws than state.npz counts")
                check_shapes(draws, shapes, (options.chains, num_draws))
                for job, job_draws in zip(self._plan.jobs, draws, strict=True):
                    check_indices(job, job_draws)
            yield first_draw, draws

    def save(self, position: Position, draws: Draws) -> None:
        """Write the draws that are new since the last save, and then the chains' states.

        Args:
            position: The states, and the numbers of sweeps and draws so far.
            draws: All the run's draws, as (chain, draw, ...), filled up to `position.draws`.
        """
        first_new_draw = self._num_saved_draws()
        file_ends = self._file_ends
        if position.draws > first_new_draw:
            new_draws = jax.tree.map(lambda leaf: leaf[:, first_new_draw : position.draws], draws)
            self._write(_draws_file_name(first_new_draw), DRAWS_FILE, new_draws)
            file_ends = (*file_ends, position.draws)
        self._write("state.npz", STATE_FILE, StoredState(position.states, position.sweeps, file_ends))
        self._file_ends = file_ends

    def _num_saved_draws(self) -> int:
        """Return how many draws of each chain the folder holds."""
        return self._file_ends[-1] if self._file_ends else 0

    def _holds_run(self) -> bool:
        """Return whether the folder holds a run now."""
        return (self.folder / "plan.npz").exists() or (self.folder / "state.npz").exists()

    def _lock_folder(self) -> None:
        """Keep other runs out of the folder until this object's `with` block ends."""
        if _is_first_process():
            self.enter_context(exclusive(self.folder))

    def _write(self, name: str, kind: Kind, value: Any) -> None:
        """Write a value of this kind to the file `name`, atomically. On any process but the first, do nothing."""
        if not _is_first_process():
            return
        tree_text, arrays = encode(kind, value)
        with atomic(self.folder / name) as scratch:
            self.folder.mkdir(parents=True, exist_ok=True)
            with open(scratch, "wb") as file:
                header = {"version": np.array(format_version()), "tree": np.array(tree_text)}
                np.savez(file, **header, **arrays)  # type: ignore[arg-type]

    def _read(self, name: str, kind: Kind) -> Any:
        """Return the value in the file `name`, checked against `kind`. Call it inside `_reporting_damage`."""
        arrays = _read_npz(self.folder / name)
        version = int(arrays["version"])
        require_readable(version, f"The checkpoint {self.folder}")
        return decode(kind, str(arrays["tree"]), version, arrays, self._functions)

    @contextmanager
    def _reporting_damage(self, name: str) -> Iterator[None]:
        """Turn whatever a damaged file makes the block raise into an `InputError` that names the file."""
        try:
            yield
        except InputError:
            raise
        except _DAMAGED_NPZ_ERRORS as error:
            raise self._damage_error(f"{name} cannot be read ({error})") from error

    def _damage_error(self, fault: str) -> InputError:
        """Return the error that tells the user that the checkpoint has this fault."""
        return InputError(
            f"The checkpoint {self.folder} is damaged: {fault}. Nothing was changed. Restore it from a copy, or remove "
            "the folder to start again."
        )

    def _require_same_run(self, stored: RunIdentity, present: RunIdentity) -> None:
        """Raise an `InputError` that names the first difference between the stored run and the present one, if any."""
        if stored.auxiliary_digest is None:  # a run from before effects has no such digest, and cannot have had inputs
            has_same_auxiliary_data = self._series.inputs is None
        else:
            has_same_auxiliary_data = stored.auxiliary_digest == present.auxiliary_digest
        if stored.data_digest != present.data_digest or not has_same_auxiliary_data:
            raise self._mismatch_error("other data (values, times, error bars, inputs, columns or stride)")

        stored_model_text, _ = encode(MODEL, stored.model)
        present_model_text, _ = encode(MODEL, present.model)
        if stored_model_text != present_model_text:
            raise self._mismatch_error("another model")
        changed_role = changed_function(stored.function_values, present.function_values)
        if changed_role:
            raise self._mismatch_error(f"another model: its {changed_role} differs")

        for name, stored_value, value in zip(ResumeOptions._fields, stored.options, present.options, strict=True):
            if stored_value != value:
                raise self._mismatch_error(f"another {name} ({stored_value}, not {value})")

    def _mismatch_error(self, difference: str) -> InputError:
        """Return the error that tells the user how the stored run differs from the present one."""
        return InputError(
            f"The checkpoint {self.folder} was made with {difference}. Resume with what it was made with, or use "
            "another folder."
        )
