"""The transitions between a fit's wells."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from jaxsde._data.series import row_times, wrap
from jaxsde._dynamics import crossings
from jaxsde._dynamics.passages import Passages, Target
from jaxsde._dynamics.subsets import coefficient_draws, some_draws
from jaxsde._model.effects.choice import among
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.effects.memory import Memory
from jaxsde._model.effects.outliers import Outliers
from jaxsde._results.circumstances import Circumstances
from jaxsde._results.derived import Quantity, Transition
from jaxsde._results.estimate import Estimate
from jaxsde._results.fixed_points import FixedPoint, fixed_points
from jaxsde._results.slopes import linearise_flow, stable_points
from jaxsde._results.states import hidden_states
from jaxsde._support.errors import InputError, NumericalError

_MOST_WELLS = 4  # those nearest to most of the data
_PROBABLE = 0.3  # a pair that is less so is left out
_DENT = 0.5  # a barrier, in units of the noise, that holds nothing back
_DRAWS = 200
_CORE = 0.25  # above one dimension, a well is reached within this share of the way to the other
_PATH_POINTS, _BENDS = 65, 3
_MOMENTS, _STARTS, _APART = 32, 12, 0.5  # where wells that come and go are sought; the last in sds
_SMOOTHED_ROWS = 200_000


def _offsets(estimate: Estimate, states: np.ndarray, well: np.ndarray) -> np.ndarray:
    """Of the positions, in sds."""
    dim = estimate.series.dim
    return wrap(states[..., :dim] - well[..., :dim], estimate.series.periods) / estimate.frame.scale[:dim]


def _nearest(estimate: Estimate, states: np.ndarray, wells: np.ndarray) -> np.ndarray:
    return np.argmin(np.linalg.norm(_offsets(estimate, states[:, None], wells), axis=2), axis=1)


def _exist(estimate: Estimate, wells: np.ndarray) -> np.ndarray:
    """(draws, wells): whether the draw's own flow settles nearer to each than to any other."""
    draws, exist = some_draws(estimate, _DRAWS), []
    coefficients = np.repeat(estimate.drift.dense(draws), 2 * estimate.domain.dim + 1, axis=0)
    for k, well in enumerate(wells):
        drift = partial(estimate.drift.evaluate, coefficients)
        places, stable = stable_points(drift, np.tile(well, (len(draws), 1)), estimate.domain)
        exist.append(stable & (_nearest(estimate, places, wells) == k))
    return np.transpose(exist)


def _action(path: np.ndarray, drift: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """∫ |b||dx| - b·dx in the noise's metric. Straight uphill that is ∫ 2|b|/σ², and downhill 0."""
    both = np.stack(np.broadcast_arrays(drift, np.diff(path, axis=0)), axis=-1)
    products = both.swapaxes(-1, -2) @ np.linalg.solve(covariance, both)
    return np.sum(np.sqrt(products[..., 0, 0] * products[..., 1, 1]) - products[..., 0, 1], axis=-1)


def _barrier(estimate: Estimate, start: np.ndarray, end: np.ndarray) -> Quantity | None:
    """The action along the path that makes it least under the mean. Under inertia, at rest, and times the friction."""
    dim, scale, shares = estimate.series.dim, estimate.frame.scale, np.linspace(0, 1, _PATH_POINTS)[:, None]
    straight = start[:dim] + shares * _offsets(estimate, end, start) * scale[:dim]
    added, friction = np.zeros((dim, dim)), 1.0
    if estimate.layout.memory:  # over a slow climb, a memory acts as a white noise
        time, sd = (estimate.effect_draws[Memory.name][name].mean(axis=(0, 1)) for name in ("time", "sd"))
        added = np.diag(2 * sd**2 * time)
    if estimate.layout.inertia:
        slopes = linearise_flow(estimate.drift.mean, start[None], scale)[1][0]
        friction = -np.trace(slopes) / dim

    def bent(bends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The path, and the states in the middle of its pieces."""
        path = straight + np.sin(np.pi * shares * np.arange(1, _BENDS + 1)) @ bends.reshape(_BENDS, dim) * scale[:dim]
        path = np.clip(path, *estimate.domain.inside[:, :dim])
        return path, np.pad((path[1:] + path[:-1]) / 2, ((0, 0), (0, estimate.domain.velocities)))

    def mean_action(bends: np.ndarray) -> float:
        path, states = bent(bends)
        return float(_action(path, estimate.drift.mean(states), estimate.noise.typical(states) + added))

    bends = np.zeros(_BENDS * dim)
    if dim > 1:
        from scipy.optimize import minimize  # slow to import

        bends = minimize(mean_action, bends, method="L-BFGS-B", options={"maxiter": 20, "eps": 1e-4, "ftol": 1e-3}).x
    path, states = bent(bends)
    each = coefficient_draws(estimate, some_draws(estimate, 5 * _DRAWS), states)
    return (
        Quantity.of(friction * np.concatenate([_action(path, b, own + added) for b, own in each]))
        if friction > 0
        else None
    )


def _target(estimate: Estimate, well: np.ndarray, other: np.ndarray) -> Target:
    if estimate.series.dim == 1:
        return float(well[0])
    radius = _CORE * np.linalg.norm(_offsets(estimate, other, well))
    return lambda states: np.linalg.norm(_offsets(estimate, states, well), axis=1) < radius


def _targets(estimate: Estimate, start: np.ndarray, end: np.ndarray) -> tuple[Target, Target]:
    return _target(estimate, start, end), _target(estimate, end, start)


def _lasting(barriers: dict[tuple[int, int], Quantity | None]) -> dict[tuple[int, int], Quantity | None]:
    """Without the wells that are only a dent beside another, so long as two remain."""
    heights = {way: np.inf if own is None else own.value for way, own in barriers.items()}
    if len({start for start, _ in barriers}) <= 2 or min(heights.values()) > _DENT:
        return barriers
    dent = min(heights, key=heights.__getitem__)[0]
    return _lasting({way: own for way, own in barriers.items() if dent not in way})


def _stable(points: Sequence[FixedPoint]) -> list[np.ndarray]:
    return [point.location for point in points if point.kind.startswith("stable")]


def _while_multistable(estimate: Estimate) -> tuple[Estimate, float]:
    """The equation on average over the moments of the record at which it has several wells, and their share."""
    series, starts = estimate.series, estimate.spread_states(_STARTS)
    rows = ((np.arange(_MOMENTS) + 0.5) * len(series.values) / _MOMENTS).astype(int)
    times, inputs = row_times(series, rows), None if series.inputs is None else np.nan_to_num(series.inputs[rows])
    which = np.repeat(np.arange(_MOMENTS), len(starts) * (2 * estimate.domain.dim + 1))
    drift = partial(Circumstances(estimate, times, inputs).drift, indices=which, mean=True)
    places, stable = stable_points(drift, np.tile(starts, (_MOMENTS, 1)), estimate.domain)
    places = np.where(stable[:, None], places, np.nan).reshape(_MOMENTS, len(starts), -1)
    apart = np.linalg.norm(_offsets(estimate, places[:, :, None], places[:, None]), axis=3) > _APART
    if not (several := apart.any(axis=(1, 2))).any():
        return estimate, 0.0
    at = Circumstances(estimate, times[several], None if inputs is None else inputs[several])
    return at.autonomous_estimate(), float(several.mean())


def _mean_times(estimate: Estimate, ways: list[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray | None]:
    if _is_driven(estimate):
        return crossings.in_replays(estimate, [_targets(estimate, *way) for way in ways])
    passages = Passages(Circumstances(estimate, None, None), brief=True)
    found: list[np.ndarray | None] = [None] * len(ways)
    for k, (start, end) in enumerate(ways):
        with suppress(NumericalError, InputError):  # too rare, or too near for the grid
            found[k] = passages.times(start[: estimate.series.dim], _target(estimate, end, start))
    return found


def _is_driven(estimate: Estimate) -> bool:
    return estimate.drive is not None and bool(estimate.drive.changing or estimate.drive.inputs)


def transitions(estimate: Estimate, points: Sequence[FixedPoint]) -> tuple[Transition, ...]:
    """Each way between each probable pair of the stable `points`; or, failing those, of wells that come and go."""
    stable, equation, share = _stable(points), estimate, 1.0
    if len(stable) < 2 and _is_driven(estimate):
        equation, share = _while_multistable(estimate)
        stable = _stable(fixed_points(equation))
    if len(stable) < 2:
        return ()
    shares = np.bincount(_nearest(estimate, estimate.states(5_000), np.array(stable)), minlength=len(stable))
    wells = np.array(stable)[np.sort(np.argsort(-shares)[:_MOST_WELLS])]
    exist, dim, found = _exist(equation, wells), estimate.series.dim, []
    chances = {pair: float(exist[:, pair].all(axis=1).mean()) for pair in itertools.combinations(range(len(wells)), 2)}
    pairs = [way for pair, chance in chances.items() if chance >= _PROBABLE for way in (pair, pair[::-1])]
    barriers = _lasting({(start, end): _barrier(equation, wells[start], wells[end]) for start, end in pairs})
    if not (pairs := list(barriers)):
        return ()
    hidden = among(estimate.effects, (MeasurementNoise, Outliers)) and estimate.num_steps < _SMOOTHED_ROWS
    path = hidden_states(estimate, 0.5).mean[:, :dim] if hidden else estimate.series.values
    ways = [(wells[start], wells[end]) for start, end in pairs]
    for pair, (start, end), times in zip(pairs, ways, _mean_times(estimate, ways), strict=True):
        here, there = (tuple(own[:dim].tolist()) for own in (start, end))
        chance, time = chances[min(pair, pair[::-1])], None if times is None else Quantity.of(times)
        counted = crossings.in_record(estimate, path, _targets(estimate, start, end))
        found.append(Transition(here, there, chance, barriers[pair], time, *counted, share))
    return tuple(found)
