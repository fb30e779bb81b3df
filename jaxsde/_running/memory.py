"""Refusing what cannot fit, before any time is spent on it."""

from contextlib import suppress
from pathlib import Path

import psutil

from jaxsde._errors import InputError


def available() -> int:
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # a container or a batch job may have less than the machine
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def require(size: float, what: str, remedy: str) -> None:
    if size > (free := available()):
        raise InputError(
            f"{what} would need {size / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} GiB is free. {remedy}"
        )
