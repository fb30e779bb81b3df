"""Simulate the regimes of some paths. They do not depend on the state, so they are drawn first, on the host.

Regimes are numbered by their place in the form, whose arrays here have the path as their last axis.
"""

import numpy as np

from jaxsde._dynamics.exogenous import Exogenous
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


def with_regimes(exogenous: Exogenous, switching: Switching, regimes: np.ndarray) -> Exogenous:
    """Add to what acts on some paths the regime (steps, paths) in which each step ends."""
    paths = np.arange(regimes.shape[1])
    factors = switching.noise[regimes, paths]
    volatility = factors if exogenous.volatility is None else factors * exogenous.volatility
    return exogenous._replace(volatility=volatility, push=switching.drift[regimes, :, paths])
