"""The group lasso of a least-squares problem, solved with exact zeros.

The problem is to minimise ‖y - Σ B_iᵀβ_i‖²/2 + λ Σ ‖β_i‖ over groups of weights β_i. Proximal gradient steps crawl when
neighbouring columns are nearly equal, as a kernel's are. But ‖β‖ is the minimum over η ≥ 0 of (‖β‖²/λη + λη)/2, and
with β eliminated, what is left is smooth and convex in η:

    f(η) = yᵀr/2 + λ² Σ η_i / 2,    r = (I + Σ η_i B_iᵀB_i)⁻¹ y,    β_i = η_i B_i r.

Projected Newton steps solve that to rounding. Each moves only a *working set*: the groups that are active (η_i > 0),
and the few others that most violate the optimality condition ‖B_i r‖ ≤ λ.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import nnls

_TOLERANCE = 1e-8  # on ‖B_i r‖ / λ
_MAX_NEW_GROUPS = 4  # that join the working set in one step
_MAX_NEWTON_STEPS = 3_000
_MAX_HALVINGS = 40  # of a step, in the line search
_SUFFICIENT_DECREASE = 1e-4  # Armijo's constant: the share of the predicted decrease that a step must achieve
_ROUNDING = 1e-12  # relative: the jitter on the Hessian's diagonal, and the rise in f that the line search forgives
_NNLS_ITERATIONS_PER_GROUP = 100


class _Iterate(NamedTuple):
    """An iterate is a value of η, with what follows from it.

    Attributes:
        eta: η, (groups,).
        factor: (p, p), whose lower triangle is the Cholesky factor of I + Σ η_i B_iᵀB_i.
        residual: r, (p,).
        value: f(η).
    """

    eta: np.ndarray
    factor: np.ndarray
    residual: np.ndarray
    value: float


def _evaluate(columns: np.ndarray, target: np.ndarray, strength: float, eta: np.ndarray) -> _Iterate:
    """Evaluate f and the residual at η."""
    is_active = eta > 0
    scaled_columns = (columns[is_active] * np.sqrt(eta[is_active])[:, None, None]).reshape(-1, len(target))
    factor, is_lower = cho_factor(np.eye(len(target)) + scaled_columns.T @ scaled_columns, lower=True)
    residual = cho_solve((factor, is_lower), target)
    return _Iterate(eta, factor, residual, value=(target @ residual + strength**2 * eta.sum()) / 2)


def _working_set(eta: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Return the indices of the active groups, and of the few others whose `excess` ‖B_i r‖/λ - 1 is most above 0."""
    inactive_excess = np.where(eta > 0, -np.inf, excess)
    worst = np.argsort(-inactive_excess)[:_MAX_NEW_GROUPS]
    return np.union1d(np.flatnonzero(eta), worst[excess[worst] > 0])


def _newton_step(
    columns: np.ndarray, correlations: np.ndarray, factor: np.ndarray, eta: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """Return the change in η that minimises the quadratic approximation of f, subject to η ≥ 0.

    `factor` is the iterate's. The other arguments are B_i, B_i r, η_i and ∂f/∂η_i on the working set.
    """
    whitened = solve_triangular(factor, np.einsum("gs,gsp->pg", correlations, columns), lower=True)
    hessian = whitened.T @ whitened
    root = np.linalg.cholesky(hessian + _ROUNDING * np.diag(np.diag(hessian) + 1e-100))
    # Up to a constant, the quadratic is ‖rootᵀη - response‖²/2, so this is non-negative least squares.
    response = root.T @ eta - solve_triangular(root, gradient, lower=True)
    new_eta, _ = nnls(root.T, response, maxiter=_NNLS_ITERATIONS_PER_GROUP * len(eta))
    return new_eta - eta


def group_lasso(
    columns: np.ndarray, target: np.ndarray, strength: float, eta: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Minimise ‖y - Σ B_iᵀβ_i‖²/2 + λ Σ ‖β_i‖ over β.

    Args:
        columns: B, (groups, group size, p).
        target: y, (p,).
        strength: λ.
        eta: (groups,), a first guess at η.

    Returns:
        β as (groups, group size), η, and the worst relative violation of the optimality conditions.
    """
    current = _evaluate(columns, target, strength, eta)
    for _ in range(_MAX_NEWTON_STEPS):
        correlations = columns @ current.residual
        excess = np.linalg.norm(correlations, axis=1) / strength - 1
        # At the optimum the excess is 0 for an active group, and at most 0 for any other.
        violation = float(np.max(np.where(current.eta > 0, np.abs(excess), excess)))
        if violation < _TOLERANCE:
            break
        working = _working_set(current.eta, excess)
        gradient = (strength**2 - np.sum(correlations[working] ** 2, axis=1)) / 2
        step = _newton_step(columns[working], correlations[working], current.factor, current.eta[working], gradient)
        for length in 0.5 ** np.arange(_MAX_HALVINGS):
            trial_eta = current.eta.copy()
            trial_eta[working] += length * step
            trial = _evaluate(columns, target, strength, trial_eta)
            required_change = (_SUFFICIENT_DECREASE * length * gradient) @ step
            if trial.value <= current.value + required_change + _ROUNDING * current.value:
                break
        else:
            break  # no step along this direction lowers f
        current = trial
    weights = current.eta[:, None] * (columns @ current.residual) + 0.0  # adding 0 turns -0.0 into 0.0
    return weights, current.eta, violation
