"""Is the equation the same all along the record?"""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from jaxsde._checks.finding import CLIP, FALSE_ALARM, Finding, critical, remedy, worst
from jaxsde._checks.residuals import Residuals, autocorrelation, residuals
from jaxsde._data.series import natural_periods, row_times
from jaxsde._functions.frame import Monomials
from jaxsde._likelihood.signals import Errors, Periodic, Slow, has_duration, periodic_signal, slow_signal
from jaxsde._model.effects.changing_drift import ChangingDrift
from jaxsde._model.effects.changing_noise import ChangingNoise
from jaxsde._model.effects.forcing import Forcing
from jaxsde._results.estimate import Estimate

_FEWEST_A_COORDINATE = 60  # residuals: ten in each part
_SECOND_SAMPLE = 5  # times the first
_PARTS = 6  # few enough that each has a steady variance, and enough to see a break near an end
_RATIO, _SERIOUS_RATIO = 1.3, 1.6  # of variances between parts: bands are then off by an eighth, and by a quarter
_RUNS, _SERIOUS_RUNS = 0.1, 0.2  # the autocorrelation of the steps' sizes; a state-dependent noise leaves less
_RUNS_FROM_CORRELATION = 1.2  # times the squared autocorrelation of the steps: a little over what that alone gives
_BREAKS = np.linspace(0.15, 0.85, 8)  # nearer an end, a break has too few points on one side
_SMOOTH_DEGREE = {1: 5, 2: 3, 3: 2, 4: 2, 5: 2, 6: 2}  # by dimension, for a few dozen terms at most
_STRICTNESS = 3  # on the false-alarm rate, since a wandering path mimics a trend
_SHIFT, _SERIOUS_SHIFT = 0.05, 0.15  # squared, against the drift that confines the noise: a fifth, and two fifths


def change(estimate: Estimate, seen: Residuals) -> Iterator[Finding]:
    if len(seen.values) >= _FEWEST_A_COORDINATE * estimate.series.dim:
        yield from _noise_change(estimate, seen)
        found = list(_signals(estimate, seen, list(_drift_change(estimate, seen))))
        if found and 2 * len(seen.values) < estimate.num_steps:
            # In a sample of a long record chance can pass for a large change. A real one only grows plainer.
            seen = residuals(estimate, _SECOND_SAMPLE)
            found = list(_signals(estimate, seen, list(_drift_change(estimate, seen))))
        yield from found


def _signals(estimate: Estimate, seen: Residuals, changes: list[Finding]) -> Iterator[Finding]:
    """`changes` are those that the order of the rows has shown already."""
    (times, errors), dt = _timed_errors(estimate, seen), estimate.series.dt
    if has_duration(times, dt):
        periodic = periodic_signal(errors, times, dt, natural_periods(estimate.series))
        if periodic is not None and periodic.odds > 0:
            yield from _forcing(estimate, seen, periodic)
        changes = changes or list(_slow_signal(estimate, seen, slow_signal(errors, times, dt), periodic))
    yield from changes


def _timed_errors(estimate: Estimate, seen: Residuals) -> tuple[np.ndarray, list[Errors]]:
    """Beyond any smooth function of the state, since the fit has bent the drift to take up what it could."""
    smooth = Monomials.of(estimate.frame, seen.states, _SMOOTH_DEGREE.get(estimate.domain.dim, 1))(seen.states)
    weight, axes = np.sqrt(seen.dt / estimate.series.dt), estimate.frame.embed(seen.states)
    errors = [
        Errors.of(own, smooth * weight[:, None], weight, axes[:, k])
        for k, own in enumerate(np.clip(seen.values, -CLIP, CLIP).T)
    ]
    return row_times(estimate.series, seen.position), errors


def _relative(estimate: Estimate, seen: Residuals, gain: float) -> float:
    """A signal's mean square, against that of the drift that confines the noise."""
    dim = estimate.series.dim
    return float(2 * gain / seen.dt.sum() * 4 * np.mean(estimate.frame.scale[-dim:] ** 2 / seen.variances()))


def _forcing(estimate: Estimate, seen: Residuals, found: Periodic) -> Iterator[Finding]:
    # A fast push moves the state little, but inflates the noise by its share of each step.
    size = max(
        _relative(estimate, seen, found.gain)
        / (1 + (found.frequency * np.median(seen.dt) / max(seen.step_size, 1e-9)) ** 2) ** 0.5,
        2 * found.gain / len(seen.dt),
    )
    period = f"{2 * np.pi / found.frequency:.4g} {estimate.series.time_unit}"
    if size > _SHIFT / 2:
        yield Finding(
            "forcing",
            size > _SERIOUS_SHIFT,
            f"The steps follow a cycle that the model lacks, with a period of {period.rstrip()}.",
            "The state follows the push, so the restoring force comes out too weak, and forecasts miss the cycle.",
            "Remove the cycle first, or pass what causes it as an input." + remedy(estimate, Forcing),
        )


def _slow_signal(estimate: Estimate, seen: Residuals, found: Slow, periodic: Periodic | None) -> Iterator[Finding]:
    size = _relative(estimate, seen, found.gain)
    correlation = max(float(autocorrelation(seen.values, seen.position, 1)[0].max()), 0)
    odds = found.odds - found.gain * 2 * correlation / (1 + correlation)
    if odds > max(periodic.odds if periodic else 0, 0) and size > _SHIFT:
        yield _changing_drift(estimate, " and ".join(estimate.series.names), size)


def _changing_drift(estimate: Estimate, where: str, share: float) -> Finding:
    return Finding(
        "nonstationary",
        share > _SERIOUS_SHIFT,
        f"The drift of {where} changes over time: the same state is pushed differently in different parts of "
        "the record.",
        "The fit is an average over regimes, and may show a moving level as extra wells or a weak restoring force.",
        "Fit the parts separately, or remove the trend first." + remedy(estimate, ChangingDrift),
    )


def _noise_change(estimate: Estimate, seen: Residuals) -> Iterator[Finding]:
    names, clipped, parts = estimate.series.names, np.clip(seen.values, -CLIP, CLIP), _PARTS
    squares = np.array_split(clipped**2, parts)
    means = np.array([part.mean(axis=0) for part in squares])
    # Correlated residuals have correlated squares, which is no sign of change.
    linear = autocorrelation(clipped, seen.position, 1)[0] ** 2
    spread = np.var(clipped**2, axis=0) * (1 + linear) / np.maximum(1 - linear, 0.01)
    ratio = means.max(axis=0) / np.maximum(means.min(axis=0), 1e-6)
    flagged = (len(clipped) * means.var(axis=0) > chdtri(parts - 1, FALSE_ALARM / len(names)) * spread) & (
        ratio > _RATIO
    )
    effect = "The fit is an average over regimes, its bands are too narrow, and it may credit the change to the state."
    if flagged.any():
        where, factor = worst(names, flagged, ratio)
        yield Finding(
            "nonstationary",
            factor > _SERIOUS_RATIO,
            f"The noise of {where} changes over time: at the same state, its variance differs {factor:.1f}-fold "
            "between parts of the record.",
            effect,
            "Fit the parts separately." + remedy(estimate, ChangingNoise),
        )
        return
    size, score = autocorrelation(np.abs(clipped), seen.position, 1)
    flagged = (score > critical(len(names))) & (size > _RUNS + _RUNS_FROM_CORRELATION * linear)
    if flagged.any():
        where, r = worst(names, flagged, size)
        yield Finding(
            "nonstationary",
            r > _SERIOUS_RUNS,
            f"Large steps of {where} come in runs (their sizes have autocorrelation {r:.2f}): the noise changes over "
            "time, or differs from path to path.",
            effect,
            "Fit quiet and active stretches, or slow and fast paths, separately." + remedy(estimate, ChangingNoise),
        )


def _drift_change(estimate: Estimate, seen: Residuals) -> Iterator[Finding]:
    """A score test for a break or a ramp in the drift's level and slope, beyond any smooth function of the state."""
    (count, dim), frame = seen.values.shape, estimate.frame
    smooth = Monomials.of(frame, seen.states, _SMOOTH_DEGREE.get(estimate.domain.dim, 1))(seen.states)
    smooth = np.linalg.qr(smooth)[0]
    clock, axes = np.linspace(0, 1, count), frame.embed(seen.states)
    profiles = [clock, *(clock > cut for cut in _BREAKS)]
    clipped, best = np.clip(seen.values, -CLIP, CLIP), np.zeros(dim)
    for k in range(dim):
        for profile in profiles:
            terms = profile[:, None] * np.column_stack([np.ones(count), axes[:, k]])
            terms = np.linalg.qr(terms - smooth @ (smooth.T @ terms))[0]
            best[k] = max(best[k], np.sum((clipped[:, k] @ terms) ** 2) / clipped[:, k].var())
    # Positive autocorrelation inflates such sums.
    size = np.maximum(autocorrelation(clipped, seen.position, 1)[0], 0)
    best *= np.maximum(1 - size, 0) / (1 + size)
    relative = best / seen.dt.sum() * 4 * frame.scale[-dim:] ** 2 / seen.variances()
    flagged = (best > chdtri(2, FALSE_ALARM / (_STRICTNESS * len(profiles) * dim))) & (relative > _SHIFT)
    if flagged.any():
        yield _changing_drift(estimate, *worst(estimate.series.names, flagged, relative))
