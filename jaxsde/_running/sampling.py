"""This module carries out a whole run: warm-up and draws, with progress, checkpoints and a clean stop on Ctrl-C.

A *job* is a sampler, its design (what it needs of the data and the prior) and a starting state. A *sweep* is one step
of the sampler, and a draw is kept after every `thin` sweeps. The run is cut into *chunks* of sweeps, each of about a
second, and everything but the sweeps happens between them.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from tqdm import tqdm

from jaxsde._inference.protocol import Job
from jaxsde._running.chains import Chains, draw_shapes
from jaxsde._running.programs import SLOTS, Chunk
from jaxsde._support import free_memory, validate
from jaxsde._support.arrays import namespace
from jaxsde._support.errors import InputError, NumericalError

CHUNK_SECONDS = 1.0  # the time that a chunk should take, if its fixed cost (the time apart from its sweeps) is small
_LONGEST_CHUNK_SECONDS = 3.0  # the most that it should take, however large that cost
_CHUNK_TO_FIXED_COST = 4  # between those two, a chunk should take this many times its fixed cost
_MAX_CHUNK_GROWTH = 50  # a chunk has at most this many times the sweeps of the one before
_CLOCK_FLOOR_SECONDS = 1e-6  # added to a chunk's measured time, which is divided by

_BYTES_PER_NUMBER = 8.0  # as in float64
_DRAW_COPIES = 5  # decoding and saving the draws take up to this many times their size
_STATE_COPIES = 4  # a chunk holds the old states and the new, joined and in groups
_SMALLEST_DRAW_SIZE = 6  # numbers: four coefficients, the noise and its scatter

_FLOAT32_FAILURE_SHARE = 0.01  # the share of draws that may hold a sweep which float32 could not resolve
_FLOAT32_FAILURES_IN_ANY_RUN = 2  # this many pass however short the run
_FEWEST_DRAWS = 4  # an interrupted run with fewer is no fit

Draws = list[Any]  # for each job, what its sampler records of a state, with arrays (chain, draw, ...)


class Position(NamedTuple):
    """This says how far a run has come.

    Attributes:
        states: The current state of each job, with arrays (chain, ...).
        sweeps: The number of sweeps that each chain has done, warm-up included.
        draws: The number of draws that each chain has kept.
    """

    states: list[Any]
    sweeps: int
    draws: int


class CheckpointStore(Protocol):
    """This is where a run is saved, so that it can go on later."""

    def stored_position(self) -> Position | None:
        """Return the position that was last saved, or None if none was."""

    def stored_draws(self) -> Iterator[tuple[int, Draws]]:
        """Yield the saved draws in batches, each after the index of its first draw. Call `stored_position` first."""

    def save(self, position: Position, draws: Draws) -> None:
        """Save a position, with the first `position.draws` draws of each chain."""


@dataclass(frozen=True)
class Settings:
    """These are the checked settings of a run.

    Attributes:
        chains: The number of chains of each job.
        warmup: The number of draws that each chain discards.
        draws: The number of draws that each chain keeps.
        thin: The number of sweeps for each draw, in the warm-up too.
        seed: The seed of the chains' random keys.
        dtype: The precision of the sweeps. It is stored as "float64" or "float32".
        progress: Whether to show a progress bar.
        checkpoint_seconds: The time between checkpoints. At 0 there is one after every chunk.
    """

    chains: int = 4
    warmup: int = 500
    draws: int = 1000
    thin: int = 1
    seed: int = 0
    dtype: Any = "float64"
    progress: bool = False
    checkpoint_seconds: float = 3.0

    def __post_init__(self) -> None:
        """Check the settings, and store the counts as ints and the dtype as its name."""
        validate.store(
            self,
            chains=validate.whole("chains", self.chains, minimum=1),
            warmup=validate.whole("warmup", self.warmup, minimum=0),
            draws=validate.whole("draws", self.draws, minimum=1),
            thin=validate.whole("thin", self.thin, minimum=1),
            seed=validate.whole("seed", self.seed, minimum=0),
        )
        validate.positive("checkpoint_seconds", self.checkpoint_seconds, allow_zero=True)
        dtype_name = getattr(self.dtype, "__name__", str(self.dtype))
        if dtype_name not in ("float32", "float64"):
            raise InputError(f"dtype must be 'float64' or 'float32', not {self.dtype!r}.")
        validate.store(self, dtype=dtype_name)

    @property
    def sweeps(self) -> int:
        """Return the number of sweeps that each chain does in all."""
        return (self.warmup + self.draws) * self.thin


def _schedule_chunk(settings: Settings, first_sweep: int, max_sweeps: int) -> tuple[np.ndarray, int]:
    """Plan a chunk that begins at `first_sweep` and has at most `max_sweeps` sweeps.

    Returns:
        The number of sweeps before each of the chunk's draws, and the number of those draws. A chunk that reaches no
        draw has a single count, for all its sweeps, and 0 draws.
    """
    thin = settings.thin
    latest_end = min(first_sweep + max_sweeps, settings.sweeps)
    warmup_sweeps = settings.warmup * thin
    draws_so_far = max(first_sweep - warmup_sweeps, 0) // thin
    next_draw_end = warmup_sweeps + (draws_so_far + 1) * thin
    last_slot_end = next_draw_end + (SLOTS - 1) * thin
    draw_ends = np.arange(next_draw_end, min(latest_end, last_slot_end) + 1, thin)
    if len(draw_ends):
        return np.diff(draw_ends, prepend=first_sweep), len(draw_ends)
    return np.array([latest_end - first_sweep]), 0


def _next_budget(sweeps: int, seconds: float, fastest_seconds: float) -> int:
    """Return the most sweeps that the next chunk may have, given that the last one did `sweeps` in `seconds`.

    `fastest_seconds`, the least time of any chunk, bounds a chunk's fixed cost. That is large with very many chains.
    """
    target_seconds = np.clip(_CHUNK_TO_FIXED_COST * fastest_seconds, CHUNK_SECONDS, _LONGEST_CHUNK_SECONDS)
    return int(np.clip(sweeps * target_seconds / seconds, 1, _MAX_CHUNK_GROWTH * sweeps))


def require_room(settings: Settings, jobs: Sequence[Job] = (), hint: str = "") -> None:
    """Raise an `InputError` if a run's draws and states cannot fit in memory.

    Args:
        settings: The run's settings.
        jobs: Its jobs. Without them a draw counts as the smallest that any can be, so that the check can come first.
        hint: Words to add at the end of the message's advice.
    """
    shapes = jax.tree.leaves([draw_shapes(job, settings.dtype) for job in jobs])
    draw_size = sum(leaf.size for leaf in shapes) or _SMALLEST_DRAW_SIZE
    state_size = sum(np.size(leaf) for job in jobs for leaf in jax.tree.leaves(job.start))
    numbers_per_chain = draw_size * (_DRAW_COPIES * settings.draws + SLOTS) + _STATE_COPIES * state_size
    free_memory.require(
        _BYTES_PER_NUMBER * settings.chains * numbers_per_chain,
        f"Keeping {settings.chains:,} chains of {settings.draws:,} draws",
        f"Run fewer chains, or keep fewer draws and raise thin to run as long{hint}.",
    )


def _allocate_draws(jobs: Sequence[Job], settings: Settings) -> Draws:
    """Return uninitialised arrays (chain, draw, ...) for all the draws of a run."""
    shapes = [draw_shapes(job, settings.dtype) for job in jobs]
    return jax.tree.map(lambda leaf: np.empty((settings.chains, settings.draws, *leaf.shape), leaf.dtype), shapes)


def _copy_draws(all_draws: Draws, first_draw: int, new_draws: Draws) -> None:
    """Copy `new_draws` into `all_draws` from the index `first_draw` on, leaving out any that lie past the end."""
    for target, source in zip(jax.tree.leaves(all_draws), jax.tree.leaves(new_draws), strict=True):
        window = target[:, first_draw : first_draw + source.shape[1]]
        window[:] = source[:, : window.shape[1]]


def failures_allowed(num_draws: Any, dtype: Any) -> Any:
    """Return how many of `num_draws` draws may hold a sweep whose arithmetic failed. In float64 none may."""
    share = _FLOAT32_FAILURE_SHARE if np.dtype(dtype) == np.float32 else 0.0
    return share * namespace(num_draws).maximum(num_draws, _FLOAT32_FAILURES_IN_ANY_RUN / _FLOAT32_FAILURE_SHARE)


def _resolved_flags(chunks: list[Chunk], draws_before: int, num_new_draws: int) -> np.ndarray:
    """Return (job, chain, draw): whether the arithmetic succeeded in all the sweeps of each new draw.

    The run's first draw is left out. Its flag also covers warm-up, which may pass through badly conditioned states.
    """
    first_slot = 1 if draws_before == 0 else 0
    return np.stack([chunk.resolved[:, first_slot:num_new_draws] for chunk in chunks])


def _is_finite(tree: Any) -> bool:
    """Return whether every number in a pytree of arrays is finite."""
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def _precision_error(settings: Settings, sweep: int) -> NumericalError:
    """Return the error for a run whose arithmetic failed near `sweep`, with advice that suits its dtype."""
    if settings.dtype == "float32":
        return NumericalError(f"float32 cannot resolve this problem (near sweep {sweep:,}). Use dtype='float64'.")
    return NumericalError(
        f"The sampler lost its precision near sweep {sweep:,}: the prior on the drift is too wide for the noise, by "
        "many orders of magnitude. Rescale the data toward 1, match the prior's scale and the lengthscale to their "
        "units, or leave the model out so that it is chosen from the data."
    )


def _progress_bar(settings: Settings, sweeps_done: int) -> tqdm:
    """Return a bar over the run's sweeps. It is shown only if progress is wanted, and only by the first process."""
    is_hidden = not settings.progress or jax.process_index() > 0
    return tqdm(total=settings.sweeps, initial=min(sweeps_done, settings.sweeps), unit=" sweeps", disable=is_hidden)


def sample(jobs: Sequence[Job], settings: Settings, checkpoint: CheckpointStore | None = None) -> Draws:
    """Run the chains of every job, and return their draws.

    Args:
        jobs: The jobs to run side by side.
        settings: The length, seed and precision of the run.
        checkpoint: Where to save the run as it goes. A run that is already stored there is continued.

    Returns:
        For each job, its draws as arrays (chain, draw, ...). After Ctrl-C there are fewer than were asked for.

    Raises:
        NumericalError: If the arithmetic fails in too many sweeps, or a state or a draw is not finite.
        KeyboardInterrupt: If Ctrl-C comes before there are enough draws for a fit.
    """
    chains = Chains(jobs, settings.chains, settings.seed, settings.dtype)
    all_draws = _allocate_draws(jobs, settings)
    position = Position(chains.initial(), sweeps=0, draws=0)
    if checkpoint is not None:
        position = checkpoint.stored_position() or position
        for first_draw, stored_draws in checkpoint.stored_draws():
            _copy_draws(all_draws, first_draw, stored_draws)

    max_sweeps = 1  # in the next chunk
    fastest_seconds = np.inf
    last_save_time = time.monotonic()
    num_checked = 0  # draws, over all jobs and chains
    num_failed = 0  # of those, the draws that hold a sweep whose arithmetic failed
    bar = _progress_bar(settings, position.sweeps)
    try:
        while position.sweeps < settings.sweeps:
            start_time = time.monotonic()
            sweep_counts, num_new_draws = _schedule_chunk(settings, position.sweeps, max_sweeps)
            num_new_sweeps = int(sweep_counts.sum())
            chunks = chains.advance(position.states, position.sweeps, sweep_counts)
            new_draws = jax.tree.map(itemgetter(np.s_[:, :num_new_draws]), [chunk.draws for chunk in chunks])
            states = [chunk.state for chunk in chunks]

            resolved = _resolved_flags(chunks, position.draws, num_new_draws)
            num_checked += resolved.size
            num_failed += np.sum(~resolved)
            if num_failed > failures_allowed(num_checked, settings.dtype) or not _is_finite((new_draws, states)):
                raise _precision_error(settings, position.sweeps)

            _copy_draws(all_draws, position.draws, new_draws)
            # One assignment, so that Ctrl-C finds either the old position or the new one.
            position = Position(states, position.sweeps + num_new_sweeps, position.draws + num_new_draws)
            bar.update(num_new_sweeps)

            end_time = time.monotonic()
            seconds = chains.value_on_first_process(end_time - start_time + _CLOCK_FLOOR_SECONDS)
            fastest_seconds = min(fastest_seconds, seconds)
            max_sweeps = _next_budget(num_new_sweeps, seconds, fastest_seconds)

            # A checkpoint is due now if the next chunk would end too late for it.
            is_save_due = end_time - last_save_time + seconds >= settings.checkpoint_seconds
            if checkpoint is not None and (is_save_due or position.sweeps == settings.sweeps):
                checkpoint.save(position, all_draws)
                last_save_time = end_time
    except KeyboardInterrupt:
        if checkpoint is not None and position.sweeps < settings.sweeps:
            checkpoint.save(position, all_draws)
        if position.draws < _FEWEST_DRAWS:
            raise
    finally:
        bar.close()
    return jax.tree.map(lambda leaf: leaf[:, : position.draws], all_draws)
