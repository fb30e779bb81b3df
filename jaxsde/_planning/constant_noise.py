"""This module tests which parameters of a noise are plainly constant, so that their posterior is normal.

Such a parameter needs no search for terms. Each is the response y of a weighted regression, an `Equation`, whose Gram
matrix is over the candidate terms (*atoms*, of which the first is the constant), then an empty atom, and last y. The
test is of the posterior odds of one more atom, or of a Gaussian process, against the constant alone.

Each kernel of that process has orthogonal features. An equation's `power` holds their squared norms, and its `cross`
their inner products with the columns of the Gram matrix.
"""

import numpy as np
from scipy.special import logsumexp

from jaxsde._inference.adaptive import EMPTY, RESPONSE
from jaxsde._likelihood.regression import Equation
from jaxsde._planning.adaptive_prior import AMPLITUDES

_MAX_ODDS = 1 / 3  # for any dependence on the state: below these odds it is left out
# A Cauchy coefficient is normal given its variance. These are such variances, at five evenly spaced quantiles.
_CAUCHY_VARIANCES = 1 / np.array([0.016, 0.15, 0.45, 1.07, 2.7])
_CONSTANT = 0  # the constant's column of the Gram matrix
_MIN_CONSTANT_SHARE = 1e-12  # of the constant's squared norm: if a process leaves less of it, that is rounding


def constant_posterior(equation: Equation) -> tuple[float, float]:
    """Return the posterior mean and sd of the constant's coefficient, if the equation has no other term."""
    gram = equation.gram
    mean = gram[_CONSTANT, RESPONSE] / gram[_CONSTANT, _CONSTANT]
    residual_sum_of_squares = max(gram[RESPONSE, RESPONSE] - mean * gram[_CONSTANT, RESPONSE], 0)
    residual_variance = residual_sum_of_squares / max(equation.rows - 3, 1)  # its posterior mean, under a vague prior
    return mean, np.sqrt(residual_variance / gram[_CONSTANT, _CONSTANT])


def _atom_log_bayes_factors(centred_gram: np.ndarray, residual_variance: float) -> np.ndarray:
    """Return the log Bayes factor for adding each atom at each of `_CAUCHY_VARIANCES`, (atoms, variances)."""
    precision = np.maximum(np.diag(centred_gram)[:EMPTY, None], 0) / residual_variance
    score = centred_gram[RESPONSE, :EMPTY, None] / residual_variance
    variance_ratio = _CAUCHY_VARIANCES * precision
    return 0.5 * (_CAUCHY_VARIANCES * score**2 / (1 + variance_ratio) - np.log1p(variance_ratio))


def _process_log_bayes_factors(equation: Equation, centred_gram: np.ndarray, residual_variance: float) -> np.ndarray:
    """Return the log Bayes factor for adding a Gaussian process, (amplitudes, kernels), at each amplitude above 0."""
    gram = equation.gram
    squared_amplitudes = AMPLITUDES[1:, None, None] ** 2
    gain = squared_amplitudes / (residual_variance + squared_amplitudes * equation.power)

    def marginal_product(j: int, k: int) -> np.ndarray:
        """Return the inner product of columns j and k, with the process integrated out."""
        return gram[j, k] - np.sum(gain * equation.cross[:, j] * equation.cross[:, k], axis=2)

    constant_square = np.maximum(
        marginal_product(_CONSTANT, _CONSTANT), _MIN_CONSTANT_SHARE * gram[_CONSTANT, _CONSTANT]
    )
    cross_product = marginal_product(_CONSTANT, RESPONSE)
    response_square = marginal_product(RESPONSE, RESPONSE)
    explained = centred_gram[RESPONSE, RESPONSE] - response_square + cross_product**2 / constant_square
    log_determinant = np.sum(np.log1p(squared_amplitudes * equation.power / residual_variance), axis=2)
    log_determinant = log_determinant + np.log(constant_square / gram[_CONSTANT, _CONSTANT])
    return 0.5 * (explained / residual_variance - log_determinant)


def dependence_log_odds(
    equation: Equation, atom_odds: np.ndarray, kernel_probabilities: np.ndarray, amplitude_odds: np.ndarray
) -> float:
    """Return the log posterior odds for one more atom or a Gaussian process, against the constant alone.

    Args:
        equation: The regression.
        atom_odds: The prior odds of each atom, against none.
        kernel_probabilities: The prior probability of each kernel.
        amplitude_odds: The prior odds of each amplitude above 0, against 0.
    """
    gram = equation.gram
    _, constant_sd = constant_posterior(equation)
    residual_variance = max(constant_sd**2 * gram[_CONSTANT, _CONSTANT], 1e-300)
    centred_gram = gram - np.outer(gram[_CONSTANT], gram[_CONSTANT]) / gram[_CONSTANT, _CONSTANT]
    log_bayes_factors = np.append(
        _atom_log_bayes_factors(centred_gram, residual_variance),
        _process_log_bayes_factors(equation, centred_gram, residual_variance),
    )
    num_variances = len(_CAUCHY_VARIANCES)
    prior_odds = np.append(
        np.outer(atom_odds, np.ones(num_variances)) / num_variances,
        np.outer(amplitude_odds, kernel_probabilities),
    )
    return float(logsumexp(log_bayes_factors, b=prior_odds))


def are_constant(log_odds: np.ndarray) -> np.ndarray:
    """Return whether each equation is taken to be constant, from the `dependence_log_odds` of all of them.

    Among many, one would stand out by chance. So all are constant unless the highest odds clear a threshold that grows
    with their number.
    """
    none_stands_out = log_odds.max() < np.log(_MAX_ODDS * len(log_odds))
    return (log_odds < np.log(_MAX_ODDS)) | none_stands_out
