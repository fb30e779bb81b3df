"""The drift and the noise at given times and inputs, and on average over those that are not given."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsde._functions.field import Field, blocks, known_drift
from jaxsde._functions.noise_field import LearnedNoise, covariance_root
from jaxsde._functions.products import Products, of_state
from jaxsde._model.effects.changing_noise import ChangingNoise
from jaxsde._results.estimate import Estimate
from jaxsde._support import validate
from jaxsde._support.errors import InputError

_STRATA = 32  # over which a driver that is not given is averaged


def checked_inputs(estimate: Estimate, inputs: Any, counts: tuple[int, ...], each: str) -> np.ndarray:
    """(1 or one of `counts`, p)."""
    names = estimate.series.input_names
    if not names:
        raise InputError("This fit has no inputs. Leave inputs out, or fit again with inputs=.")
    if hasattr(inputs, "columns") and set(names) <= set(map(str, inputs.columns)):
        inputs = inputs.rename(columns=str)[list(names)]
    values = validate.points(inputs, len(names), "inputs")
    if len(values) not in (1, *counts):
        raise InputError(
            f"inputs has {len(values):,} rows. Give one for all, or one for each of the {counts[0]:,} {each}."
        )
    return values


def _strata(estimate: Estimate) -> np.ndarray:
    """(`_STRATA`, drivers), in which each driver has the means of equal shares of the record."""
    drivers = estimate.domain.drivers.copy()
    if estimate.drive and estimate.drive.periodic:
        drivers[:, -1] %= 2 * np.pi
    means = np.array(
        [part.mean(axis=0) for part in np.array_split(np.sort(drivers, axis=0), min(_STRATA, len(drivers)))]
    )
    some = drivers[np.random.default_rng(0).permutation(len(drivers))[: len(means)]]
    return np.take_along_axis(means, some.argsort(axis=0).argsort(axis=0), axis=0)


@dataclass(frozen=True, eq=False)
class Circumstances:
    """Each method takes states (k, s) and the numbers (k,) of their circumstances."""

    estimate: Estimate
    times: np.ndarray | None  # (1,) or (count,)
    inputs: np.ndarray | None  # (1 or count, p)

    @classmethod
    def of(cls, estimate: Estimate, time: Any, inputs: Any, count: int) -> "Circumstances":
        times = None if time is None else validate.finite("time", time).ravel()
        if times is not None and (len(times) not in (1, count) or np.asarray(time).dtype.kind in "mM"):
            raise InputError(
                f"time must be a number, or one for each of the {count:,} points. It counts from the first row."
            )
        return cls(estimate, times, None if inputs is None else checked_inputs(estimate, inputs, (count,), "points"))

    def _drivers(self, which: np.ndarray) -> np.ndarray:
        """(1 or k, cases, drivers)."""
        drive = self.estimate.drive
        assert drive is not None
        count = drive.inputs
        if all(own is None or len(own) == 1 for own in (self.times, self.inputs)):
            which = which[:1]
        times = np.zeros(1) if self.times is None else self.times
        inputs = np.zeros((1, count)) if self.inputs is None else self.inputs
        given = np.repeat([self.inputs is not None, self.times is not None], [count, drive.size - count])
        drivers = drive(times[which % len(times)], inputs[which % len(inputs)])[:, None]
        return drivers if given.all() else np.where(given, drivers, _strata(self.estimate))

    def frozen(self) -> Estimate:
        """The fit as an equation of the state alone, on average over these circumstances."""
        estimate, hidden = self.estimate, self.estimate.hidden
        if estimate.driven is None or hidden is None:
            return estimate
        count = max(len(own) for own in (self.times, self.inputs, [0]) if own is not None)
        drivers, noise = np.vstack(list(self._drivers(np.arange(count)))), estimate.noise
        drift = (
            estimate.drift if self.times is None and self.inputs is None else of_state(estimate.driven.drift, drivers)
        )
        if self.inputs is not None:
            noise = LearnedNoise(of_state(estimate.driven.noise, drivers), estimate.domain.inside)
        return replace(
            estimate, drift=drift, noise=noise, driven=None, hidden=replace(hidden, drive=None, drivers=None)
        )

    def _features(self, field: Field, states: np.ndarray, drivers: np.ndarray) -> np.ndarray:
        assert isinstance(field.basis, Products)
        (own, other), dictionary = field.basis.pairs, field.basis.driver
        parts = blocks(drivers, 8 * drivers.shape[1] * dictionary.size)
        means = np.concatenate(
            [dictionary(part.reshape(-1, part.shape[2])).reshape(*part.shape[:2], -1).mean(axis=1) for part in parts]
        )
        return field.basis.state(states)[:, own] * means[:, other]

    def drift(self, states: np.ndarray, which: np.ndarray, *, mean: bool) -> np.ndarray:
        """(k, d), or the draws."""
        estimate, drive = self.estimate, self.estimate.drive
        if (
            drive is None
            or estimate.driven is None
            or self.inputs is None
            and (self.times is None or drive.size == drive.inputs)
        ):
            return estimate.drift.mean(states) if mean else estimate.drift.draws(states)
        field = estimate.driven.drift
        features = self._features(field, states, self._drivers(which))
        values = features @ field.mean_coefficients.T if mean else field.combined(features)
        return values + known_drift(field.known, states, estimate.series.dim)

    def diffusion(self, states: np.ndarray, which: np.ndarray, *, mean: bool) -> np.ndarray:
        """(k, d, d), or the draws."""
        estimate = self.estimate
        if self.inputs is None or estimate.driven is None:
            values = estimate.noise.mean(states) if mean else estimate.noise.draws(states)
        else:
            drivers = np.clip(self._drivers(which)[:, :1], *estimate.domain.driver_bounds)
            features = self._features(estimate.driven.noise, np.clip(states, *estimate.domain.inside), drivers)
            root = covariance_root(estimate.driven.noise.combined(features))
            values = root @ root.swapaxes(-1, -2)
            values = values.mean(axis=(0, 1)) if mean else values
        if self.times is None or ChangingNoise() not in estimate.effects:
            return values
        level, doubt = estimate.history.levels_at(self.times[which % len(self.times)], estimate.series.dt)
        if not mean:
            level = level * np.exp(doubt * np.random.default_rng(0).normal(size=(*values.shape[:2], 1)) - doubt**2 / 2)
        return values * level[..., None, None]
