"""Mean first passage times and committors, each by the best method that the fit allows.

As for the stationary law, the process is reflected at the edge of the data. Results are for some of the draws.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxsde._data.series import wrap
from jaxsde._dynamics import line
from jaxsde._dynamics.plane import SIDES, Plane, Region, extrapolated
from jaxsde._dynamics.stationary_law import is_diffusion
from jaxsde._dynamics.subsets import coefficient_draws, some_draws
from jaxsde._dynamics.walkers import BRIEF, FULL, Walkers
from jaxsde._results.circumstances import Circumstances
from jaxsde._support import validate
from jaxsde._support.arrays import call_user
from jaxsde._support.errors import DataWarning, InputError, warn
from jaxsde._support.threads import in_order

Target = float | Region  # a level, for one coordinate
_NODES = 400
_DRAWS = {False: (10**9, 400), True: (1_000, 80)}  # on a line and on a plane, by whether it is to be brief
_NEAREST = 0.02  # of the states: those from which a start under inertia takes its velocities


class Passages:
    """`brief` trades some of the numerical accuracy for speed."""

    def __init__(self, at: Circumstances, *, brief: bool = False) -> None:
        forced = at.estimate.drive is not None and at.estimate.drive.periodic
        self.estimate = estimate = at.estimate if forced else at.autonomous_estimate()
        self._at, self._effort = Circumstances(estimate, at.times, at.inputs), BRIEF if brief else FULL
        self.on_grid = is_diffusion(estimate) and estimate.series.dim <= 2
        self.draws = some_draws(
            estimate, _DRAWS[brief][estimate.series.dim - 1] if self.on_grid else self._effort.draws
        )

    def target(self, name: str, given: Any) -> Target:
        if self.estimate.series.dim > 1:
            if not callable(given):
                raise InputError(
                    f"Above one dimension, {name} must be a function of one state that is true inside the set, such as "
                    "lambda x: x[0] > 1."
                )
            return partial(_inside, name, given)
        if callable(given) or np.size(given) != 1:
            raise InputError(f"In one dimension, {name} must be a level: one number.")
        self._mind_range(level := validate.finite(name, given).reshape(1, 1))
        return level.item()

    def states(self, name: str, given: Any) -> np.ndarray:
        """Under inertia, they may be positions alone."""
        domain, dim = self.estimate.domain, self.estimate.series.dim
        whole = (
            domain.velocities
            and np.shape(given)[-1:] == (domain.dim,)
            and (dim > 1 or name == "start" or np.ndim(given) == 2)
        )
        self._mind_range(states := validate.points(given, domain.dim if whole else dim, name))
        return states

    def _mind_range(self, states: np.ndarray) -> None:
        low, high = self.estimate.domain.inside[:, : states.shape[1]]
        if not ((states < low) | (states > high)).any():
            return
        if not self.on_grid:
            raise InputError(
                "A state or a level lies beyond the range of the data, where nothing is known. Keep within it."
            )
        warn("A state or a level lies beyond the range of the data, so the result is an extrapolation.", DataWarning)

    def times(self, start: np.ndarray, end: Target) -> np.ndarray:
        """(draws,)."""
        if self._reached(start[None], end)[0]:
            return np.zeros(len(self.draws))
        if not self.on_grid:
            return self._walkers.mean_times(self._starts(start), partial(self._arrivals, [end]))
        if callable(end):
            coarse, (own, *finer) = self._on_planes(start[None], {"end": end}, 1.0)
            return coarse[:, 0] * extrapolated(*finer)[0] / own[0]
        (origin,), period = start, self.estimate.series.periods[0]
        if period:
            end = origin + (end - origin) % period
        wall = end - period if period else (min if end > origin else max)(origin, *self.estimate.series.bounds[:, 0])
        grid = np.append(np.linspace(wall, origin, _NODES)[:-1], np.linspace(origin, end, _NODES))
        return self._on_line(partial(line.time_to_either_end if period else line.time_to_end, start=_NODES - 1), grid)

    def committors(self, points: np.ndarray, a: Target, b: Target) -> np.ndarray:
        """(draws, k)."""
        period = self.estimate.series.periods[0]
        if not callable(a) and not callable(b) and not wrap(np.array([a - b]), np.array([period])):
            raise InputError("a and b are the same level. Give two.")
        if not self.on_grid:
            chances = np.zeros((len(self.draws), len(points)))
            for k, point in enumerate(points):
                within = [self._reached(point[None], own)[0] for own in (a, b)]
                arrivals = partial(self._arrivals, [a, b])
                chances[:, k] = within[1] if any(within) else self._walkers.chances(self._starts(point), arrivals)
            return chances
        if callable(a) and callable(b):
            coarse, (own, *finer) = self._on_planes(points, {"a": a, "b": b}, 0.0)
            return np.where(
                a(points), 0.0, np.where(b(points), 1.0, np.clip(coarse + extrapolated(*finer) - own, 0, 1))
            )
        assert not callable(a) and not callable(b)
        if not period:
            return self._toward(points[:, 0], a, b)
        places, b = a + (points[:, 0] - a) % period, a + (b - a) % period
        return np.where(places <= b, self._toward(places, a, b), self._toward(places, a + period, b))

    def _on_line(self, function: Callable[..., np.ndarray], grid: np.ndarray) -> np.ndarray:
        each = coefficient_draws(self.estimate, self.draws, grid[:, None])
        return np.concatenate(list(in_order(lambda own: function(own[0][..., 0], own[1][..., 0, 0], grid), each)))

    def _toward(self, places: np.ndarray, a: float, b: float) -> np.ndarray:
        shares = np.clip((places - a) / (b - a), 0, 1)
        nodes = np.union1d(np.linspace(0, 1, _NODES), shares)
        return self._on_line(
            lambda *own: line.chance_of_end(*own)[:, np.searchsorted(nodes, shares)], a + nodes * (b - a)
        )

    def _on_planes(
        self, points: np.ndarray, regions: dict[str, Region], cost: float
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """For each draw on the coarsest grid, and for the mean on each grid."""
        estimate, planes = self.estimate, [Plane(self.estimate, side, points) for side in SIDES]
        targets = [plane.targets(list(regions.values()), list(regions)) for plane in planes]

        def solved(k: int, coefficients: Sequence[np.ndarray]) -> np.ndarray:
            return planes[k].at(planes[k].expected(coefficients[0], coefficients[1], targets[k], cost), points)

        means = [
            solved(k, (estimate.drift.mean(own.points), estimate.noise.typical(own.points)))
            for k, own in enumerate(planes)
        ]
        each = (
            one for some in coefficient_draws(estimate, self.draws, planes[0].points) for one in zip(*some, strict=True)
        )
        return np.array(list(in_order(partial(solved, 0), each))), means

    @cached_property
    def _walkers(self) -> Walkers:
        return Walkers(self._at, self.draws, self._effort)

    def _starts(self, start: np.ndarray) -> np.ndarray:
        """A position alone gets the velocities that the record has near it."""
        domain = self.estimate.domain
        if len(start) == domain.dim:
            return start[None]
        positions, velocities = np.hsplit(self.estimate.states(50_000), 2)
        distance = np.linalg.norm(
            wrap(positions - start, self.estimate.series.periods) / domain.frame.scale[: len(start)], axis=1
        )
        near = velocities[distance <= np.quantile(distance, _NEAREST)]
        return np.hstack([np.tile(start, (len(near), 1)), near])

    def _reached(self, states: np.ndarray, target: Target) -> np.ndarray:
        if not callable(target):
            return np.asarray(wrap(states[:, :1] - target, self.estimate.series.periods)[:, 0] == 0)
        return target(
            self.estimate.domain.folded(np.pad(states, ((0, 0), (0, self.estimate.domain.dim - states.shape[1]))))
        )

    def _arrivals(self, targets: list[Target], paths: np.ndarray) -> np.ndarray:
        found, period = np.zeros((len(paths), paths.shape[1] - 1), int), self.estimate.series.periods[0]
        for k, target in enumerate(targets, 1):
            if callable(target):
                reached = self._reached(paths[:, 1:].reshape(-1, paths.shape[2]), target).reshape(found.shape)
            else:
                reached = np.diff(side_of(paths[..., 0], target, period), axis=1) != 0
            found[reached] = k
        return found


def side_of(places: np.ndarray, level: float, period: float) -> np.ndarray:
    """It changes where a path, with its angles unwrapped, crosses the level."""
    return np.floor((places - level) / period) if period else places > level


def _inside(name: str, function: Callable[..., Any], states: np.ndarray) -> np.ndarray:
    values = call_user(name, function, states)
    if values.size != len(states) or not np.isin(values, (0, 1)).all():
        raise InputError(f"{name} must return one true or false for a state, as lambda x: x[0] > 1 does.")
    return values.reshape(-1) > 0
