"""A fit in words and a few numbers, in the user's units and column names."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from jaxsde._data.series import describe, unit_of
from jaxsde._model.effects.changing_drift import ChangingDrift
from jaxsde._results.derived import Irreversibility, Quantity, Transition
from jaxsde._results.estimate import Estimate
from jaxsde._results.fixed_points import FixedPoint
from jaxsde._results.stability import stability_trend
from jaxsde._summaries.effects import effect_sentences
from jaxsde._summaries.equation import NONE, Equation, Term, equations, formula_values
from jaxsde._summaries.events import Event, events
from jaxsde._summaries.inputs import Influence, influences
from jaxsde._summaries.notation import figure, interval, located, rate_unit, symbol
from jaxsde._support.text import printable

_SHOWN = 0.95  # the probability of a current, from which the data are said to show one


@dataclass(frozen=True)
class NoiseLevel:
    """One diagonal entry of σσᵀ: its mean over the data with a 90% interval, and its range over their central 90%."""

    name: str
    mean: float
    lower: float
    upper: float
    least: float
    most: float
    constant: float  # the probability that it is constant to within 5%
    unit: str = ""

    def __str__(self) -> str:
        return printable(self.text)

    @property
    def text(self) -> str:
        level = f"{figure(self.mean)}{interval(self.lower, self.upper)} {self.unit}".rstrip()
        if self.constant > 0.5:
            return f"σ² = {level}, constant"
        verb = "depends" if self.constant < 0.1 else "may depend"
        return f"σ² averages {level} and {verb} on the state, from {figure(self.least)} to {figure(self.most)}"


def _table(terms: tuple[Term, ...]) -> list[str]:
    width = max((len(term.label) for term in terms), default=0)
    return [
        f"      {t.label:<{width}}  {t.value:>10.3g}{interval(t.lower, t.upper):<24}  probability {t.probability:.2f}"
        + ", not in the equation" * t.rival
        for t in terms
    ]


def in_words(quantity: Quantity, unit: str = "") -> str:
    return f"{figure(quantity.value)}{interval(quantity.lower, quantity.upper)} {unit}".rstrip()


@dataclass(frozen=True, repr=False)
class Summary:
    """Print it, or read its parts."""

    data: str
    method: str
    equations: tuple[Equation, ...]
    fixed_points: tuple[FixedPoint, ...]
    noise: tuple[NoiseLevel, ...]
    correlations: dict[tuple[str, str], float]
    convergence: str
    time_unit: str
    effects: tuple[str, ...] = ()  # in sentences
    inertia: bool = False
    events: tuple[Event, ...] = ()  # the probable jumps and outliers
    inputs: tuple[Influence, ...] = ()
    falling: float | None = None  # under changing_drift, the probability that the restoring rate is
    transitions: tuple[Transition, ...] = ()
    irreversibility: Irreversibility | None = None
    units: tuple[str, ...] = ()
    function: Callable[..., Any] | None = field(default=None, compare=False)  # the equations, from a state to (d,)

    def left_side(self, equation: Equation) -> str:
        return f"{equation.name}''" if self.inertia else f"b[{equation.name}]"

    @property
    def latex(self) -> str:
        """The equations, for a display environment."""
        forms = r"\ddot{%s}" if self.inertia else "b_{%s}"
        lines = [f"{forms % symbol(own.name)} &= {own.latex}" for own in self.equations]
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def _unit(self, k: int) -> str:
        return self.units[k] if self.units else ""

    def completeness(self, equation: Equation) -> str:
        if equation.formula == NONE:
            return "the data cannot tell this drift from 0"
        if not equation.terms:
            return "no simple formula stands out"
        left = f"; {equation.kernel_share:.0%} of the mean square is left to the kernel" * (
            equation.kernel_share >= 0.01
        )
        return f"the probability that these terms are the whole drift is {equation.probability:.2f}{left}"

    def place(self, state: Iterable[float]) -> str:
        each = [
            f"{own.name} = {figure(value)} {self._unit(k)}".rstrip()
            for k, (own, value) in enumerate(zip(self.equations, state, strict=True))
        ]
        return each[0] if len(each) == 1 else f"({', '.join(each)})"

    def transition_text(self, one: Transition) -> str:
        time = "too long to simulate" if one.time is None else in_words(one.time, self.time_unit)
        parts = [f"mean time {time}", *([] if one.barrier is None else [f"barrier {in_words(one.barrier)}"])]
        seen = "never seen in the data, so this is an extrapolation"
        if one.counted_time is not None:
            seen = (
                f"seen {one.crossings:,} time(s), after {figure(one.counted_time)} {self.time_unit}".rstrip()
                + " on average"
                + ", which the model does not reproduce" * (not one.agrees)
            )
        sure = f"; both wells exist with probability {one.probability:.2f}"
        sure += f", during {one.share:.0%} of the record" * (one.share < 1)
        return f"from {self.place(one.start)} to {self.place(one.end)}: {', '.join(parts)}; {seen}{sure}"

    def current_text(self) -> str:
        if (own := self.irreversibility) is None:
            return ""
        per_time = rate_unit("", self.time_unit) or "per unit time"
        if own.probability < _SHOWN:
            most = f"{own.entropy_production.upper:.2g} {per_time}"
            return f"the data show no current: the entropy production is at most {most}"
        speed = (
            f"; the mean speed is {in_words(own.speed, rate_unit(self._unit(0), self.time_unit))}" if own.speed else ""
        )
        return f"the data show a current: the entropy production is {in_words(own.entropy_production, per_time)}{speed}"

    def describe(self, point: FixedPoint) -> str:
        each = enumerate(zip(self.equations, point.location, point.interval.T, strict=False))
        place = ", ".join(
            f"{own.name} = {located(value, *ends)} {self._unit(k)}".rstrip() for k, (own, value, ends) in each
        )
        verb = "relaxation time" if point.kind.startswith("stable") else "a small offset grows e-fold in"
        unit = f" {self.time_unit}" if self.time_unit else ""
        sure = f" (probability {point.probability:.2f})" if point.probability < 0.995 else ""
        time = f"{verb} {figure(point.time)}{interval(*point.time_interval)}{unit}, rate {figure(1 / point.time)}"
        if point.frequency is not None and point.frequency_interval is not None:
            time += f", natural frequency {figure(point.frequency)}{interval(*point.frequency_interval)} (angular)"
        if point.damping is not None and point.damping_interval is not None:
            time += f", damping {figure(point.damping)}{interval(*point.damping_interval)}"
        return f"{place}: {point.kind}{sure}, {time}"

    def __str__(self) -> str:
        lines = ["Data", *(f"  {line}" for line in self.data.splitlines())]
        lines += ["Effects", *(f"  {line}" for line in self.effects)] * bool(self.effects)
        lines.append("Drift (90% intervals in brackets)")
        for equation in self.equations:
            lines.append(f"  {self.left_side(equation)} = {equation.formula}")
            lines += [f"    {self.completeness(equation)}", *_table(equation.terms)]
        lines += ["Fixed points", *(f"  {self.describe(point)}" for point in self.fixed_points)]
        lines += ["  none within the data"] * (not self.fixed_points)
        if self.transitions:
            lines += [
                "Transitions (barriers in units of the noise)",
                *(f"  {self.transition_text(own)}" for own in self.transitions),
            ]
        lines += ["Current", f"  {self.current_text()}"] * (self.irreversibility is not None)
        lines += ["Noise", *(f"  {level.name}: {level}" for level in self.noise)]
        lines += [f"  correlation of {a} and {b}: {value:.2f}" for (a, b), value in self.correlations.items()]
        return printable("\n".join([*lines, "Method", f"  {self.method}", f"  {self.convergence}"]))

    __repr__ = __str__


def summarise(
    estimate: Estimate,
    convergence: str,
    points: tuple[FixedPoint, ...],
    transitions: tuple[Transition, ...],
    irreversibility: Irreversibility | None,
) -> Summary:
    series, names, formulas = estimate.series, estimate.series.names, equations(estimate)
    states = estimate.states(max(8, min(200, 1_000 // len(names) ** 2)))
    draws = estimate.noise.thinned(4_000).draws(states).reshape(-1, len(states), len(names), len(names))
    variances = np.einsum("skjj->jsk", draws)
    levels = []
    for name, own in zip(names, variances, strict=True):
        low, high = np.quantile(own, [0.05, 0.95], axis=1)
        spans = *np.quantile(own.mean(axis=1), [0.05, 0.95]), *np.quantile(own.mean(axis=0), [0.05, 0.95])
        lower, upper, least, most = map(float, spans)
        unit = "" if estimate.layout.inertia else rate_unit(unit_of(series, name), series.time_unit, "²")
        levels.append(
            NoiseLevel(name, float(own.mean()), lower, upper, least, most, float(np.mean(high < 1.05 * low)), unit)
        )
    mean = draws.mean(axis=(0, 1))
    correlation = mean / np.sqrt(np.outer(np.diag(mean), np.diag(mean)))
    pairs = {(names[j], names[k]): float(correlation[j, k]) for k in range(len(names)) for j in range(k)}
    found, inputs = events(estimate), influences(estimate)
    trend = stability_trend(estimate) if ChangingDrift() in estimate.effects else None
    return Summary(
        describe(estimate.series),
        estimate.method,
        formulas,
        points,
        tuple(levels),
        {pair: value for pair, value in pairs.items() if abs(value) >= 0.1 or len(pairs) == 1},
        convergence,
        estimate.series.time_unit,
        (*map(str, inputs), *effect_sentences(estimate, found, trend)),
        estimate.layout.inertia,
        found,
        inputs,
        None if trend is None else float(np.mean(trend[1] < trend[0])),
        transitions,
        irreversibility,
        series.units,
        partial(formula_values, formulas, estimate.drift.known),
    )
