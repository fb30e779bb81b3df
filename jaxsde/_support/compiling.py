"""`jit`, with the options that suit loops of many small operations, and a cache of what it compiles."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import jax


@cache
def tuned_jit(
    function: Callable[..., Any],
    platform: str,
    brief: bool,
    static_argnums: int | None = None,
    donated: int | None = None,
) -> Any:
    """`brief` is for programs whose compilation is much of their run."""
    # Wide vectors, and no threads inside an operation, since our own threads already fill the cores.
    wanted: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_multi_thread_eigen": False,
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        "xla_cpu_copy_insertion_use_region_analysis": True,
    }
    if brief:
        wanted["xla_cpu_use_fusion_emitters"] = False
    options = {name: value for name, value in wanted.items() if platform == "cpu" and _is_option(name, value)}
    return jax.jit(function, static_argnums=static_argnums, donate_argnums=donated, compiler_options=options or None)


@cache
def _is_option(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:  # XLA retires options from time to time, and these only buy speed
        return False
    return True


def use_compilation_cache() -> None:
    """Compiled code is kept between runs, unless the user has chosen a place for it, or turned JAX's cache off."""
    import platformdirs
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    if (
        jax.config.values["jax_compilation_cache_dir"] is not None
        or not jax.config.values["jax_enable_compilation_cache"]
    ):
        return
    with suppress(OSError):
        folder = platformdirs.user_cache_dir("jaxsde", ensure_exists=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", folder)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
            reset_cache()  # JAX looks for a cache only once, and the caller may have compiled something already
