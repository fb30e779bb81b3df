"""What the time alone explains of a regression's errors: a periodic signal, or a slow one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsde._functions.lowrank import inverse_root

FEWEST_CYCLES, SHORTEST_PERIOD = 3.0, 2.5  # in the record, and in steps
_MOST_BINS = 2**20
_OVERSAMPLING = 4
_PEAKS = 2  # of the errors' periodogram, which are then fitted exactly
_MOST_HARMONICS = 6
_NEIGHBOURS = np.array(
    [-4, -3, -2, -1, 1, 2, 3, 4]
)  # Fourier frequencies: a line has nothing there, and a resonance does
_SAME_PERIOD = 4.0  # in log-likelihood: how much better a free period must fit than a natural one
# Prices, in log-likelihood. Each is a little over what its parameters gain by chance.
_A_HARMONIC, _A_TERM = 3.0, 2.3
_OVERTONE = 4.0  # for a fundamental that is weaker than one
_PERIODIC, _SLOW = 4.0, 4.0  # beside those, and beside the search for a period
_WAVES = (1, 2, 4, 8, 16, 32)  # how many cosines a slow signal may take
_DEGREES = np.array([0, 1, 3])  # a push, a change of stiffness, and a well that moves or changes its shape
_FARTHEST = 4.0  # sds, beyond which those powers are held
_BREAK_PLACES = 2_000
_BREAK_MARGIN = 0.03  # of the record: nearer an end, a break is just a few odd steps
BREAKS = 7  # times on offer, at quantiles of where a break may be
# A random walk mimics a trend. So a record of few relaxation times pays more for one, from all to nothing over this
# range.
_UNIT_ROOT, _WANDERING = 9.0, (3.0, 18.0)


class Errors(NamedTuple):
    """Of one coordinate, with variance 1."""

    values: np.ndarray  # (n,)
    basis: np.ndarray  # (n, q), orthonormal: what has been regressed out
    weight: np.ndarray  # (n,), by which a change of the drift moves them
    axis: np.ndarray  # (n,), the coordinate itself, in its sds

    @classmethod
    def of(cls, values: np.ndarray, terms: np.ndarray, weight: np.ndarray, axis: np.ndarray) -> "Errors":
        basis = terms @ inverse_root(terms.T @ terms)
        values = values - basis @ (values @ basis)
        size = np.sqrt(max(values @ values / max(np.count_nonzero(weight) - basis.shape[1], 1), 1e-300))
        return cls(values / size, basis, weight / size, axis)

    def gains(self, terms: np.ndarray) -> np.ndarray:
        """In log-likelihood, from the first 1, 2, ... of these terms of the drift."""
        terms = terms * self.weight[:, None]
        whole, explained = terms.T @ terms, terms.T @ self.basis
        gram = whole - explained @ explained.T + np.diag(1e-6 * np.diag(whole) + 1e-12 * whole.max() + 1e-300)
        return np.cumsum(np.linalg.solve(np.linalg.cholesky(gram), self.values @ terms) ** 2) / 2

    def less(self, terms: np.ndarray) -> "Errors":
        return Errors.of(self.values, np.hstack([self.basis, terms * self.weight[:, None]]), self.weight, self.axis)


def has_duration(times: np.ndarray, dt: float) -> bool:
    """Whether a signal in time could show at all. Many short paths may all have the same few times."""
    return bool(np.ptp(times) > FEWEST_CYCLES * SHORTEST_PERIOD * dt)


def _worth(gains: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Over the coordinates, which lead: one must pay for the terms, and the others have them only if they can."""
    net = gains - prices
    return np.where(net.max(axis=0) > 0, net.clip(0).sum(axis=0), net.max(axis=0)) - np.log(len(gains))


def _waves(phases: np.ndarray, harmonics: int) -> np.ndarray:
    turned = np.cumprod(np.repeat(np.exp(1j * phases)[:, None], harmonics, axis=1), axis=1)
    return turned.view(float)


class Periodic(NamedTuple):
    frequency: float  # angular
    anchor: float  # a time near the middle at which the strongest coordinate's push rises through 0
    harmonics: int
    given: bool  # whether the period is known, and no estimate
    gain: float
    odds: float

    def terms(self, times: np.ndarray, axis: np.ndarray) -> np.ndarray:
        return _waves((times - self.anchor) * self.frequency, self.harmonics)


def _periodogram(pulls: np.ndarray, times: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Angular frequencies, and the power there summed over the columns, each 1 on average where they are white."""
    cells = np.round((times - times.min()) / width).astype(int)
    size = _OVERSAMPLING * 2 ** int(cells.max()).bit_length()
    power = sum(np.abs(np.fft.rfft(np.bincount(cells, own), size)) ** 2 / max(own @ own, 1e-300) for own in pulls)
    return 2 * np.pi * np.fft.rfftfreq(size, width), np.asarray(power)


def _candidates(errors: Sequence[Errors], times: np.ndarray, dt: float, chance: float) -> list[float]:
    """A slow forcing may show only in the state itself, which follows it."""
    width = max(dt, np.ptp(times) / _MOST_BINS)
    frequencies, power = _periodogram(np.array([own.values * own.weight for own in errors]), times, width)
    swings = _periodogram(np.array([(own.axis - own.axis.mean()) * own.weight for own in errors]), times, width)[1]
    resolution = 2 * np.pi / np.ptp(times)
    allowed = (frequencies >= FEWEST_CYCLES * resolution) & (frequencies <= 2 * np.pi / SHORTEST_PERIOD / width)
    if not allowed.any():
        return []
    found = [float(frequencies[np.argmax(swings * allowed)])]
    for _ in range(_PEAKS):
        peak = int(np.argmax(power * allowed))
        if allowed[peak] and power[peak] > chance + len(errors) - 1:
            found.append(float(frequencies[peak]))
        allowed &= np.abs(frequencies - frequencies[peak]) > 3 * resolution
    return found


def periodic_signal(
    errors: Sequence[Errors], times: np.ndarray, dt: float, natural: Sequence[float] = (), period: float | None = None
) -> Periodic | None:
    """The likeliest, if the record is long enough. `natural` periods are tried first; `period` is the only one."""
    middle, length = times.mean(), max(np.ptp(times), dt)
    resolution, search = 2 * np.pi / length, float(np.log(max(length / dt / 2, 1)))

    def fitted(frequency: float, harmonics: int | None = None, given: bool = False) -> Periodic:
        most = harmonics or int(np.clip(np.pi / frequency / dt - 1e-6, 1, _MOST_HARMONICS))
        waves = _waves((times - middle) * frequency, most)
        gains = np.array([own.gains(waves)[1::2] for own in errors])
        worth = _worth(gains, _A_HARMONIC * np.arange(1, most + 1)) - _PERIODIC - (1.0 if given else search)
        best = harmonics or int(np.argmax(worth)) + 1
        return Periodic(frequency, middle, best, given, float(gains[:, best - 1].sum()), float(worth[best - 1]))

    def refined(found: Periodic) -> Periodic:
        for reach in resolution / found.harmonics * np.array([0.2, 0.04]):
            below, above = (fitted(found.frequency + own, found.harmonics).gain for own in (-reach, reach))
            bend = max(2 * found.gain - below - above, abs(above - below) / 4, 1e-9)
            found = max(
                found,
                fitted(found.frequency + reach * (above - below) / (2 * bend), found.harmonics),
                key=lambda own: own.gain,
            )
        return found

    if period is not None:
        tried = [fitted(2 * np.pi / period, given=True)]
    else:
        peaks = [fitted(own) for own in _candidates(errors, times, dt, search)]
        peaks = [refined(own) if own.odds > -search / 2 else own for own in peaks]
        tried = sorted(peaks, key=lambda own: own.odds)[-1:]
        for top in [own for own in tried if own.odds > 0]:  # it may be an overtone
            lower = [
                fitted(top.frequency / part) for part in (2, 3) if top.frequency / part >= FEWEST_CYCLES * resolution
            ]
            tried += [refined(own) for own in lower if own.odds > max(top.odds, fitted(top.frequency).odds) + _OVERTONE]
        tried = sorted(tried, key=lambda own: own.odds)[-1:]
        for own in (own for own in natural if SHORTEST_PERIOD * dt <= own <= length / 2):
            known = fitted(2 * np.pi / own, given=True)
            if (
                not tried
                or abs(known.frequency - tried[0].frequency) > resolution
                or known.gain > tried[0].gain - _SAME_PERIOD
            ):
                tried.append(known)
    if not tried:
        return None
    best = max(tried, key=lambda own: own.odds)
    waves = best.terms(times, times)
    pulls = np.array([own.values * own.weight @ waves[:, :2] / np.linalg.norm(own.weight) for own in errors])
    strongest = errors[int(np.argmax(np.sum(pulls**2, axis=1)))]
    terms = np.hstack([waves * strongest.weight[:, None], strongest.basis])
    cosine, sine = np.linalg.lstsq(terms.T @ terms, strongest.values @ terms, rcond=1e-10)[0][:2]
    left = strongest.less(waves)
    beside = [
        left.gains(_waves((times - middle) * (best.frequency + own * resolution), 1))[1]
        for own in _NEIGHBOURS
        if best.frequency + own * resolution > resolution
    ]
    background = max(1.0, float(np.mean(beside)) - 0.3)
    odds = (
        best.odds - best.gain * (1 - 1 / background)
        if background * (search + _PERIODIC + _A_HARMONIC) > best.gain
        else best.odds / background
    )
    return best._replace(
        anchor=middle - np.arctan2(cosine, sine) / best.frequency, gain=best.gain / background, odds=odds
    )


def _powers(axis: np.ndarray, degree: int) -> np.ndarray:
    return np.vander(axis.clip(-_FARTHEST, _FARTHEST), degree + 1, increasing=True)


class Slow(NamedTuple):
    span: np.ndarray  # (2,)
    waves: int  # 0 for a break
    degree: int  # of the change, as a polynomial in the coordinate
    breaks: np.ndarray  # (2, BREAKS): where a break may be, and how sharply each place is told from the next
    gain: float
    odds: float

    def terms(self, times: np.ndarray, axis: np.ndarray) -> np.ndarray:
        share = (times - self.span[0]) / np.ptp(self.span)
        if self.waves:
            profiles = np.column_stack([share - 0.5, np.cos(np.pi * np.outer(share, np.arange(2, self.waves + 1)))])
        else:
            profiles = np.sign(times - self.breaks[0, BREAKS // 2])[:, None]
        return (profiles[:, :, None] * _powers(axis, self.degree)[:, None]).reshape(len(times), -1)


def _break_gains(errors: Errors, order: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """(degrees, cuts): of a break after each of these many rows."""
    terms = (_powers(errors.axis, _DEGREES[-1]) * errors.weight[:, None])[order]
    others, size = np.column_stack([errors.values[order], terms, errors.basis[order]]), terms.shape[1]
    sums = np.stack(
        [np.cumsum(np.add.reduceat(own[:, None] * others, np.append(0, cuts)), axis=0)[:-1] for own in terms.T], axis=1
    )
    pulls, whole, explained = np.split(sums, [1, 1 + size], axis=2)
    gram = whole - explained @ explained.swapaxes(1, 2) + (1e-6 * whole + 1e-12 * whole.max() + 1e-300) * np.eye(size)
    return np.cumsum(np.linalg.solve(np.linalg.cholesky(gram), pulls)[..., 0] ** 2, axis=1).T[_DEGREES] / 2


def _relaxations(errors: Errors, times: np.ndarray) -> float:
    """About how many relaxation times the record lasts, up to 64."""
    order = np.argsort(times, kind="stable")
    means = np.array([part.mean() for part in np.array_split(errors.axis[order], min(64, len(order)))])
    return float(32 * np.mean(np.diff(means) ** 2) / max(np.var(means), 1e-300))


def slow_signal(errors: Sequence[Errors], times: np.ndarray, dt: float) -> Slow:
    """The likeliest: a ramp, a few cosines or a break, in the drift's level and perhaps its shape."""
    order, count = np.argsort(times, kind="stable"), len(times)
    cuts = np.unique(np.linspace(_BREAK_MARGIN * count, (1 - _BREAK_MARGIN) * count, _BREAK_PLACES).astype(int).clip(1))
    gains = np.array([_break_gains(own, order, cuts) for own in errors])
    worth = _worth(gains, _A_TERM * (1 + _DEGREES[:, None]))
    chances = np.exp(worth - worth.max()).sum(axis=0)
    places = (times[order[cuts]] + times[order[cuts - 1]]) / 2
    places = places[np.searchsorted(np.cumsum(chances) / chances.sum(), (np.arange(BREAKS) + 0.5) / BREAKS)]
    widths = np.maximum(np.gradient(places) / 2, max(dt, np.ptp(times) / _BREAK_PLACES) / 2)
    blank = Slow(np.array([times.min(), times.max() + dt]), 0, 0, np.stack([places, widths]), 0.0, 0.0)
    each = zip(
        _DEGREES, gains.sum(axis=0).max(axis=1), np.logaddexp.reduce(worth, axis=1) - np.log(len(cuts)), strict=True
    )
    tried = [blank._replace(degree=degree, gain=gain, odds=odds) for degree, gain, odds in each]
    for degree, most in zip(_DEGREES, (len(_WAVES), 3, 2), strict=True):
        counts = [own for own in _WAVES[:most] if own == 1 or own * 60 < count]
        widest, sizes = blank._replace(waves=counts[-1], degree=degree), np.array(counts) * (1 + degree)
        gains = np.array([own.gains(widest.terms(times, own.axis))[sizes - 1] for own in errors])
        each = zip(counts, gains.sum(axis=0), _worth(gains, _A_TERM * sizes), strict=True)
        tried += [widest._replace(waves=waves, gain=gain, odds=odds) for waves, gain, odds in each]
    best = max(tried, key=lambda own: own.odds)
    wandering = np.interp(min(_relaxations(own, times) for own in errors), _WANDERING, (_UNIT_ROOT, 0))
    return best._replace(gain=float(best.gain), odds=float(best.odds - _SLOW - wandering))
