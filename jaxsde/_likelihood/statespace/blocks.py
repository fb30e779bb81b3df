"""A scan along a record, on blocks of it side by side.

A filter forgets where it started. So a record can be cut into blocks that each run in a lane of their own, provided
that each begins with a *warm-up* on the rows before it. One compiled program takes a *segment* of a fixed number of
rows in a fixed number of lanes, so that a record of a new length compiles nothing. The host only dispatches the
segments: the rows and the carry stay on the device until the scan is over.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde._support.arrays import Array
from jaxsde._support.compiling import tuned_jit

# Takes some constants, a carry, one row for each lane, and whether that is the lanes' first. Returns the next carry
# and some outputs. Rows and outputs have the lane as their last axis.
RowStep = Callable[[Any, Any, Any, Array], tuple[Any, Any]]

SEGMENT_ROWS = 32
SHORTEST_WARM_UP = 24
LONGEST_WARM_UP = 1_536
# The lanes of a program, and the rows of a stretch. A CPU wants what it works on in its cache, and a GPU wants it wide.
_CPU_SIZES = (128, 16_384)
_ACCELERATOR_SIZES = (4_096, 262_144)
_MIN_STRETCHES = 2  # a fixed number, and not that of the cores, so that results do not depend on the machine


def device_sizes() -> tuple[int, int]:
    """Return the usual number of lanes, and the most rows that are scanned at a time."""
    return _CPU_SIZES if jax.default_backend() == "cpu" else _ACCELERATOR_SIZES


def stretches(num_rows: int, max_rows: int | None = None) -> list[range]:
    """Cut a record into stretches of about equal length, which different threads can scan apart."""
    longest = min(device_sizes()[1], max_rows or num_rows)
    count = _MIN_STRETCHES * math.ceil(num_rows / longest / _MIN_STRETCHES)
    ends = np.unique(np.linspace(0, num_rows, count + 1).astype(int))
    return [range(first, last) for first, last in zip(ends[:-1], ends[1:], strict=True)]


class Blocks(NamedTuple):
    """A stretch of a record, cut into blocks of equal length. The last may run past its end.

    Attributes:
        stretch: The rows.
        num_blocks: The number of blocks.
        length: The rows of each.
        warm_up: The rows before it that each is run on first.
    """

    stretch: range
    num_blocks: int
    length: int
    warm_up: int

    @classmethod
    def of(cls, stretch: range, num_blocks: int, least_warm_up: int) -> "Blocks":
        """Cut a stretch into `num_blocks` blocks, with a warm-up that fills out the last segment."""
        length = math.ceil(len(stretch) / num_blocks)
        num_segments = math.ceil((length + least_warm_up) / SEGMENT_ROWS)
        return cls(stretch, num_blocks, length, num_segments * SEGMENT_ROWS - length)

    def in_row_order(self, outputs: np.ndarray) -> np.ndarray:
        """Return outputs (rows of a lane, ..., block) as (rows of the stretch, ...)."""
        by_block = np.moveaxis(outputs[self.warm_up :], -1, 0)
        return by_block.reshape(self.num_blocks * self.length, *outputs.shape[1:-1])[: len(self.stretch)]


def scan_segment(step: RowStep, constants: Any, carry: Any, table: Any, indices: Array, is_first: Array) -> Any:
    """Scan `step` over the rows of `table` at `indices` (rows, lanes). This is the function that is compiled."""
    rows = jax.tree.map(lambda column: jnp.moveaxis(column[indices], 1, -1), table)
    with jax.default_matmul_precision("highest"):
        return lax.scan(lambda carry, row: step(constants, carry, *row), carry, (rows, is_first))


def compiled_segment() -> Any:
    """Return `scan_segment` under `jit`."""
    return tuned_jit(scan_segment, jax.default_backend(), True, 0, small_reductions=True)


def _device_table(rows: Any, first: int, last: int) -> Any:
    """Return some rows on the device, padded to the one length that every table has."""
    size = device_sizes()[1] + LONGEST_WARM_UP + SEGMENT_ROWS

    def padded(column: np.ndarray) -> np.ndarray:
        """Return those rows of one column, followed by zeros."""
        table = np.zeros((size, *column.shape[1:]), column.dtype)
        table[: last - first] = column[first:last]
        return table

    return jax.device_put(jax.tree.map(padded, rows))


def scan_blocks(
    step: RowStep,
    constants: Any,
    carry: Any,
    rows: Any,
    blocks: Blocks,
    block_of_lane: np.ndarray,
    select: Callable[[Any], Any] = lambda outputs: outputs,
) -> Any:
    """Scan the blocks side by side, and return the selected outputs as (rows of a lane, ..., lane).

    Args:
        step: The function that is scanned.
        constants: Its first argument.
        carry: Its carry at the start of the warm-up.
        rows: A pytree of arrays that lead with the row of the record. A warm-up that would begin before the record
            repeats its first row, at which the carry must therefore start afresh.
        blocks: The blocks.
        block_of_lane: The block that each lane runs. Several may run the same one.
        select: The function that picks the outputs which are wanted.
    """
    first = max(blocks.stretch.start - blocks.warm_up, 0)
    lane_starts = blocks.stretch.start - blocks.warm_up + blocks.length * block_of_lane
    positions = np.arange(blocks.warm_up + blocks.length)
    indices = np.clip(lane_starts + positions[:, None], first, blocks.stretch.stop - 1) - first
    segments = []
    with jax.enable_x64(True):
        table = _device_table(rows, first, blocks.stretch.stop)
        constants, carry = jax.device_put(jax.tree.map(np.asarray, (constants, carry)))
        for segment in positions.reshape(-1, SEGMENT_ROWS):
            carry, outputs = compiled_segment()(step, constants, carry, table, indices[segment], segment == 0)
            segments.append(select(outputs))
    return joined(segments)


def joined(parts: list[Any]) -> Any:
    """Join pytrees of arrays along their first axis, on the host."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
