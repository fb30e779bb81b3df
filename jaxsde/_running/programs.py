"""A chunk of sweeps as compiled code: one program on a CPU, and blocks of a fixed length on an accelerator."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsde._inference.protocol import Info, Transition
from jaxsde._inference.variates import threefry

SLOTS = 250  # the most draws in a chunk
BLOCK = 32  # sweeps: enough to hide the cost of a launch, and few to waste at a chunk's end


class Chunk(NamedTuple):
    """Arrays lead with the chain."""

    state: Any
    draws: Any  # the sampler's own record, with arrays (chain, slot, ...)
    resolved: Any  # (chain, slot)


def _sweep(sampler: Transition, design: Any, key: Array, index: Array, state: Any) -> tuple[Any, Info]:
    return sampler.step(jnp.stack(threefry(key, np.uint32(0), index.astype(jnp.uint32))), design, state)


def run_chunk(sampler: Transition, design: Any, states: Any, keys: Array, first: Array, counts: Array) -> Chunk:
    """From sweep `first`, do `counts[k]` sweeps and record a draw, for each k.

    Counts are data and may be 0, so warm-up, thinning and a short last chunk all use one compiled program.
    """

    def chain(state: Any, key: Array) -> Chunk:
        def sweep(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            state, info = _sweep(sampler, design, key, index, carry[0])
            return state, carry[1] & info.resolved

        def draw(carry: tuple[Any, Array], count: Array) -> tuple[tuple[Any, Array], Any]:
            state, index = carry
            state, resolved = lax.fori_loop(index, index + count, sweep, (state, jnp.array(True)))
            recorded = lax.cond(count > 0, partial(sampler.record, design), lambda _: blank, state)
            return (state, index + count), (recorded, resolved)

        blank = jax.tree.map(jnp.zeros_like, sampler.record(design, state))
        state = jax.tree.map(partial(jnp.where, first == 0), sampler.init(key, design, state), state)
        (state, _), (draws, resolved) = lax.scan(draw, (state, first), counts)
        return Chunk(state, draws, resolved)

    with jax.default_matmul_precision("highest"):
        return jax.vmap(chain)(states, keys)


def open_chunk(sampler: Transition, design: Any, states: Any, keys: Array, first: Array) -> Chunk:
    """With empty slots, for `run_block` to fill."""

    def chain(state: Any, key: Array) -> Chunk:
        state = jax.tree.map(partial(jnp.where, first == 0), sampler.init(key, design, state), state)
        draws = jax.tree.map(lambda own: jnp.zeros((SLOTS, *own.shape), own.dtype), sampler.record(design, state))
        return Chunk(state, draws, jnp.ones(SLOTS, bool))

    with jax.default_matmul_precision("highest"):
        return jax.vmap(chain)(states, keys)


def run_block(sampler: Transition, design: Any, chunk: Chunk, keys: Array, first: Array, slots: Array) -> Chunk:
    """From sweep `first`, one sweep for each of `slots` (BLOCK,), recorded there. A slot of -1 stands for no sweep."""

    def chain(chunk: Chunk, key: Array) -> Chunk:
        def sweep(chunk: Chunk, each: tuple[Array, Array]) -> tuple[Chunk, None]:
            (state, info), slot = _sweep(sampler, design, key, each[0], chunk.state), each[1]

            def put(buffer: Array, value: Array) -> Array:
                return buffer.at[slot].set(jnp.where(slot >= 0, value, buffer[slot]))

            draws = jax.tree.map(put, chunk.draws, sampler.record(design, state))
            state = jax.tree.map(partial(jnp.where, slot >= 0), state, chunk.state)
            return Chunk(state, draws, put(chunk.resolved, chunk.resolved[slot] & info.resolved)), None

        return lax.scan(sweep, chunk, (first + jnp.arange(len(slots), dtype=first.dtype), slots))[0]

    with jax.default_matmul_precision("highest"):
        return jax.vmap(chain)(chunk, keys)


def block_slots(counts: np.ndarray) -> np.ndarray:
    """(blocks, BLOCK), for `counts[k]` sweeps in slot k."""
    slots = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    return np.pad(slots, (0, -len(slots) % BLOCK), constant_values=-1).reshape(-1, BLOCK)
