"""Mean first passage times and committors of a fit, each by the best method that the fit allows.

A *plain diffusion*, which only its drift and its noise move, is solved on a grid: by quadrature on a line, and as a
Markov chain in a plane. Anything else is simulated. The process is reflected at the edge of the data.

A *committor* is the probability of reaching one target before another.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxsde._data.series import wrap
from jaxsde._dynamics import line
from jaxsde._dynamics.plane import GRID_SIZES, Plane, Region, extrapolate_to_zero_spacing
from jaxsde._dynamics.stationary_law import is_plain_diffusion
from jaxsde._dynamics.subsets import ALL_DRAWS, coefficients_by_block, coefficients_by_draw, evenly_spaced_draws
from jaxsde._dynamics.walkers import BRIEF_BUDGET, FULL_BUDGET, Walkers
from jaxsde._results.circumstances import Circumstances
from jaxsde._support import validate
from jaxsde._support.arrays import call_user
from jaxsde._support.errors import DataWarning, InputError, warn
from jaxsde._support.threads import in_order

Target = float | Region  # a level, for one coordinate; and for more, a set

_NUM_NODES = 400  # of a quadrature, on each side of the start, or between two levels
# The most draws that are solved on a grid, by the number of coordinates.
_FULL_GRID_DRAWS = {1: ALL_DRAWS, 2: 400}
_BRIEF_GRID_DRAWS = {1: 1_000, 2: 80}
# Under inertia, a start takes its velocities from the nearest fraction of this many states of the record.
_NEAREST_FRACTION = 0.02
_NUM_RECORD_STATES = 50_000


def side_of_level(positions: np.ndarray, level: float, period: float) -> np.ndarray:
    """Return a label for each position that changes just where a path crosses `level`. An angle must not be wrapped."""
    return np.floor((positions - level) / period) if period else positions > level


def _in_user_set(name: str, indicator: Callable[..., Any], states: np.ndarray) -> np.ndarray:
    """Return whether each of the states (k, s) is in the set that a user's `indicator` of one state defines."""
    values = call_user(name, indicator, states)
    if values.size != len(states) or not np.isin(values, (0, 1)).all():
        raise InputError(f"{name} must return one true or false for a state, as lambda x: x[0] > 1 does.")
    return values.reshape(-1) > 0


class Passages:
    """Checks a user's starts and targets, and finds passage times and committors for evenly spaced posterior draws."""

    def __init__(self, circumstances: Circumstances, *, brief: bool = False) -> None:
        """Choose the method and the draws.

        Args:
            circumstances: The fit, with the time, the inputs and the regime at which it is held. A forcing never is.
            brief: Whether to trade some of the numerical accuracy for speed.
        """
        switching = circumstances.estimate.form.regimes
        if switching is not None and switching.has_constant_state:
            raise InputError(
                "This state is constant between its switches, and passes no level on the way. The times and the "
                'chances of its moves are in fit.effects["regimes"].rates and .dwell.'
            )
        drive = circumstances.estimate.drive
        is_forced = drive is not None and drive.periodic
        estimate = circumstances.estimate if is_forced else circumstances.autonomous_estimate()
        self._estimate = estimate
        self._circumstances = replace(circumstances, estimate=estimate)
        self._budget = BRIEF_BUDGET if brief else FULL_BUDGET
        self._is_on_grid = is_plain_diffusion(estimate) and estimate.series.dim <= 2
        grid_draws = _BRIEF_GRID_DRAWS if brief else _FULL_GRID_DRAWS
        max_draws = grid_draws[estimate.series.dim] if self._is_on_grid else self._budget.draws
        self._draws = evenly_spaced_draws(estimate, max_draws)

    def target(self, name: str, argument: Any) -> Target:
        """Check the user's argument `name`, and return it as a target: a level in one dimension, and above it a set."""
        if self._estimate.series.dim > 1:
            if not callable(argument):
                raise InputError(
                    f"Above one dimension, {name} must be a function of one state that is true inside the set, such as "
                    "lambda x: x[0] > 1."
                )
            return partial(_in_user_set, name, argument)
        if callable(argument) or np.size(argument) != 1:
            raise InputError(f"In one dimension, {name} must be a level: one number.")
        level = validate.finite(name, argument).reshape(1, 1)
        self._check_range(level)
        return level.item()

    def states(self, name: str, argument: Any) -> np.ndarray:
        """Check the user's argument `name`, and return it as states (k, s), or as (k, d) if it lacks velocities."""
        domain = self._estimate.domain
        dim = self._estimate.series.dim
        num_columns = dim
        if domain.num_velocities and np.shape(argument)[-1:] == (domain.dim,):
            # With one coordinate, a flat pair of numbers is two positions, unless it has to be a single start.
            is_two_positions = dim == 1 and name != "start" and np.ndim(argument) != 2
            num_columns = dim if is_two_positions else domain.dim
        states = validate.points(argument, num_columns, name)
        self._check_range(states)
        return states

    def _check_range(self, states: np.ndarray) -> None:
        """Warn of states beyond the data, to which a grid can be stretched; or refuse them, if paths are simulated."""
        low, high = self._estimate.visible_bounds[:, : states.shape[1]]
        if not ((states < low) | (states > high)).any():
            return
        if not self._is_on_grid:
            raise InputError(
                "A state or a level lies beyond the range of the data, where nothing is known. Keep within it."
            )
        warn("A state or a level lies beyond the range of the data, so the result is an extrapolation.", DataWarning)

    def times(self, start: np.ndarray, end: Target) -> np.ndarray:
        """Return the mean time to first reach `end` from the state `start`, under each of the draws, as (draws,)."""
        if self._is_at(start[None], end)[0]:
            return np.zeros(len(self._draws))
        if not self._is_on_grid:
            return self._walkers.mean_times(self._walker_starts(start), partial(self._arrivals, [end]))
        if callable(end):
            coarse_draws, coarse_mean, refined_mean = self._solve_on_plane(start[None], {"end": end}, time_weight=1.0)
            return coarse_draws[:, 0] * refined_mean[0] / coarse_mean[0]
        return self._times_on_line(start[0], end)

    def committors(self, points: np.ndarray, a: Target, b: Target) -> np.ndarray:
        """Return the probability of reaching `b` before `a` from each of k `points`, under each draw: (draws, k)."""
        period = self._estimate.series.periods[0]
        if not callable(a) and not callable(b) and not wrap(np.array([a - b]), np.array([period])):
            raise InputError("a and b are the same level. Give two.")
        if not self._is_on_grid:
            return self._simulated_committors(points, a, b)
        if callable(a) and callable(b):
            coarse_draws, coarse_mean, refined_mean = self._solve_on_plane(points, {"a": a, "b": b}, time_weight=0.0)
            corrected = np.clip(coarse_draws + refined_mean - coarse_mean, 0, 1)
            return np.where(a(points), 0.0, np.where(b(points), 1.0, corrected))
        assert not callable(a) and not callable(b)
        if not period:
            return self._committors_on_line(points[:, 0], a, b)
        # Cut the circle open at a. A point then lies either between a and b, or between b and a one turn later.
        positions = a + (points[:, 0] - a) % period
        b = a + (b - a) % period
        on_first_arc = self._committors_on_line(positions, a, b)
        on_second_arc = self._committors_on_line(positions, a + period, b)
        return np.where(positions <= b, on_first_arc, on_second_arc)

    # One coordinate, by quadrature.

    def _solve_on_line(self, solve: Callable[..., np.ndarray], grid: np.ndarray) -> np.ndarray:
        """Return `solve(drift, variance, grid)` for all the draws, which it takes a block at a time."""

        def solve_block(coefficients: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            """Solve for one block of draws."""
            drift, covariance = coefficients
            return solve(drift[..., 0], covariance[..., 0, 0], grid)

        draw_blocks = coefficients_by_block(self._estimate, self._draws, grid[:, None])
        return np.concatenate(list(in_order(solve_block, draw_blocks)))

    def _times_on_line(self, start: float, end: float) -> np.ndarray:
        """Return each draw's mean time from `start` to the level `end`, on a line or on a circle."""
        series = self._estimate.series
        period = series.periods[0]
        # The grid runs to the level from the far side of the start.
        if period:  # where the level lies again, one turn earlier
            end = start + (end - start) % period
            far_side = end - period
        elif end > start:
            far_side = min(start, *series.bounds[:, 0])
        else:
            far_side = max(start, *series.bounds[:, 0])
        grid = np.append(np.linspace(far_side, start, _NUM_NODES)[:-1], np.linspace(start, end, _NUM_NODES))
        mean_time = line.time_to_either_end if period else line.time_to_end
        return self._solve_on_line(partial(mean_time, start=_NUM_NODES - 1), grid)

    def _committors_on_line(self, positions: np.ndarray, a: float, b: float) -> np.ndarray:
        """Return each draw's probability of reaching the level `b` before `a`, from k `positions`: (draws, k)."""
        fractions = np.clip((positions - a) / (b - a), 0, 1)  # of the way from a to b
        node_fractions = np.union1d(np.linspace(0, 1, _NUM_NODES), fractions)
        nodes_of_positions = np.searchsorted(node_fractions, fractions)

        def committor_at_positions(drift: np.ndarray, variance: np.ndarray, grid: np.ndarray) -> np.ndarray:
            """Solve on the whole grid, and keep the nodes that were asked for."""
            return line.committor(drift, variance, grid)[:, nodes_of_positions]

        return self._solve_on_line(committor_at_positions, a + node_fractions * (b - a))

    # Two coordinates, on a grid.

    def _solve_on_plane(
        self, points: np.ndarray, regions: dict[str, Region], time_weight: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Solve `Plane.solve_first_passage` at k `points`, for the sets in `regions`, by their names in messages.

        Returns:
            The solution for each draw on the coarsest grid, (draws, k); that for the posterior mean on the same grid,
            (k,); and that for the posterior mean at a spacing of 0, (k,). The last two show the error of the first.
        """
        estimate = self._estimate
        planes = [Plane(estimate, size, points) for size in GRID_SIZES]
        targets = [plane.locate_targets(list(regions.values()), list(regions)) for plane in planes]

        def solve(grid_index: int, coefficients: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            """Solve on one of the grids, for one drift and σσᵀ."""
            plane = planes[grid_index]
            drift, covariance = coefficients
            at_nodes = plane.solve_first_passage(drift, covariance, targets[grid_index], time_weight)
            return plane.interpolate(at_nodes, points)

        coarse_mean, medium_mean, fine_mean = (
            solve(grid_index, (estimate.drift.mean(plane.points), estimate.noise.typical(plane.points)))
            for grid_index, plane in enumerate(planes)
        )
        draws = coefficients_by_draw(estimate, self._draws, planes[0].points)
        coarse_draws = np.array(list(in_order(partial(solve, 0), draws)))
        return coarse_draws, coarse_mean, extrapolate_to_zero_spacing(medium_mean, fine_mean)

    # Anything else, by simulation.

    @cached_property
    def _walkers(self) -> Walkers:
        """The simulator of passages, which is compiled once for all the starts and targets."""
        return Walkers(self._circumstances, self._draws, self._budget)

    def _simulated_committors(self, points: np.ndarray, a: Target, b: Target) -> np.ndarray:
        """Return `committors` by simulation, from one point after another."""
        committors = np.zeros((len(self._draws), len(points)))
        for k, point in enumerate(points):
            is_at_a = self._is_at(point[None], a)[0]
            is_at_b = self._is_at(point[None], b)[0]
            if is_at_b:
                committors[:, k] = 1.0
            elif not is_at_a:
                arrivals = partial(self._arrivals, [a, b])
                committors[:, k] = self._walkers.committors(self._walker_starts(point), arrivals)
        return committors

    def _walker_starts(self, start: np.ndarray) -> np.ndarray:
        """Return the states (k, s) that walkers set out from. A position alone gets the record's velocities near it."""
        estimate = self._estimate
        if len(start) == estimate.domain.dim:
            return start[None]
        positions, velocities = np.hsplit(estimate.states(_NUM_RECORD_STATES), 2)
        offsets = wrap(positions - start, estimate.series.periods) / estimate.frame.scale[: len(start)]
        distances = np.linalg.norm(offsets, axis=1)
        nearby_velocities = velocities[distances <= np.quantile(distances, _NEAREST_FRACTION)]
        return np.hstack([np.tile(start, (len(nearby_velocities), 1)), nearby_velocities])

    def _is_at(self, states: np.ndarray, target: Target) -> np.ndarray:
        """Return whether each state is exactly at a level, or inside a set. Missing velocities count as 0."""
        if not callable(target):
            return np.asarray(wrap(states[:, :1] - target, self._estimate.series.periods)[:, 0] == 0)
        domain = self._estimate.domain
        padded = np.pad(states, ((0, 0), (0, domain.dim - states.shape[1])))
        return target(domain.wrap_angles(padded))

    def _arrivals(self, targets: list[Target], paths: np.ndarray) -> np.ndarray:
        """Return the target that each step of `paths` reaches, counted from 1, or 0 for none: (paths, steps)."""
        num_paths, num_states, state_dim = paths.shape
        period = self._estimate.series.periods[0]
        arrivals = np.zeros((num_paths, num_states - 1), int)
        for number, target in enumerate(targets, start=1):
            if callable(target):
                arrives = self._is_at(paths[:, 1:].reshape(-1, state_dim), target).reshape(arrivals.shape)
            else:
                arrives = np.diff(side_of_level(paths[..., 0], target, period), axis=1) != 0
            arrivals[arrives] = number
        return arrivals
