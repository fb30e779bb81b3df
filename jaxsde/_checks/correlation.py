"""The check for autocorrelation in a fit's residuals, which is a sign of measurement noise, inertia or memory."""

from collections.abc import Iterator

import numpy as np

from jaxsde._checks.finding import Finding, critical_z, describe_flagged, suggest_effects
from jaxsde._checks.residuals import Residuals, autocorrelation
from jaxsde._data.derived import derived_columns, inertia_advice
from jaxsde._model.effects.blur import Blur
from jaxsde._model.effects.inertia import Inertia
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.effects.memory import Memory
from jaxsde._results.estimate import Estimate

# An autocorrelation ρ at lag 1 biases σ² by a fraction of about 2ρ: here by a tenth, and by a quarter.
_NOTICEABLE_CORRELATION = 0.05
_SERIOUS_CORRELATION = 0.12

_LATER_LAGS = range(2, 11)
# The long-run variance is off by twice the sum of the autocorrelations at those lags.
_NOTICEABLE_SUM = 0.15
_SERIOUS_SUM = 0.3


def check_correlation(estimate: Estimate, residuals: Residuals) -> Iterator[Finding]:
    """Yield a finding for each way in which a step depends on the steps before it.

    Inertia explains a correlation in full, so where there is direct evidence of it, that is the one finding.
    """
    differenced_columns = derived_columns(estimate.series)
    if differenced_columns:
        yield Finding(
            kind="inertia",
            serious=True,
            seen=f"{differenced_columns[0]}.",
            effect="A difference is a mean velocity over a step, so friction and noise come out about a third too "
            "small.",
            advice=inertia_advice(estimate.series, differenced_columns),
        )
    elif estimate.selection is not None and estimate.selection.inertia_odds:
        yield Finding(
            kind="inertia",
            serious=True,
            seen="The series keeps its velocity from step to step: no other effect explains it as inertia does (log "
            f"odds {estimate.selection.inertia_odds:,.0f}).",
            effect="A first-order equation then gets both the forces and the noise wrong.",
            advice='Fit the acceleration instead: --effects inertia,auto, or effects=["inertia", "auto"].',
        )
    else:
        yield from _autocorrelation_findings(estimate, residuals)


def _autocorrelation_findings(estimate: Estimate, residuals: Residuals) -> Iterator[Finding]:
    """Yield the findings of a negative autocorrelation at lag 1, of a positive one, and of any at later lags."""
    names = estimate.series.names
    clipped = residuals.clipped()
    correlation, z_score = autocorrelation(clipped, residuals.rows, 1)
    is_flagged = (np.abs(z_score) > critical_z(len(names))) & (np.abs(correlation) > _NOTICEABLE_CORRELATION)

    is_negative = is_flagged & (correlation < 0)
    if is_negative.any():
        columns, strongest = describe_flagged(names, is_negative, correlation)
        yield Finding(
            kind="measurement_noise",
            serious=strongest < -_SERIOUS_CORRELATION,
            seen=f"Each step of {columns} tends to undo the one before (residual autocorrelation {strongest:.2f}): "
            "this is measurement noise, or a fast hidden variable that the step is too coarse to follow, and the two "
            "cannot be told apart.",
            effect="Both the restoring drift and the noise come out too large.",
            advice="Try a longer step (stride 2, 4, 8) until the estimates settle."
            + suggest_effects(estimate, MeasurementNoise),
        )

    is_positive = is_flagged & (correlation > 0)
    if is_positive.any():
        columns, strongest = describe_flagged(names, is_positive, correlation)
        yield Finding(
            kind="inertia",
            serious=strongest > _SERIOUS_CORRELATION,
            seen=f"Each step of {columns} tends to continue the one before (residual autocorrelation {strongest:.2f}): "
            "this is inertia, or smoothing or averaging of the record, and the two cannot be told apart.",
            effect="Both the restoring drift and the noise come out too small.",
            advice="Try a longer step (stride 2, 4, 8), or use the unsmoothed record."
            + suggest_effects(estimate, Inertia, Blur, Memory),
        )

    # A correlation at lag 1 brings some at later lags, so beside one they are named only if they are the graver.
    is_serious = is_flagged & (np.abs(correlation) > _SERIOUS_CORRELATION)
    if is_serious.any():
        return
    memory = _memory_finding(estimate, clipped, residuals.rows)
    if memory is not None and (memory.serious or not is_flagged.any()):
        yield memory


def _memory_finding(estimate: Estimate, clipped: np.ndarray, rows: np.ndarray) -> Finding | None:
    """Return the finding of autocorrelation beyond lag 1 in the clipped residuals, or None if there is none.

    The test is on the sum over the lags, and then lag by lag, since an oscillation makes them cancel in the sum.
    """
    names = estimate.series.names
    by_lag = [autocorrelation(clipped, rows, lag) for lag in _LATER_LAGS]
    correlations, z_scores = np.swapaxes(by_lag, 0, 1)  # each (lag, d)

    correlation_sum = correlations.sum(axis=0)
    z_score_of_sum = np.abs(z_scores.sum(axis=0)) / np.sqrt(len(_LATER_LAGS))
    has_large_sum = (z_score_of_sum > critical_z(len(names))) & (np.abs(correlation_sum) > _NOTICEABLE_SUM)

    is_significant = np.abs(z_scores) > critical_z(z_scores.size)
    peak = np.max(np.where(is_significant, np.abs(correlations), 0.0), axis=0)
    has_large_peak = peak > _NOTICEABLE_CORRELATION

    if has_large_sum.any():
        columns, strongest = describe_flagged(names, has_large_sum, correlation_sum)
        pattern = f"sum to {strongest:.2f}"
    elif has_large_peak.any():
        columns, strongest = describe_flagged(names, has_large_peak, peak)
        pattern = f"swing by up to {strongest:.2f}"
    else:
        return None
    return Finding(
        kind="memory",
        serious=abs(strongest) > _SERIOUS_SUM,
        seen=f"The steps of {columns} remember the past (autocorrelations at lags 2 to 10 {pattern}): a hidden "
        "variable, inertia or measurement noise is at work.",
        effect="The drift and noise hold for this step only, and forecasts further ahead will be off.",
        advice="Try a longer step (stride 4, 8), or add the missing variable as a column."
        + suggest_effects(estimate, Memory),
    )
