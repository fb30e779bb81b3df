"""A diffusion of one coordinate, by quadrature. Draws run along the first axis, and a grid along the last.

With Φ = ∫ 2b/σ², the scale density is exp(-Φ) and the speed density 2 exp(Φ)/σ². Sums are kept as logarithms, since a
barrier can be hundreds of units high.
"""

import numpy as np

from jaxsde._dynamics.stationary_law import running_integral


def _log_integral(log_values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Running, and exact where the logarithm is linear between the nodes."""
    rise = np.maximum(np.abs(np.diff(log_values)), 1e-9)
    with np.errstate(divide="ignore"):
        cells = np.maximum(log_values[:, 1:], log_values[:, :-1]) + np.log(
            -np.expm1(-rise) / rise * np.abs(np.diff(grid))
        )
    return np.logaddexp.accumulate(np.pad(cells, ((0, 0), (1, 0)), constant_values=-np.inf), axis=1)


def _log_weighted(log_density: np.ndarray, log_factor: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The logarithm of a whole integral by the trapezoid rule, for a factor that may start from 0."""
    widths = np.abs(np.diff(grid))
    with np.errstate(divide="ignore"):
        return np.logaddexp.reduce(log_density + log_factor + np.log(np.convolve(widths, [0.5, 0.5])), axis=1)


def time_to_end(drift: np.ndarray, variance: np.ndarray, grid: np.ndarray, start: int) -> np.ndarray:
    """From a node to the grid's last, with a wall at its first. The grid may run either way."""
    potential = running_integral(2 * drift / variance, grid)
    behind = _log_integral(potential + np.log(2 / variance), grid)
    return np.exp(np.minimum(_log_weighted(-potential[:, start:], behind[:, start:], grid[start:]), 700))


def time_to_either_end(drift: np.ndarray, variance: np.ndarray, grid: np.ndarray, start: int) -> np.ndarray:
    potential = running_integral(2 * drift / variance, grid)
    speed, before = potential + np.log(2 / variance), _log_integral(-potential, grid)
    after = _log_integral(-potential[:, ::-1], grid[::-1])[:, ::-1]
    below = after[:, start] + _log_weighted(speed[:, : start + 1], before[:, : start + 1], grid[: start + 1])
    above = before[:, start] + _log_weighted(speed[:, start:], after[:, start:], grid[start:])
    return np.exp(np.minimum(np.logaddexp(below, above) - before[:, -1], 700))


def chance_of_end(drift: np.ndarray, variance: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """At each node, of reaching the last before the first."""
    scale = _log_integral(-running_integral(2 * drift / variance, grid), grid)
    return np.exp(scale - scale[:, -1:])


def round_a_circle(
    drift: np.ndarray, variance: np.ndarray, density: np.ndarray, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The current, and the entropy that one turn produces."""
    speed = running_integral(drift * density, grid)[:, -1]
    return speed / np.ptp(grid), running_integral(2 * drift / variance, grid)[:, -1]
