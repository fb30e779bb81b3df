"""The part of the drift that the trend explains, as an equation.

A gentle step or a long kernel can mimic a monomial, so the sampler's own split between trend and kernel wanders from
draw to draw. The coefficients reported are steadier: the least-squares projection of each draw of the whole drift on
the probable terms. The probabilities are the sampler's.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxsde._functions.expansion import KernelBasis
from jaxsde._functions.field import known_drift
from jaxsde._functions.frame import Frame, Monomials
from jaxsde._results.estimate import Estimate
from jaxsde._results.variables import monomial_units, term_labels

_SHOWN = 0.2  # less probable terms are left out of the table


@dataclass(frozen=True)
class Term:
    """With a 90% interval. For a term that is not in the equation, the value is that given that it is in."""

    label: str
    value: float
    lower: float
    upper: float
    probability: float


@dataclass(frozen=True)
class Equation:
    name: str
    formula: str
    terms: tuple[Term, ...]  # about the trend's origin
    about_zero: tuple[Term, ...]  # the same equation in plain powers, where 0 is near the data; with P(its sign)
    kernel_share: float  # of the drift's mean square over the data


def _term(label: str, draws: np.ndarray, probability: float) -> Term:
    lower, value, upper = np.quantile(draws, [0.05, 0.5, 0.95])
    return Term(label, float(value), float(lower), float(upper), float(probability))


def _formula(terms: tuple[Term, ...], share: float, known: bool) -> str:
    parts = ["+ known part"] * known
    parts += [f"{'-' if t.value < 0 else '+'} {abs(t.value):.3g}" + f" {t.label}" * (t.label != "1") for t in terms]
    text = " ".join(parts + ["+ kernel part"] * (share >= 0.005 or not parts))
    return text[2:] if text[0] == "+" else "-" + text[2:]


def _project(features: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Coefficients (..., q) for values (..., k)."""
    norms = np.maximum(np.linalg.norm(features, axis=0), 1e-300)
    return values @ np.linalg.pinv(features / norms).T / norms


def _share_left(features: np.ndarray, mean: np.ndarray) -> float:
    return float(np.sum((mean - features @ _project(features, mean)) ** 2) / max(np.sum(mean**2), 1e-300))


def _polynomial(estimate: Estimate, monomials: Monomials, k: int, states: np.ndarray, drifts: np.ndarray) -> Equation:
    names, frame, mean = estimate.domain.names, monomials.frame, drifts.mean(axis=0)
    own = estimate.variables["trend"].values[:, :, k].reshape(-1, len(monomials.norms))
    chance, features = np.mean(own != 0, axis=0), monomials(states) * monomial_units(monomials)
    chosen = chance > 0.5
    candidates = np.flatnonzero(~chosen & ((chance >= _SHOWN) | (monomials.powers.sum(axis=1) == 1)))
    for j in candidates[np.argsort(-chance[candidates])]:
        # A term that lost to its look-alikes still belongs in the equation if it explains most of what is left.
        left, wider = _share_left(features[:, chosen], mean), chosen | (np.arange(len(chosen)) == j)
        if left > 0.1 and _share_left(features[:, wider], mean) < left / 2:
            chosen = wider
    labels, share = term_labels(monomials, names, frame.center), _share_left(features[:, chosen], mean)
    projected = dict(zip(np.flatnonzero(chosen), _project(features[:, chosen], drifts).T, strict=True))
    terms = {
        j: _term(labels[j], projected.get(j, own[own[:, j] != 0, j]), chance[j])
        for j in np.flatnonzero(chosen | (chance >= _SHOWN))
    }
    shown, plain = tuple(terms[j] for j in projected), ()

    if not frame.periods.any() and frame.center.any() and (abs(frame.center) < 6 * frame.scale).all():
        implied = (monomials.powers[chosen][:, None] >= monomials.powers[None]).all(axis=2).any(axis=0)
        zero = replace(monomials, frame=Frame(0 * frame.center, frame.scale, frame.periods))
        features = (zero(states) * monomial_units(zero))[:, implied]
        labels = list(np.array(term_labels(zero, names, zero.frame.center))[implied])
        values = _project(features, drifts).T
        signs = np.maximum(np.mean(values > 0, axis=1), np.mean(values < 0, axis=1))
        plain = tuple(_term(str(label), draws, sign) for label, draws, sign in zip(labels, values, signs, strict=True))  # type: ignore[assignment]
        clear = signs > 0.95
        if not clear.any() or _share_left(features[:, clear], mean) > share + 0.03:
            clear[:] = True
        refit = zip(np.flatnonzero(clear), _project(features[:, clear], drifts).T, strict=True)
        shown = tuple(_term(str(labels[j]), draws, signs[j]) for j, draws in refit)
    return Equation(
        names[k], _formula(shown, share, estimate.drift.known is not None), tuple(terms.values()), plain, share
    )


def _user_basis(estimate: Estimate, k: int, states: np.ndarray, drifts: np.ndarray) -> Equation:
    """The user's own terms are always in, and are reported as drawn."""
    draws, basis = estimate.variables["trend"].values, estimate.drift.basis
    assert isinstance(basis, KernelBasis) and basis.trend is not None
    draws = draws.reshape(-1, *draws.shape[2:])
    trend = (basis.trend(states) @ draws.mean(axis=0).T)[:, k]
    rest = np.sum((drifts.mean(axis=0) - trend) ** 2)
    share = float(rest / max(rest + np.sum(trend**2), 1e-300))
    terms = tuple(_term(f"g{j + 1}", own, 1.0) for j, own in enumerate((draws[:, k] if draws.ndim == 3 else draws).T))
    return Equation(
        estimate.series.names[k], _formula(terms, share, estimate.drift.known is not None), terms, (), share
    )


def equations(estimate: Estimate) -> tuple[Equation, ...]:
    names, monomials = estimate.series.names, estimate.monomials
    if "trend" not in estimate.variables:
        return tuple(Equation(name, _formula((), 1.0, estimate.drift.known is not None), (), (), 1.0) for name in names)
    states = estimate.states(800)
    drifts = estimate.drift.thinned(2_000).draws(states) - known_drift(estimate.drift.known, states, len(names))
    by_output = np.moveaxis(drifts.reshape(-1, len(states), len(names)), 2, 0)
    if monomials is None:
        return tuple(_user_basis(estimate, k, states, own) for k, own in enumerate(by_output))
    return tuple(_polynomial(estimate, monomials, k, states, own) for k, own in enumerate(by_output))
