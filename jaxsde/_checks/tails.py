"""Are there larger steps than the fitted equation takes?"""

from collections.abc import Iterator

import numpy as np

from jaxsde._checks.finding import Finding, critical, remedy, worst
from jaxsde._checks.residuals import Residuals, predictive_residuals
from jaxsde._model.effects.changing_noise import ChangingNoise
from jaxsde._model.effects.jumps import Jumps
from jaxsde._model.effects.outliers import Outliers
from jaxsde._results.estimate import Estimate

_NOTICEABLE, _SERIOUS = 0.5, 1.5  # excess kurtosis; 1.5 is that of a t with 8 degrees of freedom
_STANDARD_ERRORS = 6  # the sample kurtosis is far from normal, so the usual 3 would raise false alarms
_EXTREME_MARGIN = 0.7  # sds beyond the normal limit, since the variance is itself estimated
_KURTOSIS_SLACK, _EXTREME_SLACK = 2, 1.5  # times what a simulation from the fit gives, which is noisy too


def _kurtosis(values: np.ndarray) -> np.ndarray:
    return np.mean(values**4, axis=0) / np.mean(values**2, axis=0) ** 2 - 3


def tails(estimate: Estimate, seen: Residuals) -> Iterator[Finding]:
    kurtosis, largest = _kurtosis(seen.values), np.abs(seen.values).max(axis=0) / seen.values.std(axis=0)
    margin = max(_NOTICEABLE, _STANDARD_ERRORS * np.sqrt(24 / len(seen.values)))
    limit = critical(seen.values.size) + _EXTREME_MARGIN
    if not ((kurtosis > margin) | (largest > limit)).any():
        return
    # Over a finite step a true diffusion has somewhat heavy tails too, if its drift or noise bends.
    simulated = predictive_residuals(estimate, seen)
    expected = np.maximum(_kurtosis(simulated), 0)
    reach = np.maximum(limit, _EXTREME_SLACK * np.abs(simulated).max(axis=0) / simulated.std(axis=0))
    flagged = (kurtosis > _KURTOSIS_SLACK * expected + margin) | (largest > reach)
    if flagged.any():
        where, excess = worst(estimate.series.names, flagged, kurtosis)
        yield Finding(
            "jumps",
            bool(excess > _KURTOSIS_SLACK * expected.max() + _SERIOUS),
            f"The steps of {where} have heavier tails than the fitted equation gives (excess kurtosis {excess:.1f}, "
            f"against {expected[flagged].max():.1f} in simulation; the largest is {largest[flagged].max():.0f} "
            "standard deviations): there are jumps or outliers, or a noise that varies in a way the model lacks.",
            "The noise is an average over quiet and violent steps, and large moves are likelier than forecasts say.",
            "Mark outliers as missing, take logarithms of a positive quantity, or try a longer step (stride)."
            + remedy(estimate, Jumps, Outliers, ChangingNoise),
        )
