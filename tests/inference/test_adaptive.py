"""Geweke's test of the adaptive sampler: a sweep and a fresh y in turn must leave the prior as it is."""

from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ks_2samp

from jaxsde._inference import adaptive

ROWS, SLOTS, RUNS = 10, 4, 6000
RANDOM = np.random.default_rng(0)
ATOMS = (
    np.column_stack([np.ones(ROWS), RANDOM.normal(size=(ROWS, 38)) + RANDOM.normal(size=(ROWS, 1)), np.zeros(ROWS)]) / 2
)
PROCESSES = np.linalg.qr(RANDOM.normal(size=(3, ROWS, 3)))[0] * [3.0, 1.5, 0.5]
ATOM_PRIOR = np.array([0, *0.6 * RANDOM.dirichlet(np.full(38, 0.2)), 0.4])
PROPOSAL = np.repeat(np.arange(40, dtype=np.int32), RANDOM.integers(1, 9, 40))
KERNEL_PRIOR = np.array([0.5, 0.3, 0.2])
AMPLITUDE_PRIOR = np.array([0.4, 0.3, 0.2, 0.1])
AMPLITUDES = np.array([0, 0.5, 1, 3])


AT_ORIGIN, FEATURES_AT_ORIGIN = np.append(ATOMS[0], 0), PROCESSES[:, 0]
ANCHOR_VARIANCE, ANCHOR_WEIGHT = 0.3, 3.0


def prior_states(seed):
    """States drawn without the anchor, then thinned by rejection to the density that the anchor multiplies."""
    random = np.random.default_rng(seed)
    peak = ANCHOR_WEIGHT / np.sqrt(2 * np.pi * ANCHOR_VARIANCE)
    batches = []
    for _ in range(4):
        state = unanchored_states(random)
        atoms_at_origin = np.sum(AT_ORIGIN[state.atoms] * state.coefficients, 1)
        process_at_origin = np.sum(FEATURES_AT_ORIGIN[state.kernel] * state.process, 1)
        height = random.uniform(0, 1 + peak, RUNS)
        is_accepted = height < 1 + peak * np.exp(-((atoms_at_origin + process_at_origin) ** 2) / 2 / ANCHOR_VARIANCE)
        state = state._replace(anchored=np.int32(height > 1))
        batches.append(jax.tree.map(itemgetter(is_accepted), state))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:RUNS], *batches)


def unanchored_states(random):
    atoms = random.choice(40, (4 * RUNS, SLOTS - 1), p=ATOM_PRIOR)
    ordered = np.sort(atoms, axis=1)
    atoms = atoms[~((np.diff(ordered, axis=1) == 0) & (ordered[:, 1:] != 39)).any(axis=1)][:RUNS]
    slab, amplitude = 1 / random.chisquare(1, (RUNS, SLOTS)), random.choice(4, RUNS, p=AMPLITUDE_PRIOR)
    return adaptive.State(
        np.column_stack([np.zeros(RUNS), atoms]).astype(np.int32),
        slab,
        np.sqrt(slab) * random.normal(size=slab.shape),
        random.choice(3, RUNS, p=KERNEL_PRIOR).astype(np.int32),
        amplitude.astype(np.int32),
        AMPLITUDES[amplitude, None] * random.normal(size=(RUNS, 3)),
        2 / random.gamma(3, size=RUNS),
    )


def statistics(state):
    real = np.asarray(state.atoms) != 39
    effects = np.abs(np.asarray(state.coefficients) * real)
    return [
        real.sum(1),
        state.atoms[:, 1],
        state.anchored,
        AT_ORIGIN[state.atoms[:, 0]] * state.coefficients[:, 0],
        state.kernel,
        state.amplitude,
        state.dispersion,
        state.slab[:, 2],
        effects[:, 0],
        effects[:, 1:].sum(1),
        np.abs(state.process[:, 0]),
    ]


def smallest_p_value():
    def turn(state, key):
        noise_key, sweep_key = jax.random.split(key)
        mean = (
            jnp.asarray(ATOMS)[:, state.atoms] @ state.coefficients
            + jnp.asarray(PROCESSES)[state.kernel] @ state.process
        )
        columns = jnp.column_stack([ATOMS, mean + jnp.sqrt(state.dispersion) * jax.random.normal(noise_key, (ROWS,))])
        design = adaptive.Design(
            columns.T @ columns,
            columns.T @ PROCESSES,
            jnp.sum(PROCESSES**2, axis=1),
            *map(jnp.log, (np.append(ATOM_PRIOR, 0), KERNEL_PRIOR, AMPLITUDE_PRIOR)),
            *map(jnp.asarray, (AMPLITUDES, float(ROWS), 3.0, 2.0)),
            jnp.asarray(PROPOSAL),
            jnp.log(np.append(np.bincount(PROPOSAL), 1)),
            adaptive.Anchor(*map(jnp.asarray, (AT_ORIGIN, FEATURES_AT_ORIGIN, ANCHOR_VARIANCE, np.log(ANCHOR_WEIGHT)))),
        )
        return adaptive.sweep(sweep_key, design, state)

    run = jax.jit(jax.vmap(lambda state, key: jax.lax.scan(turn, state, jax.random.split(key, 15))[0]))
    start = prior_states(1)
    last = jax.tree.map(np.asarray, run(start, jax.random.split(jax.random.key(0), RUNS)))
    assert np.mean((last.atoms != start.atoms).any(axis=1)) > 0.8, "a chain that stays put would pass too"
    assert np.mean(last.kernel != start.kernel) > 0.4
    return min(
        ks_2samp(a, b, method="asymp").pvalue
        for a, b in zip(statistics(last), statistics(prior_states(2)), strict=True)
    )


def test_the_prior_is_invariant(x64):
    assert smallest_p_value() > 1e-3


@pytest.mark.study
def test_fails_without_the_occam_factor(x64, monkeypatch):
    monkeypatch.setattr(adaptive, "log", jnp.zeros_like)
    assert smallest_p_value() < 1e-8


@pytest.mark.study
def test_fails_if_the_choice_of_slots_is_not_allowed_for(x64, monkeypatch):
    monkeypatch.setattr(adaptive, "_pair_count", lambda filled, slots: 1 + 0 * filled)
    assert smallest_p_value() < 1e-8
