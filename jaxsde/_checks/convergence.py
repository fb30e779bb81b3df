"""Rank-normalised split R-hat and bulk ESS (Vehtari et al., 2021).

ArviZ has both, and the tests compare with it. Importing it would take longer than most fits.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxsde._results.estimate import Estimate
from jaxsde.priors import Horseshoe

# The worst of some dozens of quantities passes the usual 1.01 by chance, so the alarm sits a little above it.
MAX_R_HAT = 1.03
MIN_ESS = 200  # the ends of a 90% band are then good to a sixth of a standard deviation

UNSETTLED = (
    "not converged: the pilot about which the filter is linearised did not settle, and more draws will not help. Try "
    "fewer effects, fix their parameters where you know them, or mark outliers as missing."
)


class Convergence(NamedTuple):
    r_hat: float  # the worst over the drift, the noise and τ²
    ess: float
    worst: str
    settled: bool = True  # whether the pilot did

    @property
    def converged(self) -> bool:
        return self.settled and self.r_hat <= MAX_R_HAT and self.ess >= MIN_ESS

    def __str__(self) -> str:
        if not self.settled:
            return UNSETTLED
        if self.ess == 0:
            return "too few draws to judge convergence. Take more draws."
        figures = f"R-hat at most {self.r_hat:.3f}, bulk ESS at least {self.ess:,.0f}"
        if self.converged:
            return f"converged ({figures})."
        return f"not converged ({figures}; worst for {self.worst}). Take more draws, or raise thin and warmup."


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    _, place, ties = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - (ties - 1) / 2)[place].reshape(chains.shape)
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))


def _halves(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """Within chains, and overall."""
    within = max(chains.var(axis=1, ddof=1).mean(), 1e-300)
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(ddof=1)


def r_hat(chains: np.ndarray) -> float:
    split = _halves(chains)
    pairs = [_variances(_normal_scores(values)) for values in (split, np.abs(split - np.median(split)))]
    return float(np.sqrt(max(overall / within for within, overall in pairs)))


def bulk_ess(chains: np.ndarray) -> float:
    scores = _normal_scores(_halves(chains))
    length = scores.shape[1]
    spectrum = np.abs(np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)) ** 2
    within, overall = _variances(scores)
    correlation = 1 - (within - np.fft.irfft(spectrum.mean(axis=0))[:length] / length) / overall
    correlation[0] = 1
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    # Geyer's initial monotone sequence.
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(scores.size / max(time, 1 / np.log10(scores.size)))


def convergence(estimate: Estimate) -> Convergence:
    settled = estimate.hidden is None or estimate.hidden.settled
    if estimate.drift.coefficients.shape[1] < 8:
        return Convergence(np.inf, 0.0, "", settled)
    points = estimate.spread_states(7)
    traces = {
        "the drift": estimate.drift.draws(points),
        "the noise": np.einsum("...kk->...k", estimate.noise.draws(points[:3])),
    }
    if isinstance(estimate.model.prior, Horseshoe):
        traces["τ²"] = estimate.variables["tau2"].values
    rows = [
        (r_hat(trace), bulk_ess(trace), name)
        for name, draws in traces.items()
        for trace in np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0)
        if np.ptp(trace) > 0
    ]
    _, ess, worst = min(rows, key=lambda row: row[1])
    return Convergence(max(row[0] for row in rows), ess, worst, settled)
