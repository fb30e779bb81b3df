"""Is the series a diffusion at this step?

A check fires when its statistic is both improbable under the model and large enough to matter, so that neither chance
in a short series nor a trifle in a long one raises it. Causes that a statistic cannot tell apart are named together.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, ndtri

from jaxsde._design.frame import Monomials
from jaxsde._design.transport import as_steps
from jaxsde._results.estimate import Estimate
from jaxsde._results.residuals import Residuals, autocorrelation, predictive_residuals

_FALSE_ALARM = 0.002  # of each test, over all columns
_CLIP = 4.0  # so that a few jumps do not set off the other checks


@dataclass(frozen=True)
class Finding:
    kind: str  # measurement_noise, inertia, memory, coarse_step, jumps, rounding or nonstationary
    serious: bool
    seen: str
    effect: str
    advice: str

    def __str__(self) -> str:
        return f"{self.seen} {self.effect} {self.advice}"


class Findings(tuple[Finding, ...]):
    """The findings of `check`, the serious ones first. It is empty, and so false, when there are none."""

    def __str__(self) -> str:
        lines = [f"{'Serious' if finding.serious else 'Minor'}: {finding}" for finding in self]
        return "\n".join(lines) or "No check found anything against the model."

    __repr__ = __str__


def _critical(tests: int) -> float:
    return float(-ndtri(_FALSE_ALARM / (2 * tests)))


def _worst(names: tuple[str, ...], flagged: np.ndarray, size: np.ndarray) -> tuple[str, float]:
    """The flagged columns in words, and the largest size among them."""
    sizes = size[flagged]
    return " and ".join(np.array(names)[flagged]), float(sizes[np.argmax(np.abs(sizes))])


def _correlation(estimate: Estimate, seen: Residuals) -> Iterator[Finding]:
    names, clipped = estimate.series.names, np.clip(seen.values, -_CLIP, _CLIP)
    size, score = autocorrelation(clipped, seen.position, 1)
    flagged = (np.abs(score) > _critical(len(names))) & (np.abs(size) > 0.05)
    if (flagged & (size < 0)).any():
        where, r = _worst(names, flagged & (size < 0), size)
        yield Finding(
            "measurement_noise",
            r < -0.12,
            f"Each step of {where} tends to undo the one before (residual autocorrelation {r:.2f}): this is "
            "measurement noise, or a fast hidden variable that the step is too coarse to follow, and the two cannot be "
            "told apart.",
            "Both the restoring drift and the noise come out too large.",
            "Try a longer step (stride 2, 4, 8) until the estimates settle.",
        )
    if (flagged & (size > 0)).any():
        where, r = _worst(names, flagged & (size > 0), size)
        yield Finding(
            "inertia",
            r > 0.12,
            f"Each step of {where} tends to continue the one before (residual autocorrelation {r:.2f}): this is "
            "inertia, or smoothing or averaging of the record, and the two cannot be told apart.",
            "Both the restoring drift and the noise come out too small.",
            "Try a longer step (stride 2, 4, 8), use the unsmoothed record, or add the velocity as a column.",
        )
    later = np.array([autocorrelation(clipped, seen.position, lag) for lag in range(2, 11)])
    size, score = later[:, 0].sum(axis=0), later[:, 1].sum(axis=0) / 3
    lasting = (np.abs(score) > _critical(len(names))) & (np.abs(size) > 0.15)
    if lasting.any() and not flagged.any():
        where, r = _worst(names, lasting, size)
        yield Finding(
            "memory",
            abs(r) > 0.3,
            f"The steps of {where} remember the past (autocorrelations at lags 2 to 10 sum to {r:.2f}): a hidden "
            "variable, inertia or measurement noise is at work.",
            "The drift and noise hold for this step only, and forecasts further ahead will be off.",
            "Try a longer step (stride 4, 8), or add the missing variable as a column.",
        )


def _step_length(estimate: Estimate, seen: Residuals) -> Iterator[Finding]:
    rate = as_steps(seen.rows.take(slice(None, None, -(-len(seen.values) // 1_000))), seen.pilot).rate
    assert rate is not None
    eigenvalues, corrected = np.linalg.eigvals(rate).astype(complex), estimate.model.finite_step
    if not corrected:  # an Euler slope is exp(λΔ) - 1
        eigenvalues = np.log(np.where(eigenvalues.real > -0.95, 1 + eigenvalues, 0.05))
    typical, fast = np.quantile(np.abs(eigenvalues).max(axis=1), [0.5, 0.9])
    # A step that spans the drift's bends blurs them, and the typical rate then stays near 0.6 however long it is.
    size = float(fast if typical > 0.5 else typical)
    if size > 0.7:
        yield Finding(
            "coarse_step",
            size > 0.8 or not corrected,
            f"One step lasts {size:.1f} or more of the fastest relaxation time: the step is too coarse, or measurement "
            "noise swamps the signal, and the two cannot be told apart.",
            "Rates and noise are then little more than lower bounds, and the shape of the drift is blurred.",
            "Sample more often, or use a smaller stride.",
        )
    elif size > 0.2 and not corrected:
        yield Finding(
            "coarse_step",
            False,
            f"One step lasts {size:.2f} of the fastest relaxation time, which is coarse for the Euler likelihood.",
            f"Rates come out about {1 - -np.expm1(-size) / size:.0%} too small, and the noise more so.",
            "Set finite_step=True in the model.",
        )


def _kurtosis(values: np.ndarray) -> np.ndarray:
    return np.mean(values**4, axis=0) / np.mean(values**2, axis=0) ** 2 - 3


def _tails(estimate: Estimate, seen: Residuals) -> Iterator[Finding]:
    kurtosis, largest = _kurtosis(seen.values), np.abs(seen.values).max(axis=0) / seen.values.std(axis=0)
    margin, limit = max(0.5, 6 * np.sqrt(24 / len(seen.values))), _critical(seen.values.size) + 0.7
    if not ((kurtosis > margin) | (largest > limit)).any():
        return
    # Over a finite step a true diffusion has somewhat heavy tails too, if its drift or noise bends.
    simulated = predictive_residuals(estimate, seen)
    expected = np.maximum(_kurtosis(simulated), 0)
    reach = np.maximum(limit, 1.5 * np.abs(simulated).max(axis=0) / simulated.std(axis=0))
    flagged = (kurtosis > 2 * expected + margin) | (largest > reach)
    if flagged.any():
        where, excess = _worst(estimate.series.names, flagged, kurtosis)
        yield Finding(
            "jumps",
            excess > 2 * expected.max() + 1.5,
            f"The steps of {where} have heavier tails than the fitted equation gives (excess kurtosis {excess:.1f}, "
            f"against {expected[flagged].max():.1f} in simulation; the largest is {largest[flagged].max():.0f} "
            "standard deviations): there are jumps or outliers, or a noise that varies in a way the model lacks.",
            "The noise is an average over quiet and violent steps, and large moves are likelier than forecasts say.",
            "Mark outliers as missing, take logarithms of a positive quantity, or try a longer step (stride).",
        )


def _rounding(estimate: Estimate, seen: Residuals) -> Iterator[Finding]:
    rows = seen.rows
    unmoved = np.mean(rows.velocity == 0, axis=0)
    step_size = np.sqrt(
        np.einsum("nkk->k", seen.pilot.covariance(rows.start[:2_000])) / len(rows.start[:2_000]) * rows.dt.mean()
    )
    levels = [np.unique(column) for column in rows.start.T]
    spacing = np.array([np.median(np.diff(own)) if 1 < len(own) < len(rows.dt) / 3 else 0.0 for own in levels])
    flagged = (unmoved > 0.08) & (unmoved * len(rows.dt) > 5) | (spacing > 0.25 * step_size)
    if flagged.any():
        where, share = _worst(estimate.series.names, flagged, unmoved)
        yield Finding(
            "rounding",
            share > 0.15 or bool((spacing > 0.5 * step_size).any()),
            f"The values of {where} are rounded, or held over from the row before: "
            f"{share:.0%} of the steps are exactly 0.",
            "Rounding acts like measurement noise, and inflates the noise and the restoring drift.",
            "Use values with more digits, or a longer step (stride), so that a typical step spans several levels.",
        )


def _noise_change(estimate: Estimate, seen: Residuals) -> Iterator[Finding]:
    names, clipped, parts = estimate.series.names, np.clip(seen.values, -_CLIP, _CLIP), 6
    squares = np.array_split(clipped**2, parts)
    means = np.array([part.mean(axis=0) for part in squares])
    # Correlated residuals have correlated squares, which is no sign of change.
    linear = autocorrelation(clipped, seen.position, 1)[0] ** 2
    spread = np.var(clipped**2, axis=0) * (1 + linear) / np.maximum(1 - linear, 0.01)
    ratio = means.max(axis=0) / np.maximum(means.min(axis=0), 1e-6)
    flagged = (len(clipped) * means.var(axis=0) > chdtri(parts - 1, _FALSE_ALARM / len(names)) * spread) & (ratio > 1.3)
    effect = "The fit is an average over regimes, its bands are too narrow, and it may credit the change to the state."
    if flagged.any():
        where, factor = _worst(names, flagged, ratio)
        yield Finding(
            "nonstationary",
            factor > 1.6,
            f"The noise of {where} changes over time: at the same state, its variance differs {factor:.1f}-fold "
            "between parts of the record.",
            effect,
            "Fit the parts separately.",
        )
        return
    size, score = autocorrelation(np.abs(clipped), seen.position, 1)
    flagged = (score > _critical(len(names))) & (size > 0.1 + 1.2 * linear)
    if flagged.any():
        where, r = _worst(names, flagged, size)
        yield Finding(
            "nonstationary",
            r > 0.2,
            f"Large steps of {where} come in runs (their sizes have autocorrelation {r:.2f}): the noise changes over "
            "time, or differs from path to path.",
            effect,
            "Fit quiet and active stretches, or slow and fast paths, separately.",
        )


def _drift_change(estimate: Estimate, seen: Residuals) -> Iterator[Finding]:
    """A score test for a break or a ramp in the drift's level and slope, beyond any smooth function of the state."""
    (count, dim), frame = seen.values.shape, estimate.frame
    smooth = Monomials.of(frame, seen.rows.start, {1: 5, 2: 3}.get(dim, 2 if dim <= 6 else 1))(seen.rows.start)
    smooth = np.linalg.qr(smooth)[0]
    clock, axes = np.linspace(0, 1, count), frame.embed(seen.rows.start)
    profiles = [clock, *(clock > cut for cut in np.linspace(0.15, 0.85, 8))]
    clipped, best = np.clip(seen.values, -_CLIP, _CLIP), np.zeros(dim)
    for k in range(dim):
        for profile in profiles:
            terms = profile[:, None] * np.column_stack([np.ones(count), axes[:, k]])
            terms = np.linalg.qr(terms - smooth @ (smooth.T @ terms))[0]
            best[k] = max(best[k], np.sum((clipped[:, k] @ terms) ** 2) / clipped[:, k].var())
    # Positive autocorrelation inflates such sums. The limit is strict since a wandering path mimics a trend.
    size = np.maximum(autocorrelation(clipped, seen.position, 1)[0], 0)
    best *= np.maximum(1 - size, 0) / (1 + size)
    variances = np.einsum("nkk->k", seen.pilot.covariance(estimate.states(500))) / len(estimate.states(500))
    relative = best / seen.rows.dt.sum() * 4 * frame.scale**2 / variances  # squared, against the confining drift
    flagged = (best > chdtri(2, _FALSE_ALARM / (3 * len(profiles) * dim))) & (relative > 0.05)
    if flagged.any():
        where, share = _worst(estimate.series.names, flagged, relative)
        yield Finding(
            "nonstationary",
            share > 0.15,
            f"The drift of {where} changes over time: the same state is pushed differently in different parts "
            "of the record.",
            "The fit is an average over regimes, and may show a moving level as extra wells or a weak restoring force.",
            "Fit the parts separately, or remove the trend first.",
        )


def check(estimate: Estimate, seen: Residuals) -> Findings:
    checks = [_correlation, _step_length, _tails, _rounding]
    if len(seen.values) >= 60 * estimate.series.dim:
        checks += [_noise_change, _drift_change]
    found = [finding for one in checks for finding in one(estimate, seen)]
    return Findings(sorted(found, key=lambda finding: not finding.serious))
