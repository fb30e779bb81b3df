"""`jit`, with the options that suit loops of many small operations."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax


@cache
def tuned_jit(function: Callable[..., Any], platform: str, brief: bool, static_argnums: int | None = None) -> Any:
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
    return jax.jit(function, static_argnums=static_argnums, compiler_options=options or None)


@cache
def _is_option(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:  # XLA retires options from time to time, and these only buy speed
        return False
    return True
