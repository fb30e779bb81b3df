"""The cache of compiled programs keeps the caller's settings, keeps to its size, and mends what a kill left."""

import os
import warnings

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxsde._support import compilation_cache
from jaxsde._support.compilation_cache import use_compilation_cache

FOLDER = "jax_compilation_cache_dir"
MIN_TIME = "jax_persistent_cache_min_compile_time_secs"
JAX_DEFAULTS = {FOLDER: None, MIN_TIME: 1.0, "jax_enable_compilation_cache": True}


@pytest.fixture
def default_folder(tmp_path, monkeypatch):
    """Set JAX as it is in a new process, and return the folder that stands for the user's cache."""
    settings = {name: jax.config.values[name] for name in JAX_DEFAULTS}
    for name, value in JAX_DEFAULTS.items():
        monkeypatch.delenv(name.upper(), raising=False)
        jax.config.update(name, value)
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda name: str(tmp_path / name))
    yield tmp_path / "jaxsde"
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()


def compile_anew():
    """Compile and run a program that is new to this process's memory, but the same on the disk at every call."""
    return jax.jit(lambda x: 3 * x + 1)(np.float32(2))


def test_it_is_turned_on_in_the_users_folder(default_folder):
    use_compilation_cache()
    assert jax.config.values[FOLDER] == str(default_folder) and jax.config.values[MIN_TIME] < 1


def test_it_stays_off_if_the_caller_turned_it_off(default_folder):
    jax.config.update("jax_enable_compilation_cache", False)
    use_compilation_cache()
    assert jax.config.values[FOLDER] is None and not default_folder.exists()


@pytest.mark.parametrize("seconds", [0.0, 5.0])
def test_the_callers_least_compile_time_is_kept(default_folder, seconds):
    jax.config.update(MIN_TIME, seconds)
    use_compilation_cache()
    assert jax.config.values[MIN_TIME] == seconds


def test_jaxs_own_default_is_kept_if_the_environment_names_it(default_folder, monkeypatch):
    monkeypatch.setenv(MIN_TIME.upper(), "1")
    use_compilation_cache()
    assert jax.config.values[MIN_TIME] == 1


@pytest.mark.parametrize(("is_chosen", "left"), [(False, ["2-cache", "3-cache"]), (True, None)])
def test_only_the_default_folder_loses_its_oldest_entries(default_folder, tmp_path, monkeypatch, is_chosen, left):
    folder = tmp_path / "chosen" if is_chosen else default_folder
    folder.mkdir()
    if is_chosen:
        jax.config.update(FOLDER, str(folder))
    names = [f"{day}-cache" for day in range(4)]
    for day, name in enumerate([*names, "notes.txt"]):
        (folder / name).write_bytes(b"entry" * 20)
        os.utime(folder / name, (86_400 * day, 86_400 * day))
    monkeypatch.setattr(compilation_cache, "MAX_BYTES", 250)
    use_compilation_cache()
    assert sorted(file.name for file in folder.glob("*-cache")) == (left or names)
    assert (folder / "notes.txt").exists()


@pytest.mark.parametrize("share_written", [0, 0.5])
def test_an_entry_that_was_cut_short_is_written_again(default_folder, share_written):
    jax.config.update(MIN_TIME, 0.0)
    use_compilation_cache()
    compile_anew()
    (entry,) = default_folder.glob("*-cache")
    use_compilation_cache()
    content = entry.read_bytes()
    entry.write_bytes(content[: int(share_written * len(content))])
    with pytest.warns(UserWarning, match="Error reading persistent compilation cache"):
        compile_anew()

    use_compilation_cache()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert compile_anew() == 7 and compile_anew() == 7
    assert entry.stat().st_size > 0.9 * len(content)
