"""The check for heavy tails in a fit's residuals: steps that are larger than the fitted equation would take."""

from collections.abc import Iterator

import numpy as np

from jaxsde._checks.finding import Finding, critical_z, describe_flagged, suggest_effects
from jaxsde._checks.residuals import Residuals, simulated_residuals
from jaxsde._model.effects.changing_noise import ChangingNoise
from jaxsde._model.effects.heavy_errors import HeavyErrors
from jaxsde._model.effects.jumps import Jumps
from jaxsde._model.effects.outliers import Outliers
from jaxsde._results.estimate import Estimate

_NOTICEABLE_KURTOSIS = 0.5  # excess kurtosis
_SERIOUS_KURTOSIS = 1.5  # that of a t with 8 degrees of freedom
_KURTOSIS_STANDARD_ERRORS = 6  # the sample kurtosis is far from normal, so the usual 3 would raise false alarms
_EXTREME_MARGIN = 0.7  # sds beyond the normal limit for the largest residual, since the variance is itself estimated
# The data may have this many times what a simulation from the fit gives, since that is noisy too.
_KURTOSIS_SLACK = 2
_EXTREME_SLACK = 1.5


def _excess_kurtosis(values: np.ndarray) -> np.ndarray:
    """Return the excess kurtosis of each column, about 0."""
    return np.mean(values**4, axis=0) / np.mean(values**2, axis=0) ** 2 - 3


def check_tails(estimate: Estimate, residuals: Residuals) -> Iterator[Finding]:
    """Yield a finding if the residuals' kurtosis, or the largest of them, is beyond what the fitted SDE would give."""
    values = residuals.values
    kurtosis = _excess_kurtosis(values)
    kurtosis_standard_error = np.sqrt(24 / len(values))
    kurtosis_margin = max(_NOTICEABLE_KURTOSIS, _KURTOSIS_STANDARD_ERRORS * kurtosis_standard_error)
    largest = np.abs(values).max(axis=0) / values.std(axis=0)  # in sds
    normal_limit = critical_z(values.size) + _EXTREME_MARGIN
    is_heavier_than_normal = (kurtosis > kurtosis_margin) | (largest > normal_limit)
    if not is_heavier_than_normal.any():
        return

    # Over a finite step a true diffusion has somewhat heavy tails too, if its drift or noise bends.
    simulated = simulated_residuals(estimate, residuals)
    expected_kurtosis = np.maximum(_excess_kurtosis(simulated), 0)
    simulated_limit = _EXTREME_SLACK * np.abs(simulated).max(axis=0) / simulated.std(axis=0)
    has_high_kurtosis = kurtosis > _KURTOSIS_SLACK * expected_kurtosis + kurtosis_margin
    has_extreme_step = largest > np.maximum(normal_limit, simulated_limit)
    is_flagged = has_high_kurtosis | has_extreme_step
    if is_flagged.any():
        columns, worst_kurtosis = describe_flagged(estimate.series.names, is_flagged, kurtosis)
        yield Finding(
            kind="jumps",
            serious=worst_kurtosis > _KURTOSIS_SLACK * expected_kurtosis.max() + _SERIOUS_KURTOSIS,
            seen=f"The steps of {columns} have heavier tails than the fitted equation gives (excess kurtosis "
            f"{worst_kurtosis:.1f}, against {expected_kurtosis[is_flagged].max():.1f} in simulation; the largest is "
            f"{largest[is_flagged].max():.0f} standard deviations): there are jumps or outliers, or a noise that "
            "varies in a way the model lacks.",
            effect="The noise is an average over quiet and violent steps, and large moves are likelier than forecasts "
            "say.",
            advice="Mark outliers as missing, take logarithms of a positive quantity, or try a longer step (stride)."
            + suggest_effects(estimate, Jumps, Outliers, HeavyErrors, ChangingNoise),
        )
