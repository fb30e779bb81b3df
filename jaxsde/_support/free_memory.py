"""This module refuses work that cannot fit in memory, before any time is spent on it.

The free memory is the least that the machine, a Linux control group (cgroup) and a Slurm job each leave to the process.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from jaxsde._support.errors import InputError

_ROOT = Path("/")  # of the file system; tests point it elsewhere


class _CgroupFiles(NamedTuple):
    """These names say where one version of cgroups reports on memory.

    Attributes:
        mount: The folder of the root cgroup.
        limit: The file, in each cgroup's folder, that holds its limit in bytes.
        usage: The file that holds the bytes in use.
        cache_keys: The entries of `memory.stat` that count the part of that usage which is only file cache.
    """

    mount: str
    limit: str
    usage: str
    cache_keys: tuple[str, ...]


_CGROUP_V2 = _CgroupFiles(
    mount="sys/fs/cgroup",
    limit="memory.max",
    usage="memory.current",
    cache_keys=("inactive_file", "active_file"),
)
_CGROUP_V1 = _CgroupFiles(
    mount="sys/fs/cgroup/memory",
    limit="memory.limit_in_bytes",
    usage="memory.usage_in_bytes",
    cache_keys=("total_inactive_file", "total_active_file"),
)


def _free_bytes_in_cgroup(folder: Path, files: _CgroupFiles) -> int:
    """Return a cgroup's limit less its usage apart from file cache, or the limit alone if the usage is unreadable."""
    free_bytes = int((folder / files.limit).read_text())
    with suppress(OSError, ValueError):
        statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        used_bytes = int((folder / files.usage).read_text())
        cache_bytes = sum(int(statistics.get(key, 0)) for key in files.cache_keys)
        free_bytes -= max(0, used_bytes - cache_bytes)
    return free_bytes


def _free_bytes_under_cgroups() -> Iterator[int]:
    """Yield the free bytes of each cgroup that holds this process and has a memory limit.

    Ancestors count too, since a batch job's limit is often on an ancestor of the process's cgroup.
    """
    memberships = ["0::/", "0:memory:/"]  # a container may see its own cgroup as the root
    with suppress(OSError):
        memberships += (_ROOT / "proc/self/cgroup").read_text().splitlines()
    for membership in memberships:
        _, controllers, cgroup_path = membership.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        files = _CGROUP_V1 if controllers else _CGROUP_V2  # version 2 names no controllers
        cgroup = Path(cgroup_path.lstrip("/"))
        for folder in (cgroup, *cgroup.parents):
            with suppress(OSError, ValueError):  # there is no such file, or the limit is "max"
                yield _free_bytes_in_cgroup(_ROOT / files.mount / folder, files)


def _free_bytes_under_slurm() -> Iterator[int]:
    """Yield what is left of a Slurm job's memory, or nothing if there is no such job or it has no limit.

    Some clusters enforce a job's share by polling, with no cgroup.
    """
    with suppress(KeyError, ValueError):
        if os.environ.get("SLURM_MEM_PER_NODE"):
            megabytes = int(os.environ["SLURM_MEM_PER_NODE"])
        else:
            megabytes = int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"])
        if megabytes:  # 0 grants the whole node
            yield megabytes * 2**20 - psutil.Process().memory_info().rss


def available() -> int:
    """Return the number of bytes that this process can still allocate."""
    free_bytes = [psutil.virtual_memory().available, *_free_bytes_under_cgroups(), *_free_bytes_under_slurm()]
    return max(0, min(free_bytes))


def require(size: float, subject: str, remedy: str) -> None:
    """Raise an `InputError` unless `size` bytes of memory are free.

    Args:
        size: The number of bytes needed.
        subject: What needs them, as the message's first words: "These paths".
        remedy: A sentence that says what to do instead.
    """
    free_bytes = available()
    if size > free_bytes:
        raise InputError(
            f"{subject} would need {size / 2**30:,.1f} GiB of memory, and {free_bytes / 2**30:,.1f} GiB is free. "
            f"{remedy}"
        )
