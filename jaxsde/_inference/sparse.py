"""The group lasso of a least-squares problem, with exact zeros.

Proximal gradient steps crawl when neighbouring columns are nearly equal, as a kernel's are. But ‖β‖ is the minimum over
η ≥ 0 of (‖β‖²/λη + λη)/2, and with β eliminated, what is left is smooth and convex in η:

    f(η) = yᵀr/2 + λ² Σ η_i / 2,    r = (I + Σ η_i B_iᵀB_i)⁻¹ y,    β_i = η_i B_i r.

Projected Newton steps on the few groups that are in, or want to be, solve that to rounding.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import nnls

_TOLERANCE = 1e-8  # on ‖B_i r‖ / λ
_NEW_GROUPS = 4


def group_lasso(
    columns: np.ndarray, target: np.ndarray, strength: float, eta: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Minimise ‖target - Σ B_iᵀβ_i‖²/2 + strength Σ ‖β_i‖ for `columns` B, (groups, size, p), from a guess at η.

    Returns β, η, and the worst relative breach of the optimality conditions.
    """

    def solve(eta: np.ndarray) -> tuple[tuple[np.ndarray, bool], np.ndarray, float]:
        active = (columns[eta > 0] * np.sqrt(eta[eta > 0])[:, None, None]).reshape(-1, len(target))
        factor = cho_factor(np.eye(len(target)) + active.T @ active, lower=True)
        residual = cho_solve(factor, target)
        return factor, residual, (target @ residual + strength**2 * eta.sum()) / 2

    factor, residual, value = solve(eta)
    for _ in range(3_000):
        pull = columns @ residual
        excess = np.linalg.norm(pull, axis=1) / strength - 1
        breach = float(np.max(np.where(eta > 0, np.abs(excess), excess)))
        if breach < _TOLERANCE:
            break
        wanting = np.argsort(-np.where(eta > 0, -np.inf, excess))[:_NEW_GROUPS]
        work = np.union1d(np.flatnonzero(eta), wanting[excess[wanting] > 0])
        gradient = (strength**2 - np.sum(pull[work] ** 2, axis=1)) / 2
        half = solve_triangular(factor[0], np.einsum("gs,gsp->pg", pull[work], columns[work]), lower=True)
        hessian = half.T @ half
        root = np.linalg.cholesky(hessian + 1e-12 * np.diag(np.diag(hessian) + 1e-100))
        goal = root.T @ eta[work] - solve_triangular(root, gradient, lower=True)
        move = nnls(root.T, goal, maxiter=100 * len(work))[0] - eta[work]
        for length in 0.5 ** np.arange(40):
            trial = eta.copy()
            trial[work] += length * move
            outcome = solve(trial)
            if outcome[2] <= value + 1e-4 * length * gradient @ move + 1e-12 * value:
                break
        else:
            break
        eta, (factor, residual, value) = trial, outcome
    return eta[:, None] * (columns @ residual) + 0.0, eta, breach
