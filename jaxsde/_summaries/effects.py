"""The effects of a fit, in sentences."""

from collections.abc import Iterator

import numpy as np

from jaxsde._results.estimate import Estimate
from jaxsde.effects._blur import Blur
from jaxsde.effects._choice import find
from jaxsde.effects._measurement_noise import MeasurementNoise


def interval(lower: float, upper: float) -> str:
    return f" [{lower:.3g}, {upper:.3g}]" if lower != upper else ""


def _in_words(draws: np.ndarray, names: tuple[str, ...]) -> str:
    lower, middle, upper = np.quantile(draws.reshape(-1, *draws.shape[2:] or (1,)), [0.05, 0.5, 0.95], axis=0)
    each = [f"{value:.3g}{interval(low, high)}" for low, value, high in zip(lower, middle, upper, strict=True)]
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
    if estimate.following:
        yield "the effects' variances go with the state, in proportion to σ²; each sd above is a root mean square"
    if selection is not None and selection.rivals:
        yield f"the data can hardly tell this choice from: {'; '.join(selection.rivals)}"
    if (bridged := estimate.num_steps - series.num_increments) > 0:
        yield f"{bridged:,} further step(s) span a short gap, or lack a coordinate"


def effect_sentences(estimate: Estimate) -> tuple[str, ...]:
    series, selection, lines = estimate.series, estimate.selection, []
    for effect in estimate.effects:
        values = {name: _in_words(draws, series.names) for name, draws in estimate.effect_draws[effect.name].items()}
        gain = selection.gains.get(effect.name) if selection else None
        evidence = "" if gain is None else f" (chosen: it adds {gain:,.0f} to the log-likelihood)"
        lines.append(f"{effect.name}: {effect.sentence(values, series.time_unit)}{evidence}")
    if selection is not None and not lines:
        lines.append("none added; inertia is advised by the checks" if selection.inertia_odds else "none is called for")
    return (*lines, *(f"note: {caveat}" for caveat in _caveats(estimate)))
