"""What a check reports, and the rules that all checks share."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from jaxsde._model.effects.choice import find
from jaxsde._model.effects.effect import Effect
from jaxsde._results.estimate import Estimate
from jaxsde._support.text import printable

FALSE_ALARM = 0.002  # of each test, over all columns
CLIP = 4.0  # so that a few jumps do not set off the other checks


@dataclass(frozen=True)
class Finding:
    kind: str  # measurement_noise, inertia, memory, coarse_step, jumps, rounding, forcing or nonstationary
    serious: bool
    seen: str
    effect: str
    advice: str

    def __str__(self) -> str:
        return printable(f"{self.seen} {self.effect} {self.advice}")


class Findings(tuple[Finding, ...]):
    """The findings of `check`, the serious ones first. It is empty, and so false, when there are none."""

    def __str__(self) -> str:
        lines = [f"{'Serious' if finding.serious else 'Minor'}: {finding}" for finding in self]
        return "\n".join(lines) or "No check found anything against the model."

    __repr__ = __str__


def critical(tests: int) -> float:
    return float(-ndtri(FALSE_ALARM / (2 * tests)))


def worst(names: tuple[str, ...], flagged: np.ndarray, size: np.ndarray) -> tuple[str, float]:
    """The flagged columns in words, and the largest size among them."""
    sizes = size[flagged]
    return " and ".join(np.array(names)[flagged]), float(sizes[np.argmax(np.abs(sizes))])


def remedy(estimate: Estimate, *kinds: type[Effect]) -> str:
    """A sentence with the flag that adds those of these effects that the fit lacks, if it lacks any."""
    lacking = [kind.name for kind in kinds if not find(estimate.effects, kind)]
    if not lacking:
        return ""
    kept = [effect.name for effect in estimate.effects]
    flags = " or ".join(f"--effects {','.join([*kept, name])}" for name in lacking)
    return f" Or model it: {flags} (in Python, effects=[...])."
