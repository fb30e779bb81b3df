"""A whole run: warm-up and draws in chunks, with progress, checkpoints and a clean stop on Ctrl-C."""

import time
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxsde import _validate
from jaxsde._errors import InputError, NumericalError
from jaxsde._running import memory
from jaxsde._running.chains import SLOTS, Chains
from jaxsde._running.checkpoint import Checkpoint, Position
from jaxsde._running.plan import Draws, Plan

CHUNK_SECONDS = 1.0
_LONGEST_CHUNK_SECONDS = 3.0
_FLOAT32_FAILURES = 0.01  # the share of draws that may hold a sweep which float32 could not resolve
_FEWEST_DRAWS = 4  # an interrupted run with fewer is no fit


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
            _validate.store(self, **{name: _validate.whole(name, getattr(self, name), least)})
        _validate.positive("checkpoint_seconds", self.checkpoint_seconds, allow_zero=True)
        name = getattr(self.dtype, "__name__", str(self.dtype))
        if name not in ("float32", "float64"):
            raise InputError(f"dtype must be 'float64' or 'float32', not {self.dtype!r}.")
        _validate.store(self, dtype=name)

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


def _allocate(chains: Chains, settings: Settings) -> Draws:
    shapes = chains.draw_shapes()
    size = sum(like.size * 8 for like in jax.tree.leaves(shapes)) * settings.chains
    memory.require(
        size * (5 * settings.draws + SLOTS),  # decoding and saving the draws take up to five times their size
        f"Keeping {settings.chains:,} chains of {settings.draws:,} draws",
        "Keep fewer draws and raise thin to run as long"
        + (", or set keep_weights=False." if "beta" in shapes["drift"] else "."),
    )
    return jax.tree.map(lambda like: np.empty((settings.chains, settings.draws, *like.shape), like.dtype), shapes)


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


def sample(plan: Plan, settings: Settings, checkpoint: Checkpoint | None = None) -> Draws:
    """The draws of every job. After Ctrl-C there are fewer than were asked for."""
    chains = Chains(plan.jobs, settings.chains, settings.seed, settings.dtype)
    kept, position = _allocate(chains, settings), Position(chains.initial(), 0, 0)
    if checkpoint is not None:
        if not checkpoint.found:
            checkpoint.begin(plan)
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
            new = {name: {k: v[:, : is_draw.sum()] for k, v in chunk.draws.items()} for name, chunk in chunks.items()}
            states = {name: chunk.state for name, chunk in chunks.items()}
            # Warm-up, which the first draw's flag covers, may pass through badly conditioned states.
            flags = np.stack(
                [chunk.resolved[:, 0 if position.draws else 1 : is_draw.sum()] for chunk in chunks.values()]
            )
            failed, watched = failed + np.sum(~flags), watched + flags.size
            allowed = _FLOAT32_FAILURES * max(watched, 200) if settings.dtype == "float32" else 0
            if failed > allowed or not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((new, states))):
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
