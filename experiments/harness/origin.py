"""Say which code and which machine a result comes from.

A study's *measured code* is the package, the configs, the study's module, and the modules beside it that it imports.
The docs are no part of it, so writing or committing a table leaves every result valid. Its *fingerprint* is a hash of
the names and contents of those files as they are on the disk, committed or not.
"""

import ast
import hashlib
import os
import platform
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from experiments.harness.study import StudyError

ALWAYS_MEASURED = ("jaxsde", "configs")
HASH_DIGITS = 12  # short enough to print, and too many for two versions of the code to agree by chance


class Origin(NamedTuple):
    """The code and the machine that a table came from.

    Attributes:
        commit: The last commit that changed the measured code.
        uncommitted: The fingerprint of the measured code if it differed from that commit, and otherwise None.
        hardware: The processor, memory and accelerator, with the versions of Python and JAX.
    """

    commit: str
    uncommitted: str | None
    hardware: str


def short_hash(content):
    """Return the first hexadecimal digits of the SHA-256 hash of some bytes."""
    return hashlib.sha256(content).hexdigest()[:HASH_DIGITS]


def git(root, *arguments):
    """Return what a git command prints in the folder `root`, or raise `StudyError` if it fails."""
    command = ["git", "--no-optional-locks", *arguments]
    try:
        return subprocess.run(command, cwd=root, check=True, capture_output=True, encoding="utf-8").stdout
    except FileNotFoundError:
        raise StudyError("A table is stamped with its commit, which needs git. Install git.") from None
    except subprocess.CalledProcessError as error:
        raise StudyError(f"git failed ({error.stderr.strip()}). Run the studies in a full clone.") from None


def imported_names(file):
    """Yield every dotted name that a Python file imports. `from a import b` gives both `a` and `a.b`."""
    try:
        tree = ast.parse(file.read_bytes(), str(file))
    except SyntaxError as error:
        raise StudyError(f"Python cannot read {file}: {error.msg}. Correct line {error.lineno}.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def measured_paths(root, study):
    """Return the folders and files of a study's measured code, relative to `root`."""
    package = study.module.split(".")[0]
    files = set()
    modules_to_read = [study.module]
    while modules_to_read:
        file = modules_to_read.pop().replace(".", "/") + ".py"
        if file in files or not (root / file).is_file():
            continue
        files.add(file)
        modules_to_read += [name for name in imported_names(root / file) if name.startswith(f"{package}.")]
    return [*ALWAYS_MEASURED, *sorted(files)]


def fingerprint(root, paths):
    """Return a hash of the names and contents of the files under `paths`, leaving out those that git ignores."""
    listing = git(root, "ls-files", "-z", "--cached", "--others", "--exclude-standard", "--", *paths)
    names = sorted({name for name in listing.split("\0") if (root / name).is_file()})
    file_hashes = [f"{name} {short_hash((root / name).read_bytes())}" for name in names]
    return short_hash("\n".join(file_hashes).encode())


def differs_from_commit(root, paths, commit):
    """Return whether the files under `paths`, new ones included, differ from those of a commit."""
    if git(root, "diff", "--name-only", commit, "--", *paths):
        return True
    return bool(git(root, "ls-files", "--others", "--exclude-standard", "--", *paths))


def current_origin(root, paths, hardware):
    """Return the origin of a result that is measured now.

    Its commit is the last to change `paths`, and not HEAD, so that committing the docs does not change their stamps.
    """
    commit = git(root, "log", "-1", "--format=%h", "--", *paths).strip()
    if not commit:
        raise StudyError("None of the measured code is in a commit. Commit it.")
    uncommitted = fingerprint(root, paths) if differs_from_commit(root, paths, commit) else None
    return Origin(commit, uncommitted, hardware)


def has_changed_since(root, paths, origin):
    """Return whether the measured code differs from that of `origin`; `StudyError` if the clone lacks its commit."""
    if origin.uncommitted:
        return fingerprint(root, paths) != origin.uncommitted
    return differs_from_commit(root, paths, origin.commit)


def processor_name():
    """Return the processor's model, as the operating system names it."""
    cpu_info = Path("/proc/cpuinfo")
    if cpu_info.exists():
        match = re.search(r"model name\s*: (.*)", cpu_info.read_text())
        if match:
            return match[1]
    return platform.processor() or platform.machine()


def describe_hardware():
    """Return one line on the processor, cores, memory and accelerator, with the versions of Python and JAX."""
    import jax
    import psutil

    from jaxsde._support.threads import cores

    devices = jax.devices()
    accelerator = "no GPU" if devices[0].platform == "cpu" else f"{len(devices)} × {devices[0].device_kind}"
    core_count = f"{os.cpu_count()} cores"
    if cores() < os.cpu_count():
        core_count = f"{cores()} of {core_count}"
    memory = f"{psutil.virtual_memory().total / 2**30:.0f} GiB"
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    return f"{processor_name()}, {core_count}, {memory}, {accelerator}; {versions}"


def describe_hardware_in_new_process(root):
    """Return `describe_hardware()` from another process, since a process that asks JAX for a GPU then holds it."""
    program = f"from {__name__} import describe_hardware; print(describe_hardware())"
    command = [sys.executable, "-X", "utf8", "-c", program]
    process = subprocess.run(command, cwd=root, stdout=subprocess.PIPE, encoding="utf-8")
    if process.returncode:
        raise StudyError("JAX could not describe the hardware; its error is above. Check `pip install -e .`.")
    return process.stdout.splitlines()[-1]
