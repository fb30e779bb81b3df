"""The paper's algorithms as written, on the full md × md system, sharing no code with the package."""

import numpy as np
from scipy.stats import invwishart


def gaussian_blocks(x, y, lengthscale=1.0, matrix=None):
    """The (nd, md) kernel matrix, state by state."""
    gram = np.exp(-0.5 * np.sum(((x[:, None] - y[None]) / lengthscale) ** 2, axis=2))
    return np.kron(gram, np.eye(x.shape[1]) if matrix is None else matrix)


def dense_chain(path, dt, points, prior, *, shape, noise_df, noise_scale, sweeps, seed, blocks=gaussian_blocks):
    """`prior` is ("t", df, U), ("normal", U) or ("horseshoe", α_i). Returns draws of b(points), ςςᵀ and log τ²."""
    random, start, change = np.random.default_rng(seed), path[:-1], np.diff(path, axis=0)
    count, dim = start.shape
    dt = np.broadcast_to(dt, count)
    inverse = np.linalg.inv([shape(state) for state in start]) / np.sqrt(dt)[:, None, None]
    design = inverse @ blocks(start, start).reshape(count, dim, -1) * dt[:, None, None]
    response = np.einsum("nkl,nl->nk", inverse, change)
    at_points, diagonal = blocks(points, start), np.arange(count)
    local = np.tile(prior[1] if prior[0] == "normal" else np.eye(dim), (count, 1, 1))
    noise, tau2, theta, theta0, draws = np.eye(dim), 1.0, np.ones(count), 1.0, []

    def standard_inverse_wisharts(df, number):
        """Draws with the identity for a scale. For another scale LLᵀ, the draw is L times one of these times Lᵀ."""
        return invwishart.rvs(df, np.eye(dim), size=sweeps * number, random_state=random).reshape(sweeps, -1, dim, dim)

    for_noise = standard_inverse_wisharts(noise_df + count, 1)
    for_scales = standard_inverse_wisharts(prior[1] + dim, count) if prior[0] == "t" else None
    lower = np.tril_indices(dim)
    for sweep in range(sweeps):
        weighted = (np.linalg.inv(noise) @ design).reshape(count * dim, -1)
        precision = (weighted.T @ design.reshape(count * dim, -1)).reshape(count, dim, count, dim)
        precision[diagonal, :, diagonal] += np.linalg.inv(tau2 * local)
        root = np.linalg.cholesky(precision.reshape(count * dim, -1))
        beta = np.linalg.solve(
            root.T, np.linalg.solve(root, weighted.T @ response.ravel()) + random.normal(size=count * dim)
        )
        residuals = response - design @ beta
        noise_factor = np.linalg.cholesky(noise_scale + residuals.T @ residuals)
        noise = noise_factor @ for_noise[sweep, 0] @ noise_factor.T
        weights = beta.reshape(count, dim)
        if prior[0] == "t":
            factor = np.linalg.cholesky(prior[2] + weights[:, :, None] * weights[:, None, :])
            local = factor @ for_scales[sweep] @ factor.swapaxes(1, 2)
        elif prior[0] == "horseshoe":
            squares = np.sum(weights**2, axis=1)
            scales = (squares / (2 * tau2) + theta) / random.gamma(dim / 2 + prior[1], size=count)
            tau2 = (theta0 + np.sum(squares / scales) / 2) / random.gamma(count * dim / 2 + 0.5)
            theta = random.gamma(prior[1] + 0.5, size=count) / (1 + 1 / scales)
            theta0 = random.gamma(1.0) / (1 + 1 / tau2)
            local = scales[:, None, None] * np.eye(dim)
        draws.append([*(at_points @ beta), *noise[lower], np.log(tau2)])
    return np.array(draws)[sweeps // 10 :]
