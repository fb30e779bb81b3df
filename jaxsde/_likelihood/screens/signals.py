"""Search a regression's errors for a part of the drift that depends on the time: a periodic signal, or a slow one.

A signal's *gain* is the log-likelihood that it adds. Its *log odds* are that gain less a penalty for its parameters and
for the search. They are rough, but a signal is plausible where they are above 0. A *push* is a term of the drift that
does not depend on the state, and a *break* is an abrupt change at one time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsde._functions.lowrank import inverse_root

# Penalties, in log-likelihood. Each is a little over what its parameters gain by chance.
_HARMONIC_PENALTY = 3.0  # for a sine and a cosine
_TERM_PENALTY = 2.3  # for one term of a slow signal
_OVERTONE_PENALTY = 4.0  # for a fundamental that is weaker than one of its overtones
# For having a signal at all, beside those and beside the search for a period.
_PERIODIC_PENALTY = 4.0
_SLOW_PENALTY = 4.0
_KNOWN_PERIOD_PENALTY = 1.0  # in place of the penalty for that search
_NATURAL_PERIOD_MARGIN = 4.0  # how much better a free period must fit than a natural one, such as a day

# The search for a period.
_MIN_CYCLES = 3.0  # in the record
SHORTEST_PERIOD = 2.5  # in steps
_MAX_BINS = 2**20  # of time, which bounds the size of the FFT
_OVERSAMPLING = 4  # frequencies in the periodogram for each Fourier frequency, so that no peak falls between two
_NUM_PEAKS = 2  # of the errors' periodogram, which are then fitted exactly
_PEAK_HALF_WIDTH = 3  # Fourier frequencies on each side, which belong to the same peak
_REFINING_STEPS = np.array([0.2, 0.04])  # in Fourier frequencies, for two rounds of parabolic interpolation
_MAX_HARMONICS = 6
# In Fourier frequencies from a peak. A spectral line has no power there, and a resonance does.
_NEIGHBOURS = np.array([-4, -3, -2, -1, 1, 2, 3, 4])
_BACKGROUND_MARGIN = 0.3  # about the standard error of their mean gain, which is 1 for white errors

# The search for a slow signal.
_DEGREES = np.array([0, 1, 3])  # in the coordinate: a push, a change of stiffness, and a well that moves or reshapes
_MAX_SDS = 4.0  # beyond which those powers of the coordinate are held constant
_WAVE_COUNTS_BY_DEGREE = ((1, 2, 4, 8, 16, 32), (1, 2, 4), (1, 2))  # how many functions of time a signal may take
_MIN_ROWS_PER_WAVE = 60
_NUM_BREAK_CANDIDATES = 2_000  # evenly spaced through the rows
_BREAK_MARGIN = 0.03  # of the record: nearer an end, a break is just a few odd steps
_NUM_BREAKS = 7  # times on offer, at quantiles of where a break may be
# A random walk mimics a trend. So a record of few relaxation times pays a further penalty for one, which falls from all
# to nothing over this range of them.
_UNIT_ROOT_PENALTY = 9.0
_UNIT_ROOT_RELAXATIONS = (3.0, 18.0)
_NUM_SEGMENTS = 64  # of the record, from whose means those relaxation times are counted

# Ridges on a Gram matrix, as shares of each diagonal entry and of the largest. They keep it positive definite where a
# term is nearly explained by the regression already.
_RIDGE = 1e-6
_RIDGE_FLOOR = 1e-12


class Errors(NamedTuple):
    """The errors of a regression of one coordinate's steps, scaled to variance 1.

    Attributes:
        values: (n,), the errors.
        basis: (n, q), orthonormal columns that span what has been regressed out.
        weight: (n,), how much a unit change of the drift moves each error.
        axis: (n,), the coordinate itself at the start of each step, in its sds.
    """

    values: np.ndarray
    basis: np.ndarray
    weight: np.ndarray
    axis: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, terms: np.ndarray, weight: np.ndarray, axis: np.ndarray) -> "Errors":
        """Return the errors of a regression of `values` (n,) on `terms` (n, q), both of which are weighted already."""
        basis = terms @ inverse_root(terms.T @ terms)
        residuals = values - basis @ (values @ basis)
        degrees_of_freedom = max(np.count_nonzero(weight) - basis.shape[1], 1)
        sd = np.sqrt(max(residuals @ residuals / degrees_of_freedom, 1e-300))
        return cls(residuals / sd, basis, weight / sd, axis)

    def gains(self, terms: np.ndarray) -> np.ndarray:
        """Return the log-likelihood (m,) gained by adding the first 1, 2, ... of the terms (n, m) to the drift."""
        terms = terms * self.weight[:, None]
        gram = terms.T @ terms
        explained = terms.T @ self.basis
        ridge = np.diag(_RIDGE * np.diag(gram) + _RIDGE_FLOOR * gram.max() + 1e-300)
        residual_gram = gram - explained @ explained.T + ridge
        z_scores = np.linalg.solve(np.linalg.cholesky(residual_gram), self.values @ terms)
        return np.cumsum(z_scores**2) / 2

    def regress_out(self, terms: np.ndarray) -> "Errors":
        """Return the errors that are left once these terms (n, m) of the drift are regressed out too."""
        return Errors.of(self.values, np.hstack([self.basis, terms * self.weight[:, None]]), self.weight, self.axis)


def has_duration(times: np.ndarray, dt: float) -> bool:
    """Return whether the times span enough steps for a signal to show. Many short paths may all have the same few."""
    return bool(np.ptp(times) > _MIN_CYCLES * SHORTEST_PERIOD * dt)


def _net_gain(gains: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Return the gains less the penalties, combined over the coordinates, which run along the first axis.

    One coordinate must pay for the terms, and the others have them only if they can. Choosing that one costs log d.
    """
    net = gains - penalties
    return np.where(net.max(axis=0) > 0, net.clip(0).sum(axis=0), net.max(axis=0)) - np.log(len(gains))


def _fourier_terms(phases: np.ndarray, num_harmonics: int) -> np.ndarray:
    """Return the columns cos φ, sin φ, cos 2φ, sin 2φ, ... at the phases φ: (n, 2 num_harmonics)."""
    powers = np.cumprod(np.repeat(np.exp(1j * phases)[:, None], num_harmonics, axis=1), axis=1)
    return powers.view(float)


class PeriodicSignal(NamedTuple):
    """A periodic signal in the drift.

    Attributes:
        frequency: Its angular frequency.
        anchor: A time near the middle of the record at which the strongest coordinate's push rises through 0.
        harmonics: The number of harmonics, with the fundamental.
        is_period_known: Whether the period is known, and is not an estimate.
        gain: The log-likelihood that it adds.
        log_odds: That gain less its penalties.
    """

    frequency: float
    anchor: float
    harmonics: int
    is_period_known: bool
    gain: float
    log_odds: float

    def terms(self, times: np.ndarray, axis: np.ndarray) -> np.ndarray:
        """Return its regressors (n, 2 harmonics) at the times. Unlike a slow signal's, they do not depend on `axis`."""
        return _fourier_terms((times - self.anchor) * self.frequency, self.harmonics)


def _highest_odds(signals: Sequence[PeriodicSignal]) -> PeriodicSignal:
    """Return the signal with the highest log odds, or the last of those that tie."""
    return sorted(signals, key=lambda signal: signal.log_odds)[-1]


def _periodogram(series: np.ndarray, times: np.ndarray, bin_width: float) -> tuple[np.ndarray, np.ndarray]:
    """Return angular frequencies, and the power there summed over the rows of `series` (d, n).

    Each row adds 1 on average where it is white. The times may be uneven, and are rounded to bins of `bin_width`.
    """
    bins = np.round((times - times.min()) / bin_width).astype(int)
    size = _OVERSAMPLING * 2 ** int(bins.max()).bit_length()
    power = sum(np.abs(np.fft.rfft(np.bincount(bins, row), size)) ** 2 / max(row @ row, 1e-300) for row in series)
    return 2 * np.pi * np.fft.rfftfreq(size, bin_width), np.asarray(power)


class _PeriodSearch:
    """The errors and their times, on which periodic signals are fitted and compared.

    Attributes:
        errors: The errors of each coordinate.
        times: (n,), the time of each step.
        dt: The typical length of a step.
        middle: The mean of the times.
        duration: Their range, which is at least a step.
        resolution: The spacing of the Fourier frequencies, 2π / duration.
        search_penalty: The log of the number of those frequencies, which is about what the best one gains by chance.
    """

    def __init__(self, errors: Sequence[Errors], times: np.ndarray, dt: float) -> None:
        """Take the errors of each coordinate, their times, and the typical length of a step."""
        self.errors = errors
        self.times = times
        self.dt = dt
        self.middle = times.mean()
        self.duration = max(np.ptp(times), dt)
        self.resolution = 2 * np.pi / self.duration
        self.search_penalty = float(np.log(max(self.duration / dt / 2, 1)))

    def fit(self, frequency: float, harmonics: int | None = None, *, is_known: bool = False) -> PeriodicSignal:
        """Return the signal at a frequency, with so many harmonics or by default with the best number."""
        below_nyquist = int(np.clip(np.pi / frequency / self.dt - 1e-6, 1, _MAX_HARMONICS))
        max_harmonics = harmonics or below_nyquist
        terms = _fourier_terms((self.times - self.middle) * frequency, max_harmonics)
        gains = np.array([errors.gains(terms)[1::2] for errors in self.errors])  # after each cosine and sine
        net_gains = _net_gain(gains, _HARMONIC_PENALTY * np.arange(1, max_harmonics + 1))
        log_odds = net_gains - _PERIODIC_PENALTY - (_KNOWN_PERIOD_PENALTY if is_known else self.search_penalty)
        best = harmonics or int(np.argmax(log_odds)) + 1
        return PeriodicSignal(
            frequency, self.middle, best, is_known, float(gains[:, best - 1].sum()), float(log_odds[best - 1])
        )

    def refine(self, signal: PeriodicSignal) -> PeriodicSignal:
        """Return the signal with its frequency moved to the top of its peak, by parabolic interpolation of the gain."""
        for step in self.resolution / signal.harmonics * _REFINING_STEPS:
            below = self.fit(signal.frequency - step, signal.harmonics).gain
            above = self.fit(signal.frequency + step, signal.harmonics).gain
            # The floor on the curvature limits the move to two steps.
            curvature = max(2 * signal.gain - below - above, abs(above - below) / 4, 1e-9)
            moved = self.fit(signal.frequency + step * (above - below) / (2 * curvature), signal.harmonics)
            if moved.gain > signal.gain:
                signal = moved
        return signal

    def peak_frequencies(self) -> list[float]:
        """Return the frequency of the highest peak in the state's periodogram, and of any high ones in the errors'.

        A slow forcing may show only in the state itself, which follows it.
        """
        times = self.times
        bin_width = max(self.dt, np.ptp(times) / _MAX_BINS)
        weighted_errors = np.array([errors.values * errors.weight for errors in self.errors])
        frequencies, error_power = _periodogram(weighted_errors, times, bin_width)
        weighted_states = np.array([(errors.axis - errors.axis.mean()) * errors.weight for errors in self.errors])
        _, state_power = _periodogram(weighted_states, times, bin_width)

        resolution = 2 * np.pi / np.ptp(times)
        highest = 2 * np.pi / SHORTEST_PERIOD / bin_width
        is_allowed = (frequencies >= _MIN_CYCLES * resolution) & (frequencies <= highest)
        if not is_allowed.any():
            return []
        peaks = [float(frequencies[np.argmax(np.where(is_allowed, state_power, 0))])]
        chance_power = self.search_penalty + len(self.errors) - 1
        for _ in range(_NUM_PEAKS):
            peak = int(np.argmax(np.where(is_allowed, error_power, 0)))
            if is_allowed[peak] and error_power[peak] > chance_power:
                peaks.append(float(frequencies[peak]))
            is_allowed &= np.abs(frequencies - frequencies[peak]) > _PEAK_HALF_WIDTH * resolution
        return peaks

    def best_free_period(self) -> PeriodicSignal | None:
        """Return the likeliest signal of any period, or None if the record is too short for one."""
        peaks = []
        for frequency in self.peak_frequencies():
            signal = self.fit(frequency)
            is_promising = signal.log_odds > -self.search_penalty / 2
            peaks.append(self.refine(signal) if is_promising else signal)
        if not peaks:
            return None
        top = _highest_odds(peaks)
        candidates = [top]
        if top.log_odds > 0:  # it may be an overtone
            for frequency in (top.frequency / 2, top.frequency / 3):
                if frequency >= _MIN_CYCLES * self.resolution:
                    fundamental = self.fit(frequency)
                    if fundamental.log_odds > max(top.log_odds, self.fit(top.frequency).log_odds) + _OVERTONE_PENALTY:
                        candidates.append(self.refine(fundamental))
        return _highest_odds(candidates)

    def best_period(self, natural_periods: Sequence[float]) -> PeriodicSignal | None:
        """Return the likeliest signal of a free or a natural period, or None if the record is too short for any."""
        free = self.best_free_period()
        candidates = [] if free is None else [free]
        for period in natural_periods:
            if not SHORTEST_PERIOD * self.dt <= period <= self.duration / 2:
                continue
            natural = self.fit(2 * np.pi / period, is_known=True)
            # On the same peak as the first candidate, it competes only if it fits nearly as well.
            if (
                not candidates
                or abs(natural.frequency - candidates[0].frequency) > self.resolution
                or natural.gain > candidates[0].gain - _NATURAL_PERIOD_MARGIN
            ):
                candidates.append(natural)
        return max(candidates, key=lambda signal: signal.log_odds, default=None)

    def strongest_coordinate(self, terms: np.ndarray) -> Errors:
        """Return the errors of the coordinate that follows the fundamental, the first two of the terms, most."""
        projections = np.array(
            [errors.values * errors.weight @ terms[:, :2] / np.linalg.norm(errors.weight) for errors in self.errors]
        )
        return self.errors[int(np.argmax(np.sum(projections**2, axis=1)))]

    def rising_time(self, errors: Errors, terms: np.ndarray, frequency: float) -> float:
        """Return the time nearest the middle at which the fundamental that is fitted to the errors rises through 0."""
        regressors = np.hstack([terms * errors.weight[:, None], errors.basis])
        cosine, sine = np.linalg.lstsq(regressors.T @ regressors, errors.values @ regressors, rcond=1e-10)[0][:2]
        return self.middle - np.arctan2(cosine, sine) / frequency

    def background_power(self, errors: Errors, frequency: float) -> float:
        """Return the errors' power beside a frequency, as a multiple of that of white errors. It is at least 1."""
        neighbours = frequency + _NEIGHBOURS * self.resolution
        gains = [
            errors.gains(_fourier_terms((self.times - self.middle) * neighbour, 1))[1]
            for neighbour in neighbours[neighbours > self.resolution]
        ]
        return max(1.0, float(np.mean(gains)) - _BACKGROUND_MARGIN)


def periodic_signal(
    errors: Sequence[Errors], times: np.ndarray, dt: float, natural: Sequence[float] = (), period: float | None = None
) -> PeriodicSignal | None:
    """Return the likeliest periodic signal in the errors, or None if the record is too short to show one.

    Args:
        errors: The errors of each coordinate.
        times: (n,), the time of each step.
        dt: The typical length of a step.
        natural: Periods, such as a day or a year, that are tried without the penalty for a search.
        period: The only period to try, if it is known.
    """
    search = _PeriodSearch(errors, times, dt)
    signal = search.best_period(natural) if period is None else search.fit(2 * np.pi / period, is_known=True)
    if signal is None:
        return None
    terms = signal.terms(times, times)  # the second argument is not read
    strongest = search.strongest_coordinate(terms)
    anchor = search.rising_time(strongest, terms, signal.frequency)

    # A resonance raises the power all round a frequency, so the gain counts only relative to that background.
    background = search.background_power(strongest.regress_out(terms), signal.frequency)
    penalty = search.search_penalty + _PERIODIC_PENALTY + _HARMONIC_PENALTY
    if background * penalty > signal.gain:
        log_odds = signal.log_odds - signal.gain * (1 - 1 / background)
    else:
        log_odds = signal.log_odds / background
    return signal._replace(anchor=anchor, gain=signal.gain / background, log_odds=log_odds)


def _powers(axis: np.ndarray, degree: int) -> np.ndarray:
    """Return the powers (n, degree + 1) of a coordinate, from the constant up, held constant far out."""
    return np.vander(axis.clip(-_MAX_SDS, _MAX_SDS), degree + 1, increasing=True)


class SlowSignal(NamedTuple):
    """A slow change of the drift: functions of the time, each multiplied by a polynomial in the coordinate.

    Attributes:
        span: (2,), the times at which the record starts and ends.
        waves: The number of functions of the time, which are a ramp and then cosines. 0 means a single break.
        degree: The degree of the polynomial.
        breaks: (2, count), the times at which a break may be, and widths that say how sharply each is told from the
            next.
        gain: The log-likelihood that it adds.
        log_odds: That gain less its penalties.
    """

    span: np.ndarray
    waves: int
    degree: int
    breaks: np.ndarray
    gain: float
    log_odds: float

    def terms(self, times: np.ndarray, axis: np.ndarray) -> np.ndarray:
        """Return its regressors (n, m) at the times, where the coordinate is `axis`. The powers vary fastest."""
        if self.waves:
            elapsed = (times - self.span[0]) / np.ptp(self.span)
            cosines = np.cos(np.pi * np.outer(elapsed, np.arange(2, self.waves + 1)))
            time_terms = np.column_stack([elapsed - 0.5, cosines])
        else:
            time_terms = np.sign(times - self.breaks[0, _NUM_BREAKS // 2])[:, None]
        return (time_terms[:, :, None] * _powers(axis, self.degree)[:, None]).reshape(len(times), -1)


def _break_gains(errors: Errors, order: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Return the log-likelihood (degrees, cuts) that a break gains, after each of the numbers of rows in `cuts`.

    `order` sorts the rows by time. This is `Errors.gains` for terms that end at the break, with running sums so that
    one pass serves every cut.
    """
    terms = (_powers(errors.axis, _DEGREES[-1]) * errors.weight[:, None])[order]
    num_terms = terms.shape[1]
    all_columns = np.column_stack([errors.values[order], terms, errors.basis[order]])

    def sums_before_cuts(term: np.ndarray) -> np.ndarray:
        """Return the inner products (cuts, columns) of a term with all the columns, over the rows before each cut."""
        segment_sums = np.add.reduceat(term[:, None] * all_columns, np.append(0, cuts))
        return np.cumsum(segment_sums, axis=0)[:-1]

    sums = np.stack([sums_before_cuts(term) for term in terms.T], axis=1)
    scores, gram, explained = np.split(sums, [1, 1 + num_terms], axis=2)
    ridge = (_RIDGE * gram + _RIDGE_FLOOR * gram.max() + 1e-300) * np.eye(num_terms)
    residual_gram = gram - explained @ explained.swapaxes(1, 2) + ridge
    z_scores = np.linalg.solve(np.linalg.cholesky(residual_gram), scores)[..., 0]
    return np.cumsum(z_scores**2, axis=1).T[_DEGREES] / 2


def _break_signals(errors: Sequence[Errors], times: np.ndarray, dt: float) -> list[SlowSignal]:
    """Return a break of each degree. Its gain is that at the best time, and its odds are averaged over the times."""
    order = np.argsort(times, kind="stable")
    num_rows = len(times)
    evenly_spaced = np.linspace(_BREAK_MARGIN * num_rows, (1 - _BREAK_MARGIN) * num_rows, _NUM_BREAK_CANDIDATES)
    cuts = np.unique(evenly_spaced.astype(int).clip(1))
    gains = np.array([_break_gains(coordinate, order, cuts) for coordinate in errors])  # (d, degrees, cuts)
    net_gains = _net_gain(gains, _TERM_PENALTY * (1 + _DEGREES[:, None]))

    # The times on offer are quantiles of the posterior of the break's time.
    posterior = np.exp(net_gains - net_gains.max()).sum(axis=0)
    cut_times = (times[order[cuts]] + times[order[cuts - 1]]) / 2
    probabilities = (np.arange(_NUM_BREAKS) + 0.5) / _NUM_BREAKS
    break_times = cut_times[np.searchsorted(np.cumsum(posterior) / posterior.sum(), probabilities)]
    widths = np.maximum(np.gradient(break_times) / 2, max(dt, np.ptp(times) / _NUM_BREAK_CANDIDATES) / 2)
    breaks = np.stack([break_times, widths])

    span = np.array([times.min(), times.max() + dt])
    best_gains = gains.sum(axis=0).max(axis=1)
    mean_log_odds = np.logaddexp.reduce(net_gains, axis=1) - np.log(len(cuts))
    return [
        SlowSignal(span, 0, degree, breaks, gain, log_odds)
        for degree, gain, log_odds in zip(_DEGREES, best_gains, mean_log_odds, strict=True)
    ]


def _smooth_signals(
    errors: Sequence[Errors], times: np.ndarray, template: SlowSignal, wave_counts: Sequence[int]
) -> list[SlowSignal]:
    """Return a smooth signal for each of the `wave_counts` that the rows allow, with the degree of `template`."""
    counts = [count for count in wave_counts if count == 1 or count * _MIN_ROWS_PER_WAVE < len(times)]
    largest = template._replace(waves=counts[-1])  # the terms of each smaller one are the first of its terms
    num_terms = np.array(counts) * (1 + template.degree)
    gains = np.array([coordinate.gains(largest.terms(times, coordinate.axis))[num_terms - 1] for coordinate in errors])
    net_gains = _net_gain(gains, _TERM_PENALTY * num_terms)
    return [
        template._replace(waves=count, gain=gain, log_odds=log_odds)
        for count, gain, log_odds in zip(counts, gains.sum(axis=0), net_gains, strict=True)
    ]


def _num_relaxations(errors: Errors, times: np.ndarray) -> float:
    """Return about how many relaxation times the record lasts, up to about 64.

    It is found from how far the coordinate's mean moves from one segment of the record to the next.
    """
    order = np.argsort(times, kind="stable")
    means = np.array([segment.mean() for segment in np.array_split(errors.axis[order], min(_NUM_SEGMENTS, len(order)))])
    return float(_NUM_SEGMENTS / 2 * np.mean(np.diff(means) ** 2) / max(np.var(means), 1e-300))


def slow_signal(errors: Sequence[Errors], times: np.ndarray, dt: float) -> SlowSignal:
    """Return the likeliest slow signal: a ramp, a few cosines or a break, in the drift's mean and perhaps its shape.

    Args:
        errors: The errors of each coordinate.
        times: (n,), the time of each step.
        dt: The typical length of a step.
    """
    breaks = _break_signals(errors, times, dt)
    candidates = list(breaks)
    for break_of_degree, wave_counts in zip(breaks, _WAVE_COUNTS_BY_DEGREE, strict=True):
        candidates += _smooth_signals(errors, times, break_of_degree, wave_counts)
    best = max(candidates, key=lambda signal: signal.log_odds)
    num_relaxations = min(_num_relaxations(coordinate, times) for coordinate in errors)
    unit_root_penalty = np.interp(num_relaxations, _UNIT_ROOT_RELAXATIONS, (_UNIT_ROOT_PENALTY, 0))
    return best._replace(gain=float(best.gain), log_odds=float(best.log_odds - _SLOW_PENALTY - unit_root_penalty))
