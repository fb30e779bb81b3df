"""A sum over the chunks of a series, shared among cores, devices and processes."""

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsde._support.progress_bars import counted
from jaxsde._support.threads import in_order

Item = TypeVar("Item")
Total = TypeVar("Total")


def _add(total: Any, part: Any) -> Any:
    return jax.tree.map(operator.add, total, part)


def summed(function: Callable[[Item], Total], items: Iterable[Item]) -> Total:
    """Of trees of NumPy arrays. They are added in the order of the items, so the number of cores changes nothing."""
    devices = jax.local_devices()

    def placed(numbered: tuple[int, Item]) -> Total:
        with jax.default_device(devices[numbered[0] % len(devices)]):
            return function(numbered[1])

    return reduce(_add, in_order(placed, enumerate(items)))


def shared_sum(function: Callable[[Item], Total], items: Sequence[Item]) -> Total:
    """Each process takes its share of the items, and all get the same total."""
    count = jax.process_count() if len(items) >= jax.process_count() else 1
    own = items[jax.process_index() % count :: count]
    total = summed(function, counted(own, len(own)))
    if count == 1:
        return total
    from jax.experimental.multihost_utils import process_allgather

    with jax.enable_x64(True):
        return jax.tree.map(lambda parts: np.asarray(parts).sum(axis=0), process_allgather(total))
