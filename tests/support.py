import numpy as np
import pytest
from scipy.signal import lfilter

import jaxsde
from jaxsde._checks.convergence import bulk_ess
from jaxsde._support import compiling

QUICK = {"chains": 2, "warmup": 100, "draws": 300, "progress": False}


def optimise_the_long_loops():
    """Have the samplers, the filter and the simulator optimised, although `conftest` turns that off for all else."""
    compiling.CPU_OPTIONS["xla_backend_optimization_level"] = 1


def as_study(*values, id=None):
    """Parameters of a test that are tried only among the studies."""
    return pytest.param(*values, marks=pytest.mark.study, id=id)


def double_well(x):
    return 4 * x * (1 - x**2)


def paper_model(prior=None, **options):
    return jaxsde.Model(jaxsde.kernels.Gaussian(1.0), prior or jaxsde.priors.StudentT(2, 4.0), **options)


def linear_path(steps, seed, rate=2.0, dt=0.05):
    """An exact Ornstein-Uhlenbeck path with σ = 1."""
    step_sd = np.sqrt(-np.expm1(-2 * rate * dt) / (2 * rate))
    innovations = np.random.default_rng(seed).normal(size=steps + 1) * step_sd
    return lfilter([1], [1, -np.exp(-rate * dt)], innovations)


def mean_and_error(chains):
    """The mean of each quantity in (chain, draw, ...), and the Monte Carlo error that its ESS implies."""
    flat = np.asarray(chains).reshape(*chains.shape[:2], -1)
    ess = np.array([bulk_ess(flat[..., j]) for j in range(flat.shape[2])])
    return flat.mean(axis=(0, 1)), flat.std(axis=(0, 1)) / np.sqrt(ess)


def largest_z(first, second):
    """The largest gap between two sets of chains, in standard errors, over means and mean deviations."""
    center = np.mean(first, axis=(0, 1))
    gaps = []
    for statistic in (lambda draws: draws, lambda draws: np.abs(draws - center)):
        (a, error_a), (b, error_b) = mean_and_error(statistic(first)), mean_and_error(statistic(second))
        gaps.append(np.abs(a - b) / np.hypot(error_a, error_b))
    return float(np.max(gaps))
