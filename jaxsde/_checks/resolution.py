"""The checks of whether the record is fine enough: in its step, in its digits, and beside its measurement noise."""

from collections.abc import Iterator

import numpy as np

from jaxsde._checks.finding import Finding, describe_flagged, suggest_effects
from jaxsde._checks.residuals import Residuals, noise_variances
from jaxsde._functions.frame import thinned
from jaxsde._likelihood.finite_step import COARSE_STEP
from jaxsde._likelihood.rounding import Rounding, rounding_of
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._results.estimate import Estimate

# Lengths of a step, in relaxation times.
_TOO_COARSE = 0.8  # where the finite-step correction plainly falls short
_COARSE_FOR_FILTER = 2.5  # a step then keeps under a tenth of where it began
_TOO_COARSE_FOR_FILTER = 3.0  # and here under a twentieth
_COARSE_FOR_EULER = 0.2  # its rates are then a tenth too small

# The spacing of rounded values, in sds of a step. Rounding then adds 1% and 4% to σ².
_NOTICEABLE_SPACING = 0.25
_SERIOUS_SPACING = 0.5
# Shares of the steps that are exactly 0: a little less than those two spacings give.
_NOTICEABLE_ZERO_SHARE = 0.08
_SERIOUS_ZERO_SHARE = 0.15
_MIN_ZERO_STEPS = 5  # fewer may be rows written twice
_ZERO_SHARE_SLACK = 1.5  # times the share that rounding should leave at 0, which is only approximate
_MAX_ROWS_FOR_ZERO_SHARE = 2_000  # enough for a mean over quiet and loud times

# The measurement noise's share of the readings' variance.
_NOTICEABLE_NOISE_SHARE = 0.8
_SERIOUS_NOISE_SHARE = 0.95


def check_step_length(estimate: Estimate, residuals: Residuals) -> Iterator[Finding]:
    """Yield a finding if a step is too long, beside the fastest relaxation time, for the likelihood that was used."""
    step = residuals.relaxations_per_step
    has_filter = estimate.filter_setup is not None
    is_euler = not estimate.model.finite_step and not has_filter
    coarse = _COARSE_FOR_FILTER if has_filter else COARSE_STEP
    too_coarse = _TOO_COARSE_FOR_FILTER if has_filter else _TOO_COARSE
    if step > coarse:
        yield Finding(
            kind="coarse_step",
            serious=step > too_coarse or is_euler,
            seen=f"One step lasts {step:.1f} or more of the fastest relaxation time: the step is too coarse, or "
            "measurement noise swamps the signal, and the two cannot be told apart.",
            effect="Rates and noise are then little more than lower bounds, and the shape of the drift is blurred.",
            advice="Sample more often, or use a smaller stride.",
        )
    elif step > _COARSE_FOR_EULER and is_euler:
        # For a linear drift of rate λ, the Euler likelihood finds (1 - exp(-λΔ)) / Δ.
        fitted_over_true_rate = -np.expm1(-step) / step
        yield Finding(
            kind="coarse_step",
            serious=False,
            seen=f"One step lasts {step:.2f} of the fastest relaxation time, which is coarse for the Euler likelihood.",
            effect=f"Rates come out about {1 - fitted_over_true_rate:.0%} too small, and the noise more so.",
            advice="Set finite_step=True in the model.",
        )


def _measurement_sd(estimate: Estimate) -> np.ndarray | None:
    """Return the posterior mean of each column's measurement sd, (d,), or None if the fit allows for no error."""
    if MeasurementNoise.name not in estimate.effect_draws:
        return np.sqrt(estimate.form.error_floor) if np.any(estimate.form.error_floor) else None
    return estimate.effect_draws[MeasurementNoise.name]["sd"].mean(axis=(0, 1))


def _expected_zero_share(estimate: Estimate, rounding: Rounding, measurement_sd: np.ndarray) -> np.ndarray:
    """Return the share of each column's steps that rounding alone would leave at exactly 0, as (d,).

    For a normal step that is about the spacing times the density at 0. Quiet times have more such steps, so under a
    changing noise the share is averaged over the record.
    """
    series = estimate.series
    if estimate.form.volatility is not None and estimate.form.order == 1:
        rows = thinned(rounding.rows, _MAX_ROWS_FOR_ZERO_SHARE)
        variance_factor = np.interp(rows, estimate.history.rows, estimate.history.volatility)
        noise_covariance = estimate.noise.typical(series.values[rows])
        diffusion_variances = np.einsum("nkk,n->nk", noise_covariance, variance_factor * series.steps[rows])
        step_variances = diffusion_variances + 2 * measurement_sd**2
    else:
        changes = series.values[rounding.rows + 1] - series.values[rounding.rows]
        step_variances = np.mean(changes**2, axis=0, keepdims=True)
    zero_probability = np.minimum(rounding.spacing / np.sqrt(2 * np.pi * step_variances), 1)
    return np.mean(zero_probability, axis=0)


def check_rounding(estimate: Estimate, residuals: Residuals) -> Iterator[Finding]:
    """Yield a finding if the values lie on a lattice that is coarse beside a step, or if many steps are exactly 0."""
    rounding = rounding_of(estimate.series)
    zero_share = rounding.zero_step_share
    dt = estimate.series.steps[rounding.rows].mean()
    step_sd = np.sqrt(noise_variances(estimate, residuals) * dt)
    if estimate.form.order == 2:  # the noise acts on the velocity, and what is rounded is the position
        step_sd = step_sd * dt

    num_zero_steps = zero_share * len(rounding.rows)
    has_many_zeros = (zero_share > _NOTICEABLE_ZERO_SHARE) & (num_zero_steps > _MIN_ZERO_STEPS)
    is_flagged = has_many_zeros | (rounding.spacing > _NOTICEABLE_SPACING * step_sd)
    if not is_flagged.any():
        return

    measurement_sd = _measurement_sd(estimate)
    if measurement_sd is not None:
        # Rounding is then part of the model, unless the fitted sd is under half of the rounding error's, or more steps
        # are 0 than rounding would leave.
        is_sd_too_small = measurement_sd**2 < rounding.variance / 4
        expected_share = _expected_zero_share(estimate, rounding, measurement_sd)
        has_unexplained_zeros = zero_share > _NOTICEABLE_ZERO_SHARE + _ZERO_SHARE_SLACK * expected_share
        is_flagged &= is_sd_too_small | has_unexplained_zeros

    if is_flagged.any():
        columns, largest_share = describe_flagged(estimate.series.names, is_flagged, zero_share)
        has_serious_spacing = bool((rounding.spacing > _SERIOUS_SPACING * step_sd).any())
        yield Finding(
            kind="rounding",
            serious=largest_share > _SERIOUS_ZERO_SHARE or has_serious_spacing,
            seen=f"The values of {columns} are rounded, or held over from the row before: "
            f"{largest_share:.0%} of the steps are exactly 0.",
            effect="Rounding acts like measurement noise, and inflates the noise and the restoring drift.",
            advice="Use values with more digits, or a longer step (stride), so that a typical step spans several "
            "levels." + suggest_effects(estimate, MeasurementNoise),
        )


def check_signal_to_noise(estimate: Estimate, residuals: Residuals) -> Iterator[Finding]:
    """Yield a finding if a fitted measurement noise makes up nearly all the variance of the readings."""
    measurement_sd = _measurement_sd(estimate)
    if measurement_sd is None:
        return
    noise_share = measurement_sd**2 / np.nanvar(estimate.series.values, axis=0)
    is_flagged = noise_share > _NOTICEABLE_NOISE_SHARE
    if is_flagged.any():
        columns, largest_share = describe_flagged(estimate.series.names, is_flagged, noise_share)
        yield Finding(
            kind="measurement_noise",
            serious=largest_share > _SERIOUS_NOISE_SHARE,
            seen=f"The measurement noise swamps the signal of {columns}: it is {min(largest_share, 1):.0%} of the "
            "readings' variance.",
            effect="Only the slowest, linear part of the drift can be seen through it.",
            advice="Sample more often, or average repeated readings.",
        )
