"""Which *parts* of a form might explain the correlations between a record's steps, and about how large they are.

The parts are an error of measurement, an exposure, a hidden force, a fractional noise, and a second order. Each set of
them is ranked by the likelihood of a free particle, less the gain that each is required to make.
"""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxsde._likelihood.screens.columns import Column
from jaxsde._likelihood.screens.free_particle import Particle, ParticleFit, fit_particle, max_squared_z_and_inflation
from jaxsde._model.effects.component import required_gain_of
from jaxsde._model.effects.form import MAX_FRACTIONAL_DIM, Form, HiddenForce
from jaxsde._model.effects.fractional import fractional_noise
from jaxsde._model.effects.screening import Correlations
from jaxsde._support.threads import in_order

# The parts, by the form's names.
ERROR, EXPOSURE, FORCE, FRACTION, SECOND_ORDER = "error_variance", "exposure", "force", "fraction", "order"
Parts = frozenset[str]
NO_PARTS: Parts = frozenset()

LASTING = 0.25  # a sum of the correlations at lags 2 to 10, from which the long-run variance is off by half
WORTH_A_SEARCH = 4.0  # a squared z-score: below it, no part can make its required gain
# The log odds against each part, and its parameters for each coordinate. Those that an effect could fill are a little
# below the effect's own, since the filter has the last word.
_ODDS_AND_PARAMETERS = {
    ERROR: (2.6, 1),
    EXPOSURE: (2.6, 1),
    FORCE: (5.4, 2),
    FRACTION: (5.0, 1),
    SECOND_ORDER: (4.6, 1),
}
_CLOSE = 2.0  # in log odds: a rival so near cannot be told apart
_LEAST_NOISE = 0.01  # of what a force gives a step: scoring cannot lift a log variance that starts at nothing
_LEAST_RETAINED = 0.2  # of a displacement, over a step: the filter's first substep cannot follow a faster pull
_SLOW_FORCE = 16.0  # relaxation times, from which the state only trails a force


class LinearGuess(NamedTuple):
    """A first guess at a model, from the correlations.

    Attributes:
        correlations: The parts of the form.
        noise_variance: (d,), σ².
        retained: (d,), the share of a displacement, or at second order of a velocity, that outlasts a step.
        rivals: Other sets of parts that do nearly as well.
        second_order_odds: The log odds for a second order over the best without it if they favour it, or else 0.
    """

    correlations: Correlations
    noise_variance: np.ndarray
    retained: np.ndarray
    rivals: tuple[Correlations, ...] = ()
    second_order_odds: float = 0.0

    @property
    def rate_per_step(self) -> np.ndarray:
        """The rate (d,) at which a displacement is undone, as far as a first model should take it."""
        return -np.log(np.clip(self.retained, _LEAST_RETAINED, 1))


class CorrelationScreen:
    """The free particles for some columns, under any parts beside those of a given form.

    Attributes:
        max_squared_z: The largest squared z-score for any correlation of the steps.
        inflation: The factor by which a changing noise inflates the evidence for one.
        options: The parts that may be added.
        has_given_parts: Whether the given form has any already.
    """

    def __init__(self, columns: list[Column], dt: float, given: Form, *, has_error: bool) -> None:
        """Take the form that was asked for, with NaN for what is to be learned, and whether it has an error."""
        self._columns, self._dt, self._given = columns, dt, given
        squared_zs, inflations = np.array([max_squared_z_and_inflation(column) for column in columns]).T
        self.max_squared_z, self.inflation = float(squared_zs.max()), float(inflations.mean())
        is_present = {ERROR: has_error, EXPOSURE: given.exposure is not None, FORCE: given.force is not None}
        self.options = [part for part, is_given in is_present.items() if not is_given]
        self.has_given_parts = any(is_present.values()) or given.fraction is not None or given.order == 2
        if given.fraction is None and given.order == 1 and given.dim <= MAX_FRACTIONAL_DIM:
            self.options.append(FRACTION)
        self._fits = cache(self._fitted)

    def _order(self, parts: Parts) -> int:
        """Return the order of the form with these parts."""
        return 2 if SECOND_ORDER in parts else self._given.order

    def _squared_units(self, parts: Parts) -> tuple[np.ndarray, np.ndarray]:
        """Return the square of each column's unit of length, and of force."""
        of_length = np.array([column.unit for column in self._columns]) ** 2
        return of_length, of_length / self._dt ** (2 * self._order(parts))

    def _fitted(self, parts: Parts) -> list[ParticleFit]:
        """Return the best particle for each column. One that cannot be fitted has no likelihood."""
        given = self._given
        of_length, of_force = self._squared_units(parts)

        def fit_column(k: int) -> ParticleFit:
            """Fit one column."""
            error = np.nan if ERROR in parts else given.error_variance[k] / of_length[k]
            exposure = np.nan if EXPOSURE in parts else float(0 if given.exposure is None else given.exposure)
            force = (np.nan, np.nan) if FORCE in parts else (1.0, 0.0)
            if given.force is not None:
                force = 1 / given.force.rate[k] / self._dt, given.force.variance[k] / of_force[k]
            hurst = np.nan if FRACTION in parts else 0.5
            if given.fraction is not None:
                hurst = given.fraction.hurst[k]
            fixed = Particle(np.nan, error, exposure, *force, hurst)
            try:
                return fit_particle(self._columns[k], fixed, self._order(parts))
            except np.linalg.LinAlgError:
                guess = Particle(*np.where(np.isnan(fixed), [1.0, 0.1, 0.5, 4.0, 0.1, 0.5], fixed))
                return ParticleFit(guess, np.full(len(self._columns[k].place), -1e3), 0.0, 1.0)

        return list(in_order(fit_column, range(given.dim)))

    def _required_gain(self, part: str) -> float:
        """Return the log-likelihood that one part must add."""
        odds, num_parameters = _ODDS_AND_PARAMETERS[part]
        return required_gain_of(odds, num_parameters * (self._given.dim - 1), len(self._columns[0].place))

    def log_odds(self, parts: Parts, skip: int = 0, inflation: float | None = None) -> float:
        """Return the log odds of a set of parts up to a constant, given the first `skip` steps after each gap."""
        is_counted = self._columns[0].place >= skip
        log_likelihood = sum(np.nansum(fit.log_density[is_counted]) for fit in self._fits(parts))
        return log_likelihood / (inflation or self.inflation) - sum(map(self._required_gain, parts))

    def _renames_the_system(self, parts: Parts) -> bool:
        """Return whether an added force is so slow that it is the system itself, and the state its noisy reading."""
        relaxations = (-np.log(np.clip(fit.retained, 0.01, 1)) * fit.particle.force_time for fit in self._fits(parts))
        return FORCE in parts and any(count > _SLOW_FORCE for count in relaxations)

    def _passes_for_errors(self, parts: Parts) -> bool:
        """Return whether an added fractional noise only stands in for errors that are larger than they were given."""
        if FRACTION not in parts or ERROR in self.options:
            return False
        return self.log_odds(parts) < self.log_odds(parts - {FRACTION} | {ERROR})

    def _eligible(self, tried: list[Parts]) -> list[Parts]:
        """Rank some sets, best first. A force that renames the system is a last resort, for a lasting correlation."""
        ranked = sorted(
            (parts for parts in tried if not self._passes_for_errors(parts)), key=self.log_odds, reverse=True
        )
        plain = [parts for parts in ranked if not self._renames_the_system(parts)]
        leaves_correlation = any(abs(fit.lasting_correlation) > LASTING for fit in self._fits(plain[0]))
        return ranked if leaves_correlation else plain

    def ranked(self, options: Sequence[str], base: Parts = NO_PARTS) -> list[Parts]:
        """Return the sets that add up to two options to `base`, best first. Pairs count, as one can hide another."""

        def sets_of(size: int) -> list[Parts]:
            """Return the sets that add so many options. A force and a fractional noise are rivals, and not partners."""
            additions = map(frozenset, itertools.combinations(options, size))
            return [base | added for added in additions if not {FORCE, FRACTION} <= added]

        tried = [parts for size in range(3) for parts in sets_of(size)]
        best = self._eligible(tried)[0]
        if len(best - base) == 2:
            tried += [parts for parts in sets_of(3) if parts > best]
        return self._eligible(tried)

    def best_log_odds(self, inflation: float) -> float:
        """Return the log odds of the best set, under an inflation that may be another screen's."""
        best = self.ranked(self.options)[0] if self.max_squared_z > WORTH_A_SEARCH else NO_PARTS
        return self.log_odds(best, inflation=inflation)

    def guess(self, parts: Parts) -> LinearGuess:
        """Return the guess with these parts added, in the data's units."""
        fits = self._fits(parts)
        noise, error, exposure, force_time, force_variance, hurst = np.array([fit.particle for fit in fits]).T
        of_length, of_force = self._squared_units(parts)
        has_force = FORCE in parts or self._given.force is not None
        form = Form(
            error_variance=error * of_length,
            error_floor=np.zeros(len(error)),
            exposure=exposure.mean() if EXPOSURE in parts or self._given.exposure is not None else None,
            force=HiddenForce(1 / (force_time * self._dt), force_variance * of_force) if has_force else None,
            fraction=fractional_noise(hurst) if FRACTION in parts or self._given.fraction is not None else None,
        )
        gains = {
            part: self.log_odds(parts) - self.log_odds(parts - {part}) + self._required_gain(part) for part in parts
        }
        noise = np.maximum(noise, _LEAST_NOISE * np.minimum(force_variance, 1))
        return LinearGuess(
            Correlations(form, gains), noise * of_force * self._dt, np.array([fit.retained for fit in fits])
        )

    def best_guess(self, *, may_be_second_order: bool) -> LinearGuess:
        """Return the guess with the best set of parts, with its rivals; or if a second order is better, say so."""
        best, *others = self.ranked(self.options)
        close = [parts for parts in others if self.log_odds(parts) > self.log_odds(best) - _CLOSE and not parts > best]
        rivals = [self.guess(parts).correlations for parts in close]
        if self._given.order == 1 and may_be_second_order:
            second = self.ranked([part for part in self.options if part == ERROR], frozenset([SECOND_ORDER]))[0]
            odds = self.log_odds(second, skip=1) - self.log_odds(best, skip=1)
            # A force with no other noise is a velocity under another name. Against all else, a tie advises nothing.
            stands_in = FORCE in best and ERROR in self.options and ERROR not in best
            if odds > (0 if stands_in else 2 * _CLOSE):
                return self.guess(NO_PARTS if FORCE in best else best)._replace(second_order_odds=odds)
            if odds > -_CLOSE:
                rivals.append(Correlations(self._given, dict.fromkeys(second, 1.0)))
        return self.guess(best)._replace(rivals=tuple(rivals) if best else ())
