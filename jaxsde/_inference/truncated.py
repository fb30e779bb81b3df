"""A normal likelihood under a uniform prior on a box: its nearest normal, and draws from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from jaxsde._functions.lowrank import inverse_root

_PROPAGATIONS = 6  # few bounds are felt at once, so expectation propagation settles at once
_SWEEPS = 12  # along whitened axes, only the bounds tie one Gibbs sweep to the last
_GRID = (np.arange(400) + 0.5) / 400
_REACH = 8.0  # standard deviations, or decay lengths, over which moments are summed


class Sites(NamedTuple):
    """Normal stand-ins for the uniform priors: exp(pull · θ - precision θ²/2) for each parameter."""

    precision: np.ndarray
    pull: np.ndarray


def _moments(precision: float, pull: float, low: float, high: float) -> tuple[float, float]:
    """The mean and variance of exp(pull θ - precision θ²/2) on an interval."""
    mode = float(np.clip(pull / precision, low, high))
    reach = _REACH / max(np.sqrt(precision), abs(pull - precision * mode))
    first, last = max(low - mode, -reach), min(high - mode, reach)
    offsets = first + _GRID * (last - first)
    density = np.exp((pull - precision * mode) * offsets - precision * offsets**2 / 2)
    mean = density @ offsets / density.sum()
    return mode + mean, density @ (offsets - mean) ** 2 / density.sum()


def box_sites(precision: np.ndarray, pull: np.ndarray, box: np.ndarray) -> Sites:
    """By expectation propagation (Minka, 2001), for a likelihood exp(pull · θ - θᵀ precision θ/2). `box` is (2, p)."""
    flat = 12 / np.ptp(box, axis=0) ** 2
    sites = Sites(flat.copy(), flat * box.mean(axis=0))
    for k in list(range(len(flat))) * _PROPAGATIONS:
        root = inverse_root(precision + np.diag(sites.precision))
        variance, mean = root[k] @ root[k], root[k] @ (root.T @ (pull + sites.pull))
        rest = max(1 / variance - sites.precision[k], 1e-6 * flat[k]), mean / variance - sites.pull[k]
        mean, variance = _moments(*rest, *box[:, k])
        sites.precision[k] = max(1 / variance - rest[0], 1e-3 * flat[k])
        sites.pull[k] = mean * (rest[0] + sites.precision[k]) - rest[1]
    return sites


def _between(u: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Quantiles of a standard normal on intervals, however far out they lie."""
    sign = np.where(low > -high, -1, 1)
    first, last = log_ndtr(np.sort([sign * low, sign * high], axis=0))
    return np.clip(sign * ndtri_exp(last + np.log(u + (1 - u) * np.exp(first - last))), low, high)


@dataclass(frozen=True, eq=False)
class Truncated:
    """θ = mean + root z, with z standard normal, given that θ lies in the box."""

    mean: np.ndarray  # (p,)
    root: np.ndarray  # (p, q)
    box: np.ndarray  # (2, p)
    start: np.ndarray  # (q,), a z that is inside

    def draws(self, seed: int, chains: int, draws: int) -> np.ndarray:
        """(chain, draw, p), each from a short Gibbs run of its own. More chains or draws leave the first alone."""
        size = len(self.start)
        streams = (np.random.default_rng([seed, chain]) for chain in range(chains))
        u = np.concatenate([stream.random((draws, _SWEEPS * size)) for stream in streams])
        z = np.tile(self.start, (len(u), 1))
        theta = self.mean + np.tile(self.root @ self.start, (len(u), 1))
        for turn in range(_SWEEPS * size):
            k = turn % size
            axis, moves = self.root[:, k], self.root[:, k] != 0
            ends = np.sort((self.box[:, None, moves] - theta[:, moves]) / axis[moves], axis=0)
            low, high = z[:, k] + ends[0].max(axis=1).clip(max=0), z[:, k] + ends[1].min(axis=1).clip(min=0)
            new = _between(np.maximum(u[:, turn], 1e-300), low, high)
            theta, z[:, k] = theta + np.outer(new - z[:, k], axis), new
        return np.clip(theta, *self.box).reshape(chains, draws, -1)
