"""Choose the few monomials that explain one coordinate's drift, by least squares over states of the record.

The *trend* is the polynomial part of the drift. Its monomials are powers of x - origin, and *plain* ones have the
origin 0. A *rival* is a monomial that is fairly probable, but is not among those of the equation.
"""

from typing import NamedTuple

import numpy as np

from jaxsde._functions.field import thinned_draws
from jaxsde._functions.frame import Frame, Monomials, change_of_origin
from jaxsde._results.estimate import Estimate
from jaxsde._results.variables import monomial_units

# The equation is worked out from about this many draws.
MAX_DRAWS = 2_000
# Terms that leave less than this fraction of the drift's mean square are the whole drift.
NEGLIGIBLE_FRACTION = 0.01
# A term that is less probable than this is no rival to those of the equation, and is left out of its table.
MIN_RIVAL_PROBABILITY = 0.2
_LARGE_FRACTION = 0.1  # of the mean square: terms that leave more are plainly missing something
_MIN_SIGN_PROBABILITY = 0.95  # a term whose sign is less sure is dropped, if it explains little
# To choose between origins, an equation costs 1 for each term, the first of these if its terms are probably not the
# whole drift, and the second times the fraction of the mean square that they leave.
_COST_IF_INCOMPLETE = 1.5
_COST_OF_UNEXPLAINED = 4
# In standard deviations of the data: from further off, plain powers cancel each other.
_MAX_DISTANCE_TO_ZERO = 6.0
# Of the largest coefficient: one that is smaller after a change of origin is only rounding.
_ROUNDING = 1e-7


def _least_squares(features: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the coefficients (..., q) of the regression of `values` (..., k) on `features` (k, q)."""
    norms = np.maximum(np.linalg.norm(features, axis=0), 1e-300)
    return values @ np.linalg.pinv(features / norms).T / norms


def sign_probabilities(coefficient_draws: np.ndarray) -> np.ndarray:
    """Return the posterior probability of each coefficient's likelier sign, (q,), from draws (draws, q)."""
    return np.maximum(np.mean(coefficient_draws > 0, axis=0), np.mean(coefficient_draws < 0, axis=0))


def probability_negligible(residuals: np.ndarray, drift_draws: np.ndarray) -> float:
    """Return the fraction of the draws whose residual is a negligible part of their drift. Both are (draws, k)."""
    return float(np.mean(np.sum(residuals**2, axis=1) <= NEGLIGIBLE_FRACTION * np.sum(drift_draws**2, axis=1)))


class MonomialRegression(NamedTuple):
    """One coordinate's drift at k states, and the q monomials about one origin that may explain it.

    The methods take `included`, (q,), which is true for the monomials of an equation.

    Attributes:
        monomials: The candidate terms.
        features: (k, q), their values, in the units of the data.
        sampled_coefficients: (draws, q), the sampler's own coefficients. They are 0 where a draw lacks the term.
        inclusion_probabilities: (q,), the sampler's probability that each term is in the drift.
        drift_draws: (draws, k), the drift, less any known part.
    """

    monomials: Monomials
    features: np.ndarray
    sampled_coefficients: np.ndarray
    inclusion_probabilities: np.ndarray
    drift_draws: np.ndarray

    def projected_coefficients(self, included: np.ndarray) -> np.ndarray:
        """Return the least-squares coefficients of each draw on the included terms, (draws, terms)."""
        return _least_squares(self.features[:, included], self.drift_draws)

    def unexplained_fraction(self, included: np.ndarray) -> float:
        """Return the fraction of the mean square of the posterior mean drift that the included terms leave."""
        features = self.features[:, included]
        mean_drift = self.drift_draws.mean(axis=0)
        residuals = mean_drift - features @ _least_squares(features, mean_drift)
        return float(np.sum(residuals**2) / max(np.sum(mean_drift**2), 1e-300))

    def probability_complete(self, included: np.ndarray) -> float:
        """Return the posterior probability that the included terms are the whole drift."""
        residuals = self.drift_draws - self.projected_coefficients(included) @ self.features[:, included].T
        return probability_negligible(residuals, self.drift_draws)

    def cost(self, included: np.ndarray) -> float:
        """Return a cost of the equation with these terms, which is low if it is short and explains the drift."""
        cost = float(included.sum())
        if self.probability_complete(included) < 0.5:
            cost += _COST_IF_INCOMPLETE
        return cost + _COST_OF_UNEXPLAINED * self.unexplained_fraction(included)

    def select_terms(self) -> np.ndarray:
        """Return which terms make the equation, (q,): the probable ones, after a forward and a backward pass."""
        probable = self.inclusion_probabilities > 0.5
        return self._without_uncertain_terms(self._with_helpful_rivals(probable))

    def _with_helpful_rivals(self, included: np.ndarray) -> np.ndarray:
        """Add the rivals, and any constant or linear terms, that explain most of what is left. The likeliest go first.

        Such a term belongs in the equation although, in the sampler, it lost to terms that look like it.
        """
        probabilities = self.inclusion_probabilities
        degrees = self.monomials.powers.sum(axis=1)
        rivals = np.flatnonzero(~included & ((probabilities >= MIN_RIVAL_PROBABILITY) | (degrees <= 1)))
        for rival in rivals[np.argsort(-probabilities[rivals], kind="stable")]:
            with_rival = included.copy()
            with_rival[rival] = True
            unexplained = self.unexplained_fraction(included)
            halves_the_residual = self.unexplained_fraction(with_rival) < unexplained / 2
            if halves_the_residual and (unexplained > _LARGE_FRACTION or self._completes(included, with_rival)):
                included = with_rival
        return included

    def _completes(self, before: np.ndarray, after: np.ndarray) -> bool:
        """Return whether the terms `after` are probably the whole drift, where those `before` probably were not."""
        return self.probability_complete(before) < 0.5 < self.probability_complete(after)

    def _without_uncertain_terms(self, included: np.ndarray) -> np.ndarray:
        """Drop the term whose sign is least sure, again and again, until all are sure or that term explains much."""
        while included.any():
            certainty = sign_probabilities(self.projected_coefficients(included))
            if certainty.min() >= _MIN_SIGN_PROBABILITY:
                break
            without_term = included.copy()
            without_term[np.flatnonzero(included)[np.argmin(certainty)]] = False
            if self.unexplained_fraction(without_term) > self.unexplained_fraction(included) + 3 * NEGLIGIBLE_FRACTION:
                break
            included = without_term
        return included


def trend_draws(estimate: Estimate) -> np.ndarray:
    """Return about `MAX_DRAWS` draws of the trend's coefficients, with the chains joined into one axis."""
    draws = estimate.variables["trend"].values
    return thinned_draws(draws, MAX_DRAWS).reshape(-1, *draws.shape[2:])


def _about_zero(monomials: Monomials, coefficients: np.ndarray, states: np.ndarray) -> tuple[Monomials, np.ndarray]:
    """Return the monomials about 0, and the coefficients (draws, d, q) that give the same polynomials on them."""
    frame = monomials.frame
    degree = monomials.powers.sum(axis=1).max()
    plain = Monomials.of(Frame(0 * frame.center, frame.scale, frame.periods), states, degree)
    standardised = (coefficients * monomial_units(monomials)) @ change_of_origin(monomials, plain).T
    standardised[np.abs(standardised) < _ROUNDING * np.abs(standardised).max(axis=2, keepdims=True)] = 0
    return plain, standardised / monomial_units(plain)


def candidate_regressions(
    estimate: Estimate, monomials: Monomials, states: np.ndarray, drift_draws: np.ndarray
) -> list[list[MonomialRegression]]:
    """Return each coordinate's regressions: about 0, if that is near the data, and then about the trend's origin.

    Args:
        estimate: What the fit holds.
        monomials: The monomials of its trend.
        states: (k, s), states of the record.
        drift_draws: (d, draws, k), the drift at those states, less any known part.
    """
    frame = monomials.frame
    trend = trend_draws(estimate)
    expansions = [(monomials, trend)]
    zero_is_near = ((np.abs(frame.center) < _MAX_DISTANCE_TO_ZERO * frame.scale) | (frame.periods > 0)).all()
    if frame.center.any() and zero_is_near:
        expansions.insert(0, _about_zero(monomials, trend, states))

    by_coordinate: list[list[MonomialRegression]] = [[] for _ in drift_draws]
    for position, (basis, coefficients) in enumerate(expansions):
        features = basis(states) * monomial_units(basis)
        probabilities = np.mean(coefficients != 0, axis=0)
        if position == 0 and "zero_at_origin" in estimate.variables:
            # About 0, the constant is absent just when the sampler holds the whole drift to 0 there.
            probabilities[:, 0] = 1 - estimate.variables["zero_at_origin"].values.mean(axis=(0, 1))
        for k, regressions in enumerate(by_coordinate):
            regression = MonomialRegression(basis, features, coefficients[:, k], probabilities[k], drift_draws[k])
            regressions.append(regression)
    return by_coordinate
