"""The sampler of the default model: a weighted regression with a choice of terms, for each equation.

An *equation* is one coordinate of the drift, or one parameter of the noise. Its model is

    y = f(x) + ε,    ε ~ N(0, s),    f = Σ_k α_k g_{j_k} + a Σ_i z_i φ_{c,i}.

The first sum has K *slots*. Slot k holds one *atom* g_j, a candidate term from a dictionary, or the empty atom, which
is 0. Slots are independent a priori, except that no atom sits in two. Slot 0 holds the constant. α_k ~ N(0, v_k) with
v_k ~ IG(1/2, 1/2), so α_k is Cauchy. The second sum is a Gaussian process of rank r: z ~ N(0, I), with the kernel c
from a list of C, and the amplitude a from a grid of A values that includes 0.

With some probability the origin is a zero of f. That *anchor* is one more row, y = 0 there, with a tiny variance.

The data enter only through weighted inner products ⟨·, ·⟩ among the features φ and P *columns*: the atoms, then the
empty atom, then y. `sweep` is the sweep, and each `draw_*` function is one of its steps. The discrete choices are drawn
with α and z integrated out, which is what lets the chain move between explanations.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsde._inference.linear import cholesky, diagonal, is_accurate_factor, solve_lower
from jaxsde._inference.protocol import Info
from jaxsde._inference.variates import Random, categorical, key_words, log, threefry
from jaxsde._support.arrays import Array

# The last two columns of a design, counted from its end.
EMPTY = -2  # the empty atom
RESPONSE = -1  # y

_SLOTS_PER_PAIR = 6  # a sweep renews one pair for so many slots, which is about as many slots as are filled
_FILLED_SLOT_ODDS = 3.0  # the odds of choosing a filled slot for renewal, against an empty one
_BASE_POOL_SIZE = 12  # a sweep's pool has this many atoms, and one more for each slot
_KERNEL_TRIES = 7  # with the current choice, one batch of eight small factorisations
_NEIGHBOUR_MOVE_PROBABILITY = 0.5  # of trying kernels, or amplitudes, near the current one and not anywhere


class Anchor(NamedTuple):
    """The anchor multiplies the prior density by 1 + exp(log_weight) N(0; f(origin), variance).

    Attributes:
        atoms: (P,), each column at the origin: g_j there, and 0 for the empty atom and for y.
        features: (C, r), φ_{c,i} at the origin.
        variance: The variance of the anchor's row.
        log_weight: The logarithm of the factor on that normal density.
    """

    atoms: Array
    features: Array
    variance: Array
    log_weight: Array


class Design(NamedTuple):
    """The design holds the inner products over the data, and the priors.

    The shapes are those of one equation. In a job, all fields but `constants` have a leading axis over the equations.

    Attributes:
        gram: (P, P), the inner products of the columns.
        cross: (C, P, r), those of each column with φ_{c,i}.
        power: (C, r), ⟨φ_{c,i}, φ_{c,i}⟩. The features of one kernel are orthogonal.
        log_atom: (P,), the log prior probability that a slot holds each column.
        log_kernel: (C,), the log prior probability of each kernel.
        log_amplitude: (A,), the log prior probability of each amplitude.
        amplitudes: (A,), the grid of amplitudes.
        rows: n, the number of rows of the regression.
        dispersion_shape: The shape of the prior s ~ IG(shape, scale).
        dispersion_scale: The scale of that prior.
        proposal: (T,), a table of atoms from which a sweep draws its pool, each repeated in proportion to its
            probability. None proposes all atoms alike.
        log_proposal: (P,), the logarithm of each atom's count in that table.
        anchor: The prior's preference for a zero at the origin, or None for no preference.
        constants: (2, S), the posterior mean and sd of S further equations that are a constant alone, or None.
    """

    gram: Array
    cross: Array
    power: Array
    log_atom: Array
    log_kernel: Array
    log_amplitude: Array
    amplitudes: Array
    rows: Array
    dispersion_shape: Array
    dispersion_scale: Array
    proposal: Array = None
    log_proposal: Array = None
    anchor: Anchor | None = None
    constants: Array = None


class State(NamedTuple):
    """The state holds the current value of every unknown. Equations stack as they do in `Design`.

    Attributes:
        atoms: (K,), the atom j_k in each slot.
        slab: (K,), the prior variances v_k.
        coefficients: (K,), α_k.
        kernel: The index c.
        amplitude: The index of a in the grid.
        process: (r,), the Gaussian process's coefficients a z.
        dispersion: s, the variance of the errors.
        constants: (S,), the values of the equations that are a constant alone, or None.
        anchored: 1 if the origin is a zero of f and 0 if not, or None if there is no anchor.
    """

    atoms: Array
    slab: Array
    coefficients: Array
    kernel: Array
    amplitude: Array
    process: Array
    dispersion: Array
    constants: Array = None
    anchored: Array = None


class Draw(NamedTuple):
    """A draw is what is kept of a `State`: all but the variances v_k and s.

    Attributes:
        atoms: (K,), the atom j_k in each slot.
        coefficients: (K,), α_k.
        kernel: The index c.
        amplitude: The index of a in the grid.
        process: (r,), a z.
        constants: (S,), the values of the equations that are a constant alone, or None.
        anchored: 1 if the origin is a zero of f and 0 if not, or None.
    """

    atoms: Array
    coefficients: Array
    kernel: Array
    amplitude: Array
    process: Array
    constants: Array = None
    anchored: Array = None


def _process_gain(design: Design, state: State) -> Array:
    """Return gain_i = a² / (s + a² ⟨φ_i, φ_i⟩) for each feature of the state's kernel, (r,).

    Given α, the posterior of a z_i has mean gain_i ⟨y - Σ α g, φ_i⟩ and variance s gain_i.
    """
    squared_amplitude = design.amplitudes[state.amplitude] ** 2
    return squared_amplitude / (state.dispersion + squared_amplitude * design.power[state.kernel])


def _with_response(design: Design, atoms: Array) -> Array:
    """Return the indices `atoms`, followed by the index of the column y."""
    return jnp.append(atoms, jnp.full(1, len(design.gram) + RESPONSE, atoms.dtype))


def _residual_coefficients(coefficients: Array) -> Array:
    """Return (-α, 1), which combines the slots' atoms and y into y - Σ α g."""
    return jnp.append(-coefficients, jnp.ones(1, coefficients.dtype))


def _anchor_row(anchor: Anchor, state: State, cross: Array, columns: Array, gain: Array) -> tuple[Array, Array]:
    """Return the anchor's row with z integrated out: what the process leaves of each column there, and its variance."""
    gained_features = gain * anchor.features[state.kernel]
    row = anchor.atoms[columns] - cross @ gained_features
    process_variance = (state.dispersion * gained_features) @ anchor.features[state.kernel]
    return row, anchor.variance + process_variance


def _integrate_out_process(design: Design, state: State, columns: Array) -> tuple[Array, Array]:
    """Integrate z out of the likelihood of these columns, with the anchor's row if the state is anchored.

    Returns:
        The columns' inner products (⟨g, h⟩ - Σ_i gain_i ⟨g, φ_i⟩⟨h, φ_i⟩) / s, and the terms of the log marginal
        likelihood that depend on no atom.
    """
    cross = design.cross[state.kernel, columns]
    gain = _process_gain(design, state)
    gram = (design.gram[columns[:, None], columns[None]] - (cross * gain[None]) @ cross.T) / state.dispersion
    squared_amplitude = design.amplitudes[state.amplitude] ** 2
    log_constant = -0.5 * jnp.sum(log(1 + squared_amplitude * design.power[state.kernel] / state.dispersion))
    if design.anchor is None:
        return gram, log_constant
    row, variance = _anchor_row(design.anchor, state, cross, columns, gain)
    log_anchor = jnp.where(state.anchored > 0, design.anchor.log_weight - 0.5 * jnp.log(2 * math.pi * variance), 0)
    anchor_gram = jnp.where(state.anchored > 0, row[:, None] * row[None] / variance, 0)
    return gram + anchor_gram, log_constant + log_anchor


def _log_marginal(design: Design, state: State) -> tuple[Array, Array]:
    """Return the log marginal likelihood of the discrete choices, and the Cholesky factor of α's precision.

    The likelihood lacks the terms in v and s alone. The precision is bordered by y, so its factor is (K + 1, K + 1).
    """
    gram, log_constant = _integrate_out_process(design, state, _with_response(design, state.atoms))
    factor = cholesky(gram + jnp.diag(jnp.pad(1 / state.slab, (0, 1))))
    pivots = diagonal(factor)
    return log_constant - 0.5 * pivots[-1] ** 2 - jnp.sum(jnp.log(pivots[:-1])), factor


def _draw_pool(random: Random, design: Design, size: int) -> Array:
    """Draw `size` atoms independently from the proposal. The empty atom may be among them."""
    num_entries = len(design.gram) + EMPTY + 1 if design.proposal is None else len(design.proposal)
    entries = jnp.minimum(jnp.floor(num_entries * random.uniform(size)).astype(jnp.int32), num_entries - 1)
    return entries if design.proposal is None else design.proposal[entries]


def _pair_log_likelihoods(gram: Array, response: Array, slab: Array) -> Array:
    """Return the log marginal likelihood of atom i in one slot and atom j in another, for all i and j, plus a constant.

    All other terms have been integrated out of the inner products (as in Tipping and Faul, 2003).

    Args:
        gram: ⟨g_i, g_j⟩.
        response: ⟨g_j, y⟩.
        slab: (2,), the prior variances of the two slots' coefficients.
    """
    squared_norms = jnp.maximum(jnp.diag(gram), 0)
    first_precision = 1 / slab[0] + squared_norms
    gram_determinant = jnp.maximum(squared_norms[:, None] * squared_norms[None] - gram**2, 0)
    determinant = first_precision[:, None] / slab[1] + squared_norms[None] / slab[0] + gram_determinant
    response_given_first = response[None] - gram * (response / first_precision)[:, None]
    explained_by_first = (response**2 / first_precision)[:, None]
    explained_by_second = response_given_first**2 * first_precision[:, None] / determinant
    return 0.5 * (explained_by_first + explained_by_second - log(determinant))


def _pair_count(filled: Array, slots: int) -> Array:
    """Return the sum of the odds of all ordered pairs of distinct slots, if `filled` of the `slots` hold an atom."""
    squared_sum_of_odds = (slots + (_FILLED_SLOT_ODDS - 1) * filled) ** 2
    sum_of_squared_odds = slots + (_FILLED_SLOT_ODDS**2 - 1) * filled
    return squared_sum_of_odds - sum_of_squared_odds


def _pair_log_odds(slot_indices: Array, is_term: Array, positions: Array, dtype: jnp.dtype) -> Array:
    """Return the log odds, (K, K), of choosing each ordered pair of slots for renewal. Slot 0 is never chosen.

    `is_term` says which candidates are not the empty atom, and `positions` (K,) which candidate each slot holds.
    """
    is_constant = slot_indices == 0
    log_odds = jnp.where(is_term[positions], math.log(_FILLED_SLOT_ODDS), 0)
    log_odds = jnp.where(is_constant, -jnp.inf, log_odds).astype(dtype)
    return log_odds[:, None] + jnp.where(slot_indices[:, None] == slot_indices[None], -jnp.inf, log_odds[None])


def _integrate_out_other_slots(gram: Array, positions: Array, in_pair: Array, slab: Array) -> Array:
    """Return the candidates' inner products once the coefficients of the slots outside a pair are integrated out.

    Args:
        gram: The inner products of the candidates.
        positions: (K,), the candidate that each slot holds.
        in_pair: (K,), True for the two slots of the pair.
        slab: (K,), the prior variances v_k.
    """
    slot_rows = gram[positions]
    precision = jnp.where(in_pair[:, None] | in_pair[None], 0, slot_rows[:, positions]) + jnp.diag(1 / slab)
    # A small inverse and a product cost far less than a triangular solve for every atom.
    whitening = jnp.where(in_pair[None], 0, solve_lower(cholesky(precision), jnp.eye(len(slab), dtype=slab.dtype)))
    explained = whitening @ slot_rows
    return gram - explained.T @ explained


def draw_atoms(random: Random, design: Design, state: State) -> Array:
    """Draw (j_k, j_l) | the other slots, c, a, v, s for a few pairs of slots, and return all K atoms.

    Slots are renewed two at a time, so that one term can give way to two others. The *candidates* are the atoms now in
    the slots and a pool drawn from a fixed proposal. An atom that leaves a slot joins the pool, so each choice is a
    Gibbs step on slots and pool together (Tjelmeland, 2004). A pair of candidates has the weight

        marginal likelihood × prior / proposal × the probability of choosing this pair of slots once they hold it.

    The last factor is there because filled slots are chosen more often.
    """
    num_slots = len(state.atoms)
    empty_atom = len(design.gram) + EMPTY
    dtype = state.slab.dtype
    pool = _draw_pool(random, design, _BASE_POOL_SIZE + num_slots)
    candidates = _with_response(design, jnp.concatenate([state.atoms, pool]))  # y has prior probability 0
    gram, _ = _integrate_out_process(design, state, candidates)
    log_weight = design.log_atom[candidates] - (0 if design.log_proposal is None else design.log_proposal[candidates])
    log_weight = jnp.where(candidates == empty_atom, log_weight, log_weight + math.log(_FILLED_SLOT_ODDS))
    num_pairs = max(1, num_slots // _SLOTS_PER_PAIR)
    uniforms = random.uniform(num_pairs, 2)

    slot_indices = jnp.arange(num_slots, dtype=jnp.int32)
    indices = jnp.arange(len(candidates), dtype=jnp.int32)
    is_term = candidates != empty_atom
    # Two slots may not hold the same term. They may both be empty, but not by holding the same candidate.
    clash = jnp.where(is_term[:, None], candidates[:, None] == candidates[None], indices[:, None] == indices[None])
    both_terms = is_term[:, None] & is_term[None]
    either_term = is_term[:, None] | is_term[None]

    def renew_pair(turn: Array, positions: Array) -> Array:
        """Choose two slots and refill them. `positions` (K,) says which candidate each slot holds."""
        log_odds = _pair_log_odds(slot_indices, is_term, positions, dtype)
        pair = jnp.stack(jnp.divmod(categorical(uniforms[turn, 0], log_odds.ravel()), num_slots))
        in_pair = (slot_indices == pair[0]) | (slot_indices == pair[1])
        pair_gram = _integrate_out_other_slots(gram, positions, in_pair, state.slab)

        in_another_slot = jnp.any(clash[positions] & ~in_pair[:, None], axis=0)
        log_single = jnp.where(in_another_slot, -jnp.inf, log_weight)
        # The odds of the pairs of slots are normalised by a sum that depends on whether this pair takes 0, 1 or 2
        # terms. The constant's slot counts neither as a slot nor as filled.
        num_filled = jnp.sum(is_term[positions] & ~in_pair) - 1 + jnp.arange(3)
        log_sums = log(_pair_count(num_filled.astype(dtype), num_slots - 1))
        log_pair = log_single[:, None] + log_single[None]
        log_pair = log_pair - jnp.where(both_terms, log_sums[2], jnp.where(either_term, log_sums[1], log_sums[0]))
        log_pair = log_pair + _pair_log_likelihoods(pair_gram, pair_gram[RESPONSE], state.slab[pair])
        log_pair = jnp.where(clash, -jnp.inf, log_pair)

        first, second = jnp.divmod(categorical(uniforms[turn, 1], log_pair.ravel()), len(candidates))
        return jnp.where(slot_indices == pair[0], first, jnp.where(slot_indices == pair[1], second, positions))

    return candidates[lax.fori_loop(0, num_pairs, renew_pair, slot_indices)]


def _current_and_tries(current: Array, size: int, uniforms: Array, neighbour_probability: float) -> Array:
    """Return an index in range(size), followed by `_KERNEL_TRIES` others to try in its place.

    A hub is drawn about the current index, and the tries about the hub, by one symmetric move: a step of -1, 0 or 1
    with probability `neighbour_probability`, and otherwise a step to anywhere. `uniforms[1]` is not used.
    """
    near = uniforms[0] < neighbour_probability
    moves = jnp.where(near, jnp.floor(3 * uniforms[2:]) - 1, jnp.floor(size * uniforms[2:])).astype(jnp.int32)
    hub = current + moves[0]
    return jnp.append(current, (hub + moves[1:]) % size)


def draw_kernel(random: Random, design: Design, state: State) -> tuple[State, Array]:
    """Draw c, a, anchored | atoms, v, s, and return the new state with its factor from `_log_marginal`.

    The choice is among the current values and several tries, in proportion to prior × marginal likelihood. All the
    candidates are exchangeable under the way that they are drawn, so the choice is a Gibbs step.
    """

    def state_with(kernel: Array, amplitude: Array, anchored: Array) -> State:
        return state._replace(kernel=kernel, amplitude=amplitude, anchored=anchored)

    uniforms = random.uniform(3, _KERNEL_TRIES + 3)
    kernels = _current_and_tries(state.kernel, len(design.power), uniforms[0], _NEIGHBOUR_MOVE_PROBABILITY)
    amplitudes = _current_and_tries(state.amplitude, len(design.amplitudes), uniforms[1], _NEIGHBOUR_MOVE_PROBABILITY)
    anchorings = None
    if state.anchored is not None:
        anchorings = _current_and_tries(state.anchored, 2, uniforms[2], neighbour_probability=0.0)
    candidates = (kernels, amplitudes, anchorings)

    log_weights, factors = jax.vmap(lambda *candidate: _log_marginal(design, state_with(*candidate)))(*candidates)
    log_weights += design.log_kernel[kernels] + design.log_amplitude[amplitudes]
    choice = categorical(uniforms[0, 1], jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights))
    chosen = jax.tree.map(lambda values: values[choice], candidates)
    return state_with(*chosen), factors[choice]


def draw_coefficients(random: Random, design: Design, state: State, factor: Array) -> tuple[Array, Array]:
    """Draw α | the discrete choices, v, s with z integrated out, and then a z | α. Both are normal.

        a z_i | α ~ N(gain_i ⟨y - Σ α g, φ_i⟩, s gain_i)

    If the state is anchored, a z is then conditioned on the anchor's row. `factor` is that of `_log_marginal`.
    """
    num_slots = len(state.atoms)
    columns = _with_response(design, state.atoms)
    normals = random.normal(num_slots + len(state.process) + 1)
    coefficients = solve_lower(factor[:-1, :-1], factor[-1, :-1] + normals[:num_slots], transpose=True)

    cross = design.cross[state.kernel, columns]
    gain = _process_gain(design, state)
    process_mean = gain * (_residual_coefficients(coefficients) @ cross)
    process = process_mean + jnp.sqrt(gain * state.dispersion) * normals[num_slots:-1]
    anchor = design.anchor
    if anchor is None:
        return coefficients, process

    features = anchor.features[state.kernel]
    _, variance = _anchor_row(anchor, state, cross, columns, gain)
    value_at_origin = anchor.atoms[state.atoms] @ coefficients + features @ process
    simulated_row = value_at_origin + jnp.sqrt(anchor.variance) * normals[-1]
    correction = jnp.where(state.anchored > 0, state.dispersion * gain * features * simulated_row / variance, 0)
    return coefficients, process - correction


def residual_sum_of_squares(design: Design, state: State) -> Array:
    """Return ‖y - f‖², from the inner products."""
    columns = _with_response(design, state.atoms)
    combination = _residual_coefficients(state.coefficients)
    along_features = combination @ design.cross[state.kernel, columns]
    without_process = combination @ design.gram[columns[:, None], columns[None, :]] @ combination
    return without_process + state.process @ (design.power[state.kernel] * state.process - 2 * along_features)


def draw_variances(random: Random, design: Design, coefficients: Array, sum_of_squares: Array) -> tuple[Array, Array]:
    """Draw v_k | α_k ~ IG(1, (1 + α_k²)/2), and s | f ~ IG(shape + n/2, scale + ‖y - f‖²/2)."""
    slab = (1 + coefficients**2) / (2 * random.gamma(1, len(coefficients)))
    scale = design.dispersion_scale + 0.5 * jnp.maximum(sum_of_squares, 0)
    dispersion = scale / random.gamma(design.dispersion_shape + design.rows / 2)
    return slab, dispersion


def sweep(key: Array, design: Design, state: State) -> tuple[State, Array]:
    """Run one sweep of one equation, and return the new state and whether the arithmetic held."""
    random = Random(key, state.slab.dtype)
    state = state._replace(atoms=draw_atoms(random, design, state))
    state, factor = draw_kernel(random, design, state)
    coefficients, process = draw_coefficients(random, design, state, factor)
    state = state._replace(coefficients=coefficients, process=process)
    slab, dispersion = draw_variances(random, design, coefficients, residual_sum_of_squares(design, state))
    state = state._replace(slab=slab, dispersion=dispersion)
    return state, is_accurate_factor(factor) & jnp.isfinite(dispersion)


@dataclass(frozen=True)
class Regressions:
    """This is the sampler for a stack of independent equations.

    Attributes:
        brief: Whether compiling a sweep takes much of a run's time.
    """

    brief: ClassVar[bool] = True

    def step(self, key: Array, design: Design, state: State) -> tuple[State, Info]:
        """Run one sweep of every equation, and draw those that are a constant alone from their normal posteriors."""
        equation_indices = jnp.arange(len(design.gram), dtype=jnp.uint32)
        resolved = jnp.ones(0, bool)
        constants = None
        if design.constants is not None:
            means = design.constants[0]
            sds = design.constants[1]
            constants = means + sds * Random(key, design.constants.dtype).normal(len(means))
        if len(equation_indices):
            keys = jnp.stack(threefry(key_words(key), jnp.zeros_like(equation_indices), equation_indices), axis=1)
            state, resolved = jax.vmap(sweep)(keys, design._replace(constants=None), state._replace(constants=None))
        return state._replace(constants=constants), Info(jnp.all(resolved))

    def init(self, key: Array, design: Design, start: State) -> State:
        """Return `start` with a random kernel, an amplitude from the lower half of the grid, and a perturbed s."""
        num_equations = len(design.gram)
        if not num_equations:
            return start
        uniforms = Random(key, start.slab.dtype).uniform(3, num_equations)
        return start._replace(
            kernel=jnp.floor(uniforms[0] * design.power.shape[1]).astype(jnp.int32),
            amplitude=jnp.floor(uniforms[1] * design.amplitudes.shape[1] / 2).astype(jnp.int32),
            dispersion=start.dispersion * (0.5 + uniforms[2]),
        )

    def log_likelihood(self, design: Design, state: State) -> Array:
        """Return the regressions' log-likelihood up to a constant, without the equations that are a constant alone."""
        squares = jax.vmap(residual_sum_of_squares)(design._replace(constants=None), state._replace(constants=None))
        return -0.5 * jnp.sum(design.rows * jnp.log(state.dispersion) + squares / state.dispersion)

    def record(self, design: Design, state: State) -> Draw:
        """Return the draw that is kept of a state."""
        return Draw(
            atoms=state.atoms,
            coefficients=state.coefficients,
            kernel=state.kernel,
            amplitude=state.amplitude,
            process=state.process,
            constants=state.constants,
            anchored=state.anchored,
        )
