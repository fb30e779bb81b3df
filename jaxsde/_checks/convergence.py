"""Whether a fit's chains have converged, by rank-normalised split R-hat and bulk ESS (Vehtari et al., 2021).

ArviZ has both, and the tests compare with it. Importing it would take longer than most fits.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxsde._results.estimate import Estimate
from jaxsde.priors import Horseshoe

# The worst of some dozens of quantities exceeds the usual 1.01 by chance, so the alarm sits a little above it.
_MAX_R_HAT = 1.03
_MIN_ESS = 200  # the ends of a 90% band are then good to a sixth of a standard deviation
_MIN_DRAWS = 8  # of each chain, so that each half of it has a few
# How many states, well apart, the draws are examined at. The noise takes the first few of the drift's.
_NUM_DRIFT_POINTS = 7
_NUM_NOISE_POINTS = 3
_TINY = 1e-300  # prevents a division by 0


class Convergence(NamedTuple):
    """This says whether a fit's chains have converged. `fit.converged` and `fit.summary().convergence` come from it.

    It covers the drift and the noise's variances at a few states of the data, and the τ² of a horseshoe prior. Printing
    it gives the verdict in words, with advice if there is need.

    Attributes:
        r_hat: The largest rank-normalised split R-hat among those quantities, or infinity if there are too few draws.
        ess: The smallest bulk effective sample size among them, or 0 if there are too few draws.
        worst: Which has that smallest effective sample size: "the drift", "the noise" or "τ²".
        settled: Whether the preliminary estimate about which the filter is linearised had stopped changing. It is True
            for a fit with no filter.

    Example:
        >>> from jaxsde._checks.convergence import Convergence
        >>> print(Convergence(r_hat=1.004, ess=1250, worst="the drift"))
        converged (R-hat at most 1.004, bulk ESS at least 1,250).
        >>> Convergence(r_hat=1.2, ess=35, worst="the noise").converged
        False
    """

    r_hat: float
    ess: float
    worst: str
    settled: bool = True

    @property
    def converged(self) -> bool:
        """Whether R-hat is at most 1.03, the effective sample size is at least 200, and `settled` is true."""
        return self.settled and self.r_hat <= _MAX_R_HAT and self.ess >= _MIN_ESS

    def __str__(self) -> str:
        """Return the verdict with its figures, and what to do if the chains have not converged."""
        if not self.settled:
            return (
                "not converged: the pilot about which the filter is linearised did not settle, and more draws will not "
                "help. Try fewer effects, fix their parameters where you know them, or mark outliers as missing."
            )
        if self.ess == 0:
            return "too few draws to judge convergence. Take more draws."
        figures = f"R-hat at most {self.r_hat:.3f}, bulk ESS at least {self.ess:,.0f}"
        if self.converged:
            return f"converged ({figures})."
        return f"not converged ({figures}; worst for {self.worst}). Take more draws, or raise thin and warmup."


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Return Blom's normal score of each draw's rank among the draws of all chains. Ties share their mean rank."""
    _, value_index, tie_counts = np.unique(chains, return_inverse=True, return_counts=True)
    mean_ranks = np.cumsum(tie_counts) - (tie_counts - 1) / 2
    ranks = mean_ranks[value_index].reshape(chains.shape)
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))


def _split_chains(chains: np.ndarray) -> np.ndarray:
    """Return the first and the second half of each chain as chains of their own, so that a trend shows."""
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _within_and_total_variance(chains: np.ndarray) -> tuple[float, float]:
    """Return the mean variance within a chain, W, and the estimate of the posterior variance, (1 - 1/N) W + B/N."""
    within = max(chains.var(axis=1, ddof=1).mean(), _TINY)
    variance_of_means = chains.mean(axis=1).var(ddof=1)
    return within, within * (1 - 1 / chains.shape[1]) + variance_of_means


def r_hat(chains: np.ndarray) -> float:
    """Return the rank-normalised split R-hat of one quantity, from its draws (chain, draw).

    It is the larger of two: that of the draws, and that of their distances from the median, which tests their scale.
    """
    halves = _split_chains(chains)
    folded = np.abs(halves - np.median(halves))
    variance_ratios = []
    for draws in (halves, folded):
        within, total = _within_and_total_variance(_normal_scores(draws))
        variance_ratios.append(total / within)
    return float(np.sqrt(max(variance_ratios)))


def bulk_ess(chains: np.ndarray) -> float:
    """Return the bulk effective sample size of one quantity, from its draws (chain, draw)."""
    scores = _normal_scores(_split_chains(chains))
    length = scores.shape[1]
    centered = scores - scores.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(centered, 2 * length)) ** 2  # padded, so that no lag wraps round
    autocovariance = np.fft.irfft(power.mean(axis=0))[:length] / length
    within, total = _within_and_total_variance(scores)
    correlation = 1 - (within - autocovariance) / total
    correlation[0] = 1

    # Geyer's initial monotone sequence: the sums over pairs of lags, made to decrease, while they are positive.
    pair_sums = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    autocorrelation_time = 2 * np.maximum(np.minimum.accumulate(pair_sums), 0).sum() - 1
    min_time = 1 / np.log10(scores.size)  # ArviZ's floor, for chains that alternate
    return float(scores.size / max(autocorrelation_time, min_time))


def _monitored_draws(estimate: Estimate) -> dict[str, np.ndarray]:
    """Return the draws whose convergence is judged, each (chain, draw, ...), under the name that a message gives it."""
    points = estimate.well_separated_states(_NUM_DRIFT_POINTS)
    draws_by_name = {
        "the drift": estimate.drift.draws(points),
        "the noise": np.einsum("...kk->...k", estimate.noise.draws(points[:_NUM_NOISE_POINTS])),
    }
    if isinstance(estimate.model.prior, Horseshoe):
        draws_by_name["τ²"] = estimate.variables["tau2"].values
    return draws_by_name


def assess_convergence(estimate: Estimate) -> Convergence:
    """Return the worst R-hat and effective sample size over a fit's drift, its noise and any τ²."""
    settled = estimate.filter_setup is None or estimate.filter_setup.settled
    num_draws = estimate.drift.coefficients.shape[1]
    if num_draws < _MIN_DRAWS:
        return Convergence(np.inf, 0.0, "", settled)

    by_quantity = []
    for name, draws in _monitored_draws(estimate).items():
        flattened = draws.reshape(*draws.shape[:2], -1)
        for chains in np.moveaxis(flattened, 2, 0):
            if np.ptp(chains) > 0:  # a quantity that the model fixes has nothing to converge
                by_quantity.append(Convergence(r_hat(chains), bulk_ess(chains), name))
    slowest = min(by_quantity, key=lambda quantity: quantity.ess)
    largest_r_hat = max(quantity.r_hat for quantity in by_quantity)
    return Convergence(largest_r_hat, slowest.ess, slowest.worst, settled)
