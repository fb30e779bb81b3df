"""`jax.jit`, with the compiler options that suit long loops of many small operations on a CPU."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

# Wide vectors, and no threads inside an operation, since our own threads already fill the cores. An
# optimisation barrier is left in place, since it is there to keep an operand from being computed anew for each use.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_copy_insertion_use_region_analysis": True,
}


@cache
def tuned_jit(
    function: Callable[..., Any],
    platform: str,
    compile_quickly: bool,
    static_argnums: int | None = None,
    donated: int | None = None,
    small_reductions: bool = False,
) -> Any:
    """Return `function` under `jax.jit`. The same arguments give the same object, so nothing is compiled twice.

    Args:
        function: The function to compile.
        platform: Where it will run, such as "cpu". Only a CPU gets options of its own.
        compile_quickly: Whether to accept slower code for a quicker compilation, as where compiling is much of a run.
        static_argnums: The position of an argument that is a constant of the program.
        donated: The position of an argument whose memory the result may reuse.
        small_reductions: Whether its sums are all small, so that XLA's own loops are quicker than calls to a library.
    """
    cpu_options = dict(CPU_OPTIONS)
    if compile_quickly:
        cpu_options["xla_cpu_use_fusion_emitters"] = False
    if small_reductions:
        cpu_options["xla_cpu_experimental_ynn_fusion_type"] = ""
    options = {name: value for name, value in cpu_options.items() if platform == "cpu" and _is_option(name, value)}
    return jax.jit(function, static_argnums=static_argnums, donate_argnums=donated, compiler_options=options or None)


@cache
def _is_option(name: str, value: Any) -> bool:
    """Return whether the installed XLA accepts this compiler option."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:  # XLA retires options from time to time, and these only buy speed
        return False
    return True
