"""Chains under `lax.scan` and `vmap`, in groups spread over cores, devices and processes.

Sweep t of chain c always uses the key fold_in(key_c, t), and a group always has the same width on a CPU. So the draws
do not depend on how a run is cut into chunks, nor on where its groups are sent.
"""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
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

_CPU_GROUP = 2  # wider groups fall out of the cache, and leave cores idle
_DEVICE_SHARE = 0.6  # of an accelerator's memory; the rest is for XLA's own workspaces


def chain_keys(seed: int, stream: int, chains: int) -> np.ndarray:
    """(chains, 2) words. Chain c has the same key however many chains there are."""
    return np.stack([np.random.SeedSequence(seed, spawn_key=(stream, c)).generate_state(2) for c in range(chains)])


def cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype if np.asarray(leaf).dtype.kind == "f" else None), tree)


def draw_shapes(job: Job, dtype: Any) -> Any:
    with jax.enable_x64(np.dtype(dtype) == np.float64):
        return jax.eval_shape(job.sampler.record, *cast((job.design, job.start), dtype))


def one_blas_thread() -> Any:
    """A scope for a fit. The matrices are small and the chains fill the cores, so BLAS threads only get in the way."""
    return threadpool_limits(1, user_api="blas")


def _device_memory() -> float:
    """Its limit and not what is free, so that every process comes to the same groups."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", np.inf) * _DEVICE_SHARE


def chains_that_fit(jobs: Sequence[Job], dtype: Any, memory: float) -> int:
    """At one time. A sweep's intermediates are at most a copy of its design."""
    design, state, draw = (
        np.dtype(dtype).itemsize * sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(trees))
        for trees in (
            [job.design for job in jobs],
            [job.start for job in jobs],
            [draw_shapes(job, dtype) for job in jobs],
        )
    )
    chain = design + 3 * state + SLOTS * draw
    if memory < design + chain:
        raise InputError(
            f"One chain would need {(design + chain) / 2**30:,.1f} GiB on the device, which can spare "
            f"{memory / 2**30:,.1f} GiB. Use fewer centers or keep_weights=False, or set JAX_PLATFORMS=cpu."
        )
    return int(min((memory - design) / chain, 2**31))


class Chains:
    """Runs the chains of some jobs a chunk at a time.

    The host gets the states after each, for a checkpoint or a Ctrl-C. An accelerator goes on from its own copy.
    """

    def __init__(
        self, jobs: Sequence[Job], chains: int, seed: int, dtype: Any = np.float64, devices: Any = None
    ) -> None:
        devices = list(devices or jax.devices())
        self._jobs, self._chains, self._dtype = jobs, chains, np.dtype(dtype)
        self._resident: dict[tuple[int, int], Any] = {}  # by job and group
        self._handed: list[Any] = [None] * len(jobs)  # the host's copies of those
        self._accelerated = is_accelerator(devices[0])
        self._width = min(chains, _CPU_GROUP)
        if self._accelerated:
            self._width = min(-(-chains // len(devices)), chains_that_fit(jobs, dtype, _device_memory()))
        self._groups = -(-chains // self._width)
        # Neighbouring groups go to different processes, so that a few chains still use every machine.
        devices.sort(key=lambda device: (device.local_hardware_id or 0, device.process_index))
        self._devices = [devices[group % len(devices)] for group in range(self._groups)]
        self._shared = len({device.process_index for device in devices}) > 1
        self._local = [g for g, device in enumerate(self._devices) if device.process_index == jax.process_index()]
        self._threads = len(devices) * len(jobs) if self._accelerated else cores()
        self._keys = [chain_keys(seed, stream, self._groups * self._width) for stream in range(len(jobs))]
        with self._precision():
            self._designs = {
                (index, device): jax.device_put(cast(job.design, dtype), device)
                for index, job in enumerate(jobs)
                for device in {self._devices[group] for group in self._local}
            }

    def _precision(self) -> Any:
        return jax.enable_x64(self._dtype == np.float64)

    def initial(self) -> list[Any]:
        """Placeholders of the right shape. Each chain draws its own start when it runs sweep 0."""
        starts = cast([job.start for job in self._jobs], self._dtype)
        return jax.tree.map(lambda leaf: np.stack([leaf] * self._chains), starts)

    def _run(self, job: int, group: int, states: Any, first: int, counts: np.ndarray) -> Chunk:
        device, members = self._devices[group], np.arange(group * self._width, (group + 1) * self._width)
        sampler, design, keys = self._jobs[job].sampler, self._designs[job, device], self._keys[job][members]
        options = device.platform, sampler.brief, 0
        state = self._resident.pop((job, group), None)
        if state is None or states is not self._handed[job]:
            state = jax.tree.map(lambda leaf: leaf[members % self._chains], states)
        with self._precision():  # the scope is per thread
            if self._accelerated:
                keys = jax.device_put(keys, device)
                chunk = tuned_jit(open_chunk, *options)(
                    sampler, design, jax.device_put(state, device), keys, np.int32(first)
                )
                for k, slots in enumerate(block_slots(counts)):
                    chunk = tuned_jit(run_block, *options, donated=2)(
                        sampler, design, chunk, keys, np.int32(first + k * BLOCK), slots
                    )
                self._resident[job, group] = chunk.state
            else:
                padded = np.pad(counts, (0, SLOTS - len(counts))).astype(np.int32)
                chunk = jax.tree.map(
                    np.asarray, tuned_jit(run_chunk, *options)(sampler, design, state, keys, np.int32(first), padded)
                )
            return jax.tree.map(
                np.array, Chunk(chunk.state, *jax.tree.map(lambda slots: slots[:, : len(counts)], chunk[1:]))
            )

    def advance(self, states: Sequence[Any], first: int, counts: np.ndarray) -> list[Chunk]:
        tasks = [(job, group) for group in self._local for job in range(len(self._jobs))]
        with ThreadPoolExecutor(self._threads) as pool:
            done = dict(
                zip(
                    tasks,
                    pool.map(lambda task: self._run(task[0], task[1], states[task[0]], first, counts), tasks),
                    strict=True,
                )
            )
        groups = [[done[job, group] for group in self._local] for job in range(len(self._jobs))]
        if self._shared:
            groups = [self._exchange(*each, len(counts)) for each in zip(self._jobs, states, groups, strict=True)]
        whole = [jax.tree.map(lambda *parts: np.concatenate(parts)[: self._chains], *chunks) for chunks in groups]
        self._handed = [chunk.state for chunk in whole]
        return whole

    def _exchange(self, job: Job, state: Any, local: list[Chunk], slots: int) -> list[Chunk]:
        """Every group's chunk, on every process."""
        from jax.experimental.multihost_utils import process_allgather

        owners = [device.process_index for device in self._devices]
        shapes = draw_shapes(job, self._dtype)
        blank = Chunk(
            jax.tree.map(lambda leaf: np.zeros((self._width, *leaf.shape[1:]), leaf.dtype), state),
            jax.tree.map(lambda like: np.zeros((self._width, slots, *like.shape), like.dtype), shapes),
            np.zeros((self._width, slots), bool),
        )
        filled = local + [blank] * (max(map(owners.count, owners)) - len(local))
        with self._precision():
            everyone = process_allgather(jax.tree.map(lambda *parts: np.stack(parts), *filled))
        places = [(owner, owners[:group].count(owner)) for group, owner in enumerate(owners)]
        return [jax.tree.map(lambda leaf, place=place: leaf[place], everyone) for place in places]

    def agree(self, value: float) -> float:
        """The first process's value, so that all of them cut the run into the same chunks."""
        if not self._shared:
            return value
        from jax.experimental.multihost_utils import broadcast_one_to_all

        return float(broadcast_one_to_all(np.float32(value)))
