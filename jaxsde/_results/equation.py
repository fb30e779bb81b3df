"""The part of the drift that the trend explains, as an equation."""

from dataclasses import dataclass

import numpy as np
from scipy.special import comb

from jaxsde._design.field import known_drift
from jaxsde._design.frame import Monomials
from jaxsde._results.estimate import Estimate
from jaxsde._results.variables import monomial_units, term_labels

_SHOWN = 0.2  # less probable terms are left out of the table


@dataclass(frozen=True)
class Term:
    """The value and its 90% interval are those given that the term is in."""

    label: str
    value: float
    lower: float
    upper: float
    probability: float


@dataclass(frozen=True)
class Equation:
    name: str
    terms: tuple[Term, ...]
    expanded: tuple[Term, ...]  # the probable terms multiplied out about 0, where 0 is near the data
    kernel_share: float  # of the drift's mean square over the data

    @property
    def formula(self) -> str:
        terms = self.expanded or tuple(term for term in self.terms if term.probability > 0.5)
        parts = [f"{'-' if t.value < 0 else '+'} {abs(t.value):.3g}" + f" {t.label}" * (t.label != "1") for t in terms]
        parts += ["+ kernel part"] * (self.kernel_share >= 0.005 or not parts)
        text = " ".join(parts)
        return text[2:] if text[0] == "+" else "-" + text[2:]


def _term(label: str, draws: np.ndarray, probability: float) -> Term:
    lower, value, upper = np.quantile(draws, [0.05, 0.5, 0.95])
    return Term(label, float(value), float(lower), float(upper), float(probability))


def _expanded(monomials: Monomials, names: tuple[str, ...], draws: np.ndarray) -> tuple[Term, ...]:
    frame, powers = monomials.frame, monomials.powers
    probable = np.mean(draws != 0, axis=0) > 0.5
    together = (draws[:, probable] != 0).all(axis=1)
    if frame.periods.any() or not frame.center.any() or (abs(frame.center) > 4 * frame.scale).any() or not together.any():
        return ()
    high, low = powers[:, None], powers[None]
    binomial = np.prod(comb(high, low) * (-frame.center) ** np.maximum(high - low, 0), axis=2)
    values = draws[together] @ binomial
    labels = term_labels(monomials, names, np.zeros(len(names)))
    return tuple(_term(labels[j], values[:, j], together.mean()) for j in np.flatnonzero(binomial[probable].any(axis=0)))


def equations(estimate: Estimate) -> tuple[Equation, ...]:
    names, monomials = estimate.series.names, estimate.monomials
    if "trend" not in estimate.variables:
        return tuple(Equation(name, (), (), 1.0) for name in names)
    states, draws = estimate.states(2_000), estimate.variables["trend"][1]
    draws = draws.reshape(-1, *draws.shape[2:])
    if monomials is not None:
        labels = term_labels(monomials, names, monomials.frame.center)
        features = monomials(states) * monomial_units(monomials)
    else:
        labels, features = [f"g{j + 1}" for j in range(draws.shape[-1])], estimate.drift.basis.trend(states)
    trend = features @ draws.mean(axis=0).T + known_drift(estimate.drift.known, states)
    rest = np.mean((estimate.drift.mean(states) - trend) ** 2, axis=0)
    shares = rest / np.maximum(rest + np.mean(trend**2, axis=0), 1e-300)

    result = []
    for k, name in enumerate(names):
        own = draws[:, k] if draws.ndim == 3 else draws
        chance = np.mean(own != 0, axis=0)
        terms = tuple(_term(labels[j], own[own[:, j] != 0, j], chance[j]) for j in np.flatnonzero(chance >= _SHOWN))
        result.append(Equation(name, terms, _expanded(monomials, names, own) if monomials else (), float(shares[k])))
    return tuple(result)
