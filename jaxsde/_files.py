"""Writing a file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxsde._errors import InputError

PathLike = str | os.PathLike[str]


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yields a scratch path, which takes the place of `path` only once it is complete and on the disk."""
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
