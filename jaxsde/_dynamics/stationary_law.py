"""The stationary law of a fit: by quadrature for a plain diffusion of one coordinate, and otherwise by simulation.

A fitted drift means nothing far from the data, and a pure kernel drift decays to 0 there. So the law is that of the
process reflected at the ends of a stated range, by default the data's. A *plain diffusion* is one that only its drift
and its noise move.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsde._data.series import row_inputs, row_times, wrap
from jaxsde._dynamics.exogenous import Schedule
from jaxsde._dynamics.fitted_paths import Simulator
from jaxsde._dynamics.timescales import characteristic_rates
from jaxsde._functions.field import blocks
from jaxsde._results.estimate import Estimate
from jaxsde._support import validate
from jaxsde._support.errors import InputError

# The size of a quadrature: its nodes, and the most draws for which it is done.
_NUM_NODES = 1025
_MAX_QUADRATURE_DRAWS = 1000

# The step of the integrator in a simulation of the stationary law, as a fraction of the fastest relaxation time.
STATIONARY_STEP = 0.1
# The size of that simulation. Each path is run for a burn-in, and its later states are the sample.
_NUM_SIMULATED_DRAWS = 24
_PATHS_PER_DRAW = 16
_BURN_IN_STEPS = 100
_STATES_PER_PATH = 100
# A path should last this many times as long as the noise takes to cross the data, as far as `_MAX_SUBSTEPS` allows.
_CROSSINGS_PER_PATH = 40
_MAX_SUBSTEPS = 8

# The factor on Scott's bandwidth, which is made for one normal, and would blur separate wells.
_BANDWIDTH_FACTOR = 2 / 3


def running_integral(values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return the integral from the first node of `grid` to each node, by the trapezoid rule along the last axis."""
    areas = (values[..., 1:] + values[..., :-1]) / 2 * np.diff(grid)
    return np.concatenate([np.zeros_like(areas[..., :1]), np.cumsum(areas, axis=-1)], axis=-1)


def _log_integral_over_next_period(potential: np.ndarray) -> np.ndarray:
    """Return log ∫ exp(-Φ) from each node to one period later, up to a constant, for Φ on an even grid of one period.

    Past the end of the grid, Φ repeats with its rise over the period added.
    """
    log_cells = np.logaddexp(-potential[..., 1:], -potential[..., :-1])
    log_zero = np.full_like(log_cells[..., :1], -np.inf)
    to_end = np.logaddexp.accumulate(np.concatenate([log_cells, log_zero], axis=-1)[..., ::-1], axis=-1)[..., ::-1]
    from_start = np.logaddexp.accumulate(np.concatenate([log_zero, log_cells], axis=-1), axis=-1)
    return np.logaddexp(to_end, from_start - potential[..., -1:])


def density_by_quadrature(
    drift: np.ndarray, variance: np.ndarray, grid: np.ndarray, *, periodic: bool = False
) -> np.ndarray:
    """Return the stationary density of a diffusion of one coordinate, from b and σ² on `grid` along the last axis.

    It is p ∝ exp(Φ) / σ², with Φ = ∫ 2b/σ². With `periodic`, the grid is even and spans one period. A current can then
    flow, and p gains the factor ∫ exp(-Φ) over the period ahead.
    """
    potential = running_integral(2 * drift / variance, grid)
    log_density = potential - np.log(variance)
    if periodic:
        log_density += _log_integral_over_next_period(potential)
    density = np.exp(log_density - log_density.max(axis=-1, keepdims=True))
    return density / running_integral(density, grid)[..., -1:]


def is_plain_diffusion(estimate: Estimate) -> bool:
    """Return whether the state is moved by its drift and its noise alone. How it is read does not matter."""
    form = estimate.form
    has_hidden_coordinates = form.state_size != form.dim
    return not has_hidden_coordinates and all(
        part is None for part in (estimate.drive, form.jumps, form.volatility, form.regimes)
    )


def _densities_by_quadrature(estimate: Estimate, grid: np.ndarray, bounds: Any) -> np.ndarray:
    """Return the density of a plain diffusion of one coordinate at `grid`, (draws, k). It is 0 beyond the bounds."""
    ends = estimate.series.bounds[:, 0] if bounds is None else validate.finite("bounds", bounds)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise InputError(f"bounds must be (lowest, highest), not {bounds!r}.")
    low, high = ends
    period = estimate.series.periods[0]
    is_circle = bool(period) and bounds is None
    if is_circle:
        high = low + period
        grid = low + (grid - low) % period
    nodes = np.linspace(low, high, _NUM_NODES)
    drift = estimate.drift.thinned(_MAX_QUADRATURE_DRAWS).draws(nodes[:, None]).reshape(-1, _NUM_NODES)
    variance = estimate.noise.thinned(_MAX_QUADRATURE_DRAWS).draws(nodes[:, None]).reshape(-1, _NUM_NODES)
    densities = density_by_quadrature(drift, variance, nodes, periodic=is_circle)
    return np.array([np.interp(grid, nodes, density, left=0, right=0) for density in densities])


def _replay_schedule(simulator: Simulator, dt: float, random: np.random.Generator) -> Schedule:
    """Return a schedule that drives each path as the record was driven, from a random row on.

    The inputs wrap round at the end of the record, and a changing drift is held as it was at that row.
    """
    series = simulator.estimate.series
    num_paths = len(simulator.path_draws)
    if simulator.estimate.filter_setup is None:
        return Schedule(np.zeros(num_paths), np.zeros(0), continues_record=False)
    num_rows = len(series.values)
    first_rows = random.integers(num_rows, size=num_paths)
    rows_elapsed = (np.arange(simulator.steps)[:, None] * dt / series.dt).astype(int)
    inputs = row_inputs(series)[(first_rows + rows_elapsed) % num_rows]
    start_times = row_times(series, first_rows)
    return Schedule(start_times, inputs, continues_record=False, frozen_time=start_times)


def run_from_record(simulator: Simulator, dt: float, random: np.random.Generator) -> np.ndarray:
    """Run a simulator once, with paths that start at random states of the record and are driven as it was."""
    record_states = simulator.estimate.domain.states
    starts = record_states[random.integers(len(record_states), size=len(simulator.path_draws))]
    switching = simulator.estimate.form.regimes
    if switching is not None and switching.offset.any():  # the record's states are without them
        regimes = random.choice(len(switching.shares), len(starts), p=switching.shares)
        starts = simulator.full_states(starts + switching.offset[regimes], random, regimes)
    paths, _ = simulator.run(starts, dt, _replay_schedule(simulator, dt, random), seed=0)
    return paths


def stationary_samples(
    estimate: Estimate, draws: np.ndarray | None = None, states_per_path: int = _STATES_PER_PATH
) -> np.ndarray:
    """Simulate states from the stationary law of each of `draws`, (draws, paths, states_per_path, s).

    The paths start on the data, and run for many times as long as it takes to cross them. With no `draws`, some are
    picked at random.
    """
    random = np.random.default_rng(0)
    if draws is None:
        draws = random.integers(estimate.drift.num_draws, size=_NUM_SIMULATED_DRAWS)
    paths_per_draw = _PATHS_PER_DRAW
    if len(draws) == 1:  # a single draw gets the work of them all
        paths_per_draw *= _NUM_SIMULATED_DRAWS

    fastest, slowest = characteristic_rates(estimate)
    substeps_per_path = _CROSSINGS_PER_PATH * fastest / slowest / STATIONARY_STEP
    substeps = int(np.clip(substeps_per_path / (_BURN_IN_STEPS + _STATES_PER_PATH), 1, _MAX_SUBSTEPS))
    dt = STATIONARY_STEP / fastest * substeps

    simulator = Simulator(estimate, draws, paths_per_draw, _BURN_IN_STEPS + states_per_path, substeps, reflecting=True)
    paths = run_from_record(simulator, dt, random)
    samples = simulator.visible_states(paths[:, -states_per_path:])
    return samples.reshape(len(draws), paths_per_draw, states_per_path, -1)


def _kernel_density(samples: np.ndarray, points: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Return a Gaussian kernel density estimate at k `points` from each draw's `samples`, as (draws, k)."""
    dim = samples.shape[-1]
    samples = samples.reshape(len(samples), -1, dim)
    bandwidth = _BANDWIDTH_FACTOR * samples.std(axis=(0, 1)) * samples.shape[1] ** (-1 / (dim + 4))
    mean_kernels = []
    for block in blocks(points, samples.size):
        squared_distances = np.sum((wrap(samples[:, :, None] - block, periods) / bandwidth) ** 2, axis=3)
        mean_kernels.append(np.exp(-0.5 * squared_distances).mean(axis=1))
    return np.hstack(mean_kernels) / np.prod(bandwidth * np.sqrt(2 * np.pi))


def density_draws(
    estimate: Estimate, grid: Any, coordinate: Any, bounds: Any, get_samples: Callable[[], np.ndarray]
) -> np.ndarray:
    """Return the stationary density at the k entries of `grid` under some of the draws, (draws, k).

    `grid`, `coordinate` and `bounds` are those of `Fit.stationary_density`, and are checked here. `get_samples` returns
    `stationary_samples`. It is called only if they are needed, and lets the caller keep them.
    """
    domain = estimate.domain
    if domain.dim == 1 and is_plain_diffusion(estimate):
        return _densities_by_quadrature(estimate, validate.points(grid, 1, "grid")[:, 0], bounds)
    if bounds is not None:
        raise InputError(
            "bounds applies in one dimension only, and with no effect on the state itself. "
            "Otherwise the range is the data's."
        )
    if coordinate is None and estimate.series.dim == 1 and np.shape(grid)[1:] in ((), (1,)):
        coordinate = 0  # under inertia too, a grid of single numbers means the position
    if coordinate is not None:
        columns = [coordinate_index(domain.names, coordinate)]
        return _kernel_density(get_samples()[..., columns], validate.points(grid, 1, "grid"), domain.periods[columns])
    if np.ndim(grid) < 2:
        raise InputError(
            f"In {domain.dim} dimensions, pass coordinate= for a marginal density on this grid, or states of shape "
            f"(k, {domain.dim}) for the joint one."
        )
    return _kernel_density(get_samples(), validate.points(grid, domain.dim, "grid"), domain.periods)


def coordinate_index(names: tuple[str, ...], coordinate: Any) -> int:
    """Return the index among `names` of a coordinate that the user gave by name or by index, or raise `InputError`."""
    if coordinate in names:
        return names.index(coordinate)
    if coordinate not in range(len(names)):
        raise InputError(f"coordinate must be one of {', '.join(names)}, or an index from 0, not {coordinate!r}.")
    return int(coordinate)
