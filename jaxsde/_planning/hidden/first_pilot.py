"""From a rough guess to a first pilot, by Fisher scoring on monomials, and to the units of the prior."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsde._data.series import Series, increment_rows, increments, row_inputs, row_times
from jaxsde._functions.domain import Domain
from jaxsde._functions.drive import Drive
from jaxsde._functions.frame import Monomials, thinned
from jaxsde._functions.products import DriverFunctions
from jaxsde._functions.sketch import Sketch
from jaxsde._functions.sketch_terms import Terms, driver_terms, monomial_columns
from jaxsde._likelihood.hidden.passes import filtered, joined, total_log_density
from jaxsde._likelihood.hidden.smoother import smoothed
from jaxsde._likelihood.hidden.system import (
    USUAL_STATES,
    HiddenSde,
    Knobs,
    Layout,
    Surroundings,
    modes,
    recentred,
    relaxation_rates,
    shape_sizes,
)
from jaxsde._likelihood.hidden.tape import Tape, make_tape
from jaxsde._model.effects.choice import effects_among
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.effects.memory import Memory
from jaxsde._model.model import Model
from jaxsde._planning.hidden.choice import Choice
from jaxsde._planning.hidden.knobs import given_knobs, knob_box, longest_row
from jaxsde._planning.hidden.look import Look
from jaxsde._planning.hidden.scoring import Setting, scored, small_sizes, with_best_shocks
from jaxsde._support.errors import NumericalError
from jaxsde.noise import Parametric

_PILOT_STEPS = 8_000  # of a series over twice as long, pilots take this many
_SCORING_ROWS = 8_000
_SURVEY_STEPS = 50_000
_DRIVER_ROWS, _OTHER_DRIVERS = 5_000, 32
_EARLY_STEPS, _SCORING_STEPS = 5, 12  # at each length of the rows that is tried, and then at the last
_LENGTH_TURNS, _SHOCK_TURNS = 3, 3
_ROUGHLY = 1.5  # a gain in log-likelihood below which the rounds can do the rest
_MOST_ROWS = {
    False: 8,
    True: 4,
}  # a step, by inertia. A faster relaxation leaves no trace, and a faster swing is aliased
_FOLLOWING = 10.0  # in log-likelihood: the price of effects that follow the noise, which users do not expect
_RATE_A_ROW = 0.5  # relaxation times, at the fast states: the midpoint rule then errs by about 1%
_FAST, _FAST_AFTER_JUMPS = 0.9, 0.99  # quantiles; a jump lands where the drift is steep
_SLIGHTLY = 1.2  # a row that is too long by less is left as it is


class FirstPilot(NamedTuple):
    system: HiddenSde
    setting: Setting
    domain: Domain  # of the hidden states
    longest: float  # row
    drivers: DriverFunctions | None
    leading: np.ndarray  # (2, m), the products of the state's and the drivers' terms whose weights are small parameters


def is_long(series: Series) -> bool:
    return series.num_increments > 2 * _PILOT_STEPS


def pilot_tape(series: Series, longest: float, layout: Layout) -> Tape:
    return make_tape(series, longest, layout.inertia, most=_PILOT_STEPS if is_long(series) else None)


def _scoring_tape(series: Series, longest: float, layout: Layout) -> Tape:
    """Monomials need fewer steps than a dictionary does, so where each takes many rows there are fewer."""
    most = max(_PILOT_STEPS // 8, int(_SCORING_ROWS * longest / series.dt))
    return (
        pilot_tape(series, longest, layout)
        if longest == series.dt
        else make_tape(series, longest, layout.inertia, most=most)
    )


def survey_tape(series: Series, longest: float, layout: Layout) -> Tape:
    """Enough of the series to show everywhere that it goes."""
    return make_tape(series, longest, layout.inertia, most=_SURVEY_STEPS)


def row_length(series: Series, system: HiddenSde, longest: float) -> float:
    """`longest`, or less if the pilot's drift is too fast for that."""
    tape = _scoring_tape(series, longest, system.layout)
    slopes = thinned(joined(chunk.outcome.slope for chunk in filtered(system, tape)), 2_000)
    rates = relaxation_rates(slopes)
    # A step that is long already leaves little trace of where a jump landed.
    jumping = system.shocks is not None and system.shocks.rate > 0 and series.dt * np.quantile(rates, _FAST) < 1
    if system.layout.inertia:
        # The readings hardly tell a strong friction with a strong noise from both stronger still. Rows short enough for
        # that would let the two run off together; so only swings count in full, beside half the usual friction.
        rates = np.maximum(modes(slopes).imag.max(axis=1), np.median(rates) / 2)
    wanted = series.dt * np.quantile(rates, _FAST_AFTER_JUMPS if jumping else _FAST) / _RATE_A_ROW
    if wanted <= _SLIGHTLY * series.dt / longest:
        return longest
    return min(longest, series.dt / min(np.ceil(wanted), _MOST_ROWS[system.layout.inertia]))


def _drive(series: Series, look: Look) -> tuple[Drive | None, DriverFunctions | None]:
    periodic, slow = look.periodic, look.slow
    if series.inputs is None and not look.signals:
        return None, None
    times, at = row_times(series), increment_rows(series)
    anchor, frequency = map(np.array, (periodic.anchor, periodic.frequency) if periodic else (0.0, 0.0))
    drive = Drive(
        np.array([times[at].min(), times[at + 1].max()]),
        anchor,
        frequency,
        len(series.input_names),
        bool(slow),
        bool(periodic),
    )
    at = np.sort(np.random.default_rng(0).permutation(at)[:_DRIVER_ROWS])
    sample = drive(times[at] + series.steps[at] / 2, row_inputs(series)[at])
    return drive, DriverFunctions.of(drive, sample, slow.breaks if slow else np.zeros((2, 0)))


def _domain(series: Series, drive: Drive | None, states: np.ndarray, rows: np.ndarray, outliers: bool) -> Domain:
    """Of states at these rows of the series."""
    drivers = None if drive is None else drive(row_times(series, rows), row_inputs(series)[rows])
    return Domain.of(series, states, outliers=outliers).with_drivers(drive, drivers)


def _setting(
    series: Series, model: Model, choice: Choice, domain: Domain, unit: np.ndarray, drivers: DriverFunctions | None
) -> tuple[Setting, Monomials, np.ndarray]:
    parametric = model.noise if isinstance(model.noise, Parametric) else None
    small, monomials = small_sizes(domain.frame, domain.states, series.dim, parametric is not None)
    leading = np.outer([1, 0], np.arange(small.drift_terms))
    if drivers is not None:
        leading = np.hstack([leading, drivers.pilot_pairs(len(domain.frame.axis_coordinates), small.drift_terms)])
    free = np.isnan(given_knobs(choice.effects, series.dim, series.dt).flat)
    box, small = knob_box(choice.look.calm, bool(domain.num_velocities)), small._replace(drift_terms=leading.shape[1])
    return Setting(small, free, box, unit, parametric, domain.points(USUAL_STATES)), monomials, leading


def _start(series: Series, model: Model, choice: Choice) -> FirstPilot:
    """A linear drift, on the readings themselves."""
    layout, dim, calm = Layout.of(series.dim, choice.effects), series.dim, choice.look.calm
    rows, (drive, drivers) = increments(calm), _drive(series, choice.look)
    states = thinned(np.hstack([rows.start, rows.velocity]) if layout.inertia else rows.start, 20_000)
    domain = _domain(series, drive, states, thinned(increment_rows(calm), 20_000), layout.outliers)
    frame = domain.frame
    # Nothing is known of the drift yet, but it is no more than the steps themselves.
    steepest = np.sqrt(np.mean(rows.velocity**2, axis=0)) / (series.dt if layout.inertia else 1)
    setting, monomials, leading = _setting(series, model, choice, domain, steepest, drivers)
    shape = None if setting.noise_prior is None else setting.noise_prior.shape
    weights = np.zeros((setting.small.drift_terms, dim + len(setting.small.noise)))
    weights[0, dim : 2 * dim] = np.log(choice.noise / shape_sizes(shape, setting.states, dim))
    driven, rate = np.arange(domain.dim)[layout.driven], np.log(np.clip(choice.retained, 0.2, 1)) / series.dt
    weights[1 + driven, np.arange(dim)] = rate * frame.scale[driven] * monomials.norms[1 + driven]
    state = Terms.of(frame, monomial_columns(monomials), domain.padded_bounds)
    sketch = Sketch.of(state, drivers and driver_terms(drivers.dictionary, drivers.bounds), leading, weights)
    given = given_knobs(choice.effects, dim, series.dt).flat
    knobs = Knobs.of(np.where(setting.free, np.clip(choice.knobs.flat, *setting.box), given))
    surroundings = Surroundings(frame.center, frame.scale, series.periods)
    system = HiddenSde(
        sketch, knobs, surroundings, layout, np.zeros(dim), model.known_drift, shape, drive, choice.look.shocks
    )
    return FirstPilot(system, setting, domain, longest_row(choice.effects, series.dt), drivers, leading)


def _following(setting: Setting, system: HiddenSde, tape: Tape, choice: Choice, level: float) -> HiddenSde:
    """Where the noise comes and goes with the state, the readings' errors and the hidden force may do so too."""
    sized = [own for own in choice.effects if isinstance(own, MeasurementNoise | Memory)]
    if not sized or any(own.sd is not None for own in sized):
        return system
    trial = recentred(replace(system, usual_noise=np.ones(system.layout.dim)), setting.states)
    trial, reached = scored(setting, trial, tape, _SCORING_STEPS, _ROUGHLY)
    return trial if reached > level + _FOLLOWING * choice.inflation else system


def _in_turns(setting: Setting, system: HiddenSde, tape: Tape) -> HiddenSde:
    """The shocks and the small parameters, which trade places slowly, as heavy tails do with a measurement noise."""
    level = total_log_density(system, tape)
    for _ in range(_SHOCK_TURNS):
        trial, reached = scored(setting, with_best_shocks(setting, system, tape), tape, 2, _ROUGHLY)
        if not reached > level:
            break
        system, level, gain = trial, reached, reached - level
        if gain < 3 * _ROUGHLY:
            break
    return system


def first_pilot(series: Series, model: Model, choice: Choice, steady: bool) -> FirstPilot:
    system, setting, rough, longest, drivers, _ = _start(series, model, choice)
    layout, tape = system.layout, _scoring_tape(series, longest, system.layout)
    # The drift goes first, or a memory would take its place.
    system = scored(replace(setting, free=np.zeros_like(setting.free)), system, tape, 2)[0]
    for turn in range(_LENGTH_TURNS + 1):
        system, level = scored(setting, system, tape, _EARLY_STEPS, _ROUGHLY)
        if not np.isfinite(level):
            raise NumericalError(
                "The filter failed on this series: it has too little noise for float64 to resolve, or extreme "
                "outliers. Mark outliers as NaN, or pass effects=[]."
            )
        system = system if system.shocks is None else with_best_shocks(setting, system, tape)
        if turn == _LENGTH_TURNS or longest == (longest := row_length(series, system, longest)):
            break
        tape = _scoring_tape(series, longest, layout)
    system, level = scored(setting, system, tape, _SCORING_STEPS, _ROUGHLY)
    system = system if steady else _following(setting, system, tape, choice, level)
    system = system if system.shocks is None else _in_turns(setting, system, tape)

    hidden = smoothed(system, survey_tape(series, longest, layout))
    domain = _domain(
        series, system.drive, rough.wrap_angles(hidden.mean[:, : layout.arguments]), hidden.rows, layout.outliers
    )
    frame = domain.frame
    drift, covariance = system.coefficients(domain.states, system.values(np.hstack([domain.states, domain.drivers])))
    linear = np.column_stack([np.ones(len(drift)), frame.embed(domain.states)])
    if drivers is not None:  # against the state alone, a drift that it follows would seem to be none
        linear = np.hstack([linear, drivers.dictionary.frame.embed(domain.drivers)])
    visible = np.sqrt(np.mean((linear @ np.linalg.lstsq(linear, drift)[0]) ** 2, axis=0))
    unit = np.hypot(
        np.einsum("nkk->k", covariance) / len(drift) / frame.scale[layout.driven], visible
    )  # as `drift_unit`
    scale = np.sqrt(frame.scale**2 + np.median(hidden.variance[:, : layout.arguments], axis=0))
    system = replace(system, surroundings=Surroundings(frame.center, scale, series.periods))
    setting, _, leading = _setting(series, model, choice, domain, unit, drivers)
    return FirstPilot(system, setting, domain, longest, drivers, leading)


def inherited(series: Series, model: Model, choice: Choice, earlier: FirstPilot) -> FirstPilot | None:
    """From a pilot whose further effects proved idle; None if only some drivers go. Its values need be no sketch."""
    old, layout, (drive, drivers) = earlier.system, Layout.of(series.dim, choice.effects), _drive(series, choice.look)
    domain, values = earlier.domain, old.values
    if drive is not None and old.drive is not None:
        if drive.size != old.drive.size:
            return None
        drive = old.drive
    elif old.drive is not None:
        others = domain.points(_OTHER_DRIVERS)[:, domain.dim :]
        domain = replace(domain, drivers=domain.drivers[:, :0], driver_bounds=domain.driver_bounds[:, :0])

        def values(points: np.ndarray) -> np.ndarray:
            return np.mean([old.values(np.hstack([points, np.tile(own, (len(points), 1))])) for own in others], axis=0)

    setting, _, leading = _setting(series, model, choice, domain, earlier.setting.unit, drivers)
    given = given_knobs(choice.effects, series.dim, series.dt).flat
    knobs = Knobs.of(np.where(setting.free, np.clip(old.knobs.flat, *setting.box), given))
    following = old.usual_noise * bool(effects_among(choice.effects, (MeasurementNoise, Memory)))
    system = replace(
        old, values=values, knobs=knobs, layout=layout, usual_noise=following, drive=drive, shocks=choice.look.shocks
    )
    return FirstPilot(system, setting, domain, earlier.longest, drivers, leading)
