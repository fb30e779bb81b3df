"""Which parameters of a noise are plainly constant, so that their posterior is normal and needs no search."""

import numpy as np
from scipy.special import logsumexp

from jaxsde._likelihood.regression import Equation
from jaxsde._planning.beliefs import AMPLITUDES

_PLAIN = 1 / 3  # the odds for any dependence on the state, below which it is left out
_SLABS = 1 / np.array([0.016, 0.15, 0.45, 1.07, 2.7])  # a Cauchy's variances, at five evenly spaced quantiles


def constant_law(equation: Equation) -> tuple[float, float]:
    """The mean and the sd of the first atom's coefficient, if there is no other."""
    gram = equation.gram
    mean = gram[0, -1] / gram[0, 0]
    return mean, np.sqrt(max(gram[-1, -1] - mean * gram[0, -1], 0) / max(equation.rows - 3, 1) / gram[0, 0])


def log_odds(equation: Equation, atoms: np.ndarray, kernels: np.ndarray, amplitudes: np.ndarray) -> float:
    """For one more atom or a process, against the constant alone. The last three are each one's prior odds."""
    gram, cross, power = equation[:3]
    dispersion = max(constant_law(equation)[1] ** 2 * gram[0, 0], 1e-300)
    left = gram - np.outer(gram[0], gram[0]) / gram[0, 0]
    p, q = np.maximum(np.diag(left)[:-2, None], 0) / dispersion, left[-1, :-2, None] / dispersion
    by_atom = 0.5 * (_SLABS * q**2 / (1 + _SLABS * p) - np.log1p(_SLABS * p))

    squares = AMPLITUDES[1:, None, None] ** 2
    gain = squares / (dispersion + squares * power)
    ends = [(0, 0), (0, -1), (-1, -1)]
    one, both, own = (gram[j, k] - np.sum(gain * cross[:, j] * cross[:, k], axis=2) for j, k in ends)
    one = np.maximum(one, 1e-12 * gram[0, 0])
    volume = np.sum(np.log1p(squares * power / dispersion), axis=2) + np.log(one / gram[0, 0])
    by_process = 0.5 * ((left[-1, -1] - own + both**2 / one) / dispersion - volume)
    priors = np.append(np.outer(atoms, np.ones(len(_SLABS))) / len(_SLABS), np.outer(amplitudes, kernels))
    return float(logsumexp(np.append(by_atom, by_process), b=priors))


def steady(odds: np.ndarray) -> np.ndarray:
    """From each equation's `log_odds`. Among many, one would stand out by chance, so the first must clear more."""
    return (odds < np.log(_PLAIN)) | (odds.max() < np.log(_PLAIN * len(odds)))
