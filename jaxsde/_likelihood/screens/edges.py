"""Whether a coordinate's readings end at an *edge*, against which they crowd, or only thin out.

Near an edge, the number of readings within a distance u of it grows as u to some power: 1 where the state is reflected,
and any other where the noise dies out. In a tail that only thins out, the most extreme readings are far apart.
"""

from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Increments
from jaxsde._model.effects.screening import Edges

_FEW, _MANY = 8, 64  # of the most extreme readings, whose distances from the first give the power
_MIN_STEPS = 3 * _MANY
_MAX_POWER = 1.6  # a Brownian path has 2 about its own minimum, and an exponential tail about 3.5
_LEAST_POWER = 0.1
_UNREACHED_POWER = 2.5  # stands for any at which the readings do not crowd up against a bound
# So many readings must lie within this share of a step's sd of the most extreme. With no edge, one or two do.
_CROWD, _NEAR = 10, 0.3
# The noise dies out if its variance at the edge is below this share of that two steps' sds away. Beside a wall that
# reflects it is about 0.4, since half of each step is folded back.
_DYING_SHARE = 0.2
_SPECIAL_VALUES = (0.0, 1.0, -1.0, 100.0)  # at which bounds lie far more often than anywhere else
_PLAUSIBLE = 7.0  # the expected number of readings beyond the most extreme, up to which such a value is the bound


class _Edge(NamedTuple):
    """The fields of `Edges`, for the lower end of one coordinate."""

    gain: float
    position: float
    gap: float
    power: float
    noise_dies_out: bool


def _step_variance(starts: np.ndarray, steps: np.ndarray, near: float, count: int) -> float:
    """Return the variance of the `count` steps that start nearest to a value."""
    return float(np.var(steps[np.argsort(np.abs(starts - near))[:count]]))


def _lower_edge(starts: np.ndarray, steps: np.ndarray, least: float, special_values: np.ndarray) -> _Edge:
    """Return what the steps from some readings, of which none is below `least`, say of an edge there."""
    distances = np.sort(starts) - least
    if len(starts) < _MIN_STEPS or distances[-1] <= 0:
        return _Edge(0.0, least, 0.0, 1.0, False)
    variance_at_edge = _step_variance(starts, steps, least, _MANY // 2)
    reach = 2 * np.sqrt(_step_variance(starts, steps, np.quantile(starts, 0.5), len(starts) // 4))
    noise_dies_out = variance_at_edge < _DYING_SHARE * _step_variance(starts, steps, least + reach, 2 * _MANY)

    # Rounded readings are spread over the half of a rounding interval that lies inside the edge.
    num_ties = int(np.sum(distances == 0))
    if num_ties > 1:
        distances[:num_ties] = np.linspace(0, distances[num_ties] / 2, num_ties)
    few, many = distances[_FEW] - distances[0], distances[_MANY] - distances[0]
    power = max(np.log(_MANY / _FEW) / np.log(many / few), _LEAST_POWER) if 0 < few < many else np.inf
    crowd = int(np.sum(distances <= _NEAR * np.sqrt(variance_at_edge)))
    if crowd < _CROWD or power > _MAX_POWER:
        return _Edge(0.0, least, 0.0, _UNREACHED_POWER, noise_dies_out)

    power = float(power) if noise_dies_out else 1.0
    gap = float(many * _MANY ** (-1 / power))  # within which of the edge one reading is to be expected
    beyond = least - special_values
    is_plausible = (beyond >= 0) & (beyond <= gap * _PLAUSIBLE ** (1 / power))
    if is_plausible.any():
        return _Edge(float(crowd), float(special_values[is_plausible].max()), 0.0, power, noise_dies_out)
    return _Edge(float(crowd), least - gap, gap, power, noise_dies_out)


def edges_of(steps: Increments, extremes: np.ndarray, periods: np.ndarray) -> Edges:
    """Look for an edge at either end of each coordinate, whose least and greatest readings are `extremes` (2, d)."""
    scaled_steps = steps.velocity * np.sqrt(steps.dt * np.median(steps.dt))[:, None]  # as if each were a usual one
    edges = []
    for sign, side_extremes in zip((1.0, -1.0), extremes, strict=True):
        for starts, changes, extreme in zip(steps.start.T, scaled_steps.T, side_extremes, strict=True):
            edge = _lower_edge(sign * starts, changes, sign * extreme, sign * np.array(_SPECIAL_VALUES))
            edges.append(edge._replace(position=sign * edge.position + 0.0))
    gains, *others = (np.reshape(field, extremes.shape) for field in zip(*edges, strict=True))
    return Edges(np.where(periods > 0, 0.0, gains), *others)
