"""The posterior of a normal likelihood under a uniform prior on a box: a normal approximation, and draws.

A normal density is written by its natural parameters, as exp(precision_mean · θ - θᵀ precision θ/2). A box is (2, p):
the lower bounds of the p parameters θ, and then their upper bounds.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from jaxsde._functions.lowrank import inverse_root

_PROPAGATION_PASSES = 6  # few bounds are felt at once, so expectation propagation settles quickly
_NUM_CANDIDATES = 16  # for each draw: their weights differ only where several bounds are felt at once
_MIDPOINTS = (np.arange(400) + 0.5) / 400  # the nodes of the midpoint rule on (0, 1)
_INTEGRATION_REACH = 8.0  # standard deviations, or decay lengths, on either side of the mode
# These floors keep precisions positive. Each is a share of the precision of the uniform prior itself.
_MIN_CAVITY_PRECISION = 1e-6
_MIN_SITE_PRECISION = 1e-3


class Sites(NamedTuple):
    """The sites are normal factors that stand in for the uniform priors, one for each parameter.

    Attributes:
        precision: (p,), the precision of each factor.
        pull: (p,), its precision times its mean.
    """

    precision: np.ndarray
    pull: np.ndarray


def _truncated_moments(precision: float, precision_mean: float, low: float, high: float) -> tuple[float, float]:
    """Return the mean and the variance of a normal density that is cut to the interval from `low` to `high`."""
    mode = float(np.clip(precision_mean / precision, low, high))
    slope_at_mode = precision_mean - precision * mode
    reach = _INTEGRATION_REACH / max(np.sqrt(precision), abs(slope_at_mode))
    first_offset = max(low - mode, -reach)
    last_offset = min(high - mode, reach)
    offsets = first_offset + _MIDPOINTS * (last_offset - first_offset)
    density = np.exp(slope_at_mode * offsets - precision * offsets**2 / 2)
    mean_offset = density @ offsets / density.sum()
    variance = density @ (offsets - mean_offset) ** 2 / density.sum()
    return mode + mean_offset, variance


def box_sites(precision: np.ndarray, precision_mean: np.ndarray, box: np.ndarray) -> Sites:
    """Find the normal factors that best stand in for the box, by expectation propagation (Minka, 2001).

    Args:
        precision: (p, p), the likelihood's precision.
        precision_mean: (p,), its linear term.
        box: (2, p), finite bounds.
    """
    uniform_precision = 12 / np.ptp(box, axis=0) ** 2
    sites = Sites(uniform_precision.copy(), uniform_precision * box.mean(axis=0))
    for _ in range(_PROPAGATION_PASSES):
        for k in range(len(uniform_precision)):
            covariance_root = inverse_root(precision + np.diag(sites.precision))
            variance = covariance_root[k] @ covariance_root[k]
            mean = covariance_root[k] @ (covariance_root.T @ (precision_mean + sites.pull))

            # The cavity is the marginal of θ_k without its site.
            cavity_precision = max(1 / variance - sites.precision[k], _MIN_CAVITY_PRECISION * uniform_precision[k])
            cavity_precision_mean = mean / variance - sites.pull[k]

            # The new site gives θ_k the moments that the cavity has when it is cut to the box.
            mean, variance = _truncated_moments(cavity_precision, cavity_precision_mean, *box[:, k])
            sites.precision[k] = max(1 / variance - cavity_precision, _MIN_SITE_PRECISION * uniform_precision[k])
            sites.pull[k] = mean * (cavity_precision + sites.precision[k]) - cavity_precision_mean
    return sites


def truncated_standard_normal(u: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Turn uniforms into standard normals that are cut to intervals, however far out the intervals lie."""
    # Each interval is reflected toward the lower tail, where the logarithm of the distribution function is accurate.
    sign = np.where(low > -high, -1, 1)
    log_cdf_low, log_cdf_high = log_ndtr(np.sort([sign * low, sign * high], axis=0))
    log_cdf = log_cdf_high + np.log(u + (1 - u) * np.exp(log_cdf_low - log_cdf_high))
    return np.clip(sign * ndtri_exp(log_cdf), low, high)


def truncated_normal_draws(
    random: np.random.Generator, means: np.ndarray, root: np.ndarray, box: np.ndarray
) -> np.ndarray:
    """Draw once from each of n normal laws that are cut to a box, and return the draws (n, p).

    A candidate takes its coordinates in turn, each cut to its range given those before. That is nearly the right law,
    and one of several candidates is then picked by its importance weight (Geweke, Hajivassiliou and Keane's method).

    Args:
        random: The source of random numbers. With more means, the first draws stay as they were.
        means: (n, p), the means before the cut.
        root: (p, p), the lower Cholesky factor of the covariance before the cut.
        box: (2, p), the lower and the upper bounds.
    """
    count, size = means.shape
    uniforms = np.maximum(random.random((count, _NUM_CANDIDATES, size + 1)), 1e-300)
    candidates = np.repeat(means[:, None], _NUM_CANDIDATES, axis=1)
    log_weights = np.zeros((count, _NUM_CANDIDATES))
    for k in range(size):
        low, high = (box[:, k, None, None] - candidates[..., k]) / root[k, k]
        candidates += truncated_standard_normal(uniforms[..., k], low, high)[..., None] * root[:, k]
        log_cdf_low, log_cdf_high = log_ndtr(np.where(low > -high, [-high, -low], [low, high]))
        log_weights += log_cdf_high + np.log1p(1e-16 - np.exp(log_cdf_low - log_cdf_high))
    gumbels = -np.log(-np.log(uniforms[..., -1]))
    return np.clip(candidates[np.arange(count), np.argmax(log_weights + gumbels, axis=1)], *box)
