"""The effects that a user asked for, and the refusal of those that the data cannot show."""

import numpy as np

from jaxsde._data.series import Series, increment_rows
from jaxsde._likelihood.screens.screen import MIN_PAIRS, Findings, RequestedEffects, has_serial_dependence
from jaxsde._likelihood.screens.signals import SHORTEST_PERIOD
from jaxsde._model.effects.choice import AUTO, as_effects, explicit_effects, with_requirements
from jaxsde._model.effects.component import component_of
from jaxsde._model.effects.composition import declared_parameters, form_of, given_values, structure_of
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.form import MAX_SUBSTEPS, SHORTEST_FORCE, Form
from jaxsde._model.effects.measurement_noise import uses_error_bars, with_only_error_bars
from jaxsde._model.effects.regimes import allowed_counts
from jaxsde._model.model import Model
from jaxsde._support.errors import InputError
from jaxsde.priors import Adaptive


def asked_effects(series: Series, model: Model) -> tuple[Effect, ...]:
    """Return the effects that the model names, with those that they require, and any that the error bars bring."""
    effects = with_requirements(model.effects)
    may_bring_errors = allowed_counts(explicit_effects(effects)) is not None  # regimes do, if the state is constant
    if series.errors is not None and (AUTO in effects or uses_error_bars(effects) or may_bring_errors):
        effects = as_effects(with_only_error_bars(effects))
    return explicit_effects(effects)


def requested_effects(series: Series, model: Model, asked: tuple[Effect, ...]) -> RequestedEffects:
    """Return what the screens need to know of the model.

    Raises:
        InputError: If an effect does not suit the series, or the model cannot take the drivers that it would need.
    """
    values = {}
    for effect in asked:
        unknown = {name: np.full(p.shape, np.nan) for name, p in declared_parameters(effect, series.dim).items()}
        values[effect.name] = unknown | given_values(effect, series.dim)
        component_of(effect).require_suitable(series, asked)
    form = form_of(asked, values, series.dim)
    takes_time = isinstance(model.prior, Adaptive)
    if not takes_time and (series.inputs is not None or takes_the_time(form)):
        raise InputError(
            "Inputs, forcing and changing_drift enter through the adaptive prior, which explicit models and fit_map "
            "lack. Use fit with the default model."
        )
    return RequestedEffects(form, uses_error_bars(asked), AUTO in model.effects, takes_time, allowed_counts(asked))


def takes_the_time(form: Form) -> bool:
    """Return whether the drift of a form depends on the time."""
    return form.changing or form.frequency is not None


def longest_substep_for(form: Form, dt: float) -> float:
    """Return the longest substep over which the filter can follow a hidden force, if its time is given.

    Raises:
        InputError: If that would take too many substeps.
    """
    if form.force is None or np.isnan(form.force.rate).any():
        return dt
    longest = min(dt, 1 / float(np.max(form.force.rate)) / SHORTEST_FORCE)
    if longest < dt / MAX_SUBSTEPS:
        raise InputError(
            f"The memory's time is far shorter than the step of {dt:.3g}, so it is white noise. Leave it out."
        )
    return longest


def require_triples(series: Series, form: Form) -> None:
    """Refuse a form of second order if the paths are too short to show an acceleration."""
    num_triples = int(np.sum(np.diff(increment_rows(series)) == 1)) if form.order == 2 else MIN_PAIRS
    if num_triples < MIN_PAIRS:
        raise InputError(
            "The paths are too short for inertia: an acceleration takes three readings in a row, and the data have "
            f"{num_triples} such triples where {MIN_PAIRS} are needed. Give longer paths, or leave inertia out."
        )


def _require_cycles(findings: Findings, form: Form) -> None:
    """Refuse a period that the record cannot show."""
    if form.frequency is None:
        return
    if findings.screening.periodic is None:
        raise InputError("The record is too short to show the period of a forcing. Give it, as Forcing(period=...).")
    scales = findings.screening.scales
    period = 2 * np.pi / form.frequency
    if not np.isnan(period) and not 0.8 * SHORTEST_PERIOD * scales.dt < period <= scales.span * (1 + 1e-9):
        raise InputError(
            f"The forcing's period of {period:g} must last over two steps of {scales.dt:.3g}, and at most the "
            f"record's {scales.span:.3g}. Give it in the series' unit of time; for a slower change, use changing_drift."
        )


def _require_signal(series: Series, form: Form) -> None:
    """Refuse errors of measurement beside which nothing is left of the state."""
    if not has_serial_dependence(series):
        raise InputError(
            "The measurement noise swamps the signal: no reading says anything of the next, so there is no path to "
            "follow. Sample more often, or average repeated readings."
        )
    stated_variance = np.nan_to_num(form.error_variance)
    if series.errors is not None:
        stated_variance = stated_variance + np.median(series.errors, axis=0) ** 2
    for name, error_sd, sd in zip(
        series.names, np.sqrt(stated_variance), np.nanstd(series.values, axis=0), strict=True
    ):
        if error_sd > sd:
            raise InputError(
                f"The measurement noise swamps the signal: its sd is given as {error_sd:.3g}, and the readings of "
                f"{name!r} themselves only have {sd:.3g}. Check its units, and that it is no variance; "
                "or leave it to be learned."
            )


def require_visible(findings: Findings, requested: RequestedEffects, asked: tuple[Effect, ...]) -> None:
    """Raise an `InputError` if the data cannot show an effect that was asked for."""
    for effect in asked:
        if takes_the_time(structure_of((effect,), findings.without_events.dim)) and not findings.has_duration:
            raise InputError(
                f"The paths are too short for {effect.name}: each starts at time 0, and none lasts long enough to show "
                "it. Give their real times, or leave it out."
            )
    _require_cycles(findings, requested.form)
    if requested.has_error:
        _require_signal(findings.without_events, requested.form)
