"""Describe the effects of a fit, such as measurement noise or jumps, in the sentences that its summary prints."""

from collections.abc import Iterator

import numpy as np

from jaxsde._model.effects.blur import Blur
from jaxsde._model.effects.changing_drift import ChangingDrift
from jaxsde._model.effects.changing_noise import ChangingNoise
from jaxsde._model.effects.choice import find_effect
from jaxsde._model.effects.forcing import Forcing
from jaxsde._model.effects.measurement_noise import MeasurementNoise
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
    lowers, medians, uppers = np.quantile(draws.reshape(-1, *value_shape), [0.05, 0.5, 0.95], axis=0)
    digits = _significant_digits(np.max((uppers - lowers) / np.maximum(np.abs(medians), 1e-300)))
    texts = [
        f"{format_number(median, digits)}{format_interval(lower, upper, digits)}"
        for lower, median, upper in zip(lowers, medians, uppers, strict=True)
    ]
    if len(texts) == 1:
        return texts[0]
    return ", ".join(f"{text} for {name}" for text, name in zip(texts, names, strict=True))


def probability_of_falling(rate_trend: RateTrend) -> float:
    """Return the posterior probability that the restoring rate is lower at the end of the record than at its start."""
    at_start, at_end = rate_trend
    return float(np.mean(at_end < at_start))


def _noise_and_blur_are_confounded(estimate: Estimate) -> bool:
    """Return whether the fit learns measurement noise or blur, while the user has fixed the size of neither."""
    noise = find_effect(estimate.effects, MeasurementNoise)
    blur = find_effect(estimate.effects, Blur)
    # An effect equals one that is made with no arguments if its size is left to be learned.
    learns_noise = noise == MeasurementNoise()
    learns_blur = blur == Blur()
    return (learns_blur and (noise is None or learns_noise)) or (learns_noise and blur is None)


def _caveats(estimate: Estimate) -> Iterator[str]:
    """Yield what a reader must know in order not to misread the effects."""
    series = estimate.series
    if series.errors is not None:
        if find_effect(estimate.effects, MeasurementNoise):
            yield "the sd is the root mean square of the error bars"
        else:
            yield "the error bars were not used: add measurement_noise"
    if _noise_and_blur_are_confounded(estimate):
        yield (
            "measurement noise and blur offset each other, and the data show little more than what is left of the two; "
            "if you know the exposure, give it"
        )
    unsupported_effects = estimate.filter_setup.unsupported if estimate.filter_setup else ()
    for name in unsupported_effects:
        caveat = f"{name} was asked for, but the data show no more of it than chance would"
        if name == Forcing.name and Forcing() in estimate.effects:
            caveat += "; its period is only the best of many that were tried"
        yield caveat
    if estimate.drive is not None or ChangingNoise() in estimate.effects:
        yield "the drift, the fixed points and the noise below are averages over the record"
    if estimate.variances_follow_noise:
        yield "the effects' variances go with the state, in proportion to σ²; each sd above is a root mean square"
    if estimate.selection is not None and estimate.selection.rivals:
        yield f"the data can hardly tell this choice from: {'; '.join(estimate.selection.rivals)}"
    num_bridging_steps = estimate.num_steps - series.num_increments
    if num_bridging_steps > 0:
        yield f"{num_bridging_steps:,} further step(s) span a short gap, or lack a coordinate"


def _events_sentence(estimate: Estimate, events: list[Event]) -> str:
    """Return a sentence that counts some events of one kind, and lists the largest in units of the data's sd."""
    scale = estimate.frame.scale[: estimate.series.dim]
    by_size = sorted(events, key=lambda event: -np.linalg.norm(np.divide(event.size, scale)))
    largest = "; ".join(map(str, by_size[:_MAX_LISTED_EVENTS]))
    return f"{len(events):,} probable {events[0].kind}(s), the largest at {largest}"


def _volatility_sentence(estimate: Estimate) -> str:
    """Return a sentence on the range of a changing noise, and on its season if it has one."""
    assert estimate.event_model is not None
    low, high = np.quantile(estimate.history.volatility, [0.05, 0.95])
    sentence = f"the level is from {low:.2g} to {high:.2g} in 90% of the record"
    if frequency := estimate.event_model.season_frequency:
        sentence += f", with a season of {2 * np.pi / frequency:.4g} {estimate.series.time_unit}".rstrip()
    return sentence


def _rate_trend_sentence(rate_trend: RateTrend) -> str:
    """Return a sentence on how the restoring rate changes over the record."""
    at_start, at_end = (_format_draws(draws[None], ()) for draws in rate_trend)
    falling = probability_of_falling(rate_trend)
    return f"the restoring rate goes from {at_start} to {at_end}; the probability that it is falling is {falling:.2f}"


def _details(
    estimate: Estimate, effect_name: str, events: tuple[Event, ...], rate_trend: RateTrend | None
) -> Iterator[str]:
    """Yield any sentences on what one effect did in this record, beyond the values of its parameters."""
    if effect_events := [event for event in events if f"{event.kind}s" == effect_name]:
        yield _events_sentence(estimate, effect_events)
    if effect_name == ChangingNoise.name and estimate.event_model is not None:
        yield _volatility_sentence(estimate)
    if effect_name == ChangingDrift.name and rate_trend is not None:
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
        parameter_draws = estimate.effect_draws[effect.name]
        values = {name: _format_draws(draws, series.names) for name, draws in parameter_draws.items()}
        gain = selection.gains.get(effect.name) if selection else None
        evidence = "" if gain is None else f" (chosen: it adds {gain:,.0f} to the log-likelihood)"
        lines.append(f"{effect.name}: {effect.sentence(values, series.time_unit)}{evidence}")
        lines += [f"{effect.name}: {detail}" for detail in _details(estimate, effect.name, events, rate_trend)]
    if selection is not None and not lines:
        lines.append("none added; inertia is advised by the checks" if selection.inertia_odds else "none is called for")
    lines += [f"note: {caveat}" for caveat in _caveats(estimate)]
    return tuple(lines)
