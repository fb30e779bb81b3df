"""A quick likelihood for the correlations between one coordinate's steps.

The steps are regressed on flexible functions of the readings, and the errors get the covariance that a form would give
a free particle. That covariance is banded, or under a fractional noise its inverse nearly is. So the likelihood takes a
millisecond and compiles nothing. All is in the units of a `Column`.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs

from jaxsde._functions.lowrank import inverse_root
from jaxsde._likelihood.screens.columns import Column
from jaxsde._likelihood.screens.fractional_steps import fractional_autocovariance, whitened_by_past
from jaxsde._model.effects.fractional import HIGHEST_HURST, LOWEST_HURST

_CELLS = 16  # to a step, in the integrals over it
_DECAYS = (0.0, 0.5, 0.8, 0.95)  # per step, of the memories that the first test looks for
_NUM_LAGS = 40  # over which it looks
_FIRST_RETAINED = 0.8  # a first guess at the share of a velocity that outlasts a step
_LEAST_RETAINED = 0.3  # a velocity that is forgotten sooner cannot be told from an exposure
_LASTING_LAGS = range(2, 11)


class Particle(NamedTuple):
    """The parameters of a free particle. NaN marks one that is to be learned, and 0 a variance that is absent."""

    noise_variance: float
    error_variance: float
    exposure: float
    force_time: float
    force_variance: float
    hurst: float = 0.5


_IS_LOGARITHMIC = np.array([True, True, False, True, True, False])  # in the search


class ParticleFit(NamedTuple):
    """The best particle for a column.

    Attributes:
        particle: Its parameters.
        log_density: (n,), that of each step. It is NaN where a step is only conditioned on.
        lasting_correlation: The sum of the autocorrelations that are left at lags 2 to 10.
        retained: The share of a displacement, or at second order of a velocity, that outlasts a step.
    """

    particle: Particle
    log_density: np.ndarray
    lasting_correlation: float
    retained: float = np.nan


def _earlier(values: np.ndarray, lag: int = 1) -> np.ndarray:
    """Return the values of so many steps before."""
    return np.roll(values, lag, axis=0)


def _residuals(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return what a least-squares regression on the terms leaves of the values."""
    root = inverse_root(terms.T @ terms)
    return values - terms @ (root @ (root.T @ (terms.T @ values)))


def max_squared_z_and_inflation(column: Column) -> tuple[float, float]:
    """Return the largest squared z-score for a correlation of the steps, and its inflation by a changing noise."""
    weights = column.length[:, None] ** -0.5
    terms = column.terms * weights
    errors = _residuals(column.change[:, None] * weights, terms)[:, 0]
    lagged = np.stack(
        [np.where(column.place >= lag, _earlier(errors, lag), 0) for lag in range(1, _NUM_LAGS + 1)], axis=1
    )
    pasts = _residuals(lagged @ np.power.outer(_DECAYS, np.arange(_NUM_LAGS)).T, terms)
    variances = np.maximum(errors**2 @ pasts**2, 1e-300)
    inflation = variances[0] / max(np.mean(errors**2) * np.sum(pasts[:, 0] ** 2), 1e-300)
    return float(np.max((errors @ pasts) ** 2 / variances)), max(1.0, float(inflation))


def _impulse_correlation(weights: np.ndarray, exposure: float, friction: float | None) -> np.ndarray:
    """Return the autocorrelation, at each lag in cells, of the impulse response of a combination of readings."""
    times = (np.arange(_CELLS * len(weights)) + 0.5) / _CELLS - np.arange(len(weights))[:, None]

    def integral(time: np.ndarray) -> np.ndarray:
        """Return the integral of the position, so long after the impulse."""
        time = np.maximum(time, 0)
        return time if friction is None else (time + np.expm1(-friction * time) / friction) / friction

    exposure = max(exposure, 1e-3)
    response = weights @ (integral(times) - integral(times - exposure)) / exposure
    return np.correlate(response, response, "full") / _CELLS


class _Density(NamedTuple):
    """The log density of each step, the common factor on the variances, and the regression's errors."""

    of_steps: np.ndarray
    factor: float
    errors: np.ndarray


class _Regression:
    """The regression, for one way of differencing the readings."""

    def __init__(self, column: Column, response: np.ndarray, terms: np.ndarray, retained: float | None) -> None:
        """Take `retained` as the share of the velocity that outlasts a step, or None at first order."""
        order = 1 if retained is None else 2
        self.friction = None if retained is None else -np.log(retained)
        self.weights = np.array([1.0, -1.0] if retained is None else [1.0, -1 - retained, retained])  # on the readings
        self.is_used = column.place >= order - 1
        self.place = column.place[self.is_used] - (order - 1)
        self.table = np.asfortranarray(np.column_stack([terms, response])[self.is_used])
        at_start, at_end = column.bar_variances
        self.bar_variances = np.stack([at_end, at_start, _earlier(at_start)])[: order + 1, self.is_used]
        lags = range(order + 3)
        self.is_linked = [self.place >= lag for lag in lags]
        # How the moves that a force and the noise make grow with the durations of two steps that are `lag` apart.
        length = self.length = column.length[self.is_used]
        self.force_factors = [(length * _earlier(length, lag)) ** order for lag in lags]
        self.noise_factors = [(length * _earlier(length, lag)) ** (order - 0.5) for lag in lags]

    def _bands(self, particle: Particle) -> list[np.ndarray]:
        """Return, for each lag, every error's covariance with the one so many before it."""
        num_weights = len(self.weights)
        correlation = _impulse_correlation(self.weights, particle.exposure, self.friction)
        lags = (np.arange(len(correlation)) - len(correlation) // 2) / _CELLS
        bands = []
        for lag in range(num_weights + 2 if particle.force_variance else num_weights):
            of_force = correlation @ np.exp(-np.abs(lags + lag) / particle.force_time) / _CELLS
            band = particle.noise_variance * correlation[lags == lag].sum() * self.noise_factors[lag]
            band += particle.force_variance * of_force * self.force_factors[lag]
            for j in range(lag, num_weights):
                band += self.weights[j] * self.weights[j - lag] * (particle.error_variance + self.bar_variances[j])
            bands.append(band * self.is_linked[lag])
        return bands

    def _whitened_under_long_memory(self, particle: Particle, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what `_whitened` does, as if each step were a usual one, scaled to the spread over its own length."""
        autocovariance = particle.noise_variance * fractional_autocovariance(particle.hurst, particle.exposure)
        of_noise = autocovariance[0]
        autocovariance[:2] += (particle.error_variance + self.bar_variances.mean()) * np.array([2, -1])
        autocovariance += particle.force_variance * np.exp(-np.arange(len(autocovariance)) / particle.force_time)
        spread = np.sqrt(1 + of_noise * (self.length ** (2 * particle.hurst) - 1) / autocovariance[0])
        whitened, sds = whitened_by_past(table / spread[:, None], self.place, autocovariance)
        return whitened, sds * spread

    def _whitened(self, particle: Particle, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a table with its rows whitened, and each row's sd given those before it."""
        if particle.hurst != 0.5:
            return self._whitened_under_long_memory(particle, table)
        bands = self._bands(particle)
        if particle.force_variance:  # once its decay from the row before is taken out, the force's share is banded too
            decay = np.exp(-1 / particle.force_time) * self.is_linked[1]
            table = np.array(table, order="F")
            table[1:] -= decay[1:, None] * table[:-1]
            differenced = []
            for lag in range(len(bands) - 1):
                band = bands[lag] - decay * (_earlier(bands[lag - 1]) if lag else bands[1])
                band += _earlier(decay, lag) * (decay * _earlier(bands[lag]) - bands[lag + 1])
                differenced.append(band * self.is_linked[lag])
            bands = differenced
        root = cholesky_banded([_earlier(band, -lag) for lag, band in enumerate(bands)], lower=True, check_finite=False)
        return dtbtrs(root, table, uplo="L")[0], root[0]

    def coefficients(self, particle: Particle) -> np.ndarray:
        """Return the regression's coefficients, by generalised least squares."""
        whitened, _ = self._whitened(particle, self.table)
        return np.linalg.lstsq(whitened[:, :-1], whitened[:, -1], rcond=1e-6)[0]

    def lasting_correlation(self, particle: Particle) -> float:
        """Return the sum of the whitened errors' autocorrelations at lags 2 to 10."""
        whitened, _ = self._whitened(particle, self.table)
        errors = _residuals(whitened[:, -1], whitened[:, :-1])
        products = sum(errors * _earlier(errors, lag) @ (self.place >= lag) for lag in _LASTING_LAGS)
        return products / max(errors @ errors, 1e-300)

    def density(self, particle: Particle, is_profiled: bool, errors: np.ndarray | None = None) -> _Density:
        """Return the density, at the best common factor on the variances if `is_profiled`.

        Given `errors`, the regression stays as it was.
        """
        try:
            whitened, sds = self._whitened(particle, self.table if errors is None else errors[:, None])
        except np.linalg.LinAlgError:  # very uneven steps can make the bands indefinite; the search then turns back
            return _Density(np.full(len(self.place), -1e3), 1.0, self.table[:, -1])
        if errors is None:
            products = whitened.T @ whitened
            root = inverse_root(products[:-1, :-1])
            combination = np.append(-root @ (products[-1, :-1] @ root), 1)
            whitened, errors = whitened @ combination, self.table @ combination
        squares = whitened.ravel() ** 2
        factor = max(float(squares.mean()), 1e-300) if is_profiled else 1.0
        return _Density(-0.5 * (squares / factor + np.log(factor)) - np.log(sds), factor, errors)


def _maximised(regression: _Regression, fixed: Particle, starts: Iterable[Particle], longest: float) -> ParticleFit:
    """Search for the parameters that are NaN in `fixed`, from the best of some starts."""
    from scipy.optimize import minimize  # slow to import, and most series do not get this far

    is_profiled = not (regression.bar_variances.any() or fixed.error_variance > 0 or fixed.force_variance > 0)
    values = np.array(fixed._replace(noise_variance=1.0 if is_profiled else np.nan))
    is_free = np.isnan(values)
    force_times = np.log(0.5), np.log(longest)
    bounds = np.array([(-20, 5), (-9, 9), (0, 1), force_times, (-12, 15), (LOWEST_HURST, HIGHEST_HURST)])[is_free]

    def particle_at(point: np.ndarray) -> Particle:
        """Return the particle at a point of the search."""
        values[is_free] = np.where(_IS_LOGARITHMIC[is_free], np.exp(point), point)
        return Particle(*values)

    def loss(density: _Density) -> float:
        """Return minus the log-likelihood, scaled to suit the optimiser's tolerance."""
        return -density.of_steps.sum() / np.sqrt(len(regression.place))

    def loss_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss and its gradient. The regression is at its best, so the gradient need not redo it."""
        here = regression.density(particle_at(point), is_profiled)
        nudges = np.where(point < bounds[:, 1], 1e-6, -1e-6)
        nearby = [
            loss(regression.density(particle_at(point + nudge), is_profiled, here.errors)) for nudge in np.diag(nudges)
        ]
        return loss(here), (np.array(nearby) - loss(here)) / nudges

    points = {tuple(np.where(_IS_LOGARITHMIC, np.log(start), start)[is_free].clip(*bounds.T)) for start in starts}
    point = np.array(
        min(sorted(points), key=lambda point: loss(regression.density(particle_at(np.array(point)), is_profiled)))
    )
    if is_free.any():
        options = {"maxiter": 25, "ftol": 1e-6}
        point = minimize(loss_and_gradient, point, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    particle = particle_at(point)
    of_steps, factor, _ = regression.density(particle, is_profiled)
    log_density = np.full(len(regression.is_used), np.nan)
    log_density[regression.is_used] = of_steps
    scaled = Particle(*(np.array(particle) * [factor, factor, 1, 1, factor, 1]))
    return ParticleFit(scaled, log_density, regression.lasting_correlation(particle))


def fit_particle(column: Column, fixed: Particle, order: int) -> ParticleFit:
    """Return the best particle of an order, given those of its parameters that are not NaN in `fixed`.

    Raises:
        LinAlgError: If no particle has a covariance that is positive definite.
    """
    longest = max(2.0, float(len(column.place)))
    forces = list(itertools.product((1.0, 4.0, 16.0), (0.2, 3.0)))  # times, and variances times those
    starts = [Particle(1.0, error, 0.5, time, size / time) for error in (0.1, 1.0, 10.0) for time, size in forces]
    if order == 1:
        # A trap whose centre wanders is a slow force, as large as the positions are spread.
        variance = max(float(np.var(column.position)), 1e-6)
        starts += [Particle(1.0, 0.1, 0.5, 4 * variance, rate**2 * variance) for rate in (0.05, 0.2)]
        if np.isnan(fixed.hurst):
            starts = [start._replace(hurst=hurst) for start in starts for hurst in (0.3, 0.7)]
        regression = _Regression(column, column.change, column.terms, None)
        best = _maximised(regression, fixed, starts, longest)
        of_state = slice(column.num_state_terms)
        drift = column.terms[:, of_state] @ regression.coefficients(best.particle)[of_state] / column.terms[:, 0]
        return best._replace(retained=1 + float(np.polyfit(column.position, drift, 1)[0]))

    fixed = fixed._replace(hurst=0.5)  # at second order, a fractional noise is left to the filter
    coasting = _earlier(column.change / column.length) * column.length
    terms = np.column_stack([column.terms, coasting])
    first = _Regression(column, column.change, terms, _FIRST_RETAINED)
    retained = float(first.coefficients(_maximised(first, fixed, starts, longest).particle)[-1])
    if retained > _LEAST_RETAINED:
        regression = _Regression(column, column.change, terms, min(retained, 0.99))
    else:
        regression = _Regression(column, column.change - _LEAST_RETAINED * coasting, column.terms, _LEAST_RETAINED)
    return _maximised(regression, fixed, starts, longest)._replace(retained=retained)
