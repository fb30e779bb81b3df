"""This module chooses between code written for a CPU and code written for an accelerator (a GPU or a TPU).

They differ because, on an accelerator, a loop whose length is not known at compilation must wait on every turn while
its stopping condition is copied to the CPU.
"""

from collections.abc import Callable
from typing import Any

from jax import lax

AS_ACCELERATOR = False  # tests set this, to run the accelerator's code on a CPU


def is_accelerator(device: Any) -> bool:
    """Return whether a JAX device is to run the code written for accelerators."""
    return AS_ACCELERATOR or device.platform != "cpu"


def by_platform(*operands: Any, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Any:
    """Return `cpu(*operands)` on a CPU, and `accelerator(*operands)` on any other device.

    The choice is made when the program is lowered, so it also holds under a caller's own `jit`.
    """
    if AS_ACCELERATOR:
        return accelerator(*operands)
    return lax.platform_dependent(*operands, cpu=cpu, default=accelerator)
