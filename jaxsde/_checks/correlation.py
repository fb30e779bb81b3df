"""Do the residuals remember the past?"""

from collections.abc import Iterator

import numpy as np

from jaxsde._checks.finding import CLIP, Finding, critical, remedy, worst
from jaxsde._checks.residuals import Residuals, autocorrelation
from jaxsde._data.derived import derived_columns, inertia_advice
from jaxsde._model.effects.blur import Blur
from jaxsde._model.effects.inertia import Inertia
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.effects.memory import Memory
from jaxsde._results.estimate import Estimate

_NOTICEABLE, _SERIOUS = 0.05, 0.12  # at lag 1, which biases σ² by twice as much: a tenth, and a quarter
_LAGS = range(2, 11)
_LASTING, _SERIOUS_LASTING = 0.15, 0.3  # their sum, by twice which the long-run variance is off


def correlation(estimate: Estimate, seen: Residuals) -> Iterator[Finding]:
    """Inertia explains a correlation in full, so where it was found it is the one finding."""
    if derived := derived_columns(estimate.series):
        yield Finding(
            "inertia",
            True,
            f"{derived[0]}.",
            "A difference is a mean velocity over a step, so friction and noise come out about a third too small.",
            inertia_advice(estimate.series, derived),
        )
    elif estimate.selection is not None and estimate.selection.inertia_odds:
        yield Finding(
            "inertia",
            True,
            "The series keeps its velocity from step to step: no other effect explains it as inertia does (log odds "
            f"{estimate.selection.inertia_odds:,.0f}).",
            "A first-order equation then gets both the forces and the noise wrong.",
            'Fit the acceleration instead: --effects inertia,auto, or effects=["inertia", "auto"].',
        )
    else:
        yield from _autocorrelation(estimate, seen)


def _autocorrelation(estimate: Estimate, seen: Residuals) -> Iterator[Finding]:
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
            "Try a longer step (stride 2, 4, 8) until the estimates settle." + remedy(estimate, MeasurementNoise),
        )
    if (flagged & (size > 0)).any():
        where, r = worst(names, flagged & (size > 0), size)
        yield Finding(
            "inertia",
            r > _SERIOUS,
            f"Each step of {where} tends to continue the one before (residual autocorrelation {r:.2f}): this is "
            "inertia, or smoothing or averaging of the record, and the two cannot be told apart.",
            "Both the restoring drift and the noise come out too small.",
            "Try a longer step (stride 2, 4, 8), or use the unsmoothed record."
            + remedy(estimate, Inertia, Blur, Memory),
        )
    # A correlation at lag 1 brings some at later lags, so beside one they are named only if they are the graver.
    if not (flagged & (np.abs(size) > _SERIOUS)).any():
        later = _later_correlation(estimate, clipped, seen.position)
        yield from (finding for finding in later if finding.serious or not flagged.any())


def _later_correlation(estimate: Estimate, values: np.ndarray, position: np.ndarray) -> Iterator[Finding]:
    """Summed over the lags; or lag by lag, where an oscillation makes them cancel."""
    names = estimate.series.names
    sizes, scores = np.swapaxes([autocorrelation(values, position, lag) for lag in _LAGS], 0, 1)
    total = sizes.sum(axis=0)
    lasting = (np.abs(scores.sum(axis=0)) / np.sqrt(len(_LAGS)) > critical(len(names))) & (np.abs(total) > _LASTING)
    peak = np.max(np.abs(sizes) * (np.abs(scores) > critical(scores.size)), axis=0)
    if lasting.any():
        where, r = worst(names, lasting, total)
        how = f"sum to {r:.2f}"
    elif (peak > _NOTICEABLE).any():
        where, r = worst(names, peak > _NOTICEABLE, peak)
        how = f"swing by up to {r:.2f}"
    else:
        return
    yield Finding(
        "memory",
        abs(r) > _SERIOUS_LASTING,
        f"The steps of {where} remember the past (autocorrelations at lags 2 to 10 {how}): a hidden variable, inertia "
        "or measurement noise is at work.",
        "The drift and noise hold for this step only, and forecasts further ahead will be off.",
        "Try a longer step (stride 4, 8), or add the missing variable as a column." + remedy(estimate, Memory),
    )
