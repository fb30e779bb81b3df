"""Evaluate the drift and the noise at stated times and inputs and in a stated regime, averaging over the rest.

The *drivers* are the arguments of the drift besides the state. In order, they are the measured inputs, the time if the
drift changes, and the phase if there is a periodic forcing.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsde._functions.field import Field, blocks, known_drift
from jaxsde._functions.noise_field import LearnedNoise, covariance_root
from jaxsde._functions.products import Products, average_over_drivers
from jaxsde._results.estimate import Estimate, form_by_path
from jaxsde._support import validate
from jaxsde._support.errors import InputError

# A driver that is not stated is averaged over this many equally likely values.
_NUM_STRATA = 32


def checked_inputs(estimate: Estimate, inputs: Any, allowed_counts: tuple[int, ...], rows_name: str) -> np.ndarray:
    """Check a user's values of the fit's p measured inputs, and return them as (rows, p).

    Args:
        estimate: What the fit holds.
        inputs: An array, or a data frame whose columns are picked by name if it has them all.
        allowed_counts: The numbers of rows that are accepted, besides 1. The message quotes the first.
        rows_name: What the rows stand for, for the message, such as "points".

    Raises:
        InputError: If the fit has no inputs, or the values have the wrong shape.
    """
    names = estimate.series.input_names
    if not names:
        raise InputError("This fit has no inputs. Leave inputs out, or fit again with inputs=.")
    if hasattr(inputs, "columns") and set(names) <= set(map(str, inputs.columns)):
        inputs = inputs.rename(columns=str)[list(names)]
    values = validate.points(inputs, len(names), "inputs")
    if len(values) not in (1, *allowed_counts):
        raise InputError(
            f"inputs has {len(values):,} rows. Give one for all, or one for each of the {allowed_counts[0]:,} "
            f"{rows_name}."
        )
    return values


def require_regimes(estimate: Estimate) -> None:
    """Raise an `InputError` unless the fit has regimes."""
    if estimate.form.regimes is None:
        raise InputError('This fit has no regimes. To ask for some, fit again with effects=["regimes", "auto"].')


def checked_regime(estimate: Estimate, regime: Any) -> int | None:
    """Check a user's number of a regime, and return the regime's place in the form. None stays None."""
    if regime is None:
        return None
    require_regimes(estimate)
    order = estimate.regimes.order
    if validate.whole("regime", regime, 0) >= len(order):
        raise InputError(f"regime must be from 0 to {len(order) - 1}, in the order of fit.regimes(), not {regime!r}.")
    return int(order[int(regime)])


def _stratified_drivers(estimate: Estimate) -> np.ndarray:
    """Return a Latin hypercube sample of the record's drivers, (strata, drivers).

    Each driver takes the mean of each of its equally likely strata once. The drivers are paired by the ranks of some
    random rows of the record, which keeps their dependence.
    """
    drivers = estimate.domain.drivers.copy()
    if estimate.drive and estimate.drive.periodic:
        drivers[:, -1] %= 2 * np.pi
    strata = np.array_split(np.sort(drivers, axis=0), min(_NUM_STRATA, len(drivers)))
    stratum_means = np.array([stratum.mean(axis=0) for stratum in strata])
    random_rows = np.random.default_rng(0).permutation(len(drivers))[: len(stratum_means)]
    ranks = drivers[random_rows].argsort(axis=0).argsort(axis=0)
    return np.take_along_axis(stratum_means, ranks, axis=0)


def _mean_features(field: Field, states: np.ndarray, drivers: np.ndarray) -> np.ndarray:
    """Return the values of a field's basis, (k, size), at states (k, s) and on average over cases of the drivers.

    `drivers` is (1 or k, cases, drivers). Each basis function is a function of the state times a function of the
    drivers, so only the second factor has to be averaged.
    """
    assert isinstance(field.basis, Products)
    state_columns, driver_columns = field.basis.pairs
    driver_basis = field.basis.driver
    _, num_cases, num_drivers = drivers.shape
    block_means = []
    for block in blocks(drivers, 8 * num_cases * driver_basis.size):
        features = driver_basis(block.reshape(-1, num_drivers)).reshape(len(block), num_cases, -1)
        block_means.append(features.mean(axis=1))
    mean_driver_features = np.concatenate(block_means)
    return field.basis.state(states)[:, state_columns] * mean_driver_features[:, driver_columns]


@dataclass(frozen=True, eq=False)
class Circumstances:
    """A fit, together with the times and the inputs at which it is to be evaluated.

    There is one time and one row of inputs for each of `count` circumstances, or one that serves for them all. `drift`
    and `diffusion` take states (k, s), and the index of each state's circumstance, (k,).

    Attributes:
        estimate: What the fit holds.
        times: (1,) or (count,), the times since the first row. None averages over the record.
        inputs: (1, p) or (count, p), the values of the measured inputs. None averages over the record.
        regime: The regime, by its place in the form. None is midway between any regimes.
    """

    estimate: Estimate
    times: np.ndarray | None
    inputs: np.ndarray | None
    regime: int | None = None

    @classmethod
    def of(cls, estimate: Estimate, time: Any, inputs: Any, count: int, regime: Any = None) -> "Circumstances":
        """Check a user's `time`, `inputs` and `regime` for `count` points, and return them as circumstances."""
        times = None
        if time is not None:
            times = validate.finite("time", time).ravel()
            holds_dates = np.asarray(time).dtype.kind in "mM"
            if len(times) not in (1, count) or holds_dates:
                raise InputError(
                    f"time must be a number, or one for each of the {count:,} points. It counts from the first row."
                )
        input_values = None if inputs is None else checked_inputs(estimate, inputs, (count,), "points")
        return cls(estimate, times, input_values, checked_regime(estimate, regime))

    def _drivers(self, indices: np.ndarray) -> np.ndarray:
        """Return the drivers in these k circumstances, as (k, cases, drivers), or with k = 1 if they are all the same.

        There is one case if every driver is stated. Otherwise the cases run over the strata of the missing drivers.
        """
        drive = self.estimate.drive
        assert drive is not None
        num_inputs = drive.inputs
        times = np.zeros(1) if self.times is None else self.times
        inputs = np.zeros((1, num_inputs)) if self.inputs is None else self.inputs
        if len(times) == 1 and len(inputs) == 1:
            indices = indices[:1]
        drivers = drive(times[indices % len(times)], inputs[indices % len(inputs)])[:, None]
        is_stated = np.repeat([self.inputs is not None, self.times is not None], [num_inputs, drive.size - num_inputs])
        if is_stated.all():
            return drivers
        return np.where(is_stated, drivers, _stratified_drivers(self.estimate))

    def autonomous_estimate(self) -> Estimate:
        """Return the fit as an equation of the state alone, with no drivers, on average over these circumstances."""
        estimate = self.estimate
        if estimate.driven is None or estimate.filter_setup is None:
            return estimate
        num_times = 1 if self.times is None else len(self.times)
        num_input_rows = 1 if self.inputs is None else len(self.inputs)
        drivers = np.vstack(list(self._drivers(np.arange(max(num_times, num_input_rows, 1)))))

        drift = estimate.drift
        if self.times is not None or self.inputs is not None:
            drift = average_over_drivers(estimate.driven.drift, drivers)
        noise = estimate.noise
        if self.inputs is not None:  # of the drivers, only the inputs act on the noise
            noise = LearnedNoise(average_over_drivers(estimate.driven.noise, drivers), estimate.domain.clip_bounds)
        filter_setup = replace(estimate.filter_setup, drive=None, drivers=None)
        return replace(estimate, drift=drift, noise=noise, driven=None, filter_setup=filter_setup)

    def _fixes_a_driver(self) -> bool:
        """Return whether the stated times or inputs fix any of the drivers that the fit has."""
        drive = self.estimate.drive
        if drive is None:
            return False
        depends_on_time = drive.size != drive.inputs
        return self.inputs is not None or (self.times is not None and depends_on_time)

    def _in_regime(self, states: np.ndarray, *, mean: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the states less the regime's offset, what it adds to the drift, and its factor on σσᵀ.

        The last two are shaped to go with the posterior means at the states, or else with the draws.
        """
        estimate = self.estimate
        if self.regime is None or estimate.form.regimes is None:
            return states, np.zeros(()), np.ones(())
        by_draw = form_by_path(estimate, np.arange(estimate.drift.num_draws)).regimes
        assert by_draw is not None
        chains_and_draws = estimate.drift.coefficients.shape[:2]
        push = by_draw.drift[self.regime].T.reshape(*chains_and_draws, 1, -1)
        factor = by_draw.noise[self.regime].reshape(*chains_and_draws, 1, 1, 1)
        if mean:
            push, factor = push.mean(axis=(0, 1)), factor.mean(axis=(0, 1))
        return states - estimate.form.regimes.offset[self.regime], push, factor

    def drift(self, states: np.ndarray, indices: np.ndarray, *, mean: bool) -> np.ndarray:
        """Evaluate the drift at `states`: its posterior mean, (k, d), or else its draws, (chain, draw, k, d)."""
        states, push, _ = self._in_regime(states, mean=mean)
        return self._drift_between_regimes(states, indices, mean=mean) + push

    def _drift_between_regimes(self, states: np.ndarray, indices: np.ndarray, *, mean: bool) -> np.ndarray:
        """Evaluate the drift as `drift` does, but without what a regime adds to it."""
        estimate = self.estimate
        if estimate.driven is None or not self._fixes_a_driver():
            return estimate.drift.mean(states) if mean else estimate.drift.draws(states)
        field = estimate.driven.drift
        features = _mean_features(field, states, self._drivers(indices))
        values = features @ field.mean_coefficients.T if mean else field.combined(features)
        return values + known_drift(field.known, states, estimate.series.dim)

    def diffusion(self, states: np.ndarray, indices: np.ndarray, *, mean: bool) -> np.ndarray:
        """Evaluate σσᵀ at `states`: its posterior mean, (k, d, d), or else its draws, (chain, draw, k, d, d)."""
        estimate = self.estimate
        states, _, factor = self._in_regime(states, mean=mean)
        covariance = factor * self._diffusion_at_mean_volatility(states, indices, mean=mean)
        if self.times is None or estimate.form.volatility is None:
            return covariance
        times = self.times[indices % len(self.times)]
        volatility, log_sd = estimate.history.volatility_at(times, estimate.series.dt)
        if not mean:
            # Each draw gets a log-normal volatility with the right mean.
            standard_normal = np.random.default_rng(0).normal(size=(*covariance.shape[:2], 1))
            volatility = volatility * np.exp(log_sd * standard_normal - log_sd**2 / 2)
        return covariance * volatility[..., None, None]

    def _diffusion_at_mean_volatility(self, states: np.ndarray, indices: np.ndarray, *, mean: bool) -> np.ndarray:
        """Evaluate σσᵀ as `diffusion` does, but without the factor by which a changing noise varies in time."""
        estimate = self.estimate
        if self.inputs is None or estimate.driven is None:
            return estimate.noise.mean(states) if mean else estimate.noise.draws(states)
        # The cases differ only in the time, on which the noise's parameters do not depend, so the first will do.
        drivers = np.clip(self._drivers(indices)[:, :1], *estimate.domain.driver_bounds)
        features = _mean_features(estimate.driven.noise, np.clip(states, *estimate.domain.clip_bounds), drivers)
        sigma = covariance_root(estimate.driven.noise.combined(features))
        covariance = sigma @ sigma.swapaxes(-1, -2)
        return covariance.mean(axis=(0, 1)) if mean else covariance
