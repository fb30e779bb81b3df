"""Do the residuals remember the past?"""

from collections.abc import Iterator

import numpy as np

from jaxsde._checks.finding import CLIP, Finding, critical, worst
from jaxsde._checks.residuals import Residuals, autocorrelation
from jaxsde._results.estimate import Estimate

_NOTICEABLE, _SERIOUS = 0.05, 0.12  # at lag 1, which biases σ² by twice as much: a tenth, and a quarter
_LAGS = range(2, 11)
_LASTING, _SERIOUS_LASTING = 0.15, 0.3  # their sum, by twice which the long-run variance is off


def correlation(estimate: Estimate, seen: Residuals) -> Iterator[Finding]:
    names, clipped = estimate.series.names, np.clip(seen.values, -CLIP, CLIP)
    size, score = autocorrelation(clipped, seen.position, 1)
    flagged = (np.abs(score) > critical(len(names))) & (np.abs(size) > _NOTICEABLE)
    if (flagged & (size < 0)).any():
        where, r = worst(names, flagged & (size < 0), size)
        yield Finding(
            "measurement_noise",
            r < -_SERIOUS,
            f"Each step of {where} tends to undo the one before (residual autocorrelation {r:.2f}): this is "
            "measurement noise, or a fast hidden variable that the step is too coarse to follow, and the two cannot be "
            "told apart.",
            "Both the restoring drift and the noise come out too large.",
            "Try a longer step (stride 2, 4, 8) until the estimates settle.",
        )
    if (flagged & (size > 0)).any():
        where, r = worst(names, flagged & (size > 0), size)
        yield Finding(
            "inertia",
            r > _SERIOUS,
            f"Each step of {where} tends to continue the one before (residual autocorrelation {r:.2f}): this is "
            "inertia, or smoothing or averaging of the record, and the two cannot be told apart.",
            "Both the restoring drift and the noise come out too small.",
            "Try a longer step (stride 2, 4, 8), use the unsmoothed record, or add the velocity as a column.",
        )
    later = np.array([autocorrelation(clipped, seen.position, lag) for lag in _LAGS])
    size, score = later[:, 0].sum(axis=0), later[:, 1].sum(axis=0) / np.sqrt(len(_LAGS))
    lasting = (np.abs(score) > critical(len(names))) & (np.abs(size) > _LASTING)
    if lasting.any() and not flagged.any():
        where, r = worst(names, lasting, size)
        yield Finding(
            "memory",
            abs(r) > _SERIOUS_LASTING,
            f"The steps of {where} remember the past (autocorrelations at lags 2 to 10 sum to {r:.2f}): a hidden "
            "variable, inertia or measurement noise is at work.",
            "The drift and noise hold for this step only, and forecasts further ahead will be off.",
            "Try a longer step (stride 4, 8), or add the missing variable as a column.",
        )
