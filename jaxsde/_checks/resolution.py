"""Is the record fine enough, in time and in value?"""

from collections.abc import Iterator

import numpy as np

from jaxsde._checks.finding import Finding, worst
from jaxsde._checks.residuals import Residuals
from jaxsde._likelihood.transport import as_steps
from jaxsde._results.estimate import Estimate

# Steps, in relaxation times.
_COARSE, _TOO_COARSE = 0.7, 0.8  # where the finite-step correction begins to fall short
_COARSE_FOR_EULER = 0.2  # its rates are then a tenth too small
_BLURRING = 0.5  # a step that spans the drift's bends blurs them, and the typical rate then stays near 0.6
_MOST_STEPS = 1_000  # enough for two quantiles of the rate

_UNMOVED, _SERIOUS_UNMOVED = 0.08, 0.15  # shares of steps that are exactly 0, as under the two spacings below
_FEWEST_UNMOVED = 5  # fewer may be rows written twice
_SPACING, _SERIOUS_SPACING = 0.25, 0.5  # of the levels, in steps' sds: rounding then adds 1% and 4% to σ²


def step_length(estimate: Estimate, seen: Residuals) -> Iterator[Finding]:
    rate = as_steps(seen.rows.take(slice(None, None, -(-len(seen.values) // _MOST_STEPS))), seen.pilot).rate
    assert rate is not None
    eigenvalues, corrected = np.linalg.eigvals(rate).astype(complex), estimate.model.finite_step
    if not corrected:  # an Euler slope is exp(λΔ) - 1
        eigenvalues = np.log(np.where(eigenvalues.real > -0.95, 1 + eigenvalues, 0.05))
    typical, fast = np.quantile(np.abs(eigenvalues).max(axis=1), [0.5, 0.9])
    size = float(fast if typical > _BLURRING else typical)
    if size > _COARSE:
        yield Finding(
            "coarse_step",
            size > _TOO_COARSE or not corrected,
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
    rows = seen.rows
    unmoved = np.mean(rows.velocity == 0, axis=0)
    step_size = np.sqrt(
        np.einsum("nkk->k", seen.pilot.covariance(rows.start[:2_000])) / len(rows.start[:2_000]) * rows.dt.mean()
    )
    levels = [np.unique(column) for column in rows.start.T]
    spacing = np.array([np.median(np.diff(own)) if 1 < len(own) < len(rows.dt) / 3 else 0.0 for own in levels])
    flagged = (unmoved > _UNMOVED) & (unmoved * len(rows.dt) > _FEWEST_UNMOVED) | (spacing > _SPACING * step_size)
    if flagged.any():
        where, share = worst(estimate.series.names, flagged, unmoved)
        yield Finding(
            "rounding",
            share > _SERIOUS_UNMOVED or bool((spacing > _SERIOUS_SPACING * step_size).any()),
            f"The values of {where} are rounded, or held over from the row before: "
            f"{share:.0%} of the steps are exactly 0.",
            "Rounding acts like measurement noise, and inflates the noise and the restoring drift.",
            "Use values with more digits, or a longer step (stride), so that a typical step spans several levels.",
        )
