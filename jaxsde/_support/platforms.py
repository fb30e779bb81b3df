"""Code that is written one way for a CPU, and another for an accelerator.

There, a loop whose length is not static copies its predicate to the host and waits, on every turn.
"""

from collections.abc import Callable
from typing import Any

from jax import lax

AS_ACCELERATOR = False  # tests set this, to prove the accelerator's path on a CPU


def is_accelerator(device: Any) -> bool:
    return AS_ACCELERATOR or device.platform != "cpu"


def by_platform(*operands: Any, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Any:
    """The choice is made when the program is lowered, so it also holds under a caller's own `jit`."""
    if AS_ACCELERATOR:
        return accelerator(*operands)
    return lax.platform_dependent(*operands, cpu=cpu, default=accelerator)
