"""Describe the effects of a fit, such as measurement noise or jumps, in the sentences that its summary prints."""

from collections.abc import Iterator

import numpy as np

from jaxsde._model.effects.component import component_of
from jaxsde._model.effects.composition import components_of, structure_of
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.measurement_noise import uses_error_bars, with_error_bars
from jaxsde._results.estimate import Estimate
from jaxsde._summaries.events import Event
from jaxsde._summaries.notation import format_interval, format_number

# Draws of the restoring rate at the start of the record and at its end, as `stability_trend` returns them.
RateTrend = tuple[np.ndarray, np.ndarray]

_MAX_LISTED_EVENTS = 5


def _significant_digits(relative_width: float) -> int:
    """Return how many digits show an interval of this relative width. A width of 0 is that of a fixed value."""
    if not relative_width:
        return 4
    return int(np.clip(2.3 - np.log10(relative_width), 3, 7))


def _format_draws(draws: np.ndarray, names: tuple[str, ...]) -> str:
    """Return the median and 90% interval of draws (chain, draw); or of draws (chain, draw, d), one for each name."""
    value_shape = draws.shape[2:] or (1,)
    draws = draws.reshape(-1, *value_shape)
    is_infinite = np.isinf(draws[0])  # as a bound that is not there is, in every draw
    lowers, medians, uppers = np.quantile(np.where(is_infinite, 0, draws), [0.05, 0.5, 0.95], axis=0)
    digits = _significant_digits(np.max((uppers - lowers) / np.maximum(np.abs(medians), 1e-300)))
    texts = [
        f"{format_number(median, digits)}{format_interval(lower, upper, digits)}"
        for lower, median, upper in zip(lowers, medians, uppers, strict=True)
    ]
    for k in np.flatnonzero(is_infinite):
        texts[k] = "∞" if draws[0, k] > 0 else "-∞"
    if len(texts) == 1:
        return texts[0]
    return ", ".join(f"{text} for {name}" for text, name in zip(texts, names, strict=True))


def _format_parameter(draws: np.ndarray, axis_names: tuple[str, ...], names: tuple[str, ...]) -> str:
    """Return the text of a parameter's draws (chain, draw, ...). Along an axis that is no coordinate, it is a list."""
    if draws.ndim == 2 or axis_names[0] == "coordinate":
        return _format_draws(draws, names)
    texts = [_format_parameter(entry, axis_names[1:], names) for entry in np.moveaxis(draws, 2, 0)]
    if draws[0, 0, 0].size > 1:
        texts = [f"({text})" for text in texts]
    return f"{', '.join(texts[:-1])} and {texts[-1]}"


def probability_of_falling(rate_trend: RateTrend) -> float:
    """Return the posterior probability that the restoring rate is lower at the end of the record than at its start."""
    at_start, at_end = rate_trend
    return float(np.mean(at_end < at_start))


def _caveats(estimate: Estimate) -> Iterator[str]:
    """Yield what a reader must know in order not to misread the effects."""
    series = estimate.series
    if series.errors is not None and not uses_error_bars(estimate.effects):
        (needed_effect,) = with_error_bars(())
        yield f"the error bars were not used: add {needed_effect.name}"
    unsupported_effects = estimate.filter_setup.unsupported if estimate.filter_setup else ()
    for component in components_of(estimate.effects):
        yield from component.caveats(estimate, is_supported=component.name not in unsupported_effects)
    if estimate.drive is not None or estimate.form.volatility is not None:
        yield "the drift, the fixed points and the noise below are averages over the record"
    if estimate.variances_follow_noise:
        yield "the effects' variances go with the state, in proportion to σ²; each sd above is a root mean square"
    if estimate.form.frequency is not None:
        yield "where the drift is linear within each well, a force can hardly be told from a hum added to the readings"
    if estimate.selection is not None and estimate.selection.failed:
        yield f"left out of the choice, since the arithmetic failed: {', '.join(estimate.selection.failed)}"
    num_bridging_steps = estimate.num_steps - series.num_increments
    if num_bridging_steps > 0:
        yield f"{num_bridging_steps:,} further step(s) span a short gap, or lack a coordinate"


def _events_sentence(estimate: Estimate, events: list[Event]) -> str:
    """Return a sentence that counts some events of one kind, and lists the largest in units of the data's sd."""
    scale = estimate.frame.scale[: estimate.series.dim]
    by_size = sorted(events, key=lambda event: -np.linalg.norm(np.divide(event.size, scale)))
    largest = "; ".join(map(str, by_size[:_MAX_LISTED_EVENTS]))
    return f"{len(events):,} probable {events[0].kind}(s), the largest at {largest}"


def _rate_trend_sentence(rate_trend: RateTrend) -> str:
    """Return a sentence on how the restoring rate changes over the record."""
    at_start, at_end = (_format_draws(draws[None], ()) for draws in rate_trend)
    falling = probability_of_falling(rate_trend)
    return f"the restoring rate goes from {at_start} to {at_end}; the probability that it is falling is {falling:.2f}"


def _details(
    estimate: Estimate, effect: Effect, events: tuple[Event, ...], rate_trend: RateTrend | None
) -> Iterator[str]:
    """Yield any sentences on what one effect did in this record, beyond the values of its parameters."""
    component = component_of(effect)
    if effect_events := [event for event in events if event.kind == component.event_name]:
        yield _events_sentence(estimate, effect_events)
    yield from component.details(estimate.effect_values[effect.name], estimate)
    if rate_trend is not None and structure_of((effect,), estimate.series.dim).changing:
        yield _rate_trend_sentence(rate_trend)


def effect_sentences(estimate: Estimate, events: tuple[Event, ...], rate_trend: RateTrend | None) -> tuple[str, ...]:
    """Return the summary's lines on the effects: each effect with its parameters and details, and then any notes.

    Args:
        estimate: What the fit holds.
        events: The probable jumps and outliers.
        rate_trend: Under a changing drift, the trend of the restoring rate. Otherwise None.
    """
    series = estimate.series
    selection = estimate.selection
    lines = []
    for effect in estimate.effects:
        values = {
            name: _format_parameter(draws, component_of(effect).axis_names(name), series.names)
            for name, draws in estimate.effect_draws[effect.name].items()
        }
        gain = selection.gains.get(effect.name) if selection else None
        evidence = "" if gain is None else f" (chosen: it adds {gain:,.0f} to the log-likelihood)"
        lines.append(f"{effect.name}: {effect.sentence(values, series.time_unit)}{evidence}")
        lines += [f"{effect.name}: {detail}" for detail in _details(estimate, effect, events, rate_trend)]
    if selection is not None and not lines:
        lines.append("none added; inertia is advised by the checks" if selection.inertia_odds else "none is called for")
    distinct_caveats = dict.fromkeys(_caveats(estimate))  # two effects may give the same one
    lines += [f"note: {caveat}" for caveat in distinct_caveats]
    return tuple(lines)
