import numpy as np
from scipy.signal import lfilter

import jaxsde
from jaxsde._checks.convergence import bulk_ess

QUICK = {"chains": 2, "warmup": 100, "draws": 300, "progress": False}


def double_well(x):
    return 4 * x * (1 - x**2)


def paper_model(prior=None, **options):
    return jaxsde.Model(jaxsde.kernels.Gaussian(1.0), prior or jaxsde.priors.StudentT(2, 4.0), **options)


def linear_path(steps, seed, rate=2.0, dt=0.05):
    """An exact Ornstein-Uhlenbeck path with σ = 1."""
    kicks = np.random.default_rng(seed).normal(size=steps + 1) * np.sqrt(-np.expm1(-2 * rate * dt) / (2 * rate))
    return lfilter([1], [1, -np.exp(-rate * dt)], kicks)


def mean_and_error(chains):
    """Of each quantity in (chain, draw, ...), with the Monte Carlo error that its ESS implies."""
    flat = np.asarray(chains).reshape(*chains.shape[:2], -1)
    ess = np.array([bulk_ess(flat[..., j]) for j in range(flat.shape[2])])
    return flat.mean(axis=(0, 1)), flat.std(axis=(0, 1)) / np.sqrt(ess)


def largest_z(first, second):
    """The largest gap between two sets of chains, in standard errors, over means and spreads."""
    center = np.mean(first, axis=(0, 1))
    gaps = []
    for statistic in (lambda draws: draws, lambda draws: np.abs(draws - center)):
        (a, error_a), (b, error_b) = mean_and_error(statistic(first)), mean_and_error(statistic(second))
        gaps.append(np.abs(a - b) / np.hypot(error_a, error_b))
    return float(np.max(gaps))
