"""A whole run: warm-up and draws in chunks, with progress, checkpoints and a clean stop on Ctrl-C."""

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
from jaxsde._running.programs import SLOTS
from jaxsde._support import free_memory, validate
from jaxsde._support.arrays import namespace
from jaxsde._support.errors import InputError, NumericalError

CHUNK_SECONDS = 1.0
_LONGEST_CHUNK_SECONDS = 3.0
_DRAW_COPIES = 5  # decoding and saving the draws take up to this many times their size
_STATE_COPIES = 4  # a chunk holds the old states and the new, whole and in groups
_FLOAT32_FAILURES = 0.01  # the share of draws that may hold a sweep which float32 could not resolve
_SMALLEST_DRAW = 6  # numbers: four coefficients, the noise and its scatter
_FEWEST_DRAWS = 4  # an interrupted run with fewer is no fit


Draws = list[Any]  # each job's own record, with arrays (chain, draw, ...)


class Position(NamedTuple):
    states: list[Any]  # of each job
    sweeps: int
    draws: int


class Store(Protocol):
    """Where a run is kept, so that it can go on later."""

    def stored_position(self) -> Position | None: ...

    def stored_draws(self) -> Iterator[tuple[int, Draws]]:
        """Stretches of draws, each with the number of its first."""

    def save(self, position: Position, draws: Draws) -> None: ...


@dataclass(frozen=True)
class Settings:
    chains: int = 4
    warmup: int = 500
    draws: int = 1000
    thin: int = 1
    seed: int = 0
    dtype: Any = "float64"
    progress: bool = False
    checkpoint_seconds: float = 3.0

    def __post_init__(self) -> None:
        for name, least in {"chains": 1, "warmup": 0, "draws": 1, "thin": 1, "seed": 0}.items():
            validate.store(self, **{name: validate.whole(name, getattr(self, name), least)})
        validate.positive("checkpoint_seconds", self.checkpoint_seconds, allow_zero=True)
        name = getattr(self.dtype, "__name__", str(self.dtype))
        if name not in ("float32", "float64"):
            raise InputError(f"dtype must be 'float64' or 'float32', not {self.dtype!r}.")
        validate.store(self, dtype=name)

    @property
    def sweeps(self) -> int:
        return (self.warmup + self.draws) * self.thin


def _schedule(settings: Settings, first: int, budget: int) -> tuple[np.ndarray, np.ndarray]:
    """The sweep counts of the next chunk, and which of them end on a draw."""
    last, warm = min(first + budget, settings.sweeps), settings.warmup * settings.thin
    next_draw = warm + (max(first - warm, 0) // settings.thin + 1) * settings.thin
    ends = np.arange(next_draw, min(last, next_draw + (SLOTS - 1) * settings.thin) + 1, settings.thin)
    if len(ends):
        return np.diff(ends, prepend=first), np.ones(len(ends), bool)
    return np.array([last - first]), np.zeros(1, bool)


def _next_budget(sweeps: int, seconds: float, fastest: float) -> int:
    """`fastest`, the least time of any chunk, bounds a chunk's fixed cost. That is large with very many chains."""
    target = np.clip(4 * fastest, CHUNK_SECONDS, _LONGEST_CHUNK_SECONDS)
    return int(np.clip(sweeps * target / seconds, 1, 50 * sweeps))


def require_room(settings: Settings, jobs: Sequence[Job] = (), hint: str = "") -> None:
    """Refuse a run that cannot fit. Without `jobs` it counts the least that any draw takes, so it can come first."""
    shapes = jax.tree.leaves([draw_shapes(job, settings.dtype) for job in jobs])
    draw = sum(like.size for like in shapes) or _SMALLEST_DRAW
    state = sum(np.size(leaf) for job in jobs for leaf in jax.tree.leaves(job.start))
    free_memory.require(
        8.0 * settings.chains * (draw * (_DRAW_COPIES * settings.draws + SLOTS) + _STATE_COPIES * state),
        f"Keeping {settings.chains:,} chains of {settings.draws:,} draws",
        f"Run fewer chains, or keep fewer draws and raise thin to run as long{hint}.",
    )


def _allocate(jobs: Sequence[Job], settings: Settings) -> Draws:
    shapes = [draw_shapes(job, settings.dtype) for job in jobs]
    return jax.tree.map(lambda like: np.empty((settings.chains, settings.draws, *like.shape), like.dtype), shapes)


def failures_allowed(watched: Any, dtype: Any) -> Any:
    """How many of `watched` draws may hold a sweep whose arithmetic failed."""
    share = _FLOAT32_FAILURES if np.dtype(dtype) == np.float32 else 0.0
    return share * namespace(watched).maximum(watched, 2 / _FLOAT32_FAILURES)  # two pass in however short a run


def _failure(settings: Settings, sweep: int) -> NumericalError:
    if settings.dtype == "float32":
        return NumericalError(f"float32 cannot resolve this problem (near sweep {sweep:,}). Use dtype='float64'.")
    return NumericalError(
        f"The sampler lost its precision near sweep {sweep:,}: the prior on the drift is too wide for the noise, by "
        "many orders of magnitude. Rescale the data toward 1, match the prior's scale and the lengthscale to their "
        "units, or leave the model out so that it is chosen from the data."
    )


def _store(kept: Draws, first: int, new: Draws) -> None:
    for target, source in zip(jax.tree.leaves(kept), jax.tree.leaves(new), strict=True):
        place = target[:, first : first + source.shape[1]]
        place[:] = source[:, : place.shape[1]]


def sample(jobs: Sequence[Job], settings: Settings, checkpoint: Store | None = None) -> Draws:
    """The draws of every job. After Ctrl-C there are fewer than were asked for."""
    chains = Chains(jobs, settings.chains, settings.seed, settings.dtype)
    kept, position = _allocate(jobs, settings), Position(chains.initial(), 0, 0)
    if checkpoint is not None:
        position = checkpoint.stored_position() or position
        for first, stored in checkpoint.stored_draws():
            _store(kept, first, stored)

    budget, fastest, saved_at, failed, watched = 1, np.inf, time.monotonic(), 0, 0
    quiet = not settings.progress or jax.process_index() > 0
    bar = tqdm(total=settings.sweeps, initial=min(position.sweeps, settings.sweeps), unit=" sweeps", disable=quiet)
    try:
        while position.sweeps < settings.sweeps:
            began = time.monotonic()
            counts, is_draw = _schedule(settings, position.sweeps, budget)
            chunks = chains.advance(position.states, position.sweeps, counts)
            new = jax.tree.map(itemgetter(np.s_[:, : is_draw.sum()]), [chunk.draws for chunk in chunks])
            states = [chunk.state for chunk in chunks]
            # Warm-up, which the first draw's flag covers, may pass through badly conditioned states.
            flags = np.stack([chunk.resolved[:, 0 if position.draws else 1 : is_draw.sum()] for chunk in chunks])
            failed, watched = failed + np.sum(~flags), watched + flags.size
            if failed > failures_allowed(watched, settings.dtype) or not all(
                np.isfinite(leaf).all() for leaf in jax.tree.leaves((new, states))
            ):
                raise _failure(settings, position.sweeps)
            _store(kept, position.draws, new)
            # One assignment, so that Ctrl-C finds either the old position or the new one.
            position = Position(states, position.sweeps + int(counts.sum()), position.draws + int(is_draw.sum()))
            bar.update(int(counts.sum()))
            now = time.monotonic()
            seconds = chains.agree(now - began + 1e-6)
            fastest = min(fastest, seconds)
            budget = _next_budget(counts.sum(), seconds, fastest)
            due = now - saved_at + seconds >= settings.checkpoint_seconds  # the next chunk would end too late
            if checkpoint is not None and (due or position.sweeps == settings.sweeps):
                checkpoint.save(position, kept)
                saved_at = now
    except KeyboardInterrupt:
        if checkpoint is not None and position.sweeps < settings.sweeps:
            checkpoint.save(position, kept)
        if position.draws < _FEWEST_DRAWS:
            raise
    finally:
        bar.close()
    return jax.tree.map(lambda draws: draws[:, : position.draws], kept)
