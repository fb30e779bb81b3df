"""A quick likelihood for each set of effects, to find which are worth a filter, and where to start it.

Each coordinate's increments are regressed on a flexible function of the readings, and the errors get the covariance
that the effects would give a free particle. That is a whole model of the readings, with a banded covariance, so its
likelihood takes a millisecond and compiles nothing.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs

from jaxsde._data.series import Series, increment_rows, increments, survey
from jaxsde._functions.frame import Frame, Monomials, evenly_spaced_runs
from jaxsde._functions.lowrank import inverse_root

_MOST_STEPS = 24_000  # enough to see any effect that is large enough to matter
_CELLS = 16  # to a step, in the integrals over it
_BUMPS = 8  # along each coordinate, beside the monomials
_FARTHEST = 1.5  # beyond the middle 90% of the states, in its width
_ROWS_A_TERM = 25  # with fewer, the regression would make correlations of its own
_DECAYS = (0.0, 0.5, 0.8, 0.95)  # of the memories, per step, that the first test looks for
_RETAINED = 0.8  # a first guess at the share of the velocity that outlasts a step
_LEAST_RETAINED = 0.3  # a velocity that is forgotten sooner cannot be told from blur


class Column(NamedTuple):
    """One coordinate's increments, in units of their typical size and of the median step."""

    change: np.ndarray
    length: np.ndarray
    place: np.ndarray  # how many increments come before it without a gap
    terms: np.ndarray  # (n, q), functions of the reading at its start
    position: np.ndarray  # that reading, about the middle of the data
    bars: np.ndarray  # (2, n), the known error variances at its start and its end
    unit: float
    rows: np.ndarray  # of the series, at which each starts
    axis: np.ndarray  # its reading there, in sds
    restoring: int  # how many of the terms, from the first, are functions of the state alone


class Guess(NamedTuple):
    """One coordinate's parameters, in its column's units."""

    noise: float
    reading_variance: float
    exposure: float
    memory_time: float
    memory_variance: float


class Fitted(NamedTuple):
    guess: Guess
    log_density: np.ndarray  # (n,), of each increment; NaN where it is only conditioned on
    lasting: float  # the sum of the errors' autocorrelations at lags 2 to 10
    retained: float = np.nan  # the share of a displacement, or under inertia of a velocity, that outlasts a step


def _bumps(axis: np.ndarray, count: int) -> np.ndarray:
    low, high = np.quantile(axis, [0.02, 0.98])
    hubs = np.linspace(low, high, count)
    return np.exp(-0.5 * ((axis[:, None] - hubs) / max(hubs[1] - hubs[0], 1e-3)) ** 2)


def _input_terms(inputs: np.ndarray, axis: np.ndarray) -> list[np.ndarray]:
    inputs = (inputs - inputs.mean(axis=0)) / np.maximum(inputs.std(axis=0), 1e-300)
    return [inputs, inputs * axis[:, None], *(_bumps(own, _BUMPS // 2) for own in inputs.T)]


def _tamed(states: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Less far out. A wild reading would have the leverage to explain the step back from it."""
    low, high = np.quantile(states, [0.05, 0.95], axis=0)
    margin = np.where((periods > 0) | (low == high), np.inf, _FARTHEST * (high - low))
    return np.clip(states, low - margin, high + margin)


def columns(series: Series, most: int | None = None, block: int = 500) -> list[Column]:
    chosen = evenly_spaced_runs(series.num_increments, most or _MOST_STEPS // max(1, series.dim - 1), block)
    rows, at = increments(series, chosen), increment_rows(series, chosen)
    count, start = np.arange(len(at)), _tamed(rows.start, series.periods)
    frame = Frame.of(start if (start != rows.start).any() else survey(series).start, series.periods)
    place = count - np.maximum.accumulate(np.where(np.diff(at, prepend=-2) == 1, 0, count))
    monomials = Monomials.of(frame, start, 3 if series.dim <= 3 else 1)(start)
    axes, found = frame.embed(start), []
    for k in range(series.dim):
        terms = np.hstack([monomials, _bumps(axes[:, k], _BUMPS)])[:, : max(1 + axes.shape[1], len(at) // _ROWS_A_TERM)]
        own = terms.shape[1]
        if series.inputs is not None:
            terms = np.hstack([terms, *_input_terms(series.inputs[at], axes[:, k])])
        change, length = rows.velocity[:, k] * rows.dt, rows.dt / series.dt
        unit = float(np.sqrt(np.mean(change**2))) or 1.0
        bars = np.zeros((2, len(at))) if series.errors is None else (series.errors[[at, at + 1], k] / unit) ** 2
        position = axes[:, k] * frame.scale[k] / unit
        found.append(
            Column(change / unit, length, place, terms * length[:, None], position, bars, unit, at, axes[:, k], own)
        )
    return found


def levelled(column: Column, levels: np.ndarray) -> Column:
    """As it would be at a steady level of the noise."""
    root = np.sqrt(levels)
    return column._replace(change=column.change / root, terms=column.terms / root[:, None], bars=column.bars / levels)


def _earlier(values: np.ndarray, lag: int = 1) -> np.ndarray:
    return np.roll(values, lag, axis=0)


def _left(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    root = inverse_root(terms.T @ terms)
    return values - terms @ (root @ (root.T @ (terms.T @ values)))


def correlation_scores(column: Column) -> tuple[float, float]:
    """The largest squared score for a correlation of steps; and how much a changing noise inflates such evidence."""
    weight = column.length[:, None] ** -0.5
    errors = _left(column.change[:, None] * weight, column.terms * weight)[:, 0]
    lagged = np.stack([np.where(column.place >= lag, _earlier(errors, lag), 0) for lag in range(1, 41)], axis=1)
    pasts = _left(lagged @ np.power.outer(_DECAYS, np.arange(40)).T, column.terms * weight)
    spread = np.maximum(errors**2 @ pasts**2, 1e-300)
    inflation = spread[0] / max(np.mean(errors**2) * np.sum(pasts[:, 0] ** 2), 1e-300)
    return float(np.max((errors @ pasts) ** 2 / spread)), max(1.0, float(inflation))


def _impulse_correlation(weights: np.ndarray, exposure: float, friction: float | None) -> np.ndarray:
    """The autocorrelation, at each lag in cells, of the way that a combination of readings answers an impulse."""
    times = (np.arange(_CELLS * len(weights)) + 0.5) / _CELLS - np.arange(len(weights))[:, None]

    def integral(time: np.ndarray) -> np.ndarray:
        time = np.maximum(time, 0)
        return time if friction is None else (time + np.expm1(-friction * time) / friction) / friction

    exposure = max(exposure, 1e-3)
    answer = weights @ (integral(times) - integral(times - exposure)) / exposure
    return np.correlate(answer, answer, "full") / _CELLS


class _Density(NamedTuple):
    of_rows: np.ndarray
    factor: float
    errors: np.ndarray


class _Errors:
    """The regression's errors, for one way of differencing the readings."""

    def __init__(self, column: Column, response: np.ndarray, terms: np.ndarray, retained: float | None) -> None:
        """`retained` is the share of the velocity that outlasts a step, or None without inertia."""
        self.friction = None if retained is None else -np.log(retained)
        self.weights = np.array([1.0, -1.0] if retained is None else [1.0, -1 - retained, retained])
        self.rows = column.place >= len(self.weights) - 2
        self.place = column.place[self.rows] - (len(self.weights) - 2)
        self.table = np.asfortranarray(np.column_stack([terms, response])[self.rows])
        self.bars = np.stack([column.bars[1], column.bars[0], _earlier(column.bars[0])])[: len(self.weights), self.rows]
        self.size = column.length[self.rows] ** (0.5 if retained is None else 1.5)
        self.linked = [self.place >= lag for lag in range(len(self.weights) + 2)]
        length = column.length[self.rows] ** (1 if retained is None else 2)
        self.lengths = [length * _earlier(length, lag) for lag in range(len(self.weights) + 2)]
        self.sizes = [self.size * _earlier(self.size, lag) for lag in range(len(self.weights) + 2)]

    def _bands(self, guess: Guess) -> list[np.ndarray]:
        """For each lag, every error's covariance with that many before it."""
        order, correlation = len(self.weights), _impulse_correlation(self.weights, guess.exposure, self.friction)
        lags, bands = (np.arange(len(correlation)) - len(correlation) // 2) / _CELLS, []
        for lag in range(order + 2 if guess.memory_variance else order):
            force = correlation @ np.exp(-np.abs(lags + lag) / guess.memory_time) / _CELLS
            band = guess.noise * correlation[lags == lag].sum() * self.sizes[lag]
            band += guess.memory_variance * force * self.lengths[lag]
            for j in range(lag, order):
                band += self.weights[j] * self.weights[j - lag] * (guess.reading_variance + self.bars[j])
            bands.append(band * self.linked[lag])
        return bands

    def _whitened(self, guess: Guess, table: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The table, and each row's standard deviation given those before it."""
        bands, table = self._bands(guess), self.table if table is None else table
        if guess.memory_variance:  # less its decay from the row before, the memory's share is banded too
            decay = np.exp(-1 / guess.memory_time) * self.linked[1]
            table = np.array(table, order="F")
            table[1:] -= decay[1:, None] * table[:-1]
            bands = [
                (
                    bands[lag]
                    - decay * (_earlier(bands[lag - 1]) if lag else bands[1])
                    + _earlier(decay, lag) * (decay * _earlier(bands[lag]) - bands[lag + 1])
                )
                * self.linked[lag]
                for lag in range(len(bands) - 1)
            ]
        root = cholesky_banded([_earlier(band, -lag) for lag, band in enumerate(bands)], lower=True, check_finite=False)
        return dtbtrs(root, table, uplo="L")[0], root[0]

    def coefficients(self, guess: Guess) -> np.ndarray:
        white = self._whitened(guess)[0]
        return np.linalg.lstsq(white[:, :-1], white[:, -1], rcond=1e-6)[0]

    def lasting(self, guess: Guess) -> float:
        white = self._whitened(guess)[0]
        errors = _left(white[:, -1], white[:, :-1])
        return sum(errors * _earlier(errors, lag) @ (self.place >= lag) for lag in range(2, 11)) / (errors @ errors)

    def log_density(self, guess: Guess, profiled: bool, errors: np.ndarray | None = None) -> _Density:
        """If `profiled`, at the best common factor on the variances. Given `errors`, the regression stays as it was."""
        try:
            white, deviations = self._whitened(guess, None if errors is None else errors[:, None])
        except np.linalg.LinAlgError:
            return _Density(np.full(len(self.place), -1e3), 1.0, self.table[:, -1])
        if errors is None:
            products = white.T @ white
            root = inverse_root(products[:-1, :-1])
            combination = np.append(-root @ (products[-1, :-1] @ root), 1)
            white, errors = white @ combination, self.table @ combination
        squares = white.ravel() ** 2
        factor = max(float(squares.mean()), 1e-300) if profiled else 1.0
        return _Density(-0.5 * (squares / factor + np.log(factor)) - np.log(deviations), factor, errors)


def _best(errors: _Errors, fixed: Guess, starts: Iterable[Guess], longest: float) -> Fitted:
    """The parameters that are NaN in `fixed` are searched for."""
    from scipy.optimize import minimize  # slow to import, and most series do not get this far

    profiled = not (errors.bars.any() or fixed.reading_variance > 0 or fixed.memory_variance > 0)
    values = np.array(fixed)
    values[0] = 1.0 if profiled else np.nan
    free, logarithmic = np.isnan(values), np.array([True, True, False, True, True])
    bounds = np.array([(-20, 5), (-9, 9), (0, 1), (np.log(0.5), np.log(longest)), (-12, 15)])[free]

    def guess(searched: np.ndarray) -> Guess:
        values[free] = np.where(logarithmic[free], np.exp(searched), searched)
        return Guess(*values)

    def loss(density: _Density) -> float:
        return -density.of_rows.sum() / np.sqrt(len(errors.place))

    def with_slopes(searched: np.ndarray) -> tuple[float, np.ndarray]:
        """The regression is at its best, so the slopes need not redo it."""
        here, nudges = errors.log_density(guess(searched), profiled), np.where(searched < bounds[:, 1], 1e-6, -1e-6)
        nearby = [loss(errors.log_density(guess(searched + own), profiled, here.errors)) for own in np.diag(nudges)]
        return loss(here), (np.array(nearby) - loss(here)) / nudges

    points = [np.where(logarithmic, np.log(start), start)[free].clip(*bounds.T) for start in starts]
    point = min(points, key=lambda own: loss(errors.log_density(guess(own), profiled)))
    if free.any():
        point = minimize(
            with_slopes, point, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 25, "ftol": 1e-6}
        ).x
    found = guess(point)
    density, factor, _ = errors.log_density(found, profiled)
    whole = np.full(len(errors.rows), np.nan)
    whole[errors.rows] = density
    variances = ("noise", "reading_variance", "memory_variance")
    return Fitted(
        found._replace(**{name: factor * getattr(found, name) for name in variances}), whole, errors.lasting(found)
    )


def best_fit(column: Column, fixed: Guess, inertia: bool) -> Fitted:
    """`fixed` has NaN for what is to be learned, and 0 for the size of an effect that is absent."""
    longest = max(2.0, float(len(column.place)))
    starts = [
        Guess(1.0, error, 0.5, time, size / time)
        for error in ((0.1, 1.0, 10.0) if np.isnan(fixed.reading_variance) else (1.0,))
        for time, size in (itertools.product((1.0, 4.0, 16.0), (0.2, 3.0)) if fixed.memory_variance else [(1.0, 1.0)])
    ]
    if not inertia:
        # A trap whose centre wanders is a slow force, as large as the positions are spread.
        spread = float(np.var(column.position))
        wandering = [Guess(1.0, 0.1, 0.5, 4 * spread, rate**2 * spread) for rate in (0.05, 0.2)]
        starts += wandering * bool(fixed.memory_variance)
        errors = _Errors(column, column.change, column.terms, None)
        found = _best(errors, fixed, starts, longest)
        own = slice(column.restoring)
        fitted = column.terms[:, own] @ errors.coefficients(found.guess)[own] / column.terms[:, 0]
        return found._replace(retained=1 + float(np.polyfit(column.position, fitted, 1)[0]))
    coasting = _earlier(column.change / column.length) * column.length
    terms = np.column_stack([column.terms, coasting])
    first = _Errors(column, column.change, terms, _RETAINED)
    retained = float(first.coefficients(_best(first, fixed, starts, longest).guess)[-1])
    if retained > _LEAST_RETAINED:
        errors = _Errors(column, column.change, terms, min(retained, 0.99))
    else:
        errors = _Errors(column, column.change - _LEAST_RETAINED * coasting, column.terms, _LEAST_RETAINED)
    return _best(errors, fixed, starts, longest)._replace(retained=retained)
