"""What a check of a fit reports, and the thresholds and phrases that all checks share."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from jaxsde._model.effects.choice import find_effect
from jaxsde._model.effects.composition import components_of
from jaxsde._model.effects.effect import Effect
from jaxsde._results.estimate import Estimate
from jaxsde._support.errors import InputError
from jaxsde._support.text import printable

FALSE_ALARM_RATE = 0.002  # of each test, over all columns together
# With fewer steps than this times the number of columns, no change over time is looked for.
MIN_RESIDUALS_FOR_CHANGE = 60


@dataclass(frozen=True)
class Finding:
    """A finding is one way in which the series departs from the fitted model. `fit.check()` returns a tuple of them.

    Printing a finding gives `seen`, `effect` and `advice` in turn.

    Attributes:
        kind: One of "measurement_noise", "inertia", "memory", "coarse_step", "jumps", "rounding", "forcing",
            "nonstationary", "time_stamps", "wrapping", "pixel_locking", "hum" and "long_run". Causes that the data
            cannot tell apart share a kind, and `seen` names them all.
        serious: Whether the departure is so large that the fit should not be taken at face value.
        seen: What was seen, in words: in which columns, and how large it is.
        effect: What that does to the estimates, in words.
        advice: What to try, in words.

    Example:
        With `fit` a fit of a series that really is a diffusion:

        >>> {finding.kind: finding.advice for finding in fit.check() if finding.serious}
        {}
    """

    kind: str
    serious: bool
    seen: str
    effect: str
    advice: str

    def __post_init__(self) -> None:
        """Make `serious` a Python bool, since a comparison of NumPy numbers gives one that JSON refuses."""
        object.__setattr__(self, "serious", bool(self.serious))

    def __str__(self) -> str:
        """Return what was seen, its effect and the advice, as one paragraph."""
        return printable(f"{self.seen} {self.effect} {self.advice}")


class Findings(tuple[Finding, ...]):
    """This is the tuple of findings that `fit.check()` returns, with the serious ones first.

    It is empty, and so false, when there are none. Printing it gives a line for each finding.

    Example:
        With `fit` a fit of a series that really is a diffusion:

        >>> findings = fit.check()
        >>> isinstance(findings, tuple)
        True
        >>> any(finding.serious for finding in findings)
        False
    """

    def __str__(self) -> str:
        """Return a line for each finding, marked as serious or minor, or a sentence that says there are none."""
        lines = [f"{'Serious' if finding.serious else 'Minor'}: {finding}" for finding in self]
        return "\n".join(lines) or "No check found anything against the model."

    __repr__ = __str__


def critical_z(num_tests: int) -> float:
    """Return the two-sided critical value of a z-score at `FALSE_ALARM_RATE`, with Bonferroni's correction."""
    return float(-ndtri(FALSE_ALARM_RATE / (2 * num_tests)))


def describe_flagged(names: tuple[str, ...], is_flagged: np.ndarray, statistic: np.ndarray) -> tuple[str, float]:
    """Return the names of the flagged columns as a phrase, and the statistic among theirs that is farthest from 0.

    Each argument has an entry for each column, and at least one column must be flagged.
    """
    columns = " and ".join(np.array(names)[is_flagged])
    flagged_statistics = statistic[is_flagged]
    return columns, float(flagged_statistics[np.argmax(np.abs(flagged_statistics))])


def _may_be_added(estimate: Estimate, effect: Effect) -> bool:
    """Return whether a fit could have one more effect, without any of them refusing the series or the others."""
    effects = (*estimate.effects, effect)
    try:
        for component in components_of(effects):
            component.require_suitable(estimate.series, effects)
    except InputError:
        return False
    return True


def suggest_effects(estimate: Estimate, *effect_classes: type[Effect]) -> str:
    """Return a sentence with the flags that would add each of these effects to the fit, or "" if it has them all.

    The sentence starts with a space, so that it can be added to other advice.
    """
    missing_names = [
        effect_class.name
        for effect_class in effect_classes
        if not find_effect(estimate.effects, effect_class) and _may_be_added(estimate, effect_class())
    ]
    if not missing_names:
        return ""
    present_names = [effect.name for effect in estimate.effects]
    flags = " or ".join(f"--effects {','.join([*present_names, name])}" for name in missing_names)
    return f" Or model it: {flags} (in Python, effects=[...])."
