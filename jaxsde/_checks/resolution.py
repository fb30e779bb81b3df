"""Is the record fine enough, in time and in value?"""

from collections.abc import Iterator

import numpy as np

from jaxsde._checks.finding import Finding, remedy, worst
from jaxsde._checks.residuals import Residuals
from jaxsde._functions.frame import thinned
from jaxsde._likelihood.rounding import Rounding, rounding_of
from jaxsde._likelihood.transport import COARSE
from jaxsde._model.effects.changing_noise import ChangingNoise
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._results.estimate import Estimate

# Steps, in relaxation times.
_TOO_COARSE = 0.8  # where the finite-step correction plainly falls short
_COARSE_FOR_THE_FILTER = 2.5, 3.0  # a step then keeps under a tenth, and a twentieth, of where it began
_COARSE_FOR_EULER = 0.2  # its rates are then a tenth too small

_QUIET_ROWS = 2_000
_SWAMPED, _SERIOUSLY_SWAMPED = 0.8, 0.95  # the measurement noise's share of the readings' variance
_UNMOVED, _SERIOUS_UNMOVED = 0.08, 0.15  # shares of steps that are exactly 0, as under the two spacings below
_FEWEST_UNMOVED = 5  # fewer may be rows written twice
_SPACING, _SERIOUS_SPACING = 0.25, 0.5  # of the levels, in steps' sds: rounding then adds 1% and 4% to σ²


def step_length(estimate: Estimate, seen: Residuals) -> Iterator[Finding]:
    size, corrected = seen.step_size, estimate.model.finite_step or estimate.hidden is not None
    coarse, too_coarse = (COARSE, _TOO_COARSE) if estimate.hidden is None else _COARSE_FOR_THE_FILTER
    if size > coarse:
        yield Finding(
            "coarse_step",
            size > too_coarse or not corrected,
            f"One step lasts {size:.1f} or more of the fastest relaxation time: the step is too coarse, or measurement "
            "noise swamps the signal, and the two cannot be told apart.",
            "Rates and noise are then little more than lower bounds, and the shape of the drift is blurred.",
            "Sample more often, or use a smaller stride.",
        )
    elif size > _COARSE_FOR_EULER and not corrected:
        yield Finding(
            "coarse_step",
            False,
            f"One step lasts {size:.2f} of the fastest relaxation time, which is coarse for the Euler likelihood.",
            f"Rates come out about {1 - -np.expm1(-size) / size:.0%} too small, and the noise more so.",
            "Set finite_step=True in the model.",
        )


def _unmoved_by_rounding(estimate: Estimate, found: Rounding, errors: np.ndarray) -> np.ndarray:
    """(d,): the share of steps that rounding would leave at 0. Quiet times have more."""
    series, rows = estimate.series, found.rows
    variances = np.mean((series.values[rows + 1] - series.values[rows]) ** 2, axis=0, keepdims=True)
    if ChangingNoise() in estimate.effects and not estimate.layout.inertia:
        rows = thinned(rows, _QUIET_ROWS)
        level = np.interp(rows, estimate.history.rows, estimate.history.level) * series.steps[rows]
        variances = np.einsum("nkk,n->nk", estimate.noise.typical(series.values[rows]), level) + 2 * errors**2
    return np.mean(np.minimum(found.spacing / np.sqrt(2 * np.pi * variances), 1), axis=0)


def rounding(estimate: Estimate, seen: Residuals) -> Iterator[Finding]:
    spacing, unmoved, rows = found = rounding_of(estimate.series)
    dt = estimate.series.steps[rows].mean()
    step_size = np.sqrt(seen.variances() * dt) * (dt if estimate.layout.inertia else 1)
    flagged = (unmoved > _UNMOVED) & (unmoved * len(rows) > _FEWEST_UNMOVED) | (spacing > _SPACING * step_size)
    if flagged.any() and MeasurementNoise.name in estimate.effect_draws:
        # Rounding is then part of the model, unless more steps are 0 than it would leave.
        errors = estimate.effect_draws[MeasurementNoise.name]["sd"].mean(axis=(0, 1))
        too_many = unmoved > _UNMOVED + 1.5 * _unmoved_by_rounding(estimate, found, errors)
        flagged &= (errors**2 < found.variance / 4) | too_many
    if flagged.any():
        where, share = worst(estimate.series.names, flagged, unmoved)
        yield Finding(
            "rounding",
            share > _SERIOUS_UNMOVED or bool((spacing > _SERIOUS_SPACING * step_size).any()),
            f"The values of {where} are rounded, or held over from the row before: "
            f"{share:.0%} of the steps are exactly 0.",
            "Rounding acts like measurement noise, and inflates the noise and the restoring drift.",
            "Use values with more digits, or a longer step (stride), so that a typical step spans several levels."
            + remedy(estimate, MeasurementNoise),
        )


def swamping(estimate: Estimate, seen: Residuals) -> Iterator[Finding]:
    if MeasurementNoise.name not in estimate.effect_draws:
        return
    errors = estimate.effect_draws[MeasurementNoise.name]["sd"].mean(axis=(0, 1))
    shares = errors**2 / np.nanvar(estimate.series.values, axis=0)
    if (shares > _SWAMPED).any():
        where, share = worst(estimate.series.names, shares > _SWAMPED, shares)
        yield Finding(
            "measurement_noise",
            share > _SERIOUSLY_SWAMPED,
            f"The measurement noise swamps the signal of {where}: it is {min(share, 1):.0%} of the readings' variance.",
            "Only the slowest, linear part of the drift can be seen through it.",
            "Sample more often, or average repeated readings.",
        )
