"""These functions are the compiled code that runs a chunk of sweeps for a group of chains.

A *sweep* is one step of a sampler, and its *design* holds what it needs of the data and the prior. A *chunk* is the
sweeps between two returns to Python. It has numbered *slots*, and each slot records the state after its last sweep.

On a CPU a chunk is one program, `run_chunk`. On an accelerator, where a loop of variable length is slow, it is
`open_chunk` followed by calls of `run_block`, each of a fixed number of sweeps.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsde._inference.protocol import Info, Transition
from jaxsde._inference.variates import threefry

SLOTS = 250  # the most draws in a chunk
BLOCK = 32  # sweeps in a block: enough to hide the cost of a launch, and few to waste at a chunk's end
_NO_SWEEP = -1  # the slot number that pads a chunk's last block


class Chunk(NamedTuple):
    """This is the outcome of a chunk of sweeps.

    Attributes:
        state: The sampler's state after the last sweep, with arrays (chain, ...).
        draws: What the sampler records of a state, with arrays (chain, slot, ...).
        resolved: (chain, slot), whether the arithmetic succeeded in every sweep of the slot.
    """

    state: Any
    draws: Any
    resolved: Any


def _sweep(sampler: Transition, design: Any, chain_key: Array, sweep_index: Array, state: Any) -> tuple[Any, Info]:
    """Do one sweep of one chain, with a random key that depends only on the chain's key and the sweep's index."""
    sweep_key = jnp.stack(threefry(chain_key, np.uint32(0), sweep_index.astype(jnp.uint32)))
    return sampler.step(sweep_key, design, state)


def _initialise_if_new(sampler: Transition, design: Any, chain_key: Array, first_sweep: Array, state: Any) -> Any:
    """Return the chain's initial state if the chunk begins at sweep 0, and `state` otherwise."""
    is_new = first_sweep == 0
    initial_state = sampler.init(chain_key, design, state)
    return jax.tree.map(partial(jnp.where, is_new), initial_state, state)


def run_chunk(
    sampler: Transition, design: Any, states: Any, keys: Array, first_sweep: Array, sweep_counts: Array
) -> Chunk:
    """Run a chunk: for each slot k in turn, do `sweep_counts[k]` sweeps and record a draw.

    The counts are data and may be 0, so warm-up, thinning and a short last chunk all use one compiled program.

    Args:
        sampler: The sampler, which is static under `jit`.
        design: The sampler's design, which all chains share.
        states: The chains' states, with arrays (chain, ...).
        keys: (chain, 2), the chains' random keys.
        first_sweep: The index of the chunk's first sweep in the whole run. At 0 each chain is initialised.
        sweep_counts: (slot,). A slot with no sweeps records zeros.
    """
    # The chains are mapped inside the loops. From outside, JAX would trace the sweep again for each loop around it.
    initialise_all = jax.vmap(partial(_initialise_if_new, sampler, design), in_axes=(0, None, 0))
    sweep_all = jax.vmap(partial(_sweep, sampler, design), in_axes=(0, None, 0))
    record_all = jax.vmap(partial(sampler.record, design))

    def sweep(sweep_index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        """Do one sweep, and keep track of whether all of the slot's sweeps have succeeded."""
        states, resolved = carry
        states, info = sweep_all(keys, sweep_index, states)
        return states, resolved & info.resolved

    def fill_slot(carry: tuple[Any, Array], num_sweeps: Array) -> tuple[tuple[Any, Array], Any]:
        """Do one slot's sweeps, and record the states after them."""
        states, first = carry
        states, resolved = lax.fori_loop(first, first + num_sweeps, sweep, (states, jnp.ones(len(keys), bool)))
        draws = lax.cond(num_sweeps > 0, record_all, lambda _: zero_draws, states)
        return (states, first + num_sweeps), (draws, resolved)

    with jax.default_matmul_precision("highest"):
        zero_draws = jax.tree.map(jnp.zeros_like, record_all(states))
        states = initialise_all(keys, first_sweep, states)
        (states, _), by_slot = lax.scan(fill_slot, (states, first_sweep), sweep_counts)
    return Chunk(states, *jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), by_slot))


def open_chunk(sampler: Transition, design: Any, states: Any, keys: Array, first_sweep: Array) -> Chunk:
    """Return a chunk with `SLOTS` empty slots, for `run_block` to fill. The arguments are `run_chunk`'s."""

    def open_chain(state: Any, key: Array) -> Chunk:
        """Open the chunk for one chain."""
        state = _initialise_if_new(sampler, design, key, first_sweep, state)
        draw = sampler.record(design, state)
        empty_draws = jax.tree.map(lambda leaf: jnp.zeros((SLOTS, *leaf.shape), leaf.dtype), draw)
        return Chunk(state, empty_draws, jnp.ones(SLOTS, bool))

    with jax.default_matmul_precision("highest"):
        return jax.vmap(open_chain)(states, keys)


def run_block(sampler: Transition, design: Any, chunk: Chunk, keys: Array, first_sweep: Array, slots: Array) -> Chunk:
    """Continue a chunk by one sweep for each entry of `slots`, and record each sweep in that slot.

    Args:
        sampler: The sampler, which is static under `jit`.
        design: The sampler's design, which all chains share.
        chunk: The chunk so far, from `open_chunk` or from the block before.
        keys: (chain, 2), the chains' random keys.
        first_sweep: The index of the block's first sweep in the whole run.
        slots: (BLOCK,). A later sweep overwrites an earlier one in the same slot. A slot of -1 changes nothing.
    """

    def run_chain(chunk: Chunk, key: Array) -> Chunk:
        """Run the block for one chain."""

        def sweep(chunk: Chunk, index_and_slot: tuple[Array, Array]) -> tuple[Chunk, None]:
            """Do one sweep, and keep its outcome unless the slot is padding."""
            sweep_index, slot = index_and_slot
            new_state, info = _sweep(sampler, design, key, sweep_index, chunk.state)

            def put_in_slot(buffer: Array, value: Array) -> Array:
                return buffer.at[slot].set(jnp.where(slot >= 0, value, buffer[slot]))

            draws = jax.tree.map(put_in_slot, chunk.draws, sampler.record(design, new_state))
            state = jax.tree.map(partial(jnp.where, slot >= 0), new_state, chunk.state)
            resolved = put_in_slot(chunk.resolved, chunk.resolved[slot] & info.resolved)
            return Chunk(state, draws, resolved), None

        sweep_indices = first_sweep + jnp.arange(len(slots), dtype=first_sweep.dtype)
        chunk, _ = lax.scan(sweep, chunk, (sweep_indices, slots))
        return chunk

    with jax.default_matmul_precision("highest"):
        return jax.vmap(run_chain)(chunk, keys)


def block_slots(sweep_counts: np.ndarray) -> np.ndarray:
    """Return the slot of each sweep as (block, BLOCK), given that slot k has `sweep_counts[k]` sweeps."""
    slots = np.repeat(np.arange(len(sweep_counts), dtype=np.int32), sweep_counts)
    padding = -len(slots) % BLOCK
    return np.pad(slots, (0, padding), constant_values=_NO_SWEEP).reshape(-1, BLOCK)
