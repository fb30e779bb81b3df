"""The filter and its derivatives over a tape, in chunks of one size, so that a new length compiles nothing."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde._likelihood.hidden.ensemble import Normals, follow, no_paths, normals
from jaxsde._likelihood.hidden.kalman import Correction, Linear, Outcome, Shock, blank, predict, update
from jaxsde._likelihood.hidden.mixture import Mixed, first_belief, mixed_step
from jaxsde._likelihood.hidden.shocks import event_chances, level_moves
from jaxsde._likelihood.hidden.small_matrices import Law
from jaxsde._likelihood.hidden.system import HiddenSde, Knobs, Layout, suited
from jaxsde._likelihood.hidden.tape import Rows, Tape
from jaxsde._support import progress_bars
from jaxsde._support.arrays import Array, product
from jaxsde._support.compiling import tuned_jit

CHUNK = 512
_FAR, _FAR_A_COORDINATE = 16.0, 3.0  # squared innovations that a normal passes in under one reading in 10,000
_MOST_MOMENTS = 30  # beyond this many, derivatives pass over the covariances between different coordinates
_BATCH_NUMBERS = 2**18  # rows are differentiated in batches whose intermediates stay near the cache


class Filtered(NamedTuple):
    """A chunk of rows."""

    system: HiddenSde  # as it was suited to the tape
    rows: Rows
    outcome: Outcome
    incoming: Law  # before any fresh start
    guess: Linear
    correction: Correction | None
    mixed: Mixed | None

    @property
    def points(self) -> np.ndarray:
        """(rows, nodes, s + p): the sigma points, each followed by its row's drivers."""
        nodes, drive = self.outcome.nodes, self.system.drive
        if drive is None:
            return nodes
        drivers = drive(self.rows.time, self.rows.inputs)
        return np.concatenate([nodes, np.repeat(drivers[:, None], nodes.shape[1], axis=1)], axis=2)


class Derivatives(NamedTuple):
    """Of each row's outputs: the moments that it hands on, and then its `residual`'s expected values."""

    moments: Array  # (rows, outputs, moments), in those handed to it
    drift: Array  # (rows, outputs, nodes, d), in the drift at its sigma points
    noise: Array  # (rows, outputs, noise parameters), in a shift of them at all its sigma points
    knobs: Array  # (rows, outputs, knobs)
    residual: Array  # (rows, d + d(d + 1)/2): the innovation, and its squares less their means; all of variance 1


def _plain_step(system: HiddenSde, carry: tuple[Law, Array], row: Rows, white: Normals | None) -> Any:
    system, (state, paths), correction = system.at(row), carry, None
    prediction = predict(system, state, row)
    if white is not None:
        paths, correction = follow(system, prediction, row, paths, white)
    outcome = update(system, prediction, row, correction)
    return (outcome.after, paths), (outcome, state, prediction.guess, correction, None)


def _stepper(system: HiddenSde) -> Callable[..., Any]:
    if system.shocks is None:
        return partial(_plain_step, system)
    return partial(mixed_step, system, level_moves(system.shocks))


def _first_carry(system: HiddenSde) -> Any:
    return (blank(system), no_paths(system.layout)) if system.shocks is None else first_belief(system)


def _scan(system: HiddenSde, carry: Any, rows: Rows, white: Normals | None) -> tuple[Any, Any]:
    with jax.default_matmul_precision("highest"):
        step = _stepper(system)
        return lax.scan(lambda carry, each: step(carry, *each), carry, (rows, white))


def log_density(system: HiddenSde, rows: Rows) -> Array:
    """Of all the readings that count, each given those before it. It can be traced and differentiated."""
    with jax.default_matmul_precision("highest"):
        whole = _stepper(system)

        def step(carry: Any, row: Rows) -> tuple[Any, Array]:
            carry, (outcome, *_) = whole(carry, row, None)
            return carry, outcome.log_density

        return jnp.sum(lax.scan(jax.checkpoint(step, prevent_cse=False), _first_carry(system), rows)[1])


def _compiled(function: Callable[..., Any]) -> Any:
    return tuned_jit(function, jax.default_backend(), True)


def _padded(tree: Any) -> Any:
    return jax.tree.map(lambda own: own[np.minimum(np.arange(CHUNK), len(own) - 1)], tree)


def _cut(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda own: np.asarray(own)[:count], tree)


def filtered(system: HiddenSde, tape: Tape) -> Iterator[Filtered]:
    system = suited(system, tape)
    carry = _first_carry(system)
    for first in progress_bars.counted(range(0, len(tape.ends), CHUNK), -(-len(tape.ends) // CHUNK)):
        rows = jax.tree.map(itemgetter(slice(first, first + CHUNK)), tape.rows)
        white = normals(system.layout, CHUNK, first) if system.layout.long_steps else None
        with jax.enable_x64(True):
            carry, found = jax.tree.map(np.asarray, _compiled(_scan)(system, carry, _padded(rows), white))
        yield Filtered(system, rows, *_cut(found, len(rows.length)))


def tempering(chunk: Filtered) -> tuple[np.ndarray, np.ndarray]:
    """Each reading's weight, and its log density, with a power's tail in place of the normal's far out.

    A few wild readings would otherwise decide the whole fit. Shocks have tails of their own.
    """
    if chunk.mixed is not None:
        return np.ones(len(chunk.rows.length)), chunk.outcome.log_density
    innovation = chunk.outcome.innovation
    squared = np.sum(innovation**2, axis=1) * chunk.rows.counted
    far = _FAR + _FAR_A_COORDINATE * (innovation.shape[1] - 1)
    beyond = np.maximum(squared / far, 1)
    return 1 / beyond, chunk.outcome.log_density + far * (beyond - 1 - np.log(beyond)) / 2


def total_log_density(system: HiddenSde, tape: Tape) -> float:
    """Tempered; and -inf where the arithmetic fails."""
    total = sum(tempering(chunk)[1].sum() for chunk in filtered(system, tape))
    return float(total) if np.isfinite(total) else -np.inf


def joined(parts: Iterable[Any]) -> Any:
    return jax.tree.map(lambda *own: np.concatenate(own), *parts)


def _followed(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The entries of the covariance through which derivatives are carried."""
    row, column = np.tril_indices(layout.carried)
    kept = (row % layout.dim == column % layout.dim) | (layout.carried + len(row) <= _MOST_MOMENTS)
    return row[kept], column[kept]


def squares(matrix: Array) -> Array:
    """A symmetric matrix's entries, scaled so that those of z zᵀ have variance 1 for a standard normal z."""
    row, column = np.tril_indices(matrix.shape[-1])
    return matrix[..., row, column] * np.where(row == column, np.sqrt(0.5), 1.0)


def _row_derivatives(
    system: HiddenSde,
    state: Law,
    row: Rows,
    nodes: Array,
    whitening: Array,
    guess: Linear,
    correction: Correction | None,
    shock: Shock | None,
) -> tuple[Array, ...]:
    system, layout, (upper, lower) = system.at(row), system.layout, _followed(system.layout)
    place = np.full((layout.carried,) * 2, len(upper))
    place[upper, lower] = place[lower, upper] = np.arange(len(upper))
    # The guess only places the sigma points, so it stays as it was.
    # The pilot enters by its first-order expansion, which is far cheaper to differentiate again and again.
    level, tangent = jax.linearize(system.values, nodes)
    slopes = jax.vmap(lambda axis: tangent(jnp.broadcast_to(axis, nodes.shape)))(jnp.eye(layout.arguments))

    def outputs(moments: Array, drift: Array, noise: Array, knobs: Array) -> Array:
        def values(points: Array) -> Array:
            shift = jnp.concatenate([drift, jnp.broadcast_to(noise, (len(drift), len(noise)))], axis=1)
            return level + shift + jnp.sum(slopes * (points - nodes).T[:, :, None], axis=0)

        change = jnp.append(moments[layout.carried :], 0)[place]
        moved = Law(state.mean + moments[: layout.carried], state.covariance + change)
        changed = replace(system, knobs=Knobs.of(knobs))
        new = update(changed, predict(changed, moved, row, guess, values), row, correction, shock)
        spread = squares(product(product(whitening, new.spread), whitening.T))
        reading = jnp.concatenate([product(whitening, new.predicted[:, None])[:, 0], spread]) * row.counted
        return jnp.concatenate([new.after.mean, new.after.covariance[upper, lower], reading])

    zeros = jnp.zeros(layout.carried + len(upper)), jnp.zeros((len(nodes), layout.dim))
    return jax.jacrev(outputs, (0, 1, 2, 3))(*zeros, jnp.zeros(level.shape[1] - layout.dim), system.knobs.flat)


def _chunk_derivatives(system: HiddenSde, *each: Any) -> tuple[Array, ...]:
    layout = system.layout
    cost = (layout.carried + len(_followed(layout)[0]) + layout.dim**2) * (layout.moving + layout.dim) ** 2 * 8
    batch = min(CHUNK, 2 ** max(0, (_BATCH_NUMBERS // cost).bit_length() - 1))
    with jax.default_matmul_precision("highest"):
        return lax.map(lambda own: _row_derivatives(system, *own), each, batch_size=batch)


def _information(chunk: Filtered, mixed: Mixed) -> tuple[np.ndarray, np.ndarray]:
    """What each reading says of its mean and of its covariance, against a normal one with no shocks.

    A level in doubt makes it like a t. An event makes it say nothing, and the doubt about events costs the rest a
    little.
    """
    assert chunk.system.shocks is not None
    doubt, dim = np.maximum(mixed.doubt, 0), chunk.system.layout.dim
    quiet = np.maximum(mixed.quiet, 1e-12) * (1 - sum(event_chances(chunk.system.shocks, mixed.reading)))
    return quiet * np.exp(doubt / 2) * (2 + dim * doubt) / (2 + (dim + 2) * doubt), quiet * 2 / (2 + 3 * doubt)


def derivatives(chunk: Filtered) -> Derivatives:
    system, rows, outcome, incoming, guess, correction, mixed = chunk
    innovation, dim, whitening, shock = outcome.innovation, system.layout.dim, outcome.whitening, None
    if mixed is not None:
        rows = rows._replace(level=np.exp(mixed.reading.level), origin_seen=mixed.origin_seen)
        whitening, shock = mixed.whitening, mixed.shock
    with jax.enable_x64(True):
        each = _padded((incoming, rows, outcome.nodes, whitening, guess, correction, shock))
        found = _cut(_compiled(_chunk_derivatives)(system, *each), len(innovation))
    if mixed is None:
        tempered, seen = innovation * tempering(chunk)[0][:, None], rows.seen[:, :, None] * np.eye(dim)
        residual = np.hstack([tempered, squares(tempered[:, :, None] * innovation[:, None] - seen)])
    else:
        roots = np.repeat(np.sqrt(_information(chunk, mixed)).T, [dim, dim * (dim + 1) // 2], axis=1)
        residual = np.hstack([mixed.location, squares(mixed.scale)]) / roots
        roots = np.pad(roots, ((0, 0), (found[0].shape[2], 0)), constant_values=1)
        found = [(own.T * roots.T).T for own in found]
    return Derivatives._make([*found, residual * rows.counted[:, None]])


def carried(transitions: np.ndarray, direct: np.ndarray, state: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The chain rule along the rows, for many parameters at once.

    `direct` (rows, outputs, parameters) is what they do to each row's outputs at once, and is overwritten. Returns
    their whole effect on the outputs that are no moments, and the `state` for the next rows.
    """
    size = transitions.shape[2]
    state = np.zeros((size, direct.shape[2])) if state is None else state
    for transition, total in zip(transitions, direct, strict=True):
        total += np.dot(transition, state)
        state = total[:size]
    return direct[:, size:], state
