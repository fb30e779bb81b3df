"""Write each coordinate's drift as an equation in the terms of its trend: monomials, or the user's own functions.

The *trend* is the parametric part of the drift, and the *kernel part* is the nonparametric remainder. A gentle step or
a kernel of long lengthscale can mimic a monomial, so the sampler's own split between the two wanders from draw to draw.
The coefficients reported for monomials are steadier: the least-squares projection of each draw of the whole drift on
the probable terms. The probabilities are the sampler's.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsde._functions.expansion import KernelBasis
from jaxsde._functions.field import known_drift
from jaxsde._results.estimate import Estimate
from jaxsde._results.variables import monomial_units
from jaxsde._summaries.notation import formula, monomial_labels
from jaxsde._summaries.term_selection import (
    MAX_DRAWS,
    MIN_RIVAL_PROBABILITY,
    NEGLIGIBLE_FRACTION,
    MonomialRegression,
    candidate_regressions,
    probability_negligible,
    sign_probabilities,
    trend_draws,
)

ZERO_FORMULA = "0"  # the formula of a drift whose mean is smaller than its error
_NUM_STATES = 800  # of the record, over which the drift is projected


@dataclass(frozen=True)
class Term:
    """One term of an `Equation`, or a rival to its terms, with its coefficient.

    Attributes:
        label: The term, such as "1", "x³" or "u·v". Your own basis functions are "g1", "g2", and so on.
        value: The posterior median of its coefficient, in the units of the data. For a rival, that is the median over
            the draws that have the term.
        lower: The lower end of the coefficient's 90% interval.
        upper: Its upper end.
        probability: The posterior probability that the term is in the drift. In `Equation.about_zero`, it is the
            probability of the coefficient's sign.
        rival: Whether the term is left out of the equation, although it is fairly probable.

    Example:
        With `fit` a fit of the double well whose drift is 4x - 4x³:

        >>> terms = {term.label: term for term in fit.summary().equations[0].about_zero}
        >>> terms["x³"].value < 0 < terms["x"].value
        True
    """

    label: str
    value: float
    lower: float
    upper: float
    probability: float
    rival: bool = False


@dataclass(frozen=True)
class Equation:
    """The few terms that explain one coordinate's drift, as `fit.summary().equations` lists them.

    Attributes:
        name: The name of the coordinate.
        formula: The drift as text. It begins with "known part" if the model has a known drift, and ends in "kernel
            part" if the terms are probably not all of it. It is "0" if the drift's mean is smaller than its error.
        terms: The terms of the formula, and their rivals.
        about_zero: The same equation in powers of x itself, each with the probability of its sign. It is empty if 0 is
            far from the data, or is already the origin of the trend.
        kernel_share: The fraction of the drift's mean square over the data that the terms leave unexplained.
        probability: The posterior probability that the terms are the whole drift: that they leave under 1% of it.
        latex: The formula in LaTeX.
        function: The sum of the formula's terms, as a JAX function from one state to a number. None if it has none.

    Example:
        With `plane_fit` a fit of two coordinates:

        >>> [equation.name for equation in plane_fit.summary().equations]
        ['u', 'v']
        >>> 0 <= plane_fit.summary().equations[0].probability <= 1
        True
    """

    name: str
    formula: str
    terms: tuple[Term, ...]
    about_zero: tuple[Term, ...]
    kernel_share: float
    probability: float = 0.0
    latex: str = ""
    function: Callable[..., Any] | None = field(default=None, compare=False, repr=False)


def _term(label: str, coefficient_draws: np.ndarray, probability: float, *, rival: bool = False) -> Term:
    """Return a term with the median and the 90% interval of the draws of its coefficient."""
    lower, median, upper = np.quantile(coefficient_draws, [0.05, 0.5, 0.95])
    return Term(label, float(median), float(lower), float(upper), float(probability), rival)


def _sum_of_terms(basis: Callable[..., Any], coefficients: np.ndarray, coordinate: int, state: Any) -> Any:
    """Evaluate a combination of basis functions at one state, in JAX. Of vector functions, it takes one coordinate."""
    states = jnp.atleast_1d(jnp.asarray(state, float))[None]
    value = basis(states)[0] @ coefficients
    return value[coordinate] if value.ndim else value


def _formula_writer(estimate: Estimate, unexplained: float, probability_complete: float) -> Callable[..., str]:
    """Return `formula`, told whether to name a known part and a kernel part beside the terms."""
    has_kernel_part = unexplained >= NEGLIGIBLE_FRACTION or probability_complete < 0.5
    return partial(formula, has_known_part=estimate.drift.known is not None, has_kernel_part=has_kernel_part)


def _terms_and_rivals(regression: MonomialRegression, included: np.ndarray, names: tuple[str, ...]) -> tuple[Term, ...]:
    """Return the included terms and their rivals, in the order of the monomials."""
    labels = monomial_labels(regression.monomials, names)
    probabilities = regression.inclusion_probabilities
    sampled = regression.sampled_coefficients
    projected = dict(zip(np.flatnonzero(included), regression.projected_coefficients(included).T, strict=True))
    is_fairly_probable = (probabilities >= MIN_RIVAL_PROBABILITY) & sampled.any(axis=0)
    terms = []
    for j in np.flatnonzero(included | is_fairly_probable):
        if included[j]:
            terms.append(_term(labels[j], projected[j], probabilities[j]))
        else:
            terms.append(_term(labels[j], sampled[sampled[:, j] != 0, j], probabilities[j], rival=True))
    return tuple(terms)


def _plain_power_terms(
    about_zero: MonomialRegression, chosen: MonomialRegression, included: np.ndarray, names: tuple[str, ...]
) -> tuple[Term, ...]:
    """Rewrite the `included` terms of the `chosen` regression in powers of x itself, and not of x - origin."""
    if chosen is not about_zero:
        # To multiply out a power of x - origin brings in every lower power.
        powers = chosen.monomials.powers
        included = (powers[included][:, None] >= powers[None]).all(axis=2).any(axis=0)
    coefficients = about_zero.projected_coefficients(included)
    labels = np.array(monomial_labels(about_zero.monomials, names))[included].tolist()
    return tuple(map(_term, labels, coefficients.T, sign_probabilities(coefficients)))


def _polynomial_equation(estimate: Estimate, name: str, regressions: list[MonomialRegression]) -> Equation:
    """Return one coordinate's equation in monomials, about the origin that makes it simplest. A tie goes to 0."""
    drift_draws = regressions[0].drift_draws
    is_within_error = np.sum(drift_draws.mean(axis=0) ** 2) < np.sum(drift_draws.var(axis=0))
    if is_within_error and estimate.drift.known is None:
        return Equation(name, ZERO_FORMULA, terms=(), about_zero=(), kernel_share=0.0, latex=ZERO_FORMULA)

    candidates = [(regression, regression.select_terms()) for regression in regressions]
    regression, included = min(candidates, key=lambda candidate: MonomialRegression.cost(*candidate))
    names = estimate.domain.names
    terms = _terms_and_rivals(regression, included, names)
    about_zero = _plain_power_terms(regressions[0], regression, included, names) if len(regressions) > 1 else ()

    all_monomials = regression.monomials
    monomials = replace(all_monomials, powers=all_monomials.powers[included], norms=all_monomials.norms[included])
    coefficients = np.array([term.value for term in terms if not term.rival])
    function = None
    if included.any():
        function = partial(_sum_of_terms, monomials, coefficients * monomial_units(monomials), 0)
    unexplained = regression.unexplained_fraction(included)
    probability_complete = regression.probability_complete(included)
    write = _formula_writer(estimate, unexplained, probability_complete)
    return Equation(
        name=name,
        formula=write(coefficients, monomial_labels(monomials, names), latex=False),
        terms=terms,
        about_zero=about_zero,
        kernel_share=unexplained,
        probability=probability_complete,
        latex=write(coefficients, monomial_labels(monomials, names, latex=True), latex=True),
        function=function,
    )


def _user_basis_equation(estimate: Estimate, coordinate: int, states: np.ndarray, drift_draws: np.ndarray) -> Equation:
    """Return one coordinate's equation in the user's own terms, which are always in it, and are reported as drawn.

    `drift_draws`, (draws, k), is that coordinate's drift at `states`, less any known part.
    """
    basis = estimate.drift.basis
    assert isinstance(basis, KernelBasis) and basis.trend is not None
    # Scalar functions have coefficients for each coordinate. Vector functions have values for each.
    coefficient_draws = trend_draws(estimate)
    if coefficient_draws.ndim == 3:
        coefficient_draws = coefficient_draws[:, coordinate]
    features = basis.trend(states)
    if features.ndim != 2:
        features = features[:, coordinate]

    trend_values = coefficient_draws @ features.T
    residuals = drift_draws - trend_values
    residual_square = np.sum(residuals.mean(axis=0) ** 2)
    trend_square = np.sum(trend_values.mean(axis=0) ** 2)
    unexplained = float(residual_square / max(residual_square + trend_square, 1e-300))
    probability_complete = probability_negligible(residuals, drift_draws)

    terms = tuple(_term(f"g{number}", draws, 1.0) for number, draws in enumerate(coefficient_draws.T, start=1))
    coefficients = np.array([term.value for term in terms])
    latex_labels = [f"g_{{{number}}}" for number in range(1, len(terms) + 1)]
    write = _formula_writer(estimate, unexplained, probability_complete)
    return Equation(
        name=estimate.series.names[coordinate],
        formula=write(coefficients, [term.label for term in terms], latex=False),
        terms=terms,
        about_zero=(),
        kernel_share=unexplained,
        probability=probability_complete,
        latex=write(coefficients, latex_labels, latex=True),
        function=partial(_sum_of_terms, basis.trend, coefficients, coordinate),
    )


def _equation_without_trend(estimate: Estimate, name: str) -> Equation:
    """Return the equation of a coordinate whose model has no trend, so that all of it is left to the kernel."""
    write = _formula_writer(estimate, unexplained=1.0, probability_complete=0.0)
    text = write([], [], latex=False)
    return Equation(name, text, terms=(), about_zero=(), kernel_share=1.0, latex=write([], [], latex=True))


def drift_equations(estimate: Estimate) -> tuple[Equation, ...]:
    """Return the equation of each coordinate's drift."""
    names = estimate.series.names
    if "trend" not in estimate.variables:
        return tuple(_equation_without_trend(estimate, name) for name in names)

    states = estimate.states(_NUM_STATES)
    dim = len(names)
    draws = estimate.drift.thinned(MAX_DRAWS).draws(states) - known_drift(estimate.drift.known, states, dim)
    by_coordinate = np.moveaxis(draws.reshape(-1, len(states), dim), 2, 0)
    if estimate.monomials is None:
        return tuple(_user_basis_equation(estimate, k, states, by_coordinate[k]) for k in range(dim))
    regressions = candidate_regressions(estimate, estimate.monomials, states, by_coordinate)
    return tuple(_polynomial_equation(estimate, name, regressions[k]) for k, name in enumerate(names))


def evaluate_equations(equations: tuple[Equation, ...], known_part: Callable[..., Any] | None, state: Any) -> Any:
    """Evaluate the equations at one state, in JAX, and add any known part of the drift. The result is (d,)."""
    values = [jnp.zeros(()) if equation.function is None else equation.function(state) for equation in equations]
    drift = jnp.stack(values)
    return drift if known_part is None else drift + known_part(jnp.atleast_1d(state))
