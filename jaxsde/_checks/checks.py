"""This module runs every check of whether the fitted SDE describes the series at its time step.

A check fires when its statistic is both improbable under the model and large enough to matter, so that neither chance
in a short series nor a trifle in a long one raises it. Causes that a statistic cannot tell apart are named together.
"""

from jaxsde._checks.correlation import check_correlation
from jaxsde._checks.drift_change import check_drift_change
from jaxsde._checks.finding import Findings
from jaxsde._checks.hum import check_hum
from jaxsde._checks.noise_change import check_noise_change
from jaxsde._checks.pixel_locking import check_pixel_locking
from jaxsde._checks.residuals import Residuals
from jaxsde._checks.resolution import check_rounding, check_signal_to_noise, check_step_length
from jaxsde._checks.stamps import check_stamps
from jaxsde._checks.tails import check_tails
from jaxsde._checks.wrapping import check_wrapping
from jaxsde._results.estimate import Estimate

# Each takes an estimate and its residuals, and yields its findings. Artefacts of the instrument come first, since they
# cause much of what the other checks see.
CHECKS = (
    check_stamps,
    check_wrapping,
    check_pixel_locking,
    check_hum,
    check_correlation,
    check_step_length,
    check_tails,
    check_rounding,
    check_signal_to_noise,
    check_noise_change,
    check_drift_change,
)


def check(estimate: Estimate, residuals: Residuals) -> Findings:
    """Return the findings of all the checks: the serious ones first, and otherwise in the order of `CHECKS`."""
    findings = [finding for run_check in CHECKS for finding in run_check(estimate, residuals)]
    return Findings(sorted(findings, key=lambda finding: not finding.serious))
