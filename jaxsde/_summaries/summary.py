"""A fit in words and a few numbers, in the user's units and column names."""

from dataclasses import dataclass

import numpy as np

from jaxsde._data.series import describe
from jaxsde._results.estimate import Estimate
from jaxsde._results.stability import stability_trend
from jaxsde._summaries.effects import effect_sentences, interval
from jaxsde._summaries.equation import Equation, Term, equations
from jaxsde._summaries.events import Event, events
from jaxsde._summaries.fixed_points import FixedPoint, fixed_points
from jaxsde._summaries.inputs import Influence, influences
from jaxsde._text import printable
from jaxsde.effects._changing_drift import ChangingDrift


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

    def __str__(self) -> str:
        return printable(self.text)

    @property
    def text(self) -> str:
        level = f"{self.mean:.3g}{interval(self.lower, self.upper)}"
        if self.constant > 0.5:
            return f"σ² = {level}, constant"
        verb = "depends" if self.constant < 0.1 else "may depend"
        return f"σ² averages {level} and {verb} on the state, from {self.least:.3g} to {self.most:.3g}"


def _table(terms: tuple[Term, ...], *, probabilities: bool) -> list[str]:
    width = max((len(term.label) for term in terms), default=0)
    return [
        f"      {t.label:<{width}}  {t.value:>10.3g}{interval(t.lower, t.upper):<24}".rstrip(" " * (not probabilities))
        + f"  probability {t.probability:.2f}" * probabilities
        for t in terms
    ]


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

    def left_side(self, equation: Equation) -> str:
        return f"{equation.name}''" if self.inertia else f"b[{equation.name}]"

    def describe(self, point: FixedPoint) -> str:
        place = ", ".join(
            f"{equation.name} = {value:.4g}{interval(*ends)}"
            for equation, value, ends in zip(self.equations, point.location, point.interval.T, strict=False)
        )
        verb = "relaxation" if point.kind.startswith("stable") else "escape"
        unit = f" {self.time_unit}" if self.time_unit else ""
        sure = f" (probability {point.probability:.2f})" if point.probability < 0.995 else ""
        time = f"{verb} time {point.time:.3g}{interval(*point.time_interval)}{unit}, rate {1 / point.time:.3g}"
        if point.frequency is not None and point.frequency_interval is not None:
            time += f", natural frequency {point.frequency:.3g}{interval(*point.frequency_interval)} (angular)"
        if point.damping is not None and point.damping_interval is not None:
            time += f", damping {point.damping:.3g}{interval(*point.damping_interval)}"
        return f"{place}: {point.kind}{sure}, {time}"

    def __str__(self) -> str:
        lines = ["Data", *(f"  {line}" for line in self.data.splitlines())]
        lines += ["Effects", *(f"  {line}" for line in self.effects)] * bool(self.effects)
        lines.append("Drift (90% intervals in brackets)")
        for equation in self.equations:
            lines.append(f"  {self.left_side(equation)} = {equation.formula}")
            if equation.terms:
                lines += [f"    share left to the kernel: {equation.kernel_share:.0%}", "    terms of the trend:"]
                lines += _table(equation.terms, probabilities=True)
            if equation.about_zero:
                lines += ["    the equation in plain powers:", *_table(equation.about_zero, probabilities=False)]
        lines += ["Fixed points", *(f"  {self.describe(point)}" for point in self.fixed_points)]
        lines += ["  none within the data"] * (not self.fixed_points)
        lines += ["Noise", *(f"  {level.name}: {level}" for level in self.noise)]
        lines += [f"  correlation of {a} and {b}: {value:.2f}" for (a, b), value in self.correlations.items()]
        return printable("\n".join([*lines, "Method", f"  {self.method}", f"  {self.convergence}"]))

    __repr__ = __str__


def summarise(estimate: Estimate, convergence: str) -> Summary:
    names = estimate.series.names
    states = estimate.states(max(8, min(200, 1_000 // len(names) ** 2)))
    draws = estimate.noise.thinned(4_000).draws(states).reshape(-1, len(states), len(names), len(names))
    variances = np.einsum("skjj->jsk", draws)
    levels = []
    for name, own in zip(names, variances, strict=True):
        low, high = np.quantile(own, [0.05, 0.95], axis=1)
        spans = *np.quantile(own.mean(axis=1), [0.05, 0.95]), *np.quantile(own.mean(axis=0), [0.05, 0.95])
        lower, upper, least, most = map(float, spans)
        levels.append(NoiseLevel(name, float(own.mean()), lower, upper, least, most, float(np.mean(high < 1.05 * low))))
    mean = draws.mean(axis=(0, 1))
    correlation = mean / np.sqrt(np.outer(np.diag(mean), np.diag(mean)))
    pairs = {(names[j], names[k]): float(correlation[j, k]) for k in range(len(names)) for j in range(k)}
    found, inputs = events(estimate), influences(estimate)
    trend = stability_trend(estimate) if ChangingDrift() in estimate.effects else None
    return Summary(
        describe(estimate.series),
        estimate.method,
        equations(estimate),
        fixed_points(estimate),
        tuple(levels),
        {pair: value for pair, value in pairs.items() if abs(value) >= 0.1 or len(pairs) == 1},
        convergence,
        estimate.series.time_unit,
        (*map(str, inputs), *effect_sentences(estimate, found, trend)),
        estimate.layout.inertia,
        found,
        inputs,
        None if trend is None else float(np.mean(trend[1] < trend[0])),
    )
