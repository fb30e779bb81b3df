"""This module runs chains in groups, which it spreads over cores, devices and processes.

A *job* is a sampler, its design (what it needs of the data and the prior) and a starting state. A *sweep* is one step
of the sampler, and a *chunk* is the sweeps between two returns to Python. A *group* is the chains under one `vmap`.

Sweep t of chain c always uses the key fold_in(key_c, t), and a group always has the same size on a CPU. So the draws
do not depend on how a run is cut into chunks, nor on where its groups are sent.
"""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from jaxsde._inference.protocol import Job
from jaxsde._running.programs import BLOCK, SLOTS, Chunk, block_slots, open_chunk, run_block, run_chunk
from jaxsde._support.compiling import tuned_jit
from jaxsde._support.errors import InputError
from jaxsde._support.platforms import is_accelerator
from jaxsde._support.threads import cores

_CPU_GROUP_SIZE = 2  # larger groups fall out of the cache, and leave cores idle
_DEVICE_MEMORY_SHARE = 0.6  # of an accelerator's memory; the remainder is for XLA's own workspaces
_STATE_COPIES = 3  # the copies of its state that a chain is allowed for on a device
_MAX_CHAINS_AT_ONCE = 2**31  # keeps the count finite on a device that reports no limit to its memory

# Positions among the arguments of the functions in `programs`.
_SAMPLER_ARGUMENT = 0  # it is static under `jit`
_CHUNK_ARGUMENT = 2  # `run_block` may reuse its buffers


def chain_keys(seed: int, stream: int, chains: int) -> np.ndarray:
    """Return a random key for each chain, as (chains, 2) words of 32 bits.

    Chain c has the same key however many chains there are. Each `stream` gives independent keys from the same seed.
    """
    seed_sequences = [np.random.SeedSequence(seed, spawn_key=(stream, chain)) for chain in range(chains)]
    return np.stack([sequence.generate_state(2) for sequence in seed_sequences])


def cast(tree: Any, dtype: Any) -> Any:
    """Return a pytree with its leaves as NumPy arrays, and with those that hold floats converted to `dtype`."""

    def cast_leaf(leaf: Any) -> np.ndarray:
        is_float = np.asarray(leaf).dtype.kind == "f"
        return np.asarray(leaf, dtype if is_float else None)

    return jax.tree.map(cast_leaf, tree)


def draw_shapes(job: Job, dtype: Any) -> Any:
    """Return the shape and type of each array in one draw of one chain, without running the sampler."""
    with jax.enable_x64(np.dtype(dtype) == np.float64):
        design, start = cast((job.design, job.start), dtype)
        return jax.eval_shape(job.sampler.record, design, start)


def one_blas_thread() -> Any:
    """Return a context manager that holds BLAS to one thread, for the length of a fit.

    The matrices are small and the chains fill the cores, so BLAS threads only get in the way.
    """
    return threadpool_limits(1, user_api="blas")


def _device_memory() -> float:
    """Return the bytes that the chains may use on a device, or infinity if it reports no limit.

    This is a share of the device's limit and not of what is free, so that every process comes to the same groups.
    """
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit", np.inf) * _DEVICE_MEMORY_SHARE


def _num_bytes(tree: Any, dtype: Any) -> int:
    """Return the size of a pytree's arrays, with every entry counted as one of `dtype`."""
    return np.dtype(dtype).itemsize * sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(tree))


def chains_that_fit(jobs: Sequence[Job], dtype: Any, memory: float) -> int:
    """Return how many chains of all the jobs can run at one time in `memory` bytes.

    Raises:
        InputError: If not even one can.
    """
    design_bytes = _num_bytes([job.design for job in jobs], dtype)
    state_bytes = _num_bytes([job.start for job in jobs], dtype)
    draw_bytes = _num_bytes([draw_shapes(job, dtype) for job in jobs], dtype)
    # The chains share the design, and a sweep's intermediates are at most one more copy of it.
    chain_bytes = design_bytes + _STATE_COPIES * state_bytes + SLOTS * draw_bytes
    if memory < design_bytes + chain_bytes:
        raise InputError(
            f"One chain would need {(design_bytes + chain_bytes) / 2**30:,.1f} GiB on the device, which can spare "
            f"{memory / 2**30:,.1f} GiB. Use fewer centers or keep_weights=False, or set JAX_PLATFORMS=cpu."
        )
    return int(min((memory - design_bytes) / chain_bytes, _MAX_CHAINS_AT_ONCE))


class Chains:
    """This runs the chains of some jobs, one chunk at a time.

    The host gets the states after each chunk, for a checkpoint or a Ctrl-C. An accelerator goes on from its own copy.
    """

    def __init__(
        self, jobs: Sequence[Job], chains: int, seed: int, dtype: Any = np.float64, devices: Any = None
    ) -> None:
        """Divide the chains into groups, give each group a device, and copy the designs there.

        Args:
            jobs: The jobs to run. Each has its own stream of random keys.
            chains: The number of chains of each job.
            seed: The seed of all the random keys.
            dtype: The precision of the sweeps.
            devices: The JAX devices to use. By default they are those of all processes.
        """
        devices = list(devices or jax.devices())
        self._jobs = jobs
        self._num_chains = chains
        self._dtype = np.dtype(dtype)
        self._on_accelerator = is_accelerator(devices[0])
        self._device_states: dict[tuple[int, int], Any] = {}  # left on an accelerator, by job and group
        self._returned_states: list[Any] = [None] * len(jobs)  # the host's copies of those, by job

        if self._on_accelerator:
            chains_per_device = -(-chains // len(devices))
            self._group_size = min(chains_per_device, chains_that_fit(jobs, dtype, _device_memory()))
            self._num_threads = len(devices) * len(jobs)
        else:
            self._group_size = min(chains, _CPU_GROUP_SIZE)
            self._num_threads = cores()
        num_groups = -(-chains // self._group_size)

        # Neighbouring groups go to different processes, so that a few chains still use every machine.
        devices.sort(key=lambda device: (device.local_hardware_id or 0, device.process_index))
        self._group_devices = [devices[group % len(devices)] for group in range(num_groups)]
        self._spans_processes = len({device.process_index for device in devices}) > 1
        self._local_groups = [
            group for group, device in enumerate(self._group_devices) if device.process_index == jax.process_index()
        ]

        self._keys = [chain_keys(seed, job_index, num_groups * self._group_size) for job_index in range(len(jobs))]
        local_devices = {self._group_devices[group] for group in self._local_groups}
        with self._precision():
            self._designs = {
                (job_index, device): jax.device_put(cast(job.design, dtype), device)
                for job_index, job in enumerate(jobs)
                for device in local_devices
            }

    def _precision(self) -> Any:
        """Return a context manager in which JAX computes at the run's precision, on the thread that enters it."""
        return jax.enable_x64(self._dtype == np.float64)

    def initial(self) -> list[Any]:
        """Return the states to pass to the first `advance`: each job's start, repeated as (chain, ...).

        From these, each chain draws its own initial state when it runs sweep 0.
        """
        starts = cast([job.start for job in self._jobs], self._dtype)
        return jax.tree.map(lambda leaf: np.stack([leaf] * self._num_chains), starts)

    def advance(self, states: Sequence[Any], first_sweep: int, sweep_counts: np.ndarray) -> list[Chunk]:
        """Run one chunk of every job.

        Args:
            states: The state of each job, with arrays (chain, ...).
            first_sweep: The index of the chunk's first sweep in the whole run.
            sweep_counts: The number of sweeps before each draw, for at most `SLOTS` draws.

        Returns:
            For each job, the new states and the draws of all its chains, as NumPy arrays.
        """
        job_indices = range(len(self._jobs))
        tasks = [(job_index, group) for group in self._local_groups for job_index in job_indices]

        def run_task(task: tuple[int, int]) -> Chunk:
            job_index, group = task
            return self._run_group(job_index, group, states[job_index], first_sweep, sweep_counts)

        with ThreadPoolExecutor(self._num_threads) as pool:
            chunk_of_task = dict(zip(tasks, pool.map(run_task, tasks), strict=True))
        chunks_by_job = [[chunk_of_task[job_index, group] for group in self._local_groups] for job_index in job_indices]
        if self._spans_processes:
            chunks_by_job = [
                self._gather_from_processes(job, state, local_chunks, len(sweep_counts))
                for job, state, local_chunks in zip(self._jobs, states, chunks_by_job, strict=True)
            ]
        chunks = [self._join_groups(group_chunks) for group_chunks in chunks_by_job]
        self._returned_states = [chunk.state for chunk in chunks]
        return chunks

    def _run_group(self, job_index: int, group: int, states: Any, first_sweep: int, sweep_counts: np.ndarray) -> Chunk:
        """Run one chunk of one group of a job's chains, and copy it to the host. `states` has all the job's chains."""
        device = self._group_devices[group]
        chain_indices = np.arange(group * self._group_size, (group + 1) * self._group_size)
        sampler = self._jobs[job_index].sampler
        design = self._designs[job_index, device]
        keys = self._keys[job_index][chain_indices]
        jit_options = (device.platform, sampler.brief, _SAMPLER_ARGUMENT)

        state = self._device_states.pop((job_index, group), None)
        if state is None or states is not self._returned_states[job_index]:
            # Spare chains fill up the last group. They borrow the first chains' states, and are dropped afterwards.
            state = jax.tree.map(lambda leaf: leaf[chain_indices % self._num_chains], states)

        with self._precision():  # this runs on a worker thread, which the caller's scope does not reach
            if self._on_accelerator:
                compiled_open = tuned_jit(open_chunk, *jit_options)
                compiled_block = tuned_jit(run_block, *jit_options, donated=_CHUNK_ARGUMENT)
                keys = jax.device_put(keys, device)
                chunk = compiled_open(sampler, design, jax.device_put(state, device), keys, np.int32(first_sweep))
                for block, slots in enumerate(block_slots(sweep_counts)):
                    chunk = compiled_block(sampler, design, chunk, keys, np.int32(first_sweep + block * BLOCK), slots)
                self._device_states[job_index, group] = chunk.state
            else:
                compiled_chunk = tuned_jit(run_chunk, *jit_options)
                padded_counts = np.pad(sweep_counts, (0, SLOTS - len(sweep_counts))).astype(np.int32)
                chunk = compiled_chunk(sampler, design, state, keys, np.int32(first_sweep), padded_counts)
                chunk = jax.tree.map(np.asarray, chunk)
            draws, resolved = jax.tree.map(lambda leaf: leaf[:, : len(sweep_counts)], (chunk.draws, chunk.resolved))
            return jax.tree.map(np.array, Chunk(chunk.state, draws, resolved))

    def _join_groups(self, group_chunks: list[Chunk]) -> Chunk:
        """Join the chunks of all groups along the axis of chains, and drop the spare chains of the last group."""
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: self._num_chains], *group_chunks)

    def _gather_from_processes(self, job: Job, state: Any, local_chunks: list[Chunk], num_slots: int) -> list[Chunk]:
        """Exchange one job's chunks among the processes, and return those of all groups in order."""
        from jax.experimental.multihost_utils import process_allgather

        group_processes = [device.process_index for device in self._group_devices]
        # Every process must send arrays of one shape, so those with fewer groups add chunks of zeros.
        max_local_groups = max(group_processes.count(process) for process in group_processes)
        zero_chunk = self._zero_chunk(job, state, num_slots)
        padded_chunks = local_chunks + [zero_chunk] * (max_local_groups - len(local_chunks))
        with self._precision():
            gathered = process_allgather(jax.tree.map(lambda *leaves: np.stack(leaves), *padded_chunks))

        chunks = []
        for group, process in enumerate(group_processes):
            index_in_process = group_processes[:group].count(process)
            chunks.append(jax.tree.map(itemgetter((process, index_in_process)), gathered))
        return chunks

    def _zero_chunk(self, job: Job, state: Any, num_slots: int) -> Chunk:
        """Return a chunk of zeros with the shapes and types of one group's."""
        size = self._group_size
        shapes = draw_shapes(job, self._dtype)
        zero_state = jax.tree.map(lambda leaf: np.zeros((size, *leaf.shape[1:]), leaf.dtype), state)
        zero_draws = jax.tree.map(lambda leaf: np.zeros((size, num_slots, *leaf.shape), leaf.dtype), shapes)
        return Chunk(zero_state, zero_draws, np.zeros((size, num_slots), bool))

    def value_on_first_process(self, value: float) -> float:
        """Return the first process's `value` on every process, so that all of them cut the run into the same chunks."""
        if not self._spans_processes:
            return value
        from jax.experimental.multihost_utils import broadcast_one_to_all

        return float(broadcast_one_to_all(np.float32(value)))
