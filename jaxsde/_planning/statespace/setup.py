"""What a fit keeps of its filter and of the choice of its effects."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series
from jaxsde._functions.domain import Domain
from jaxsde._functions.drive import Drive
from jaxsde._model.effects.choice import Effects
from jaxsde._model.effects.composition import structure_of
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.form import Form
from jaxsde._model.effects.measurement_noise import uses_error_bars


class Selection(NamedTuple):
    """What "auto" made of a series.

    Attributes:
        gains: The log-likelihood that each effect which it kept adds.
        rivals: Other sets of effects that do nearly as well, in words.
        inertia_odds: The log odds for a form of second order where they favour it, and otherwise 0.
        failed: The names of the effects that were dropped because the arithmetic failed under them.
    """

    gains: dict[str, float]
    rivals: tuple[str, ...]
    inertia_odds: float
    failed: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class FilterSetup:
    """This holds what it takes to run a fit's filter again. The drift takes s coordinates: d, or 2d under inertia.

    Attributes:
        effects: The effects that the filter models.
        longest_substep: The length of the filter's longest substep.
        states: (k, s), the estimated hidden states of the record, or of some of it.
        scale: (s,), the typical size of each of those coordinates.
        settled: Whether the rounds that found the pilot converged.
        variances_follow_noise: Whether the effects' variances go in proportion with σ².
        drive: The map from a time and the inputs to the p *drivers*, the drift's arguments other than the state. None
            if there are none.
        drivers: (k, p), the drivers beside `states`, or None.
        unsupported: The names of the dependences on time that were asked for, and that "auto" would not have kept.
    """

    effects: tuple[Effect, ...]
    longest_substep: float
    states: np.ndarray
    scale: np.ndarray
    settled: bool
    variances_follow_noise: bool
    drive: Drive | None = None
    drivers: np.ndarray | None = None
    unsupported: tuple[str, ...] = ()


def domain_of(series: Series, filter_setup: FilterSetup | None) -> Domain:
    """Return the region that the states cover: that of the readings, or under a filter that of the hidden states."""
    if filter_setup is None:
        return Domain.of(series)
    form = structure_of(filter_setup.effects, series.dim)
    domain = Domain.of(series, filter_setup.states, outliers=has_stray_readings(form))
    return domain.with_drivers(filter_setup.drive, filter_setup.drivers)


def has_stray_readings(form: Form) -> bool:
    """Return whether some readings may lie far from any state, so that their range is not that of the states."""
    return form.outliers is not None or form.error_mixture is not None or form.regimes is not None


def read_under(series: Series, effects: Effects) -> Series:
    """Return the series without its error bars, unless the effects use them."""
    return series if series.errors is None or uses_error_bars(effects) else replace(series, errors=None)
