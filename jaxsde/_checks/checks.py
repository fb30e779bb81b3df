"""Is the series a diffusion at this step?

A check fires when its statistic is both improbable under the model and large enough to matter, so that neither chance
in a short series nor a trifle in a long one raises it. Causes that a statistic cannot tell apart are named together.
"""

from jaxsde._checks.change import change
from jaxsde._checks.correlation import correlation
from jaxsde._checks.finding import Findings
from jaxsde._checks.residuals import Residuals
from jaxsde._checks.resolution import rounding, step_length, swamping
from jaxsde._checks.tails import tails
from jaxsde._results.estimate import Estimate

CHECKS = (correlation, step_length, tails, rounding, swamping, change)


def check(estimate: Estimate, seen: Residuals) -> Findings:
    found = [finding for one in CHECKS for finding in one(estimate, seen)]
    return Findings(sorted(found, key=lambda finding: not finding.serious))
