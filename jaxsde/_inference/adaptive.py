"""The sampler of the adaptive prior: one weighted regression y = f(x) + ε for each equation, ε ~ N(0, s).

    f = Σ_k α_k g_{j_k} + a Σ_i z_i φ_{c,i}

Each slot k holds one atom g_j of a dictionary, or the empty atom. Slots are independent a priori, except that no atom
sits in two. Slot 0 holds the constant. α_k ~ N(0, v_k) with v_k ~ IG(1/2, 1/2), so α_k is Cauchy. The second sum is a
Gaussian process: z ~ N(0, I), with kernel c from a list and amplitude a from a grid that includes 0.

With some probability the origin is a zero of f. That *anchor* is one more row, y = 0 there, with a tiny variance.

The discrete choices are drawn with α and z integrated out, which is what lets the chain move between explanations.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsde._inference.linear import cholesky, diagonal, resolved, solve_lower
from jaxsde._inference.protocol import Info
from jaxsde._inference.variates import Random, categorical, key_words, log, threefry
from jaxsde._support.arrays import Array

EMPTY, RESPONSE = -2, -1  # the last two columns of a design: zeros, and y
_SLOTS_A_PAIR = 6  # a sweep renews about as many slots as are filled
_FILLED = 3.0  # the odds on choosing a filled slot, against an empty one
_POOL = 12  # atoms on offer in a sweep, and one more for each slot
_KERNEL_TRIES = 7  # with the present pair, one batch of eight small factorisations


class Anchor(NamedTuple):
    """A priori, it multiplies the density by 1 + exp(log_weight) N(0; f(origin), variance)."""

    atoms: Array  # (P,), g_j at the origin
    features: Array  # (C, r), φ_{c,i} there
    variance: Array
    log_weight: Array


class Design(NamedTuple):
    """Inner products over the data. The φ_{c,i} of each kernel are orthogonal. Equations stack on a leading axis."""

    gram: Array  # (P, P), ⟨g_j, g_k⟩
    cross: Array  # (C, P, r), ⟨g_j, φ_{c,i}⟩
    power: Array  # (C, r), ⟨φ_{c,i}, φ_{c,i}⟩
    log_atom: Array  # (P,) priors
    log_kernel: Array  # (C,)
    log_amplitude: Array  # (A,)
    amplitudes: Array  # (A,)
    rows: Array  # n
    dispersion_shape: Array  # s ~ IG(shape, scale) a priori
    dispersion_scale: Array
    proposal: Array = None  # (T,) atoms, each as often as it is to be offered; None offers all alike
    log_proposal: Array = None  # (P,), of those counts
    anchor: Anchor | None = None
    constants: Array = None  # (2, S): the mean and the sd of further equations that are a constant alone


class State(NamedTuple):
    atoms: Array  # j_k, (K,)
    slab: Array  # v_k
    coefficients: Array  # α_k
    kernel: Array  # c
    amplitude: Array  # the index of a
    process: Array  # a z, (r,)
    dispersion: Array  # s
    constants: Array = None  # (S,)
    anchored: Array = None  # 0 or 1


class Draw(NamedTuple):
    """What is kept of a `State`."""

    atoms: Array
    coefficients: Array
    kernel: Array
    amplitude: Array
    process: Array
    constants: Array = None
    anchored: Array = None


def _gain(design: Design, kernel: Array, amplitude: Array, dispersion: Array) -> Array:
    """a² / (s + a² ⟨φ, φ⟩). With z integrated out, ⟨g, h⟩ becomes (⟨g, h⟩ - Σ_i gain_i ⟨g, φ_i⟩⟨h, φ_i⟩) / s."""
    square = design.amplitudes[amplitude] ** 2
    return square / (dispersion + square * design.power[kernel])


def _with_response(design: Design, atoms: Array) -> Array:
    return jnp.append(atoms, jnp.full(1, len(design.gram) + RESPONSE, atoms.dtype))


def _at_origin(anchor: Anchor, state: State, cross: Array, columns: Array, gain: Array) -> tuple[Array, Array]:
    """With z integrated out: what is left of each column at the origin, and the variance of the anchor's row."""
    pull = gain * anchor.features[state.kernel]
    return anchor.atoms[columns] - cross @ pull, anchor.variance + state.dispersion * pull @ anchor.features[
        state.kernel
    ]


def _inner(design: Design, state: State, columns: Array) -> tuple[Array, Array]:
    """⟨g, h⟩ / s with z integrated out; and the terms of the log marginal likelihood that hold no atom."""
    cross, gain = design.cross[state.kernel, columns], _gain(design, state.kernel, state.amplitude, state.dispersion)
    inner = (design.gram[columns[:, None], columns[None]] - (cross * gain[None]) @ cross.T) / state.dispersion
    square = design.amplitudes[state.amplitude] ** 2
    rest = -0.5 * jnp.sum(log(1 + square * design.power[state.kernel] / state.dispersion))
    if design.anchor is None:
        return inner, rest
    left, variance = _at_origin(design.anchor, state, cross, columns, gain)
    weight = jnp.where(state.anchored > 0, design.anchor.log_weight - 0.5 * jnp.log(2 * math.pi * variance), 0)
    return inner + jnp.where(state.anchored > 0, left[:, None] * left[None] / variance, 0), rest + weight


def _marginal(design: Design, state: State) -> tuple[Array, Array]:
    """The log marginal likelihood of the choices; and the Cholesky factor of α's precision, bordered by y."""
    inner, rest = _inner(design, state, _with_response(design, state.atoms))
    factor = cholesky(inner + jnp.diag(jnp.pad(1 / state.slab, (0, 1))))
    pivots = diagonal(factor)
    return rest - 0.5 * pivots[-1] ** 2 - jnp.sum(jnp.log(pivots[:-1])), factor


def _pool(random: Random, design: Design, count: int) -> Array:
    size = len(design.gram) + EMPTY + 1 if design.proposal is None else len(design.proposal)
    picks = jnp.minimum(jnp.floor(size * random.uniform(count)).astype(jnp.int32), size - 1)
    return picks if design.proposal is None else design.proposal[picks]


def _pair_weights(inner: Array, fit: Array, slab: Array) -> Array:
    """The log marginal likelihood of atoms i and j in two slots of variances `slab`, up to a constant.

    `inner` is ⟨g_i, g_j⟩ and `fit` is ⟨g_j, y⟩, with all other terms integrated out (as in Tipping and Faul, 2003).
    """
    squares = jnp.maximum(jnp.diag(inner), 0)
    first = 1 / slab[0] + squares
    apart = jnp.maximum(squares[:, None] * squares[None] - inner**2, 0)
    volume = first[:, None] / slab[1] + squares[None] / slab[0] + apart
    left = fit[None] - inner * (fit / first)[:, None]
    return 0.5 * ((fit**2 / first)[:, None] + left**2 * first[:, None] / volume - log(volume))


def _pair_count(filled: Array, slots: int) -> Array:
    """The sum of the odds of all pairs of slots, if so many are filled."""
    return (slots + (_FILLED - 1) * filled) ** 2 - (slots + (_FILLED**2 - 1) * filled)


def draw_atoms(random: Random, design: Design, state: State) -> Array:
    """(j_k, j_l) | the other slots, for a few pairs of slots, among their present atoms and a pool.

    Two at a time, so that one term can give way to two others. The pool is drawn from a fixed proposal, and an atom
    that leaves a slot joins it, so each choice is a Gibbs step on slots and pool together (Tjelmeland, 2004). Filled
    slots are chosen more often, which the weights allow for.
    """
    slots, empty, dtype = len(state.atoms), len(design.gram) + EMPTY, state.slab.dtype
    offered = _with_response(design, jnp.concatenate([state.atoms, _pool(random, design, _POOL + slots)]))
    inner = _inner(design, state, offered)[0]
    log_prior = design.log_atom[offered] - (0 if design.log_proposal is None else design.log_proposal[offered])
    log_prior = jnp.where(offered == empty, log_prior, log_prior + math.log(_FILLED))
    u = random.uniform(max(1, slots // _SLOTS_A_PAIR), 2)
    slot, place = jnp.arange(slots, dtype=jnp.int32), jnp.arange(len(offered), dtype=jnp.int32)
    real = offered != empty
    clash = jnp.where(real[:, None], offered[:, None] == offered[None], place[:, None] == place[None])
    both, either = real[:, None] & real[None], real[:, None] | real[None]

    def update(turn: Array, held: Array) -> Array:
        """`held` are the slots' places in `offered`. All the other places are the pool."""
        odds = jnp.where(slot == 0, -jnp.inf, jnp.where(real[held], math.log(_FILLED), 0)).astype(dtype)
        odds = odds[:, None] + jnp.where(slot[:, None] == slot[None], -jnp.inf, odds[None])
        pair = jnp.stack(jnp.divmod(categorical(u[turn, 0], odds.ravel()), slots))
        own, rows = (slot == pair[0]) | (slot == pair[1]), inner[held]
        others = jnp.where(own[:, None] | own[None], 0, rows[:, held]) + jnp.diag(1 / state.slab)
        # A small inverse and a product cost far less than a triangular solve for every atom.
        explained = jnp.where(own[None], 0, solve_lower(cholesky(others), jnp.eye(slots, dtype=dtype))) @ rows
        left = inner - explained.T @ explained

        single = jnp.where(jnp.any(clash[held] & ~own[:, None], axis=0), -jnp.inf, log_prior)
        counts = log(_pair_count((jnp.sum(real[held] & ~own) - 1 + jnp.arange(3)).astype(dtype), slots - 1))
        priors = single[:, None] + single[None] - jnp.where(both, counts[2], jnp.where(either, counts[1], counts[0]))
        log_weights = jnp.where(clash, -jnp.inf, priors + _pair_weights(left, left[RESPONSE], state.slab[pair]))
        first, second = jnp.divmod(categorical(u[turn, 1], log_weights.ravel()), len(offered))
        return jnp.where(slot == pair[0], first, jnp.where(slot == pair[1], second, held))

    return offered[lax.fori_loop(0, len(u), update, slot)]


def draw_kernel(random: Random, design: Design, state: State) -> tuple[State, Array]:
    """c, a, anchor | atoms, with their factor: a choice by marginal likelihood among the present and several tries.

    A hub is drawn about the present ones and the tries about the hub, by a symmetric move that is short or global.
    All candidates are then exchangeable, so the choice is a Gibbs step.
    """
    u = random.uniform(3, _KERNEL_TRIES + 3)

    def candidates(present: Array, size: int, u: Array, short: float = 0.5) -> Array:
        moves = jnp.where(u[0] < short, jnp.floor(3 * u[2:]) - 1, jnp.floor(size * u[2:])).astype(jnp.int32)
        return jnp.append(present, (present + moves[0] + moves[1:]) % size)

    def with_choices(kernel: Array, amplitude: Array, anchored: Array) -> State:
        return state._replace(kernel=kernel, amplitude=amplitude, anchored=anchored)

    tries = (
        candidates(state.kernel, len(design.power), u[0]),
        candidates(state.amplitude, len(design.amplitudes), u[1]),
        None if state.anchored is None else candidates(state.anchored, 2, u[2], 0.0),
    )
    log_weights, factors = jax.vmap(lambda *own: _marginal(design, with_choices(*own)))(*tries)
    log_weights += design.log_kernel[tries[0]] + design.log_amplitude[tries[1]]
    choice = categorical(u[0, 1], jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights))
    return with_choices(*jax.tree.map(lambda own: own[choice], tries)), factors[choice]


def draw_coefficients(random: Random, design: Design, state: State, factor: Array) -> tuple[Array, Array]:
    """α | choices, then a z | α, both normal. Under the anchor, a z is then conditioned on that row."""
    slots, columns = len(state.atoms), _with_response(design, state.atoms)
    normals = random.normal(slots + len(state.process) + 1)
    coefficients = solve_lower(factor[:-1, :-1], factor[-1, :-1] + normals[:slots], transpose=True)
    cross, gain = design.cross[state.kernel, columns], _gain(design, state.kernel, state.amplitude, state.dispersion)
    process = gain * (_combination(coefficients) @ cross) + jnp.sqrt(gain * state.dispersion) * normals[slots:-1]
    if (anchor := design.anchor) is None:
        return coefficients, process
    features, variance = anchor.features[state.kernel], _at_origin(anchor, state, cross, columns, gain)[1]
    miss = anchor.atoms[state.atoms] @ coefficients + features @ process + jnp.sqrt(anchor.variance) * normals[-1]
    return coefficients, process - jnp.where(
        state.anchored > 0, state.dispersion * gain * features * miss / variance, 0
    )


def _combination(coefficients: Array) -> Array:
    return jnp.append(-coefficients, jnp.ones(1, coefficients.dtype))


def residual_squares(design: Design, state: State) -> Array:
    """‖y - f‖²."""
    columns, combination = _with_response(design, state.atoms), _combination(state.coefficients)
    left = combination @ design.cross[state.kernel, columns]
    squares = combination @ design.gram[columns[:, None], columns[None, :]] @ combination
    return squares + state.process @ (design.power[state.kernel] * state.process - 2 * left)


def draw_variances(random: Random, design: Design, coefficients: Array, squares: Array) -> tuple[Array, Array]:
    """v_k | α_k ~ IG(1, (1 + α_k²)/2), and s | f ~ IG(shape + n/2, scale + ‖y - f‖²/2)."""
    slab = (1 + coefficients**2) / (2 * random.gamma(1, len(coefficients)))
    scale = design.dispersion_scale + 0.5 * jnp.maximum(squares, 0)
    return slab, scale / random.gamma(design.dispersion_shape + design.rows / 2)


def sweep(key: Array, design: Design, state: State) -> tuple[State, Array]:
    """One equation's sweep, and whether the arithmetic held."""
    random = Random(key, state.slab.dtype)
    state = state._replace(atoms=draw_atoms(random, design, state))
    state, factor = draw_kernel(random, design, state)
    coefficients, process = draw_coefficients(random, design, state, factor)
    state = state._replace(coefficients=coefficients, process=process)
    slab, dispersion = draw_variances(random, design, coefficients, residual_squares(design, state))
    return state._replace(slab=slab, dispersion=dispersion), resolved(factor) & jnp.isfinite(dispersion)


@dataclass(frozen=True)
class Regressions:
    """The sampler for a stack of equations."""

    brief: ClassVar[bool] = True

    def step(self, key: Array, design: Design, state: State) -> tuple[State, Info]:
        equations = jnp.arange(len(design.gram), dtype=jnp.uint32)
        constants, held = design.constants, jnp.ones(0, bool)
        if constants is not None:
            constants = constants[0] + constants[1] * Random(key, constants.dtype).normal(constants.shape[1])
        if len(equations):
            keys = jnp.stack(threefry(key_words(key), jnp.zeros_like(equations), equations), axis=1)
            state, held = jax.vmap(sweep)(keys, design._replace(constants=None), state._replace(constants=None))
        return state._replace(constants=constants), Info(jnp.all(held))

    def init(self, key: Array, design: Design, start: State) -> State:
        """No atom but the constant, and a kernel and amplitude anywhere in their ranges."""
        if not len(design.gram):
            return start
        u = Random(key, start.slab.dtype).uniform(3, len(design.gram))
        return start._replace(
            kernel=jnp.floor(u[0] * design.power.shape[1]).astype(jnp.int32),
            amplitude=jnp.floor(u[1] * design.amplitudes.shape[1] / 2).astype(jnp.int32),
            dispersion=start.dispersion * (0.5 + u[2]),
        )

    def log_likelihood(self, design: Design, state: State) -> Array:
        """Of the regressions, up to a constant."""
        squares = jax.vmap(residual_squares)(design._replace(constants=None), state._replace(constants=None))
        return -0.5 * jnp.sum(design.rows * jnp.log(state.dispersion) + squares / state.dispersion)

    def record(self, design: Design, state: State) -> Draw:
        return Draw(
            state.atoms,
            state.coefficients,
            state.kernel,
            state.amplitude,
            state.process,
            state.constants,
            state.anchored,
        )
