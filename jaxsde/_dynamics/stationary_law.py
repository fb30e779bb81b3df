"""The stationary law: by quadrature for a plain diffusion in one coordinate, and otherwise by simulation.

A fitted drift means nothing far from the data, and a pure kernel drift decays to 0 there. So the law is that of the
process reflected at the ends of a stated range, by default the data's.
"""

from typing import Any

import numpy as np

from jaxsde._data.series import row_inputs, row_times, wrap
from jaxsde._dynamics.fitted_paths import Simulator
from jaxsde._dynamics.outside import Schedule
from jaxsde._functions.field import blocks
from jaxsde._likelihood.hidden.system import relaxation_rates
from jaxsde._model.effects.changing_noise import ChangingNoise
from jaxsde._model.effects.choice import among
from jaxsde._model.effects.jumps import Jumps
from jaxsde._model.effects.memory import Memory
from jaxsde._results.estimate import Estimate
from jaxsde._support import validate
from jaxsde._support.errors import InputError

_NODES = 1025
_NUDGE = 0.2  # standard deviations, for the slope that a path feels
STEP = 0.1  # of a simulation, in the fastest relaxation time
_QUADRATURE_DRAWS = 1000
_SIMULATED_DRAWS, _PATHS_A_DRAW, _KEPT_A_PATH = 24, 16, 100


def running_integral(values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    areas = (values[..., 1:] + values[..., :-1]) / 2 * np.diff(grid)
    return np.concatenate([np.zeros_like(areas[..., :1]), np.cumsum(areas, axis=-1)], axis=-1)


def by_quadrature(drift: np.ndarray, variance: np.ndarray, grid: np.ndarray, *, periodic: bool = False) -> np.ndarray:
    """p ∝ exp(Φ) / σ², with Φ = ∫ 2b/σ², along the last axis.

    On a circle a current can flow, and p gains the factor ∫ exp(-Φ) over the period ahead.
    """
    potential = running_integral(2 * drift / variance, grid)
    log_density = potential - np.log(variance)
    if periodic:
        cells = np.logaddexp(-potential[..., 1:], -potential[..., :-1])
        nothing = np.full_like(cells[..., :1], -np.inf)
        ahead = np.logaddexp.accumulate(np.concatenate([cells, nothing], axis=-1)[..., ::-1], axis=-1)[..., ::-1]
        behind = np.logaddexp.accumulate(np.concatenate([nothing, cells], axis=-1), axis=-1)
        log_density += np.logaddexp(ahead, behind - potential[..., -1:])
    density = np.exp(log_density - log_density.max(axis=-1, keepdims=True))
    return density / running_integral(density, grid)[..., -1:]


def is_diffusion(estimate: Estimate) -> bool:
    """Whether the state is moved by its drift and its noise alone."""
    alone = estimate.layout.moving == estimate.series.dim and estimate.drive is None
    return alone and not among(estimate.effects, (Jumps, ChangingNoise))


def _quadrature_draws(estimate: Estimate, grid: np.ndarray, bounds: Any) -> np.ndarray:
    period = estimate.series.periods[0]
    ends = estimate.series.bounds[:, 0] if bounds is None else validate.finite("bounds", bounds)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise InputError(f"bounds must be (lowest, highest), not {bounds!r}.")
    if periodic := bool(period) and bounds is None:
        ends, grid = np.array([ends[0], ends[0] + period]), ends[0] + (grid - ends[0]) % period
    nodes = np.linspace(ends[0], ends[1], _NODES)
    drift, variance = (
        field.thinned(_QUADRATURE_DRAWS).draws(nodes[:, None]).reshape(-1, _NODES)
        for field in (estimate.drift, estimate.noise)
    )
    densities = by_quadrature(drift, variance, nodes, periodic=periodic)
    return np.array([np.interp(grid, nodes, density, left=0, right=0) for density in densities])


def replayed(estimate: Estimate, simulator: Simulator, dt: float, random: np.random.Generator) -> Schedule:
    """Each path is driven as the record was, from some row on."""
    series, paths = estimate.series, len(simulator.draws)
    if estimate.hidden is None:
        return Schedule(np.zeros(paths), np.zeros(0), False)
    first = random.integers(len(series.values), size=paths)
    rows = (first + (np.arange(simulator.steps)[:, None] * dt / series.dt).astype(int)) % len(series.values)
    times = row_times(series, first)
    return Schedule(times, row_inputs(series)[rows], sequel=False, frozen=times)


def paces(estimate: Estimate) -> tuple[float, float]:
    """The rate of the fastest thing that a path does, and that at which the noise alone would cross the data."""
    states, layout = estimate.domain.states, estimate.layout
    probe, pilot = states[np.random.default_rng(0).integers(len(states), size=300)], estimate.pilot(0)
    nudges = _NUDGE * np.diag(estimate.frame.scale)
    slopes = np.stack(
        [(pilot.drift(probe + own) - pilot.drift(probe - own)) / (2 * own.sum()) for own in nudges], axis=2
    )
    fastest = np.quantile(relaxation_rates(slopes), 0.9)
    variances = np.einsum("nkk->k", pilot.covariance(probe)) / len(probe)
    if layout.memory:
        time, sd = (estimate.effect_draws[Memory.name][name].mean(axis=(0, 1)) for name in ("time", "sd"))
        fastest, variances = max(fastest, 1 / time.min()), variances + 2 * sd**2 * np.minimum(time, 1 / fastest)
    if estimate.drive is not None and estimate.drive.periodic:
        fastest = max(fastest, float(estimate.drive.frequency) / 4)
    spreading = variances / estimate.frame.scale[layout.driven] ** 2
    return float(max(fastest, spreading.max())), float(spreading.min())


def stationary_samples(estimate: Estimate, draws: np.ndarray | None = None, kept: int = _KEPT_A_PATH) -> np.ndarray:
    """(draws, paths, kept, d). Paths start on the data, and run for many times as long as it takes to cross them."""
    random, states, (fastest, slowest) = np.random.default_rng(0), estimate.domain.states, paces(estimate)
    draws = random.integers(estimate.drift.num_draws, size=_SIMULATED_DRAWS) if draws is None else draws
    substeps = int(np.clip(40 * fastest / slowest / STEP / (2 * _KEPT_A_PATH), 1, 8))
    paths_a_draw = _PATHS_A_DRAW * (_SIMULATED_DRAWS if len(draws) == 1 else 1)
    simulator = Simulator(estimate, draws, paths_a_draw, _KEPT_A_PATH + kept, substeps, walled=True)
    start, dt = states[random.integers(len(states), size=len(simulator.draws))], STEP / fastest * substeps
    paths = simulator.stretch(start, dt, replayed(estimate, simulator, dt, random), 0)[0]
    return simulator.visible(paths[:, -kept:]).reshape(len(draws), paths_a_draw, kept, -1)


def kernel_density(samples: np.ndarray, points: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """A Gaussian kernel density of each draw's samples, (draws, k), at two thirds of Scott's bandwidth."""
    dim = samples.shape[-1]
    samples = samples.reshape(len(samples), -1, dim)
    width = 2 / 3 * samples.std(axis=(0, 1)) * samples.shape[1] ** (-1 / (dim + 4))
    parts = [
        np.exp(-0.5 * np.sum((wrap(samples[:, :, None] - part, periods) / width) ** 2, axis=3)).mean(axis=1)
        for part in blocks(points, samples.size)
    ]
    return np.hstack(parts) / np.prod(width * np.sqrt(2 * np.pi))


def density_draws(estimate: Estimate, grid: Any, coordinate: Any, bounds: Any, samples: Any) -> np.ndarray:
    """(draws, k). `samples` is a function that gives `stationary_samples`, so that the caller can keep them."""
    series, domain = estimate.series, estimate.domain
    if domain.dim == 1 and is_diffusion(estimate):
        return _quadrature_draws(estimate, validate.points(grid, 1, "grid")[:, 0], bounds)
    if bounds is not None:
        raise InputError(
            "bounds applies in one dimension only, and with no effect on the state itself. "
            "Otherwise the range is the data's."
        )
    if coordinate is None and series.dim == 1 and np.shape(grid)[1:] in ((), (1,)):
        coordinate = 0
    if coordinate is None:
        if np.ndim(grid) < 2:
            raise InputError(
                f"In {domain.dim} dimensions, pass coordinate= for a marginal density on this grid, or states of shape "
                f"(k, {domain.dim}) for the joint one."
            )
        return kernel_density(samples(), validate.points(grid, domain.dim, "grid"), domain.periods)
    k = [coordinate_index(domain.names, coordinate)]
    return kernel_density(samples()[..., k], validate.points(grid, 1, "grid"), domain.periods[k])


def coordinate_index(names: tuple[str, ...], coordinate: Any) -> int:
    if coordinate in names:
        return names.index(coordinate)
    if coordinate not in range(len(names)):
        raise InputError(f"coordinate must be one of {', '.join(names)}, or an index from 0, not {coordinate!r}.")
    return int(coordinate)
