"""Refusing what cannot fit, before any time is spent on it."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from jaxsde._support.errors import InputError

_ROOT = Path("/")
# For cgroup versions 2 and 1: the mount, the limit, the usage, and the part of the usage that is only file cache.
_UNIFIED = ("sys/fs/cgroup", "memory.max", "memory.current", ("inactive_file", "active_file"))
_LEGACY = (
    "sys/fs/cgroup/memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_inactive_file", "total_active_file"),
)


def _room_in(folder: Path, limit: str, usage: str, cache: tuple[str, ...]) -> int:
    room = int((folder / limit).read_text())
    with suppress(OSError, ValueError):
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        room -= max(0, int((folder / usage).read_text()) - sum(int(counts.get(name, 0)) for name in cache))
    return room


def _cgroup_room() -> Iterator[int]:
    """Under each cgroup that holds this process. A batch job's limit is often on an ancestor of its own."""
    entries = ["0::/", "0:memory:/"]  # a container may see its own cgroup as the root
    with suppress(OSError):
        entries += (_ROOT / "proc/self/cgroup").read_text().splitlines()
    for entry in entries:
        _, controllers, place = entry.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, usage, cache = _LEGACY if controllers else _UNIFIED
        own = Path(place.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield _room_in(_ROOT / mount / folder, limit, usage, cache)


def _slurm_room() -> Iterator[int]:
    """Some clusters enforce a job's share by polling, with no cgroup."""
    with suppress(KeyError, ValueError):
        megabytes = int(
            os.environ.get("SLURM_MEM_PER_NODE")
            or int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"])
        )
        if megabytes:  # 0 grants the whole node
            yield megabytes * 2**20 - psutil.Process().memory_info().rss


def available() -> int:
    return max(0, min([psutil.virtual_memory().available, *_cgroup_room(), *_slurm_room()]))


def require(size: float, what: str, remedy: str) -> None:
    if size > (free := available()):
        raise InputError(
            f"{what} would need {size / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} GiB is free. {remedy}"
        )
