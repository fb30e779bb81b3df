"""Is the record fine enough, in time and in value?"""

from collections.abc import Iterator

import numpy as np

from jaxsde._checks.finding import Finding, remedy, worst
from jaxsde._checks.residuals import Residuals
from jaxsde._data.series import increments
from jaxsde._functions.frame import spread_blocks
from jaxsde._likelihood.transport import COARSE
from jaxsde._results.estimate import Estimate
from jaxsde.effects._measurement_noise import MeasurementNoise

# Steps, in relaxation times.
_TOO_COARSE = 0.8  # where the finite-step correction plainly falls short
_COARSE_FOR_THE_FILTER = 2.5, 3.0  # a step then keeps under a tenth, and a twentieth, of where it began
_COARSE_FOR_EULER = 0.2  # its rates are then a tenth too small

_MOST_ROWS = 40_000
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


def rounding(estimate: Estimate, seen: Residuals) -> Iterator[Finding]:
    rows = increments(estimate.series, spread_blocks(estimate.series.num_increments, _MOST_ROWS, _MOST_ROWS // 100))
    unmoved, step_size = np.mean(rows.velocity == 0, axis=0), np.sqrt(seen.variances() * rows.dt.mean())
    if estimate.layout.inertia:
        step_size = step_size * rows.dt.mean()
    levels = [np.unique(column) for column in rows.start.T]
    spacing = np.array([np.median(np.diff(own)) if 1 < len(own) < len(rows.dt) / 3 else 0.0 for own in levels])
    flagged = (unmoved > _UNMOVED) & (unmoved * len(rows.dt) > _FEWEST_UNMOVED) | (spacing > _SPACING * step_size)
    if MeasurementNoise.name in estimate.effect_draws:
        # Rounding is then part of the model, unless more steps are 0 than it would leave.
        errors = estimate.effect_draws[MeasurementNoise.name]["sd"].mean(axis=(0, 1))
        by_rounding = spacing / np.sqrt(2 * np.pi * np.mean((rows.velocity * rows.dt[:, None]) ** 2, axis=0))
        flagged &= (errors < spacing / np.sqrt(12) / 2) | (unmoved > _UNMOVED + 1.5 * by_rounding)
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
