"""The rounds that find the pilot about which the filter's likelihood is linearised.

Each samples the noise and the drift on the whole dictionary, and moves the pilot toward their means by as much as the
filter's likelihood allows, until it stays put.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series
from jaxsde._functions.dictionary import build_dictionary, resolvable
from jaxsde._functions.sketch import Sketcher
from jaxsde._likelihood.hidden.linearised import Linearised
from jaxsde._likelihood.hidden.passes import filtered, joined, total_log_density
from jaxsde._likelihood.hidden.regressions import drift_batches, noise_batches
from jaxsde._likelihood.hidden.system import HiddenSde, recentred, shape_sizes
from jaxsde._likelihood.hidden.tape import Tape, make_tape
from jaxsde._likelihood.regression import Batch
from jaxsde._likelihood.scoring import score_units
from jaxsde._model import Model
from jaxsde._planning.adaptive_job import adaptive_part, pilot_run
from jaxsde._planning.beliefs import NOISE_BELIEFS, Beliefs, drift_beliefs
from jaxsde._planning.hidden.choice import Choice
from jaxsde._planning.hidden.first_pilot import first_pilot, is_long, pilot_tape, row_length, survey_tape
from jaxsde._planning.hidden.scoring import SHAPE_WIDTH, Posterior, moved
from jaxsde._planning.part import Part
from jaxsde.priors import Adaptive

_MOST_ROUNDS = 10
# The pilot's move, in squared standard errors for each equation. A short run's mean wanders by about 1, and over many
# terms by more, which shows as moves that no longer shrink, or that neither gain nor lose likelihood.
_STILL, _SETTLED = 4.0, 25.0
_WITHIN = 0.5  # of a posterior draw's squared distance from the mean
_CLOSING = 0.8  # of the last move
_IDLE = 4.0  # in log-likelihood, for each equation
# The likelihood that a round may lose. A posterior mean fits less closely than a maximum, by about one for each
# monomial; and where the model is not quite right, the drift may have to move before the noise can follow.
_SLACK, _SLACK_A_READING = 10.0, 0.05
_SHARES = (1.0, 0.5, 0.25, 0.1)
_STEADY_NOISE = 0.03  # the least sd allowed for the monomials of a log variance that seems constant
_NEARLY_NORMAL = 1.5  # the dispersion of the squares up to which they inform the drift; a long step adds about 1


class Round(NamedTuple):
    linear: Linearised
    posterior: Posterior
    drift: Part
    noise: Part | None  # None where it is parametric

    @property
    def nuisance(self) -> np.ndarray:
        """The small parameters that the drift's regression allows for."""
        return np.append(self.posterior.knobs, self.linear.small.noise)


def _mean_and_stray(part: Part, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    field = pilot_run(part)
    mean = field.mean(points)
    return mean, field.thinned(4).draws(points)[0, -1] - mean


class HiddenRounds:
    """A pilot, and the means to improve it."""

    def __init__(self, series: Series, model: Model, choice: Choice, steady: bool) -> None:
        """`steady` keeps the effects from following the noise's dependence on the state."""
        self.series, self.effects, self.still, self.settled = series, choice.effects, False, False
        system, self.setting, self.domain, self.longest = first_pilot(series, model, choice, steady)
        pilot = model if isinstance(model.prior, Adaptive) else Model.default()
        self.dictionary, self.catalogue = build_dictionary(pilot, self.domain.frame, self.domain.states)
        nodes = joined(
            chunk.outcome.nodes for chunk in filtered(system, survey_tape(series, self.longest, system.layout))
        )
        small, visited = self.setting.small, nodes.reshape(-1, self.domain.dim)
        doubt = np.sqrt(np.median(system.layout.rule[1] @ (nodes - nodes.mean(axis=1, keepdims=True)) ** 2, axis=0))
        self.catalogue = resolvable(self.dictionary, self.catalogue, doubt)
        self._shape = shape_sizes(system.shape, self.setting.states, series.dim)
        self._sketcher = Sketcher(self.domain, self.dictionary, visited, small.drift_terms, series.dt)
        self._aim = system.values(self._sketcher.points)  # what the pilot is a sketch of
        self.system = self._with_values(system, self._aim)

    def tape(self, most: int | None = None) -> Tape:
        return make_tape(self.series, self.longest, self.system.layout.inertia, most=most)

    def finish(self) -> Round:
        """The last round, on the whole series, once they have begun."""
        if is_long(self.series):
            self.settle(whole=True)
        return self._last

    def settle(self, *, whole: bool) -> None:
        """Rounds until the pilot stays put, or is seen not to. Unless `whole`, they take part of a long series.

        If they do not settle, the one that came nearest stands.
        """
        self._distance, nearest = np.inf, np.nan
        for _ in range(_MOST_ROUNDS):
            pilot, longest = self.system, self.longest
            found = self._round(self.tape() if whole else pilot_tape(self.series, longest, pilot.layout))
            if self.settled or not self._distance >= nearest:
                self._last, nearest = found, self._distance
            self.longest = row_length(self.series, self.system, longest)
            if self.longest == longest and (self.still or self.system is pilot):
                break
        if not self.settled:
            self.system = self._last.posterior.system
            self._aim = self.system.values(self._sketcher.points)

    def _with_values(self, system: HiddenSde, values: np.ndarray) -> HiddenSde:
        return recentred(replace(system, values=self._sketcher(values, self._shape)), self.setting.states)

    def _part(self, batches: Iterable[Batch], beliefs: Beliefs, *units_and_precision: np.ndarray) -> Part:
        return adaptive_part(batches, self.dictionary, self.catalogue, beliefs, *units_and_precision)

    def _noise_part(self, linear: Linearised, before: np.ndarray) -> tuple[Part, np.ndarray, np.ndarray]:
        """And the values that it asks of the pilot, and how far one draw strays from them."""
        dim, posterior = self.series.dim, Posterior(self.setting, self.system, linear.robust)
        nuisance, offset = np.append(posterior.knobs, linear.small.drift), np.median(before, axis=0)
        batches = noise_batches(linear, self.dictionary, posterior.step(nuisance), nuisance, self.domain.states)
        part = self._part(batches, NOISE_BELIEFS, score_units(dim), offset, posterior.precision(nuisance))
        mean, stray = _mean_and_stray(part, np.clip(self._sketcher.points, *self.domain.inside))
        rise = mean - before
        # Scoring asks of a log variance the ratio less 1, and so overshoots wherever the variance is far too low.
        rise[:, :dim] = np.minimum(rise[:, :dim], np.log1p(np.maximum(rise[:, :dim], 0)))
        return part, before + rise, stray

    def _round(self, tape: Tape) -> Round:
        """Each function is sampled with the other's monomials integrated out, which stand for the doubt about it."""
        setting, small, dim, points = self.setting, self.setting.small, self.series.dim, self._sketcher.points
        first = linear = Linearised(self.system, tape, small, setting.states)
        aim, noise = self.system.values(points), None
        stray = np.zeros(aim.shape)
        if setting.noise_prior is None:
            noise, aim[:, dim:], stray[:, dim:] = self._noise_part(linear, aim[:, dim:])
            linear = first.after(self._with_values(self.system, aim))[0]

        widths = np.clip(aim[:, dim:].std(axis=0), _STEADY_NOISE, SHAPE_WIDTH)[:, None]
        posterior = Posterior(setting, self.system, linear.robust, widths)
        nuisance, beliefs = np.append(posterior.knobs, small.noise), drift_beliefs(self.domain.dim)
        informative = self.longest < self.series.dt and linear.dispersion < _NEARLY_NORMAL + tape.long_steps
        shift = posterior.step(nuisance)
        batches = drift_batches(
            linear,
            self.dictionary,
            shift,
            nuisance,
            with_squares=dim == 1 and informative,
        )
        drift = self._part(batches, beliefs, setting.unit, np.zeros(dim), posterior.precision(nuisance))
        aim[:, :dim], stray[:, :dim] = _mean_and_stray(drift, points)

        # The noise's level and the knobs follow, so that the new pilot hangs together.
        following, distance = first.after(self._with_values(self.system, aim))
        rest = Posterior(setting, self.system, following.robust)
        change = rest.step(np.append(rest.knobs, small.noise[:, 0]))
        distance += change @ (first.robust.curvature @ change + 2 * (first.robust.gradient - following.robust.gradient))
        aim[:, dim:] += change[small.noise[:, 0]]
        change[small.noise] = 0
        near = bool(distance < _SETTLED * first.dispersion * aim.shape[1])
        # Over many terms the posterior itself may be wider than the move, and further rounds would only wander.
        within = not near and distance < first.after(self._with_values(self.system, self._aim + stray))[1] * _WITHIN
        self.settled = near or bool(within)
        self._go_toward(aim, change, float(distance) / aim.shape[1], first)
        self.still |= bool(within)
        return Round(linear, posterior, drift, noise)

    def _go_toward(self, aim: np.ndarray, knobs: np.ndarray, distance: float, linear: Linearised) -> None:
        """By the largest share of the way that the filter's likelihood allows, and by less if the rounds swing."""
        start, last, slack = self.system, self._aim, (_SLACK + linear.small.size) * linear.dispersion
        swinging, self._distance, self.still = distance > _CLOSING * self._distance, distance, distance < _STILL
        for share in _SHARES[swinging:]:
            values = last + share * (aim - last)
            trial = self._with_values(moved(self.setting, start, share * knobs), values)
            gain = total_log_density(trial, linear.tape) - linear.log_density
            if gain > -slack - _SLACK_A_READING * linear.readings:
                self.still |= self.settled and (swinging or abs(gain) < _IDLE * aim.shape[1] * linear.dispersion)
                self.system, self._aim = trial, values
                return
