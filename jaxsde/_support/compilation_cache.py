"""Keeping compiled programs on disk between runs, in JAX's own persistent cache.

JAX writes each entry as one compressed file, and not atomically. It never replaces an entry that a kill cut short, but
warns about it in every later run; and it sets no limit on the folder's size. This module sees to both.
"""

import json
import os
import zlib
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxsde._support.errors import InputError
from jaxsde._support.files import atomic

MAX_BYTES = 512 * 2**20  # of jaxsde's own folder: room for the programs of some hundreds of different fits
_MIN_COMPILE_TIME = "jax_persistent_cache_min_compile_time_secs"
_JAX_MIN_COMPILE_SECONDS = 1.0  # JAX's default
_MIN_COMPILE_SECONDS = 0.3  # a fit has many programs that each take under a second, and they add up
_VERIFIED_LIST = ".jaxsde-verified.json"  # the entries that were seen to be whole, so that each is read only once
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def use_compilation_cache() -> None:
    """Turn the cache on in the user's cache folder, unless the caller has chosen another or turned it off, and tidy it.

    A folder that the caller chose loses its damaged entries and nothing else.
    """
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    with suppress(OSError):  # the cache only saves time, so a folder that cannot be used is no error
        default_folder = _default_folder()
        if jax.config.values["jax_compilation_cache_dir"] is None:
            _turn_on(default_folder)
        cache_folder = jax.config.values["jax_compilation_cache_dir"]
        if not cache_folder or not os.access(cache_folder, os.W_OK):
            return
        if Path(cache_folder) == default_folder and not _jax_limits_the_size():
            remove_least_recently_used(default_folder, MAX_BYTES)
        remove_damaged_entries(Path(cache_folder))


def _jax_limits_the_size() -> bool:
    """Return whether the caller has asked JAX itself to limit the size of the cache."""
    return jax.config.values["jax_compilation_cache_max_size"] != -1


def _default_folder() -> Path:
    """Return the folder that is used when the caller has chosen none."""
    folder = Path(platformdirs.user_cache_dir("jaxsde"))
    # Under its own limit, JAX fails in a folder that holds entries written without one.
    return folder / "limited" if _jax_limits_the_size() else folder


def _turn_on(folder: Path) -> None:
    """Point JAX's cache at the folder if it can be written, and keep every setting that the caller has changed."""
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    is_default = jax.config.values[_MIN_COMPILE_TIME] == _JAX_MIN_COMPILE_SECONDS
    if is_default and _MIN_COMPILE_TIME.upper() not in os.environ:
        jax.config.update(_MIN_COMPILE_TIME, _MIN_COMPILE_SECONDS)
    reset_cache()  # JAX looks for a cache only once, and the caller may have compiled something already


def _entries(folder: Path) -> dict[Path, os.stat_result]:
    """Return the size and times of each entry of the cache."""
    entries = {}
    for file in folder.glob("*-cache"):
        with suppress(FileNotFoundError):  # another process is tidying too
            if file.is_file():
                entries[file] = file.stat()
    return entries


def _is_cut_short(content: bytes) -> bool:
    """Return whether an entry is the beginning of a compressed stream that cannot be decompressed.

    JAX compresses with Zstandard where Python has it, and otherwise with zlib. Anything else is not ours to judge.
    """
    if len(content) < len(_ZSTD_MAGIC):
        return True
    if content.startswith(b"\x78"):
        try:
            zlib.decompress(content)
        except zlib.error:
            return True
    elif content.startswith(_ZSTD_MAGIC):
        for name in ("compression.zstd", "zstandard"):
            with suppress(ImportError):
                zstd = import_module(name)
                try:
                    zstd.decompress(content)
                except zstd.ZstdError:
                    return True
                break
    return False


def remove_damaged_entries(folder: Path) -> None:
    """Delete the entries that were cut short, so that JAX compiles and writes them anew.

    An entry that another process is still writing may go too, which costs no more than compiling it again.
    """
    verified_before = set()
    with suppress(OSError, ValueError, TypeError):
        verified_before = set(json.loads((folder / _VERIFIED_LIST).read_text()))
    verified = set()
    for file, status in _entries(folder).items():
        identity = f"{file.name} {status.st_size} {status.st_mtime_ns}"
        with suppress(FileNotFoundError):
            if identity not in verified_before and _is_cut_short(file.read_bytes()):
                file.unlink()
            else:
                verified.add(identity)
    if verified != verified_before:
        with suppress(InputError), atomic(folder / _VERIFIED_LIST) as scratch:
            scratch.write_text(json.dumps(sorted(verified)))


def remove_least_recently_used(folder: Path, max_bytes: int) -> None:
    """Delete the entries that have gone longest without being read or written, until the rest fit in `max_bytes`."""
    entries = _entries(folder)
    total_bytes = sum(status.st_size for status in entries.values())
    for file in sorted(entries, key=lambda file: max(entries[file].st_atime, entries[file].st_mtime)):
        if total_bytes <= max_bytes:
            break
        file.unlink(missing_ok=True)
        total_bytes -= entries[file].st_size
