"""Screens on the sizes of a regression's standardised errors: whether the large ones cluster, and are too many."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtr

from jaxsde._model.effects.screening import LargeSteps

_MAX_SQUARE = 12.0  # a squared error in one dimension is clipped to this, so that none dominates

# The mixtures that are tried: the share of the errors that are wide, and how many times the others' variance they have.
_MIXTURES = ((0.15, 6), (0.03, 9), (0.03, 60), (0.003, 12), (0.003, 200))
_RAREST_SHARE, _MIN_RAREST_RATIO = 0.0005, 1e3  # one more is made wide enough for the largest error

_WINDOWS = (3, 12, 60, 400)  # steps over which large ones may follow large ones
_LEAST_LOG_SD = 0.3  # of the local variance, as a first guess
_TAIL_DF = 6.0  # of the t law by which a window is judged, so that a few events do not choose it

_LARGE = 3.5  # sds, from which a step is large
_UNDOING_SDS, _UNDOING_SHARE = 2.3, 0.3  # the next step undoes it by going back so many sds, and this share of the way
_RETURN_MISS = 0.3  # or by ending within this share of its length from where it began
_LEAST_RETURNING = 0.15  # of the large steps: a few may be jumps, which a steep drift does undo
_TYPICAL_SIZE = 5.0  # sds: a first guess at an event, if none is seen
_MAX_FIRST_SHARE = 0.1


def mixture_gain(squares: np.ndarray, dim: int) -> float:
    """Return the most log-likelihood that one of a few mixtures of a narrow and a wide normal gains over one normal.

    `squares` (n,) are the squared lengths of standardised errors in `dim` dimensions. The gain is at least 0.
    """
    core_variance = max(np.mean(np.minimum(squares, _MAX_SQUARE + 3 * dim)) / dim, 1e-300)
    normal_log_likelihood = -len(squares) * dim / 2 * (np.log(max(squares.mean() / dim, 1e-300)) + 1)

    def log_joint(probability: float, variance: float) -> np.ndarray:
        """Return the log density, but for a constant, of each error together with its being from one component."""
        return np.log(probability) - (squares / variance + dim * np.log(variance)) / 2

    rarest = (_RAREST_SHARE, max(squares.max() / core_variance / dim, _MIN_RAREST_RATIO))
    best_gain = 0.0
    for wide_share, variance_ratio in (*_MIXTURES, rarest):
        narrow_variance = core_variance * (1 - 2 * wide_share)
        narrow = log_joint(1 - wide_share, narrow_variance)
        wide = log_joint(wide_share, narrow_variance * variance_ratio)
        best_gain = max(best_gain, float(np.logaddexp(narrow, wide).sum() - normal_log_likelihood))
    return best_gain


def clustering_z_score(sizes: np.ndarray) -> float:
    """Return the largest z-score, over a few windows, for a correlation of each step's size with the sizes before it.

    `sizes` (n,) must have mean 0.
    """
    running_sums = np.append(0, np.cumsum(sizes))
    z_scores = []
    for window in _WINDOWS:
        past = running_sums[:-1] - running_sums[np.maximum(np.arange(len(sizes)) - window, 0)]
        z_scores.append(sizes @ past / np.sqrt(max(np.mean(sizes**2) * (past @ past), 1e-300)))
    return max(z_scores)


class LocalVariance(NamedTuple):
    """The variance of n errors near each of them.

    Attributes:
        factors: (n,), the variance, as the errors on either side show it.
        log_sd: About the sd of its logarithm.
        window: The number of steps on either side that show it best.
    """

    factors: np.ndarray
    log_sd: float
    window: int


def local_variance(squares: np.ndarray, dim: int, path: np.ndarray) -> LocalVariance:
    """Return the local variance of errors with these squared lengths (n,). No window reaches into another `path`."""
    index = np.arange(len(squares))
    path_starts, path_ends = np.searchsorted(path, path), np.searchsorted(path, path, side="right")
    # Lengths are averaged, and not squares, so that one event does not raise the variance all around it.
    lengths = np.sqrt(squares / 2) * np.exp(gammaln(dim / 2) - gammaln((dim + 1) / 2))  # of mean 1 under the normal
    overall = max(float(np.median(lengths)), float(np.quantile(lengths, 0.9)) / 3, 1e-150)

    def over_window(window: int) -> LocalVariance:
        """Return the estimate from so many steps on either side."""
        first, last = np.maximum(index - window, path_starts), np.minimum(index + window + 1, path_ends)
        counts = last - first - 1
        sds = np.full(len(squares), 3 * overall)
        for _ in range(3):
            clipped = np.minimum(lengths, _LARGE * sds)
            sums = np.append(0, np.cumsum(clipped))
            sds = (np.maximum(sums[last] - sums[first] - clipped, 0) + 0.1 * overall) / (counts + 0.1)
        logs = 2 * np.log(sds)
        sampling_variance = 2.3 / dim / np.maximum(counts, 0.5)  # of such a logarithm
        variance = max(np.var(logs) - np.mean(sampling_variance), _LEAST_LOG_SD**2)
        shrunk = logs.mean() + (logs - logs.mean()) * variance / (variance + sampling_variance)
        return LocalVariance(np.exp(shrunk), float(np.sqrt(variance)), window)

    def log_likelihood(estimate: LocalVariance) -> float:
        """Return how well an estimate predicts each error from the others."""
        tails = (_TAIL_DF + dim) * np.log1p(squares / estimate.factors / _TAIL_DF)
        return float(-np.sum(dim * np.log(estimate.factors) + tails) / 2)

    return max(map(over_window, _WINDOWS), key=log_likelihood)


def _large_steps(gain: float, sizes: np.ndarray, num_steps: int) -> LargeSteps:
    """Return the findings on large steps of one kind, which have these sizes."""
    sizes = np.append(sizes, _TYPICAL_SIZE) if len(sizes) == 0 else sizes
    typical = np.sqrt(np.mean(np.minimum(sizes, 3 * np.median(sizes)) ** 2))
    return LargeSteps(gain, min(len(sizes) / num_steps, _MAX_FIRST_SHARE), float(typical))


def large_steps(errors: np.ndarray, changes: np.ndarray, place: np.ndarray) -> tuple[LargeSteps, LargeSteps]:
    """Return the large steps after which the readings stay moved, and those that the next step undoes.

    Args:
        errors: (n, d), the standardised errors.
        changes: (n, d), the steps themselves, with every coordinate in like units.
        place: (n,), how many steps come before each without a gap.
    """
    count, dim = errors.shape
    squares = np.sum(errors**2, axis=1)
    lengths = np.sqrt(squares)
    is_large = squares > _LARGE**2 + 3 * (dim - 1)
    has_next = np.roll(place, -1) > 0
    way_back = -np.sum(errors * np.roll(errors, -1, axis=0), axis=1) / np.maximum(lengths, 1e-300)
    needed = np.maximum(_UNDOING_SDS, _UNDOING_SHARE * lengths)
    # Far from the other readings, a steep drift would seem to explain the way back, which then leaves no such error.
    misses = np.linalg.norm(changes + np.roll(changes, -1, axis=0), axis=1)
    returns = is_large & has_next & (misses < _RETURN_MISS * np.linalg.norm(changes, axis=1))
    is_undone = is_large & has_next & (way_back > needed)
    if returns.sum() >= _LEAST_RETURNING * is_large.sum():
        is_undone |= returns
    by_chance = np.sum((ndtr(-needed) + is_large.mean() / 4)[is_large])
    is_beyond_chance = is_undone.sum() > by_chance + 2 * np.sqrt(by_chance)
    in_pair = (is_undone | np.roll(is_undone, 1)) & is_beyond_chance

    gain = mixture_gain(squares, dim)
    lasting_gain = mixture_gain(squares[~in_pair], dim) if not in_pair.all() else 0.0
    undone_gain = gain - lasting_gain
    # A large step at either end of a path could be of either kind.
    at_end = is_large & ~in_pair & ~(has_next & (place > 0))
    if at_end.any() and not at_end.all() and at_end.sum() >= is_large.sum() / 2:
        undone_gain = gain
    sizes = lengths / np.sqrt(dim)
    lasting = _large_steps(lasting_gain, sizes[is_large & ~in_pair], count)
    return lasting, _large_steps(undone_gain, sizes[is_undone | at_end], count)
