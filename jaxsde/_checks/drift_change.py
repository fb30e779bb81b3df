"""The check of whether the drift is the same all along the record, or has a cycle, a ramp or a break in time.

Every test looks only at what no smooth function of the state explains, since the fit has bent the drift to take up what
it could of the change.

The *relative size* of a change is its mean square over that of the drift that confines the noise. For a coordinate with
stationary sd s and noise variance σ², that drift is taken to be linear, so its mean square is σ⁴ / 4s².
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from jaxsde._checks.finding import (
    FALSE_ALARM_RATE,
    MIN_RESIDUALS_FOR_CHANGE,
    Finding,
    describe_flagged,
    suggest_effects,
)
from jaxsde._checks.hum import cycle_as_hum, mains_finding
from jaxsde._checks.residuals import Residuals, autocorrelation, compute_residuals, noise_variances
from jaxsde._data.series import natural_periods, row_times
from jaxsde._functions.frame import Monomials
from jaxsde._likelihood.screens.signals import (
    Errors,
    PeriodicSignal,
    SlowSignal,
    has_duration,
    periodic_signal,
    slow_signal,
)
from jaxsde._model.effects.changing_drift import ChangingDrift
from jaxsde._model.effects.forcing import Forcing
from jaxsde._results.estimate import Estimate

# Relative sizes. As ratios of root mean squares they are a fifth, and two fifths.
_NOTICEABLE_SIZE = 0.05
_SERIOUS_SIZE = 0.15
_NOTICEABLE_CYCLE_SIZE = _NOTICEABLE_SIZE / 2  # as such a ratio, about a sixth

_SECOND_SAMPLE_FACTOR = 5  # times the size of the first sample of a long record
_BREAK_FRACTIONS = np.linspace(0.15, 0.85, 8)  # of the record; nearer an end, a break has too few points on one side
# The degree of the smooth function, by dimension, for a few dozen terms at most. In more dimensions it is linear.
_SMOOTH_DEGREES = {1: 5, 2: 3, 3: 2, 4: 2, 5: 2, 6: 2}
_FALSE_ALARM_DIVISOR = 3  # the score test is stricter than others, since a wandering path mimics a trend
_MIN_RELAXATIONS_PER_STEP = 1e-9  # prevents a division by 0


def check_drift_change(estimate: Estimate, sample: Residuals) -> Iterator[Finding]:
    """Yield a finding if the drift has a cycle that the model lacks, and one if it changes slowly or at a break."""
    if len(sample.values) < MIN_RESIDUALS_FOR_CHANGE * estimate.series.dim:
        return
    findings = _find_changes(estimate, sample)
    is_small_sample = 2 * len(sample.values) < estimate.num_steps
    if findings and is_small_sample:
        # In a sample of a long record chance can pass for a large change. A real one only grows plainer.
        larger_sample = compute_residuals(estimate, _SECOND_SAMPLE_FACTOR)
        findings = _find_changes(estimate, larger_sample)
    yield from findings


def _find_changes(estimate: Estimate, sample: Residuals) -> list[Finding]:
    """Return the findings in one sample of residuals: of a cycle, of its being a hum, and of a slow change.

    A slow change is looked for first in the order of the rows, and failing that in their times. The two differ where
    paths overlap in time.
    """
    slow_change = _score_test_finding(estimate, sample)
    cycle = hum = None
    times = row_times(estimate.series, sample.rows)
    dt = estimate.series.dt
    if has_duration(times, dt):
        errors = _unexplained_errors(estimate, sample)
        periodic = periodic_signal(errors, times, dt, natural_periods(estimate.series))
        if periodic is not None and periodic.log_odds > 0:
            cycle = _cycle_finding(estimate, sample, periodic)
            # `check_hum` has dealt with the mains, and with the cycle of a fitted forcing.
            if cycle is not None and estimate.form.frequency is None and mains_finding(estimate.series) is None:
                hum = cycle_as_hum(estimate.series, periodic.frequency)
        if slow_change is None:
            slow_change = _slow_signal_finding(estimate, sample, slow_signal(errors, times, dt), periodic)
    return [finding for finding in (hum, cycle, slow_change) if finding is not None]


def _smooth_terms(estimate: Estimate, states: np.ndarray) -> np.ndarray:
    """Return the monomials that stand for any smooth function of the state, at `states`, as (n, terms)."""
    degree = _SMOOTH_DEGREES.get(estimate.domain.dim, 1)
    return Monomials.of(estimate.frame, states, degree)(states)


def _unexplained_errors(estimate: Estimate, sample: Residuals) -> list[Errors]:
    """Return each column's clipped residuals, with any smooth function of the state regressed out."""
    # A change of the drift moves a standardised residual in proportion to the root of its step's length.
    weights = np.sqrt(sample.dt / estimate.series.dt)
    weighted_terms = _smooth_terms(estimate, sample.states) * weights[:, None]
    standardised_states = estimate.frame.embed(sample.states)
    return [
        Errors.of(column_residuals, weighted_terms, weights, standardised_states[:, column])
        for column, column_residuals in enumerate(sample.clipped().T)
    ]


def _relative_size(estimate: Estimate, sample: Residuals, log_likelihood_gain: float) -> float:
    """Return the relative size of a signal in the drift, from the log-likelihood that is gained by fitting it."""
    mean_square_over_noise = 2 * log_likelihood_gain / sample.dt.sum()  # the signal's, over σ²
    state_sd = estimate.frame.scale[-estimate.series.dim :]
    return float(mean_square_over_noise * 4 * np.mean(state_sd**2 / noise_variances(estimate, sample)))


def _cycle_finding(estimate: Estimate, sample: Residuals, periodic: PeriodicSignal) -> Finding | None:
    """Return the finding of a periodic signal in the residuals, or None if it is too small to matter."""
    # A fast push moves the state little, but inflates the noise by its share of each step. The larger harm counts.
    radians_per_step = periodic.frequency * np.median(sample.dt)
    relaxations_per_step = sample.relaxations_per_step
    if radians_per_step > relaxations_per_step:
        # A push that is too fast for one well cannot drive hops between wells either. It is then weighed against the
        # whole spread of the state, which relaxes at the rate σ² / 2s², and that is slower if there are several wells.
        state_sd = estimate.frame.scale[-estimate.series.dim :]
        overall_rate = np.max(noise_variances(estimate, sample) / (2 * state_sd**2))
        relaxations_per_step = min(relaxations_per_step, overall_rate * np.median(sample.dt))
    radians_per_relaxation = radians_per_step / max(relaxations_per_step, _MIN_RELAXATIONS_PER_STEP)
    size_in_state = _relative_size(estimate, sample, periodic.gain) / (1 + radians_per_relaxation**2) ** 0.5
    share_of_noise = 2 * periodic.gain / len(sample.dt)
    size = max(size_in_state, share_of_noise)
    if size > _NOTICEABLE_CYCLE_SIZE:
        period = f"{2 * np.pi / periodic.frequency:.4g} {estimate.series.time_unit}".rstrip()
        return Finding(
            kind="forcing",
            serious=size > _SERIOUS_SIZE,
            seen=f"The steps follow a cycle that the model lacks, with a period of {period}: a periodic force, or a "
            "hum that is added to the readings. Where the drift is linear, the two cannot be told apart.",
            effect="The state follows the push, so the restoring force comes out too weak, and forecasts miss the "
            "cycle.",
            advice="Remove the cycle first, or pass what causes it as an input." + suggest_effects(estimate, Forcing),
        )
    return None


def _slow_signal_finding(
    estimate: Estimate, sample: Residuals, slow: SlowSignal, periodic: PeriodicSignal | None
) -> Finding | None:
    """Return the finding of a slow signal, or None if it is small, or if chance or a cycle is likelier."""
    size = _relative_size(estimate, sample, slow.gain)
    # A positive autocorrelation ρ inflates the gain by (1 + ρ) / (1 - ρ), so that excess is taken off the log odds.
    correlations, _ = autocorrelation(sample.values, sample.rows, 1)
    correlation = max(float(correlations.max()), 0)
    log_odds = slow.log_odds - slow.gain * 2 * correlation / (1 + correlation)
    cycle_log_odds = 0 if periodic is None else periodic.log_odds
    if log_odds > max(cycle_log_odds, 0) and size > _NOTICEABLE_SIZE:
        return _changing_drift_finding(estimate, " and ".join(estimate.series.names), size)
    return None


def _score_test_finding(estimate: Estimate, sample: Residuals) -> Finding | None:
    """Return the finding of a score test for a ramp or a break in the drift's intercept and slope, or None.

    For each column and each shape of change, the statistic is χ² with 2 degrees of freedom. The largest is tested.
    """
    num_steps, dim = sample.values.shape
    smooth_basis, _ = np.linalg.qr(_smooth_terms(estimate, sample.states))
    standardised_states = estimate.frame.embed(sample.states)
    clipped = sample.clipped()
    ramp = np.linspace(0, 1, num_steps)
    time_profiles = [ramp, *(ramp > fraction for fraction in _BREAK_FRACTIONS)]

    statistic = np.zeros(dim)
    for column in range(dim):
        intercept_and_slope = np.column_stack([np.ones(num_steps), standardised_states[:, column]])
        for profile in time_profiles:
            change_terms = profile[:, None] * intercept_and_slope
            change_basis, _ = np.linalg.qr(change_terms - smooth_basis @ (smooth_basis.T @ change_terms))
            chi_square = np.sum((clipped[:, column] @ change_basis) ** 2) / clipped[:, column].var()
            statistic[column] = max(statistic[column], chi_square)

    # Positive autocorrelation inflates such sums.
    correlation, _ = autocorrelation(clipped, sample.rows, 1)
    correlation = np.maximum(correlation, 0)
    statistic *= np.maximum(1 - correlation, 0) / (1 + correlation)

    state_sd = estimate.frame.scale[-dim:]
    relative_sizes = statistic / sample.dt.sum() * 4 * state_sd**2 / noise_variances(estimate, sample)
    critical_chi_square = chdtri(2, FALSE_ALARM_RATE / (_FALSE_ALARM_DIVISOR * len(time_profiles) * dim))
    is_flagged = (statistic > critical_chi_square) & (relative_sizes > _NOTICEABLE_SIZE)
    if not is_flagged.any():
        return None
    columns, largest_size = describe_flagged(estimate.series.names, is_flagged, relative_sizes)
    return _changing_drift_finding(estimate, columns, largest_size)


def _changing_drift_finding(estimate: Estimate, columns: str, relative_size: float) -> Finding:
    """Return the finding that the drift changes over time, in the columns that the phrase `columns` names."""
    return Finding(
        kind="nonstationary",
        serious=relative_size > _SERIOUS_SIZE,
        seen=f"The drift of {columns} changes over time: the same state is pushed differently in different parts of "
        "the record.",
        effect="The fit is an average over regimes, and may show a moving level as extra wells or a weak restoring "
        "force.",
        advice="Fit the parts separately, or remove the trend first." + suggest_effects(estimate, ChangingDrift),
    )
