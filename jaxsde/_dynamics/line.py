"""First passage times and committors of a diffusion of one coordinate, by quadrature.

Each public function takes the drift b and the variance σ² as (draws, nodes), at the nodes of `grid`. With Φ = ∫ 2b/σ²,
the scale density is s = exp(-Φ) and the speed density is m = 2 exp(Φ)/σ². Integrals are kept as logarithms, since a
barrier can be hundreds of units high.
"""

import numpy as np

from jaxsde._dynamics.stationary_law import running_integral

_MAX_LOG_TIME = 700  # just short of where exp overflows
_MIN_RISE = 1e-9  # keeps (1 - exp(-rise)) / rise from being 0 / 0


def _log_running_integral(log_values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return the logarithm of the integral from the first node to each, (draws, nodes).

    It is exact where the logarithm of the integrand is linear between the nodes.
    """
    rise = np.maximum(np.abs(np.diff(log_values)), _MIN_RISE)
    log_higher_end = np.maximum(log_values[:, 1:], log_values[:, :-1])
    with np.errstate(divide="ignore"):  # a cell may have no width
        log_cells = log_higher_end + np.log(-np.expm1(-rise) / rise * np.abs(np.diff(grid)))
    return np.logaddexp.accumulate(np.pad(log_cells, ((0, 0), (1, 0)), constant_values=-np.inf), axis=1)


def _log_integral_of_product(log_density: np.ndarray, log_factor: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return the logarithm of the integral of a density times a factor over the whole grid, (draws,).

    It takes the trapezoid rule, since the factor may start from 0, where its logarithm is far from linear.
    """
    trapezoid_weights = np.convolve(np.abs(np.diff(grid)), [0.5, 0.5])
    with np.errstate(divide="ignore"):
        return np.logaddexp.reduce(log_density + log_factor + np.log(trapezoid_weights), axis=1)


def time_to_end(drift: np.ndarray, variance: np.ndarray, grid: np.ndarray, start: int) -> np.ndarray:
    """Return the mean time from the node `start` to the last node, with a reflecting wall at the first, as (draws,).

    It is ∫ s(y) M(y) dy from the start to the end, with M the integral of m from the wall. The grid may run either way.
    """
    phi = running_integral(2 * drift / variance, grid)
    log_speed_measure = _log_running_integral(phi + np.log(2 / variance), grid)
    log_time = _log_integral_of_product(-phi[:, start:], log_speed_measure[:, start:], grid[start:])
    return np.exp(np.minimum(log_time, _MAX_LOG_TIME))


def time_to_either_end(drift: np.ndarray, variance: np.ndarray, grid: np.ndarray, start: int) -> np.ndarray:
    """Return the mean time from the node `start` to whichever end of the grid is reached first, as (draws,).

    With A(y) the integral of s from the first node to y, and B(y) that from y to the last, the time from x is
    [B(x) ∫ A m over the nodes before x + A(x) ∫ B m over those after] / A(last).
    """
    phi = running_integral(2 * drift / variance, grid)
    log_speed = phi + np.log(2 / variance)
    log_a = _log_running_integral(-phi, grid)
    log_b = _log_running_integral(-phi[:, ::-1], grid[::-1])[:, ::-1]
    before = slice(None, start + 1)
    after = slice(start, None)
    log_term_before = log_b[:, start] + _log_integral_of_product(log_speed[:, before], log_a[:, before], grid[before])
    log_term_after = log_a[:, start] + _log_integral_of_product(log_speed[:, after], log_b[:, after], grid[after])
    log_time = np.logaddexp(log_term_before, log_term_after) - log_a[:, -1]
    return np.exp(np.minimum(log_time, _MAX_LOG_TIME))


def committor(drift: np.ndarray, variance: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return the probability of reaching the last node before the first, from each node, as (draws, nodes)."""
    log_scale_function = _log_running_integral(-running_integral(2 * drift / variance, grid), grid)
    return np.exp(log_scale_function - log_scale_function[:, -1:])
