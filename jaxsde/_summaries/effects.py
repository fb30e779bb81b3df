"""The effects of a fit, in sentences."""

from collections.abc import Iterator

import numpy as np

from jaxsde._model.effects.blur import Blur
from jaxsde._model.effects.changing_drift import ChangingDrift
from jaxsde._model.effects.changing_noise import ChangingNoise
from jaxsde._model.effects.choice import find
from jaxsde._model.effects.forcing import Forcing
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._results.estimate import Estimate
from jaxsde._summaries.events import Event
from jaxsde._summaries.notation import figure, interval

_LISTED = 5


def _in_words(draws: np.ndarray, names: tuple[str, ...]) -> str:
    lower, middle, upper = np.quantile(draws.reshape(-1, *draws.shape[2:] or (1,)), [0.05, 0.5, 0.95], axis=0)
    # A period may be known to many digits, or given.
    width = np.max((upper - lower) / np.maximum(np.abs(middle), 1e-300))
    digits = int(np.clip(2.3 - np.log10(width), 3, 7)) if width else 4
    each = [
        f"{figure(value, digits)}{interval(low, high, digits)}"
        for low, value, high in zip(lower, middle, upper, strict=True)
    ]
    return each[0] if len(each) == 1 else ", ".join(f"{own} for {name}" for own, name in zip(each, names, strict=True))


def _caveats(estimate: Estimate) -> Iterator[str]:
    series, selection = estimate.series, estimate.selection
    noise, blur = find(estimate.effects, MeasurementNoise), find(estimate.effects, Blur)
    if series.errors is not None:
        yield (
            "the sd is the root mean square of the error bars"
            if noise
            else "the error bars were not used: add measurement_noise"
        )
    if blur == Blur() and noise in (None, MeasurementNoise()) or noise == MeasurementNoise() and blur is None:
        yield (
            "measurement noise and blur offset each other, and the data show little more than what is left of the two; "
            "if you know the exposure, give it"
        )
    for name in estimate.hidden.unsupported if estimate.hidden else ():
        searched = "; its period is only the best of many that were tried" * (
            name == Forcing.name and Forcing() in estimate.effects
        )
        yield f"{name} was asked for, but the data show no more of it than chance would{searched}"
    if estimate.drive is not None or ChangingNoise() in estimate.effects:
        yield "the drift, the fixed points and the noise below are averages over the record"
    if estimate.following:
        yield "the effects' variances go with the state, in proportion to σ²; each sd above is a root mean square"
    if selection is not None and selection.rivals:
        yield f"the data can hardly tell this choice from: {'; '.join(selection.rivals)}"
    if (bridged := estimate.num_steps - series.num_increments) > 0:
        yield f"{bridged:,} further step(s) span a short gap, or lack a coordinate"


def _details(
    estimate: Estimate, name: str, found: tuple[Event, ...], trend: tuple[np.ndarray, np.ndarray] | None
) -> Iterator[str]:
    series, unit = estimate.series, f" {estimate.series.time_unit}".rstrip()
    if own := [event for event in found if f"{event.kind}s" == name]:
        largest = sorted(
            own, key=lambda event: -np.linalg.norm(np.divide(event.size, estimate.frame.scale[: series.dim]))
        )
        yield f"{len(own):,} probable {own[0].kind}(s), the largest at {'; '.join(map(str, largest[:_LISTED]))}"
    if name == ChangingNoise.name and estimate.shocks is not None:
        low, high = np.quantile(estimate.history.level, [0.05, 0.95])
        season = estimate.shocks.season_frequency
        yield f"the level is from {low:.2g} to {high:.2g} in 90% of the record" + (
            f", with a season of {2 * np.pi / season:.4g}{unit}" if season else ""
        )
    if name == ChangingDrift.name and trend is not None:
        first, last = (_in_words(own[None], ()) for own in trend)
        falling = np.mean(trend[1] < trend[0])
        yield f"the restoring rate goes from {first} to {last}; the probability that it is falling is {falling:.2f}"


def effect_sentences(
    estimate: Estimate, found: tuple[Event, ...], trend: tuple[np.ndarray, np.ndarray] | None
) -> tuple[str, ...]:
    """`trend` is from `stability_trend`."""
    series, selection, lines = estimate.series, estimate.selection, []
    for effect in estimate.effects:
        values = {name: _in_words(draws, series.names) for name, draws in estimate.effect_draws[effect.name].items()}
        gain = selection.gains.get(effect.name) if selection else None
        evidence = "" if gain is None else f" (chosen: it adds {gain:,.0f} to the log-likelihood)"
        lines.append(f"{effect.name}: {effect.sentence(values, series.time_unit)}{evidence}")
        lines += [f"{effect.name}: {own}" for own in _details(estimate, effect.name, found, trend)]
    if selection is not None and not lines:
        lines.append("none added; inertia is advised by the checks" if selection.inertia_odds else "none is called for")
    return (*lines, *(f"note: {caveat}" for caveat in _caveats(estimate)))
