"""`Summary`: a fit in words and a few numbers, in the user's units and column names."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from jaxsde._data.series import describe
from jaxsde._results.derived import Irreversibility, Quantity, Transition
from jaxsde._results.estimate import Estimate
from jaxsde._results.fixed_points import FixedPoint
from jaxsde._results.stability import stability_trend
from jaxsde._summaries.effects import effect_sentences, probability_of_falling
from jaxsde._summaries.equation import ZERO_FORMULA, Equation, Term, drift_equations, evaluate_equations
from jaxsde._summaries.events import Event, probable_events
from jaxsde._summaries.inputs import Influence, influences
from jaxsde._summaries.noise_levels import NoiseLevel, summarise_noise
from jaxsde._summaries.notation import format_interval, format_location, format_number, latex_symbol, rate_unit
from jaxsde._summaries.rivals import rival_sentences
from jaxsde._summaries.term_selection import NEGLIGIBLE_FRACTION
from jaxsde._support.text import printable

# From this probability of a current, the data are said to show one.
_MIN_CURRENT_PROBABILITY = 0.95
# From this on, a fixed point's probability would print as 1.00, and is left out.
_NEARLY_CERTAIN = 0.995
# Beside a rival explanation, a probability above this is not printed as a number, since the rival may deny the claim.
_MAX_PROBABILITY_BESIDE_RIVAL = 0.9
# Terms that leave more than this share of the drift's mean square are off by half its size, and so misstate its shape.
_MAX_KERNEL_SHARE_OF_FORMULA = 0.25

CONDITIONAL_ON_EXPLANATION = "All probabilities and intervals are conditional on the explanation kept."


def format_quantity(quantity: Quantity, unit: str = "") -> str:
    """Return a quantity as "median [lower, upper] unit"."""
    return f"{format_number(quantity.value)}{format_interval(quantity.lower, quantity.upper)} {unit}".rstrip()


def _indented(lines: Iterable[str]) -> list[str]:
    """Return the lines, each moved in by one level."""
    return [f"  {line}" for line in lines]


def _holds_little(equation: Equation) -> bool:
    """Return whether an equation has terms, but they hold too little of the drift to stand for it."""
    has_terms = any(not term.rival for term in equation.terms)
    return has_terms and equation.kernel_share > _MAX_KERNEL_SHARE_OF_FORMULA


def _term_table(terms: tuple[Term, ...], probability_text: Callable[[float], str]) -> list[str]:
    """Return a line for each term, with its label, coefficient, interval and probability in aligned columns."""
    label_width = max((len(term.label) for term in terms), default=0)
    lines = []
    for term in terms:
        interval = format_interval(term.lower, term.upper)
        probability = probability_text(term.probability)
        line = f"{term.label:<{label_width}}  {term.value:>10.3g}{interval:<24}  probability {probability}"
        lines.append(f"{line}, not in the equation" if term.rival else line)
    return lines


@dataclass(frozen=True, repr=False)
class Summary:
    """A fit in words and a few numbers, as `Fit.summary` returns it. Print it, or read its parts.

    Every interval in it holds 90% of the posterior.

    Attributes:
        data: A description of the series.
        method: How the drift was represented, in words.
        equations: For each of the d coordinates, the few terms that explain its drift.
        fixed_points: The zeros of the mean drift within the data, sorted by their coordinates.
        noise: For each coordinate, its diagonal entry of σσᵀ.
        correlations: The correlations of the noise, by pair of names. Above two coordinates, those weaker than 0.1
            are left out.
        convergence: A sentence on how long the sampler or the optimiser ran, and whether it converged.
        time_unit: The series' unit of time, or "" if it is not known.
        effects: Sentences on the inputs and on the effects.
        inertia: Whether the fit has inertia, so that the equations give accelerations.
        events: The probable jumps and outliers.
        inputs: How each measured input moves the drift and the noise.
        falling: Under a changing drift, the probability that the restoring rate is falling. Otherwise None.
        transitions: The passages between the stable fixed points, each way.
        irreversibility: The evidence for a current. None where there can be none, or where it is not defined.
        units: The unit of each coordinate, or () if none is known.
        function: The equations, with any known drift, as a JAX function from one state to (d,).
        rivals: A sentence for each other explanation that the data cannot tell from the one kept. Every probability
            and interval is conditional on the one kept.

    Example:
        With `fit` a fit of a double well:

        >>> summary = fit.summary()
        >>> len(summary.equations), len(summary.fixed_points), len(summary.transitions)
        (1, 3, 2)
        >>> summary.function(np.array([0.5])).shape
        (1,)
    """

    data: str
    method: str
    equations: tuple[Equation, ...]
    fixed_points: tuple[FixedPoint, ...]
    noise: tuple[NoiseLevel, ...]
    correlations: dict[tuple[str, str], float]
    convergence: str
    time_unit: str
    effects: tuple[str, ...] = ()
    inertia: bool = False
    events: tuple[Event, ...] = ()
    inputs: tuple[Influence, ...] = ()
    falling: float | None = None
    transitions: tuple[Transition, ...] = ()
    irreversibility: Irreversibility | None = None
    units: tuple[str, ...] = ()
    function: Callable[..., Any] | None = field(default=None, compare=False)
    rivals: tuple[str, ...] = ()

    def left_side(self, equation: Equation) -> str:
        """Return what an equation's formula is equal to.

        Args:
            equation: One of `equations`.

        Returns:
            "b[x]" for the drift of a coordinate x, or under inertia "x''".

        Example:
            With `plane_fit` a fit of the coordinates u and v:

            >>> summary = plane_fit.summary()
            >>> summary.left_side(summary.equations[0])
            'b[u]'
        """
        return f"{equation.name}''" if self.inertia else f"b[{equation.name}]"

    def headline(self, equation: Equation) -> str:
        """Return the line that introduces an equation: its formula, or words if that holds too little of the drift.

        Args:
            equation: One of `equations`.

        Returns:
            Text such as "b[x] = 4 x - 4 x³", or "b[x] has no simple formula: see its plot and its fixed points".

        Example:
            With `plane_fit` a fit of a linear drift in the coordinates u and v:

            >>> summary = plane_fit.summary()
            >>> summary.headline(summary.equations[0]).startswith("b[u] = ")
            True
        """
        if not _holds_little(equation):
            return f"{self.left_side(equation)} = {equation.formula}"
        return f"{self.left_side(equation)} has no simple formula: see its plot and its fixed points"

    def probability_text(self, probability: float) -> str:
        """Write a posterior probability, without claiming near certainty where there is a rival explanation.

        Args:
            probability: A probability under the explanation that was kept.

        Returns:
            The number, with two decimals; or if it is near 1 and there are `rivals`, words.

        Example:
            With `fit` any fit:

            >>> fit.summary().probability_text(0.5)
            '0.50'
        """
        if self.rivals and probability > _MAX_PROBABILITY_BESIDE_RIVAL:
            return "high unless a rival holds"
        return f"{probability:.2f}"

    @property
    def latex(self) -> str:
        """The equations as a LaTeX `aligned` block, to be put in a display environment."""
        left_side = r"\ddot{%s}" if self.inertia else "b_{%s}"
        lines = [f"{left_side % latex_symbol(equation.name)} &= {equation.latex}" for equation in self.equations]
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def _unit(self, coordinate: int) -> str:
        """Return the unit of a coordinate, or "" if it is not known."""
        return self.units[coordinate] if self.units else ""

    def _coordinate_text(self, coordinate: int, value_text: str) -> str:
        """Return "name = value unit" for a coordinate."""
        return f"{self.equations[coordinate].name} = {value_text} {self._unit(coordinate)}".rstrip()

    def completeness(self, equation: Equation) -> str:
        """Say how sure it is that an equation's terms are the whole drift.

        Args:
            equation: One of `equations`.

        Returns:
            The sentence that is printed under the equation.

        Example:
            With `fit` a fit of a double well:

            >>> summary = fit.summary()
            >>> summary.completeness(summary.equations[0]).startswith("the probability that these terms")
            True
        """
        if equation.formula == ZERO_FORMULA:
            return "the data cannot tell this drift from 0"
        if not equation.terms:
            return "no simple formula stands out"
        if _holds_little(equation):
            return f"the likeliest terms hold only {1 - equation.kernel_share:.0%} of its mean square"
        text = f"the probability that these terms are the whole drift is {self.probability_text(equation.probability)}"
        if equation.kernel_share >= NEGLIGIBLE_FRACTION:
            text += f"; {equation.kernel_share:.0%} of the mean square is left to the kernel"
        return text

    def place(self, state: Iterable[float]) -> str:
        """Write a position with the names and the units of its coordinates.

        Args:
            state: The position, d numbers.

        Returns:
            The text, which is in brackets if d > 1.

        Raises:
            ValueError: If `state` does not have d numbers.

        Example:
            With `plane_fit` a fit of the coordinates u and v:

            >>> plane_fit.summary().place([0.5, -1.0])
            '(u = 0.5, v = -1)'
        """
        coordinates = range(len(self.equations))
        texts = [self._coordinate_text(k, format_number(value)) for k, value in zip(coordinates, state, strict=True)]
        return texts[0] if len(texts) == 1 else f"({', '.join(texts)})"

    def transition_text(self, one: Transition) -> str:
        """Describe a transition between two wells.

        Args:
            one: One of `transitions`.

        Returns:
            A sentence with its mean time and barrier, how often the record makes it, and how sure the wells are.

        Example:
            With `fit` a fit of a double well:

            >>> summary = fit.summary()
            >>> "mean time" in summary.transition_text(summary.transitions[0])
            True
        """
        time = "too long to simulate" if one.time is None else format_quantity(one.time, self.time_unit)
        in_model = f"mean time {time}"
        if one.barrier is not None:
            in_model += f", barrier {format_quantity(one.barrier)}"

        if one.counted_time is None:
            in_record = "never seen in the data, so this is an extrapolation"
        else:
            counted_time = f"{format_number(one.counted_time)} {self.time_unit}".rstrip()
            in_record = f"seen {one.crossings:,} time(s), after {counted_time} on average"
            if not one.agrees:
                in_record += ", which the model does not reproduce"

        existence = f"both wells exist with probability {self.probability_text(one.probability)}"
        if one.share < 1:
            existence += f", during {one.share:.0%} of the record"
        return f"from {self.place(one.start)} to {self.place(one.end)}: {in_model}; {in_record}; {existence}"

    def current_text(self) -> str:
        """Say whether the data show a stationary probability current.

        Returns:
            A sentence with the entropy production, or "" if `irreversibility` is None.

        Example:
            With `fit` a fit on a line, where no current can flow:

            >>> fit.summary().current_text()
            ''
        """
        if self.irreversibility is None:
            return ""
        production = self.irreversibility.entropy_production
        per_time = rate_unit("", self.time_unit) or "per unit time"
        if self.irreversibility.probability < _MIN_CURRENT_PROBABILITY:
            return f"the data show no current: the entropy production is at most {production.upper:.2g} {per_time}"
        text = f"the data show a current: the entropy production is {format_quantity(production, per_time)}"
        if speed := self.irreversibility.speed:
            text += f"; the mean speed is {format_quantity(speed, rate_unit(self._unit(0), self.time_unit))}"
        return text

    def describe(self, point: FixedPoint) -> str:
        """Describe a fixed point.

        Args:
            point: One of `fixed_points`.

        Returns:
            A sentence with its position, its kind and its time scale; and under inertia its frequency and damping.

        Example:
            With `fit` a fit of a double well, whose first fixed point is stable:

            >>> summary = fit.summary()
            >>> "relaxation time" in summary.describe(summary.fixed_points[0])
            True
        """
        # Under inertia the location also has velocities, which are 0 and are not printed.
        positions = point.location[: len(self.equations)]
        position = ", ".join(
            self._coordinate_text(k, format_location(value, *point.interval[:, k])) for k, value in enumerate(positions)
        )
        kind = point.kind
        if point.probability < _NEARLY_CERTAIN or self.rivals:
            kind += f" (probability {self.probability_text(point.probability)})"

        time_name = "relaxation time" if point.kind.startswith("stable") else "a small offset grows e-fold in"
        time = f"{time_name} {format_number(point.time)}{format_interval(*point.time_interval)}"
        if self.time_unit:
            time += f" {self.time_unit}"
        clauses = [kind, time, f"rate {format_number(1 / point.time)}"]
        if point.frequency is not None and point.frequency_interval is not None:
            frequency = f"{format_number(point.frequency)}{format_interval(*point.frequency_interval)}"
            clauses.append(f"natural frequency {frequency} (angular)")
        if point.damping is not None and point.damping_interval is not None:
            clauses.append(f"damping {format_number(point.damping)}{format_interval(*point.damping_interval)}")
        return f"{position}: {', '.join(clauses)}"

    def _drift_lines(self) -> list[str]:
        """Return each equation, followed by how complete it is and by the table of its terms."""
        lines = []
        for equation in self.equations:
            table = _term_table(equation.terms, self.probability_text)
            lines.append(self.headline(equation))
            lines += _indented([self.completeness(equation), *_indented(table)])
        return lines

    def _noise_lines(self) -> list[str]:
        """Return a line for each coordinate's σ², and one for each listed correlation."""
        lines = [f"{noise.name}: {noise}" for noise in self.noise]
        lines += [f"correlation of {a} and {b}: {value:.2f}" for (a, b), value in self.correlations.items()]
        return lines

    def __str__(self) -> str:
        """Return the whole summary as text, in sections with headings."""
        sections = {"Data": self.data.splitlines()}
        if self.rivals:
            sections["Rival explanations"] = [*self.rivals, CONDITIONAL_ON_EXPLANATION]
        if self.effects:
            sections["Effects"] = list(self.effects)
        sections["Drift (90% intervals in brackets)"] = self._drift_lines()
        sections["Fixed points"] = [self.describe(point) for point in self.fixed_points] or ["none within the data"]
        if self.transitions:
            sections["Transitions (barriers in units of the noise)"] = list(map(self.transition_text, self.transitions))
        if self.irreversibility is not None:
            sections["Current"] = [self.current_text()]
        sections["Noise"] = self._noise_lines()
        sections["Method"] = [self.method, self.convergence]

        lines = []
        for heading, section_lines in sections.items():
            lines += [heading, *_indented(section_lines)]
        return printable("\n".join(lines))

    __repr__ = __str__


def summarise(
    estimate: Estimate,
    convergence: str,
    fixed_points: tuple[FixedPoint, ...],
    transitions: tuple[Transition, ...],
    irreversibility: Irreversibility | None,
) -> Summary:
    """Return the summary of a fit.

    The arguments after `estimate` go into it as they are. They are handed in, since the summaries import neither the
    checks nor the dynamics.
    """
    series = estimate.series
    equations = drift_equations(estimate)
    noise, correlations = summarise_noise(estimate)
    events = probable_events(estimate)
    inputs = influences(estimate)
    rate_trend = stability_trend(estimate) if estimate.form.changing else None
    return Summary(
        data=describe(series),
        method=estimate.method,
        equations=equations,
        fixed_points=fixed_points,
        noise=noise,
        correlations=correlations,
        convergence=convergence,
        time_unit=series.time_unit,
        effects=(*map(str, inputs), *effect_sentences(estimate, events, rate_trend)),
        inertia=estimate.form.order == 2,
        events=events,
        inputs=inputs,
        falling=None if rate_trend is None else probability_of_falling(rate_trend),
        transitions=transitions,
        irreversibility=irreversibility,
        units=series.units,
        function=partial(evaluate_equations, equations, estimate.drift.known),
        rivals=rival_sentences(estimate),
    )
