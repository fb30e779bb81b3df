"""The rounds that find the pilot about which the filter's likelihood is linearised.

Each samples the noise and the drift on the whole dictionary, and moves the pilot toward their means by as much as the
filter's likelihood allows, until it stays put.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series
from jaxsde._functions.dictionary import without_unresolvable
from jaxsde._functions.menu import build_dictionary
from jaxsde._functions.products import with_drivers
from jaxsde._functions.sketch import SketchDesign
from jaxsde._likelihood.hidden.linearised import Linearised, Quadratic
from jaxsde._likelihood.hidden.passes import filtered, joined, total_log_density
from jaxsde._likelihood.hidden.regressions import drift_batches, noise_batches
from jaxsde._likelihood.hidden.system import HiddenSde, recentred, shape_sizes
from jaxsde._likelihood.hidden.tape import Tape, make_tape
from jaxsde._likelihood.regression import Batch, batch_sums
from jaxsde._likelihood.scoring import score_units
from jaxsde._likelihood.sharding import summed
from jaxsde._model.model import Model
from jaxsde._planning.adaptive_job import AdaptiveJobBuilder, pilot_run
from jaxsde._planning.adaptive_prior import ADAPTIVE_NOISE_PRIOR, adaptive_drift_prior, with_driven_atoms
from jaxsde._planning.function_job import FunctionJob
from jaxsde._planning.hidden.choice import Choice
from jaxsde._planning.hidden.first_pilot import (
    FirstPilot,
    first_pilot,
    inherited,
    is_long,
    pilot_tape,
    row_length,
    survey_tape,
)
from jaxsde._planning.hidden.scoring import SHAPE_WIDTH, Posterior, moved, with_best_shocks
from jaxsde._support.errors import NumericalError
from jaxsde._support.progress_bars import announce
from jaxsde.priors import Adaptive

SHOCK_STEPS = 50_000  # of a longer series, the shocks' parameters are learned from this many
_PHASE_NUDGE = 0.1  # radians over the record, for a derivative in the frequency
_RESTING = 2_000  # rows, over whose drivers the drift at the origin is averaged
_MOST_ROUNDS = 10
_LOSING, _LOST = 2, 0.02  # rounds in a row that are so far below the first, a reading: they are running away
_SHOCK_ROUNDS = 3  # after which the shocks stay as they are, so that the rest can settle
# The pilot's move, in squared standard errors for each equation. A short run's mean wanders by about 1, and over many
# terms by more, which shows as moves that no longer shrink, or that neither gain nor lose likelihood.
_STILL, _SETTLED = 4.0, 25.0
_WITHIN = 0.5  # of a posterior draw's squared distance from the mean
_CLOSING = 0.8  # of the last move
_IDLE = 4.0  # in log-likelihood, for each equation
# The likelihood that a round may lose. A posterior mean fits less closely than a maximum, by about one for each
# monomial; and where the model is not quite right, the drift may have to move before the noise can follow.
_SLACK, _SLACK_A_READING = 10.0, 0.05
_MISLED = 1.5  # times the first of those: a round that loses more has not settled
_SHARES = (1.0, 0.5, 0.25, 0.1)
_STEADY_NOISE = 0.03  # the least sd allowed for the monomials of a log variance that seems constant
_NEARLY_NORMAL = 1.5  # the dispersion of the squares up to which they inform the drift; a long step adds about 1


class Round(NamedTuple):
    linear: Linearised
    posterior: Posterior
    drift: FunctionJob
    noise: FunctionJob | None  # None where it is parametric
    timing: Quadratic | None  # in the relative change of a forcing's frequency, where that is learned

    @property
    def nuisance(self) -> np.ndarray:
        """The small parameters that the drift's regression allows for."""
        return np.append(self.posterior.knobs, self.linear.small.noise)


class _Verdict(NamedTuple):
    """On a round's move."""

    distance: float  # in squared standard errors for each equation
    settled: bool  # whether the posterior would be much the same from either end
    last: bool  # whether further rounds would add nothing


def _sampled(
    regressor: AdaptiveJobBuilder,
    batches: Iterable[Batch],
    points: np.ndarray,
    unit: np.ndarray,
    offset: np.ndarray,
    precision: np.ndarray,
) -> tuple[FunctionJob, np.ndarray, np.ndarray]:
    """With its mean at the points, and how far one draw strays from that."""
    sums = summed(lambda batch: batch_sums(batch, regressor.offer, offset), batches)
    field, part = pilot_run(regressor.build(sums, unit, offset, precision))
    mean = field.mean(points)
    return part, mean, field.thinned(4).draws(points)[0, -1] - mean


def _slack(linear: Linearised) -> float:
    return (_SLACK + linear.small.size) * linear.dispersion


def _offers(model: Model, first: FirstPilot, doubt: np.ndarray) -> tuple[AdaptiveJobBuilder, AdaptiveJobBuilder]:
    """For the drift and for the noise, whose only drivers are the inputs."""
    domain, drive = first.domain, first.system.drive
    dictionary, catalogue = build_dictionary(
        model if isinstance(model.prior, Adaptive) else Model.default(), domain.frame, domain.states
    )
    catalogue, beliefs = without_unresolvable(dictionary, catalogue, doubt), adaptive_drift_prior(domain.dim)
    if drive is None or first.drivers is None:
        return AdaptiveJobBuilder(dictionary, catalogue, beliefs), AdaptiveJobBuilder(
            dictionary, catalogue, ADAPTIVE_NOISE_PRIOR
        )
    at_rest = domain.points(_RESTING)[:, domain.dim :]
    at_rest[:, : drive.inputs] = np.clip(0, *domain.driver_bounds[:, : drive.inputs])
    if drive.periodic:
        at_rest[:, -1] = np.linspace(0, 2 * np.pi, len(at_rest), endpoint=False)
    drift = AdaptiveJobBuilder(
        *with_drivers(dictionary, catalogue, first.drivers, drive.size),
        with_driven_atoms(beliefs, 1 + drive.size / 2),
        at_rest,
    )
    noise = with_drivers(dictionary, catalogue, first.drivers, drive.inputs)
    return drift, AdaptiveJobBuilder(*noise, with_driven_atoms(ADAPTIVE_NOISE_PRIOR, 0.3 * drive.inputs**0.5))


class HiddenRounds:
    """A pilot, and the means to improve it."""

    def __init__(
        self, series: Series, model: Model, choice: Choice, steady: bool, earlier: "HiddenRounds | None" = None
    ) -> None:
        """`steady` keeps the effects from following the noise's dependence on the state. `earlier` had idle effects."""
        self.series, self.effects, self.look, self.settled = series, choice.effects, choice.look, False
        announce(f"Trying {', '.join(own.name for own in choice.effects) or 'a filter'}")
        self.last: Round
        self.system: HiddenSde
        heir = earlier and inherited(series, model, choice, earlier.present)
        self._first = first = heir or first_pilot(series, model, choice, steady)
        system, self.setting, self.domain, self.longest, *_ = first
        surveyor = earlier.system if earlier and heir else system
        points = joined(own.points for own in filtered(surveyor, survey_tape(series, self.longest, system.layout)))
        points = points[..., : self.domain.dim + self.domain.drivers.shape[1]]
        offsets = (points - points.mean(axis=1, keepdims=True))[..., : self.domain.dim]
        doubt = np.sqrt(np.median(surveyor.layout.rule[1] @ offsets**2, axis=0))
        self._drift, self._noise = _offers(model, first, doubt)
        self.catalogue = self._drift.catalogue
        self._drift.compile_meanwhile(series.dim)
        self._shape = shape_sizes(system.shape, self.setting.states, series.dim)
        visited = points.reshape(-1, points.shape[2])
        self._sketcher = SketchDesign(self.domain, self._drift.dictionary, visited, first.leading, series.dt)
        self._aim = system.values(self._sketcher.points)  # what the pilot is a sketch of
        self.system = self._with_values(system, self._aim)

    @property
    def present(self) -> FirstPilot:
        return self._first._replace(system=self.system, longest=self.longest)

    def tape(self, most: int | None = None) -> Tape:
        return make_tape(self.series, self.longest, self.system.layout.inertia, most=most)

    def finish(self) -> Round:
        """The last round, on the whole series, once they have begun."""
        if is_long(self.series):
            self.settle(whole=True)
        return self.last

    def settle(self, *, whole: bool) -> None:
        """Rounds until the pilot stays put, or is seen not to. Unless `whole`, they take part of a long series.

        If they do not settle, the one that came nearest stands.
        """
        verdict, nearest = _Verdict(np.inf, False, False), (np.nan, self.longest)
        levels = []
        for turn in range(_MOST_ROUNDS):
            announce(f"Round {turn + 1}" + " on the whole series" * whole)
            longest = self.longest
            tape = self.tape() if whole else pilot_tape(self.series, longest, self.system.layout)
            if turn < _SHOCK_ROUNDS and (turn or whole):
                self._learn_shocks(self.tape(SHOCK_STEPS) if whole else tape)
            if whole:
                self.last.linear.release()
            found, verdict = self._round(tape, verdict.distance)
            if verdict.settled or not verdict.distance >= nearest[0]:
                self.last, nearest = found, (verdict.distance, longest)
            else:
                found.linear.release()
            self.longest = row_length(self.series, self.system, longest)
            levels.append(found.linear.log_density / found.linear.readings)
            if not verdict.settled and max(levels[-_LOSING:]) < levels[0] - _LOST:
                break
            # Rounds on the whole of a long series are dear, and begin from a pilot that has settled once.
            if self.longest == longest and (verdict.last or whole and verdict.settled):
                break
        self.settled = verdict.settled
        if not self.settled:
            self.system, self.longest = self.last.posterior.system, nearest[1]
            self._aim = self.system.values(self._sketcher.points)

    def _learn_shocks(self, tape: Tape) -> None:
        if self.system.shocks is not None:
            before, self.system = self.system, with_best_shocks(self.setting, self.system, tape)
            self._aim = self._aim + self.system.values.weights[0] - before.values.weights[0]

    def _with_values(self, system: HiddenSde, values: np.ndarray) -> HiddenSde:
        return recentred(replace(system, values=self._sketcher(values, self._shape)), self.setting.states)

    def _noise_part(self, linear: Linearised, before: np.ndarray) -> tuple[FunctionJob, np.ndarray, np.ndarray]:
        """And the values that it asks of the pilot, and how far one draw strays from them."""
        dim, posterior = self.series.dim, Posterior(self.setting, self.system, linear.robust)
        nuisance, offset = np.append(posterior.knobs, linear.small.drift), np.median(before, axis=0)
        batches = noise_batches(
            linear, self._noise.dictionary, posterior.step(nuisance), nuisance, self.domain.points(8)
        )
        points = np.clip(self._sketcher.points, *self.domain.clip_bounds_with_drivers)
        precision = posterior.precision(nuisance)
        part, mean, stray = _sampled(self._noise, batches, points, score_units(dim), offset, precision)
        rise = mean - before
        # Scoring asks of a log variance the ratio less 1, and so overshoots wherever the variance is far too low.
        rise[:, :dim] = np.minimum(rise[:, :dim], np.log1p(np.maximum(rise[:, :dim], 0)))
        return part, before + rise, stray

    def _retimed(self, linear: Linearised, posterior: Posterior) -> Quadratic | None:
        """In the relative change of a forcing's frequency, unless that is given."""
        drive, periodic = self.system.drive, self.look.periodic
        if drive is None or periodic is None or periodic.is_period_known:
            return None
        nudge = _PHASE_NUDGE / (drive.frequency * np.ptp(drive.span))
        faster = np.append(np.ones(self.domain.dim + drive.size - 1), 1 + nudge)
        changed = replace(self.system, values=lambda points: self.system.values(points * faster))
        others = np.append(posterior.knobs, posterior.rest)
        curvature, gradient = linear.along(changed, others, posterior.precision(others))
        # The prior keeps it within the peak that was found.
        return Quadratic(max(curvature, 0) / nudge**2 + (_PHASE_NUDGE / nudge / np.pi) ** 2, gradient / nudge)

    def _round(self, tape: Tape, last_distance: float) -> tuple[Round, _Verdict]:
        """Each function is sampled with the other's monomials integrated out, which stand for the doubt about it."""
        setting, small, dim, points = self.setting, self.setting.small, self.series.dim, self._sketcher.points
        first = linear = Linearised(self.system, tape, small, setting.states)
        if not np.isfinite(first.robust.curvature).all():
            raise NumericalError("The filter lost the path. Try fewer effects, or mark extreme outliers as NaN.")
        aim, noise = self.system.values(points), None
        stray = np.zeros(aim.shape)
        if setting.noise_prior is None:
            noise, aim[:, dim:], stray[:, dim:] = self._noise_part(linear, aim[:, dim:])
            linear = first.after(self._with_values(self.system, aim))[0]

        widths = np.clip(aim[:, dim:].std(axis=0), _STEADY_NOISE, SHAPE_WIDTH)[:, None]
        posterior = Posterior(setting, self.system, linear.robust, widths)
        nuisance = np.append(posterior.knobs, small.noise)
        informative = self.longest < self.series.dt and linear.dispersion < _NEARLY_NORMAL + tape.long_steps
        batches = drift_batches(
            linear, self._drift.dictionary, posterior.step(nuisance), nuisance, with_squares=dim == 1 and informative
        )
        drift, aim[:, :dim], stray[:, :dim] = _sampled(
            self._drift, batches, points, setting.unit, np.zeros(dim), posterior.precision(nuisance)
        )
        found = Round(linear, posterior, drift, noise, self._retimed(linear, posterior))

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
        distance, settled = float(distance) / aim.shape[1], near or bool(within)
        swinging = distance > _CLOSING * last_distance
        gain = self._go_toward(aim, change, first, swinging)
        if found.timing is not None and (drive := self.system.drive) is not None:
            frequency = drive.frequency * (1 + found.timing.gradient / found.timing.curvature)
            self.system = replace(self.system, drive=replace(drive, frequency=np.array(frequency)))
        # Along a ridge, the linearisation can take a long move for a short one. The likelihood itself then shows it.
        if gain is not None and gain < -_MISLED * _slack(first):
            return found, _Verdict(float(-2 * gain / aim.shape[1]), False, False)
        idle = gain is None or settled and (swinging or abs(gain) < _IDLE * aim.shape[1] * first.dispersion)
        return found, _Verdict(distance, settled, bool(idle or within or distance < _STILL))

    def _go_toward(self, aim: np.ndarray, knobs: np.ndarray, linear: Linearised, swinging: bool) -> float | None:
        """By the largest share of the way that the filter's likelihood allows, if any. Returns what that gains."""
        start, last, slack = self.system, self._aim, _slack(linear)
        for share in _SHARES[swinging:]:
            values = last + share * (aim - last)
            trial = self._with_values(moved(self.setting, start, share * knobs), values)
            gain = total_log_density(trial, linear.tape) - linear.log_density
            if gain > -slack - _SLACK_A_READING * linear.readings:
                self.system, self._aim = trial, values
                return gain
        return None
