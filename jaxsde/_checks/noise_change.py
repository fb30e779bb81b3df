"""The check of whether the noise is the same all along the record, from the sizes of a fit's residuals."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from jaxsde._checks.finding import (
    FALSE_ALARM_RATE,
    MIN_RESIDUALS_FOR_CHANGE,
    Finding,
    critical_z,
    describe_flagged,
    suggest_effects,
)
from jaxsde._checks.residuals import Residuals, autocorrelation
from jaxsde._model.effects.changing_noise import ChangingNoise
from jaxsde._results.estimate import Estimate

_NUM_SEGMENTS = 6  # few enough that each one's variance is well estimated, and enough to see a break near an end
# Ratios of the variances in two segments. Bands are then off by an eighth, and by a quarter.
_NOTICEABLE_RATIO = 1.3
_SERIOUS_RATIO = 1.6
# Floors under two divisors: the variance of a segment, and 1 - ρ² for the residuals' autocorrelation ρ.
_MIN_SEGMENT_VARIANCE = 1e-6
_MIN_UNCORRELATED_SHARE = 0.01

# The autocorrelation of the residuals' absolute values. A noise that depends on the state leaves less.
_NOTICEABLE_CLUSTERING = 0.1
_SERIOUS_CLUSTERING = 0.2
_CLUSTERING_FROM_CORRELATION = 1.2  # times ρ²: a little over what the residuals' autocorrelation alone gives

_EFFECT_ON_FIT = (
    "The fit is an average over regimes, its bands are too narrow, and it may credit the change to the state."
)


def check_noise_change(estimate: Estimate, residuals: Residuals) -> Iterator[Finding]:
    """Yield a finding if the residuals' variance differs between segments of the record, or else large ones cluster."""
    if len(residuals.values) < MIN_RESIDUALS_FOR_CHANGE * estimate.series.dim:
        return
    clipped = residuals.clipped()
    # Correlated residuals have correlated squares, which is no sign of change. Both tests allow for that.
    correlation, _ = autocorrelation(clipped, residuals.rows, 1)
    squared_correlation = correlation**2

    finding = _unequal_variance_finding(estimate, clipped, squared_correlation)
    if finding is None:
        finding = _clustering_finding(estimate, clipped, residuals.rows, squared_correlation)
    if finding is not None:
        yield finding


def _unequal_variance_finding(
    estimate: Estimate, clipped: np.ndarray, squared_correlation: np.ndarray
) -> Finding | None:
    """Return the finding of a χ² test that the variance differs between segments of the record, or None.

    Args:
        estimate: The fit.
        clipped: (n, d), its clipped residuals.
        squared_correlation: (d,), the square of their autocorrelation at lag 1.
    """
    names = estimate.series.names
    squares = clipped**2
    segment_variances = np.array([segment.mean(axis=0) for segment in np.array_split(squares, _NUM_SEGMENTS)])
    ratio = segment_variances.max(axis=0) / np.maximum(segment_variances.min(axis=0), _MIN_SEGMENT_VARIANCE)

    # The squares are taken as an AR(1) series with the coefficient ρ².
    uncorrelated_share = np.maximum(1 - squared_correlation, _MIN_UNCORRELATED_SHARE)
    long_run_variance = np.var(squares, axis=0) * (1 + squared_correlation) / uncorrelated_share
    between_segments = len(clipped) * segment_variances.var(axis=0)
    critical_chi_square = chdtri(_NUM_SEGMENTS - 1, FALSE_ALARM_RATE / len(names))
    is_flagged = (between_segments > critical_chi_square * long_run_variance) & (ratio > _NOTICEABLE_RATIO)
    if not is_flagged.any():
        return None

    columns, largest_ratio = describe_flagged(names, is_flagged, ratio)
    return Finding(
        kind="nonstationary",
        serious=largest_ratio > _SERIOUS_RATIO,
        seen=f"The noise of {columns} changes over time: at the same state, its variance differs "
        f"{largest_ratio:.1f}-fold between parts of the record.",
        effect=_EFFECT_ON_FIT,
        advice="Fit the parts separately." + suggest_effects(estimate, ChangingNoise),
    )


def _clustering_finding(
    estimate: Estimate, clipped: np.ndarray, rows: np.ndarray, squared_correlation: np.ndarray
) -> Finding | None:
    """Return the finding that the residuals' absolute values are autocorrelated (volatility clustering), or None.

    Args:
        estimate: The fit.
        clipped: (n, d), its clipped residuals.
        rows: (n,), the row of the series that each belongs to.
        squared_correlation: (d,), the square of their autocorrelation at lag 1.
    """
    names = estimate.series.names
    clustering, z_score = autocorrelation(np.abs(clipped), rows, 1)
    threshold = _NOTICEABLE_CLUSTERING + _CLUSTERING_FROM_CORRELATION * squared_correlation
    is_flagged = (z_score > critical_z(len(names))) & (clustering > threshold)
    if not is_flagged.any():
        return None

    columns, strongest = describe_flagged(names, is_flagged, clustering)
    return Finding(
        kind="nonstationary",
        serious=strongest > _SERIOUS_CLUSTERING,
        seen=f"Large steps of {columns} come in runs (their sizes have autocorrelation {strongest:.2f}): the noise "
        "changes over time, or differs from path to path.",
        effect=_EFFECT_ON_FIT,
        advice="Fit quiet and active stretches, or slow and fast paths, separately."
        + suggest_effects(estimate, ChangingNoise),
    )
