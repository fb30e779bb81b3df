"""Exact laws that share no code with the filter, and small models on which to try the filter against them."""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.linalg import expm

from jaxsde._data.objects import as_series
from jaxsde._likelihood.statespace.grid import time_grid
from jaxsde._likelihood.statespace.model import StateSpaceModel


def linear_law(flow, noise_cov, times, sd=0.0, exposure=0.0, memory=None):
    """The covariance of all the readings of a stationary linear SDE, from its autocovariance. `exposure` is a time."""
    dim, size = len(noise_cov), flow.shape[1]
    joint_flow, joint_noise = np.zeros((2, size + dim, size + dim))
    time, force = memory or (1.0, 0.0)
    joint_flow[: size - dim, dim:size] = np.eye(size - dim)
    joint_flow[size - dim : size] = np.hstack([flow, np.eye(dim)])
    joint_flow[size:, size:], joint_noise[size:, size:] = -np.eye(dim) / time, 2 * force**2 / time * np.eye(dim)
    joint_noise[size - dim : size, size - dim : size] = noise_cov
    identity = np.eye(len(joint_flow))
    steady = np.linalg.solve(
        np.kron(joint_flow, identity) + np.kron(identity, joint_flow), -joint_noise.ravel()
    ).reshape(joint_flow.shape)
    rates, modes = np.linalg.eig(joint_flow)
    lags, width = np.abs(times[:, None] - times)[..., None], exposure * rates
    decay = np.exp(lags * rates)
    if exposure:  # the mean of exp(rate |lag|) over two windows
        decay = np.where(
            lags > 0, decay * (np.sinh(width / 2) / (width / 2)) ** 2, 2 * (np.expm1(width) - width) / width**2
        )
    blocks = np.einsum("am,ijm,mb->iajb", modes[:dim], decay, np.linalg.solve(modes, steady)[:, :dim]).real
    later = np.sign(times[:, None] - times)[:, None, :, None]
    flat = (blocks * (1 + later) / 2).reshape(len(times) * dim, -1)
    return flat + flat.T + np.diag(np.broadcast_to(sd, (len(times), dim)).ravel() ** 2)


def grid_log_densities(drift, variance, y, dt, error_density):
    """The log density of each reading given those before it, by a birth-and-death chain on a fine grid.

    Its error is of second order in the grid's spacing.
    """
    grid, gap = np.linspace(-3, 3, 601, retstep=True)
    diffusion_rate, drift_rate = variance(grid) / (2 * gap**2), drift(grid) / (2 * gap)
    generator = np.diag((diffusion_rate + drift_rate)[:-1], 1) + np.diag((diffusion_rate - drift_rate)[1:], -1)
    move, law, terms = expm((generator - np.diag(generator.sum(axis=1))) * dt), np.ones(len(grid)), []
    for reading in y:
        law = law * error_density(reading - grid)
        terms.append(np.log(law.sum()))
        law = law / law.sum() @ move
    return np.array(terms)


def cubic_terms(points):
    """The functions 1, x, x² and x³ at the points (k, 1)."""
    return points ** np.arange(4)


def _cubic_functions(drift_weights, log_variance, points):
    x = points[0]
    drift = drift_weights[0] + x * (drift_weights[1] + x * (drift_weights[2] + x * drift_weights[3]))
    return jnp.stack([drift, jnp.full_like(x, log_variance)])


def cubic_model(form, drift_weights=(0.0, 0.0, 0.0, 0.0), log_variance=0.0):
    """A model in one dimension with a cubic drift and a constant noise. Those of one form share a compiled filter."""
    weights = np.array(drift_weights, float) if isinstance(drift_weights, tuple) else drift_weights
    functions = Partial(_cubic_functions, weights, log_variance)
    return StateSpaceModel(functions, form, np.zeros(1), np.full(1, 3.0), np.zeros(1), np.zeros(1))


def grid_of(y, dt, substeps=1):
    return time_grid(as_series(y, dt), dt / substeps, order=1)
