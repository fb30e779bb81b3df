"""The yardstick: the paper's sweep on the full md × md system, written with care on LAPACK."""

import time

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from threadpoolctl import threadpool_limits


def dense_sweep_seconds(path, dt, *, matrix_scales=False):
    """The best time of a sweep, with one BLAS thread or with all. KᵀK is formed once, outside the timing."""
    random, start, change = np.random.default_rng(0), path[:-1], np.diff(path, axis=0)
    count, dim = start.shape
    gram = np.exp(-0.5 * sum((column[:, None] - column) ** 2 for column in start.T))
    square, moment, index = np.asfortranarray(dt * gram @ gram), gram @ change, np.arange(count)
    precision = np.empty((count * dim, count * dim), order="F")

    def sweep(local, tau2, noise):
        inverse = np.linalg.inv(noise)
        for k, j in zip(*np.tril_indices(dim), strict=True):
            block = precision[k * count : (k + 1) * count, j * count : (j + 1) * count]
            np.multiply(square, inverse[k, j], out=block)
            block[index, index] += local[:, k, j] / tau2
        root = cholesky(precision, lower=True, overwrite_a=True, check_finite=False)
        flat = cho_solve((root, True), (moment @ inverse).T.ravel(), check_finite=False)
        flat += solve_triangular(root, random.normal(size=len(flat)), lower=True, trans="T", check_finite=False)
        weights = flat.reshape(dim, count).T
        residuals = change - dt * gram @ weights
        mixer = np.linalg.cholesky(np.linalg.inv(2 * np.eye(dim) + residuals.T @ residuals / dt)) @ random.normal(
            size=(dim, count + 4)
        )
        if matrix_scales:  # `local` holds precisions, which are Wishart
            roots = np.linalg.cholesky(np.linalg.inv(8 * np.eye(dim) + weights[:, :, None] * weights[:, None, :]))
            roots = roots @ random.normal(size=(count, dim, 5 + dim))
            return roots @ roots.swapaxes(1, 2), 1.0, np.linalg.inv(mixer @ mixer.T)
        squares, theta = np.sum(weights**2, axis=1), random.gamma(1.0, size=count) / (1 + local[:, 0, 0])
        precisions = random.gamma((dim + 1) / 2, size=count) / (theta + squares / (2 * tau2))
        tau2 = (random.gamma(1.0) / (1 + 1 / tau2) + squares @ precisions / 2) / random.gamma((count * dim + 1) / 2)
        return precisions[:, None, None] * np.eye(dim), tau2, np.linalg.inv(mixer @ mixer.T)

    state, times = (np.tile(np.eye(dim), (count, 1, 1)), 0.01, np.eye(dim)), []
    for threads in (1, None):
        with threadpool_limits(threads):
            for _ in range(3 if count * dim > 2500 else 15):
                began = time.perf_counter()
                state = sweep(*state)
                times.append(time.perf_counter() - began)
    return min(times)
