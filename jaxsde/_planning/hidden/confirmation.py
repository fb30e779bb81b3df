"""What the filter makes of the effects that the quick likelihoods nominated, without a further fit."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxsde._data.series import Series
from jaxsde._likelihood.hidden.passes import total_log_density
from jaxsde._likelihood.hidden.switching import Switching, readings
from jaxsde._likelihood.hidden.system import Knobs, noise_variances
from jaxsde._model.effects.choice import MIXTURE_EFFECTS
from jaxsde._model.effects.forcing import Forcing
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.effects.memory import Memory
from jaxsde._planning.hidden.choice import LASTING, Choice, as_given
from jaxsde._planning.hidden.look import LOOKED_AT
from jaxsde._planning.hidden.prices import price
from jaxsde._planning.hidden.rounds import HiddenRounds
from jaxsde._planning.hidden.scoring import scored
from jaxsde._planning.hidden.shock_fit import present, worthwhile
from jaxsde._support.progress_bars import announce
from jaxsde._support.threads import in_order

TRIAL_STEPS = 24_000
_BENEFIT = 1.0  # off an effect's price at its second trial, or the two together would be stricter than either
_PLAINLY_NEEDED = 300.0  # the likelihood that an effect takes with it, beyond what the rest could make up
_SHOWS = 8.0  # the gain that a signal should have in the pilot's part of the record, for its absence there to count
_SEEN, _BEYOND_CHANCE = 5.0, 4.0  # standard errors


def second_price(name: str, series: Series, steps: int) -> float:
    return price(name, series, steps) - _BENEFIT


def _idle_signals(rounds: HiddenRounds, nominated: dict[str, float]) -> set[str]:
    """Those that the adaptive prior has found little use for."""
    drive, last = rounds.system.drive, rounds.last
    timed = [name for name in rounds.look.signals if name in nominated]
    if drive is None or not timed:
        return set()
    points, count = rounds.setting.states, last.linear.readings
    variances = noise_variances(rounds.system, points).mean(axis=0) / count / rounds.series.dt
    share = count / min(rounds.series.num_increments, LOOKED_AT // rounds.series.dim)

    def squared_errors(name: str) -> float:
        """By which the driver moves the pilot, which is the sampler's mean."""
        shuffled, place = points.copy(), -1 if name == Forcing.name else rounds.domain.dim + drive.inputs
        shuffled[:, place] = np.random.default_rng(0).permutation(points[:, place])
        change = (rounds.system.values(points) - rounds.system.values(shuffled))[:, : rounds.series.dim]
        return float(np.sum(np.mean(change**2, axis=0) / 2 / variances))

    expected = {name: nominated[name] * share for name in timed}
    return {name for name in timed if expected[name] > _SHOWS and squared_errors(name) < min(expected[name], _SEEN**2)}


def _idle_hiding(rounds: HiddenRounds, nominated: dict[str, float]) -> set[str]:
    """Those that stood in for shocks, which the quick likelihood takes only roughly."""
    setting, system, tape, idle = rounds.setting, rounds.system, rounds.last.linear.tape, set()
    places, level = Knobs.of(setting.small.knobs), total_log_density(system, tape)
    for name, place in ((Memory.name, places.memory_variance), (MeasurementNoise.name, places.reading_variance)):
        if name in nominated:
            kept = ~np.isin(setting.small.knobs, place)
            without = replace(system, knobs=Knobs.of(system.knobs.flat * kept))
            if level - total_log_density(without, tape) < _PLAINLY_NEEDED:
                fewer = replace(setting, free=setting.free & kept)
                both = (setting, system, tape, 2), (fewer, without, tape, 3)
                with_it, lacking = in_order(lambda own: scored(*own)[1], both)
                gain = with_it - lacking
                idle |= {name} if gain < second_price(name, rounds.series, rounds.last.linear.readings) else set()
        if idle:  # either may be able to do the work of both
            break
    return idle


def leaves_memory(rounds: HiddenRounds) -> bool:
    """Whether the innovations keep a correlation that matters. The quick likelihood's flexible drift can hide one."""
    errors = np.concatenate([piece.residual[:, : rounds.series.dim] for piece in rounds.last.linear]).clip(-4, 4)
    total = sum(np.sum(errors[lag:] * errors[:-lag], axis=0) for lag in range(2, 11)) / np.sum(errors**2, axis=0)
    return bool(np.abs(total).max() > max(LASTING, _BEYOND_CHANCE * np.sqrt(9 / len(errors))))


def confirmed(rounds: HiddenRounds, choice: Choice) -> Choice:
    """Less the effects that do not earn their price."""
    announce("Weighing the effects")
    series = rounds.series
    look = choice.look
    nominated = choice.nominated
    lost = _idle_signals(rounds, choice.nominated)
    for name in lost:
        look = look.without(name)
    if rounds.system.shocks is not None:
        doubtful = [kind.name for kind in MIXTURE_EFFECTS if kind.name in nominated]
        switching = Switching(readings(rounds.system, rounds.tape(TRIAL_STEPS)))
        shocks, gains = worthwhile(
            switching, rounds.system.shocks, doubtful, partial(second_price, series=series, steps=switching.size)
        )
        nominated, lost = nominated | gains, lost | (set(doubtful) - set(gains)) | _idle_hiding(rounds, nominated)
        look = look._replace(shocks=shocks) if present(shocks) else look._replace(shocks=None, calm=series, levels=None)
    nominated = {name: gain for name, gain in nominated.items() if name not in lost}
    if not lost:
        return choice._replace(nominated=nominated)
    fewer = as_given(tuple(own for own in choice.effects if own.name not in lost), look)
    return fewer._replace(nominated=nominated, inertia_odds=choice.inertia_odds, lasting=choice.lasting)
