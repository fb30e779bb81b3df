"""Find the wells of a fit, which are its stable fixed points, and describe the transitions between them."""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxsde._data.series import row_times
from jaxsde._dynamics.barriers import barrier_height, position_offsets
from jaxsde._dynamics.crossings import Route, count_in_record, mean_times_in_replays
from jaxsde._dynamics.passages import Passages, Target
from jaxsde._dynamics.subsets import evenly_spaced_draws
from jaxsde._results.circumstances import Circumstances
from jaxsde._results.derived import Quantity, Transition
from jaxsde._results.estimate import Estimate
from jaxsde._results.fixed_points import FixedPoint, fixed_points
from jaxsde._results.slopes import stable_points, stencil_size
from jaxsde._results.states import has_reading_errors, hidden_states
from jaxsde._support.errors import InputError, NumericalError

WellPair = tuple[int, int]  # the indices of the well that is left and of the well that is reached

# Only this many wells are reported: the most visited, judged by the nearest well to each of some states of the record.
_MAX_WELLS = 4
_NUM_RECORD_STATES = 5_000
# A pair of wells is left out if the fraction of the draws in which both exist is below this.
_MIN_PAIR_PROBABILITY = 0.3
_NUM_EXISTENCE_DRAWS = 200
# A barrier no higher than this, in units of the noise, holds nothing back.
_MIN_BARRIER = 0.5
# Above one dimension, a well is reached within this fraction of the distance to the other.
_CORE_FRACTION = 0.25
# Wells that come and go are sought at this many times of the record, from this many starts at each.
_NUM_SEARCH_TIMES = 32
_NUM_SEARCH_STARTS = 12
_MIN_WELL_SEPARATION = 0.5  # in standard deviations of the data: searches that end further apart found two wells
# A longer record would take too long to smooth, so its crossings are counted on the readings.
_MAX_SMOOTHED_STEPS = 200_000


def _has_changing_landscape(estimate: Estimate) -> bool:
    """Return whether the drift depends on the time or on measured inputs. A periodic forcing does not count."""
    return estimate.drive is not None and bool(estimate.drive.changing or estimate.drive.inputs)


def _stable_locations(points: Sequence[FixedPoint]) -> list[np.ndarray]:
    """Return the locations of the stable ones among some fixed points."""
    return [point.location for point in points if point.kind.startswith("stable")]


def _nearest_well(estimate: Estimate, states: np.ndarray, wells: np.ndarray) -> np.ndarray:
    """Return the index of the well that is nearest to each of the states."""
    return np.argmin(np.linalg.norm(position_offsets(estimate, states[:, None], wells), axis=2), axis=1)


def _average_while_multistable(estimate: Estimate) -> tuple[Estimate, float]:
    """Return the equation averaged over the times when it has several wells, and their fraction of the record.

    If there is no such time, the estimate is returned as it is, with a fraction of 0.
    """
    series = estimate.series
    rows = ((np.arange(_NUM_SEARCH_TIMES) + 0.5) * len(series.values) / _NUM_SEARCH_TIMES).astype(int)
    times = row_times(series, rows)
    inputs = None if series.inputs is None else np.nan_to_num(series.inputs[rows])

    # Follow the flow of each time from the same starts.
    starts = estimate.well_separated_states(_NUM_SEARCH_STARTS)
    time_indices = np.repeat(np.arange(_NUM_SEARCH_TIMES), len(starts) * stencil_size(estimate.domain.dim))
    drift = partial(Circumstances(estimate, times, inputs).drift, indices=time_indices, mean=True)
    ends, is_stable = stable_points(drift, np.tile(starts, (_NUM_SEARCH_TIMES, 1)), estimate.domain)
    wells = np.where(is_stable[:, None], ends, np.nan).reshape(_NUM_SEARCH_TIMES, len(starts), -1)

    separations = np.linalg.norm(position_offsets(estimate, wells[:, :, None], wells[:, None]), axis=3)
    is_multistable = (separations > _MIN_WELL_SEPARATION).any(axis=(1, 2))
    if not is_multistable.any():
        return estimate, 0.0
    multistable_inputs = None if inputs is None else inputs[is_multistable]
    circumstances = Circumstances(estimate, times[is_multistable], multistable_inputs)
    return circumstances.autonomous_estimate(), float(is_multistable.mean())


def _most_visited(estimate: Estimate, wells: np.ndarray) -> np.ndarray:
    """Return at most `_MAX_WELLS` of the wells, in their order: those that the most states lie nearest to."""
    nearest = _nearest_well(estimate, estimate.states(_NUM_RECORD_STATES), wells)
    num_visits = np.bincount(nearest, minlength=len(wells))
    return wells[np.sort(np.argsort(-num_visits)[:_MAX_WELLS])]


def _wells_exist(estimate: Estimate, wells: np.ndarray) -> np.ndarray:
    """Return whether each well exists under each of some draws, (draws, wells).

    It does if the draw's own flow, started at the well, settles nearer to it than to any other.
    """
    draws = evenly_spaced_draws(estimate, _NUM_EXISTENCE_DRAWS)
    coefficients = np.repeat(estimate.drift.dense(draws), stencil_size(estimate.domain.dim), axis=0)
    drift_of_each_draw = partial(estimate.drift.evaluate, coefficients)
    exists = []
    for index, well in enumerate(wells):
        ends, is_stable = stable_points(drift_of_each_draw, np.tile(well, (len(draws), 1)), estimate.domain)
        exists.append(is_stable & (_nearest_well(estimate, ends, wells) == index))
    return np.transpose(exists)


def _probable_pairs(estimate: Estimate, wells: np.ndarray) -> dict[WellPair, float]:
    """Return the probability that both wells exist, for each pair that is probable enough, in both of its orders."""
    exists = _wells_exist(estimate, wells)
    probabilities = {}
    for first, second in itertools.combinations(range(len(wells)), 2):
        probability = float(np.mean(exists[:, first] & exists[:, second]))
        if probability >= _MIN_PAIR_PROBABILITY:
            probabilities[first, second] = probability
            probabilities[second, first] = probability
    return probabilities


def _without_shallow_wells(barriers: dict[WellPair, Quantity | None]) -> dict[WellPair, Quantity | None]:
    """Drop the wells that are only a dent beside another, the shallowest first, for as long as more than two remain."""
    while len({start for start, _ in barriers}) > 2:
        heights = {pair: np.inf if barrier is None else barrier.value for pair, barrier in barriers.items()}
        lowest_pair = min(heights, key=lambda pair: heights[pair])
        if heights[lowest_pair] > _MIN_BARRIER:
            break
        shallow_well, _ = lowest_pair
        barriers = {pair: barrier for pair, barrier in barriers.items() if shallow_well not in pair}
    return barriers


def _well_target(estimate: Estimate, well: np.ndarray, other_well: np.ndarray) -> Target:
    """Return what a path must reach to be in `well`: its level in one dimension, and above that a ball about it."""
    if estimate.series.dim == 1:
        return float(well[0])
    radius = _CORE_FRACTION * np.linalg.norm(position_offsets(estimate, other_well, well))
    return lambda states: np.linalg.norm(position_offsets(estimate, states, well), axis=1) < radius


def _mean_time_draws(estimate: Estimate, starts: list[np.ndarray], routes: list[Route]) -> list[np.ndarray | None]:
    """Return draws of the mean time of each route from its start, or None for a route where it cannot be found."""
    if _has_changing_landscape(estimate):
        return mean_times_in_replays(estimate, routes)
    passages = Passages(Circumstances(estimate, None, None), brief=True)
    mean_times: list[np.ndarray | None] = []
    for start, (_, end_target) in zip(starts, routes, strict=True):
        try:
            mean_times.append(passages.times(start[: estimate.series.dim], end_target))
        except (NumericalError, InputError):  # the passage is too rare, or the wells are too near for the grid
            mean_times.append(None)
    return mean_times


def _recorded_positions(estimate: Estimate) -> np.ndarray:
    """Return the positions (rows, d) on which crossings are counted: smoothed, if reading errors could fake some."""
    if has_reading_errors(estimate) and estimate.num_steps < _MAX_SMOOTHED_STEPS:
        return hidden_states(estimate, prob=0.5).mean[:, : estimate.series.dim]
    return estimate.series.values


def transitions(estimate: Estimate, points: Sequence[FixedPoint]) -> tuple[Transition, ...]:
    """Return the transitions, each way, between each probable pair of the stable ones among the fixed `points`.

    If those are fewer than two and the drift changes, wells that come and go are sought. The wells and the barriers are
    then those of the part of the record that has several. Under regimes there are none, since the wells move.
    """
    if estimate.form.regimes is not None:
        return ()
    landscape = estimate  # the equation whose wells and barriers are reported
    multistable_fraction = 1.0
    locations = _stable_locations(points)
    if len(locations) < 2 and _has_changing_landscape(estimate):
        landscape, multistable_fraction = _average_while_multistable(estimate)
        locations = _stable_locations(fixed_points(landscape))
    if len(locations) < 2:
        return ()

    wells = _most_visited(estimate, np.array(locations))
    probabilities = _probable_pairs(landscape, wells)
    barriers = {(start, end): barrier_height(landscape, wells[start], wells[end]) for start, end in probabilities}
    barriers = _without_shallow_wells(barriers)
    if not barriers:
        return ()

    positions = _recorded_positions(estimate)
    pairs = list(barriers)
    routes = [
        (_well_target(estimate, wells[start], wells[end]), _well_target(estimate, wells[end], wells[start]))
        for start, end in pairs
    ]
    mean_times = _mean_time_draws(estimate, [wells[start] for start, _ in pairs], routes)
    dim = estimate.series.dim
    well_transitions = []
    for (start, end), route, time_draws in zip(pairs, routes, mean_times, strict=True):
        num_crossings, counted_time = count_in_record(estimate, positions, route)
        transition = Transition(
            start=tuple(wells[start, :dim].tolist()),
            end=tuple(wells[end, :dim].tolist()),
            probability=probabilities[start, end],
            barrier=barriers[start, end],
            time=None if time_draws is None else Quantity.of(time_draws),
            crossings=num_crossings,
            counted_time=counted_time,
            share=multistable_fraction,
        )
        well_transitions.append(transition)
    return tuple(well_transitions)
