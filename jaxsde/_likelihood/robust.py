"""A regression of one coordinate's steps that a few wild ones cannot bend, and two quick tests of its errors.

It is on flexible functions of the state and the inputs, and on the last few steps, which stand in for whatever effects
hide the state.
"""

import numpy as np

from jaxsde._functions.lowrank import inverse_root
from jaxsde._likelihood.hidden.screen import Column
from jaxsde._likelihood.signals import Errors

_SLOPE_PARTS = 12
_LAGS = 3
WILD = 4.5  # sds
_CAP = 12.0  # on a squared error, as it enters the noise's dependence on the state
_RIDGE = 30.0  # on that dependence, in readings for each term
_MEMORIES = (3, 12, 60, 400)  # steps over which large ones may follow large ones


def _solve(terms: np.ndarray, values: np.ndarray, weights: np.ndarray, ridge: float = 0.0) -> np.ndarray:
    gram = terms.T @ (terms * weights[:, None])
    root = inverse_root(gram + np.diag(np.append(0, np.diag(gram)[1:]) * ridge / weights.sum()))
    return root @ ((values * weights) @ terms @ root)


class RobustRegression:
    """Of one coordinate's steps."""

    def __init__(self, column: Column) -> None:
        self.column, self.signals = column, column.terms[:, :0]
        typical = 1.5 * np.median(np.abs(column.change - np.median(column.change))) or 1.0
        # Wild steps would have the leverage to explain themselves.
        tame = np.where(
            np.abs(column.change) < 2 * WILD * max(typical, np.quantile(np.abs(column.change), 0.8)), column.change, 0
        )
        self.lags = np.stack(
            [np.where(column.place >= lag, np.roll(tame, lag), 0) for lag in range(1, _LAGS + 1)], axis=1
        )
        self.variance = typical**2 * column.length
        self.errors = column.change - np.median(column.change)

    @property
    def terms(self) -> np.ndarray:
        return np.hstack([self.column.terms, self.lags, self.signals])

    def fit(self, weights: np.ndarray) -> None:
        terms = self.terms
        self.errors = self.column.change - terms @ _solve(terms, self.column.change, weights / self.variance)

    def fit_variance(self, weights: np.ndarray, levels: np.ndarray) -> None:
        """Its dependence on the state, the inputs, the step and the error bars."""
        column = self.column
        bars = np.log(column.bars.sum(axis=0) / np.median(self.variance) + 1)
        terms = np.column_stack([column.terms / column.length[:, None], np.log(column.length), bars])
        terms[:, 1:] = np.clip(
            terms[:, 1:] - terms[:, 1:].mean(axis=0),
            *np.quantile(terms[:, 1:] - terms[:, 1:].mean(axis=0), [0.003, 0.997], axis=0),
        )
        logarithm = np.log(self.variance / column.length)
        for _ in range(3):
            ratios = np.minimum(self.errors**2 / levels / column.length * np.exp(-logarithm), _CAP)
            logarithm = terms @ _solve(
                terms, logarithm + np.maximum(ratios, 0.05) - 1, weights, _RIDGE / terms.shape[1]
            )
        self.variance = np.exp(logarithm) * column.length

    def undone(self, weights: np.ndarray) -> float:
        """The share of a displacement that a step undoes, at a typical state."""
        column, own = self.column, slice(self.column.restoring)
        fitted = column.terms[:, own] @ _solve(self.terms, column.change, weights / self.variance)[own]
        parts = np.array_split(np.argsort(column.position), _SLOPE_PARTS)
        change, place = (np.diff([values[part].mean() for part in parts]) for values in (fitted, column.position))
        return float(np.median(-change / np.maximum(place, 1e-300)))

    def skipping(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors and their variances, had the reading at each step's start been missing."""
        column, terms = self.column, np.roll(self.terms, 1, axis=0)
        weights, both = weights * np.roll(weights, 1) * (column.place > 0), column.change + np.roll(column.change, 1)
        variance = np.roll(self.variance, 1)
        errors = both - terms @ _solve(terms, both, weights / variance + 1e-12)
        factor = (
            np.average(errors**2 / variance, weights=weights)
            / np.average(self.errors**2 / self.variance, weights=weights)
            if weights.any()
            else 2.0
        )
        end = column.position + column.change
        linked = column.place > 0
        return np.where(linked, errors, end - np.median(end)), np.where(linked, factor * variance, np.var(end))

    def standardised(self, weights: np.ndarray) -> Errors:
        root = np.sqrt(weights / self.variance)
        terms = np.hstack([self.column.terms, self.lags]) * root[:, None]
        return Errors.of(self.column.change * root, terms, root * self.column.length, self.column.axis)


def mixture_gain(squares: np.ndarray, dim: int) -> float:
    """Of the best of a few mixtures of a wide normal with the errors' own."""
    best, core = 0.0, np.mean(np.minimum(squares, _CAP + 3 * dim)) / dim
    plain = -len(squares) * dim / 2 * (np.log(squares.mean() / dim) + 1)
    for share, ratio in (
        (0.15, 6),
        (0.03, 9),
        (0.03, 60),
        (0.003, 12),
        (0.003, 200),
        (0.0005, max(squares.max() / core / dim, 1e3)),
    ):
        narrow = core * (1 - 2 * share)
        densities = [
            np.log(chance) - (squares / own + dim * np.log(own)) / 2
            for chance, own in ((1 - share, narrow), (share, narrow * ratio))
        ]
        best = max(best, float(np.logaddexp(*densities).sum() - plain))
    return best


def runs_score(sizes: np.ndarray) -> float:
    """How surely the sizes of steps follow those before them."""
    sums, scores = np.append(0, np.cumsum(sizes)), []
    for memory in _MEMORIES:
        past = sums[:-1] - sums[np.maximum(np.arange(len(sizes)) - memory, 0)]
        scores.append(sizes @ past / np.sqrt(max(np.mean(sizes**2) * (past @ past), 1e-300)))
    return max(scores)
