"""Simulate the regimes of some paths. They do not depend on the state, so they are drawn first, on the host.

Regimes are numbered by their place in the form, whose arrays here have the path as their last axis.
"""

import numpy as np

from jaxsde._model.effects.form import Switching


def draw_categories(weights: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Draw an index for each row of some weights (k, K), with probabilities in proportion to them."""
    sums = np.cumsum(weights, axis=1)
    return np.asarray(np.sum(sums[:, :-1] < random.random((len(sums), 1)) * sums[:, -1:], axis=1))


def draw_regimes(switching: Switching, first: np.ndarray, times: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Draw the regime of each path at some times (steps + 1, paths), exactly, from those at the first (paths,)."""
    paths = np.arange(len(first))
    regimes = np.broadcast_to(first, times.shape).copy()
    current, clock = first, times[0]
    while True:
        rates = switching.rates[current, :, paths]
        clock = clock + random.exponential(size=len(paths)) / -rates[paths, current]
        if (clock > times[-1]).all():
            return regimes
        current = draw_categories(np.maximum(rates, 0), random)
        switched = np.flatnonzero(clock <= times[-1])
        regimes[:, switched] = np.where(times[:, switched] >= clock[switched], current[switched], regimes[:, switched])


def offsets_in(switching: Switching, regimes: np.ndarray) -> np.ndarray:
    """Return what the regimes (..., paths) add to each path's reading, as (..., paths, d)."""
    return np.asarray(switching.offset[regimes, :, np.arange(regimes.shape[-1])])


def drift_and_noise_in(switching: Switching, regimes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what the regimes (..., paths) add to each path's drift, (..., paths, d), and their factors on σσᵀ."""
    paths = np.arange(regimes.shape[-1])
    return switching.drift[regimes, :, paths], switching.noise[regimes, paths]


def substep_times(times: np.ndarray, substeps: int) -> np.ndarray:
    """Return the first of some times (steps + 1, paths), and then the end of each substep of the steps between them."""
    shares = np.arange(1, substeps + 1)[:, None] / substeps
    ends = times[:-1, None] + shares * np.diff(times, axis=0)[:, None]
    return np.vstack([times[:1], ends.reshape(-1, times.shape[1])])
