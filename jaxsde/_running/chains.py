"""Chains under `lax.scan` and `vmap`, in groups spread over cores, devices and processes.

Sweep t of chain c always uses the key fold_in(key_c, t), and a group always has the same width on a CPU. So the draws
do not depend on how a run is cut into chunks, nor on where its groups are sent.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from threadpoolctl import threadpool_limits

from jaxsde._compiling import tuned_jit
from jaxsde._inference.protocol import Job, Transition
from jaxsde._inference.variates import threefry
from jaxsde._threads import cores

SLOTS = 250  # the most draws in a chunk
_CPU_GROUP = 2  # wider groups fall out of the cache, and leave cores idle


class Chunk(NamedTuple):
    """Arrays lead with the chain."""

    state: Any
    draws: Any  # the sampler's own record, with arrays (chain, slot, ...)
    resolved: np.ndarray  # (chain, slot)


def run_chunk(sampler: Transition, design: Any, states: Any, keys: Array, first: Array, counts: Array) -> Chunk:
    """From sweep `first`, do `counts[k]` sweeps and record a draw, for each k.

    Counts are data and may be 0, so warm-up, thinning and a short last chunk all use one compiled program.
    """

    def chain(state: Any, key: Array) -> Chunk:
        def sweep(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            sweep_key = jnp.stack(threefry(key, np.uint32(0), index.astype(jnp.uint32)))
            state, info = sampler.step(sweep_key, design, carry[0])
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


class Chains:
    """Runs the chains of some jobs a chunk at a time. States live on the host between chunks."""

    def __init__(
        self, jobs: Sequence[Job], chains: int, seed: int, dtype: Any = np.float64, devices: Any = None
    ) -> None:
        devices = list(devices or jax.devices())
        self._jobs, self._chains, self._dtype = jobs, chains, np.dtype(dtype)
        on_cpu = devices[0].platform == "cpu"
        self._width = min(chains, _CPU_GROUP) if on_cpu else -(-chains // len(devices))
        self._groups = -(-chains // self._width)
        # Neighbouring groups go to different processes, so that a few chains still use every machine.
        devices.sort(key=lambda device: (device.local_hardware_id or 0, device.process_index))
        self._devices = [devices[group % len(devices)] for group in range(self._groups)]
        self._shared = len({device.process_index for device in devices}) > 1
        self._local = [g for g, device in enumerate(self._devices) if device.process_index == jax.process_index()]
        self._threads = cores() if on_cpu else len(devices)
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

    def advance(self, states: Sequence[Any], first: int, counts: np.ndarray) -> list[Chunk]:
        padded = np.pad(counts, (0, SLOTS - len(counts))).astype(np.int32)
        platform = self._devices[0].platform
        programs = [tuned_jit(run_chunk, platform, job.sampler.brief, 0) for job in self._jobs]

        def run(task: tuple[int, int]) -> Chunk:
            job, group = task
            device, members = self._devices[group], np.arange(group * self._width, (group + 1) * self._width)
            state = jax.tree.map(lambda leaf: leaf[members % self._chains], states[job])
            with self._precision():  # the scope is per thread
                arguments = self._designs[job, device], state, self._keys[job][members], np.int32(first), padded
                sampler = self._jobs[job].sampler
                chunk = jax.tree.map(np.asarray, programs[job](sampler, *arguments))
            return Chunk(chunk.state, *jax.tree.map(lambda slots: slots[:, : len(counts)].copy(), chunk[1:]))

        tasks = [(job, group) for job in range(len(self._jobs)) for group in self._local]
        with ThreadPoolExecutor(self._threads) as pool:
            done = dict(zip(tasks, pool.map(run, tasks), strict=True))
        groups = [[done[job, group] for group in self._local] for job in range(len(self._jobs))]
        if self._shared:
            groups = [self._exchange(*each, len(counts)) for each in zip(self._jobs, states, groups, strict=True)]
        return [jax.tree.map(lambda *parts: np.concatenate(parts)[: self._chains], *chunks) for chunks in groups]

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
