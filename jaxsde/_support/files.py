"""These helpers write a file completely or not at all, and keep a folder to one writer."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from jaxsde._support.errors import InputError

PathLike = str | os.PathLike[str]


class FolderInUse(InputError):
    """Another process is writing in the folder."""


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Create `folder` if need be, and lock it until the block or the process ends, however it ends.

    Nothing is locked on a system that has no file locks.

    Raises:
        FolderInUse: If another run holds the lock.
    """
    with ExitStack() as stack:
        with suppress(OSError):  # a folder that cannot be written gives its own error, at the first write
            folder.mkdir(parents=True, exist_ok=True)
            if sys.platform != "win32":
                import fcntl

                try:
                    lock_file = stack.enter_context(open(folder / ".lock", "a"))
                    fcntl.flock(lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise FolderInUse(
                        f"Another run is using {folder}. Wait for it or stop it, or use another folder."
                    ) from None
        yield


def _flush(path: Path) -> None:
    """Wait until the system has written a file, or a folder's entries, to the disk."""
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path to write to, which takes the place of `path` only once it is complete and on the disk.

    Raises:
        InputError: If the write fails. What was at `path` is then untouched.
    """
    target = Path(path)
    scratch = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        yield scratch
        _flush(scratch)
        os.replace(scratch, target)
        with suppress(OSError):  # not every system can flush a folder
            _flush(target.parent)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(
            f"Cannot write {target}: {reason}. What was there before is untouched. Check the folder and the free space."
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def remove_leftovers(folder: Path, name: str = "*") -> None:
    """Delete the scratch files that processes killed inside `atomic` left in `folder`.

    `name` is the name, or a pattern for the names, of the files that they were writing.
    """
    for scratch in folder.glob(f".{name}.*.partial"):
        scratch.unlink(missing_ok=True)
