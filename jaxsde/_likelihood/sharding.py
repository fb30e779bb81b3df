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


def _add(total: Any, term: Any) -> Any:
    """Return the sum of two pytrees, leaf by leaf."""
    return jax.tree.map(operator.add, total, term)


def summed(function: Callable[[Item], Total], items: Iterable[Item]) -> Total:
    """Return the sum of `function` over the items, computed on this process's threads and devices.

    The function returns a pytree of NumPy arrays. They are added in the order of the items, so the number of cores
    changes nothing.
    """
    devices = jax.local_devices()

    def call_on_device(numbered_item: tuple[int, Item]) -> Total:
        """Call the function on one item. The items take the devices in turn."""
        index, item = numbered_item
        with jax.default_device(devices[index % len(devices)]):
            return function(item)

    return reduce(_add, in_order(call_on_device, enumerate(items)))


def sum_across_processes(function: Callable[[Item], Total], items: Sequence[Item]) -> Total:
    """Return the sum of `function` over the items. Each process takes its share of them, and all get the same total."""
    # If there are too few items to go round, every process takes them all.
    num_shares = jax.process_count() if len(items) >= jax.process_count() else 1
    local_items = items[jax.process_index() % num_shares :: num_shares]
    local_total = summed(function, counted(local_items, len(local_items)))
    if num_shares == 1:
        return local_total
    from jax.experimental.multihost_utils import process_allgather

    with jax.enable_x64(True):
        return jax.tree.map(lambda totals: np.asarray(totals).sum(axis=0), process_allgather(local_total))
