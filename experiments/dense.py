"""Time the paper's Gibbs sweep on the full md × md system, written with care on LAPACK, as a yardstick for jaxsde's.

The path has m increments in d dimensions. K is the m × m matrix of a Gaussian kernel at the states where they start,
and the drift at those states is Kβ, with weights β of shape (m, d).
"""

import time

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from threadpoolctl import threadpool_limits

# A system with more unknowns than this is slow, so fewer of its sweeps are timed.
LARGE_SYSTEM = 2500
LARGE_SYSTEM_SWEEPS = 3
SMALL_SYSTEM_SWEEPS = 15


class DenseSampler:
    """The paper's Gibbs sampler for one path, with KᵀK formed once.

    Its state is the local precisions of the weights (m, d, d), the global variance τ², and the noise covariance (d, d).
    """

    def __init__(self, path, dt, matrix_scales):
        """Prepare for a path (m + 1, d), with the t prior if `matrix_scales` is true, and otherwise the horseshoe."""
        states = path[:-1]
        self.random = np.random.default_rng(0)
        self.dt = dt
        self.matrix_scales = matrix_scales
        self.increments = np.diff(path, axis=0)
        self.count, self.dim = states.shape
        self.gram = np.exp(-0.5 * sum((column[:, None] - column) ** 2 for column in states.T))
        self.gram_squared = np.asfortranarray(dt * self.gram @ self.gram)
        self.gram_times_increments = self.gram @ self.increments
        self.diagonal = np.arange(self.count)
        self.precision = np.empty((self.count * self.dim, self.count * self.dim), order="F")

    def draw_weights(self, local_precisions, tau2, noise_covariance):
        """Draw β from its normal conditional, by a Cholesky factor of the md × md precision."""
        count = self.count
        noise_precision = np.linalg.inv(noise_covariance)
        for k, j in zip(*np.tril_indices(self.dim), strict=True):
            block = self.precision[k * count : (k + 1) * count, j * count : (j + 1) * count]
            np.multiply(self.gram_squared, noise_precision[k, j], out=block)
            block[self.diagonal, self.diagonal] += local_precisions[:, k, j] / tau2
        factor = cholesky(self.precision, lower=True, overwrite_a=True, check_finite=False)
        right_side = (self.gram_times_increments @ noise_precision).T.ravel()
        weights = cho_solve((factor, True), right_side, check_finite=False)
        normals = self.random.normal(size=len(weights))
        weights += solve_triangular(factor, normals, lower=True, trans="T", check_finite=False)
        return weights.reshape(self.dim, count).T

    def draw_noise_covariance(self, weights):
        """Draw the noise covariance from its inverse Wishart conditional."""
        residuals = self.increments - self.dt * self.gram @ weights
        scale = 2 * np.eye(self.dim) + residuals.T @ residuals / self.dt
        factor = np.linalg.cholesky(np.linalg.inv(scale)) @ self.random.normal(size=(self.dim, self.count + 4))
        return np.linalg.inv(factor @ factor.T)

    def draw_wishart_precisions(self, weights):
        """Draw the t prior's local precision matrices from their Wishart conditionals."""
        scales = 8 * np.eye(self.dim) + weights[:, :, None] * weights[:, None, :]
        factors = np.linalg.cholesky(np.linalg.inv(scales))
        factors = factors @ self.random.normal(size=(self.count, self.dim, 5 + self.dim))
        return factors @ factors.swapaxes(1, 2)

    def draw_horseshoe_scales(self, weights, local_precisions, tau2):
        """Draw the horseshoe's local precisions and τ², each by way of an auxiliary gamma variable."""
        squared_norms = np.sum(weights**2, axis=1)
        local_rates = self.random.gamma(1.0, size=self.count) / (1 + local_precisions[:, 0, 0])
        gammas = self.random.gamma((self.dim + 1) / 2, size=self.count)
        precisions = gammas / (local_rates + squared_norms / (2 * tau2))
        global_rate = self.random.gamma(1.0) / (1 + 1 / tau2)
        tau2 = (global_rate + squared_norms @ precisions / 2) / self.random.gamma((self.count * self.dim + 1) / 2)
        return precisions[:, None, None] * np.eye(self.dim), tau2

    def sweep(self, local_precisions, tau2, noise_covariance):
        """Return the state after one sweep."""
        weights = self.draw_weights(local_precisions, tau2, noise_covariance)
        noise_covariance = self.draw_noise_covariance(weights)
        if self.matrix_scales:
            return self.draw_wishart_precisions(weights), 1.0, noise_covariance
        local_precisions, tau2 = self.draw_horseshoe_scales(weights, local_precisions, tau2)
        return local_precisions, tau2, noise_covariance


def dense_sweep_seconds(path, dt, *, matrix_scales=False):
    """Return the best time of a sweep, with one BLAS thread or with all. KᵀK is formed outside the timing."""
    sampler = DenseSampler(path, dt, matrix_scales)
    identity = np.eye(sampler.dim)
    state = (np.tile(identity, (sampler.count, 1, 1)), 0.01, identity)
    sweeps = LARGE_SYSTEM_SWEEPS if sampler.count * sampler.dim > LARGE_SYSTEM else SMALL_SYSTEM_SWEEPS
    times = []
    for threads in (1, None):
        with threadpool_limits(threads):
            for _ in range(sweeps):
                began = time.perf_counter()
                state = sampler.sweep(*state)
                times.append(time.perf_counter() - began)
    return min(times)
