"""The check for a *hum*: a cycle h(t) that is added to the reading, y = x + h(t), and does not act on the state x.

Under a hum the drift of the readings is b(y - h) + h′, and under a periodic force it is b(y) + f(t). Where b is linear
these are the same, and no record can tell them apart. So a hum is named on one of two grounds:

1. The drift is curved, and its shape moves to and fro with the cycle, as b(y - h) does and b(y) does not.
2. The cycle has the frequency of the mains.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from jaxsde._checks.finding import FALSE_ALARM_RATE, Finding, critical_z
from jaxsde._checks.residuals import Residuals
from jaxsde._data.series import Series, increment_rows, row_times, wrap
from jaxsde._functions.frame import Frame, Monomials, evenly_spaced_runs
from jaxsde._functions.lowrank import inverse_root
from jaxsde._likelihood.screens.signals import SHORTEST_PERIOD
from jaxsde._results.estimate import Estimate

_MAX_STEPS, _BLOCK_STEPS = 20_000, 5_000  # of a longer series, so many are taken, in blocks of this length
_MIN_SHARE = 0.05  # of the variance of the readings, their steps or their drift; a smaller hum does little harm

# In Hz: the mains, and the flicker of lamps and rectifiers, which is twice as fast.
_MAINS_FREQUENCIES = (50.0, 60.0, 100.0, 120.0)
_MAINS_TOLERANCE = 0.005  # relative; grids keep their frequency well within this
# Where the unit of time is not known, it may be the second.
_SECONDS_PER_UNIT = {"": 1.0, "s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "min": 60.0}
# The record is cut into segments, each with its own phase, since the mains wander by a few parts in a thousand and each
# path starts at its own time. These are their lengths in cycles; a shorter one cannot tell 50 Hz from 60.
_MIN_CYCLES, _MAX_CYCLES = 5, 50
_NEIGHBOURS = np.array([-3, -2, -1, 1, 2, 3])  # in a segment's Fourier frequencies; a line has no power there
_MIN_LINE_OVER_NEIGHBOURS = 2.0  # in power; a smooth spectrum does not bend so much over so few frequencies

_NUM_HARMONICS = 3  # of a hum; further ones are too small to move the drift's shape
# The degree of the polynomial that stands for the drift, by dimension. It takes 3 to hold two wells.
_DEGREES = {1: 5, 2: 3, 3: 3, 4: 3}
_DEGREE_IN_MORE_DIMENSIONS = 2
_MIN_STEPS_PER_TERM = 10
_SHORT_BLOCK_STEPS = 200  # the fit takes each step by itself, so its sample is spread more finely
_GAUSS_NEWTON_STEPS = 3  # one is exact for a linear drift
_NUDGE = 1e-5  # in sds of the state, for the drift's slope
_TINY = 1e-300  # prevents a division by 0


def check_hum(estimate: Estimate, residuals: Residuals) -> Iterator[Finding]:
    """Yield a finding if the readings carry the hum of the mains, or if a fitted forcing is better seen as a hum."""
    series = estimate.series
    finding = mains_finding(series)
    if finding is None and estimate.form.frequency is not None:
        finding = cycle_as_hum(series, float(estimate.form.frequency))
    if finding is not None:
        yield finding


def cycle_as_hum(series: Series, angular_frequency: float) -> Finding | None:
    """Return the finding that a cycle, which the series is known to have, is a hum on either ground; or None."""
    for hertz, frequency in _visible_mains(series).items():
        if abs(angular_frequency / (2 * np.pi * frequency) - 1) < _MAINS_TOLERANCE:
            return _mains_hum_finding(series, np.ones(series.dim, bool), hertz, angular_frequency / (2 * np.pi))
    return moving_shape_finding(series, angular_frequency)


def _visible_mains(series: Series) -> dict[float, float]:
    """Return the frequencies of the mains that the step can resolve, in cycles per unit time, by their value in Hz."""
    if series.time_unit not in _SECONDS_PER_UNIT:
        return {}
    frequencies = {hertz: hertz * _SECONDS_PER_UNIT[series.time_unit] for hertz in _MAINS_FREQUENCIES}
    highest = 1 / (SHORTEST_PERIOD * series.dt)
    return {hertz: frequency for hertz, frequency in frequencies.items() if frequency <= highest}


def _mains_hum_finding(series: Series, is_flagged: np.ndarray, hertz: float, frequency: float) -> Finding:
    """Return the finding of the mains' hum at `hertz`, which is `frequency` cycles in the series' unit of time."""
    proviso = "" if series.time_unit else " if the time is in seconds"
    grounds = (
        f"that is {hertz:g} Hz{proviso}, as from the mains. Where the drift is linear, a force of that period looks "
        "the same, and the two cannot be told apart; the rate under --effects forcing then holds for both."
    )
    return _hum_finding(series, is_flagged, frequency, grounds)


def _hum_finding(series: Series, is_flagged: np.ndarray, frequency: float, grounds: str) -> Finding:
    """Return the finding of a hum in the flagged columns, at `frequency` cycles per unit time, and on these grounds."""
    columns = " and ".join(np.array(series.names)[is_flagged])
    period = f"{1 / frequency:.4g} {series.time_unit}".rstrip()
    return Finding(
        kind="hum",
        serious=True,
        seen=f"A hum seems to be added to the readings of {columns}, with a period of {period}: {grounds}",
        effect="A hum is no part of the system. It widens and blurs the wells, so the restoring rate can come out "
        "wrong, and a fitted forcing is not a real force.",
        advice=f"Subtract it: regress each path's readings on the sine and the cosine of 2π f t, with f = "
        f"{frequency:.7g} and its first multiples, and fit what is left. If the frequency wanders, do that 50 cycles "
        "at a time. A record of the instrument alone would show whether the cycle is its own.",
    )


def _segments(cycles: np.ndarray, stretches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut each stretch of the record into equal segments of at most `_MAX_CYCLES`.

    Args:
        cycles: (n,), the time of each step, in cycles.
        stretches: (n,), the number of the stretch that each step is in, counted from 0 in order.

    Returns:
        The number of each step's segment, and the length of that segment in cycles, both (n,).
    """
    first_steps = np.flatnonzero(np.diff(stretches, prepend=-1))
    elapsed = cycles - cycles[first_steps][stretches]
    durations = np.maximum.reduceat(elapsed, first_steps)
    counts = np.floor(durations / _MAX_CYCLES) + 1
    lengths = (durations / counts)[stretches]
    within_stretch = np.minimum(elapsed // np.maximum(lengths, _MIN_CYCLES), counts[stretches] - 1)
    return ((np.cumsum(counts) - counts)[stretches] + within_stretch).astype(int), lengths


def _has_line(series: Series, rows: np.ndarray, cycles: np.ndarray, stretches: np.ndarray) -> np.ndarray:
    """Return whether each column has a spectral line of a size that matters, at one cycle per unit of `cycles`: (d,).

    This is an F test of the power of the steps at that frequency against their power beside it, summed over segments.

    Args:
        series: The data.
        rows: (n,), the rows at which the steps start.
        cycles: (n,), the time of each step, in cycles.
        stretches: (n,), the number of the stretch of the record that each step is in, counted from 0 in order.
    """
    segments, lengths = _segments(cycles, stretches)
    is_used = lengths >= _MIN_CYCLES
    if not is_used.any():
        return np.zeros(series.dim, bool)
    rows, cycles, lengths = rows[is_used], cycles[is_used], lengths[is_used]
    first_steps = np.flatnonzero(np.diff(segments[is_used], prepend=-1))
    sizes = np.diff(first_steps, append=len(rows))
    changes = wrap(series.values[rows + 1] - series.values[rows], series.periods)
    changes = changes - changes.mean(axis=0)

    def power(offset: int) -> np.ndarray:
        """Return the steps' power in each segment, (segments, d), so many Fourier frequencies from the line."""
        phasors = np.exp(2j * np.pi * cycles * (1 + offset / lengths))
        return np.abs(np.add.reduceat(changes * phasors[:, None], first_steps)) ** 2 / sizes[:, None]

    line_power = power(0)
    variance_in_steps = 2 * line_power.sum(axis=0) / len(rows)
    radians_per_step = 2 * np.pi * np.median(np.abs(np.diff(cycles)))
    variance_in_readings = variance_in_steps / (2 * np.sin(radians_per_step / 2)) ** 2
    share = np.maximum(
        variance_in_steps / np.maximum(changes.var(axis=0), _TINY),
        variance_in_readings / np.maximum(series.values[rows].var(axis=0), _TINY),
    )
    if share.max() < _MIN_SHARE:
        return np.zeros(series.dim, bool)

    background = np.mean([power(offset) for offset in _NEIGHBOURS], axis=0)
    # The ratios are averaged, and not the powers, so that one loud segment counts for no more than another.
    ratio = np.mean(line_power / np.maximum(line_power + len(_NEIGHBOURS) * background, _TINY), axis=0)
    f_statistic = len(_NEIGHBOURS) * ratio / np.maximum(1 - ratio, _TINY)
    degrees_of_freedom = 2 * len(first_steps)
    false_alarm_rate = FALSE_ALARM_RATE / (len(_MAINS_FREQUENCIES) * series.dim)
    critical_f = fdtri(degrees_of_freedom, len(_NEIGHBOURS) * degrees_of_freedom, 1 - false_alarm_rate)
    share_above_background = share * (1 - 1 / np.maximum(f_statistic, 1))
    return (share_above_background > _MIN_SHARE) & (f_statistic > max(critical_f, _MIN_LINE_OVER_NEIGHBOURS))


def mains_finding(series: Series) -> Finding | None:
    """Return the finding that the readings have a spectral line at a frequency of the mains, or None."""
    visible = _visible_mains(series)
    if not visible:
        return None
    step_numbers = evenly_spaced_runs(series.num_increments, _MAX_STEPS, _BLOCK_STEPS)
    rows = increment_rows(series, step_numbers)
    times = row_times(series, rows)
    # A stretch ends with its path, or with its block of the sample.
    paths = np.searchsorted(series.path_starts, rows, side="right")
    stretches = np.append(0, np.cumsum((np.diff(paths) > 0) | (np.diff(step_numbers) > 1)))
    for hertz, frequency in visible.items():
        is_flagged = _has_line(series, rows, frequency * times, stretches)
        if is_flagged.any():
            return _mains_hum_finding(series, is_flagged, hertz, frequency)
    return None


def _regression(terms: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the coefficients of the least-squares regression of `targets`, (n,) or (n, d), on `terms` (n, q)."""
    root = inverse_root(terms.T @ terms)
    return root @ (root.T @ (terms.T @ targets))


class _CyclicSteps(NamedTuple):
    """These are n steps of a series, with the terms on which they are regressed.

    Attributes:
        starts: (n, d), the reading at the start of each step.
        changes: (n, d), its change over the step.
        dt: (n, 1), the length of the step.
        harmonics: (n, m), the cosines and the sines of the cycle at the start of each step.
        harmonic_changes: (n, m), their changes over the step.
        polynomial: The terms that stand for the drift.
    """

    starts: np.ndarray
    changes: np.ndarray
    dt: np.ndarray
    harmonics: np.ndarray
    harmonic_changes: np.ndarray
    polynomial: Monomials

    def errors_under_force(self) -> np.ndarray:
        """Return the errors (n, d), over √Δt, of the regression Δy = (b(y) + f(t)) Δt."""
        terms = np.hstack([self.polynomial(self.starts), self.harmonics]) * np.sqrt(self.dt)
        targets = self.changes / np.sqrt(self.dt)
        return targets - terms @ _regression(terms, targets)

    def first_amplitudes(self) -> list[np.ndarray]:
        """Return two guesses (m, d) at a hum's coefficients on the harmonics: none, and the cycle of the readings.

        The second is close for a large hum, and the first where slow hops between wells hide a small one.
        """
        of_readings = _regression(self.harmonics - self.harmonics.mean(axis=0), self.starts - self.starts.mean(axis=0))
        return [np.zeros_like(of_readings), of_readings]

    def fit_hum(self, first_amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit Δy = b(y - h) Δt + Δh by Gauss-Newton steps, in which each column's equation moves that column's hum.

        Args:
            first_amplitudes: (m, d), a guess at the hum's coefficients on the harmonics.

        Returns:
            The errors over √Δt, (n, d); and the hum's share of the variance of each column's drift or of its steps,
            whichever is larger, (d,).
        """
        root_dt = np.sqrt(self.dt)
        amplitudes = first_amplitudes.copy()
        num_harmonics, dim = amplitudes.shape
        for iteration in range(_GAUSS_NEWTON_STEPS + 1):
            states = self.starts - self.harmonics @ amplitudes
            hum_changes = self.harmonic_changes @ amplitudes
            terms = self.polynomial(states)
            targets = (self.changes - hum_changes) / root_dt
            coefficients = _regression(terms * root_dt, targets)
            drift = terms @ coefficients
            errors = targets - drift * root_dt
            if iteration == _GAUSS_NEWTON_STEPS:
                break
            for column, nudge in enumerate(_NUDGE * self.polynomial.frame.scale):
                nudged_drift = self.polynomial(states + nudge * np.eye(dim)[column]) @ coefficients[:, column]
                slope = (nudged_drift - drift[:, column])[:, None] / nudge
                sensitivities = self.harmonic_changes / root_dt - slope * self.harmonics * root_dt
                update = _regression(np.hstack([sensitivities, terms * root_dt]), errors[:, column])
                amplitudes[:, column] += update[:num_harmonics]

        drift_shift = self.polynomial(self.starts) @ coefficients - drift
        share_of_drift = drift_shift.var(axis=0) / np.maximum(drift.var(axis=0), _TINY)
        share_of_steps = hum_changes.var(axis=0) / np.maximum(self.changes.var(axis=0), _TINY)
        return errors, np.maximum(share_of_drift, share_of_steps)


def _cyclic_steps(series: Series, angular_frequency: float) -> _CyclicSteps:
    """Return a sample of the steps of a series, with the harmonics of a cycle."""
    max_steps = _MAX_STEPS // series.dim
    rows = increment_rows(series, evenly_spaced_runs(series.num_increments, max_steps, _SHORT_BLOCK_STEPS))
    starts = series.values[rows]
    times, dt = row_times(series, rows), series.steps[rows]
    num_harmonics = int(np.clip(np.pi / (angular_frequency * series.dt), 1, _NUM_HARMONICS))  # below Nyquist's limit

    def harmonics_at(times: np.ndarray) -> np.ndarray:
        """Return the cosine and the sine of each harmonic at these times, (n, m)."""
        phases = np.outer(angular_frequency * times, np.arange(1, num_harmonics + 1))
        return np.hstack([np.cos(phases), np.sin(phases)])

    degree = _DEGREES.get(series.dim, _DEGREE_IN_MORE_DIMENSIONS)
    return _CyclicSteps(
        starts=starts,
        changes=wrap(series.values[rows + 1] - starts, series.periods),
        dt=dt[:, None],
        harmonics=harmonics_at(times),
        harmonic_changes=harmonics_at(times + dt) - harmonics_at(times),
        polynomial=Monomials.of(Frame.of(starts, series.periods), starts, degree),
    )


def moving_shape_finding(series: Series, angular_frequency: float) -> Finding | None:
    """Return the finding that a known cycle moves the drift's shape as a hum would, and no force does; or None.

    The steps are fitted with a polynomial drift twice: beside a force, and under a hum. The two models have equally
    many parameters, and Vuong's test compares them, which holds even if neither is right.
    """
    steps = _cyclic_steps(series, angular_frequency)
    if len(steps.dt) < _MIN_STEPS_PER_TERM * (len(steps.polynomial.powers) + steps.harmonics.shape[1]):
        return None
    hum_fits = [steps.fit_hum(amplitudes) for amplitudes in steps.first_amplitudes()]
    hum_errors, shares = min(hum_fits, key=lambda hum_fit: np.prod(hum_fit[0].std(axis=0) / steps.changes.std(axis=0)))
    gains = steps.errors_under_force() ** 2 - hum_errors**2
    z_scores = gains.sum(axis=0) / np.sqrt(np.maximum(np.sum(gains**2, axis=0), _TINY))
    is_flagged = (z_scores > critical_z(series.dim)) & (shares > _MIN_SHARE)
    if not is_flagged.any():
        return None
    grounds = (
        "the whole shape of the drift moves to and fro with it, which a periodic force would not make it do. A trap "
        "that is itself moved to and fro looks much the same."
    )
    return _hum_finding(series, is_flagged, angular_frequency / (2 * np.pi), grounds)
