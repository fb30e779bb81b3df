"""Summarise the noise σσᵀ over the states of the record: each coordinate's variance, and the correlations."""

from dataclasses import dataclass

import numpy as np

from jaxsde._data.series import unit_of
from jaxsde._results.estimate import Estimate
from jaxsde._summaries.notation import format_interval, format_number, rate_unit
from jaxsde._support.text import printable

# Limits on the cost: the draws, the entries of σσᵀ in each draw, and the least and the most states.
_MAX_DRAWS = 4_000
_ENTRIES_PER_DRAW = 1_000
_MIN_STATES = 8
_MAX_STATES = 200
# A draw of σ² counts as constant if its 95% quantile over the states is less than this times its 5% quantile.
_CONSTANT_RATIO = 1.05
# Below this probability of being constant, the text says that σ² "depends" on the state, and not that it may.
_IMPROBABLE = 0.1
# Where there are several pairs of coordinates, weaker correlations are not listed.
_MIN_LISTED_CORRELATION = 0.1


@dataclass(frozen=True)
class NoiseLevel:
    """One coordinate's σ², a diagonal entry of σσᵀ, as `fit.summary().noise` lists it. It is a variance per unit time.

    Attributes:
        name: The name of the coordinate.
        mean: The posterior mean of the average of σ² over the data.
        lower: The lower end of a 90% interval for that average.
        upper: Its upper end.
        least: The 5% quantile, over the states of the data, of the posterior mean of σ².
        most: Its 95% quantile. With `least`, it shows how much σ² depends on the state.
        constant: The posterior probability that σ² is constant to within 5%, over the central 90% of its values.
        unit: The unit of σ², or "" if it is not known.

    Example:
        With `plane_fit` a fit of two coordinates:

        >>> [noise.name for noise in plane_fit.summary().noise]
        ['u', 'v']
        >>> plane_fit.summary().noise[0].mean > 0
        True
    """

    name: str
    mean: float
    lower: float
    upper: float
    least: float
    most: float
    constant: float
    unit: str = ""

    def __str__(self) -> str:
        """Return `text`, in characters that the terminal can print."""
        return printable(self.text)

    @property
    def text(self) -> str:
        """A sentence that gives σ² with its interval, and says whether it depends on the state."""
        average = f"{format_number(self.mean)}{format_interval(self.lower, self.upper)} {self.unit}".rstrip()
        if self.constant > 0.5:
            return f"σ² = {average}, constant"
        verb = "depends" if self.constant < _IMPROBABLE else "may depend"
        least, most = format_number(self.least), format_number(self.most)
        return f"σ² averages {average} and {verb} on the state, from {least} to {most}"


def _noise_level(estimate: Estimate, name: str, variances: np.ndarray) -> NoiseLevel:
    """Summarise one coordinate's σ² from its draws at some states, (draws, states)."""
    series = estimate.series
    lower, upper = np.quantile(variances.mean(axis=1), [0.05, 0.95])
    least, most = np.quantile(variances.mean(axis=0), [0.05, 0.95])
    least_by_draw, most_by_draw = np.quantile(variances, [0.05, 0.95], axis=1)
    return NoiseLevel(
        name=name,
        mean=float(variances.mean()),
        lower=float(lower),
        upper=float(upper),
        least=float(least),
        most=float(most),
        constant=float(np.mean(most_by_draw < _CONSTANT_RATIO * least_by_draw)),
        unit="" if estimate.form.order == 2 else rate_unit(unit_of(series, name), series.time_unit, "²"),
    )


def _listed_correlations(covariance: np.ndarray, names: tuple[str, ...]) -> dict[tuple[str, str], float]:
    """Return the correlations of a covariance (d, d) that are worth listing, by pair of names."""
    variances = np.diag(covariance)
    correlation = covariance / np.sqrt(np.outer(variances, variances))
    by_pair = {(names[j], names[k]): float(correlation[j, k]) for k in range(len(names)) for j in range(k)}
    if len(by_pair) == 1:
        return by_pair
    return {pair: value for pair, value in by_pair.items() if abs(value) >= _MIN_LISTED_CORRELATION}


def summarise_noise(estimate: Estimate) -> tuple[tuple[NoiseLevel, ...], dict[tuple[str, str], float]]:
    """Return the σ² of each coordinate, and the notable correlations of the mean σσᵀ by pair of names."""
    names = estimate.series.names
    dim = len(names)
    states = estimate.states(max(_MIN_STATES, min(_MAX_STATES, _ENTRIES_PER_DRAW // dim**2)))
    covariances = estimate.noise.thinned(_MAX_DRAWS).draws(states).reshape(-1, len(states), dim, dim)
    variances = np.einsum("skjj->jsk", covariances)  # (d, draws, states)
    noise_levels = tuple(_noise_level(estimate, name, variances[k]) for k, name in enumerate(names))
    return noise_levels, _listed_correlations(covariances.mean(axis=(0, 1)), names)
