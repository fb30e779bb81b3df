"""Simulate *replicates*: records like the fitted one, each under one posterior draw.

A replicate has the record's times, gaps and inputs. It is simulated in *tracks*, each of which starts from one of the
record's readings: the first of a path, or the first after a gap that is too long to simulate. A track is a series of
*steps*, of which one or more lead from a reading to the next, and a step has a fixed number of *substeps*. Tracks of
like length are simulated side by side, in *lanes*.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsde._data.series import Series, row_inputs, row_times, wrap
from jaxsde._dynamics.exogenous import Schedule
from jaxsde._dynamics.fitted_paths import Simulator, default_substeps, describes_an_sde
from jaxsde._dynamics.readings import as_recorded, exposure_means, reading_errors
from jaxsde._dynamics.subsets import evenly_spaced_draws
from jaxsde._dynamics.timescales import characteristic_rates
from jaxsde._functions.frame import evenly_spaced_runs
from jaxsde._planning.statespace.setup import read_under
from jaxsde._results.estimate import Estimate, form_by_path
from jaxsde._results.replicated import Excerpt, Replicates
from jaxsde._support import free_memory, validate
from jaxsde._support.errors import InputError, NumericalError

# The longest substep, as a fraction of the fastest relaxation time. Heun's scheme then errs by about 1% in a variance.
_SUBSTEP = 0.2
_MIN_SUBSTEPS = 2  # in one, the noise could not change with the state, nor a jump fall within the step
_MAX_SUBSTEPS = 128
# A gap is too long to simulate if it lasts this many times as long as all but the longest tenth of the steps.
_LONGEST_GAP = 100
_LONG_STEP_QUANTILE = 0.9

# The sizes of one run of the simulator. They take few values, so that most fits share a compiled program.
_SUBSTEPS_PER_RUN = (32, 512)  # for short tracks, and for long ones
_MAX_PATHS_PER_RUN = 1_024
_BYTES_PER_READING = 48.0  # room for six copies of the replicates, in float64

# The size of the simulation that the checks use. A longer record is thinned where its steps are short, and then cut.
_NUM_CHECK_REPLICATES = 64
_CHECK_SUBSTEPS = 24_000  # of each replicate, for one coordinate; a substep costs more in proportion with their square
_MIN_CHECK_SUBSTEPS = 1_000
_CHECK_FACTOR_UNDER_A_FILTER = 3  # on those, since such a fit of a long record takes many times as long
_MIN_CHECK_ROWS = 100
_NUM_CHECK_STRETCHES = 2  # few, since the long lags are what matters
_MIN_THINNED_ROWS_PER_PATH = 200  # thinning leaves a typical path at least this many


class _Timetable(NamedTuple):
    """The m steps of all the tracks, end to end. A *row* is an index into the excerpt that is replicated.

    Attributes:
        lengths: (m,), the duration of each step.
        from_rows: (m,), the row of the last reading before it.
        to_rows: (m,), the row of the reading at its end, or -1 if there is none.
        first_steps: (tracks,), the first step of each track.
        num_steps: (tracks,), the number of steps in each, which is at least 1.
        typical_length: The length of a typical step. None is twice as long.
    """

    lengths: np.ndarray
    from_rows: np.ndarray
    to_rows: np.ndarray
    first_steps: np.ndarray
    num_steps: np.ndarray
    typical_length: float


class _Run(NamedTuple):
    """What one run of the simulator shows at the k readings that it reaches. The arrays are (replicates, k, d).

    Attributes:
        rows: (k,), the rows of those readings.
        positions: The positions, averaged over any exposure.
        noise_ratios: The factors on the variances that follow the noise.
    """

    rows: np.ndarray
    positions: np.ndarray
    noise_ratios: np.ndarray


def excerpt_of(series: Series, rows: np.ndarray, stride: int = 1) -> Excerpt:
    """Return some rows of a series, in order. A new path begins wherever they are more than `stride` apart."""
    path_of_row = np.searchsorted(series.path_starts, rows, side="right")
    is_start = np.append(True, (np.diff(path_of_row) > 0) | (np.diff(rows) > stride))
    return Excerpt(rows, np.asarray(series.values[rows]), row_times(series, rows), np.flatnonzero(is_start))


def _timetable(record: Excerpt) -> _Timetable:
    """Cut the time between the readings of an excerpt into steps, and group those into tracks."""
    read_rows = np.flatnonzero(np.isfinite(record.values).any(axis=1))
    spans = np.diff(record.times[read_rows])
    is_simulated = (np.diff(record.path_of_row[read_rows]) == 0) & (spans > 0)
    if not is_simulated.any():
        raise InputError("These rows have no two readings on one path, so there is nothing to simulate.")
    is_simulated &= spans <= _LONGEST_GAP * np.quantile(spans[is_simulated], _LONG_STEP_QUANTILE)
    from_rows, to_rows, spans = read_rows[:-1][is_simulated], read_rows[1:][is_simulated], spans[is_simulated]

    # Where stamps come in bunches the median is tiny, and the mean then bounds the work.
    typical_length = max(np.median(spans), spans.mean() / 2)
    counts = np.floor(spans / typical_length + 1e-6).astype(int).clip(1)  # rounding must not lose one
    last_steps = np.cumsum(counts) - 1
    step_to_rows = np.full(counts.sum(), -1)
    step_to_rows[last_steps] = to_rows

    starts_track = from_rows != np.append(-1, to_rows[:-1])
    first_steps = (last_steps + 1 - counts)[starts_track]
    return _Timetable(
        lengths=np.repeat(spans / counts, counts),
        from_rows=np.repeat(from_rows, counts),
        to_rows=step_to_rows,
        first_steps=first_steps,
        num_steps=np.diff(first_steps, append=counts.sum()),
        typical_length=float(typical_length),
    )


def _power_of_two(least: float) -> int:
    """Return the smallest of 1, 2, 4, ... that is at least `least`, to within rounding."""
    return 2 ** int(np.ceil(np.log2(max(least, 1)) - 1e-6))


def _num_substeps(estimate: Estimate, fastest_rate: float, step: float) -> int:
    """Return the number of substeps in a step of this length. It is a power of two, and so divides a run."""
    needed: float = default_substeps(estimate, step)
    if describes_an_sde(estimate):
        needed = np.clip(fastest_rate * step / _SUBSTEP, _MIN_SUBSTEPS * estimate.form.order, needed)
    return _power_of_two(min(needed, _MAX_SUBSTEPS))


def _bar_variances(estimate: Estimate, record: Excerpt) -> np.ndarray:
    """Return the squares (n, d) of the error bars of an excerpt, which are 0 if the fit uses none."""
    error_bars = read_under(estimate.series, estimate.effects).errors
    return np.zeros(record.values.shape) if error_bars is None else error_bars[record.rows] ** 2


def _draw_starts(
    estimate: Estimate, record: Excerpt, timetable: _Timetable, num_replicates: int, random: np.random.Generator
) -> np.ndarray:
    """Draw the state at the start of each track, (replicates, tracks, s), given the readings there.

    A position is its reading, less an error; or if it was not read, that of a random state of the record. A velocity is
    that over the first step, shrunk toward the record's mean as far as the errors of the readings make it uncertain.
    """
    domain, dim = estimate.domain, estimate.series.dim
    first_rows = timetable.from_rows[timetable.first_steps]
    shape = (num_replicates, len(first_rows))
    typical_states = domain.states[random.integers(len(domain.states), size=shape)]
    error_variance = estimate.form.error_variance + _bar_variances(estimate, record)[first_rows]
    positions = record.values[first_rows] + np.sqrt(error_variance) * random.normal(size=(*shape, dim))
    switching = estimate.form.regimes
    if switching is not None and switching.has_constant_state:  # no drift would ever undo the first reading's error
        likeliest = estimate.regimes.probabilities[record.rows[first_rows]].argmax(axis=1)
        positions = typical_states + switching.offset[likeliest]
    states = positions
    if domain.num_velocities:
        read_rows = timetable.to_rows[timetable.to_rows >= 0]
        second_rows = read_rows[np.searchsorted(read_rows, first_rows, side="right")]
        dt = (record.times[second_rows] - record.times[first_rows])[:, None]
        measured = wrap(record.values[second_rows] - record.values[first_rows], estimate.series.periods) / dt
        mean, variance = domain.states[:, dim:].mean(axis=0), domain.states[:, dim:].var(axis=0)
        gain = variance / (variance + 2 * error_variance / dt**2)
        velocities = mean + gain * (measured - mean) + np.sqrt((1 - gain) * variance) * random.normal(size=states.shape)
        states = np.concatenate([positions, velocities], axis=2)
    states = np.where(np.isnan(states), typical_states, states)
    return np.clip(states, *estimate.visible_bounds)  # the reading may be an outlier


class _TrackSimulator:
    """Simulates the tracks of an excerpt under some posterior draws, a group of tracks at a time.

    Attributes:
        num_lanes: The number of tracks in a group.
    """

    def __init__(
        self, estimate: Estimate, record: Excerpt, timetable: _Timetable, draws: np.ndarray, substeps: int
    ) -> None:
        """Choose the size of a run, and prepare the simulator."""
        self._record = record
        self._timetable = timetable
        self._num_replicates = len(draws)
        self._substeps = substeps
        self._inputs = np.nan_to_num(row_inputs(estimate.series)[record.rows])

        # With more lanes than this, most would be idle while the longest track is simulated.
        busy_lanes = timetable.num_steps.sum() // timetable.num_steps.max()
        self.num_lanes = _power_of_two(min(busy_lanes, _MAX_PATHS_PER_RUN // len(draws)))
        short_run, long_run = _SUBSTEPS_PER_RUN
        has_long_tracks = timetable.num_steps.mean() * substeps > long_run / 2
        run_substeps = long_run if has_long_tracks else max(short_run, substeps)
        self._steps_per_run = run_substeps // substeps
        self._simulator = Simulator(
            estimate, draws, self.num_lanes, run_substeps, substeps=1, reflecting=False, approximate=True
        )

    def _by_substep(self, of_steps: np.ndarray) -> np.ndarray:
        """Repeat an array (lanes, steps, ...) for each replicate and substep, as (substeps of the run, paths, ...)."""
        of_paths = np.concatenate([of_steps] * self._num_replicates)
        return np.repeat(of_paths.swapaxes(0, 1), self._substeps, axis=0)

    def _at_readings(
        self,
        steps: np.ndarray,
        is_read: np.ndarray,
        paths: np.ndarray,
        variances: np.ndarray,
        random: np.random.Generator,
    ) -> _Run:
        """Return what a run shows at its readings.

        Args:
            steps: (lanes, steps), the steps of the timetable that were simulated.
            is_read: (lanes, steps), whether each ends in a reading.
            paths: (paths, substeps of the run + 1, size), the full states.
            variances: (paths, substeps of the run, d), σ² in each substep.
            random: The source of random numbers.
        """
        form, series = self._simulator.form, self._simulator.estimate.series
        shape = (self._num_replicates, *steps.shape, self._substeps, series.dim)
        after = paths[:, 1:, : series.dim].reshape(shape)
        positions = after[..., -1, :][:, is_read]
        if form.exposure is not None:
            before = paths[:, :-1, : series.dim].reshape(shape)
            position_variances = variances.reshape(shape) if form.order == 1 else np.zeros(shape)
            lengths = self._timetable.lengths[steps[is_read]]
            exposures = form.exposure[:: self.num_lanes, None] * np.minimum(lengths, series.dt)
            means, unknown_variances = exposure_means(
                before[:, is_read],
                after[:, is_read],
                position_variances[:, is_read],
                lengths / self._substeps,
                exposures,
            )
            positions = means + np.sqrt(unknown_variances) * random.standard_normal(means.shape)

        noise_ratios = np.ones(positions.shape)
        if self._simulator.reference_variance is not None:
            last_variances = variances.reshape(shape)[..., -1, :][:, is_read]
            noise_ratios = last_variances / self._simulator.reference_variance[:: self.num_lanes, None]
        if form.regimes is not None:
            regimes = paths[:, self._substeps :: self._substeps, -1].astype(int)
            factors = form.regimes.error_factors[regimes, np.arange(len(paths))[:, None]].reshape(shape[:3])
            noise_ratios = noise_ratios * factors[:, is_read, None]
        return _Run(self._timetable.to_rows[steps[is_read]], positions, noise_ratios)

    def runs(self, tracks: np.ndarray, starts: np.ndarray, random: np.random.Generator) -> Iterator[_Run]:
        """Simulate a group of `tracks` to their ends, given the `starts` (replicates, tracks, s) of all the tracks."""
        timetable = self._timetable
        lane_tracks = np.resize(tracks, self.num_lanes)  # a spare lane repeats a track, and is not read
        first_steps = timetable.first_steps[lane_tracks, None]
        num_steps = timetable.num_steps[lane_tracks, None]
        is_used = np.arange(self.num_lanes)[:, None] < len(tracks)

        states = starts[:, lane_tracks].reshape(-1, starts.shape[2])
        start_times = self._record.times[timetable.from_rows[first_steps[:, 0]]]
        schedule = Schedule(np.tile(start_times, self._num_replicates), self._inputs, continues_record=False)
        for steps_done in range(0, num_steps.max(), self._steps_per_run):
            steps_into_track = steps_done + np.arange(self._steps_per_run)
            steps = first_steps + np.minimum(steps_into_track, num_steps - 1)  # after its end, a lane repeats the last
            is_read = is_used & (steps_into_track < num_steps) & (timetable.to_rows[steps] >= 0)
            lengths = self._by_substep(timetable.lengths[steps] / self._substeps)
            schedule = schedule._replace(inputs=self._by_substep(self._inputs[timetable.from_rows[steps]]))
            seed = int(random.integers(2**63))
            paths, variances, schedule = self._simulator.run_unevenly(states, lengths, schedule, seed)
            states = paths[:, -1]
            yield self._at_readings(steps, is_read, paths, variances, random)


def _replicates(estimate: Estimate, record: Excerpt, draws: np.ndarray, fastest_rate: float, seed: int) -> np.ndarray:
    """Return a replicate of an excerpt under each of the posterior `draws`, as (draws, n, d)."""
    random = np.random.default_rng([seed, 1])
    timetable = _timetable(record)
    substeps = _num_substeps(estimate, fastest_rate, timetable.typical_length)
    simulator = _TrackSimulator(estimate, record, timetable, draws, substeps)
    starts = _draw_starts(estimate, record, timetable, len(draws), random)

    shape = (len(draws), *record.values.shape)
    readings = np.zeros(shape)
    noise_ratios = np.ones(shape)
    longest_first = np.argsort(-timetable.num_steps, kind="stable")
    for first in range(0, len(longest_first), simulator.num_lanes):
        for run in simulator.runs(longest_first[first : first + simulator.num_lanes], starts, random):
            readings[:, run.rows] = run.positions
            noise_ratios[:, run.rows] = run.noise_ratios

    bar_variances = _bar_variances(estimate, record)
    # A law with heavy tails has errors of any size, but the record shows none that is larger than its whole range.
    largest_error = np.ptp(estimate.series.bounds, axis=0)
    for index, draw in enumerate(draws):
        errors = reading_errors(form_by_path(estimate, draw), noise_ratios[index], bar_variances, random)
        readings[index] += np.clip(errors, -largest_error, largest_error)
    readings = as_recorded(estimate.series, estimate.form, readings, random)

    is_simulated = np.isin(np.arange(len(record.rows)), timetable.to_rows)[:, None] & np.isfinite(record.values)
    return np.where(is_simulated, readings, record.values)


def replicate(estimate: Estimate, paths: Any, seed: Any) -> np.ndarray:
    """Return replicates of the whole record, (paths, rows, d). The arguments are those of `Fit.replicate`."""
    num_replicates = validate.whole("paths", paths)
    seed = validate.whole("seed", seed, 0)
    series = estimate.series
    size = _BYTES_PER_READING * num_replicates * series.values.size
    free_memory.require(size, "These replicates", "Ask for fewer paths.")

    num_draws = estimate.drift.num_draws
    draws = np.random.default_rng(seed).choice(num_draws, num_replicates, replace=num_replicates > num_draws)
    record = excerpt_of(series, np.arange(len(series.values)))
    return _replicates(estimate, record, draws, characteristic_rates(estimate).fastest, seed)


def _affordable_excerpt(estimate: Estimate, fastest_rate: float) -> Excerpt:
    """Return as much of the record as the checks can afford to replicate.

    Where a substep could span several rows, rows are skipped, which keeps the long lags. What is still too much is cut
    to a few stretches.
    """
    series = estimate.series
    num_rows = len(series.values)
    budget = max(_CHECK_SUBSTEPS // estimate.domain.dim**2, _MIN_CHECK_SUBSTEPS)
    if estimate.filter_setup is not None:
        budget *= _CHECK_FACTOR_UNDER_A_FILTER

    stride = 1
    if describes_an_sde(estimate) and series.inputs is None:  # an input may change in every row
        wanted = np.ceil(num_rows * _MIN_SUBSTEPS / budget)
        costing_no_substep = _MIN_SUBSTEPS * _SUBSTEP / (fastest_rate * series.dt)
        leaving_enough = num_rows / len(series.path_starts) / _MIN_THINNED_ROWS_PER_PATH
        stride = max(1, int(min(wanted, costing_no_substep, leaving_enough)))

    max_rows = max(budget // _num_substeps(estimate, fastest_rate, stride * series.dt), _MIN_CHECK_ROWS)
    num_thinned_rows = -(-num_rows // stride)
    rows = stride * evenly_spaced_runs(num_thinned_rows, max_rows, max_rows // _NUM_CHECK_STRETCHES)
    return excerpt_of(series, rows, stride)


def replicates_for_checks(estimate: Estimate) -> Replicates | None:
    """Return replicates of as much of the record as is quickly simulated; or None if they cannot be simulated.

    That is so if a function of the user's is undefined near the data, or if the rows that were picked are all missing.
    """
    draws = np.resize(evenly_spaced_draws(estimate, _NUM_CHECK_REPLICATES), _NUM_CHECK_REPLICATES)
    try:
        fastest_rate = characteristic_rates(estimate).fastest
        record = _affordable_excerpt(estimate, fastest_rate)
        return Replicates(record, _replicates(estimate, record, draws, fastest_rate, seed=0))
    except (InputError, NumericalError):
        return None
