"""The sentences at the top of a fit's report: whether the fit can be trusted, and what it found."""

from typing import NamedTuple

import numpy as np

from jaxsde._api.base_fit import estimate_of
from jaxsde._api.map_fit import MapFit
from jaxsde._api.posterior_fit import Fit
from jaxsde._results.derived import Quantity
from jaxsde._results.estimate import form_by_path
from jaxsde._summaries.notation import format_number
from jaxsde._summaries.summary import CONDITIONAL_ON_EXPLANATION, Summary, format_quantity

_CLEAR_PROBABILITY = 0.9  # above this, a stable state or a transition is stated as a fact
_MIN_INCREMENTS_FOR_CHECKS = 200  # in a shorter series, passing the checks says little


class Verdict(NamedTuple):
    """This says how far a fit can be trusted.

    Attributes:
        rating: "good", "caution" or "bad".
        text: The verdict in a sentence or two.
    """

    rating: str
    text: str


def verdict(fit: Fit | MapFit) -> Verdict:
    """Return how far a fit can be trusted, and name any rival explanations that the data cannot rule out."""
    rating, text = _verdict_of_checks(fit)
    rivals = fit.summary().rivals
    if not rivals:
        return Verdict(rating, text)
    if rating == "good":
        rating, text = "caution", "The fit converged and passed the checks, but it is not the only explanation."
    return Verdict(rating, " ".join([text, *rivals, CONDITIONAL_ON_EXPLANATION]))


def _verdict_of_checks(fit: Fit | MapFit) -> Verdict:
    """Return how far a fit can be trusted, from its checks, its convergence and the length of its series."""
    findings = fit.check()
    serious_kinds = {finding.kind for finding in findings if finding.serious}
    if serious_kinds:
        reasons = []
        if serious_kinds - {"long_run"}:
            reasons.append("does not describe the series at this step")
        if "long_run" in serious_kinds:
            reasons.append("does not behave like the record over the long run")
        return Verdict("bad", f"Do not take this fit at face value: the model {', and '.join(reasons)}.")
    if not fit.converged:
        return Verdict("bad", "Do not rely on this fit yet: it has not converged.")
    if findings:
        return Verdict("caution", "Use this fit with care: the series departs somewhat from the model.")
    if fit.num_increments < _MIN_INCREMENTS_FOR_CHECKS:
        return Verdict(
            "caution",
            "The series is too short for the checks to say much. Nothing they could see speaks against the fit.",
        )
    return Verdict(
        "good",
        "The fit converged, and the checks found no correlation, heavy tails, rounding, cycle or change over time "
        "in what it leaves, no step too coarse, and no clear difference between the record and its simulations. It "
        "says nothing beyond the range of the data.",
    )


def _count_stable_states(num_clear: int, num_doubtful: int) -> str:
    """Return a phrase for how many stable states there are, such as "2 stable states, and perhaps 1 more"."""
    if num_clear == 0:
        phrase = "no clear stable state"
        return f"{phrase}, though it may have {num_doubtful}" if num_doubtful else phrase
    phrase = "1 stable state" if num_clear == 1 else f"{num_clear} stable states"
    return f"{phrase}, and perhaps {num_doubtful} more" if num_doubtful else phrase


def _stable_state_lines(summary: Summary) -> list[str]:
    """Return a line on how many stable states there are, and one on the relaxation time of each that is clear."""
    stable_points = [point for point in summary.fixed_points if point.kind.startswith("stable")]
    clear_points = [point for point in stable_points if point.probability > _CLEAR_PROBABILITY]
    count = _count_stable_states(len(clear_points), len(stable_points) - len(clear_points))
    headline = f"Within the range of the data, the system has {count}"
    if summary.rivals:
        headline = f"If no rival explanation holds, then within the range of the data the system has {count}"
    if summary.transitions:
        share_with_several_wells = summary.transitions[0].share
        if share_with_several_wells < 1:
            headline += f" on average, and more than one during {share_with_several_wells:.0%} of the record"

    lines = [headline]
    for point in clear_points:
        position = point.location[: len(summary.equations)]  # without any velocities
        relaxation_time = format_quantity(Quantity(point.time, *point.time_interval), summary.time_unit)
        lines.append(f"Near {summary.place(position)}, it relaxes in {relaxation_time}")
    return lines


def _transition_lines(summary: Summary) -> list[str]:
    """Return a line on the mean time of each transition between clear stable states, with any reason to doubt it."""
    lines = []
    for transition in summary.transitions:
        if transition.time is not None and transition.probability > _CLEAR_PROBABILITY:
            route = f"from {summary.place(transition.start)} to {summary.place(transition.end)}"
            line = f"To pass {route} takes {format_quantity(transition.time, summary.time_unit)} on average"
            if transition.counted_time and not transition.agrees:
                counted_time = format_number(transition.counted_time)
                line += f" in the model, but {counted_time} in the record, so the model misses something"
            elif not transition.crossings:
                line += ", which is an extrapolation: the record never does"
            lines.append(line)
    return lines


def _regime_lines(fit: Fit | MapFit) -> list[str]:
    """Return a line on how many regimes there are, and one on the level and the dwell time of each."""
    estimate, summary = estimate_of(fit), fit.summary()
    regimes, by_draw = estimate.regimes, form_by_path(estimate, np.arange(estimate.drift.num_draws)).regimes
    assert by_draw is not None
    lines = [f"The system switches between {len(regimes.order)} regimes"]
    if summary.rivals:
        lines = [f"If no rival explanation holds, {lines[0].lower()}"]
    for number, regime in enumerate(regimes.order):
        dwell = format_quantity(Quantity.of(-1 / by_draw.rates[regime, regime]), summary.time_unit)
        share = regimes.probabilities[:, regime].mean()
        level = f" lies near {summary.place(regimes.means[regime])}," if regimes.has_levels else ""
        lines.append(f"Regime {number}{level} lasts {dwell} on average, and takes {share:.0%} of the record")
    return lines


def main_results(fit: Fit | MapFit) -> list[str]:
    """Return sentences on a fit's regimes or its stable states, their transitions, its noise, and any current."""
    summary = fit.summary()
    has_regimes = estimate_of(fit).form.regimes is not None
    lines = _regime_lines(fit) if has_regimes else _stable_state_lines(summary) + _transition_lines(summary)
    for noise in summary.noise:
        subject = f"the velocity of {noise.name}" if summary.inertia else noise.name
        lines.append(f"For {subject}, the noise's {noise.text}")
    if summary.irreversibility is not None:
        lines.append(summary.current_text())
    return [f"{line[0].upper()}{line[1:]}." for line in lines]
