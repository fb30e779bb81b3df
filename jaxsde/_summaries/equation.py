"""The part of the drift that the trend explains, as an equation.

A gentle step or a long kernel can mimic a monomial, so the sampler's own split between trend and kernel wanders from
draw to draw. The coefficients reported are steadier: the least-squares projection of each draw of the whole drift on
the probable terms. The probabilities are the sampler's.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsde._functions.expansion import KernelBasis
from jaxsde._functions.field import known_drift, thinned_draws
from jaxsde._functions.frame import Frame, Monomials, change_of_origin
from jaxsde._results.estimate import Estimate
from jaxsde._results.variables import monomial_units
from jaxsde._summaries import notation

_SHOWN = 0.2  # less probable terms are left out of the table
WHOLE = 0.01  # of the drift's mean square: an equation that leaves less is the whole drift
NONE = "0"  # the formula of a drift whose mean is smaller than its error
_CLEAR = 0.95  # the probability of a term's sign
_NEAR = 6.0  # sds: from further off, plain powers cancel each other


@dataclass(frozen=True)
class Term:
    """With a 90% interval. For a term that is not in the equation, the value is that given that it is in."""

    label: str
    value: float
    lower: float
    upper: float
    probability: float
    rival: bool = False  # whether it is left out of the equation


@dataclass(frozen=True)
class Equation:
    name: str
    formula: str
    terms: tuple[Term, ...]  # those of the formula, and their rivals
    about_zero: tuple[Term, ...]  # the same equation in plain powers, where 0 is near the data; with P(its sign)
    kernel_share: float  # of the drift's mean square over the data
    probability: float = 0.0  # that the formula's terms are the whole drift
    latex: str = ""  # of the formula
    function: Callable[..., Any] | None = field(default=None, compare=False, repr=False)  # of one state, in JAX


def _term(label: str, draws: np.ndarray, probability: float, rival: bool = False) -> Term:
    lower, value, upper = np.quantile(draws, [0.05, 0.5, 0.95])
    return Term(label, float(value), float(lower), float(upper), float(probability), rival)


def _project(features: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Coefficients (..., q) for values (..., k)."""
    norms = np.maximum(np.linalg.norm(features, axis=0), 1e-300)
    return values @ np.linalg.pinv(features / norms).T / norms


def _share_left(features: np.ndarray, mean: np.ndarray) -> float:
    return float(np.sum((mean - features @ _project(features, mean)) ** 2) / max(np.sum(mean**2), 1e-300))


def _combination(features: Callable[..., Any], coefficients: np.ndarray, output: int, state: Any) -> Any:
    values = features(jnp.atleast_1d(jnp.asarray(state, float))[None])[0] @ coefficients
    return values[output] if values.ndim else values


def _signs(values: np.ndarray) -> np.ndarray:
    return np.maximum(np.mean(values > 0, axis=0), np.mean(values < 0, axis=0))


class _Form(NamedTuple):
    """One coordinate's drift on the monomials about one origin."""

    monomials: Monomials
    features: np.ndarray  # (k, q), in the user's units
    drawn: np.ndarray  # (draws, q), the sampler's own coefficients
    chance: np.ndarray  # (q,)
    drifts: np.ndarray  # (draws, k)

    def left(self, chosen: np.ndarray) -> float:
        return _share_left(self.features[:, chosen], self.drifts.mean(axis=0))

    def values(self, chosen: np.ndarray) -> np.ndarray:
        return _project(self.features[:, chosen], self.drifts)

    def whole(self, chosen: np.ndarray) -> float:
        rest = self.drifts - self.values(chosen) @ self.features[:, chosen].T
        return float(np.mean(np.sum(rest**2, axis=1) <= WHOLE * np.sum(self.drifts**2, axis=1)))

    def chosen(self) -> np.ndarray:
        chosen, every = self.chance > 0.5, np.arange(len(self.chance))
        rivals = np.flatnonzero(~chosen & ((self.chance >= _SHOWN) | (self.monomials.powers.sum(axis=1) <= 1)))
        for j in rivals[np.argsort(-self.chance[rivals], kind="stable")]:
            # A term that lost to its look-alikes still belongs in the equation if it explains most of what is left.
            left, wider = self.left(chosen), chosen | (every == j)
            if self.left(wider) < left / 2 and (left > 0.1 or self.whole(chosen) < 0.5 < self.whole(wider)):
                chosen = wider
        while chosen.any() and (signs := _signs(self.values(chosen))).min() < _CLEAR:
            fewer = chosen & (every != np.flatnonzero(chosen)[np.argmin(signs)])
            if self.left(fewer) > self.left(chosen) + 3 * WHOLE:
                break
            chosen = fewer
        return chosen

    def cost(self, chosen: np.ndarray) -> float:
        return float(chosen.sum() + 1.5 * (self.whole(chosen) < 0.5) + 4 * self.left(chosen))


def _forms(estimate: Estimate, monomials: Monomials, states: np.ndarray, drifts: np.ndarray) -> list[list[_Form]]:
    """For each coordinate: about 0, if that is near, and then about the trend's origin."""
    frame, units, trend = monomials.frame, monomial_units(monomials), estimate.variables["trend"].values
    trend = thinned_draws(trend, 2_000).reshape(-1, *trend.shape[2:])
    bases = [(monomials, trend)]
    if frame.center.any() and ((np.abs(frame.center) < _NEAR * frame.scale) | (frame.periods > 0)).all():
        zero = Monomials.of(
            Frame(0 * frame.center, frame.scale, frame.periods), states, monomials.powers.sum(axis=1).max()
        )
        plain = (trend * units) @ change_of_origin(monomials, zero).T
        plain[np.abs(plain) < 1e-7 * np.abs(plain).max(axis=2, keepdims=True)] = 0
        bases.insert(0, (zero, plain / monomial_units(zero)))
    forms = []
    for basis, drawn in bases:
        chances, features = np.mean(drawn != 0, axis=0), basis(states) * monomial_units(basis)
        if "zero_at_origin" in estimate.variables and basis is bases[0][0]:
            chances[:, 0] = 1 - estimate.variables["zero_at_origin"].values.mean(axis=(0, 1))
        forms.append([_Form(basis, features, drawn[:, k], chances[k], own) for k, own in enumerate(drifts)])
    return [list(own) for own in zip(*forms, strict=True)]


def _polynomial(estimate: Estimate, name: str, forms: list[_Form]) -> Equation:
    if np.sum(forms[0].drifts.mean(axis=0) ** 2) < np.sum(forms[0].drifts.var(axis=0)) and estimate.drift.known is None:
        return Equation(name, NONE, (), (), 0.0, 0.0, NONE)
    choices = [form.chosen() for form in forms]
    form, chosen = min(zip(forms, choices, strict=True), key=lambda own: own[0].cost(own[1]))
    names = estimate.domain.names
    monomials = form.monomials
    projected = dict(zip(np.flatnonzero(chosen), form.values(chosen).T, strict=True))
    labels = notation.labels(monomials, names)
    terms = {
        j: _term(labels[j], projected.get(j, form.drawn[form.drawn[:, j] != 0, j]), form.chance[j], j not in projected)
        for j in np.flatnonzero(chosen | (form.chance >= _SHOWN) & form.drawn.any(axis=0))
    }
    plain: tuple[Term, ...] = ()
    if len(forms) > 1:
        implied = (monomials.powers[chosen][:, None] >= monomials.powers[None]).all(axis=2).any(axis=0)
        implied = chosen if form is forms[0] else implied
        values, own = forms[0].values(implied), np.array(notation.labels(forms[0].monomials, names))[implied]
        plain = tuple(map(_term, own.tolist(), values.T, _signs(values)))
    coefficients, share, whole = np.array([terms[j].value for j in projected]), form.left(chosen), form.whole(chosen)
    used = replace(monomials, powers=monomials.powers[chosen], norms=monomials.norms[chosen])
    rest = share >= WHOLE or whole < 0.5
    formula, latex = (
        notation.formula(
            coefficients, notation.labels(used, names, latex), estimate.drift.known is not None, rest, latex
        )
        for latex in (False, True)
    )
    function = partial(_combination, used, coefficients * monomial_units(used), 0) if chosen.any() else None
    return Equation(name, formula, tuple(terms.values()), plain, share, whole, latex, function)


def _user_basis(estimate: Estimate, k: int, states: np.ndarray, drifts: np.ndarray) -> Equation:
    """The user's own terms are always in, and are reported as drawn."""
    draws, basis = estimate.variables["trend"].values, estimate.drift.basis
    assert isinstance(basis, KernelBasis) and basis.trend is not None
    draws = thinned_draws(draws, 2_000).reshape(-1, *draws.shape[2:])
    own, features = draws[:, k] if draws.ndim == 3 else draws, basis.trend(states)
    trends = own @ (features if features.ndim == 2 else features[:, k]).T
    rest = np.sum((drifts - trends).mean(axis=0) ** 2)
    share = float(rest / max(rest + np.sum(trends.mean(axis=0) ** 2), 1e-300))
    whole = float(np.mean(np.sum((drifts - trends) ** 2, axis=1) <= WHOLE * np.sum(drifts**2, axis=1)))
    terms = tuple(_term(f"g{j + 1}", column, 1.0) for j, column in enumerate(own.T))
    values, known = np.array([term.value for term in terms]), estimate.drift.known is not None
    formula, latex = (
        notation.formula(
            values, [form % (j + 1) for j in range(len(terms))], known, share >= WHOLE or whole < 0.5, latex
        )
        for form, latex in (("g%d", False), ("g_{%d}", True))
    )
    function = partial(_combination, basis.trend, values, k)
    return Equation(estimate.series.names[k], formula, terms, (), share, whole, latex, function)


def equations(estimate: Estimate) -> tuple[Equation, ...]:
    names, monomials = estimate.series.names, estimate.monomials
    if "trend" not in estimate.variables:
        formula, latex = (
            notation.formula([], [], estimate.drift.known is not None, True, own) for own in (False, True)
        )
        return tuple(Equation(name, formula, (), (), 1.0, 0.0, latex) for name in names)
    states = estimate.states(800)
    drifts = estimate.drift.thinned(2_000).draws(states) - known_drift(estimate.drift.known, states, len(names))
    by_output = np.moveaxis(drifts.reshape(-1, len(states), len(names)), 2, 0)
    if monomials is None:
        return tuple(_user_basis(estimate, k, states, own) for k, own in enumerate(by_output))
    return tuple(map(partial(_polynomial, estimate), names, _forms(estimate, monomials, states, by_output)))


def formula_values(found: tuple[Equation, ...], known: Callable[..., Any] | None, state: Any) -> Any:
    """(d,), at one state."""
    values = jnp.stack([jnp.zeros(()) if own.function is None else own.function(state) for own in found])
    return values if known is None else values + known(jnp.atleast_1d(state))
